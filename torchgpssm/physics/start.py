"""A physical model's first values, and the errors that can be seen before a fit."""

import numpy as np
import torch

from torchgpssm.array_types import Array
from torchgpssm.data.record import Record
from torchgpssm.model.description import Family, describe
from torchgpssm.model.observation import moments_of
from torchgpssm.physics.functions import VARIANCES
from torchgpssm.physics.likelihood import FIRST_NOISE, LEAST_NOISE, PhysicalLikelihood
from torchgpssm.physics.model import Physics

# In its coordinate, so far from its start has an earlier fit taken a number that is on its bound.
_AT_BOUND = 12.0


def start_values(model: Physics, record: Record, learning: bool) -> PhysicalLikelihood:
    """The likelihood, at the point to start from. To learn, it has no unknown terms yet."""
    variance = record.moments()[1].square()
    if model.learns_noise_from_data and not model.is_fitted:
        model.values.split(model.sizes)[2].copy_(FIRST_NOISE * variance)
    if (covariance := describe(model.likelihood).covariance) is not None:
        covariance.start_from(variance, FIRST_NOISE * variance, False)
    for term in model.terms if learning else ():
        term.unit.zero_()
    likelihood = PhysicalLikelihood(model, record)
    variables = likelihood.variables
    unknowns = (variables.free & ~variables.is_noise).sum()
    proper = sum(len(places) for _, places in variables.with_priors)
    if learning and 0 < unknowns - proper >= record.observed.sum():
        raise ValueError(
            f"y has {int(record.observed.sum())} measured values, for {unknowns} numbers to "
            "learn. Fix some of them, give them priors, or add data."
        )
    if learning and model.is_fitted:
        lost = variables.bounds.bounded & (np.abs(likelihood.point - variables.starts) > _AT_BOUND)
        lost &= ~variables.block("noise", "likelihood")
        likelihood.point[lost] = variables.starts[lost]
    if len(record.lengths) > 1:
        _start_at_first_measurements(likelihood)
    _require_finite_start(likelihood)
    require_variances(likelihood, likelihood.point)
    return likelihood


def require_variances(likelihood: PhysicalLikelihood, point: Array) -> None:
    """Along the record, the user's functions must give variances under which y can occur."""
    model, record = likelihood.model, likelihood.record
    if not any(name.startswith(VARIANCES) for name in model.functions):
        return
    found = likelihood.run(point[None], 1, integration=likelihood.unbudgeted())
    x, theta = likelihood.tensor(found.states[0][:, 0]), likelihood.theta(point[None])[0][0]
    splits = record.lengths if len(theta) > 1 else [len(record)]
    pieces = (part.split(list(splits)) for part in (x, likelihood.rows, record.observed))
    for values, states, rows, read in zip(theta, *pieces, strict=True):
        likelihood.equations.require_variances(states, rows, values, read)
    least = (LEAST_NOISE * likelihood.y_scale) ** 2
    is_exact = (found.variances[..., 0] <= least) & (found.errors[..., 0] ** 2 > least)
    if model.has_noise_function and is_exact.any():
        raise ValueError(
            f"noise gives a variance of zero at row {np.argwhere(is_exact)[0, 0]}, where y is not "
            "what the equations give. Add a floor, as in p.floor**2 + (p.cv * x) ** 2, or set "
            "that reading to NaN."
        )


def _start_at_first_measurements(likelihood: PhysicalLikelihood) -> None:
    """One starting value cannot suit several experiments, but y may show the state."""
    model, record, variables = likelihood.model, likelihood.record, likelihood.variables
    if model.likelihood is not None or not isinstance(model.observe, list):
        return
    values = np.full((likelihood.experiments, model.state_dim), np.nan)
    values[:, model.observe] = record.measured[record.starts].cpu().numpy()
    states = variables.block("state")
    bounds, flat = variables.bounds[states], values.flatten()
    usable = variables.free[states] & (bounds.low < flat) & (flat < bounds.high)
    likelihood.point[states] = np.where(usable, bounds.points(flat), likelihood.point[states])
    likelihood.point = likelihood.point.clip(*variables.supports)


def _require_finite_start(likelihood: PhysicalLikelihood) -> None:
    model, equations, record = likelihood.model, likelihood.equations, likelihood.record
    theta, first = (part[0] for part in likelihood.theta(likelihood.point[None]))
    theta, u = theta[0], likelihood.rows[record.starts, : model.input_dim]
    if (bad := (~first.isfinite()).nonzero()).numel():
        raise ValueError(
            f"The first value of {model.state_names[bad[0, 1]]} is {float(first[*bad[0]])} in "
            f"experiment {int(bad[0, 0])}. Check its function, and the first row's u."
        )
    if model.has_jump and (bad := (~equations.jump(first, u, theta).isfinite()).nonzero()).numel():
        raise ValueError(
            f"The jump leaves {model.state_names[bad[0, 1]]} with no finite value, at the starting "
            "values. Check them, and guard roots and logarithms with clamp."
        )
    slopes = equations.derivative(first, u, theta)
    if (bad := (~slopes.isfinite()).nonzero()).numel():
        raise ValueError(
            f"The derivative of {model.state_names[bad[0, 1]]} is {float(slopes[*bad[0]])} at the "
            "starting values. Check them, and guard roots and logarithms with clamp."
        )
    outputs = moments_of(equations.observe(first, u, theta), record.y.shape[1])
    moments = torch.stack([outputs.mean, outputs.variance])[:, record.observed[record.starts]]
    if not moments.isfinite().all():
        raise ValueError(
            "What is observed is not finite at the starting values. Check them, and guard roots "
            "and logarithms with clamp."
        )
    poisson = describe(model.likelihood).family is Family.POISSON
    if poisson and (moments > 1e4 * torch.clamp_min(record.y.max(), 1)).any():
        raise ValueError(
            f"The starting values give a rate of {float(moments.max()):.3g}, far above y. A "
            "PoissonLikelihood takes the log of the rate: observe=lambda x, u, p: x[..., 1].log()."
        )
