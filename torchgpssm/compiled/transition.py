"""The Gaussian of the next state, for many states at once.

As in the torch code, the D states are G independent groups of B coupled outputs.
"""

from typing import NamedTuple

from torchgpssm.array_types import Array
from torchgpssm.compiled.elementary import tanh
from torchgpssm.compiled.jit import helper, inlined
from torchgpssm.compiled.kernels import TILE, Kernel, Sizes, Tile, evaluate, kernel_cost, new_tile
from torchgpssm.compiled.matrices import LOWER, UPPER, column_products, multiply
from torchgpssm.compiled.tape import Tape, new_registers, run
from torchgpssm.compiled.vectors import WIDTH, aligned, entry, full, if_below, load, padded, store


class PackedBasis(NamedTuple):
    """Features φ(z) = whitener · k(points, z); one set for all processes, or one for each."""

    kernel: Kernel
    points: Array  # (1 or S, M, d)
    whitener: Array  # (1 or S, K, M·B, M·B), lower triangular
    noise: Array  # (G, B, B), Q
    # Unless this is empty, φ is instead [s, tanh(layer[2:] · s)] with s = ([z, 1] − layer[0]) ·
    # layer[1], and leaves nothing out. The arrays above then only give the sizes.
    layer: Array  # (H + 2, d + 1)


class PackedTransition(NamedTuple):
    """S processes f(z) = matrix · (z − center) + offset + mean(z) + wᵀφ(z) + what φ leaves out."""

    basis: PackedBasis
    matrix: Array  # (D, d)
    center: Array  # (d,)
    offset: Array  # (D,)
    mean: Tape
    weights: Array  # (S, G, M·B), the mean of w
    root: Array  # (S, G, M·B, M·B) upper triangular, cov(w) = rootᵀ root; empty if w is known


class Gaussians(NamedTuple):
    """One in each lane, with a vector to spare so that one may be read from any lane."""

    mean: Array  # (D, lanes)
    spread: Array  # (D·D, lanes) covariances, or (D, lanes) variances


class Features(NamedTuple):
    tile: Tile
    values: Array  # (M·B + 1, B·TILE), φ and a spare row
    rest: Array  # (B·B, TILE), k(z, z) − φᵀφ


class TransitionScratch(NamedTuple):
    features: Features
    weights: Array  # (G, M·B, TILE), each lane's own
    from_weights: Array  # (M·B, B·TILE)
    step: Gaussians  # of one tile
    registers: Array


def new_features(sizes: Sizes) -> Features:
    size, outputs = sizes.points * sizes.outputs, sizes.outputs
    return Features(new_tile(sizes), aligned(size + 1, outputs * TILE), aligned(outputs**2, TILE))


def new_gaussians(size: int, outputs: int, count: int) -> Gaussians:
    """For `count` Gaussians over `size` states, in groups of `outputs`."""
    lanes = padded(count) + WIDTH
    return Gaussians(aligned(size, lanes), aligned(size * outputs, lanes))


def new_step(sizes: Sizes, count: int) -> Gaussians:
    return new_gaussians(sizes.groups * sizes.outputs, sizes.outputs, count)


def new_scratch(sizes: Sizes) -> TransitionScratch:
    size = sizes.points * sizes.outputs
    return TransitionScratch(
        new_features(sizes),
        aligned(sizes.groups, size, TILE),
        aligned(size, sizes.outputs * TILE),
        new_step(sizes, TILE),
        new_registers(sizes.registers),
    )


def sizes_of(basis: PackedBasis, *tapes: Tape) -> Sizes:
    sizes = Sizes.of(basis.kernel, basis.points.shape[1], len(basis.noise))
    return sizes._replace(registers=max((tape.registers for tape in tapes), default=0))


def step_cost(model: PackedTransition, *tapes: Tape) -> int:
    """About the multiply-adds for one particle's step."""
    return features_cost(model.basis) + 8 * sum(len(tape.code) for tape in (model.mean, *tapes))


def features_cost(basis: PackedBasis) -> int:
    """About the multiply-adds for one input."""
    (groups, outputs, _), size = basis.noise.shape, basis.whitener.shape[-1]
    if len(basis.layer):
        return (groups + len(basis.layer)) * 2 * size + 100 * groups
    each = basis.points.shape[1] * kernel_cost(basis.kernel) + outputs * size * size // 2
    return groups * (each + 100 * outputs**2)


@inlined
def find_features(
    basis: PackedBasis, s: int, g: int, lanes: int, features: Features, with_slopes: bool
) -> None:
    """Fill `features` from its tile's z, for process s and group g. Take the groups in order."""
    kernels, outputs, size = (
        basis.whitener.shape[1],
        basis.noise.shape[-1],
        len(features.values) - 1,
    )
    if g >= kernels and not with_slopes:
        return
    s, which, phi = min(s, len(basis.points) - 1), min(g, kernels - 1), features.values
    evaluate(basis.kernel, which, basis.points[s], lanes, features.tile, with_slopes)
    cross = features.tile.cross
    multiply(basis.whitener[s, which], cross, phi, size, size, outputs * lanes, LOWER)
    for a in range(outputs):
        for b in range(outputs):
            for lane in range(0, lanes, WIDTH):
                i, j = a * lanes + lane, b * lanes + lane
                rest = load(cross, size + a, j) - column_products(phi, i, phi, j, size)
                # Rounding may not take a variance below zero.
                rest = if_below(rest, 0.0, 0.0, rest) if outputs == 1 else rest
                store(features.rest, a * outputs + b, lane, rest)


