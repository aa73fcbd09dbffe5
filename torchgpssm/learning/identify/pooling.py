"""Choosing which of the fitted candidates to pool."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify import vetting
from torchgpssm.learning.identify.predictor import Predictors, normalised, stack
from torchgpssm.learning.identify.search import Candidate, Search
from torchgpssm.learning.identify.validation import FOLDS, Folds, Verdict

# A plant seldom behaves later just as it did, least of all if the record holds few independent
# errors. With n of them, a share of a long forecast has 1 + _DOUBT / √n times the noise. That is
# what the 95% band needed to hold 95% on simulated plants whose offset and gain wander.
WARY_SHARE, _DOUBT = 1 / 6, 12.0

Score = Callable[[Verdict], Tensor]


class Pool(NamedTuple):
    """The chosen members, best first, and their held-out squared error (horizon, channels)."""

    models: Predictors
    candidates: list[Candidate]
    variances: Tensor
    handover: int = 0  # the forecast step at which it takes over from the pool before
    doubt: float = 1.0  # the wary members' noise, as a multiple of the fitted standard deviation
    persistence: int = 0  # the rows over which its errors last

    @property
    def wary(self) -> list[int]:
        """The members that get a second, noisier model, if most of the pool is linear.

        Nonlinear members are wide already through their GP, and more noise would move their mean.
        """
        linear = [i for i, candidate in enumerate(self.candidates) if candidate.is_linear]
        if self.doubt < 1.1 or 2 * len(linear) <= len(self.candidates):
            return []
        return linear[::2][: 1 + (len(linear) > 4)]


def choose_pools(search: Search, size: int) -> list[Pool]:
    """A pool for all horizons, or one for short forecasts and one for long.

    Under feedback or drift, the models that best foresee the next rows can be among the worst at
    simulating, and no single model does both well.
    """
    folds = search.folds
    if not folds.driven:
        return [_pool(search, _greedy(search, folds.score, size), folds.score)]
    picks, barred = _earned(search, size)
    distant = _greedy(search, folds.long_range_score, max(1, size // 3), barred)
    near, far = _pooled(search, picks), _pooled(search, distant)
    gain = (folds.long_range_score(near) - folds.long_range_score(far)).mean()
    if gain <= vetting.CLEAR_GAIN:
        if 2 * sum(search.tried[pick].is_linear for pick in picks) <= size:
            # Nonlinear fits scatter, so more of them average better. Tiny pools stay, for speed.
            picks = _greedy(search, folds.score, size + 2 * (size // 4))
        return [_with_doubt(_pool(search, picks, folds.score), _pooled(search, picks), folds)]
    first = _pool(search, picks[: max(1, size - len(distant))], folds.score)
    second = _with_doubt(_pool(search, distant, folds.long_range_score), far, folds)
    ahead = (first.variances / folds.simulation_variance(far).mean(0)).mean(-1) < 1
    return [first, second._replace(handover=max(2, int(ahead.cumprod(0).sum())))]


def _earned(search: Search, size: int) -> tuple[list[int], Tensor | None]:
    """The picks, and the nonlinear candidates if they are barred for want of a clear gain.

    Several that are each no better than a linear model may earn their place together.
    """
    score, barred = search.folds.score, vetting.unearned(search)
    free = _greedy(search, score, size)
    if barred.any():
        linear = _greedy(search, score, size, barred)
        gain = (score(_pooled(search, linear)) - score(_pooled(search, free))).mean()
        if gain < vetting.CLEAR_GAIN:
            return linear, barred
    return free, None


def _with_doubt(pool: Pool, verdict: Verdict, folds: Folds) -> Pool:
    rows = folds.persistence(verdict)
    doubt = 1 + _DOUBT * (rows / int(folds.record.observed.any(-1).sum())) ** 0.5
    # Even the wary expect no errors beyond the spread of y itself.
    limit = float(folds.simulation_variance(verdict).mean()) ** -0.5
    return pool._replace(doubt=min(doubt, limit), persistence=max(2, round(rows)))


def _greedy(search: Search, score: Score, size: int, barred: Tensor | None = None) -> list[int]:
    """Add, one at a time, the candidate that most improves the pool's held-out score.

    Flexible models err in different directions and so are better together than alone, which
    ranking them one by one would miss.
    """
    folds = search.folds
    overall = torch.stack([score(verdict).mean() for verdict in search.verdicts])
    if barred is not None:
        overall = overall.masked_fill(barred, torch.inf)
    tolerated = overall <= overall.min() + math.log(vetting.TOLERATED_RATIO)
    # A growing mode fits a drifting offset well, so it is believed only if nothing else will do.
    growing = torch.stack(
        [vetting.growing(c.models, folds).sum() > FOLDS // 4 for c in search.tried]
    )
    if (tolerated & ~growing).any():
        tolerated &= ~growing
    tolerated &= ~vetting.needlessly_slow(search, tolerated)
    eligible = tolerated.nonzero()[:, 0].tolist()
    picks: list[int] = []
    for _ in range(size):
        picks.append(min(eligible, key=lambda c: float(score(_pooled(search, [*picks, c])).mean())))
    return picks


def _pooled(search: Search, picks: list[int]) -> Verdict:
    parts = zip(*(search.verdicts[pick] for pick in picks), strict=True)
    return Verdict(*(torch.stack(part).mean(0) for part in parts))


def _pool(search: Search, picks: list[int], score: Score) -> Pool:
    """The picked candidates' members, refitted to the whole record."""
    folds, scores = search.folds, torch.stack([score(verdict) for verdict in search.verdicts])
    regret = scores - scores.amin(0)
    # A candidate picked again gives another of its members, those that did best first.
    taken: Counter[int] = Counter()
    members = []
    for pick in picks:
        fold = int(regret[pick].argsort()[taken[pick] % FOLDS])
        members.append(search.tried[pick].models.select(slice(fold, fold + 1)))
        taken[pick] += 1
    every = torch.ones_like(folds.fold_of_forecast, dtype=torch.bool)[None]
    variances = folds.variances(_pooled(search, picks).forecasts, every)[0][:, 0]
    return _refitted(
        search, Pool(stack(members), [search.tried[pick] for pick in picks], variances)
    )


def _refitted(search: Search, pool: Pool) -> Pool:
    folds, (models, chosen, variances) = search.folds, pool[:3]
    no_fold = folds.each.new_full((len(chosen),), -1)
    refitted = search.refine(models, chosen, no_fold, search.iterations(20))[0]
    crept = folds.flattered(refitted) & ~folds.flattered(models)
    crept |= vetting.growing(refitted, folds) & ~vetting.growing(models, folds)
    models = models.views(torch.where(crept[:, None], models.flatten(), refitted.flatten()))
    keep = vetting.bounded(models, folds)
    if folds.driven:
        # A member that cannot simulate even what it was fitted to would drag the pool with it.
        misfit = (folds.simulation_error(models, folds.windows.scored) / variances[-1]).mean(-1)
        keep &= misfit <= misfit[keep].min().clamp_min(1.0) * vetting.TOLERATED_RATIO**2
        keep[keep.clone()] = vetting.in_agreement(models.select(keep), folds, variances[-1])
    chosen = [candidate for candidate, kept in zip(chosen, keep, strict=True) if kept]
    return Pool(normalised(models.select(keep), folds.windows), chosen, variances)
