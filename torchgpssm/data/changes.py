"""Where an output stops meaning what it did: a wrap, a reset, a new level or a new gain."""

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.data.regressions import Rows, filled, lagged, regress, standardised

_TURNS = {"360": 360.0, "2 * np.pi": 2 * np.pi}
# A change of gain or level must explain this share of what a regression leaves over.
_EXPLAINED = 0.3
_FEWEST_ROWS, _MOST_ROWS = 10, 20_000  # on each side of a change, and in all


def wraps_or_resets(values: Array, first: np.ndarray) -> tuple[int, str] | None:
    """The first row at which a column does, and what to do."""
    rows = np.flatnonzero(~np.isnan(values))
    same = np.diff(first.cumsum()[rows]) == 0
    steps, rows = np.diff(values[rows])[same], rows[1:][same]
    if (steps != 0).sum() < 10:
        return None
    usual, span = np.quantile(np.abs(steps[steps != 0]), 0.8), np.nanmax(values) - np.nanmin(values)
    for name, turn in _TURNS.items():
        wraps = np.abs(steps) > turn / 2
        rest = turn - np.abs(steps[wraps])
        fits = (
            span <= turn * 1.001 and np.nanmax(np.abs(values)) <= turn * 1.001 and usual < turn / 6
        )
        # Whole numbers are counts, or at most degrees.
        fits &= turn == round(turn) or bool((steps % 1).any())
        if fits and wraps.any() and rest.max() < min(5 * usual, turn / 3):
            return rows[wraps][0], f"wraps like an angle. Use np.unwrap(y, period={name})"
    falls = steps < -10 * usual
    to_zero = np.abs(values[rows[falls]]) < np.minimum(3 * usual, -0.2 * steps[falls])
    if falls.any() and to_zero.all() and np.mean(steps[~falls] < 0) < 0.02:
        return rows[falls][0], "resets like a meter. Model its increments, with NaN at each reset"
    return None


def change_of_plant(rows: Rows) -> tuple[int, str] | None:
    """For one output: where its level or its gain changes at once, from the end, and which.

    The change must explain far more than a curve in the signals, or a slow drift, can.
    """
    rows = Rows._make(part[-_MOST_ROWS:] for part in rows)
    rows = rows._replace(first=np.append(True, rows.first[1:]))
    y, u, length = standardised(filled(rows.y)), standardised(rows.u), len(rows.y)
    known = lagged(1.0 - np.isnan(rows.y), rows, range(4)).all(1)
    known &= ~lagged(rows.first[:, None].astype(float), rows, range(3)).any(1)
    past, inputs = lagged(y, rows, range(1, 4)), lagged(u, rows, range(4))
    time = np.linspace(-1, 1, length)[known, None]
    y, past, inputs = y[known], past[known], inputs[known]
    if len(y) < 60 + 8 * inputs.shape[1]:
        return None
    design = np.hstack([past, inputs, np.ones_like(y)])
    weights = regress(design, y)
    fit, driven = design @ weights, inputs @ weights[3:-1]
    both = standardised(np.hstack([fit, driven, past[:, :1] - past[:, 1:2]])).clip(-4, 4)
    curves = [
        both**2,
        both**3,
        both * np.roll(both, 1, 1),
        inputs[:, u.shape[1] : 2 * u.shape[1]] ** 2,
    ]
    left, sizes, _ = np.linalg.svd(np.hstack([design, *curves]), full_matrices=False)
    basis, places = left[:, sizes > 1e-7 * sizes[0]], np.flatnonzero(known)
    errors = y - basis @ (basis.T @ y)
    if (total := float(np.square(errors).sum())) < 1e-9 * len(y):
        return None
    for name, part in (("gain", driven - driven.mean()), ("level", np.ones_like(y))):
        # For each row, what a factor on `part` from there on would explain.
        pull, size, known_part = (
            v[::-1].cumsum(0)[::-1] for v in (part * errors, part**2, part * basis)
        )
        gains = pull[:, 0] ** 2 / (size[:, 0] - np.square(known_part).sum(1) + 1e-6 * len(y))
        at, smooth = (
            _FEWEST_ROWS + int(gains[_FEWEST_ROWS:-_FEWEST_ROWS].argmax()),
            part * time ** np.arange(1, 4),
        )
        smooth -= basis @ (basis.T @ smooth)
        drift = np.square(smooth @ regress(smooth, errors)).sum()
        # The errors may grow with the signal, so a few large ones must not carry the test.
        telling_rows = pull[at, 0] ** 2 / (np.square(part * errors)[at:].sum() + 1e-300)
        is_clear = gains[at] > max(drift + 20 * total / len(y), _EXPLAINED * total)
        if is_clear and telling_rows > _FEWEST_ROWS:
            return int(places[at]) - length, name
    # A regression follows a new level at once, and only one of its errors shows it.
    at = int(np.abs(errors).argmax())
    others, step = np.delete(errors, range(at, min(at + 4, len(y)))), (y - fit)[at, 0]
    before, after = y[max(0, at - 20) : at], y[at : at + 20]
    lasts = min(len(before), len(after)) > 5 and (np.median(after) - np.median(before)) / step > 0.6
    alone = abs(errors[at, 0]) > max(3 * np.abs(others).max(), 0.5)
    return (int(places[at]) - length, "level") if alone and lasts else None
