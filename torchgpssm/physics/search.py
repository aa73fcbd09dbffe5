"""The best optimum of a physical model's likelihood, from a start that may be poor.

A simulation's error has a local optimum for each way of being out of step with y. A filter with
much noise stays in step, so a descent can begin with such noise, which is then taken away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.scoring import Optimum, maximise, maximise_each
from torchgpssm.errors import NumericalError
from torchgpssm.model.description import describe
from torchgpssm.physics.likelihood import Added, PhysicalLikelihood, as_array

# Optima are told apart on so many first rows, at this tolerance of the integrator.
_SEARCHED_ROWS, ROUGH = 2000, 1e-4
# Of each state's variance, what is added at each row in the stages of a descent.
_ADDED = (1e-2, 1e-5)
# Further starts have each parameter up to so many times as large or as small.
_MOST_STARTS, _SPREAD = 12, 4.0
# From so many rows, uncorrelated residuals show that no other optimum is much better.
_TELLING_ROWS = 100
# In nats, losses that count as equal.
_EQUAL = 0.05


class Found(NamedTuple):
    optimum: Optimum
    notes: tuple[str, ...]


def best_optimum(
    likelihood: PhysicalLikelihood,
    free: Flags,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Found:
    """`tick` is called after each round of descents."""
    likelihood.tried(likelihood.point).require_few_steps("The equations cannot be solved")
    part, whole_free = first_rows(likelihood), free
    start, free = part.point, free[: len(part.point)]
    objective, optima = part.objective(tolerance=ROUGH), list[Optimum]()
    spread = _spread(part, start, free, rng)

    def descend(starts: Array) -> bool:
        """Whether the residuals of the best optimum so far are uncorrelated, on rows enough."""
        optima.extend(maximise_each(objective, starts, 60, free, 1e-3))
        tick()
        best = min(optima, key=_loss)
        if best.loss == np.inf or len(part.record) < _TELLING_ROWS:
            return False
        return not part.has_correlated_residuals(part.run(best.point[None]))

    if descend(start[None]):
        # Only to notice an equal optimum. With many parameters, two starts would seldom meet it.
        if 0 < (free & part.variables.block("parameter")).sum() <= _MOST_STARTS:
            descend(spread[:2])
    else:
        scale, size = (
            state_scales(part, start),
            2 if len(part.record) >= _TELLING_ROWS else len(spread),
        )
        for starts in np.split(np.vstack([start, spread]), range(size + 1, len(spread), size or 1)):
            if descend(annealed(part, starts, free, scale)) or len(_equal(optima)) >= 3:
                break
    if not (equal := _equal(optima)):
        part.tried(start).require_success("From the starting values, and from others near them")
        raise NumericalError("y has no finite density near the starting values. Check them.")
    point = np.append(equal[0].point, likelihood.point[len(start) :])
    if part is not likelihood and likelihood.experiments > 1:
        local = whole_free & likelihood.variables.is_local
        point = annealed(likelihood, point[None], local, state_scales(likelihood, point))[0]
    found = finish(likelihood, point, whole_free)
    return Found(found.optimum, (*found.notes, *_other_optima(objective, equal, free)))


def _loss(optimum: Optimum) -> float:
    return optimum.loss


def _equal(optima: list[Optimum]) -> list[Optimum]:
    best = min(map(_loss, optima))
    return [optimum for optimum in optima if optimum.loss < best + _EQUAL]


def finish(
    likelihood: PhysicalLikelihood, point: Array, free: Flags, enough: float = 1e-5
) -> Found:
    """From a point near the right optimum."""
    if likelihood.tried(point).has_failed:
        point = annealed(likelihood, point[None], free, state_scales(likelihood, point))[0]
        likelihood.tried(point).require_success("Late in the record, under the best parameters")
    found = maximise(likelihood.objective(), point, 200, free, enough)
    if found.loss == np.inf:
        raise NumericalError("y has no finite density late in the record. Add process_noise=.")
    note = "The fit has not converged. Fit again, which goes on from here."
    return Found(found, () if found.converged else (note,))


def annealed(
    likelihood: PhysicalLikelihood, points: Array, free: Flags, scale: Array, steps: int = 20
) -> Array:
    """Points (S, p) after descents with added noise, for states of that `scale` (D,)."""
    variables = likelihood.variables
    # The added noise would take the place of the model's own.
    moving = free & ~variables.is_noise & ~variables.block("variance parameter")
    for share in _ADDED:
        # Large corrections can push a state out of the equations' domain.
        options = []
        for factor in (1.0, 1e-1, 1e-2, 1e-3):
            added = added_noise(likelihood, scale, share * factor)
            options.append(
                (np.isinf(likelihood.objective(added, ROUGH).losses(points)).sum(), added)
            )
            if not options[-1][0]:
                break
        added = min(options, key=lambda option: option[0])[1]
        optima = maximise_each(likelihood.objective(added, ROUGH), points, steps, moving, 0.1)
        points, best = np.array([optimum.point for optimum in optima]), min(optima, key=_loss).point
        scale = _spreads(likelihood.run(best[None], 1, added, ROUGH).states[0][:, 0], scale)
    return points


def added_noise(likelihood: PhysicalLikelihood, scale: Array, share: float) -> Added:
    variances = share * scale**2
    return Added(variances / likelihood.interval, 0.01 * likelihood.y_scale**2, variances)


def first_rows(likelihood: PhysicalLikelihood) -> PhysicalLikelihood:
    long = len(likelihood.record) > _SEARCHED_ROWS
    return likelihood.on(likelihood.record.rows(0, _SEARCHED_ROWS)) if long else likelihood


def state_scales(likelihood: PhysicalLikelihood, point: Array) -> Array:
    """(D,) y's for a state that is measured, and for others that of a simulation which y drives."""
    likelihood = first_rows(likelihood)
    point = point[: len(likelihood.point)]
    model, first = likelihood.model, np.abs(as_array(likelihood.theta(point[None])[1][0, 0]))
    seen = np.zeros(model.state_dim)
    if isinstance(model.observe, list) and describe(model.likelihood).function is None:
        seen[model.observe[: len(likelihood.y_scale)]] = likelihood.y_scale
    added = added_noise(likelihood, seen, _ADDED[0])
    states = likelihood.run(point[None], 1, added, ROUGH).states[0][:, 0]
    return np.where(seen > 0, seen, _spreads(states, np.where(first > 0, first, 1.0)))


