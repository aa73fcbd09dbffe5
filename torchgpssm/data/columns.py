"""Matching a table's columns to a fit's by name, and coding its categories."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchgpssm.data.tables import DATE, Column, Table, refuse_text
from torchgpssm.errors import warn

_MOST_CATEGORIES = 64
# In plain text, whatever starts as a number does; among declared categories, only whole numbers.
_STARTS_AS_NUMBER = re.compile(r"""[\s"'(<>=~$€£¥+.,\-\u2212]*\d""")
_IS_NUMBER = re.compile(r"[\s+\-\u2212]*[\d.,\s']+([eE][-+]?\d+)?%?")


class Columns(NamedTuple):
    """Those of y or of u as the user gave them, before categories are coded."""

    names: tuple[str, ...] = ()
    categories: tuple[tuple[str, ...], ...] = ()  # of each column; empty if none has any

    @property
    def coded_names(self) -> tuple[str, ...]:
        if not self.categories:
            return self.names
        names = self.names or [f"u[{i}]" for i in range(len(self.categories))]
        pairs = zip(names, self.categories, strict=True)
        return tuple(t for name, levels in pairs for t in [f"{name}={c}" for c in levels] or [name])

    @property
    def are_categories(self) -> list[bool]:
        """For each coded column; empty if none is."""
        return [bool(levels) for levels in self.categories for _ in levels or [0]]


def matched(
    tables: list[Table], known: Columns | None, code: bool = False
) -> tuple[list[Table], Columns]:
    """The tables with the `known` columns, or else with the first one's.

    With `code`, text becomes one column of zeros and ones for each category.
    """
    names = known.names if known and known.names else next((t.names for t in tables if t.names), ())
    if known is None and any(name.startswith("Unnamed: ") for name in names):
        warn(
            f"{tables[0].name} has a column with no header, {list(names)}, which is taken as data. "
            "If it holds row numbers, read the file with index_col=0."
        )
    if known and known.categories and all(t.names == known.coded_names for t in tables):
        return tables, known
    ordered = [_in_order(table, names) for table in tables]
    strangers = [table for table in ordered if table.names and table.names != names]
    if strangers and known is None and len(strangers[0].names) > 1:
        raise ValueError(
            f"{strangers[0].name} has columns {list(strangers[0].names)}, but an earlier "
            f"experiment has {list(names)}. Give every experiment the same columns."
        )
    for table in strangers[:1]:
        if len(table.names) == len(names) and not (_are_places(names) or _are_places(table.names)):
            warn(
                f"{table.name} has columns {list(table.names)}, where {list(names)} were expected. "
                "They are taken by position; rename them to be sure."
            )
    categories = known.categories if known else _categories(ordered) if code else ()
    return [_coded(table, categories) for table in ordered], Columns(names, categories)


def in_order_of(table: Table, observed: tuple[str, ...], states: tuple[str, ...]) -> Table:
    """y with each column that has the name of a state in the place where that state is observed."""
    names = list(table.names)
    if (
        len(names) != len(observed)
        or len(set(names)) < len(names)
        or len(set(observed)) < len(names)
    ):
        return table
    if strangers := [name for name in names if name in states and name not in observed]:
        raise ValueError(
            f"{table.name} has a column {strangers[0]!r}, but the model observes {list(observed)}. "
            "Name that state in observe=, or rename the column."
        )
    others = (name for name in names if name not in observed)
    return _in_order(table, tuple(name if name in names else next(others) for name in observed))


def _are_places(names: tuple[str, ...]) -> bool:
    """Whether these are the numbers that pandas gives to columns with no names."""
    return all(name.isdigit() for name in names)


def _in_order(table: Table, names: tuple[str, ...]) -> Table:
    by_name = {column.name: column for column in table.columns}
    unique = len(by_name) == len(table.columns) and len(set(names)) == len(names)
    if not (names and unique and by_name.keys() >= set(names)):
        return table
    return replace(table, columns=tuple(by_name[name] for name in names))


def _words(column: Column) -> list[str | None]:
    """None where a sample is lost."""
    return [(_tidy(v) or None) if isinstance(v, str) else None for v in column.values]


def _tidy(word: str) -> str:
    return unicodedata.normalize("NFC", word).replace("\0", "").strip()


def _warn_of_spellings(label: str, levels: Iterable[str]) -> None:
    first: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        if first.setdefault(plain, level) != level:
            warn(
                f"{label} holds both {first[plain]!r} and {level!r}, which are taken as different "
                "categories. If they are one, spell them alike."
            )
            return


def _categories(tables: list[Table]) -> tuple[tuple[str, ...], ...]:
    found: list[dict[str, None]] = [{} for _ in range(max(len(t.columns) for t in tables))]
    declared = set()
    for table in tables:
        for i, column in enumerate(table.columns):
            if not column.is_text:
                if len(column.levels) > 2 and table is tables[0]:
                    warn(
                        f"{table.label(column)} has numbers for categories, and is taken as a "
                        'quantity. For a column each, call .cat.rename_categories("no. {}".format).'
                    )
                continue
            words = [word for word in _words(column) if word]
            levels = [*map(_tidy, column.levels or ())] or sorted(set(words))
            numeric = _IS_NUMBER.fullmatch if column.levels else _STARTS_AS_NUMBER.match
            mixed = any(not isinstance(v, str) and v is not None and v == v for v in column.values)
            odd = [*filter(numeric, words)]
            if not (mixed or column.levels) and 0 < len(odd) < len(words) / 2:
                raise TypeError(
                    f"{table.label(column)} holds words, but {odd[0]!r} at row "
                    f"{_words(column).index(odd[0])} starts as a number. If they are categories, "
                    'call .astype("category"); if words mark gaps, read it with na_values=[...].'
                )
            dates = not column.levels and all(map(DATE.match, levels))
            if mixed or dates or any(map(numeric, levels)) or not levels:
                refuse_text(table, column)
            found[i] |= dict.fromkeys(levels)
            declared |= {i} if column.levels else set()
            if len(found[i]) > _MOST_CATEGORIES:
                raise ValueError(
                    f"{table.label(column)} holds {len(found[i])} different words, such as "
                    f"{levels[0]!r}; categories may have {_MOST_CATEGORIES}. Drop or group them."
                )
    for i, column in enumerate(tables[0].columns):
        _warn_of_spellings(tables[0].label(column), () if i in declared else found[i])
    categories = tuple(
        tuple(levels if i in declared else sorted(levels)) for i, levels in enumerate(found)
    )
    return categories if any(categories) else ()


def _coded(table: Table, categories: tuple[tuple[str, ...], ...]) -> Table:
    if not categories or len(table.columns) != len(categories):
        return table
    columns = []
    for column, levels in zip(table.columns, categories, strict=True):
        if not levels:
            columns.append(column)
            continue
        words = _words(column)
        for row, (word, entry) in enumerate(zip(words, column.values, strict=True)):
            lost = word is None and (isinstance(entry, str) or entry is None or entry != entry)
            if not (lost or word in levels):
                raise ValueError(
                    f"{table.label(column)} holds {entry!r} at row {row}, but its categories are "
                    f"{list(levels)}. Use one of those, or fit again with data that has it."
                )
        for level in levels:
            flags = [np.nan if word is None else word == level for word in words]
            columns.append(Column(f"{column.name}={level}", np.array(flags, np.float64)))
    return replace(table, columns=tuple(columns))
