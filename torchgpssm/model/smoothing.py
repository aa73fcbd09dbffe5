"""Smoothing draws of a linearised model's states."""

import numpy as np

from torchgpssm.array_types import Array, Flags


def sample_backwards(
    filtered: tuple[Array, Array],
    step: tuple[Array, Array, Array],
    first: Flags,
    count: int,
    rng: np.random.Generator,
    following_draws: Array | None = None,
) -> Array:
    """Smoothing draws (T, D, count) of a linearised model.

    Args:
        filtered: each state's mean (T, D) and covariance, after its row's y.
        step: from that mean, the next state (T, D), its Jacobian and its noise's covariance.
        following_draws: (D, count) of the next row, if the last experiment goes on.
    """
    (mean, covariance), (following, slope, noise) = filtered, step
    # Nothing follows an experiment's last state.
    slope = slope * ~np.append(first[1:], following_draws is None)[:, None, None]
    cross = slope @ covariance
    ahead, scale = _correlations(cross @ slope.swapaxes(1, 2) + noise)
    gain = (np.linalg.solve(ahead, cross / scale) / scale).swapaxes(1, 2)
    # Correcting a joint draw of this state and the next needs no factor of a near-singular matrix.
    before, pushes = (
        sizes * np.linalg.cholesky(matrix) @ rng.standard_normal((*mean.shape, count))
        for matrix, sizes in map(_correlations, (covariance, noise))
    )
    x = mean[..., None] + before - gain @ (following[..., None] + slope @ before + pushes)
    if following_draws is not None:
        x[-1] += gain[-1] @ following_draws
    for t in range(len(x) - 2, -1, -1):
        x[t] += gain[t] @ x[t + 1]
    return x


def _correlations(covariance: Array) -> tuple[Array, Array]:
    """Those of (..., D, D), made positive definite, and the standard deviations (..., D, 1)."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance).clip(1e-200))[..., None]
    matrix = (covariance / scale / scale.swapaxes(-1, -2)).clip(-1, 1)
    size = matrix.shape[-1]
    lowest = np.linalg.eigvalsh(matrix)[..., :1, None].clip(max=0)
    return matrix + (1e-9 - lowest) * np.eye(size), scale
