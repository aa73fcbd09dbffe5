"""Scaling a pool's bands, by horizon, to its held-out errors."""

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record
from torchgpssm.innovations.held_out import Folds
from torchgpssm.posterior.pool import Pool
from torchgpssm.search.pooling import Choice, squares_by_octave

_MOST_ROWS = 4096


def wanted_variances(choices: list[Choice], folds: Folds) -> Array:
    """(n, P) what a forecast's variance should be around steps 1, 2, 4, ..., in scaled units."""
    squares = squares_by_octave(choices[-1], folds)
    if len(choices) > 1:
        steps = 2.0 ** np.arange(len(squares))[:, None]
        share = (0.5 + 0.5 * np.log2(steps / choices[-1].handover)).clip(0, 1)
        squares = share * squares + (1 - share) * squares_by_octave(choices[0], folds)
    return np.maximum.accumulate(squares)


def widths(pool: Pool, record: Record, wanted: Array) -> Tensor:
    """Factors that take the pool's own variances halfway, in logs, to the `wanted` ones (n, P).

    Both are rough: the first trusts the models, and the second rests on few independent errors.
    """
    longest = max(record.experiments(), key=len).rows(0, _MOST_ROWS)
    steps = min(2 ** len(wanted), len(longest) // 2)
    variance = pool.own_variance(longest, steps).cpu().numpy()
    octave = np.log2(np.arange(1, steps + 1)).round().clip(0, len(wanted) - 1)
    found = np.stack([variance[octave == i].mean(0) for i in np.unique(octave)])
    return torch.from_numpy((wanted[: len(found)] / found) ** 0.25).to(record.y)
