"""Kernels as sums of products of primitives, on a tile of inputs; and their gradients."""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array, Indexes
from torchgpssm.compiled.elementary import decay, log, tanh
from torchgpssm.compiled.jit import helper, inlined
from torchgpssm.compiled.vectors import (
    WIDTH,
    Vector,
    aligned,
    entry,
    full,
    if_below,
    load,
    padded,
    sqrt,
    store,
    total,
)

# The inputs worked on at once. With their kernel values they stay in the first-level cache.
TILE = 32
# Each is a function of s = Σ rates · (a − b)², but for LINEAR, which is s = Σ rates · a · b,
# and UNITS, which is Σ h(a) h(b) over the rows of `units` from rates[0] to rates[1].
RBF, MATERN_12, MATERN_32, MATERN_52, RATIONAL_QUADRATIC, LINEAR, UNITS = range(7)
# Subnormal values, or their squares, would slow every later product many times over.
DEEPEST_DECAY = 150.0


class Kernel(NamedTuple):
    """K kernels of one form, with B × B values: Σ over terms of size · Π primitives."""

    kinds: Indexes  # (F,) each primitive's kind
    edges: Indexes  # (terms + 1,) where each term's primitives start and stop
    rates: Array  # (K, F, d + 1) a rate for each column, and then the rational quadratic's α
    sizes: Array  # (K, terms, B, B)
    units: (
        Array  # (·, 2d + 2): a hidden unit's center, weights and bias, and 1 for a ramp, not tanh
    )


class Tile(NamedTuple):
    """Room for the kernel between M points and `TILE` inputs. Point M is each input itself."""

    z: Array  # (d, TILE)
    scaled: Array  # (2, d + 1, TILE or M + 1): z, and the points, in one primitive's units
    values: Array  # (F, M + 1, TILE) of each primitive
    slopes: Array  # (F, M + 1, TILE) their derivatives in s
    term: Array  # (M + 1, TILE)
    cross: Array  # ((M + 1)·B, B·TILE); output b of the inputs starts at column b · lanes


class Sizes(NamedTuple):
    """All that decides how much room the work on a kernel needs."""

    factors: int
    width: int  # d
    points: int  # M
    groups: int
    outputs: int  # B
    registers: int = 0  # of the longest tape

    @staticmethod
    def of(kernel: Kernel, points: int, groups: int = 1) -> "Sizes":
        _, factors, columns = kernel.rates.shape
        return Sizes(factors, columns - 1, points, groups, kernel.sizes.shape[-1])


def new_tile(sizes: Sizes) -> Tile:
    factors, width, points, _, outputs, _ = sizes
    return Tile(
        aligned(width, TILE),
        aligned(2, width + 1, max(TILE, padded(points + 1))),
        aligned(factors, points + 1, TILE),
        aligned(factors, points + 1, TILE),
        aligned(points + 1, TILE),
        aligned((points + 1) * outputs, outputs * TILE),
    )


def kernel_cost(kernel: Kernel) -> int:
    """About the multiply-adds of one B × B value."""
    _, factors, width = kernel.rates.shape
    return factors * (24 + 2 * width) + kernel.sizes[0].size


@inlined
def fill_tile(rows: Array, first: int, count: int, tile: Array) -> int:
    """Transpose `count` rows into `tile`, repeating the last to fill a vector; give the lanes."""
    lanes = padded(count)
    for lane in range(lanes):
        for c in range(rows.shape[1]):
            tile[c, lane] = rows[first + min(lane, count - 1), c]
    return lanes


@helper
def evaluate(
    kernel: Kernel, which: int, points: Array, lanes: int, tile: Tile, with_slopes: bool
) -> None:
    """Fill `tile.cross` from `tile.z`, for kernel `which` of the K."""
    count, outputs = len(points) + 1, kernel.sizes.shape[-1]
    # A lone primitive goes straight to its place.
    lone = len(kernel.kinds) == 1 and outputs == 1 and not with_slopes
    size = kernel.sizes[which, 0, 0, 0] if lone else 1.0
    for f in range(len(kernel.kinds)):
        kind, rates, slopes = kernel.kinds[f], kernel.rates[which, f], tile.slopes[f]
        values = tile.cross if lone else tile.values[f]
        if kind == LINEAR:
            _linear(rates, size, points, tile.z, lanes, values, slopes)
            continue
        near, far = tile.scaled[0], tile.scaled[1]
        if kind == UNITS:
            units = kernel.units[int(rates[0]) : int(rates[1])]
            _hidden_units(units, size, points, tile.z, lanes, far, values)
            continue
        used = _scale_columns(rates, points, tile.z, lanes, near, far)
        if MATERN_12 <= kind <= MATERN_52:
            _matern(kind, size, near[:used], far, count - 1, lanes, values, slopes, with_slopes)
        else:
            _smooth(kind, rates[-1], size, near[:used], far, count - 1, lanes, values, slopes)
        for lane in range(0, lanes, WIDTH):
            store(values, count - 1, lane, full(size))
            store(slopes, count - 1, lane, full(0.0))
    if lone:
        return
    for t in range(len(kernel.edges) - 1):
        first, stop = kernel.edges[t], kernel.edges[t + 1]
        product = tile.values[first]
        for f in range(first + 1, stop):
            _multiply_values(product, tile.values[f], count, lanes, tile.term)
            product = tile.term
        for a in range(outputs):
            for b in range(outputs):
                size = full(kernel.sizes[which, t, a, b])
                for lane in range(0, lanes, WIDTH):
                    column = b * lanes + lane
                    for m in range(count):
                        value = size * load(product, m, lane)
                        if t > 0:
                            value += load(tile.cross, m * outputs + a, column)
                        store(tile.cross, m * outputs + a, column, value)


