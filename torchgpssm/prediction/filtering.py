"""Filtering a record with each member of a mixture."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.record import Record, join, numbered
from torchgpssm.data.times import Times, are_one_row_apart
from torchgpssm.errors import warn
from torchgpssm.limits import require_room
from torchgpssm.linalg import piece_size, product, randn
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.prediction.member import Filtering, Member
from torchgpssm.prediction.mixture import Group, Mixture, in_proportion
from torchgpssm.prediction.prediction import (
    LikelihoodMixture,
    Prediction,
    SampledMixture,
    end_to_end,
    picker,
)
from torchgpssm.printing import counted, labelled, listed
from torchgpssm.smc.markov import KEPT_NUMBERS, Filtered

METHODS = ("particle", "gaussian")


class FilterState(NamedTuple):
    """Where a filter stopped. Pass it as `state=` to go on; it can be used more than once."""

    points: tuple[Tensor, ...]  # (N, state_dim) for each member
    inputs: Tensor  # the last rows of u, one more than the longest delay
    random_state: Tensor
    method: str
    time: Times | None = None  # of the last row
    rows: int = 2**62  # filtered so far
    beliefs: tuple[Any, ...] = ()  # each member's `Filtered.belief`

    def __repr__(self) -> str:
        when = f" at {self.time.labels([0])[0]}" if self.time else ""
        return f"State of the {self.method} filter{when}. Pass it as state= to go on from there."

    def of(self, place: int, how: Filtering) -> Filtering:
        """How the member at that place goes on."""
        return how._replace(belief=self.beliefs[place]) if self.beliefs else how

    def draws(self, mixture: Mixture, group: Group, experiments: int = 1) -> Tensor:
        """(experiments, size, D) of that row's state, for a group of paths."""
        points = self.points[mixture.members.index(group.member)].unflatten(0, (experiments, -1))
        count = points.shape[1]
        if group.member.keeps_particles(self.method):
            return points[:, chosen_particles(count, group)]
        mean = points.mean(1, keepdim=True)
        white = randn((experiments, group.size, count), points, group.generator)
        return mean + product(white, points - mean) / count**0.5


def chosen_particles(particles: int, group: Group) -> Tensor:
    """(size,) spread evenly over the particles from a random offset, in a random order."""
    generator, device = group.generator, group.member.states.device
    order = torch.randperm(group.size, generator=generator, device=device)
    offset = torch.randint(particles, (), generator=generator, device=device)
    return (order * particles + offset) // group.size


def with_earlier_inputs(u: Tensor, state: FilterState | None, mixture: Mixture) -> Tensor:
    """u (n, ..., U) after the `mixture.memory` rows before it; with no state, its first is held."""
    if state is None:
        earlier = mixture.first.before_start(u[:1])
    else:
        earlier = state.inputs[:, *[None] * (u.ndim - 2)]
    return torch.cat([earlier.expand(mixture.memory, *u.shape[1:]), u])


def require_state(state: object, mixture: Mixture, record: Record | None = None) -> None:
    """Refuse a state that is not of these models, and warn if `record` does not follow on it."""
    if not isinstance(state, FilterState):
        raise TypeError(f"state must be a filter result's .state, got a {type(state).__name__}.")
    sizes = [member.path_width for member in mixture.members]
    inputs = (mixture.memory, mixture.first.record.rows(0, 1).drive.shape[1])
    if [x.shape[-1] for x in state.points[: len(sizes)]] != sizes or state.inputs.shape != inputs:
        raise ValueError("state is from the filter of another posterior. Filter with this one.")
    if (home := mixture.first.states.device) != state.inputs.device:
        raise ValueError(
            f"state is on the device {state.inputs.device}, and the posterior on {home}. Move the "
            "posterior back, or filter again where it is."
        )
    if record is None:
        return
    if len(record.lengths) > 1:
        raise ValueError(
            "state can continue only one experiment, but the data holds several, or has a long "
            "gap. Give one stretch of rows, or leave state out."
        )
    clock, times = record.schema.clock if record.intervals is None else None, record.times
    if clock and state.time and times and times.values.dtype.kind == state.time.values.dtype.kind:
        first = record.first_time or times[[times.values.argmin()]]
        if not are_one_row_apart(state.time, first, clock):
            warn(
                f"state ends at {state.time.values[0]} and these rows start at {first.values[0]}, "
                f"but they are taken to be {clock} apart. Give the rows between, with NaN for y."
            )


