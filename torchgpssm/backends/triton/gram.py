"""The kernel's matrix on the inducing points, and the gradient through any of its values."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.basis import BasisForm, BasisTensors, kernel_constants
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import decoded, dense, launch
from torchgpssm.backends.triton.tiles import Values, lanes_from, load_row, program_number, store_row

# Each slope keeps a tile of sums, so tiles are as small as they can be.
_SIDE = tl.constexpr(16)


class _Matrices(NamedTuple):
    """A program takes `_SIDE` points of one matrix."""

    strips: int
    matrices: Tensor  # (·, K, M·B, M·B)
    slopes: Tensor  # (programs, B, B, ·)


def gram_matrix(form: BasisForm, basis: BasisTensors) -> Tensor:
    """K_ZZ, (K, M·B, M·B)."""
    size, strips = basis.point_count * form.outputs, -(-basis.point_count // _SIDE.value)
    gram = basis.points.new_empty(form.kernels, size, size)
    launch(
        gram_kernel,
        form.kernels * strips,
        basis,
        _Matrices(strips, gram, gram),
        forms={"form": form},
    )
    return gram


def gram_slopes(form: BasisForm, basis: BasisTensors, upstream: Tensor) -> Tensor:
    """(S, K, B, B, ·) gradients in the kernel's constants, from those in K_ZZ (S, K, M·B, M·B)."""
    strips = -(-basis.point_count // _SIDE.value)
    slopes = upstream.new_zeros(
        *upstream.shape[:2], strips, form.outputs, form.outputs, form.slopes
    )
    given = _Matrices(strips, dense(upstream), slopes)
    launch(gram_slopes_kernel, slopes.shape[:3].numel(), basis, given, forms={"form": form})
    return slopes.sum(2)


@triton.jit
def gram_kernel(basis: BasisTensors, out: _Matrices, form: tl.constexpr) -> None:
    basis = BasisTensors(*decoded(basis))
    out = _Matrices(*decoded(out))
    size = basis.point_count * form.outputs
    kernel = program_number() // out.strips
    row, inside = lanes_from(program_number() % out.strips * _SIDE, basis.point_count, _SIDE)
    z = load_row(basis.points, row[:, None], form.width)
    for pair in steps(0, form.outputs * form.outputs):
        a = pair // form.outputs
        b = pair % form.outputs
        constants = kernel_constants(basis, form, kernel, a, b)
        line = out.matrices + (kernel * size + row[:, None] * form.outputs + b) * size
        for start in steps(0, basis.point_count, _SIDE):
            point, within = lanes_from(start, basis.point_count, _SIDE)
            values = form.cross(load_row(basis.points, point[None, :], form.width) + z, constants)
            mask = inside[:, None] & within[None, :]
            tl.store(line + point[None, :] * form.outputs + a, values[0], mask)


@triton.jit
def gram_slopes_kernel(basis: BasisTensors, given: _Matrices, form: tl.constexpr) -> None:
    basis = BasisTensors(*decoded(basis))
    given = _Matrices(*decoded(given))
    size = basis.point_count * form.outputs
    matrix = program_number() // given.strips
    first = program_number() % given.strips * _SIDE
    upstream = given.matrices + (matrix * size + first * form.outputs) * size
    rows = tl.minimum(basis.point_count - first, _SIDE)
    out = given.slopes + program_number() * (form.outputs * form.outputs * form.slopes)
    z = basis.points + first * form.width
    add_kernel_slopes(basis, form, matrix, z, rows, upstream, size, None, out)


@triton.jit
def add_kernel_slopes(
    basis: BasisTensors,
    form: tl.constexpr,
    group: tl.tensor,
    z: tl.tensor,
    rows: tl.tensor,
    in_cross: tl.tensor,
    stride: tl.tensor,
    in_diagonal: tl.tensor,
    out: tl.tensor,
) -> None:
    """Add to `out` (B, B, ·) the gradient in the kernel's constants, from so many `rows` of z.

    `in_cross` (rows · B, stride) is the gradient in k(z, points). `in_diagonal` (rows, B, B) is
    that in k(z, z), or None.
    """
    for pair in steps(0, form.outputs * form.outputs):
        a = pair // form.outputs
        b = pair % form.outputs
        constants = kernel_constants(basis, form, group, a, b)
        totals = ()  # type: Values
        for _ in tl.static_range(form.slopes):
            totals += (tl.zeros((_SIDE, _SIDE), tl.float64),)
        for start in steps(0, rows, _SIDE):
            row, inside = lanes_from(start, rows, _SIDE)
            inputs = load_row(z, row[:, None], form.width)
            line = in_cross + (row[:, None] * form.outputs + b) * stride
            for first in steps(0, basis.point_count, _SIDE):
                point, within = lanes_from(first, basis.point_count, _SIDE)
                mask = inside[:, None] & within[None, :]
                upstream = tl.load(line + point[None, :] * form.outputs + a, mask, 0.0)
                both = load_row(basis.points, point[None, :], form.width) + inputs
                totals = _added(totals, upstream, form.cross_slopes(both, constants))
            if in_diagonal is not None:
                own = tl.load(in_diagonal + row * (form.outputs * form.outputs) + pair, inside, 0.0)
                once = tl.where(tl.arange(0, _SIDE)[None, :] == 0, own[:, None], 0.0)
                totals = _added(totals, once, form.diagonal_slopes(inputs, constants))
        earlier = load_row(out, pair, form.slopes)
        sums = ()  # type: Values
        for i in tl.static_range(form.slopes):
            sums += (earlier[i] + tl.sum(totals[i]),)
        tl.debug_barrier()
        store_row(out, pair, sums, None)


@triton.jit
def _added(totals: Values, upstream: tl.tensor, slopes: Values) -> Values:
    found = ()  # type: Values
    for i in tl.static_range(len(totals)):
        found += (totals[i] + upstream * slopes[i],)
    return found
