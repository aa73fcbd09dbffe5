"""A physical model from row to row: the integrator's step, its noise, and the density of y.

The functions take one vector θ of all the numbers, so that a tape can have others in each lane.
Their inputs are a row of `with_substeps`, and then the count of substeps done.
"""

from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchgpssm.data.record import delayed, join
from torchgpssm.limits import require_within_limit
from torchgpssm.model.likelihoods import GaussianLikelihood, ObservationFunction
from torchgpssm.model.observation import (
    moments_of,
    observation_log_prob,
    output_distribution,
    output_moments,
)
from torchgpssm.model.user_parameters import UserParameters
from torchgpssm.physics.model import Physics


class Theta(NamedTuple):
    parameters: Tensor
    process_noise: Tensor
    noise: Tensor  # what is added to the variance of any likelihood
    likelihood: Tensor  # its trainable parameters
    coefficients: Tensor  # of k(points, z) in the unknown terms


def spans(drive: Tensor, delays: tuple[int, ...], starts: Tensor | int = 0) -> Tensor:
    """[u, next u, time to the next row], from consecutive rows (n, ..., ·) of `Record.drive`."""
    u, ahead = delayed(drive[..., :-1], delays, starts), [*range(1, len(drive)), len(drive) - 1]
    return torch.cat([u, u[ahead], drive[ahead][..., -1:]], -1)


def with_substeps(rows: Tensor, substep: float) -> Tensor:
    """Rows of `spans`, and then the count of substeps that each takes."""
    counts = (rows[..., -1:].detach() / substep - 1e-6).ceil().clamp_min(1)
    require_few_substeps(float(counts.max()), substep)
    return torch.cat([rows, counts], -1)


def require_few_substeps(count: float, substep: float, limit: str = "substeps") -> None:
    mend = f"Rows are {count * substep:.3g} apart, and a substep is {substep:.3g}."
    require_within_limit(count, limit, f"{mend} Check the units of time.")


class Equations:
    """Of a model whose unknown terms count once they have met data."""

    def __init__(self, model: Physics) -> None:
        self.model, likelihood = model, model.likelihood
        named = () if likelihood is None else likelihood.named_parameters("likelihood")
        self.own = UserParameters(model, {name: own for name, own in named if own.requires_grad})
        pairs = zip(model.unknown_names, model.terms, strict=True)
        self.terms = {model.state_names.index(name): term for name, term in pairs if term.unit > 0}
        self.sizes = [
            *model.sizes[:3],
            self.own.size,
            sum(len(t.weights) for t in self.terms.values()),
        ]
        self.is_gaussian = likelihood is None or type(likelihood) is GaussianLikelihood

    def split(self, theta: Tensor) -> Theta:
        return Theta(*theta.split(self.sizes, -1))

    def derivative(self, x: Tensor, u: Tensor, theta: Theta) -> Tensor:
        slopes = self.model.slopes(x, u, theta.parameters)
        if not self.terms:
            return slopes
        columns, start = list(slopes.unbind(1)), 0
        for state, term in self.terms.items():
            own = theta.coefficients[start : (start := start + len(term.weights))]
            columns[state] = columns[state] + own @ term.cross(join(x, u))
        return torch.stack(columns, 1)

    def step(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """One substep of the classical Runge-Kutta method."""
        width, parts = self.model.input_dim, self.split(theta)
        u, following, span, count, done = inputs.split([width, width, 1, 1, 1], 1)
        h, held = span / count, [u] * 3
        if self.model.hold == "linear":
            held = [u + (following - u) * ((done + share) / count) for share in (0.0, 0.5, 1.0)]
        a = self.derivative(x, held[0], parts)
        b = self.derivative(x + h / 2 * a, held[1], parts)
        c = self.derivative(x + h / 2 * b, held[1], parts)
        d = self.derivative(x + h * c, held[2], parts)
        return x + h / 6 * (a + d + 2 * (b + c))

    def noise(self, slope: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """∫ Φ Q Φᵀ dt over a substep, with the flow's Jacobian Φ taken as linear in time."""
        rates, h = self.split(theta).process_noise, (inputs[:, -3] / inputs[:, -2])[:, None, None]
        carried = slope * rates
        total = h / 3 * (carried @ slope.mT + rates.diag()) + h / 6 * (carried + carried.mT)
        return total.tril() + total.tril(-1).mT

    def observe(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """As `output_moments`."""
        parts, u = self.split(theta), inputs[:, : self.model.input_dim]
        seen = self.model.observed(x, u, parts.parameters)
        if (likelihood := self.model.likelihood) is None:
            return join(seen, parts.noise)
        moments = self.own.call(parts.likelihood, output_moments, likelihood, seen, u)
        y = moments_of(moments, len(parts.noise))
        spread = y.spread + (parts.noise.diag() if y.full else parts.noise)
        return torch.cat([y.mean, spread.flatten(1)], 1)

    def log_density(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        """(n,) under the model's likelihood; the inputs end in y and in 1 where it was measured."""
        parts, u = self.split(theta), inputs[:, : self.model.input_dim]
        y, measured = inputs[:, -2 * self.sizes[2] :].chunk(2, 1)
        seen = self.model.observed(x, u, parts.parameters)
        given = (self.model.likelihood, seen, u, y, measured > 0)
        return self.own.call(parts.likelihood, observation_log_prob, *given)


def likelihood_at(
    equations: Equations, theta: Tensor, seen: ObservationFunction | None = None
) -> nn.Module:
    """A likelihood as a `GPSSM` has, at θ (p,). `seen` stands in for the model's `observe`."""
    model, parts = equations.model, equations.split(theta)

    def observed(x: Tensor, u: Tensor) -> Tensor:
        rows = x.flatten(0, -2), u[..., : model.input_dim].flatten(0, -2)
        return model.observed(*rows, parts.parameters).view(*x.shape[:-1], -1)

    if model.likelihood is None:
        gaussian = GaussianLikelihood(seen or observed, len(parts.noise), parts.noise.cpu())
        return gaussian.to(theta.device).requires_grad_(False)
    likelihood = deepcopy(model.likelihood).requires_grad_(False)
    for name, value in equations.own.split(parts.likelihood).items():
        likelihood.get_parameter(name.removeprefix("likelihood.")).copy_(value)
    return _Composed(likelihood, seen or observed, model.input_dim)


class _Composed(nn.Module):
    def __init__(self, likelihood: nn.Module, seen: ObservationFunction, input_dim: int) -> None:
        super().__init__()
        self.likelihood, self.seen, self.input_dim = likelihood, seen, input_dim

    def forward(self, x: Tensor, u: Tensor) -> Distribution:
        return output_distribution(self.likelihood, self.seen(x, u), u[..., : self.input_dim])
