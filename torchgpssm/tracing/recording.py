"""Recording the torch calls by which a function's result depends on its arguments.

Whatever else a call reads is taken by value. Python numbers and indexes go into the recording's
steps, and tensors of floats, such as parameters, into its leaves. A recording costs little more
than the call itself, so it is made anew at each use and can never be out of date.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These tell nothing of a tensor's values.
_METADATA = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "__len__", "dtype", "device"),
    *("is_floating_point", "is_complex", "is_contiguous", "requires_grad", "layout", "stride"),
    *("is_meta", "is_cuda", "is_cpu", "is_nested", "is_sparse", "__hash__", "__repr__"),
}
_PLAIN = (int, float, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format)


class Step(NamedTuple):
    """One call. Its tensor results are numbered on from the arguments and the earlier results."""

    function: Callable[..., Any]
    name: str
    args: tuple
    kwargs: tuple


class Recording(NamedTuple):
    """Values in steps are tagged tuples, so that a whole recording can be a dictionary's key."""

    shapes: tuple[tuple[int, ...], ...]  # of the arguments
    steps: tuple[Step, ...]
    result: Any
    obstacle: str | None


def record_calls(
    function: Callable[..., Tensor], *args: Tensor
) -> tuple[Recording, list[Tensor], Tensor]:
    """Call `function`. Gives its recording, the leaves as flat tensors, and its result."""
    with _Recorder(args) as recorder:
        result = function(*args)
    described = recorder.described(result)
    shapes, steps = tuple(tuple(arg.shape) for arg in args), tuple(recorder.steps)
    return Recording(shapes, steps, described, recorder.obstacle), recorder.leaves, result


def tensors_in(value: Any) -> list[Any]:
    if isinstance(value, (list, tuple)):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


class _Recorder(TorchFunctionMode):
    def __init__(self, args: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.leaves: list[Tensor] = []
        self.obstacle: str | None = None
        self._tensors = list(args)  # kept, so that no other tensor can take their ids
        self._numbers = {id(arg): i for i, arg in enumerate(args)}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]
        if name in _METADATA or not any(
            id(tensor) in self._numbers for tensor in tensors_in([args, *kwargs.values()])
        ):
            return func(*args, **kwargs)
        self.steps.append(
            Step(func, name, self.described(args), self.described((*kwargs.items(),)))
        )
        result = func(*args, **kwargs)
        made = [args[0]] if name == "__setitem__" else tensors_in(result)
        if not made and not (isinstance(result, tuple) and not result):
            branches = name == "__bool__"
            self._refuse("branches on a value" if branches else f"calls {name} on a tensor")
        for tensor in made:
            if name in ("to", "type", "type_as") and not tensor.is_floating_point():
                self._refuse(f"converts a value to {tensor.dtype}")
            self._numbers[id(tensor)] = len(self._tensors)
            self._tensors.append(tensor)
        return result

    def described(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) in self._numbers:
                return "result", self._numbers[id(value)]
            if not value.is_floating_point():
                return "indexes", value.dtype, tuple(value.shape), tuple(value.flatten().tolist())
            self.leaves.append(value.detach().flatten().to(torch.float64, copy=True))
            return "leaf", tuple(value.shape)
        if isinstance(value, (list, tuple)):
            return "list" if isinstance(value, list) else "tuple", *map(self.described, value)
        if isinstance(value, slice):
            return "slice", *map(self.described, (value.start, value.stop, value.step))
        if hasattr(value, "item") and not value.ndim:
            return value.item()
        if not isinstance(value, _PLAIN):
            self._refuse(f"passes torch a {type(value).__name__}")
            return None
        return value

    def _refuse(self, reason: str) -> None:
        self.obstacle = self.obstacle or reason
