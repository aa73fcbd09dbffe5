"""How finely a physical model must be integrated."""

import numpy as np
import torch

from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import join
from torchgpssm.direct.batched import differenced
from torchgpssm.direct.filter import Filtered
from torchgpssm.errors import NumericalError
from torchgpssm.linalg import evenly_spaced
from torchgpssm.physics.likelihood import Added, PhysicalLikelihood

# Substeps a row: the most that a stiff model gets, and how many more than stability asks for.
MOST_SUBSTEPS, _FOR_ACCURACY = 2048, 32
# In standard errors, the most that the integrator may move an estimate.
_TOLERANCE = 0.02


def choose_substep(
    likelihood: PhysicalLikelihood, point: Array, added: Added | None = None, shortest: float = 0.0
) -> bool:
    """Halve `likelihood.substep` until that changes nothing. Returns whether it came to that."""
    longest, usual = float(likelihood.rows[:, -1].max()) or 1.0, _usual_interval(likelihood)
    likelihood.substep, limit, before = longest, None, np.inf
    coarse = likelihood.run(point[None], 1, added)
    while True:
        likelihood.substep /= 2
        fine = likelihood.run(point[None], 1, added)
        change, spread = _changes(coarse, fine, likelihood)
        # At a kink in the equations the errors fall slowly, but they have no pattern to mislead.
        # And on the way to a start, with added noise, only their size matters.
        rough = (change > before / 6 or added) and change < 0.05 * fine.errors.size**0.5
        if (change < _TOLERANCE or rough) and spread < (0.1 if added else 0.01):
            likelihood.substep *= 2
            return True
        if limit is None and likelihood.substep < usual / 4:
            counts = _FOR_ACCURACY * max(1.0, fastest_rate(likelihood, point, fine) * usual)
            limit = usual / min(counts, MOST_SUBSTEPS)
        if likelihood.substep <= max(shortest, limit or 0.0):
            if change == np.inf:
                likelihood.substep *= _FOR_ACCURACY / 2  # Shorter steps are no cure for this.
            return bool(change < 1)
        coarse, before = fine, change


def require_integrable(likelihood: PhysicalLikelihood, point: Array, found: Filtered) -> None:
    """Refuse a model that is too stiff at this point."""
    rate, usual = fastest_rate(likelihood, point, found), _usual_interval(likelihood)
    if rate * usual > MOST_SUBSTEPS:
        raise NumericalError(
            f"The model is too stiff: it has a time constant of {1 / rate:.3g}, and rows are "
            f"{usual:.3g} apart. Check the units of time and of the starting values, or replace "
            "the fast state by the value at which it rests."
        )


def fastest_rate(likelihood: PhysicalLikelihood, point: Array, found: Filtered) -> float:
    """The largest size of an eigenvalue of the equations, at the first states and later ones."""
    (theta, first), equations = likelihood.theta(point[None]), likelihood.equations
    rows = evenly_spaced(len(likelihood.rows), 16, first)
    x = likelihood.tensor(found.states[0][:, 0])[rows]
    if not np.isfinite(found.losses).all():
        x = first[0, :1].expand_as(x)
    u, parts = likelihood.rows[rows, : likelihood.model.input_dim], equations.split(theta[0])
    size = x.shape[1]
    slopes = differenced(
        lambda z: equations.derivative(z[:, :size], z[:, size:], parts), join(x, u), size
    )
    return float(torch.linalg.eigvals(slopes.nan_to_num(0.0, 0.0, 0.0).cpu()).abs().max())


def _usual_interval(likelihood: PhysicalLikelihood) -> float:
    return float(likelihood.rows[:, -1].mean()) or 1.0


@np.errstate(all="ignore")
def _changes(
    coarse: Filtered, fine: Filtered, likelihood: PhysicalLikelihood
) -> tuple[float, float]:
    """The length of the change in the whitened errors, and the usual one in their variances."""
    variances = fine.variances + (1e-4 * likelihood.y_scale[:, None]) ** 2
    change = np.sqrt(((coarse.errors - fine.errors) ** 2 / variances).sum())
    spread = np.sqrt((((coarse.variances - fine.variances) / variances) ** 2).mean())
    return (float(change), float(spread)) if np.isfinite(change + spread) else (np.inf, np.inf)
