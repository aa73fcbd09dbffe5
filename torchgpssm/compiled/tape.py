"""An interpreter for tapes: functions recorded as lists of scalar operations.

Each operation works on a row of lanes, which share the cost of decoding it. So one compiled loop
runs any function, and a new function needs no compiling.
"""

import math
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Indexes
from torchgpssm.compiled.elementary import decay, log, tanh
from torchgpssm.compiled.jit import Loop, helper, inlined
from torchgpssm.compiled.kernels import TILE, fill_tile
from torchgpssm.compiled.vectors import (
    WIDTH,
    Vector,
    aligned,
    entry,
    if_at_most,
    if_below,
    load,
    sqrt,
    store,
)

# The operands a, b and c are registers, but in the first three c is a place among the constants.
# SCALE is c · a, and ADD_SCALED is c · a + b. Comparisons give 0 or 1, and WHERE is b if a else c.
# CHAIN is the product of the chain rule: a · b, but zero if either is, whatever the other may be.
CONSTANT, SCALE, ADD_SCALED, ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, AT_MOST, WHERE = range(10)
CHAIN, SQRT, EXP, LOG, TANH, SIN, COS, ATAN2, POWER, LOG1P, EXPM1, ERF, LGAMMA = range(10, 23)
FLOOR = 23
# These read a table of b entries from place c on. The first two count its sorted constants that are
# below a, or at most a. The others give entry a of the constants, or of the registers.
COUNT_BELOW, COUNT_AT_MOST, LOOK_UP, GATHER = range(24, 28)


class Tape(NamedTuple):
    """Its inputs are the first registers, which it leaves as they are."""

    code: Indexes  # (n, 5): the operation, the register to write, a, b and c
    constants: Array  # (1, ·)
    outputs: Indexes  # their registers; none if there is no function
    registers: int


NO_TAPE = Tape(np.zeros((0, 5), np.int64), np.zeros((1, 0)), np.zeros(0, np.int64), 0)


def new_registers(count: int) -> Array:
    return aligned(count, TILE)


@helper
def run(tape: Tape, r: Array, lanes: int) -> None:
    """On the first `lanes` columns of the registers r, in whole vectors."""
    code, constants = tape.code, tape.constants
    for i in range(len(code)):
        kind, out, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3], code[i, 4]
        if kind == MULTIPLY:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, load(r, a, j) * load(r, b, j))
        elif kind == ADD:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, load(r, a, j) + load(r, b, j))
        elif kind == CHAIN:
            for j in range(0, lanes, WIDTH):
                left, right = load(r, a, j), load(r, b, j)
                store(r, out, j, _unless_zero(left, _unless_zero(right, left * right)))
        elif kind == ADD_SCALED:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, entry(constants, 0, c) * load(r, a, j) + load(r, b, j))
        elif kind == SCALE:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, entry(constants, 0, c) * load(r, a, j))
        elif kind == SUBTRACT:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, load(r, a, j) - load(r, b, j))
        elif kind == CONSTANT:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, entry(constants, 0, c))
        elif kind < SIN:
            for j in range(0, lanes, WIDTH):
                store(r, out, j, _of_vectors(kind, load(r, a, j), load(r, b, j), load(r, c, j)))
        elif kind < COUNT_BELOW:
            for j in range(lanes):
                r[out, j] = _of_scalars(kind, r[a, j], r[b, j])
        elif kind < LOOK_UP:
            count = 0
            for j in range(lanes):
                count = _counted(constants, c, b, r[a, j], kind == COUNT_AT_MOST, count)
                r[out, j] = count
        else:
            for j in range(lanes):
                place = r[a, j] + b if r[a, j] < 0 else r[a, j]
                if not 0 <= place < b:
                    r[out, j] = math.nan
                else:
                    row = c + int(place)
                    r[out, j] = constants[0, row] if kind == LOOK_UP else r[row, j]


@inlined
def _counted(table: Array, first: int, size: int, x: float, with_equal: bool, guess: int) -> int:
    """From the count of the lane before, which is nearly always right. NaN is above all."""
    while guess < size and not (
        table[0, first + guess] > x or (table[0, first + guess] == x and not with_equal)
    ):
        guess += 1
    while guess > 0 and (
        table[0, first + guess - 1] > x or (table[0, first + guess - 1] == x and not with_equal)
    ):
        guess -= 1
    return guess


@inlined
def _unless_zero(factor: Vector, product: Vector) -> Vector:
    return if_at_most(factor, 0.0, if_at_most(0.0, factor, 0.0, product), product)


@inlined
def _of_vectors(kind: int, a: Vector, b: Vector, c: Vector) -> Vector:
    if kind == DIVIDE:
        return a / b
    if kind == LESS:
        return if_below(a, b, 1.0, 0.0)
    if kind == AT_MOST:
        return if_at_most(a, b, 1.0, 0.0)
    if kind == WHERE:
        return if_below(0.5, a, b, c)
    if kind == SQRT:
        return sqrt(a)
    if kind == EXP:
        return if_below(a, -708.0, 0.0, if_below(708.0, a, math.inf, decay(0.0 - a)))
    if kind == LOG:
        return log(a)
    # `tanh` is right to so many decimal places, and near zero this is right to as many digits.
    square = a * a
    series = a * (1.0 - square * (1 / 3 - square * (2 / 15 - square * (17 / 315))))
    return if_below(square, 1e-3, series, tanh(a))


@inlined
def _of_scalars(kind: int, a: float, b: float) -> float:
    if kind == SIN:
        return math.sin(a)
    if kind == COS:
        return math.cos(a)
    if kind == ATAN2:
        return math.atan2(a, b)
    if kind == POWER:
        return a**b
    if kind == LOG1P:
        return math.log1p(a)
    if kind == EXPM1:
        return math.expm1(a)
    if kind == ERF:
        return math.erf(a)
    return math.lgamma(a) if kind == LGAMMA else np.floor(a)


@Loop
def run_on_rows(tape: Tape, inputs: Array, registers: Array, out: Array) -> None:
    """Fill out (n, outputs) from inputs (n, ·)."""
    for first in range(0, len(inputs), TILE):
        count = min(TILE, len(inputs) - first)
        run(tape, registers, fill_tile(inputs, first, count, registers))
        for i in range(len(tape.outputs)):
            for lane in range(count):
                out[first + lane, i] = registers[tape.outputs[i], lane]


def evaluate(tape: Tape, inputs: Array) -> Array:
    """(n, outputs) at inputs (n, ·)."""
    out = np.empty((len(inputs), len(tape.outputs)))
    run_on_rows(tape, inputs, np.empty((tape.registers, TILE)), out)
    return out
