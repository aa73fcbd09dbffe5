"""The one place where the back end is chosen."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel

from torchgpssm.compiled import jit
from torchgpssm.model.kernels import unsupported_part
from torchgpssm.modes import require_supported

BACKENDS = ("auto", "torch", "compiled")


class Choice(NamedTuple):
    name: str
    reason: str


def choose_backend(wanted: str, kernel: Kernel | None, device: torch.device) -> Choice:
    """What serves a model with this kernel on this device, or an error if `wanted` cannot."""
    if wanted not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {wanted!r}.")
    require_supported(device)
    if wanted == "torch":
        return Choice("torch", 'the model has backend="torch"')
    obstacle = _obstacle(kernel, device)
    if obstacle is None:
        loops = "" if kernel is None else ", and its kernel has compiled loops"
        return Choice("compiled", f"the model is on the CPU{loops}")
    if wanted == "compiled":
        raise ValueError(f'backend="compiled" cannot serve: {obstacle}. Set backend="auto".')
    return Choice("torch", obstacle)


def _obstacle(kernel: Kernel | None, device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"the model is on {device}, and compiled loops run on the CPU"
    if kernel is not None and (part := unsupported_part(kernel)) is not None:
        return f"{type(part).__name__} has no compiled loops"
    return "NUMBA_DISABLE_JIT is set" if jit.is_disabled() else None
