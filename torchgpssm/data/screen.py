"""The one screen for bad readings, of training data and of new data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgpssm.data import changes, readings
from torchgpssm.data.grid import Layout
from torchgpssm.data.readings import Usual
from torchgpssm.data.record import Record
from torchgpssm.data.regressions import Flags, Rows, drive, filled, lagged, regress, standardised


class Screen(NamedTuple):
    """With `masks`, bad readings become gaps; without, they are only named.

    Attributes:
        usual: for new data, each column of y and then of u as it was in training.
    """

    masks: bool
    usual: tuple[Usual, ...] | None = None


class Finding(NamedTuple):
    column: int  # among those of y and then of u
    rows: Flags
    what: str
    is_reading: bool = False  # if so, it stays, and `what` holds the mend


def rows_of(record: Record) -> Rows:
    y, u = (part.detach().double().cpu().numpy() for part in (record.measured, record.u))
    return Rows(y, u, np.isin(np.arange(len(y)), record.offsets))


def usual_of(record: Record) -> tuple[Usual, ...]:
    """Of each column, without any codes that a fit was left with."""
    columns = np.hstack(rows_of(record)[:2]).T
    codes = ([c.value for c in readings.codes(own, Usual()) if c.certain] for own in columns)
    return tuple(Usual.of(own[~np.isin(own, bad)]) for own, bad in zip(columns, codes, strict=True))


def screened(
    table: np.ndarray,
    outputs: int,
    layouts: list[Layout],
    numbers: np.ndarray,
    names: tuple[str, ...],
    screen: Screen,
) -> tuple[Flags, str]:
    """The entries of [y, u] to treat as missing, and a warning or "".

    The table's rows are those of the `layouts`, end to end, and the caller knows them by `numbers`.
    """
    lengths = [length for layout in layouts for length in layout.lengths]
    offsets = np.cumsum([0, *(sum(layout.lengths) for layout in layouts)])
    places = np.concatenate([at + own.places for at, own in zip(offsets, layouts, strict=False)])
    order = places.argsort(kind="stable")
    first = np.diff(np.cumsum(lengths).searchsorted(places[order], "right"), prepend=-1) > 0
    found = _findings(Rows(table[order, :outputs], table[order, outputs:], first), screen)
    bad = np.zeros(table.shape, bool)
    for finding in found if screen.masks else ():
        bad[order, finding.column] |= finding.rows & (not finding.is_reading)
    return bad, _message(found, names, numbers[order], screen.masks) if found else ""


def _findings(rows: Rows, screen: Screen) -> list[Finding]:
    table, outputs, found = np.hstack([rows.y, rows.u]), rows.y.shape[1], []
    usual = screen.usual or (Usual(),) * table.shape[1]
    y, u = table[:, :outputs], table[:, outputs:]
    rows = Rows(y, u, rows.first)

    def drop(column: int, flags: Flags, what: str) -> None:
        if flags.any():
            found.append(Finding(column, flags, what))
            table[flags, column] = np.nan

    outside = [
        i
        for i, own in enumerate(usual)
        if ((table[:, i] < own.low) | (table[:, i] > own.high)).any()
    ]
    codes = [(i, code) for i in outside for code in readings.codes(table[:, i], usual[i])]
    for i, (value, certain) in sorted(codes, key=lambda pair: not pair[1].certain):
        places = table[:, i] == value
        if certain or (
            _unexplained(rows, i, places).any()
            if i < outputs
            else _unfelt(rows, i - outputs, places)
        ):
            drop(i, places, f"is {value:g}, which looks like a code for no reading,")
    for i in range(outputs if len(y) > 5 else 0):
        drop(
            i, readings.filled_forward(y[:, i], u), "repeats slow samples that were filled forward"
        )
        drop(i, readings.frozen(y[:, i], usual[i]), "is frozen at one value")
        # A likelihood of the user's own may well expect outliers.
        if screen.masks and i in outside:
            jump = readings.jumps(rows._replace(y=y[:, i : i + 1]))[:, 0]
            drop(
                i,
                _unexplained(rows, i, readings.spikes(y[:, i], jump, usual[i])),
                "has lone spikes",
            )
        change = changes.wraps_or_resets(y[:, i], rows.first)
        if change and not _unexplained(rows, i, np.arange(len(y)) == change[0], True).any():
            change = None
        if not (change or screen.usual) and (
            new := changes.change_of_plant(rows._replace(y=y[:, i : i + 1]))
        ):
            mend = "Fit the rows from there on, or add an input that marks them"
            change = new[0] % len(y), f"changes its {new[1]}. {mend}"
        if change:
            found.append(Finding(i, np.arange(len(y)) == change[0], change[1], True))
    return found


def _unexplained(rows: Rows, output: int, places: Flags, as_step: bool = False) -> Flags:
    """Those of the `places` whose leap in y no input accounts for, as a pump's stopping would."""
    inputs = (
        lagged(standardised(rows.u), rows, range(min(8, len(places) // 20)))
        if places.any()
        else rows.u[:, :0]
    )
    if not inputs.size:
        return places
    y = filled(rows.y[:, output : output + 1])
    y = np.diff(y, axis=0, prepend=y[:1]) if as_step else y
    design, leap = drive(rows._replace(u=inputs)), y - filled(np.where(places[:, None], np.nan, y))
    return places & (np.abs(y - design @ regress(design, y)) > np.abs(leap) / 2)[:, 0]


def _unfelt(rows: Rows, column: int, places: Flags) -> bool:
    """Whether y clearly did not respond to an input's values at those places."""
    given = filled(rows.u)
    u = given.copy()
    u[:, column] = filled(np.where(places, np.nan, rows.u[:, column])[:, None])[:, 0]
    lags, scale = range(min(16, len(u) // (10 * u.shape[1]))), u.std(0) + 1e-12
    moves, y = lagged((given - u) / scale, rows, lags), standardised(rows.y)
    design = drive(
        rows._replace(u=lagged(y, rows, range(1, 3))), lagged((u - u.mean(0)) / scale, rows, lags)
    )
    known, reached = ~np.isnan(rows.y).any(1), moves.any(1)
    if len(lags) < 2 or (clean := known & ~reached).sum() < 3 * design.shape[1]:
        return False
    weights = regress(design[clean], y[clean])
    errors = y - design @ weights
    spread = errors[clean].std(0) + 1e-9
    expected = (moves @ weights[: moves.shape[1]] / spread)[known & reached]
    seen = np.square(errors[known & reached] / spread).sum()
    return bool(expected.size and 10 * max(seen, expected.size) < np.square(expected).sum())


def _message(found: list[Finding], names: tuple[str, ...], numbers: np.ndarray, masks: bool) -> str:
    sentences = []
    for column, flags, what, is_reading in found:
        rows = np.sort(numbers[flags]).tolist()
        if is_reading:
            sentences.append(f"At row {rows[0]}, {names[column]} {what}.")
        else:
            count = f"{len(rows)} row{'s' * (len(rows) > 1)}"
            sentences.append(f"{names[column]} {what} in {count}, starting {rows[:5]}.")
    if not all(finding.is_reading for finding in found):
        sentences.append(
            "They are treated as missing."
            if masks
            else "They are taken as given: set them to NaN if they are no readings."
        )
    return " ".join([*sentences, "If all this is real, pass screen=False."])