@inlined
def _multiply_values(left: Array, right: Array, count: int, lanes: int, out: Array) -> None:
    for lane in range(0, lanes, WIDTH):
        for m in range(count):
            store(out, m, lane, load(left, m, lane) * load(right, m, lane))


@inlined
def _column_part(linear: bool, z: Vector, point: Vector) -> Vector:
    return z * point if linear else (z - point) * (z - point)


@helper
def _linear(
    rates: Array, size: float, points: Array, z: Array, lanes: int, values: Array, slopes: Array
) -> None:
    for lane in range(0, lanes, WIDTH):
        for m in range(len(points) + 1):
            sums = full(0.0)
            for c in range(len(z)):
                column = load(z, c, lane)
                sums += rates[c] * column * (entry(points, m, c) if m < len(points) else column)
            store(values, m, lane, size * sums)
            store(slopes, m, lane, full(1.0))


@inlined
def _unit(units: Array, h: int, z: Array, width: int, lane: int) -> Vector:
    sums = entry(units, h, 2 * width)
    for c in range(width):
        sums += entry(units, h, width + c) * (load(z, c, lane) - entry(units, h, c))
    return if_below(sums, 0.0, 0.0, if_below(1.0, sums, 1.0, sums)) if units[h, -1] else tanh(sums)


@helper
def _hidden_units(
    units: Array, size: float, points: Array, z: Array, lanes: int, room: Array, values: Array
) -> None:
    count, width = points.shape
    for m in range(count):
        for c in range(width):
            room[c, m] = points[m, c]
    for h in range(len(units)):
        for m in range(0, count, WIDTH):
            store(room, width, m, _unit(units, h, room, width, m))
        for lane in range(0, lanes, WIDTH):
            value = _unit(units, h, z, width, lane)
            for m in range(count + 1):
                before = load(values, m, lane) if h else full(0.0)
                other = entry(room, width, m) if m < count else value
                store(values, m, lane, before + size * value * other)


@inlined
def _scale_columns(
    rates: Array, points: Array, z: Array, lanes: int, near: Array, far: Array
) -> int:
    """The columns that count, of z in `near` and of the points in `far`, such that s = |gap|²."""
    used = 0
    for c in range(len(z)):
        if rates[c] != 0:
            # Taken from one of the points, a large offset costs no digits.
            scale, origin = math.sqrt(rates[c]), points[0, c]
            for lane in range(0, lanes, WIDTH):
                store(near, used, lane, scale * (load(z, c, lane) - origin))
            for m in range(len(points)):
                far[used, m] = scale * (points[m, c] - origin)
            used += 1
    return used


@inlined
def _squared_gap(near: Array, lane: int, far: Array, m: int) -> Vector:
    sums = full(0.0)
    for c in range(len(near)):
        gap = load(near, c, lane) - entry(far, c, m)
        sums += gap * gap
    return sums


@inlined
def _capped(exponent: Vector) -> Vector:
    return if_below(DEEPEST_DECAY, exponent, DEEPEST_DECAY, exponent)


@helper
def _smooth(
    kind: int,
    alpha: float,
    size: float,
    near: Array,
    far: Array,
    count: int,
    lanes: int,
    values: Array,
    slopes: Array,
) -> None:
    for lane in range(0, lanes, WIDTH):
        for m in range(count):
            exponent, slope = _squared_gap(near, lane, far, m), full(-1.0)
            if kind == RATIONAL_QUADRATIC:
                base = 1.0 + exponent / alpha
                exponent, slope = alpha * log(base), -1.0 / base
            value = size * decay(_capped(exponent))
            store(values, m, lane, value)
            store(slopes, m, lane, slope * value)


@helper
def _matern(
    kind: int,
    size: float,
    near: Array,
    far: Array,
    count: int,
    lanes: int,
    values: Array,
    slopes: Array,
    with_slopes: bool,
) -> None:
    linear = 0.0 if kind == MATERN_12 else size
    square = size / 3 if kind == MATERN_52 else 0.0
    for lane in range(0, lanes, WIDTH):
        # The next point's root is begun early, so that the divider works beside the multipliers.
        following = sqrt(_squared_gap(near, lane, far, 0))
        for m in range(count):
            r, following = _capped(following), sqrt(_squared_gap(near, lane, far, m + 1))
            value = decay(r)
            store(values, m, lane, value * (size + r * (linear + r * square)))
            if with_slopes:
                store(slopes, m, lane, value * _matern_slope(kind, r))