class Pass(NamedTuple):
    """Every member's filter over some rows."""

    start: int
    record: Record  # those rows
    inputs: dict[Member, Tensor]  # as each member saw them
    runs: dict[Member, Filtered]
    survival: Tensor
    state: FilterState


@dataclass(frozen=True, repr=False)
class FilterResult:
    """What `Posterior.filter` found on T rows. Several experiments lie end to end.

    Attributes:
        states: x[t] given y up to t, (T, state_dim).
        one_step: y[t] given y before t, (T, output_dim).
        log_likelihood: log p(y), a scalar.
        survival: (T,) the particles' effective sample size, as a share of their number.
        state: where the last experiment ended.
    """

    states: Prediction
    one_step: Prediction
    log_likelihood: Tensor
    survival: Tensor
    state: FilterState

    def __repr__(self) -> str:
        rows, size = self.states.mean.shape
        outputs = numbered(self.one_step.names, "y", self.one_step.mean.shape[1])
        lines = [
            ("states", listed(numbered(self.states.names, "x", size))),
            ("one_step", listed(outputs)),
            ("log_likelihood", f"{float(self.log_likelihood):.6g} nats"),
        ]
        if self.state.method == "particle":
            lines += [("survival", f"at least {float(self.survival.min()):.1%} of the particles")]
        return labelled(
            f"Result of the {self.state.method} filter on {counted(rows, 'row')}", lines
        )


def batches(mixture: Mixture, record: Record, numbers_a_row: int) -> Iterator[tuple[int, Record]]:
    """Consecutive experiments that can run side by side, and the row at which they start."""
    most = piece_size(numbers_a_row, record.y, KEPT_NUMBERS)
    most *= all(member.takes_batches for member in mixture.members)
    start, lengths = 0, list[int]()
    for length in record.lengths:
        if lengths and max(length, *lengths) * (len(lengths) + 1) > most:
            yield start, record.rows(start, start + sum(lengths))
            start, lengths = start + sum(lengths), []
        lengths.append(length)
    yield start, record.rows(start, len(record))


def numbers_a_row(mixture: Mixture, how: Filtering) -> int:
    """That the members' filters hold."""
    if how.method == "gaussian":
        return sum(member.numbers_a_row for member in mixture.members)
    return how.particles * sum(member.path_width for member in mixture.members)


def passes(
    mixture: Mixture, record: Record, how: Filtering, state: FilterState | None
) -> Iterator[Pass]:
    """Short experiments go side by side, and a long one in pieces that bound the memory.

    Until a dead time has passed, the inputs that act are invented. A black box has too little
    process noise to recover from that, so it starts anew there, as it did in training.
    """
    for offset, batch in batches(mixture, record, numbers_a_row(mixture, how)):
        several = len(batch.lengths) > 1
        found = (
            [_side_by_side(mixture, batch, how)]
            if several
            else _in_pieces(mixture, batch, how, state)
        )
        for done in found:
            yield done._replace(start=offset + done.start)


def _in_pieces(
    mixture: Mixture, record: Record, how: Filtering, state: FilterState | None
) -> Iterator[Pass]:
    members, memory, size = mixture.members, mixture.memory, len(record)
    if how.method == "gaussian":
        size = piece_size(numbers_a_row(mixture, how), record.y, 2**22)
    else:
        require_room(size, how.particles)
    done = 0 if state is None else state.rows
    anew = {m: max(m.model.input_delays, default=0) - done for m in members if m.black_box}
    restarts = (row for row in anew.values() if 0 < row < len(record))
    for start, stop in pairwise(sorted({*range(0, len(record), size), *restarts, len(record)})):
        part, inputs, runs = record.rows(start, stop), {}, {}
        u = with_earlier_inputs(part.drive, state, mixture)
        for i, member in enumerate(members):
            seen, last, own = member.delayed(u), None, how
            if state is not None and start != anew.get(member):
                last, own = join(state.points[i], seen[memory - 1]), state.of(i, how)
            inputs[member] = seen[memory:]
            runs[member] = member.checked_filter(
                replace(part, u=seen[memory:], intervals=None), last, own
            )
        state = FilterState(
            points=tuple(run.last for run in runs.values()),
            inputs=u[-memory:],
            random_state=how.generator.get_state(),
            method=how.method,
            rows=done + stop,
            beliefs=tuple(run.belief for run in runs.values()),
        )
        yield Pass(start, part, inputs, runs, _survival(mixture, runs), state)


