"""The best optimum of a physical model's likelihood, from a start that may be poor.

A simulation's error has a valley for each way of being out of step with y. A filter with much
noise stays in step, so each descent begins with such noise, which is then taken away.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.diagnostics.physical import has_correlated_residuals
from torchgpssm.direct.scoring import Optimum, maximise
from torchgpssm.errors import NumericalError
from torchgpssm.physics.likelihood import Added, PhysicalLikelihood
from torchgpssm.physics.substeps import choose_substep, require_integrable

# The valleys are told apart on the first rows, and only the best is followed on all of them.
_SEARCHED_ROWS = 2000
# Of each state's variance, what is added at each row in the stages of a descent.
_ADDED = (1e-2, 1e-5)
# Spread starts: so many at least, and more until the best optimum has been met three times.
_FEWEST_STARTS, _MOST_STARTS, _SPREAD = 2, 12, 4.0
# On so many rows, white residuals show that no other valley is much deeper.
_TELLING_ROWS = 100
# In nats, losses that count as equal.
_EQUAL = 0.05


class Found(NamedTuple):
    point: Array
    notes: tuple[str, ...]


def best_optimum(
    likelihood: PhysicalLikelihood,
    free: Flags,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Found:
    """Also sets the likelihood's substep. `tick` is called after each descent."""
    part, start = first_rows(likelihood), likelihood.point
    scale = state_scales(part, start)
    added = added_noise(part, scale, _ADDED[0])
    if not choose_substep(part, start, added):
        require_integrable(part, start, part.run(start[None], 1, added))
    substep, optima = part.substep, list[Optimum]()
    # Without a tape a descent takes a thousand times as long.
    most = _MOST_STARTS * (
        part.filter(True).is_compiled and (free & (part.kinds == "parameter")).any()
    )
    settled = False
    for turn, point in enumerate([start, start, *_spread(part, start, free, most, rng)]):
        if settled and turn == 1:
            continue
        part.substep = part.substep if settled else substep
        point = annealed(part, point, free, scale) if turn else point
        optima.append(descend(part, point, free, substep / 16, 1e-3))
        tick()
        best, compiled = min(own.loss for own in optima), part.filter(part.is_noisy).is_compiled
        if not settled and (len(part.record) >= _TELLING_ROWS or not compiled):
            settled = optima[-1].loss == best and _leaves_only_noise(part, optima[-1])
        met = sum(own.loss < best + _EQUAL for own in optima)
        if (settled and not compiled) or (turn > _FEWEST_STARTS and (settled or met >= 3)):
            break
    if best == np.inf:
        raise NumericalError(
            "The equations overflow or leave their domain on this record, from the starting values "
            "and from others near them. Check their signs, and the units of time."
        )
    equal = [own for own in optima if own.loss < best + _EQUAL]
    likelihood.substep, point = part.substep, equal[0].point
    if part is not likelihood and likelihood.experiments > 1:
        point = annealed(likelihood, point, free & (part.kinds == "state"), scale)
    found = finish(likelihood, point, free)
    return Found(found.point, (*found.notes, *_other_optima(part, equal, free)))


def _leaves_only_noise(likelihood: PhysicalLikelihood, found: Optimum) -> bool:
    return found.loss < np.inf and not has_correlated_residuals(likelihood, found.point)


def finish(likelihood: PhysicalLikelihood, point: Array, free: Flags) -> Found:
    """From a point in the right valley."""
    choose_substep(likelihood, point)
    if likelihood.problem().losses(point[None])[0] == np.inf:
        scale = state_scales(first_rows(likelihood), point)
        choose_substep(likelihood, point, added_noise(likelihood, scale, _ADDED[0]))
        point = annealed(likelihood, point, free, scale)
    found, notes = descend(likelihood, point, free), []
    if not choose_substep(likelihood, found.point):
        require_integrable(likelihood, found.point, likelihood.run(found.point[None], 1))
        notes += [
            "The integrator has not converged at the estimates, so they may be off. Smooth any "
            "jumps in the equations; if the system is chaotic, give it process_noise=."
        ]
    if found.loss == np.inf:
        raise NumericalError("The equations overflow late in the record. Add process_noise=.")
    if not found.converged:
        notes += ["The fit has not converged. Fit again, which goes on from here."]
    return Found(found.point, tuple(notes))


