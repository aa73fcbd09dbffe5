"""A physical model's first values, and the errors that can be seen before a fit."""

import numpy as np
import torch

from torchgpssm.data.record import Record
from torchgpssm.model.likelihoods import NoisyLikelihood, PoissonLikelihood
from torchgpssm.model.observation import moments_of
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.model import Physics

# Of y's variance, a noise that the user left open.
_FIRST_NOISE = 0.01
# In its coordinate, so far from its start has an earlier fit taken a number that is on its bound.
_AT_BOUND = 12.0


def start_values(model: Physics, record: Record, learning: bool) -> PhysicalLikelihood:
    """The likelihood, at the point to start from. To learn, it has no unknown terms yet."""
    variance, fresh = record.moments()[1].square(), not model.substep
    if model.learns_noise_from_data and fresh:
        model.values.split(model.sizes)[2].copy_(_FIRST_NOISE * variance)
    if isinstance(model.likelihood, NoisyLikelihood):
        model.likelihood.covariance.start_from(variance, _FIRST_NOISE * variance, False)
    for term in model.terms if learning else ():
        term.unit.zero_()
    likelihood = PhysicalLikelihood(model, record)
    likelihood.substep = likelihood.substep or float(likelihood.rows[:, -1].max()) or 1.0
    unknowns = (likelihood.free & (likelihood.kinds != "noise")).sum()
    proper = sum(bool(own.given and own.given.prior) for own in likelihood.variables)
    if learning and 0 < unknowns - proper >= record.observed.sum():
        raise ValueError(
            f"y has {int(record.observed.sum())} measured values, for {unknowns} numbers to "
            "learn. Fix some of them, give them priors, or add data."
        )
    if learning and not fresh:
        starts = np.array([own.given.start if own.given else 0 for own in likelihood.variables])
        given = likelihood.bounds.points(1.0 * starts)
        lost = likelihood.bounds.bounded & (np.abs(likelihood.point - given) > _AT_BOUND)
        lost &= (likelihood.kinds != "noise") | (np.arange(len(lost)) < likelihood.edges[2])
        likelihood.point[lost] = given[lost]
    if len(record.lengths) > 1:
        _start_at_first_measurements(likelihood)
    _require_finite_start(likelihood)
    return likelihood


def _start_at_first_measurements(likelihood: PhysicalLikelihood) -> None:
    """One starting value cannot suit several experiments, but y may show the state."""
    model, record = likelihood.model, likelihood.record
    if model.likelihood is not None or not isinstance(model.observe, list):
        return
    values = np.full((likelihood.experiments, model.state_dim), np.nan)
    values[:, model.observe] = record.measured[record.starts].cpu().numpy()
    own = np.arange(len(likelihood.point)) >= likelihood.edges[5]
    bounds, flat = likelihood.bounds[own], values.flatten()
    usable = likelihood.free[own] & (bounds.low < flat) & (flat < bounds.high)
    likelihood.point[own] = np.where(usable, bounds.points(flat), likelihood.point[own])


def _require_finite_start(likelihood: PhysicalLikelihood) -> None:
    model, equations, record = likelihood.model, likelihood.equations, likelihood.record
    theta, first = (part[0] for part in likelihood.theta(likelihood.point[None]))
    u = likelihood.rows[record.starts, : model.input_dim]
    slopes = equations.derivative(first, u, equations.split(theta))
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
    poisson = isinstance(model.likelihood, PoissonLikelihood)
    if poisson and (moments > 1e4 * torch.clamp_min(record.y.max(), 1)).any():
        raise ValueError(
            f"The starting values give a rate of {float(moments.max()):.3g}, far above y. A "
            "PoissonLikelihood takes the log of the rate: observe=lambda x, u, p: x[..., 1].log()."
        )
