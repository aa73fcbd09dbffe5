"""The one place where the back end is chosen."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchgpssm.compiled import jit
from torchgpssm.model.arrays.exact import CompiledExactPrior
from torchgpssm.model.arrays.kernel import foreign_part
from torchgpssm.model.arrays.sparse import CompiledSparsePrior
from torchgpssm.model.exact import ExactPrior
from torchgpssm.model.gp import GP
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.modes import require_supported

BACKENDS = ("auto", "torch", "compiled")


class Backend(NamedTuple):
    name: str
    reason: str

    @property
    def is_compiled(self) -> bool:
        return self.name == "compiled"


def choose_backend(wanted: str, kernel: Kernel, device: torch.device) -> Backend:
    """What serves a model with this kernel on this device, or an error if `wanted` cannot."""
    if wanted not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {wanted!r}.")
    require_supported(device)
    if wanted == "torch":
        return Backend("torch", 'the model has backend="torch"')
    obstacle = _obstacle(kernel, device)
    if obstacle is None:
        return Backend("compiled", "the model is on the CPU, and its kernel has compiled loops")
    if wanted == "compiled":
        raise ValueError(f'backend="compiled" cannot serve: {obstacle}. Set backend="auto".')
    return Backend("torch", obstacle)


def prior_of(gp: GP, points: Tensor | None) -> ExactPrior | SparsePrior:
    """The exact prior, or the sparse one on `points`, on the back end that `gp` was made for."""
    if gp.lowered is None:
        return ExactPrior(gp) if points is None else SparsePrior(gp, points)
    if points is None:
        return CompiledExactPrior(gp, gp.lowered)
    return CompiledSparsePrior(gp, gp.lowered, points)


def _obstacle(kernel: Kernel, device: torch.device) -> str | None:
    if device.type != "cpu":
        return f"the model is on {device}, and compiled loops run on the CPU"
    if (part := foreign_part(kernel)) is not None:
        return f"{type(part).__name__} has no compiled loops"
    return "NUMBA_DISABLE_JIT is set" if jit.is_disabled() else None
