"""The extended Kalman filter of a network with one hidden layer, with its errors' Jacobian.

    y = output · [x, u, 1] + e,    x⁺ = x + gain · e,    z = [x⁺, u, 1]
    x' = linear · z + readout · tanh(hidden · z) + v

The weights are one matrix, with the rows [states, hidden units, outputs] and the columns
[x, u, 1, hidden units, e]. The Jacobian holds the filter's covariances fixed.
"""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array, Flags, Indexes
from torchgpssm.compiled.elementary import tanh
from torchgpssm.compiled.jit import Loop, helper, inlined
from torchgpssm.compiled.matrices import DENSE, multiply
from torchgpssm.compiled.vectors import WIDTH, aligned, entry, full, load, padded, store

# Rows of the Jacobian that are gathered before they go into the normal equations.
_BATCH = 48
# Once the states' variance is this small against the noise's, the filter stops carrying it.
_SETTLED = 1e-5


class Network(NamedTuple):
    weights: Array  # (D + H + P, D + U + 1 + H + P)
    process_noise: Array  # (D,) variances of v
    noise: Array  # (P,) variances of e
    initial: Array  # (2, D), the first state's means and variances
    free: Indexes  # (2, N), the row and column of each weight to differentiate in; N may be 0
    kinds: Indexes  # (4,) where those of the gain, the states, the units and the outputs end


class Data(NamedTuple):
    y: Array  # (T, P), NaN where not measured
    u: Array  # (T, U)
    first: Flags  # (T,) where an experiment starts


class Output(NamedTuple):
    sums: Array  # (3, P): the count of errors, their whitened squares, and their log variances
    errors: Array  # (T, P) whitened; left as they are where y is missing
    states: Array  # (T, D) before each row's y
    filtered: Array  # (T, D + 1, D): after it, the covariance and then the mean; or empty
    normal: Array  # (N + 1, the same in whole vectors): the lower half of [J, errors]ᵀ [J, errors]


class State(NamedTuple):
    """What the filter carries from row to row, and room to work in."""

    values: Array  # (1, columns): [x, u, 1, hidden units, e]
    covariance: Array  # (D + 1, D); the last row starts with 1 while it is carried, else 0
    slopes: Array  # (2, D, N), of x
    turned: Array  # (columns, rows), the weights' transpose
    upright: Array  # (rows, D), their columns for x
    sums: Array  # (2, rows)
    step: Array  # (3, D, D)
    errors: Array  # (P, N), the slopes of e
    batch: Array  # (_BATCH + P, N + 1)


def new_state(states: int, inputs: int, units: int, outputs: int, free: int) -> State:
    rows, columns = states + units + outputs, states + inputs + 1 + units + outputs
    return State(
        aligned(1, columns + WIDTH),
        aligned(states + 1, padded(states)),
        aligned(2, states, padded(free)),
        aligned(columns, padded(rows) + WIDTH),
        aligned(rows, padded(states)),
        aligned(2, padded(rows) + WIDTH),
        aligned(3, states, padded(states)),
        aligned(outputs, padded(free)),
        aligned(_BATCH + outputs, padded(free + 1)),
    )


@Loop
def advance(net: Network, rows: Data, start: int, stop: int, out: Output, state: State) -> None:
    """Filter rows start:stop, from where `state` stands at `start`."""
    size, inputs, outputs = len(net.process_noise), rows.u.shape[1], len(net.noise)
    values, count, gathered = state.values[0], net.free.shape[1], 0
    floor = math.inf
    for i in range(net.weights.shape[0]):
        for j in range(net.weights.shape[1]):
            state.turned[j, i] = net.weights[i, j]
        for j in range(size):
            state.upright[i, j] = net.weights[i, j]
    for p in range(outputs):
        floor = min(floor, _SETTLED * net.noise[p])
    for i in range(size):
        floor = 0.0 if net.process_noise[i] > 0 else floor
    for t in range(start, stop):
        if rows.first[t] or t == 0:
            _restart(net, state)
        for c in range(inputs):
            values[size + c] = rows.u[t, c]
        values[size + inputs] = 1.0
        for i in range(size):
            out.states[t, i] = values[i]
        uncertain = state.covariance[size, 0] > 0
        for p in range(outputs):
            if not math.isnan(rows.y[t, p]):
                error, variance = _measure(net, state, p, rows.y[t, p], inputs, uncertain, gathered)
                out.errors[t, p] = state.batch[gathered, count] = error
                out.sums[0, p] += 1
                out.sums[1, p] += error * error
                out.sums[2, p] += math.log(variance / net.noise[p]) if uncertain else 0.0
                gathered += count > 0
        if gathered >= _BATCH or (gathered and t + 1 == stop):
            _add_products(state.batch, gathered, count + 1, out.normal)
            gathered = 0
        for i in range(size if len(out.filtered) else 0):
            out.filtered[t, size, i] = values[i]
            for j in range(size):
                out.filtered[t, i, j] = state.covariance[i, j]
        uncertain = _feed_back(net, state, rows.y[t], inputs, uncertain)
        _move(net, state, inputs, uncertain, floor)


