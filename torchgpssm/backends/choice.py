"""The one place where a model's back end is chosen."""

from typing import NamedTuple

from torchgpssm.backends.interface import TORCH, Backend
from torchgpssm.backends.numba.backend import COMPILED
from torchgpssm.compiled import jit
from torchgpssm.model.base import Dynamics
from torchgpssm.model.kernels import obstacle_to_loops
from torchgpssm.modes import require_supported


class BackendChoice(NamedTuple):
    backend: Backend
    reason: str


def backend_of(model: Dynamics) -> Backend:
    return choose_backend(model).backend


def choose_backend(model: Dynamics) -> BackendChoice:
    """What serves the model on its present device.

    Raises:
        ValueError: if the model names a back end that cannot run here.
    """
    device, kernel = model.like.device, getattr(model, "kernel", None)
    require_supported(device)
    if model.backend == "torch":
        return BackendChoice(TORCH, 'the model has backend="torch"')
    obstacle = obstacle_to_loops(kernel)
    if device.type != "cpu":
        obstacle = f"the model is on {device}, and compiled loops run on the CPU"
    elif obstacle is None and not has_cpu_loops():
        obstacle = "NUMBA_DISABLE_JIT is set"
    if obstacle is None:
        loops = "" if kernel is None else ", and its kernel has compiled loops"
        return BackendChoice(COMPILED, f"the model is on the CPU{loops}")
    if model.backend == "compiled":
        raise ValueError(f'backend="compiled" cannot serve: {obstacle}. Set backend="auto".')
    return BackendChoice(TORCH, obstacle)


def has_cpu_loops() -> bool:
    """Whether the compiled loops can run in this process. `identify` has no other form."""
    return not jit.is_disabled()


def may_use_tapes(model: Dynamics) -> bool:
    """Whether a function of the model may run on a tape in the CPU's loops, wherever it is."""
    return model.backend != "torch" and has_cpu_loops()
