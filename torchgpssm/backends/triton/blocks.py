"""The block sweep, in one launch for each piece.

A unit is one block of one chain, and a program sweeps a few units from the first step to the
trace-back. The phases of a step pass their results through device memory, with a barrier between
them. So each phase has tiles of its own shape, and the counts of particles and steps are free.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.basis import BasisTensors
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import decoded, dense, launch, resident_programs, tile_for
from torchgpssm.backends.triton.proposals import ProposalTensors, fused_proposal
from torchgpssm.backends.triton.tiles import (
    Values,
    accumulate_weights,
    lanes_from,
    load_row,
    pick,
    program_number,
    store_row,
    where_each,
)
from torchgpssm.backends.triton.transition import (
    TransitionTensors,
    as_step,
    fused_transition,
    next_step,
    store_moments,
)
from torchgpssm.smc.markov import MarkovModel, Piece

# The lanes of a tile of features, of a tile of single values, and the most units of a program.
_FEATURE_LANES = tl.constexpr(32)
_LANES = tl.constexpr(128)
_MOST_UNITS = tl.constexpr(16)
WEIGHTS_AT_ONCE = tl.constexpr(256)


class _Blocks(NamedTuple):
    """A `Piece`, with its sizes."""

    length: int
    units: int
    blocks: int
    particles: int
    units_each: int  # of a program
    reference: Tensor
    u: Tensor
    restart: Tensor
    uniforms: Tensor
    white: Tensor
    initial: Tensor  # (step_width,)


class _SweepRoom(NamedTuple):
    """A lane is one particle of one unit."""

    states: Tensor  # (L, lanes, D)
    ancestors: Tensor  # (L − 1, lanes)
    moments: Tensor
    steps: Tensor  # (lanes, step_width)
    log_weights: Tensor  # (lanes,)
    scores: Tensor  # (units, 2, N) log-weights as an ancestor of the others, and of the reference
    sums: Tensor  # (units, 2, N) of those weights
    health: Tensor  # (units,) zero, or NaN if the reference's own weight ever was
    paths: Tensor  # (C, B, L, D)


class _Tiling(NamedTuple):
    particles: int  # whose weights are summed at once


class Sweep:
    """Of one piece. Building it raises `Unserved` if the model has no fused form."""

    def __init__(self, model: MarkovModel, piece: Piece) -> None:
        self.model, self.piece = model, piece
        self.f = fused_transition(model, piece.u.flatten(0, -2), model.initial.full)
        proposal_form, self.proposal = fused_proposal(piece.proposal, self.f)
        self.forms = {
            "basis_form": self.f.basis_form,
            "form": self.f.form,
            "proposal_form": proposal_form,
            "tiling": _Tiling(tile_for(piece.uniforms.shape[-1], WEIGHTS_AT_ONCE.value)),
        }

    def run(self) -> Tensor:
        """The new states (C, B, L, D), in float64."""
        piece, f = self.piece, self.f
        length, chains, count, particles = piece.uniforms.shape
        units, size = chains * count, f.form.state_dim
        # Once the device is full, units with few particles share a program and fill its tiles.
        crowd = min(units // resident_programs(piece.u.device), _LANES.value // particles)
        units_each = min(_MOST_UNITS.value, max(1, _FEATURE_LANES.value // particles, crowd))
        blocks = _Blocks(
            length=length,
            units=units,
            blocks=count,
            particles=particles,
            units_each=units_each,
            reference=dense(piece.reference),
            u=dense(piece.u),
            restart=dense(piece.restart, torch.bool),
            uniforms=dense(piece.uniforms, torch.float32),
            white=dense(piece.white, torch.float32),
            initial=as_step(self.model.initial, f.form.is_full),
        )
        like, lanes = blocks.reference, units * particles
        room = _SweepRoom(
            states=like.new_empty(length, chains, count, particles, size),
            ancestors=like.new_empty(length - 1, lanes, dtype=torch.int64),
            moments=f.new_moments(lanes),
            steps=like.new_empty(lanes, f.form.step_width),
            log_weights=like.new_zeros(lanes),
            scores=like.new_empty(units, 2, particles),
            sums=like.new_empty(units, 2, particles),
            health=like.new_zeros(units),
            paths=like.new_empty(chains, count, length, size),
        )
        room.states[0] = blocks.reference[0]
        programs = -(-units // units_each)
        launch(
            sweep_kernel,
            programs,
            f.basis,
            f.tensors,
            self.proposal,
            blocks,
            room,
            forms=self.forms,
        )
        return room.paths


@triton.jit
def sweep_kernel(
    basis: BasisTensors,
    f: TransitionTensors,
    proposal: ProposalTensors,
    blocks: _Blocks,
    room: _SweepRoom,
    basis_form: tl.constexpr,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
    tiling: tl.constexpr,
) -> None:
    """Conditional SMC with ancestor sampling, as in `backends.torch.blocks`."""
    basis = BasisTensors(*decoded(basis))
    f = TransitionTensors(*decoded(f))
    blocks = _Blocks(*decoded(blocks))
    first = program_number() * blocks.units_each
    stop = tl.minimum(first + blocks.units_each, blocks.units)
    for t in steps(1, blocks.length + 1):
        _predict(basis, f, blocks, room, basis_form, form, t, first, stop)
        tl.debug_barrier()
        _score(f, proposal, blocks, room, form, proposal_form, t, first, stop)
        tl.debug_barrier()
        for start in steps(2 * first, 2 * stop, WEIGHTS_AT_ONCE // tiling.particles):
            row, inside = lanes_from(start, 2 * stop, WEIGHTS_AT_ONCE // tiling.particles)
            scores = room.scores + row[:, None] * blocks.particles
            sums = room.sums + row[:, None] * blocks.particles
            accumulate_weights(scores, sums, inside[:, None], blocks.particles, tiling.particles)
        tl.debug_barrier()
        if t < blocks.length:
            _propagate(proposal, blocks, room, form, proposal_form, t, first, stop)
            tl.debug_barrier()
    _trace_back(blocks, room, form, first, stop)


@triton.jit
def _inputs_before(
    blocks: _Blocks, room: _SweepRoom, form: tl.constexpr, t: tl.tensor, lane: tl.tensor
) -> Values:
    """z = [x, u] at step t − 1."""
    block = lane // blocks.particles % blocks.blocks
    x = load_row(room.states, (t - 1) * blocks.units * blocks.particles + lane, form.state_dim)
    return x + load_row(blocks.u, (t - 1) * blocks.blocks + block, form.input_dim)


@triton.jit
def _predict(
    basis: BasisTensors,
    f: TransitionTensors,
    blocks: _Blocks,
    room: _SweepRoom,
    basis_form: tl.constexpr,
    form: tl.constexpr,
    t: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
) -> None:
    for start in steps(first * blocks.particles, stop * blocks.particles, _FEATURE_LANES):
        lane, inside = lanes_from(start, stop * blocks.particles, _FEATURE_LANES)
        lane = lane[:, None]
        process = lane // (blocks.particles * blocks.blocks) % f.processes
        coefficients = f.coefficients + process * form.state_dim * basis.point_count
        z = _inputs_before(blocks, room, form, t, lane)
        out = room.moments + lane * form.moments_width
        store_moments(basis, basis_form, z, coefficients, out, inside[:, None])


@triton.jit
def _score(
    f: TransitionTensors,
    proposal: ProposalTensors,
    blocks: _Blocks,
    room: _SweepRoom,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
    t: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
) -> None:
    """Keep each particle's Gaussian for step t, and its two weights as an ancestor."""
    for start in steps(first * blocks.particles, stop * blocks.particles, _LANES):
        lane, inside = lanes_from(start, stop * blocks.particles, _LANES)
        unit = lane // blocks.particles
        row = t * blocks.blocks + unit % blocks.blocks
        step = next_step(f, form, _inputs_before(blocks, room, form, t, lane), room.moments, lane)
        initial = load_row(blocks.initial, 0, form.step_width)
        step = where_each(tl.load(blocks.restart + row), initial, step)
        store_row(room.steps, lane, step, inside)
        data = load_row(proposal.data, row, proposal_form.data_width)
        reference = load_row(blocks.reference, t * blocks.units + unit, form.state_dim)
        log_weight = tl.load(room.log_weights + lane)
        ahead = proposal_form.look_ahead(step + data, None)[0]
        log_future = proposal_form.log_step(step + reference, None)[0]
        scores = room.scores + lane + unit * blocks.particles
        tl.store(scores, log_weight + ahead, inside)
        tl.store(scores + blocks.particles, log_weight + log_future, inside)


