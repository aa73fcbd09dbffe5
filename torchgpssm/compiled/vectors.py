"""A vector of `WIDTH` doubles, with arithmetic, for compiled code.

LLVM maps it onto whatever registers the CPU has. Writing vectors out compiles faster than leaving
loops to the vectoriser, and cannot silently fall back to scalars. Scalars mix in freely.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import inlined

WIDTH = 8
Vector = Any
Typed = tuple[Any, Callable[..., Any]]  # a numba signature, and the function that emits its code

intrinsic: Any = extending.intrinsic  # Its stubs do not know that callers leave out `typing`.

_DOUBLES, _WORDS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchgpssm_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


_VECTOR = _VectorType()


def _repeated(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value
        if kind == _VECTOR
        else _repeated(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define(instruction: str, *operations: Callable[..., Any]) -> None:
    def typer(context: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: _VECTOR if _VECTOR in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # "contract" allows fused multiply-adds, and assumes nothing of NaN or order.
        operands = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((_VectorType,) * 2, (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(operation, *kinds)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Of `count` entries of a matrix, from [row, column] on; checked under NUMBA_BOUNDSCHECK."""
    kind, checked = signature.args[0], context.enable_boundscheck
    if (kind.ndim, kind.layout, kind.dtype) != (2, "C", types.float64):
        raise TypeError(f"Vectors live in C-contiguous float64 matrices, not in {kind}.")
    matrix = context.make_array(kind)(context, builder, values[0])
    row, column = (context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2))
    if checked:
        last = builder.add(column, column.type(count - 1))
        cgutils.get_item_pointer(context, builder, kind, matrix, [row, last], boundscheck=True)
    return cgutils.get_item_pointer(
        context, builder, kind, matrix, [row, column], boundscheck=checked
    )


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Typed:
    """matrix[row, column : column + WIDTH]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, WIDTH)
        return builder.load(builder.bitcast(address, _DOUBLES.as_pointer()), align=8)

    return _VECTOR(matrix, row, column), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Typed:
    """matrix[row, column : column + WIDTH] = vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, WIDTH)
        builder.store(values[3], builder.bitcast(address, _DOUBLES.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(matrix, row, column, _VECTOR), emit


@intrinsic
def entry(typing: Any, matrix: Any, row: Any, column: Any) -> Typed:
    """matrix[row, column] in every lane, with no test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, builder.load(_address(context, builder, signature, values, 1)))

    return _VECTOR(matrix, row, column), emit


@intrinsic
def full(typing: Any, scalar: Any) -> Typed:
    """The scalar in every lane."""
    return _VECTOR(types.float64), lambda _, builder, __, values: _repeated(builder, values[0])


@intrinsic
def total(typing: Any, vector: Any) -> Typed:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        while len(parts) > 1:
            half = len(parts) // 2
            parts = [builder.fadd(*pair) for pair in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(_VECTOR), emit


def _choice(comparison: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, left, right), *choices)

    return emit


@intrinsic
def if_below(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Typed:
    """Lane by lane, `then if value < limit else otherwise`. NaN is below nothing."""
    return _VECTOR(value, limit, then, otherwise), _choice("<")


@intrinsic
def if_at_most(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Typed:
    return _VECTOR(value, limit, then, otherwise), _choice("<=")


@intrinsic
def sqrt(typing: Any, vector: Any) -> Typed:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(root, values)

    return _VECTOR(_VECTOR), emit


# Adding this to a small number rounds it, and leaves the biased result in the lowest bits.
ROUNDER = 2.0**52 + 1023


@intrinsic
def power_of_two(typing: Any, vector: Any) -> Typed:
    """2^n from `ROUNDER` + n, for whole n from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.shl(builder.bitcast(values[0], _WORDS), _WORDS([52] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _VECTOR(_VECTOR), emit


@intrinsic
def binary_exponent(typing: Any, vector: Any) -> Typed:
    """`ROUNDER` + floor(log2 x), for positive, normal x."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.lshr(builder.bitcast(values[0], _WORDS), _WORDS([52] * WIDTH))
        return builder.bitcast(builder.or_(bits, _WORDS([(1023 + 52) << 52] * WIDTH)), _DOUBLES)

    return _VECTOR(_VECTOR), emit


@inlined
def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + WIDTH)
    start = -room.__array_interface__["data"][0] // 8 % WIDTH
    return room[start : start + size].reshape(shape)