@helper
def _restart(net: Network, state: State) -> None:
    size = len(net.process_noise)
    for i in range(size):
        state.values[0, i] = net.initial[0, i]
        for j in range(size):
            state.covariance[i, j] = net.initial[1, i] if i == j else 0.0
        for j in range(state.slopes.shape[-1]):
            state.slopes[0, i, j] = 0.0
    state.covariance[size, 0] = 1.0


@inlined
def _error(net: Network, state: State, p: int, y: float, inputs: int) -> float:
    """y less its prediction, whose slopes go to `state.errors[p]`."""
    size, row = len(net.process_noise), len(net.weights) - len(net.noise) + p
    error, slopes = y, state.slopes[0]
    for c in range(size + inputs + 1):
        error -= net.weights[row, c] * state.values[0, c]
    for j in range(0, net.free.shape[1], WIDTH):
        sums = full(0.0)
        for i in range(size):
            sums -= entry(net.weights, row, i) * load(slopes, i, j)
        store(state.errors, p, j, sums)
    for j in range(net.kinds[2], net.kinds[3]):
        if net.free[0, j] == row:
            state.errors[p, j] -= state.values[0, net.free[1, j]]
    return error


@inlined
def _shift(state: State, i: int, factor: float, p: int, error: float) -> None:
    """Add `factor` times error p to state i, slopes included."""
    state.values[0, i] += factor * error
    slopes = state.slopes[0]
    for j in range(0, slopes.shape[1], WIDTH):
        store(slopes, i, j, load(slopes, i, j) + factor * load(state.errors, p, j))


@inlined
def _measure(
    net: Network, state: State, p: int, y: float, inputs: int, uncertain: bool, slot: int
) -> tuple[float, float]:
    """Kalman's update for one output. Gives its whitened error, and its variance."""
    size, row = len(net.process_noise), len(net.weights) - len(net.noise) + p
    error, variance = _error(net, state, p, y, inputs), net.noise[p]
    covariance, cross = state.covariance, state.sums
    if uncertain:
        for j in range(0, size, WIDTH):
            sums = full(0.0)
            for i in range(size):
                sums += entry(net.weights, row, i) * load(covariance, i, j)
            store(cross, 0, j, sums)
        for i in range(size):
            variance += net.weights[row, i] * cross[0, i]
        for i in range(size):
            gain = cross[0, i] / variance
            _shift(state, i, gain, p, error)
            for j in range(0, size, WIDTH):
                store(covariance, i, j, load(covariance, i, j) - gain * load(cross, 0, j))
    scale = 1 / math.sqrt(variance)
    for j in range(0, net.free.shape[1], WIDTH):
        store(state.batch, slot, j, scale * load(state.errors, p, j))
    state.values[0, net.weights.shape[1] - len(net.noise) + p] = error
    return scale * error, variance


@inlined
def _feed_back(net: Network, state: State, y: Array, inputs: int, uncertain: bool) -> bool:
    """From x to x⁺. A missing output's e is noise. Gives whether x⁺ is uncertain."""
    size, outputs = len(net.process_noise), len(y)
    row, column = len(net.weights) - outputs, net.weights.shape[1] - outputs
    values, gaps = state.values[0], False
    for p in range(outputs):
        if math.isnan(y[p]):
            values[column + p], gaps = 0.0, True
        elif uncertain:
            values[column + p] = _error(net, state, p, y[p], inputs)
    fed = False
    for p in range(outputs):
        for i in range(size):
            gain = net.weights[i, column + p]
            fed = fed or gain != 0
            if gain != 0 and not math.isnan(y[p]):
                _shift(state, i, gain, p, values[column + p])
    for j in range(net.kinds[0]):
        state.slopes[0, net.free[0, j], j] += values[net.free[1, j]]
    if fed and (uncertain or gaps):
        keep = state.step[0]
        for i in range(size):
            for j in range(size):
                keep[i, j] = i == j
                for p in range(outputs):
                    if not math.isnan(y[p]):
                        keep[i, j] -= net.weights[i, column + p] * net.weights[row + p, j]
        _sandwich(state, size)
        for p in range(outputs):
            for i in range(size if math.isnan(y[p]) else 0):
                for j in range(size):
                    both = net.weights[i, column + p] * net.weights[j, column + p]
                    state.covariance[i, j] += both * net.noise[p]
    return uncertain or (fed and gaps)


