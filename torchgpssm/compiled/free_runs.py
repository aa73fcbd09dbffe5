"""Simulations of `extended_filter`'s network, one in each lane, that restart at their own times."""

from torchgpssm.array_types import Array
from torchgpssm.compiled.elementary import tanh
from torchgpssm.compiled.jit import Loop, inlined
from torchgpssm.compiled.vectors import WIDTH, Vector, entry, full, if_below, load, store


@inlined
def _row(weights: Array, row: int, values: Array, columns: int, lane: int) -> Vector:
    total = full(0.0)
    for c in range(columns):
        total += entry(weights, row, c) * load(values, c, lane)
    return total


@Loop
def run(
    weights: Array,
    u: Array,
    states: Array,
    horizons: Array,
    start: int,
    stop: int,
    values: Array,
    out: Array,
) -> None:
    """Fill rows start:stop of out (T, P, lanes) with predictions of y, in whole vectors of lanes.

    Args:
        states: (T, D), from which a lane restarts where `horizons` (T, lanes) is 1.
        values: (2, columns, lanes), which carries the lanes from call to call.
    """
    size, outputs, now, following = states.shape[1], out.shape[1], values[0], values[1]
    width, units = size + u.shape[1] + 1, len(weights) - size - outputs
    for lane in range(0, horizons.shape[1], WIDTH):
        store(now, width - 1, lane, full(1.0))
        for t in range(start, stop):
            for i in range(size):
                x = if_below(load(horizons, t, lane), 1.5, states[t, i], load(following, i, lane))
                store(now, i, lane, x)
            for c in range(u.shape[1]):
                store(now, size + c, lane, entry(u, t, c))
            for p in range(outputs):
                store(out[t], p, lane, _row(weights, size + units + p, now, width, lane))
            for h in range(units):
                store(now, width + h, lane, tanh(_row(weights, size + h, now, width, lane)))
            for i in range(size):
                store(following, i, lane, _row(weights, i, now, width + units, lane))
