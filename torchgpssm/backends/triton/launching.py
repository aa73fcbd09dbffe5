"""Launching a kernel, such that new sizes and new values never compile it again."""

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

# Triton compiles anew for an integer that is 1, a multiple of 16, or beyond 32 bits. So a size
# travels as (size + _OFFSET) · 16, which is always the last two, and makes every index 64 bits.
_OFFSET = tl.constexpr(2**32)
# What is compiled into a kernel: named tuples, by the names of its arguments.
Forms = dict[str, Any]


def launch(kernel: Any, programs: int, *arguments: Any, forms: Forms, warps: int = 4) -> None:
    """Run `programs` instances of a kernel.

    Args:
        arguments: named tuples of sizes and tensors, which the kernel passes through `decoded`.
    """
    encoded = [part._make(map(_encoded, part)) for part in arguments]
    constants = {name: _as_constants(form) for name, form in forms.items()}
    run(kernel, programs, encoded, constants | {"num_warps": warps, "num_stages": 1})


def run(kernel: Any, programs: int, arguments: list[Any], options: dict[str, Any]) -> None:
    """The one call into Triton. Tests put a watch or a compiler in its place."""
    device = next(value.device for value in arguments[0] if isinstance(value, Tensor))
    # Triton launches on the current device, and its interpreter computes in NumPy.
    on_device = torch.cuda.device(device) if device.type == "cuda" else nullcontext()
    with on_device, np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, **options)


@lru_cache(maxsize=64, typed=True)
def _as_constants(form: Any) -> Any:
    """The same objects at each launch, so that Triton finds its kernel without comparing them."""
    return form._make(map(tl.constexpr, form))


def _encoded(value: int | Tensor) -> int | Tensor:
    return value if isinstance(value, Tensor) else (int(value) + _OFFSET.value) * 16


@triton.jit
def decoded(encoded: tl.tuple) -> tl.tuple:
    """The fields of a kernel's argument, as pointers and 64-bit sizes."""
    fields = ()  # type: tl.tuple
    for i in tl.static_range(len(encoded)):
        if encoded[i].dtype.is_ptr():
            fields += (encoded[i],)
        else:
            fields += ((encoded[i] >> 4) - _OFFSET,)
    return fields


def dense(values: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """The values as a kernel reads them: contiguous, and aligned as Triton has compiled for."""
    values = values.detach().to(dtype).contiguous()
    return values.clone() if values.storage_offset() * values.element_size() % 16 else values


def resident_programs(device: torch.device) -> int:
    """About how many programs fill the device. The interpreter gets a few, to test the sharing."""
    if device.type != "cuda":
        return 4
    return 2 * torch.cuda.get_device_properties(device).multi_processor_count


def tile_for(count: int, most: int) -> int:
    """A tile's side that holds `count` if it can. `tl.dot` needs 16 at least."""
    return min(most, max(16, triton.next_power_of_2(count)))
