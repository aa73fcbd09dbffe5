"""Kalman's two steps for a Gaussian over a state and the weights of its model, by sigma points.

The weights are whitened, so that their prior is N(0, I). Those on which f depends linearly need no
sigma points of their own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from torchgpssm.array_types import Array


class Gaussian(NamedTuple):
    """Over [x, weights]."""

    mean: Array
    covariance: Array


class SigmaPoints(NamedTuple):
    """Over the first entries of a Gaussian, with the others at their conditional means.

    Attributes:
        points: (K, n), of which the first is the mean.
        root: (n, entries) the covariance's factor for those entries.
        slopes: (entries, K), which takes values at the points to their slopes along the root.
    """

    points: Array
    root: Array
    shares: Array
    slopes: Array
    offsets: Array

    def regressed(self, values: Array) -> tuple[Array, Array, Array]:
        """Of values (K, m): their mean, their slopes (m, entries), and the covariance left over."""
        mean = self.shares @ values
        slopes = self.slopes @ (values := values - mean)
        rest = values - self.offsets @ slopes
        return mean, slopes.T, rest.T * self.shares @ rest


@functools.cache
def _rule(size: int, spread: float) -> tuple[Array, Array, Array]:
    if size == 1:
        nodes, shares = (
            part[[3, 0, 1, 2, 4, 5, 6]] for part in np.polynomial.hermite_e.hermegauss(7)
        )
        nodes, shares = nodes[:, None], shares / shares.sum()
    else:
        reach = max(3, size)
        nodes = reach**0.5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        shares = np.append(1 - size / reach, np.full(2 * size, 0.5 / reach))
    return shares, nodes.T * shares / spread, spread * nodes


def sigma_points(gaussian: Gaussian, entries: int, spread: float) -> SigmaPoints:
    """With a small `spread` they give the derivatives, and the filter is the extended one."""
    mean, covariance = gaussian
    scale = np.sqrt(
        np.maximum(covariance.diagonal()[:entries], (1e-9 * mean[:entries]) ** 2 + 1e-200)
    )
    columns = covariance[:, :entries] / scale
    correlations = columns[:entries] / scale[:, None]
    for jitter in (1e-10, 1e-6, 1e-2):
        correlations.flat[:: entries + 1] = 1 + jitter
        factor, failed = lapack.dpotrf(correlations, lower=1)
        if not failed:
            break
    root = lapack.dtrtrs(factor, columns.T, lower=1)[0].T
    root[:entries] = scale[:, None] * factor
    shares, slopes, offsets = _rule(entries, spread)
    return SigmaPoints(mean + offsets @ root.T, root, shares, slopes, offsets)


class StepMoments(NamedTuple):
    """At K sigma points."""

    following: Array  # (K, D), but for the linear weights
    noise: Array  # (K or 1, D, D)
    features: Array | None = None  # (K, D, linear weights)


def moved(gaussian: Gaussian, at: SigmaPoints, step: StepMoments) -> Gaussian:
    (following, noise, features), (mean, covariance) = step, map(np.copy, gaussian)
    size, entries = following.shape[1], at.root.shape[1]
    noise = noise[0] if len(noise) == 1 else (noise.T @ at.shares)
    cross = np.zeros((size, len(mean) - size))
    if features is not None:
        following = following + (features @ at.points[:, entries:, None])[..., 0]
        left = covariance[entries:, entries:] - at.root[entries:] @ at.root[entries:].T
        pulls = features @ left
        cross = (pulls.T @ at.shares).T
        noise = noise + (pulls @ features.swapaxes(1, 2)).T @ at.shares
    mean[:size], slopes, rest = at.regressed(following)
    covariance[:size, :size] = slopes @ slopes.T + rest + (noise + noise.T) / 2
    covariance[:size, size:] = cross + slopes @ at.root[size:].T
    covariance[size:, :size] = covariance[:size, size:].T
    return Gaussian(mean, covariance)


class Expectation(NamedTuple):
    """Of y."""

    mean: Array
    covariance: Array
    cross: Array  # (n, P) with the Gaussian


def expected(at: SigmaPoints, moments: Array, outputs: int) -> Expectation:
    """From y's `output_moments` (K, ·) at the points."""
    mean, slopes, covariance = at.regressed(moments[:, :outputs])
    noise = at.shares @ moments[:, outputs:]
    noise = np.diag(noise) if len(noise) == outputs else noise.reshape(outputs, outputs)
    return Expectation(mean, covariance + noise + slopes @ slopes.T, at.root @ slopes.T)


def conditioned(gaussian: Gaussian, outputs: Expectation, y: Array) -> tuple[Gaussian, float]:
    """Given y with NaN in its gaps; and y's log-density, up to a constant."""
    if not (seen := y == y).any():
        return gaussian, 0.0
    factor = lapack.dpotrf(outputs.covariance[seen][:, seen], lower=1)[0]
    both = np.vstack([outputs.cross, y - outputs.mean])[:, seen]
    white = lapack.dtrtrs(factor, both.T, lower=1)[0]
    gain, errors = white[:, :-1].T, white[:, -1]
    density = -float(errors @ errors / 2 + np.log(factor.diagonal()).sum())
    return Gaussian(gaussian.mean + gain @ errors, gaussian.covariance - gain @ gain.T), density


def with_lost_state(gaussian: Gaussian, variances: Array) -> Gaussian:
    """The state gains those `variances` (D,), and tells nothing of the weights."""
    covariance, size = gaussian.covariance.copy(), len(variances)
    covariance[:size, size:] = covariance[size:, :size] = 0
    covariance[:size, :size] += np.diag(variances)
    return Gaussian(gaussian.mean, covariance)


def with_doubtful_move(gaussian: Gaussian, state: Array) -> Gaussian:
    """At that `state` (D,), and as unsure of the way there as the way is long."""
    (mean, covariance), size = map(np.copy, gaussian), len(state)
    covariance[:size, :size] += np.outer(state - mean[:size], state - mean[:size])
    mean[:size] = state
    return Gaussian(mean, covariance)


def faded(gaussian: Gaussian, size: int, rate: float) -> Gaussian:
    """Each variance v of the weights gains rate · v (1 − v), so none passes the prior's."""
    covariance = gaussian.covariance.copy()
    block = covariance[size:, size:]
    block += rate * (block - block @ block.T)
    return Gaussian(gaussian.mean, covariance)


def with_eigenvalues(covariance: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    matrix = vectors * function(values.clip(1e-14)) @ vectors.T
    return (matrix + matrix.T) / 2
