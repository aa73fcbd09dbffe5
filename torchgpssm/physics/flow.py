"""A physical model's states from one row to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgpssm.direct.batched import Batched, Examples, Parametric
from torchgpssm.direct.filter import carried
from torchgpssm.linalg import identity, jacobians
from torchgpssm.model.normal import Normal
from torchgpssm.physics.equations import Equations, require_few_substeps, with_substeps

# Of each state's spread. A sampler needs a density, even for a state that no noise reaches.
_LEAST_DEVIATION = 1e-4


@dataclass(frozen=True)
class Flow:
    """S transitions, one for each row of `theta` (S, p).

    Its inputs are rows of `equations.spans`; or plain u, which is then held for `interval`.

    Attributes:
        scale: (D,) the spread of each state.
    """

    equations: Equations
    theta: Tensor
    substep: float
    interval: float
    scale: Tensor
    step: Batched
    linearised_step: Batched

    @staticmethod
    def of(
        equations: Equations, theta: Tensor, substep: float, rows: Tensor, x: Tensor, compiled: bool
    ) -> Flow:
        """For a record's `rows` (T, 2U + 1), on which the states were x (T, D)."""
        model = Parametric(equations.step, equations.noise, equations.observe)
        inputs = torch.nn.functional.pad(with_substeps(rows, substep), (0, 1))
        points = Examples.near(x[len(x) // 2], inputs, theta[0]) if compiled else None
        steps = (Batched(function, model, points) for function in (_step, _linearised_step))
        spans, spread = rows[:, -1], x.std(0, correction=0) + 1e-6 * x.abs().amax(0)
        usual = float(spans[spans > 0].median().nan_to_num(substep))
        return Flow(equations, theta, substep, usual, spread.where(spread > 0, 1.0), *steps)

    def __len__(self) -> int:
        return len(self.theta)

    def at(self, theta: Tensor) -> Flow:
        return replace(self, theta=theta)

    def advance(
        self, x: Tensor, inputs: Tensor, theta: Tensor, white: Callable[[], Tensor] | None = None
    ) -> Tensor:
        """The next x (n, D), under theta (n, p). `white` gives normal draws (2, n, D) for noise."""
        rates = self.equations.split(theta).process_noise
        for row, active in self._substeps(inputs):
            if white is None:
                x = torch.where(active, self.step(x, row, theta), x)
                continue
            # Two pushes, before the step and after it, with the covariance of `Equations.noise`.
            first, second = white() * (rates * row[:, -3:-2] / row[:, -2:-1] / 3).sqrt()
            moved = self.step(x + first, row, theta) + first / 2 + 0.75**0.5 * second
            x = torch.where(active, moved, x)
        return x

    def linearised(self, x: Tensor, inputs: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next x (n, D) with no noise, its Jacobian, and the noise's covariance (n, D, D)."""
        size, x = x.shape[1], x.detach()
        for done, (row, active) in enumerate(self._substeps(inputs.detach())):
            found = self.linearised_step(x, row, theta)
            slope, noise = found[:, size:].unflatten(1, (2, size, size)).unbind(1)
            if done == 0:
                x, whole, covariance = found[:, :size], slope, noise
                continue
            x, both = torch.where(active, found[:, :size], x), active[..., None]
            whole = torch.where(both, slope @ whole, whole)
            covariance = torch.where(both, carried(covariance, slope) + noise, covariance)
        return x, whole, covariance

    def values(self, z: Tensor) -> Tensor:
        """Each transition's next state (S, n, D) from z (S or 1, n, d), with no noise."""
        return self.advance(*self._flat(z)).unflatten(0, (len(self), -1))

    def predict(self, z: Tensor, noise: bool = False) -> Normal:
        """The same as Gaussians, which with `noise` have a density."""
        if not noise:
            return Normal(self.values(z), torch.zeros_like(self.scale))
        mean, _, spread = (p.unflatten(0, (len(self), -1)) for p in self.linearised(*self._flat(z)))
        least = (_LEAST_DEVIATION * self.scale).square().diag()
        spread = spread * (1 + 1e-8 * identity(len(least), least)) + least
        return Normal(self.values(z) if z.requires_grad else mean, spread, True)

    def mean_function(self, z: Tensor) -> Tensor:
        """The first transition's next state (n, D) from [x, u], in plain torch."""
        x, u = z[:, : len(self.scale)], z[:, len(self.scale) :]
        if self.step.obstacle:
            return self.advance(x, u, self.theta[:1].expand(len(z), -1))
        for _ in range(self.substeps):
            x = self.equations.step(x, self._held(u), self.theta[0])
        return x

    @property
    def substeps(self) -> int:
        """Of one `interval`."""
        require_few_substeps(self.interval / self.substep, self.substep)
        return max(1, math.ceil(self.interval / self.substep - 1e-6))

    def linear_substep(self, z: Tensor) -> Tensor:
        """One of those from [x, u], in plain torch: the state, and its noise's covariance."""
        inputs, theta = self._held(z[:, len(self.scale) :]), self.theta[0]
        x, slope = jacobians(
            lambda own: self.equations.step(own, inputs, theta), z[:, : len(self.scale)]
        )
        return torch.cat([x, self.equations.noise(slope, inputs, theta).flatten(1)], 1)

    def _held(self, u: Tensor) -> Tensor:
        timing = self.theta.new_tensor([self.interval, self.substeps, 0]).expand(u.shape[0], -1)
        return torch.cat([u, u, timing], 1)

    def _flat(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        flat, size = z.expand(len(self), -1, -1).flatten(0, 1), len(self.scale)
        return flat[:, :size], flat[:, size:], self.theta.repeat_interleave(z.shape[-2], 0)

    def _substeps(self, inputs: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each one's inputs, and which rows (n, 1) take it."""
        if inputs.shape[1] == self.equations.model.input_dim:
            inputs = torch.cat(
                [inputs, inputs, inputs.new_full((len(inputs), 1), self.interval)], 1
            )
        rows = with_substeps(inputs, self.substep)
        counts = rows[:, -1:].detach()
        for done in range(int(counts.max())):
            yield torch.nn.functional.pad(rows, (0, 1), value=done), counts > done


def _step(model: Parametric, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return model.step(x, inputs, theta)


def _linearised_step(model: Parametric, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    assert model.noise is not None
    x, slope = jacobians(lambda own: model.step(own, inputs, theta), x)
    return torch.cat([x, slope.flatten(1), model.noise(slope, inputs, theta).flatten(1)], 1)
