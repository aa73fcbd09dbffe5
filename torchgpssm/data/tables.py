"""Reading arrays and frames: their numbers, their text, and the labels of their rows."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.times import Times, in_zone, restarts

# A tensor, array, frame, series or nested list; or several of those, one an experiment.
Data = Any
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
DATE = re.compile(
    r"\s*((mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+)?"
    r"(\d{1,4}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{1,4}|\d{1,2}:\d\d|\d{4}([-/]\d\d|-?(q\d|w\d\d))$"
    rf"|\d{{8}}(t|$)|\d+(st|nd|rd|th)?[-/. ]*{_MONTH}([-/, ]*\d|$)"
    rf"|{_MONTH}[-/ ]+(\d{{4}}|\d\d?[a-z]*[-/, ]+\d))",
    re.IGNORECASE,
)
NAMED_LIKE_TIME = re.compile(
    r"(.*[\W_])?(t|time|timestamp|elapsed|epoch|sec|second|ms|minute|hour|day|year)s?([\W_].*)?",
    re.IGNORECASE,
)
DATE_MEND = "Parse it with pd.to_datetime, or read_csv(parse_dates=...), and it is the time axis."


class Column(NamedTuple):
    name: str | None
    values: np.ndarray  # float64, times, or objects that are text or None
    levels: tuple[str, ...] = ()  # the categories that its type declares

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object


@dataclass(frozen=True)
class Table:
    """A frame as `columns`, or a numeric array of any shape as `values`."""

    name: str
    values: Tensor | None = None
    columns: tuple[Column, ...] = ()
    length: int = 0
    index: Any = None  # that of pandas
    times: Times | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns if column.name is not None)

    def rows(self, rows: np.ndarray) -> "Table":
        """Of a frame."""
        columns = tuple(column._replace(values=column.values[rows]) for column in self.columns)
        index = None if self.index is None else self.index[rows]
        return Table(self.name, None, columns, len(rows), index, self.times and self.times[rows])

    def label(self, column: Column) -> str:
        return self.name if column.name is None else f"{self.name} column {column.name!r}"


def read_table(values: Data, name: str) -> Table:
    if isinstance(values, Tensor):
        if values.is_complex():
            raise TypeError(f"{name} is complex. Give its real and imaginary parts as columns.")
        return Table(name, values, length=len(values) if values.ndim else 0)
    if hasattr(values, "collect"):
        values = values.collect()
    if isinstance(values, dict) and any(hasattr(part, "iloc") for part in values.values()):
        values = _one_frame(values, name)
    if hasattr(values, "iloc"):
        return _from_pandas(values, name)
    if hasattr(values, "to_frame") or hasattr(values, "get_columns"):
        parts = values.get_columns() if hasattr(values, "get_columns") else [values]
        return _frame(Table(name, length=len(values)), [_from_polars(part) for part in parts])
    if hasattr(values, "column_names"):
        pairs = zip(values.column_names, values.columns, strict=True)
        return _frame(Table(name, length=len(values)), [_from_arrow(*pair) for pair in pairs])
    if hasattr(values, "to_pylist"):
        return _frame(Table(name, length=len(values)), [_from_arrow(None, values)])
    if isinstance(values, dict):
        columns = [(Column(str(key), np.atleast_1d(part)), None) for key, part in values.items()]
        return _frame(Table(name, length=len(columns[0][0].values) if columns else 0), columns)
    return _from_array(values, name)


def _one_frame(parts: dict[Any, Any], name: str) -> Any:
    import pandas as pd

    (key, first), *others = ((k, part.index) for k, part in parts.items() if hasattr(part, "iloc"))
    for other, index in others:
        if not index.equals(first):
            raise ValueError(
                f"The series {key!r} and {other!r} in {name} have different indexes. Align them, "
                "as pd.DataFrame does."
            )
    return pd.DataFrame(parts)


def _from_arrow(title: str | None, part: Any) -> tuple[Column, Times | None]:
    if hasattr(part.type, "value_type"):
        # Straight to NumPy, a null would become the last category.
        words = np.array(part.to_pylist(), object)
        levels = sorted({str(word) for word in words if word is not None})
        return Column(title, words, tuple(levels)), None
    column = Column(title, np.asarray(part))
    if zone := getattr(part.type, "tz", None):
        return column, Times(column.values, in_zone(column.values, zone), zone)
    return column, None


def _from_array(values: Data, name: str) -> Table:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. A list of lists is one experiment; "
            "give several experiments as a list of arrays."
        ) from None
    if array.dtype.kind not in "biuf":
        array = np.asarray(values, object) if array.dtype.kind not in "mM" else array
        flat = _cleaned(array.ravel())
        if flat.dtype.kind != "f":
            if array.ndim > 2:
                refuse_text(Table(name), Column(None, flat))
            parts = array.reshape(len(array) if array.ndim else 1, -1).T
            return _frame(
                Table(name, length=len(parts[0])), [(Column(None, p), None) for p in parts]
            )
        array = flat.reshape(array.shape)
    array = np.array(array, np.float64, order="C")
    if isinstance(values, np.ma.MaskedArray):
        array[np.ma.getmaskarray(values)] = np.nan
    return read_table(torch.from_numpy(array), name)


def _from_polars(series: Any) -> tuple[Column, Times | None]:
    kind = type(series.dtype).__name__
    declared = series.dtype.categories if kind == "Enum" else ()
    if kind == "Categorical":
        declared = sorted(series.drop_nulls().unique().to_list())
    column = Column(series.name or None, series.to_numpy(), tuple(declared))
    if zone := getattr(series.dtype, "time_zone", None):
        return column, Times(column.values, series.dt.replace_time_zone(None).to_numpy(), zone)
    return column, None


def _from_pandas(values: Any, name: str) -> Table:
    parts = [values] if values.ndim == 1 else [part for _, part in values.items()]
    columns = []
    for part in parts:
        title, times = None if part.name is None else str(part.name), pandas_times(part)
        if times is not None:
            array = times.values
        elif part.dtype.kind in "biuf":
            array = part.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            array = part.astype(object).where(part.notna(), None).to_numpy()
        declared = list(getattr(part.dtype, "categories", ()))
        if not all(map(_is_number, declared)):
            array = np.array([None if entry is None else str(entry) for entry in array], object)
        columns.append((Column(title, array, tuple(str(c).strip() for c in declared)), times))
    inner = values.index.get_level_values(-1)
    times = pandas_times(inner)
    if times is None and values.index.nlevels == 1 and inner.dtype.kind in "iuf":
        labels = inner.to_numpy(float, na_value=np.nan) if inner.hasnans else inner.to_numpy()
        named = NAMED_LIKE_TIME.fullmatch(str(inner.name))
        # Whole numbers that come round, such as the hour of the day, are only labels.
        numeric = inner.nunique() > len(inner) / 2 and (labels.dtype.kind == "f" or named)
        restarting = labels.dtype.kind == "f" and restarts(labels) is not None
        times = Times(labels, numeric=bool(numeric or restarting))
    return _frame(Table(name, None, (), len(values), values.index, times), columns)


def pandas_times(values: Any) -> Times | None:
    """Of a series or an index, if it holds times."""
    array = values.array
    if values.dtype.kind in "mM" and hasattr(values.dtype, "pyarrow_dtype"):
        column, times = _from_arrow(None, array.__arrow_array__())
        return times or Times(_cleaned(column.values))
    if hasattr(array, "to_timestamp"):
        return Times(array.to_timestamp().to_numpy(), period=array.freq)
    if values.dtype.kind == "M" and getattr(array, "tz", None) is not None:
        return Times(
            array.tz_convert(None).to_numpy(), array.tz_localize(None).to_numpy(), array.tz
        )
    if values.dtype.kind in "mM" or (values.dtype == object and _holds_times(values.to_numpy())):
        return Times(_cleaned(values.to_numpy()))
    return None


def _holds_times(values: np.ndarray) -> bool:
    kinds = (datetime.date, datetime.timedelta, np.datetime64)
    known = [entry for entry in values if entry is not None]
    return len(known) > 0 and all(isinstance(entry, kinds) for entry in known)


def _cleaned(values: np.ndarray) -> np.ndarray:
    """As `Column.values`."""
    if values.dtype.kind in "biuf":
        return np.array(values, np.float64)
    if values.dtype.kind in "mM":
        fine = np.datetime_data(values.dtype)[0] == "ns"
        return values if fine else values.astype(f"{values.dtype.kind}8[us]")
    values = values.astype(object)
    values[[type(entry).__name__ in ("NAType", "NaTType") for entry in values]] = None
    if _holds_times(values):
        if any(isinstance(entry, datetime.timedelta) for entry in values):
            return values.astype("m8[us]")
        # Offsets from UTC may differ from row to row.
        plain = [
            v.replace(tzinfo=None) - v.utcoffset() if getattr(v, "tzinfo", None) else v
            for v in values
        ]
        return np.array(plain, "M8[us]")
    return np.array(values, np.float64) if all(map(_is_number, values)) else values


def _is_number(entry: object) -> bool:
    return entry is None or (
        hasattr(entry, "__float__") and not isinstance(entry, (str, bytes, complex))
    )


def _frame(table: Table, found: list[Any]) -> Table:
    """With its one column of times, if it has one, as the time axis."""
    columns, times = [], table.times
    for given, stamps in found:
        column = given._replace(values=_cleaned(given.values))
        if column.values.dtype.kind not in "mM":
            columns.append(column)
        elif times is not None and times.are_stamps:
            if not np.array_equal(times.values, column.values):
                raise TypeError(
                    f"{table.label(column)} holds dates or times, but {table.name} has a time "
                    "axis already. Drop one of them."
                )
        else:
            times = (
                replace(stamps, values=column.values) if stamps else _zoned(given, column.values)
            )
    table = replace(table, columns=tuple(columns), times=times)
    if times is None or not times.tell_time:
        return table
    # A spreadsheet saves rows that have neither a time nor a value.
    empty = times.values != times.values
    for column in columns if empty.any() else ():
        empty &= [entry is None or entry != entry or entry == "" for entry in column.values]
    return table.rows(np.flatnonzero(~empty)) if empty.any() else table


def _zoned(given: Column, values: np.ndarray) -> Times:
    """With the zone that a column of Python's datetimes has throughout, if any."""
    zones = [getattr(entry, "tzinfo", None) for entry in given.values] if given.is_text else [None]
    if zones[0] is None or any(zone != zones[0] for zone in zones):
        return Times(values)
    return Times(values, in_zone(values, zones[0]), zones[0])


