"""Sample paths on compiled loops, with their gradient in the inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.backends.numba.transition import TransitionArrays, transition_arrays
from torchgpssm.compiled import path_slopes, paths
from torchgpssm.compiled.kernels import TILE
from torchgpssm.compiled.threads import run_tasks, spans, with_scratch
from torchgpssm.compiled.transition import features_cost, sizes_of, step_cost
from torchgpssm.data.record import join
from torchgpssm.host import as_array
from torchgpssm.linalg import jacobians, normal_rows, piece_size
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import Regression
from torchgpssm.smc.markov import MarkovModel


class CompiledStepper(Stepper):
    """Whole runs are compiled, and take the same random numbers as in torch."""

    def __init__(
        self, model: MarkovModel[Regression], count: int, generator: torch.Generator
    ) -> None:
        super().__init__(model.f, count, generator)
        self.model = model

    def run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        if self.weights is None:
            return super().run(start, inputs, noise_scale)
        arrays, user_mean = self.model.prepared(transition_arrays)
        wants_gradient = inputs.requires_grad and torch.is_grad_enabled()
        # Hidden units have compiled derivatives as a basis of their own, not within a kernel.
        if wants_gradient and len(arrays.basis.kernel.units) and not len(arrays.basis.layer):
            return super().run(start, inputs, noise_scale)
        # Each path has drawn its weights, which leaves them no covariance.
        known, weights = (
            TransitionArrays(arrays._replace(root=arrays.root[:0]), user_mean),
            as_array(self.weights),
        )

        def noise(first: int, stop: int) -> Tensor:
            white = normal_rows(stop - first, start.numel(), start, self.generator)
            return white if noise_scale is None else white * noise_scale[first:stop, None].float()

        if wants_gradient:
            return _Paths.apply(inputs, known, weights, start, noise(0, len(inputs)))
        return torch.from_numpy(_forward(known, weights, start, inputs, noise)).to(start)


def _forward(
    transition: TransitionArrays,
    weights: Array,
    start: Tensor,
    inputs: Tensor,
    noise: Callable[[int, int], Tensor],
) -> Array:
    model, user_mean = transition.arrays, transition.untraced_mean
    (count, size), u = start.shape, as_array(inputs)
    x, added = np.empty((len(u) + 1, count, size)), np.zeros((count if user_mean else 0, size))
    x[0], rows, sizes = (
        as_array(start),
        piece_size(count * size, start),
        sizes_of(model.basis, model.mean),
    )

    def advance(piece: paths.PathArrays, span: tuple[int, int], steps: tuple[int, int]) -> None:
        with_scratch(partial(paths.advance, model, piece, span, steps), paths.new_scratch, sizes)

    for first in range(0, len(u), rows):
        part = u[first : first + rows]
        white = noise(first, first + len(part)).numpy()
        piece = paths.PathArrays(x[first : first + rows + 1], weights, part, white, added)
        stride = 1 if user_mean else len(part)
        shares = spans(count, stride * step_cost(model), TILE)
        for t in range(0, len(part), stride):
            if user_mean:
                now = torch.from_numpy(piece.states[t]).to(start)
                added[:] = as_array(user_mean(join(now, inputs[first + t])))
            tasks = (partial(advance, piece, span, (t, t + stride)) for span in shares)
            run_tasks(tasks, torch.get_num_threads())
    return x


class _Paths(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        inputs: Tensor,
        transition: TransitionArrays,
        weights: Array,
        start: Tensor,
        white: Tensor,
    ) -> Tensor:
        x = _forward(transition, weights, start, inputs, lambda first, stop: white[first:stop])
        ctx.transition, ctx.dtype = transition, start.dtype
        ctx.paths = paths.PathArrays(x, weights, as_array(inputs).copy(), white.numpy(), x[0, :0])
        return torch.from_numpy(x.copy()).to(start)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                'Compiled paths have a first derivative only. For more, set backend="torch" on '
                "the posterior's models."
            )
        (model, user_mean), sampled = ctx.transition, ctx.paths
        (steps, shared, width), count = sampled.u.shape, upstream.shape[1]
        slopes = path_slopes.PathSlopes(
            as_array(upstream).copy(),
            np.empty((steps, count, width)),
            _user_slopes(user_mean, sampled, ctx.dtype) if user_mean else np.zeros((0,) * 4),
            np.ascontiguousarray(model.basis.whitener[0].swapaxes(1, 2)),
        )

        def backward(span: tuple[int, int]) -> None:
            work = partial(path_slopes.backward, model, sampled, slopes, span)
            with_scratch(work, path_slopes.new_scratch, sizes_of(model.basis))

        shares = spans(count, 2 * steps * features_cost(model.basis), TILE)
        run_tasks((partial(backward, span) for span in shares), torch.get_num_threads())
        in_u = slopes.u if shared == count else slopes.u.sum(1, keepdims=True)
        return torch.from_numpy(in_u).to(ctx.dtype), None, None, None, None


def _user_slopes(
    mean: Callable[[Tensor], Tensor], sampled: paths.PathArrays, dtype: torch.dtype
) -> Array:
    """(steps, J, D, d) the Jacobians of a mean that is not affine."""
    z = join(torch.from_numpy(sampled.states[:-1]), torch.from_numpy(sampled.u))
    return as_array(jacobians(mean, z.to(dtype))[1])
