"""A model's trainable parameters as one vector in which a step of 1 means about the same anywhere.

LBFGS gets only a few iterations, so it cannot afford to discover the scales. A softplus is the
worst case: it is linear for large values, so a variance of 1e12 has no gradient to speak of.
"""

from itertools import accumulate

import numpy as np
import torch
from gpytorch.constraints import GreaterThan
from scipy.special import expit
from torch import Tensor, nn

from torchgpssm.array_types import Array
from torchgpssm.ranks import RankGroup

KERNEL_UNIT = 0.3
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
        usual: float = KERNEL_UNIT,
        units: dict[int, float] | None = None,
        exact: dict[int, Tensor] | None = None,
    ) -> None:
        chosen = module.parameters() if parameters is None else parameters
        self.parameters = [parameter for parameter in chosen if parameter.requires_grad]
        self.start = [parameter.detach().clone() for parameter in self.parameters]
        units, exact_units, bounds = units or {}, exact or {}, unenforced_bounds(module)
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
            if id(p) in exact_units and id(p) not in stretched:
                self._units[entries] = _flat([exact_units[id(p)]])
            if id(p) in bounds:
                self._bounds[:, entries] = [_flat([edge.expand_as(p)]) for edge in bounds[id(p)]]
        self._origin = np.where(self._stretched, _compress(self._raw), self._raw)

    @torch.no_grad()
    def move_to(self, point: Array) -> None:
        moved = self._origin + self._units * point
        self._raw = np.where(self._stretched, _stretch(moved), moved)
        self._raw = np.minimum(np.maximum(self._raw, self._bounds[0]), self._bounds[1])
        parts = torch.from_numpy(self._raw).to(self.start[0].device).split(self._sizes)
        for parameter, values in zip(self.parameters, parts, strict=True):
            parameter.copy_(values.view(parameter.shape))

    @torch.no_grad()
    def restore(self) -> None:
        self._raw = _flat(self.start)
        for parameter, start in zip(self.parameters, self.start, strict=True):
            parameter.copy_(start)

    @np.errstate(all="ignore")
    def gradient(self, value: Tensor, share: RankGroup) -> Array:
        """The gradient of `value`, computed from the parameters, in these coordinates."""
        if value.requires_grad:
            slopes = torch.autograd.grad(value, self.parameters, materialize_grads=True)
            whole = torch.cat([slope.flatten() for slope in slopes]).double()
        else:
            whole = value.new_zeros(self.size, dtype=torch.float64)
        flat, raw = (
            self._units * share.total(whole).cpu().numpy(),
            np.maximum(self._raw, _EXPONENTIAL),
        )
        # At a bound, only a pull back inside counts.
        low, high = self._bounds
        flat[((self._raw <= low) & (flat > 0)) | ((self._raw >= high) & (flat < 0))] = 0
        return np.where(self._stretched, flat * np.logaddexp(0, raw) / expit(raw), flat)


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
