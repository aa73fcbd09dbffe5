"""A recursion over a record that tapes define, with other parameters in each lane.

`measure` and `move` take [state, row, parameters]. At each row the first gives the state and that
row's results. Then the second, if there is one, and an integrator, if there is one, move it on.
"""

from typing import NamedTuple

from torchgpssm.array_types import Array, Indexes
from torchgpssm.compiled import step_control as steps
from torchgpssm.compiled.integration import Method, Room, integrate_row
from torchgpssm.compiled.jit import Loop, helper
from torchgpssm.compiled.tape import Tape, run
from torchgpssm.compiled.vectors import WIDTH, entry, full, load, store


class Recursion(NamedTuple):
    measure: Tape
    move: Tape
    method: Method
    rows: Array  # (T, R); an integrator reads the last `inputs`, which end in the span
    inputs: int
    restarts: Indexes  # (T + 1,) the experiment that starts at each row, or −1; the last is 0
    first_marks: Array  # (MARKS · D,)


class Lanes(NamedTuple):
    """Up to a tile of them, in whole vectors."""

    starts: Array  # (experiments, S, lanes)
    parameters: Array  # (experiments or 1, p, lanes)
    registers: Array  # they carry the state from call to call
    spare: Array  # (S, lanes)
    results: Array  # (T, ·, lanes)
    # (T, lanes in use, ·) the first entries of the state, after each row's measurement and before
    after: Array
    before: Array


@Loop
def advance(recursion: Recursion, lanes: Lanes, room: Room, start: int, stop: int) -> None:
    """Through rows start:stop, or until the integrator needs its implicit tape."""
    (size, count), r, width = lanes.spare.shape, lanes.registers, recursion.rows.shape[1]
    states, inputs = len(room.following), recursion.inputs
    for t in range(start, stop):
        if recursion.restarts[t] >= 0:
            _restart(recursion, lanes, room, recursion.restarts[t])
        for c in range(width):
            for j in range(0, count, WIDTH):
                store(r, size + c, j, entry(recursion.rows, t, c))
        _keep(r, lanes.before[t])
        run(recursion.measure, r, count)
        for c in range(lanes.results.shape[1]):
            for j in range(0, count, WIDTH):
                store(lanes.results[t], c, j, load(r, recursion.measure.outputs[size + c], j))
        _carry(recursion.measure.outputs, r, lanes.spare)
        _keep(r, lanes.after[t])
        if recursion.restarts[t + 1] >= 0:
            continue
        if len(recursion.move.outputs):
            run(recursion.move, r, count)
            _carry(recursion.move.outputs, r, lanes.spare)
        if states:
            _copy(r, 0, room.registers, 0, states, count)
            _copy(r, size + width - inputs, room.registers, _place_of_inputs(states), inputs, count)
            _copy(r, states, room.covariance, 0, size - states, count)
            if not integrate_row(recursion.method, room, count, recursion.rows[t, width - 1]):
                return
            _copy(room.registers, 0, r, 0, states, count)
            _copy(room.covariance, 0, r, states, size - states, count)


@helper
def _place_of_inputs(states: int) -> int:
    """Among the integrator's registers."""
    return (1 + steps.MARKS) * states + 4


@helper
def _restart(recursion: Recursion, lanes: Lanes, room: Room, experiment: int) -> None:
    (size, count), states = lanes.spare.shape, len(room.following)
    parameters = lanes.parameters[min(experiment, len(lanes.parameters) - 1)]
    _copy(lanes.starts[experiment], 0, lanes.registers, 0, size, count)
    _copy(parameters, 0, lanes.registers, size + recursion.rows.shape[1], len(parameters), count)
    if states:
        place = _place_of_inputs(states) + recursion.inputs
        _copy(parameters, 0, room.registers, place, len(parameters), count)
        room.control[steps.SPAN] = 0.0
        for c in range(steps.MARKS * states):
            for j in range(0, count, WIDTH):
                store(room.registers, states + c, j, full(recursion.first_marks[c]))


@helper
def _copy(source: Array, start: int, target: Array, place: int, rows: int, lanes: int) -> None:
    for c in range(rows):
        for j in range(0, lanes, WIDTH):
            store(target, place + c, j, load(source, start + c, j))


@helper
def _keep(r: Array, out: Array) -> None:
    for c in range(out.shape[1]):
        for j in range(len(out)):
            out[j, c] = r[c, j]


@helper
def _carry(outputs: Indexes, r: Array, spare: Array) -> None:
    """By way of `spare`, since an output may be another of the inputs."""
    for j in range(0, spare.shape[1], WIDTH):
        for c in range(len(spare)):
            store(spare, c, j, load(r, outputs[c], j))
        for c in range(len(spare)):
            store(r, c, j, load(spare, c, j))
