"""The distribution of f given state trajectories, for either prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpssm.linalg import piece_size, randn
from torchgpssm.model.affine import Affine
from torchgpssm.model.gp import GP
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.normal import Normal

_DRAWN_AT_ONCE = 16


@dataclass(frozen=True)
class Basis:
    """Features φ(z) = whitener · k(points, z).

    Sparse prior: points (M, d) and whitener = chol(K_ZZ)⁻¹, (G, M·B, M·B).
    Exact prior: each trajectory's own inputs (S, n, d) and chol(K + I ⊗ Q)⁻¹, (S, G, n·B, n·B).
    """

    gp: GP
    points: Tensor
    whitener: Tensor

    def features(self, z: Tensor) -> Tensor:
        """(..., G, M·B, n·B) for z (..., n, d)."""
        return self.whitener @ self.gp.cross(self.points, z)

    def rest(self, z: Tensor, features: Tensor) -> Tensor:
        """(..., G, n, B, B) the variance of f that the features leave out."""
        return self.gp.unexplained(z, features)


@dataclass(frozen=True)
class LayerBasis:
    """Features φ(z) = [z in the layer's units, 1, tanh(layer(z))], which are all there is to f."""

    gp: GP
    layer: Affine

    def features(self, z: Tensor) -> Tensor:
        """(..., 1, d + 1 + H, n) for z (..., n, d)."""
        scaled = (z - self.layer.center) / self.layer.input_scale
        parts = [scaled, torch.ones_like(z[..., :1]), self.layer(z).tanh()]
        return torch.cat(parts, dim=-1).double().mT.unsqueeze(-3)

    def rest(self, z: Tensor, features: Tensor) -> Tensor:
        return z.new_zeros(*z.shape[:-2], 1, z.shape[-2], 1, 1)


@dataclass(frozen=True)
class Regression:
    """S Gaussian processes, f(z) = m(z) + wᵀφ(z) + what the features leave out.

    Attributes:
        weights: (S, G, 1, M·B), the mean of w.
        root: (S, G, M·B, M·B) with cov(w) = rootᵀ root, or None if w is known.
    """

    basis: Basis | LayerBasis
    weights: Tensor
    root: Tensor | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def is_exact(self) -> bool:
        return isinstance(self.basis, Basis) and self.basis.points.ndim == 3

    def predict(self, z: Tensor, noise: bool = False) -> Normal:
        """f, or f + v if `noise`, with mean (S, n, D), at z (S, n, d) or (1, n, d)."""
        gp = self.basis.gp
        size = piece_size(self.weights.numel() * gp.outputs, z)
        size = max(size, 16) if self.is_exact or self.root is not None else size
        if z.shape[-2] <= size:
            shift, blocks = self._moments(z)
        else:
            shifts, pieces = zip(*(self._moments(part) for part in z.split(size, -2)), strict=True)
            shift, blocks = torch.cat(shifts, dim=-1), torch.cat(pieces, dim=-3)
        blocks = blocks + gp.noise_blocks if noise else blocks
        return gp.normal(gp.mean(z) + gp.ungroup(shift), blocks)

    def _moments(self, z: Tensor) -> tuple[Tensor, Tensor]:
        features, gp = self.basis.features(z), self.basis.gp
        blocks = self.basis.rest(z, features)
        if self.root is not None:
            blocks = blocks + gp.squares(self.root @ features)
        return (self.weights @ features).squeeze(-2), blocks

    def draw(self, generator: torch.Generator) -> Regression:
        """Fix each w at a draw, which makes the sparse model Markov."""
        if self.root is None:
            return self
        white = randn(self.weights.shape, self.weights, generator)
        return Regression(self.basis, self.weights + white @ self.root)

    def draws_of(self, index: Tensor, generator: torch.Generator) -> Regression:
        """One draw from each process at `index` (S',), without a copy of its root for each."""
        weights = self.weights[index]
        if self.root is not None:
            white = randn(weights.shape, weights, generator)
            for rows in torch.arange(len(index), device=index.device).split(_DRAWN_AT_ONCE):
                weights[rows] += white[rows] @ self.root[index[rows]]
        return Regression(self.basis, weights)

    def select(self, index: Tensor | slice) -> Regression:
        """The processes at `index` (S',)."""
        basis = self.basis
        if isinstance(basis, Basis) and self.is_exact:
            basis = replace(basis, points=basis.points[index], whitener=basis.whitener[index])
        return Regression(
            basis, self.weights[index], None if self.root is None else self.root[index]
        )

    def merged(self) -> Regression:
        """One process with the mixture's mean and variance, where the features are shared."""
        if self.root is None or len(self) == 1:
            return self
        mean = self.weights.mean(0, keepdim=True)
        rows = torch.cat([self.root, self.weights - mean], dim=-2).transpose(0, 1).flatten(1, 2)
        return Regression(self.basis, mean, torch.linalg.qr(rows / len(self) ** 0.5).R[None])

    def values(self, z: Tensor) -> Tensor:
        """Each process's mean (S, n, D) at z (S, n, d)."""
        gp = self.basis.gp
        return (gp.mean(z) + gp.ungroup((self.weights @ self.basis.features(z)).squeeze(-2))).to(z)

    def mean_function(self) -> Callable[[Tensor], Tensor]:
        """The mixture's mean, from z (n, d) to (n, D), with no branch on the data or its size."""
        basis, gp = self.basis, self.basis.gp
        if isinstance(basis, LayerBasis):
            return Regression(basis, self.weights.mean(0)).values
        weights = self.weights @ basis.whitener
        if self.is_exact:
            points = basis.points.flatten(0, 1)
            weights = weights.permute(1, 2, 0, 3).flatten(-2) / len(self)
        else:
            points, weights = basis.points, weights.mean(0)
        _ = gp.bound_kernel  # The function may first be called under a transform.
        return lambda z: gp.mean(z) + gp.ungroup((weights @ gp.cross(points, z)).squeeze(-2)).to(z)


def concatenate(parts: list[Regression]) -> Regression:
    """All the processes of regressions made by one prior."""
    basis, weights = parts[0].basis, torch.cat([part.weights for part in parts])
    if parts[0].is_exact:
        bases = [part.basis for part in parts if isinstance(part.basis, Basis)]
        points = torch.cat([basis.points for basis in bases])
        whitener = torch.cat([basis.whitener for basis in bases])
        return Regression(Basis(basis.gp, points, whitener), weights)
    return Regression(basis, weights, torch.cat([p.root for p in parts if p.root is not None]))


def layer_basis(gp: GP) -> LayerBasis:
    """The features that a direct fit's weights are for."""
    kernel = getattr(gp.kernel, "base_kernel", None)
    if not isinstance(kernel, FeatureKernel):
        raise ValueError(
            "This posterior holds draws of f for the features of the kernel that identify gave it. "
            "Put that kernel back, or call fit with the new one."
        )
    return LayerBasis(gp, kernel.features)
