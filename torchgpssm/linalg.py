"""Cholesky helpers that never wait for the device, and the draws and chunking around them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from torchgpssm.errors import NumericalError
from torchgpssm.graphs import GraphGenerator, require_in_graph

LOG_2PI = math.log(2 * math.pi)
# In bytes. The meta device, on which launches and memory are counted, stands for such a card.
_USUAL_CARD = 32 * 2**30
AnyGenerator = torch.Generator | GraphGenerator


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of (..., n, n); one that fails is all NaN, for the caller to notice later."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill((info != 0)[..., None, None], torch.nan)


def semidefinite_root(covariance: Tensor) -> Tensor:
    """Lower factors of (..., n, n) that may be singular, right to eight digits."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).sqrt()[..., None]
    eye = identity(covariance.shape[-1], covariance)
    correlations = torch.where(eye > 0, 1 + 1e-8, (covariance / scale / scale.mT).clamp(-1, 1))
    root = cholesky(correlations)
    return scale * torch.where(root.isnan(), eye, root)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """factor⁻¹ right, for lower triangular (..., n, n) and (..., n, m)."""
    if factor.shape[-1] == 1:
        return right / factor
    return torch.linalg.solve_triangular(factor, right, upper=False)


def invert_lower(factor: Tensor) -> Tensor:
    """The inverse of lower triangular (..., n, n)."""
    return solve_lower(factor, identity(factor.shape[-1], factor))


def half_log_det(factor: Tensor) -> Tensor:
    """log det(factor), shape (...), of triangular (..., n, n)."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def identity(size: int, like: Tensor) -> Tensor:
    """(size, size), with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right in the dtype of `left`. It is computed in float64, which TF32 cannot round."""
    return (left.double() @ right.double()).to(left.dtype)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., n, m) times (..., m), broadcasting."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def randn(shape: tuple[int, ...], like: Tensor, generator: AnyGenerator) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    if isinstance(generator, GraphGenerator):
        return generator.draw(shape, like.dtype)
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def random_index(size: int, like: Tensor, generator: AnyGenerator) -> Tensor:
    """One draw from range(size), on the device of `like`."""
    if isinstance(generator, GraphGenerator):
        return generator.draw((), torch.int64, size)
    return torch.randint(size, (), generator=generator, device=like.device)


def rand(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Uniform draws on [0, 1) with the dtype and device of `like`."""
    return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)


