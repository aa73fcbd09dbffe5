"""Matrix products on a program's own chunk of rows, in which each row has B lines.

Every loop works on tiles, so the lines may have any length.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.tiles import Values, lanes_from

SIDE = tl.constexpr(32)
_DEPTH = tl.constexpr(16)


class Lines(NamedTuple):
    """The shape of a chunk. Each line has `stride` − 1 features, and one more value."""

    rows: tl.tensor
    stride: tl.tensor


@triton.jit
def load_lines(lines: Lines, values: tl.tensor, line: tl.tensor, column: tl.tensor) -> tl.tensor:
    return tl.load(values + line * lines.stride + column)


@triton.jit
def mixed_lines(
    lines: Lines,
    values: tl.tensor,
    blocks: tl.tensor,
    row: tl.tensor,
    a: tl.constexpr,
    column: tl.tensor,
    outputs: tl.constexpr,
) -> tl.tensor:
    """Line a of each row's block (B, B) times that row's lines."""
    block = blocks + (row * outputs + a) * outputs
    total = tl.load(block) * load_lines(lines, values, row * outputs, column)
    for b in tl.static_range(1, outputs):
        total += tl.load(block + b) * load_lines(lines, values, row * outputs + b, column)
    return total


@triton.jit
def line_products(
    lines: Lines, left: tl.tensor, right: tl.tensor, row: tl.tensor, outputs: tl.constexpr
) -> Values:
    """Each row's B × B inner products, over the features, of its lines in `left` and `right`."""
    products = ()  # type: Values
    for a in tl.static_range(outputs):
        for b in tl.static_range(outputs):
            total = tl.zeros(row.shape, tl.float64)
            for first in steps(0, lines.stride - 1, SIDE):
                column, within = lanes_from(first, lines.stride - 1, SIDE)
                terms = load_lines(lines, left, row[:, None] * outputs + a, column[None, :])
                terms *= load_lines(lines, right, row[:, None] * outputs + b, column[None, :])
                total += tl.sum(tl.where(within[None, :], terms, 0.0), 1)
            products += (total,)
    return products


@triton.jit
def multiply(
    lines: Lines, values: tl.tensor, matrix: tl.tensor, out: tl.tensor, outputs: tl.constexpr
) -> None:
    """Store the features of every line times a square matrix."""
    size = lines.stride - 1
    for top in steps(0, lines.rows * outputs, SIDE):
        line, inside = lanes_from(top, lines.rows * outputs, SIDE)
        for left in steps(0, size, SIDE):
            column, within = lanes_from(left, size, SIDE)
            total = tl.zeros((SIDE, SIDE), tl.float64)
            for start in steps(0, size, _DEPTH):
                inner, is_real = lanes_from(start, size, _DEPTH)
                part = load_lines(lines, values, line[:, None], inner[None, :])
                factor = tl.load(
                    matrix + inner[:, None] * size + column[None, :], is_real[:, None], 0.0
                )
                total = tl.dot(part, factor, total, out_dtype=tl.float64)
            place = out + line[:, None] * lines.stride + column[None, :]
            tl.store(place, total, inside[:, None] & within[None, :])


@triton.jit
def add_weighted_gram(
    lines: Lines,
    values: tl.tensor,
    blocks: tl.tensor,
    size: tl.tensor,
    out: tl.tensor,
    outputs: tl.constexpr,
) -> None:
    """Add Σ linesᵀ · block · lines over the rows to `out` (size, size), for symmetric blocks.

    It passes a barrier after all that came before it, and after its own last load.
    """
    for top in steps(0, size, SIDE):
        down, inside = lanes_from(top, size, SIDE)
        for left in steps(0, top + 1, SIDE):
            across, within = lanes_from(left, size, SIDE)
            place = out + down[:, None] * size + across[None, :]
            total = tl.load(place)
            for start in steps(0, lines.rows, _DEPTH):
                row, is_real = lanes_from(start, lines.rows, _DEPTH)
                for a in tl.static_range(outputs):
                    turned = load_lines(lines, values, row[None, :] * outputs + a, down[:, None])
                    weighted = mixed_lines(
                        lines, values, blocks, row[:, None], a, across[None, :], outputs
                    )
                    weighted = tl.where(is_real[:, None], weighted, 0.0)
                    total = tl.dot(turned, weighted, total, out_dtype=tl.float64)
            tl.debug_barrier()
            mask = inside[:, None] & within[None, :]
            tl.store(place, total, mask)
            if left != top:
                tl.store(out + across[None, :] * size + down[:, None], total, mask)
