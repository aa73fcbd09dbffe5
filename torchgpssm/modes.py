"""The guard at every public call against the modes that torch keeps for each thread."""

import functools
import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.func import debug_unwrap

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run without autocast, with `no_grad` for inference mode, and on the arguments' device."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        with plain_modes() as stack:
            # A user's function may rely on a default device that is the model's own.
            if (default := torch.empty(0).device).type != "cpu":
                home = _home(itertools.chain(args, kwargs.values()))
                if home != default:
                    stack.enter_context(home)
            return function(*args, **kwargs)

    return call


def plain_modes() -> ExitStack:
    """A context that is already entered, and that leaves the default device alone."""
    stack = ExitStack()
    if torch.is_inference_mode_enabled():
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
    for kind in ("cpu", "cuda"):
        if torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


@torch.compiler.disable
def outside_transforms(work: Callable[[], Result]) -> Result:
    """Call `work` with no gradients, such that the tensors it makes may be kept."""

    def call() -> Result:
        with plain_modes(), torch.no_grad():
            return work()

    fresh = torch.empty(0, device="cpu")
    if debug_unwrap(fresh) is fresh:
        return call()
    # Tensors made within a torch.func transform must not outlive it, and it belongs to the thread.
    with ThreadPoolExecutor(1) as other:
        return other.submit(call).result()


def is_plain(*tensors: Tensor) -> bool:
    """Whether they carry no gradient, and are in no `torch.func` transform."""
    return not any(tensor.requires_grad or debug_unwrap(tensor) is not tensor for tensor in tensors)


def _home(values: Iterable[object]) -> torch.device:
    for value in values:
        part = value[0] if isinstance(value, (list, tuple)) and value else value
        part = getattr(part, "__dict__", {}).get("model", part)
        part = next(part.buffers(), None) if isinstance(part, nn.Module) else part
        if isinstance(part, Tensor):
            return part.device
    return torch.device("cpu")


def renew_inference_tensors(module: nn.Module) -> None:
    """Replace the tensors that were made in inference mode, which could never be learned."""
    for part in module.modules():
        for name, parameter in list(part.named_parameters(recurse=False)):
            if parameter.is_inference():
                setattr(part, name, nn.Parameter(parameter.clone(), parameter.requires_grad))
        for name, buffer in list(part.named_buffers(recurse=False)):
            if buffer.is_inference():
                setattr(part, name, buffer.clone())


def require_supported(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "MPS has no float64, which the Cholesky factors here need. Keep the model and the "
            "data on the CPU, where the loops are compiled."
        )