def normal_rows(rows: int, count: int, like: Tensor, generator: AnyGenerator) -> Tensor:
    """(rows, `count` or a few more) standard normal draws in float32, on the device of `like`.

    float32 is four times as fast to draw, and its rounding is far below any Monte Carlo error.
    A CPU draws sixteen at a time, so whole sixteens give the same rows singly as together.
    """
    shape = (rows, -(-count // 16) * 16)
    if isinstance(generator, GraphGenerator):
        return generator.draw(shape, torch.float32)
    return torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator)


def normal_pieces(
    rows: int, count: int, like: Tensor, generator: AnyGenerator, cpu_numbers: int = 2**17
) -> Iterator[Tensor]:
    """`normal_rows` in pieces of a bounded size.

    A GPU's draws depend on the sizes in which they are asked for, so every back end asks here.
    """
    size = piece_size(count, like, cpu_numbers)
    for start in range(0, rows, size):
        yield normal_rows(min(size, rows - start), count, like, generator)


def piece_size(numbers_per_item: int, like: Tensor, cpu_numbers: int = 2**17) -> int:
    """How many items to work on at once: a cache-full on a CPU, and a share of a card's memory."""
    budget = cpu_numbers
    if like.device.type != "cpu":
        memory = _USUAL_CARD
        if like.device.type == "cuda":
            memory = torch.cuda.get_device_properties(like.device).total_memory
        # A piece's backward pass keeps about a dozen tensors of its size, at 8 bytes a number.
        budget = memory // 512
    return max(1, budget // max(1, numbers_per_item))


def evenly_spaced(total: int, count: int, like: Tensor) -> Tensor:
    """At most `count` indexes spread over range(total), on the device of `like`."""
    count = min(count, total)
    return torch.arange(count, device=like.device) * total // max(count, 1)


def spread_rows(rows: Tensor, count: int) -> Tensor:
    """(count, ...) of the rows (n, ...): evenly spaced ones, repeated if there are too few."""
    return rows[torch.arange(count, device=rows.device) * len(rows) // count]


@torch.enable_grad()
def jacobians(function: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    """The values (..., D) and slopes (..., D, d) of a function that takes each point by itself."""
    z = as_variable(z)
    values = function(z)
    return values.detach(), slopes_in(values, z)


def live_jacobians(
    function: Callable[[Tensor], Tensor], z: Tensor, has_gradients: bool = False
) -> tuple[Tensor, Tensor]:
    """The same with gradients, if z has them, or if the function `has_gradients` of its own."""
    if torch.func.debug_unwrap(z) is not z:
        values, pull = torch.func.vjp(function, z)[:2]
        units = identity(values.shape[-1], values)
        return values, torch.stack([pull(unit.expand_as(values))[0] for unit in units], -2)
    if not (torch.is_grad_enabled() and (z.requires_grad or has_gradients)):
        return jacobians(function, z)
    values = function(z := z if z.requires_grad else z.detach().requires_grad_())
    if not values.requires_grad:
        return values, z.new_zeros(*values.shape, z.shape[-1])
    slope = partial(torch.autograd.grad, create_graph=True, materialize_grads=True)
    rows = [slope(total, z)[0] for total in values.sum(0)]
    return values, torch.stack(rows, -2)


@wrap_torch_function(lambda matrix, right: (matrix, right))
def solve_small(matrix: Tensor, right: Tensor) -> Tensor:
    """For (n, D, D) and (n, D). A trace eliminates in order, so the diagonal should be strong."""
    return torch.linalg.solve_ex(matrix, right[..., None])[0][..., 0]


# A trace sees these two as single operations, and differentiates its own expressions.
@wrap_torch_function(lambda z: (z,))
def as_variable(z: Tensor) -> Tensor:
    return z.detach().requires_grad_()


@wrap_torch_function(lambda values, z: (values, z))
def slopes_in(values: Tensor, z: Tensor) -> Tensor:
    if not values.requires_grad:
        return z.new_zeros(*values.shape, z.shape[-1])
    totals = values.reshape(-1, values.shape[-1]).sum(0)
    rows = [torch.autograd.grad(t, z, retain_graph=True, materialize_grads=True)[0] for t in totals]
    return torch.stack(rows, -2)


class _GaussianLogDensity(torch.autograd.Function):
    """The closed-form gradient (ααᵀ − K⁻¹) / 2 is cheaper than autograd through the Cholesky."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residual: Tensor) -> Tensor:
        factor = cholesky(covariance)
        white = solve_lower(factor, residual.unsqueeze(-1))
        ctx.save_for_backward(covariance, residual, factor, white)
        squares = white.square().sum((-2, -1))
        return -0.5 * (squares + residual.shape[-1] * LOG_2PI) - half_log_det(factor)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        covariance, residual, factor, white = ctx.saved_tensors
        if torch.is_grad_enabled():  # A further derivative must see how these came about.
            factor = cholesky(covariance)
            white = solve_lower(factor, residual.unsqueeze(-1))
        inverse = invert_lower(factor)
        alpha = inverse.mT @ white
        slope = torch.addcmul(inverse.mT @ inverse, alpha, alpha.mT, value=-1)
        return slope * (-0.5 * upstream[..., None, None]), -upstream[..., None] * alpha[..., 0]


def gaussian_log_density(covariance: Tensor, residual: Tensor) -> Tensor:
    """log N(residual; 0, covariance), shape (...), for (..., n, n) and (..., n)."""
    return _GaussianLogDensity.apply(covariance, residual)


def require_finite(values: Tensor, what: str) -> None:
    """Raise `NumericalError` unless all is finite. This waits for the device: not for loops."""
    if torch.compiler.is_compiling():
        require_in_graph(values.isfinite(), f"{what} is not finite. Call it uncompiled to see why.")
    # A finite sum settles it in one operation. An infinite one may only have overflowed.
    elif not (values.is_meta or math.isfinite(values.detach().sum()) or values.isfinite().all()):
        raise NumericalError(
            f"{what} is not finite. Either a covariance is not positive definite at this precision "
            "(raise process_noise, or use float64), or the mean or likelihood returned NaN or inf."
        )
