"""The warp that keeps y within bounds, and whether positive data asks for one unbidden."""

from typing import Any

import numpy as np
import torch

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import excerpt
from torchgpssm.data.arrays import refuse
from torchgpssm.data.record import Record
from torchgpssm.data.regressions import Rows, drive, filled, lagged, regress, standardised
from torchgpssm.data.residuals import grow_with
from torchgpssm.data.screen import rows_of
from torchgpssm.model.bounded import Warp

# Of y's usual distance from its bounds. The first all but clips, and the last is a logarithm.
_SCALES = (0.02, 0.1, 0.3, 1.0, 3.0, 1e3)
_ROWS = 10_000


def find_warp(record: Record, bounds: Any) -> Warp | None:
    """On the record's device; None if no output has a bound."""
    rows, warp = excerpt(rows_of(record), _ROWS), Warp(record.y.shape[1])
    if bounds is not None:
        warp.low[:], warp.high[:] = torch.tensor(_pairs(bounds, warp.size)).T
        outside = record.picked(warp.excludes(record.measured.cpu()))
        refuse(outside, "y", "is beyond its bounds", "Clip it, set it to NaN, or widen the bounds.")
    positive = (record.measured.nan_to_num(1.0) > 0).all(0).tolist()
    for i in range(warp.size):
        output = rows._replace(y=rows.y[:, i : i + 1], u=standardised(rows.u))
        low, high = float(warp.low[i]), float(warp.high[i])
        if np.isnan(output.y).all():
            continue
        if low > -np.inf or high < np.inf:
            warp.scale[i], warp.margin[i], _ = _likeliest(output, low, high)
        elif bounds is None and positive[i] and _errors_grow_with_the_level(output):
            scale, margin, gain = _likeliest(output, 0.0, np.inf, grows=not output.u.any())
            if gain > np.log(len(output.y)) + 0.02 * len(output.y):
                warp.low[i], warp.scale[i], warp.margin[i] = 0.0, scale, margin
    return warp.to(record.y.device) if (warp.low.isfinite() | warp.high.isfinite()).any() else None


def _pairs(bounds: Any, outputs: int) -> Array:
    try:
        given = np.broadcast_to(np.array(bounds, float), (outputs, 2))
        pairs = np.where(np.isnan(given), [-np.inf, np.inf], given)
    except (TypeError, ValueError):
        pairs = np.zeros((1, 2))
    if not (pairs[:, 0] < pairs[:, 1]).all():
        raise ValueError(
            f"bounds is {bounds!r}. Give (low, high) with None for an open side, or {outputs} such "
            "pairs, one for each output."
        )
    return pairs


def _errors(rows: Rows) -> Array:
    """(T,) of one output's next step, in its units."""
    y, known = standardised(filled(rows.y)), ~np.isnan(rows.y[:, 0])
    design = drive(rows, lagged(np.hstack([y, rows.u]), rows, range(1, 4)))
    return (y - design @ regress(design[known], y[known]))[:, 0] * np.nanstd(rows.y)


def _errors_grow_with_the_level(rows: Rows) -> bool:
    y, known = rows.y[:, 0], ~np.isnan(rows.y[:, 0])
    if known.sum() < 30 or np.nanmax(y) < 2 * np.nanmin(y):
        return False
    errors = _errors(rows)[known]
    return grow_with(errors, y[known] - errors)


def _likeliest(
    rows: Rows, low: float, high: float, grows: bool = False
) -> tuple[float, float, float]:
    """Of one output: a warp's scale and margin, and its gain in nats over no warp."""
    distances = np.minimum(rows.y - low, high - rows.y)[:, 0]
    if not (inside := distances > 0).any():
        return _SCALES[0] * (size := high - low if high - low < np.inf else 1.0), size / 100, 0.0
    usual, options, warp = float(np.median(distances[inside])), [], Warp(1)
    margin = (
        np.quantile(distances[inside], 0.1) / 2
        if (distances == 0).any()
        else distances[inside].min() / 20
    )
    y, plain = torch.from_numpy(rows.y), np.log(np.square(_errors(rows)[inside]).mean() + 1e-300)
    foreseen = (y - torch.from_numpy(_errors(rows))[:, None]).clamp(
        np.nanmin(rows.y), np.nanmax(rows.y)
    )
    for share in _SCALES:
        warp.low[0], warp.high[0], warp.scale[0], warp.margin[0] = low, high, share * usual, margin
        # The plant may be linear before the warp or after it.
        z = warp.inverse(y).numpy()
        both = _errors(rows._replace(y=z)), (z - warp.inverse(foreseen).numpy())[:, 0]
        least = min(np.square(errors[inside]).mean() for errors in both)
        gain = inside.sum() * (plain - np.log(least + 1e-300)) / 2
        options.append((share * usual, margin, gain + warp.log_slope(y).numpy()[inside].sum()))
    # Any warp bends a linear plant, so take the mildest that does about as well as any.
    # But a series that `grows` by itself will leave its range, where only a logarithm holds.
    good = [
        option
        for option in options
        if option[2] >= max(gain for *_, gain in options) - 2 - 2 * grows
    ]
    return good[-grows]
