"""The particle filter.

Each row has two phases: weighing the particles, and resampling them. If a row is little work, one
program takes an experiment through all its rows in one launch. Otherwise several programs share the
particles, and a launch ends where they must meet: after each weighing. None waits for another.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.basis import BasisTensors
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import decoded, dense, launch, resident_programs
from torchgpssm.backends.triton.proposals import ProposalTensors, fused_proposal
from torchgpssm.backends.triton.tiles import (
    Values,
    accumulate_weights,
    count_below,
    lanes_from,
    load_row,
    program_number,
    store_row,
)
from torchgpssm.backends.triton.transition import (
    TransitionTensors,
    as_normal,
    as_step,
    fused_transition,
    next_step,
    store_moments,
)
from torchgpssm.data.record import Record
from torchgpssm.model.normal import Normal
from torchgpssm.smc.markov import Filtered, MarkovModel, filter_draws
from torchgpssm.smc.proposals import best_proposal

# A program is often alone on the device, so it has twice the threads of a sweep's. With twice
# the lanes as well, its inner loop would spill registers.
_WARPS = 8
_FEATURE_LANES = tl.constexpr(32)
_LANES = tl.constexpr(256)
_WEIGHTS_AT_ONCE = tl.constexpr(512)
# Beyond so many kernel values, a row takes one program longer than a launch takes the host.
MOST_FOR_ONE_PROGRAM = 2**15


class _FilterRows(NamedTuple):
    """A record, and how its particles are shared. A share is the particles of one program."""

    particles: int
    shares: int  # of an experiment
    span: int  # the particles of a share
    stride: int
    shown: int  # the particles kept of each row
    offsets: Tensor  # (E + 1,)
    u: Tensor
    first: Tensor  # (N, step_width)


class _Stretch(NamedTuple):
    """One launch's phases, of which row t has 2t and 2t + 1; and the random numbers of its rows."""

    begin: int
    end: int
    first_row: int  # of the record, that the draws are for
    draws_a_row: int
    white: Tensor
    uniforms: Tensor


class _FilterRoom(NamedTuple):
    """A lane is one particle of one experiment.

    What other programs read has two copies, for even and for odd rows. A candidate is what
    resampling picks from: a state, or under the adapted proposal a step.
    """

    x: Tensor  # (lanes, D)
    moments: Tensor
    candidates: Tensor  # (2, lanes, ·)
    log_weights: Tensor  # (lanes,)
    sums: Tensor  # (2, lanes) of the weights, within each share
    edges: Tensor  # (programs, shares) running sums of the shares' weights
    tally: Tensor  # (T, 2, shares) log Σ w and log Σ w²
    predicted: Tensor  # (T, shown, ·) of the candidates
    states: Tensor  # (T, shown, D)


