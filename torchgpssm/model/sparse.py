"""The sparse (FITC) prior, in O(T M²): f(z) = m(z) + wᵀφ(z) + independent rest, w ~ N(0, I)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchgpssm.errors import NumericalError
from torchgpssm.linalg import (
    LOG_2PI,
    cholesky,
    half_log_det,
    identity,
    invert_lower,
    piece_size,
    solve_lower,
)
from torchgpssm.model.gp import GP
from torchgpssm.model.regression import Basis, Regression
from torchgpssm.ranks import ALONE, RankGroup

# Added to K_ZZ, relative to its mean diagonal.
JITTER = {torch.float64: 1e-8, torch.float32: 1e-6}
# In float32, how many times Q the kernel's variance may be; by the dtype that the kernel is in.
FLOAT32_SIGNAL_TO_NOISE = {torch.float64: 1e6, torch.float32: 1e5}
# Above this many feature values, the backward pass recomputes them instead of keeping them.
_KEPT_FOR_BACKWARD = 2**24


class WeightsFactor(NamedTuple):
    """w given some transitions, for each trajectory and group."""

    factor: Tensor  # of w's precision
    white: Tensor  # factor⁻¹ Φ Λ⁻¹ r
    rest: Tensor  # rᵀ Λ⁻¹ r + log det 2πΛ

    @staticmethod
    def of(sums: Tensor) -> "WeightsFactor":
        """From the transitions' sums, as `SparsePrior._sums` gives them."""
        size = sums.shape[-1] - 1
        factor = cholesky(sums[..., :size, :size] + identity(size, sums))
        white = solve_lower(factor, sums[..., :size, size:])
        return WeightsFactor(factor, white, sums[..., size, size])

    def log_density(self) -> Tensor:
        """Of each trajectory's transitions, with w marginalised."""
        explained = self.white.square().sum((-2, -1))
        return (0.5 * explained - half_log_det(self.factor) - 0.5 * self.rest).sum(-1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The `weights` and the `root` of a `Regression`."""
        root = invert_lower(self.factor)
        return self.white.mT @ root, root


class SparsePrior:
    """Transitions are pairs of inputs z (..., n, d) and next states (..., n, D)."""

    def __init__(self, gp: GP, points: Tensor) -> None:
        self.gp = gp
        gram = gp.cross(points, points)
        level = gram.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, gp.outputs)).mean(-2)
        jitter = JITTER[gp.kernel_dtype] * level.repeat(1, len(points)) + 1e-200
        whitener = invert_lower(cholesky(gram + torch.diag_embed(jitter)))
        self.basis = Basis(gp, points, whitener)

    def log_prob(
        self, z: Tensor, following: Tensor, share: RankGroup = ALONE, weight: float = 1.0
    ) -> Tensor:
        """(...) log-density of the next states with w marginalised, in float64.

        Each transition counts `weight` times.
        """
        return self._solve(z, following, share, weight).log_density()

    def condition(self, z: Tensor, following: Tensor, share: RankGroup = ALONE) -> Regression:
        """w given each of S trajectories' transitions, z (S, n, d) and following (S, n, D)."""
        return Regression(self.basis, *self._solve(z, following, share, 1.0).moments())

    def _solve(
        self, z: Tensor, following: Tensor, share: RankGroup, weight: float
    ) -> WeightsFactor:
        start, stop = share.span(z.shape[-2])
        z, following = z[..., start:stop, :], following[..., start:stop, :]
        size = self.basis.whitener.shape[-1]
        per_row = z.shape[:-2].numel() * self.gp.state_dim * size
        rows = max(piece_size(per_row, z, 2**18), 64)
        recompute = torch.is_grad_enabled() and per_row * z.shape[-2] > _KEPT_FOR_BACKWARD
        sums = z.new_zeros((), dtype=torch.float64)
        for piece in zip(z.split(rows, -2), following.split(rows, -2), strict=True):
            if recompute:
                sums = sums + checkpoint(
                    self._sums, *piece, use_reentrant=False, preserve_rng_state=False
                )
            else:
                sums = sums + self._sums(*piece)
        return WeightsFactor.of(weight * share.total(sums))

    def _sums(self, z: Tensor, following: Tensor) -> Tensor:
        """[Φ; r] Λ⁻¹ [Φ; r]ᵀ, (..., G, M·B + 1, M·B + 1), with log det 2πΛ added to the corner."""
        gp = self.gp
        features = self.basis.features(z)
        root = cholesky(gp.unexplained(z, features) + gp.noise_blocks)
        residual = gp.group(gp.residuals(z, following)).unsqueeze(-2)
        both = torch.cat([features.expand(*residual.shape[:-2], -1, -1), residual], dim=-2)
        if gp.coupled:
            points = both.unflatten(-1, (z.shape[-2], gp.outputs)).movedim(-3, -1)
            white = (invert_lower(root) @ points).flatten(-3, -2).mT
        else:
            white = both * root[..., 0].mT.reciprocal()
        log_det = 2 * half_log_det(root).sum(-1) + residual.shape[-1] * LOG_2PI
        size = features.shape[-2]
        corner = torch.nn.functional.pad(log_det[..., None, None], (size, 0, size, 0))
        return _Gram.apply(white) + corner


@torch.no_grad()
def require_resolved_noise(gp: GP, points: Tensor) -> None:
    """Refuse float32 where its rounding would be a sizeable part of Q."""
    ratios = (gp.diagonal(points) / gp.noise_blocks).diagonal(dim1=-2, dim2=-1)
    limit = FLOAT32_SIGNAL_TO_NOISE[gp.kernel_dtype]
    if not points.is_meta and ratios.max() > limit:
        raise NumericalError(
            f"The kernel's variance is {float(ratios.max()):.0e} times the process noise, and "
            f"float32 is reliable up to {limit:.0e}. Call model.double()."
        )


class _Gram(torch.autograd.Function):
    """A Aᵀ, whose gradient takes one product where autograd would take two."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return rows @ rows.mT

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return (upstream + upstream.mT) @ ctx.saved_tensors[0]
