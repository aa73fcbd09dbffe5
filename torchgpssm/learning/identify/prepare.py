"""From the user's record to a scaled one that is small enough to search on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor

from torchgpssm.learning.regressions import scaled
from torchgpssm.linalg import evenly_spaced, identity
from torchgpssm.record import Record, column_moments, record_from

_MOST_CHANNELS = 4
_LONGEST_SEGMENT, _MOST_SEGMENTS = 1024, 24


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
