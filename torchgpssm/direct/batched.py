"""A model that is written in torch, evaluated with other parameters in each row."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchgpssm.compiled.tape import Tape, evaluate
from torchgpssm.linalg import matvec
from torchgpssm.modes import plain_modes
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, example_rows, trace

# Of states x (n, D), inputs (n, R) and one vector of parameters (p,).
Function = Callable[[Tensor, Tensor, Tensor], Tensor]


class Parametric(NamedTuple):
    """Its inputs are a row of the caller's, and then the number of steps since that row.

    Attributes:
        step: the next state (n, D).
        noise: that step's covariance (n, D, D), with its Jacobian in place of x. With None the
            states are known exactly, and a filter only simulates.
        observe: as `output_moments`.
        log_density: of y (n,), to be used in place of a Gaussian's. Its inputs end in y, and then
            in 1 where y was measured.
    """

    step: Function
    noise: Function | None
    observe: Function
    log_density: Function | None = None


class Examples(NamedTuple):
    """Where a trace is checked; each has `CHECKED_ROWS` rows."""

    x: Tensor
    inputs: Tensor
    theta: Tensor

    @staticmethod
    def near(x: Tensor, inputs: Tensor, theta: Tensor) -> "Examples":
        """From a state (D,), some inputs (T, R) and parameters (p,)."""
        near = 1 + example_rows(len(x) + len(theta), inputs) / 300
        places = torch.arange(CHECKED_ROWS, device=x.device) * (len(inputs) - 1) // CHECKED_ROWS
        thetas = (theta * near[0, len(x) :]).expand(CHECKED_ROWS, -1)
        return Examples((x + (x == 0) * 0.01) * near[:, : len(x)], inputs[places], thetas)


class Batched:
    """`function(model, x, inputs, theta)` (n, ·), where theta (n, p) differs from row to row.

    It runs on a tape if there are `examples` to check one at, and no gradient is wanted.

    Attributes:
        obstacle: why it has no tape, despite the examples.
    """

    def __init__(
        self, function: Callable[..., Tensor], model: Parametric, examples: Examples | None
    ) -> None:
        self.tape: Tape | None = None
        self.obstacle: str | None = None
        self._in_torch = partial(function, Parametric._make(f and _RowByRow(f) for f in model))
        shared = Parametric._make(own and partial(_with_first, own) for own in model)
        try:
            if examples is not None:
                with plain_modes():
                    self.tape = trace(partial(function, shared), *examples, longest=math.inf)
        except Untraceable as reason:
            self.obstacle = str(reason)

    def __call__(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        whole = torch.cat([x, inputs, theta], 1)
        if self.tape is not None and not whole.requires_grad and debug_unwrap(whole) is whole:
            return torch.from_numpy(evaluate(self.tape, whole.numpy()))
        # A sampler's loop is in inference mode, in which no Jacobian can be taken.
        with plain_modes():
            return self._in_torch(x.clone(), inputs.clone(), theta.clone())


def _with_first(function: Function, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return function(x, inputs, theta[0])


class _RowByRow:
    def __init__(self, function: Function) -> None:
        self.function, self.batches = function, True

    def __call__(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        theta = theta.detach()
        if self.batches:
            try:
                return torch.func.vmap(self.function)(x[:, None], inputs[:, None], theta)[:, 0]
            except RuntimeError:
                self.batches = False  # It branches on a value, or leaves torch.
        both, size = torch.cat([x.flatten(1), inputs], 1), x[0].numel()
        moving = both.shape[1] if inputs.requires_grad else size

        def on_all(z: Tensor) -> Tensor:
            """One call for each vector of parameters; z is some copies of the rows."""
            own, groups = theta.unique(dim=0, return_inverse=True)
            groups = groups.repeat(len(z) // len(theta))
            parts = z[order := groups.argsort(stable=True)].split(groups.bincount().tolist())
            found = [
                self.function(p[:, :size].unflatten(1, x.shape[1:]), p[:, size:], v)
                for p, v in zip(parts, own, strict=True)
            ]
            return torch.cat(found)[order.argsort()]

        values = on_all(both.detach())
        if not both.requires_grad:
            return values
        # Autograd cannot see what happens outside torch, and would call its slope zero.
        slopes = differenced(on_all, both.detach(), moving)
        return values + matvec(slopes, (both - both.detach())[:, :moving])


def differenced(function: Callable[[Tensor], Tensor], z: Tensor, columns: int) -> Tensor:
    """The slopes (n, ·, columns) of a function of rows z (n, d), in their first `columns`."""
    sizes = z[:, :columns].abs() + z[:, :columns].abs().nanmean(0)
    steps = torch.diag_embed(1e-6 * sizes.where(sizes > 0, 1.0)).transpose(0, 1)
    moves = torch.nn.functional.pad(torch.cat([steps, -steps]), (0, z.shape[1] - columns))
    up, down = function((z + moves).flatten(0, 1)).unflatten(0, (2, columns, len(z)))
    return ((up - down) / (2 * steps.sum(2, keepdim=True))).permute(1, 2, 0)


InLanes = Batched  # Pickles of format 4 have this name.
