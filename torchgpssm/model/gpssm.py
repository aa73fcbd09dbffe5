"""The Gaussian process state-space model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data.arrays import as_trajectory
from torchgpssm.data.tables import Data
from torchgpssm.limits import require_room
from torchgpssm.linalg import randn, require_finite
from torchgpssm.model import checks, forms
from torchgpssm.model.base import (
    StateSpaceModel,
    gp_of,
    like_of,
    place_inducing,
    read_record,
    record_in_graph,
    require_precision,
)
from torchgpssm.model.description import describe
from torchgpssm.model.exact import require_memory
from torchgpssm.model.hyperparameters import follow_dtype, named_values
from torchgpssm.model.inducing import InducingPoints
from torchgpssm.model.joint import complete_data, log_joint, prior_of
from torchgpssm.model.level import Level
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.noise import Covariance, InitialState
from torchgpssm.model.observation import draw_outputs, output_distribution
from torchgpssm.model.paths import Stepper
from torchgpssm.modes import guarded, plain_modes, renew_inference_tensors, require_supported


class GPSSM(StateSpaceModel):
    """x[t+1] = f(x[t], u[t]) + N(0, Q), f ~ GP(mean, kernel), y[t] ~ likelihood(x[t], u[t]).

    The module holds every hyper-parameter and no data. It and the parts given to it become float64.

    Args:
        state_dim, input_dim: the sizes of x and u. Kernels and means see z = [x, u].
        kernel: any GPyTorch kernel: shared by the states, with `batch_shape=(state_dim,)` for one
            each, or multitask to couple them. None is a scaled ARD Matérn 5/2 for each state.
        mean: a GPyTorch mean, or any callable from z (n, d) to (n, state_dim). None is zero;
            with the default kernel and y the first states, it is their level if they lie off zero.
        likelihood: a module from x and u to a torch distribution over (..., output_dim). None
            observes the first state in Gaussian noise.
        process_noise: Q as a variance, (state_dim,) variances or a matrix. None picks a start
            from the data.
        full_process_noise: learn correlations in Q; implied by a matrix.
        process_noise_prior: a GPyTorch prior on Q's variances. None only keeps them away from zero.
        initial_mean, initial_variance: the Gaussian of each experiment's first state. None takes a
            broad one from the data.
        learn_initial_state: learn that Gaussian too, which needs several experiments.
        inducing_points: None for the exact GP. For the sparse (FITC) prior a count, placed on the
            states during burn-in, or (M, d) points that stay where they are.
        input_delay: the inputs act this many rows late: f and the likelihood see u[t - delay].
            It may be one number for each input; the attribute is then the least of them.
        backend: "compiled" loops for a CPU, "triton" kernels for a GPU, or plain "torch". "auto"
            takes the fastest that can serve.

    Attributes:
        process_covariance: the module behind Q. Freeze it to keep Q as it is.
    """

    def __init__(
        self,
        state_dim: int,
        input_dim: int = 0,
        *,
        kernel: Kernel | None = None,
        mean: Callable[[Tensor], Tensor] | None = None,
        likelihood: nn.Module | None = None,
        process_noise: Data = None,
        full_process_noise: bool = False,
        process_noise_prior: Prior | None = None,
        initial_mean: Data = None,
        initial_variance: Data = None,
        learn_initial_state: bool = False,
        inducing_points: Data = None,
        input_delay: int | Sequence[int] = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.state_dim = whole_number(state_dim, "state_dim", 1)
        self.input_dim = whole_number(input_dim, "input_dim", 0)
        self.input_delay = input_delay
        width = self.state_dim + self.input_dim
        if mean is None:
            # Files know a model by its mean, so a subclass keeps the default of its base.
            described = describe(likelihood)
            is_plain = described.covariance is not None and described.function is None
            shown = likelihood is None or is_plain
            mean = Level(self.state_dim) if shown and kernel is None else ZeroMean()
            self.default_mean = type(mean) if kernel is None else None
        if kernel is None:
            each = torch.Size([self.state_dim])
            base = MaternKernel(nu=2.5, ard_num_dims=width, batch_shape=each)
            kernel = ScaleKernel(base, batch_shape=each)
        self.kernel = kernel
        self.mean = mean
        self.likelihood = GaussianLikelihood() if likelihood is None else likelihood
        checks.check_parts(self.kernel, self.mean, self.likelihood, self.state_dim, self.input_dim)
        self.process_covariance = Covariance(
            "process_noise", self.state_dim, process_noise, full_process_noise, process_noise_prior
        )
        self.initial = InitialState(
            self.state_dim, initial_mean, initial_variance, learn_initial_state
        )
        self.inducing = None if inducing_points is None else InducingPoints(inducing_points, width)
        with plain_modes():
            renew_inference_tensors(self)
        self.double()
        self.backend = backend

    @guarded
    def hyperparameters(self) -> dict[str, Tensor]:
        """Copies of all hyper-parameters by name, as constrained values and not raw ones."""
        return named_values(self)

    @guarded
    def log_prob(self, x: Data, y: Data, u: Data = None) -> Tensor:
        """The complete-data log-likelihood log p(y, x | θ), with f marginalised.

        Args:
            x: states (..., T, state_dim); with several experiments a list, or all end to end.
            y, u: outputs (T, output_dim) and inputs (T, input_dim), or lists of experiments.

        Returns:
            Shape (...), differentiable in x, y, u and the hyper-parameters.
        """
        record = record_in_graph(self, y, u) if torch.compiler.is_compiling() else None
        if record is None:
            record = read_record(self, y, u, as_given=True, gradients=True)
        record = record.delayed(self.input_delays)
        states = as_trajectory(x, "x", record, self.state_dim)
        if self.inducing is None and not torch.compiler.is_compiling():
            require_memory(gp_of(self), len(record), 6 * states.shape[:-2].numel(), "log_prob")
        place_inducing(self, states, record)
        require_precision(self)
        prior = prior_of(gp_of(self), self.inducing_points)
        value = log_joint(self, prior, complete_data(states, record)).to(states)
        require_finite(value, "log_prob")
        return value

    @guarded
    def sample(
        self,
        u: Data = None,
        *,
        steps: int | None = None,
        num_samples: int = 1,
        seed: Seed = 0,
    ) -> tuple[Tensor, Tensor]:
        """Draw from the prior, with a new f for each trajectory.

        Args:
            u: inputs (T, input_dim). Without inputs, give T as `steps`.

        Returns:
            x (num_samples, T, state_dim) and y (num_samples, T, output_dim).
        """
        if u is None and steps is None:
            raise ValueError("Give the inputs u, or steps if the model has no inputs.")
        like, count = like_of(self), whole_number(num_samples, "num_samples", 1)
        record = read_record(self, None, u, future=True, steps=steps).delayed(self.input_delays)
        if len(record.lengths) > 1:
            raise ValueError("u holds several experiments, or a long gap. Give one stretch.")
        require_room(len(record), count)
        generator = make_generator(seed, like.device)
        with torch.no_grad():
            start = self.initial().draw(randn((count, self.state_dim), like, generator))
            # Until inducing points are placed there is only the exact prior to draw from.
            placed = self.inducing is not None and self.inducing.is_set
            prior = prior_of(gp_of(self), self.inducing_points if placed else None)
            if not placed:
                require_memory(prior.gp, len(record), 3 * count, "sample")
            nothing = like.new_zeros(1, 0, self.state_dim + self.input_dim)
            regression = prior.condition(nothing, nothing[..., : self.state_dim])
            stepper = Stepper(regression, count, generator)
            x = stepper.run(start, record.u[:-1, None]).transpose(0, 1)
            require_finite(x, "A trajectory drawn from the prior")
            y = draw_outputs(output_distribution(self.likelihood, x, record.u), generator)[0]
        return record.picked(x), record.picked(y)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if forms.has_other_form(self, state, prefix):
            with plain_modes():
                forms.change_form(self)
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> GPSSM:
        with plain_modes():
            require_supported(fn(like_of(self).float()).device)
            super()._apply(fn, *args, **kwargs)
            follow_dtype(self, fn)
        return self
