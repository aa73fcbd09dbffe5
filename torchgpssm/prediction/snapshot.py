"""A frozen copy of a posterior with its GP algebra done: what predictions are made from."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import evenly_spaced, matvec, piece_size, product, randn, require_finite
from torchgpssm.model import checks
from torchgpssm.model.affine import Affine
from torchgpssm.model.arrays.transition import Lowered, lower_process
from torchgpssm.model.exact import ExactPrior, matrix_bytes
from torchgpssm.model.gp import GP
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import output_distribution
from torchgpssm.model.paths import dealt
from torchgpssm.model.regression import LayerBasis, Regression, concatenate
from torchgpssm.model.sparse import require_precision
from torchgpssm.model.workings import Workings
from torchgpssm.modes import plain_modes
from torchgpssm.prediction.fingerprint import Fingerprint
from torchgpssm.prediction.prediction import LikelihoodMixture, Prediction, SampledMixture
from torchgpssm.samplers.markov import MarkovModel
from torchgpssm.samplers.proposals import linear_slope

# Under the exact prior each draw has its own T × T factor; the draws are thinned to fit in this.
_EXACT_BYTES = 2**30


class Fitted(NamedTuple):
    """What a posterior is made of, as it stands."""

    model: GPSSM
    trajectories: Tensor
    record: Record
    weight_draws: Tensor | None
    feedthrough_draws: Tensor | None

    def fingerprint(self) -> Fingerprint:
        model, record = self.model, self.record
        data = (self.trajectories, record.u, record.y) if self.weight_draws is None else ()
        # A plain function may read anything, so its values speak for it.
        x, u, probes = self.trajectories[0, :3], record.u[:3], []
        if not isinstance(model.mean, nn.Module):
            probes.append(model.mean(join(x, u)))
        function = getattr(model.likelihood, "function", None)
        if callable(function) and not isinstance(function, nn.Module):
            probes.append(function(x, u))
        draws = (self.weight_draws, self.feedthrough_draws)
        return Fingerprint(model, [*data, *draws, *probes, record.lengths])


def up_to_date(cached: Snapshot | None, fitted: Fitted) -> Snapshot:
    """The cached snapshot if nothing has changed, or else a new one."""

    def check() -> Snapshot:
        with plain_modes(), torch.no_grad():
            if cached is not None and cached.fingerprint.matches(fitted.fingerprint()):
                return cached
            return Snapshot(fitted)

    fresh = torch.empty(0, device="cpu")
    if debug_unwrap(fresh) is fresh:
        return check()
    # Tensors made within a torch.func transform must not outlive it, and it belongs to the thread.
    with ThreadPoolExecutor(1) as other:
        return other.submit(check).result()


class Snapshot:
    """The model is a copy, so that it cannot go out of step with the algebra.

    Attributes:
        regression: f as the processes that sample paths follow.
        distribution: f at given points.
        merged: f for a filter.
    """

    def __init__(self, fitted: Fitted) -> None:
        model, self.trajectories, self.record, self.weight_draws, self.feedthrough_draws = fitted
        self.model = deepcopy(model).eval()
        for parameter in self.model.parameters():
            parameter.requires_grad = False  # `requires_grad_` refuses to run under vmap.
        self.fingerprint = fitted.fingerprint()
        if self.weight_draws is None:
            self.regression = self.distribution = self._given_trajectories()
            self.merged = self.regression.merged()
        else:
            basis = layer_basis(self.model, Workings(self.model).gp(quick=True))
            draws = self.weight_draws.unsqueeze(-2).to(torch.float64, copy=True)
            mean = draws.mean(0, keepdim=True)
            root = (draws - mean).transpose(0, 2) / len(draws) ** 0.5
            self.regression = Regression(basis, draws)
            self.distribution = Regression(basis, mean, root)
            # Drawn afresh at each step, the weights' spread would be noise that the fit never saw.
            self.merged = Regression(basis, mean)
        self.regression.basis.gp.bind_kernel()
        require_finite(self.regression.weights, "The posterior of f")
        self.mean_function = self.merged.mean_function()

    def _given_trajectories(self) -> Regression:
        workings, trajectories, record = Workings(self.model), self.trajectories, self.record
        if workings.like.dtype != torch.float64:
            checks.check_dtype(workings.like.dtype, sparse=True)
            require_precision(workings.gp(), join(trajectories[0], record.u))
        prior = workings.prior(quick=True)
        if isinstance(prior, ExactPrior):
            room = max(1, _EXACT_BYTES // matrix_bytes(prior.gp, len(record)))
            trajectories = trajectories[evenly_spaced(len(trajectories), room, trajectories)]
        size = piece_size(len(record) * self.model.state_dim * 64, trajectories, 2**21)
        return concatenate([prior.condition(*record.pairs(x)) for x in trajectories.split(size)])

    @cached_property
    def lowered(self) -> Lowered | None:
        """`regression` for compiled sample paths."""
        return None if self.regression.is_exact else lower_process(self.regression, known=True)

    def first_states(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, D) draws of the initial state; of the visited ones if that was only a guess."""
        initial, visited = self.model.initial, self.trajectories.flatten(0, 1)
        if not initial.is_guessed:
            return initial().draw(randn((count, visited.shape[1]), visited, generator))
        return visited[
            torch.randint(len(visited), (count,), generator=generator, device=visited.device)
        ]

    @cached_property
    def _signal(self) -> Tensor | None:
        """(D,) False for states of white noise: a direct fit keeps its measurement noise there."""
        if self.weight_draws is None or type(self.model.mean) is not Affine:
            return None
        return self.model.mean.weight.any(1) | self.weight_draws.any(2).any(0)

    def with_feedthrough(self, y: Tensor, u: Tensor) -> Tensor:
        """y (..., B, J, P) of `Role.walk`'s paths, with what each one's draw adds under u."""
        draws, basis = self.feedthrough_draws, self.regression.basis
        if draws is None or not isinstance(basis, LayerBasis):
            return y
        paths = y.shape[-3:-1]
        own = draws[dealt(len(draws), paths.numel(), draws)].unflatten(0, paths)
        return y + matvec(own, u - basis.layer.center[self.model.state_dim :])

    def noise_free(self, x: Tensor, u: Tensor) -> Tensor:
        """The outputs (..., P) without measurement noise, at x (..., D) and a u that broadcasts."""
        likelihood, x = self.model.likelihood, x if self._signal is None else x * self._signal
        if type(likelihood) is GaussianLikelihood:
            return likelihood.location(x, u)
        try:
            return output_distribution(likelihood, x, u).mean
        except NotImplementedError:
            raise ValueError(
                "The likelihood's distribution has no mean. Use rollout, which gives the states."
            ) from None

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
        if (slope := linear_slope(likelihood, self.model.state_dim)) is None:
            return likelihood.normal(states.cubature_points(), u[:, None, None]).merged(2)
        outputs = likelihood.normal(states.mean, u[:, None])
        # With many particles, D × D matrices would take D times the memory.
        if len(slope) == 1 and not states.full:
            return Normal(outputs.mean, product(states.spread, slope.T.square()) + outputs.variance)
        spread = product(product(slope, states.covariance), slope.T)
        return Normal(outputs.mean, spread + outputs.covariance, True)

    def outputs(self, states: Normal | Tensor, u: Tensor) -> Prediction:
        """The distribution of y from equally likely states (n, K, D) and u (n, U)."""
        likelihood = self.model.likelihood
        if type(likelihood) is GaussianLikelihood or isinstance(states, Normal):
            return SampledMixture(self.output_parts(states, u))
        return LikelihoodMixture(output_distribution(likelihood, states, u[:, None]), u.device)


def layer_basis(model: GPSSM, gp: GP) -> LayerBasis:
    """The features that a posterior's `weight_draws` are for."""
    kernel = getattr(model.kernel, "base_kernel", None)
    if not isinstance(kernel, FeatureKernel):
        raise ValueError(
            "This posterior holds draws of f for the features of the kernel that identify gave it. "
            "Put that kernel back, or call fit with the new one."
        )
    return LayerBasis(gp, kernel.features)
