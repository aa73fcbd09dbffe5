"""A GP that is added to one of a physical model's derivatives."""

import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, ScaleKernel
from torch import Tensor, nn

from torchgpssm.linalg import cholesky, identity, invert_lower
from torchgpssm.model import checks
from torchgpssm.model.inducing import cover
from torchgpssm.model.kernels import bind

# Inducing points for each column that the kernel sees, and in all. A fit's cost is their square.
_POINTS_EACH, _MOST_POINTS = 24, 64
# Of the kernel's variance. It keeps close points from giving features that are all rounding.
_JITTER = 1e-6


class UnknownTerm(nn.Module):
    """g(z) = wᵀ L⁻¹ k(points, z), with w ~ N(0, I) and L Lᵀ the kernel's matrix at the points.

    Attributes:
        weights: (M,) the likeliest w.
        unit: the spread of the derivative that it is added to; zero until there is data.
    """

    points: Tensor
    weights: Tensor
    unit: Tensor

    def __init__(self, kernel: Kernel | None, width: int) -> None:
        super().__init__()
        kernel = MaternKernel(nu=2.5, ard_num_dims=width) if kernel is None else kernel
        checks.check_kernel(kernel, 1, width)
        # With no size of its own to learn, it could not die away.
        sized = any(isinstance(part, (ScaleKernel, LinearKernel)) for part in kernel.modules())
        self.kernel = kernel if sized else ScaleKernel(kernel)
        self.columns = sorted({column % width for column in _columns(self.kernel, width)})
        count = min(_POINTS_EACH * len(self.columns), _MOST_POINTS)
        for name, shape in (("points", (count, width)), ("weights", (count,)), ("unit", ())):
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def cover(self, z: Tensor) -> None:
        """Spread the points over z (n, d), in the columns that matter."""
        self.points[:, self.columns] = cover(z[:, self.columns], len(self.points))

    def cross(self, z: Tensor) -> Tensor:
        """k(points, z), (M, n), for z (n, d)."""
        return bind(self.kernel).cross(self.points[None], z[None])[0]

    def variance(self, z: Tensor) -> Tensor:
        """(n,) under the prior."""
        return bind(self.kernel).diagonal(z[None]).flatten().expand(len(z))

    def root(self) -> Tensor:
        """L, (M, M)."""
        matrix = self.cross(self.points)
        return cholesky(matrix + _JITTER * matrix.diagonal().mean() * identity(len(matrix), matrix))

    def whitener(self) -> Tensor:
        return invert_lower(self.root())


def _columns(kernel: Kernel, width: int) -> list[int]:
    if kernel.active_dims is not None:
        return kernel.active_dims.reshape(-1).tolist()
    parts = [kernel.base_kernel] if type(kernel) is ScaleKernel else getattr(kernel, "kernels", [])
    return [column for part in parts for column in _columns(part, width)] or list(range(width))
