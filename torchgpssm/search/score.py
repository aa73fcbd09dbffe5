"""The one held-out score, and the pool that is best by it."""

from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox.gauss_newton import LEAST_NOISE
from torchgpssm.blackbox.held_out import FOLDS, Folds

# Of the lengths of forecast: one step, the shortest and the longest.
NEXT, NEAR, FAR = slice(0, 1), slice(0, 3), slice(4, None)
# A model with over this many times the best one's error could help a pool only by luck.
_TOLERATED = 2.0


class HeldOut(NamedTuple):
    errors: list[Array]  # each (rows of a stretch, P, lengths), by the fit that has not seen it
    scatter: Array  # (FOLDS · T, P), the fits' forecasts of the continuation less their mean


def pooled(held_outs: list[HeldOut]) -> HeldOut:
    """Of the mean forecast."""
    errors = [np.mean(parts, 0) for parts in zip(*(v.errors for v in held_outs), strict=True)]
    return HeldOut(errors, np.mean([v.scatter for v in held_outs], 0))


def log_errors(errors: Array, folds: Folds, fold: int) -> Array:
    """(LENGTHS,) the log RMSE on one stretch, as a mean over the outputs."""
    counts = folds.scored[slice(*folds.stretches[fold])].sum(0)
    logs = 0.5 * np.log(np.square(errors).sum(0) / counts.clip(1)[:, None] + LEAST_NOISE)
    return (counts > 0) @ logs / max(1, (counts > 0).sum())


def score(held_out: HeldOut, folds: Folds, lengths: slice) -> float:
    """The log RMSE, as a mean over the stretches, the outputs and some `lengths`.

    Up to a constant this is the negative log-density of errors that have a variance of their own
    in each, so that no one wild stretch decides.
    """
    return 0.5 * float(np.log(_products([held_out], folds, lengths)).mean())


def _products(held_outs: list[HeldOut], folds: Folds, lengths: slice) -> Array:
    """(terms, C, C) the mean products of C candidates' errors, for each term of the score.

    A held-out stretch lies close to what was fitted, and the future may not. So half of the terms
    for long forecasts add the jackknife's variance of a forecast beyond the record.
    """
    terms, scatter = [], np.stack([held_out.scatter.T for held_out in held_outs], 1)
    jackknife = (FOLDS - 1) * scatter @ scatter.swapaxes(1, 2) / scatter.shape[-1]
    for fold, (start, stop) in enumerate(folds.stretches):
        counts = folds.scored[start:stop].sum(0)
        seen = counts > 0
        errors = np.stack([held_out.errors[fold][:, seen, lengths].T for held_out in held_outs], 2)
        products = errors @ errors.swapaxes(2, 3) / counts[seen, None, None]
        terms += [*products, *(products + jackknife[seen] if lengths == FAR else ())]
    return np.concatenate(terms) + LEAST_NOISE


def greedy_picks(held_outs: list[HeldOut], folds: Folds, lengths: slice, size: int) -> list[int]:
    """Add, one at a time, the candidate that most improves the score of the mean forecast.

    Flexible models err in different directions, and so are better together than alone.
    """
    products = _products(held_outs, folds, lengths)
    diagonal, counts = np.einsum("tcc->tc", products), np.zeros(len(held_outs))
    alone = 0.5 * np.log(diagonal).mean(0)
    barred, picks = np.where(alone < alone.min() + np.log(_TOLERATED), 0, np.inf), []
    for _ in range(size):
        shared = products @ counts
        squares = ((shared @ counts)[:, None] + 2 * shared + diagonal).clip(LEAST_NOISE)
        picks.append(int((np.log(squares).mean(0) + barred).argmin()))
        counts[picks[-1]] += 1
    return picks
