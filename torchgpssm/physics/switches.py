"""Where equations switch: at a comparison, a sign or a rounding of a state.

No integrator sees a pulse between its stages. But each of the pulse's two comparisons has another
outcome at the step's end than at its start, and that shows where to take short steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgpssm.direct.batched import Function
from torchgpssm.tracing.recording import record_calls

_SWITCHES = {"lt", "le", "gt", "ge", "less", "greater", "sign", "sgn", "heaviside"}
_SWITCHES |= {"floor", "ceil", "round", "trunc", "floordiv", "floor_divide"}
_REMAINDERS = {"remainder", "mod", "fmod"}


@torch.no_grad()
def has_switches(derivative: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    names = {step.name.strip("_") for step in record_calls(derivative, x).recording.steps}
    return not names.isdisjoint(_SWITCHES | _REMAINDERS)


def outcomes(derivative: Function, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    """(n, 1) a number that changes when the outcome of any switch does."""
    with torch.no_grad(), _Outcomes() as seen:
        derivative(x.detach(), u.detach(), theta)
    rows = [
        outcome.reshape(len(x), -1).to(x)
        for outcome in seen.found
        if outcome.shape[:1] == x.shape[:1]
    ]
    found = torch.cat([torch.zeros_like(x[:, :1]), *rows], 1)
    # With these weights no two changes cancel.
    return (found * torch.arange(found.shape[1], device=x.device).to(x).cos()).sum(1, keepdim=True)


class _Outcomes(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name in _REMAINDERS and len(args) == 2:
            self.found.append((args[0] / args[1]).floor())
        result = func(*args, **(kwargs or {}))
        if name in _SWITCHES and isinstance(result, Tensor):
            self.found.append(result.clone())
        return result
