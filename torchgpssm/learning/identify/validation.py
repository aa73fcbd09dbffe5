"""Multi-step errors on held-out stretches of the training record."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify.prediction_error import LEAST_ERROR, mean_square
from torchgpssm.learning.identify.predictor import Predictors, Windows, run
from torchgpssm.learning.regressions import regress
from torchgpssm.record import Record

FOLDS = 4


class Verdict(NamedTuple):
    """How a candidate's `FOLDS` members did, each on the stretch that it had not seen.

    The errors keep their signs, so the mean of several verdicts is that of the pooled forecast.
    """

    forecasts: Tensor  # (horizon, 1, forecasts, P), from origins within the stretch
    simulation: Tensor  # (L, 1, W, P), from the start of each segment
    next_step: Tensor  # (FOLDS,), the one-step score
    surcharge: Tensor  # (FOLDS,), for faults that the errors do not show
    memory: Tensor  # (FOLDS,), the share of a change in the state that outlasts a stretch


class Folds:
    """A scaled record whose measured rows are split, in order, into `FOLDS` stretches."""

    def __init__(self, record: Record) -> None:
        self.record, self.windows = record, Windows.of(record)
        measured = record.observed.any(-1)
        self.fold_of_row = (measured.cumsum(0) - 1).clamp_min(0) * FOLDS // measured.sum()
        # No model can be judged without a few rows from which to tell its first state.
        age = (
            torch.arange(len(record), device=measured.device)
            - record.starts[record.first.cumsum(0) - 1]
        )
        self._held_in = torch.where(
            age < min(12, min(record.lengths) // 16), FOLDS, self.fold_of_row
        )
        # Without inputs nothing can be foreseen for long, and long horizons only add noise.
        self.driven = driven = bool((record.u != record.u[:1]).any())
        self.horizon = max(1, min(len(record) // FOLDS, max(record.lengths), 256 if driven else 8))

        # Forecasts start every few rows of each stretch and run to its end.
        boundary = record.first | (self.fold_of_row != self.fold_of_row.roll(1))
        edges = [*boundary.nonzero()[:, 0].tolist(), len(record)]
        stride = max(1, self.horizon // 4)
        spans = [
            (row, min(stop - row, self.horizon))
            for start, stop in pairwise(edges)
            for row in range(start, stop, stride)
        ]
        origins, lengths = record.starts.new_tensor(spans).T
        self.forecasts = Windows.cut(record, origins, lengths)
        self.fold_of_forecast = self.fold_of_row[origins]
        self.each = torch.arange(FOLDS, device=origins.device)
        self._held_out = self.windows.scored - self.fitted(self.each)
        self._own = self.fold_of_forecast == self.each[:, None]
        self._segment = record.first.cumsum(0)[origins] - 1
        self._row = origins - record.starts[self._segment]

    def fitted(self, fold: Tensor) -> Tensor:
        """(L, C, W, P) weights that leave out each member's fold (C,); -1 leaves out nothing."""
        return self.windows.scored * (self._held_in[self.windows.rows] != fold[:, None])[..., None]

    def _errors(self, models: Predictors) -> Tensor:
        """(horizon, C, forecasts, P) errors of every forecast, bounded for one that diverged."""
        states = run(models, models.initial, self.windows, observe=True).predicted
        start = states[self._row, :, self._segment].transpose(0, 1).contiguous()
        error = run(models, start, self.forecasts, observe=False).error
        return _bounded(error) * self.forecasts.scored

    def variances(self, errors: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """Mean squared errors (horizon, C, P) over the `chosen` (C, forecasts), and their counts.

        Horizons are pooled by octave.
        """
        weight = self.forecasts.scored * chosen[..., None]
        octave = torch.arange(1, len(errors) + 1, device=errors.device).log2().floor()
        # The longest horizons are met too seldom to have an octave to themselves.
        octave = octave.clamp_max(max(0, math.floor(math.log2(len(errors))) - 1))
        same = (octave[:, None] == octave).to(errors)
        counts = weight.sum(2)
        squares, pooled = (
            torch.tensordot(same, part, 1) for part in ((errors.square() * weight).sum(2), counts)
        )
        return squares / pooled.clamp_min(1) + LEAST_ERROR, counts

    def simulation_error(self, models: Predictors, weight: Tensor) -> Tensor:
        """(C, P) mean squared error of simulating each segment whole, on entries (L, C, W, P)."""
        return mean_square(run(models, models.initial, self.windows, observe=False).error, weight)

    def judge(self, models: Predictors) -> list[Verdict]:
        """One verdict for each `FOLDS` members in turn, of which member k has not seen fold k."""
        count = len(models.linear) // FOLDS
        held_out = self._held_out.repeat(1, count, 1, 1)
        whole = _bounded(run(models, models.initial, self.windows, observe=False).error) * held_out
        within = self._errors(models) * self._own.repeat(count, 1)[..., None]
        next_step, surcharge, memory = whole.new_zeros(3, count * FOLDS)
        if self.driven:
            next_step += self._next_step(models, held_out)
            surcharge += 0.5 * self._runs_away(models) + 2.0 * self.flattered(models)
            memory += self._memory(models)
        errors = (part.unflatten(1, (count, FOLDS)).sum(2).split(1, 1) for part in (within, whole))
        parts = (*errors, *(part.split(FOLDS) for part in (next_step, surcharge, memory)))
        return [Verdict(*own) for own in zip(*parts, strict=True)]

    def score(self, verdict: Verdict) -> Tensor:
        """(FOLDS,) negative log predictive density an entry, each horizon with its own variance.

        With inputs, it is averaged with that of simulating from the start of the record, since
        errors that are small over one stretch may grow without bound, and that of the next step.
        """
        variance, counts = self.variances(verdict.forecasts, self._own)
        if not self.driven:
            # What can be foreseen lies in the first steps, so each octave counts the same.
            counts = counts / torch.arange(1, len(counts) + 1, device=counts.device)[:, None, None]
        score = (_density(variance) * counts).sum((0, 2)) / counts.sum((0, 2)).clamp_min(1)
        if not self.driven:
            return score
        whole = _density(self.simulation_variance(verdict)).mean(-1)
        return 0.4 * score + 0.4 * whole + 0.2 * verdict.next_step + verdict.surcharge

    def long_range_score(self, verdict: Verdict) -> Tensor:
        """(FOLDS,) the like for simulation alone, over as many rows as the whole record.

        A model that remembers across a stretch goes on gathering error beyond it, unseen here.
        """
        whole = _density(self.simulation_variance(verdict)).mean(-1)
        return whole + 0.5 * verdict.memory + verdict.surcharge

    def simulation_variance(self, verdict: Verdict) -> Tensor:
        """(FOLDS, P) the mean squared error of simulation on each held-out stretch."""
        return mean_square(verdict.simulation, self._held_out)

    def persistence(self, verdict: Verdict) -> float:
        """The rows of held-out simulation error that tell as much of its variance as one draw."""
        errors = verdict.simulation[:, 0]
        power = torch.fft.rfft(errors, 2 * len(errors), dim=0).abs().square().sum(1)
        products = torch.fft.irfft(power, dim=0)[: len(errors) // 2]
        correlation = products / products[0].clamp_min(1e-30)
        # Past its first zero, an estimated autocorrelation is mostly noise.
        squares = (correlation * (correlation > 0).cumprod(0)).square()
        return float((2 * squares.sum(0) - 1).clamp_min(1).mean())

    def _next_step(self, models: Predictors, weight: Tensor) -> Tensor:
        """(C,) the one-step score that a member will have once its errors get a noise model."""
        error = run(models, models.initial, self.windows, observe=True).error
        padded = torch.nn.functional.pad(_bounded(error).movedim(0, -1), (4, 0))
        past = padded.unfold(-1, 5, 1).transpose(1, 2).flatten(2, 3)
        past, now = past[..., :-1], past[..., -1:]
        size = now.square().mean(-2, keepdim=True).sqrt() + 1e-12
        rest = now - past @ regress(past / size, now / size, ridge=1e-8)
        rest = rest[..., 0].unflatten(-1, (error.shape[2], -1)).permute(3, 0, 2, 1)
        return _density(mean_square(rest, weight)).mean(-1)

    def _runs_away(self, models: Predictors) -> Tensor:
        """(C,) whether inputs a little larger than the record's, in reverse, blow a model up."""
        drive = self.windows.drive.flip(0).clone()
        drive[..., :-1] *= 1.5
        error = run(models, models.initial, self.windows._replace(drive=drive), observe=False).error
        return ~(error.abs().amax((0, 2, 3)) < 30)

    def flattered(self, models: Predictors) -> Tensor:
        """(C,) whether a fit to simulation error remembers its state across a whole stretch.

        The rows after a held-out stretch then pin its course through that stretch: it is judged on
        interpolation, and can have fitted a random drift that it will not foresee.
        """
        return (self._memory(models) > 0.5) & ~models.gain.flatten(1).any(1)

    def _memory(self, models: Predictors) -> Tensor:
        """(C,) the effect of a nudge on y after a stretch, as a share of that within it, to 1."""
        stretch = len(self.record) // FOLDS
        windows = Windows(*(part[: 2 * stretch] for part in self.windows))
        plain, nudged = (
            run(models, models.initial + nudge, windows, observe=False).error for nudge in (0, 1e-3)
        )
        gap = (nudged - plain).abs().amax((2, 3))
        if len(gap) <= stretch:
            return gap.new_zeros(gap.shape[1])
        share = gap[stretch:].amax(0) / gap[:stretch].amax(0).clamp_min(1e-30)
        return share.nan_to_num(1.0).clamp_max(1)


def _bounded(error: Tensor) -> Tensor:
    return error.nan_to_num(1e6).clamp(-1e6, 1e6)


def _density(variance: Tensor) -> Tensor:
    """The mean negative log-density of Gaussian errors with their own variance."""
    return 0.5 * ((2 * torch.pi * variance).log() + 1)
