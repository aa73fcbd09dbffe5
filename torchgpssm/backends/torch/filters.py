"""The filters in torch, with a record's E experiments side by side. They carry gradients."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import piece_size
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.smc.markov import Filtered, MarkovModel, filter_draws
from torchgpssm.smc.proposals import Bootstrap, FullyAdapted, best_proposal
from torchgpssm.smc.resampling import systematic_resampler, take


class _SideBySide:
    """A record's rows as (L, E, ...). A shorter experiment repeats its last row, unmeasured."""

    def __init__(self, record: Record) -> None:
        lengths, steps = np.array(record.lengths), np.arange(max(record.lengths))[:, None]
        is_inside = steps < lengths
        self.index, self._places, self.is_inside = (
            torch.from_numpy(part).to(record.y.device)
            for part in (
                np.minimum(steps, lengths - 1) + record.offsets,
                np.arange(is_inside.size).reshape(is_inside.shape).T[is_inside.T],
                is_inside,
            )
        )
        self.shortest, self.count = int(lengths.min()), len(lengths)
        self.y, self.u = record.y[self.index], record.u[self.index]
        self.observed = record.observed[self.index] & self.is_inside[..., None]

    def end_to_end(self, values: Tensor) -> Tensor:
        """(T, ...) from (L · E, ...)."""
        return values if self.count == 1 else values[self._places]

    def held(self, t: int, new: Tensor, old: Tensor) -> Tensor:
        """Points (E, N, D) of step t. An experiment that has ended keeps its last ones."""
        return new if t < self.shortest else new.where(self.is_inside[t, :, None, None], old)


def filter_particles(
    model: MarkovModel, record: Record, first: Normal, stride: int, generator: torch.Generator
) -> Filtered:
    """From the Gaussians (N, D) of each experiment's first row. Every `stride`-th particle is kept.

    With gradients on, each particle carries its ancestor's log-weight less that one's value. The
    results stay as they are, and the log-likelihood's gradient is consistent (Ścibior and Wood,
    "Differentiable particle filtering without modifying the forward pass", 2021).
    """
    (particles, size), rows, is_loss = (
        first.mean.shape,
        _SideBySide(record),
        torch.is_grad_enabled(),
    )
    data = (part.unsqueeze(-2) for part in (rows.y, rows.observed, rows.u))
    proposal, inputs = best_proposal(model.likelihood, size, *data), rows.u.unsqueeze(-2).unbind()
    resample, tally = (
        systematic_resampler(particles, record.y),
        _Tally(rows.count * particles, record.y),
    )
    step = first.map(lambda values: values.expand(rows.count, -1, -1))
    thinned, x, carried = partial(_thinned, stride=stride), step.mean, None
    steps, predicted, states = [], [], []
    with _for_a_time_loop():
        for t, draws in enumerate(_draws(rows, record, particles * size, generator)):
            white = draws[:, : particles * size].view(-1, particles, size)
            if isinstance(proposal, Bootstrap):
                proposed = step.draw(white)
                predicted.append(thinned(proposed))
                log_weights = proposal.weigh(t, proposed)
            else:
                steps.append(step.map(thinned))
                log_weights = proposal.look_ahead(t, step)
            log_weights = tally.kept(log_weights if carried is None else log_weights + carried)
            ancestors = resample(
                log_weights.detach().softmax(-1), torch.special.ndtr(draws[:, -1:])
            )
            if is_loss:
                chosen = log_weights.log_softmax(-1).gather(-1, ancestors)
                carried = chosen - chosen.detach()
            if isinstance(proposal, Bootstrap):
                moved = take(proposed, ancestors)
            else:
                moved = proposal.draw(t, step.map(partial(take, index=ancestors)), white)
            x = rows.held(t, moved, x)
            states.append(thinned(x))
            if t + 1 < len(inputs):
                step = model.step_particles(join(x, inputs[t]))
    before = (
        concatenate(steps, 0).map(rows.end_to_end)
        if steps
        else rows.end_to_end(torch.cat(predicted))
    )
    log_likelihood, survival = (rows.end_to_end(part.flatten()) for part in tally.totals())
    after = rows.end_to_end(torch.cat(states))
    return Filtered(before, after, log_likelihood, survival, x.flatten(0, 1).clone())


def _for_a_time_loop() -> AbstractContextManager:
    """Inference mode makes each operation cheaper, and is of use unless gradients are wanted."""
    return nullcontext() if torch.is_grad_enabled() else torch.inference_mode()


def _draws(
    rows: _SideBySide, record: Record, count: int, generator: torch.Generator
) -> Iterator[Tensor]:
    """Each step's normal draws (E, ·), as one filter after another would take them."""
    for draws in filter_draws(record, count, generator):
        yield from (draws[rows.index] if rows.count > 1 else draws[:, None]).to(record.y.dtype)


class _Tally:
    """Keeps the weights and sums them many steps at a time, which saves operations in the loop."""

    def __init__(self, weights_a_step: int, like: Tensor) -> None:
        self.room = piece_size(weights_a_step, like)
        self.waiting: list[Tensor] = []
        self.sums: list[Tensor] = []

    def kept(self, log_weights: Tensor) -> Tensor:
        """The same (E, N), with NaN as no weight."""
        if len(self.waiting) == self.room:
            self._flush()
        self.waiting.append(log_weights.nan_to_num(-torch.inf, neginf=-torch.inf))
        return self.waiting[-1]

    def _flush(self) -> None:
        log_weights, self.waiting = torch.stack(self.waiting), []
        peak = log_weights.detach().amax(-1, keepdim=True)
        weights = (log_weights - peak).clamp_min(-40.0).exp()
        mean = weights.mean(-1)
        survival = mean.detach().square() / weights.detach().square().mean(-1)
        self.sums.append(torch.stack([peak[..., 0] + mean.log(), survival]))

    def totals(self) -> tuple[Tensor, Tensor]:
        """Each step's log-likelihood, and its effective sample size as a share; each (L, E)."""
        self._flush()
        log_likelihood, survival = torch.cat(self.sums, dim=1)
        return log_likelihood, survival


def _thinned(values: Tensor, stride: int) -> Tensor:
    return values if stride == 1 else values[:, ::stride].clone()


def filter_gaussian(model: MarkovModel, record: Record, first: Normal) -> Filtered:
    """From the Gaussian (D,) of each experiment's first row."""
    rows, size = _SideBySide(record), len(first.mean)
    measurements = best_proposal(model.likelihood, size, rows.y, rows.observed, rows.u)
    assert isinstance(measurements, FullyAdapted)
    predicted, states = [first.map(lambda values: values.expand(rows.count, -1))], []
    points = first.mean
    with _for_a_time_loop():
        for t, u in enumerate(rows.u):
            states.append(measurements.condition(t, predicted[-1]))
            points = rows.held(t, states[-1].cubature_points(), points)
            if t + 1 < len(rows.u):
                predicted.append(model.step_gaussian(join(points, u[:, None])))
    before, after = (concatenate(part, 0) for part in (predicted, states))
    steps = before.map(lambda values: values.unflatten(0, rows.index.shape))
    log_likelihood = rows.end_to_end(measurements.look_ahead(slice(None), steps).flatten())
    before, after = (part.map(lambda v: rows.end_to_end(v)[:, None]) for part in (before, after))
    return Filtered(
        before,
        after,
        log_likelihood,
        torch.ones_like(log_likelihood),
        points.flatten(0, 1).clone(),
    )
