"""The one place where users' data is checked, converted, joined and masked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data import grid, pairing
from torchgpssm.data.arrays import refuse, rows_of, warn_of_lost_gradient
from torchgpssm.data.columns import Columns, in_order_of, matched
from torchgpssm.data.experiments import listed, runs_by_label, runs_in, unpacked
from torchgpssm.data.intervals import (
    intervals_of,
    refuse_time,
    row_labels,
    timings,
    with_index_as_time,
)
from torchgpssm.data.record import Record, Schema, bridged, record_from
from torchgpssm.data.screen import Screen
from torchgpssm.data.screening import Run, Screening
from torchgpssm.data.tables import Data, Table, read_table
from torchgpssm.data.times import Times, find_clock, joined, restarts
from torchgpssm.errors import warn

_DONE = {
    "order": "They have been sorted.",
    "repeats": "Equal rows are dropped and others averaged. Give several experiments as a list.",
    "absent": "They are filled in as gaps, and a long gap starts a new experiment.",
    "runs": "Each is taken as an experiment. To join them, pass .to_numpy().",
    "lost": f"Gaps of up to {grid.SHORT_GAP} rows are interpolated; longer ones split the record.",
}
_LEFT = "This call takes the rows as they are; fit and filter would put that right."


@dataclass(frozen=True)
class Expected:
    """What a call asks of its data.

    Attributes:
        like: a tensor with the dtype and device wanted.
        output_dim, input_dim: the widths required; None takes the first experiment's.
        schema: that of the fit, for new data.
        future: y may be None, and u has `steps` more rows than it; None is as many as it has.
        as_given: the rows may not be sorted, filled or split, since states go with them.
        gradients: the record keeps those of y and u.
        unmeasured: accept a record in which nothing was measured.
        continuous: the model is in continuous time, so rows may lie at any times.
        events: an input may be an event at one row, so a lost one cannot be filled in.
        declared_start: the model says where an experiment starts, so none may be split in two.
        output_states, state_names: the states that y measures, if that is all it does; and all.
        time, after: for such a model, the caller's `time`, and that of the row before these.
        screen: how to look for bad readings; None takes every value as given.
        seasonal: lay the rows out by the wall clock, if y has a pattern that follows that.
        streamed: later rows may say nothing of earlier ones, so all stay as given, with NaN in u.
    """

    like: Tensor
    output_dim: int | None = None
    input_dim: int | None = None
    schema: Schema | None = None
    future: bool = False
    steps: int | None = None
    as_given: bool = False
    gradients: bool = False
    unmeasured: bool = False
    continuous: bool = False
    events: bool = False
    declared_start: bool = False
    output_states: tuple[str, ...] = ()
    state_names: tuple[str, ...] = ()
    time: Data = None
    after: Times | None = None
    screen: Screen | None = None
    seasonal: bool = False
    streamed: bool = False


def as_record(y: Data, u: Data, expected: Expected) -> Record:
    """Read the tables, match their columns, split experiments, follow the time axis, mask gaps."""
    if not expected.continuous:
        refuse_time(expected.time)
    notes: dict[str, str] = {}
    outputs, inputs, schema = _tables(*unpacked(y, u), expected)
    runs = _runs(outputs, inputs, schema, expected, notes)
    layouts = [grid.Layout(np.arange(len(run.y)), [len(run.y)]) for run in runs]
    stamps = [run.times for run in runs if run.times is not None and run.times.tell_time]
    stamps = stamps if len({times.are_stamps for times in stamps}) == 1 else []
    if not schema.time_name:
        schema = schema._replace(time_name=_time_name([*outputs, *inputs], stamps))
    intervals = None
    if expected.continuous:
        steps = [intervals_of(r.timing, r.times, expected.after) for r in runs if r.times]
        intervals = torch.from_numpy(np.concatenate(steps)).to(expected.like)
        dated = len(stamps) == len(runs) < len(intervals) and stamps[0].are_stamps
        if dated and (even := find_clock(stamps, None)):
            schema = schema._replace(clock=even[0])
    elif len(stamps) == len(runs) and not expected.streamed:
        found, clock = grid.lay_out(stamps, schema.clock, runs[0].u.shape[1] > 0, notes)
        if (
            expected.seasonal
            and clock
            and grid.follows_wall_clock(stamps, [r.y for r in runs], clock)
        ):
            found, clock = grid.lay_out(
                stamps, clock._replace(calendar="wall"), runs[0].u.shape[1] > 0, {}
            )
        layouts = layouts if expected.as_given else found
        schema = schema._replace(clock=clock or schema.clock)
    assemble = partial(_assembled, layouts, schema, expected, intervals)
    if expected.screen is None or expected.like.is_meta:
        return _announced(assemble(runs, notes), y is None, expected, notes)
    screening = Screening(runs, layouts, schema, expected.screen, assemble)
    # The gaps in u that the caller is told of here are those that the caller left.
    _announced(screening.record_without([], notes), y is None, expected, notes)
    return screening.settled()


def _time_name(tables: list[Table], stamps: list[Times]) -> str:
    if stamps and stamps[0].are_stamps:
        return "Time (s)"
    timed = (t.index for t in tables if t.index is not None and t.times and t.times.numeric)
    return next((str(index.names[-1] or "") for index in timed), "")


def _announced(record: Record, is_future: bool, expected: Expected, notes: dict) -> Record:
    if not (expected.unmeasured or is_future or expected.like.is_meta or record.observed.any()):
        raise ValueError("y is wholly missing: every entry is NaN. Give at least one measurement.")
    for kind, note in notes.items():
        done = _LEFT if expected.as_given and kind != "lost" else _DONE.get(kind)
        warn(f"{note}. {done}" if kind in _DONE else note)
    return record


def _tables(y: Data, u: Data, expected: Expected) -> tuple[list[Table], list[Table], Schema]:
    if y is None and not expected.future:
        raise TypeError("y is None. Give an array of shape (T, channels).")
    if u is None and expected.input_dim:
        raise ValueError(f"u is missing, but input_dim is {expected.input_dim}. Pass the inputs.")
    outputs, inputs = (
        [] if data is None else [read_table(part, label) for label, part in listed(data, name)]
        for name, data in (("y", y), ("u", u))
    )
    if outputs and inputs and len(inputs) != len(outputs):
        raise ValueError(
            f"y holds {len(outputs)} experiments and u holds {len(inputs)}. Give a list of "
            "arrays of the same length for both, or one (T, channels) array for each."
        )
    if expected.continuous and expected.time is None:
        outputs, inputs = ([*map(with_index_as_time, tables)] for tables in (outputs, inputs))
    if not expected.gradients:
        warn_of_lost_gradient([*outputs, *inputs])
    known, schema = expected.schema, expected.schema or Schema()
    schema = schema if known else schema._replace(screened=expected.screen is not None)
    if outputs and expected.output_states and not schema.outputs.names:
        outputs = [in_order_of(t, expected.output_states, expected.state_names) for t in outputs]
    if outputs:
        outputs, columns = matched(outputs, known.outputs if known else None)
        schema = schema._replace(outputs=columns)
    if inputs:
        inputs, columns = matched(inputs, known.inputs if known else None, code=True)
        schema = schema._replace(inputs=columns)
    if outputs and inputs:
        pairs, wanted = zip(outputs, inputs, strict=True), (expected.future, expected.steps)
        outputs = [pairing.on_rows_of_inputs(*pair, *wanted) for pair in pairs]
    return outputs, inputs, schema


def _runs(
    outputs: list[Table], inputs: list[Table], schema: Schema, expected: Expected, notes: dict
) -> list[Run]:
    like, count, offset, runs = expected.like, max(len(outputs), len(inputs), 1), 0, []
    ys = rows_of(outputs, expected.output_dim, like, "output_dim", Columns())
    us = rows_of(inputs, expected.input_dim, like, "input_dim", schema.inputs)
    pairing.note_unparsed_index([*outputs, *inputs], notes)
    if expected.continuous and expected.time is None:
        pairing.refuse_text_among_times([*outputs, *inputs])
    if expected.continuous and expected.time is None and "text" in notes:
        raise ValueError(f"A physical model needs to know the time. {notes['text']}")
    for i, timing in enumerate(timings(expected.time, count)):
        y = ys[i] if ys else like.new_zeros(0, expected.output_dim or 1)
        y_table, u_table = (tables[i] if tables else None for tables in (outputs, inputs))
        steps = expected.steps if expected.future else 0
        if steps is None and u_table is None and isinstance(timing, Times):
            steps = max(1, len(timing) - len(y))
        steps = pairing.future_rows(y_table, u_table, steps)
        u = us[i] if us else like.new_zeros(len(y) + steps, 0)
        if expected.events:
            mend = "With a jump it may be a dose, so it is not filled in. Give 0 for no dose."
            refuse(u.isnan(), "u", "is NaN", mend)
        if not expected.gradients:
            y, u = y.detach(), u.detach()
        order = pairing.order_of_inputs(y_table, u_table)
        u = u if order is None else u[torch.from_numpy(order).to(u.device)]
        times = pairing.labels(y_table, u_table, order, steps, schema.clock)
        y = torch.cat([y, y.new_full((steps, y.shape[1]), torch.nan)])
        if expected.continuous:
            times = row_labels(timing, times, len(y), expected.after)
        rows = np.arange(len(y))
        whole = Run(y, u, rows >= len(y) - steps, times, offset + rows, timing)
        offset += len(y)
        indexed = [t.index for t in (u_table, y_table) if t and t.index is not None]
        index = indexed[0] if indexed and len(indexed[0]) == len(y) else None
        runs += _split(
            whole, index if order is None or index is None else index[order], expected, notes
        )
        if index is None and indexed and runs_in(indexed[0]):
            raise ValueError(
                "The index of y holds several experiments, so the future is not clear. Give u "
                "with such an index too, or give lists of experiments."
            )
    return runs


def _split(run: Run, index: Data, expected: Expected, notes: dict[str, str]) -> list[Run]:
    if not (run.times and run.times.numeric):
        parts = runs_in(index)
    elif getattr(index, "nlevels", 1) > 1:
        parts = runs_by_label(index)
    else:
        parts = restarts(run.times.values, expected.continuous)
    if parts is None:
        return [run]
    notes["runs"] = f"The index starts anew in {len(parts)} runs"
    if expected.continuous and getattr(index, "nlevels", 1) > 1:
        del notes["runs"]  # That is what such an index is for.
    if expected.as_given:
        return [replace(run, times=None)]
    pieces = []
    for rows in parts:
        picked, times = torch.from_numpy(rows).to(run.y.device), run.times and run.times[rows]
        columns = (run.y[picked], run.u[picked], run.ahead[rows], times, run.rows[rows])
        pieces.append(Run(*columns, run.timing))
    return pieces


def _assembled(
    layouts: list[grid.Layout],
    schema: Schema,
    expected: Expected,
    intervals: Tensor | None,
    runs: list[Run],
    notes: dict[str, str],
) -> Record:
    ys, us, lengths = [], [], list[int]()
    given, ahead = (np.zeros(sum(len(run.y) for run in runs), kind) for kind in (np.int64, bool))
    for run, layout in zip(runs, layouts, strict=True):
        y = grid.on_grid(run.y, layout)
        u = grid.on_grid(run.u, layout)
        edges = set(np.cumsum(layout.lengths))
        given[run.rows], ahead[run.rows] = sum(lengths) + layout.places, run.ahead
        if lost := not (u.is_meta or expected.streamed) and bool(u.isnan().any()):
            y, more = _masked_where_inputs_are_lost(run, layout, y, u, expected, notes)
            edges |= more
        split = np.diff([0, *sorted(edges)]).tolist()
        held = schema.inputs.are_categories
        us.append(bridged(u, split, held) if lost else u)
        ys.append(y)
        lengths += split
    record = replace(record_from(torch.cat(ys), torch.cat(us), tuple(lengths)), intervals=intervals)
    labels = [run.times for run in runs if run.times is not None]
    order = np.argsort(np.concatenate([run.rows for run in runs]))
    times = joined(labels)[order] if len(labels) == len(runs) else Times(np.arange(len(given)))
    record = replace(record, first_time=times[[given.argmin()]] if len(given) else None)
    if expected.future:
        return replace(record, schema=schema, given=given[ahead], times=times[ahead])
    moved = not np.array_equal(given, np.arange(len(record)))
    return replace(record, schema=schema, given=given if moved else None, times=times)


def _masked_where_inputs_are_lost(
    run: Run, layout: grid.Layout, y: Tensor, u: Tensor, expected: Expected, notes: dict[str, str]
) -> tuple[Tensor, set[int]]:
    """y without the rows of long gaps in u, and the rows at which those end."""
    lost = run.u.isnan()
    refuse(lost.all(0, keepdim=True), "u", "is NaN throughout, starting", "Drop that column.")
    if not lost.any():
        return y, set()
    row, column = lost.nonzero()[0].tolist()
    notes["lost"] = f"u is NaN at row {row}, column {column} ({int(lost.sum())} in all)"
    present, future = (np.zeros(len(u), bool) for _ in range(2))
    present[layout.places], future[layout.places[run.ahead]] = True, True
    rows, edges, y = np.flatnonzero(present), set(), y.clone()
    for first, last in grid.long_gaps(u[torch.from_numpy(rows).to(u.device)]):
        start, stop = rows[first], rows[last - 1] + 1
        if expected.as_given or future[start : stop + 1].any():
            cause = f"{notes['screen']} " if "screen" in notes else ""
            raise ValueError(
                f"{cause}{notes['lost']}, and for {last - first} rows on end. This call can only "
                f"interpolate {grid.SHORT_GAP}: fill them in, or split the record there."
            )
        if expected.declared_start and stop < len(u):
            raise ValueError(
                f"{notes['lost']}, and for {last - first} rows on end. The state after that is "
                "unknown, and the declared first states do not hold there. Fill u in, or drop "
                "the later rows. Or declare none: make each Free, with no prior and no bound but 0."
            )
        y[start:stop] = torch.nan
        edges |= {stop} if start else set()
    return y, edges
