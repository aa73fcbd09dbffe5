"""A physical model's functions: its derivative, its noise, and the density of y.

The functions take one vector θ of all the numbers, so that a tape can have others in each lane.
Their inputs start with u.
"""

from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from torchgpssm.array_types import Array
from torchgpssm.data.record import join
from torchgpssm.direct.batched import Examples
from torchgpssm.direct.updates import log_densities
from torchgpssm.leniency import Unvalidated
from torchgpssm.model.likelihoods import GaussianLikelihood, ObservationFunction
from torchgpssm.model.observation import moments_of, output_distribution, output_moments
from torchgpssm.model.user_parameters import UserParameters
from torchgpssm.physics.model import Physics
from torchgpssm.physics.steps import Field
from torchgpssm.physics.switches import Switching, may_hide_a_pulse, switching_of

Values = TypeVar("Values", Tensor, Array)


@dataclass
class Theta(Generic[Values]):
    parameters: Values
    process_noise: Values
    noise: Values  # what is added to the variance of any likelihood
    likelihood: Values  # its trainable parameters
    coefficients: Values  # of k(points, z) in the unknown terms


def spans(u: Tensor, drive: Tensor) -> Tensor:
    """[u, next u, time to the next row], for the u that acts on rows (n, ..., ·) of `drive`."""
    ahead = [*range(1, len(drive)), len(drive) - 1]
    return torch.cat([u, u[ahead], drive[ahead][..., -1:]], -1)