@helper
def _sandwich(state: State, size: int) -> None:
    """covariance ← step[0] · covariance · step[0]ᵀ, kept symmetric."""
    matrix, half, turned, covariance = state.step[0], state.step[1], state.step[2], state.covariance
    multiply(matrix, covariance, half, size, size, size, DENSE)
    for i in range(size):
        for j in range(size):
            turned[i, j] = half[j, i]
    multiply(matrix, turned, covariance, size, size, size, DENSE)
    for i in range(size):
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@inlined
def _move(net: Network, state: State, inputs: int, uncertain: bool, floor: float) -> None:
    size, count = len(net.process_noise), net.free.shape[1]
    units, width = len(net.weights) - size - len(net.noise), size + inputs + 1
    values, sums, turned = state.values, state.sums, state.turned
    for i in range(0, size + units, WIDTH):
        total = full(0.0)
        for c in range(width):
            total += entry(values, 0, c) * load(turned, c, i)
        store(sums, 0, i, total)
    for h in range(0, units, WIDTH):
        value = tanh(load(sums, 0, size + h))
        store(values, 0, width + h, value)
        store(sums, 1, h, 1.0 - value * value)
    if count or uncertain:
        jacobian = state.step[0]
        for i in range(size):
            for j in range(0, size, WIDTH):
                total = load(state.upright, i, j)
                for h in range(units):
                    total += (
                        net.weights[i, width + h] * sums[1, h] * load(state.upright, size + h, j)
                    )
                store(jacobian, i, j, total)
    if count:
        _move_slopes(net, state, width)
    if uncertain:
        _sandwich(state, size)
        spread = 0.0
        for i in range(size):
            state.covariance[i, i] += net.process_noise[i]
            spread += state.covariance[i, i]
        state.covariance[size, 0] = spread > floor
    for i in range(0, size, WIDTH):
        total = load(sums, 0, i)
        for h in range(units):
            total += entry(values, 0, width + h) * load(turned, width + h, i)
        store(sums, 0, i, total)
    for i in range(size):
        values[0, i] = sums[0, i]


@inlined
def _move_slopes(net: Network, state: State, width: int) -> None:
    size, count = len(net.process_noise), net.free.shape[1]
    values, slopes, moved = state.values[0], state.slopes[0], state.slopes[1]
    multiply(state.step[0], slopes, moved, size, size, count, DENSE)
    for i in range(size):
        for j in range(0, count, WIDTH):
            store(slopes, i, j, load(moved, i, j))
    for j in range(net.kinds[0], net.kinds[1]):
        slopes[net.free[0, j], j] += values[net.free[1, j]]
    for j in range(net.kinds[1], net.kinds[2]):
        h = net.free[0, j] - size
        pull = state.sums[1, h] * values[net.free[1, j]]
        for i in range(size):
            slopes[i, j] += state.turned[width + h, i] * pull


@helper
def _add_products(batch: Array, rows: int, size: int, out: Array) -> None:
    """The lower half of out += batchᵀ batch."""
    for i0 in range(0, size, 4):
        i1, i2, i3 = min(i0 + 1, size - 1), min(i0 + 2, size - 1), min(i0 + 3, size - 1)
        for j in range(0, i3 + 1, WIDTH):
            a, b, c, d = load(out, i0, j), load(out, i1, j), load(out, i2, j), load(out, i3, j)
            for k in range(rows):
                factor = load(batch, k, j)
                a += entry(batch, k, i0) * factor
                b += entry(batch, k, i1) * factor
                c += entry(batch, k, i2) * factor
                d += entry(batch, k, i3) * factor
            store(out, i0, j, a)
            store(out, i1, j, b)
            store(out, i2, j, c)
            store(out, i3, j, d)
