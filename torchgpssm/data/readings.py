"""Values of one column that are no readings: codes, spikes, and stretches that were held.

Each test asks for more than an odd value, since saturation, coarse quantisation, dry spells and
steps are real.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import correlate

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.regressions import Rows, filled, lagged

# What loggers write for "no reading": rows of nines or eights, and the ends of binary ranges.
_CODE = re.compile(r"-?(9{2,}|8{3,}|9{3,}[08]|3276[78]|65535|214748364[78]|4294967295)|-12[78]")
# In usual steps, how far a code lies from the readings beside it.
_LEAP = 6.0
_SHORTEST_FROZEN = 5


class Usual(NamedTuple):
    """Of a column's readings."""

    low: float = np.inf
    high: float = -np.inf
    step: float = 0.0  # that one in twenty of its changes exceeds

    @staticmethod
    def of(values: Array) -> Usual:
        steps = np.abs(np.diff(known := values[~np.isnan(values)]))
        step = np.quantile(steps[steps > 0], 0.95, method="lower") if steps.any() else 0.0
        return Usual(known.min(initial=np.inf), known.max(initial=-np.inf), float(step))

    def including(self, other: Usual) -> Usual:
        ends = min(self.low, other.low), max(self.high, other.high)
        return Usual(*ends, max(self.step, other.step))

    def distance(self, values: Any) -> Any:
        return np.maximum(self.low - values, values - self.high)

    def is_far(self, values: Any) -> Any:
        """Whether each lies outside the range by over twice its width."""
        return self.distance(values) > 2 * (self.high - self.low)


class Code(NamedTuple):
    """It is `certain` if no plant could give it, and else what other columns do must decide."""

    value: float
    certain: bool


def stretches(flags: Flags) -> np.ndarray:
    """(n, 2) the start and the stop of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def codes(values: Array, usual: Usual) -> list[Code]:
    """Of the few outermost values, those that are entered and left by a leap."""
    values = values[~np.isnan(values)]
    if len(distinct := np.unique(values)) == 0:
        return []
    center = (usual.low + usual.high) / 2 if usual.low <= usual.high else np.median(distinct)
    outermost = distinct[np.lexsort((-np.abs(distinct), -np.abs(distinct - center)))[:4]]
    for count in range(len(outermost), 0, -1):
        readings = np.where(np.isin(values, outermost[:count]), np.nan, values)
        rest = usual.including(Usual.of(readings))
        if rest.low > rest.high:
            continue
        found = [_as_code(value, values == value, readings, rest) for value in outermost[:count]]
        if all(found):
            return [code for code in found if code]
    return []


def _as_code(value: float, places: Flags, readings: Array, rest: Usual) -> Code | None:
    familiar = abs(value) >= 1e20 or bool(
        _CODE.fullmatch(f"{value:.7f}".strip("0").replace(".", ""))
    )
    familiar |= abs(value) >= 1e3 and bool(_CODE.fullmatch(f"{value:.6g}".replace(".", "")))
    distance, width, runs = rest.distance(value), rest.high - rest.low, stretches(places)
    if not (familiar or value in (0, -1) or (places.sum() > 1 and rest.is_far(value))):
        return None
    beside = np.append(readings, np.nan)[np.append(runs[:, 0] - 1, runs[:, 1])]
    leap = np.abs(beside - value)[~np.isnan(beside)].min() if (beside == beside).any() else distance
    if distance <= rest.step or leap <= _LEAP * rest.step:
        return None
    # Beside a constant, a large value may be the other position of a switch.
    if familiar and rest.is_far(value) and (width > 0 or value < min(0, 10 * rest.low)):
        return Code(value, True)
    # So is one that comes often, or like clockwork.
    regular = len(runs) > 3 and np.ptp(np.diff(runs[:, 0])) == 0
    return (
        None
        if width == 0 or regular or (places.mean() > 0.3 and len(places) > 20)
        else Code(value, False)
    )


def jumps(rows: Rows) -> Array:
    """(T, P) y's distances from a running median of five rows."""
    y = filled(rows.y)
    window = lagged(y, rows, range(-2, 3)).reshape(len(y), 5, -1)
    # At an experiment's ends the window repeats the end value, which would vouch for itself.
    inward = np.where(rows.first[:, None], window[:, 0], window[:, -1])
    ends = (rows.first | np.roll(rows.first, -1))[:, None]
    return np.abs(y - np.where(ends, inward, np.median(window, 1)))


