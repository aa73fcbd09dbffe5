"""The trajectory that a chain starts from. From a poor one, such as zeros, it may never recover."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.means import Mean, ZeroMean
from torch import Tensor

from torchgpssm.arguments import spawn_seed
from torchgpssm.data.record import Record, column_moments, join
from torchgpssm.errors import warn
from torchgpssm.learning.starts.direct import direct_states
from torchgpssm.learning.starts.mean import MeanFit
from torchgpssm.learning.starts.regressions import lagged, regress, with_constant
from torchgpssm.linalg import product, randn
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import gp_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.level import Level
from torchgpssm.model.likelihoods import GaussianLikelihood, NoisyLikelihood
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import NoMoments, observation_log_prob
from torchgpssm.model.own import MOST_PARAMETERS, own_parameters
from torchgpssm.samplers.backends import TORCH
from torchgpssm.samplers.blocks import sweep_blocks
from torchgpssm.samplers.guess import plausible_states
from torchgpssm.samplers.markov import MarkovModel
from torchgpssm.samplers.proposals import linear_slope

_ROUNDS, _PARTICLES, _BLOCK_LENGTH = 60, 24, 8
_KNOTS = 9
# Starts are tried side by side until they add up to this many rows.
_ROW_BUDGET, _MOST_STARTS = 4000, 8


def first_states(
    model: GPSSM, record: Record, generator: torch.Generator, learning: bool
) -> Tensor:
    """(T, D) from a direct fit where the model and the data allow one, or else by particle EM."""
    likelihood, rng = model.likelihood, np.random.default_rng(spawn_seed(generator))
    defined = _mean_defines_the_states(model)
    drawn, direct = None, direct_states(model, record, defined, rng)
    if defined and len(record.sources) >= 10 and (fit := _fitted_mean(model, record, learning)):
        fit.adopt()
        # Where y shows every state, a black box may explain it better, and so the GP must.
        better = direct is None or direct.log_likelihood < fit.log_likelihood
        if better and not _leaves_the_inputs_to_the_gp(model, record):
            drawn = fit.states(rng)
    shows_states = isinstance(likelihood, NoisyLikelihood) and likelihood.function is None
    if drawn is not None and (
        shows_states or linear_slope(likelihood, model.state_dim) is not None
    ):
        return drawn
    if direct is not None:
        return direct.states
    if shows_states and isinstance(likelihood, NoisyLikelihood):
        x, seen = _delay_states(record, model.state_dim, likelihood, generator), record.y.shape[1]
        if type(likelihood) is GaussianLikelihood and (seen == model.state_dim or not defined):
            return x
        return _particle_em(model, record, x[None], defined, generator)
    x = plausible_states(
        model, record, max(1, min(_MOST_STARTS, _ROW_BUDGET // len(record))), generator
    )
    x = x if drawn is None else torch.cat([drawn[None], x[1:]])
    return _particle_em(model, record, x, defined, generator)


def _mean_defines_the_states(model: GPSSM) -> bool:
    """Whether it is the user's account of the system, and not a black box yet to be learned."""
    mean = model.mean
    free = sum(p.numel() for name, p in own_parameters(model).items() if name.startswith("mean"))
    if isinstance(mean, (Mean, Affine, Level)):
        return free == 0 and not isinstance(mean, (ZeroMean, Level))
    return free <= MOST_PARAMETERS


def _leaves_the_inputs_to_the_gp(model: GPSSM, record: Record) -> bool:
    """Such a mean would take their effect for noise on hidden states, and be a row out of step."""
    if not model.input_dim or model.state_dim <= record.y.shape[1] or own_parameters(model):
        return False
    x, mean = record.u.new_full((len(record), model.state_dim), 0.5), gp_of(model).mean
    return torch.equal(mean(join(x, record.u)), mean(join(x, record.u.flip(0))))


