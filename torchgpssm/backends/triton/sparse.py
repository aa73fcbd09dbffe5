"""The sparse prior on fused kernels. The M × M algebra around them is differentiated by hand."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.triton.basis import kernel_basis, learned_constants
from torchgpssm.backends.triton.density import FusedSlopes, Passes, row_form
from torchgpssm.backends.triton.gram import gram_matrix, gram_slopes
from torchgpssm.backends.triton.launching import dense
from torchgpssm.linalg import cholesky, invert_lower
from torchgpssm.model.regression import Basis, Regression
from torchgpssm.model.sparse import JITTER, SparsePrior, WeightsFactor
from torchgpssm.ranks import ALONE, RankGroup


class FusedKernel:
    """A GP's kernel on inducing points (M, d). Building it may raise `Unserved`."""

    def __init__(self, gp: TabulatedGP, points: Tensor) -> None:
        self.gp, self.points = gp, points
        self.learned = learned_constants(gp)
        size = len(points) * gp.outputs
        # The whitener takes this one's place, once there is one.
        unknown = self.learned.new_empty(len(self.learned), size, size)
        self.form, self.tensors = kernel_basis(gp, points, self.learned, unknown)
        self.forms = {"form": self.form, "row_form": row_form(gp.outputs)}


class FusedSparsePrior(SparsePrior):
    """It computes in float64, and has first derivatives in the hyper-parameters only."""

    def __init__(self, kernel: FusedKernel) -> None:
        self.gp, self.learned, self.form = kernel.gp, kernel.learned, kernel.form
        gram = self._with_jitter(gram_matrix(kernel.form, kernel.tensors))
        gram.diagonal(dim1=-2, dim2=-1).add_(1e-200)
        self.whitener = invert_lower(cholesky(gram))
        self.tensors = kernel.tensors._replace(projection=dense(self.whitener.mT))
        self.basis = Basis(self.gp, kernel.points, self.whitener)

    def log_prob(
        self, z: Tensor, following: Tensor, share: RankGroup = ALONE, weight: float = 1.0
    ) -> Tensor:
        residuals, noise = self.gp.residuals(z, following), self.gp.noise_blocks
        return _FusedDensity.apply(self.learned, noise, residuals, self, z, share, weight)

    @torch.no_grad()
    def condition(self, z: Tensor, following: Tensor, share: RankGroup = ALONE) -> Regression:
        passes = self.passes(z, self.gp.residuals(z, following), share)
        return Regression(self.basis, *WeightsFactor.of(share.total(passes.sums())).moments())

    def passes(self, z: Tensor, residuals: Tensor, share: RankGroup) -> Passes:
        """Over this process's transitions."""
        own, count = slice(*share.span(z.shape[-2])), z.shape[:-2].numel()
        z, residuals = (part.reshape(count, *part.shape[-2:])[:, own] for part in (z, residuals))
        return Passes(self.form, self.tensors, z, residuals)

    def slopes(
        self, passes: Passes, factor: WeightsFactor, share: RankGroup, weight: float
    ) -> list[Tensor]:
        """This process's part of the gradients (S, ...) in the constants, Q and its residuals."""
        mean, root = factor.moments()
        covariance = root.mT @ root
        found = passes.slopes(mean, covariance, self.whitener)
        if weight != 1:
            found = FusedSlopes._make(weight * part for part in found)
        # As in `compiled.weights.slope_in_gram`. What is no sum over transitions counts once.
        inner = found.curvature
        if share.rank == 0:
            inner.sub_(torch.addcmul(covariance, mean.mT, mean), alpha=0.5)
            inner.diagonal(dim1=-2, dim2=-1).add_(0.5)
        constants = found.constants
        if self.form.kernels < self.gp.groups:
            inner, constants = inner.sum(1, keepdim=True), constants.sum(1, keepdim=True)
        in_gram = self._with_jitter(self.whitener.mT @ inner @ self.whitener)
        constants += gram_slopes(self.form, self.tensors, in_gram)
        return [constants, found.noise[:, :, None], found.residuals]

    def _with_jitter(self, matrices: Tensor) -> Tensor:
        """In place. The jitter is linear in K_ZZ and symmetric, so this carries a gradient too."""
        diagonal = matrices.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, self.gp.outputs))
        diagonal.add_(diagonal.mean(-2, keepdim=True), alpha=JITTER[torch.float64])
        return matrices


class _FusedDensity(torch.autograd.Function):
    """Finds each trajectory's gradient along with its value, so `backward` only weighs them."""

    @staticmethod
    def forward(
        ctx: Any,
        learned: Tensor,
        noise: Tensor,
        residuals: Tensor,
        prior: FusedSparsePrior,
        z: Tensor,
        share: RankGroup,
        weight: float,
    ) -> Tensor:
        passes = prior.passes(z, residuals, share)
        sums = share.total(passes.sums())
        factor = WeightsFactor.of(sums if weight == 1 else weight * sums)
        if any(ctx.needs_input_grad):
            ctx.slopes = prior.slopes(passes, factor, share, weight)
            ctx.shape, ctx.own = residuals.shape, share.span(z.shape[-2])
        return factor.log_density().reshape(z.shape[:-2])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factors, (constants, noise, own) = upstream.reshape(-1), ctx.slopes
        in_residuals = None
        if ctx.needs_input_grad[2]:
            others = (0, 0, ctx.own[0], ctx.shape[-2] - ctx.own[1])
            in_residuals = torch.nn.functional.pad(factors[:, None, None] * own, others)
            in_residuals = in_residuals.reshape(ctx.shape)
        in_constants, in_noise = (torch.tensordot(factors, part, 1) for part in (constants, noise))
        return in_constants, in_noise, in_residuals, None, None, None, None
