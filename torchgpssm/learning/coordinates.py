"""A model's trainable parameters as one vector in which a step of 1 means about the same anywhere.

LBFGS gets only a few iterations, so it cannot afford to discover the scales. A softplus is the
worst case: it is linear for large values, so a variance of 1e12 has no gradient to speak of.
"""

import math
from itertools import accumulate

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import IndexKernel
from gpytorch.means import ConstantMean, LinearMean
from scipy.special import expit
from torch import Tensor, nn

from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record, join
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import gp_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import FunctionLikelihood, NoisyLikelihood
from torchgpssm.model.noise import Covariance
from torchgpssm.model.user_parameters import user_parameters
from torchgpssm.ranks import Share

_PROBED_ROWS, _PROBES, _KERNEL_UNIT = 256, 4, 0.3
# Below this a softplus is the exponential, to rounding.
_EXPONENTIAL = -36.0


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
        self.size = sum(self._sizes)
        # Arrays, since the count of torch's operations is what a short record's M-step costs.
        kinds = [(units.get(id(p), usual), id(p) in stretched) for p in self.parameters]
        self._units, flags = np.repeat(np.reshape(kinds, (-1, 2)), self._sizes, 0).T
        self._stretched, self._raw = flags > 0, _flat(self.start)
        self._bounds = np.repeat([[-np.inf], [np.inf]], self.size, 1)
        for p, stop in zip(self.parameters, accumulate(self._sizes), strict=True):
            entries = slice(stop - p.numel(), stop)
            if id(p) in own and id(p) not in stretched:
                self._units[entries] = _flat([own[id(p)]])
            if id(p) in bounds:
                self._bounds[:, entries] = [_flat([edge.expand_as(p)]) for edge in bounds[id(p)]]
        self._origin = np.where(self._stretched, _compress(self._raw), self._raw)

    @torch.no_grad()
    def move_to(self, point: Array) -> None:
        moved = self._origin + self._units * point
        self._raw = np.where(self._stretched, _stretch(moved), moved).clip(*self._bounds)
        parts = torch.from_numpy(self._raw).to(self.start[0].device).split(self._sizes)
        for parameter, values in zip(self.parameters, parts, strict=True):
            parameter.copy_(values.view(parameter.shape))

    @torch.no_grad()
    def restore(self) -> None:
        self._raw = _flat(self.start)
        for parameter, start in zip(self.parameters, self.start, strict=True):
            parameter.copy_(start)

    @np.errstate(all="ignore")
    def gradient(self, value: Tensor, share: Share) -> Array:
        """The gradient of `value`, computed from the parameters, in these coordinates."""
        if value.requires_grad:
            slopes = torch.autograd.grad(value, self.parameters, materialize_grads=True)
            whole = torch.cat([slope.flatten() for slope in slopes]).double()
        else:
            whole = value.new_zeros(self.size, dtype=torch.float64)
        flat, raw = self._units * share.total(whole).cpu().numpy(), self._raw.clip(_EXPONENTIAL)
        # At a bound, only a pull back inside counts.
        low, high = self._bounds
        flat[((self._raw <= low) & (flat > 0)) | ((self._raw >= high) & (flat < 0))] = 0
        return np.where(self._stretched, flat * np.logaddexp(0, raw) / expit(raw), flat)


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
        if isinstance(module, IndexKernel):
            units[id(module.covar_factor)] = _KERNEL_UNIT * float(module.var.detach().mean()) ** 0.5
        elif isinstance(module, (ConstantMean, LinearMean)):
            for name, parameter in module.named_parameters(recurse=False):
                if name != "weights":
                    units[id(parameter)] = sharp * _typical_deviation(model.process_covariance)
    return Coordinates(model, parameters, sharp, units, _own_units(model, record, x))


@torch.enable_grad()
def _own_units(model: GPSSM, record: Record, x: Tensor) -> dict[int, Tensor]:
    """By parameter id, the standard errors given x of those in the user's own functions.

    They may be of any size. A sum of whitened outputs with random signs has Fisher's information
    for the mean square of its gradient.
    """
    parameters = [*user_parameters(model, with_ours=False).values()]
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


def _flat(tensors: list[Tensor]) -> Array:
    if not tensors:
        return np.zeros(0)
    return torch.cat([part.flatten() for part in tensors]).double().cpu().numpy()


def _typical_deviation(covariance: Covariance) -> float:
    return math.exp(float(covariance.log_variance.detach().mean()) / 2)


def _is_softplus(constraint: GreaterThan) -> bool:
    return isinstance(constraint._transform, nn.Softplus)


@np.errstate(all="ignore")
def _compress(raw: Array) -> Array:
    """The logarithm of its softplus, in which a change of units is a shift."""
    return np.where(raw < _EXPONENTIAL, raw, np.log(np.logaddexp(0, raw)))


@np.errstate(all="ignore")
def _stretch(value: Array) -> Array:
    positive = np.exp(value)
    return np.where(value < _EXPONENTIAL, value, positive + np.log(-np.expm1(-positive)))
