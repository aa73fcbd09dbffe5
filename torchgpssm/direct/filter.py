"""The extended Kalman filter of a model that is written in torch, for many parameters at once.

The filter's two steps are written once, below. Traced, they run in a compiled loop with a vector of
parameters in each lane. Otherwise they run in torch, with one in each row of a batch.
"""

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled import recursion
from torchgpssm.compiled.jit import Array, Indexes
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.tape import new_registers
from torchgpssm.compiled.threads import run_tasks, spans
from torchgpssm.compiled.vectors import padded
from torchgpssm.data.record import Record
from torchgpssm.direct.batched import Batched, Examples, Parametric
from torchgpssm.linalg import LOG_2PI, jacobians, matvec
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import moments_of


class Filtered(NamedTuple):
    """For L vectors of parameters. Where y is missing, its error is 0 and its variance 1."""

    errors: Array  # (T, P, L)
    variances: Array  # (T, P, L)
    losses: Array  # (T, L), each row's negative log-density
    # As far as they were asked for: each row's state (T, L, D) after its y, that state's
    # covariance (T, L, D, D), and then those two before y.
    states: tuple[Array, ...] = ()


class Filter:
    """For one record, and `inputs` (T, R − 1) that go with it.

    Args:
        example: a state (D,) and parameters (p,), near which a trace is checked.

    Attributes:
        obstacle: why it runs in torch although `compiled` was asked for.
    """

    def __init__(
        self,
        model: Parametric,
        record: Record,
        inputs: Tensor,
        example: tuple[Tensor, Tensor],
        compiled: bool,
    ) -> None:
        self.model, self.size, self.outputs = model, len(example[0]), record.y.shape[1]
        self._take(record, inputs)
        points = Examples.near(example[0], torch.nn.functional.pad(self.rows, (0, 1)), example[1])
        if model.noise is not None:
            spread = torch.diag_embed(1e-4 * points.x**2).flatten(1)
            points = points._replace(x=torch.cat([points.x, spread], 1))
        measure, move = self._steps = [
            Batched(step, model, points if compiled else None)
            for step in (self._measure, self._move)
        ]
        self.obstacle = measure.obstacle or move.obstacle
        self.is_compiled = compiled and not self.obstacle

    def over(self, record: Record, inputs: Tensor) -> "Filter":
        """The same filter for other data."""
        other = copy(self)
        other._take(record, inputs)
        return other

    def run(
        self, theta: Tensor, mean: Tensor, covariance: Tensor, repeats: Indexes, keep: int = 0
    ) -> Filtered:
        """From parameters (L, p), and first states (L, experiments, D) with their covariances.

        Args:
            repeats: (T,) the steps after each row.
            keep: how many of `Filtered.states` to give: 0, 1, 2 or 4.
        """
        size, outputs, starts = self.size, self.outputs, mean
        if self.model.noise is not None:
            starts = torch.cat([mean, covariance.expand(*mean.shape, -1).flatten(2)], 2)
        widths = [
            min(keep, 1) * size if keep < 2 else starts.shape[2],
            (keep > 2) * starts.shape[2],
        ]
        loop = self._compiled if self.is_compiled else self._in_torch
        results, *kept = loop(theta, starts, repeats, widths)
        errors, variances = results[:, :outputs], results[:, outputs : 2 * outputs]
        if self.model.log_density is None:
            with np.errstate(all="ignore"):
                terms = errors**2 / variances + np.log(variances) + LOG_2PI * self.measured
            losses = terms.sum(1) / 2
        else:
            losses = -results[:, -1]
        states = []
        for part in kept:
            shape = (*part.shape[:2], size, size)
            spread = part[..., size:].reshape(shape) if part.shape[2] > size else np.zeros(())
            states += [part[..., :size], np.broadcast_to(spread, shape)]
        return Filtered(errors, variances, losses, tuple(states[:keep]))

    def _take(self, record: Record, inputs: Tensor) -> None:
        self.rows = torch.cat([record.y, record.observed, inputs], 1).double()
        self.measured = record.observed.cpu().numpy()[..., None]
        self.restarts = np.full(len(record), -1)
        self.restarts[record.offsets] = range(len(record.lengths))

    def _split(self, state: Tensor, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        covariance = state[:, self.size :].unflatten(
            1, (state.shape[1] // self.size - 1, self.size)
        )
        return state[:, : self.size], covariance, row[:, 2 * self.outputs :]

    def _measure(self, model: Parametric, state: Tensor, row: Tensor, theta: Tensor) -> Tensor:
        """The state after a row's y, and the row's results."""
        (x, covariance, inputs), count = self._split(state, row), self.outputs
        y, observed = row[:, :count], row[:, count : 2 * count] > 0
        if model.noise is None:
            outputs = moments_of(model.observe(x, inputs, theta), count)
            errors, variances = _decorrelated(outputs, (y - outputs.mean)[..., None], observed)
            errors = errors[..., 0]
        else:
            moments, slopes = jacobians(lambda own: model.observe(own, inputs, theta), x)
            outputs = moments_of(moments, count)
            both = torch.cat([(y - outputs.mean)[..., None], slopes[:, :count]], 2)
            both, noise = _decorrelated(outputs, both, observed)
            x, covariance, errors, variances = kalman_update(
                x, covariance, both[..., 0], noise, both[..., 1:], observed
            )
        parts = [
            x,
            covariance.flatten(1),
            errors.where(observed, 0.0),
            variances.where(observed, 1.0),
        ]
        if model.log_density is not None:
            data = torch.cat([inputs, row[:, : 2 * count]], 1)
            parts.append(model.log_density(x, data, theta)[:, None])
        return torch.cat(parts, 1)

    def _move(self, model: Parametric, state: Tensor, row: Tensor, theta: Tensor) -> Tensor:
        x, covariance, inputs = self._split(state, row)
        if model.noise is None:
            return model.step(x, inputs, theta)
        x, slope = jacobians(lambda own: model.step(own, inputs, theta), x)
        covariance = carried(covariance, slope) + model.noise(slope, inputs, theta)
        return torch.cat([x, covariance.flatten(1)], 1)

    def _compiled(
        self, theta: Tensor, starts: Tensor, repeats: Indexes, widths: list[int]
    ) -> list[Array]:
        (measure, move), rows = (step.tape for step in self._steps), self.rows.cpu().numpy()
        assert measure is not None and move is not None
        whole = recursion.Recursion(measure, move, rows, repeats, self.restarts)
        values, first, size = theta.cpu().numpy(), starts.cpu().numpy(), starts.shape[-1]
        cost = 8 * TILE * (len(measure.code) + int(repeats.mean() * len(move.code)))
        tiles: dict[int, list[Array]] = {}

        def tile(low: int) -> None:
            count = min(TILE, len(values) - low)
            index = low + np.arange(padded(count)).clip(max=count - 1)
            registers = new_registers(max(measure.registers, move.registers))
            registers[size + rows.shape[1] + 1 :][: values.shape[1], : len(index)] = values[index].T
            lanes = recursion.Lanes(
                first[index].transpose(1, 2, 0).copy(),
                registers,
                np.empty((size, len(index))),
                np.empty((len(rows), len(measure.outputs) - size, len(index))),
                *(np.empty((len(rows), count, width)) for width in widths),
            )
            for span in spans(len(rows), cost):
                recursion.advance(whole, lanes, *span)
            tiles[low] = [lanes.results[..., :count], lanes.after, lanes.before]

        lows = range(0, len(values), TILE)
        run_tasks((partial(tile, low) for low in lows), torch.get_num_threads())
        if len(lows) == 1:
            return tiles[0]
        return [np.concatenate([tiles[low][i] for low in lows], 1 if i else 2) for i in range(3)]

    @torch.no_grad()
    def _in_torch(
        self, theta: Tensor, starts: Tensor, repeats: Indexes, widths: list[int]
    ) -> list[Array]:
        (measure, move), size, state, found = self._steps, starts.shape[-1], starts[:, 0], []
        for t, row in enumerate(torch.nn.functional.pad(self.rows, (0, 1))):
            before = starts[:, self.restarts[t]] if self.restarts[t] >= 0 else state
            row = row.expand(len(theta), -1)
            both = measure(before, row, theta)
            state = both[:, :size]
            found.append((both[:, size:].T, state[:, : widths[0]], before[:, : widths[1]]))
            for done in range(repeats[t]):
                state = move(state, torch.nn.functional.pad(row[:, :-1], (0, 1), value=done), theta)
        return [torch.stack(part).cpu().numpy() for part in zip(*found, strict=True)]


def _decorrelated(outputs: Normal, rows: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Rows (n, P, ·) less what the noise of the measured outputs before each tells of its noise.

    Also gives the variances (n, P) of the noises that are left, which are independent.
    """
    if not outputs.full:
        return rows, outputs.spread
    covariance, found, variances = outputs.spread, [], []
    for i in range(rows.shape[1]):
        found.append(rows[:, 0])
        variances.append(covariance[:, 0, 0])
        shares = (covariance[:, 1:, :1] / covariance[:, :1, :1]).where(
            observed[:, i, None, None], 0
        )
        rows = rows[:, 1:] - shares * rows[:, :1]
        covariance = covariance[:, 1:, 1:] - shares * covariance[:, :1, 1:]
    return torch.stack(found, 1), torch.stack(variances, 1)


def kalman_update(
    x: Tensor, covariance: Tensor, errors: Tensor, noise: Tensor, slopes: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x (n, D) and its covariance after P outputs with independent noise, taken one at a time.

    Also gives each one's error and variance (n, P), given those before it.
    """
    before, found = x, []
    for i in range(errors.shape[1]):
        slope, seen = slopes[:, i], observed[:, i, None]
        cross = matvec(covariance, slope)
        variance = (slope * cross).sum(1, keepdim=True) + noise[:, i, None]
        error = errors[:, i, None] - (slope * (x - before)).sum(1, keepdim=True)
        x = torch.where(seen, x + cross * (error / variance), x)
        shrunk = covariance - cross[:, :, None] * cross[:, None] * (1 / variance[:, None])
        covariance = torch.where(seen[:, None], shrunk, covariance)
        found.append((error, variance))
    errors, variances = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return x, covariance, errors, variances


def carried(covariance: Tensor, slope: Tensor) -> Tensor:
    """slope · covariance · slopeᵀ, exactly symmetric."""
    product = slope @ covariance @ slope.mT
    return product.tril() + product.tril(-1).mT
