"""Densities and draws of a step's Gaussians, before or after a linear measurement."""

from typing import NamedTuple

from torchgpssm.array_types import Array, Draws, Indexes
from torchgpssm.compiled.elementary import log
from torchgpssm.compiled.jit import helper, inlined
from torchgpssm.compiled.kernels import TILE, fill_tile
from torchgpssm.compiled.matrices import cholesky, column_products, solve_lower
from torchgpssm.compiled.tape import Tape, run
from torchgpssm.compiled.transition import Gaussians
from torchgpssm.compiled.vectors import WIDTH, aligned, entry, full, load, padded, sqrt, store


class Measurements(NamedTuple):
    """Each of n rows of y as P <= D measurements `values = rows · x + N(0, I)`.

    P is 0 where y is not linear-Gaussian in x. Particles are then weighed by `log_density`, a
    function of x and a row of `data`; or, with no such tape, by the caller.
    """

    rows: Array  # (n, P, D)
    values: Array  # (n, P)
    constant: Array  # (n,) the part of log p(y | x) that x does not touch
    data: Array  # (n, ·)
    log_density: Tape


class Algebra(NamedTuple):
    """Room for one vector of Gaussians."""

    root: Array  # (D·D, WIDTH)
    error: Array  # (D, WIDTH)
    shrink: Array  # (D, WIDTH)
    cross: Array  # (D·D, WIDTH), cov(x, measurements)


class Offspring(NamedTuple):
    """Room for N particles on their way from their ancestors' Gaussians."""

    mean: Array  # (D, N)
    spread: Array  # (D·D, N)
    x: Array  # (D, N): standard normal draws, and then the states


def new_algebra(size: int) -> Algebra:
    return Algebra(*(aligned(rows, WIDTH) for rows in (size * size, size, size, size * size)))


def new_offspring(size: int, particles: int) -> Offspring:
    return Offspring(*(aligned(rows, padded(particles)) for rows in (size, size * size, size)))


@inlined
def _factorise(spread: Array, size: int, lane: int, root: Array) -> None:
    for i in range(size * size):
        store(root, i, 0, load(spread, i, lane))
    cholesky(root, size, 0)


@helper
def log_density(
    step: Gaussians, first: int, count: int, value: Array, room: Algebra, out: Array
) -> None:
    """Fill out (1, count) for one value (D,) under lanes `first` on, up to a constant."""
    size = len(value)
    for j in range(0, count, WIDTH):
        lane, twice = first + j, full(0.0)
        if len(step.spread) == size:
            for c in range(size):
                error, variance = value[c] - load(step.mean, c, lane), load(step.spread, c, lane)
                twice += log(variance) + error * error / variance
        else:
            _factorise(step.spread, size, lane, room.root)
            for c in range(size):
                store(room.error, c, 0, value[c] - load(step.mean, c, lane))
                twice += 2.0 * log(load(room.root, c * size + c, 0))
            solve_lower(room.root, size, 0.0, room.error, 0)
            twice += column_products(room.error, 0, room.error, 0, size)
        store(out, 0, j, -0.5 * twice)


@inlined
def _innovate(step: Gaussians, lane: int, rows: Array, values: Array, room: Algebra) -> None:
    """Fill `cross`, the measurements' covariance's factor as `root`, and their whitened `error`."""
    count, size = rows.shape
    for p in range(count):
        error = full(values[p])
        for c in range(size):
            error -= entry(rows, p, c) * load(step.mean, c, lane)
            if len(step.spread) == size:
                cross = entry(rows, p, c) * load(step.spread, c, lane)
            else:
                cross = full(0.0)
                for k in range(size):
                    cross += entry(rows, p, k) * load(step.spread, c * size + k, lane)
            store(room.cross, p * size + c, 0, cross)
        store(room.error, p, 0, error)
        for q in range(p + 1):
            covariance = full(1.0 if p == q else 0.0)
            for c in range(size):
                covariance += entry(rows, q, c) * load(room.cross, p * size + c, 0)
            store(room.root, p * count + q, 0, covariance)
    cholesky(room.root, count, 0)
    solve_lower(room.root, count, 0.0, room.error, 0)


