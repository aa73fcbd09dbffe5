"""A frozen copy of a posterior with its GP algebra done: what predictions are made from."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property

import torch
from torch import Tensor, nn

from torchgpssm.linalg import evenly_spaced, piece_size, require_finite
from torchgpssm.model import checks
from torchgpssm.model.exact import ExactPrior, matrix_bytes
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import output_distribution
from torchgpssm.model.process import lower_process
from torchgpssm.model.regression import concatenate
from torchgpssm.model.sparse import require_precision
from torchgpssm.prediction.prediction import LikelihoodMixture, Prediction, SampledMixture
from torchgpssm.record import Record, join
from torchgpssm.samplers.markov import MarkovModel
from torchgpssm.samplers.proposals import linear_slope

# Under the exact prior each draw has its own T × T factor; the draws are thinned to fit in this.
_EXACT_BYTES = 2**30


class Snapshot:
    """Everything is copied, so nothing here can go out of step with anything else here."""

    def __init__(self, model: GPSSM, trajectories: Tensor, record: Record) -> None:
        self.model = deepcopy(model).requires_grad_(False).eval()
        self.trajectories, self.record = trajectories.clone(), deepcopy(record)
        if model._like.dtype != torch.float64:
            checks.check_dtype(model._like.dtype, sparse=True)
            require_precision(model._gp(), join(trajectories[0], record.u))
        prior = self.model._prior(quick=True)
        prior.gp.bound_kernel()
        if isinstance(prior, ExactPrior):
            room = max(1, _EXACT_BYTES // matrix_bytes(prior.gp, len(record)))
            trajectories = trajectories[evenly_spaced(len(trajectories), room, trajectories)]
        size = piece_size(len(record) * model.state_dim * 64, trajectories, 2**21)
        parts = [prior.condition(*record.pairs(part)) for part in trajectories.split(size)]
        self.regression = concatenate(parts)
        require_finite(self.regression.weights, "The posterior of f")
        self.merged = self.regression.merged()
        self.mean_function = self.merged.mean_function()

    def matches(self, model: GPSSM, trajectories: Tensor, record: Record) -> bool:
        """Compares values, since GPyTorch sets parameters in ways that leave no other trace."""
        mine = [*_tensors(self.model), self.trajectories, self.record.u, self.record.y]
        theirs = [*_tensors(model), trajectories, record.u, record.y]
        same_kinds = [type(m) for m in self.model.modules()] == [type(m) for m in model.modules()]
        return (
            same_kinds
            and self.model.backend == model.backend
            and self.record.lengths == record.lengths
            and all(_same(a, b) for a, b in zip(mine, theirs, strict=True))
        )

    @cached_property
    def markov(self) -> MarkovModel:
        """The model for a particle filter: each step has f's posterior spread afresh."""
        model, lowered = self.model, lower_process(self.merged)
        return MarkovModel(model.initial(), self._particle_step, model.likelihood, lowered)

    @cached_property
    def averaged(self) -> MarkovModel:
        """The same with the mixture over draws as one Gaussian, at any number of points."""
        if len(self.merged) == 1:
            return self.markov
        return self.markov._replace(
            transition=lambda z: self.merged.predict(z[None], noise=True).merged(0)
        )

    def _particle_step(self, z: Tensor) -> Normal:
        """From z (N, d). Under the exact prior the particles take the draws in turn."""
        draws, count = min(len(self.merged), len(z)), len(z)
        if draws == 1:
            return self.merged.predict(z, noise=True).map(lambda values: values[0])
        regression = self.merged if draws == len(self.merged) else self.merged.select(slice(draws))
        dealt = torch.cat([z, z[: -count % draws]]).unflatten(0, (-1, draws)).transpose(0, 1)
        step = regression.predict(dealt, noise=True)
        return step.map(lambda values: values.transpose(0, 1).flatten(0, 1)[:count])

    def output_parts(self, states: Normal | Tensor, u: Tensor) -> Normal:
        """Gaussians (n, K, P) of y from states (n, K, D), under a Gaussian likelihood."""
        likelihood = self.model.likelihood
        assert isinstance(likelihood, GaussianLikelihood)
        if isinstance(states, Tensor):
            return likelihood.normal(states, u[:, None])
        if (slope := linear_slope(likelihood, self.model.state_dim)) is not None:
            outputs = likelihood.normal(states.mean, u[:, None])
            if len(slope) == 1 and not states.full:
                return Normal(outputs.mean, states.spread @ slope.T.square() + outputs.variance)
            spread = slope @ states.covariance @ slope.T + outputs.covariance
            return Normal(outputs.mean, spread, True)
        points = states.cubature_points()
        return likelihood.normal(points, u[:, None, None]).merged(2)

    def outputs(self, states: Normal | Tensor, u: Tensor) -> Prediction:
        """The distribution of y from equally likely states (n, K, D) and u (n, U)."""
        likelihood = self.model.likelihood
        if type(likelihood) is GaussianLikelihood or isinstance(states, Normal):
            return SampledMixture(self.output_parts(states, u))
        return LikelihoodMixture(output_distribution(likelihood, states, u[:, None]), u.device)


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _same(a: Tensor, b: Tensor) -> bool:
    if (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
        return False
    return a.is_meta or torch.equal(a, b)