@inlined
def _matern_slope(kind: int, r: Vector) -> Vector:
    if kind == MATERN_52:
        return -1 / 6 - r * (1 / 6)
    # Where two points coincide the roughest kernel has no slope, but no rate can move it either.
    return full(-0.5) if kind == MATERN_32 else if_below(r, 1e-15, 0.0, -0.5 / r)


@helper
def add_gradient(
    kernel: Kernel, which: int, points: Array, lanes: int, tile: Tile, gradient: Kernel
) -> None:
    """Carry a gradient back to the kernel, from `tile.cross`, where it replaces `evaluate`'s."""
    for t in range(len(kernel.edges) - 1):
        _gather_term(kernel, which, t, len(points) + 1, lanes, tile, gradient.sizes[which, t])
        for f in range(kernel.edges[t], kernel.edges[t + 1]):
            if kernel.kinds[f] == UNITS:
                continue
            _pull(kernel, t, f, len(points) + 1, lanes, tile)
            pull, out = tile.slopes[f], gradient.rates[which, f]
            _add_rates(kernel.kinds[f] == LINEAR, pull, points, tile.z, lanes, out)
            if kernel.kinds[f] == RATIONAL_QUADRATIC:
                _add_alpha(kernel.rates[which, f], pull, points, tile.z, lanes, out)


@helper
def add_slopes(
    kernel: Kernel, which: int, points: Array, lanes: int, tile: Tile, spare: Array, out: Array
) -> None:
    """The same gradient carried back to the inputs, into out (d, TILE). `spare` is (B, B)."""
    for t in range(len(kernel.edges) - 1):
        _gather_term(kernel, which, t, len(points) + 1, lanes, tile, spare)
        for f in range(kernel.edges[t], kernel.edges[t + 1]):
            _pull(kernel, t, f, len(points) + 1, lanes, tile)
            pull, linear = tile.slopes[f], kernel.kinds[f] == LINEAR
            for c in range(len(out)):
                for lane in range(0, lanes, WIDTH):
                    column = load(tile.z, c, lane)
                    sums = 2.0 * column * load(pull, len(points), lane) if linear else full(0.0)
                    for m in range(len(points)):
                        point = entry(points, m, c)
                        sums += load(pull, m, lane) * (point if linear else 2.0 * (column - point))
                    store(out, c, lane, load(out, c, lane) + kernel.rates[which, f, c] * sums)


@inlined
def _gather_term(
    kernel: Kernel, which: int, t: int, count: int, lanes: int, tile: Tile, in_size: Array
) -> None:
    """Fill `tile.term` with the gradient in term t's product, and add that in its size (B, B)."""
    outputs = kernel.sizes.shape[-1]
    for lane in range(0, lanes, WIDTH):
        for m in range(count):
            store(tile.term, m, lane, full(0.0))
    for a in range(outputs):
        for b in range(outputs):
            size, sums = full(kernel.sizes[which, t, a, b]), full(0.0)
            for lane in range(0, lanes, WIDTH):
                for m in range(count):
                    upstream = load(tile.cross, m * outputs + a, b * lanes + lane)
                    store(tile.term, m, lane, load(tile.term, m, lane) + size * upstream)
                    for f in range(kernel.edges[t], kernel.edges[t + 1]):
                        upstream *= load(tile.values[f], m, lane)
                    sums += upstream
            in_size[a, b] += total(sums)


@inlined
def _pull(kernel: Kernel, t: int, f: int, count: int, lanes: int, tile: Tile) -> None:
    """The gradient in primitive f's s, in place of its slopes."""
    pull = tile.slopes[f]
    for other in range(kernel.edges[t], kernel.edges[t + 1]):
        if other != f:
            _multiply_values(pull, tile.values[other], count, lanes, pull)
    _multiply_values(pull, tile.term, count, lanes, pull)


@helper
def _add_rates(linear: bool, pull: Array, points: Array, z: Array, lanes: int, out: Array) -> None:
    """`pull` is the gradient in a primitive's s."""
    for c in range(len(z)):
        sums = full(0.0)
        for lane in range(0, lanes, WIDTH):
            column = load(z, c, lane)
            part = load(pull, len(points), lane) * _column_part(linear, column, column)
            for m in range(len(points)):
                part += load(pull, m, lane) * _column_part(linear, column, entry(points, m, c))
            sums += part
        out[c] += total(sums)


@inlined
def _add_alpha(rates: Array, pull: Array, points: Array, z: Array, lanes: int, out: Array) -> None:
    """With b = 1 + s / α, the slope in α is that in s times b log b − (b − 1)."""
    sums = full(0.0)
    for lane in range(0, lanes, WIDTH):
        for m in range(len(points)):
            excess = full(0.0)
            for c in range(len(z)):
                gap = load(z, c, lane) - entry(points, m, c)
                excess += rates[c] / rates[-1] * gap * gap
            sums += load(pull, m, lane) * ((1.0 + excess) * log(1.0 + excess) - excess)
    out[-1] += total(sums)
