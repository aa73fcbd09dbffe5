"""Scaling a pool's bands, by horizon, to its held-out errors."""

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record
from torchgpssm.innovations.held_out import Folds
from torchgpssm.prediction.filtering import Filtering, passes
from torchgpssm.prediction.forecasting import predict_after
from torchgpssm.prediction.mixture import Mixture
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


def widths(mixture: Mixture, record: Record, wanted: Array) -> Tensor:
    """Factors that take the pool's own variances halfway, in logs, to the `wanted` ones (n, P).

    Both are rough: the first trusts the models, and the second rests on few independent errors.
    """
    longest = max(record.experiments(), key=len).rows(0, _MOST_ROWS)
    steps = min(2 ** len(wanted), len(longest) // 2)
    variance = _typical_variance(mixture, longest, steps).cpu().numpy()
    octave = np.log2(np.arange(1, steps + 1)).round().clip(0, len(wanted) - 1)
    found = np.stack([variance[octave == i].mean(0) for i in np.unique(octave)])
    return torch.from_numpy((wanted[: len(found)] / found) ** 0.25).to(record.y)


def _typical_variance(mixture: Mixture, record: Record, steps: int) -> Tensor:
    """(steps, P) the mean over forecasts from rows all along an experiment."""
    generator, length = make_generator(0, record.y.device), len(record)
    # The first steps depend on where they start, and the later ones pass many places themselves.
    plans, first = [(min(steps, 11), 64), (steps, 4)], length // 5
    found: list[list[Tensor]] = [[] for _ in plans]
    for done in passes(mixture, record, Filtering("gaussian", 2, generator), None):
        for (reach, count), variances in zip(plans, found, strict=True):
            rows = np.unique(first + np.arange(count) * (length - reach - first) // count)
            rows = rows[(rows >= done.start) & (rows < done.start + len(done.record))] - done.start
            if len(rows):
                origins, ahead = torch.from_numpy(rows).to(record.y.device), range(1, reach + 1)
                forecast = predict_after(mixture, done, origins, record.u, [*ahead], 96, generator)
                variances.append(forecast.variance.unflatten(0, (reach, -1)))
    short, long = (torch.cat(variances, 1).mean(1) for variances in found)
    return torch.cat([short, long[len(short) :]])
