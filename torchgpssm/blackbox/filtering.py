"""Passes of the extended Kalman filter over a record."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Indexes
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.compiled import extended_filter
from torchgpssm.compiled.extended_filter import Network, Output
from torchgpssm.compiled.threads import spans, with_scratch
from torchgpssm.compiled.vectors import padded
from torchgpssm.data.regressions import Rows

_PIECES = 4


class FreeWeights(NamedTuple):
    """A system's free weights, in the order of the Jacobian's columns."""

    places: Indexes  # (2, N)
    kinds: Indexes  # (4,)

    @staticmethod
    def of(system: BlackBox) -> FreeWeights:
        kind = np.zeros(system.weights.shape)
        parts = system.split(kind)
        parts.linear[:], parts.readout[:], parts.hidden[:], parts.output[:] = 1, 1, 2, 3
        kinds = kind[system.free].astype(np.int64)
        places = np.argwhere(system.free)[np.argsort(kinds, kind="stable")]
        return FreeWeights(places.T.copy(), np.bincount(kinds, minlength=4).cumsum())

    def pick(self, matrix: Array) -> Array:
        """(N,) from a matrix shaped like the weights."""
        return matrix[self.places[0], self.places[1]]

    def put(self, system: BlackBox, values: Array) -> BlackBox:
        """The system with `values` (N,) for its free weights."""
        weights = system.weights.copy()
        weights[self.places[0], self.places[1]] = values
        return replace(system, weights=weights)


_NONE_FREE = FreeWeights(np.zeros((2, 0), np.int64), np.zeros(4, np.int64))


def take_rows(rows: Rows, index: Indexes) -> Rows:
    """Those rows, with a new experiment wherever some are left out."""
    return Rows(rows.y[index], rows.u[index], rows.first[index] | (np.diff(index, prepend=-2) != 1))


def excerpt(rows: Rows, count: int) -> Rows:
    """About `count` rows at most, in a few long pieces spread over the record."""
    if len(rows.y) <= count:
        return rows
    size = count // _PIECES
    edges = [*range(0, len(rows.y), size), len(rows.y)]
    pieces = [np.arange(a, b) for a, b in pairwise(edges) if not np.isnan(rows.y[a:b]).all()]
    chosen = np.unique(np.arange(_PIECES) * len(pieces) // _PIECES)
    return take_rows(rows, np.concatenate([pieces[i] for i in chosen]))


def run_filter(
    system: BlackBox, rows: Rows, free: FreeWeights = _NONE_FREE, for_smoothing: bool = False
) -> Output:
    """With the normal equations in the `free` weights."""
    count, (length, outputs), size = free.places.shape[1], rows.y.shape, system.order
    out = Output(
        np.zeros((3, outputs)),
        np.zeros((length, outputs)),
        np.empty((length, size)),
        np.empty((length * for_smoothing, size + 1, size)),
        np.zeros((count + 1, padded(count + 1))),
    )
    arrays = (system.weights, system.process_noise, system.noise, system.initial)
    net = Network._make([*map(np.ascontiguousarray, arrays), *free])
    data = extended_filter.Data._make(map(np.ascontiguousarray, rows))
    cost = size * size * (count + 2 * size) + outputs * count * count // 2 + 1000

    def work(state: extended_filter.State) -> None:
        for start, stop in spans(length, cost):
            extended_filter.advance(net, data, start, stop, out, state)

    with_scratch(
        work, extended_filter.new_state, size, rows.u.shape[1], system.units, outputs, count
    )
    return out


def log_likelihood(system: BlackBox, out: Output) -> float:
    counts, squares, excess = out.sums
    return -0.5 * float(counts @ np.log(2 * np.pi * system.noise) + squares.sum() + excess.sum())
