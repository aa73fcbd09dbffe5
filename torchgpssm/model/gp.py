"""The GP on f and the process noise, as G independent groups of B coupled outputs.

With diagonal Q and a single-output kernel G = state_dim and B = 1. With full Q or a multitask
kernel G = 1 and B = state_dim. Within a group, n points make n·B rows, point by point.
Kernel values are in float64 whatever the model's dtype, since variances are their differences.
"""

from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ZeroMean
from torch import Tensor

from torchgpssm.graphs import cached_property
from torchgpssm.linalg import identity
from torchgpssm.model.kernels import BoundKernel, bind, unsupported_part
from torchgpssm.model.level import Level
from torchgpssm.model.normal import Normal
from torchgpssm.model.user_functions import copy_for


class GP:
    """A model's mean, kernel and Q at their present values, ready for many calls.

    A kernel shared by the groups gives a group axis of size 1, which broadcasts.
    """

    def __init__(
        self,
        mean: Callable[[Tensor], Tensor] | None,
        kernel: Kernel,
        noise: Tensor,
        multitask: bool,
        width: int,
    ) -> None:
        self.state_dim = len(noise)
        self.noise = noise
        self.coupled = (multitask or noise.ndim == 2) and self.state_dim > 1
        self.groups, self.outputs = (1, self.state_dim) if self.coupled else (self.state_dim, 1)
        self.mean_module = None if type(mean) is ZeroMean else mean
        self.kernel, self.width, self.multitask = kernel, width, multitask
        self._expand = self.coupled and not multitask
        if self.coupled:
            self.noise_blocks = (noise if noise.ndim == 2 else noise.diag())[None, None]
        else:
            self.noise = noise.reshape(-1)
            self.noise_blocks = noise.reshape(-1, 1, 1, 1)  # (G, 1, B, B)

    @cached_property
    def bound_kernel(self) -> BoundKernel:
        """A GP that outlives a call must read this at once, outside any mode or transform."""
        return bind(self.kernel)

    @property
    def kernel_dtype(self) -> torch.dtype:
        """What rounds the kernel's values: one that GPyTorch evaluates has the model's dtype."""
        coarse = self.noise.dtype != torch.float64 and unsupported_part(self.kernel) is not None
        return self.noise.dtype if coarse else torch.float64

    def mean(self, z: Tensor) -> Tensor:
        """m(z), (..., D), for z (..., d)."""
        size = self.state_dim
        if self.mean_module is None:
            return z.new_zeros(*z.shape[:-1], size)
        if type(self.mean_module) is Level:
            return self.mean_module.forward(z)
        flat = z.reshape(-1, z.shape[-1])
        count = flat.shape[0]
        # GPyTorch's batched means give (D, n) and modules (n, D): keep the two apart, and in a
        # trace for any n.
        if torch.compiler.is_exporting() or count == size > 1:
            flat = torch.cat([flat, flat[:1].expand(size, -1)])
        value, rows = self.mean_module(copy_for(self.mean_module, flat)), flat.shape[0]
        if value.ndim == 1 and value.shape[0] == rows:
            value = value[:, None].expand(rows, size)
        elif value.shape == (size, rows):
            value = value.T
        elif value.shape != (rows, size):
            raise ValueError(
                f"mean maps z of shape {tuple(flat.shape)} to {tuple(value.shape)}; it must give "
                f"(n, state_dim = {size}), or have batch_shape=({size},) if it is a GPyTorch mean."
            )
        return value[:count].reshape(*z.shape[:-1], size)

    def residuals(self, z: Tensor, following: Tensor) -> Tensor:
        """The next states (..., D) less the mean at z."""
        return following if self.mean_module is None else following - self.mean(z)

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        """k(a, b), (..., G, n·B, m·B), for (..., n, d) and (..., m, d); finite points first."""
        a, b = a.double(), b.double()
        if a.shape[-2] == 0 or b.shape[-2] == 0:
            batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
            return a.new_zeros(*batch, 1, a.shape[-2] * self.outputs, b.shape[-2] * self.outputs)
        matrix = self.bound_kernel.cross(a.unsqueeze(-3), b.unsqueeze(-3))
        if not self._expand:
            return matrix
        blocks = self._on_diagonal(matrix).transpose(-3, -2)
        return blocks.flatten(-2).flatten(-3, -2).unsqueeze(-3)

    def diagonal(self, z: Tensor) -> Tensor:
        """k(z, z) point by point, broadcastable to (..., G, n, B, B)."""
        blocks = self.bound_kernel.diagonal(z.double().unsqueeze(-3))
        blocks = blocks if blocks.ndim > 3 else blocks[None]
        return self._on_diagonal(blocks[..., 0]).transpose(-4, -3) if self._expand else blocks

    def largest_variances(self, z: Tensor) -> Tensor:
        """(D,) the kernel's greatest variance for each state, among the points z (n, d)."""
        variances = self.diagonal(z).diagonal(dim1=-2, dim2=-1).amax(-2)
        return variances.expand(self.groups, self.outputs).flatten()

    def _on_diagonal(self, values: Tensor) -> Tensor:
        """From (..., K, n, m), one matrix a state, to diagonal blocks (..., n, m, D, D)."""
        values = values.movedim(-3, -1)
        return torch.diag_embed(values.expand(*values.shape[:-1], self.state_dim))

    def gram(self, z: Tensor) -> Tensor:
        """K + I ⊗ Q, (..., G, n·B, n·B): the paper's K-tilde."""
        return self.cross(z, z) + self.block_diagonal(self.noise_blocks, z.shape[-2])

    def block_diagonal(self, blocks: Tensor, count: int) -> Tensor:
        """(..., G, n·B, n·B) from blocks that broadcast to (..., G, n = count, B, B)."""
        eye = identity(count, blocks)[:, None, :, None]
        return (eye * blocks.unsqueeze(-2)).flatten(-2).flatten(-3, -2)

    def group(self, values: Tensor) -> Tensor:
        """From (..., n, D) to (..., G, n·B)."""
        return values.flatten(-2).unsqueeze(-2) if self.coupled else values.mT

    def ungroup(self, values: Tensor) -> Tensor:
        """From (..., G, n·B) to (..., n, D)."""
        return values.squeeze(-2).unflatten(-1, (-1, self.outputs)) if self.coupled else values.mT

    def squares(self, columns: Tensor) -> Tensor:
        """The diagonal blocks (..., G, n, B, B) of AᵀA for A (..., G, rows, n·B)."""
        if not self.coupled:
            return (columns * columns).sum(-2)[..., None, None]
        count = columns.shape[-1] // self.outputs
        points = columns.unflatten(-1, (count, self.outputs)).movedim(-3, -1)
        return points @ points.mT

    def unexplained(self, z: Tensor, features: Tensor) -> Tensor:
        """k(z, z) − φᵀφ, (..., G, n, B, B); rounding may not take a variance below zero."""
        blocks = self.diagonal(z) - self.squares(features)
        return blocks if self.coupled else blocks.clamp_min(0.0)

    def normal(self, mean: Tensor, blocks: Tensor) -> Normal:
        """Gaussians from means (..., n, D) and covariance blocks (..., G, n, B, B)."""
        mean, blocks = mean.to(self.noise.dtype), blocks.to(self.noise.dtype)
        if self.coupled:
            return Normal(mean, blocks.squeeze(-4), True)
        return Normal(mean, blocks[..., 0, 0].mT.expand_as(mean))