def _side_by_side(mixture: Mixture, record: Record, how: Filtering) -> Pass:
    """Its state holds the points of all the experiments, end to end, and the last one's inputs."""
    inputs, runs = {}, {}
    for member in mixture.members:
        delay = max(member.model.input_delays, default=0) * member.black_box
        seen = record.delayed(member.model.input_delays).split_after(delay)
        found = member.checked_filter(seen, None, how)
        ends = np.searchsorted(np.cumsum(seen.lengths), np.cumsum(record.lengths))
        last = found.last.unflatten(0, (len(seen.lengths), -1))
        last = last[torch.from_numpy(ends).to(last.device)].flatten(0, 1)
        inputs[member], runs[member] = seen.u, found._replace(last=last)
    u = with_earlier_inputs(record.u[record.offsets[-1] :], None, mixture)[-mixture.memory :]
    points, random_state = tuple(run.last for run in runs.values()), how.generator.get_state()
    state = FilterState(points, u, random_state, how.method, None, record.lengths[-1])
    return Pass(0, record, inputs, runs, _survival(mixture, runs), state)


def _survival(mixture: Mixture, runs: dict[Member, Filtered]) -> Tensor:
    return torch.stack([w * runs[m].survival for m, w in mixture.weights.items()]).sum(0)


def log_likelihood_of(mixture: Mixture, done: Pass) -> Tensor:
    """A scalar, for the rows of a pass."""
    if mixture.widths is not None:
        return one_step(mixture, done).log_prob(done.record.measured).sum()
    each = [done.runs[m].log_likelihood + math.log(w) for m, w in mixture.weights.items()]
    return torch.stack(each).logsumexp(0).sum()


def filter_record(
    mixture: Mixture, record: Record, how: Filtering, state: FilterState | None
) -> FilterResult:
    """The states in the result are the first member's."""
    states, one_steps, survivals, total = list[Prediction](), [], [], record.y.new_zeros(())
    for done in passes(mixture, record, how, state):
        rows = picker(record, done.start, done.start + len(done.record))
        x, size = _rows(done.runs[mixture.first].states, rows), mixture.first.model.state_dim
        parts = x if isinstance(x, Normal) else Normal(x[..., :size], x.new_zeros(size))
        states.append(SampledMixture(parts))
        one_steps.append(one_step(mixture, done, rows))
        if mixture.widths is not None and isinstance(rows, slice):
            total = total + one_steps[-1].log_prob(done.record.measured).sum()
        else:
            total = total + log_likelihood_of(mixture, done)
        survivals.append(done.survival)
    last = record.times[[record.given_rows.argmax()]] if record.is_timed and record.times else None
    points = tuple(part.chunk(len(done.record.lengths))[-1] for part in done.state.points)
    return FilterResult(
        end_to_end(states, record, getattr(mixture.first.model, "state_names", ())),
        end_to_end(one_steps, record, record.schema.outputs.names),
        total,
        record.picked(torch.cat(survivals), 0),
        done.state._replace(points=points, time=last),
    )


def _rows(states: Normal | Tensor, rows: Tensor | slice) -> Normal | Tensor:
    if isinstance(states, Tensor):
        return states[rows]
    return states if isinstance(rows, slice) else states.map(itemgetter(rows))


def one_step(mixture: Mixture, done: Pass, rows: Tensor | slice = slice(None)) -> Prediction:
    """y at some `rows` of a pass, given the earlier ones."""
    given = {
        m: (_rows(done.runs[m].predicted, rows), done.inputs[m][rows]) for m in mixture.weights
    }
    sizes = [(x if isinstance(x, Tensor) else x.mean).shape[1] for x, _ in given.values()]
    index, like = in_proportion([*mixture.weights.values()], sizes), done.record.y
    if not mixture.is_gaussian:
        distributions = [member.output_distribution(*part) for member, part in given.items()]
        places = torch.arange(sum(sizes), device=like.device)[None, index]
        return LikelihoodMixture(distributions, places)
    parts = mixture.clipped({member: member.output_parts(*part) for member, part in given.items()})
    pooled = parts[0] if len(parts) == 1 else concatenate(parts, 1).map(lambda v: v[:, index])
    return mixture.prediction(mixture.widened(pooled, like.new_ones(1)))
