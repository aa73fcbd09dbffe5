"""Filtering a record with each member of a mixture."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.data.record import Record, join
from torchgpssm.data.times import Times, joined
from torchgpssm.errors import NumericalError, warn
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
from torchgpssm.samplers.markov import Filtered

METHODS = ("particle", "gaussian")


class FilterState(NamedTuple):
    """Where a filter stopped. Pass it as `state=` to go on; it can be used more than once."""

    points: tuple[Tensor, ...]  # (N, state_dim) for each member
    inputs: Tensor  # the last rows of u, one more than the longest delay
    random_state: Tensor
    method: str
    time: Times | None = None  # of the last row
    rows: int = 2**62  # filtered so far

    def draws(self, mixture: Mixture, group: Group) -> Tensor:
        """(1, size, D) of that row's state, for a group of paths."""
        points = self.points[mixture.members.index(group.member)]
        if group.member.keeps_particles(self.method):
            return points[None, chosen_particles(len(points), group)]
        mean, white = points.mean(0), randn((1, group.size, len(points)), points, group.generator)
        return mean + product(white, points - mean) / len(points) ** 0.5


def chosen_particles(particles: int, group: Group) -> Tensor:
    """(size,) spread evenly over the particles from a random offset, in a random order."""
    generator, device = group.generator, group.member.states.device
    order = torch.randperm(group.size, generator=generator, device=device)
    offset = torch.randint(particles, (), generator=generator, device=device)
    return (order * particles + offset) // group.size


def with_earlier_inputs(u: Tensor, state: FilterState | None, mixture: Mixture) -> Tensor:
    """u (n, ..., U) after the `mixture.memory` rows before it; with no state, its first is held."""
    earlier = u[:1] if state is None else state.inputs[:, *[None] * (u.ndim - 2)]
    return torch.cat([earlier.expand(mixture.memory, *u.shape[1:]), u])


def require_state(state: object, mixture: Mixture, record: Record | None = None) -> None:
    """Refuse a state that is not of these models, and warn if `record` does not follow on it."""
    if not isinstance(state, FilterState):
        raise TypeError(f"state must be a filter result's .state, got a {type(state).__name__}.")
    sizes = [member.path_width for member in mixture.members]
    inputs = (mixture.memory, mixture.first.record.rows(0, 1).drive.shape[1])
    if [x.shape[-1] for x in state.points[: len(sizes)]] != sizes or state.inputs.shape != inputs:
        raise ValueError("state is from the filter of another posterior. Filter with this one.")
    if record is None:
        return
    if len(record.lengths) > 1:
        raise ValueError(
            "state continues one experiment, but the data holds several, or a long gap. Give one."
        )
    clock, times = record.schema.clock if record.intervals is None else None, record.times
    if clock and state.time and times and times.values.dtype.kind == state.time.values.dtype.kind:
        pair = joined([state.time, times[[times.values.argmin()]]])
        step = pair.seconds(clock.calendar)
        if step is None or abs(step[0] / clock.interval - 1) > 0.5:
            warn(
                f"state ends at {pair.values[0]} and these rows start at {pair.values[1]}, but "
                f"they are taken to be {clock} apart. Give the rows between, with NaN for y."
            )


class Pass(NamedTuple):
    """Every member's filter over some rows."""

    start: int
    record: Record  # those rows
    inputs: dict[Member, Tensor]  # as each member saw them
    runs: dict[Member, Filtered]
    survival: Tensor
    state: FilterState


