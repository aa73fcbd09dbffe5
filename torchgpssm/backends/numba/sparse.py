"""The sparse prior on compiled loops."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgpssm.array_types import Array
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.numba.kernel import kernel_arrays
from torchgpssm.compiled import density, grams, transition, weights
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.threads import run_tasks, spans, with_scratch
from torchgpssm.compiled.vectors import padded
from torchgpssm.host import as_array, as_batch
from torchgpssm.model.regression import Basis, Regression
from torchgpssm.model.sparse import JITTER, SparsePrior
from torchgpssm.ranks import ALONE, RankGroup


class CompiledSparsePrior(SparsePrior):
    """It computes in float64, and has first derivatives in the hyper-parameters only."""

    def __init__(self, gp: TabulatedGP, points: Tensor) -> None:
        self.tables, kernel = gp.tables, kernel_arrays(gp.tables)
        self.gp, self.kernel, self.jitter = gp, kernel, JITTER[torch.float64]
        self.threads, placed = torch.get_num_threads(), as_array(points)[None]
        whitener = grams.gram(kernel, placed, self.threads)
        self.size = whitener.shape[-1]
        self._with_matrices(weights.whiten, whitener[0], gp.outputs, self.jitter)
        noise = as_array(gp.noise_blocks)[:, 0]
        self.arrays = transition.PackedBasis(kernel, placed, whitener, noise, np.zeros((0, 0)))
        self.sizes = transition.sizes_of(self.arrays)
        self.basis = Basis(gp, points, torch.from_numpy(whitener[0]))

    def log_prob(
        self, z: Tensor, following: Tensor, share: RankGroup = ALONE, weight: float = 1.0
    ) -> Tensor:
        residuals, noise = self.gp.residuals(z, following), self.gp.noise_blocks
        rates, sizes = self.tables.rates, self.tables.sizes
        return _Density.apply(rates, sizes, noise, residuals, self, z, share, weight)

    def condition(self, z: Tensor, following: Tensor, share: RankGroup = ALONE) -> Regression:
        data = density.Transitions(as_batch(z), as_batch(self.gp.residuals(z, following)))
        found = self.solve(data, share, 1.0, with_covariance=False)
        return Regression(self.basis, *map(torch.from_numpy, (found.mean[:, :, None], found.root)))

    def solve(
        self, data: density.Transitions, share: RankGroup, weight: float, with_covariance: bool
    ) -> weights.Weights:
        """w given every process's transitions, each counted `weight` times."""
        size, batch = self.size, (len(data.z), self.gp.groups)
        sums = np.zeros((*batch, size + 1, padded(size + 1)))

        def part(start: int, stop: int) -> Array:
            out = np.zeros(sums.shape)
            self._with_tiles(density.add_sums, self.arrays, data, start, stop, out)
            return out

        tasks = (partial(part, *span) for span in self._spans_of_rank(data, 2 * len(data.z), share))
        run_tasks(tasks, self.threads, sums.__iadd__)
        found = weights.Weights(
            np.empty((*batch, size)),
            np.empty((*batch, size, size)),
            np.empty((*batch, size, size) if with_covariance else (0,) * 4),
            np.empty(len(data.z)),
        )
        total = share.total(torch.from_numpy(sums)).numpy()
        self._with_matrices(weights.solve, total, weight, found)
        return found

    def slopes(
        self, data: density.Transitions, found: weights.Weights, share: RankGroup, weight: float
    ) -> list[Array]:
        """This process's part of the gradients (S, ...) in rates, sizes, noise and residuals."""
        kernel, count, size = self.kernel, len(data.z), self.size
        unwhitener = np.ascontiguousarray(self.arrays.whitener[0].swapaxes(1, 2))
        shapes = [part.shape for part in (kernel.rates, kernel.sizes, self.arrays.noise)]
        shapes.append((self.gp.groups, size, padded(size)))
        totals = [np.zeros((count, *shape)) for shape in shapes]
        in_residuals = np.zeros(data.residuals.shape)

        def part(s: int, start: int, stop: int) -> tuple[int, list[Array]]:
            sums = [np.zeros(shape) for shape in shapes]
            out = density.DensitySlopes(kernel._replace(rates=sums[0], sizes=sums[1]), *sums[2:])
            given = (s, start, stop, found.mean[s], found.covariance[s], unwhitener)
            self._with_tiles(density.add_slopes, self.arrays, data, *given, out, in_residuals[s])
            return s, sums

        def collect(result: tuple[int, list[Array]]) -> None:
            for total, new in zip(totals, result[1], strict=True):
                total[result[0]] += weight * new

        spans_here = self._spans_of_rank(data, 4, share)
        tasks = (partial(part, s, *span) for s in range(count) for span in spans_here)
        run_tasks(tasks, self.threads, collect)
        rates, sizes, noise, curvature = totals
        in_gram = np.empty(unwhitener.shape)
        for s in range(count):
            given = (unwhitener, found.mean[s], found.covariance[s], curvature[s], in_gram)
            common = float(share.rank == 0)
            self._with_matrices(weights.slope_in_gram, *given, common, self.gp.outputs, self.jitter)
            out = kernel._replace(rates=rates[s], sizes=sizes[s])
            grams.add_gram_gradient(kernel, self.arrays.points[0], in_gram, out, self.threads)
        return [rates, sizes, noise[:, :, None], weight * in_residuals]

    def _spans_of_rank(
        self, data: density.Transitions, passes: int, share: RankGroup
    ) -> list[tuple[int, int]]:
        first, stop = share.span(data.z.shape[1])
        cost = passes * transition.features_cost(self.arrays)
        return [(first + a, first + b) for a, b in spans(stop - first, cost, TILE)]

    def _with_tiles(self, loop: Any, *arguments: object) -> None:
        with_scratch(lambda room: loop(*arguments, *room), density.new_scratch, self.sizes)

    def _with_matrices(self, loop: Any, *arguments: object) -> None:
        with_scratch(partial(loop, *arguments), weights.new_scratch, self.size)


class _Density(torch.autograd.Function):
    """Finds each trajectory's gradient along with its value, so `backward` only weighs them."""

    @staticmethod
    def forward(
        ctx: Any,
        rates: Tensor,
        sizes: Tensor,
        noise: Tensor,
        residuals: Tensor,
        prior: CompiledSparsePrior,
        z: Tensor,
        share: RankGroup,
        weight: float,
    ) -> Tensor:
        data, wanted = density.Transitions(as_batch(z), as_batch(residuals)), ctx.needs_input_grad
        found = prior.solve(data, share, weight, with_covariance=any(wanted))
        if any(wanted):
            ctx.slopes, ctx.shape = prior.slopes(data, found, share, weight), residuals.shape
        return torch.from_numpy(found.log_density.reshape(z.shape[:-2]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        factors, (*each, in_residuals) = as_array(upstream).reshape(-1), ctx.slopes
        slopes = [np.einsum("s,s...->...", factors, part) for part in each]
        slopes.append((factors[:, None, None] * in_residuals).reshape(ctx.shape))
        return *map(torch.from_numpy, slopes), None, None, None, None
