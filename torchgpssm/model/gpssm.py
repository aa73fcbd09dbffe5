"""The Gaussian process state-space model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor, nn

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data import Data, as_inputs, as_record, as_trajectory
from torchgpssm.linalg import randn, require_finite
from torchgpssm.model import checks
from torchgpssm.model.backend import Backend, choose_backend, prior_of
from torchgpssm.model.exact import ExactPrior, require_memory
from torchgpssm.model.gp import GP
from torchgpssm.model.hyperparameters import follow_dtype, named_values
from torchgpssm.model.inducing import InducingPoints
from torchgpssm.model.joint import (
    Complete,
    bind_own_terms,
    complete_data,
    log_joint,
    with_transitions,
)
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.noise import Covariance, InitialState
from torchgpssm.model.observation import output_distribution, sample_outputs
from torchgpssm.model.paths import sample_paths
from torchgpssm.model.sparse import SparsePrior, require_precision
from torchgpssm.record import Record, join


class GPSSM(nn.Module):
    """x[t+1] = f(x[t], u[t]) + N(0, Q), f ~ GP(mean, kernel), y[t] ~ likelihood(x[t], u[t]).

    The module holds every hyper-parameter and no data. It and the parts given to it become float64.

    Args:
        state_dim, input_dim: the sizes of x and u. Kernels and means see z = [x, u].
        kernel: any GPyTorch kernel: shared by the states, with `batch_shape=(state_dim,)` for one
            each, or multitask to couple them. None is a scaled ARD Matérn 5/2 for each state.
        mean: a GPyTorch mean, or any callable from z (n, d) to (n, state_dim). None is zero.
        likelihood: a module from x and u to a torch distribution over (..., output_dim). None
            observes the first state in Gaussian noise.
        process_noise: Q as a variance, (state_dim,) variances or a matrix. None picks a start
            from the data.
        full_process_noise: learn correlations in Q; implied by a matrix.
        initial_mean, initial_variance: the Gaussian of each experiment's first state. None takes a
            broad one from the data.
        learn_initial_state: learn that Gaussian too, which needs several experiments.
        inducing_points: None for the exact GP. For the sparse (FITC) prior a count, placed on the
            states during burn-in, or (M, d) points that stay where they are.
        input_delay: the inputs act this many rows late: f and the likelihood see u[t - delay].
        backend: "compiled" loops, "torch", or "auto" for the first wherever it can serve.
    """

    _backend = "auto"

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
        initial_mean: Data = None,
        initial_variance: Data = None,
        learn_initial_state: bool = False,
        inducing_points: Data = None,
        input_delay: int = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.state_dim = whole_number(state_dim, "state_dim", 1)
        self.input_dim = whole_number(input_dim, "input_dim", 0)
        self.input_delay = whole_number(input_delay, "input_delay", 0)
        width = self.state_dim + self.input_dim
        if kernel is None:
            each = torch.Size([self.state_dim])
            base = MaternKernel(nu=2.5, ard_num_dims=width, batch_shape=each)
            kernel = ScaleKernel(base, batch_shape=each)
        self.kernel = kernel
        self.mean = ZeroMean() if mean is None else mean
        self.likelihood = GaussianLikelihood() if likelihood is None else likelihood
        checks.check_parts(self.kernel, self.mean, self.likelihood, self.state_dim, self.input_dim)
        self.process_covariance = Covariance(
            "process_noise", self.state_dim, process_noise, full_process_noise
        )
        self.initial = InitialState(
            self.state_dim, initial_mean, initial_variance, learn_initial_state
        )
        self.inducing = None if inducing_points is None else InducingPoints(inducing_points, width)
        self.double()
        self.backend = backend

    @property
    def backend(self) -> str:
        """ "auto", "torch" or "compiled". It may be set at any time, and is not saved."""
        return self._backend

    @backend.setter
    def backend(self, wanted: str) -> None:
        choose_backend(wanted, self.kernel, self._like.device)
        self._backend = wanted

    @property
    def process_noise(self) -> Tensor:
        """Q: variances (state_dim,), or a matrix (state_dim, state_dim) if full."""
        return self.process_covariance()

    @process_noise.setter
    def process_noise(self, value: Data) -> None:
        self.process_covariance.set(value)

    @property
    def inducing_points(self) -> Tensor | None:
        """(M, state_dim + input_dim), or None for the exact prior."""
        return None if self.inducing is None else self.inducing.points

    def hyperparameters(self) -> dict[str, Tensor]:
        """Copies of all hyper-parameters by name, as constrained values and not raw ones."""
        return named_values(self)

    def log_prob(self, x: Data, y: Data, u: Data = None) -> Tensor:
        """The complete-data log-likelihood log p(y, x | θ), with f marginalised.

        Args:
            x: states (..., T, state_dim); with several experiments a list, or all end to end.
            y, u: outputs (T, output_dim) and inputs (T, input_dim), or lists of experiments.

        Returns:
            Shape (...), differentiable in x and the hyper-parameters.
        """
        record = self._record(y, u)
        states = as_trajectory(x, "x", record, self.state_dim)
        if self.inducing is None:
            require_memory(self._gp(), len(record), 6 * states.shape[:-2].numel(), "log_prob")
        self._place_inducing(states, record)
        self._require_precision()
        value = self._log_joint(complete_data(states, record)).to(states)
        require_finite(value, "log_prob")
        return value

    @torch.no_grad()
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
        generator, like = make_generator(seed, self._like.device), self._like
        inputs = as_inputs(u, steps, self.input_dim, like).delayed(self.input_delay).u
        shape = (1, whole_number(num_samples, "num_samples", 1), self.state_dim)
        start = self.initial().draw(randn(shape, like, generator))
        # Until inducing points are placed there is only the exact prior to draw from.
        placed = self.inducing is not None and self.inducing.is_set
        prior = self._prior(quick=True) if placed else ExactPrior(self._gp())
        if not placed:
            require_memory(prior.gp, len(inputs), 3 * num_samples, "sample")
        nothing = like.new_zeros(1, 0, self.state_dim + self.input_dim)
        regression = prior.condition(nothing, nothing[..., : self.state_dim])
        x = sample_paths(regression, start, inputs[:-1], generator)[0]
        require_finite(x, "A trajectory drawn from the prior")
        return x, sample_outputs(output_distribution(self.likelihood, x, inputs), generator)[0]

    # The rest is for the package's samplers and learners, and works on checked data.

    def _chosen_backend(self) -> Backend:
        return choose_backend(self.backend, self.kernel, self._like.device)

    @property
    def _like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return self.process_covariance.floor

    def _record(
        self,
        y: Data,
        u: Data,
        future_steps: int = 0,
        allow_unmeasured: bool = False,
        delay: bool = True,
    ) -> Record:
        """Check data against the model, and delay the inputs."""
        example = checks.example_output(self.likelihood, self.initial.mean, self.input_dim)
        width = (example.batch_shape + example.event_shape)[-1]
        record = as_record(
            y,
            u,
            self._like,
            width,
            self.input_dim,
            future_steps=future_steps,
            allow_unmeasured=allow_unmeasured,
        )
        checks.check_outputs(example, record)
        return record.delayed(self.input_delay if delay else 0)

    def _points(self, x: Tensor, u: Tensor | None) -> Tensor:
        """z = [x, u] from tensors whose leading axes broadcast; only shapes are checked."""
        x = x.to(self._like)
        u = x.new_zeros(0) if u is None else u.to(x)
        if x.shape[-1:] != (self.state_dim,) or u.shape[-1:] != (self.input_dim,):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Their last axes must have "
                f"sizes state_dim = {self.state_dim} and input_dim = {self.input_dim}."
            )
        try:
            leading = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        except RuntimeError:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Give one u for each x."
            ) from None
        return join(x.expand(*leading, -1), u)

    def _gp(self, quick: bool = False) -> GP:
        """With `quick`, work on it goes to the chosen back end and has no second derivatives."""
        like, width = self._like, self.state_dim + self.input_dim
        multitask = checks.outputs_per_input(self.kernel, like, width) > 1
        lowered = quick and self._chosen_backend().is_compiled
        return GP(self.mean, self.kernel, self.process_noise, multitask, width if lowered else None)

    def _prior(self, quick: bool = False) -> ExactPrior | SparsePrior:
        return prior_of(self._gp(quick), self.inducing_points)

    def _require_precision(self) -> None:
        """For likelihoods and sweeps; a posterior in float32 asks less."""
        checks.check_dtype(self._like.dtype, sparse=self.inducing is not None)
        if self.inducing is not None and self._like.dtype != torch.float64:
            require_precision(self._gp(), self.inducing.points)

    def _place_inducing(self, x: Tensor, record: Record) -> None:
        """Inducing points given as a count go to the first states that the model meets."""
        if self.inducing is not None and not self.inducing.is_set:
            self.inducing.follow(record.pairs(x)[0])

    def _log_joint(self, data: Complete, quick: bool = False) -> Tensor:
        """`log_prob` in float64, which is NaN where a factorisation fails."""
        return log_joint(self._prior(quick), self.likelihood, self.initial(), data)

    def _bind_log_joint(self, data: Complete) -> Callable[[], Tensor]:
        """Gives the quick `_log_joint` up to a constant, for many values of the parameters."""
        own = bind_own_terms(self.likelihood, self.initial, data)
        return lambda: with_transitions(self._prior(quick=True), data, own())

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> GPSSM:
        super()._apply(fn, *args, **kwargs)
        follow_dtype(self, fn)
        return self
