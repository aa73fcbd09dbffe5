"""A distribution of f as the arrays that the compiled loops read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.backends.affine_means import AffineMean, as_affine
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.numba.kernel import kernel_arrays
from torchgpssm.backends.tapes import tape_or_none, trace_mean
from torchgpssm.compiled import transition as loops
from torchgpssm.compiled.tape import NO_TAPE
from torchgpssm.host import as_array
from torchgpssm.model.normal import Normal
from torchgpssm.model.regression import Basis, LayerBasis, Regression


class TransitionArrays(NamedTuple):
    arrays: loops.PackedTransition
    user_mean: Callable[[Tensor], Tensor] | None  # from z (..., d), if it is not affine

    @property
    def untraced_mean(self) -> Callable[[Tensor], Tensor] | None:
        """The same, if the loops' caller must evaluate it."""
        return None if len(self.arrays.mean.outputs) else self.user_mean


def basis_arrays(basis: Basis | LayerBasis) -> loops.PackedBasis:
    gp = basis.gp
    assert isinstance(gp, TabulatedGP)
    noise, kernel = as_array(gp.noise_blocks[:, 0]), kernel_arrays(gp.tables)
    if isinstance(basis, LayerBasis):
        layer = basis.layer
        size = layer.input_size + 1 + layer.output_size
        weights = torch.cat([layer.weight, layer.bias[:, None]], 1) * layer.output_scale[:, None]
        center, scale = as_array(layer.center), as_array(layer.input_scale)
        table = np.vstack([np.append(center, 0), np.append(1 / scale, 1), as_array(weights)])
        shapes = (1, size, layer.input_size), (1, 1, size, size)
        return loops.PackedBasis(kernel, np.zeros(shapes[0]), np.zeros(shapes[1]), noise, table)
    points, whitener = as_array(basis.points), as_array(basis.whitener)
    if points.ndim == 2:
        points, whitener = points[None], whitener[None]
    if whitener.shape[1] > len(kernel.rates):
        # Under the exact prior each group has its own whitener, even with one kernel for all.
        rates, sizes = (part.repeat(gp.groups, 0) for part in (kernel.rates, kernel.sizes))
        kernel = kernel._replace(rates=rates, sizes=sizes)
    return loops.PackedBasis(kernel, points, whitener, noise, np.zeros((0, 0)))


def transition_arrays(regression: Regression) -> TransitionArrays:
    gp, root = regression.basis.gp, regression.root
    basis = basis_arrays(regression.basis)
    size, width = gp.state_dim, basis.points.shape[-1]
    affine = as_affine(gp.mean_module, size, width, gp.noise.device)
    upper = np.zeros((0,) * 4)
    if root is not None:
        upper = as_array(torch.linalg.qr(root.double(), mode="r").R)
    matrix, center, offset = affine or AffineMean.zero(size, width, gp.noise.device)
    arrays = loops.PackedTransition(
        basis,
        as_array(matrix),
        as_array(center),
        as_array(offset),
        NO_TAPE if affine else tape_or_none(trace_mean, gp),
        as_array(regression.weights[:, :, 0]),
        upper,
    )
    return TransitionArrays(arrays, None if affine else gp.mean)


def gaussian_arrays(normal: Normal, count: int) -> loops.Gaussians:
    """One Gaussian (D,) or `count` of them (count, D), in `count` lanes."""
    size = normal.mean.shape[-1]
    out = loops.new_gaussians(size, size if normal.full else 1, count)
    for lanes, values in zip(out, (normal.mean, normal.spread), strict=True):
        lanes[:, :count] = as_array(values).reshape(-1, len(lanes)).T
    return out
