"""Least squares on a scaled record's own past, for arrays and tensors alike."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import Record, column_moments
from torchgpssm.host import as_array

Values = TypeVar("Values", Array, Tensor)


class Rows(NamedTuple):
    """A record as arrays on the CPU."""

    y: Array  # (T, P), NaN where not measured
    u: Array  # (T, U)
    first: Flags  # (T,) where an experiment starts


def lagged(values: Values, rows: Rows | Record, lags: range) -> Values:
    """(T, len(lags) · dim) rows t − lag of values (T, dim), held at each experiment's ends."""
    starts = np.flatnonzero(rows.first) if isinstance(rows, Rows) else np.array(rows.offsets)
    lengths = np.diff(starts, append=len(values))
    low, high = starts.repeat(lengths), (starts + lengths - 1).repeat(lengths)
    index = np.arange(len(values))[:, None] - np.array(lags, int)
    picked = values[index.clip(low[:, None], high[:, None])]
    return picked.reshape(len(values), len(lags) * math.prod(values.shape[1:]))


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


def regress(design: Values, target: Values, ridge: float = 1e-6) -> Values:
    """(..., k, P) weights for a design (..., n, k) of order one; a ridge copes with repeats."""
    if isinstance(design, Tensor):
        return design.new_tensor(regress(as_array(design), as_array(target), ridge))
    (count, columns), turned = design.shape[-2:], design.swapaxes(-1, -2)
    gram = turned @ design + ridge * max(1, count) * np.eye(columns)
    return np.asarray(np.linalg.solve(gram, turned @ target), np.float64)


def with_constant(design: Tensor) -> Tensor:
    return torch.nn.functional.pad(design, (0, 1), value=1.0)


def drive(rows: Rows, *before: Array) -> Array:
    """(T, ·) the columns `before`, then u and a constant."""
    return np.hstack([*before, rows.u, np.ones((len(rows.u), 1))])


def standardised(values: Values) -> Values:
    """(T, C) with each column centred, and of unit size if it moves. Gaps stay NaN."""
    if not isinstance(values, Tensor):
        return standardised(torch.tensor(values, dtype=torch.float64, device="cpu")).numpy()
    center, scale = column_moments(values)
    return (values - center) / scale
