"""Least squares on a scaled record's own past."""

from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags


class Rows(NamedTuple):
    """A record as arrays on the CPU."""

    y: Array  # (T, P), NaN where not measured
    u: Array  # (T, U)
    first: Flags  # (T,) where an experiment starts


def lagged(values: Array, rows: Rows, lags: range) -> Array:
    """(T, len(lags) · dim) rows t − lag of values (T, dim), held at each experiment's ends."""
    starts, experiment = np.flatnonzero(rows.first), rows.first.cumsum() - 1
    low, high = starts[experiment], np.append(starts[1:], len(values))[experiment] - 1
    index = np.arange(len(values))[:, None] - np.array(lags, int)
    return values[index.clip(low[:, None], high[:, None])].reshape(len(values), -1)


def filled(y: Array) -> Array:
    """With straight lines across its gaps."""
    times, seen = np.arange(len(y)), ~np.isnan(y)
    return np.stack(
        [
            np.interp(times, times[s], c[s]) if s.any() else 0 * times
            for c, s in zip(y.T, seen.T, strict=True)
        ],
        1,
    )


def regress(design: Array, target: Array, ridge: float = 1e-6) -> Array:
    """(k, P) weights for a design (n, k) of order one; a ridge copes with repeats."""
    gram = design.T @ design + ridge * max(1, len(design)) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, design.T @ target), np.float64)


def drive(rows: Rows, *before: Array) -> Array:
    """(T, ·) the columns `before`, then u and a constant."""
    return np.hstack([*before, rows.u, np.ones((len(rows.u), 1))])


def standardised(values: Array) -> Array:
    """(T, C) with gaps filled, and each column centred and of unit size if it moves."""
    values = filled(values) if values.size else values
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 0, spread, 1.0)
