"""Telling several experiments apart: lists, batches, datasets, and a MultiIndex."""

import itertools
import re
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchgpssm.data.tables import Data, pandas_times
from torchgpssm.randomness import own_randomness

_CALENDAR = re.compile(r"(year|quarter|month|week|weekday|day|date|hour|minute|second)s?|day_?of.*")


def is_several(values: Data) -> bool:
    """Whether `values` is a list of experiments, and not a nested list of numbers."""
    return isinstance(values, (list, tuple)) and any(len(getattr(v, "shape", ())) for v in values)


def listed(values: Data, name: str, batches: bool = True) -> list[tuple[str, Data]]:
    """Each experiment with its name; with `batches`, (batch, time, channel) is several."""
    if is_several(values) or (batches and len(getattr(values, "shape", ())) == 3 and len(values)):
        return [(f"{name}[{i}]", part) for i, part in enumerate(values)]
    return [(name, values)]


def rows_given(values: Data) -> int:
    """In all the experiments, before they are read; 0 if only reading them can tell."""
    parts = (part for _, part in listed(values, "y"))
    return sum((getattr(part, "shape", None) or (0,))[0] for part in parts) or (
        len(values) if isinstance(values, list) else 0
    )


def scenarios(y: Data, u: Data, has_state: bool) -> list[Data]:
    """Each of several futures of u after one past; or else u as it is."""
    one_past = (
        has_state
        if y is None
        else len(listed(y, "y")) == 1 and runs_in(getattr(y, "index", None)) is None
    )
    return [part for _, part in listed(u, "u")] if one_past else [u]


def unpacked(y: Data, u: Data) -> tuple[Data, Data]:
    """A dataset or a loader of (y, u) pairs as two lists; anything else as it is."""
    if not isinstance(y, (Dataset, DataLoader)):
        return y, u
    if u is not None:
        raise ValueError("y is a dataset, which brings its own inputs as (y, u). Leave u out.")
    with own_randomness():
        in_turn = isinstance(y, (DataLoader, IterableDataset))
        items = list(y) if in_turn else [y[i] for i in range(len(y))]  # type: ignore[index,arg-type]
    items = [item if isinstance(item, (list, tuple)) else [item] for item in items]
    if isinstance(y, DataLoader) and y.batch_sampler is not None:
        batches = [list(zip(*item, strict=True)) if len(item[0]) else [] for item in items]
        items = [pair for batch in batches for pair in batch]
    shapes = [getattr(item[0], "shape", ()) for item in items]
    if {len(item) for item in items} not in ({1}, {2}) or all(s[:1] in ((), (1,)) for s in shapes):
        raise ValueError(
            "Each item of a dataset must be a whole experiment, as (y, u) or as y, with time down "
            "the rows. For one record, pass its tensors as y and u."
        )
    inputs = [item[1] for item in items] if len(items[0]) == 2 else None
    return [item[0] for item in items], inputs


def runs_in(index: Any) -> list[np.ndarray] | None:
    """The rows of each experiment in a pandas index, or None if it holds one."""
    if getattr(index, "nlevels", 1) == 1:
        return None
    outer, inner = index.droplevel(-1), index.get_level_values(-1)
    if (runs := runs_by_label(index)) is None or _is_calendar(outer, inner):
        return None
    if (times := pandas_times(inner)) is None and inner.dtype.kind not in "iuf":
        return None
    values = inner.to_numpy() if times is None else times.values
    spans = sorted((values[rows].min(), values[rows].max()) for rows in runs)
    restarts = any(start <= end for (_, end), (start, _) in itertools.pairwise(spans))
    return runs if restarts else None


def counts_one_time(index: Any) -> bool:
    """Whether the levels of a pandas index make one time together, as (day, hour) do."""
    if index.nlevels == 1:
        return False
    outer, inner = index.droplevel(-1), index.get_level_values(-1)
    if inner.dtype.kind == "f":
        return bool(_CALENDAR.fullmatch(str(outer.names[0]).lower()))
    return _is_calendar(outer, inner)


def runs_by_label(index: Any) -> list[np.ndarray] | None:
    """The rows of each value of a MultiIndex's outer levels, if there are several."""
    codes = index.droplevel(-1).factorize(use_na_sentinel=False)[0]
    runs = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return runs if len(runs) > 1 else None


def _is_calendar(outer: Any, inner: Any) -> bool:
    """Such as (year, month) or (date, hour), which count one time."""
    if inner.dtype.kind not in "iu":
        return False
    first = outer.get_level_values(0)
    if first.name is not None:
        return bool(_CALENDAR.fullmatch(str(first.name).lower())) or pandas_times(first) is not None
    years = first.dtype.kind in "iu" and first.min() > 1000 and first.max() < 3000
    named = bool(_CALENDAR.fullmatch(str(inner.name).lower()))
    return named or pandas_times(first) is not None or (years and inner.min() > 0)
