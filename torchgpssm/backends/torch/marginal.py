"""The GP algebra of PGAS: each particle's past, and the reference's future given that past.

Both are inverse Cholesky factors, updated in O(T²) a step. Updating an inverse covariance instead
(Woodbury) squares the condition number and is wrong by many nats at high signal-to-noise ratios.
Tensors are (chains · particles, G, ...), and a pair is one GP input with its next state.
"""

import torch
from torch import Tensor

from torchgpssm.linalg import cholesky, half_log_det, identity, invert_lower, solve_lower
from torchgpssm.model.gp import GP
from torchgpssm.model.normal import Normal
from torchgpssm.model.regression import Basis


class Histories:
    """Call `predict`, `log_future`, `resample` and `append` in turn for each of the n pairs.

    Args:
        basis: the sparse prior's features, which make FITC the covariance; None for the exact.
        z, following: the reference's pairs, (C, n, d) and (C, n, D).
    """

    def __init__(
        self, gp: GP, basis: Basis | None, z: Tensor, following: Tensor, particles: int
    ) -> None:
        self.gp, self.basis, self.done = gp, basis, 0
        self.chains, self.pairs, self.particles = *z.shape[:2], particles

        # Per particle, the reference's inputs give way to the particle's own as time passes.
        self.points = self._describe(z).repeat_interleave(particles, 0)
        # The future is in reverse order, so that the pair to drop next is the last.
        backwards = z.flip(-2)
        whitener = invert_lower(cholesky(self._gram(backwards)))
        residual = gp.group(following.flip(-2) - gp.mean(backwards)).unsqueeze(-2)
        self._start(whitener, residual @ whitener.mT)

    def _start(self, whitener: Tensor, white: Tensor) -> None:
        """From each chain's future: its whitener (C, G, n·B, n·B) and residuals (C, G, 1, n·B)."""
        batch, size = (len(self.points), self.gp.groups), self.pairs * self.gp.outputs
        # Row block s of `past` is [L⁻¹ | L⁻¹ K(past, future) | L⁻¹ residual], L = chol(K + Q).
        self._past_stores = [white.new_empty(*batch, size, size + 1) for _ in range(2)]
        self.past = self._past_stores[0][..., :0, :]
        self.future = whitener.mT.repeat_interleave(self.particles, 0).contiguous()
        self.white = white.repeat_interleave(self.particles, 0)
        self._future_store = self.future.view(-1)
        self._scratch = white.new_empty(len(self._future_store) * self.gp.outputs)

    def _describe(self, z: Tensor) -> Tensor:
        """(..., n, ·) what the covariance needs of each input: itself, or its FITC features."""
        if self.basis is None:
            return z
        features = self.basis.features(z).unflatten(-1, (z.shape[-2], self.gp.outputs))
        return features.movedim(-2, -4).flatten(-3)

    def _cross(self, points: Tensor, others: Tensor) -> Tensor:
        if self.basis is None:
            return self.gp.cross(points, others)
        shape = (*self.basis.whitener.shape[:2], self.gp.outputs)
        left, right = (p.unflatten(-1, shape).movedim(-4, -2).flatten(-2) for p in (points, others))
        return left.mT @ right

    def _gram(self, z: Tensor) -> Tensor:
        if self.basis is None:
            return self.gp.gram(z)
        features = self.basis.features(z)
        blocks = self.gp.unexplained(z, features) + self.gp.noise_blocks
        return features.mT @ features + self.gp.block_diagonal(blocks, z.shape[-2])

    def _enter(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Take the particles' inputs (C, N, d). Gives them flat, and their covariance with all."""
        z = z.flatten(0, 1).unsqueeze(-2)
        point = self._describe(z)
        self.points[:, self.done] = point[:, 0]
        return z, self._cross(point, self.points)

    def _flat(self, ancestors: Tensor) -> Tensor:
        offset = torch.arange(self.chains, device=ancestors.device)[:, None] * self.particles
        return (ancestors + offset).flatten()

    def predict(self, z: Tensor) -> Normal:
        """The paper's one-step density (C, N, D) of the next state, at inputs z (C, N, d)."""
        gp, width = self.gp, self.gp.outputs
        (z, covariance), now = self._enter(z), self.done * width
        self.past[..., now : now + width].zero_()
        link = covariance[..., :now] @ self.past[..., :now].mT
        row = -(link @ self.past)
        row[..., now : now + width] = identity(width, z)
        row[..., now + width : -1] += covariance[..., now + width :]

        blocks = gp.diagonal(z) + gp.noise_blocks - (link @ link.mT).unsqueeze(-3)
        self.mean = gp.mean(z) - gp.ungroup(row[..., -1])
        self.root = cholesky(blocks.squeeze(-3))
        self.row = solve_lower(self.root, row)
        self._condition_future(self.row[..., now + width : -1])
        return gp.normal(self.mean, blocks).map(
            lambda v: v.reshape(self.chains, self.particles, -1)
        )

    def _condition_future(self, v: Tensor) -> None:
        """Take vᵀv, of rank B, off the future's covariance, with no loop over its rows."""
        width, size = self.gp.outputs, v.shape[-1]
        future, white = self.future[..., :size, :size], self.white[..., :size]
        p = v.unflatten(-1, (size // width, width)).flip(-2).flatten(-2) @ future

        # The inverse factor of I − pᵀp has row j: keep[j] e[j] + mix[j] · Σ_{i ≤ j} p[i] e[i].
        outer = p.mT.unsqueeze(-1) * p.mT.unsqueeze(-2)
        remaining = identity(width, v) - outer.cumsum(-3) + outer
        inverse = invert_lower(cholesky(remaining))
        half = (inverse * p.mT.unsqueeze(-2)).sum(-1)
        keep = (1 - half.square().sum(-1)).sqrt().unsqueeze(-2)
        mix = (inverse * half.unsqueeze(-1)).sum(-2).mT / keep

        def apply(values: Tensor, out: Tensor | None = None) -> Tensor:
            sums = torch.mul(values.unsqueeze(-3), p.unsqueeze(-2), out=out)
            sums = sums.cumsum_(-1).mul_(mix.unsqueeze(-2))
            return (sums.squeeze(-3) if width == 1 else sums.sum(-3)).addcmul_(values, keep)

        self.future = apply(future, _carve(self._scratch, (*p.shape, size)))
        both = apply(torch.cat([white, p], dim=-2))
        self.white, self.pull = both[..., :1, :], both[..., 1:, :]

    def _innovation(self, x: Tensor) -> Tensor:
        """(C·N, G, B, 1) whitened surprise of next states that broadcast to (C, N, D)."""
        x = x.expand(self.chains, self.particles, -1).reshape(self.mean.shape)
        return solve_lower(self.root, self.gp.group(x - self.mean).unsqueeze(-1))

    def log_future(self, reference: Tensor | None) -> Tensor:
        """(C, N) log-density of all the reference's pairs to come, up to a constant.

        `reference` (C, 1, D) is its next state, or None where an experiment starts instead.
        """
        white, total = self.white, half_log_det(self.future)
        if reference is not None:
            innovation = self._innovation(reference)
            white = white - innovation.mT @ self.pull
            total = total - half_log_det(self.root) - 0.5 * innovation.square().sum((-2, -1))
        return (total - 0.5 * white.square().sum((-2, -1))).sum(-1).view(self.chains, -1)

    def resample(self, ancestors: Tensor) -> None:
        """Give each particle the history of its ancestor (C, N)."""
        self._index = index = self._flat(ancestors)
        self._past_stores.reverse()
        target = self._past_stores[0][..., : self.past.shape[-2], :]
        self.past = torch.index_select(self.past, 0, index, out=target)
        if self.future.untyped_storage() is self._future_store.untyped_storage():
            self.future = self.future.clone()
        target = _carve(self._future_store, self.future.shape)
        self.future = torch.index_select(self.future, 0, index, out=target)
        self.points, self.white = self.points[index], self.white[index]

    def append(self, x: Tensor) -> None:
        """Complete the pair begun in `predict` with the resampled particles' states (C, N, D)."""
        self.mean, self.root = self.mean[self._index], self.root[self._index]
        innovation = self._innovation(x)
        self.white = self.white - innovation.mT @ self.pull[self._index]
        self.done += 1
        self.past = self._past_stores[0][..., : self.done * self.gp.outputs, :]
        newest = self.past[..., -self.gp.outputs :, :]
        newest.copy_(self.row[self._index])
        newest[..., -1:] = innovation


def _carve(store: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A contiguous tensor on the front of `store`: fresh memory every step costs page faults."""
    return store[: torch.Size(shape).numel()].view(shape)
