"""A whole fit: the weights by Gauss-Newton, and between its rounds all else by the evidence."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from torchgpssm.array_types import Array
from torchgpssm.blackbox.filtering import FreeWeights, log_likelihood, run_filter
from torchgpssm.blackbox.gauss_newton import (
    LEAST_NOISE,
    FittedBlackBox,
    covariance_root,
    descend,
    precisions,
)
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.data.regressions import Rows
from torchgpssm.data.residuals import persistence

_ROUNDS = 3
# Unfinished features look useless, so the kernel's scale may change only so much in a round.
_MOST_CHANGE = 5.0


def fit_system(
    system: BlackBox, rows: Rows, iterations: int, tick: Callable[[], object] = bool
) -> FittedBlackBox:
    fit = FittedBlackBox(system)
    for done in range(_ROUNDS):
        fit = replace(fit, system=with_likeliest_noise(fit.system, rows))
        fit = descend(fit, rows, -(-iterations // _ROUNDS), tick)
        if not np.isfinite(fit.loss):
            break
        fit = _weighed(fit, rows) if done + 1 < _ROUNDS else fit
    return fit


def _weighed(fit: FittedBlackBox, rows: Rows) -> FittedBlackBox:
    """With states of unit size, and the errors' persistence and the kernel's scale renewed."""
    system = _normalised(fit.system, rows)
    free = FreeWeights.of(system)
    out = run_filter(system, rows, free) if system.units else run_filter(system, rows)
    if not np.isfinite(out.sums).all():
        return fit
    lasting = persistence(out.errors)
    if system.units:
        # MacKay: the scale is the readout's squares over the number of them that the data settle.
        prior, mask = precisions(system, free), np.zeros(system.weights.shape)
        system.split(mask).readout[:] = 1
        settled = 1 - prior * np.square(covariance_root(out.normal, lasting, prior)).sum(0)
        count = np.nan_to_num(settled @ free.pick(mask)).clip(1e-6)
        low = system.scales / _MOST_CHANGE
        high = np.minimum(system.scales.clip(1), system.scales * _MOST_CHANGE)
        system = replace(system, scales=np.clip(np.sum(system.parts.readout**2) / count, low, high))
    return FittedBlackBox(system, lasting, fit.loss)


def _normalised(system: BlackBox, rows: Rows) -> BlackBox:
    """So that one prior suits all. States whose dynamics are given keep their units."""
    size = np.sqrt(np.square(run_filter(system, rows).states).mean(0))
    learned = system.free[: system.order].any(1) & (size > 1e-6) & (size < 1e8)
    scaled = system.transformed(np.diag(1 / np.where(learned, size, 1.0)))
    return replace(scaled, initial=system.initial)


def with_likeliest_noise(system: BlackBox, rows: Rows) -> BlackBox:
    """Both noises by the filter's likelihood, if there is process noise; equal ones stay equal."""
    noisy, outputs = system.process_noise > 0, len(system.noise)
    if not noisy.any():
        return system
    levels, level_of = np.unique(system.process_noise[noisy], return_inverse=True)

    def changed(logs: Array) -> BlackBox:
        process_noise = np.zeros(system.order)
        process_noise[noisy] = np.exp(logs[outputs:])[level_of]
        return replace(system, noise=np.exp(logs[:outputs]), process_noise=process_noise)

    def loss(logs: Array) -> float:
        trial = changed(logs)
        value = -log_likelihood(trial, run_filter(trial, rows)) / len(rows.y) ** 0.5
        return value if np.isfinite(value) else 1e30

    limits = np.log([LEAST_NOISE, 10])
    start = np.log(np.append(system.noise, levels)).clip(*limits)
    options = {"maxiter": 6, "eps": 1e-5, "ftol": 1e-5}
    return changed(optimize.minimize(loss, start, bounds=[limits] * len(start), options=options).x)
