"""GPyTorch kernels as plain functions of tensors, with their parameters read once.

The common kernels are evaluated here, because a GPyTorch call costs more than the arithmetic on a
few particles and waits for the GPU in `torch.equal`. Any other kernel, or subclass, is called as it
is. Inputs are (..., 1, n, d) in float64: the axis of size 1 meets the kernel's `batch_shape`.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import kernels
from torch import Tensor

from torchgpssm.compiled.kernels import DEEPEST_DECAY
from torchgpssm.model.affine import Affine
from torchgpssm.model.user_functions import copy_for
from torchgpssm.randomness import GLOBAL_STATE


class BoundKernel(NamedTuple):
    """K is the kernel's batch size, and B its outputs for each input (1 unless multitask)."""

    cross: Callable[[Tensor, Tensor], Tensor]  # (..., K, n·B, m·B); well-behaved inputs first
    diagonal: Callable[[Tensor], Tensor]  # (..., K, n, B, B), or a shape that broadcasts to it


def bind(kernel: kernels.Kernel, as_factor: bool = False) -> BoundKernel:
    """Read the parameters of `kernel`, keeping gradients.

    A ScaleKernel repeats its base's `active_dims` and applies them for it; `as_factor` marks a
    kernel whose parent has done so.
    """
    builder = _interpolated_kernel if has_moving_grid(kernel) else _BUILDERS.get(type(kernel))
    if builder is None:
        return _through_gpytorch(kernel, as_factor)
    bound = builder(kernel)
    dims = kernel.active_dims
    if dims is None or as_factor:
        return bound
    dims = dims.reshape(-1)
    return BoundKernel(
        lambda a, b: bound.cross(a[..., dims], b[..., dims]), lambda a: bound.diagonal(a[..., dims])
    )


def _through_gpytorch(kernel: kernels.Kernel, as_factor: bool) -> BoundKernel:
    call = kernel.forward if as_factor else kernel

    def cross(a: Tensor, b: Tensor) -> Tensor:
        like = next(kernel.parameters(), a)
        a, b = copy_for(kernel, a.to(like)), copy_for(kernel, b.to(like))
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2], kernel.batch_shape)
        # GPyTorch's settings belong to the whole process, and its own calls change them too.
        with GLOBAL_STATE, gpytorch.settings.lazily_evaluate_kernels(False):
            return call(a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)).to_dense().double()

    def diagonal(a: Tensor) -> Tensor:
        # Each point is a batch of its own, since `diag=True` cannot give a multitask block.
        points = a.movedim(-2, 0).unsqueeze(-2)
        return cross(points, points).movedim(0, -3)

    return BoundKernel(cross, diagonal)


def _stationary(
    kernel: kernels.Kernel, shape: Callable[[Tensor], Tensor], squared: bool, factor: float
) -> BoundKernel:
    """k = shape(r) or shape(r²), where r is `factor` times the distance in lengthscales."""
    scale = factor / kernel.lengthscale.double()
    one = scale.new_ones(1, 1, 1)

    def cross(a: Tensor, b: Tensor) -> Tensor:
        if a.shape[-1] == 1:
            gap = a * scale - (b * scale).mT
            return shape(gap * gap if squared else gap.abs())
        center = a.detach().mean(-2, keepdim=True)
        a, b = (a - center) * scale, (b - center) * scale
        a_norm, b_norm = (a * a).sum(-1, keepdim=True), (b * b).sum(-1, keepdim=True)
        left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], dim=-1)
        right = torch.cat([b, torch.ones_like(b_norm), b_norm], dim=-1)
        squares = left @ right.mT
        return shape(squares if squared else _reuse(_reuse(squares).clamp_min_(1e-30)).sqrt_())

    return BoundKernel(cross, lambda a: one)


def _reuse(fresh: Tensor) -> Tensor:
    """A temporary that may be overwritten: itself, unless autograd may need it."""
    return fresh.clone() if torch.is_grad_enabled() else fresh


def _decay(exponent: Tensor) -> Tensor:
    return exponent.clamp_max(DEEPEST_DECAY).neg_().exp_()


def _rbf(kernel: kernels.RBFKernel) -> BoundKernel:
    return _stationary(kernel, _decay, True, math.sqrt(0.5))


def _matern_shape(r: Tensor, nu: float) -> Tensor:
    r = r.clamp_max(DEEPEST_DECAY)
    decay = r.neg().exp_()
    if nu == 0.5:
        return decay
    return torch.addcmul(decay, decay, r if nu == 1.5 else torch.addcmul(r, r, r, value=1 / 3))


def _matern(kernel: kernels.MaternKernel) -> BoundKernel:
    return _stationary(kernel, partial(_matern_shape, nu=kernel.nu), False, (2 * kernel.nu) ** 0.5)


def _rational_quadratic(kernel: kernels.RQKernel) -> BoundKernel:
    alpha = kernel.alpha.unsqueeze(-1)
    return _stationary(kernel, lambda r2: (1 + r2 / alpha).pow(-alpha), True, math.sqrt(0.5))


def _periodic(kernel: kernels.PeriodicKernel) -> BoundKernel:
    rate, width = math.pi / kernel.period_length.double(), kernel.lengthscale.double()[..., None, :]

    def cross(a: Tensor, b: Tensor) -> Tensor:
        gaps = (a * rate).unsqueeze(-2) - (b * rate).unsqueeze(-3)
        return _decay(2 * (gaps.sin().square() / width).sum(-1))

    return BoundKernel(cross, lambda a: rate.new_ones(1, 1, 1))


