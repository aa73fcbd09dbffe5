"""Where equations switch: at every comparison, rounding, kink and table.

No integrator sees a pulse between its stages. But the switches that make the pulse have other
outcomes at the step's end than at its start, and that shows where to take short steps.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgpssm.direct.batched import Function
from torchgpssm.tracing.recording import record_calls, tensors_in

# The result of these is their outcome.
_JUMPS = {"lt", "le", "gt", "ge", "less", "greater", "sign", "sgn", "heaviside", "argmax", "argmin"}
_JUMPS |= {"floor", "ceil", "round", "trunc", "floordiv", "floor_divide", "long", "int"}
_REMAINDERS = {"remainder", "mod", "fmod", "frac"}
_TABLES = {"searchsorted", "bucketize"}
# These leave a value as it is between their kinks.
_LIMITERS = {"clamp", "clip", "clamp_min", "clamp_max", "relu", "relu6", "leaky_relu", "hardtanh"}
# These turn a rising value into one that falls again, so a later switch may flip twice.
_FOLDS = {"abs", "absolute", "maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin"}
_KINKS = _TABLES | _LIMITERS | _FOLDS
SWITCHES = _JUMPS | _REMAINDERS | _KINKS


class Switching(Enum):
    NONE, KINKS, JUMPS = range(3)


@torch.no_grad()
def switching_of(derivative: Callable[[Tensor], Tensor], z: Tensor) -> Switching:
    """How the derivative switches with z (n, ·), which is all that moves between two rows."""
    steps = record_calls(derivative, z).recording.steps
    found = {_name(step.function) for step in steps if _is_switch(step.function, step.dtype)}
    if found <= _KINKS:
        return Switching.KINKS if found else Switching.NONE
    return Switching.JUMPS


def may_hide_a_pulse(derivative: Function, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
    """(n, 1) 1 for such a step, else 0. x (n, 2D) and u (n, 2U) are those at both of its ends.

    One kink by itself shows in the step's error. Two do not, as the second may undo the first.
    """
    ends = zip(x.tensor_split(2, 1), u.tensor_split(2, 1), strict=True)
    before, after = (_outcomes(derivative, *end, theta) for end in ends)
    crossed = torch.zeros_like(x[:, :1])
    if [switch.outcome.shape for switch in before] != [switch.outcome.shape for switch in after]:
        return crossed + 1  # The function branches in Python.
    for first, last in zip(before, after, strict=True):
        changes = (last.outcome - first.outcome).abs().sum(1, keepdim=True)
        crossed = crossed + changes * (2.0 if first.may_hide else 1.0)
    return (crossed > 1.5).to(x)


class _Switch(NamedTuple):
    outcome: Tensor  # (n, ·) whole numbers
    may_hide: bool  # whether it may hide a pulse by itself


def _outcomes(derivative: Function, x: Tensor, u: Tensor, theta: Tensor) -> list[_Switch]:
    with torch.no_grad(), _Outcomes() as seen:
        derivative(x.detach(), u.detach(), theta)
    return [
        _Switch(outcome.reshape(len(x), -1).to(x), place in seen.hiding)
        for place, outcome in enumerate(seen.found)
        if outcome.shape[:1] == x.shape[:1] and outcome.numel()
    ]


class _Outcomes(TorchFunctionMode):
    """Attributes:
    found: each switch's outcome.
    hiding: the places in that list of the jumps, and of the folds that a later switch reads.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []
        self.hiding: set[int] = set()
        # By id, the tensors that depend on folds, and the places of those.
        self._folded: dict[int, tuple[Tensor, set[int]]] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, given = _name(func), tensors_in([*args, *(kwargs or {}).values()])
        folds = {place for t in given for place in self._folded.get(id(t), (t, ()))[1]}
        # The call may overwrite its argument.
        before = given[0].clone() if name in _KINKS | _REMAINDERS and given else None
        result = func(*args, **(kwargs or {}))
        results = tensors_in(result) or given[:1] * (name == "setitem")
        is_of_floats = any(tensor.is_floating_point() for tensor in given)
        if is_of_floats and results and _is_switch(func, results[0].dtype):
            self.hiding |= folds if name in _KINKS else {*folds, len(self.found)}
            folds = {len(self.found)} if name in _FOLDS else set()
            self.found.append(_outcome(name, before, results[0], args))
        if folds:
            self._folded.update((id(tensor), (tensor, folds)) for tensor in results)
        return result


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "").strip("_")


def _is_switch(function: Callable[..., Any], dtype: torch.dtype | None) -> bool:
    is_rounded = _name(function) in ("to", "type") and dtype in (torch.int32, torch.int64)
    return is_rounded or _name(function) in SWITCHES


def _outcome(name: str, before: Any, result: Tensor, args: tuple[Any, ...]) -> Tensor:
    """A whole number that tells on which side of its switches a call's first argument lies."""
    if name in _REMAINDERS:
        return (before / (args[1] if len(args) > 1 else 1.0)).floor()
    if name not in _LIMITERS | _FOLDS:
        return result.clone()
    if result.ndim >= before.ndim:
        return (result - before).sign()
    if not result.ndim or len(result) != len(before):
        return before[:0]
    # The extreme of several entries in each row: which of them it is.
    return (before.reshape(len(before), -1, 1) == result.reshape(len(before), 1, -1)).any(2)
