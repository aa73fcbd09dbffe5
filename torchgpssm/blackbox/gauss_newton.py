"""The most probable weights, by damped Gauss-Newton under the GP prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import FreeWeights, run_filter
from torchgpssm.blackbox.system import BlackBox, radius, with_poles_within
from torchgpssm.compiled import normal_equations
from torchgpssm.compiled.extended_filter import Output
from torchgpssm.data.regressions import Rows

# No noise counts as smaller than this share of an output's variance, so exact data stays finite.
LEAST_NOISE = 1e-8
# Prior precisions, for states and data of unit size: the affine parts are all but free, and a
# feature bends over about one standard deviation.
_AFFINE, _GAIN, _DIRECTIONS = 0.01, 1.0, 1.0
# In nats. A step that gains less ends the search.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class FittedBlackBox:
    """A system, and how it was fitted.

    Attributes:
        persistence: the rows that tell as much as one independent error. The likelihood is divided
            by it, since errors that last would else make the weights seem far too certain.
        loss: the negative log posterior, up to a constant; infinite if the filter diverged.
    """

    system: BlackBox
    persistence: float = 1.0
    loss: float = np.inf


def precisions(system: BlackBox, free: FreeWeights) -> Array:
    """(N,) of the prior on the free weights."""
    matrix = np.full(system.weights.shape, _AFFINE)
    parts = system.split(matrix)
    parts.readout[:] = 1 / system.scales[:, None]
    parts.gain[:], parts.hidden[:] = _GAIN, _DIRECTIONS
    return free.pick(matrix)


def newton_step(
    normal: Array, persistence: float, ridge: Array, pull: Array
) -> tuple[Array, float, Array]:
    """The step (N,), the gain that it promises, and the Cholesky factor of its curvature."""
    step, factor = np.empty(len(ridge)), np.zeros(normal.shape)
    gain = normal_equations.solve(normal, 1 / persistence, ridge, pull, factor, step)
    return step, gain, factor


def covariance_root(normal: Array, persistence: float, ridge: Array) -> Array:
    """(N, N), with rootᵀ root the weights' covariance under prior precisions `ridge`."""
    factor, root = newton_step(normal, persistence, ridge, ridge)[2], np.empty((len(ridge),) * 2)
    normal_equations.root_of_inverse(factor, np.zeros(factor.shape), root)
    return root


def misfit(system: BlackBox, out: Output) -> float:
    """The negative log-likelihood up to a constant, were the noise rescaled to the errors."""
    # On a few outputs, plain floats are several times as fast as NumPy.
    total = 0.0
    for noise, count, squares, excess in zip(
        system.noise.tolist(), *out.sums.tolist(), strict=True
    ):
        if not math.isfinite(squares + excess):
            return np.inf
        total += count * math.log(noise * squares / max(count, 1) + LEAST_NOISE) + excess
    return total / 2


def _rescaled(system: BlackBox, out: Output) -> BlackBox:
    factors = [
        min(max((squares / count if count else 1) + LEAST_NOISE / noise, 1e-4), 1e4)
        for noise, count, squares, _ in zip(system.noise.tolist(), *out.sums.tolist(), strict=True)
    ]
    process_noise = system.process_noise * math.prod(factors) ** (1 / len(factors))
    return replace(system, noise=system.noise * factors, process_noise=process_noise)


def kept_stable(system: BlackBox, like: BlackBox) -> BlackBox | None:
    """With stable poles, or None if its structure forbids; unless `like` grows as well.

    The filter would hide a growing mode, which a forecast then meets.
    """
    size, dynamics = system.order, system.dynamics
    if not np.isfinite(system.weights).all():
        return None
    if radius(dynamics) <= 1 + 1e-9 or radius(like.dynamics) > 1 + 1e-5:
        return system
    np.copyto(dynamics, with_poles_within(dynamics, 1.0), where=system.free[:size, :size])
    return system if radius(dynamics) <= 1 + 1e-6 else None


def descend(
    fit: FittedBlackBox, rows: Rows, iterations: int, tick: Callable[[], object] = bool
) -> FittedBlackBox:
    """Levenberg-Marquardt under a fixed prior. A step must improve the whole likelihood.

    `tick` is called before each step.
    """
    system, persistence, free = fit.system, fit.persistence, FreeWeights.of(fit.system)
    prior, damping = precisions(system, free), 1e-4

    def loss_of(system: BlackBox, out: Output) -> float:
        return misfit(system, out) / persistence + float(prior @ free.pick(system.weights) ** 2) / 2

    out = run_filter(system, rows)
    if not np.isfinite(loss := loss_of(system, out)):
        return FittedBlackBox(system, persistence)
    system = _rescaled(system, out)
    for _ in range(iterations if len(prior) else 0):
        tick()
        out, values = run_filter(system, rows, free), free.pick(system.weights)
        loss, normal = loss_of(system, out), out.normal
        sizes = normal.diagonal()[: len(values)] / persistence
        for _ in range(8):
            ridge = prior + damping * (sizes + 0.1 * sizes.mean())
            step, promised, _ = newton_step(normal, persistence, ridge, prior * values)
            trial = kept_stable(free.put(system, values + step), system)
            gain = loss - loss_of(trial, out := run_filter(trial, rows)) if trial else -np.inf
            if gain > 0 or promised < _NEGLIGIBLE / 4:
                break
            damping *= 8
        if not (trial and gain > 0):
            break
        system, loss = _rescaled(trial, out), loss - gain
        # A small gain ends the search only if less damping would not help.
        if gain < _NEGLIGIBLE and (damping < 1e-6 or gain < 0.5 * promised):
            break
        damping *= 0.15 if gain > 0.6 * promised else 0.5 if gain > 0.25 * promised else 2
    return FittedBlackBox(system, persistence, loss)
