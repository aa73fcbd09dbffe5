"""New rows whose stamps continue the training record go on from its last state."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch

from torchgpssm.data.intervals import intervals_of
from torchgpssm.data.record import Record
from torchgpssm.data.times import Times, are_one_row_apart
from torchgpssm.posterior.members import mixture_of
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.prediction.filtering import FilterState, passes
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.mixture import Mixture

# By the filter's method, the last rows from which it finds the state. Only the Gaussian one
# serves models that remember for long, such as those with a season.
_FILTERED_ROWS = {"gaussian": 2000, "particle": 200}
# For a `Physics`, of the longest interval in training: after a longer pause u is not known.
_LONGEST_PAUSE = 1.5


def continued(
    posterior: PosteriorState,
    mixture: Mixture,
    record: Record,
    state: FilterState | None,
    how: Filtering,
) -> tuple[Record, FilterState | None]:
    """The record and the state from which it starts, which is None for a new experiment."""
    if state is not None or mixture.first.is_told_its_start or len(record.lengths) > 1:
        return record, state
    training, start = posterior.record, record.first_time
    if start is None or (row := _latest_row(training)) is None:
        return record, None
    assert training.times is not None
    end = training.times[[row]]
    if record.intervals is None:
        if not are_one_row_apart(end, start, training.schema.clock):
            return record, None
    elif (pause := _pause(posterior, end, start, record)) is None:
        return record, None
    elif not record.intervals[0]:
        first = record.intervals.new_full((1,), pause)
        record = replace(record, intervals=torch.cat([first, record.intervals[1:]]))
    return record, state_after(posterior, row, how)


@torch.no_grad()
def state_after(posterior: PosteriorState, row: int, how: Filtering) -> FilterState:
    """At the end of the training experiment that holds that one of the caller's rows."""
    record, mixture = posterior.record, mixture_of(posterior)
    experiment = np.searchsorted(record.offsets, record.given_rows[row], "right") - 1
    start = record.offsets[experiment]
    stop = start + record.lengths[experiment]
    # A physical model is told its first states, and would have to find any others.
    if not posterior.model.continuous:
        start = max(start, stop - _FILTERED_ROWS[how.method] - mixture.memory)
    quiet = how._replace(warn=None)
    state = deque(passes(mixture, record.rows(start, stop), quiet, None), 1)[0].state
    return state._replace(time=record.times[[row]] if record.is_timed and record.times else None)


def _latest_row(record: Record) -> int | None:
    """Among the caller's. None unless one clock runs through all the experiments."""
    if not (record.is_timed and record.times):
        return None
    stamps, owners = (
        record.times.values,
        np.searchsorted(record.offsets, record.given_rows, "right"),
    )
    latest = int(np.lexsort((record.given_rows, stamps))[-1])
    is_own = owners == owners[latest]
    return None if (stamps[~is_own] >= stamps[is_own].min()).any() else latest


def _pause(posterior: PosteriorState, end: Times, start: Times, record: Record) -> float | None:
    """The time between two records of a `Physics`, if the second continues the first."""
    assert record.intervals is not None and posterior.intervals is not None
    is_counted_from_zero = bool(record.intervals[0]) and not start.tell_time
    kinds = {t.values.dtype.kind if t.are_stamps else "f" for t in (end, start)}
    if is_counted_from_zero or len(kinds) > 1 or start.values[0] < end.values[0]:
        return None
    pause = float(intervals_of(None, start, end)[0])
    # A row that both records hold would have its jump twice.
    is_repeated = pause == 0 and posterior.model.has_jump
    return None if is_repeated or pause > _LONGEST_PAUSE * posterior.intervals.max() else pause
