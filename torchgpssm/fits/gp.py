"""The three ways in which a fit of a `GPSSM` can know its f."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH, Backend
from torchgpssm.data.record import Record
from torchgpssm.diagnostics.convergence import Sampling
from torchgpssm.diagnostics.user_estimates import user_estimates
from torchgpssm.direct.estimates import Estimates
from torchgpssm.fits.base import FitContext, FitResult
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.prediction.gp_member import GPMember, from_gaussian, from_trajectories, from_weights
from torchgpssm.prediction.member import frozen


class GPFit(FitResult[GPSSM]):
    def new_member(self, context: FitContext[GPSSM]) -> GPMember:
        return self.build(frozen(context.model), backend_of(context.model), context)

    def live_member(self, context: FitContext[GPSSM]) -> GPMember:
        return self.build(context.model, TORCH, context)

    def estimates(self, context: FitContext[GPSSM]) -> Estimates:
        return user_estimates(context.model, self.member(context))

    @abstractmethod
    def build(self, model: GPSSM, backend: Backend, context: FitContext[GPSSM]) -> GPMember:
        """The member on `model`, which is the context's or a frozen copy of it."""


class SampledFit(GPFit):
    """From `fit` or `smooth`: f follows from the smoothing draws.

    Attributes:
        update_rate: (T,) the share of sweeps that changed each state.
        chains: the number of chains whose draws lie end to end.
        drawn_on: the back end that ran the sampler, if that is known.
    """

    kind = "sampled"
    update_rate: Tensor

    def __init__(self, update_rate: Tensor, chains: int = 1, drawn_on: str | None = None) -> None:
        super().__init__()
        self.register_buffer("update_rate", update_rate)
        self.chains = chains
        self.drawn_on = drawn_on

    def build(self, model: GPSSM, backend: Backend, context: FitContext[GPSSM]) -> GPMember:
        return from_trajectories(model, backend, context.record, context.states)

    def sampling(self, model: GPSSM, record: Record) -> Sampling:
        return Sampling(
            update_rate=record.picked(self.update_rate, 0),
            chains=self.chains,
            is_noise_trainable=model.process_covariance.log_variance.requires_grad,
            drawn_on=self.drawn_on,
        )

    def defining_tensors(self) -> list[Tensor]:
        return [tensor for tensor in self.buffers() if tensor is not self.update_rate]

    def arguments(self) -> dict[str, Any]:
        # Files do not keep the back end.
        return super().arguments() | {"chains": self.chains}


class TrackedFit(SampledFit):
    """From `Online`: a Gaussian over the weights of f on the inducing points.

    The smoothing draws and the sampler's figures remain those of the training record.

    Attributes:
        weights, weight_root: the Gaussian's mean and a root of its covariance, as in `Regression`.
    """

    kind = "tracked"
    weights: Tensor
    weight_root: Tensor

    def __init__(
        self,
        weights: Tensor,
        weight_root: Tensor,
        update_rate: Tensor,
        chains: int = 1,
        drawn_on: str | None = None,
    ) -> None:
        super().__init__(update_rate, chains, drawn_on)
        self.register_buffer("weights", weights)
        self.register_buffer("weight_root", weight_root)

    def build(self, model: GPSSM, backend: Backend, context: FitContext[GPSSM]) -> GPMember:
        return from_gaussian(
            model, backend, context.record, context.states, self.weights, self.weight_root
        )


class DirectFit(GPFit):
    """From `identify`: draws of the weights of f on features that were learned.

    Attributes:
        weights: (S, D, features) the draws, of which those of the GP are whitened.
        feedthrough_draws: (S, P, U) what each draw adds to dy/du.
    """

    kind = "direct"
    weights: Tensor
    feedthrough_draws: Tensor

    def __init__(self, weights: Tensor, feedthrough_draws: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", weights)
        self.register_buffer("feedthrough_draws", feedthrough_draws)

    def build(self, model: GPSSM, backend: Backend, context: FitContext[GPSSM]) -> GPMember:
        return from_weights(
            model, backend, context.record, context.states, self.weights, self.feedthrough_draws
        )
