"""The particle filter over one experiment of T rows, with N particles."""

import math
from typing import NamedTuple

import numpy as np

from torchgpssm.compiled import transition
from torchgpssm.compiled.jit import Array, Draws, Indexes, Loop, helper
from torchgpssm.compiled.kernels import Sizes
from torchgpssm.compiled.proposals import (
    Algebra,
    Cloud,
    Evidence,
    look_ahead,
    move,
    new_algebra,
    new_cloud,
)
from torchgpssm.compiled.resampling import accumulate, systematic
from torchgpssm.compiled.transition import Gaussians, Transition, new_step, predict
from torchgpssm.compiled.vectors import aligned, padded


class Stretch(NamedTuple):
    """n rows of the experiment, and their random numbers."""

    u: Array  # (n, U), the inputs that lead to each row
    evidence: Evidence
    white: Draws  # (n, N·D or more)
    uniforms: Array  # (n,)


class Track(NamedTuple):
    """What is kept of those rows: every `stride`-th particle, K in all."""

    mean: Array  # (n, K, D) before the row's y: the Gaussians' means, or particles if no evidence
    spread: Array  # (n, K, D or D·D); empty if there is no evidence
    states: Array  # (n, K, D) after it
    log_likelihood: Array  # (n,)
    survival: Array  # (n,)


class Swarm(NamedTuple):
    x: Array  # (N, D)
    own_mean: Array  # (N, D) that the caller adds to f at x, or empty
    log_weights: Array  # (1, N in whole vectors); the caller's to set if there is no evidence
    ancestors: Indexes  # (N,)
    before: Array  # (N, D), x before resampling


class Scratch(NamedTuple):
    transition: transition.Scratch
    step: Gaussians
    cloud: Cloud
    algebra: Algebra


def new_swarm(particles: int, size: int, own_mean: bool) -> Swarm:
    return Swarm(
        np.zeros((particles, size)),
        np.zeros((particles * own_mean, size)),
        aligned(1, padded(particles)),
        np.zeros(particles, np.int64),
        np.zeros((particles, size)),
    )


def new_scratch(sizes: Sizes, particles: int) -> Scratch:
    size = sizes.groups * sizes.outputs
    step = new_step(sizes, particles)
    return Scratch(
        transition.new_scratch(sizes), step, new_cloud(size, particles), new_algebra(size)
    )


@Loop
def advance(
    model: Transition,
    initial: Gaussians,
    stretch: Stretch,
    rows: tuple[int, int],
    stride: int,
    swarm: Swarm,
    track: Track,
    scratch: Scratch,
) -> None:
    """Filter a range of rows; the first is drawn from `initial` unless that has no lanes.

    With no evidence this only proposes one row, into `swarm.before`. Weigh it, and call `resample`.
    """
    count, processes = len(swarm.x), len(model.weights)
    for t in range(rows[0], rows[1]):
        step = scratch.step
        if t == rows[0] and initial.mean.size:
            step = initial
        else:
            for s in range(min(processes, count)):
                u, room = stretch.u[t : t + 1], scratch.transition
                predict(model, s, swarm.x, u, swarm.own_mean, s, processes, room, step)
        seen, values = stretch.evidence.rows[t], stretch.evidence.values[t]
        if len(seen):
            _keep_lanes(step.mean, stride, track.mean[t])
            _keep_lanes(step.spread, stride, track.spread[t])
            look_ahead(step, 0, count, seen, values, scratch.algebra, swarm.log_weights)
            _choose(stretch.uniforms[t], t, swarm, track)
            track.log_likelihood[t] += stretch.evidence.constant[t]
        else:
            for i in range(count):
                swarm.ancestors[i] = i
        x, kept = (swarm.x, track.states[t]) if len(seen) else (swarm.before, track.mean[t])
        white = stretch.white[t]
        move(step, 0, swarm.ancestors, white, seen, values, scratch.cloud, scratch.algebra, x)
        _keep_rows(x, stride, kept)


@Loop
def resample(uniform: float, t: int, stride: int, swarm: Swarm, track: Track) -> None:
    """Finish row t, whose proposals the caller has weighed."""
    _choose(uniform, t, swarm, track)
    for c in range(swarm.x.shape[1]):
        for i in range(len(swarm.x)):
            swarm.x[i, c] = swarm.before[swarm.ancestors[i], c]
    _keep_rows(swarm.x, stride, track.states[t])


@helper
def _choose(uniform: float, t: int, swarm: Swarm, track: Track) -> None:
    count = len(swarm.x)
    peak, squares = accumulate(swarm.log_weights, count)
    mean = swarm.log_weights[0, count - 1] / count
    track.log_likelihood[t], track.survival[t] = (
        peak + math.log(mean),
        count * mean * mean / squares,
    )
    systematic(swarm.log_weights, uniform, swarm.ancestors)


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
