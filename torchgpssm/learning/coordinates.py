"""A model's trainable parameters as one vector in which a step of 1 means about the same anywhere.

LBFGS gets only a few iterations, so it cannot afford to discover the scales. A softplus is the
worst case: it is linear for large values, so a variance of 1e12 has no gradient to speak of.
"""

import math

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.means import ConstantMean, LinearMean, Mean
from torch import Tensor, nn

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import gp_of, like_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import FunctionLikelihood, NoisyLikelihood
from torchgpssm.model.noise import Covariance

_PROBED_ROWS, _PROBES = 256, 4


class Coordinates:
    """The origin is the parameters' present value.

    Args:
        x: (T, D) states that go with the record. Every row informs the noises; few a lengthscale.
        parameters: those to move; None is all that are trainable.
    """

    def __init__(
        self, model: GPSSM, record: Record, x: Tensor, parameters: list[nn.Parameter] | None = None
    ) -> None:
        chosen = model.parameters() if parameters is None else parameters
        self.parameters = [parameter for parameter in chosen if parameter.requires_grad]
        self.start = [parameter.detach().clone() for parameter in self.parameters]
        sharp = math.sqrt(2 / len(record))
        units = {id(p): max(sharp, 0.3) for p in model.kernel.parameters()}
        # Only one row an experiment informs the first state.
        units |= {id(p): 0.3 for p in model.initial.covariance.parameters()}
        units[id(model.initial.mean)] = 0.3 * _typical_deviation(model.initial.covariance)
        stretched, bounds = set(), unenforced_bounds(model)
        for module in model.modules():
            for name, parameter in module.named_parameters(recurse=False):
                constraint = vars(module).get("_constraints", {}).get(f"{name}_constraint")
                if isinstance(constraint, GreaterThan) and _is_softplus(constraint):
                    stretched.add(id(parameter))
                elif isinstance(module, (ConstantMean, LinearMean)) and name != "weights":
                    units[id(parameter)] = sharp * _typical_deviation(model.process_covariance)
        self._sizes = [parameter.numel() for parameter in self.parameters]
        self.origin = like_of(model).new_zeros(sum(self._sizes), dtype=torch.float64)
        # One vector of each, since the count of operations is what a short record's M-step costs.
        kinds = [(units.get(id(p), sharp), id(p) in stretched) for p in self.parameters]
        each = np.repeat(np.reshape(kinds, (-1, 2)), self._sizes, 0)
        self._units, flags = self.origin.new_tensor(each).unbind(1)
        self._stretched, own = flags > 0, _own_units(model, record, x)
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


def own_parameters(model: GPSSM, with_ours: bool = True) -> dict[str, nn.Parameter]:
    """The trainable ones of the mean and the likelihood's function, or of the user's own alone."""
    parts = {"mean": model.mean, "likelihood.function": getattr(model.likelihood, "function", None)}
    return {
        name: parameter
        for path, part in parts.items()
        if isinstance(part, nn.Module) and (with_ours or not isinstance(part, (Mean, Affine)))
        for name, parameter in part.named_parameters(path)
        if parameter.requires_grad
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
