"""A kernel's first values, in the units of the data."""

import math

import torch
from gpytorch import kernels
from torch import Tensor, nn

from torchgpssm.data.record import column_moments
from torchgpssm.errors import warn

DISTANCE_KERNELS = (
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
# A scale that is not learned serves within this factor of what the data needs.
_MOST_MISFIT = 100.0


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
            assign_default(kernel, "outputscale", _per_batch(kernel, variance) / _size(kernel, z))
    elif isinstance(kernel, DISTANCE_KERNELS):
        assign_default(kernel, "lengthscale", _spread(kernel, z))
    elif isinstance(kernel, (kernels.PeriodicKernel, kernels.CosineKernel)):
        # One period holds the data.
        assign_default(kernel, "period_length", math.tau * _spread(kernel, z))
    elif isinstance(kernel, kernels.PolynomialKernel):
        assign_default(kernel, "offset", _spread(kernel, z).square() + z.mean(0).square().sum())
    elif isinstance(kernel, kernels.ConstantKernel):
        if variance is not None:
            assign_default(kernel, "constant", _per_batch(kernel, variance)[..., None])
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        count, frequency = kernel.num_mixtures, 1 / (math.tau * column_moments(z)[1])
        ranks = torch.arange(count, dtype=z.dtype, device=z.device)[:, None, None]
        assign_default(kernel, "mixture_scales", frequency)
        assign_default(kernel, "mixture_means", (ranks + 0.1) / count * frequency)
        # GPyTorch multiplies one mixture for each input.
        level = z.new_ones(()) if variance is None else _per_batch(kernel, variance)
        assign_default(kernel, "mixture_weights", level[..., None] ** (1 / z.shape[1]) / count)
    elif isinstance(kernel, kernels.LinearKernel):
        size, is_each = z.square().mean(0).where(z.any(0), 1.0), _spread(kernel, z).ndim > 0
        level = (
            z.new_ones(()) if variance is None else _per_batch(kernel, variance)[..., None, None]
        )
        assign_default(kernel, "variance", level / (size if is_each else size.sum()))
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
            variance = None if has_scale(part) else variance


def shrink_kernel(kernel: kernels.Kernel, share: Tensor) -> None:
    """Multiply it by that share, as far as its learned scales and their constraints allow."""
    if isinstance(kernel, kernels.AdditiveKernel):
        for part in kernel.kernels:
            shrink_kernel(part, share)
    elif isinstance(kernel, kernels.ProductKernel):
        for part in [*filter(has_scale, kernel.kernels)][:1]:
            shrink_kernel(part, share)
    for name in ("outputscale", "variance", "constant"):
        if (raw := getattr(kernel, f"raw_{name}", None)) is not None and raw.requires_grad:
            constraint = getattr(kernel, f"raw_{name}_constraint")
            shrunk = constraint.inverse_transform(share * getattr(kernel, name))
            raw.copy_(shrunk.where(shrunk.isfinite(), raw))


def _scale_tasks(tasks: kernels.IndexKernel, variance: Tensor) -> None:
    """GPyTorch draws their covariance at random, near 1. Its correlations stay as they are."""
    is_free = all(part.requires_grad for part in tasks.parameters()) and not [*tasks.named_priors()]
    if is_free and is_near(float(tasks.var.mean())):
        factors = variance / (tasks.var + tasks.covar_factor.square().sum(-1))
        if not all(map(is_near, factors.flatten().tolist())):
            tasks.var = tasks.var * factors
            tasks.covar_factor.mul_(factors.sqrt()[..., None])


def is_near(ratio: float) -> bool:
    return 1 / _MOST_MISFIT < ratio < _MOST_MISFIT


def has_scale(kernel: kernels.Kernel) -> bool:
    return any(isinstance(part, _SCALED_KERNELS) for part in kernel.modules())


def _spread(kernel: kernels.Kernel, z: Tensor) -> Tensor:
    """For each input, or the largest if the kernel has one parameter for them all."""
    spread = column_moments(z)[1]
    if kernel.ard_num_dims == len(spread) and not isinstance(kernel, _ISOTROPIC_KERNELS):
        return spread
    moving = spread[(z != z[0]).any(0)]
    if len(moving) and not is_near(ratio := float(moving.max() / moving.min())):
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


def is_default(module: nn.Module, name: str) -> bool:
    raw = getattr(module, f"raw_{name}")
    return raw.requires_grad and not raw.any()


def assign_default(module: nn.Module, name: str, value: Tensor) -> None:
    """Set a default parameter, unless a constraint or a prior says where it belongs."""
    constraint = getattr(module, f"raw_{name}_constraint", None)
    raw = value if constraint is None else constraint.inverse_transform(value)
    allowed = raw.isfinite().all() and (constraint is None or constraint.check(value))
    if is_default(module, name) and allowed and not hasattr(module, f"{name}_prior"):
        getattr(module, f"raw_{name}").copy_(raw)