def _fitted_mean(model: GPSSM, record: Record, learning: bool) -> MeanFit | None:
    """None where a Kalman filter cannot follow the model. It asks more of one than PSAEM does."""
    try:
        fit = MeanFit(model, record, learning)
    except NoMoments:
        return None
    except Exception as error:
        warn(
            f"The mean's parameters could not be fitted directly ({type(error).__name__}: {error})"
            ", so EM starts from their present values. It moves them slowly: start them well."
        )
        return None
    return fit if np.isfinite(fit.log_likelihood) else None


def _delay_states(
    record: Record, state_dim: int, likelihood: NoisyLikelihood, generator: torch.Generator
) -> Tensor:
    outputs = record.y.shape[1]
    copies = -(-state_dim // outputs)
    x = lagged(record.interpolated(), record, range(copies))[:, :state_dim]
    # Exact delays and straight lines would be predicted exactly, and pin the chain with Q = 0.
    invented = torch.nn.functional.pad(~record.observed, (0, state_dim - outputs), value=True)
    spread = likelihood.covariance.variances.sqrt().repeat(copies)[:state_dim]
    return x + invented * spread * randn(x.shape, x, generator)


def _particle_em(
    model: GPSSM, record: Record, x: Tensor, defined: bool, generator: torch.Generator
) -> Tensor:
    """The best of the starts x (C, T, D) after stochastic EM on a simple transition.

    A GP can explain any trajectory, and so holds on to a wrong one. The user's physics cannot,
    and pulls the states into agreement; so does a linear transition, which later may bend along
    each state.
    """
    if len(record.sources) == 0:
        return x[0]
    scores = []
    for done in range(_ROUNDS):
        markov = _simple_model(model, record, x, defined, bends=done >= _ROUNDS // 3)
        x = sweep_blocks(TORCH, markov, x, record, _PARTICLES, _BLOCK_LENGTH, generator)
        z, following = record.pairs(x)
        outputs = observation_log_prob(model.likelihood, x, record.u, record.y, record.observed)
        scores.append(markov.f.predict(z, noise=True).log_prob(following).sum(-1) + outputs.sum(-1))
    return x[torch.stack(scores[-_ROUNDS // 4 :]).mean(0).argmax()]


@dataclass(frozen=True)
class _Simple:
    mean: Callable[[Tensor], Tensor]
    variance: Tensor  # (C, 1, D)

    def __len__(self) -> int:
        return len(self.variance)

    def predict(self, z: Tensor, noise: bool) -> Normal:
        return Normal(self.mean(z), self.variance)


def _simple_model(
    model: GPSSM, record: Record, x: Tensor, defined: bool, bends: bool
) -> MarkovModel:
    z, following = record.pairs(x)
    center, scale = column_moments(z.flatten(0, 1))
    size, gp = model.state_dim, gp_of(model)

    knots = torch.linspace(-2, 2, _KNOTS, dtype=x.dtype, device=x.device)

    def design(points: Tensor) -> Tensor:
        if bends and len(record.sources) >= 4 * _KNOTS * z.shape[-1]:
            unit = (points - center) / scale
            steps = (4 * (unit[..., :size, None] - knots)).tanh().flatten(-2)
            return with_constant(torch.cat([unit, 1e-4 * steps], dim=-1))
        # Like a zero mean, the line goes through the origin. With an offset, an even likelihood
        # would fold all the states onto one side.
        if isinstance(model.mean, ZeroMean):
            return points / torch.hypot(center, scale)
        return with_constant((points - center) / scale)

    weights = regress(design(z), following, ridge=1e-10)

    def mean(points: Tensor) -> Tensor:
        return gp.mean(points) if defined else product(design(points), weights)

    # Only our own likelihoods' noise has been set from the data. Another may start far too wide,
    # and would let Q shrink until the states could no longer move.
    trusted = defined or isinstance(model.likelihood, NoisyLikelihood)
    floor = (1e-4 if trusted else 0.03) * scale[:size].square()
    variance = (following - mean(z)).square().mean(-2, keepdim=True) + floor
    initial = model.initial.filled(center[:size], scale[:size].square())
    return MarkovModel(initial, _Simple(mean, variance), model.likelihood)