def descend(
    likelihood: PhysicalLikelihood,
    point: Array,
    free: Flags,
    shortest: float = 0.0,
    enough: float = 1e-5,
) -> Optimum:
    """Down the valley that the point is in, with substeps that are short enough at its bottom."""
    for _ in range(6):
        found = maximise(likelihood.problem(), point, 60 if shortest else 200, free, enough)
        point, before = found.point, likelihood.substep
        if found.loss < np.inf:
            choose_substep(likelihood, point, None, shortest)
        if likelihood.substep >= before:
            break
    return found


def annealed(likelihood: PhysicalLikelihood, point: Array, free: Flags, scale: Array) -> Array:
    moving = free & (likelihood.kinds != "noise")
    for share in _ADDED:
        # Large corrections can push a state out of the equations' domain.
        for factor in (1.0, 1e-1, 1e-2, 1e-3):
            added = added_noise(likelihood, scale, share * factor)
            if likelihood.problem(added).losses(point[None])[0] < np.inf:
                break
        point = maximise(likelihood.problem(added), point, 20, moving, 0.1).point
        scale = _spreads(likelihood.run(point[None], 1, added).states[0][:, 0], scale)
    return point


def added_noise(likelihood: PhysicalLikelihood, scale: Array, share: float) -> Added:
    interval = float(likelihood.rows[:, -1].mean()) or 1.0
    return Added(share * scale**2 / interval, 0.01 * likelihood.y_scale**2, share * scale**2)


def first_rows(likelihood: PhysicalLikelihood) -> PhysicalLikelihood:
    long = len(likelihood.record) > _SEARCHED_ROWS
    return likelihood.on(likelihood.record.rows(0, _SEARCHED_ROWS)) if long else likelihood


def state_scales(likelihood: PhysicalLikelihood, point: Array) -> Array:
    """(D,) y's for a state that is measured, and for others that of a simulation which y drives."""
    model, first = likelihood.model, np.abs(likelihood.theta(point[None])[1][0, 0].cpu().numpy())
    seen = np.zeros(model.state_dim)
    if isinstance(model.observe, list) and getattr(model.likelihood, "function", None) is None:
        seen[model.observe[: len(likelihood.y_scale)]] = likelihood.y_scale
    added = added_noise(likelihood, seen, _ADDED[0])
    choose_substep(likelihood, point, added)
    states = likelihood.run(point[None], 1, added).states[0][:, 0]
    return np.where(seen > 0, seen, _spreads(states, np.where(first > 0, first, 1.0)))


@np.errstate(all="ignore")
def _spreads(states: Array, usual: Array) -> Array:
    """(D,), but the usual ones for a state that runs away or that nothing moves."""
    spread, early = states.std(0), states[: 1 + len(states) // 2].std(0)
    return np.where((spread > 1e-9 * np.abs(states[0])) & (spread < 30 * early), spread, usual)


def _spread(
    likelihood: PhysicalLikelihood, start: Array, free: Flags, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Starts in opposite pairs, with each parameter up to `_SPREAD` times as large or small."""
    moving = free & (likelihood.kinds == "parameter")
    for powers in rng.uniform(-1, 1, (count // 2, len(start))) * moving * np.log(_SPREAD):
        for own in (powers, -powers):
            yield np.where(likelihood.bounds.bounded, start + own, start * np.exp(own))


def _other_optima(likelihood: PhysicalLikelihood, equal: list[Optimum], free: Flags) -> list[str]:
    """Of those that a ridge of the loss parts from the first, and that differ in a parameter."""
    best, shown = equal[0].point, free & (likelihood.kinds == "parameter")
    for other in equal[1:] if shown.any() else ():
        middle = likelihood.problem().losses((best + other.point)[None] / 2)[0]
        if middle > equal[0].loss + 1:
            # On a curved ridge of equal optima, the middle leads back to that level at once.
            across = np.abs(other.point - best) / np.where(
                likelihood.bounds.bounded, 1, np.abs(best) + 1e-300
            )
            held = np.arange(len(best)) == (across * shown).argmax()
            between = maximise(
                likelihood.problem(), (best + other.point) / 2, 10, free & ~held, 0.01
            )
            if between.loss > equal[0].loss + 2 * _EQUAL:
                values = likelihood.bounds.values(other.point)
                listed = ", ".join(
                    f"{likelihood.variables[i].name} = {values[i]:.4g}"
                    for i in np.flatnonzero(shown & (across > 0.01))
                )
                return [f"Another optimum fits as well: {listed}. Choose with bounds or priors."]
    return []
