"""Scaling a pool's bands, by horizon, to its errors."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.array_types import Array
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.data.record import Record, Schema, numbered
from torchgpssm.data.residuals import persistence
from torchgpssm.prediction.filtering import Filtering, passes, with_earlier_inputs
from torchgpssm.prediction.forecasting import predict_after
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.search.pooling import ChosenPool, squares_by_octave
from torchgpssm.search.prepare import Units

_MOST_ROWS = 4096
# In logs. This and the constants in `widths` were chosen by the interval score on the test rows
# of simulated plants and of measured records; docs/benchmarks.md says which.
_MOST_OF_THE_WAY = 0.8
# From this ratio on, one band is far too wide on one side or too narrow on the other.
_UNEVEN = 3.0


def widths(
    mixture: Mixture, record: Record, choices: list[ChosenPool], folds: Folds, units: Units
) -> Tensor:
    """(n, P) factors that take the pool's spread most of the way to its errors, by octave.

    Errors on the training rows are too small, above all if few are independent. Held-out ones are
    too large, as those fits had less data, above all if the search saw only part of the record.
    """
    held_out = _held_out_squares(choices, folds)
    longest = max(record.experiments(), key=len).rows(0, _MOST_ROWS)
    steps = min(2 ** len(held_out), len(longest) // 2)
    both = _variances_and_errors(mixture, longest, steps).cpu()
    octave = np.log2(np.arange(1, steps + 1)).round().clip(0, len(held_out) - 1)
    means = [both[:, torch.from_numpy(octave == i)].nanmean(1) for i in np.unique(octave)]
    found, fitted = torch.stack(means, 1).numpy()
    held_out = (held_out[: len(found)] @ units.loadings.T**2 + units.rest) * units.y_scale**2
    independent = independent_errors(choices[-1], units)
    rows = sum(map(len, choices[-1].held_out.errors))
    share = (0.2 + 0.5 / (1 + independent / 10)) * len(folds.rows.y) / len(record)
    fitted = np.maximum.accumulate(np.where(fitted > 0, fitted, held_out))
    factors = (held_out**share * fitted ** (1 - share) / found) ** (_MOST_OF_THE_WAY / 2)
    # As in Student's t: few independent errors may well have been smaller than the next ones.
    counts = np.maximum(independent, rows / 2.0 ** np.arange(1, len(found) + 1)[:, None])
    return torch.from_numpy(factors * (1 + 2 / counts).clip(max=1.7)).to(record.y)


def independent_errors(choice: ChosenPool, units: Units) -> Array:
    """(P,) how many independent ones the held-out errors of long forecasts are worth."""
    errors = np.concatenate(choice.held_out.errors)[..., -1] @ units.loadings.T
    return len(errors) / np.array([persistence(column[:, None]) for column in errors.T])


def _held_out_squares(choices: list[ChosenPool], folds: Folds) -> Array:
    """(n, P) around steps 1, 2, 4, ..., in scaled units."""
    squares = squares_by_octave(choices[-1], folds)
    if len(choices) > 1:
        steps = 2.0 ** np.arange(len(squares))[:, None]
        share = (0.5 + 0.5 * np.log2(steps / choices[-1].handover)).clip(0, 1)
        squares = share * squares + (1 - share) * squares_by_octave(choices[0], folds)
    return np.maximum.accumulate(squares)


def _variances_and_errors(mixture: Mixture, record: Record, steps: int) -> Tensor:
    """(2, steps, P) the mean variance and squared error of forecasts from all along a record."""
    generator, length = make_generator(0, record.y.device), len(record)
    warp, u = mixture.first.warp, with_earlier_inputs(record.u, None, mixture)
    y = warp.inverse(record.measured) if warp else record.measured
    # The first steps depend on where they start, and the later ones pass many places themselves.
    plans, first = [(min(steps, 11), 64), (steps, 6)], length // 10
    found: list[list[Tensor]] = [[] for _ in plans]
    for done in passes(mixture, record, Filtering("gaussian", 2, generator), None):
        for (reach, count), parts in zip(plans, found, strict=True):
            rows = np.unique(first + np.arange(count) * (length - reach - first) // count)
            rows = rows[(rows >= done.start) & (rows < done.start + len(done.record))]
            if len(rows):
                origins, ahead = torch.from_numpy(rows).to(y.device), range(1, reach + 1)
                forecast = predict_after(
                    mixture, done, origins - done.start, u, [*ahead], 96, generator
                )
                inner, later = (
                    getattr(forecast, "inner", forecast),
                    origins + origins.new_tensor(ahead)[:, None],
                )
                both = torch.stack([inner.variance, (inner.mean - y[later.flatten()]) ** 2])
                parts.append(both.unflatten(1, (reach, -1)))
    short, long = (torch.cat(parts, 2).nanmean(2) for parts in found)
    return torch.cat([short, long[:, short.shape[1] :]], 1)


def uneven_noise(choice: ChosenPool, folds: Folds, schema: Schema, units: Units) -> str | None:
    """A warning, if the size of the held-out one-step errors follows an input or the level."""
    errors, (y, u, _) = np.concatenate(choice.held_out.errors)[..., 0], folds.rows
    names = ("its level", *numbered(schema.inputs.coded_names, "u", u.shape[1]))
    for p, name in enumerate(
        numbered(schema.outputs.names, "y", y.shape[1]) if units.is_plain else ()
    ):
        rows = folds.scored[:, p]
        column, causes = errors[rows, p], np.column_stack([y[:, p] - errors[:, p], u])[rows]
        # Errors far below y's spread are a model's own misses, and no noise.
        for cause, values in zip(
            names if len(column) > 90 and column.std() > 0.03 else (), causes.T, strict=False
        ):
            low, high = np.quantile(values, [0.25, 0.75])
            sides = [np.abs(column[values <= low]), np.abs(column[values >= high])]
            small, large = sorted(np.median(side) + 1e-12 for side in sides)
            if large > _UNEVEN * small and stats.mannwhitneyu(*sides).pvalue < 1e-6:
                return (
                    f"The noise of {name} varies {large / small:.0f}-fold with {cause}, and the "
                    "bands do not follow that. If it grows from a limit, pass bounds=; or else "
                    "write a GPSSM with such a likelihood, and call fit."
                )
    return None
