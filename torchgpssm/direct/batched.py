"""Functions that are written in torch, evaluated with other parameters in each row."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpssm.compiled.tape import Tape, evaluate
from torchgpssm.host import as_array
from torchgpssm.linalg import matvec
from torchgpssm.modes import is_plain, plain_modes
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, example_rows, trace

# Of states x (n, D), inputs (n, R) and one vector of parameters (p,).
Function = Callable[[Tensor, Tensor, Tensor], Tensor]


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
    """`function(parts, x, inputs, theta)` (n, ·), where theta (n, p) differs from row to row.

    It runs on a tape if there are `examples` to check one at, and no gradient is wanted.

    Args:
        parts: a named tuple of `Function`s and Nones. `function` gets ones that take such a theta.
    """

    def __init__(
        self, function: Callable[..., Tensor], parts: Any, examples: Examples | None
    ) -> None:
        self._function, self._parts, self._examples = function, parts, examples
        self._row_by_row = parts._make(part and _RowByRow(part) for part in parts)

    @staticmethod
    def of(function: Function, examples: Examples | None) -> "Batched":
        return Batched(_call_single, _Single(function), examples)

    @property
    def tape(self) -> Tape | None:
        return self._traced if isinstance(self._traced, Tape) else None

    @property
    def obstacle(self) -> str | None:
        """Why it has no tape, despite the examples."""
        return self._traced if isinstance(self._traced, str) else None

    @cached_property
    def _traced(self) -> Tape | str | None:
        if self._examples is None:
            return None
        shared = partial(self._function, with_one_theta(self._parts))
        try:
            with plain_modes():
                return trace(shared, *self._examples, longest=math.inf)
        except Untraceable as reason:
            return str(reason)

    def __call__(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        if is_plain(x, inputs, theta) and self.tape is not None:
            found = evaluate(self.tape, as_array(torch.cat([x, inputs, theta], 1)))
            return torch.from_numpy(found).to(x.device)
        # A sampler's loop is in inference mode, in which no Jacobian can be taken.
        with plain_modes():
            return self._function(self._row_by_row, x.clone(), inputs.clone(), theta.clone())


def with_one_theta(parts: Any) -> Any:
    """Such parts as `Batched` gives its function, for rows that all have the first one's theta."""
    return parts._make(part and partial(_with_first, part) for part in parts)


def _with_first(function: Function, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return function(x, inputs, theta[0])


class _Single(NamedTuple):
    function: Function


def _call_single(parts: _Single, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return parts.function(x, inputs, theta)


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
            distinct, groups = theta.unique(dim=0, return_inverse=True)
            groups = groups.repeat(len(z) // len(theta))
            parts = z[order := groups.argsort(stable=True)].split(groups.bincount().tolist())
            found = [
                self.function(p[:, :size].unflatten(1, x.shape[1:]), p[:, size:], v)
                for p, v in zip(parts, distinct, strict=True)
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
