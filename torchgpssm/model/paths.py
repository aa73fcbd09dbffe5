"""Sample paths of the state, each following one function for its whole length."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgpssm.data.record import join
from torchgpssm.linalg import cholesky, evenly_spaced, invert_lower, normal_rows, piece_size, randn
from torchgpssm.model.arrays.transition import Lowered, lower_process
from torchgpssm.model.compiled_paths import compiled_paths, has_slopes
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


def dealt(processes: int, count: int, like: Tensor) -> Tensor:
    """(count,) the process that each path follows."""
    if processes > count:
        return evenly_spaced(processes, count, like)
    return torch.arange(count, device=like.device) % processes


class Walker:
    """Steps `count` paths, which take a regression's processes in turn; differentiable in z.

    Attributes:
        weights: (G, count, M·B), each path's own; None under the exact prior.
    """

    def __init__(self, regression: Regression, count: int, generator: torch.Generator) -> None:
        if len(regression) > count:
            regression = regression.select(dealt(len(regression), count, regression.weights))
        self.regression, self.generator, self.each = (
            regression,
            generator,
            -(-count // len(regression)),
        )
        self.conditioned: _ConditionedPaths | None = None
        self.weights: Tensor | None = None
        if not regression.is_exact:
            weights = regression.weights.expand(-1, -1, self.each, -1)
            if regression.root is not None:
                weights = weights + randn(weights.shape, weights, generator) @ regression.root
            self.weights = weights.permute(1, 2, 0, 3).flatten(1, 2)[:, :count]

    def step(self, z: Tensor, loudness: Tensor | None = None) -> Tensor:
        """The next states (count, D) from z (count, d), with `loudness` times the noise."""
        regression, gp, count = self.regression, self.regression.basis.gp, len(z)
        white = normal_rows(1, count * gp.state_dim, z, self.generator)
        white = white if loudness is None else white * loudness.float()
        white = white[0, : count * gp.state_dim].view(count, -1).to(z.dtype)
        if self.weights is None:
            z, white = (
                torch.cat([part, part[: -count % len(regression)]]).unflatten(0, (self.each, -1))
                for part in (z, white)
            )
            z, white = z.transpose(0, 1), white.transpose(0, 1)
            self.conditioned = self.conditioned or _ConditionedPaths(regression, z)
            return self.conditioned.step(z, white).transpose(0, 1).flatten(0, 1)[:count]
        features = regression.basis.features(z)
        terms = features.unflatten(-1, (-1, gp.outputs)) * self.weights.mT.unsqueeze(-1)
        blocks = regression.basis.rest(z, features) + gp.noise_blocks
        return gp.normal(gp.mean(z) + gp.ungroup(terms.sum(1).flatten(1)), blocks).draw(white)


def sample_paths(
    regression: Regression,
    start: Tensor,
    inputs: Tensor,
    generator: torch.Generator,
    loudness: Tensor | None = None,
    lowered: Lowered | None = None,
) -> Tensor:
    """Paths (steps + 1, J, D) from start (J, D), differentiable in inputs (steps, 1 or J, U).

    Args:
        loudness: (steps,) factors on the noise.
        lowered: `lower_process(regression, known=True)`, if it is at hand.
    """
    if regression.is_exact:
        return torch.cat(list(_exact_paths(regression, start, inputs, generator, loudness)), 1)
    walker = Walker(regression, len(start), generator)
    lowered = lowered or lower_process(regression, True)
    if lowered is None or (inputs.requires_grad and not has_slopes(lowered)):
        return _walked(walker, start, inputs, loudness)
    assert walker.weights is not None
    return compiled_paths(lowered, walker.weights, start, inputs, generator, loudness)


def _exact_paths(
    regression: Regression,
    start: Tensor,
    inputs: Tensor,
    generator: torch.Generator,
    loudness: Tensor | None,
) -> Iterator[Tensor]:
    """In batches, since each path remembers its own steps."""
    (count, size), steps, draws = start.shape, len(inputs), len(regression)
    batch = piece_size(size * steps * (steps * size + regression.weights.shape[-1]), start, 2**23)
    batch -= batch % draws if batch > draws else 0
    for first in range(0, count, batch):
        own, part = regression, slice(first, first + batch)
        if batch < min(count, draws):
            own = own.select((first + torch.arange(batch, device=start.device)) % draws)
        walker = Walker(own, len(start[part]), generator)
        yield _walked(walker, start[part], inputs.expand(-1, count, -1)[:, part], loudness)


def _walked(walker: Walker, start: Tensor, inputs: Tensor, loudness: Tensor | None) -> Tensor:
    # One buffer: thousands of small tensors kept among large temporaries fragment the heap.
    states = start.new_empty(len(inputs) + 1, *start.shape)
    states[0] = x = start
    for t, u in enumerate(inputs):
        states[t + 1] = x = walker.step(join(x, u), None if loudness is None else loudness[t])
    return states