@helper
def layer_features(layer: Array, z: Array, lanes: int, phi: Array, rest: Array) -> None:
    width = len(z) + 1
    for lane in range(0, lanes, WIDTH):
        for c in range(width):
            value = load(z, c, lane) if c < len(z) else full(1.0)
            store(phi, c, lane, (value - layer[0, c]) * layer[1, c])
        for h in range(len(layer) - 2):
            sums = full(0.0)
            for c in range(width):
                sums += entry(layer, h + 2, c) * load(phi, c, lane)
            store(phi, width + h, lane, tanh(sums))
        store(rest, 0, lane, full(0.0))


@inlined
def predict_tile(model: PackedTransition, s: int, lanes: int, scratch: TransitionScratch) -> None:
    """Fill `scratch.step` from the tile's z and `scratch.weights`, for process s."""
    (groups, outputs, _), size = model.basis.noise.shape, model.weights.shape[-1]
    features, from_weights, uncertain = scratch.features, scratch.from_weights, len(model.root) > 0
    z, phi = features.tile.z, features.values
    for g in range(groups):
        if len(model.basis.layer) == 0:
            find_features(model.basis, s, g, lanes, features, False)
        elif g == 0:
            layer_features(model.basis.layer, z, lanes, phi, features.rest)
        if uncertain:
            multiply(model.root[s, g], phi, from_weights, size, size, outputs * lanes, UPPER)
        for a in range(outputs):
            state = g * outputs + a
            for lane in range(0, lanes, WIDTH):
                i = a * lanes + lane
                mean = column_products(scratch.weights[g], lane, phi, i, size)
                for c in range(len(z)):
                    mean += entry(model.matrix, state, c) * (load(z, c, lane) - model.center[c])
                store(scratch.step.mean, state, lane, mean + model.offset[state])
                for b in range(outputs):
                    spread = load(features.rest, a * outputs + b, lane) + model.basis.noise[g, a, b]
                    if uncertain:
                        spread += column_products(
                            from_weights, i, from_weights, b * lanes + lane, size
                        )
                    store(scratch.step.spread, state * outputs + b, lane, spread)
    if len(model.mean.outputs):
        _add_traced(model.mean, z, lanes, scratch.registers, scratch.step)


@helper
def _add_traced(tape: Tape, z: Array, lanes: int, registers: Array, step: Gaussians) -> None:
    for c in range(len(z)):
        for lane in range(0, lanes, WIDTH):
            store(registers, c, lane, load(z, c, lane))
    run(tape, registers, lanes)
    for c in range(len(step.mean)):
        for lane in range(0, lanes, WIDTH):
            store(
                step.mean,
                c,
                lane,
                load(step.mean, c, lane) + load(registers, tape.outputs[c], lane),
            )


@helper
def predict(
    model: PackedTransition,
    s: int,
    x: Array,
    u: Array,
    user_mean: Array,
    first: int,
    stride: int,
    scratch: TransitionScratch,
    out: Gaussians,
) -> None:
    """Fill lanes first::stride of `out` from those rows of x (n, D), under process s.

    Args:
        u: (m, U); each row serves n / m rows of x in turn.
        user_mean: (n, D) to add to the means, or empty.
    """
    z, step, size, each = scratch.features.tile.z, scratch.step, x.shape[1], len(x) // len(u)
    wanted = (len(x) - first + stride - 1) // stride
    for g in range(model.weights.shape[1]):
        for i in range(model.weights.shape[2]):
            for lane in range(0, min(wanted, TILE), WIDTH):
                store(scratch.weights[g], i, lane, full(model.weights[s, g, i]))
    for done in range(0, wanted, TILE):
        count, start = min(TILE, wanted - done), first + done * stride
        for c in range(size):
            for lane in range(count):
                z[c, lane] = x[start + lane * stride, c]
        for c in range(u.shape[1]):
            row, place = divmod(start, each)
            for lane in range(count):
                z[size + c, lane] = u[row, c]
                place += stride
                while place >= each:
                    row, place = row + 1, place - each
        predict_tile(model, s, padded(count), scratch)
        for c in range(size):
            for lane in range(count):
                i = start + lane * stride
                out.mean[c, i] = step.mean[c, lane] + (user_mean[i, c] if len(user_mean) else 0.0)
        for c in range(len(step.spread)):
            for lane in range(count):
                out.spread[c, start + lane * stride] = step.spread[c, lane]