@dataclass(frozen=True)
class FilterResult:
    """A pass over T rows; several experiments lie end to end.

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


def _run_filter(member: Member, record: Record, how: Filtering, last: Tensor | None) -> Filtered:
    """Over one experiment; `last` (N, d) is [x, u] of the row before it."""
    result = member.filter(record, last, how)
    lost = ~result.log_likelihood.isfinite() | ~result.last.isfinite().all()
    if not lost.is_meta and lost.any():
        raise NumericalError(
            f"The filter lost the state at row {int(result.log_likelihood.isfinite().sum())}: no "
            "particle gives y a finite density. Check the data's units, or set that row to NaN."
        )
    return result


def passes(
    mixture: Mixture, record: Record, how: Filtering, state: FilterState | None
) -> Iterator[Pass]:
    """Over one experiment, in pieces that bound the memory.

    Until a dead time has passed, the inputs that act are invented. A black box has too little
    process noise to recover from that, so it starts anew there, as it did in training.
    """
    members, memory, size = mixture.members, mixture.memory, len(record)
    if how.method == "gaussian":
        size = piece_size(sum(m.numbers_a_row for m in members), record.y, 2**22)
    else:
        require_room(size, how.particles)
    done = 0 if state is None else state.rows
    anew = {m: max(m.model.input_delays, default=0) - done for m in members if m.black_box}
    restarts = (row for row in anew.values() if 0 < row < len(record))
    for start, stop in pairwise(sorted({*range(0, len(record), size), *restarts, len(record)})):
        part, inputs, runs = record.rows(start, stop), {}, {}
        u = with_earlier_inputs(part.drive, state, mixture)
        for i, member in enumerate(members):
            seen, last = member.delayed(u), None
            if state is not None and start != anew.get(member):
                last = join(state.points[i], seen[memory - 1])
            inputs[member] = seen[memory:]
            runs[member] = _run_filter(
                member, replace(part, u=seen[memory:], intervals=None), how, last
            )
        points = tuple(run.last for run in runs.values())
        survival = torch.stack([w * runs[m].survival for m, w in mixture.weights.items()]).sum(0)
        if (
            how.warns
            and how.method == "particle"
            and (message := collapse_message(survival, len(points[0])))
        ):
            warn(message)
        state = FilterState(
            points, u[-memory:], how.generator.get_state(), how.method, None, done + stop
        )
        yield Pass(start, part, inputs, runs, survival, state)


def filter_record(
    mixture: Mixture, record: Record, how: Filtering, state: FilterState | None
) -> FilterResult:
    """The states in the result are the first member's."""
    states, one_steps, survivals, total = list[Prediction](), [], [], record.y.new_zeros(())
    for offset, experiment in zip(record.offsets, record.experiments(), strict=True):
        for done in passes(mixture, experiment, how, state):
            rows = picker(record, offset + done.start, offset + done.start + len(done.record))
            x = _rows(done.runs[mixture.first].states, rows)
            size = mixture.first.model.state_dim
            parts = x if isinstance(x, Normal) else Normal(x[..., :size], x.new_zeros(size))
            states.append(SampledMixture(parts))
            one_steps.append(one_step(mixture, done, rows))
            if mixture.widths is None:
                each = [
                    done.runs[m].log_likelihood + math.log(w) for m, w in mixture.weights.items()
                ]
                total = total + torch.stack(each).logsumexp(0).sum()
            else:
                whole = one_steps[-1] if isinstance(rows, slice) else one_step(mixture, done)
                total = total + whole.log_prob(done.record.measured).sum()
            survivals.append(done.survival)
    stamped = record.times is not None and (record.times.tell_time or record.intervals is not None)
    last = record.times[[record.given_rows.argmax()]] if stamped and record.times else None
    return FilterResult(
        end_to_end(states, record),
        end_to_end(one_steps, record, record.schema.outputs.names),
        total,
        record.picked(torch.cat(survivals), 0),
        done.state._replace(time=last),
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
        distributions = [member.output_distribution(*own) for member, own in given.items()]
        places = torch.arange(sum(sizes), device=like.device)[None, index]
        return LikelihoodMixture(distributions, places)
    parts = mixture.clipped({member: member.output_parts(*own) for member, own in given.items()})
    pooled = parts[0] if len(parts) == 1 else concatenate(parts, 1).map(lambda v: v[:, index])
    return mixture.prediction(mixture.widened(pooled, like.new_ones(1)))


def collapse_message(survival: Tensor, particles: int) -> str | None:
    """What to say if one particle took nearly all the weight on more than the odd row."""
    collapsed = survival * particles < 1.5
    if survival.is_meta or particles < 50 or collapsed.sum() <= max(2, 0.05 * len(survival)):
        return None
    return (
        f"The particle filter collapsed onto one particle at {int(collapsed.sum())} of "
        f"{len(survival)} rows, first at row {int(collapsed.nonzero()[0])}, so its error bars "
        "are too narrow. Raise num_particles, and check that these data are like the training "
        "data; for outliers use StudentTLikelihood."
    )
