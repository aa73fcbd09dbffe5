"""One fitted model, frozen, with its GP algebra done. Every prediction is made from these."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from torchgpssm.data.record import Record, column_moments, delayed, join
from torchgpssm.linalg import evenly_spaced, matvec, piece_size, product, randn, require_finite
from torchgpssm.model import checks
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import StateSpaceModel, gp_of, like_of
from torchgpssm.model.exact import ExactPrior, matrix_bytes
from torchgpssm.model.gp import GP
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import output_distribution
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import LayerBasis, Regression, concatenate
from torchgpssm.model.sparse import require_resolved_noise
from torchgpssm.samplers.backends import Backend, backend_of
from torchgpssm.samplers.markov import MarkovModel
from torchgpssm.samplers.proposals import linear_slope

# Under the exact prior each draw has its own T × T factor; the draws are thinned to fit in this.
_EXACT_BYTES = 2**30


class Extent(NamedTuple):
    """Of each column of the training data, found once so that no prediction reads it again."""

    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    @staticmethod
    def of(values: Tensor) -> Extent:
        low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        return Extent(*column_moments(values), low, high)


@dataclass(frozen=True, eq=False)
class Member:
    """Its model is a copy, so that it cannot go out of step with the algebra.

    Attributes:
        record: the training data, with the inputs as given; `y` and `u` sum it up.
        states: (S, T, D) smoothing draws on that record.
        draws: the draws of f that sample paths follow.
        f: the distribution of f at given points.
        markov: the model that a filter runs.
        black_box: it has little process noise, and states with no meaning, of which some hold
            its measurement noise.
        signal: (D,) False for the states that do.
        feedthrough: (S, P, U) what each draw adds to dy/du.
    """

    model: StateSpaceModel
    backend: Backend
    record: Record
    y: Extent
    u: Extent
    states: Tensor
    draws: MarkovModel[Regression]
    f: Regression
    markov: MarkovModel[Regression]
    mean_function: Callable[[Tensor], Tensor]
    black_box: bool
    signal: Tensor | None
    feedthrough: Tensor | None

    def delayed(self, u: Tensor) -> Tensor:
        """Consecutive inputs (n, ..., U) as this model sees them."""
        return delayed(u, self.model.input_delays)

    def stepper(self, count: int, generator: torch.Generator) -> Stepper:
        return self.backend.stepper(self.draws, count, generator)

    def first_states(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, D) draws of the initial state; of the visited ones if that was only a guess."""
        (draws, rows, size), like = self.states.shape, self.states
        if not self.model.initial.is_guessed:
            return self.markov.initial.draw(randn((count, size), like, generator))
        index = torch.randint(draws * rows, (count,), generator=generator, device=like.device)
        return self.states[index // rows, index % rows]

    def with_feedthrough(self, y: Tensor, u: Tensor, processes: Tensor) -> Tensor:
        """y (..., P) with what the draws `processes`, which broadcast against it, add under u."""
        basis = self.f.basis
        if self.feedthrough is None or not isinstance(basis, LayerBasis):
            return y
        center = basis.layer.center[self.model.state_dim :]
        return y + matvec(self.feedthrough[processes], u - center)

    def noise_free(self, x: Tensor, u: Tensor) -> Tensor:
        """The outputs (..., P) without measurement noise, at x (..., D) and a u that broadcasts."""
        likelihood, x = self.model.likelihood, x if self.signal is None else x * self.signal
        if type(likelihood) is GaussianLikelihood:
            return likelihood.location(x, u)
        try:
            return output_distribution(likelihood, x, u).mean
        except NotImplementedError:
            raise ValueError(
                "The likelihood's distribution has no mean. Use rollout, which gives the states."
            ) from None

    @property
    def is_gaussian(self) -> bool:
        return type(self.model.likelihood) is GaussianLikelihood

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

    def output_distribution(self, states: Normal | Tensor, u: Tensor) -> Distribution:
        """The same under any likelihood."""
        if isinstance(states, Tensor):
            return output_distribution(self.model.likelihood, states, u[:, None])
        parts = self.output_parts(states, u)
        return MultivariateNormal(parts.mean, parts.covariance, validate_args=False)


def from_trajectories(model: StateSpaceModel, record: Record, states: Tensor) -> Member:
    """f as smoothing draws (S, T, D) imply it."""
    model, seen, draws = _frozen(model), record.delayed(model.input_delays), states
    if like_of(model).dtype != torch.float64:
        checks.check_dtype(like_of(model).dtype, sparse=True)
        require_resolved_noise(gp_of(model), join(states[0], seen.u))
    prior = backend_of(model).prior(model)
    if isinstance(prior, ExactPrior):
        most = max(1, _EXACT_BYTES // matrix_bytes(prior.gp, len(record)))
        draws = states[evenly_spaced(len(states), most, states)]
    size = piece_size(len(record) * model.state_dim * 64, states, 2**21)
    f = concatenate([prior.condition(*seen.pairs(x)) for x in draws.split(size)])
    return _member(model, record, states, (f, f, f.merged()))


def from_weights(
    model: StateSpaceModel, record: Record, states: Tensor, weights: Tensor, feedthrough: Tensor
) -> Member:
    """f from draws (S, D, features) of a `LayerBasis`'s weights, those of the GP whitened."""
    model = _frozen(model)
    basis = layer_basis(model, backend_of(model).gp_of(model))
    draws = weights.unsqueeze(-2).to(torch.float64, copy=True)
    draws[..., basis.layer.input_size + 1 :] *= model.kernel.outputscale.sqrt().reshape(-1, 1, 1)
    mean = draws.mean(0, keepdim=True)
    root = (draws - mean).transpose(0, 2) / len(draws) ** 0.5
    # Drawn afresh at each step of a filter, the weights would add noise that the fit never saw.
    forms = (Regression(basis, draws), Regression(basis, mean, root), Regression(basis, mean))
    moving = (
        model.mean.weight.any(1) | weights.any(2).any(0) if type(model.mean) is Affine else None
    )
    return _member(model, record, states, forms, True, moving, feedthrough)


def _member(
    model: StateSpaceModel,
    record: Record,
    states: Tensor,
    forms: tuple[Regression, Regression, Regression],
    black_box: bool = False,
    signal: Tensor | None = None,
    feedthrough: Tensor | None = None,
) -> Member:
    draws, f, filtered = forms
    require_finite(draws.weights, "The posterior of f")
    return Member(
        model,
        backend_of(model),
        record,
        Extent.of(record.measured),
        Extent.of(record.u),
        states,
        MarkovModel(model.initial(), draws, model.likelihood),
        f,
        MarkovModel(model.initial(), filtered, model.likelihood),
        filtered.mean_function(),
        black_box,
        signal,
        feedthrough,
    )


def _frozen(model: StateSpaceModel) -> StateSpaceModel:
    model = deepcopy(model).eval()
    for parameter in model.parameters():
        parameter.requires_grad = False  # `requires_grad_` refuses to run under vmap.
    return model


def layer_basis(model: StateSpaceModel, gp: GP) -> LayerBasis:
    """The features that a direct fit's weights are for."""
    kernel = getattr(model.kernel, "base_kernel", None)
    if not isinstance(kernel, FeatureKernel):
        raise ValueError(
            "This posterior holds draws of f for the features of the kernel that identify gave it. "
            "Put that kernel back, or call fit with the new one."
        )
    return LayerBasis(gp, kernel.features)
