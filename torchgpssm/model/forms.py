"""The two forms of a model whose kernel and mean are both the library's defaults.

In the first, the GP is all of f. To follow a nearly linear f its variance then grows far beyond
the states', and a path that leaves the data may run away. In the second, an affine mean is learned
and the GP's variance is at most the states'. Neither is safe on every record.
"""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from torchgpssm.model.affine import Affine
from torchgpssm.model.base import Dynamics, StateSpaceModel
from torchgpssm.model.level import Level

_LARGEST_VARIANCE = "kernel.raw_outputscale_constraint.upper_bound"


def may_take_second_form(model: StateSpaceModel) -> bool:
    """Whether it has the first form, and the user has not changed what the library built."""
    kernel = model.kernel
    return (
        model.default_mean is not None
        and type(model.mean) is model.default_mean
        and type(kernel) is ScaleKernel
        and type(kernel.base_kernel) is MaternKernel
        and all(type(constraint) is Positive for constraint in kernel.constraints())
        and all(parameter.requires_grad for parameter in kernel.parameters())
        and not any(kernel.named_priors())
    )


@torch.no_grad()
def take_second_form(model: StateSpaceModel, largest_variance: Tensor) -> None:
    """With a blank mean and kernel, which a start will fill in. `largest_variance` is (D,)."""
    like = model.like
    model.mean = Affine(model.state_dim + model.input_dim, model.state_dim).to(like)
    limits = Interval(torch.zeros(model.state_dim), torch.ones(model.state_dim)).to(like)
    limits.upper_bound.copy_(largest_variance)
    model.kernel.register_constraint("raw_outputscale", limits)
    for parameter in model.kernel.parameters():
        parameter.zero_()


def has_other_form(model: Dynamics, state: dict[str, Any], prefix: str = "") -> bool:
    """Whether `state` is that of the same defaults in the form that the model does not have."""
    if not isinstance(model, StateSpaceModel) or model.default_mean is None:
        return False
    if (largest := state.get(prefix + _LARGEST_VARIANCE)) is None:
        return False
    is_second = largest.ndim == 1 and f"{prefix}mean.weight" in state
    if is_second:
        return may_take_second_form(model)
    limits = getattr(model.kernel, "raw_outputscale_constraint", None)
    return largest.ndim == 0 and type(model.mean) is Affine and type(limits) is Interval


def change_form(model: StateSpaceModel) -> None:
    """Make room for the values of the other form."""
    if type(model.mean) is not Affine:
        take_second_form(model, torch.ones_like(model.like))
        return
    is_level = model.default_mean is Level
    model.mean = (Level(model.state_dim) if is_level else ZeroMean()).to(model.like)
    model.kernel.register_constraint("raw_outputscale", Positive().to(model.like))
