"""Choosing which of the fitted candidates to pool."""

import math
from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify.predictor import Predictors, normalised, stack
from torchgpssm.learning.identify.search import Candidate, Search
from torchgpssm.learning.identify.validation import FOLDS, Verdict

# Candidates with errors over this many times the best one's are not considered.
_TOLERATED_RATIO = 2.0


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
    eligible = (overall <= overall.min() + math.log(_TOLERATED_RATIO)).nonzero()[:, 0].tolist()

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


def _refitted(search: Search, pool: Pool) -> Pool:
    folds, (models, chosen, variances) = search.folds, pool
    no_fold = folds.each.new_full((len(chosen),), -1)
    refitted = search.refine(models, chosen, no_fold, search.iterations(20))[0]
    crept = folds.flattered(refitted) & ~folds.flattered(models)
    models = models.views(torch.where(crept[:, None], models.flatten(), refitted.flatten()))
    if folds.driven:
        # A member that cannot simulate even what it was fitted to would drag the pool with it.
        misfit = (folds.simulation_error(models, folds.windows.scored) / variances[-1]).mean(-1)
        keep = (misfit <= misfit.min().clamp_min(1.0) * _TOLERATED_RATIO**2).nonzero()[:, 0]
        models, chosen = models.select(keep), [chosen[i] for i in keep.tolist()]
    return Pool(normalised(models, folds.windows), chosen, variances)
