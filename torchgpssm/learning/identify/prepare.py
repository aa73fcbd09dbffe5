"""From the user's record to a scaled one that is small enough to search on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor

from torchgpssm.learning.regressions import arx_errors, lagged, scaled
from torchgpssm.linalg import evenly_spaced, identity
from torchgpssm.record import Record, column_moments, record_from

_MOST_CHANNELS = 4
_LONGEST_SEGMENT, _MOST_SEGMENTS = 1024, 24


def without_spikes(record: Record) -> Record:
    """Mark as missing the lone values far outside the signal that no input accounts for."""
    unit = scaled(record)
    y = unit.interpolated()
    window = lagged(y, unit, range(-2, 3)).unflatten(1, (5, -1))
    # At an experiment's ends the window repeats the end value, which would vouch for itself.
    ends = unit.first | unit.first.roll(-1)
    inward = torch.where(unit.first[:, None], window[:, 0], window[:, -1])
    jump = (y - torch.where(ends[:, None], inward, window.median(1).values)).abs()
    low, high = y.sort(0).values[[len(y) // 10, len(y) * 9 // 10]]
    usual = jump.sort(0).values[len(y) * 9 // 10]
    unexplained = arx_errors(unit, range(0), range(min(8, len(y) // 20))).abs() > jump / 2
    spike = (jump > 8 * usual) & (jump > high - low) & (high > low) & unexplained
    cleaned = record_from(record.measured.masked_fill(spike, torch.nan), record.u, record.lengths)
    return replace(record, y=cleaned.y, observed=cleaned.observed)


@dataclass(frozen=True)
class Units:
    """y = y_center + y_scale · (loadings · channels + N(0, rest)), and u likewise standardised.

    The channels are the outputs themselves, or their principal components if there are many.
    """

    y_center: Tensor
    y_scale: Tensor
    u_center: Tensor
    u_scale: Tensor
    loadings: Tensor  # (output_dim, channels)
    rest: Tensor  # (output_dim,)


def in_units(record: Record) -> tuple[Record, Units]:
    """The record of channels and scaled inputs, and the way back."""
    unit, outputs = scaled(record), record.y.shape[1]
    loadings, rest = identity(outputs, unit.y), unit.y.new_zeros(outputs)
    if outputs > _MOST_CHANNELS:
        y, rows = unit.interpolated(), unit.observed.any(-1, keepdim=True)
        left, values, right = torch.linalg.svd(y, full_matrices=False)
        count = int((values > 1e-6 * values[0]).sum().clamp(1, _MOST_CHANNELS))
        channels = left[:, :count] * len(y) ** 0.5
        loadings = right[:count].T * values[:count] / len(y) ** 0.5
        rest = (unit.measured - channels @ loadings.T).square().nanmean(0).nan_to_num(1.0)
        unit = record_from(channels.masked_fill(~rows, torch.nan), unit.u, unit.lengths)
    return unit, Units(*record.moments(), *column_moments(record.u), loadings, rest)


def excerpt(record: Record, rows: int) -> Record:
    """About `rows` rows at most, in segments spread over the record."""
    spans = []
    for offset, length in zip(record.offsets, record.lengths, strict=True):
        pieces = -(-length // _LONGEST_SEGMENT)
        edges = [offset + length * i // pieces for i in range(pieces + 1)]
        spans += [(a, b) for a, b in pairwise(edges) if record.observed[a:b].any()]
    # All segments are stepped for as long as the longest, so tiny ones are not worth their place.
    longest = max(stop - start for start, stop in spans)
    spans = [(start, stop) for start, stop in spans if stop - start >= min(longest, 4)]
    mean_length = sum(stop - start for start, stop in spans) // len(spans)
    chosen = evenly_spaced(len(spans), max(1, min(_MOST_SEGMENTS, rows // mean_length)), record.y)
    return reduce(Record.extended, (record.rows(*spans[i]) for i in chosen.tolist()))