def spikes(values: Array, jump: Array, usual: Usual) -> Flags:
    """Lone values that stand further from their neighbours than the signal is wide."""
    if (known := ~np.isnan(values)).sum() < 5:
        return known & False
    low, high = np.quantile(values[known], [0.1, 0.9])
    rough = np.quantile(jump[known], 0.9)
    least = max(high - low, usual.high - usual.low, 8 * rough)
    found = known & (jump > least) & (high > low)
    # A flood's peak has a rise and a fall about it.
    for row in np.flatnonzero(found):
        near = slice(max(0, row - 3), row + 4)
        beside = values[near][known[near] & ~(jump[near] > least)]
        found[row] = len(beside) < 2 or np.ptp(beside) < max(jump[row] / 3, 4 * rough)
    return found


def frozen(values: Array, usual: Usual) -> Flags:
    """The repeats in long runs of one value, in a signal that is restless on both sides."""
    steps, found = np.abs(np.diff(values)), np.zeros(len(values), bool)
    runs = stretches(steps == 0)
    if not (long := np.diff(runs)[:, 0] >= _SHORTEST_FROZEN - 1).any() or not (steps > 0).any():
        return found
    usual = usual.including(Usual.of(values))
    least = max(2.5 * _resolution(values), 0.01 * usual.step)
    ties = np.diff(runs[~long]).sum()
    chance = (ties + 1) / (ties + (steps > 0).sum() + 2)
    for start, stop in runs[long]:
        sides = [steps[max(0, start - 8) : start], steps[stop + 1 : stop + 9]]
        restless = [
            np.median(side[side == side]) > least for side in sides if (side == side).sum() > 3
        ]
        # A plant may start at rest, and may rest at zero or at a limit.
        is_at_rest = start == 0 or values[start] in (0, usual.low, usual.high)
        is_unlikely = len(values) * chance ** (stop - start) < 1e-4
        if restless and all(restless) and is_unlikely and not is_at_rest:
            # Only noise forbids a repeat. With none, a frozen sensor shows by catching up.
            around = np.concatenate(sides)
            bends = np.abs(np.diff(values[max(0, start - 8) : stop + 10], 2))
            is_noisy = np.median(bends[bends > 0]) > np.nanmedian(around) / 2
            catches_up = stop < len(steps) and steps[stop] > np.nanmax(around)
            found[start + 1 : stop + 1] = is_noisy or catches_up
    return found


def recurring_rests(values: Array) -> Array:
    """The values that are repeated in more than one stretch."""
    rests, counts = np.unique(values[stretches(np.diff(values) == 0)[:, 0]], return_counts=True)
    return rests[counts > 1]


def filled_forward(values: Array, u: Array) -> Flags:
    """The repeats of samples that come less often than the rows, unless u steps just as they do."""
    repeats = np.append(False, np.diff(values) == 0)
    changes = np.flatnonzero(np.abs(np.diff(values)) > 0) + 1
    if len(changes) < 8 or repeats.sum() < 0.9 * len(changes):
        return repeats & False
    lengths, sizes = np.diff(changes), np.abs(values[changes] - values[changes - 1])
    varied = len(np.unique(values[changes])) > min(8, len(changes) / 2)
    coarse = np.median(sizes) < 2.5 * _resolution(values) and np.gcd.reduce(lengths) == 1
    moves = np.append(False, (np.abs(np.diff(u, axis=0)) > 0).any(1))
    # For each dead time, the share of y's changes that follow a move of u by just so long.
    shares = correlate(1.0 * np.isin(range(len(u)), changes), 1.0 * moves)[len(u) - 1 :][
        : len(u) // 4
    ] / len(changes)
    caused = moves.mean() < 0.7 and shares.max() > 0.9
    return repeats & (np.mean(lengths > 1) > 0.9 and varied and not (coarse or caused))


def _resolution(values: Array) -> float:
    return float(np.diff(np.unique(values[~np.isnan(values)])).min(initial=np.inf))
