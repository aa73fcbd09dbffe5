"""Outputs that stand apart from their neighbours in time."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgpssm.data.record import Record, record_from
from torchgpssm.learning.regressions import arx_errors, lagged, scaled


def without_suspects(record: Record) -> Record:
    """Mark as missing whatever may be an outlier. It errs that way, so it is for a start only."""
    jump = _jumps(scaled(record)).masked_fill(~record.observed, torch.nan)
    # Sorting puts NaN last, so this is the 80% quantile of what was measured.
    usual = jump.sort(0).values.gather(0, record.observed.sum(0, keepdim=True) * 4 // 5)
    return _masked(record, jump > 4 * usual)


def without_spikes(record: Record) -> Record:
    """Mark as missing the lone values far outside the signal that no input accounts for."""
    unit = scaled(record)
    y, jump = unit.interpolated(), _jumps(unit)
    low, high = y.sort(0).values[[len(y) // 10, len(y) * 9 // 10]]
    usual = jump.sort(0).values[len(y) * 9 // 10]
    unexplained = arx_errors(unit, range(0), range(min(8, len(y) // 20))).abs() > jump / 2
    return _masked(record, (jump > 8 * usual) & (jump > high - low) & (high > low) & unexplained)


def _jumps(record: Record) -> Tensor:
    """(T, P) distances from a running median of five rows."""
    y = record.interpolated()
    window = lagged(y, record, range(-2, 3)).unflatten(1, (5, -1))
    # At an experiment's ends the window repeats the end value, which would vouch for itself.
    ends = record.first | record.first.roll(-1)
    inward = torch.where(record.first[:, None], window[:, 0], window[:, -1])
    return (y - torch.where(ends[:, None], inward, window.median(1).values)).abs()


def _masked(record: Record, mask: Tensor) -> Record:
    cleaned = record_from(record.measured.masked_fill(mask, torch.nan), record.u, record.lengths)
    return replace(record, y=cleaned.y, observed=cleaned.observed)
