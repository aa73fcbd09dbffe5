"""Fitting a physical model's unknown terms, with their kernels chosen by the evidence."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import column_moments, join
from torchgpssm.direct.information import Information
from torchgpssm.direct.scoring import Optimum, maximise
from torchgpssm.linalg import cholesky, evenly_spaced, half_log_det, identity, solve_lower
from torchgpssm.model.coordinates import Coordinates
from torchgpssm.model.hyperparameters import log_priors
from torchgpssm.model.kernel_scales import scale_kernel, shrink_kernel
from torchgpssm.model.lbfgs import minimise
from torchgpssm.physics.likelihood import PhysicalLikelihood, as_array
from torchgpssm.physics.model import Physics
from torchgpssm.physics.search import ROUGH, Found, annealed, finish, state_scales

_ROUNDS, _COVERED_ROWS = 12, 2000
# Of the derivative's spread, the size at which a term starts.
_FIRST_SIZE = 0.2
# Of the derivative's size on the record, the most that a term's prior spread may be.
_MOST_SIZE = 4.0
# In nats, a gain that is worth another step or another round.
_ENOUGH = 0.3
# The correlation of points about a lengthscale apart. With less, a term is a row of spikes.
_NEIGHBOURS = 0.6


def with_unknown_terms(
    plain: PhysicalLikelihood,
    optimum: Array,
    free_of: Callable[[PhysicalLikelihood], Flags],
    learning: bool,
    tick: Callable[[], object],
) -> tuple[PhysicalLikelihood, Found]:
    """From the `optimum` of the model without them.

    A GP would follow residuals that last as if each row were news, and learn the disturbances by
    heart. So the rows count only as far as their errors are independent.
    """
    model, record, z = plain.model, plain.record, _visited(plain, optimum)
    first, slopes = plain.adopt(optimum), _slopes(plain, optimum, z)
    for name, term in zip(model.unknown_names, model.terms, strict=True):
        term.unit.copy_(column_moments(slopes)[1][model.state_names.index(name)])
        term.cover(z)
        term.weights.zero_()
        if learning:
            scale_kernel(term.kernel, z, (_FIRST_SIZE * term.unit[None]) ** 2)
    likelihood = PhysicalLikelihood(model, record, first)
    point, free = likelihood.point, free_of(likelihood)
    found = _descend(likelihood, point, free, 6)
    if likelihood.persistence_at(_filled(point, free, found.point)) > 1:
        # What was missing may have led the first fit astray.
        fresh = annealed(likelihood, point[None], free, state_scales(plain, optimum), 3)[0]
        found = min(found, _descend(likelihood, fresh, free, 3), key=lambda optimum: optimum.loss)
    point = _filled(point, free, found.point)
    for _ in range(_ROUNDS * learning):
        tick()
        before, likelihood.persistence = likelihood.persistence, likelihood.persistence_at(point)
        change = abs(np.log(likelihood.persistence / before))
        found = _descend(likelihood, point, free, 2)
        if found.information is None or found.loss == np.inf:
            break
        point = _filled(point, free, found.point)
        likelihood, point, gain = _with_better_kernels(likelihood, point, free, found.information)
        if found.converged and gain + change < _ENOUGH:
            break
    return likelihood, finish(likelihood, point, free, _ENOUGH / 10)


def _descend(likelihood: PhysicalLikelihood, point: Array, free: Flags, steps: int) -> Optimum:
    """Over the variables that are `free`."""
    objective = likelihood.objective(tolerance=ROUGH).restricted(point, free)
    return maximise(objective, point[free], steps, None, _ENOUGH)


def _filled(point: Array, free: Flags, values: Array) -> Array:
    point = point.copy()
    point[free] = values
    return point


def _visited(likelihood: PhysicalLikelihood, point: Array) -> Tensor:
    """Some rows' [x, u]."""
    x = likelihood.tensor(likelihood.run(point[None], 1).states[0][:, 0])
    z = join(x, likelihood.rows[:, : likelihood.model.input_dim])
    return z[evenly_spaced(len(z), _COVERED_ROWS, z)]


def _slopes(likelihood: PhysicalLikelihood, point: Array, z: Tensor) -> Tensor:
    size, theta = likelihood.model.state_dim, likelihood.theta(point[None])[0][0, 0]
    return likelihood.equations.derivative(z[:, :size], z[:, size:], theta)


