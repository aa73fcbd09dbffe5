"""Starting values, from the data, for the hyper-parameters that the user left open."""

import math
from typing import TypeGuard

import torch
from gpytorch import kernels
from gpytorch.means import ConstantMean
from torch import Tensor, nn

from torchgpssm.data.record import Record, column_moments
from torchgpssm.errors import warn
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
from torchgpssm.model.user_functions import is_users

_DISTANCE_KERNELS = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PiecewisePolynomialKernel,
)
_ISOTROPIC_KERNELS = (kernels.CosineKernel, kernels.PolynomialKernel)
_SCALED_KERNELS = (
    kernels.ScaleKernel,
    kernels.LinearKernel,
    kernels.ConstantKernel,
    kernels.SpectralMixtureKernel,
    kernels.IndexKernel,
)
# An input counts as switched off once its lengthscale is so many times another's.
_MOST_ANISOTROPY = 10.0
# A scale that is not learned serves within this factor of what the data needs.
_MOST_MISFIT = 100.0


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
    scale_kernel(model.kernel, z, variance := residual.square().mean(0) + least)
    parts = [part for part in model.kernel.modules() if isinstance(part, kernels.Kernel)]
    if not _has_scale(model.kernel) and not any(map(is_users, parts)):
        ratio = float(gp_of(model).own(z).mean() / variance.mean())
        if not _is_near(ratio):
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
        scale_kernel(kernel.base_kernel, z, None, as_factor=True)
        if variance is not None:
            _assign(kernel, "outputscale", _per_batch(kernel, variance) / _size(kernel, z))
    elif isinstance(kernel, _DISTANCE_KERNELS):
        _assign(kernel, "lengthscale", _spread(kernel, z))
    elif isinstance(kernel, (kernels.PeriodicKernel, kernels.CosineKernel)):
        # One period holds the data.
        _assign(kernel, "period_length", math.tau * _spread(kernel, z))
    elif isinstance(kernel, kernels.PolynomialKernel):
        _assign(kernel, "offset", _spread(kernel, z).square() + z.mean(0).square().sum())
    elif isinstance(kernel, kernels.ConstantKernel):
        if variance is not None:
            _assign(kernel, "constant", _per_batch(kernel, variance)[..., None])
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        count, frequency = kernel.num_mixtures, 1 / (math.tau * column_moments(z)[1])
        ranks = torch.arange(count, dtype=z.dtype, device=z.device)[:, None, None]
        _assign(kernel, "mixture_scales", frequency)
        _assign(kernel, "mixture_means", (ranks + 0.1) / count * frequency)
        # GPyTorch multiplies one mixture for each input.
        level = z.new_ones(()) if variance is None else _per_batch(kernel, variance)
        _assign(kernel, "mixture_weights", level[..., None] ** (1 / z.shape[1]) / count)
    elif isinstance(kernel, kernels.LinearKernel):
        size, is_each = z.square().mean(0).where(z.any(0), 1.0), _spread(kernel, z).ndim > 0
        level = (
            z.new_ones(()) if variance is None else _per_batch(kernel, variance)[..., None, None]
        )
        _assign(kernel, "variance", level / (size if is_each else size.sum()))
    elif isinstance(kernel, kernels.MultitaskKernel):
        if variance is not None:
            _scale_tasks(kernel.task_covar_module, variance)
        scale_kernel(kernel.data_covar_module, z, None, as_factor=True)
    elif isinstance(kernel, (kernels.AdditiveKernel, kernels.LCMKernel)):
        for part in getattr(kernel, "kernels", None) or kernel.covar_module_list:
            scale_kernel(part, z, variance, isinstance(kernel, kernels.LCMKernel))
    elif isinstance(kernel, kernels.ProductKernel):
        for part in kernel.kernels:
            scale_kernel(part, z, variance)
            variance = None if _has_scale(part) else variance


def _scale_tasks(tasks: kernels.IndexKernel, variance: Tensor) -> None:
    """GPyTorch draws their covariance at random, near 1. Its correlations stay as they are."""
    is_free = all(part.requires_grad for part in tasks.parameters()) and not [*tasks.named_priors()]
    if is_free and _is_near(float(tasks.var.mean())):
        factors = variance / (tasks.var + tasks.covar_factor.square().sum(-1))
        if not all(map(_is_near, factors.flatten().tolist())):
            tasks.var = tasks.var * factors
            tasks.covar_factor.mul_(factors.sqrt()[..., None])


def _is_near(ratio: float) -> bool:
    return 1 / _MOST_MISFIT < ratio < _MOST_MISFIT


def _has_scale(kernel: kernels.Kernel) -> bool:
    return any(isinstance(part, _SCALED_KERNELS) for part in kernel.modules())


def _spread(kernel: kernels.Kernel, z: Tensor) -> Tensor:
    """For each input, or the largest if the kernel has one parameter for them all."""
    spread = column_moments(z)[1]
    if kernel.ard_num_dims == len(spread) and not isinstance(kernel, _ISOTROPIC_KERNELS):
        return spread
    moving = spread[(z != z[0]).any(0)]
    if len(moving) and not _is_near(ratio := float(moving.max() / moving.min())):
        warn(
            f"The {type(kernel).__name__} has one scale for inputs whose sizes differ {ratio:.0f}"
            " times, so it will overlook the smaller. Give it ard_num_dims if it takes them, or "
            "bring y and u to like units."
        )
    return spread.max()


def _size(kernel: kernels.ScaleKernel, z: Tensor) -> Tensor | float:
    """The mean variance of what it scales. Of the built-in ones, a polynomial's alone has units."""
    if not any(isinstance(part, kernels.PolynomialKernel) for part in kernel.modules()):
        return 1.0
    return kernel.base_kernel.forward(z, z, diag=True).mean()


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
