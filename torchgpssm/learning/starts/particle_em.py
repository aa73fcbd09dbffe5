"""First states for any likelihood, by stochastic EM on a simple transition."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch.means import ZeroMean
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.data.record import Record, column_moments
from torchgpssm.data.regressions import regress, with_constant
from torchgpssm.linalg import product
from torchgpssm.model.base import gp_of
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.samplers.blocks import sweep_blocks
from torchgpssm.smc.markov import MarkovModel

_ROUNDS, _PARTICLES, _BLOCK_LENGTH = 60, 24, 8
_KNOTS = 9


def particle_em(
    model: GPSSM, record: Record, x: Tensor, defined: bool, generator: torch.Generator
) -> Tensor:
    """The best of the starts x (C, T, D) after stochastic EM on a simple transition.

    A GP can explain any trajectory, and so holds on to a wrong one. The user's physics cannot,
    and pulls the states into agreement; so does a linear transition, which later may bend along
    each state.
    """
    if len(record.sources) == 0:
        return x[0]
    backend, scores = backend_of(model), []
    for done in range(_ROUNDS):
        markov = _simple_model(model, record, x, defined, bends=done >= _ROUNDS // 3)
        x = sweep_blocks(backend, markov, x, record, _PARTICLES, _BLOCK_LENGTH, generator)
        z, following = record.pairs(x)
        outputs = observation_log_prob(model.likelihood, x, record.u, record.y, record.observed)
        scores.append(markov.f.predict(z, noise=True).log_prob(following).sum(-1) + outputs.sum(-1))
    return x[torch.stack(scores[-_ROUNDS // 4 :]).mean(0).argmax()]


@dataclass(frozen=True)
class FixedNoise:
    """C transitions with known means and constant variances."""

    mean: Callable[[Tensor], Tensor]
    variance: Tensor  # (C, 1, D), or (1, D) for one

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
    trusted = defined or describe(model.likelihood).covariance is not None
    floor = (1e-4 if trusted else 0.03) * scale[:size].square()
    variance = (following - mean(z)).square().mean(-2, keepdim=True) + floor
    initial = model.initial.filled(center[:size], scale[:size].square())
    return MarkovModel(initial, FixedNoise(mean, variance), model.likelihood)
