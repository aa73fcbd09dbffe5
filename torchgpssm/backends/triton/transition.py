"""The Gaussian of the next state, for a tile of particles."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.affine_means import as_affine
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.tapes import trace_mean
from torchgpssm.backends.triton import basis as bases
from torchgpssm.backends.triton.availability import Unserved, traced
from torchgpssm.backends.triton.basis import BasisForm, BasisTensors, feature_tile, kernel_constants
from torchgpssm.backends.triton.expressions import affine_function
from torchgpssm.backends.triton.interpreter import steps
from torchgpssm.backends.triton.launching import dense
from torchgpssm.backends.triton.source import TapeFunction, function_of
from torchgpssm.backends.triton.tiles import Values, load_row
from torchgpssm.data.record import join
from torchgpssm.linalg import spread_rows
from torchgpssm.model.normal import Normal
from torchgpssm.model.regression import LayerBasis, Regression
from torchgpssm.smc.markov import MarkovModel, Transition
from torchgpssm.tracing.trace import CHECKED_ROWS


class TransitionForm(NamedTuple):
    """A step is a Gaussian: the states' means, and then their variances or their covariance."""

    state_dim: int
    input_dim: int
    is_full: bool
    step_width: int
    moments_width: int  # of what `store_moments` leaves for a lane
    mean: TapeFunction


class TransitionTensors(NamedTuple):
    processes: int
    coefficients: Tensor  # (processes, G, M·B) of k(z, points) in each process's mean
    mean_constants: Tensor


class FusedTransition(NamedTuple):
    """All that a kernel needs of f. `examples` are rows of z at which a tape may be checked."""

    basis_form: BasisForm
    basis: BasisTensors
    form: TransitionForm
    tensors: TransitionTensors
    examples: Tensor

    def new_moments(self, lanes: int) -> Tensor:
        return self.basis.noise.new_empty(lanes, self.form.moments_width)


def fused_transition(model: MarkovModel, u: Tensor, is_full: bool = False) -> FusedTransition:
    """For inputs like u (n, U). With `is_full`, a step has a covariance even if f needs none.

    Raises:
        Unserved: if f has no such form.
    """
    basis_form, basis = model.prepared(_basis_of)
    f, gp = model.f, model.f.basis.gp
    size = gp.state_dim
    # On a GPU an index out of range ends the process's use of it. So a user's function is only
    # ever tried on states that the model has met, and on inputs of the data.
    states = f.basis.layer.center[None] if isinstance(f.basis, LayerBasis) else f.basis.points
    examples = join(spread_rows(states, CHECKED_ROWS)[:, :size], spread_rows(u, CHECKED_ROWS))
    if affine := as_affine(gp.mean_module, size, gp.width, u.device):
        mean = affine_function(size, gp.width)
        constants = torch.cat([part.flatten() for part in affine])
    else:
        tape = traced("its mean", trace_mean, gp, examples)
        mean = function_of(tape, gp.width)
        constants = torch.from_numpy(tape.constants[0]).to(u.device)
    is_full = is_full or gp.coupled
    form = TransitionForm(
        state_dim=size,
        input_dim=gp.width - size,
        is_full=is_full,
        step_width=size + size * (size if is_full else 1),
        moments_width=size + size * gp.outputs,
        mean=mean,
    )
    coefficients = f.weights[:, :, 0]
    if not isinstance(f.basis, LayerBasis):
        coefficients = torch.einsum("sgm,gmn->sgn", coefficients, f.basis.whitener)
    tensors = TransitionTensors(len(f), dense(coefficients), dense(constants))
    return FusedTransition(basis_form, basis, form, tensors, examples)


