"""Patterns that repeat. They are taken out of y for the search, and its winners get them back."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from torchgpssm.array_types import Array
from torchgpssm.blackbox.held_out import FOLDS
from torchgpssm.data.regressions import Rows, regress
from torchgpssm.data.residuals import persistence

# Sinusoids that a pool carries, and that a period may have to choose them from.
MOST_WAVES, _HARMONICS = 24, 170
_PADDING = 16
# Of the spectrum about it, the power from which a harmonic is worth its two numbers.
_STANDS_OUT = 3.5


class Season(NamedTuple):
    periods: tuple[float, ...]  # in rows
    angles: Array  # (K,) by which each sinusoid turns in a row
    sizes: Array  # (K, P) their variances
    values: Array  # (T, P) their sum on the record
    held_out: Array | float = 0.0  # (T, P) the same, as each stretch's neighbours show it


def find_season(
    errors: Array, rows: Rows, most: int, given: tuple[float, ...] | None, lenient: bool
) -> Season | None:
    """In the errors (T, P) of a simulation, NaN where not measured. Periods may be `given`.

    With `lenient`, a clear line in the spectrum is enough.
    """
    periods, angles, rest = list[float](), np.zeros(0), errors
    for turn in range(2 if given is None else len(given)):
        period = (
            _apparent_period(_detrended(rest, rows), most)
            if given is None
            else sorted(given)[-1 - turn]
        )
        if period is None or len(angles) == most:
            break
        new = _harmonics(rest, rows, period, most - len(angles), keep_one=given is not None)
        if given is None and len(new) and (times := _repeats_within(rest, rows, period, new)) > 1:
            period /= times
            new = _harmonics(rest, rows, period, most - len(angles), keep_one=False)
        new = new[np.abs(new[:, None] - angles).min(1, initial=np.inf) * len(errors) > 3]
        if given is None and not (len(new) and (lenient or _may_repeat(rest, rows, new, period))):
            break
        periods, angles = [*periods, period], np.append(angles, new)
        rest = errors - fitted_season(errors, rows, tuple(periods), angles).values
    if not len(angles):
        return None
    season = fitted_season(errors, rows, tuple(periods), angles)
    return season._replace(held_out=_held_out_values(errors, rows, angles))


def _held_out_values(errors: Array, rows: Rows, angles: Array) -> Array:
    values, plain = np.zeros(errors.shape), _detrended(errors, rows)
    for run in _experiments(rows):
        waves = _waves(run, angles)
        for held in np.array_split(np.arange(len(run)), FOLDS):
            others = plain[run]
            others[held] = np.nan
            values[run[held]] = waves[held] @ _weights(waves, others)
    return values


def fitted_season(errors: Array, rows: Rows, periods: tuple[float, ...], angles: Array) -> Season:
    """By least squares in each experiment, since each starts at a phase of its own."""
    values, squares, plain = np.zeros(errors.shape), [], _detrended(errors, rows)
    for run in _experiments(rows):
        waves = _waves(run, angles)
        weights = _weights(waves, plain[run])
        values[run] = waves @ weights
        squares.append(len(run) * np.square(weights).reshape(len(angles), 2, -1).mean(1))
    return Season(periods, angles, np.sum(squares, 0) / len(errors), values)


def _experiments(rows: Rows) -> list[np.ndarray]:
    return np.split(np.arange(len(rows.y)), np.flatnonzero(rows.first)[1:])


def _waves(times: np.ndarray, angles: Array) -> Array:
    turned = times[:, None] * angles
    return np.stack([np.cos(turned), np.sin(turned)], -1).reshape(len(times), -1)


def _weights(waves: Array, errors: Array) -> Array:
    """(2K, P), beside a level and a slope."""
    design = np.column_stack([waves, np.ones(len(waves)), np.linspace(-1, 1, len(waves))])
    return np.hstack([regress(design[e == e], e[e == e, None], 1e-4) for e in errors.T])[:-2]


def _detrended(errors: Array, rows: Rows) -> Array:
    errors = errors.copy()
    for run in _experiments(rows):
        line = np.column_stack([np.ones(len(run)), np.linspace(-1, 1, len(run))])
        for i, e in enumerate(errors[run].T):
            errors[run, i] -= line @ regress(line[e == e], e[e == e])
    return errors


def _spectrum(errors: Array) -> tuple[Array, Array]:
    """Each padded frequency's share of the squares, and the usual share about it."""
    errors = np.nan_to_num(errors)
    power = np.square(np.abs(np.fft.rfft(errors, _PADDING * len(errors), axis=0))).sum(1)
    power *= 2 / (len(errors) * max(np.square(errors).sum(), 1e-300))
    usual = ndimage.median_filter(power[::_PADDING], 21, mode="nearest") / math.log(2)
    return power, np.interp(np.arange(len(power)) / _PADDING, np.arange(len(usual)), usual) + 1e-300