@np.errstate(all="ignore")
def _spreads(states: Array, usual: Array) -> Array:
    """(D,), but the usual ones for a state that runs away or that nothing moves."""
    spread, early = states.std(0), states[: 1 + len(states) // 2].std(0)
    return np.where((spread > 1e-9 * np.abs(states[0])) & (spread < 30 * early), spread, usual)


def _spread(
    likelihood: PhysicalLikelihood, start: Array, free: Flags, rng: np.random.Generator
) -> Array:
    """(S, p) further starts, in opposite pairs."""
    variables = likelihood.variables
    moving = free & variables.block("parameter")
    powers = rng.uniform(-1, 1, (_MOST_STARTS // 2 * moving.any(), 1, len(start))) * [[1], [-1]]
    powers = powers.reshape(-1, len(start)) * moving * np.log(_SPREAD)
    starts = np.where(variables.bounds.bounded, start + powers, start * np.exp(powers))
    return starts.clip(*variables.supports)


def _other_optima(objective: Objective, equal: list[Optimum], free: Flags) -> list[str]:
    """Of those that a ridge of the loss parts from the first, and that differ in a parameter."""
    variables, (best, loss, *_) = objective.variables, equal[0]
    shown, others = (
        free & variables.block("parameter"),
        np.array([optimum.point for optimum in equal]),
    )
    distances = np.abs(others - best) / variables.sizes(best) * shown
    is_parted = objective.losses((best + others) / 2) > loss + 1
    for other, distance in zip(others[is_parted][:2], distances[is_parted], strict=False):
        # On a curved ridge of equal optima, the middle leads back to that level at once.
        moving = free & (np.arange(len(best)) != distance.argmax())
        between = maximise(objective, (best + other) / 2, 10, moving, 0.01).point
        if distance.max() > 0.01 and objective.losses(between[None])[0] > loss + 2 * _EQUAL:
            values = variables.bounds.values(other)
            places = np.flatnonzero(distance > 0.01)
            listed = ", ".join(f"{variables.names[i]} = {values[i]:.4g}" for i in places)
            return [f"Another optimum fits as well: {listed}. Choose with bounds or priors."]
    return []
