"""Whole kernel matrices and their gradients, shared among threads."""

from functools import partial

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import Loop
from torchgpssm.compiled.kernels import (
    TILE,
    Kernel,
    Sizes,
    Tile,
    add_gradient,
    evaluate,
    fill_tile,
    kernel_cost,
    new_tile,
)
from torchgpssm.compiled.threads import run_tasks, spans, with_scratch


def gram(kernel: Kernel, points: Array, threads: int) -> Array:
    """(S, K, n·B, n·B) for points (S, n, d)."""
    sets, count, _ = points.shape
    size, sizes = count * kernel.sizes.shape[-1], Sizes.of(kernel, count)
    out = np.empty((sets, len(kernel.rates), size, size))
    shares = spans(count, sets * len(kernel.rates) * count * kernel_cost(kernel), TILE)
    parts = (partial(_fill, kernel, points, *span, out) for span in shares)
    run_tasks((partial(with_scratch, part, new_tile, sizes) for part in parts), threads)
    return out


def add_gram_gradient(
    kernel: Kernel, points: Array, upstream: Array, out: Kernel, threads: int
) -> None:
    """For points (n, d), and a symmetric gradient (K, n·B, n·B) in their matrices."""

    def part(start: int, stop: int) -> Kernel:
        gradient = zero_gradient(kernel)
        work = partial(_add_gradient, kernel, points, start, stop, upstream, gradient)
        with_scratch(work, new_tile, Sizes.of(kernel, len(points)))
        return gradient

    def collect(gradient: Kernel) -> None:
        out.rates[:] += gradient.rates
        out.sizes[:] += gradient.sizes

    shares = spans(len(points), len(upstream) * len(points) * kernel_cost(kernel), TILE)
    run_tasks((partial(part, *span) for span in shares), threads, collect)


def zero_gradient(kernel: Kernel) -> Kernel:
    rates, sizes = np.zeros(kernel.rates.shape), np.zeros(kernel.sizes.shape)
    return kernel._replace(rates=rates, sizes=sizes)


@Loop
def _fill(kernel: Kernel, points: Array, start: int, stop: int, out: Array, tile: Tile) -> None:
    """Fill out (S, K, n·B, n·B) for the pairs of points (S, n, d) whose later is in start:stop."""
    outputs, kernels = kernel.sizes.shape[-1], out.shape[1]
    for k in range(len(out) * kernels):
        s, which = divmod(k, kernels)
        matrix = out[s, which]
        for first in range(start, stop, TILE):
            count = min(TILE, stop - first)
            lanes = fill_tile(points[s], first, count, tile.z)
            evaluate(kernel, which, points[s][: first + count], lanes, tile, False)
            for i in range((first + count) * outputs):
                for b in range(outputs):
                    for lane in range(count):
                        j = (first + lane) * outputs + b
                        matrix[i, j] = matrix[j, i] = tile.cross[i, b * lanes + lane]


@Loop
def _add_gradient(
    kernel: Kernel, points: Array, start: int, stop: int, upstream: Array, out: Kernel, tile: Tile
) -> None:
    """Add those pairs' part, for points (n, d) and a symmetric upstream (K, n·B, n·B)."""
    outputs = kernel.sizes.shape[-1]
    for which in range(len(upstream)):
        for first in range(start, stop, TILE):
            count = min(TILE, stop - first)
            lanes, seen = fill_tile(points, first, count, tile.z), points[: first + count]
            evaluate(kernel, which, seen, lanes, tile, True)
            for i in range((len(seen) + 1) * outputs):
                # Pairs with an earlier tile stand for their mirror images too.
                times = 2.0 if i < first * outputs else 1.0
                filled = count if i < len(seen) * outputs else 0
                for b in range(outputs):
                    for lane in range(filled):
                        value = upstream[which, i, (first + lane) * outputs + b]
                        tile.cross[i, b * lanes + lane] = times * value
                    for lane in range(filled, lanes):
                        tile.cross[i, b * lanes + lane] = 0.0
            add_gradient(kernel, which, seen, lanes, tile, out)
