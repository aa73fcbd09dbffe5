"""The small pieces of work on which `first_use` compares each kernel with torch."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchgpssm.backends.interface import TORCH
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.triton.blocks import WEIGHTS_AT_ONCE, Sweep
from torchgpssm.backends.triton.filters import ParticleFilter
from torchgpssm.backends.triton.paths import SamplePaths
from torchgpssm.backends.triton.sparse import FusedKernel, FusedSparsePrior
from torchgpssm.data.record import Record
from torchgpssm.linalg import randn, spread_rows
from torchgpssm.model.gp import GP
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import Basis
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.modes import plain_modes
from torchgpssm.smc.markov import Filtered, MarkovModel, Piece, block_draws

NewGenerator = Callable[[], torch.Generator]
Results = tuple[list[Tensor], list[Tensor]]
_STEPS, _LANES = 3, 40


def of_sweeps(model: MarkovModel, piece: Piece, new_generator: NewGenerator) -> Results:
    """On the first steps of two blocks in the middle of the first chain."""
    length, _, count, particles = piece.uniforms.shape
    length = min(length, _STEPS)
    part = (slice(length + 1), slice(count // 2, count // 2 + 2))
    reference = piece.reference[part[0], :1, part[1]]
    # So many particles still take the tiles that all of them would.
    shape = (length, *reference.shape[1:3], min(particles, WEIGHTS_AT_ONCE.value // 2 + 1))
    draws = block_draws(shape, reference, new_generator())
    small = Piece(reference, piece.u[part], piece.restart[part], piece.proposal.at(part), *draws)
    model = _well_conditioned(replace(model, f=model.f.select(slice(1))))
    return TORCH.sweep_pieces(model, [small]), [Sweep(model, small).run()]


def of_filters(
    model: MarkovModel, record: Record, first: Normal, new_generator: NewGenerator
) -> Results:
    """With the particles in one program, and shared between two."""
    model, record = _well_conditioned(model), record.rows(0, _STEPS)
    first = first.map(lambda values: values[:_LANES])
    fused, particles = ParticleFilter(model, record, first), len(first.mean)
    expected = _fields(TORCH.filter_particles(model, record, first, 1, new_generator()))
    found = [fused.run(1, new_generator(), span) for span in (particles, particles // 2 + 1)]
    return 2 * expected, [field for result in found for field in _fields(result)]


def of_paths(
    model: MarkovModel, start: Tensor, inputs: Tensor, new_generator: NewGenerator
) -> Results:
    model = _well_conditioned(replace(model, f=model.f.select(slice(_LANES))))
    start, inputs = start[:_LANES], inputs[:_STEPS, :_LANES]
    expected = Stepper(model.f, len(start), new_generator()).run(start, inputs)
    return [expected], [SamplePaths(model, inputs).run(start, None, new_generator())]


def of_priors(gp: GP, points: Tensor, new_generator: NewGenerator) -> Results:
    """The log-density and its gradients, of random residuals between the points."""
    with plain_modes(), torch.enable_grad():
        kernel = deepcopy(gp.kernel).double().requires_grad_()
        for part in kernel.modules():
            if isinstance(part, FeatureKernel):
                part.requires_grad_(False)
        points = points.detach().double().clone()
        z = spread_rows((points + points.roll(1, 0)) / 2, _LANES)[None]
        variances = gp.largest_variances(points).detach() + gp.noise_blocks.detach().mean()
        following = variances.sqrt() * randn((1, _LANES, gp.state_dim), z, new_generator())
        noise = variances.diag() if gp.coupled else variances
        variables = [noise.requires_grad_(), following.requires_grad_()]
        variables += [parameter for parameter in kernel.parameters() if parameter.requires_grad]

        def results(prior: SparsePrior) -> list[Tensor]:
            value = prior.log_prob(z, following).sum()
            slopes = torch.autograd.grad(value, variables, materialize_grads=True)
            in_kernel = torch.cat([value.new_ones(1), *(slope.flatten() for slope in slopes[2:])])
            return [value.detach(), *slopes[:2], in_kernel]

        parts = (None, kernel, noise, gp.multitask, gp.width)
        fused = FusedSparsePrior(FusedKernel(TabulatedGP(*parts), points))
        return results(SparsePrior(GP(*parts), points)), results(fused)


def _well_conditioned(model: MarkovModel) -> MarkovModel:
    """With more noise. Where Q is near the kernel's rounding error, no two back ends agree."""
    basis = model.f.basis
    if not isinstance(basis, Basis):
        return model
    gp = copy(basis.gp)
    added = 1e-4 * gp.largest_variances(basis.points).view(gp.groups, 1, gp.outputs)
    gp.noise_blocks = gp.noise_blocks + torch.diag_embed(added).to(gp.noise_blocks)
    return replace(model, f=replace(model.f, basis=replace(basis, gp=gp)))


def _fields(result: Filtered) -> list[Tensor]:
    predicted = result.predicted if isinstance(result.predicted, Tensor) else result.predicted.mean
    assert isinstance(result.states, Tensor)
    return [predicted, result.states, result.log_likelihood, result.survival, result.last]
