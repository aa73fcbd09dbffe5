"""A few guarded iterations of torch's LBFGS, as an M-step takes."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.linalg import require_finite
from torchgpssm.model.coordinates import Coordinates
from torchgpssm.ranks import ALONE, RankGroup

# With more parameters than this, a few evaluations tell too little of their curvature to keep it.
_MOST_PARAMETERS = 100
# For those, LBFGS keeps so many of its own steps from one M-step to the next.
_MEMORY = 30
# In standard deviations: the first step's greatest length, and how near the optimum is near enough.
_LONGEST_STEP, _NEAR = 8.0, 0.3


class _Evaluation(NamedTuple):
    loss: float
    point: Array
    gradient: Array


def minimise(
    loss: Callable[[], Tensor],
    coordinates: Coordinates,
    iterations: int,
    share: RankGroup = ALONE,
    root: Tensor | None = None,
) -> Tensor | None:
    """Leave the parameters at the best finite point met, or untouched if an error escapes.

    LBFGS starts afresh, since its memory of another objective can stall it. But the curvature
    changes slowly, so it works in coordinates that earlier M-steps have whitened. A network has too
    many parameters for that, and gets the last steps of LBFGS's memory instead.

    Args:
        root: what the last call returned: a factor of the inverse Hessian in `coordinates`,
            or that memory.
    """
    if not (size := coordinates.size):
        return None
    is_large = size > _MOST_PARAMETERS
    whitener = None if root is None or root.shape != (size, size) else root.cpu().numpy()
    seen: list[_Evaluation] = []

    def evaluate(point: Array) -> _Evaluation:
        value = loss()
        gradient = coordinates.gradient(value, share)
        if not seen:
            require_finite(value + float(gradient.sum()), "The M-step's objective or its gradient")
        return _Evaluation(float(value.detach()), point, gradient)

    def whitened(gradient: Array) -> Array:
        return gradient if whitener is None else gradient @ whitener

    with torch.enable_grad():
        seen.append(evaluate(np.zeros(size)))
    # LBFGS's first step has length 1 at most. These units make it Newton's, if that is not long.
    slopes = np.abs(whitened(seen[0].gradient))
    unit = 1.0 if whitener is None else float(np.clip(slopes.sum(), 1, _LONGEST_STEP))
    position = torch.zeros(size, dtype=torch.float64, device="cpu", requires_grad=True)

    def closure() -> Tensor:
        step = unit * position.detach().numpy()
        point, found = step if whitener is None else whitener @ step, seen[0]
        if point.any():
            # The one answer from which the line search reliably backs off.
            found = failed = _Evaluation(math.inf, point, np.full(size, np.nan))
            # A trial point may lie outside the support of a prior or of a user's distribution.
            with suppress(ValueError, torch.linalg.LinAlgError):
                if np.isfinite(point).all():
                    coordinates.move_to(point)
                    found = evaluate(point)
            found = found if math.isfinite(found.loss + found.gradient.sum()) else failed
            if found is not failed:
                seen.append(found)
        position.grad = torch.from_numpy(whitened(found.gradient) / unit)
        return position.new_tensor(found.loss / unit**2)

    optimiser = torch.optim.LBFGS(
        [position],
        max_iter=iterations,
        max_eval=2 * iterations + 2,
        tolerance_grad=1e-4 if whitener is None else max(1e-4, _NEAR * min(2, slopes.max())) / unit,
        tolerance_change=1e-5 / unit**2,
        line_search_fn="strong_wolfe",
        history_size=_MEMORY,
    )
    memory = optimiser.state[position]
    if is_large and root is not None and root.ndim == 3 and root.shape[2] == size:
        _recall(memory, root.cpu(), torch.from_numpy(seen[0].gradient))
    try:
        optimiser.step(closure)
    except BaseException:
        coordinates.restore()
        raise
    best = min(seen, key=lambda found: found.loss)
    if best is seen[0]:
        coordinates.restore()
    else:
        coordinates.move_to(best.point)
    if not is_large:
        return torch.from_numpy(_updated(whitener, seen))
    pairs = [memory.get(name) for name in ("old_stps", "old_dirs")]
    return torch.stack([torch.stack(pair) for pair in pairs]) if all(pairs) else None


def _recall(memory: dict[str, Any], pairs: Tensor, gradient: Tensor) -> None:
    """Give LBFGS the steps and changes of gradient (2, n, size) of earlier M-steps."""
    steps, changes = pairs
    bends = (steps * changes).sum(1)
    memory.update(old_stps=[*steps], old_dirs=[*changes], ro=[*1 / bends], n_iter=1, func_evals=0)
    # With a last step of zero, no pair is made across the change of objective.
    memory.update(d=0 * gradient, t=1.0, prev_flat_grad=gradient.clone())
    memory.update(H_diag=bends[-1] / changes[-1].square().sum())


def _updated(root: Array | None, seen: list[_Evaluation]) -> Array:
    """By BFGS, from the steps between the evaluations."""
    eye = np.eye(len(seen[0].point))
    inverse = eye if root is None else root @ root.T
    for before, after in pairwise(seen):
        step, change = after.point - before.point, after.gradient - before.gradient
        if (bend := step @ change) > 1e-3 * np.linalg.norm(step) * np.linalg.norm(change):
            keep = eye - np.outer(step, change) / bend
            inverse = keep @ inverse @ keep.T + np.outer(step, step) / bend
    # Along a flat direction, such as the lengthscale of a GP of no size, steps must stay bounded.
    sizes, directions = np.linalg.eigh(inverse)
    return directions * np.sqrt(sizes.clip(1e-8, 25.0)) @ directions.T
