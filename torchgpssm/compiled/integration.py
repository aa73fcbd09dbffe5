"""From one row to the next, by tapes of `physics.steps`, with a covariance carried along.

A tape takes [x, its marks, has overshot, position, step, tolerance, inputs, parameters].
"""

import math
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.compiled import step_control as steps
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.step_control import Rules
from torchgpssm.compiled.tape import NO_TAPE, Tape, new_registers, run
from torchgpssm.compiled.vectors import WIDTH, aligned, full, load, padded, store


class Method(NamedTuple):
    explicit: Tape
    implicit: Tape  # traced only once a run asks for it
    linearised: Tape  # none if no covariance is carried
    rules: Rules


NO_METHOD = Method(NO_TAPE, NO_TAPE, NO_TAPE, Rules(0.0, 0.0, 0.0, 0.0))


class Room(NamedTuple):
    """For a tile of lanes. A matrix has one row of lanes for each of its D² entries."""

    registers: Array
    control: Array
    following: Array  # (D, lanes)
    blame: Array  # (lanes,)
    covariance: Array
    slope: Array  # of x in the row's first x; empty if it is not wanted
    scratch: Array  # five matrices


def new_room(method: Method, size: int, with_slope: bool = False) -> Room:
    entries = size**2 if len(method.linearised.outputs) else 0
    return Room(
        new_registers(max(tape.registers for tape in method[:3])),
        np.zeros(steps.ENTRIES),
        aligned(size, TILE),
        np.zeros(TILE),
        aligned(entries, TILE),
        aligned(entries * with_slope, TILE),
        aligned(5, entries, TILE),
    )


@helper
def integrate_row(method: Method, room: Room, lanes: int, span: float) -> bool:
    """Move the x in the registers on. Returns False if that needs the implicit tape."""
    r, control, size = room.registers, room.control, len(room.following)
    if not span > 0:
        return True
    steps.start_row(control, span)
    flag = (1 + steps.MARKS) * size
    for j in range(lanes):
        r[flag, j], room.blame[j] = 0.0, 0.0
    while control[steps.POSITION] < 1.0:
        tape = method.implicit if control[steps.IMPLICIT] > 0 else method.explicit
        if not len(tape.outputs):
            control[steps.FAILURE] = steps.NEEDS_IMPLICIT
            return False
        position, step = control[steps.POSITION], steps.next_step(control, method.rules)
        for j in range(0, lanes, WIDTH):
            store(r, flag + 1, j, full(position))
            store(r, flag + 2, j, full(step))
            store(r, flag + 3, j, full(method.rules.tolerance))
        run(tape, r, lanes)
        verdict = _verdict(tape, method.rules, room, lanes, step)
        if verdict != steps.RETRY:
            _take_step(tape, method.linearised, room, lanes, verdict)
    return True


@helper
def _verdict(tape: Tape, rules: Rules, room: Room, lanes: int, step: float) -> int:
    r, size = room.registers, len(room.following)
    errors, above, below, start = tape.outputs[size : size + 4]
    worst, blamed, square = 0.0, 0, 0.0
    for j in range(lanes):
        if not abs(r[start, j]) < steps.HUGE:
            cause = steps.UNBOUNDED if abs(r[start, j]) < math.inf else steps.NOT_FINITE
            steps.note_failure(room.control, cause)
            continue
        error = r[errors, j]
        if not error < math.inf:
            error, r[(1 + steps.MARKS) * size, j] = math.inf, 1.0
        if error > worst:
            worst, blamed = error, j
        if r[above, j] > square * r[below, j] and r[below, j] > 0:
            square = r[above, j] / r[below, j]
    room.blame[blamed] += 1.0
    return steps.judge(room.control, rules, step, worst, math.sqrt(square), room.blame[blamed])


@helper
def _take_step(tape: Tape, linearised: Tape, room: Room, lanes: int, verdict: int) -> None:
    r, following, size = room.registers, room.following, len(room.following)
    errors, start = tape.outputs[size], tape.outputs[size + 3]
    for i in range(size):
        for j in range(0, lanes, WIDTH):
            store(following, i, j, load(r, tape.outputs[i], j))
    for j in range(lanes):
        if not abs(r[start, j]) < steps.HUGE or (verdict == steps.DROP and not r[errors, j] <= 1):
            for i in range(size):
                following[i, j] = math.nan
    for i in range(size):
        for j in range(lanes):
            r[size + i, j] = max(r[size + i, j], abs(following[i, j]))
            r[2 * size + i, j] = min(r[2 * size + i, j], r[i, j], following[i, j])
            r[3 * size + i, j] = max(r[3 * size + i, j], r[i, j], following[i, j])
    if len(linearised.outputs):
        for i in range(size):
            for j in range(0, lanes, WIDTH):
                store(r, i, j, 0.5 * (load(r, i, j) + load(following, i, j)))
        run(linearised, r, lanes)
        _carry_covariance(linearised, room, lanes)
    for i in range(size):
        for j in range(0, lanes, WIDTH):
            store(r, i, j, load(following, i, j))


