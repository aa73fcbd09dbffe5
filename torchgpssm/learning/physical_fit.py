"""From a physical model and data to its optimum, its draws and its smoothed states."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import Record
from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.draws import MOST_PASSES, draw
from torchgpssm.direct.scoring import information_at
from torchgpssm.errors import warn
from torchgpssm.fits.physical import PhysicalFit
from torchgpssm.model.smoothing import sample_backwards
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood, as_array
from torchgpssm.physics.model import Physics
from torchgpssm.physics.search import ROUGH, best_optimum
from torchgpssm.physics.start import require_variances, start_values
from torchgpssm.physics.unknown import with_unknown_terms

# Of the draws. With a GP, a pass of the filter costs as much as all the passes without one.
_PASSES_WITH_TERMS = 6
# In nats, an error of the integrator that the draws would not show.
_UNFELT = 0.05


class Fitted(NamedTuple):
    result: PhysicalFit
    states: Tensor  # (samples, T, D)
    history: dict[str, Tensor]
    filter_method: str


def fit_directly(
    model: Physics,
    record: Record,
    learning: bool,
    samples: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Fitted:
    """The model is left at the optimum. `tick` is called as the work goes on."""
    free_of = partial(_free, learning=learning, fresh=not model.is_fitted)
    likelihood = start_values(model, record, learning)
    if obstacle := likelihood.obstacle:
        warn(
            f"The model's functions run in torch, at fifty times the cost, as one {obstacle}"
            '. Write them in plain torch operations, or set backend="torch" to accept that.'
        )
    found = best_optimum(likelihood, free_of(likelihood), rng.spawn(1)[0], tick)
    if (model.terms and learning) or any(term.unit == 0 for term in model.terms):
        likelihood, found = with_unknown_terms(
            likelihood, found.optimum.point, free_of, learning, tick
        )
    point, free = found.optimum.point, free_of(likelihood)
    require_variances(likelihood, point)
    objective = likelihood.objective().restricted(point, free)
    curvature = Curvature(objective, point[free], information_at(objective, point[free]))
    rough = likelihood.objective(tolerance=ROUGH).restricted(point, free)
    is_enough = abs(rough.losses(point[None, free])[0] - found.optimum.loss) < _UNFELT
    cheapest = Curvature(rough, curvature.point, curvature.information) if is_enough else curvature
    draws = draw(cheapest, rng, _PASSES_WITH_TERMS if model.terms else MOST_PASSES)
    result = PhysicalFit.of(curvature, draws, free, likelihood.adopt(point), found.notes)
    points = result.points(point, curvature)[1:]
    states = _smoothed(likelihood, point, points, samples, rng)
    # A Gaussian is a poor summary of a state that noise moves and that y tells of in other ways.
    is_skewed = model.has_process_noise and not likelihood.equations.is_gaussian
    variables, history = likelihood.variables, {}
    if is_skewed:
        path = variables.bounds.values(np.array(found.optimum.path))
        shown = np.flatnonzero(free & ~variables.block("weight"))
        history = {str(variables.names[i]): torch.tensor(path[:, i], device="cpu") for i in shown}
    method = "particle" if is_skewed else "gaussian"
    return Fitted(result.to(model.like.device), states, history, method)


def _free(likelihood: PhysicalLikelihood, learning: bool, fresh: bool) -> Flags:
    """Without `learning`: each experiment's, and for a `fresh` model what the user left open."""
    variables = likelihood.variables
    if learning:
        return variables.free
    noise = variables.block("noise") & likelihood.model.learns_noise_from_data
    left_open = (noise | variables.block("weight")) & fresh
    return variables.free & (variables.is_local | left_open)


def _smoothed(
    likelihood: PhysicalLikelihood, point: Array, draws: Array, count: int, rng: np.random.Generator
) -> Tensor:
    """(count, T, D) draws of the states, under those of the parameters (S, p) in turn."""
    found = likelihood.run(np.vstack([point, draws[:count]]), 1).states[0]
    states = likelihood.tensor(found[:, 1 + np.arange(count) % len(draws)]).transpose(0, 1)
    if not likelihood.is_noisy:
        return states.contiguous()
    mean, covariance = (part[:, 0] for part in likelihood.run(point[None], 2).states)
    flow = Flow.of(likelihood, point[None], x := likelihood.tensor(mean))
    # Nothing follows an experiment's last row, and the equations need not hold beyond it.
    rows = likelihood.rows.clone()
    rows[np.cumsum(likelihood.record.lengths) - 1, -1] = 0
    theta = likelihood.theta(point[None])[0][0].expand(likelihood.experiments, -1)
    theta = theta[likelihood.record.first.cumsum(0) - 1]
    following, noise, slope = map(as_array, flow.moved(x, rows, theta, True))
    first = as_array(likelihood.record.first)
    smoothed = sample_backwards((mean, covariance), (following, slope, noise), first, count, rng)
    moves = likelihood.tensor(smoothed - mean[..., None]).permute(2, 0, 1)
    return flow.reflected(states + moves, states).contiguous()
