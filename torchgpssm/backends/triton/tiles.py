"""Helpers that all the kernels use.

A lane is one particle, path or row. Its values lie side by side in memory, and in a kernel they
are a tuple of tiles, each with one entry for each lane.
"""

from typing import TypeAlias

import triton
import triton.language as tl

from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.compiled import resampling

Values: TypeAlias = tl.tuple  # A tuple of float64 tiles or scalars, whose shapes broadcast.

INFINITY = tl.constexpr(float("inf"))
HALF_STEP = tl.constexpr(resampling.HALF_STEP)


@triton.jit
def program_number() -> tl.tensor:
    return tl.program_id(0).to(tl.int64)


@triton.jit
def lanes_from(
    start: tl.tensor, stop: tl.tensor, count: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """`count` indexes, and which are below `stop`. The rest repeat the last, so loads are safe."""
    lane = tl.arange(0, count).to(tl.int64) + start
    return tl.minimum(lane, stop - 1), lane < stop


@triton.jit
def load_row(table: tl.tensor, row: tl.tensor, width: tl.constexpr) -> Values:
    """The `width` values in each lane's row of a table."""
    values = ()  # type: Values
    for i in tl.static_range(width):
        values += (tl.load(table + row * width + i).to(tl.float64),)
    return values


@triton.jit
def store_row(table: tl.tensor, row: tl.tensor, values: Values, mask: tl.tensor) -> None:
    for i in tl.static_range(len(values)):
        tl.store(table + row * len(values) + i, values[i], mask)


@triton.jit
def where_each(condition: tl.tensor, values: Values, others: Values) -> Values:
    chosen = ()  # type: Values
    for i in tl.static_range(len(values)):
        chosen += (tl.where(condition, values[i], others[i]),)
    return chosen


@triton.jit
def count_below(
    table: tl.tensor, size: tl.tensor, last: tl.tensor, x: tl.tensor, with_equal: tl.constexpr
) -> tl.tensor:
    """As `torch.searchsorted` in `size` sorted entries, of which those beyond `last` repeat it."""
    low = tl.zeros(x.shape, tl.int64)
    span = tl.full((), 1, tl.int64) + size
    while span > 1:
        half = span >> 1
        entry = tl.load(table + tl.minimum(low + half - 1, last))
        low += tl.where(entry > x if with_equal else entry >= x, 0, half)
        span -= half
    return low


@triton.jit
def look_up(table: tl.tensor, size: tl.constexpr, index: tl.tensor) -> tl.tensor:
    """The entry at that index, which may count from the end; NaN beyond the table."""
    index = tl.where(index < 0, index + size, index)
    is_inside = (index >= 0) & (index < size)
    return tl.load(table + tl.where(is_inside, index, 0.0).to(tl.int64), is_inside, float("nan"))


@triton.jit
def accumulate_weights(
    log_weights: tl.tensor, sums: tl.tensor, mask: tl.tensor, count: tl.tensor, tile: tl.constexpr
) -> Values:
    """Store the running sums of `count` weights, relative to their largest. NaN is no weight.

    The pointers and the mask have the shape (rows, 1). Returns log Σ w and log Σ w² of each row.
    """
    peak = tl.full(log_weights.shape, -INFINITY, tl.float64)
    for start in steps(0, count, tile):
        column, within = lanes_from(start, count, tile)
        logs = tl.load(log_weights + column[None, :])
        logs = tl.where(logs == logs, logs, -INFINITY)
        peak = tl.maximum(peak, tl.max(logs, 1, keep_dims=True))
    total = tl.zeros_like(peak)
    squares = tl.zeros_like(peak)
    for start in steps(0, count, tile):
        column, within = lanes_from(start, count, tile)
        logs = tl.load(log_weights + column[None, :])
        weights = tl.exp(tl.where(logs == peak, 0.0, logs - peak))
        weights = tl.where((logs > -INFINITY) & within[None, :], weights, 0.0)
        tl.store(sums + column[None, :], total + tl.cumsum(weights, 1), mask & within[None, :])
        total += tl.sum(weights, 1, keep_dims=True)
        squares += tl.sum(weights * weights, 1, keep_dims=True)
    return peak + tl.log(total), 2 * peak + tl.log(squares)


@triton.jit
def pick(sums: tl.tensor, count: tl.tensor, uniform: tl.tensor) -> tl.tensor:
    """As `smc.resampling.pick`, from the running sums of the weights and a float32 draw."""
    target = (uniform.to(tl.float64) + HALF_STEP) * tl.load(sums + count - 1)
    return count_below(sums, count - 1, count - 1, target, True)
