"""Modes in which users' code runs where torch would refuse it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Unvalidated(TorchFunctionMode):
    """torch's distributions pass their checks. A row with bad arguments gives NaN by itself.

    The check is a branch on the values, which no tape can hold, and would fail the whole batch.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_check = getattr(func, "__name__", "") == "_is_all_true"
        return True if is_check else func(*args, **(kwargs or {}))


class MixedPrecision(TorchFunctionMode):
    """Repeats in float64 an operation that refuses a mixture of float32 and float64."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except RuntimeError as error:
            if "float" not in str(error).lower():
                raise
        return func(*_widened(args), **{k: _widened(v) for k, v in (kwargs or {}).items()})


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