class Equations:
    """Of a model whose unknown terms count once they have met data."""

    def __init__(self, model: Physics) -> None:
        self.model, likelihood = model, model.likelihood
        named = () if likelihood is None else likelihood.named_parameters("likelihood")
        self.of_likelihood = UserParameters(
            model, {name: value for name, value in named if value.requires_grad}
        )
        pairs = zip(model.unknown_names, model.terms, strict=True)
        self.terms = {model.state_names.index(name): term for name, term in pairs if term.unit > 0}
        self.sizes = [
            *model.sizes[:3],
            self.of_likelihood.size,
            sum(len(t.weights) for t in self.terms.values()),
        ]
        self.is_gaussian = type(model.example_output()) in (Normal, MultivariateNormal)

    def split(self, theta: Tensor) -> Theta[Tensor]:
        return Theta(*theta.split(self.sizes, -1))

    def split_array(self, theta: Array) -> Theta[Array]:
        return Theta(*np.split(theta, np.cumsum(self.sizes[:-1]), -1))

    def derivative(self, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        parts = self.split(theta)
        slopes = self.model.slopes(x, u, parts.parameters)
        if not self.terms:
            return slopes
        columns, sizes = list(slopes.unbind(1)), [len(t.weights) for t in self.terms.values()]
        for state, weights in zip(self.terms, parts.coefficients.split(sizes), strict=True):
            columns[state] = columns[state] + weights @ self.terms[state].cross(join(x, u))
        return torch.stack(columns, 1)

    def switching(self, examples: Examples) -> Switching:
        x, u, size = examples.x, examples.inputs[:, : self.model.input_dim], self.model.state_dim
        parameters = self.split(examples.theta[0]).parameters

        def slopes(z: Tensor) -> Tensor:
            inputs = z[:, size:] if self.model.hold == "linear" else u
            return self.model.slopes(z[:, :size], inputs, parameters)

        return switching_of(slopes, join(x, u))

    def field(self, switching: Switching) -> Field:
        switches = partial(may_hide_a_pulse, self._users_derivative)
        jump = self.jump if self.model.has_jump else None
        is_smooth = switching is Switching.NONE
        return Field(self.derivative, self.process_noise, None if is_smooth else switches, jump)

    def _users_derivative(self, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        return self.model.slopes(x, u, self.split(theta).parameters)

    def jump(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        return self.model.jumped(x, *self._given(inputs, theta))

    def doses(self, examples: Examples) -> Tensor:
        """(U,) True for the inputs that are events at one row: zero changes what the jump does."""
        model, x, theta = self.model, examples.x, examples.theta[0]
        u = x.new_ones(len(x), model.input_dim)
        if not (model.has_jump and any(model.input_delays)):
            return u[0] == 0
        given = self.jump(x, u, theta)
        without = torch.stack([self.jump(x, u - unit, theta) for unit in u[0].diag()])
        return ((without != given) & without.isfinite()).flatten(1).any(1)

    def first(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        return self.model.first(x, *self._given(inputs, theta))

    def process_noise(self, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        """(n, D) variances per unit of time. A function's is zero where it would be less."""
        numbers = self.split(theta).process_noise
        found = self.model.process_variances(numbers, x, *self._given(u, theta))
        return found.clamp_min(0.0) if self.model.functions else found

    def noise(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """(n, P) y's variances, if the model has no likelihood."""
        return self.split(theta).noise + self.model.noise_variances(x, *self._given(inputs, theta))

    def require_variances(self, x: Tensor, inputs: Tensor, theta: Tensor, read: Tensor) -> None:
        """Refuse functions that give a negative one; y's only where it is `read` (n, P)."""
        if not self.model.functions:
            return
        numbers, given = self.split(theta).process_noise, self._given(inputs, theta)
        refuse_negative(self.model.process_variances(numbers, x, *given), "process_noise")
        refuse_negative(self.model.noise_variances(x, *given).where(read, 0.0), "noise")

    def observed(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """What the model's `observe` gives."""
        return self.model.observed(x, *self._given(inputs, theta))

    def observe(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """As `output_moments`."""
        parts, u = self.split(theta), inputs[:, : self.model.input_dim]
        seen = self.model.observed(x, u, parts.parameters)
        if (likelihood := self.model.likelihood) is None:
            return join(seen, self.noise(x, inputs, theta))
        with Unvalidated():
            moments = self.of_likelihood.call(parts.likelihood, output_moments, likelihood, seen, u)
        y = moments_of(moments, len(parts.noise))
        spread = y.spread + (parts.noise.diag() if y.full else parts.noise)
        return torch.cat([y.mean, spread.flatten(1)], 1)

    def log_densities(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """As `Parametric` has them, under the model's likelihood."""
        parts, u = self.split(theta), inputs[:, : self.model.input_dim]
        y, measured = inputs[:, -2 * self.sizes[2] :].chunk(2, 1)
        given = (self.model.likelihood, self.model.observed(x, u, parts.parameters), u, y, measured)
        with Unvalidated():
            return self.of_likelihood.call(parts.likelihood, log_densities, *given)

    def _given(self, inputs: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        return inputs[:, : self.model.input_dim], self.split(theta).parameters


def refuse_negative(variances: Tensor, what: str) -> None:
    if (wrong := variances < 0).any():
        raise ValueError(
            f"{what} gives a variance of {float(variances[wrong][0]):.3g}, which is negative. "
            "Return a square, such as (p.cv * x) ** 2, or guard it with clamp_min(0)."
        )


def likelihood_at(
    equations: Equations, theta: Tensor, seen: ObservationFunction | None = None
) -> nn.Module:
    """A likelihood as a `GPSSM` has, at θ (p,). `seen` stands in for the model's `observe`."""
    model, parts = equations.model, equations.split(theta)

    def observed(x: Tensor, u: Tensor) -> Tensor:
        rows = x.flatten(0, -2), u[..., : model.input_dim].flatten(0, -2)
        return model.observed(*rows, parts.parameters).view(*x.shape[:-1], -1)

    def variances(x: Tensor, u: Tensor) -> Tensor:
        rows = join(x[..., : model.state_dim], u).flatten(0, -2).tensor_split([model.state_dim], 1)
        return equations.noise(rows[0], rows[1], theta).view(*x.shape[:-1], -1)

    if model.has_noise_function:
        return _Heteroscedastic(seen or observed, variances)
    if model.likelihood is None:
        gaussian = GaussianLikelihood(seen or observed, len(parts.noise), parts.noise.cpu())
        return gaussian.to(theta.device).requires_grad_(False)
    likelihood = deepcopy(model.likelihood).requires_grad_(False)
    for name, value in equations.of_likelihood.split(parts.likelihood).items():
        likelihood.get_parameter(name.removeprefix("likelihood.")).copy_(value)
    return _Composed(likelihood, seen or observed, model.input_dim)


class _Heteroscedastic(nn.Module):
    def __init__(self, seen: ObservationFunction, variances: ObservationFunction) -> None:
        super().__init__()
        self.seen, self.variances = seen, variances

    def forward(self, x: Tensor, u: Tensor) -> Distribution:
        return Normal(self.seen(x, u), self.variances(x, u).sqrt(), validate_args=False)


class _Composed(nn.Module):
    def __init__(self, likelihood: nn.Module, seen: ObservationFunction, input_dim: int) -> None:
        super().__init__()
        self.likelihood, self.seen, self.input_dim = likelihood, seen, input_dim

    def forward(self, x: Tensor, u: Tensor) -> Distribution:
        return output_distribution(self.likelihood, self.seen(x, u), u[..., : self.input_dim])
