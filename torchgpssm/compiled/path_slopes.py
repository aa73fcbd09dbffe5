"""The gradient of sample paths in their inputs, step by step from the last."""

from typing import NamedTuple

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.kernels import TILE, Sizes, add_slopes, fill_tile
from torchgpssm.compiled.matrices import UPPER, cholesky, multiply
from torchgpssm.compiled.paths import PathArrays, fill_points
from torchgpssm.compiled.transition import (
    Features,
    PackedBasis,
    PackedTransition,
    find_features,
    layer_features,
    new_features,
)
from torchgpssm.compiled.vectors import WIDTH, aligned, entry, full, load, store


class PathSlopes(NamedTuple):
    states: Array  # (n + 1, J, D) the gradient in each; what the later ones pass back is added
    u: Array  # (n, J, U), to fill
    user_mean: Array  # (n, J, D, d) the Jacobians of a mean that the caller added; or empty
    unwhitener: Array  # (K, M·B, M·B), the whitener's transpose


class SlopeScratch(NamedTuple):
    features: Features
    weights: Array  # (G, M·B, TILE)
    in_x: Array  # (D, TILE), the gradient in the next state
    white: Array  # (D, TILE)
    in_z: Array  # (d, TILE)
    in_features: Array  # (M·B, B·TILE)
    stacks: Array  # (3, B·B, WIDTH): the step's factor, its inverse, and the gradient in its square
    spare: Array  # (B, B)


def new_scratch(sizes: Sizes) -> SlopeScratch:
    size, states, outputs = (
        sizes.points * sizes.outputs,
        sizes.groups * sizes.outputs,
        sizes.outputs,
    )
    return SlopeScratch(
        new_features(sizes),
        aligned(sizes.groups, size, TILE),
        aligned(states, TILE),
        aligned(states, TILE),
        aligned(sizes.width, TILE),
        aligned(size, outputs * TILE),
        aligned(3, outputs**2, WIDTH),
        aligned(outputs, outputs),
    )


@Loop
def backward(
    model: PackedTransition,
    paths: PathArrays,
    slopes: PathSlopes,
    span: tuple[int, int],
    room: SlopeScratch,
) -> None:
    """Take a range of the paths back through all the steps."""
    size, in_z = paths.states.shape[-1], room.in_z
    for first in range(span[0], span[1], TILE):
        count = min(TILE, span[1] - first)
        for g in range(len(paths.weights)):
            fill_tile(paths.weights[g], first, count, room.weights[g])
        for t in range(len(paths.u) - 1, -1, -1):
            lanes = fill_points(paths, t, first, count, room.features.tile.z)
            fill_tile(slopes.states[t + 1], first, count, room.in_x)
            for c in range(len(in_z)):
                for lane in range(0, lanes, WIDTH):
                    sums = full(0.0)
                    for i in range(size):
                        sums += entry(model.matrix, i, c) * load(room.in_x, i, lane)
                    store(in_z, c, lane, sums)
            if len(model.basis.layer):
                _through_layer(model.basis.layer, lanes, room)
            else:
                for i in range(size):
                    for lane in range(count):
                        room.white[i, lane] = paths.white[t, (first + lane) * size + i]
                for g in range(len(paths.weights)):
                    _through_kernel(model.basis, slopes.unwhitener, g, lanes, room)
            for lane in range(count):
                for c in range(len(in_z)):
                    value = in_z[c, lane]
                    for i in range(size if len(slopes.user_mean) else 0):
                        value += slopes.user_mean[t, first + lane, i, c] * room.in_x[i, lane]
                    if c < size:
                        slopes.states[t, first + lane, c] += value
                    else:
                        slopes.u[t, first + lane, c - size] = value


@helper
def _through_layer(layer: Array, lanes: int, room: SlopeScratch) -> None:
    phi, width = room.features.values, len(room.in_z)
    layer_features(layer, room.features.tile.z, lanes, phi, room.features.rest)
    for lane in range(0, lanes, WIDTH):
        for k in range(len(room.in_features)):
            pull = full(0.0)
            for g in range(len(room.weights)):
                pull += load(room.in_x, g, lane) * load(room.weights[g], k, lane)
            if k < width:
                store(room.in_z, k, lane, load(room.in_z, k, lane) + layer[1, k] * pull)
            pull *= 1.0 - load(phi, k, lane) * load(phi, k, lane)
            for c in range(width if k > width else 0):
                slope = layer[k - width + 1, c] * layer[1, c]
                store(room.in_z, c, lane, load(room.in_z, c, lane) + slope * pull)


@helper
def _through_kernel(
    basis: PackedBasis, unwhitener: Array, g: int, lanes: int, room: SlopeScratch
) -> None:
    """Group g's mean is wᵀφ, and its covariance k(z, z) − φᵀφ + Q."""
    features, outputs, size = room.features, len(room.spare), len(room.in_features)
    which, tile, in_square = min(g, len(unwhitener) - 1), room.features.tile, room.stacks[2]
    find_features(basis, 0, g, lanes, features, True)
    for lane in range(0, lanes, WIDTH):
        _through_root(basis.noise[g], g * outputs, lane, room)
        for a in range(outputs):
            for m in range(size):
                pull = load(room.in_x, g * outputs + a, lane) * load(room.weights[g], m, lane)
                for b in range(outputs):
                    both = load(in_square, a * outputs + b, 0) + load(in_square, b * outputs + a, 0)
                    pull -= both * load(features.values, m, b * lanes + lane)
                store(room.in_features, m, a * lanes + lane, pull)
            for b in range(outputs):
                store(tile.cross, size + a, b * lanes + lane, load(in_square, a * outputs + b, 0))
    multiply(unwhitener[which], room.in_features, tile.cross, size, size, outputs * lanes, UPPER)
    add_slopes(basis.kernel, which, basis.points[0], lanes, tile, room.spare, room.in_z)


@helper
def _through_root(noise: Array, first: int, lane: int, room: SlopeScratch) -> None:
    """The gradient in Σ = L Lᵀ of g · L ε is L⁻ᵀ P L⁻¹, with P the lower half of (Lᵀ g) εᵀ."""
    size, root, inverse, out = len(noise), room.stacks[0], room.stacks[1], room.stacks[2]
    for k in range(size * size):
        store(root, k, 0, load(room.features.rest, k, lane) + noise[k // size, k % size])
        store(out, k, 0, full(0.0))
    cholesky(root, size, 0)
    for i in range(size):
        pull = full(0.0)
        for k in range(i, size):
            pull += load(root, k * size + i, 0) * load(room.in_x, first + k, lane)
        for j in range(i + 1):
            rest = full(1.0 if i == j else 0.0)
            for k in range(j, i):
                rest -= load(root, i * size + k, 0) * load(inverse, k * size + j, 0)
            store(inverse, i * size + j, 0, rest / load(root, i * size + i, 0))
        for j in range(i + 1):
            value = (0.5 if i == j else 1.0) * pull * load(room.white, first + j, lane)
            for a in range(i + 1):
                for b in range(j + 1):
                    ends = load(inverse, i * size + a, 0) * load(inverse, j * size + b, 0)
                    store(out, a * size + b, 0, load(out, a * size + b, 0) + value * ends)
