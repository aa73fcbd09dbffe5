"""Filtering users' records with one posterior, or with several pooled."""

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
from torchgpssm.linalg import piece_size, product, randn
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.prediction.ensemble import Ensemble, Role, seen_inputs
from torchgpssm.prediction.prediction import Prediction, SampledMixture, end_to_end, picker
from torchgpssm.prediction.snapshot import Snapshot
from torchgpssm.samplers.filters import gaussian_filter, particle_filter
from torchgpssm.samplers.markov import Filtered

METHODS = ("particle", "gaussian")


class FilterState(NamedTuple):
    """Where a filter stopped. Pass it as `state=` to go on; it can be used more than once."""

    points: tuple[Tensor, ...]  # (N, state_dim) for each pooled model
    inputs: Tensor  # the last rows of u, one more than the longest delay
    random_state: Tensor
    method: str
    time: Times | None = None  # of the last row
    rows: int = 2**62  # filtered so far

    def draws(self, role: Role) -> Tensor:
        """(1, size, D) of that row's state, for one of the pooled models."""
        points = self.points[role.member]
        if self.method == "particle":
            order = torch.randperm(role.size, generator=role.generator, device=points.device)
            return points[None, order * len(points) // role.size]
        mean, white = points.mean(0), randn((1, role.size, len(points)), points, role.generator)
        return mean + product(white, points - mean) / len(points) ** 0.5


def require_state(state: object, ensemble: Ensemble, record: Record | None = None) -> None:
    """Refuse a state that is not of these models, and warn if `record` does not follow on it."""
    if not isinstance(state, FilterState):
        raise TypeError(f"state must be a filter result's .state, got a {type(state).__name__}.")
    sizes, model = [snapshot.model.state_dim for snapshot in ensemble.everyone], ensemble.lead.model
    inputs = (max(model.input_delays, default=0) + 1, model.input_dim)
    if [x.shape[-1] for x in state.points[: len(sizes)]] != sizes or state.inputs.shape != inputs:
        raise ValueError("state is from the filter of another posterior. Filter with this one.")
    if record is None:
        return
    if len(record.lengths) > 1:
        raise ValueError(
            "state continues one experiment, but the data holds several, or a long gap. Give one."
        )
    clock, times = record.schema.clock, record.times
    if clock and state.time and times and times.values.dtype.kind == state.time.values.dtype.kind:
        pair = joined([state.time, times[[times.values.argmin()]]])
        step = pair.seconds(clock.calendar)
        if step is None or abs(step[0] / clock.interval - 1) > 0.5:
            warn(
                f"state ends at {pair.values[0]} and these rows start at {pair.values[1]}, but "
                f"they are taken to be {clock} apart. Give the rows between, with NaN for y."
            )


class Pass(NamedTuple):
    """Every model's filter over some rows."""

    start: int
    record: Record  # those rows, with the inputs delayed
    runs: list[Filtered]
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


def run_filter(
    snapshot: Snapshot,
    record: Record,
    method: str,
    particles: int,
    generator: torch.Generator,
    last: Tensor | None = None,
) -> Filtered:
    """One model over one experiment; `last` (N, d) is [x, u] of the row before it."""
    model = snapshot.markov if method == "particle" else snapshot.averaged
    step = None if last is None else model.transition(last)
    if method == "particle":
        result = particle_filter(
            model, record, step, particles if last is None else len(last), generator
        )
    else:
        result = gaussian_filter(model, record, step)
    lost = ~result.log_likelihood.isfinite() | ~result.last.isfinite().all()
    if not lost.is_meta and lost.any():
        raise NumericalError(
            f"The filter lost the state at row {int(result.log_likelihood.isfinite().sum())}: no "
            "particle gives y a finite density. Check the data's units, or set that row to NaN."
        )
    return result


def passes(
    snapshots: list[Snapshot],
    record: Record,
    method: str,
    particles: int,
    generator: torch.Generator,
    state: FilterState | None,
) -> Iterator[Pass]:
    """Over one experiment whose inputs are not yet delayed, in pieces that bound the memory.

    Before a dead time has passed, the inputs that act are invented. A direct fit has too little
    process noise to recover from that, so it starts anew there, as it did in training.
    """
    delays, size = snapshots[0].model.input_delays, len(record)
    if method == "gaussian":
        size = piece_size(sum(s.model.state_dim**2 for s in snapshots), record.y, 2**22)
    longest, done = max(delays, default=0), 0 if state is None else state.rows
    anew = longest - done if snapshots[0].weight_draws is not None else -1
    edges = sorted({*range(0, len(record), size), min(max(anew, 0), len(record)), len(record)})
    for start, stop in pairwise(edges):
        part = record.rows(start, stop)
        earlier = part.u[:1].expand(longest + 1, -1) if state is None else state.inputs
        seen, inputs = seen_inputs(part.u, earlier, delays), torch.cat([earlier, part.u])
        part, given = replace(part, u=seen[1:]), list[Tensor | None]([None] * len(snapshots))
        if state is not None and start != anew:
            given = [join(x, seen[0]) for x in state.points]
        runs = [
            run_filter(snapshot, part, method, particles, generator, last)
            for snapshot, last in zip(snapshots, given, strict=False)
        ]
        if method == "particle":
            warn_if_collapsed(
                torch.stack([run.survival for run in runs]).mean(0), len(runs[0].last)
            )
        points = tuple(run.last for run in runs)
        state = FilterState(
            points, inputs[-len(earlier) :], generator.get_state(), method, None, done + stop
        )
        yield Pass(start, part, runs, state)


def filter_record(
    ensemble: Ensemble,
    record: Record,
    method: str,
    particles: int,
    generator: torch.Generator,
    state: FilterState | None,
) -> FilterResult:
    """Filter `record`, whose inputs are not yet delayed. The states are the first model's."""
    states, one_steps, survivals, total = list[Prediction](), [], [], record.y.new_zeros(())
    for offset, experiment in zip(record.offsets, record.experiments(), strict=True):
        for done in passes(ensemble.everyone, experiment, method, particles, generator, state):
            first, runs = offset + done.start, done.runs[: len(ensemble.teams[0].snapshots)]
            rows = picker(record, first, first + len(done.record))
            lead = _rows(runs[0].states, rows)
            parts = (
                lead if isinstance(lead, Normal) else Normal(lead, lead.new_zeros(lead.shape[-1]))
            )
            states.append(SampledMixture(parts))
            one_steps.append(one_step(ensemble, runs, done.record.u, rows))
            if ensemble.widths is None:
                densities = torch.stack([run.log_likelihood for run in runs])
                total = total + (densities.logsumexp(0) - math.log(len(runs))).sum()
            else:
                whole = (
                    one_steps[-1]
                    if isinstance(rows, slice)
                    else one_step(ensemble, runs, done.record.u)
                )
                total = total + whole.log_prob(done.record.measured).sum()
            survivals.append(torch.stack([run.survival for run in runs]).mean(0))
    stamped = record.times is not None and record.times.are_stamps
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


def one_step(
    ensemble: Ensemble, runs: list[Filtered], u: Tensor, rows: Tensor | slice = slice(None)
) -> Prediction:
    """y given the earlier rows, as the equal mixture of the first team's models."""
    snapshots, u = ensemble.teams[0].snapshots, u[rows]
    states = [_rows(run.predicted, rows) for run in runs[: len(snapshots)]]
    if len(snapshots) == 1 and ensemble.widths is None:
        return snapshots[0].outputs(states[0], u)
    parts = [snapshot.output_parts(x, u) for snapshot, x in zip(snapshots, states, strict=True)]
    pooled = concatenate(parts, 1)
    if len(parts) > 2 and ensemble.widths is not None:
        pooled = _without_strays(pooled)
    return SampledMixture(ensemble.widened(pooled, u.new_ones(1)))


def _without_strays(parts: Normal) -> Normal:
    """Parts (n, K, P), drawn in to four robust standard deviations from their median.

    All have seen the same rows, so one that is far from the rest has lost track of the state. A
    model with little process noise can, where the data leaves what it was trained on.
    """

    def median(values: Tensor) -> Tensor:
        return values.median(1, keepdim=True).values

    center = median(parts.mean)
    reach = 4 * ((1.48 * median((parts.mean - center).abs())) ** 2 + median(parts.variance)).sqrt()
    return Normal(parts.mean.clamp(center - reach, center + reach), parts.spread, parts.full)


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


def warn_if_collapsed(survival: Tensor, particles: int) -> None:
    if message := collapse_message(survival, particles):
        warn(message)
