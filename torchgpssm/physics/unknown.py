"""Fitting a physical model's unknown terms, with their kernels chosen by the evidence."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.data.record import column_moments, join
from torchgpssm.direct.scoring import Optimum, information_at, maximise
from torchgpssm.linalg import cholesky, evenly_spaced, half_log_det, identity, solve_lower
from torchgpssm.model.coordinates import Coordinates
from torchgpssm.model.hyperparameters import log_priors
from torchgpssm.model.kernel_scales import scale_kernel
from torchgpssm.model.lbfgs import minimise
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.search import ROUGH, Found, annealed, finish, state_scales

_ROUNDS, _COVERED_ROWS = 12, 2000
# Of the derivative's spread, the size at which a term starts.
_FIRST_SIZE = 0.2
# In nats, a gain in evidence that is worth another round.
_ENOUGH = 0.3


def with_unknown_terms(
    plain: PhysicalLikelihood,
    point: Array,
    free_of: Callable[[PhysicalLikelihood], Flags],
    learning: bool,
    tick: Callable[[], object],
) -> tuple[PhysicalLikelihood, Found]:
    """From the optimum `point` of the model without them. The model is left at the result."""
    model, record, z = plain.model, plain.record, _visited(plain, point)
    first, slopes = plain.adopt(point), _slopes(plain, point, z)
    for name, term in zip(model.unknown_names, model.terms, strict=True):
        term.unit.copy_(column_moments(slopes)[1][model.state_names.index(name)])
        term.cover(z)
        term.weights.zero_()
        if learning:
            scale_kernel(term.kernel, z, (_FIRST_SIZE * term.unit[None]) ** 2)
    likelihood = PhysicalLikelihood(model, record, first)
    free = free_of(likelihood)
    # What was missing may have led the first fit astray.
    fresh = annealed(likelihood, likelihood.point[None], free, state_scales(plain, point))[0]
    found = min((_descend(likelihood, own, free) for own in (likelihood.point, fresh)), key=_loss)
    best, misses = (-np.inf, dict[str, Tensor](), first), 0
    for _ in range(_ROUNDS if learning else 1):
        tick()
        first = likelihood.adopt(found.point)
        evidence = -np.inf
        if found.loss < np.inf:
            evidence = -found.loss - _log_volume(likelihood, found.point, free)
            evidence += float(sum(log_priors(model.unknown)()))
        misses, before = (misses + 1) * (evidence < best[0] + _ENOUGH), best[1]
        if evidence > best[0] or not before:
            best = evidence, deepcopy(model.state_dict()), first
        if misses == 2 or not learning or evidence == -np.inf:
            break
        first = likelihood.adopt(_learn_kernels(likelihood, found.point, free))
        likelihood = PhysicalLikelihood(model, record, first)
        found = _descend(likelihood, likelihood.point, free)
    model.load_state_dict(best[1])
    likelihood = PhysicalLikelihood(model, record, best[2])
    return likelihood, finish(likelihood, likelihood.point, free)


def _descend(likelihood: PhysicalLikelihood, point: Array, free: Flags) -> Optimum:
    return maximise(likelihood.objective(tolerance=ROUGH), point, 20, free, 0.03)


def _loss(found: Optimum) -> float:
    return found.loss


def _visited(likelihood: PhysicalLikelihood, point: Array) -> Tensor:
    """Some rows' [x, u]."""
    x = likelihood.tensor(likelihood.run(point[None], 1).states[0][:, 0])
    z = join(x, likelihood.rows[:, : likelihood.model.input_dim])
    return z[evenly_spaced(len(z), _COVERED_ROWS, z)]


def _slopes(likelihood: PhysicalLikelihood, point: Array, z: Tensor) -> Tensor:
    size, theta = likelihood.model.state_dim, likelihood.theta(point[None])[0][0]
    return likelihood.equations.derivative(z[:, :size], z[:, size:], theta)


def _log_volume(likelihood: PhysicalLikelihood, point: Array, free: Flags) -> float:
    objective = likelihood.objective().restricted(point, free)
    sizes = objective.variables.sizes(point[free])
    information = information_at(objective, point[free]).scaled(sizes)
    return (
        -information.plus_diagonal(np.where(objective.variables.block("weight"), 0.0, 0.1))
        .inverse()
        .log_determinant()
        / 2
    )


def _learn_kernels(likelihood: PhysicalLikelihood, point: Array, free: Flags) -> Array:
    """Raise the evidence of the model as linearised at `point`, with the rest integrated out.

    The data then speaks of each term's values at its points, whatever their prior is. Returns
    that linear model's optimum under the new kernels.
    """
    model, weights = likelihood.model, likelihood.variables.block("weight")[free]
    objective, own = likelihood.objective().restricted(point, free), point[free]
    sizes = objective.variables.sizes(own)
    information = information_at(objective, own).scaled(sizes).packed()
    rest = information[np.ix_(~weights, ~weights)]
    cross = information[np.ix_(weights, ~weights)]
    rest = rest + np.diag(1e-9 * rest.diagonal() + 0.1)
    marginal = information[np.ix_(weights, weights)] - cross @ np.linalg.solve(rest, cross.T)
    pull = likelihood.tensor(marginal @ own[weights])
    precision = likelihood.tensor(marginal - np.eye(len(marginal)))
    whiteners, priors = [term.whitener() for term in model.terms], log_priors(model.unknown)

    def factors() -> tuple[Tensor, Tensor]:
        pairs = zip(whiteners, model.terms, strict=True)
        root = torch.block_diag(*(whitener @ term.root() for whitener, term in pairs))
        return root, cholesky(identity(len(root), root) + root.T @ precision @ root)

    def loss() -> Tensor:
        root, factor = factors()
        fit = solve_lower(factor, (root.T @ pull)[:, None]).square().sum() / 2
        return half_log_det(factor) - fit - sum(priors())

    minimise(loss, Coordinates(model.unknown), 6)
    root, factor = factors()
    new = torch.cholesky_solve((root.T @ pull)[:, None], factor)[:, 0]
    change, moved = (root @ new).cpu().numpy() - own[weights], point.copy()
    own[~weights] -= sizes[~weights] * np.linalg.solve(rest, cross.T @ change).clip(-1, 1)
    own[weights] = new.cpu().numpy()
    moved[free] = own
    return moved
