"""Rows that come one after another, of which none may depend on a later one."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchgpssm.data.readings import Usual, codes
from torchgpssm.data.record import Record, numbered
from torchgpssm.data.regressions import Array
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


def as_rows(values: Any, columns: int) -> Any:
    """With an axis of rows, if it is a single row: a number, or a vector over the `columns`."""
    if isinstance(values, Real) or (
        isinstance(values, list) and all(isinstance(v, Real) for v in values)
    ):
        values = np.array(values)
    shape = tuple(getattr(values, "shape", [-1]))
    if shape not in ((), (columns,)) or shape == (1,):
        return values
    if hasattr(values, "iloc"):
        return values.to_frame().T.infer_objects()
    return values.reshape(1, -1) if hasattr(values, "reshape") else values


def streamed(
    record: Record, last: Array, after: Times | None, usual: tuple[Usual, ...] | None
) -> Stream:
    """`last` and `after` are the drive and time of the row before. With `usual`, codes are gaps."""
    if len(record.lengths) > 1:
        raise ValueError("These rows hold several experiments. Give the next rows of one.")
    y, drive = (part.detach().cpu().numpy() for part in (record.measured, record.drive))
    table, outputs, schema, notes = np.hstack([y, drive]), y.shape[1], record.schema, []
    names = numbered(schema.outputs.names, "y", outputs) + numbered(
        schema.inputs.coded_names, "u", record.u.shape[1]
    )
    if len(lost := np.argwhere(np.isnan(drive))):
        notes.append(f"u is NaN at row {lost[0, 0]} ({len(lost)} in all). Its last value is held.")
    for column, own, name in zip(table.T, usual or (), names, strict=False):
        for value in np.unique(
            column[(column < own.low - own.step) | (column > own.high + own.step)]
        ):
            if any(code.certain for code in codes(np.array([value]), own)):
                rows = np.flatnonzero(column == value)
                notes.append(
                    f"{name} is {value:g}, which looks like a code for no reading, at rows "
                    f"{rows[:5].tolist()}. They are treated as missing."
                )
                column[rows] = np.nan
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
