"""The M-step: a few guarded iterations of torch's LBFGS."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchgpssm.learning.coordinates import Coordinates
from torchgpssm.linalg import require_finite
from torchgpssm.share import ALONE, Share


def minimise(
    loss: Callable[[], Tensor], coordinates: Coordinates, iterations: int, share: Share = ALONE
) -> None:
    """Leave the parameters at the best finite point met, or untouched if an error escapes."""
    if not coordinates.parameters:
        return
    point = coordinates.origin.clone().requires_grad_()
    best: list[tuple[float, Tensor]] = []

    def closure() -> Tensor:
        found = None
        if not best:
            found = evaluate()
            require_finite(found[0] + found[1].sum(), "The M-step's objective or its gradient")
        elif math.isfinite(point.detach().sum()):
            coordinates.move_to(point)
            # A trial point may lie outside the support of a prior or of a user's distribution.
            with suppress(ValueError, torch.linalg.LinAlgError):
                found = evaluate()
        if found is None or not math.isfinite(found[0] + found[1].sum()):
            # The one answer from which the line search reliably backs off.
            found = point.new_tensor(torch.inf), torch.full_like(point, torch.nan)
        elif not best or float(found[0]) < best[-1][0]:
            best.append((float(found[0]), point.detach().clone()))
        value, point.grad = found
        return value

    def evaluate() -> tuple[Tensor, Tensor]:
        value = loss()
        return value.detach(), share.total(coordinates.gradient(value))

    # Curvature kept from another objective can stall the search, so each M-step starts afresh.
    optimiser = torch.optim.LBFGS(
        [point],
        max_iter=iterations,
        max_eval=2 * iterations + 2,
        tolerance_grad=1e-4,
        tolerance_change=1e-5,
        line_search_fn="strong_wolfe",
    )
    try:
        optimiser.step(closure)
    finally:
        coordinates.restore()
    if len(best) > 1:
        coordinates.move_to(best[-1][1])
