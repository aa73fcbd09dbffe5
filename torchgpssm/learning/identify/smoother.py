"""Kalman recursions for a batch of predictors with noise, linearised as they go.

The full state is [x, n], and y = output · z + n[first of each channel] + N(0, R). Each channel's n
is an autoregression in observer form, where noise on every state still gives the same spectrum;
the companion form would need a singular Q, on which no particle sampler can move.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpssm.learning.identify.predictor import Predictors, Windows, linearise
from torchgpssm.linalg import cholesky, identity, matvec, randn
from torchgpssm.record import Record


class Disturbance(NamedTuple):
    """For C members with P channels of at most p lags. Lag j of channel i is state j · P + i."""

    dynamics: Tensor  # (C, p·P, p·P)
    process_noise: Tensor  # (C, D + p·P)
    noise: Tensor  # (C, P)
    lags: Tensor  # (C,) how many each member uses
    spread: Tensor  # (C, D + p·P) the variance of a state about which nothing is known yet

    def observation(self, models: Predictors) -> Tensor:
        """(C, P, D + p·P)."""
        first = identity(self.dynamics.shape[-1], self.noise)[: self.noise.shape[-1]]
        on_lags = first * (self.lags > 0)[:, None, None]
        return torch.cat([models.output[..., : models.state_dim], on_lags], dim=-1)

    def extend(self, jacobian: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """From the linearised step of x, (..., C, W, D, D) and (..., C, W, D), that of [x, n]."""
        states, extra = offset.shape[-1], self.dynamics.shape[-1]
        lower = pad(self.dynamics[:, None], (states, 0, states, 0))
        return pad(jacobian, (0, extra, 0, extra)) + lower, pad(offset, (0, extra))


def tangent(models: Predictors, z: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix and offset of the step of x, linearised at z (L, C, W, ·)."""
    units, _, jacobian = linearise(models, z)
    step = z @ models.linear.mT + units @ models.readout.mT
    return jacobian, step - matvec(jacobian, z[..., : models.state_dim])


class KalmanPass(NamedTuple):
    means: list[Tensor]  # filtered, each (C, W, S)
    covariances: list[Tensor]
    errors: Tensor  # (L, C, W, P)
    variances: Tensor


def kalman(
    models: Predictors,
    noise: Disturbance,
    windows: Windows,
    step: Callable[[int, Tensor], tuple[Tensor, Tensor]],
    mean: Tensor,
    variance: Tensor,
) -> KalmanPass:
    """Filter from `mean` (C, W, S) and `variance` (C, S), one channel at a time.

    `step(t, mean)` gives the matrix and offset from row t to the next.
    """
    covariance, process = (torch.diag_embed(v)[:, None] for v in (variance, noise.process_noise))
    rows, levels = noise.observation(models)[:, None].unbind(-2), noise.noise[:, None].unbind(-1)
    target = windows.y - windows.drive @ models.output.mT[:, models.state_dim :]
    means, covariances, errors, variances = [], [], [], []
    for t, (wanted, seen) in enumerate(zip(target, windows.scored, strict=True)):
        for channel, (row, level) in enumerate(zip(rows, levels, strict=True)):
            cross = matvec(covariance, row)
            errors.append(wanted[..., channel] - (mean * row).sum(-1))
            variances.append(((cross * row).sum(-1) + level).expand_as(errors[-1]))
            gain = cross * (seen[..., channel] / variances[-1]).unsqueeze(-1)
            mean = torch.addcmul(mean, gain, errors[-1].unsqueeze(-1))
            covariance = covariance - gain.unsqueeze(-1) * cross.unsqueeze(-2)
        means.append(mean)
        covariances.append(covariance)
        matrix, offset = step(t, mean)
        mean, covariance = matvec(matrix, mean) + offset, matrix @ covariance @ matrix.mT
        covariance = torch.add(process, covariance + covariance.mT, alpha=0.5)

    def by_channel(values: list[Tensor]) -> Tensor:
        return torch.stack(values).unflatten(0, (len(target), -1)).movedim(1, -1)

    return KalmanPass(means, covariances, by_channel(errors), by_channel(variances))


def draw_states(
    models: Predictors, noise: Disturbance, record: Record, generator: torch.Generator
) -> Tensor:
    """(C, T, D + p·P) a draw from each member's extended Kalman smoother.

    A smoothed mean would not do: its steps are too regular, and the M-step would shrink Q.
    """
    pieces = []
    for experiment in record.experiments():
        windows = Windows.of(experiment)
        shape = (len(experiment), len(noise.lags), 1, noise.process_noise.shape[-1])
        white = randn(shape, record.y, generator)
        path = _draw(models, noise, windows, None, white)
        # Later passes linearise along the last draw, so that it obeys the nonlinear steps.
        for _ in range(2):
            path = _draw(models, noise, windows, path, white)
        pieces.append(path[:, :, 0].transpose(0, 1))
    return torch.cat(pieces, dim=1)


def _draw(
    models: Predictors, noise: Disturbance, windows: Windows, around: Tensor | None, white: Tensor
) -> Tensor:
    drive = windows.drive.expand(-1, len(noise.lags), -1, -1)

    def linearised(states: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        z = torch.cat([states[..., : models.state_dim], drive[rows]], dim=-1)
        return noise.extend(*tangent(models, z))

    def step(t: int, mean: Tensor) -> tuple[Tensor, Tensor]:
        if around is not None:
            return matrix[t], offset[t]
        own_matrix, own_offset = linearised(mean[None], slice(t, t + 1))
        return own_matrix[0], own_offset[0]

    if around is not None:
        matrix, offset = linearised(around, slice(None))
    start = torch.zeros_like(white[0]), noise.spread
    mean, covariance = map(torch.stack, kalman(models, noise, windows, step, *start)[:2])
    if around is None:
        matrix, offset = linearised(mean, slice(None))

    process = torch.diag_embed(noise.process_noise)[:, None]
    gain = torch.linalg.solve(matrix @ covariance @ matrix.mT + process, matrix @ covariance).mT
    gain[-1] = 0
    rest = identity(mean.shape[-1], mean) - gain @ matrix
    spread = rest @ covariance @ rest.mT + gain @ process @ gain.mT
    # Where rounding defeats the factorisation, that row of the start goes without noise.
    root = cholesky(spread + 1e-6 * process).nan_to_num(0.0)
    bases = matvec(rest, mean) - matvec(gain, offset) + matvec(root, white)
    path = [torch.zeros_like(mean[0])]
    for base, pull in zip(bases.flip(0), gain.flip(0), strict=True):
        path.append(base + matvec(pull, path[-1]))
    return torch.stack(path[:0:-1])
