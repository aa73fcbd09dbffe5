"""Rows that come one after another, of which none may depend on a later one."""

from dataclasses import replace
from datetime import date
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.columns import Columns
from torchgpssm.data.experiments import listed
from torchgpssm.data.intervals import timings
from torchgpssm.data.readings import Usual, codes
from torchgpssm.data.record import Record
from torchgpssm.data.screen import column_names
from torchgpssm.data.tables import DATE, read_table
from torchgpssm.data.times import Clock, Times, joined

# After so many rows with no reading, a model has lost or kept all that it is going to.
_LONGEST_GAP = 1000


class Stream(NamedTuple):
    """With a row for each absent stamp, and lost inputs held."""

    y: Array
    drive: Array
    given: np.ndarray  # the places of the caller's rows
    time: Times | None  # of the last
    notes: list[str]


def as_rows(values: Any, known: Columns, width: int) -> Any:
    """With an axis of rows, if it is a single row: a number, a vector, or a row of a frame.

    `known` are the fit's columns, and `width` their count once categories are coded.
    """
    width = len(known.names or known.categories) or width
    if hasattr(values, "_asdict"):
        return values._asdict()
    if hasattr(values, "iloc"):
        # A row of a frame has the columns' names for its index, and a column has the rows'.
        labels = {str(label) for label in values.index} if values.ndim == 1 else set()
        is_named = (
            bool(known.names) and labels >= set(known.names) and not _is_column(values, known)
        )
        is_row = is_named or (values.shape == (width,) and (width > 1 or _has_words(values.index)))
        return values.to_frame().T.infer_objects() if is_row else values
    if isinstance(values, (Real, str)):
        return [[values]]
    if hasattr(values, "to_list") and len(values) == width > 1:
        values = values.to_list()
    if isinstance(values, (list, tuple)):
        is_flat = all(np.ndim(value) == 0 for value in values)
        data = [value for value in values if not isinstance(value, date)]
        return [list(values)] if is_flat and len(data) == width else values
    return values.reshape(1, -1) if getattr(values, "shape", None) in ((), (width,)) else values


def _is_column(series: Any, known: Columns) -> bool:
    """Columns with no names are numbered, as rows are."""
    return len(known.names) == 1 and str(series.name) == known.names[0]


def _has_words(index: Any) -> bool:
    return all(isinstance(label, str) and not DATE.match(label) for label in index)


def count_rows(values: Any) -> int:
    return sum(read_table(part, label).length for label, part in listed(values, "y"))


def is_number(time: Any) -> bool:
    return time is not None and np.ndim(time) == 0 and np.asarray(time).dtype.kind in "iuf"


def stamp_or_interval(time: float, after: Times, training: Record) -> float | list[float]:
    """One number for one row: as a stamp in a list, if that gives the more usual interval."""
    assert training.intervals is not None
    last, usual = after.values[-1], float(training.intervals[training.intervals > 0].median())
    if after.are_stamps:
        last = (last - np.zeros((), last.dtype)) / np.timedelta64(1, "s")
    if time > 0 and abs(time - usual) <= abs(time - last - usual):
        return time
    # Only a fit that was given an interval has one before its first row.
    if training.intervals[0] > 0 and time > 0:
        raise ValueError(
            f"time is {time:g}, and the row before was at {last:g}, so it could be a stamp or an "
            f"interval. Give the row's stamp in a list: [{time:g}], or [{last + time:g}]."
        )
    return [time]


def with_stamps(record: Record, time: Any) -> Record:
    """For a model that steps once a row, and was fitted on rows with stamps."""
    if time is None:
        return record
    stamps = timings([float(time)] if is_number(time) else time, 1)[0]
    if not isinstance(stamps, Times) or len(stamps) != len(record):
        raise ValueError(f"time must be a stamp for each of the {len(record)} rows.")
    return replace(record, times=replace(stamps, numeric=not stamps.are_stamps))


def far_outside(table: Array, usual: tuple[Usual, ...]) -> Flags:
    """(n, C) the entries that lie far outside their columns' ranges."""
    found = [extent.is_far(column) for column, extent in zip(table.T, usual, strict=True)]
    return np.reshape(found, table.shape[::-1]).T.astype(bool)


def streamed(
    record: Record, last: Array, after: Times | None, usual: tuple[Usual, ...] | None
) -> Stream:
    """`last` and `after` are the drive and time of the row before. With `usual`, codes are gaps."""
    if len(record.lengths) > 1:
        raise ValueError("These rows hold several experiments. Give the next rows of one.")
    y, drive = (part.detach().cpu().numpy() for part in (record.measured, record.drive))
    table, outputs, schema, notes = np.hstack([y, drive]), y.shape[1], record.schema, []
    names = column_names(schema, outputs, record.u.shape[1])
    if len(lost := np.argwhere(np.isnan(drive))):
        notes.append(f"u is NaN at row {lost[0, 0]} ({len(lost)} in all). Its last value is held.")
    for column, extent, name in zip(table.T, usual or (), names, strict=False):
        for value in np.unique(
            column[(column < extent.low - extent.step) | (column > extent.high + extent.step)]
        ):
            if any(code.certain for code in codes(np.array([value]), extent)):
                rows = np.flatnonzero(column == value)
                notes.append(
                    f"{name} is {value:g}, which looks like a code for no reading, at rows "
                    f"{rows[:5].tolist()}. They are treated as missing."
                )
                column[rows] = np.nan
    if usual:
        far = far_outside(table[:, outputs : len(usual)], usual[outputs:])
        for i in np.flatnonzero(far.any(0)):
            notes.append(
                f"{names[outputs + i]} lies far outside its range in training, at rows "
                f"{np.flatnonzero(far[:, i])[:5].tolist()}. Unless y responds to it, the model "
                "learns nothing from them. Set a value that is no reading to NaN."
            )
    times, steps = record.times, np.ones(len(y), int)
    if record.intervals is None and not (times and times.tell_time):
        later = after and after.following(len(y), schema.clock)
        times = later or None
    elif record.intervals is None and times and schema.clock:
        steps = _steps(times, after, schema.clock)
        if (steps > 1).any():
            notes.append(
                f"{(steps - 1).sum()} timestamps are absent. They are taken as gaps, with u held."
            )
    given = steps.clip(max=_LONGEST_GAP).cumsum() - 1
    whole = np.full((given[-1] + 1, table.shape[1]), np.nan)
    whole[given] = table
    drive = np.vstack([last, whole[:, outputs:]])
    known = np.maximum.accumulate(np.arange(len(drive))[:, None] * ~np.isnan(drive))
    return Stream(
        whole[:, :outputs],
        np.take_along_axis(drive, known, 0)[1:],
        given,
        times and times[[-1]],
        notes,
    )


def _steps(times: Times, after: Times | None, clock: Clock) -> np.ndarray:
    """(n,) the rows since the stamp before."""
    follows = after is not None and after.are_stamps == times.are_stamps
    both = joined([after, times]) if after and follows else times
    seconds = both.seconds(clock.calendar) if len(both) > 1 else np.zeros(0)
    steps = np.zeros(1) if seconds is None else np.round(seconds / clock.interval)
    if (steps < 1).any():
        row = int((steps < 1).argmax())
        raise ValueError(
            f"{both.on_the_wall[row + 1]} does not follow {both.on_the_wall[row]} by whole steps "
            f"of {clock}. Give each row once and in order, or start at a filter's state=."
        )
    return np.append(np.ones(1 - follows, int), steps.astype(int))
