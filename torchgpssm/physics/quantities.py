"""Reading what a `Physics` is given where it takes a number: fixed, learned, or a function."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.limits import require_within_limit
from torchgpssm.model.free import Free, vector_in

Quantity = float | Free
Function = Callable[..., Tensor]


class Parameters:
    """The `p` of a user's function: tensors, as attributes or by key.

    Args:
        vectors: the length of each parameter that is not a scalar.
    """

    def __init__(self, names: Iterable[str], vectors: Mapping[str, int], values: Tensor) -> None:
        start = 0
        for name in names:
            stop = start + vectors.get(name, 1)
            vars(self)[name], start = values[start:stop] if name in vectors else values[start], stop

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(f"p has no parameter {name!r}. It has {list(vars(self))}.")

    def __getitem__(self, name: str) -> Tensor:
        return getattr(self, name)


def names_read(
    call: Callable[[Parameters], object],
    names: Iterable[str],
    vectors: Mapping[str, int],
    values: Tensor,
) -> set[str]:
    """Those that `call` takes from the `Parameters` of these arguments; all if it takes `vars`."""
    found, known = set[str](), set(names)

    class Watched(Parameters):
        def __getattribute__(self, name: str) -> Any:
            found.update(known if name == "__dict__" else known & {name})
            return super().__getattribute__(name)

    p = Watched(names, vectors, values)
    found.clear()
    call(p)
    return found


def by_name(given: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{what} must be a dict from names to numbers, Free or Positive.")
    return given


def quantity(value: Any, what: str) -> Quantity:
    """One number."""
    try:
        found = value if isinstance(value, Free) else float(value)
        is_finite = math.isfinite(start_of(found))
    except (TypeError, ValueError, RuntimeError):
        is_finite = False
    if not is_finite:
        raise ValueError(f"{what} is {value!r}. Give one finite number, Free or Positive.")
    return found


def variance(value: Any, what: str) -> Quantity:
    found = quantity(value, what)
    if not (found.bounds[0] if isinstance(found, Free) else found) >= 0:
        raise ValueError(f"The variance {what} could be negative. Give Positive, or a number.")
    return found


def entries_of(parameters: Mapping[str, Any]) -> tuple[dict[str, Quantity], dict[str, int]]:
    """Each number by name, as "volts[0]" in a vector; and the length of each vector."""
    found, vectors = list[tuple[str, Any]](), {}
    for name, value in parameters.items():
        if (entries := value.entries if isinstance(value, Free) else vector_in(value)) is None:
            found.append((name, value))
        else:
            vectors[name] = len(entries)
            found += [(f"{name}[{i}]", entry) for i, entry in enumerate(entries)]
    require_within_limit(len(found), "parameters", "Keep fixed tables outside of parameters=.")
    if len(dict(found)) < len(found):
        raise ValueError("A parameter has the name of a vector's entry. Rename it.")
    return {name: quantity(value, f"parameters[{name!r}]") for name, value in found}, vectors


def start_of(value: Quantity) -> float:
    return float(value.start) if isinstance(value, Free) else value


def starts_of(quantities: Iterable[Quantity]) -> Tensor:
    return torch.tensor([start_of(value) for value in quantities], dtype=torch.float64)


def checked_function(function: Any, what: str, arguments: str = "x, u, p") -> Function:
    wrong = TypeError(f"{what} must be a function of ({arguments}), got {function!r}.")
    if not callable(function):
        raise wrong
    if inspect.isfunction(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*arguments.split(", "))
        except TypeError:
            raise wrong from None
    if isinstance(function, nn.Module) and any(p.requires_grad for p in function.parameters()):
        raise ValueError(
            f"{what} has trainable parameters of its own, which would not be learned. Name them "
            "in parameters=, or freeze them with requires_grad_(False)."
        )
    return function


def as_rows(value: Any, x: Tensor, what: str, width: int | None) -> Tensor:
    """A function's result as (n, width)."""
    if isinstance(value, Tensor) and value.shape == x.shape[:1] and width in (None, 1):
        return value[:, None]
    if not isinstance(value, Tensor) or value.shape != (len(x), width or value.shape[-1:].numel()):
        raise ValueError(
            f"{what} returned {getattr(value, 'shape', type(value).__name__)}. It must return a "
            f"tensor of shape (..., {width or 'outputs'}), as torch.stack([...], -1) gives."
        )
    return value


def has_no_rows(value: Any, rows: int) -> bool:
    """Whether a function's result on so many rows is one for all, as that of `p.a / p.b` is."""
    return np.ndim(value) == 0 or (np.ndim(value) == 1 and len(value) != rows)
