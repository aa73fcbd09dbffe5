"""Tests that keep lucky, needless and runaway models out of a pool."""

import torch
from torch import Tensor

from torchgpssm.learning.identify.prediction_error import mean_square
from torchgpssm.learning.identify.predictor import Predictors, run
from torchgpssm.learning.identify.search import Search
from torchgpssm.learning.identify.validation import Folds

# Candidates with errors over this many times the best one's are not considered.
TOLERATED_RATIO = 2.0
# What a hidden layer must gain on held-out data: nats an entry in its score, or nats in all for the
# next step. On simulated linear plants chance alone gave up to 0.07 and 5.
CLEAR_GAIN, _CLEAR_NEXT_STEP_GAIN = 0.1, 8.0
# In nats for the next step: one for each of a state's pole, zero and gain.
_PRICE_OF_A_STATE = 3.0


def unearned(search: Search) -> Tensor:
    """(candidates,) the nonlinear ones, if none is clearly better than the best linear one.

    Among so many, one would win on a linear plant by luck, and then forecast worse.
    """
    folds, tried = search.folds, search.tried
    scores = torch.stack([candidate.scores.mean() for candidate in tried])
    next_step = torch.stack([verdict.next_step.mean() for verdict in search.verdicts])
    linear = scores.new_tensor([candidate.is_linear for candidate in tried], dtype=torch.bool)
    gain, next_step_gain = (part[linear].min() - part.min() for part in (scores, next_step))
    entries = folds.record.observed.sum()
    return ~linear & (gain < CLEAR_GAIN) & (entries * next_step_gain < _CLEAR_NEXT_STEP_GAIN)


def needlessly_slow(search: Search, tolerated: Tensor) -> Tensor:
    """(candidates,) linear ones with a long memory, whose next step a smaller one matches.

    A spare slow mode traces the disturbance across a held-out stretch, and then carries on.
    """
    tried, entries = search.tried, search.folds.record.observed.sum()
    next_step = entries * torch.stack([verdict.next_step.mean() for verdict in search.verdicts])
    slow = torch.stack([verdict.memory.mean() > 0.01 for verdict in search.verdicts])
    linear = tolerated & tolerated.new_tensor([candidate.is_linear for candidate in tried])
    orders = next_step.new_tensor([candidate.order for candidate in tried])
    priced = next_step + _PRICE_OF_A_STATE * orders
    matched = linear[:, None] & (orders[:, None] < orders) & (priced[:, None] < priced)
    return linear & slow & matched.any(0)


def _stable(models: Predictors, folds: Folds) -> Tensor:
    """(C,) whose linear part grows by less than a factor e over the record."""
    dynamics = models.linear[..., : models.state_dim].nan_to_num(2.0, 2.0, 2.0)
    return torch.linalg.eigvals(dynamics).abs().amax(-1) <= 1 + 1 / len(folds.record)


def growing(models: Predictors, folds: Folds) -> Tensor:
    """(C,) who is unstable, with no hidden layer that might hold it back."""
    return ~_stable(models, folds) & ~models.readout.flatten(1).any(1)


def bounded(models: Predictors, folds: Folds) -> Tensor:
    """(C,) who has a stable linear part, and so cannot blow up; everyone, if nearly no one has."""
    stable = _stable(models, folds)
    return stable if 4 * stable.sum() >= len(stable) else torch.ones_like(stable)


def in_agreement(models: Predictors, folds: Folds, variance: Tensor) -> Tensor:
    """(C,) who stays near the pool's median on inputs like the record's, in another order."""
    windows, distances = folds.windows, []
    for drive in (windows.drive, windows.drive.flip(0)):
        for shift in (len(drive) // 3, 2 * len(drive) // 3):
            shuffled = windows._replace(drive=drive.roll(shift, 0))
            error = run(models, models.initial, shuffled, observe=False).error.nan_to_num(1e6)
            apart = error - error.median(1, keepdim=True).values
            distances.append((mean_square(apart, windows.scored) / variance).mean(-1))
    distance = torch.stack(distances).amax(0)
    return distance <= distance.median().clamp_min(0.25) * TOLERATED_RATIO**2
