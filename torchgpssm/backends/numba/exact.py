"""The exact prior with its kernel matrix from compiled loops; LAPACK does the rest as it is."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.numba.kernel import kernel_arrays
from torchgpssm.compiled import grams
from torchgpssm.compiled.kernels import Kernel
from torchgpssm.host import as_array, as_batch
from torchgpssm.model.exact import ExactPrior


class CompiledExactPrior(ExactPrior):
    """It has first derivatives in the hyper-parameters only."""

    def __init__(self, gp: TabulatedGP) -> None:
        super().__init__(gp)
        self.tables, self.kernel = gp.tables, kernel_arrays(gp.tables)

    def _gram(self, z: Tensor) -> Tensor:
        noise = self.gp.noise_blocks.double()
        # A prediction under vmap may get here, and that refuses an autograd.Function.
        if not torch.is_grad_enabled():
            return _noisy_gram(noise, self.kernel, z)
        return _NoisyGram.apply(self.tables.rates, self.tables.sizes, noise, self.kernel, z)


def _noisy_gram(noise: Tensor, kernel: Kernel, z: Tensor) -> Tensor:
    gram = torch.from_numpy(grams.gram(kernel, as_batch(z), torch.get_num_threads()))
    gram = gram.expand(-1, len(noise), -1, -1).contiguous()
    _diagonal_blocks(gram, noise.shape[-1]).add_(noise[:, 0, :, :, None])
    return gram.view(*z.shape[:-2], *gram.shape[1:])


class _NoisyGram(torch.autograd.Function):
    """K + I ⊗ Q, (..., G, n·B, n·B), whose gradient must be symmetric."""

    @staticmethod
    def forward(
        ctx: Any, rates: Tensor, sizes: Tensor, noise: Tensor, kernel: Kernel, z: Tensor
    ) -> Tensor:
        ctx.kernel, ctx.points = kernel, as_batch(z)
        return _noisy_gram(noise, kernel, z)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        kernel, gradient = ctx.kernel, grams.zero_gradient(ctx.kernel)
        upstream = upstream.reshape(len(ctx.points), *upstream.shape[-3:])
        in_noise = _diagonal_blocks(upstream, kernel.sizes.shape[-1]).sum((0, -1))[:, None]
        if len(kernel.rates) < upstream.shape[1]:
            upstream = upstream.sum(1, keepdim=True)
        # Of a symmetric matrix and its transpose, take the one that needs no copy.
        upstream = upstream if upstream.is_contiguous() else upstream.mT
        for points, matrix in zip(ctx.points, as_array(upstream), strict=True):
            grams.add_gram_gradient(kernel, points, matrix, gradient, torch.get_num_threads())
        return *map(torch.from_numpy, (gradient.rates, gradient.sizes)), in_noise, None, None


def _diagonal_blocks(matrices: Tensor, outputs: int) -> Tensor:
    """A view (S, G, B, B, n) of (S, G, n·B, n·B)."""
    blocks = (matrices.shape[-1] // outputs, outputs)
    return matrices.unflatten(-1, blocks).unflatten(2, blocks).diagonal(dim1=2, dim2=4)