def _with_better_kernels(
    likelihood: PhysicalLikelihood, point: Array, free: Flags, information: Information
) -> tuple[PhysicalLikelihood, Array, float]:
    """Raise the evidence of the model as linearised at its optimum `point`.

    With the rest integrated out, the data speaks of each term's values at its points, whatever
    their prior is. Returns a likelihood and a point under the new kernels, and the gain.
    """
    model, variables, current = likelihood.model, likelihood.variables.subset(free), point[free]
    weights, sizes, first = (
        variables.block("weight"),
        variables.sizes(current),
        likelihood.adopt(point),
    )
    information = information.scaled(sizes).plus_diagonal(np.where(weights, 0.0, 0.1))
    marginal = np.linalg.inv(information.inverse().matrix(weights))
    values, vectors = np.linalg.eigh(marginal)
    precision = likelihood.tensor(vectors * (values - 1).clip(0) @ vectors.T)
    pull = likelihood.tensor(marginal @ current[weights])
    root, new, gain = _learn_kernels(model, precision, pull, _largest_variances(likelihood, point))
    # The same terms under the new kernels, and the linear model's optimum.
    same, push = current.copy(), np.zeros(len(current))
    same[weights] = np.linalg.solve(root, current[weights])
    push[weights] = marginal @ (root @ new - current[weights])
    best = current + sizes * information.solve(push).clip(-1, 1)
    best[weights] = new
    renewed = PhysicalLikelihood(model, likelihood.record, first)
    renewed.persistence, shares = likelihood.persistence, np.linspace(0, 1, 8)[:, None]
    tried = (same + shares * (best - same)).clip(*variables.supports)
    losses = renewed.objective(tolerance=ROUGH).restricted(point, free).losses(tried)
    return renewed, _filled(point, free, tried[losses.argmin()]), gain


def _largest_variances(likelihood: PhysicalLikelihood, point: Array) -> Tensor:
    """(terms,) from what the equations give on the record, and what each term adds to that."""
    model, z = likelihood.model, _visited(likelihood, point)
    size, theta = model.state_dim, likelihood.theta(point[None])[0][0, 0]
    known = model.slopes(z[:, :size], z[:, size:], likelihood.equations.split(theta).parameters)
    added = _slopes(likelihood, point, z) - known
    squares = torch.maximum(known.square().nanmean(0), added.square().nanmean(0))
    return _MOST_SIZE**2 * squares[[*map(model.state_names.index, model.unknown_names)]] + 1e-300


def _learn_kernels(
    model: Physics, precision: Tensor, pull: Tensor, largest: Tensor
) -> tuple[Array, Array, float]:
    """From the data's Gaussian on the weights: the old weights of the new ones, those, the gain.

    The loss sees each kernel as shrunk to its `largest` variance, which it then is.
    """
    whiteners, priors = [term.whitener() for term in model.terms], log_priors(model.unknown)

    def shrinkages() -> Tensor:
        variances = torch.stack([term.variance(term.points).mean() for term in model.terms])
        return (largest / variances).clamp_max(1.0)

    def factors(roots: list[Tensor]) -> tuple[Tensor, Tensor]:
        root = torch.block_diag(*map(torch.matmul, whiteners, roots))
        return root, cholesky(identity(len(root), root) + root.T @ precision @ root)

    def loss() -> Tensor:
        shares = shrinkages()
        roots = [term.root() * s.sqrt() for term, s in zip(model.terms, shares, strict=True)]
        root, factor = factors(roots)
        fit = solve_lower(factor, (root.T @ pull)[:, None]).square().sum() / 2
        # The second keeps the search from wandering where the shrunk kernel does not change.
        penalties = len(pull) * sum(map(_spikiness, roots)) + shares.log().square().sum()
        return half_log_det(factor) - fit - sum(priors()) + penalties

    before = float(loss())
    minimise(loss, Coordinates(model.unknown), 8)
    for term, share in zip(model.terms, shrinkages(), strict=True):
        if share < 1:
            shrink_kernel(term.kernel, share)
    root, factor = factors([term.root() for term in model.terms])
    new = torch.cholesky_solve((root.T @ pull)[:, None], factor)[:, 0]
    return as_array(root), as_array(new), before - float(loss())


def _spikiness(root: Tensor) -> Tensor:
    """A steep penalty on a kernel under which a point says little of the nearest other."""
    rows = torch.nn.functional.normalize(root, dim=1)
    nearest = (rows @ rows.T - identity(len(root), root)).amax(1).mean()
    return (100 * (_NEIGHBOURS - nearest)).clamp_min(0).square()
