"""What holds for every function that a user writes: its length, its rows, and its slopes."""

from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, wrap_torch_function

from torchgpssm.limits import LIMITS

_ROOTS_AND_LOGS = {"sqrt", "rsqrt", "log", "log2", "log10"}
_STEEP = {
    "exp",
    "exp2",
    "expm1",
    "cosh",
    "sinh",
    "reciprocal",
    "__rpow__",
    "__rdiv__",
    "__rtruediv__",
}
_MILD_POWER = 8


def is_users(function: object) -> bool:
    return _package_of(function) not in ("torchgpssm", "gpytorch")


def is_from_gpytorch(part: object) -> bool:
    return _package_of(part) == "gpytorch"


def _package_of(part: object) -> str:
    return type(part).__module__.partition(".")[0]


def copy_for(function: object, values: Tensor) -> Tensor:
    """A user's function may change its arguments in place, so it gets copies of ours."""
    return values.clone() if is_users(function) else values


class FiniteSlopes(TorchFunctionMode):
    """A root, power or logarithm has no slope at zero, where it would be infinite, nor below.

    Values stay as they are. An empty tank under Torricelli's law is such a point, and a filter
    would multiply its slope by a variance of zero. Nor has an infinite value a slope, as in
    1 / (1 + exp(-20 * x)) far from its step, where autograd would multiply it by zero.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        is_power = name in ("pow", "__pow__") and len(args) == 2
        if (is_power or name in _ROOTS_AND_LOGS) and args and isinstance(base := args[0], Tensor):
            # A whole power is smooth everywhere.
            is_whole = args[1] % 1 == 0 if is_power else False
            if isinstance(is_whole, Tensor):
                args = torch.where((base > 0) | is_whole, base, base.detach()), *args[1:]
            elif not is_whole:
                args = torch.where(base > 0, base, base.detach()), *args[1:]
        if _may_be_infinite(name, args):
            with torch.no_grad():
                is_infinite = func(*args, **(kwargs or {})).isinf()
            args = [flat_where(a, is_infinite) if isinstance(a, Tensor) else a for a in args]
        return func(*args, **(kwargs or {}))


def _may_be_infinite(name: str, args: Any) -> bool:
    """At ordinary values of its arguments."""
    is_by_number = len(args) == 2 and not isinstance(args[1], Tensor)
    if name in ("div", "__truediv__"):
        return not is_by_number
    if name in ("pow", "__pow__"):
        return not (is_by_number and 0 <= args[1] <= _MILD_POWER)
    return name in _STEEP


@wrap_torch_function(lambda values, flags: (values, flags))
def flat_where(values: Tensor, flags: Tensor) -> Tensor:
    """The values, with no slope at the flags. A tape needs no such guard, and skips it."""
    return torch.where(flags, values.detach(), values)


class _Counting(TorchFunctionMode):
    def __init__(self, what: str) -> None:
        super().__init__()
        self.what, self.calls = what, 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.calls += 1
        if self.calls > LIMITS["calls"]:
            raise TooLong(
                f"{self.what} makes over {LIMITS['calls']:,} torch calls, which is the limit. "
                "Write its loops as operations on whole tensors."
            )
        return func(*args, **(kwargs or {}))


class _Elsewhere(Exception):
    """A function has a tensor on this device."""


class _OnTheCpu(_Counting):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        for values in chain(args, *(part for part in args if isinstance(part, (list, tuple)))):
            if isinstance(values, Tensor) and values.device.type != "cpu":
                raise _Elsewhere(values.device)
        return super().__torch_function__(func, types, args, kwargs)


@torch.no_grad()
def device_of(call: Callable[[], object]) -> torch.device:
    """Of the constants in a user's functions, which `call` runs on the CPU."""
    try:
        with _OnTheCpu("A function of the model"):
            call()
    except _Elsewhere as found:
        return found.args[0]
    return torch.device("cpu")


class TooLong(ValueError):
    """A function makes more torch calls than the limit."""


@torch.no_grad()
def mixes_rows(function: Callable[[Tensor], Tensor], z: Tensor, what: str) -> bool:
    """Whether a row's result depends on the other rows, near the points z (n, d) or far from them.

    Raises:
        TooLong: if the function is past the limit on its length.
    """
    with _Counting(what):
        function(z)
    for points, others in _neighbourhoods(z):
        # Points far away may lie outside what the function accepts.
        with suppress(ValueError, RuntimeError, IndexError, ArithmeticError):
            alone, among = function(points), function(torch.cat([others, points]))[len(z) :]
            size = float(alone.nan_to_num(0.0, 0.0, 0.0).abs().max()) if alone.numel() else 0.0
            if not torch.allclose(alone, among, 1e-4, 1e-6 * size, equal_nan=True):
                return True
    return False


def _neighbourhoods(z: Tensor) -> list[Tensor]:
    """Pairs (2, n, d) of some points, and other rows to call them with."""
    if z.device.type != "cpu":
        # An index out of range would end the process's use of a GPU, so only real rows will do.
        return [torch.stack([z, z[:1].expand_as(z)]), torch.stack([z[-1:].expand_as(z), z])]
    rng = np.random.default_rng(0)
    factors = (1 + spread * rng.uniform(-1, 1, (2, *z.shape)) for spread in (0.1, 100.0))
    return [(z + (z == 0)) * z.new_tensor(factor) for factor in factors]


def mixing_message(what: str) -> str:
    return (
        f"{what} gives a row another result when it is called with other rows. Reduce over the "
        "last axis only, as in x.sum(-1), and put dropout and batch normalisation in eval() mode."
    )
