"""Scaling a pool's bands, by horizon, to its held-out errors."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record, Schema, numbered
from torchgpssm.innovations.held_out import Folds
from torchgpssm.prediction.filtering import Filtering, passes
from torchgpssm.prediction.forecasting import predict_after
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.search.pooling import Choice, squares_by_octave
from torchgpssm.search.prepare import Units

_MOST_ROWS = 4096
# From this ratio on, one band is far too wide on one side or too narrow on the other.
_UNEVEN = 3.0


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
                variances.append(
                    getattr(forecast, "inner", forecast).variance.unflatten(0, (reach, -1))
                )
    short, long = (torch.cat(variances, 1).mean(1) for variances in found)
    return torch.cat([short, long[len(short) :]])


def uneven_noise(choice: Choice, folds: Folds, schema: Schema, units: Units) -> str | None:
    """A warning, if the size of the held-out one-step errors follows an input or the level."""
    errors, (y, u, _) = np.concatenate(choice.held_out.errors)[..., 0], folds.rows
    names = ("its level", *numbered(schema.inputs.coded_names, "u", u.shape[1]))
    for p, name in enumerate(
        numbered(schema.outputs.names, "y", y.shape[1]) if units.is_plain else ()
    ):
        rows = folds.scored[:, p]
        own, causes = errors[rows, p], np.column_stack([y[:, p] - errors[:, p], u])[rows]
        # Errors far below y's spread are a model's own misses, and no noise.
        for cause, values in zip(
            names if len(own) > 90 and own.std() > 0.03 else (), causes.T, strict=False
        ):
            low, high = np.quantile(values, [0.25, 0.75])
            sides = [np.abs(own[values <= low]), np.abs(own[values >= high])]
            small, large = sorted(np.median(side) + 1e-12 for side in sides)
            if large > _UNEVEN * small and stats.mannwhitneyu(*sides).pvalue < 1e-6:
                return (
                    f"The noise of {name} varies {large / small:.0f}-fold with {cause}, and the "
                    "bands do not follow that. If it grows from a limit, pass bounds=; or else "
                    "write a GPSSM with such a likelihood, and call fit."
                )
    return None
