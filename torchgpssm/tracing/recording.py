"""Recording the torch calls by which a function's result depends on its arguments.

Whatever else a call reads is taken by value. Python numbers and indexes go into the recording's
steps, and tensors of floats, such as parameters, into its leaves. A recording costs little more
than the call itself, so it is made anew at each use and can never be out of date.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import TorchFunctionMode

# These give their caller nothing of a tensor's values.
_METADATA = {
    *("require_increasing", "require_finite_table"),
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "__len__", "dtype", "device"),
    *("is_floating_point", "is_complex", "is_contiguous", "requires_grad", "layout", "stride"),
    *("is_meta", "is_cuda", "is_cpu", "is_nested", "is_sparse", "__hash__", "__repr__"),
}
_PLAIN = (int, float, str, type(None), type(...), torch.dtype, torch.device, torch.memory_format)
AUGMENTED = {f"__i{name}__": name for name in ("add", "sub", "mul", "div", "truediv", "pow")}


class RecordedCall(NamedTuple):
    """One call. Its tensor results are numbered on from the arguments and the earlier results.

    Attributes:
        dtype: of its first result.
        is_new: that result is another tensor than its first argument.
        written: if it works in place, the numbers of the results whose memory it writes to.
    """

    function: Callable[..., Any]
    name: str
    args: tuple
    kwargs: tuple
    dtype: torch.dtype | None = None
    is_new: bool = True
    written: tuple[int, ...] | None = None


class Recording(NamedTuple):
    """Values in steps are tagged tuples, so that a whole recording can be a dictionary's key."""

    shapes: tuple[tuple[int, ...], ...]  # of the arguments
    steps: tuple[RecordedCall, ...]
    result: Any
    obstacle: str | None


class Recorded(NamedTuple):
    recording: Recording
    leaves: list[Tensor]  # flat
    result: Tensor
    constants: dict[int, Tensor]  # by id, the tensors met that did not depend on the arguments


def record_calls(function: Callable[..., Tensor], *args: Tensor) -> Recorded:
    with _Recorder(args) as recorder:
        result = function(*args)
    described = recorder.described(result)
    shapes, steps = tuple(tuple(arg.shape) for arg in args), tuple(recorder.steps)
    recording = Recording(shapes, steps, described, recorder.obstacle)
    return Recorded(recording, recorder.leaves, result, recorder.constants)


def tensors_in(value: Any) -> list[Any]:
    if isinstance(value, (list, tuple)):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


class SharedMemory:
    """Which tensors of a growing list are views of the same memory."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._tensors, self._count = tensors, 0
        self._numbers: dict[int, list[int]] = defaultdict(list)

    def with_tensor(self, tensor: Tensor) -> tuple[int, ...]:
        """The places in the list of those that share its memory."""
        for number in range(self._count, len(self._tensors)):
            self._numbers[_address(self._tensors[number])].append(number)
        self._count = len(self._tensors)
        return tuple(self._numbers[address]) if (address := _address(tensor)) else ()


def _address(tensor: Tensor) -> int:
    return debug_unwrap(tensor).untyped_storage().data_ptr() if tensor.numel() else 0


class Provenance(TorchFunctionMode):
    """Finds tensors that no torch call was seen to make, and that an earlier call did not meet.

    TorchScript, torch.func and extensions make such tensors. A recording takes them for constants,
    though they may depend on the arguments.
    """

    def __init__(self, args: Sequence[Tensor], earlier: Recorded) -> None:
        super().__init__()
        self.is_known = True
        self._known = earlier.constants | {id(arg): arg for arg in args}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.check([args, *kwargs.values()] if kwargs else args)
        result = func(*args, **(kwargs or {}))
        self._known.update((id(tensor), tensor) for tensor in tensors_in(result))
        return result

    def check(self, values: Any) -> None:
        for tensor in tensors_in(values):
            # NumPy's memory cannot be resized. It is reached only by calls that are seen.
            if id(tensor) not in self._known and debug_unwrap(tensor).untyped_storage().resizable():
                self.is_known = False


class _Recorder(TorchFunctionMode):
    def __init__(self, args: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[RecordedCall] = []
        self.leaves: list[Tensor] = []
        self.constants: dict[int, Tensor] = {}
        self.obstacle: str | None = None
        self._tensors = list(args)  # kept, so that no other tensor can take their ids
        self._numbers = {id(arg): i for i, arg in enumerate(args)}
        self._memory, self._written = SharedMemory(self._tensors), set[int]()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        name = func.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]
        tensors = tensors_in([args, *kwargs.values()] if kwargs else args)
        constants = [tensor for tensor in tensors if id(tensor) not in self._numbers]
        self._meet(constants)
        if name in _METADATA or len(constants) == len(tensors):
            result = func(*args, **kwargs)
            self._meet(tensors_in(result))
            return result
        in_place = _is_in_place(name, kwargs)
        if in_place and id(args[0]) not in self._numbers:
            self._follow_base(args[0])
        given = self.described(args), self.described((*kwargs.items(),))
        result = func(*args, **kwargs)
        made = [args[0]] if name == "__setitem__" else tensors_in(result)
        if not made and not (isinstance(result, tuple) and not result):
            branches = name == "__bool__"
            self._refuse("branches on a value" if branches else f"calls {name} on a tensor")
        if "out" in kwargs and kwargs["out"] is not None:
            self._refuse(f"calls {name} with out=")
        for tensor in made:
            self._number(tensor)
        dtype, is_new = made[0].dtype if made else None, not (made and made[0] is tensors[0])
        written = self._memory.with_tensor(args[0]) if in_place else None
        self._written.update([_address(args[0])] if written else ())
        self.steps.append(RecordedCall(func, name, *given, dtype, is_new, written))
        return result

    def described(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) in self._numbers:
                return "result", self._numbers[id(value)]
            self._meet([value])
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

    def _meet(self, constants: list[Tensor]) -> None:
        for tensor in constants:
            self.constants[id(tensor)] = tensor
            if self._written and _address(tensor) in self._written:
                self._refuse("reads what it wrote through another view of a constant")

    def _follow_base(self, view: Tensor) -> None:
        """A write to a view of a constant, as in `out[..., 0] += x`, changes all of that one."""
        base = view._base
        if base is None or not base.is_contiguous() or base.storage_offset():
            return
        self.steps.append(
            RecordedCall(Tensor.contiguous, "contiguous", self.described((base,)), ("tuple",))
        )
        self._number(base)
        layout = self.described((base, tuple(view.shape), view.stride(), view.storage_offset()))
        self.steps.append(RecordedCall(Tensor.as_strided, "view", layout, ("tuple",), view.dtype))
        self._number(view)

    def _number(self, tensor: Tensor) -> None:
        self._numbers[id(tensor)] = len(self._tensors)
        self._tensors.append(tensor)

    def _refuse(self, reason: str) -> None:
        self.obstacle = self.obstacle or reason


def _is_in_place(name: str, kwargs: dict[str, Any]) -> bool:
    if name.endswith("__"):
        return name == "__setitem__" or name in AUGMENTED
    return name.endswith("_") or bool(kwargs.get("inplace"))
