"""The Gaussian filter of a model that is written in torch, for many parameters at once.

Its steps are written once. Traced, they run in a compiled loop with a vector of parameters in each
lane. Otherwise they run in torch, with one in each row of a batch.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.compiled import recursion
from torchgpssm.compiled import step_control as control
from torchgpssm.compiled.integration import NO_METHOD, Method, new_room
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.tape import NO_TAPE, new_registers
from torchgpssm.compiled.threads import run_tasks, spans
from torchgpssm.compiled.vectors import padded
from torchgpssm.data.record import Record
from torchgpssm.direct.batched import Batched, Examples
from torchgpssm.direct.updates import Parametric, has_volatility, measured, measured_with_volatility
from torchgpssm.linalg import identity, jacobians


class Innovations(NamedTuple):
    """For L vectors of parameters. Where y is missing, its error is 0 and its variance 1."""

    errors: Array  # (T, P, L)
    variances: Array  # (T, P, L)
    losses: Array  # (T, L), each row's negative log-density
    # As far as they were asked for: each row's state (T, L, D) after its y, that state's
    # covariance (T, L, D, D), and then those two before y.
    states: tuple[Array, ...] = ()


class Moved(NamedTuple):
    """The next x (n, D); and if asked for, its noise's covariance and its Jacobian (n, D, D)."""

    x: Tensor
    noise: Any = None
    slope: Any = None

    @staticmethod
    def at_rest(x: Tensor, noisy: bool) -> Moved:
        if not noisy:
            return Moved(x)
        eye = identity(x.shape[1], x).expand(len(x), -1, -1)
        return Moved(x, torch.zeros_like(eye), eye)


Advance = Callable[[Tensor, Tensor, Tensor, bool], Moved]


class BetweenRows(Protocol):
    """What moves a model in continuous time, as `physics.integrator.Integration` documents."""

    first_marks: Tensor

    def restart(self) -> None: ...

    def on_tapes(self, work: Callable[[Method], list[Array]], noisy: bool) -> bool: ...

    def advance(self, x: Tensor, rows: Tensor, theta: Tensor, noisy: bool) -> Moved: ...


