"""The one screen for bad readings, of training data and of new data.

Values alone decide only what cannot be a reading. All else that looks odd is a suspect, which stays
unless a fitted model cannot explain it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Flags
from torchgpssm.data import changes, readings
from torchgpssm.data.readings import Usual
from torchgpssm.data.record import Record, Schema, numbered
from torchgpssm.data.regressions import Rows


class Kind(Enum):
    IMPOSSIBLE = auto()  # no model is asked
    CODE = auto()  # an input that looks like one; it is cleared only if y responds to it
    FROZEN = auto()  # named in any case
    ODD = auto()  # named only if it is not explained
    JUMP = auto()  # the same, but it stays in any case


@dataclass(frozen=True, eq=False)
class Finding:
    column: int  # among those of y and then of u
    rows: np.ndarray  # their places among the rows that were screened
    what: str  # for a jump, with the mend
    kind: Kind


class Suspects(NamedTuple):
    """What a model is asked about.

    Attributes:
        places: the record's row for each row that was screened.
        record_without: gives the record without those findings, nor any that are impossible.
    """

    findings: list[Finding]
    places: np.ndarray
    record_without: Callable[[list[Finding]], Record]


class Screen(NamedTuple):
    """With `masks`, bad readings become gaps; without, they are only named.

    Attributes:
        usual: for new data, each column of y and then of u as it was in training.
        judge: gives the suspects that a model cannot explain. With None there is no model yet.
    """

    masks: bool
    usual: tuple[Usual, ...] | None = None
    judge: Callable[[Suspects], list[Finding]] | None = None


def rows_of(record: Record) -> Rows:
    y, u = (part.detach().double().cpu().numpy() for part in (record.measured, record.u))
    return Rows(y, u, np.isin(np.arange(len(y)), record.offsets))


def usual_of(record: Record, with_codes: bool) -> tuple[Usual, ...]:
    """Of each column. A record that was screened with no masks may still be `with_codes`."""
    found = []
    for column in np.hstack(rows_of(record)[:2]).T:
        codes = readings.codes(column, Usual()) if with_codes else []
        found.append(Usual.of(column[~np.isin(column, [c.value for c in codes if c.certain])]))
    return tuple(found)


def findings_in(rows: Rows, screen: Screen) -> list[Finding]:
    table, outputs, found = np.hstack([rows.y, rows.u]), rows.y.shape[1], []
    usual = screen.usual or (Usual(),) * table.shape[1]
    y, u = table[:, :outputs], table[:, outputs:]

    def note(column: int, flags: Flags, what: str, kind: Kind) -> None:
        """Later tests do not see what an earlier one found."""
        if flags.any():
            found.append(Finding(column, np.flatnonzero(flags), what, kind))
            table[flags, column] = np.nan

    outside = [i for i, extent in enumerate(usual) if (extent.distance(table[:, i]) > 0).any()]
    for i in outside:
        for value, certain in readings.codes(table[:, i], usual[i]):
            # A dose or a valve may well be at 99, but hardly at −999 or at the end of the numbers.
            kind = Kind.CODE if i >= outputs and 0 < value < 1e9 else Kind.IMPOSSIBLE
            what = f"is {value:g}, which looks like a code for no reading,"
            note(i, table[:, i] == value, what, kind if certain else Kind.ODD)
    for i in range(outputs if len(y) > 5 else 0):
        repeats = readings.filled_forward(y[:, i], u)
        note(i, repeats, "repeats slow samples that were filled forward", Kind.IMPOSSIBLE)
        frozen = readings.frozen(y[:, i], usual[i])
        # A value at which it rests more than once may well be a limit.
        limits = frozen & np.isin(y[:, i], readings.recurring_rests(y[:, i]))
        mend = "rests at one value again and again. If it is frozen there, set those rows to NaN"
        note(i, limits, mend, Kind.JUMP)
        note(i, frozen & ~limits, "is frozen at one value", Kind.FROZEN)
        # A likelihood of the user's own may well expect outliers.
        if screen.masks and i in outside:
            jump = readings.jumps(Rows(y[:, i : i + 1], u, rows.first))[:, 0]
            note(i, readings.spikes(y[:, i], jump, usual[i]), "has lone spikes", Kind.ODD)
        if change := changes.wraps_or_resets(y[:, i], rows.first):
            found.append(Finding(i, np.array(change[:1]), change[1], Kind.JUMP))
    return found


def changes_of_plant(rows: Rows) -> list[Finding]:
    """For training rows whose inputs have their dead times."""
    found, mend = [], "Fit the rows from there on, or add an input that marks them"
    for i, column in enumerate(rows.y.T):
        if change := changes.change_of_plant(rows._replace(y=column[:, None])):
            row, what = np.array([change[0] % len(column)]), f"changes its {change[1]}. {mend}"
            found.append(Finding(i, row, what, Kind.JUMP))
    return found


def column_names(schema: Schema, outputs: int, inputs: int) -> tuple[str, ...]:
    names = numbered(schema.outputs.names, "y", outputs)
    return names + numbered(schema.inputs.coded_names, "u", inputs)


def message(
    dropped: list[Finding], kept: list[Finding], names: tuple[str, ...], numbers: np.ndarray
) -> str:
    """The caller knows the rows that were screened by their `numbers`."""
    sentences = []
    for findings, outcome in (
        (dropped, "They are treated as missing."),
        (kept, "They are taken as given: set them to NaN if they are no readings."),
    ):
        for finding in (finding for finding in findings if finding.kind != Kind.JUMP):
            rows = np.sort(numbers[finding.rows]).tolist()
            count = f"{len(rows)} row{'s' * (len(rows) > 1)}"
            sentences.append(
                f"{names[finding.column]} {finding.what} in {count}, starting {rows[:5]}."
            )
        if any(finding.kind != Kind.JUMP for finding in findings):
            sentences.append(outcome)
    for finding in (finding for finding in kept if finding.kind == Kind.JUMP):
        sentences.append(
            f"At row {numbers[finding.rows[0]]}, {names[finding.column]} {finding.what}."
        )
    return " ".join([*sentences, "If all this is real, pass screen=False."])
