"""Each kernel is compared with torch on a small piece of its first work.

A driver, a card or a release of Triton that the kernels have not met may compile them wrongly, and
a sampler that is slightly wrong looks fine.
"""

import threading
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.errors import warn

# From a maker of equal generators, to torch's results and the kernel's.
Comparison = Callable[[Callable[[], torch.Generator]], tuple[list[Tensor], list[Tensor]]]
# Rounding can tip one choice of an ancestor, so a difference must show on other draws too.
_ATTEMPTS = 3
# Of the results' spread: far above rounding, and far below what a wrong index or a race does.
_TOLERANCE = {torch.float64: 1e-4, torch.float32: 1e-2}


class FirstUses:
    """What this process has found out about Triton.

    Attributes:
        failure: why `backend="auto"` no longer uses it, as a clause.
    """

    def __init__(self) -> None:
        self.failure: str | None = None
        self._passed: set[Hashable] = set()
        self._lock = threading.RLock()

    def give_up(self, reason: str) -> None:
        """Leave everything to torch from now on, and say so once."""
        with self._lock:
            if self.failure is None:
                self.failure = reason
                warn(
                    f"The model runs in torch, which is much slower on a GPU, as {reason}. "
                    'Set backend="torch" to accept that.'
                )

    def fault(self, name: str, key: Hashable, like: Tensor, compare: Comparison) -> str | None:
        """What is wrong with a kernel, if anything. It is compared once for each `key`."""
        with self._lock:
            key = (name, key, like.device, like.dtype)
            if key in self._passed:
                return None
            for seed in range(_ATTEMPTS):
                try:
                    expected, found = compare(lambda seed=seed: make_generator(seed, like.device))  # type: ignore[misc]
                except torch.OutOfMemoryError:
                    raise
                except Exception as error:
                    return f"Triton's {name} failed with {type(error).__name__}: {error}"
                pairs = zip(expected, found, strict=True)
                if all(_agree(*pair, _TOLERANCE[like.dtype]) for pair in pairs):
                    self._passed.add(key)
                    return None
            return f"Triton's {name} gave other results than torch"


def _agree(expected: Tensor, found: Tensor, tolerance: float) -> bool:
    """Wherever torch's result is finite. Where it is not, the caller raises its own error."""
    expected, found = expected.double(), found.double()
    finite = expected.isfinite()
    if expected.shape != found.shape or not finite.any():
        return expected.shape == found.shape
    values = expected[finite]
    size = values.max() - values.min() + 0.01 * values.abs().max()
    return bool(((found[finite] - values).abs() <= tolerance * size).all())


FIRST_USES = FirstUses()
