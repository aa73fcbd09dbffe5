"""Sample paths of the state, each following one function for its whole length."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled import paths as loops
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.threads import run_tasks, spans, with_room
from torchgpssm.compiled.transition import features_cost, sizes_of
from torchgpssm.linalg import cholesky, invert_lower, normal_rows, piece_size, randn
from torchgpssm.model.lowering import as_array
from torchgpssm.model.process import Lowered, lower_process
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
    walker = Walker(regression, start.shape[1], generator)
    # One buffer: thousands of small tensors kept among large temporaries fragment the heap.
    states = start.new_empty(len(inputs) + 1, *start.shape)
    states[0] = start
    lowered = None if walker.weights is None else lower_process(regression, known=True)
    if lowered is not None and walker.weights is not None:
        states = _compiled_paths(lowered, walker.weights, states, inputs, generator)
    else:
        for t, u in enumerate(inputs):
            states[t + 1] = walker.step(join(states[t], u))
    return states.movedim(0, -2)


class Walker:
    """Steps J paths under each of a regression's S processes; differentiable in z.

    Attributes:
        weights: (G, S·J, M·B), each path's own; None under the exact prior.
    """

    def __init__(self, regression: Regression, each: int, generator: torch.Generator) -> None:
        self.regression, self.generator = regression, generator
        self.conditioned: _ConditionedPaths | None = None
        self.weights: Tensor | None = None
        if regression.root is not None:
            draws, groups, _, size = regression.weights.shape
            white = randn((draws, groups, each, size), regression.weights, generator)
            weights = regression.weights + white @ regression.root
            self.weights = weights.transpose(0, 1).flatten(1, 2)

    def step(self, z: Tensor) -> Tensor:
        """The next states (S, J, D) from z (S, J, d)."""
        regression, gp = self.regression, self.regression.basis.gp
        shape = torch.Size((*z.shape[:2], gp.state_dim))
        white = normal_rows(1, shape.numel(), z, self.generator)[0, : shape.numel()]
        white = white.view(shape).to(z.dtype)
        if self.weights is None:
            self.conditioned = self.conditioned or _ConditionedPaths(regression, z)
            return self.conditioned.step(z, white)
        flat = z.flatten(0, 1)
        features = regression.basis.features(flat)
        terms = features.unflatten(-1, (-1, gp.outputs)) * self.weights.mT.unsqueeze(-1)
        blocks = gp.unexplained(flat, features) + gp.noise_blocks
        normal = gp.normal(gp.mean(flat) + gp.ungroup(terms.sum(1).flatten(1)), blocks)
        return normal.draw(white.flatten(0, 1)).view_as(white)


def _compiled_paths(
    lowered: Lowered, weights: Tensor, states: Tensor, inputs: Tensor, generator: torch.Generator
) -> Tensor:
    """Fill states (steps + 1, S, J, D) from their first row, with `Walker`'s random numbers."""
    model, own_mean = lowered
    x, u, drawn = as_array(states.flatten(1, 2)), as_array(inputs), as_array(weights)
    count, size = x.shape[1:]
    added = np.zeros((count if own_mean else 0, size))
    rows, sizes = piece_size(count * size, states), sizes_of(model.basis)

    def advance(paths: loops.Paths, span: tuple[int, int], steps: tuple[int, int]) -> None:
        with_room(partial(loops.advance, model, paths, span, steps), loops.new_scratch, sizes)

    for first in range(0, len(u), rows):
        part = u[first : first + rows]
        white = normal_rows(len(part), count * size, states, generator).numpy()
        paths = loops.Paths(x[first : first + rows + 1], drawn, part, white, added)
        stride = 1 if own_mean else len(part)
        for t in range(0, len(part), stride):
            if own_mean:
                now = torch.from_numpy(paths.states[t]).to(states)
                added[:] = as_array(own_mean(join(now, inputs[first + t])))
            shares = spans(count, stride * features_cost(model.basis), TILE)
            tasks = (partial(advance, paths, span, (t, t + stride)) for span in shares)
            run_tasks(tasks, torch.get_num_threads())
    return torch.from_numpy(x).to(states).view_as(states)
