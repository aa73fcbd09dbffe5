"""Batches of small Gaussians: one step of the state, or one observation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpssm.graphs import cached_property
from torchgpssm.linalg import (
    LOG_2PI,
    cholesky,
    half_log_det,
    identity,
    matvec,
    product,
    solve_lower,
)


@dataclass
class Normal:
    """Gaussians over D values: `mean` (..., D) and a `spread` that broadcasts against it.

    The spread is a covariance (..., D, D) if `full`, and variances (..., D) if not. Unlike
    `torch.distributions`, nothing here validates (a wait on a GPU) or draws from global state.
    """

    mean: Tensor
    spread: Tensor
    full: bool = False

    @property
    def variance(self) -> Tensor:
        """(..., D)."""
        variance = self.spread.diagonal(dim1=-2, dim2=-1) if self.full else self.spread
        return variance.expand_as(self.mean)

    @property
    def covariance(self) -> Tensor:
        """(..., D, D), broadcastable."""
        return self.spread if self.full else torch.diag_embed(self.spread)

    @cached_property
    def root(self) -> Tensor:
        """Standard deviations, or the lower Cholesky factor if `full`."""
        return cholesky(self.spread) if self.full else self.spread.sqrt()

    def map(self, function: Callable[[Tensor], Tensor]) -> Normal:
        """Apply a function of (..., values) that touches the leading axes only."""
        if not self.full:
            return Normal(function(self.mean), function(self.variance))
        size = self.mean.shape[-1]
        flat = function(self.spread.expand(*self.mean.shape, size).flatten(-2))
        return Normal(function(self.mean), flat.unflatten(-1, (size, size)), True)

    def where(self, condition: Tensor, other: Normal) -> Normal:
        """These Gaussians where `condition` (..., 1) holds, and `other` elsewhere."""
        mean = torch.where(condition, self.mean, other.mean)
        if not (self.full or other.full):
            return Normal(mean, torch.where(condition, self.spread, other.spread))
        return Normal(
            mean, torch.where(condition[..., None], self.covariance, other.covariance), True
        )

    def merged(self, axis: int) -> Normal:
        """The Gaussian with the mean and covariance of the equal mixture along `axis` >= 0."""
        mean = self.mean.mean(axis)
        offsets = (self.mean - mean.unsqueeze(axis)).movedim(axis, -2)
        spread = self.spread
        if spread.ndim == self.mean.ndim + self.full:
            spread = spread.mean(axis)
        within = spread if self.full else torch.diag_embed(spread)
        return Normal(mean, within + product(offsets.mT, offsets) / offsets.shape[-2], True)

    def cubature_points(self) -> Tensor:
        """(..., 2D, D) equally weighted points with each Gaussian's mean and covariance."""
        root = self.root if self.full else torch.diag_embed(self.root)
        offsets = math.sqrt(root.shape[-1]) * torch.cat([root.mT, -root.mT], dim=-2)
        return self.mean.unsqueeze(-2) + offsets

    def draw(self, white: Tensor) -> Tensor:
        """Map standard normal draws (..., D) to draws of these Gaussians."""
        if self.full:
            return self.mean + self.deviation(white)
        return torch.addcmul(self.mean, self.root, white)

    def deviation(self, white: Tensor) -> Tensor:
        """The same draws less their means."""
        return matvec(self.root, white) if self.full else self.root * white

    def log_prob(self, value: Tensor, observed: Tensor | None = None) -> Tensor:
        """The log-density (...) of value (..., D), or of its `observed` entries only."""
        error = value - self.mean
        if not self.full:
            terms = torch.addcdiv(self.spread.log() + LOG_2PI, error * error, self.spread)
            return -0.5 * (terms if observed is None else terms * observed).sum(-1)
        count: Tensor | int = error.shape[-1]
        if observed is None:
            root = self.root
        else:
            root = cholesky(restrict(self.spread, observed))
            error, count = error * observed, observed.sum(-1, dtype=error.dtype)
        if root.shape[:-2].numel() < error.shape[:-1].numel():
            inverse = solve_lower(root, identity(root.shape[-1], root))
            white = torch.einsum("...ij,...j->...i", inverse.double(), error.double()).to(
                error.dtype
            )
        else:
            white = solve_lower(root, error.unsqueeze(-1)).squeeze(-1)
        return -0.5 * (white.square().sum(-1) + count * LOG_2PI) - half_log_det(root)


def concatenate(normals: list[Normal], axis: int) -> Normal:
    """Join batches of Gaussians along a leading `axis` >= 0."""
    full = any(normal.full for normal in normals)
    spreads = [n.covariance.expand(*n.mean.shape, -1) if full else n.variance for n in normals]
    return Normal(torch.cat([n.mean for n in normals], axis), torch.cat(spreads, axis), full)


def restrict(covariance: Tensor, observed: Tensor) -> Tensor:
    """Replace the rows and columns of (..., D, D) not `observed` (..., D) by the identity's."""
    both = observed.unsqueeze(-1) & observed.unsqueeze(-2)
    return torch.where(both, covariance, identity(covariance.shape[-1], covariance))
