"""The likeliest parameters of a `parametric` filter, by damped Fisher scoring.

Derivatives are central differences, which one pass of the filter gives for all the parameters.
They cover the whole likelihood, the filter's variances included.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.direct.filter import Filtered

# One pass tries a step with each of these multiples of the damping.
_DAMPINGS = 10.0 ** np.array([-4, -2, -1, 0, 1, 2, 3, 5])
DIFFERENCE = 1e-5


class Problem(NamedTuple):
    """Over points (L, p) of unconstrained parameters.

    Attributes:
        penalty: (L, p) each parameter's negative log prior.
        sizes: (p,) the change in each that counts as large; 0 to take its own size for that.
        gaussian: whether the losses are those of the filter's errors and variances.
    """

    run: Callable[[Array], Filtered]
    sizes: Array
    penalty: Callable[[Array], Array] = np.zeros_like
    gaussian: bool = True

    @np.errstate(all="ignore")
    def losses(self, points: Array) -> Array:
        """(L,), infinite where the filter overflows."""
        total = self.run(points).losses.sum(0) + self.penalty(points).sum(1)
        return np.where(np.isfinite(total), total, np.inf)


class Optimum(NamedTuple):
    point: Array
    loss: float
    information: Array  # (p, p), the prior's included
    converged: bool


@np.errstate(all="ignore")
def derivatives(problem: Problem, point: Array, sizes: Array) -> tuple[float, Array, Array]:
    """The loss, its gradient (p,) and Fisher's information (p, p)."""
    steps, count = DIFFERENCE * sizes, len(point)
    points = point + np.vstack([np.zeros(count), np.diag(steps), -np.diag(steps)])
    found, penalty = problem.run(points), problem.penalty(points)

    def slopes(values: Array) -> Array:
        change = (values[..., 1 : count + 1] - values[..., count + 1 :]) / (2 * steps)
        return np.nan_to_num(change.reshape(values[..., 0].size, count), posinf=0.0, neginf=0.0)

    scores = slopes(found.losses)
    if problem.gaussian:
        scale = found.variances[..., :1]
        errors, variances = slopes(found.errors / np.sqrt(scale)), slopes(found.variances / scale)
        information = errors.T @ errors + variances.T @ variances / 2
    else:
        information = scores.T @ scores
    bends = (penalty[1 : count + 1] + penalty[count + 1 :] - 2 * penalty[0]).diagonal() / steps**2
    information += np.diag(np.nan_to_num(bends, posinf=0.0).clip(0))
    loss = float(found.losses[:, 0].sum() + penalty[0].sum())
    return loss, scores.sum(0) + slopes(penalty.sum(1))[0], information


@np.errstate(all="ignore")
def maximise(
    problem: Problem, start: Array, iterations: int, free: Flags | None = None, enough: float = 1e-5
) -> Optimum:
    """Until a step gains under `enough` nats. Only the parameters that are `free` (p,) move."""
    if free is not None and not free.all():
        return _with_some_held(problem, start, iterations, free, enough)
    point, damping, converged = start, 1e-3, False
    typical = np.where(start == 0, 1.0, np.abs(start))
    for _ in range(iterations):
        sizes = np.where(problem.sizes > 0, problem.sizes, np.abs(point) + typical)
        loss, gradient, information = derivatives(problem, point, sizes)
        if not np.isfinite(loss + information.sum()):
            return Optimum(point, np.inf, information, False)
        # A start says little of a parameter's size, and zero nothing. Its standard error does.
        typical = np.minimum(10 * typical, information.diagonal() ** -0.5)
        typical = np.minimum(typical, np.where(start == 0, np.inf, np.abs(start)))
        steps = _damped_steps(gradient * sizes, information * np.outer(sizes, sizes), damping)
        losses = problem.losses(point + steps * sizes)
        best = int(losses.argmin())
        gain, damping = loss - losses[best], np.clip(damping * _DAMPINGS[best], 1e-9, 1e3)
        if gain > 0:
            point, loss = point + steps[best] * sizes, float(losses[best])
        if converged := not gain > enough:
            break
    return Optimum(point, loss, information, converged)


def _damped_steps(gradient: Array, information: Array, damping: float) -> Array:
    """(dampings, p) Levenberg-Marquardt steps, in units in which a step of 1 is large."""
    # The second term keeps a parameter that hardly matters from taking a huge step.
    ridges = (damping * _DAMPINGS)[:, None] * (information.diagonal() + 1) + np.abs(gradient) / 3
    matrices = information + (ridges + 1e-12 * information.diagonal())[..., None] * np.eye(
        len(gradient)
    )
    return -np.linalg.solve(matrices, gradient[None, :, None])[..., 0].clip(-3, 3)


def restricted(problem: Problem, point: Array, free: Flags) -> Problem:
    """Over the parameters that are `free` (p,), with the others as at `point`."""
    whole = partial(_filled, point, free)
    run, penalty = partial(_run, problem, whole), partial(_penalty, problem, whole, free)
    return Problem(run, problem.sizes[free], penalty, problem.gaussian)


def _filled(point: Array, free: Flags, points: Array) -> Array:
    filled = np.tile(point, (len(points), 1))
    filled[:, free] = points
    return filled


def _run(problem: Problem, whole: Callable[[Array], Array], points: Array) -> Filtered:
    return problem.run(whole(points))


def _penalty(
    problem: Problem, whole: Callable[[Array], Array], free: Flags, points: Array
) -> Array:
    return problem.penalty(whole(points))[:, free]


def _with_some_held(
    problem: Problem, start: Array, iterations: int, free: Flags, enough: float
) -> Optimum:
    if not free.any():
        return Optimum(start, float(problem.losses(start[None])[0]), np.zeros((0, 0)), True)
    found = maximise(restricted(problem, start, free), start[free], iterations, None, enough)
    point, held = start.copy(), problem.penalty(start[None])[0, ~free].sum()
    point[free] = found.point
    return found._replace(point=point, loss=found.loss + held)


def information_at(problem: Problem, point: Array) -> Array:
    """(p, p): Fisher's for Gaussian losses, and else their Hessian, which few rows show better."""
    sizes = np.where(problem.sizes > 0, problem.sizes, np.abs(point) + (point == 0))
    information = derivatives(problem, point, sizes)[2]
    with np.errstate(divide="ignore"):
        deviations = information.diagonal() ** -0.5
    if problem.gaussian:
        # A number near zero says nothing of its size. Its standard error does.
        wider = np.where((problem.sizes == 0) & np.isfinite(deviations), deviations, 0)
        return (
            derivatives(problem, point, sizes + wider)[2] if (wider > sizes).any() else information
        )
    return hessian(problem.losses, point, 0.1 * np.minimum(deviations, sizes))


def hessian(losses: Callable[[Array], Array], point: Array, steps: Array) -> Array:
    """(p, p) by central differences of `losses`, which takes points (L, p)."""
    rows, columns = np.tril_indices(len(point))
    moves = np.diag(steps)[rows] + np.diag(steps)[columns] * (rows != columns)[:, None]
    values = losses(point + np.vstack([0 * point, moves, -moves]))
    bends = np.zeros((len(point), len(point)))
    bends[rows, columns] = bends[columns, rows] = (values[1:] - values[0]).reshape(2, -1).sum(0)
    own = bends.diagonal()
    matrix = np.where(np.eye(len(own), dtype=bool), own, (bends - own - own[:, None]) / 2)
    return np.nan_to_num(matrix / np.outer(steps, steps), posinf=0.0, neginf=0.0)
