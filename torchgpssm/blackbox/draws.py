"""Draws from a fit's posterior: of the weights of f, and of the states."""

from dataclasses import replace

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import FreeWeights, excerpt, run_filter, take_rows
from torchgpssm.blackbox.gauss_newton import FittedBlackBox, covariance_root, misfit, precisions
from torchgpssm.blackbox.system import BlackBox, radius
from torchgpssm.data.regressions import Rows
from torchgpssm.model.smoothing import sample_backwards

# The smoother works on windows of about this many covariance entries, which overlap by some rows.
_WINDOW_NUMBERS, _OVERLAP = 2**21, 100
_CHECKED_ROWS = 4000


def weight_draws(
    fit: FittedBlackBox, rows: Rows, pairs: int, rng: np.random.Generator, is_plant: bool = False
) -> Array:
    """(2 · pairs, ...) changes to the linear part, the readout and dy/du, as opposite pairs.

    Gauss-Newton's curvature is flat along changes of coordinates, which leave the model the same
    only to first order. So each draw's prior is tightened until it costs what the curvature says.

    Args:
        is_plant: under feedback, where the draws are for the plant's responses. The gain changes
            too, as its errors go with the plant's, and flat directions are left out whole.
    """
    system, mask = fit.system, np.zeros_like(fit.system.free)
    mask[: system.order, : system.weights.shape[1] - len(system.noise)] = True
    system.split(mask).output[:, system.order : -1] = True
    system.split(mask).gain[:] = is_plant
    system = replace(system, free=system.free & mask)
    free, changes = FreeWeights.of(system), np.zeros((pairs, *system.weights.shape))
    prior, values = precisions(system, free), free.pick(system.weights)
    if not len(values):
        return np.concatenate([changes, changes])
    normal, white = run_filter(system, rows, free).normal, rng.standard_normal((pairs, len(values)))
    some = excerpt(rows, _CHECKED_ROWS)
    fitted, slowest = run_filter(system, some), max(1, radius(system.dynamics)) ** 2 + 1e-6
    # The curvature expects half of this cost, and means nothing once errors grow by a third.
    limit = misfit(system, fitted) + min(
        (len(values) + 4) * fit.persistence, fitted.sums[0].sum() / 4
    )

    def is_plausible(step: Array) -> bool:
        ends = [free.put(system, values + sign * step) for sign in (1, -1)]
        if not is_plant and any(radius(end.dynamics) > slowest for end in ends):
            return False
        runs = [run_filter(end, some) for end in ends]
        # A forecast starts from the fit's own states, so a draw must mean the same by them.
        moved = np.square(runs[0].states - runs[1].states).mean() / 4
        is_in_place = is_plant or moved < system.noise.mean()
        return is_in_place and sum(map(misfit, ends, runs)) / 2 < limit

    waiting = list(range(pairs))
    for tightness in 10.0 ** np.arange(1, 11):
        if is_plant:
            steps = white @ _informed_root(normal, fit.persistence, prior, tightness)
        else:
            steps = white @ covariance_root(normal, fit.persistence, prior + tightness)
        for i in [i for i in waiting if is_plausible(steps[i])]:
            changes[i, free.places[0], free.places[1]] = steps[i]
            waiting.remove(i)
        if not waiting:
            break
    return np.concatenate([changes, -changes])


def _informed_root(normal: Array, persistence: float, prior: Array, least: float) -> Array:
    """The covariance's root, whole along the directions with that `least` precision, else zero."""
    _, deviations, directions = np.linalg.svd(covariance_root(normal, persistence, prior))
    return np.where(deviations**2 * least < 1, deviations, 0.0)[:, None] * directions


def state_draws(system: BlackBox, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """(count, T, D) by the extended Kalman smoother, for process noise on all and no gain."""
    length, window = len(rows.y), max(4 * _OVERLAP, _WINDOW_NUMBERS // system.order**2)
    parts = []
    for start in range(0, length, window):
        index = np.arange(max(0, start - _OVERLAP), min(length, start + window + _OVERLAP))
        x = _draws_of_window(system, take_rows(rows, index), count, rng)
        parts.append(x[start - index[0] :][:window])
    return np.concatenate(parts).transpose(2, 0, 1)


def _draws_of_window(system: BlackBox, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """(T, D, count)."""
    size, parts = system.order, system.parts
    filtered = run_filter(system, rows, for_smoothing=True).filtered
    covariance, mean = filtered[:, :size], filtered[:, size]
    z = np.hstack([mean, rows.u, np.ones((len(mean), 1))])
    units = np.tanh(z @ parts.hidden.T)
    slope = system.dynamics + (parts.readout * (1 - units**2)[:, None]) @ parts.hidden[:, :size]
    following = z @ parts.linear.T + units @ parts.readout.T
    step = (following, slope, np.diag(system.process_noise))
    return sample_backwards((mean, covariance), step, rows.first, count, rng)
