"""Linear regressions on a record's own past, from which the starting values come."""

import torch
from torch import Tensor

from torchgpssm.data.record import Record, column_moments, record_from
from torchgpssm.linalg import identity


def lagged(values: Tensor, record: Record, lags: range) -> Tensor:
    """(T, len(lags) · dim) rows t − lag of values (T, dim), held at each experiment's ends."""
    experiment = record.first.cumsum(0) - 1
    low = record.starts[experiment]
    high = low + low.new_tensor(record.lengths)[experiment] - 1
    index = torch.arange(len(record), device=low.device)[:, None] - low.new_tensor(lags)
    return values[index.clamp(low[:, None], high[:, None])].flatten(1)


def regress(design: Tensor, target: Tensor, ridge: float = 1e-6) -> Tensor:
    """(..., k, P) weights for a design (..., n, k) of order one; a ridge copes with repeats."""
    rows, columns = design.shape[-2:]
    gram = design.mT.double() @ design.double() + ridge * max(1, rows) * identity(columns, design)
    return torch.linalg.solve(gram, design.mT.double() @ target.double()).to(design)


def with_constant(design: Tensor) -> Tensor:
    return torch.nn.functional.pad(design, (0, 1), value=1.0)


def arx_errors(record: Record, output_lags: range, input_lags: range) -> Tensor:
    """(T, P) errors of y on its own past and the inputs', in a scaled record; NaN where missing."""
    y, rows = record.interpolated(), record.observed.any(-1)
    parts = [lagged(y, record, output_lags), lagged(record.u, record, input_lags)]
    design = with_constant(torch.cat(parts, dim=1))
    return record.measured - design @ regress(design[rows], y[rows])


def scaled(record: Record) -> Record:
    """In float64, with every column of y and u centred and of unit size."""
    y, u = standardised(record.measured.double()), standardised(record.u.double())
    return record_from(y, u, record.lengths)


def standardised(values: Tensor) -> Tensor:
    center, scale = column_moments(values)
    return (values - center) / scale
