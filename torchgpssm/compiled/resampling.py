"""Resampling, as deterministic maps from uniform draws to particle indexes.

Weights are the one row of a matrix (1, N in whole vectors).
"""

import math

from torchgpssm.array_types import Array, Draws, Indexes
from torchgpssm.compiled.elementary import relative_weight
from torchgpssm.compiled.jit import helper, inlined
from torchgpssm.compiled.vectors import WIDTH, entry, full, if_below, load, store

# Up to this many particles, comparing with all of them is faster than a search's branches.
_FEW = 160
# Half the spacing of float32 uniforms. Without it a draw of 0 would pick a weight of any size.
HALF_STEP = 2.0**-25


@helper
def accumulate(weights: Array, count: int) -> tuple[float, float]:
    """Turn log-weights into running sums of weights, of which the largest is 1 and NaN is 0.

    Returns the largest log-weight, and the sum of the squared weights.
    """
    peak, running, squares = -math.inf, 0.0, 0.0
    for i in range(count):
        peak = weights[0, i] if weights[0, i] > peak else peak
    for lane in range(0, count, WIDTH):
        store(weights, 0, lane, relative_weight(peak - load(weights, 0, lane)))
    for i in range(count):
        running, squares = running + weights[0, i], squares + weights[0, i] * weights[0, i]
        weights[0, i] = running
    return peak, squares


@inlined
def pick(sums: Array, count: int, uniform: float) -> int:
    """The inverse CDF at a float32 draw. If all weights are zero it gives the last particle."""
    target, low, high = (uniform + HALF_STEP) * sums[0, count - 1], 0, count - 1
    if count <= _FEW:
        for i in range(high):
            low += sums[0, i] <= target
        return low
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if sums[0, middle] <= target else (low, middle)
    return low


@helper
def multinomial(sums: Array, uniforms: Draws, room: Array, out: Indexes) -> None:
    """`pick` for each of N uniforms."""
    count = len(out)
    if count > _FEW:
        for i in range(count):
            out[i] = pick(sums, count, uniforms[i])
        return
    for i in range(count):
        room[0, i] = (uniforms[i] + HALF_STEP) * sums[0, count - 1]
    for lane in range(0, count, WIDTH):
        targets, passed = load(room, 0, lane), full(0.0)
        for i in range(count - 1):
            passed += if_below(targets, entry(sums, 0, i), 0.0, 1.0)
        store(room, 0, lane, passed)
    for i in range(count):
        out[i] = int(room[0, i])


@helper
def systematic(sums: Array, uniform: float, out: Indexes) -> None:
    """Sorted ancestors (N,). A child's ancestor is the number of edges that it has passed."""
    count = len(out)
    scale, passed = count / sums[0, count - 1], 0
    for i in range(count):
        out[i] = 0
    for i in range(count - 1):
        edge = sums[0, i] * scale - uniform
        if edge <= count - 1:
            out[math.ceil(edge)] += 1
    for i in range(count):
        passed += out[i]
        out[i] = passed
