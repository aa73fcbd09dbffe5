"""When Triton is used, what it leaves to torch, and what happens if it cannot be trusted."""

import subprocess
import sys
import warnings
from contextlib import nullcontext

import pytest
import torch
from examples import kernel_zoo, quick_fit, wavy_record
from pretend import DEVICE, pretend_cuda
from triton_support.problems import WORK, assert_agrees_with_torch, posterior_of, problem

import torchgpssm as tg
from torchgpssm.backends.triton import availability
from torchgpssm.backends.triton.first_use import FIRST_USES

pytestmark = pytest.mark.filterwarnings("ignore:The particle filter collapsed")


@pytest.fixture
def first_use(monkeypatch):
    """As in a new process."""
    monkeypatch.setattr(FIRST_USES, "failure", None)
    monkeypatch.setattr(FIRST_USES, "_passed", set())


def a_gpu():
    return nullcontext() if torch.cuda.is_available() else pretend_cuda()


def spoil(kernel, monkeypatch, fault):
    """After each launch of that kernel, `fault` gets its last argument."""
    from torchgpssm.backends.triton import launching

    run = launching.run

    def spoiled(launched, programs, arguments, options):
        run(launched, programs, arguments, options)
        if launched.__name__ == kernel:
            fault(arguments[-1])

    monkeypatch.setattr(launching, "run", spoiled)


def slightly_wrong(results):
    name = next(name for name in ("paths", "states", "constants") if name in results._fields)
    getattr(results, name).mul_(1.01)


@pytest.fixture
def compared(device, first_use):
    """As `launches`, with the comparisons at first use."""
    from triton_support import watch

    with (watch.listing if device.type == "cuda" else watch.watching)() as found:
        yield found.launches


@pytest.mark.slow
@pytest.mark.gpu
@pytest.mark.parametrize("kernel", WORK)
def test_a_kernel_is_compared_once_and_that_changes_no_result(kernel, device, compared):
    given, counts = problem("no input", device, lengths=(3,), chains=1), []
    for _ in range(3):
        compared.clear()
        assert_agrees_with_torch(WORK[kernel], given)
        counts.append(compared.count(kernel))
    assert counts[0] > counts[1] == counts[2] > 0


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("kernel", WORK)
def test_a_wrong_kernel_raises_by_name_and_else_gives_way(kernel, device, compared, monkeypatch):
    with monkeypatch.context() as patch, a_gpu():
        spoil(kernel, patch, slightly_wrong)
        given = problem("no input", DEVICE, lengths=(3,), chains=1)
        given.model.backend = "triton"
        with pytest.raises(RuntimeError, match="gave other results than torch"):
            WORK[kernel](given)
        given.model.backend = "auto"
        with warnings.catch_warnings(record=True, action="always") as said:
            found = [WORK[kernel](given) for _ in range(2)]
        assert sum("gave other results than torch" in str(one.message) for one in said) == 1
        assert posterior_of(given).summary().backend == "torch"
        given.model.backend = "torch"
        torch.testing.assert_close(found, [WORK[kernel](given)] * 2)


def test_a_kernel_that_cannot_be_built_gives_way_too(device, compared, monkeypatch):
    def refuse(results):
        raise OSError("no launcher")

    with (
        monkeypatch.context() as patch,
        a_gpu(),
        pytest.warns(tg.GPSSMWarning, match="no launcher"),
    ):
        spoil("gram_kernel", patch, refuse)
        assert WORK["sweep_kernel"](problem("no input", DEVICE)).isfinite().all()


def test_without_a_c_compiler_auto_warns_once_and_the_name_raises(device, first_use, monkeypatch):
    monkeypatch.setattr(availability, "is_interpreted", lambda: False)
    monkeypatch.setattr(availability, "_obstacle_to_triton", lambda: None)
    monkeypatch.setattr(availability.shutil, "which", lambda name: None)
    monkeypatch.delenv("CC", raising=False)
    with a_gpu():
        given = problem("default", DEVICE)
        with pytest.warns(tg.GPSSMWarning, match="no C compiler"):
            WORK["sweep_kernel"](given)
        assert "no C compiler" in posterior_of(given).summary().backend_reason
        given.model.backend = "triton"
        with pytest.raises(ValueError, match="no C compiler"):
            WORK["sweep_kernel"](given)
    given = problem("default")
    given.model.backend = "triton"
    with pytest.raises(ValueError, match="needs CUDA or TRITON_INTERPRET=1"):
        WORK["sweep_kernel"](given)


@pytest.mark.slow
def test_the_package_works_without_triton():
    program = """
import sys
sys.modules["triton"] = None
import torchgpssm as tg
y = [0.1, 0.5, 0.3, 0.2]
tg.fit(tg.GPSSM(1, inducing_points=2), y, num_iterations=1, num_samples=1, progress=False)
try:
    tg.fit(tg.GPSSM(1, inducing_points=2, backend="triton"), y)
except ValueError as error:
    print(error)
"""
    assert "Triton is not installed" in subprocess.check_output(
        [sys.executable, "-c", program], text=True
    )


def untraceable(values):
    return torch.special.i0e(values[..., :1])


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("parts", "backend", "reason"),
    [
        ({"mean": untraceable}, "triton", "sweeps, filters and paths run in torch, as its mean"),
        (
            {"likelihood": tg.GaussianLikelihood(lambda x, u: untraceable(x))},
            "triton",
            "sweeps and filters run in torch, as its likelihood",
        ),
        ({"inducing_points": None}, "triton", "in torch, as it has the exact prior"),
        ({"kernel": kernel_zoo(1, 2)["periodic_each"]}, "torch", "PeriodicKernel has no compiled"),
    ],
    ids=["mean", "likelihood", "exact", "kernel"],
)
def test_the_summary_names_what_runs_in_torch(
    parts, backend, reason, device, launches, monkeypatch
):
    monkeypatch.setattr("torchgpssm.diagnostics.summary._PARTICLES", 9)
    y, u = wavy_record(5)
    model = tg.GPSSM(1, 1, backend="triton", **{"inducing_points": 3} | parts).to(device)
    posterior = tg.smooth(model, y, u, initial_trajectory=y, num_samples=1, burn_in=0)
    summary = posterior.summary()
    assert summary.backend == backend and reason in summary.backend_reason
    assert posterior.forecast(y[:2], u, num_samples=4, num_particles=4).mean.isfinite().all()


@pytest.mark.slow
def test_a_starts_trials_run_on_the_cpu_unless_a_function_holds_the_device(
    without_triton, monkeypatch
):
    from torchgpssm.learning.starts import start

    devices, iterate = [], start._iterate

    def noted(chain, *rest):
        devices.append(chain.x.device.type)
        iterate(chain, *rest)

    monkeypatch.setattr(start, "_iterate", noted)
    with a_gpu() as log:
        y, u = (part.to(DEVICE) for part in wavy_record(50))
        held = torch.ones(1, dtype=torch.float64).to(DEVICE)
        for function, expected in (
            (lambda x, u: x[..., 0], "cpu"),
            (lambda x, u: held * x[..., :1], "cuda"),
        ):
            devices.clear()
            model = tg.GPSSM(2, 1, likelihood=tg.GaussianLikelihood(function), inducing_points=4)
            assert quick_fit(model.to(DEVICE), y, u, num_iterations=1).trajectories.is_cuda
            assert set(devices) == {expected}
    assert log is None or not log.faults
