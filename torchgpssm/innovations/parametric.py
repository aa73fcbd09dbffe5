"""The extended Kalman filter of a model that is written in torch, for many parameters at once.

The filter's two steps are written once, below. Traced, they run in a compiled loop with a vector of
parameters in each lane. Otherwise they run in torch, with one in each row of a batch.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled import recursion
from torchgpssm.compiled.jit import Array, Indexes
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.tape import Tape, new_registers
from torchgpssm.compiled.threads import run_tasks, spans
from torchgpssm.compiled.vectors import padded
from torchgpssm.data.record import Record
from torchgpssm.linalg import LOG_2PI, jacobians, matvec
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, example_rows, trace

# Of states x (n, D), inputs (n, R) and one vector of parameters (p,).
Function = Callable[[Tensor, Tensor, Tensor], Tensor]


class Parametric(NamedTuple):
    """Its inputs are a row of the caller's, and then the number of steps since that row.

    Attributes:
        step: the next state (n, D).
        noise: that step's covariance (n, D, D), with its Jacobian in place of x. With None the
            states are known exactly, and the filter only simulates.
        observe: the means and then the variances of y, (n, 2P).
        log_density: of y (n,), to be used in place of a Gaussian's. Its inputs end in y, and then
            in 1 where y was measured.
    """

    step: Function
    noise: Function | None
    observe: Function
    log_density: Function | None = None


class Filtered(NamedTuple):
    """For L vectors of parameters. Where y is missing, its error is 0 and its variance 1."""

    errors: Array  # (T, P, L)
    variances: Array  # (T, P, L)
    losses: Array  # (T, L), each row's negative log-density
    mean: Array  # (T, D) after each row's y, for the first vector; if asked for
    covariance: Array  # (T, D, D)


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
        self.rows = torch.cat([record.y, record.observed, inputs], 1).double()
        self.measured = record.observed.cpu().numpy()[..., None]
        self.restarts = np.full(len(record), -1)
        self.restarts[record.offsets] = range(len(record.lengths))
        self.obstacle: str | None = None
        self._tapes: tuple[Tape, Tape] | None = None
        try:
            self._tapes = self._traced(*example) if compiled else None
        except Untraceable as reason:
            self.obstacle = str(reason)

    def run(
        self, theta: Tensor, mean: Tensor, covariance: Tensor, repeats: Indexes, keep: bool = False
    ) -> Filtered:
        """From parameters (L, p), and first states (L, experiments, D) with their covariances.

        Args:
            repeats: (T,) the steps after each row.
            keep: whether to give the states.
        """
        size, outputs = self.size, self.outputs
        starts = mean
        if self.model.noise is not None:
            starts = torch.cat([mean, covariance.expand(*mean.shape, -1).flatten(2)], 2)
        loop = self._in_torch if self._tapes is None else self._compiled
        results, states = loop(theta, starts, repeats, keep)
        errors, variances = results[:, :outputs], results[:, outputs : 2 * outputs]
        if self.model.log_density is None:
            with np.errstate(all="ignore"):
                terms = errors**2 / variances + np.log(variances) + LOG_2PI * self.measured
            losses = terms.sum(1) / 2
        else:
            losses = -results[:, -1]
        states = np.pad(states, ((0, 0), (0, size + size**2 - states.shape[1])))
        return Filtered(
            errors, variances, losses, states[:, :size], states[:, size:].reshape(-1, size, size)
        )

    def _traced(self, x: Tensor, theta: Tensor) -> tuple[Tape, Tape]:
        near = 1 + example_rows(len(x) + len(theta), self.rows) / 300
        state = (x + (x == 0) * 0.01) * near[:, : len(x)]
        if self.model.noise is not None:
            state = torch.cat([state, torch.diag_embed(1e-4 * state**2).flatten(1)], 1)
        places = torch.arange(CHECKED_ROWS, device=x.device) * (len(self.rows) - 1) // CHECKED_ROWS
        rows = torch.nn.functional.pad(self.rows[places], (0, 1))
        theta = (theta * near[0, len(x) :]).expand(CHECKED_ROWS, -1)
        shared = Parametric._make(own and partial(_with_first, own) for own in self.model)
        measure, move = (
            trace(partial(step, shared), state, rows, theta, longest=math.inf)
            for step in (self._measure, self._move)
        )
        return measure, move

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
            moments = model.observe(x, inputs, theta)
            errors, variances = y - moments[:, :count], moments[:, count:]
        else:
            moments, slopes = jacobians(lambda own: model.observe(own, inputs, theta), x)
            x, covariance, errors, variances = kalman_update(
                x, covariance, y - moments[:, :count], moments[:, count:], slopes, observed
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
        self, theta: Tensor, starts: Tensor, repeats: Indexes, keep: bool
    ) -> tuple[Array, Array]:
        assert self._tapes is not None
        (measure, move), rows = self._tapes, self.rows.cpu().numpy()
        whole = recursion.Recursion(measure, move, rows, repeats, self.restarts)
        values, first, size = theta.cpu().numpy(), starts.cpu().numpy(), starts.shape[-1]
        results = np.empty((len(rows), len(measure.outputs) - size, len(theta)))
        states = np.empty((len(rows) * keep, size))
        cost = 8 * TILE * (len(measure.code) + int(repeats.mean() * len(move.code)))

        def tile(low: int) -> None:
            count = min(TILE, len(values) - low)
            index = low + np.arange(padded(count)).clip(max=count - 1)
            registers = new_registers(max(measure.registers, move.registers))
            registers[size + rows.shape[1] + 1 :][: values.shape[1], : len(index)] = values[index].T
            lanes = recursion.Lanes(
                first[index].transpose(1, 2, 0).copy(),
                registers,
                np.empty((size, len(index))),
                np.empty((*results.shape[:2], len(index))),
                states[: 0 if low else None],
            )
            for span in spans(len(rows), cost):
                recursion.advance(whole, lanes, *span)
            results[..., low : low + count] = lanes.results[..., :count]

        tasks = (partial(tile, low) for low in range(0, len(values), TILE))
        run_tasks(tasks, torch.get_num_threads())
        return results, states

    @torch.no_grad()
    def _in_torch(
        self, theta: Tensor, starts: Tensor, repeats: Indexes, keep: bool
    ) -> tuple[Array, Array]:
        model = Parametric._make(own and _RowByRow(own) for own in self.model)
        size, state, results, states = starts.shape[-1], starts[:, 0], [], []
        for t, row in enumerate(torch.nn.functional.pad(self.rows, (0, 1))):
            state = starts[:, self.restarts[t]] if self.restarts[t] >= 0 else state
            row = row.expand(len(theta), -1)
            both = self._measure(model, state, row, theta)
            state = both[:, :size]
            results.append(both[:, size:].T)
            states.append(state[0])
            for done in range(repeats[t]):
                counted = torch.nn.functional.pad(row[:, :-1], (0, 1), value=done)
                state = self._move(model, state, counted, theta)
        return torch.stack(results).cpu().numpy(), torch.stack(states).cpu().numpy()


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


def _with_first(function: Function, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return function(x, inputs, theta[0])


class _RowByRow:
    """A function with parameters (n, p), other ones for each row."""

    def __init__(self, function: Function) -> None:
        self.function, self.batches = function, True

    def __call__(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        if self.batches:
            try:
                return torch.func.vmap(self.function)(x[:, None], inputs[:, None], theta)[:, 0]
            except RuntimeError:
                self.batches = False  # It branches on a value, or leaves torch.
        rows = zip(x[:, None], inputs[:, None], theta, strict=True)
        return torch.cat([self.function(*row) for row in rows])
