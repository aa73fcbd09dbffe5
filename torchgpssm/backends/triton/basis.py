"""The features φ(z) of a sparse GP, in tiles that never leave the registers."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.triton import expressions
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import dense, tile_for
from torchgpssm.backends.triton.source import TapeFunction
from torchgpssm.backends.triton.tiles import Values, lanes_from, load_row
from torchgpssm.linalg import identity
from torchgpssm.model.regression import LayerBasis

# A wider tile of features saves evaluating the kernel again, until the registers run out.
_WIDEST_TILE = 64


class BasisForm(NamedTuple):
    """What is compiled in. Its groups and outputs are G and B of `model.gp`."""

    groups: int
    outputs: int
    width: int  # of z
    point_width: int
    kernels: int  # K: 1 if the groups share theirs
    projections: int  # likewise
    constants: int  # of one kernel
    slopes: int  # of those, the first so many are learned
    tile: int
    has_rest: bool  # whether f has a variance beyond its features
    cross: TapeFunction
    diagonal: TapeFunction
    cross_slopes: TapeFunction
    diagonal_slopes: TapeFunction


class BasisTensors(NamedTuple):
    """A row of k(z, points) times `projection` gives the features, and then any further columns.

    Attributes:
        projection: (1 or G, M·B, columns), whose first M·B columns are upper triangular.
    """

    point_count: int  # M
    columns: int
    points: Tensor  # (M, point_width)
    constants: Tensor  # (K, B, B, ·) of the kernel between each two outputs
    projection: Tensor
    noise: Tensor  # (G, B, B)


def learned_constants(gp: TabulatedGP) -> Tensor:
    """(K, B, B, ·) the rates and the sizes, with their gradients."""
    rates = gp.tables.rates.flatten(1)[:, None, None].expand(-1, gp.outputs, gp.outputs, -1)
    return torch.cat([rates, gp.tables.sizes.permute(0, 2, 3, 1)], -1)


def kernel_basis(
    gp: TabulatedGP, points: Tensor, learned: Tensor, projection: Tensor
) -> tuple[BasisForm, BasisTensors]:
    """On inducing points (M, d), given the GP's `learned_constants`."""
    constants = learned.detach()
    if (units := gp.tables.units) is not None:
        constants = torch.cat([constants, units.flatten().expand(*constants.shape[:3], -1)], -1)
    functions = expressions.kernel_functions(gp.tables.form, gp.width)
    form, tensors = _basis(gp, points, constants, projection, functions)
    return form._replace(slopes=learned.shape[-1]), tensors


def layer_basis(basis: LayerBasis, root: Tensor | None) -> tuple[BasisForm, BasisTensors]:
    """Each of its features is a "point" that holds that feature's coefficients."""
    layer, gp = basis.layer, basis.gp
    assert isinstance(gp, TabulatedGP)
    width, size = gp.width, gp.width + 1 + layer.output_size
    points = layer.weight.new_zeros(size, width + 2)
    points[:width, :width] = torch.diag(1 / layer.input_scale)
    points[width, width] = 1
    points[width + 1 :, :width] = layer.matrix
    points[width + 1 :, width] = layer.output_scale * layer.bias
    points[width + 1 :, width + 1] = 1
    zero = expressions.zero_function()
    functions = expressions.KernelFunctions(expressions.layer_function(width), zero, zero, zero)
    projection = projection_of(identity(size, points.double())[None], root)
    form, tensors = _basis(gp, points, layer.center[None, None, None], projection, functions)
    return form._replace(has_rest=False), tensors


def projection_of(whitener: Tensor, root: Tensor | None) -> Tensor:
    """If the weights have the covariance rootᵀ root, further columns give root · φ."""
    if root is None:
        return whitener.mT
    return torch.cat([whitener.mT.expand(len(root), -1, -1), (root @ whitener).mT], -1)


def _basis(
    gp: TabulatedGP,
    points: Tensor,
    constants: Tensor,
    projection: Tensor,
    functions: expressions.KernelFunctions,
) -> tuple[BasisForm, BasisTensors]:
    form = BasisForm(
        groups=gp.groups,
        outputs=gp.outputs,
        width=gp.width,
        point_width=points.shape[1],
        kernels=len(constants),
        projections=len(projection),
        constants=constants.shape[-1],
        slopes=0,
        tile=tile_for(projection.shape[-1], _WIDEST_TILE),
        has_rest=True,
        **functions._asdict(),
    )
    tensors = map(dense, (points, constants, projection, gp.noise_blocks))
    return form, BasisTensors(len(points), projection.shape[-1], *tensors)


@triton.jit
def kernel_constants(
    basis: BasisTensors, form: tl.constexpr, group: tl.tensor, a: tl.tensor, b: tl.tensor
) -> tl.tensor:
    """Of the group's kernel between its outputs a and b."""
    kernel = group % form.kernels
    return basis.constants + ((kernel * form.outputs + a) * form.outputs + b) * form.constants


@triton.jit
def feature_tile(
    basis: BasisTensors,
    form: tl.constexpr,
    z: Values,
    group: tl.tensor,
    output: tl.tensor,
    first: tl.tensor,
    coefficients: tl.tensor,
) -> Values:
    """(lanes, form.tile) the features from number `first` on, for z as tiles (lanes, 1).

    A second result (lanes, 16) has the terms of k(z, points) · `coefficients`, if there are any.
    They are complete for the last tile of features.
    """
    # These offsets are constants, which take no registers.
    feature = tl.arange(0, form.tile)[None, :]
    size = basis.point_count * form.outputs
    projection = basis.projection + group % form.projections * size * basis.columns + first
    features = tl.zeros((z[0].shape[0], form.tile), tl.float64)
    terms = tl.zeros((z[0].shape[0], 16), tl.float64)
    # The whitener is triangular, so later points add nothing to these features.
    stop = tl.minimum(basis.point_count, (first + form.tile - 1) // form.outputs + 1)
    for a in steps(0, form.outputs):
        constants = kernel_constants(basis, form, group, a, output)
        for start in steps(0, stop, 16):
            point, within = lanes_from(start, basis.point_count, 16)
            pair = load_row(basis.points, point[None, :], form.point_width) + z
            cross = tl.broadcast_to(form.cross(pair, constants)[0], (z[0].shape[0], 16))
            line = point * form.outputs + a
            if coefficients is not None:
                terms += cross * tl.load(coefficients + line[None, :], within[None, :], 0.0)
            place = projection + line[:, None] * basis.columns + feature
            matrix = tl.load(place, within[:, None] & (feature < basis.columns - first), 0.0)
            features = tl.dot(cross, matrix, features, out_dtype=tl.float64)
    return features, terms
