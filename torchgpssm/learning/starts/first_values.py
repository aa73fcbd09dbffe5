"""Starting values, from the data, for the hyper-parameters that the user left open."""

from typing import TypeGuard

import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean
from torch import Tensor, nn

from torchgpssm.data.record import Record, column_moments
from torchgpssm.learning.starts.regressions import (
    arx_errors,
    lagged,
    regress,
    scaled,
    with_constant,
)
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import gp_of, place_inducing
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.level import Level
from torchgpssm.model.likelihoods import NoisyLikelihood

_DISTANCE_KERNELS = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
)
# An input counts as switched off once its lengthscale is so many times another's.
_MOST_ANISOTROPY = 10.0


def start_likelihood(model: GPSSM, record: Record, learning: bool) -> None:
    """Open noise takes half of what a linear regression on the past leaves unexplained."""
    likelihood = model.likelihood
    if not isinstance(likelihood, NoisyLikelihood):
        return
    variance, unit = record.moments()[1].square(), scaled(record)
    lags = range(1, 1 + min(2, len(record) // (4 * (unit.y.shape[1] + unit.u.shape[1]))))
    unexplained = arx_errors(unit, lags, lags).square().nanmean(0)
    share = (unexplained.nan_to_num(1.0) / 2).clamp(1e-4, 0.1).to(variance)
    likelihood.covariance.start_from(variance, share * variance, learning)
    if learning and _is_blank(likelihood.function):
        _observe_main_components(likelihood.function, record, unit, model.state_dim)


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
    if isinstance(mean, ConstantMean) and _is_default(mean, "constant"):
        _assign(mean, "constant", following.mean(0) if mean.batch_shape else following.mean())
    elif isinstance(mean, Affine) and _is_blank(mean):
        _fit_affine(mean, z, following)
    residual = following - gp_of(model).mean(z)
    least = 1e-4 * column_moments(following)[1].square()
    scale_kernel(model.kernel, z, residual.square().mean(0) + least)


def revive_inputs(model: GPSSM, record: Record, x: Tensor) -> bool:
    """Shorten the lengthscales that have all but switched an input off. Returns whether any had.

    While Q is still large, a weak effect passes for noise. Its lengthscale then runs off to where
    it has no gradient, and stays there when Q has fallen.
    """
    spread, revived = column_moments(record.pairs(x)[0].flatten(0, 1))[1], False
    for kernel in model.kernel.modules():
        if isinstance(kernel, _DISTANCE_KERNELS) and kernel.raw_lengthscale.requires_grad:
            dims = kernel.active_dims
            own = spread if dims is None else spread[dims.reshape(-1)]
            if kernel.ard_num_dims == len(own):
                longest = _MOST_ANISOTROPY * own * (kernel.lengthscale / own).amin(-1, keepdim=True)
                if (kernel.lengthscale > longest).any() and kernel.raw_lengthscale_constraint.check(
                    longest
                ):
                    kernel.lengthscale, revived = kernel.lengthscale.minimum(longest), True
    return revived


def scale_kernel(
    kernel: kernels.Kernel, z: Tensor, variance: Tensor | None, as_factor: bool = False
) -> None:
    """Give `kernel` the `variance` (D,), or None where a parent has, on inputs z (n, d).

    `as_factor` is as in `kernels.bind`.
    """
    z = z if kernel.active_dims is None or as_factor else z[:, kernel.active_dims.reshape(-1)]
    if isinstance(kernel, kernels.ScaleKernel):
        if variance is not None:
            _assign(kernel, "outputscale", _per_batch(kernel, variance))
        scale_kernel(kernel.base_kernel, z, None, as_factor=True)
    elif isinstance(kernel, _DISTANCE_KERNELS):
        spread = column_moments(z)[1]
        _assign(
            kernel, "lengthscale", spread if kernel.ard_num_dims == len(spread) else spread.max()
        )
    elif isinstance(kernel, kernels.LinearKernel):
        size = z.square().mean(0).where(z.any(0), 1.0)
        level = 1.0 if variance is None else _per_batch(kernel, variance)[..., None, None]
        _assign(
            kernel, "variance", level / (size if kernel.ard_num_dims == len(size) else size.sum())
        )
    elif isinstance(kernel, kernels.MultitaskKernel):
        tasks = kernel.task_covar_module
        if variance is not None and _is_default(tasks, "var") and tasks.covar_factor.requires_grad:
            _assign(tasks, "var", variance / 2)
            tasks.covar_factor.mul_((variance / 2).sqrt()[:, None])
        scale_kernel(kernel.data_covar_module, z, None, as_factor=True)
    elif isinstance(kernel, (kernels.AdditiveKernel, kernels.LCMKernel)):
        for part in getattr(kernel, "kernels", None) or kernel.covar_module_list:
            scale_kernel(part, z, variance, isinstance(kernel, kernels.LCMKernel))
    elif isinstance(kernel, kernels.ProductKernel):
        for part in kernel.kernels:
            scale_kernel(part, z, variance)
            variance = (
                None if isinstance(part, (kernels.ScaleKernel, kernels.LinearKernel)) else variance
            )


def _per_batch(kernel: kernels.Kernel, variance: Tensor) -> Tensor:
    return variance if kernel.batch_shape == variance.shape else variance.mean()


def _is_default(module: nn.Module, name: str) -> bool:
    raw = getattr(module, f"raw_{name}")
    return raw.requires_grad and not raw.any()


def _assign(module: nn.Module, name: str, value: Tensor) -> None:
    """Set a default parameter, unless a constraint or a prior says where it belongs."""
    constraint = getattr(module, f"raw_{name}_constraint", None)
    raw = value if constraint is None else constraint.inverse_transform(value)
    allowed = raw.isfinite().all() and (constraint is None or constraint.check(value))
    if _is_default(module, name) and allowed and not hasattr(module, f"{name}_prior"):
        getattr(module, f"raw_{name}").copy_(raw)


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
