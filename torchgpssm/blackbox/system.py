"""A state-space model whose f is affine plus a GP over learned tanh features.

    y = output · [x, u, 1] + e,    x⁺ = x + gain · e,    z = [x⁺, u, 1]
    x' = linear · z + readout · tanh(hidden · z) + v

The readout is the GP's weights, and `hidden` its kernel's hyper-parameters. With no gain and no v a
fit minimises the error of simulation; with a gain, that of the next step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from torchgpssm.array_types import Array, Flags


class Parts(NamedTuple):
    """Views of a matrix of weights, or of anything of its shape."""

    linear: Array  # (D, D + U + 1)
    readout: Array  # (D, H)
    gain: Array  # (D, P)
    hidden: Array  # (H, D + U + 1)
    output: Array  # (P, D + U + 1)


@dataclass(frozen=True)
class BlackBox:
    """For data of about unit size. Structures differ only in which weights are `free`."""

    weights: Array  # (D + H + P, D + U + 1 + H + P)
    free: Flags  # the same shape
    process_noise: Array  # (D,) variances of v
    noise: Array  # (P,) variances of e
    initial: Array  # (2, D), the first state's means and variances
    scales: Array  # (D,) the kernel's: the prior variance of each state's readout

    @staticmethod
    def of(parts: Parts, free: Parts | None = None) -> BlackBox:
        """Unless `free` says otherwise, the weights that are not zero are free."""
        weights, size = _joined(parts), len(parts.linear)
        mask = (weights if free is None else _joined(free)) != 0
        initial = np.stack([np.zeros(size), np.ones(size)])
        noise = np.full(len(parts.output), 0.1)
        return BlackBox(weights, mask, np.zeros(size), noise, initial, np.full(size, _FIRST_SCALE))

    @property
    def order(self) -> int:
        return len(self.process_noise)

    @property
    def units(self) -> int:
        return len(self.weights) - self.order - len(self.noise)

    @property
    def has_gain(self) -> bool:
        return bool(self.parts.gain.any())

    @property
    def parts(self) -> Parts:
        return self.split(self.weights)

    @property
    def dynamics(self) -> Array:
        """(D, D), the linear part's."""
        return self.weights[: self.order, : self.order]

    def split(self, matrix: np.ndarray) -> Parts:
        size, last = self.order, len(self.weights) - len(self.noise)
        width = matrix.shape[-1] - (len(self.weights) - size)
        states = matrix[..., :size, :]
        return Parts(
            states[..., :width],
            states[..., width : width + self.units],
            states[..., width + self.units :],
            matrix[..., size:last, :width],
            matrix[..., last:, :width],
        )

    def copy(self) -> BlackBox:
        """One whose arrays may be changed."""
        return BlackBox(*(array.copy() for array in vars(self).values()))

    def grown(self, states: int = 0, units: int = 0) -> BlackBox:
        """With further states and hidden units, whose weights are zero and not free."""
        size, (rows, columns), outputs = self.order, self.weights.shape, len(self.noise)
        places = [np.arange(count) for count in (rows, columns)]
        for place in places:
            place[size:] += states
            place[-outputs:] += units
        kept = np.ix_(*places)
        weights = np.zeros((rows + states + units, columns + states + units))
        free = np.zeros(weights.shape, bool)
        weights[kept], free[kept] = self.weights, self.free
        return BlackBox(
            weights,
            free,
            np.append(self.process_noise, np.zeros(states)),
            self.noise.copy(),
            np.hstack([self.initial, np.tile([[0.0], [1.0]], states)]),
            np.append(self.scales, np.full(states, _FIRST_SCALE)),
        )

    def transformed(self, basis: Array) -> BlackBox:
        """The same model with the states basis · x; its variances follow a diagonal basis only."""
        weights, size, squares = self.weights.copy(), self.order, basis**2
        weights[:size] = basis @ weights[:size]
        weights[:, :size] = np.linalg.solve(basis.T, weights[:, :size].T).T
        initial = np.stack([basis @ self.initial[0], squares @ self.initial[1]])
        return replace(
            self, weights=weights, process_noise=squares @ self.process_noise, initial=initial
        )


# Before the evidence has spoken, a hidden unit may move a state by a fifth of its spread.
_FIRST_SCALE = 0.04


def _joined(parts: Parts) -> Array:
    top, rest = np.hstack(parts[:3]), np.vstack(parts[3:])
    return np.vstack([top, np.pad(rest, ((0, 0), (0, top.shape[1] - rest.shape[1])))])


def radius(dynamics: Array) -> float:
    """The size of the largest pole."""
    # NumPy's wrapper takes several times as long as LAPACK does on a few states.
    if not math.isfinite(dynamics.sum()):
        return np.inf
    real, imaginary, *_ = lapack.dgeev(dynamics, compute_vl=0, compute_vr=0)
    return max(map(math.hypot, real.tolist(), imaginary.tolist()))


def with_poles_within(dynamics: Array, limit: float) -> Array:
    """The same modes, with those of a radius above `limit` scaled down to it."""
    poles, vectors = np.linalg.eig(dynamics)
    if np.abs(poles).max() <= limit:
        return dynamics
    limited = poles / np.maximum(1, np.abs(poles) / limit)
    return (vectors * limited @ np.linalg.pinv(vectors)).real
