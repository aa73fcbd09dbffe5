"""Sample paths of the state, each following one function for its whole length."""

import torch
from torch import Tensor

from torchgpssm.linalg import cholesky, invert_lower, randn
from torchgpssm.model.regression import Regression
from torchgpssm.record import join


class _ConditionedPaths:
    """Under the exact prior a path's function is never drawn: it learns from its own steps."""

    def __init__(self, regression: Regression, z: Tensor) -> None:
        self.regression, self.gp = regression, regression.basis.gp
        batch = (*z.shape[:2], self.gp.groups)
        self.inputs = z.new_zeros(*z.shape[:2], 0, z.shape[-1])
        self.features = z.new_zeros(*batch, 0, regression.weights.shape[-1])
        self.whitener = z.new_zeros(*batch, 0, 0)
        self.innovations = z.new_zeros(*batch, 0, 1)

    def step(self, z: Tensor, white: Tensor) -> Tensor:
        gp, paths = self.gp, z.shape[1]
        features = self.regression.basis.features(z)
        shift = gp.ungroup((self.regression.weights @ features).squeeze(-2))
        blocks = (gp.unexplained(z, features) + gp.noise_blocks).transpose(1, 2)
        features = features.unflatten(-1, (paths, gp.outputs)).movedim(-2, 1)
        point = z.unsqueeze(-2)
        link = self.whitener @ (gp.cross(self.inputs, point) - self.features @ features)
        blocks = blocks - link.mT @ link
        mean = gp.mean(z) + shift + (link.mT @ self.innovations).flatten(-3)
        normal = gp.normal(mean, blocks.transpose(1, 2))

        inverse = invert_lower(cholesky(blocks))
        row = torch.cat([-inverse @ (link.mT @ self.whitener), inverse], dim=-1)
        grown = torch.nn.functional.pad(self.whitener, (0, gp.outputs))
        self.whitener = torch.cat([grown, row], dim=-2)
        self.features = torch.cat([self.features, features.mT], dim=-2)
        self.inputs = torch.cat([self.inputs, point], dim=-2)
        innovation = white.unflatten(-1, (gp.groups, gp.outputs, 1))
        self.innovations = torch.cat([self.innovations, innovation], dim=-2)
        return normal.draw(white)


def sample_paths(
    regression: Regression, start: Tensor, inputs: Tensor, generator: torch.Generator
) -> Tensor:
    """Paths (S, J, steps + 1, D) from start (S, J, D) under inputs (steps, U)."""
    walker = Walker(regression, generator)
    # One buffer: thousands of small tensors kept among large temporaries fragment the heap.
    states = start.new_empty(len(inputs) + 1, *start.shape)
    states[0] = start
    for t, u in enumerate(inputs):
        states[t + 1] = walker.step(join(states[t], u))
    return states.movedim(0, -2)


class Walker:
    """Steps J paths under each of a regression's S processes; differentiable in z."""

    def __init__(self, regression: Regression, generator: torch.Generator) -> None:
        self.regression, self.generator = regression, generator
        self.conditioned: _ConditionedPaths | None = None
        self.weights: Tensor | None = None

    def step(self, z: Tensor) -> Tensor:
        """The next states (S, J, D) from z (S, J, d)."""
        regression, gp = self.regression, self.regression.basis.gp
        white = randn((*z.shape[:2], gp.state_dim), z, self.generator)
        if regression.root is None:
            self.conditioned = self.conditioned or _ConditionedPaths(regression, z)
            return self.conditioned.step(z, white)
        if self.weights is None:
            draws, groups, _, size = regression.weights.shape
            shape = (draws, groups, z.shape[1], size)
            self.weights = regression.weights + randn(shape, z, self.generator) @ regression.root
            self.weights = self.weights.permute(1, 3, 0, 2).flatten(-2).unsqueeze(-1)
        flat = z.flatten(0, 1)
        features = regression.basis.features(flat)
        shift = (self.weights * features.unflatten(-1, (-1, gp.outputs))).sum(1).flatten(1)
        blocks = gp.unexplained(flat, features) + gp.noise_blocks
        normal = gp.normal(gp.mean(flat) + gp.ungroup(shift), blocks)
        return normal.draw(white.flatten(0, 1)).view_as(white)
