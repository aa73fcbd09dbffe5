"""The estimates of a fitted physical model."""

import numpy as np
import torch

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.data.residuals import correlations
from torchgpssm.diagnostics.estimates import Estimates
from torchgpssm.direct.curvature import Laplace
from torchgpssm.direct.scoring import restricted
from torchgpssm.physics.likelihood import PhysicalLikelihood


def laplace_of(
    likelihood: PhysicalLikelihood, point: Array, free: Flags, information: Array
) -> Laplace:
    """Over the `free` variables, whose `information` that is."""
    widening, start = np.ones(len(point)), likelihood.edges[4]
    for term in likelihood.equations.terms.values():
        share = float(term.variance(term.points).mean() / term.unit**2)
        widening[start : (start := start + len(term.weights))] = min(share, 1.0)
    variables = [own for own, flag in zip(likelihood.variables, free, strict=True) if flag]
    problem, count = restricted(likelihood.problem(), point, free), likelihood.record.observed.sum()
    return Laplace(problem, point[free], information, variables, int(count), widening[free])


def physical_estimates(
    likelihood: PhysicalLikelihood, point: Array, laplace: Laplace, notes: tuple[str, ...]
) -> Estimates:
    if has_correlated_residuals(likelihood, point):
        notes += (
            "The residuals follow their own past, so the equations miss something and these errors "
            "are too small. Allow for disturbances with process_noise=, or learn a missing term "
            "with unknown=.",
        )
    return Estimates(laplace, -float(likelihood.run(point[None]).losses.sum()), notes)


def has_correlated_residuals(likelihood: PhysicalLikelihood, point: Array) -> bool:
    found, record = likelihood.run(point[None]), likelihood.record
    residuals = likelihood.tensor(found.errors[..., 0] / np.sqrt(found.variances[..., 0]))
    experiment, residuals = record.first.cumsum(0), residuals.where(record.observed, torch.nan)
    # Errors as small as the integrator's are smooth, and are nothing to mend.
    visible = bool((found.errors[..., 0].std(0) > 1e-4 * likelihood.y_scale).any())
    return (
        visible
        and correlations(residuals, record.u[:, :0], experiment).coloured_output() is not None
    )