class ParticleFilter:
    """Of one record. Building it raises `Unserved` if the model has no fused form."""

    def __init__(self, model: MarkovModel, record: Record, first: Normal) -> None:
        self.record, self.first = record, first
        self.f = fused_transition(model, record.u, first.full)
        size = self.f.form.state_dim
        proposal = best_proposal(model.likelihood, size, record.y, record.observed, record.u)
        self.proposal_form, self.proposal = fused_proposal(proposal, self.f)
        self.forms = {
            "basis_form": self.f.basis_form,
            "form": self.f.form,
            "proposal_form": self.proposal_form,
        }

    def run(self, stride: int, generator: torch.Generator, span: int | None = None) -> Filtered:
        """As `Backend.filter_particles`. `span` is the particles of one program; None chooses."""
        record, form = self.record, self.f.form
        particles, experiments = len(self.first.mean), len(record.lengths)
        span = span or self._span_for(particles, experiments)
        rows = _FilterRows(
            particles=particles,
            shares=-(-particles // span),
            span=span,
            stride=stride,
            shown=-(-particles // stride),
            offsets=torch.nn.functional.pad(record.starts, (0, 1), value=len(record)),
            u=dense(record.u),
            first=as_step(self.first, form.is_full),
        )
        room = self._new_room(rows)
        first_row = 0
        # The interpreter has no cache to stay within, and its draws do not depend on the pieces.
        for white in filter_draws(record, particles * form.state_dim, generator, cpu_numbers=2**24):
            uniforms = torch.special.ndtr(white[:, -1].double())
            begin, end = 2 * first_row, 2 * min(first_row + len(white), max(record.lengths))
            meetings = range(begin + 1, end, 2) if rows.shares > 1 else ()
            for phases in pairwise([begin, *meetings, end]):
                stretch = _Stretch(*phases, first_row, white.shape[1], white, uniforms)
                given = (self.f.basis, self.f.tensors, self.proposal, rows, stretch, room)
                launch(
                    filter_kernel, experiments * rows.shares, *given, warps=_WARPS, forms=self.forms
                )
            first_row += len(white)
        return self._result(room)

    def _span_for(self, particles: int, experiments: int) -> int:
        shares = resident_programs(self.record.y.device) // experiments
        # Kernel values come in tiles of 16 points.
        values = particles * self.f.form.state_dim * 16 * -(-self.f.basis.point_count // 16)
        if values <= MOST_FOR_ONE_PROGRAM or shares < 2:
            return particles
        return _FEATURE_LANES.value * -(-particles // (shares * _FEATURE_LANES.value))

    def _new_room(self, rows: _FilterRows) -> _FilterRoom:
        form, like, length = self.f.form, rows.u, len(self.record)
        experiments = len(self.record.lengths)
        lanes = experiments * rows.particles
        width = form.step_width if self.proposal_form.is_adapted else form.state_dim
        return _FilterRoom(
            x=like.new_empty(lanes, form.state_dim),
            moments=self.f.new_moments(lanes),
            candidates=like.new_empty(2, lanes, width),
            log_weights=like.new_empty(lanes),
            sums=like.new_empty(2, lanes),
            edges=like.new_empty(experiments * rows.shares, rows.shares),
            tally=like.new_empty(length, 2, rows.shares),
            predicted=like.new_empty(length, rows.shown, width),
            states=like.new_empty(length, rows.shown, form.state_dim),
        )

    def _result(self, room: _FilterRoom) -> Filtered:
        form, like, particles = self.f.form, self.record.y, len(self.first.mean)
        log_total, log_squares = room.tally.logsumexp(-1).unbind(1)
        predicted = room.predicted.to(like)
        is_adapted = self.proposal_form.is_adapted
        return Filtered(
            predicted=as_normal(predicted, form.state_dim, form.is_full)
            if is_adapted
            else predicted,
            states=room.states.to(like),
            log_likelihood=(log_total - math.log(particles)).to(like),
            survival=((2 * log_total - log_squares).exp() / particles).to(like),
            last=room.x.to(like),
        )


class _Share(NamedTuple):
    """Where a program works."""

    experiment_lane: tl.tensor  # the first lane of its experiment
    first: tl.tensor
    stop: tl.tensor
    lanes: tl.tensor  # of all programs


@triton.jit
def filter_kernel(
    basis: BasisTensors,
    f: TransitionTensors,
    proposal: ProposalTensors,
    rows: _FilterRows,
    stretch: _Stretch,
    room: _FilterRoom,
    basis_form: tl.constexpr,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
) -> None:
    """As `backends.torch.filters.filter_particles`."""
    basis = BasisTensors(*decoded(basis))
    f = TransitionTensors(*decoded(f))
    rows = _FilterRows(*decoded(rows))
    stretch = _Stretch(*decoded(stretch))
    experiment = program_number() // rows.shares
    number = program_number() % rows.shares
    first = experiment * rows.particles + number * rows.span
    share = _Share(
        experiment * rows.particles,
        first,
        tl.minimum(first + rows.span, (experiment + 1) * rows.particles),
        tl.num_programs(0).to(tl.int64) // rows.shares * rows.particles,
    )
    offset = tl.load(rows.offsets + experiment)
    length = tl.load(rows.offsets + experiment + 1) - offset
    # `accumulate_weights` takes pointers in a column.
    alone = tl.zeros((1, 1), tl.int64)
    for phase in steps(stretch.begin, tl.minimum(stretch.end, 2 * length)):
        t = phase // 2
        tally = room.tally + (offset + t) * 2 * rows.shares + alone
        if phase % 2 == 0:
            if t > 0:
                _predict(basis, f, rows, room, basis_form, form, share, offset + t)
                tl.debug_barrier()
            _weigh(f, proposal, rows, stretch, room, form, proposal_form, share, t, offset + t)
            tl.debug_barrier()
            logs = room.log_weights + first + alone
            sums = room.sums + t % 2 * share.lanes + first + alone
            totals = accumulate_weights(
                logs, sums, alone == 0, share.stop - first, _WEIGHTS_AT_ONCE
            )
            tl.store(tally + number, totals[0])
            tl.store(tally + rows.shares + number, totals[1])
        else:
            edges = room.edges + program_number() * rows.shares
            accumulate_weights(tally, edges + alone, alone == 0, rows.shares, _LANES)
            tl.debug_barrier()
            _resample(proposal, rows, stretch, room, form, proposal_form, share, t, offset + t)
        tl.debug_barrier()


@triton.jit
def _inputs_before(
    rows: _FilterRows, room: _FilterRoom, form: tl.constexpr, row: tl.tensor, lane: tl.tensor
) -> Values:
    """z = [x, u] of the row before."""
    return load_row(room.x, lane, form.state_dim) + load_row(rows.u, row - 1, form.input_dim)


@triton.jit
def _white(stretch: _Stretch, form: tl.constexpr, row: tl.tensor, particle: tl.tensor) -> Values:
    draws = stretch.white + (row - stretch.first_row) * stretch.draws_a_row
    return load_row(draws, particle, form.state_dim)


@triton.jit
def _predict(
    basis: BasisTensors,
    f: TransitionTensors,
    rows: _FilterRows,
    room: _FilterRoom,
    basis_form: tl.constexpr,
    form: tl.constexpr,
    share: _Share,
    row: tl.tensor,
) -> None:
    for start in steps(share.first, share.stop, _FEATURE_LANES):
        lane, inside = lanes_from(start, share.stop, _FEATURE_LANES)
        lane = lane[:, None]
        process = (lane - share.experiment_lane) % f.processes
        coefficients = f.coefficients + process * form.state_dim * basis.point_count
        z = _inputs_before(rows, room, form, row, lane)
        out = room.moments + lane * form.moments_width
        store_moments(basis, basis_form, z, coefficients, out, inside[:, None])


@triton.jit
def _weigh(
    f: TransitionTensors,
    proposal: ProposalTensors,
    rows: _FilterRows,
    stretch: _Stretch,
    room: _FilterRoom,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
    share: _Share,
    t: tl.tensor,
    row: tl.tensor,
) -> None:
    for start in steps(share.first, share.stop, _LANES):
        lane, inside = lanes_from(start, share.stop, _LANES)
        particle = lane - share.experiment_lane
        data = load_row(proposal.data, row, proposal_form.data_width)
        if t > 0:
            step = next_step(
                f, form, _inputs_before(rows, room, form, row, lane), room.moments, lane
            )
        else:
            step = load_row(rows.first, particle, form.step_width)
        if proposal_form.is_adapted:
            candidate = step
            log_weight = proposal_form.look_ahead(step + data, None)[0]
        else:
            candidate = proposal_form.draw(step + data + _white(stretch, form, row, particle), None)
            log_weight = proposal_form.weigh(candidate + data, proposal.constants)[0]
        store_row(room.candidates, t % 2 * share.lanes + lane, candidate, inside)
        tl.store(room.log_weights + lane, log_weight, inside)
        is_shown = inside & (particle % rows.stride == 0)
        store_row(room.predicted, row * rows.shown + particle // rows.stride, candidate, is_shown)


@triton.jit
def _resample(
    proposal: ProposalTensors,
    rows: _FilterRows,
    stretch: _Stretch,
    room: _FilterRoom,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
    share: _Share,
    t: tl.tensor,
    row: tl.tensor,
) -> None:
    """Systematically: first the share in which a particle's ancestor lies, and then its place."""
    edges = room.edges + program_number() * rows.shares
    uniform = tl.load(stretch.uniforms + row - stretch.first_row)
    for start in steps(share.first, share.stop, _LANES):
        lane, inside = lanes_from(start, share.stop, _LANES)
        particle = lane - share.experiment_lane
        target = (particle + uniform) / rows.particles * tl.load(edges + rows.shares - 1)
        source = count_below(edges, rows.shares - 1, rows.shares - 1, target, True)
        low = tl.load(edges + source - 1, source > 0, 0.0)
        fraction = (target - low) / (tl.load(edges + source) - low)
        source_lane = t % 2 * share.lanes + share.experiment_lane + source * rows.span
        last = tl.minimum(rows.span, rows.particles - source * rows.span) - 1
        sums = room.sums + source_lane
        place = count_below(sums, rows.span - 1, last, fraction * tl.load(sums + last), True)
        parent = source_lane + tl.minimum(place, last)
        if proposal_form.is_adapted:
            step = load_row(room.candidates, parent, form.step_width)
            data = load_row(proposal.data, row, proposal_form.data_width)
            x = proposal_form.draw(step + data + _white(stretch, form, row, particle), None)
        else:
            x = load_row(room.candidates, parent, form.state_dim)
        store_row(room.x, lane, x, inside)
        is_shown = inside & (particle % rows.stride == 0)
        store_row(room.states, row * rows.shown + particle // rows.stride, x, is_shown)
