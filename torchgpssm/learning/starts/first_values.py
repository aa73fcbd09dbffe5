"""Starting values, from the data, for the hyper-parameters that the user left open."""

from typing import TypeGuard

import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean
from torch import Tensor

from torchgpssm.data.record import Record, column_moments, record_from
from torchgpssm.data.regressions import lagged, regress, standardised, with_constant
from torchgpssm.errors import warn
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import gp_of, place_inducing
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernel_scales import (
    DISTANCE_KERNELS,
    assign_default,
    has_scale,
    is_default,
    is_near,
    scale_kernel,
)
from torchgpssm.model.level import Level
from torchgpssm.model.user_functions import is_users

# An input counts as switched off once its lengthscale is so many times another's.
_MOST_ANISOTROPY = 10.0


def start_likelihood(model: GPSSM, record: Record, learning: bool) -> None:
    """Open noise takes half of what a linear regression on the past leaves unexplained."""
    described = describe(model.likelihood)
    if described.covariance is None:
        return
    variance = record.moments()[1].square()
    y, u = standardised(record.measured.double()), standardised(record.u.double())
    unit = record_from(y, u, record.lengths)
    unexplained = _arx_errors(unit).square().nanmean(0)
    share = (unexplained.nan_to_num(1.0) / 2).clamp(1e-4, 0.1).to(variance)
    described.covariance.start_from(variance, share * variance, learning)
    if learning and _is_blank(function := described.function):
        _observe_main_components(function, record, unit, model.state_dim)


def _arx_errors(unit: Record) -> Tensor:
    """(T, P) errors of y on its own past and the inputs', in a scaled record; NaN where missing."""
    y, rows = unit.interpolated(), unit.observed.any(-1)
    lags = range(1, 1 + min(2, len(unit) // (4 * (y.shape[1] + unit.u.shape[1]))))
    design = with_constant(torch.cat([lagged(y, unit, lags), lagged(unit.u, unit, lags)], dim=1))
    return unit.measured - design @ regress(design[rows], y[rows])


def start_states(model: GPSSM, record: Record, x: Tensor, learning: bool) -> None:
    """The initial state, the level, Q and the inducing points, from states x (C, T, D)."""
    center, scale = column_moments(x.flatten(0, 1))
    if learning and isinstance(model.mean, Level) and not model.mean.is_set:
        model.mean.level.copy_(center * (center.abs() > scale / 2))
        model.mean.is_set = True
    model.initial.start_from(center, scale.square(), learning)
    model.process_covariance.start_from(scale.square(), 0.1 * scale.square(), learning)
    place_inducing(model, x, record)


def start_gp(model: GPSSM, record: Record, x: Tensor) -> None:
    """Scale what is trainable and still at GPyTorch's default."""
    z, following = (part.flatten(0, 1) for part in record.pairs(x))
    if len(z) == 0:
        return
    mean = model.mean
    if isinstance(mean, ConstantMean) and is_default(mean, "constant"):
        assign_default(
            mean, "constant", following.mean(0) if mean.batch_shape else following.mean()
        )
    elif isinstance(mean, Affine) and _is_blank(mean):
        _fit_affine(mean, z, following)
    residual = following - gp_of(model).mean(z)
    least = 1e-4 * column_moments(following)[1].square()
    scale_kernel(model.kernel, z, variance := residual.square().mean(0) + least)
    parts = [part for part in model.kernel.modules() if isinstance(part, kernels.Kernel)]
    if not has_scale(model.kernel) and not any(map(is_users, parts)):
        ratio = float(gp_of(model).diagonal(z).mean() / variance.mean())
        if not is_near(ratio):
            warn(
                f"The kernel has no scale to learn, and its variance is {ratio:.1g} times what f "
                "needs in these units. Wrap it in gpytorch.kernels.ScaleKernel."
            )


def revive_inputs(model: GPSSM, record: Record, x: Tensor) -> bool:
    """Shorten the lengthscales that have all but switched an input off. Returns whether any had.

    While Q is still large, a weak effect passes for noise. Its lengthscale then runs off to where
    it has no gradient, and stays there when Q has fallen.
    """
    spread, revived = column_moments(record.pairs(x)[0].flatten(0, 1))[1], False
    for kernel in model.kernel.modules():
        if isinstance(kernel, DISTANCE_KERNELS) and kernel.raw_lengthscale.requires_grad:
            dims = kernel.active_dims
            seen = spread if dims is None else spread[dims.reshape(-1)]
            if kernel.ard_num_dims == len(seen):
                longest = (
                    _MOST_ANISOTROPY * seen * (kernel.lengthscale / seen).amin(-1, keepdim=True)
                )
                if (kernel.lengthscale > longest).any() and kernel.raw_lengthscale_constraint.check(
                    longest
                ):
                    kernel.lengthscale, revived = kernel.lengthscale.minimum(longest), True
    return revived


def _is_blank(function: object) -> TypeGuard[Affine]:
    if not isinstance(function, Affine):
        return False
    return all(part.requires_grad and not part.any() for part in (function.weight, function.bias))


def _fit_affine(affine: Affine, z: Tensor, target: Tensor) -> None:
    center, scale = column_moments(z)
    affine.center.copy_(center)
    affine.input_scale.copy_(scale)
    affine.output_scale.copy_(column_moments(target)[1])
    weights = regress(with_constant((z - center) / scale), target / affine.output_scale, ridge=1e-5)
    affine.weight.copy_(weights[:-1].T)
    affine.bias.copy_(weights[-1])


def _observe_main_components(affine: Affine, record: Record, unit: Record, state_dim: int) -> None:
    """A zero observation matrix is a saddle point: make the states y's principal components."""
    history = lagged(unit.interpolated(), unit, range(-(-state_dim // unit.y.shape[1])))
    components = torch.linalg.svd(history, full_matrices=False).U * len(history) ** 0.5
    x = torch.nn.functional.pad(components, (0, state_dim))[:, :state_dim].to(record.y)
    _fit_affine(affine, torch.cat([x, record.u], dim=1), record.interpolated())
