"""From a chosen candidate to a GP state-space posterior in the user's units."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.blackbox import augment
from torchgpssm.blackbox.draws import state_draws, weight_draws
from torchgpssm.blackbox.gauss_newton import FittedBlackBox, descend
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.data.record import Record
from torchgpssm.data.regressions import Rows
from torchgpssm.fits.base import Origin
from torchgpssm.fits.gp import DirectFit
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import place_inducing
from torchgpssm.model.bounded import BoundedLikelihood, Warp
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.search.candidates import Search
from torchgpssm.search.prepare import Units
from torchgpssm.search.seasons import Season

_PAIRS_OF_DRAWS = 16
# A member keeps at most this many smoothing draws, and fewer once they hold this many numbers.
_TRAJECTORIES, _TRAJECTORY_NUMBERS = 16, 2**21


@dataclass(frozen=True)
class Refitted:
    """A member as arrays. Its system has no gain; the draws are changes to its weights."""

    system: BlackBox
    draws: Array  # (S, *weights.shape)
    states: Array  # (count, T, D)


@np.errstate(all="ignore")
def refit(
    fit: FittedBlackBox,
    rows: Rows,
    every: Rows,
    search: Search,
    state_dim: int | None,
    season: Season | None,
    rng: np.random.Generator,
    is_plant: bool,
) -> Refitted:
    """Fit to all the `rows`, and draw from the posterior: its weights, and states for `every`.

    `every` has the `season` in it, and the `rows` do not.
    """
    whole = descend(fit, rows, search.iterations(24), search.progress.tick)
    fit = whole if np.isfinite(whole.loss) else fit
    core, complete = fit.system, search.completed(fit.system, rows)

    def shaped(change: Array) -> BlackBox:
        extra = complete.order - core.order
        widened = replace(core, weights=change).grown(states=extra).weights
        system = replace(complete, weights=complete.weights + widened)
        system = augment.with_season(system, season.angles, season.sizes) if season else system
        system = augment.without_feedback(system)
        padded = system.grown(
            states=max(0, (state_dim or 0) - system.order), units=2 * rows.u.shape[1] or 1
        )
        # A state that only fills `state_dim` is white noise that nothing sees.
        padded.process_noise[system.order :] = 1.0
        return padded

    system = shaped(0 * core.weights)
    changes = weight_draws(fit, rows, _PAIRS_OF_DRAWS, rng, is_plant)
    draws = np.stack([shaped(change).weights - system.weights for change in changes])
    _widen_beyond_the_inputs_range(system, draws, rows.u, core.order, rng)
    count = int(np.clip(_TRAJECTORY_NUMBERS // (len(rows.y) * system.order), 2, _TRAJECTORIES))
    return Refitted(system, draws, state_draws(system, every, count, rng))


def _widen_beyond_the_inputs_range(
    system: BlackBox, draws: Array, u: Array, order: int, rng: np.random.Generator
) -> None:
    """Beyond an input's range nothing was checked, so there it may act more or less strongly.

    The last hidden units switch on past each end of a range. An input that never moved has no
    range and no known effect, so its own weights take their prior's spread.
    """
    size, parts, changes = system.order, system.parts, system.split(draws)
    slopes = parts.linear + parts.readout @ parts.hidden
    for i, (low, high) in enumerate(zip(u.min(0), u.max(0), strict=True)):
        white = rng.standard_normal((2, len(draws) // 2, order))
        white, reach = np.concatenate([white, -white], axis=1), (high - low) / 2
        if reach < 1e-6:
            changes.linear[:, :order, size + i] = 0.3 * white[0]
            continue
        for side, (sign, edge) in enumerate(((1, high), (-1, -low))):
            unit = -1 - 2 * i - side
            parts.hidden[unit, [size + i, -1]] = 2 * sign / reach, -2 * edge / reach - 3
            push = white[side, :, :1] * reach * slopes[:, size + i] / 2
            changes.readout[..., unit] = push
            changes.linear[..., -1] += push


def as_posterior(
    member: Refitted, record: Record, units: Units, delays: tuple[int, ...], warp: Warp | None
) -> Posterior:
    """On the device of `record`."""
    system, parts, size = member.system, member.system.parts, member.system.order

    def tensor(values: Array) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=record.y.device)

    def affine(weights: Array) -> Affine:
        module = (
            Affine(weights.shape[1] - 1, len(weights)).to(record.y.device).requires_grad_(False)
        )
        module.weight.copy_(tensor(weights[:, :-1]))
        module.bias.copy_(tensor(weights[:, -1]))
        module.center[size:], module.input_scale[size:] = (
            tensor(units.u_center),
            tensor(units.u_scale),
        )
        return module

    observation = affine(units.loadings @ parts.output)
    observation.bias.add_(tensor(units.y_center / units.y_scale))
    observation.output_scale.copy_(tensor(units.y_scale))
    noise = units.y_scale**2 * (units.loadings**2 @ system.noise + units.rest + 1e-14)
    kernel = ScaleKernel(FeatureKernel(affine(parts.hidden)), batch_shape=torch.Size([size]))
    kernel.to(observation.bias).outputscale = tensor(system.scales.clip(1e-12))
    gaussian = GaussianLikelihood(observation, len(noise), noise)
    model = GPSSM(
        size,
        len(delays),
        kernel=kernel,
        mean=affine(parts.linear),
        likelihood=BoundedLikelihood(gaussian, deepcopy(warp)) if warp else gaussian,
        process_noise=system.process_noise,
        initial_mean=system.initial[0],
        initial_variance=system.initial[1],
        inducing_points=2 * system.units + 2,
        input_delay=delays,
    ).to(record.y.device)
    states = tensor(member.states)
    changes = system.split(member.draws)
    readout = (parts.readout + changes.readout) / system.scales.clip(1e-12)[:, None] ** 0.5
    model.initial.is_guessed = True
    place_inducing(model, states[:1], record.delayed(delays))
    slopes = units.loadings @ changes.output[..., size:-1]
    result = DirectFit(
        weights=tensor(np.concatenate([changes.linear, readout], -1)),
        feedthrough_draws=tensor(units.y_scale[:, None] * slopes / units.u_scale),
    )
    history = {name: value[None].cpu() for name, value in model.hyperparameters().items()}
    return Posterior(model, record, states, result, Origin("identify"), history, "gaussian")
