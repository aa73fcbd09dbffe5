"""How the rows of y go with those of u, and which of them lie in the future."""

from dataclasses import replace

import numpy as np

from torchgpssm.data import grid
from torchgpssm.data.tables import DATE, Table, reads_as_number
from torchgpssm.data.times import Clock, Times, joined

_DEFAULT_STEPS = 50


def future_rows(y: Table | None, u: Table | None, steps: int | None) -> int:
    """The rows of u beyond y, which must be `steps` if that is given."""
    past = y.length if y else 0
    if u is None:
        return _DEFAULT_STEPS if steps is None else steps
    if steps is None and u.length <= past:
        raise ValueError(
            f"{u.name} has {u.length} rows and y has {past}. Give u for the rows of y and then for "
            "the rows to forecast, or give a filter's state= in place of y."
        )
    if steps is not None and u.length != past + steps:
        need = f"len({y.name}) + steps = {past + steps}" if y else f"steps = {steps}"
        need = f"{past}, like {y.name}" if y and not steps else need
        raise ValueError(f"{u.name} has {u.length} rows but needs {need}. Align them.")
    return u.length - past


def on_rows_of_inputs(y: Table, u: Table, future: bool, steps: int | None) -> Table:
    """y with NaN at those of u's stamps at which it has no row, but for those to forecast."""
    ours, theirs = _stamps(y), _stamps(u)
    if not (ours and theirs and ours.are_stamps == theirs.are_stamps and y.length < u.length):
        return y
    if len(np.unique(ours.values)) < y.length or not np.isin(ours.values, theirs.values).all():
        return y
    last = ours.values.max() if future else theirs.values.max()
    if future and steps and steps < u.length:
        last = max(last, np.sort(theirs.values)[-steps - 1])
    past = u.rows(np.flatnonzero(theirs.values <= last))
    if past.length == y.length or getattr(u.index, "nlevels", 1) > 1:
        return y
    order, stamps = ours.values.argsort(), theirs.values[theirs.values <= last]
    source = order[np.searchsorted(ours.values[order], stamps).clip(max=y.length - 1)]
    known = ours.values[source] == stamps
    columns = (c._replace(values=np.where(known, c.values[source], np.nan)) for c in y.columns)
    return replace(past, name=y.name, columns=tuple(columns))


def order_of_inputs(y: Table | None, u: Table | None) -> np.ndarray | None:
    """The order that puts the rows of u beside those of y, and then the future; None as given."""
    if y is None or u is None:
        return None
    indexed = y.index is not None and u.index is not None
    left, right = _stamps(y), _stamps(u)
    if (
        left
        and right
        and left.are_stamps == right.are_stamps
        and not (indexed and y.index.nlevels > 1)
    ):
        ours, theirs, past = left.values, right.values, np.isin(right.values, left.values)
    elif not indexed or y.index.equals(u.index[: y.length]):
        return None
    else:
        ours, theirs, past = y.index.to_numpy(), u.index.to_numpy(), u.index.isin(y.index)
    differs = (ours != theirs[: y.length]) & (ours == ours)
    if not differs.any():
        return None
    # In a log that is newest first, or that holds several runs, the future is not at the end.
    order = np.argsort(~past, kind="stable")
    if (ours == theirs[order[: y.length]]).all():
        return order
    row = differs.argmax()
    raise ValueError(
        f"The indexes of {y.name} and {u.name} disagree at row {row}: {ours[row]} and "
        f"{theirs[row]}. Align the frames, or pass .to_numpy() to pair rows by position."
    )


def _stamps(table: Table | None) -> Times | None:
    if not (table and table.times and table.times.tell_time):
        return None
    if (lost := np.flatnonzero(table.times.values != table.times.values)).size:
        raise ValueError(
            f"{table.name} has no timestamp at row {lost[0]} ({lost.size} in all). Drop such "
            "rows, or give them their times."
        )
    return table.times


def _rank(table: Table | None) -> int:
    return 1 + stamps.are_stamps if (stamps := _stamps(table)) else 0


def labels(
    y: Table | None, u: Table | None, order: np.ndarray | None, steps: int, known: Clock | None
) -> Times | None:
    """Of all the rows: the stamps if either table has them."""
    if u and u.times and (_rank(u) >= _rank(y)):
        return u.times if order is None else u.times[order]
    if y is None or y.times is None:
        return None
    if not steps:
        return y.times
    clock = None
    if _stamps(y):
        clock = grid.lay_out([y.times], known, False, {})[1] or grid.usual_clock(y.times)
    later = y.times.following(steps, clock)
    return None if later is None else joined([y.times, later])


def refuse_text_among_times(tables: list[Table]) -> None:
    """One entry that is no number makes pandas read a whole column of times as text."""
    for table in () if any(map(_stamps, tables)) else tables:
        labels = [] if table.index is None else table.index.get_level_values(-1).tolist()
        words = [row for row, label in enumerate(labels) if not reads_as_number(label)]
        if any(isinstance(label, str) for label in labels) and len(words) < len(labels) / 2:
            row = words[0] if words else 0
            raise ValueError(
                f"The index of {table.name} holds the text {labels[row]!r} at row {row}, where a "
                "time is needed. Mend or drop that row, and convert the times with pd.to_numeric."
            )


def note_unparsed_index(tables: list[Table], notes: dict[str, str]) -> None:
    for table in () if any(map(_stamps, tables)) else tables:
        first = None if table.index is None else table.index.get_level_values(-1)[0]
        if isinstance(first, str) and DATE.match(first):
            notes["text"] = (
                f"The index of {table.name} is text, such as {first!r}, so its order and its gaps "
                "are not checked. Parse it with pd.to_datetime, or read_csv(parse_dates=True)."
            )