def _basis_of(f: Transition) -> tuple[BasisForm, BasisTensors]:
    if not isinstance(f, Regression) or not isinstance(gp := f.basis.gp, TabulatedGP):
        raise Unserved("its transition is not a GP")
    if f.is_exact:
        raise Unserved("it has the exact prior")
    if f.root is not None and len(f) > 1:
        raise Unserved("each of its draws of f has a covariance of its own")
    root = None if f.root is None else f.root[0]
    if isinstance(f.basis, LayerBasis):
        return bases.layer_basis(f.basis, root)
    projection = bases.projection_of(f.basis.whitener, root)
    return bases.kernel_basis(gp, f.basis.points, bases.learned_constants(gp), projection)


def as_step(normal: Normal, is_full: bool) -> Tensor:
    """(..., step_width) from Gaussians (..., D)."""
    if not is_full:
        return dense(torch.cat([normal.mean, normal.variance], -1))
    covariance = normal.covariance.expand(*normal.mean.shape, -1)
    return dense(torch.cat([normal.mean, covariance.flatten(-2)], -1))


def as_normal(step: Tensor, size: int, is_full: bool) -> Normal:
    """The reverse of `as_step`, for `size` states."""
    mean, spread = step[..., :size], step[..., size:]
    return Normal(mean, spread.unflatten(-1, (size, size)) if is_full else spread, is_full)


@triton.jit
def store_moments(
    basis: BasisTensors,
    form: tl.constexpr,
    z: Values,
    coefficients: tl.tensor,
    out: tl.tensor,
    mask: tl.tensor,
) -> None:
    """Store what the features add to each state's mean, and then the blocks of the covariance.

    Each lane has its own z, coefficients and place in `out`, all as tiles (lanes, 1).
    """
    size = basis.point_count * form.outputs
    for state in steps(0, form.groups * form.outputs):
        group = state // form.outputs
        a = state % form.outputs
        own_coefficients = coefficients + group * size
        for b in steps(0, a + 1):
            terms = tl.zeros((mask.shape[0], 16), tl.float64)
            explained = tl.zeros(mask.shape, tl.float64)
            doubt = tl.zeros(mask.shape, tl.float64)
            for first in steps(0, basis.columns, form.tile):
                features, terms = feature_tile(basis, form, z, group, a, first, own_coefficients)
                products = features * features
                if form.outputs > 1:  # noqa: SIM102 (The outer test is made while compiling.)
                    if b != a:
                        products = features * feature_tile(basis, form, z, group, b, first, None)[0]
                is_feature = tl.arange(0, form.tile)[None, :] < size - first
                explained += tl.sum(tl.where(is_feature, products, 0.0), 1, keep_dims=True)
                doubt += tl.sum(tl.where(is_feature, 0.0, products), 1, keep_dims=True)
            spread = doubt + tl.load(basis.noise + state * form.outputs + b)
            if form.has_rest:
                rest = form.diagonal(z, kernel_constants(basis, form, group, a, b))[0] - explained
                spread += tl.where(rest < 0, 0.0, rest) if form.outputs == 1 else rest
            blocks = out + form.groups * form.outputs
            tl.store(blocks + state * form.outputs + b, spread, mask)
            if b == a:
                tl.store(out + state, tl.sum(terms, 1, keep_dims=True), mask)
            else:
                tl.store(blocks + b * form.outputs + a, spread, mask)


@triton.jit
def next_step(
    f: TransitionTensors, form: tl.constexpr, z: Values, moments: tl.tensor, lane: tl.tensor
) -> Values:
    """Each lane's Gaussian of the next state, from what `store_moments` left for it."""
    found = load_row(moments, lane, form.moments_width)
    mean = form.mean(z, f.mean_constants)
    step = ()  # type: Values
    for i in tl.static_range(form.state_dim):
        step += (mean[i] + found[i],)
    if form.step_width == form.moments_width:
        for i in tl.static_range(form.state_dim, form.step_width):
            step += (found[i],)
    else:
        for i in tl.static_range(form.state_dim):
            for j in tl.static_range(form.state_dim):
                step += (found[form.state_dim + i] if i == j else tl.zeros_like(found[0]),)
    return step
