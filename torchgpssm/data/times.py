"""The labels of a table's rows, and the clocks by which timestamps can be evenly spaced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

_DAY, _MONTH = 86_400.0, 2_629_746.0
_SECOND, _HOUR = np.timedelta64(1, "s"), np.timedelta64(1, "h")
# Of the interval: how far a step may be from a whole number of them.
_JITTER = 0.3
CALENDARS = ("elapsed", "local", "business days", "months", "numbers")


class Clock(NamedTuple):
    """The `calendar` may also be "wall": rows come evenly, but are laid out by the wall clock."""

    interval: float  # in seconds; a business day counts as a day, and a month as an average one
    calendar: str
    day: int = 0  # of the month; 31 is its last, and 0 is not known

    def rows_in(self, seconds: float) -> float:
        """Of the time that passes, weekends included."""
        weeks = self.calendar == "business days" and seconds >= 7 * _DAY
        return seconds * (5 / 7 if weeks else 1) / self.interval

    def __str__(self) -> str:
        units = {"months": _MONTH, "business days": _DAY}
        if self.calendar in units:
            return f"{self.interval / units[self.calendar]:.4g} {self.calendar}"
        return f"{self.interval:.6g}{' s' * (self.calendar != 'numbers')}"


@dataclass(frozen=True)
class Times:
    """Timestamps, durations, or other labels.

    Attributes:
        values: (T,). With a `zone` they are in UTC if `local` is given, and else local themselves.
        period: the frequency of the pandas periods that start at these times.
        numeric: they are numbers that tell the time, in any unit.
    """

    values: np.ndarray
    local: np.ndarray | None = None
    zone: Any = None
    period: Any = None
    numeric: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray | list[Any]) -> Times:
        local = None if self.local is None else self.local[rows]
        return replace(self, values=self.values[rows], local=local)

    @property
    def are_stamps(self) -> bool:
        return self.values.dtype.kind in "mM"

    @property
    def tell_time(self) -> bool:
        return self.are_stamps or self.numeric

    @property
    def on_the_wall(self) -> np.ndarray:
        return self.values if self.local is None else self.local

    def seconds(self, calendar: str) -> np.ndarray | None:
        """(T − 1,) the steps between sorted stamps, or None if the calendar does not suit them."""
        if not self.are_stamps or calendar == "numbers":
            return 1.0 * np.diff(self.values) if self.numeric and calendar == "numbers" else None
        if calendar in ("elapsed", "wall"):
            return np.diff(self.values) / _SECOND
        if self.values.dtype.kind != "M":
            return None
        days, months = (self.on_the_wall.astype(f"M8[{unit}]") for unit in "DM")
        if calendar == "local":
            return np.diff(self.on_the_wall) / _SECOND if self.local is not None else None
        if calendar == "months":
            suits = np.ptp((days - months).astype(int)) <= 6
            steps = _MONTH * np.diff(months).astype(int)
        else:
            suits, steps = np.is_busday(days).all(), _DAY * np.busday_count(days[:-1], days[1:])
        return steps if suits and steps.all() else None

    def following(self, count: int, clock: Clock | None) -> Times | None:
        """The labels of `count` further rows, if they can be told."""
        ahead, last = np.arange(1, count + 1), self.on_the_wall.max()
        if not self.are_stamps:
            steps = np.diff(self.values) if len(self) > 1 else np.ones(1, int)
            if self.numeric and clock and clock.calendar == "numbers":
                steps = np.array([clock.interval]).astype(np.result_type(self.values, steps))
            even = steps[0] > 0 and np.allclose(steps, steps[0], atol=0)
            return replace(self, values=last + steps[0] * ahead) if even else None
        if clock is None or clock.calendar == "numbers":
            return None
        shifts = durations(clock.interval * ahead, self.values.dtype.str.endswith("[ns]"))
        if clock.calendar in ("elapsed", "wall") or self.values.dtype.kind == "m":
            values = self.values.max() + shifts
            local = None if self.local is None else in_zone(values, self.zone)
            return replace(self, values=values, local=local)
        day, month = last.astype("M8[D]"), last.astype("M8[M]")
        if clock.calendar == "business days":
            shifts = np.busday_offset(day, round(clock.interval / _DAY) * ahead, "backward") - day
        elif clock.calendar == "months":
            months = month + round(clock.interval / _MONTH) * ahead
            wanted = months.astype("M8[D]") + (clock.day or _day_of_month([self])) - 1
            shifts = np.minimum((months + 1).astype("M8[D]") - 1, wanted) - day
        return replace(self, values=last + shifts, local=None)

    def labels(self, rows: list[int]) -> list[str]:
        """Of those rows, for printing."""
        values = self.on_the_wall[rows]
        if values.dtype.kind == "M":
            return [text.replace("T", " ") for text in np.datetime_as_string(values, _unit(values))]
        if values.dtype.kind == "m":
            return [f"{seconds:.8g} s" for seconds in values / _SECOND]
        return [f"{value:.10g}" for value in values]

    def to_index(self) -> Any:
        import pandas as pd

        index = pd.Index(self.values)
        if self.zone is not None and self.local is not None:
            return index.tz_localize("UTC").tz_convert(self.zone)
        if self.zone is not None:
            summer = np.ones(len(index), bool)
            return index.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
        return index if self.period is None else index.to_period(self.period)


def _unit(stamps: np.ndarray) -> Any:
    """The coarsest that shows them whole."""
    units = ("D", "m", "s", "ms", "us")
    return next((unit for unit in units if (stamps.astype(f"M8[{unit}]") == stamps).all()), "ns")


def durations(seconds: np.ndarray, fine: bool) -> np.ndarray:
    """In nanoseconds if `fine`, and else in microseconds, which reach further."""
    unit, each = ("ns", 1e9) if fine else ("us", 1e6)
    return np.round(each * seconds).astype(np.int64).astype(f"m8[{unit}]")


def in_zone(utc: np.ndarray, zone: Any) -> np.ndarray:
    """What the wall clock shows. Clocks change on a quarter of an hour."""
    if isinstance(zone, str):
        offset = zone.startswith(("+", "-"))
        zone = datetime.strptime(zone, "%z").tzinfo if offset else ZoneInfo(zone)
    seconds = np.where(np.isnat(utc), 0, utc.astype("M8[s]").astype(np.int64))
    quarters, index = np.unique(seconds // 900 * 900, return_inverse=True)
    offsets = [datetime.fromtimestamp(int(at), zone).utcoffset() for at in quarters]
    return utc + np.array(offsets, "m8[s]")[index]


def _day_of_month(runs: list[Times]) -> int:
    days = np.concatenate([run.on_the_wall for run in runs]).astype("M8[D]")
    months = days.astype("M8[M]")
    at_end = ((days + 1).astype("M8[M]") != months).all()
    return 31 if at_end else 1 + int((days - months).astype(int).max())


def restarts(values: np.ndarray, repeats: bool = False) -> list[np.ndarray] | None:
    """The rows of each run, if the numbers count up again and again from one start.

    With `repeats`, a number may stay as it is.
    """
    back = np.flatnonzero((np.less if repeats else np.less_equal)(values[1:], values[:-1])) + 1
    again = 0 < len(back) < len(values) / 4 and (values[back] == values[0]).all()
    return np.split(np.arange(len(values)), back) if again else None


def joined(parts: list[Times]) -> Times:
    if len({"f" if part.numeric else part.values.dtype.kind for part in parts}) > 1:
        return Times(np.arange(sum(map(len, parts))))
    if any(part.local is None for part in parts):
        return replace(parts[0], values=np.concatenate([p.on_the_wall for p in parts]), local=None)
    values, local = zip(*((part.values, part.on_the_wall) for part in parts), strict=True)
    return replace(parts[0], values=np.concatenate(values), local=np.concatenate(local))


def without_clock_changes(times: Times) -> Times:
    """Stamps with no zone jump by an hour, early on a Sunday in spring or autumn. Undo that."""
    values, steps = times.values, np.diff(times.values)
    if values.dtype.kind != "M" or times.zone is not None or len(steps) < 3:
        return times
    usual = np.sort(steps)[len(steps) // 2]
    excess = (steps - usual) / _HOUR
    rows = np.flatnonzero(np.abs(np.abs(excess) - 1) <= min(0.05, _JITTER * abs(usual / _HOUR)))
    when = np.minimum(values[rows], values[rows + 1]) + abs(usual) / 2
    days = when.astype("M8[D]")
    changes = np.is_busday(days, "Sun") & (when - days < 3 * _HOUR) & (when - days >= _HOUR / 3)
    changes &= np.isin(when.astype("M8[M]").astype(int) % 12 + 1, (3, 4, 9, 10, 11))
    if abs(usual) > _HOUR or not changes.any():
        return times
    jumps = np.zeros(len(values), int)
    jumps[rows[changes] + 1] = np.sign(excess[rows[changes]])
    return Times(values - jumps.cumsum() * _HOUR)


def find_clock(runs: list[Times], known: Clock | None) -> tuple[Clock, np.ndarray] | None:
    """For sorted, distinct stamps: the clock that leaves fewest holes, and each step in rows."""
    options = []
    for calendar in CALENDARS:
        parts = [part for run in runs if (part := run.seconds(calendar)) is not None]
        if len(parts) < len(runs) or (steps := np.concatenate(parts)).min() <= 0:
            continue
        short = np.quantile(steps, 0.1, method="lower")
        single = steps[(steps > short / 1.6) & (steps < 1.49 * short)]
        # Rounded stamps have a usual step that is not the interval, and drift away from it.
        excess = single - (interval := np.median(single))
        if np.mean(excess == 0) <= 0.5 or abs(excess.sum()) > 2.5 * np.abs(excess).max():
            interval = single.mean()
        rows = np.round(steps / interval)
        # After a long pause a logger may well start at another phase.
        jitter = np.abs(steps / interval - rows) * (rows <= 10)
        if np.mean((jitter > _JITTER) | (rows == 0)) <= 0.01:
            usual = known is None or calendar == known.calendar
            # Whole days in a time zone go on at the same hour, whatever summer time does.
            daily = calendar == "local" and interval % _DAY == 0
            rank = ((rows > 1).sum(), not usual, jitter.max().round(3), not daily)
            day = _day_of_month(runs) if calendar == "months" else 0
            options.append((rank, Clock(float(interval), calendar, day), rows))
    return min(options, key=lambda option: option[0])[1:] if options else None


def are_one_row_apart(end: Times, start: Times, clock: Clock | None) -> bool:
    """For the stamps of two single rows."""
    if clock is None or not (end.tell_time and start.tell_time):
        return False
    step = joined([end, start]).seconds(clock.calendar)
    return step is not None and bool(abs(step[0] / clock.interval - 1) <= 0.5)


def differ(found: Clock, known: Clock, steps: int) -> bool:
    """Beyond what jitter over so many steps explains."""
    alike = (found.calendar == "numbers") == (known.calendar == "numbers")
    return alike and abs(found.interval / known.interval - 1) > 0.02 + _JITTER / steps


def meets_new_clock(clock: Clock | None, known: Times | None, new: Times | None) -> bool:
    """Whether `new` rows have an offset from UTC that `known` ones had for under three days.

    That is too short to tell a daily pattern that follows the wall clock from one that does not.
    """
    if not (clock and clock.calendar == "elapsed" and known and new):
        return False
    if known.local is None or new.local is None:
        return False
    seen, offsets = known.local - known.values, np.unique(new.local - new.values)
    counts = [(seen == offset).sum() for offset in offsets]
    return min(counts) < min(len(seen), 3 * _DAY / clock.interval)