@triton.jit
def _propagate(
    proposal: ProposalTensors,
    blocks: _Blocks,
    room: _SweepRoom,
    form: tl.constexpr,
    proposal_form: tl.constexpr,
    t: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
) -> None:
    """Draw the ancestors and the states of step t, and weigh them."""
    lanes = blocks.units * blocks.particles
    for start in steps(first * blocks.particles, stop * blocks.particles, _LANES):
        lane, inside = lanes_from(start, stop * blocks.particles, _LANES)
        unit = lane // blocks.particles
        is_reference = lane == (unit + 1) * blocks.particles - 1
        draw = (t - 1) * lanes + lane
        sums = room.sums + (2 * unit + is_reference.to(tl.int64)) * blocks.particles
        chosen = pick(sums, blocks.particles, tl.load(blocks.uniforms + draw))
        parent = unit * blocks.particles + chosen
        row = t * blocks.blocks + unit % blocks.blocks
        data = load_row(proposal.data, row, proposal_form.data_width)
        step = load_row(room.steps, parent, form.step_width)
        x = proposal_form.draw(step + data + load_row(blocks.white, draw, form.state_dim), None)
        reference = load_row(blocks.reference, t * blocks.units + unit, form.state_dim)
        x = where_each(is_reference, reference, x)
        log_weight = proposal_form.weigh(x + data, proposal.constants)[0]
        store_row(room.states, t * lanes + lane, x, inside)
        tl.store(room.ancestors + draw, parent, inside)
        tl.store(room.log_weights + lane, log_weight, inside)
        own = log_weight + tl.load(room.scores + lane + (unit + 1) * blocks.particles)
        tl.store(room.health + unit, own, inside & is_reference & (own != own))


