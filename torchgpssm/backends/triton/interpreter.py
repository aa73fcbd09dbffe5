"""What Triton's interpreter lacks, under the names that the kernels use when they are compiled."""

from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import triton
import triton.language as tl
from scipy import special
from triton.language.extra import libdevice as compiled_libdevice


def _interpreted_range(*bounds: Any) -> Iterator[tl.tensor]:
    """Scalars, as when compiled. Triton 3.6's own loop also fails under NumPy 2.4."""
    plain = (
        bound.handle.data.item() if isinstance(bound, tl.tensor) else bound for bound in bounds
    )
    for index in range(*plain):
        yield tl.full((), index, tl.int64)


def _interpreted(function: Callable[..., np.ndarray]) -> Callable[..., tl.tensor]:
    def call(*tiles: tl.tensor) -> tl.tensor:
        zeros = sum(tl.full(tile.shape, 0.0, tl.float64) for tile in tiles)
        handle = type(tiles[0].handle)(function(*(tile.handle.data for tile in tiles)), tl.float64)
        return tl.tensor(handle, tl.cast(zeros, tl.float64).type)

    return call


steps: Any = tl.range
libdevice: Any = compiled_libdevice
if triton.knobs.runtime.interpret:
    steps = _interpreted_range
    libdevice = SimpleNamespace(
        tanh=_interpreted(np.tanh),
        log1p=_interpreted(np.log1p),
        expm1=_interpreted(np.expm1),
        lgamma=_interpreted(special.gammaln),
        pow=_interpreted(np.power),
        atan2=_interpreted(np.arctan2),
    )
