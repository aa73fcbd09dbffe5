"""Kernels, features and affine means as Triton functions, whose numbers are read at run time."""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torchgpssm.backends.kernel_tables import KernelForm
from torchgpssm.backends.triton.source import TapeFunction, function_of
from torchgpssm.compiled import kernels as kinds
from torchgpssm.compiled import tape as op
from torchgpssm.tracing.graph import INPUT, LEAF, Graph, Node, apply, jacobian, to_tape, where


class KernelFunctions(NamedTuple):
    """Their constants are the rates, then each term's size, and then any hidden units.

    Attributes:
        cross, diagonal: k(point, z) from [point, z], and k(z, z) from z.
        cross_slopes, diagonal_slopes: their derivatives in the rates and the sizes.
    """

    cross: TapeFunction
    diagonal: TapeFunction
    cross_slopes: TapeFunction
    diagonal_slopes: TapeFunction


@functools.cache
def kernel_functions(form: KernelForm, width: int) -> KernelFunctions:
    """For z of `width` columns."""
    primitives = list(zip(form.kinds, form.reads, strict=True))
    unit_count = sum(len(reads) for kind, reads in primitives if kind == kinds.UNITS)
    builder = _Builder()
    point, z = builder.inputs(width), builder.inputs(width)
    rates = [builder.leaves(width + 1) for _ in primitives]
    sizes = builder.leaves(len(form.edges) - 1)
    units = [builder.leaves(2 * width + 2) for _ in range(unit_count)]

    def factor(i: int, a: list[Node], b: list[Node]) -> Node:
        kind, reads = primitives[i]
        if kind == kinds.UNITS:
            return _total([_hidden_unit(units[h], a) * _hidden_unit(units[h], b) for h in reads])
        return _primitive(kind, rates[i], reads, a, b)

    def kernel(a: list[Node], b: list[Node]) -> Node:
        terms = []
        for size, (start, stop) in zip(sizes, pairwise(form.edges), strict=True):
            terms.append(math.prod((factor(i, a, b) for i in range(start, stop)), start=size))
        return _total(terms)

    cross, diagonal = kernel(point, z), kernel(point, point)
    learned = [*(rate for row in rates for rate in row), *sizes]
    return KernelFunctions(
        cross=builder.function([cross], 2 * width),
        diagonal=builder.function([diagonal], width),
        cross_slopes=builder.function(jacobian([cross], learned)[0], 2 * width),
        diagonal_slopes=builder.function(jacobian([diagonal], learned)[0], width),
    )


@functools.cache
def layer_function(width: int) -> TapeFunction:
    """A `LayerBasis`'s feature, from [its slopes, its offset, 1 for a tanh, z] and the center."""
    builder = _Builder()
    slopes, (offset, is_tanh) = builder.inputs(width), builder.inputs(2)
    value = _affine(slopes, builder.inputs(width), builder.leaves(width)) + offset
    return builder.function([where(is_tanh, apply(op.TANH, value), value)], 2 * width + 2)


@functools.cache
def affine_function(size: int, width: int) -> TapeFunction:
    """From z to an `AffineMean`, whose three parts are the constants."""
    builder = _Builder()
    matrix = [builder.leaves(width) for _ in range(size)]
    center, offsets, z = builder.leaves(width), builder.leaves(size), builder.inputs(width)
    rows = [_affine(row, z, center) + offset for row, offset in zip(matrix, offsets, strict=True)]
    return builder.function(rows, width)


@functools.cache
def zero_function() -> TapeFunction:
    builder = _Builder()
    return builder.function([builder.graph.zero], 0)


class _Builder:
    """Hands out a graph's inputs and leaves in order."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.counts = {INPUT: 0, LEAF: 0}

    def inputs(self, count: int) -> list[Node]:
        return self._next(INPUT, count)

    def leaves(self, count: int) -> list[Node]:
        return self._next(LEAF, count)

    def function(self, outputs: Sequence[Node], inputs: int) -> TapeFunction:
        leaves = self.counts[LEAF]
        return function_of(to_tape(outputs, inputs, leaves), inputs, leaves)

    def _next(self, kind: int, count: int) -> list[Node]:
        first = self.counts[kind]
        self.counts[kind] += count
        return [self.graph.node(kind, (), first + i) for i in range(count)]


def _total(terms: list[Node]) -> Node:
    return sum(terms[1:], terms[0])


def _affine(slopes: list[Node], z: list[Node], center: list[Node]) -> Node:
    return _total([slope * (v - c) for slope, v, c in zip(slopes, z, center, strict=True)])


def _hidden_unit(unit: list[Node], z: list[Node]) -> Node:
    center, slopes, (bias, is_ramp) = unit[: len(z)], unit[len(z) : -2], unit[-2:]
    value = _affine(slopes, z, center) + bias
    ramp = where(apply(op.LESS, value, 0.0), 0.0, _at_most(value, 1.0))
    return where(is_ramp, ramp, apply(op.TANH, value))


def _primitive(
    kind: int, rates: list[Node], columns: tuple[int, ...], a: list[Node], b: list[Node]
) -> Node:
    """As `compiled.kernels` defines it."""
    if kind == kinds.LINEAR:
        return _total([rates[c] * a[c] * b[c] for c in columns])
    if a is b:
        return rates[0].graph.one
    squares = _total([rates[c] * ((a[c] - b[c]) * (a[c] - b[c])) for c in columns])
    if kind == kinds.RATIONAL_QUADRATIC:
        alpha = rates[-1]
        return apply(op.EXP, -alpha * apply(op.LOG, 1 + squares / alpha))
    if kind == kinds.RBF:
        return apply(op.EXP, -_at_most(squares, kinds.DEEPEST_DECAY))
    squares = _at_most(squares, kinds.DEEPEST_DECAY**2)
    distance = apply(op.SQRT, squares)
    decay = apply(op.EXP, -distance)
    if kind == kinds.MATERN_12:
        return decay
    return decay * (1 + distance if kind == kinds.MATERN_32 else 1 + distance + squares * (1 / 3))


def _at_most(value: Node, limit: float) -> Node:
    """NaN stays NaN."""
    return where(apply(op.LESS, limit, value), limit, value)