@triton.jit
def _trace_back(
    blocks: _Blocks, room: _SweepRoom, form: tl.constexpr, first: tl.tensor, stop: tl.tensor
) -> None:
    """Pick a last particle that leads to the held state, and follow its ancestors."""
    lanes = blocks.units * blocks.particles
    unit, inside = lanes_from(first, stop, _MOST_UNITS)
    uniform = tl.load(blocks.uniforms + (blocks.length - 1) * lanes + unit * blocks.particles)
    sums = room.sums + (2 * unit + 1) * blocks.particles
    lane = unit * blocks.particles + pick(sums, blocks.particles, uniform)
    health = tl.load(room.health + unit)
    # The pointers step back with the rows, which keeps the loop's few values in registers.
    states = room.states + (blocks.length - 1) * lanes * form.state_dim
    ancestors = room.ancestors + (blocks.length - 1) * lanes
    paths = room.paths + ((unit + 1) * blocks.length - 1) * form.state_dim
    for done in steps(0, blocks.length):
        if done > 0:
            lane = tl.load(ancestors + lane)
        x = load_row(states, lane, form.state_dim)
        for i in tl.static_range(form.state_dim):
            tl.store(paths + i, x[i] + health, inside)
        states -= lanes * form.state_dim
        ancestors -= lanes
        paths -= form.state_dim
