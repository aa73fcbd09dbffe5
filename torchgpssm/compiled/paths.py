"""Sample paths under a sparse GP, each with its own draw of the weights."""

from typing import NamedTuple

from torchgpssm.array_types import Array, Draws
from torchgpssm.compiled import transition
from torchgpssm.compiled.jit import Loop, inlined
from torchgpssm.compiled.kernels import TILE, Sizes, fill_tile
from torchgpssm.compiled.proposals import Algebra, deviate, new_algebra
from torchgpssm.compiled.transition import PackedTransition, predict_tile
from torchgpssm.compiled.vectors import WIDTH, aligned, full, store


class PathArrays(NamedTuple):
    """J paths over n steps."""

    states: Array  # (n + 1, J, D), of which row 0 is given
    weights: Array  # (G, J, M·B)
    u: Array  # (n, 1 or J, U)
    white: Draws  # (n, J·D or more)
    user_mean: Array  # (J, D) that the caller adds to f, a step at a time; or empty


class PathScratch(NamedTuple):
    transition: transition.TransitionScratch
    algebra: Algebra
    deviation: Array  # (D, TILE)


def new_scratch(sizes: Sizes) -> PathScratch:
    size = sizes.groups * sizes.outputs
    return PathScratch(transition.new_scratch(sizes), new_algebra(size), aligned(size, TILE))


@inlined
def fill_points(paths: PathArrays, t: int, first: int, count: int, z: Array) -> int:
    """[x, u] of `count` paths at step t, as a tile; gives its lanes."""
    lanes, size = fill_tile(paths.states[t], first, count, z), paths.states.shape[-1]
    if paths.u.shape[1] > 1:
        return fill_tile(paths.u[t], first, count, z[size:])
    for c in range(paths.u.shape[2]):
        for lane in range(0, lanes, WIDTH):
            store(z, size + c, lane, full(paths.u[t, 0, c]))
    return lanes


@Loop
def advance(
    model: PackedTransition,
    paths: PathArrays,
    span: tuple[int, int],
    steps: tuple[int, int],
    scratch: PathScratch,
) -> None:
    """Take a range of the paths through a range of the steps."""
    size, room, deviation = paths.states.shape[-1], scratch.transition, scratch.deviation
    z, has_user_mean = room.features.tile.z, len(paths.user_mean) > 0
    for first in range(span[0], span[1], TILE):
        count = min(TILE, span[1] - first)
        for g in range(len(paths.weights)):
            fill_tile(paths.weights[g], first, count, room.weights[g])
        for t in range(steps[0], steps[1]):
            lanes = fill_points(paths, t, first, count, z)
            predict_tile(model, 0, lanes, room)
            for c in range(size):
                for lane in range(count):
                    deviation[c, lane] = paths.white[t, (first + lane) * size + c]
            for lane in range(0, lanes, WIDTH):
                deviate(room.step.spread, lane, deviation, scratch.algebra)
            for c in range(size):
                for lane in range(count):
                    x = room.step.mean[c, lane] + deviation[c, lane]
                    j = first + lane
                    paths.states[t + 1, j, c] = x + paths.user_mean[j, c] if has_user_mean else x
