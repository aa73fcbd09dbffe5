"""The one place where a model's back end is chosen."""

from typing import NamedTuple

from torchgpssm.backends.interface import TORCH, Backend
from torchgpssm.backends.numba.backend import COMPILED
from torchgpssm.backends.triton import availability
from torchgpssm.backends.triton.first_use import FIRST_USES
from torchgpssm.compiled import jit
from torchgpssm.model.base import Dynamics, StateSpaceModel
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
    if model.backend == "triton" and (unavailable := availability.obstacle_on(device)):
        raise ValueError(f'backend="triton" cannot serve: {unavailable}. Set backend="auto".')
    wants_triton = model.backend == "triton" or (model.backend == "auto" and device.type == "cuda")
    if wants_triton and isinstance(model, StateSpaceModel):
        return _fused_if_possible(model)
    if model.continuous and (wants_triton or device.type == "cuda") and has_cpu_loops():
        return BackendChoice(COMPILED, "equations have no GPU kernels, and run on the CPU's tapes")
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


def _fused_if_possible(model: StateSpaceModel) -> BackendChoice:
    device, is_required = model.like.device, model.backend == "triton"
    if obstacle := obstacle_to_loops(model.kernel):
        return BackendChoice(TORCH, obstacle)
    if not is_required and (unavailable := availability.obstacle_on(device)):
        FIRST_USES.give_up(unavailable)
    if FIRST_USES.failure and not is_required:
        return BackendChoice(TORCH, FIRST_USES.failure)
    from torchgpssm.backends.triton.backend import TritonBackend  # It imports Triton.

    reason = 'the model has backend="triton"' if is_required else f"the model is on {device}"
    return BackendChoice(TritonBackend(is_required), reason)


def has_cpu_loops() -> bool:
    """Whether the compiled loops can run in this process. `identify` has no other form."""
    return not jit.is_disabled()


def may_use_tapes(model: Dynamics) -> bool:
    """Whether a function of the model may run on a tape in the CPU's loops, wherever it is."""
    return model.backend != "torch" and has_cpu_loops()
