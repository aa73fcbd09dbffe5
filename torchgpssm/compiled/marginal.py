"""The algebra of PGAS with f marginalised, for P particles and G groups; see samplers/marginal.py.

With n pairs and B outputs, R = n·B. Nothing large is copied at a resampling: a row of the past is
stored once and found through each particle's lineage, and siblings share their future's factor.
Rows are padded to whole vectors.
"""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array, Indexes
from torchgpssm.compiled.jit import Loop, helper, inlined
from torchgpssm.compiled.matrices import row_product
from torchgpssm.compiled.vectors import WIDTH, load, store


class History(NamedTuple):
    past: Array  # (G, R·P, R): row r·P + p is [L⁻¹ | L⁻¹ K(past, future)] for output row r
    surprises: Array  # (P, G, R), L⁻¹ residual
    lineage: Indexes  # (P, n), whose row stands for each of a particle's pairs
    futures: Array  # (2·P, G, R, R), inverse Cholesky factors of the reversed futures
    slots: Indexes  # (P,) which of those is each particle's
    log_dets: Array  # (2·P,) of those
    white: Array  # (P, G, R), the futures' whitened residuals


class NewPair(NamedTuple):
    """One pair under each particle. The first three come as the prior's and leave conditioned."""

    mean: Array  # (P, G, B)
    blocks: Array  # (P, G, B, B)
    covariance: Array  # (P, G, B, R), with all the particle's inputs
    root: Array  # (P, G, B, B)
    updates: Array  # (P, G, B, 3, R): p, keep and mix of each rank-one step on the future
    pull: Array  # (P, G, B + 1, R): how an innovation moves `white`, and then `white` itself
    log_dets: Array  # (P,) of the futures after the pair, less that of `root`


@Loop
def predict(history: History, step: NewPair, done: int, span: tuple[int, int], link: Array) -> None:
    """Condition pair number `done` on the past, and the future on it, for a range of particles."""
    _, groups, outputs = step.mean.shape
    size = (history.lineage.shape[1] - done - 1) * outputs
    for p in range(span[0], span[1]):
        step.log_dets[p] = history.log_dets[history.slots[p]]
        for g in range(groups):
            _condition_on_past(history, step, done, p, g, link)
            future, pull = history.futures[history.slots[p], g], step.pull[p, g]
            for j in range(size):
                pull[outputs, j] = history.white[p, g, j]
            for b in range(outputs):
                row = history.past[g, (done * outputs + b) * len(step.mean) + p]
                for j in range(size):
                    # The future is in reverse order of pairs, but not of outputs.
                    link[b, j] = row[size + done * outputs - j + 2 * (j % outputs)]
                for j in range(size):
                    pull[b, j] = row_product(future, j, link, b, j + 1)
                step.log_dets[p] -= math.log(future[size + b, size + b] * step.root[p, g, b, b])
            for b in range(outputs):
                step.log_dets[p] -= _downdate(pull, b, size, step.updates[p, g, b])


@inlined
def _add_row(factor: float, rows: Array, i: int, out: Array, j: int, start: int, stop: int) -> None:
    whole = stop - (stop - start) % WIDTH
    for k in range(start, whole, WIDTH):
        store(out, j, k, load(out, j, k) + factor * load(rows, i, k))
    for k in range(whole, stop):
        out[j, k] += factor * rows[i, k]


