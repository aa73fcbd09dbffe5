"""A recursion over a record that two tapes define, with other parameters in each lane.

Both take [state, row, count, parameters]. At each row the first gives the state and that row's
results. The second then moves the state on some times, and `count` is how often it has so far.
"""

from typing import NamedTuple

from torchgpssm.compiled.jit import Array, Indexes, Loop, helper
from torchgpssm.compiled.tape import Tape, run
from torchgpssm.compiled.vectors import WIDTH, entry, full, load, store


class Recursion(NamedTuple):
    measure: Tape
    move: Tape
    rows: Array  # (T, R)
    repeats: Indexes  # (T,) of the move after each row
    restarts: Indexes  # (T,) the experiment that starts at each row, or −1


class Lanes(NamedTuple):
    """Up to a tile of them, in whole vectors."""

    starts: Array  # (experiments, S, lanes)
    registers: Array  # with the parameters in place; they carry the state from call to call
    spare: Array  # (S, lanes)
    results: Array  # (T, ·, lanes)
    # (T, lanes in use, ·) the first entries of the state, after each row's measurement and before
    after: Array
    before: Array


@Loop
def advance(recursion: Recursion, lanes: Lanes, start: int, stop: int) -> None:
    """Through rows start:stop."""
    (size, count), r, width = lanes.spare.shape, lanes.registers, recursion.rows.shape[1]
    for t in range(start, stop):
        for j in range(0, count, WIDTH):
            for c in range(width):
                store(r, size + c, j, entry(recursion.rows, t, c))
            for c in range(size if recursion.restarts[t] >= 0 else 0):
                store(r, c, j, load(lanes.starts[recursion.restarts[t]], c, j))
        _keep(r, lanes.before[t])
        run(recursion.measure, r, count)
        for c in range(lanes.results.shape[1]):
            for j in range(0, count, WIDTH):
                store(lanes.results[t], c, j, load(r, recursion.measure.outputs[size + c], j))
        _carry(recursion.measure.outputs, r, lanes.spare)
        _keep(r, lanes.after[t])
        for done in range(recursion.repeats[t]):
            for j in range(0, count, WIDTH):
                store(r, size + width, j, full(done))
            run(recursion.move, r, count)
            _carry(recursion.move.outputs, r, lanes.spare)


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
