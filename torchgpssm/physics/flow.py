"""A fitted physical model's states from one row to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.compiled.step_control import Rules
from torchgpssm.direct.filter import Advance, Moved
from torchgpssm.linalg import identity, matvec, semidefinite_root
from torchgpssm.model.normal import Normal
from torchgpssm.physics.equations import Equations
from torchgpssm.physics.integrator import Integration, Integrator
from torchgpssm.physics.likelihood import PhysicalLikelihood

# Of each state's spread. A sampler needs a density, even for a state that no noise reaches.
_LEAST_DEVIATION = 1e-4
# Of a state's peak in training: the least size by which its errors are judged.
_LEAST_PEAK = 1e-3
# Noise is added at the usual interval, and in a long gap so many times.
_MOST_PIECES = 32


@dataclass(frozen=True)
class Flow:
    """S transitions, one for each row of `theta` (S, p).

    Its inputs are rows of `equations.spans`; or plain u, which is then held for `interval`.

    Attributes:
        scale, peaks: (D,) the spread and the greatest size of each state in training.
        limits: (2, D) the bounds of the states that kept within them in training, if any did.
        is_strict: a state that cannot be moved on is an error, and not NaN.
    """

    equations: Equations
    integrator: Integrator
    rules: Rules
    theta: Tensor
    interval: float
    training_interval: float
    scale: Tensor
    peaks: Tensor
    limits: Tensor | None
    is_strict: bool = True

    @staticmethod
    def of(likelihood: PhysicalLikelihood, points: Array, x: Tensor) -> Flow:
        """At points (S, p), where the states in training were x (T, D)."""
        peaks, size = x.abs().amax(0), x.shape[1]
        spread = x.std(0, correction=0) + 1e-6 * peaks
        low, high = likelihood.tensor(likelihood.variables.bounds.pairs[-size:].T.copy())
        limits = torch.stack(
            [low.where(x.amin(0) >= low, -np.inf), high.where(x.amax(0) <= high, np.inf)]
        )
        return Flow(
            likelihood.equations,
            likelihood.integrator,
            likelihood.rules,
            likelihood.theta_of_new_data(points),
            likelihood.interval,
            likelihood.interval,
            spread.where(spread > 0, 1.0),
            peaks,
            limits if limits.isfinite().any() else None,
        )

    def __len__(self) -> int:
        return len(self.theta)

    def at(self, theta: Tensor) -> Flow:
        return replace(self, theta=theta)

    def with_least_noise(self) -> Flow:
        """With a trace of process noise on every state, without which no step can be undone."""
        theta, least = self.theta.clone(), (_LEAST_DEVIATION * self.scale).square()
        self.equations.split(theta).process_noise[:] += least / self.training_interval
        return self.at(theta)

    def integration(self) -> Integration:
        return Integration(self.integrator, self.rules, _LEAST_PEAK * self.peaks)

    def rows(self, inputs: Tensor) -> Tensor:
        """Inputs (..., ·) as `equations.spans` has them."""
        if inputs.shape[-1] > self.equations.model.input_dim:
            return inputs
        return torch.cat(
            [inputs, inputs, inputs.new_full((*inputs.shape[:-1], 1), self.interval)], -1
        )

    def moved(self, x: Tensor, inputs: Tensor, theta: Tensor, noisy: bool = False) -> Moved:
        """From x (n, D), under theta (n, p)."""
        integration = self.integration()
        found = self.step(integration.advance, x, self.rows(inputs), theta, noisy)
        if self.is_strict:
            integration.require_success("The next state cannot be found")
        return found

    def step(self, advance: Advance, x: Tensor, rows: Tensor, theta: Tensor, noisy: bool) -> Moved:
        """The jump, and then on to the next row."""
        if not (noisy and self.integrator.field.jump):
            return advance(self.jumped(x, rows, theta), rows, theta, noisy)
        x, slope = self.integrator.jumps[1](x, rows, theta).tensor_split([x.shape[1]], 1)
        moved = advance(x, rows, theta, True)
        return moved._replace(slope=moved.slope @ slope.reshape(moved.slope.shape))

    def jumped(self, x: Tensor, rows: Tensor, theta: Tensor) -> Tensor:
        return self.integrator.jumps[0](x, rows, theta) if self.integrator.field.jump else x

    def pieces(self, span: float) -> int:
        """Of a row, for `disturbed`."""
        return min(max(1, math.ceil(span / self.training_interval - 0.5)), _MOST_PIECES)

    def disturbed(
        self, advance: Advance, x: Tensor, rows: Tensor, theta: Tensor, white: Tensor
    ) -> Tensor:
        """The next x (n, D) with process noise, from normal draws (pieces, n, D)."""
        count, width, x = len(white), rows.shape[1] // 2, self.jumped(x, rows, theta)
        u, following, span = rows.split([width, width, 1], 1)
        change = (following - u) * ((self.equations.model.hold == "linear") / count)
        for i, draws in enumerate(white):
            piece = torch.cat([u + i * change, u + (i + 1) * change, span / count], 1)
            moved = advance(x, piece, theta, True)
            x = self.reflected(moved.x + matvec(semidefinite_root(moved.noise), draws), moved.x)
        return x

    def reflected(self, x: Tensor, center: Tensor) -> Tensor:
        """Draws (..., D), mirrored at those `limits` within which their `center` lies.

        So noise takes no state past a bound, but the equations may.
        """
        if self.limits is None:
            return x
        low, high = self.limits
        low, high = low.where(center >= low, -torch.inf), high.where(center <= high, torch.inf)
        return (x + 2 * (low - x).clamp_min(0) - 2 * (x - high).clamp_min(0)).clamp(low, high)

    def values(self, z: Tensor) -> Tensor:
        """Each transition's next state (S, n, D) from z (S or 1, n, d), with no noise."""
        return self.moved(*self._flat(z)).x.unflatten(0, (len(self), -1))

    def predict(self, z: Tensor, noise: bool = False) -> Normal:
        """The same as Gaussians, which with `noise` have a density."""
        if not noise:
            return Normal(self.values(z), torch.zeros_like(self.scale))
        mean, spread, _ = (
            p.unflatten(0, (len(self), -1)) for p in self.moved(*self._flat(z), True)
        )
        least = (_LEAST_DEVIATION * self.scale).square().diag()
        return Normal(mean, spread * (1 + 1e-8 * identity(len(least), least)) + least, True)

    def _flat(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        flat, size = z.expand(len(self), -1, -1).flatten(0, 1), len(self.scale)
        return flat[:, :size], flat[:, size:], self.theta.repeat_interleave(z.shape[-2], 0)
