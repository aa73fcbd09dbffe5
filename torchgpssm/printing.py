"""The parts from which results build their printed summaries."""

from collections.abc import Iterable, Sequence

# A printed table shows so many of its first rows, and its last.
FIRST_ROWS = 4
_MOST_NAMES = 6


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "") or "none"


def labelled(title: str, lines: Iterable[tuple[str, object]]) -> str:
    """A title, and under it each value after its label."""
    rows = [(f"{label}:", value) for label, value in lines]
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:{width}} {value}" for label, value in rows)])


def table(rows: Sequence[Sequence[str]]) -> str:
    """With its first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    )
