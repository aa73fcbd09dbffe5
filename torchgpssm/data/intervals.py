"""The time between rows, for a model in continuous time."""

from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
from torch import Tensor

from torchgpssm.data.experiments import counts_one_time, is_several
from torchgpssm.data.tables import (
    DATE,
    DATE_MEND,
    NAMED_LIKE_TIME,
    Data,
    Table,
    pandas_times,
    read_table,
)
from torchgpssm.data.times import Times, durations, in_zone

_SECOND = np.timedelta64(1, "s")
# One experiment's `time`: an interval, a stamp for each row, or nothing.
Timing = float | Times | None


def refuse_time(time: Data) -> None:
    if time is not None:
        raise ValueError("time is for a Physics model. A GPSSM steps once a row: leave it out.")


def timings(time: Data, experiments: int) -> list[Timing]:
    listed = isinstance(time, (list, tuple))
    if is_several(time) or (listed and any(isinstance(entry, (list, tuple)) for entry in time)):
        # A list of NumPy's scalars, or of arrays with no axis, is not several.
        parts = list(time)
    elif (listed and len(time) == experiments > 1) or np.shape(time)[:-1] == (experiments,):
        parts = list(time) if experiments > 1 or np.shape(time)[-1] > 1 else [time]
    else:
        parts = [time] * experiments
    if len(parts) != experiments:
        raise ValueError(
            f"time holds {len(parts)} experiments and the data {experiments}. Give one for each."
        )
    return [_timing(part) for part in parts]


def _timing(time: Any) -> Timing:
    if time is None:
        return None
    if isinstance(time, timedelta):
        time = time / timedelta(seconds=1)
    elif isinstance(time, (date, np.datetime64)):
        time = [time]
    if hasattr(time, "array") and (stamps := pandas_times(time)) is not None:
        return stamps
    values = np.asarray(time.detach().cpu() if isinstance(time, Tensor) else time)
    if values.dtype.kind in "OM" and values.ndim < 2:
        # As a table's one column, stamps keep their zone.
        is_series = hasattr(time, "to_frame") or hasattr(time, "to_pylist")
        table = read_table(time if is_series else values, "time")
        if table.times is not None and not table.columns:
            return table.times
    if values.dtype.kind in "OU" and values.size and DATE.match(str(values.flat[0])):
        raise ValueError(f"time is text, such as {str(values.flat[0])!r}. {DATE_MEND}")
    if values.dtype.kind not in "iufmM" or values.size != max(values.shape, default=1):
        raise ValueError(
            f"time has shape {values.shape} and type {values.dtype}. Give the interval between "
            "rows, or a number or a timestamp for each row."
        )
    if values.ndim:
        return Times(values.reshape(-1) if values.dtype.kind in "mM" else 1.0 * values.reshape(-1))
    interval = values / _SECOND if values.dtype.kind == "m" else values
    if not 0 < interval < np.inf:
        raise ValueError(f"time is {time!r}. As the interval between rows it must be positive.")
    return float(interval)


def with_index_as_time(table: Table) -> Table:
    """If its innermost index is of fractions, or is named like a time. Rows may share a stamp."""
    if table.index is None or (table.times and table.times.tell_time):
        return table
    inner = table.index.get_level_values(-1)
    is_named = inner.dtype.kind in "iu" and NAMED_LIKE_TIME.fullmatch(str(inner.name))
    if not (inner.dtype.kind == "f" or is_named) or counts_one_time(table.index):
        return table
    return replace(table, times=Times(inner.to_numpy(float, na_value=np.nan), numeric=True))


def row_labels(timing: Timing, labels: Times | None, rows: int, after: Times | None) -> Times:
    """The time of each row. `labels` are the table's, and `after` those of the row before."""
    has_labels = labels is not None and labels.tell_time
    if isinstance(timing, Times):
        if len(timing) != rows:
            raise ValueError(
                f"time has {len(timing)} stamps for {rows} rows. Give one for each row, those to "
                "forecast too."
            )
        return timing
    if labels is not None and has_labels:
        return labels
    if timing is None:
        raise ValueError(
            "A physical model needs to know the time. Pass time=, as the interval between rows or "
            "a stamp for each, or give a frame with timestamps."
        )
    if after is not None and after.are_stamps:
        values = after.values[-1] + durations(timing * np.arange(1, rows + 1), False)
        return replace(
            after, values=values, local=None if after.local is None else in_zone(values, after.zone)
        )
    first = 0.0 if after is None else after.values[-1] + timing
    return Times(first + timing * np.arange(rows))


def intervals_of(timing: Timing, labels: Times, after: Times | None) -> np.ndarray:
    """(T,) the time since the row before; at the first, since `after`, or else zero."""
    if isinstance(timing, float):
        return np.full(len(labels), timing)
    before = labels.values[:1] if after is None else after.values
    if (
        len(
            {kind if kind in "mM" else "f" for kind in before.dtype.kind + labels.values.dtype.kind}
        )
        > 1
    ):
        raise ValueError("state and these rows tell the time in different ways. Give both alike.")
    stamps = np.concatenate([before, labels.values])
    steps = np.diff(stamps) / _SECOND if labels.are_stamps else np.diff(stamps).astype(float)
    wrong = ~((steps >= 0) & np.isfinite(steps))
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"The times do not increase at row {row}: {stamps[row + 1]} follows {stamps[row]}. "
            "Sort the rows, or give several experiments as a list."
        )
    return steps
