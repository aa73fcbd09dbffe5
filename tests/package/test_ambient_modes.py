"""Every public call gives one answer in each of torch's ambient modes."""

from contextlib import contextmanager, nullcontext

import calls
import pytest
import torch
from examples import quick_fit
from torch.overrides import TorchFunctionMode

import torchgpssm as tg

Y, U = calls.record()
PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm", "addmv", "mv", "einsum", "linear"}


class TF32(TorchFunctionMode):
    """Keeps ten bits of each float32 factor of a product, as a GPU may."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        def rounded(value):
            if not (torch.is_tensor(value) and value.dtype == torch.float32):
                return value
            mantissa, exponent = value.detach().frexp()
            return value + ((mantissa * 2048).round().ldexp(exponent - 11) - value.detach())

        args = map(rounded, args) if func.__name__ in PRODUCTS else args
        return func(*args, **(kwargs or {}))


class Deterministic(TorchFunctionMode):
    """Refuses what CUDA does under `torch.use_deterministic_algorithms`."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, options = func.__name__, len(args) + len(kwargs or {}) - 1
        assert not (name in ("median", "nanmedian", "bincount") and options), name
        assert name not in ("kthvalue", "histc", "put_", "index_reduce"), name
        return func(*args, **(kwargs or {}))


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "TF32": TF32,
    "deterministic": Deterministic,
    "default float64": lambda: default_dtype(torch.float64),
    "default bfloat16": lambda: default_dtype(torch.bfloat16),
    "default device": lambda: torch.device("meta"),
}


def results(mode, folder):
    def build(points=8, dtype=torch.float32, backend="torch"):
        with torch.device("cpu"):
            return tg.GPSSM(1, 1, inducing_points=points, backend=backend).to(dtype)

    with mode():
        y, u = Y.clone(), U.clone()
        posteriors = {
            "float32": quick_fit(build(), y, u),
            "exact": quick_fit(build(None, torch.float64, "auto"), y, u),
            "identify": tg.identify(y, u, state_dim=2, effort=0.01, progress=False),
        }
        work = calls.learning_calls(build, y, u, folder)
        work |= calls.drawing_calls(posteriors["exact"], y, u) | calls.physical_calls(y, u)
        for kind, posterior in posteriors.items():
            own = calls.prediction_calls(posterior, y, u, folder)
            work |= {f"{kind} {name}": call for name, call in own.items()}
        return {name: call() for name, call in work.items()}, posteriors


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return results(nullcontext, tmp_path_factory.mktemp("plain"))[0]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_every_call_gives_the_same_answer(mode, plain, tmp_path):
    found, posteriors = results(MODES[mode], tmp_path)
    torch.testing.assert_close(found, plain, rtol=1e-6, atol=1e-7)
    for posterior in posteriors.values():
        plan = U[:3].clone().requires_grad_()
        posterior.simulate(plan).sum().backward()
        assert plan.grad.abs().sum() > 0


def test_the_emulation_of_tf32_does_round():
    with TF32():
        assert (torch.full((1, 1), 1.0001) @ torch.ones(1, 1)).item() == 1


def test_a_kernel_made_in_inference_mode_is_learned():
    from gpytorch.kernels import RBFKernel

    with torch.inference_mode():
        posterior = quick_fit(tg.GPSSM(1, 1, kernel=RBFKernel(), inducing_points=8), Y, U)
    assert posterior.history["kernel.lengthscale"].unique().numel() > 1


def test_a_model_is_built_on_the_default_device():
    from torchgpssm.model.inducing import InducingPoints

    with torch.device("meta"):
        assert InducingPoints(10, 2).points.is_meta
