"""Choosing which of the fitted candidates to pool."""

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify.prediction_error import mean_square
from torchgpssm.learning.identify.predictor import Predictors, normalised, run, stack
from torchgpssm.learning.identify.search import Candidate, Search
from torchgpssm.learning.identify.validation import FOLDS, Folds, Verdict

# Candidates with errors over this many times the best one's are not considered.
_TOLERATED_RATIO = 2.0
# What a hidden layer must gain on held-out data: nats an entry in its score, or nats in all for the
# next step. On simulated linear plants chance alone gave up to 0.07 and 5.
_CLEAR_GAIN, _CLEAR_NEXT_STEP_GAIN = 0.1, 8.0


class Pool(NamedTuple):
    """The chosen members, best first, and their held-out squared error (horizon, channels)."""

    models: Predictors
    candidates: list[Candidate]
    variances: Tensor


def choose_pool(search: Search, size: int) -> Pool:
    """Add, one at a time, the candidate that most improves the pool's held-out forecasts.

    Flexible models err in different directions and so are better together than alone, which
    ranking them one by one would miss. The members are then refitted to the whole record.
    """
    folds, scores = search.folds, torch.stack([candidate.scores for candidate in search.tried])
    regret = scores - scores.amin(0)
    overall = regret.mean(1)
    if folds.driven:
        overall = overall.masked_fill(_unearned(search), torch.inf)
    tolerated = overall <= overall.min() + math.log(_TOLERATED_RATIO)
    # A growing mode fits a drifting offset well, so it is believed only if nothing else will do.
    growing = torch.stack([_growing(c.models, folds).sum() > FOLDS // 4 for c in search.tried])
    if (tolerated & ~growing).any():
        tolerated &= ~growing
    eligible = tolerated.nonzero()[:, 0].tolist()

    def pooled(picks: list[int]) -> Verdict:
        parts = zip(*(search.verdicts[pick] for pick in picks), strict=True)
        return Verdict(*(torch.stack(part).mean(0) for part in parts))

    picks: list[int] = []
    for _ in range(size):
        picks.append(min(eligible, key=lambda c: float(folds.score(pooled([*picks, c])).mean())))

    # A candidate picked again gives another of its members, those that did best first.
    taken: Counter[int] = Counter()
    members = []
    for pick in picks:
        fold = int(regret[pick].argsort()[taken[pick] % FOLDS])
        members.append(search.tried[pick].models.select(slice(fold, fold + 1)))
        taken[pick] += 1
    every = torch.ones_like(folds.fold_of_forecast, dtype=torch.bool)[None]
    variances = folds.variances(pooled(picks).forecasts, every)[0][:, 0]
    return _refitted(
        search, Pool(stack(members), [search.tried[pick] for pick in picks], variances)
    )


def _unearned(search: Search) -> Tensor:
    """(candidates,) the nonlinear ones, if none is clearly better than the best linear one.

    Among so many, one would win on a linear plant by luck, and then forecast worse.
    """
    folds, tried = search.folds, search.tried
    scores = torch.stack([candidate.scores.mean() for candidate in tried])
    next_step = torch.stack([verdict.next_step.mean() for verdict in search.verdicts])
    linear = scores.new_tensor([candidate.is_linear for candidate in tried], dtype=torch.bool)
    gain, next_step_gain = (part[linear].min() - part.min() for part in (scores, next_step))
    entries = folds.record.observed.sum()
    return ~linear & (gain < _CLEAR_GAIN) & (entries * next_step_gain < _CLEAR_NEXT_STEP_GAIN)


def _refitted(search: Search, pool: Pool) -> Pool:
    folds, (models, chosen, variances) = search.folds, pool
    no_fold = folds.each.new_full((len(chosen),), -1)
    refitted = search.refine(models, chosen, no_fold, search.iterations(20))[0]
    crept = folds.flattered(refitted) & ~folds.flattered(models)
    crept |= _growing(refitted, folds) & ~_growing(models, folds)
    models = models.views(torch.where(crept[:, None], models.flatten(), refitted.flatten()))
    keep = _bounded(models, folds)
    if folds.driven:
        # A member that cannot simulate even what it was fitted to would drag the pool with it.
        misfit = (folds.simulation_error(models, folds.windows.scored) / variances[-1]).mean(-1)
        keep &= misfit <= misfit[keep].min().clamp_min(1.0) * _TOLERATED_RATIO**2
        keep[keep.clone()] = _in_agreement(models.select(keep), folds, variances[-1])
    chosen = [candidate for candidate, kept in zip(chosen, keep, strict=True) if kept]
    return Pool(normalised(models.select(keep), folds.windows), chosen, variances)


def _stable(models: Predictors, folds: Folds) -> Tensor:
    """(C,) whose linear part grows by less than a factor e over the record."""
    dynamics = models.linear[..., : models.state_dim].nan_to_num(2.0, 2.0, 2.0)
    return torch.linalg.eigvals(dynamics).abs().amax(-1) <= 1 + 1 / len(folds.record)


def _growing(models: Predictors, folds: Folds) -> Tensor:
    """(C,) who is unstable, with no hidden layer that might hold it back."""
    return ~_stable(models, folds) & ~models.readout.flatten(1).any(1)


def _bounded(models: Predictors, folds: Folds) -> Tensor:
    """(C,) who has a stable linear part, and so cannot blow up; everyone, if nearly no one has."""
    stable = _stable(models, folds)
    return stable if 4 * stable.sum() >= len(stable) else torch.ones_like(stable)


def _in_agreement(models: Predictors, folds: Folds, variance: Tensor) -> Tensor:
    """(C,) who stays near the pool's median on inputs like the record's, in another order."""
    windows, distances = folds.windows, []
    for drive in (windows.drive, windows.drive.flip(0)):
        for shift in (len(drive) // 3, 2 * len(drive) // 3):
            shuffled = windows._replace(drive=drive.roll(shift, 0))
            error = run(models, models.initial, shuffled, observe=False).error.nan_to_num(1e6)
            apart = error - error.median(1, keepdim=True).values
            distances.append((mean_square(apart, windows.scored) / variance).mean(-1))
    distance = torch.stack(distances).amax(0)
    return distance <= distance.median().clamp_min(0.25) * _TOLERATED_RATIO**2
