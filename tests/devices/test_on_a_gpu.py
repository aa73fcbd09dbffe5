"""Whole calls on CUDA. Where there is none, they are rehearsed at tiny sizes in the interpreter."""

import calls
import pytest
import torch
from examples import quick_fit, wavy_record
from invariance import CASES, CHAINS, LIMIT, worst_z_score
from torch.utils._pytree import tree_leaves

import torchgpssm as tg

pytestmark = [pytest.mark.gpu, pytest.mark.slow]
IS_REAL = torch.cuda.is_available()
needs_cuda = pytest.mark.skipif(not IS_REAL, reason="needs a CUDA device")


def sized(real, rehearsed):
    return real if IS_REAL else rehearsed


def new_model(device, points=8, backend=None):
    """In a rehearsal Triton must be named, as "auto" takes the compiled loops on a CPU."""
    backend = backend or sized("auto", "triton")
    return tg.GPSSM(1, 1, inducing_points=points, backend=backend).to(device)


def assert_all_return_there(work, device):
    for name, call in work.items():
        leaves = tree_leaves(call())
        assert all(leaf.device.type == device.type and leaf.isfinite().all() for leaf in leaves), (
            name
        )


@pytest.mark.parametrize("points", [8, None], ids=["sparse", "exact"])
@pytest.mark.parametrize("backend", [None, "torch"], ids=["triton", "torch"])
def test_every_public_call(points, backend, device, launches, tmp_path):
    y, u = (part.to(device) for part in wavy_record(45))
    posterior = quick_fit(new_model(device, points, backend=sized(backend, "auto")), y, u)
    posterior.model.backend = backend or sized("auto", "triton")
    y, u = y[: sized(45, 10)], u[: sized(45, 10)]
    work = calls.learning_calls(lambda: new_model(device, points, backend), y, u, tmp_path)
    work |= calls.prediction_calls(posterior, y, u, tmp_path)
    if not IS_REAL and backend is None:
        # These take a thousand particles or more, or repeat the sweeps of others.
        work = {name: call for name, call in work.items() if name not in TOO_SLOW_TO_INTERPRET}
    assert_all_return_there(work, device)
    assert ("sweep_kernel" in launches) == (backend is None)
    if IS_REAL:
        calls.drawing_calls(posterior, y, u)["plots"]()


TOO_SLOW_TO_INTERPRET = (
    "validate",
    "summary",
    "Online",
    "PSAEM",
    "checkpoint",
    "particle smoother",
)


def test_identify_and_a_physical_model_follow_their_data(device, tmp_path):
    y, u = (part.to(device) for part in wavy_record(100))
    pool = tg.identify(y, u, effort=0.1, progress=False)
    assert (pool.filter(y, u).one_step.mean - y).square().mean().sqrt() < 0.3
    assert_all_return_there(calls.prediction_calls(pool, y, u, tmp_path), device)
    assert_all_return_there(calls.physical_calls(y, u), device)


@pytest.mark.parametrize("sparse", [False, True], ids=["exact", "sparse"])
@pytest.mark.parametrize("case", sized(list(CASES), ["joined"]))
def test_the_fused_sweep_leaves_the_posterior_invariant(case, sparse, device, launches):
    sampler = tg.BlockPGAS(4, block_length=3, inducing_points=4)
    assert worst_z_score(sampler, case, sparse, "triton", device, sized(CHAINS, 8)) < LIMIT
    assert "sweep_kernel" in launches


@needs_cuda
@pytest.mark.parametrize("sampler", [tg.PGAS(3), tg.BlockPGAS(4, 3, inducing_points=4)], ids=repr)
def test_torchs_sweeps_leave_the_posterior_invariant(sampler, device):
    assert worst_z_score(sampler, "coupled", False, "torch", device) < LIMIT


@needs_cuda
def test_a_fused_sweep_with_a_planted_fault_is_rejected(device, monkeypatch):
    from torchgpssm.backends.triton import transition

    right = transition.trace_mean
    monkeypatch.setattr("torchgpssm.backends.triton.first_use.FIRST_USES.fault", lambda *_: None)

    def wrong(gp, examples):
        tape = right(gp, examples)
        return tape._replace(constants=0.7 * tape.constants)

    monkeypatch.setattr(transition, "trace_mean", wrong)
    sampler = tg.BlockPGAS(4, block_length=3)
    assert worst_z_score(sampler, "own mean", True, "triton", device) > 2 * LIMIT


def test_a_checkpoint_resumes_to_the_same_bits_and_on_the_cpu(device, launches, tmp_path):
    y, u = wavy_record(sized(60, 8))
    options = {"burn_in": 1, "num_samples": 1, "thin": 1, "checkpoint": tmp_path / "run.pt"}
    first, total = sized(4, 1), sized(8, 2)
    whole = quick_fit(
        new_model(device), y, u, **options | {"checkpoint": None}, num_iterations=total
    )
    quick_fit(new_model(device), y, u, **options, num_iterations=first)
    resumed = quick_fit(new_model(device), y, u, **options, num_iterations=total)
    torch.testing.assert_close(resumed.history, whole.history, rtol=0, atol=0)
    moved = quick_fit(new_model("cpu", backend="auto"), y, u, **options, num_iterations=total + 2)
    assert torch.equal(moved.history["process_noise"][:total], whole.history["process_noise"])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_fit_predicts_well_and_as_its_copy_on_the_cpu(dtype, device, launches, tmp_path):
    y, u = wavy_record(sized(200, 40))
    model = new_model(device, 15).to(dtype)
    options = {"num_iterations": sized(20, 1), "num_samples": sized(4, 1), "thin": 1}
    posterior = quick_fit(model, y, u, **options)
    one_step = posterior.filter(y, u, num_particles=sized(1000, 30)).one_step.mean
    assert one_step.dtype == dtype and (one_step.cpu() - y).square().mean().sqrt() < 0.3
    posterior.save(tmp_path / "fit.pt")
    on_cpu = tg.load(tmp_path / "fit.pt")
    torch.testing.assert_close(on_cpu(y, u), posterior(y, u).cpu(), rtol=1e-4, atol=1e-4)
    expected, found = (own.model.log_prob(y, y, u).cpu() for own in (on_cpu, posterior))
    torch.testing.assert_close(expected, found, rtol=1e-4, atol=0)


@needs_cuda
def test_pgas_fits_an_exact_model(device):
    y, u = wavy_record()
    posterior = quick_fit(new_model(device, None), y, u, sampler=tg.PGAS(10), num_iterations=20)
    assert (posterior.filter(y, u).one_step.mean.cpu() - y).square().mean().sqrt() < 0.3
