"""The exact prior: the paper's p(x | θ) with f marginalised, in O(T³)."""

import os

import torch
from torch import Tensor

from torchgpssm.linalg import cholesky, gaussian_log_density, invert_lower
from torchgpssm.model.gp import GP
from torchgpssm.model.regression import Basis, Regression
from torchgpssm.ranks import ALONE, RankGroup


class ExactPrior:
    """Transitions are pairs of inputs z (..., n, d) and next states (..., n, D)."""

    def __init__(self, gp: GP) -> None:
        self.gp = gp

    def log_prob(
        self, z: Tensor, following: Tensor, share: RankGroup = ALONE, weight: float = 1.0
    ) -> Tensor:
        """(...) the product of the paper's one-step densities, as one Gaussian density.

        It is no sum over the transitions, so it can be neither shared nor weighted.
        """
        residual = self.gp.group(self.gp.residuals(z, following))
        return gaussian_log_density(self._gram(z), residual).sum(-1)

    def condition(self, z: Tensor, following: Tensor, share: RankGroup = ALONE) -> Regression:
        """f given each of S trajectories' transitions, z (S, n, d) and following (S, n, D)."""
        whitener = invert_lower(cholesky(self._gram(z)))
        residual = self.gp.group(self.gp.residuals(z, following)).double()
        weights = residual.unsqueeze(-2) @ whitener.mT
        return Regression(Basis(self.gp, z, whitener), weights)

    def _gram(self, z: Tensor) -> Tensor:
        return self.gp.gram(z)


def matrix_bytes(gp: GP, rows: int) -> int:
    """The size of one trajectory's covariance matrices."""
    return gp.groups * (rows * gp.outputs) ** 2 * gp.noise.element_size()


def require_memory(gp: GP, rows: int, matrices: int, what: str, mend: str = "") -> None:
    """Refuse at once work that needs `matrices` covariance matrices and cannot hold them."""
    device, needed = gp.noise.device, matrices * matrix_bytes(gp, rows)
    if device.type == "cuda":
        capacity = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        capacity = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    if needed > 0.8 * capacity:
        raise ValueError(
            f"{what} needs about {needed / 2**30:.0f} GiB of memory for {rows} rows, and {device} "
            f"has {capacity / 2**30:.0f} GiB. Use the sparse prior, GPSSM(inducing_points=100), "
            f"with BlockPGAS{mend}."
        )
