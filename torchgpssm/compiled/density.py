"""The sparse prior's two passes over the transitions: its sums, and its gradient.

With features φ, residual r and Λ = k(z, z) − φᵀφ + Q for each transition, the first pass sums
[φ; r] Λ⁻¹ [φ; r]ᵀ. `weights` has the algebra between the passes.
"""

from typing import NamedTuple

from torchgpssm.array_types import Array
from torchgpssm.compiled.elementary import LOG_2PI, log
from torchgpssm.compiled.jit import Loop, helper, inlined
from torchgpssm.compiled.kernels import TILE, Kernel, Sizes, add_gradient, fill_tile
from torchgpssm.compiled.matrices import (
    ADD_TO_SYMMETRIC,
    DENSE,
    UPPER,
    cholesky,
    column_products,
    multiply,
    solve_lower,
)
from torchgpssm.compiled.transition import Features, PackedBasis, find_features, new_features
from torchgpssm.compiled.vectors import WIDTH, aligned, entry, full, load, padded, store, total


class Transitions(NamedTuple):
    """n transitions of each of S trajectories."""

    z: Array  # (S, n, d)
    residuals: Array  # (S, n, D): the next states less the mean


class DensityScratch(NamedTuple):
    residuals: Array  # (D, TILE)
    counted: Array  # (1, TILE): 1, or 0 in a lane that only fills its vector
    inverse: Array  # (B, B, TILE): Λ⁻¹, and later the gradient in Λ
    weighted: Array  # (M·B + 1, B·TILE)
    spread: Array  # (M·B + 1, B·TILE)
    turned: Array  # (B·TILE, M·B + 1 in whole vectors)
    small: Array  # (2·B·B, TILE)


class DensitySlopes(NamedTuple):
    """Gradients of one trajectory's log-density, summed over its transitions."""

    kernel: Kernel  # through k(points, z) and k(z, z), and not through the points' own matrix
    noise: Array  # (G, B, B)
    curvature: Array  # (G, M·B, M·B in whole vectors): the lower half of Σ φ (∂/∂Λ) φᵀ


def new_scratch(sizes: Sizes) -> tuple[Features, DensityScratch]:
    groups, outputs, size = sizes.groups, sizes.outputs, sizes.points * sizes.outputs
    return new_features(sizes), DensityScratch(
        aligned(groups * outputs, TILE),
        aligned(1, TILE),
        aligned(outputs, outputs, TILE),
        aligned(size + 1, outputs * TILE),
        aligned(size + 1, outputs * TILE),
        aligned(outputs * TILE, padded(size + 1)),
        aligned(2 * outputs * outputs, TILE),
    )


@Loop
def add_sums(
    basis: PackedBasis,
    data: Transitions,
    start: int,
    stop: int,
    out: Array,
    features: Features,
    scratch: DensityScratch,
) -> None:
    """Add transitions start:stop to the lower halves of out (S, G, M·B + 1, the same in vectors).

    The last diagonal entry also gets log det 2πΛ.
    """
    (groups, outputs, _), size = basis.noise.shape, basis.whitener.shape[-1]
    for s in range(len(data.z)):
        for first in range(start, stop, TILE):
            count = min(TILE, stop - first)
            lanes = _fill(data, s, first, count, features, scratch)
            for g in range(groups):
                find_features(basis, 0, g, lanes, features, False)
                log_det = _invert_noise(basis, g, lanes, features, scratch)
                for b in range(outputs):
                    for lane in range(0, lanes, WIDTH):
                        residual = load(scratch.residuals, g * outputs + b, lane)
                        store(features.values, size, b * lanes + lane, residual)
                _times_blocks(features.values, size + 1, scratch.inverse, lanes, scratch.weighted)
                _add_outer(features.values, size + 1, outputs * lanes, scratch, out[s, g])
                out[s, g, size, size] += log_det + count * outputs * LOG_2PI


