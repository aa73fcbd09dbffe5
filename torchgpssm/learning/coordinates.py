"""A model's trainable parameters as one vector in which a step of 1 means about the same anywhere.

LBFGS gets only a few iterations, so it cannot afford to discover the scales. A softplus is the
worst case: it is linear for large values, so a variance of 1e12 has no gradient to speak of.
"""

import math

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor, nn

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import gp_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import FunctionLikelihood, NoisyLikelihood
from torchgpssm.model.noise import Covariance
from torchgpssm.model.own import own_parameters

_PROBED_ROWS, _PROBES, _KERNEL_UNIT = 256, 4, 0.3


class Coordinates:
    """The origin is the parameters' present value.

    Args:
        parameters: those to move; None is all that are trainable.
        units: by parameter id, the change that counts as 1. For others it is `usual`.
        exact: by parameter id, the same entry by entry, for those that are used as they are.
    """

    def __init__(
        self,
        module: nn.Module,
        parameters: list[nn.Parameter] | None = None,
        usual: float = _KERNEL_UNIT,
        units: dict[int, float] | None = None,
        exact: dict[int, Tensor] | None = None,
    ) -> None:
        chosen = module.parameters() if parameters is None else parameters
        self.parameters = [parameter for parameter in chosen if parameter.requires_grad]
        self.start = [parameter.detach().clone() for parameter in self.parameters]
        units, own, bounds = units or {}, exact or {}, unenforced_bounds(module)
        stretched = {
            id(getattr(part, name.removesuffix("_constraint")))
            for part in module.modules()
            for name, constraint in vars(part).get("_constraints", {}).items()
            if isinstance(constraint, GreaterThan) and _is_softplus(constraint)
        }
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.origin = next(module.parameters()).new_zeros(sum(self._sizes), dtype=torch.float64)
        # One vector of each, since the count of operations is what a short record's M-step costs.
        kinds = [(units.get(id(p), usual), id(p) in stretched) for p in self.parameters]
        each = np.repeat(np.reshape(kinds, (-1, 2)), self._sizes, 0)
        self._units, flags = self.origin.new_tensor(each).unbind(1)
        self._stretched = flags > 0
        for parameter, part in zip(self.parameters, self._units.split(self._sizes), strict=True):
            if id(parameter) in own and id(parameter) not in stretched:
                part.copy_(own[id(parameter)].flatten())
        self._first = torch.cat([self.origin[:0], *(part.flatten() for part in self.start)])
        self._bounds = None
        if any(id(p) in bounds for p in self.parameters):
            edges = [
                torch.stack([e.expand_as(p).flatten() for e in bounds.get(id(p), _anywhere(p))])
                for p in self.parameters
            ]
            self._bounds = torch.cat(edges, 1)
        self._raw = self._first
        self._compressed = _compress(self._first).where(self._stretched, self._first)

    @torch.no_grad()
    def move_to(self, point: Tensor) -> None:
        moved = torch.addcmul(self._compressed, self._units, point)
        self._raw = _stretch(moved).where(self._stretched, moved)
        if self._bounds is not None:
            self._raw = self._raw.clamp(*self._bounds)
        for parameter, values in zip(self.parameters, self._raw.split(self._sizes), strict=True):
            parameter.copy_(values.view(parameter.shape))

    @torch.no_grad()
    def restore(self) -> None:
        self._raw = self._first
        for parameter, start in zip(self.parameters, self.start, strict=True):
            parameter.copy_(start)

    def gradient(self, value: Tensor) -> Tensor:
        """The gradient of `value`, computed from the parameters, in these coordinates."""
        if not value.requires_grad:
            return self.origin.clone()
        slopes = torch.autograd.grad(value, self.parameters, materialize_grads=True)
        flat = self._units * torch.cat([slope.flatten() for slope in slopes])
        if self._bounds is not None:
            # At a bound, only a pull back inside counts.
            low, high = self._bounds
            held = ((self._raw <= low) & (flat > 0)) | ((self._raw >= high) & (flat < 0))
            flat = flat.masked_fill(held, 0.0)
        return (flat * self._raw.clamp_min(1)).where(self._stretched, flat)


def coordinates_of(
    model: GPSSM, record: Record, x: Tensor, parameters: list[nn.Parameter] | None = None
) -> Coordinates:
    """For states x (T, D) on the record. Every row informs the noises; few a lengthscale."""
    sharp = math.sqrt(2 / len(record))
    units = {id(p): max(sharp, _KERNEL_UNIT) for p in model.kernel.parameters()}
    # Only one row an experiment informs the first state.
    units |= {id(p): 0.3 for p in model.initial.covariance.parameters()}
    units[id(model.initial.mean)] = 0.3 * _typical_deviation(model.initial.covariance)
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if isinstance(module, (ConstantMean, LinearMean)) and name != "weights":
                units[id(parameter)] = sharp * _typical_deviation(model.process_covariance)
    return Coordinates(model, parameters, sharp, units, _own_units(model, record, x))


@torch.enable_grad()
def _own_units(model: GPSSM, record: Record, x: Tensor) -> dict[int, Tensor]:
    """By parameter id, the standard errors given x of those in the user's own functions.

    They may be of any size. A sum of whitened outputs with random signs has Fisher's information
    for the mean square of its gradient.
    """
    parameters = [*own_parameters(model, with_ours=False).values()]
    if not parameters:
        return {}
    rows = evenly_spaced(len(record), _PROBED_ROWS, x)
    x, u, likelihood = x[rows], record.u[rows], model.likelihood
    values = [gp_of(model).mean(join(x, u)) / model.process_covariance.variances.detach().sqrt()]
    if isinstance(likelihood, FunctionLikelihood):
        noise = (
            likelihood.covariance.variances
            if isinstance(likelihood, NoisyLikelihood)
            else x.new_ones(())
        )
        values.append(likelihood.location(x, u) / noise.detach().sqrt())
    outputs = torch.cat(values, 1)
    if not outputs.requires_grad:
        return {}
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *outputs.shape))
    probes = [
        torch.autograd.grad(outputs, parameters, own, retain_graph=True, materialize_grads=True)
        for own in torch.from_numpy(signs).to(outputs)
    ]
    return {
        id(p): (torch.stack(slopes).square().mean(0) * len(record) / len(rows))
        .rsqrt()
        .nan_to_num(torch.inf)
        .minimum(0.3 * p.detach().abs().clamp_min(1))
        for p, slopes in zip(parameters, zip(*probes, strict=True), strict=True)
    }


def unenforced_bounds(model: nn.Module) -> dict[int, tuple[Tensor, Tensor]]:
    """By parameter id, bounds of constraints with no transform: an optimiser must keep them."""
    return {
        id(getattr(module, name.removesuffix("_constraint"))): (
            limit.lower_bound,
            limit.upper_bound,
        )
        for module in model.modules()
        for name, limit in vars(module).get("_constraints", {}).items()
        if limit is not None and not limit.enforced
    }


def _anywhere(like: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf)


def _typical_deviation(covariance: Covariance) -> float:
    return math.exp(float(covariance.log_variance.detach().mean()) / 2)


def _is_softplus(constraint: GreaterThan) -> bool:
    return isinstance(constraint._transform, nn.Softplus)


def _compress(raw: Tensor) -> Tensor:
    """The identity up to 1, and logarithmic above."""
    return raw.clamp_max(1) + raw.clamp_min(1).log()


def _stretch(value: Tensor) -> Tensor:
    return torch.where(value > 1, (value - 1).exp(), value)
