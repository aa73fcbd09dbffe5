"""The particle filter over one experiment of T rows, with N particles."""

import math
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Draws, Indexes
from torchgpssm.compiled import transition
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.kernels import Sizes
from torchgpssm.compiled.proposals import (
    Algebra,
    Measurements,
    Offspring,
    look_ahead,
    move,
    new_algebra,
    new_offspring,
    weigh,
)
from torchgpssm.compiled.resampling import accumulate, systematic
from torchgpssm.compiled.transition import Gaussians, PackedTransition, new_step, predict
from torchgpssm.compiled.vectors import aligned, padded


class Stretch(NamedTuple):
    """n rows of the experiment, and their random numbers."""

    u: Array  # (n, U), the inputs that lead to each row
    measurements: Measurements
    white: Draws  # (n, N·D or more)
    uniforms: Array  # (n,)


class ParticleTrack(NamedTuple):
    """What is kept of those rows: every `stride`-th particle, K in all."""

    mean: (
        Array  # (n, K, D) before the row's y: the Gaussians' means, or particles if there are none
    )
    spread: Array  # (n, K, D or D·D); empty if there are no measurements
    states: Array  # (n, K, D) after it
    log_likelihood: Array  # (n,)
    survival: Array  # (n,)


class FilterParticles(NamedTuple):
    x: Array  # (N, D)
    user_mean: Array  # (N, D) that the caller adds to f at x, or empty
    log_weights: Array  # (1, N in whole vectors)
    ancestors: Indexes  # (N,)
    before: Array  # (N, D), x before resampling


class FilterScratch(NamedTuple):
    transition: transition.TransitionScratch
    step: Gaussians
    offspring: Offspring
    algebra: Algebra


def new_particles(count: int, size: int, user_mean: bool) -> FilterParticles:
    return FilterParticles(
        np.zeros((count, size)),
        np.zeros((count * user_mean, size)),
        aligned(1, padded(count)),
        np.zeros(count, np.int64),
        np.zeros((count, size)),
    )


def new_scratch(sizes: Sizes, particles: int) -> FilterScratch:
    size = sizes.groups * sizes.outputs
    step = new_step(sizes, particles)
    return FilterScratch(
        transition.new_scratch(sizes), step, new_offspring(size, particles), new_algebra(size)
    )


@Loop
def advance(
    model: PackedTransition,
    initial: Gaussians,
    stretch: Stretch,
    rows: tuple[int, int],
    stride: int,
    particles: FilterParticles,
    track: ParticleTrack,
    scratch: FilterScratch,
) -> None:
    """Filter a range of rows; the first is drawn from `initial` unless that has no lanes.

    If the caller is to weigh the particles, this only proposes one row, into `particles.before`.
    Weigh that, and call `resample`.
    """
    count, processes = len(particles.x), len(model.weights)
    for t in range(rows[0], rows[1]):
        step = scratch.step
        if t == rows[0] and initial.mean.size:
            step = initial
        else:
            for s in range(min(processes, count)):
                u, room = stretch.u[t : t + 1], scratch.transition
                predict(model, s, particles.x, u, particles.user_mean, s, processes, room, step)
        seen, values = stretch.measurements.rows[t], stretch.measurements.values[t]
        if len(seen):
            _keep_lanes(step.mean, stride, track.mean[t])
            _keep_lanes(step.spread, stride, track.spread[t])
            look_ahead(step, 0, count, seen, values, scratch.algebra, particles.log_weights)
            _choose(stretch.uniforms[t], t, particles, track)
            track.log_likelihood[t] += stretch.measurements.constant[t]
        else:
            for i in range(count):
                particles.ancestors[i] = i
        x, kept = (particles.x, track.states[t]) if len(seen) else (particles.before, track.mean[t])
        white = stretch.white[t]
        move(
            step, 0, particles.ancestors, white, seen, values, scratch.offspring, scratch.algebra, x
        )
        _keep_rows(x, stride, kept)
        if len(stretch.measurements.log_density.outputs):
            weigh(
                stretch.measurements, t, x, scratch.transition.registers, particles.log_weights[0]
            )
            _resample(stretch.uniforms[t], t, stride, particles, track)


@Loop
def resample(
    uniform: float, t: int, stride: int, particles: FilterParticles, track: ParticleTrack
) -> None:
    """Finish row t, whose proposals the caller has weighed."""
    _resample(uniform, t, stride, particles, track)


@helper
def _resample(
    uniform: float, t: int, stride: int, particles: FilterParticles, track: ParticleTrack
) -> None:
    _choose(uniform, t, particles, track)
    for c in range(particles.x.shape[1]):
        for i in range(len(particles.x)):
            particles.x[i, c] = particles.before[particles.ancestors[i], c]
    _keep_rows(particles.x, stride, track.states[t])


@helper
def _choose(uniform: float, t: int, particles: FilterParticles, track: ParticleTrack) -> None:
    count = len(particles.x)
    peak, squares = accumulate(particles.log_weights, count)
    mean = particles.log_weights[0, count - 1] / count
    track.log_likelihood[t], track.survival[t] = (
        peak + math.log(mean),
        count * mean * mean / squares,
    )
    systematic(particles.log_weights, uniform, particles.ancestors)


@helper
def _keep_rows(x: Array, stride: int, out: Array) -> None:
    for c in range(out.shape[1]):
        for k in range(len(out)):
            out[k, c] = x[k * stride, c]


@helper
def _keep_lanes(values: Array, stride: int, out: Array) -> None:
    """Variances go on the diagonal of an `out` of zeros that has room for covariances."""
    spacing = 1 if len(values) == out.shape[1] else len(values) + 1
    for c in range(len(values)):
        for k in range(len(out)):
            out[k, c * spacing] = values[c, k * stride]
