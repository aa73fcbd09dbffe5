"""Whether Triton can run here, and whether it can serve a model."""

import functools
import importlib
import os
import shutil
from collections.abc import Callable
from typing import Any

import torch

from torchgpssm.compiled import jit
from torchgpssm.compiled.tape import Tape
from torchgpssm.tracing.graph import Untraceable

_OLDEST = (3, 6)


class Unserved(Exception):
    """An operation has no fused form for this model, and runs in torch. A clause says why."""


def traced(part: str, tracer: Callable[..., Tape], *arguments: Any) -> Tape:
    """The tape of a `part` of the model, or `Unserved`."""
    try:
        return tracer(*arguments)
    except Untraceable as reason:
        raise Unserved(f"{part} {reason}") from None


def obstacle_on(device: torch.device) -> str | None:
    """Why no kernel can run on this device, if that is so."""
    if obstacle := _obstacle_to_triton():
        return obstacle
    if is_interpreted():
        return None if device.type in ("cpu", "cuda") else f"the model is on {device}"
    if device.type != "cuda":
        return f"the model is on {device}, and Triton needs CUDA or TRITON_INTERPRET=1"
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "there is no C compiler, with which Triton builds its launcher"
    return None


@functools.cache
def is_interpreted() -> bool:
    """Triton settles that when it is imported."""
    triton = importlib.import_module("triton")
    return not isinstance(triton.language.zeros, triton.JITFunction)


@functools.cache
def _obstacle_to_triton() -> str | None:
    try:
        triton = importlib.import_module("triton")
    except ImportError:
        return "Triton is not installed"
    if tuple(map(int, triton.__version__.split(".")[:2])) < _OLDEST:
        return f"Triton {triton.__version__} is older than {_OLDEST[0]}.{_OLDEST[1]}"
    if is_interpreted() != triton.knobs.runtime.interpret:
        return "TRITON_INTERPRET was changed after Triton was imported"
    if jit.is_disabled():
        return "NUMBA_DISABLE_JIT is set, so no tape can be checked"
    return None
