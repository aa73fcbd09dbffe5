"""Matrix products, and algebra on stacks of small matrices.

A stack (n·m, lanes) holds one n × m matrix in each lane, row by row. The routines on stacks work on
the vector of lanes that starts at `lane`.
"""

import math

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import helper, inlined
from torchgpssm.compiled.vectors import WIDTH, Vector, entry, full, load, sqrt, store, total

# What `multiply` may skip: the zeros of its left factor, or the upper half of a symmetric result.
DENSE, LOWER, UPPER, ADD_TO_SYMMETRIC = range(4)


@helper
def multiply(
    left: Array, right: Array, out: Array, rows: int, inner: int, columns: int, form: int
) -> None:
    """out[:rows, :columns] = left[:rows, :inner] @ right[:inner, :columns], in whole vectors."""
    adding = form == ADD_TO_SYMMETRIC
    # Four rows at a time keep the multipliers busy; past the end, the last row is done again.
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
        first, stop = i0 if form == UPPER else 0, i3 + 1 if form == LOWER else inner
        for j in range(0, i3 + 1 if adding else columns, WIDTH):
            a = b = c = d = full(0.0)
            if adding:
                a, b, c, d = load(out, i0, j), load(out, i1, j), load(out, i2, j), load(out, i3, j)
            for k in range(first, stop):
                factor = load(right, k, j)
                a += entry(left, i0, k) * factor
                b += entry(left, i1, k) * factor
                c += entry(left, i2, k) * factor
                d += entry(left, i3, k) * factor
            store(out, i0, j, a)
            store(out, i1, j, b)
            store(out, i2, j, c)
            store(out, i3, j, d)


@inlined
def column_products(left: Array, first: int, right: Array, second: int, rows: int) -> Vector:
    """Lane by lane, the dot product of left[:rows, first] and right[:rows, second]."""
    even = odd = full(0.0)
    for i in range(0, rows - 1, 2):
        even += load(left, i, first) * load(right, i, second)
        odd += load(left, i + 1, first) * load(right, i + 1, second)
    if rows % 2:
        even += load(left, rows - 1, first) * load(right, rows - 1, second)
    return even + odd


@inlined
def row_product(left: Array, i: int, right: Array, j: int, count: int) -> float:
    """The dot product of left[i, :count] and right[j, :count]."""
    whole = count // WIDTH * WIDTH
    sums = full(0.0)
    for k in range(0, whole, WIDTH):
        sums += load(left, i, k) * load(right, j, k)
    result = total(sums)
    for k in range(whole, count):
        result += left[i, k] * right[j, k]
    return result


@inlined
def cholesky(stack: Array, size: int, lane: int) -> None:
    """Replace the lower triangles by their factors; one that fails holds NaN."""
    for i in range(size):
        for j in range(i + 1):
            rest = load(stack, i * size + j, lane)
            for k in range(j):
                rest -= load(stack, i * size + k, lane) * load(stack, j * size + k, lane)
            value = sqrt(rest) if i == j else rest / load(stack, j * size + j, lane)
            store(stack, i * size + j, lane, value)


@inlined
def solve_lower(factor: Array, size: int, shift: float, right: Array, lane: int) -> None:
    """Replace the first `size` rows of `right` by (factor + shift · I)⁻¹ times them."""
    for i in range(size):
        rest = load(right, i, lane)
        for k in range(i):
            rest -= load(factor, i * size + k, lane) * load(right, k, lane)
        store(right, i, lane, rest / (load(factor, i * size + i, lane) + shift))


@helper
def factorise(matrix: Array, rows: int, size: int) -> None:
    """Cholesky's factor in the lower half of `size` rows; further rows are solved against it."""
    for i in range(rows):
        for j in range(min(i + 1, size)):
            rest = matrix[i, j] - row_product(matrix, i, matrix, j, j)
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]


@helper
def invert(factor: Array, size: int, inverse: Array, out: Array) -> None:
    """Into both `inverse`, whose rows are whole vectors, and out (size, size)."""
    for i in range(size):
        for j in range(0, size, WIDTH):
            sums = full(0.0)
            for k in range(j, i):
                sums -= entry(factor, i, k) * load(inverse, k, j)
            store(inverse, i, j, sums / factor[i, i])
        inverse[i, i] = 1 / factor[i, i]
        for j in range(size):
            out[i, j] = inverse[i, j]
