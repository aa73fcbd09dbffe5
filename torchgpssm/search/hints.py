"""What plain regressions suggest of dead times and seasons. The held-out score then decides."""

import math

import numpy as np

from torchgpssm.compiled.jit import Array
from torchgpssm.data.regressions import Rows, filled, lagged, regress

_LONGEST_DELAY = 60


def apparent_delays(rows: Rows) -> np.ndarray:
    """(U,) the rows by which each input can be delayed at no cost to a linear one-step prediction.

    A smooth input or a slow response makes these too long, so they are upper bounds.
    """
    y, (length, outputs), inputs = filled(rows.y), rows.y.shape, rows.u.shape[1]
    longest = min(length // (8 * rows.first.sum()), _LONGEST_DELAY)
    span, price = 6 if inputs < 4 else 3, math.log(length) * outputs
    own = np.hstack([lagged(y, rows, range(1, 1 + max(1, 4 // outputs))), np.ones((length, 1))])
    windows, delays = [range(span)] * inputs, np.zeros(inputs, int)
    for i in range(inputs if longest > 1 else 0):
        others = [lagged(rows.u[:, j : j + 1], rows, windows[j]) for j in range(inputs) if j != i]
        design = np.hstack([own, *others])
        # With the rest projected out, each trial is a small regression.
        both = np.hstack([y, lagged(rows.u[:, i : i + 1], rows, range(longest + span))])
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


def apparent_season(errors: Array, most_harmonics: int) -> tuple[float, int] | None:
    """The period and harmonics that best explain errors (T, P), zero where unscored, by BIC."""
    length, padded = len(errors), 16 * len(errors)
    scored = np.flatnonzero(errors.any(1))
    errors = errors - errors.mean(0)
    power = np.square(np.abs(np.fft.rfft(errors, padded, axis=0))).sum(1)
    power *= 2 / (length * max(np.square(errors).sum(), 1e-300))
    # A season must come round four times at least.
    lowest = 4 * padded // length
    if lowest >= len(power):
        return None
    peak, options = lowest + power[lowest:].argmax(), [(0.0, 0.0)]
    for period in (
        multiple * padded / (peak + k / 4) for multiple in (1, 2, 3) for k in range(-8, 9)
    ):
        for trial in {period, float(round(period))} if 2 <= period <= length / 4 else ():
            orders = np.arange(1, min(most_harmonics, int(trial / 2)) + 1)
            shares = power[np.round(orders * padded / trial).astype(int)].cumsum().clip(0, 0.999)
            # A whole number of rows is one number fewer to estimate.
            numbers = 2 * orders * errors.shape[1] + 1 + (trial != round(trial))
            gains = -length * np.log1p(-shares) - numbers * math.log(length)
            options.append((float(gains.max()), trial))
    gain, period = max(options)
    if gain <= 0:
        return None
    return period, _harmonics(errors[scored], scored / period, min(most_harmonics, int(period / 2)))


def _harmonics(errors: Array, turns: Array, most: int) -> int:
    """By least squares: the spectrum leaks at every gap, which hides the small ones."""
    angles = 2 * np.pi * turns[:, None] * np.arange(1, most + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(turns), -1)
    errors, costs = errors - errors.mean(0), []
    for count in range(1, most + 1):
        rest = errors - waves[:, : 2 * count] @ regress(waves[:, : 2 * count], errors)
        price = 2 * count * errors.shape[1] * math.log(len(turns))
        costs.append(len(turns) * np.log(np.square(rest).mean(0) + 1e-12).sum() + price)
    return 1 + int(np.argmin(costs))