@helper
def _carry_covariance(linearised: Tape, room: Room, lanes: int) -> None:
    """As `physics.steps.discretised`, and then through that map."""
    r, outputs, size = room.registers, linearised.outputs, len(room.following)
    scratch, entries, square = room.scratch, size * size, 0.0
    jacobian, half, whole, noise, spare = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    for j in range(lanes):
        if square < r[outputs[-1], j] < math.inf:
            square = r[outputs[-1], j]
    doublings = steps.doublings_for(math.sqrt(square))
    share = 0.5**doublings
    for i in range(entries):
        for j in range(0, lanes, WIDTH):
            store(jacobian, i, j, load(r, outputs[i], j) * (share / 2))
    _identity_plus(jacobian, 0.25, half, size, lanes)
    for order in range(3, 0, -1):
        _product(jacobian, half, spare, size, lanes)
        _identity_plus(spare, 1.0 / order, half, size, lanes)
    _product(half, half, whole, size, lanes)
    for a in range(size):
        for b in range(a + 1):
            for j in range(0, lanes, WIDTH):
                total = load(r, outputs[entries + a], j) * (1.0 if a == b else 0.0)
                for k in range(size):
                    middle = load(half, a * size + k, j) * load(half, b * size + k, j)
                    end = load(whole, a * size + k, j) * load(whole, b * size + k, j)
                    total += load(r, outputs[entries + k], j) * (4.0 * middle + end)
                store(noise, a * size + b, j, total * (share / 6))
                store(noise, b * size + a, j, total * (share / 6))
    for _ in range(doublings):
        _spread(whole, noise, noise, spare, size, lanes)
        _product(whole, whole, half, size, lanes)
        whole, half = half, whole
    _spread(whole, room.covariance, noise, spare, size, lanes)
    if len(room.slope):
        _product(whole, room.slope, spare, size, lanes)
        for i in range(entries):
            for j in range(0, lanes, WIDTH):
                store(room.slope, i, j, load(spare, i, j))


@helper
def _identity_plus(matrix: Array, factor: float, out: Array, size: int, lanes: int) -> None:
    for a in range(size):
        for b in range(size):
            for j in range(0, lanes, WIDTH):
                value = load(matrix, a * size + b, j) * factor + (1.0 if a == b else 0.0)
                store(out, a * size + b, j, value)


@helper
def _product(left: Array, right: Array, out: Array, size: int, lanes: int) -> None:
    for a in range(size):
        for b in range(size):
            for j in range(0, lanes, WIDTH):
                total = full(0.0)
                for k in range(size):
                    total += load(left, a * size + k, j) * load(right, k * size + b, j)
                store(out, a * size + b, j, total)


@helper
def _spread(
    slope: Array, covariance: Array, noise: Array, spare: Array, size: int, lanes: int
) -> None:
    """covariance = slope · covariance · slopeᵀ + noise, exactly symmetric."""
    _product(slope, covariance, spare, size, lanes)
    for a in range(size):
        for b in range(a + 1):
            for j in range(0, lanes, WIDTH):
                total = load(noise, a * size + b, j)
                for k in range(size):
                    total += load(spare, a * size + k, j) * load(slope, b * size + k, j)
                store(covariance, a * size + b, j, total)
                store(covariance, b * size + a, j, total)


@Loop
def integrate_each(method: Method, room: Room, given: Array, spans: Array, out: Array) -> None:
    """From a tape's inputs (n, ·), fill out (n, ·) with x, its marks, and any two matrices.

    It stops after the first tile in which a lane runs out of steps.
    """
    r, size, entries = room.registers, len(room.following), len(room.covariance)
    marked = (1 + steps.MARKS) * size
    for first in range(0, len(given), TILE):
        count, span = min(TILE, len(given) - first), 0.0
        for j in range(padded(count)):
            row = first + min(j, count - 1)
            span = max(span, spans[row])
            for c in range(given.shape[1]):
                r[c, j] = given[row, c]
            for c in range(entries):
                room.covariance[c, j], room.slope[c, j] = 0.0, 0.0 if c % (size + 1) else 1.0
        if not integrate_row(method, room, padded(count), span):
            return
        for j in range(count):
            for c in range(marked):
                out[first + j, c] = r[c, j]
            for c in range(entries):
                out[first + j, marked + c] = room.covariance[c, j]
                out[first + j, marked + entries + c] = room.slope[c, j]
        if room.control[steps.FAILURE] == steps.TOO_MANY:
            return
