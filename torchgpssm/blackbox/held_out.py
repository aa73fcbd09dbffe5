"""Errors of forecasts on stretches of the record that the weights have not seen."""

from itertools import pairwise

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import run_filter, take_rows
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.compiled import free_runs
from torchgpssm.compiled.threads import spans
from torchgpssm.compiled.vectors import padded
from torchgpssm.data.regressions import Rows

FOLDS, LENGTHS = 4, 8
# Errors beyond this many standard deviations of y are all alike: the model has diverged.
_DIVERGED = 1e3


class Folds:
    """The measured rows in `FOLDS` stretches, and forecasts of `LENGTHS` lengths over the record.

    Attributes:
        others: for each stretch, the rest of the record. What follows it is a new experiment, or
            a model with a long memory would learn from it how far y moved within the stretch.
        lengths: (LENGTHS,) from one step to the longest experiment.
        horizons: (T, LENGTHS) the step of its forecast that each row is.
        scored: (T, P) what counts. An experiment's first few rows only tell the state.
        continuation: the record, and then as many rows again with no y, in which each input repeats
            itself from another place.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, count = rows, len(rows.y)
        measured = np.flatnonzero(~np.isnan(rows.y).all(1))
        inner = measured[np.arange(1, FOLDS) * len(measured) // FOLDS].tolist()
        self.stretches = list(pairwise([0, *inner, count]))
        self.others = [take_rows(rows, np.r_[:start, stop:count]) for start, stop in self.stretches]
        starts = np.flatnonzero(rows.first)
        longest = int(np.diff(starts, append=count).max())
        age = np.arange(count) - starts[rows.first.cumsum() - 1] - np.clip(longest // 10, 1, 25)
        self.lengths = np.geomspace(1, longest, LENGTHS).round()
        self.horizons = 1.0 + age.clip(0)[:, None] % self.lengths
        self.scored = ~np.isnan(rows.y) & (age >= 0)[:, None]
        places = np.arange(1, rows.u.shape[1] + 1) * 0.381966 * count
        index = (np.arange(count)[:, None] + places.astype(int)) % count
        later = (np.nan * rows.y, np.take_along_axis(rows.u, index, 0), np.zeros(count, bool))
        self.continuation = Rows._make(map(np.concatenate, zip(rows, later, strict=True)))

    def errors(self, system: BlackBox, fold: int) -> Array:
        """(rows of that stretch, P, LENGTHS); zero where not scored."""
        start, stop = self.stretches[fold]
        rows = take_rows(self.rows, np.arange(stop))
        predicted = _free_runs(system, rows.u, run_filter(system, rows).states, self.horizons)
        errors = np.nan_to_num(rows.y[start:, :, None]) - predicted[start:]
        return errors * self.scored[start:stop, :, None]

    def forecast(self, system: BlackBox) -> Array:
        """(T, P) of the continuation's second half."""
        count = len(self.rows.y)
        last = run_filter(system, take_rows(self.continuation, np.arange(count + 1))).states[-1:]
        horizons = np.arange(1.0, count + 1)[:, None]
        return _free_runs(system, self.continuation.u[count:], last.repeat(count, 0), horizons)[
            ..., 0
        ]


def _free_runs(system: BlackBox, u: Array, states: Array, horizons: Array) -> Array:
    weights, u, count = system.weights.copy(), np.ascontiguousarray(u), horizons.shape[1]
    horizons = np.pad(horizons, ((0, 0), (0, padded(count) - count)), "edge")
    out = np.empty((len(u), len(system.noise), padded(count)))
    values = np.zeros((2, weights.shape[1], padded(count)))
    for first, last in spans(len(u), padded(count) * weights.size):
        free_runs.run(weights, u, states, horizons, first, last, values, out)
    return np.nan_to_num(out[..., :count], nan=_DIVERGED).clip(-_DIVERGED, _DIVERGED)