def _apparent_period(errors: Array, most: int) -> float | None:
    """Of the strongest line in the spectrum, or the multiple of that which explains most by BIC."""
    (power, usual), length = _spectrum(errors), len(errors)
    # Noise gives about log(length) times the usual power somewhere, and `usual` is itself rough.
    lines = power * (power > 3 * math.log(length) * usual)
    lines[: 4 * _PADDING - 2] = 0  # A season must come round four times at least.
    if not lines.any():
        return None
    padded, options = _PADDING * length, [(0.0, 0.0)]
    bases = [padded / (int(lines.argmax()) + k / 4) for k in range(-8, 9)]
    for period in {
        t for b in bases for m in range(1, 8) for t in (m * b, round(m * b), m * round(b))
    }:
        if 2 <= period <= length / 4:
            places = np.round(
                np.arange(1, min(_HARMONICS, period // 2) + 1) * padded / period
            ).astype(int)
            clear = power[places] * (
                power[places] > (_STANDS_OUT + math.log(len(places))) * usual[places]
            )
            shares = np.sort(clear)[::-1][:most].cumsum().clip(0, 0.999)
            # A whole number of rows is one number fewer to estimate.
            numbers = 2 * np.arange(1, len(shares) + 1) * errors.shape[1] + 2 * (period % 1 > 0)
            gains = -length * np.log1p(-shares) - (numbers + math.log(period)) * math.log(length)
            options.append((float(gains.max()), float(period)))
    if not (period := max(options)[1]):
        return None
    # Over the whole record, the two would part by a few hundredths of a turn.
    return (
        float(round(period)) if length * abs(period - round(period)) < 0.02 * period**2 else period
    )


def _harmonics(errors: Array, rows: Rows, period: float, most: int, keep_one: bool) -> Array:
    """By least squares: the spectrum leaks at every gap, which hides the small ones."""
    count = min(_HARMONICS, int(period / 2), max(1, len(errors) // 6))
    every = fitted_season(errors, rows, (period,), 2 * np.pi * np.arange(1, count + 1) / period)
    rest = _detrended(errors - every.values, rows)
    share = (
        np.nanmean(rest**2, 0).sum()
        * len(errors)
        / max(1, (rest == rest).any(1).sum() - 2 * count * rows.first.sum())
    )
    usual = _spectrum(rest)[1][
        np.round(every.angles / (2 * np.pi) * _PADDING * len(errors)).astype(int)
    ]
    sizes = every.sizes.sum(1)
    clear = sizes > _STANDS_OUT * rows.first.sum() * share * usual
    clear[sizes.argmax()] |= keep_one
    return every.angles[clear][np.argsort(-sizes[clear])[:most]]


def _repeats_within(errors: Array, rows: Rows, period: float, angles: Array) -> int:
    """How often all but a hundredth of the pattern comes round within its `period`."""
    sizes = fitted_season(errors, rows, (period,), angles).sizes.sum(1)
    turns = np.round(angles * period / (2 * np.pi))
    return max(m for m in range(1, 8) if sizes[turns % m > 0].sum() <= 0.01 * sizes.sum())


def _may_repeat(errors: Array, rows: Rows, angles: Array, period: float) -> bool:
    """Whether it is worth a place in the search.

    It is no season if the inputs repeat themselves just so: then it is the plant's response.
    """
    longest, shift = max(_experiments(rows), key=len), round(period)
    u, errors = rows.u[longest], _detrended(errors, rows)[longest]
    if (
        len(longest) < 2 * period
        or np.square(u[shift:] - u[:-shift]).sum() < 0.02 * len(u) * u.var(0).sum()
    ):
        return False
    waves = _waves(longest, angles)
    pattern = waves @ _weights(waves, errors)
    explained = np.square(pattern).sum() / np.nansum(errors**2)
    # A few slow turns are told from slow noise by the few independent errors that it leaves.
    count = len(longest) / persistence(np.nan_to_num(errors - pattern))
    evidence = -count * math.log(max(1 - explained, 1e-9))
    return explained > 0.05 and (len(longest) >= 10 * period or evidence >= 4 + 2 * math.log(count))