@helper
def look_ahead(
    step: Gaussians, first: int, count: int, rows: Array, values: Array, room: Algebra, out: Array
) -> None:
    """Fill out (1, count) with log p(y) under lanes `first` on, less `Measurements.constant`."""
    for j in range(0, count, WIDTH):
        _innovate(step, first + j, rows, values, room)
        total = full(0.0)
        for p in range(len(rows)):
            error = load(room.error, p, 0)
            total -= log(load(room.root, p * len(rows) + p, 0)) + 0.5 * error * error
        store(out, 0, j, total)


@helper
def weigh(seen: Measurements, t: int, x: Array, registers: Array, out: Array) -> None:
    """Fill out (N,) with the traced log-density of row t under the particles x (N, D)."""
    count, size = x.shape
    for c in range(seen.data.shape[1]):
        for lane in range(0, min(count, TILE), WIDTH):
            store(registers, size + c, lane, entry(seen.data, t, c))
    for first in range(0, count, TILE):
        filled = min(TILE, count - first)
        run(seen.log_density, registers, fill_tile(x, first, filled, registers))
        for lane in range(filled):
            out[first + lane] = registers[seen.log_density.outputs[0], lane]


@inlined
def deviate(spread: Array, lane: int, x: Array, room: Algebra) -> None:
    """Scale one vector of standard normal draws x (D, lanes) to the covariances `spread`."""
    size = len(x)
    if len(spread) == size:
        for c in range(size):
            store(x, c, lane, sqrt(load(spread, c, lane)) * load(x, c, lane))
        return
    _factorise(spread, size, lane, room.root)
    for c in range(size - 1, -1, -1):
        store(x, c, lane, column_products(room.root[c * size :], 0, x, lane, c + 1))


@helper
def move(
    step: Gaussians,
    first: int,
    ancestors: Indexes,
    white: Draws,
    rows: Array,
    values: Array,
    offspring: Offspring,
    room: Algebra,
    out: Array,
) -> None:
    """Draw out (N, D) from lanes `first + ancestors` given the measurements, by white (N·D,)."""
    count, size = out.shape
    for c in range(size):
        for i in range(count):
            offspring.mean[c, i], offspring.x[c, i] = (
                step.mean[c, first + ancestors[i]],
                white[i * size + c],
            )
    for c in range(len(step.spread)):
        for i in range(count):
            offspring.spread[c, i] = step.spread[c, first + ancestors[i]]
    chosen = Gaussians(offspring.mean, offspring.spread[: len(step.spread)])
    for lane in range(0, count, WIDTH):
        deviate(chosen.spread, lane, offspring.x, room)
        if len(rows):
            _innovate(chosen, lane, rows, values, room)
            _correct(rows, offspring.x, lane, room)
    for c in range(size):
        for i in range(count):
            out[i, c] = offspring.mean[c, i] + offspring.x[c, i]


@inlined
def _correct(rows: Array, x: Array, lane: int, room: Algebra) -> None:
    """Andrews' square-root update, which turns a deviation before y into one after it."""
    count, size = rows.shape
    for p in range(count):
        seen = full(0.0)
        for c in range(size):
            seen += entry(rows, p, c) * load(x, c, lane)
        store(room.shrink, p, 0, seen)
    solve_lower(room.root, count, 1.0, room.shrink, 0)
    for p in range(count - 1, -1, -1):
        pull = load(room.error, p, 0) - load(room.shrink, p, 0)
        for q in range(p + 1, count):
            pull -= load(room.root, q * count + p, 0) * load(room.error, q, 0)
        pull /= load(room.root, p * count + p, 0)
        store(room.error, p, 0, pull)
        for c in range(size):
            store(x, c, lane, load(x, c, lane) + pull * load(room.cross, p * size + c, 0))
