"""The part of a black box's innovations that is measurement noise.

A black box has one noise, its one-step error e, which both shows in y and moves the states. Data
cannot tell how much of it the sensor adds. So the measurement noise is taken to be the largest
white noise that y's spectrum leaves room for, and all the rest belongs to the signal.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.linalg import matvec, randn, semidefinite_root

# A predictor forgets within so many rows, or else so slowly that the rest hardly counts.
_LAGS = 128


class WhiteNoise(NamedTuple):
    """For P innovations.

    Attributes:
        variances: (P,) of the measurement noise v.
        weights: (lags, P, P) the mean of v[t] is the sum of weights[k] · e[t + k].
        roots: (lags, P, P) of the covariance of v[t], if the record has k more rows.
    """

    variances: Tensor
    weights: Tensor
    roots: Tensor

    @staticmethod
    def of(
        dynamics: Array, gain: Array, output: Array, errors: Array, like: Tensor
    ) -> "WhiteNoise":
        """For x' = dynamics · x + gain · e and y = output · x + e, with e's variances `errors`."""
        whitening = _whitening_filter(dynamics - gain @ output, gain, output)
        scaled = whitening / np.sqrt(errors)[:, None]
        response = np.fft.rfft(scaled, 8 * len(scaled), axis=0)
        precisions = response.conj().swapaxes(1, 2) @ response
        # Each output by itself leaves room for this much, and together they may leave less.
        alone = 1 / np.einsum("wpp->wp", precisions).real.max(0)
        variances = alone / np.linalg.eigvalsh(precisions * np.sqrt(np.outer(alone, alone))).max()
        weights = variances[:, None] * whitening.swapaxes(1, 2) / errors
        covariances = np.diag(variances) - (weights @ whitening * variances).cumsum(0)
        roots = semidefinite_root(like.new_tensor(covariances))
        return WhiteNoise(like.new_tensor(variances), like.new_tensor(weights), roots)

    def drawn(self, errors: Tensor, lengths: tuple[int, ...], generator: torch.Generator) -> Tensor:
        """v (..., T, P) given the innovations of those experiments; right row by row."""
        rows_left = np.concatenate([np.arange(length)[::-1] for length in lengths])
        left = torch.from_numpy(rows_left).to(errors.device)
        roots = self.roots[left.clamp_max(len(self.roots) - 1)]
        noise = matvec(roots, randn(errors.shape, errors, generator))
        for lag, weights in enumerate(self.weights[: max(lengths)]):
            later = errors.roll(-lag, -2) * (left >= lag)[:, None]
            noise = noise + later @ weights.T
        return noise


def _whitening_filter(closed_loop: Array, gain: Array, output: Array) -> Array:
    """(lags, P, P) the impulse response from y to its innovations."""
    taps, reached = [np.eye(len(output))], gain
    while len(taps) < _LAGS and 1e-6 < np.abs(reached).max(initial=0) < 1e6:
        taps.append(-output @ reached)
        reached = closed_loop @ reached
    return np.array(taps)
