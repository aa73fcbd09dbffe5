"""New data's values of the numbers that each experiment has for itself."""

import numpy as np

from torchgpssm.array_types import Array
from torchgpssm.direct.curvature import whitened
from torchgpssm.model.free import Bounds

_NEWTON_STEPS = 8


def like_experiments(points: Array, bounds: Bounds) -> Array:
    """Coordinates (1 + S, k) from those (1 + S, experiments, k) of the best fit and S draws.

    The first is at the mean of the best values. The others scatter about it as those values do,
    and as their mean is in doubt, within the `bounds`.
    """
    values = bounds.values(points)
    found, (count, experiments, _) = bounds.points(values.mean(1)), points.shape
    if count == 1 or experiments == 1:
        return found
    mean = values[0].mean(0)
    offsets = (values[0] - mean) / bounds.slopes(found[0]).clip(1e-300) / (experiments - 1) ** 0.5
    root = np.linalg.qr(offsets, "r")
    half = whitened(np.random.default_rng(0).standard_normal((count // 2, len(root))))
    drawn = found[1:] + np.vstack([half, -half])[: count - 1] @ root
    # Scatter in a logarithm would raise the mean.
    for _ in range(_NEWTON_STEPS):
        drawn -= (bounds.values(drawn).mean(0) - mean) / bounds.slopes(drawn).mean(0).clip(1e-300)
    return np.vstack([found[:1], drawn])
