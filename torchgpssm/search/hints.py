"""What plain regressions suggest of dead times and curvature. The held-out score then decides."""

import math

import numpy as np
from scipy import stats

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.regressions import Rows, filled, lagged, regress

_LONGEST_DELAY = 60


def apparent_delays(rows: Rows, direct: Flags) -> np.ndarray:
    """(U,) the rows by which each input can be delayed at no cost to a linear one-step prediction.

    A smooth input or a slow response makes these too long, so they are upper bounds. Only the
    `direct` (U,) inputs may act in their own row.
    """
    y, (length, outputs), inputs = filled(rows.y), rows.y.shape, rows.u.shape[1]
    longest = _reach(rows)
    span, price = 6 if inputs < 4 else 3, math.log(length) * outputs
    past = np.hstack([lagged(y, rows, range(1, 1 + max(1, 4 // outputs))), np.ones((length, 1))])
    windows, delays = [range(not may, span) for may in direct], np.zeros(inputs, int)
    for i in range(inputs if longest > 1 else 0):
        others = [lagged(rows.u[:, j : j + 1], rows, windows[j]) for j in range(inputs) if j != i]
        design = np.hstack([past, *others])
        # With the rest projected out, each trial is a small regression.
        both = np.hstack([y, lagged(rows.u[:, i : i + 1], rows, range(longest + span))])
        both[:, outputs] *= direct[i]
        both -= design @ regress(design, both)

        def misfit(lags: range, rest: Array = both) -> float:
            target, part = rest[:, :outputs], rest[:, outputs:][:, lags]
            errors = target - part @ regress(part, target)
            return 0.5 * length * np.log(np.square(errors).mean(0) + 1e-8).sum()

        end = span + min(range(longest), key=lambda lag: misfit(range(lag, lag + span)))
        if misfit(range(0)) - misfit(range(end - span, end)) > span * price / 2:
            first, whole = 0, misfit(range(end))
            while first < end - 1 and misfit(range(first + 1, end)) - whole < price * (
                1 + first / 4
            ):
                first += 1
            # The state takes one step to respond, and the lag before stays open as feedthrough.
            windows[i], delays[i] = range(first, end), max(0, first - 1)
    return delays


def long_delays(rows: Rows) -> np.ndarray:
    """(U,) most of each dead time that `apparent_delays` would not reach, and else zero.

    Such a one is a peak in the correlation of y's and u's surprises, up to a quarter of the record.
    """
    both, outputs = np.hstack([filled(rows.y), rows.u]), rows.y.shape[1]
    for column in both.T[..., None]:
        past = np.hstack([lagged(column, rows, range(1, 4)), np.ones_like(column)])
        column -= past @ regress(past, column)
        column /= column.std() + 1e-12
    spectra, near = np.fft.rfft(both, 2 * len(both), axis=0), _reach(rows)
    far = np.diff(np.flatnonzero(rows.first), append=len(both)).max() // 4 + 4
    delays = np.zeros(rows.u.shape[1], int)
    for i in range(len(delays) if far > near > 1 else 0):
        products = np.fft.irfft(spectra[:, :outputs] * spectra[:, outputs + i, None].conj(), axis=0)
        sizes = np.abs(products[:far]).max(1)
        if sizes[near:].max() > max(1.5 * sizes[:near].max(), 5 * len(both) ** 0.5):
            delays[i] = near + sizes[near:].argmax() - near // 2
    return delays


def is_curved(errors: Array, rows: Rows, scored: Flags) -> bool:
    """Whether products of the last rows foresee a linear model's one-step `errors` (T, P).

    This F test counts every row, so it also sees a bend that only one stretch reaches.
    """
    z = np.hstack([lagged(filled(rows.y), rows, range(1, 3)), lagged(rows.u, rows, range(3))])
    main = np.linalg.svd(z - z.mean(0), full_matrices=False)[0][:, :6] * len(z) ** 0.5
    i, j = np.triu_indices(main.shape[1])
    plain = np.column_stack([z, np.ones(len(z))])
    curved = np.hstack([plain, np.tanh(main[:, i] * main[:, j] / 2), np.tanh(main**3 / 4)])
    for column, seen in zip(errors.T, scored.T, strict=True):
        more, left = curved.shape[1] - plain.shape[1], seen.sum() - curved.shape[1]
        before, after = (
            np.square(column - design @ regress(design[seen], column[seen]))[seen].sum() + 1e-300
            for design in (plain, curved)
        )
        if left > more and stats.f.sf((before / after - 1) * left / more, more, left) < 1e-3:
            return True
    return False


def _reach(rows: Rows) -> int:
    return min(len(rows.y) // (8 * rows.first.sum()), _LONGEST_DELAY)
