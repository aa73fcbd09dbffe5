"""Sample paths of the state, each following one function for its whole length."""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from torchgpssm.data.record import join
from torchgpssm.linalg import (
    AnyGenerator,
    cholesky,
    invert_lower,
    normal_pieces,
    normal_rows,
    piece_size,
    randn,
    random_index,
)
from torchgpssm.model.regression import Regression


class _ConditionedPaths:
    """Under the exact prior a path's function is never drawn: it learns from its own steps."""

    def __init__(self, regression: Regression, z: Tensor) -> None:
        self.regression, self.gp = regression, regression.basis.gp
        batch, z = (*z.shape[:2], self.gp.groups), z.double()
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


class Stepper:
    """Rolls `count` paths forward in torch. They take the processes of `f` in turn.

    Attributes:
        processes: (count,) the one that each path follows.
        weights: (G, count, M·B), each path's own draw; None under the exact prior.
    """

    def __init__(self, f: Regression, count: int, generator: AnyGenerator) -> None:
        self.processes = torch.arange(count, device=f.weights.device) % len(f)
        if len(f) > count:
            offset = random_index(len(f), f.weights, generator)
            self.processes = (self.processes * len(f) + offset) // count
            f = f.select(self.processes)
        self.f, self.generator, self._each = f, generator, -(-count // len(f))
        self._conditioned: _ConditionedPaths | None = None
        self.weights: Tensor | None = None
        if not f.is_exact:
            weights = f.weights.expand(-1, -1, self._each, -1)
            if f.root is not None:
                weights = weights + randn(weights.shape, weights, generator) @ f.root
            self.weights = weights.permute(1, 2, 0, 3).flatten(1, 2)[:, :count]

    def step(self, z: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        """The next states (count, D) from z (count, d), with the noise times `noise_scale`."""
        white = normal_rows(1, len(z) * self.f.basis.gp.state_dim, z, self.generator)[0]
        return self._step(z, white if noise_scale is None else white * noise_scale.float())

    def _step(self, z: Tensor, draws: Tensor) -> Tensor:
        f, gp, count = self.f, self.f.basis.gp, len(z)
        white = draws[: count * gp.state_dim].view(count, -1).to(z.dtype)
        if self.weights is None:
            z, white = (
                torch.cat([part, part[: -count % len(f)]]).unflatten(0, (self._each, -1))
                for part in (z, white)
            )
            z, white = z.transpose(0, 1), white.transpose(0, 1)
            self._conditioned = self._conditioned or _ConditionedPaths(f, z)
            return self._conditioned.step(z, white).transpose(0, 1).flatten(0, 1)[:count]
        features = f.basis.features(z)
        terms = features.unflatten(-1, (-1, gp.outputs)) * self.weights.mT.unsqueeze(-1)
        blocks = f.basis.rest(z, features) + gp.noise_blocks
        return gp.normal(gp.mean(z) + gp.ungroup(terms.sum(1).flatten(1)), blocks).draw(white)

    def run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        """States (steps + 1, count, D) from start (count, D), under inputs (steps, 1 or count, U).

        `noise_scale` is (steps,).
        """
        (count, size), steps, f = start.shape, len(inputs), self.f
        # Under the exact prior each path remembers its own steps, so they go in batches.
        batch = piece_size(size * steps * (steps * size + f.weights.shape[-1]), start, 2**23)
        if not f.is_exact or count <= batch:
            return self._run(start, inputs, noise_scale)
        batch -= batch % len(f) if batch > len(f) else 0
        parts, inputs = [], inputs.expand(-1, count, -1)
        for paths in torch.arange(count, device=start.device).split(batch):
            by_path = f if len(paths) >= len(f) else f.select(paths % len(f))
            stepper = Stepper(by_path, len(paths), self.generator)
            parts.append(stepper._run(start[paths], inputs[:, paths], noise_scale))
        return torch.cat(parts, 1)

    def _run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None) -> Tensor:
        # One buffer: thousands of small tensors kept among large temporaries fragment the heap.
        states = start.new_empty(len(inputs) + 1, *start.shape)
        states[0] = x = start
        draws = chain.from_iterable(path_draws(len(inputs), start, noise_scale, self.generator))
        for t, (u, white) in enumerate(zip(inputs, draws, strict=True)):
            states[t + 1] = x = self._step(join(x, u), white)
        return states


def path_draws(
    steps: int,
    start: Tensor,
    noise_scale: Tensor | None,
    generator: AnyGenerator,
    cpu_numbers: int = 2**17,
) -> Iterator[Tensor]:
    """In pieces (·, `start.numel()` or more): each step's normal draws times its `noise_scale`."""
    done = 0
    for white in normal_pieces(steps, start.numel(), start, generator, cpu_numbers):
        rows = slice(done, done := done + len(white))
        yield white if noise_scale is None else white * noise_scale[rows, None].float()
