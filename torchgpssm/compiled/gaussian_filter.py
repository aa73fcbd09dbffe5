"""The cubature Kalman filter over one experiment."""

import math
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.compiled import transition
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.kernels import Sizes
from torchgpssm.compiled.proposals import Measurements
from torchgpssm.compiled.transition import Gaussians, PackedTransition, new_step, predict
from torchgpssm.compiled.vectors import WIDTH, full, load, total


class Moments(NamedTuple):
    mean: Array  # (T, D)
    covariance: Array  # (T, D, D)


class GaussianTrack(NamedTuple):
    predicted: Moments
    filtered: Moments
    log_likelihood: Array  # (T,)
    points: Array  # (2D·S, D): the newest state's cubature points, each once for every process
    user_mean: Array  # the same shape, that the caller adds to f there; or empty


class GaussianScratch(NamedTuple):
    transition: transition.TransitionScratch
    step: Gaussians
    root: Array  # (D, D)
    gain: Array  # (2, D)


def new_scratch(sizes: Sizes, processes: int) -> GaussianScratch:
    size = sizes.groups * sizes.outputs
    step = new_step(sizes, 2 * size * processes)
    return GaussianScratch(
        transition.new_scratch(sizes), step, np.zeros((size, size)), np.zeros((2, size))
    )


@Loop
def advance(
    model: PackedTransition,
    u: Array,
    measurements: Measurements,
    rows: tuple[int, int],
    track: GaussianTrack,
    scratch: GaussianScratch,
) -> None:
    """Filter a range of rows, given u (T, U). Row 0 must have its prediction already."""
    processes, (predicted, filtered, _, points, user_mean) = len(model.weights), track
    for t in range(rows[0], rows[1]):
        if t > 0:
            for s in range(processes):
                room, step = scratch.transition, scratch.step
                predict(model, s, points, u[t - 1 : t], user_mean, s, processes, room, step)
            _merge(scratch.step, len(points), predicted.mean[t], predicted.covariance[t])
        mean, covariance = filtered.mean[t], filtered.covariance[t]
        for i in range(len(mean)):
            mean[i] = predicted.mean[t, i]
            for j in range(len(mean)):
                covariance[i, j] = predicted.covariance[t, i, j]
        track.log_likelihood[t] = measurements.constant[t]
        for p in range(measurements.rows.shape[1]):
            row, value = measurements.rows[t, p], measurements.values[t, p]
            track.log_likelihood[t] += measure(mean, covariance, row, value, scratch.gain)
        _place_points(mean, covariance, scratch.root, points)


@helper
def _merge(step: Gaussians, count: int, mean: Array, covariance: Array) -> None:
    """The moments of the equal mixture of `count` lanes. It centres `step.mean` in place."""
    size = len(mean)
    outputs = len(step.spread) // size
    for a in range(size):
        mean[a] = _sum(step.mean[a], count) / count
        for lane in range(step.mean.shape[1]):
            step.mean[a, lane] = step.mean[a, lane] - mean[a] if lane < count else 0.0
        for b in range(a + 1):
            between = full(0.0)
            for lane in range(0, count, WIDTH):
                between += load(step.mean, a, lane) * load(step.mean, b, lane)
            within = 0.0
            if outputs > 1 or a == b:
                within = _sum(step.spread[a * outputs + b % outputs], count)
            covariance[a, b] = covariance[b, a] = (total(between) + within) / count


@helper
def _sum(values: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += values[i]
    return result


@helper
def _dot(left: Array, right: Array, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += left[i] * right[i]
    return result


@helper
def measure(mean: Array, covariance: Array, row: Array, value: float, room: Array) -> float:
    """Kalman's update in place, for value = row · x + N(0, 1). Gives its log-density + log √2π."""
    size, cross, gain = len(mean), room[0], room[1]
    for i in range(size):
        cross[i] = _dot(covariance[i], row, size)
    variance, error = 1.0 + _dot(cross, row, size), value - _dot(mean, row, size)
    for i in range(size):
        gain[i] = cross[i] / variance
        mean[i] += gain[i] * error
    # Joseph's form, (I − gain row) P (I − gain row)ᵀ + gain gainᵀ, bears a nearly exact y.
    for i in range(size):
        line = covariance[i]
        for j in range(size):
            line[j] -= gain[i] * cross[j]
        excess = _dot(line, row, size) - gain[i]
        for j in range(size):
            line[j] -= excess * gain[j]
    for i in range(size):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = 0.5 * (covariance[i, j] + covariance[j, i])
    return -0.5 * (math.log(variance) + error * error / variance)


@helper
def _place_points(mean: Array, covariance: Array, root: Array, points: Array) -> None:
    size = len(mean)
    copies, reach = len(points) // (2 * size), math.sqrt(size)
    for i in range(size):
        for j in range(i + 1):
            rest = covariance[i, j] - _dot(root[i], root[j], j)
            root[i, j] = math.sqrt(rest) if i == j else rest / root[j, j]
    for j in range(size):
        for copy in range(copies):
            for i in range(size):
                points[j * copies + copy, i] = mean[i] + reach * root[i, j]
                points[(size + j) * copies + copy, i] = mean[i] - reach * root[i, j]
