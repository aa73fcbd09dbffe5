"""Conditional SMC with ancestor sampling in B blocks of L steps, for C chains of N particles.

Row 0 and row L of a block are held. The reference is the last particle. A unit of work is one
block of one chain, numbered chain by chain.
"""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array, Draws, Flags, Indexes
from torchgpssm.compiled import transition
from torchgpssm.compiled.jit import Loop, helper, inlined
from torchgpssm.compiled.kernels import Sizes
from torchgpssm.compiled.proposals import (
    Algebra,
    Measurements,
    Offspring,
    log_density,
    look_ahead,
    move,
    new_algebra,
    new_offspring,
    weigh,
)
from torchgpssm.compiled.resampling import accumulate, multinomial, pick
from torchgpssm.compiled.transition import Gaussians, PackedTransition, new_step, predict
from torchgpssm.compiled.vectors import aligned, padded

# Blocks go through their steps in groups of about this many particles, which stay in the cache.
_GROUP = 640


class Blocks(NamedTuple):
    reference: Array  # (L + 1, C, B, D)
    u: Array  # (L + 1, B, U)
    restart: Flags  # (L + 1, B) where a state is drawn from `initial`
    measurements: Measurements  # ((L + 1)·B, ·)
    initial: Gaussians  # in N lanes
    uniforms: Draws  # (L, C, B, N), for steps 1 to L
    white: Draws  # (L − 1, C, B, N·D)


class SweepParticles(NamedTuple):
    states: Array  # (L − 1, C, B·N, D), at steps 1 to L − 1
    ancestors: Indexes  # (L − 1, C, B, N)
    log_weights: Array  # (C, B, N) of the newest states
    user_mean: Array  # (C, B·N, D) that the caller adds to f at the newest states, or (C, 0, D)
    paths: Array  # (C, B, L, D) zeros, to which the result is added


class SweepScratch(NamedTuple):
    transition: transition.TransitionScratch
    step: Gaussians
    offspring: Offspring
    algebra: Algebra
    ahead: Array  # (1, N)
    future: Array  # (1, N)
    spare: Array  # (1, N)


def new_scratch(sizes: Sizes, particles: int) -> SweepScratch:
    size = sizes.groups * sizes.outputs
    return SweepScratch(
        transition.new_scratch(sizes),
        new_step(sizes, max(particles, _GROUP)),
        new_offspring(size, particles),
        new_algebra(size),
        *(aligned(1, padded(particles)) for _ in range(3)),
    )


@Loop
def advance(
    model: PackedTransition,
    blocks: Blocks,
    particles: SweepParticles,
    units: tuple[int, int],
    steps: tuple[int, int],
    scratch: SweepScratch,
) -> None:
    """Take a range of units through a range of the steps 1 to L. The last fills in their paths."""
    length, _, width, count = blocks.uniforms.shape
    unit = units[0]
    while unit < units[1]:
        chain, low = divmod(unit, width)
        high = min(width, low + max(1, _GROUP // count), low + units[1] - unit)
        unit += high - low
        for t in range(steps[0], steps[1]):
            _predict(model, blocks, particles, t, chain, low, high, scratch)
            for block in range(low, high):
                restart = blocks.restart[t, block]
                step = blocks.initial if restart else scratch.step
                first = 0 if restart else (block - low) * count
                reference, future = blocks.reference[t, chain, block], scratch.future
                log_density(step, first, count, reference, scratch.algebra, future)
                for i in range(count):
                    future[0, i] += particles.log_weights[chain, block, i]
                if math.isnan(future[0, count - 1]):
                    # This must not pass for a chain at rest.
                    particles.paths[chain, block, :, 0] = math.nan
                accumulate(future, count)
                if t < length:
                    _step(blocks, particles, t, chain, block, step, first, scratch)
                else:
                    last = pick(future, count, blocks.uniforms[t - 1, chain, block, 0])
                    _trace_back(blocks.reference[0, chain, block], particles, chain, block, last)


@helper
def _predict(
    model: PackedTransition,
    blocks: Blocks,
    particles: SweepParticles,
    t: int,
    chain: int,
    low: int,
    high: int,
    scratch: SweepScratch,
) -> None:
    """Fill `scratch.step` for blocks low:high. At step 1 a block's particles have one parent."""
    count, step = blocks.uniforms.shape[-1], scratch.step
    each = 1 if t == 1 else count
    x = blocks.reference[0, chain] if t == 1 else particles.states[t - 2, chain]
    rows, u = slice(low * each, high * each), blocks.u[t - 1][low:high]
    user_mean = particles.user_mean[chain][rows]
    predict(model, chain, x[rows], u, user_mean, 0, 1, scratch.transition, step)
    if t == 1:
        for values in step:
            for c in range(len(values)):
                for block in range(high - low - 1, -1, -1):
                    for i in range(count):
                        values[c, block * count + i] = values[c, block]


@inlined
def _step(
    blocks: Blocks,
    particles: SweepParticles,
    t: int,
    chain: int,
    block: int,
    step: Gaussians,
    first: int,
    scratch: SweepScratch,
) -> None:
    """Resample and move one block, with the reference's ancestor weights summed in `future`."""
    _, _, width, count = blocks.uniforms.shape
    rows, values = (
        blocks.measurements.rows[t * width + block],
        blocks.measurements.values[t * width + block],
    )
    if len(rows):
        look_ahead(step, first, count, rows, values, scratch.algebra, scratch.ahead)
    else:
        for i in range(count):
            scratch.ahead[0, i] = particles.log_weights[chain, block, i]
    accumulate(scratch.ahead, count)
    uniforms, ancestors = (
        blocks.uniforms[t - 1, chain, block],
        particles.ancestors[t - 1, chain, block],
    )
    multinomial(scratch.ahead, uniforms, scratch.spare, ancestors)
    ancestors[count - 1] = pick(scratch.future, count, uniforms[count - 1])
    x = particles.states[t - 1, chain][block * count : (block + 1) * count]
    white = blocks.white[t - 1, chain, block]
    move(step, first, ancestors, white, rows, values, scratch.offspring, scratch.algebra, x)
    for c in range(x.shape[1]):
        x[count - 1, c] = blocks.reference[t, chain, block, c]
    if len(blocks.measurements.log_density.outputs):
        registers, out = scratch.transition.registers, particles.log_weights[chain, block]
        weigh(blocks.measurements, t * width + block, x, registers, out)


@inlined
def _trace_back(held: Array, particles: SweepParticles, chain: int, block: int, last: int) -> None:
    path, count = particles.paths[chain, block], particles.ancestors.shape[-1]
    for t in range(len(path) - 1, 0, -1):
        for c in range(len(held)):
            path[t, c] += particles.states[t - 1, chain, block * count + last, c]
        last = particles.ancestors[t - 1, chain, block, last]
    for c in range(len(held)):
        path[0, c] += held[c]
