"""A record without anything that may be an outlier, for the start of a robust fit."""

from dataclasses import replace

import numpy as np
import torch

from torchgpssm.data.readings import jumps
from torchgpssm.data.record import Record, record_from
from torchgpssm.data.screen import rows_of


def without_suspects(record: Record) -> Record:
    """It errs towards marking a value as missing."""
    rows = rows_of(record)
    jump = np.where(np.isnan(rows.y), np.nan, jumps(rows))
    # Sorting puts NaN last, so this is the 80% quantile of what was measured.
    usual = np.take_along_axis(np.sort(jump, 0), (jump == jump).sum(0)[None] * 4 // 5, 0)
    mask = torch.from_numpy(jump > 4 * usual).to(record.y.device)
    cleaned = record_from(record.measured.masked_fill(mask, torch.nan), record.u, record.lengths)
    return replace(record, y=cleaned.y, observed=cleaned.observed)
