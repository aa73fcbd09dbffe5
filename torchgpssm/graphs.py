"""What lets a call go whole into one graph of `torch.compile`."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")
# These operators read values or generators on the host, which a CUDA graph could not replay.
_ON_THE_HOST: dict[str, Any] = {"mutates_args": ()}
if hasattr(torch.Tag, "cudagraph_unsafe"):
    _ON_THE_HOST["tags"] = (torch.Tag.cudagraph_unsafe,)


class cached_property(Generic[Value]):
    """That of functools holds a lock before Python 3.12, at which the compiler stops."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self.function, self.name, self.__doc__ = function, function.__name__, function.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        value = self.function(owner)
        if not torch.compiler.is_compiling():
            owner.__dict__[self.name] = value
        return value


def require_in_graph(holds: Tensor, message: str) -> None:
    """A graph cannot branch on values, so it raises a RuntimeError where they fail this."""
    _require(holds.all(), message)


@torch.library.custom_op("torchgpssm::require", **_ON_THE_HOST)
def _require(holds: Tensor, message: str) -> None:
    if not holds:
        raise RuntimeError(message)


_require.register_fake(lambda holds, message: None)
# It has no result, so a graph would otherwise drop it.
torch.fx.node.has_side_effect(torch.ops.torchgpssm.require.default)


class GraphGenerator:
    """Draws what a `torch.Generator` with this seed would. That is no argument for a graph."""

    def __init__(self, seed: int, device: torch.device) -> None:
        self.state, self.device = _seeded(seed, device), device

    def draw(self, shape: Sequence[int], dtype: torch.dtype, below: int = 0) -> Tensor:
        """Standard normal values, or whole numbers from 0 if `below` is given."""
        values, self.state = _drawn(self.state, list(shape), dtype, below, self.device)
        return values


@torch.library.custom_op("torchgpssm::seeded", **_ON_THE_HOST)
def _seeded(seed: int, device: torch.device) -> Tensor:
    return torch.Generator(device).manual_seed(seed).get_state()


@_seeded.register_fake
def _(seed: int, device: torch.device) -> Tensor:
    return torch.empty(torch.Generator(device).get_state().shape, dtype=torch.uint8, device="cpu")


@torch.library.custom_op("torchgpssm::drawn", **_ON_THE_HOST)
def _drawn(
    state: Tensor, shape: Sequence[int], dtype: torch.dtype, below: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    generator = torch.Generator(device).set_state(state)
    values = torch.empty(shape, dtype=dtype, device=device)
    values = (
        values.random_(below, generator=generator) if below else values.normal_(generator=generator)
    )
    return values, generator.get_state()


@_drawn.register_fake
def _(
    state: Tensor, shape: Sequence[int], dtype: torch.dtype, below: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    return torch.empty(shape, dtype=dtype, device=device), torch.empty_like(state)