def _linear(kernel: kernels.LinearKernel) -> BoundKernel:
    # GPyTorch takes the root of the variance, whose gradient is NaN once it underflows.
    variance = kernel.variance
    return BoundKernel(
        lambda a, b: (a * variance) @ b.mT,
        lambda a: (a * a * variance).sum(-1)[..., None, None],
    )


def _scale(kernel: kernels.ScaleKernel) -> BoundKernel:
    base, scale = bind(kernel.base_kernel, as_factor=True), kernel.outputscale[..., None, None]
    return BoundKernel(
        lambda a, b: base.cross(a, b) * scale, lambda a: base.diagonal(a) * scale.unsqueeze(-1)
    )


def _combination(
    kernel: kernels.Kernel, combine: Callable[[Tensor, Tensor], Tensor]
) -> BoundKernel:
    if isinstance(kernel, kernels.LCMKernel):
        parts = [bind(part, as_factor=True) for part in kernel.covar_module_list]
    else:
        parts = [bind(part) for part in kernel.kernels]
    return BoundKernel(
        lambda a, b: reduce(combine, (part.cross(a, b) for part in parts)),
        lambda a: reduce(combine, (part.diagonal(a) for part in parts)),
    )


def has_moving_grid(kernel: Any) -> bool:
    return type(kernel) is kernels.GridInterpolationKernel and kernel.grid_is_dynamic


def _interpolated_kernel(kernel: kernels.GridInterpolationKernel) -> BoundKernel:
    return bind(kernel.base_kernel)


def task_covariance(kernel: kernels.MultitaskKernel) -> Tensor:
    """(..., tasks, tasks) in float64."""
    tasks = kernel.task_covar_module
    factor = tasks.covar_factor.double()
    return factor @ factor.mT + torch.diag_embed(tasks.var)


def _multitask(kernel: kernels.MultitaskKernel) -> BoundKernel:
    base = bind(kernel.data_covar_module, as_factor=True)
    tasks = task_covariance(kernel)

    def cross(a: Tensor, b: Tensor) -> Tensor:
        blocks = base.cross(a, b)[..., :, None, :, None] * tasks[..., None, :, None, :]
        return blocks.flatten(-2).flatten(-3, -2)

    return BoundKernel(cross, lambda a: base.diagonal(a) * tasks.unsqueeze(-3))


class FeatureKernel(kernels.Kernel):
    """k(z, z') = h(z) · h(z'): a GP over the readout of one hidden layer h.

    Args:
        features: an `Affine` from z to the hidden units' inputs.
        ramp: the units are zero below 0 and rise linearly to 1; if False they are tanh.
    """

    def __init__(self, features: Affine, ramp: bool = False) -> None:
        super().__init__()
        self.features, self.ramp = features, ramp

    def units(self, z: Tensor) -> Tensor:
        values = self.features(z.to(self.features.weight))
        return values.clamp(0, 1) if self.ramp else values.tanh()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        left, right = self.units(x1).to(x1), self.units(x2).to(x1)
        return (left * right).sum(-1) if diag else left @ right.mT


def _features(kernel: FeatureKernel) -> BoundKernel:
    return BoundKernel(
        kernel.forward, lambda a: kernel.units(a).double().square().sum(-1)[..., None, None]
    )


_BUILDERS: dict[type, Callable[..., BoundKernel]] = {
    kernels.RBFKernel: _rbf,
    kernels.MaternKernel: _matern,
    kernels.RQKernel: _rational_quadratic,
    kernels.PeriodicKernel: _periodic,
    kernels.LinearKernel: _linear,
    kernels.ScaleKernel: _scale,
    kernels.AdditiveKernel: partial(_combination, combine=torch.add),
    kernels.ProductKernel: partial(_combination, combine=torch.mul),
    kernels.LCMKernel: partial(_combination, combine=torch.add),
    kernels.MultitaskKernel: _multitask,
    FeatureKernel: _features,
}
PRIMITIVES = (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel, kernels.LinearKernel)


def unsupported_part(kernel: kernels.Kernel) -> kernels.Kernel | None:
    """The first part with no compiled loops. A subclass has none: it may compute anything."""
    if type(kernel) in PRIMITIVES:
        return None
    if type(kernel) is FeatureKernel:
        return kernel if any(weight.requires_grad for weight in kernel.parameters()) else None
    parts = parts_of(kernel)
    return next(filter(None, map(unsupported_part, parts)), None) if parts else kernel


def obstacle_to_loops(kernel: kernels.Kernel | None) -> str | None:
    """Why a model with this kernel can only run in torch, if that is so."""
    part = None if kernel is None else unsupported_part(kernel)
    return None if part is None else f"{type(part).__name__} has no compiled loops"


def parts_of(kernel: kernels.Kernel) -> list[kernels.Kernel]:
    if type(kernel) is kernels.ScaleKernel:
        return [kernel.base_kernel]
    if type(kernel) is kernels.MultitaskKernel:
        return [kernel.data_covar_module]
    if type(kernel) in (kernels.AdditiveKernel, kernels.ProductKernel):
        return list(kernel.kernels)
    return []
