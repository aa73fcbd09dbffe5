"""The sparse prior's M × M algebra, around the two passes of `density`.

At these sizes the calls of a library would cost more than their arithmetic. n stands for M·B.
"""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.matrices import UPPER, factorise, invert, multiply, row_product
from torchgpssm.compiled.vectors import aligned, padded


class Weights(NamedTuple):
    """w given each of S trajectories."""

    mean: Array  # (S, G, n)
    root: Array  # (S, G, n, n) lower triangular, cov(w) = rootᵀ root
    covariance: Array  # (S, G, n, n), or empty if it is not wanted
    log_density: Array  # (S,) of the trajectory, with w marginalised


def new_scratch(size: int) -> Array:
    return aligned(3, size + 1, padded(size + 1))


@helper
def _transpose(matrix: Array, size: int, out: Array) -> None:
    for i in range(size):
        for j in range(size):
            out[j, i] = matrix[i, j]


@Loop
def whiten(grams: Array, outputs: int, jitter: float, room: Array) -> None:
    """Replace each of (K, n, n) by its inverse factor, with `jitter` times each output's level."""
    size, factor = grams.shape[-1], room[0]
    for k in range(len(grams)):
        _transpose(grams[k], size, factor)
        _raise_diagonal(factor, size, outputs, jitter, 1e-200)
        factorise(factor, size, size)
        invert(factor, size, room[1], grams[k])


@helper
def _raise_diagonal(matrix: Array, size: int, outputs: int, share: float, least: float) -> None:
    for b in range(outputs):
        level = 0.0
        for i in range(b, size, outputs):
            level += matrix[i, i]
        for i in range(b, size, outputs):
            matrix[i, i] += share * level * outputs / size + least


@Loop
def solve(sums: Array, weight: float, out: Weights, room: Array) -> None:
    """From `weight` times the lower halves that `density.add_sums` leaves, which it overwrites."""
    size, inverse = out.mean.shape[-1], room[0]
    for s in range(len(sums)):
        out.log_density[s] = 0.0
        for g in range(sums.shape[1]):
            factor, mean = sums[s, g], out.mean[s, g]
            for i in range(size + 1):
                for j in range(i + 1):
                    factor[i, j] = weight * factor[i, j] + (i == j < size)
            factorise(factor, size + 1, size)
            invert(factor, size, inverse, out.root[s, g])
            explained = row_product(factor, size, factor, size, size)
            out.log_density[s] += 0.5 * (explained - factor[size, size])
            _transpose(inverse, size, room[1])
            for i in range(size):
                out.log_density[s] -= math.log(factor[i, i])
                mean[i] = row_product(room[1], i, factor, size, size)
            if len(out.covariance):
                multiply(room[1], inverse, room[2], size, size, size, UPPER)
                _transpose(room[2], size, out.covariance[s, g])


@Loop
def slope_in_gram(
    unwhitener: Array,
    mean: Array,
    covariance: Array,
    curvature: Array,
    out: Array,
    common: float,
    outputs: int,
    jitter: float,
    room: Array,
) -> None:
    """Fill out (K, n, n) with the gradient in K_ZZ, from what `density.add_slopes` took and gave.

    The density sees K_ZZ only through φᵀφ, so that is −½ Wᵀ (Σ ∂φ φᵀ) W with W the whitener. The
    part that is no sum over transitions counts `common` times.
    """
    size, inner = out.shape[-1], room[0]
    for k in range(len(out)):
        for i in range(size):
            for j in range(i + 1):
                value = 0.0
                for g in range(k, len(mean), len(out)):
                    moment = mean[g, i] * mean[g, j] + covariance[g, i, j] - (i == j)
                    value += curvature[g, i, j] - 0.5 * common * moment
                inner[i, j] = inner[j, i] = value
        for _ in range(2):
            multiply(unwhitener[k], inner, room[1], size, size, size, UPPER)
            _transpose(room[1], size, inner)
        _raise_diagonal(inner, size, outputs, jitter, 0.0)
        _transpose(inner, size, out[k])