@helper
def _condition_on_past(
    history: History, step: NewPair, done: int, p: int, g: int, link: Array
) -> None:
    """Give the pair its Gaussian, and the particle its new rows of the past."""
    count, _, outputs = step.mean.shape
    now, width = done * outputs, history.lineage.shape[1] * outputs
    past, covariance = history.past[g], step.covariance[p, g]
    blocks, root = step.blocks[p, g], step.root[p, g]
    for b in range(outputs):
        new = (now + b) * count + p
        for j in range(width):
            past[new, j] = covariance[b, j] if j >= now + outputs else 1.0 * (j == now + b)
        for r in range(now):
            owner = history.lineage[p, r // outputs]
            link[b, r] = weight = row_product(past, r * count + owner, covariance, b, r + 1)
            _add_row(-weight, past, r * count + owner, past, new, 0, r + 1)
            _add_row(-weight, past, r * count + owner, past, new, now + outputs, width)
            step.mean[p, g, b] += weight * history.surprises[p, g, r]
        for a in range(b + 1):
            blocks[a, b] = blocks[b, a] = blocks[b, a] - row_product(link, a, link, b, now)
            rest = blocks[b, a] - row_product(root, a, root, b, a)
            root[b, a] = math.sqrt(rest) if a == b else rest / root[a, a]
        for a in range(b):
            _add_row(-root[b, a], past, (now + a) * count + p, past, new, 0, width)
        for j in range(width):
            past[new, j] /= root[b, b]


@helper
def _downdate(pull: Array, b: int, size: int, update: Array) -> float:
    """Apply the inverse factor of I − pᵀp, p = pull[b], to `pull`. Gives log det of the factor."""
    remaining = 1.0
    for j in range(size):
        p = pull[b, j]
        keep = math.sqrt(1.0 - p * p / remaining)
        update[0, j], update[1, j], update[2, j] = p, keep, p / (remaining * keep)
        remaining -= p * p
    for row in range(len(pull)):
        running = 0.0
        for j in range(size):
            running += update[0, j] * pull[row, j]
            pull[row, j] = update[1, j] * pull[row, j] + update[2, j] * running
    return 0.5 * math.log(remaining)


@inlined
def _whiten(step: NewPair, p: int, g: int, x: Array, out: Array) -> None:
    """Fill out[0, :B] with the innovation of the states x (D,) under particle p."""
    outputs, root = step.mean.shape[-1], step.root[p, g]
    for b in range(outputs):
        error = x[g * outputs + b] - step.mean[p, g, b]
        out[0, b] = (error - row_product(root, b, out, 0, b)) / root[b, b]


@Loop
def log_future(step: NewPair, reference: Array, size: int, room: Array, out: Array) -> None:
    """Fill out (P,) for each chain's next state `reference` (C, D), and `size` rows of future."""
    count, groups, outputs = step.mean.shape
    for p in range(count):
        squares = 0.0
        for g in range(groups):
            _whiten(step, p, g, reference[p * len(reference) // count], room)
            _follow(step.pull[p, g], room, size, room, 1)
            squares += row_product(room, 0, room, 0, outputs) + row_product(room, 1, room, 1, size)
        out[p] = step.log_dets[p] - 0.5 * squares


@inlined
def _follow(pull: Array, innovation: Array, size: int, out: Array, row: int) -> None:
    """Fill out[row] with the future's whitened residuals after the innovation."""
    for j in range(size):
        out[row, j] = pull[-1, j]
    for b in range(len(pull) - 1):
        _add_row(-innovation[0, b], pull, b, out, row, 0, size)


@Loop
def append(
    history: History, step: NewPair, done: int, parents: Indexes, x: Array, room: Array
) -> None:
    """Complete pair `done` with the states x (P, D), whose `parents` (P,) began it.

    Each particle's `lineage` and `surprises` must be its parent's already.
    """
    count, groups, outputs = step.mean.shape
    size = (history.lineage.shape[1] - done - 1) * outputs
    for p in range(count):
        history.lineage[p, done] = parents[p]
        for g in range(groups):
            _whiten(step, parents[p], g, x[p], room)
            _follow(step.pull[parents[p], g], room, size, history.white[p], g)
            for b in range(outputs):
                history.surprises[p, g, done * outputs + b] = room[0, b]


@Loop
def update_futures(
    history: History, step: NewPair, size: int, parents: Indexes, half: int, running: Array
) -> None:
    """Write the future of each of the distinct `parents` to its place in a `half` of the slots."""
    count, groups, outputs = step.mean.shape
    for p in parents:
        log_det = step.log_dets[p]
        for g in range(groups):
            source, target = (
                history.futures[history.slots[p], g],
                history.futures[half * count + p, g],
            )
            for b in range(outputs):
                log_det += math.log(step.root[p, g, b, b])
                update = step.updates[p, g, b]
                for k in range(running.shape[1]):
                    running[0, k] = 0.0
                for j in range(size):
                    weight, keep, mix = update[0, j], update[1, j], update[2, j]
                    for k in range(0, j + 1, WIDTH):
                        old = load(source, j, k)
                        sums = load(running, 0, k) + weight * old
                        store(running, 0, k, sums)
                        store(target, j, k, keep * old + mix * sums)
                source = target
        history.log_dets[half * count + p] = log_det