@Loop
def add_slopes(
    basis: PackedBasis,
    data: Transitions,
    s: int,
    start: int,
    stop: int,
    mean: Array,
    covariance: Array,
    unwhitener: Array,
    out: DensitySlopes,
    in_residuals: Array,
    features: Features,
    scratch: DensityScratch,
) -> None:
    """Add the gradient from transitions start:stop of trajectory s, and fill in_residuals (n, D).

    Args:
        mean, covariance: of w given the whole trajectory, (G, M·B) and (G, M·B, M·B).
        unwhitener: (K, M·B, M·B), the whitener's transpose.
    """
    (groups, outputs, _), size = basis.noise.shape, basis.whitener.shape[-1]
    phi, in_phi, tile = features.values, scratch.spread, features.tile
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        lanes = _fill(data, s, first, count, features, scratch)
        columns = outputs * lanes
        for g in range(groups):
            which = min(g, len(unwhitener) - 1)
            find_features(basis, 0, g, lanes, features, True)
            _invert_noise(basis, g, lanes, features, scratch)
            _times_blocks(phi, size, scratch.inverse, lanes, scratch.weighted)
            multiply(covariance[g], scratch.weighted, in_phi, size, size, columns, DENSE)
            for lane in range(0, lanes, WIDTH):
                _slope_in_noise(mean, g, size, lanes, lane, scratch)
            # Now `inverse` holds ∂/∂Λ, and the group's residuals α = Λ⁻¹ (r − φᵀ mean).
            _times_blocks(phi, size, scratch.inverse, lanes, scratch.weighted)
            _add_outer(phi, size, columns, scratch, out.curvature[g])
            for b in range(outputs):
                for lane in range(count):
                    state = g * outputs + b
                    in_residuals[first + lane, state] = -scratch.residuals[state, lane]
                for lane in range(0, lanes, WIDTH):
                    alpha, j = load(scratch.residuals, g * outputs + b, lane), b * lanes + lane
                    for i in range(size):
                        rest = load(in_phi, i, j) + 2.0 * load(scratch.weighted, i, j)
                        store(in_phi, i, j, entry(mean, g, i) * alpha - rest)
                    for a in range(outputs):
                        in_noise = load(scratch.inverse[a], b, lane)
                        store(tile.cross, size + a, j, in_noise)
                        out.noise[g, a, b] += total(in_noise)
            multiply(unwhitener[which], in_phi, tile.cross, size, size, columns, UPPER)
            add_gradient(basis.kernel, which, basis.points[0], lanes, tile, out.kernel)


@helper
def _fill(
    data: Transitions, s: int, first: int, count: int, features: Features, scratch: DensityScratch
) -> int:
    fill_tile(data.residuals[s], first, count, scratch.residuals)
    for lane in range(TILE):
        scratch.counted[0, lane] = lane < count
    return fill_tile(data.z[s], first, count, features.tile.z)


@helper
def _invert_noise(
    basis: PackedBasis, g: int, lanes: int, features: Features, scratch: DensityScratch
) -> float:
    """Put Λ⁻¹ in `scratch.inverse`, zero in the lanes not counted, and give Σ log det Λ."""
    outputs, log_det = basis.noise.shape[-1], full(0.0)
    factor, roots = scratch.small, scratch.small[outputs * outputs :]
    for lane in range(0, lanes, WIDTH):
        counted = load(scratch.counted, 0, lane)
        for a in range(outputs):
            for b in range(outputs):
                i = a * outputs + b
                store(factor, i, lane, load(features.rest, i, lane) + basis.noise[g, a, b])
                store(roots, i, lane, counted if a == b else full(0.0))
        cholesky(factor, outputs, lane)
        for a in range(outputs):
            log_det += 2.0 * counted * log(load(factor, a * outputs + a, lane))
            solve_lower(factor, outputs, 0.0, roots[a * outputs :], lane)
        for a in range(outputs):
            for b in range(outputs):
                left, right = roots[a * outputs :], roots[b * outputs :]
                store(
                    scratch.inverse[a], b, lane, column_products(left, lane, right, lane, outputs)
                )
    return total(log_det)


@helper
def _times_blocks(values: Array, rows: int, blocks: Array, lanes: int, out: Array) -> None:
    """Each lane's rows × B matrix times its block of `blocks` (B, B, TILE)."""
    for b in range(len(blocks)):
        for a in range(len(blocks)):
            for lane in range(0, lanes, WIDTH):
                factor = load(blocks[a], b, lane)
                for i in range(rows):
                    before = load(out, i, b * lanes + lane) if a else full(0.0)
                    value = before + factor * load(values, i, a * lanes + lane)
                    store(out, i, b * lanes + lane, value)


@helper
def _add_outer(values: Array, rows: int, columns: int, scratch: DensityScratch, out: Array) -> None:
    """out += scratch.weighted @ valuesᵀ, which is symmetric."""
    for i in range(rows):
        for j in range(columns):
            scratch.turned[j, i] = values[i, j]
    multiply(scratch.weighted, scratch.turned, out, rows, columns, rows, ADD_TO_SYMMETRIC)


@inlined
def _slope_in_noise(
    mean: Array, g: int, size: int, lanes: int, lane: int, scratch: DensityScratch
) -> None:
    """∂/∂Λ = (α αᵀ + Λ⁻¹ φᵀ cov(w) φ Λ⁻¹ − Λ⁻¹) / 2, in place of Λ⁻¹; and α in place of r."""
    outputs, alphas = len(scratch.inverse), scratch.small
    residuals = scratch.residuals[g * outputs :]
    for a in range(outputs):
        alpha = column_products(scratch.inverse[a], lane, residuals, lane, outputs)
        for i in range(size):
            alpha -= entry(mean, g, i) * load(scratch.weighted, i, a * lanes + lane)
        store(alphas, a, lane, alpha)
    for a in range(outputs):
        store(residuals, a, lane, load(alphas, a, lane))
        for b in range(outputs):
            i, j = a * lanes + lane, b * lanes + lane
            from_weights = column_products(scratch.weighted, i, scratch.spread, j, size)
            both = load(alphas, a, lane) * load(alphas, b, lane) + from_weights
            store(scratch.inverse[a], b, lane, 0.5 * (both - load(scratch.inverse[a], b, lane)))