def refuse_text(table: Table, column: Column) -> NoReturn:
    """Name the entry that kept a column from being read as numbers, and the likely mend."""
    rows = [row for row, entry in enumerate(column.values) if not _is_number(entry)]
    row = next((row for row in rows if not reads_as_number(column.values[row])), rows[0])
    entry, mend = column.values[row], "If it marks a gap, read it with na_values=[...]."
    if DATE.match(str(entry)):
        mend = DATE_MEND
    elif re.fullmatch(r"\s*[-+\u2212]?[\d\s.,']*[,\s']\d[\d.,]*([eE][-+]?\d+)?\s*", str(entry)):
        mend = "Read the file with decimal=',' or thousands=..., whichever it uses."
    elif re.search(r"\d", str(entry)):
        mend = "Strip any units or signs, and call pd.to_numeric."
    raise TypeError(
        f"{table.label(column)} holds {entry!r} at row {row}, which is not a real number. {mend} "
        "Drop text columns that are not data."
    )


def reads_as_number(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError):
        return False
    return True


def numbers(table: Table, like: Tensor) -> Tensor:
    """With the dtype and device of `like`; a frame is (T, columns)."""
    if table.values is not None:
        # MPS has no float64, so it cannot convert before it copies.
        return (table.values.cpu() if table.values.device.type == "mps" else table.values).to(like)
    for column in table.columns:
        if column.is_text:
            refuse_text(table, column)
    stacked = np.column_stack([np.empty((table.length, 0)), *(c.values for c in table.columns)])
    return torch.from_numpy(np.ascontiguousarray(stacked)).to(like)