class Filter:
    """For one record, and `inputs` (T, R) that go with it.

    Args:
        noisy: whether the states are uncertain. If not, it only simulates.
        example: a state (D,) and parameters (p,), near which a trace is checked.
        by_mean_alone: y tells of the state only through its mean, which is cheaper.

    Attributes:
        is_volatile: an uncertain state sets y's variance, so the losses are not a Gaussian's.
    """

    def __init__(
        self,
        model: Parametric,
        noisy: bool,
        record: Record,
        inputs: Tensor,
        example: tuple[Tensor, Tensor],
        compiled: bool,
        by_mean_alone: bool = False,
    ) -> None:
        self.noisy, self.size, self.outputs = noisy, len(example[0]), record.y.shape[1]
        self._take(record, inputs)
        points = Examples.near(example[0], self.rows, example[1])
        at_inputs = points._replace(inputs=points.inputs[:, 2 * self.outputs :])
        self.is_volatile = (
            noisy and not by_mean_alone and has_volatility(model.observe, at_inputs, self.outputs)
        )
        if noisy:
            spread = torch.diag_embed(1e-4 * points.x**2).flatten(1)
            points = points._replace(x=torch.cat([points.x, spread], 1))
        steps = [self._measure] if model.step is None else [self._measure, self._move]
        self._steps = [Batched(step, model, points if compiled else None) for step in steps]

    @property
    def obstacle(self) -> str | None:
        """Why it runs in torch although `compiled` was asked for."""
        return next(filter(None, (step.obstacle for step in self._steps)), None)

    def over(self, record: Record, inputs: Tensor) -> Filter:
        """The same filter for other data."""
        other = copy(self)
        other._take(record, inputs)
        return other

    def run(
        self,
        theta: Tensor,
        mean: Tensor,
        covariance: Tensor,
        keep: int = 0,
        between: BetweenRows | None = None,
    ) -> Innovations:
        """From parameters (L, 1 or experiments, p) and first states (L, experiments, D).

        Args:
            keep: how many of `Innovations.states` to give: 0, 1, 2 or 4.
        """
        size, outputs, starts = self.size, self.outputs, mean
        if self.noisy:
            starts = torch.cat([mean, covariance.expand(*mean.shape, -1).flatten(2)], 2)
        whole = starts.shape[2]
        widths = [min(keep, 1) * size if keep < 2 else whole, whole if keep > 2 else 0]
        given = (theta, starts, widths, between)
        results, *kept = self._compiled(*given) or self._in_torch(*given)
        states = []
        for part in kept:
            shape = (*part.shape[:2], size, size)
            spread = part[..., size:].reshape(shape) if part.shape[2] > size else np.zeros(())
            states += [part[..., :size], np.broadcast_to(spread, shape)]
        errors, variances = results[:, :outputs], results[:, outputs:-1]
        return Innovations(errors, variances, results[:, -1], tuple(states[:keep]))

    def _take(self, record: Record, inputs: Tensor) -> None:
        self.rows = torch.cat([record.y, record.observed, inputs], 1).double()
        self.restarts = np.append(np.full(len(record), -1), 0)
        self.restarts[record.offsets] = range(len(record.lengths))

    def _split(self, state: Tensor) -> tuple[Tensor, Tensor]:
        shape = (self.size if self.noisy else 0, self.size)
        return state[:, : self.size], state[:, self.size :].unflatten(1, shape)

    def _measure(self, model: Parametric, state: Tensor, row: Tensor, theta: Tensor) -> Tensor:
        """The state after a row's y, and the row's results."""
        y, observed, inputs = row.tensor_split([self.outputs, 2 * self.outputs], 1)
        update = measured_with_volatility if self.is_volatile else measured
        found = update(model, *self._split(state), y, observed, inputs, theta)
        return torch.cat([part.flatten(1) for part in found], 1)

    def _move(self, model: Parametric, state: Tensor, row: Tensor, theta: Tensor) -> Tensor:
        (x, covariance), inputs, step = self._split(state), row[:, 2 * self.outputs :], model.step
        assert step is not None
        if not self.noisy:
            return step(x, inputs, theta)
        following, slope = jacobians(lambda at: step(at, inputs, theta), x)
        covariance = carried(covariance, slope)
        if model.noise is not None:
            covariance = covariance + model.noise(x, inputs, theta).view_as(slope)
        return torch.cat([following, covariance.flatten(1)], 1)

    def _compiled(
        self, theta: Tensor, starts: Tensor, widths: list[int], between: BetweenRows | None
    ) -> list[Array] | None:
        measure, move = [*(step.tape for step in self._steps), NO_TAPE][:2]
        if measure is None or move is None:
            return None
        rows, values, first = (part.cpu().numpy() for part in (self.rows, theta, starts))
        marks = np.zeros(0) if between is None else between.first_marks.cpu().numpy()
        lows, tiles = range(0, len(values), TILE), dict[int, list[Array]]()

        def tile(whole: recursion.Recursion, low: int) -> Array:
            count, size = min(TILE, len(values) - low), first.shape[2]
            index = low + np.arange(padded(count)).clip(max=count - 1)
            lanes = recursion.Lanes(
                first[index].transpose(1, 2, 0).copy(),
                values[index].transpose(1, 2, 0).copy(),
                new_registers(max(measure.registers, move.registers)),
                np.empty((size, len(index))),
                np.empty((len(rows), len(measure.outputs) - size, len(index))),
                *(np.empty((len(rows), count, width)) for width in widths),
            )
            room = new_room(whole.method, len(marks) // control.MARKS)
            cost = 8 * TILE * sum(len(tape.code) for tape in (measure, move, *whole.method[:3]))
            for span in spans(len(rows), cost):
                if room.control[control.FAILURE] != control.NEEDS_IMPLICIT:
                    recursion.advance(whole, lanes, room, *span)
            tiles[low] = [lanes.results[..., :count], lanes.after, lanes.before]
            return room.control

        def work(method: Method) -> list[Array]:
            inputs, controls = rows.shape[1] - 2 * self.outputs, list[Array]()
            whole = recursion.Recursion(measure, move, method, rows, inputs, self.restarts, marks)
            tasks = (partial(tile, whole, low) for low in lows)
            run_tasks(tasks, torch.get_num_threads(), controls.append)
            return controls

        if between is None:
            work(NO_METHOD)
        elif not between.on_tapes(work, self.noisy):
            return None
        if len(lows) == 1:
            return tiles[0]
        return [np.concatenate([tiles[low][i] for low in lows], 1 if i else 2) for i in range(3)]

    @torch.no_grad()
    def _in_torch(
        self, theta: Tensor, starts: Tensor, widths: list[int], between: BetweenRows | None
    ) -> list[Array]:
        size, (measure, *moves) = starts.shape[-1], self._steps
        owners = (np.cumsum(self.restarts >= 0) - 1).clip(max=theta.shape[1] - 1)

        state, found = starts[:, 0], []
        for t, shared in enumerate(self.rows):
            row, values, before = shared.expand(len(theta), -1), theta[:, owners[t]], state
            if self.restarts[t] >= 0:
                before = starts[:, self.restarts[t]]
                if between is not None:
                    between.restart()
            after, results = measure(before, row, values).tensor_split([size], 1)
            found.append((results.T, after[:, : widths[0]], before[:, : widths[1]]))
            if self.restarts[t + 1] >= 0:
                continue
            state = moves[0](after, row, values) if moves else after
            if between is not None:
                x, covariance = self._split(state)
                inputs = row[:, 2 * self.outputs :]
                state, noise, slope = between.advance(x, inputs, values, self.noisy)
                if self.noisy:
                    state = torch.cat([state, (carried(covariance, slope) + noise).flatten(1)], 1)
        return [torch.stack(part).cpu().numpy() for part in zip(*found, strict=True)]


def carried(covariance: Tensor, slope: Tensor) -> Tensor:
    """slope · covariance · slopeᵀ, exactly symmetric."""
    product = slope @ covariance @ slope.mT
    return product.tril() + product.tril(-1).mT
