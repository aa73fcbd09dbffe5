"""Further states for a system: a disturbance, a drift or a season; and its noise."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import run_filter
from torchgpssm.blackbox.gauss_newton import FittedBlackBox, descend
from torchgpssm.blackbox.system import BlackBox, radius, with_poles_within
from torchgpssm.data.regressions import Rows, lagged, regress

# Where a model has no noise, its GP-SSM has this share of the smallest noise that it does have.
_FLOOR = 1e-6


def _with_blocks(
    system: BlackBox, blocks: list[Array], seen: Array, variance: float | Array
) -> BlackBox:
    """A block of states for each output, which adds `seen` · block to it. Nothing new is free."""
    size, grown = system.order, system.grown(states=len(seen) * len(blocks))
    grown.dynamics[size:, size:] = block_diag(*blocks)
    grown.parts.output[:, size : grown.order] = np.kron(np.eye(len(blocks)), seen)
    grown.initial[1, size:] = variance
    return grown


def with_disturbance(system: BlackBox, rows: Rows, lags: int, jointly: bool = False) -> BlackBox:
    """An ARMA process on each output for what a simulation leaves over.

    The rest stays as it is. With `jointly` it is free for a later fit, as in Box and Jenkins.
    """
    size, outputs, eye = system.order, len(system.noise), np.eye(lags)
    errors = run_filter(system, rows).errors
    blocks = []
    for error in errors.T[..., None]:
        weights = regress(lagged(error, rows, range(1, lags + 1)), error)
        blocks.append(with_poles_within(np.vstack([weights.T, eye[:-1]]), 0.999))
    grown = _with_blocks(system, blocks, eye[0], system.noise.repeat(lags))
    grown.parts.gain[size:] = np.kron(np.eye(outputs), eye[:, :1])
    grown.free[:] = False
    free = grown.split(grown.free)
    free.gain[size:] = np.kron(np.eye(outputs), np.ones((lags, 1)))
    free.linear[size:, size : grown.order] = np.kron(np.eye(outputs), eye[:, :1] * np.ones(lags))
    grown = descend(FittedBlackBox(grown), rows, 5).system
    return replace(grown, free=grown.free | jointly & system.grown(lags * outputs).free)


def with_drift(system: BlackBox, length: int) -> BlackBox:
    """A random walk on each output, in place of modes that are slow against `length` rows.

    Those would take the walk's chance course for a trend, and carry it on.
    """
    grown = _with_blocks(system, [np.eye(1)] * len(system.noise), np.ones(1), system.noise)
    size, slowest = system.order, np.exp(-10 / length)
    if radius(system.dynamics) > slowest:
        grown.dynamics[:size, :size] = with_poles_within(system.dynamics, slowest)
        grown.free[:size, :size] = False
    grown.process_noise[system.order :] = 0.01 * system.noise
    return grown


def with_season(system: BlackBox, angles: Array, sizes: Array) -> BlackBox:
    """Oscillators on each output, whose variances are about `sizes` (K, P).

    The filter finds their sizes and phases, which may creep.
    """
    turns = block_diag(*([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles))
    variances = 2 * sizes.T.repeat(2) + 1e-8
    grown = _with_blocks(
        system, [turns] * len(system.noise), np.tile([1.0, 0], len(angles)), variances
    )
    grown.process_noise[system.order :] = 1e-5 * system.noise.min()
    return grown


def with_process_noise(system: BlackBox) -> BlackBox:
    """Noise on every state in place of a gain, so that the filter's gain follows the state."""
    noisy = system.copy()
    variance = np.square(system.parts.gain) @ system.noise
    level = np.linspace(0.010, 0.011, system.order) * system.noise.mean()
    noisy.process_noise[:] += 0.5 * variance + level
    noisy.parts.gain[:] = noisy.split(noisy.free).gain[:] = 0
    return noisy


def states_needed(system: BlackBox) -> int:
    """How many states it has once its gain is rewritten as further states."""
    return system.order + len(system.noise) * system.has_gain


def without_feedback(system: BlackBox) -> BlackBox:
    """The same model with no gain, and independent noise on every state and output.

    The errors e become further states, which f sees beside x.
    """
    size, outputs, floor = system.order, len(system.noise), _FLOOR * system.noise
    if system.has_gain:
        gain, noise, system = system.parts.gain, system.noise, system.grown(states=outputs)
        last = len(system.weights) - outputs
        system.weights[:last, size : size + outputs] = system.weights[:last, :size] @ gain
        system.parts.output[:, size : size + outputs] = np.eye(outputs)
        system.parts.gain[:] = 0
        system.process_noise[size:] = system.initial[1, size:] = noise
        system = replace(system, noise=100 * floor)
    return replace(system, process_noise=system.process_noise.clip(floor.min() / 100))
