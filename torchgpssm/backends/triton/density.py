"""The sparse prior's two passes over the transitions: its sums, and their gradient.

The algebra is that of `compiled.density`. A task is one group of one trajectory, and its rows are
shared among programs. Each works on a chunk of rows at a time, whose features it keeps in a room of
its own, so memory does not grow with the record. The programs' sums are added in a fixed order.
"""

import functools
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.basis import BasisForm, BasisTensors, feature_tile, kernel_constants
from torchgpssm.backends.triton.gram import add_kernel_slopes
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import decoded, dense, launch, resident_programs
from torchgpssm.backends.triton.products import (
    SIDE,
    Lines,
    add_weighted_gram,
    line_products,
    load_lines,
    mixed_lines,
    multiply,
)
from torchgpssm.backends.triton.source import TapeFunction, library_function
from torchgpssm.backends.triton.tiles import Values, lanes_from, load_row, program_number
from torchgpssm.linalg import (
    LOG_2PI,
    cholesky,
    half_log_det,
    identity,
    invert_lower,
    matvec,
    piece_size,
)
from torchgpssm.modes import plain_modes
from torchgpssm.tracing.trace import example_rows

# Rows of a chunk: enough to pay for reading and writing a program's sums, and few for the cache.
_CHUNK = 128


class RowForm(NamedTuple):
    """The algebra of one row's B × B blocks, with Λ = k(z, z) − φᵀφ + Q.

    Attributes:
        precision: [Λ⁻¹, log det 2πΛ] from [k(z, z), φᵀφ, Q].
        slopes: [Λ⁻¹, ∂/∂Λ, α] from those three, φᵀ cov(w) φ, and the error of w's mean.
    """

    precision: TapeFunction
    slopes: TapeFunction


class _DensityRows(NamedTuple):
    length: int
    shares: int  # the programs of a task
    chunk: int
    z: Tensor  # (S, length, d)
    residuals: Tensor  # (S, length, D)
    features: Tensor  # (programs, chunk · B, M·B + 1) with the residual last
    precisions: Tensor  # (programs, chunk, B, B)


class _Sums(NamedTuple):
    matrices: Tensor  # (programs, M·B + 1, M·B + 1)
    log_dets: Tensor  # (programs,)


class _Weights(NamedTuple):
    mean: Tensor  # (tasks, M·B)
    covariance: Tensor  # (tasks, M·B, M·B)
    whitener: Tensor  # (K, M·B, M·B)
    products: Tensor  # room for φᵀ cov(w), and later for the gradient in k(z, points)
    in_features: Tensor  # room for the gradient in φ


class FusedSlopes(NamedTuple):
    """Gradients of each trajectory's log-density. A kernel has them for each program or row."""

    constants: Tensor  # (S, G, B, B, ·) through k(points, z) and k(z, z), and not through K_ZZ
    noise: Tensor  # (S, G, B, B)
    curvature: Tensor  # (S, G, M·B, M·B), Σ φ (∂/∂Λ) φᵀ
    residuals: Tensor  # (S, n, D)


