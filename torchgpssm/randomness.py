"""Random draws that leave torch's global generator alone."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# Held while a call has to change something that the whole process shares.
GLOBAL_STATE = threading.RLock()
_DRAWS = {"rand", "randn", "randint", "randperm", "random_", "uniform_", "normal_"}


class own_randomness(TorchFunctionMode):
    """In this thread, gives a generator to CPU draws by others' code that would take the global."""

    def __init__(self) -> None:
        super().__init__()
        self.generator = torch.Generator().manual_seed(0)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", "") in _DRAWS and kwargs.get("generator") is None:
            kwargs = {**kwargs, "generator": self.generator}
        return func(*args, **kwargs)
