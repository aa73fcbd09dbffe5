"""The optimum of an `Objective`, by damped Fisher scoring from several starts at once."""

from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.direct.information import Information
from torchgpssm.direct.objective import Objective

# One pass tries a step with each of these multiples of the damping.
_DAMPINGS = 10.0 ** np.array([-4, -2, -1, 0, 1, 2, 4])
# In sizes.
_LONGEST_STEP = 3.0
# A Hessian by differences takes a lane for each of its entries.
_LARGEST_HESSIAN = 40


class Optimum(NamedTuple):
    point: Array
    loss: float
    converged: bool
    path: list[Array]  # the point after each iteration
    information: Information | None = None  # before the last step, of the variables that could move


def maximise(
    objective: Objective,
    start: Array,
    iterations: int,
    free: Flags | None = None,
    enough: float = 1e-5,
) -> Optimum:
    return maximise_each(objective, start[None], iterations, free, enough)[0]


def maximise_each(
    objective: Objective, starts: Array, iterations: int, free: Flags | None, enough: float
) -> list[Optimum]:
    """From starts (S, p), until a step gains under `enough` nats. Only the `free` (p,) move."""
    variables = objective.variables
    free = np.ones(len(variables), bool) if free is None else free
    # Lanes go to all that differs between the starts, and to the same places in each experiment.
    kept = free | (starts != starts[0]).any(0)
    local = kept[variables.shared :].reshape(variables.experiments, -1)
    local[:] = local.any(0)
    found = _descend(
        objective.restricted(starts[0], kept), starts[:, kept], iterations, free[kept], enough
    )
    for i, optimum in enumerate(found):
        path = np.tile(starts[i], (len(optimum.path), 1))
        path[:, kept] = optimum.path
        found[i] = optimum._replace(point=path[-1], path=[*path])
    return found


@np.errstate(all="ignore")
def _descend(
    objective: Objective, starts: Array, iterations: int, free: Flags, enough: float
) -> list[Optimum]:
    variables, (low, high) = objective.variables, objective.variables.supports
    points, dampings, going = starts.copy(), np.full(len(starts), 1e-3), np.arange(len(starts))
    if not free.any():
        losses = objective.losses(starts).tolist()
        return [
            Optimum(start, loss, True, [start]) for start, loss in zip(starts, losses, strict=True)
        ]
    found = [Optimum(start, np.inf, False, [start]) for start in starts]
    errors, largest = np.where(starts == 0, 1.0, np.abs(starts)), np.abs(starts) / (starts != 0)
    for _ in range(iterations):
        at, sizes = points[going], variables.sizes(points[going], errors[going])
        losses, gradients, metrics = objective.derivatives(at, sizes)
        # A start says little of a variable's size, and zero nothing. Its standard error does.
        seen = sizes * metrics[0].diagonal() ** -0.5
        errors[going] = np.fmin(np.fmin(10 * errors[going], seen), largest[going])
        is_pressed = np.where(gradients > 0, at <= low, at >= high)
        is_finite = np.isfinite(losses + sum(metric.diagonal().sum(1) for metric in metrics))
        moving = free & ~is_pressed & is_finite[:, None]
        each = [_damped_steps(gradients, metric, dampings[going], moving) for metric in metrics]
        # The point itself is tried again, beside its rivals, so that an integrator's steps cancel.
        steps = np.concatenate([np.pad(tried, ((0, 0), (1, 0), (0, 0))) for tried in each], 1)
        tried = (at[:, None] + steps * sizes[:, None]).clip(low, high)
        losses = objective.losses(tried.reshape(-1, len(variables))).reshape(tried.shape[:2])
        best, rows = losses.argmin(1), np.arange(len(going))
        points[going], factors = tried[rows, best], np.append(1.0, _DAMPINGS)
        dampings[going] = (dampings[going] * factors[best % len(factors)]).clip(1e-9, 1e3)
        gains = losses[:, 0] - losses[rows, best]
        information = metrics[0].scaled(1 / sizes)
        for row, (i, gain) in enumerate(zip(going, gains, strict=True)):
            path, loss = [*found[i].path, points[i].copy()], float(losses[row, best[row]])
            found[i] = Optimum(path[-1], loss, bool(gain <= enough), path, information.at(row))
        if not len(going := going[gains > enough]):
            break
    return found


def _damped_steps(gradients: Array, metric: Information, dampings: Array, moving: Flags) -> Array:
    """(S, dampings, p) Levenberg-Marquardt steps, in sizes."""
    metric = Information(*(np.nan_to_num(block, posinf=0.0, neginf=0.0) for block in metric))
    metric, gradients = (
        metric.scaled(moving.astype(float)),
        np.where(moving, gradients, 0.0)[:, None],
    )
    diagonal, factors = metric.diagonal()[:, None], (dampings[:, None] * _DAMPINGS)[..., None]
    # The last term keeps a variable that hardly matters from taking a huge step.
    ridges = factors * (diagonal + 1) + 1e-12 * diagonal + np.abs(gradients) / _LONGEST_STEP
    steps = metric.at(np.s_[:, None]).plus_diagonal(ridges).solve(gradients)
    return -steps.clip(-_LONGEST_STEP, _LONGEST_STEP)


@np.errstate(all="ignore")
def information_at(objective: Objective, point: Array) -> Information:
    """Fisher's for Gaussian losses. Others get their Hessian, which few rows show better."""
    variables = objective.variables
    sizes = variables.sizes(point)
    metrics = [metric.at(0) for metric in objective.derivatives(point[None], sizes[None]).metrics]
    wider = variables.sizes(point, sizes * metrics[0].diagonal() ** -0.5)
    if (wider > 10 * sizes).any():
        sizes = wider
        metrics = [
            metric.at(0) for metric in objective.derivatives(point[None], sizes[None]).metrics
        ]
    # y's moments are blind to some variables, such as the weight of its tails.
    found = metrics[0].plus_diagonal(metrics[-1].diagonal() * (metrics[0].diagonal() == 0))
    if not objective.is_gaussian and 0 < len(point) <= _LARGEST_HESSIAN:
        # In these directions the loss is about as steep every way, so no entry swamps another.
        root = found.plus_diagonal((sizes / wider) ** 2).inverse().coloured(np.eye(len(point)))
        bends, back = _hessian(objective, point, 0.1 * root * sizes), np.linalg.inv(0.1 * root)
        if np.isfinite(bends).all():
            values, vectors = np.linalg.eigh(bends)
            bends = vectors * values.clip(0) @ vectors.T
            found = Information.of_matrix(back @ bends @ back.T, variables)
    return found.scaled(1 / sizes)


def _hessian(objective: Objective, point: Array, steps: Array) -> Array:
    """(p, p) by central differences, in units of the rows of `steps` (p, p)."""
    rows, columns = np.tril_indices(len(point))
    moves = steps[rows] + steps[columns] * (rows != columns)[:, None]
    losses = objective.losses(point + np.vstack([0 * point, moves, -moves]))
    bends = np.zeros_like(steps)
    bends[rows, columns] = bends[columns, rows] = (losses[1:] - losses[0]).reshape(2, -1).sum(0)
    diagonal = bends.diagonal()
    return np.where(
        np.eye(len(diagonal), dtype=bool), diagonal, (bends - diagonal - diagonal[:, None]) / 2
    )