class Passes:
    """Over inputs z (S, n, d), and residuals (S, n, D) of the next states from the mean."""

    def __init__(self, form: BasisForm, basis: BasisTensors, z: Tensor, residuals: Tensor) -> None:
        self.form, self.basis, self.size = form, basis, basis.point_count * form.outputs
        self.forms = {"form": form, "row_form": row_form(form.outputs)}
        count, like = z.shape[1], basis.points
        tasks, chunk = len(z) * form.groups, max(1, min(_CHUNK, count))
        room = (self.size + 1) * (self.size + 1 + 3 * chunk * form.outputs)
        programs = min(resident_programs(z.device), piece_size(room, like, 2**24))
        shares = max(1, min(-(-count // chunk), programs // tasks))
        self.shape = torch.Size([len(z), form.groups, shares])
        self.rows = _DensityRows(
            length=count,
            shares=shares,
            chunk=chunk,
            z=dense(z),
            residuals=dense(residuals),
            features=like.new_empty(*self.shape, chunk * form.outputs, self.size + 1),
            precisions=like.new_empty(*self.shape, chunk, form.outputs, form.outputs),
        )

    def sums(self) -> Tensor:
        """As `SparsePrior._sums`."""
        like, size = self.basis.points, self.size
        out = _Sums(like.new_zeros(*self.shape, size + 1, size + 1), like.new_empty(self.shape))
        launch(sums_kernel, self.shape.numel(), self.basis, self.rows, out, forms=self.forms)
        out.matrices[..., size, size].add_(out.log_dets)
        return out.matrices.sum(2)

    def slopes(self, mean: Tensor, covariance: Tensor, whitener: Tensor) -> FusedSlopes:
        """Given the moments of w, (S, G, 1, M·B) and (S, G, M·B, M·B)."""
        like, rows = self.basis.points, self.rows
        block = rows.precisions.shape[-2:]
        rooms = (torch.empty_like(rows.features) for _ in range(2))
        weights = _Weights(dense(mean), dense(covariance), dense(whitener), *rooms)
        out = FusedSlopes(
            constants=like.new_zeros(*self.shape, *block, self.form.slopes),
            noise=like.new_empty(*self.shape[:2], rows.length, *block),
            curvature=like.new_zeros(*self.shape, self.size, self.size),
            residuals=torch.empty_like(rows.residuals),
        )
        launch(slopes_kernel, self.shape.numel(), self.basis, rows, weights, out, forms=self.forms)
        return FusedSlopes(
            out.constants.sum(2), out.noise.sum(2), out.curvature.sum(2), out.residuals
        )


@functools.cache
def row_form(outputs: int) -> RowForm:
    """For blocks of B = `outputs`."""

    def inverted(prior: Tensor, explained: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        rest = (prior - explained).clamp_min(0.0) if outputs == 1 else prior - explained
        root = cholesky((rest + noise).unflatten(1, (outputs, outputs)))
        inverse = invert_lower(root)
        return inverse.mT @ inverse, 2 * half_log_det(root) + outputs * LOG_2PI

    def precision(prior: Tensor, explained: Tensor, noise: Tensor) -> Tensor:
        inverse, log_det = inverted(prior, explained, noise)
        return torch.cat([inverse.flatten(1), log_det[:, None]], 1)

    def slopes(
        prior: Tensor, explained: Tensor, noise: Tensor, doubt: Tensor, error: Tensor
    ) -> Tensor:
        inverse = inverted(prior, explained, noise)[0]
        alpha = matvec(inverse, error)
        from_weights = inverse @ doubt.unflatten(1, (outputs, outputs)) @ inverse
        in_noise = (alpha[:, :, None] * alpha[:, None] + from_weights - inverse) / 2
        return torch.cat([inverse.flatten(1), in_noise.flatten(1), alpha], 1)

    with plain_modes():
        errors = example_rows(outputs, torch.zeros((), dtype=torch.float64, device="cpu"))
        block = (errors[:, :, None] * errors[:, None] + identity(outputs, errors)).flatten(1)
        blocks = (3 * block, block, 0.5 * block)
        return RowForm(
            precision=library_function(precision, *blocks),
            slopes=library_function(slopes, *blocks, 0.7 * block, errors),
        )


@triton.jit
def sums_kernel(
    basis: BasisTensors, rows: _DensityRows, out: _Sums, form: tl.constexpr, row_form: tl.constexpr
) -> None:
    basis = BasisTensors(*decoded(basis))
    rows = _DensityRows(*decoded(rows))
    program = program_number()
    task = program // rows.shares
    stride = basis.point_count * form.outputs + 1
    block: tl.constexpr = form.outputs * form.outputs
    features = rows.features + program * rows.chunk * form.outputs * stride
    precisions = rows.precisions + program * rows.chunk * block
    log_dets = tl.zeros((SIDE,), tl.float64)
    for first in steps(program % rows.shares * rows.chunk, rows.length, rows.shares * rows.chunk):
        origin = task // form.groups * rows.length + first
        lines = Lines(tl.minimum(rows.length - first, rows.chunk), stride)
        _store_features(basis, rows, form, task % form.groups, origin, lines, features)
        tl.debug_barrier()
        for start in steps(0, lines.rows, SIDE):
            row, inside = lanes_from(start, lines.rows, SIDE)
            z = load_row(rows.z, origin + row, form.width)
            found = row_form.precision(
                _blocks(basis, form, task % form.groups, z, lines, features, row), None
            )
            for i in tl.static_range(block):
                tl.store(precisions + row * block + i, found[i], inside)
            log_dets += tl.where(inside, found[block], 0.0)
        tl.debug_barrier()
        matrix = out.matrices + program * stride * stride
        add_weighted_gram(lines, features, precisions, stride, matrix, form.outputs)
    tl.store(out.log_dets + program, tl.sum(log_dets))


@triton.jit
def slopes_kernel(
    basis: BasisTensors,
    rows: _DensityRows,
    weights: _Weights,
    out: FusedSlopes,
    form: tl.constexpr,
    row_form: tl.constexpr,
) -> None:
    basis = BasisTensors(*decoded(basis))
    rows = _DensityRows(*decoded(rows))
    program = program_number()
    task = program // rows.shares
    group = task % form.groups
    size = basis.point_count * form.outputs
    block: tl.constexpr = form.outputs * form.outputs
    room = program * rows.chunk * form.outputs * (size + 1)
    features = rows.features + room
    products = weights.products + room
    in_features = weights.in_features + room
    precisions = rows.precisions + program * rows.chunk * block
    mean = weights.mean + task * size
    for first in steps(program % rows.shares * rows.chunk, rows.length, rows.shares * rows.chunk):
        origin = task // form.groups * rows.length + first
        lines = Lines(tl.minimum(rows.length - first, rows.chunk), size + 1)
        in_noise = out.noise + (task * rows.length + first) * block
        in_residuals = out.residuals + (origin * form.groups + group) * form.outputs
        _store_features(basis, rows, form, group, origin, lines, features)
        tl.debug_barrier()
        multiply(lines, features, weights.covariance + task * size * size, products, form.outputs)
        tl.debug_barrier()
        for start in steps(0, lines.rows, SIDE):
            row, inside = lanes_from(start, lines.rows, SIDE)
            z = load_row(rows.z, origin + row, form.width)
            given = _blocks(basis, form, group, z, lines, features, row)
            given += line_products(lines, features, products, row, form.outputs)
            found = row_form.slopes(given + _errors(lines, features, mean, row, form.outputs), None)
            for i in tl.static_range(block):
                tl.store(precisions + row * block + i, found[i], inside)
                tl.store(in_noise + row * block + i, found[block + i], inside)
            for b in tl.static_range(form.outputs):
                place = in_residuals + row * (form.groups * form.outputs) + b
                tl.store(place, -found[2 * block + b], inside)
        tl.debug_barrier()
        # The gradient in φ is mean · α − cov(w) φ Λ⁻¹ − 2 φ ∂/∂Λ, and that in the residual is −α.
        for start in steps(0, lines.rows, SIDE):
            row, inside = lanes_from(start, lines.rows, SIDE)
            row = row[:, None]
            for b in tl.static_range(form.outputs):
                alpha = -tl.load(in_residuals + row * (form.groups * form.outputs) + b)
                for left in steps(0, size, SIDE):
                    column, within = lanes_from(left, size, SIDE)
                    column = column[None, :]
                    slope = tl.load(mean + column) * alpha
                    slope -= mixed_lines(lines, products, precisions, row, b, column, form.outputs)
                    slope -= 2 * mixed_lines(
                        lines, features, in_noise, row, b, column, form.outputs
                    )
                    place = in_features + (row * form.outputs + b) * lines.stride + column
                    tl.store(place, slope, inside[:, None] & within[None, :])
        curvature = out.curvature + program * size * size
        add_weighted_gram(lines, features, in_noise, size, curvature, form.outputs)
        whitener = weights.whitener + group % form.kernels * size * size
        multiply(lines, in_features, whitener, products, form.outputs)
        tl.debug_barrier()
        z_first = rows.z + origin * form.width
        slopes = out.constants + program * (block * form.slopes)
        add_kernel_slopes(
            basis, form, group, z_first, lines.rows, products, lines.stride, in_noise, slopes
        )


@triton.jit
def _store_features(
    basis: BasisTensors,
    rows: _DensityRows,
    form: tl.constexpr,
    group: tl.tensor,
    origin: tl.tensor,
    lines: Lines,
    features: tl.tensor,
) -> None:
    """Give each output of each row from `origin` on a line: its features, and then its residual."""
    size = lines.stride - 1
    for start in steps(0, lines.rows, SIDE):
        row, inside = lanes_from(start, lines.rows, SIDE)
        row = row[:, None]
        inside = inside[:, None]
        z = load_row(rows.z, origin + row, form.width)
        for b in steps(0, form.outputs):
            line = features + (row * form.outputs + b) * lines.stride
            for first in steps(0, size, form.tile):
                column = tl.arange(0, form.tile)[None, :]
                values = feature_tile(basis, form, z, group, b, first, None)[0]
                tl.store(line + first + column, values, inside & (column < size - first))
            state = ((origin + row) * form.groups + group) * form.outputs + b
            tl.store(line + size, tl.load(rows.residuals + state), inside)


@triton.jit
def _blocks(
    basis: BasisTensors,
    form: tl.constexpr,
    group: tl.tensor,
    z: Values,
    lines: Lines,
    features: tl.tensor,
    row: tl.tensor,
) -> Values:
    """k(z, z), φᵀφ and Q of each row."""
    prior = ()  # type: Values
    for a in tl.static_range(form.outputs):
        for b in tl.static_range(form.outputs):
            prior += form.diagonal(z, kernel_constants(basis, form, group, a, b))
    noise = load_row(basis.noise, group, form.outputs * form.outputs)
    return prior + line_products(lines, features, features, row, form.outputs) + noise


@triton.jit
def _errors(
    lines: Lines, features: tl.tensor, mean: tl.tensor, row: tl.tensor, outputs: tl.constexpr
) -> Values:
    """Each row's residuals, less what the mean of w explains."""
    size = lines.stride - 1
    errors = ()  # type: Values
    for b in tl.static_range(outputs):
        error = tl.load(features + (row * outputs + b) * lines.stride + size)
        for first in steps(0, size, SIDE):
            column, within = lanes_from(first, size, SIDE)
            values = load_lines(lines, features, row[:, None] * outputs + b, column[None, :])
            error -= tl.sum(values * tl.load(mean + column, within, 0.0)[None, :], 1)
        errors += (error,)
    return errors
