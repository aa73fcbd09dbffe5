"""Code that would run on a GPU, on the meta device and a pretend one; and on CUDA if present."""

import copy
from collections import Counter
from types import SimpleNamespace

import calls
import pytest
import torch
from examples import kernel_zoo, quick_fit, randn, scaled_rbf, wavy_record
from pretend import DEVICE, pretend_cuda
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgpssm as tg
from torchgpssm.linalg import piece_size
from torchgpssm.model.base import read_record

WAITS = {
    "item",
    "is_nonzero",
    "linalg_cholesky",
    "linalg_solve",
    "equal",
    "_local_scalar_dense",
    "_linalg_check_errors",
    "nonzero",
    "masked_select",
}


class Watch(TorchDispatchMode):
    """Refuses operations that mix the device with CPU tensors, and counts waits and copies."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        on_host = [tensor for tensor in tensors if not tensor.is_meta]
        if name in WAITS and len(on_host) < len(tensors):
            self.counts["waits"] += 1
            if name == "equal":
                return False
        result = op(*args, **kwargs)
        if name in ("to", "_to_copy", "copy_") and on_host and result.is_meta:
            self.counts["copies"] += 1
        elif len(on_host) < len(tensors):
            assert not any(tensor.ndim for tensor in on_host), f"{name} got a stray CPU tensor"
        self.counts["operations"] += 1
        return result


@pytest.fixture(autouse=True)
def count_lists_sent_to_the_device(monkeypatch):
    """`torch.tensor(list, device=...)` is a copy too, but on meta it bypasses dispatch."""
    make = torch.tensor

    def through_the_host(data, *, device="cpu", **options):
        return make(data, **options).to(device)

    monkeypatch.setattr(torch, "tensor", through_the_host)
    monkeypatch.setattr(
        torch.Tensor, "new_tensor", lambda t, data: make(data, dtype=t.dtype).to(t.device)
    )


def meta_problem(rows, inducing, variant):
    options = {
        "default": {},
        "full": {"full_process_noise": True, "likelihood": tg.GaussianLikelihood(tg.Affine(3, 1))},
        "student": {"kernel": kernel_zoo(2, 3)["product"], "likelihood": tg.StudentTLikelihood()},
        "multitask": {
            "kernel": kernel_zoo(2, 3)["multitask"],
            "likelihood": tg.GaussianLikelihood(lambda x, u: x[..., :1] ** 2),
        },
        "gpytorch": {"kernel": kernel_zoo(2, 3)["polynomial"]},
    }[variant]
    model = tg.GPSSM(2, 1, inducing_points=inducing and randn(inducing, 3), **options).to("meta")
    x, y, u = (list(randn(rows + 2, width).to("meta").split([rows, 2])) for width in (2, 1, 1))
    return model, x, y, u


def counts(work, rows, inducing, variant):
    model, x, y, u = meta_problem(rows, inducing, variant)
    with Watch() as watch:
        result = work(model, x, y, u)
    assert all(tensor.is_meta for tensor in tree_leaves(result))
    return watch.counts


def predict(model, x, y, u):
    posterior = tg.Posterior(model, read_record(model, y, u), torch.cat(x)[None], y[0], {})
    return posterior.filter(y, u, num_particles=4).one_step.mean, posterior.forecast(
        y[1], u[0], len(u[0]) - 2, num_samples=2, num_particles=4
    ).mean


def log_prob(model, x, y, u):
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.autograd.grad(model.log_prob(x, y, u), trainable)


WORK = {
    "PGAS": lambda *problem: tg.PGAS(3)(*problem),
    "BlockPGAS": lambda *problem: tg.BlockPGAS(3, 16, inducing_points=2)(*problem),
    "filter and forecast": predict,
    "log_prob": log_prob,
}


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize(
    ("inducing", "variant"),
    [
        (None, "default"),
        (3, "default"),
        (3, "full"),
        (None, "multitask"),
        (3, "student"),
        (3, "gpytorch"),
    ],
)
def test_no_stray_tensor_no_wait_and_no_copy_in_a_time_loop(work, inducing, variant):
    short, long = (counts(WORK[work], rows, inducing, variant) for rows in (3, 5))
    assert short["waits"] == long["waits"] == 0
    assert short["copies"] == long["copies"]


def test_block_sweeps_launch_as_many_operations_for_any_length():
    short, long = (counts(tg.BlockPGAS(20, 4), rows, 30, "default") for rows in (100, 50_000))
    assert short["operations"] == long["operations"]


def test_the_watch_catches_planted_faults():
    def sweep_with(mean, rows=3):
        model, x, y, u = meta_problem(rows, 3, "default")
        del model.mean
        model.mean = mean
        with Watch() as watch:
            tg.PGAS(3)(model, x, y, u)
        return watch.counts

    with pytest.raises(AssertionError, match="stray CPU tensor"):
        sweep_with(lambda z: z @ torch.ones(3, 2, dtype=z.dtype))
    assert sweep_with(lambda z: z[:, :2] * torch.equal(z, z))["waits"] > 0
    copies = [
        sweep_with(lambda z: z[:, :2] * z.new_tensor([1, 2]), rows)["copies"] for rows in (3, 5)
    ]
    assert copies[0] < copies[1]


def test_float32_stays_close_to_float64_or_says_that_it_cannot(backend):
    y, u = wavy_record(200)
    exact = tg.GPSSM(1, 1, kernel=scaled_rbf(1.0), process_noise=0.01, inducing_points=randn(20, 2))
    rounded = copy.deepcopy(exact).float()
    assert rounded.log_prob(y, y, u).item() == pytest.approx(
        exact.log_prob(y, y, u).item(), abs=0.2
    )
    posterior = quick_fit(
        tg.GPSSM(1, 1, inducing_points=15, backend=backend).float(), y, u, num_iterations=10
    )
    one_step = posterior.filter(y, u).one_step.mean
    assert one_step.dtype == torch.float32 and (one_step - y).square().mean().sqrt() < 0.25
    rounded.process_noise = 1e-7
    for call in (rounded.log_prob, lambda *data: tg.BlockPGAS()(rounded, *data)):
        with pytest.raises(tg.NumericalError, match="double"):
            call(y, y, u)


def on_pretend_device(log, kind, rows, folder):
    """Each public call's waits."""
    y, u = (part.to(DEVICE) for part in wavy_record(rows))

    def build():
        return tg.GPSSM(1, 1, inducing_points=8 if kind == "sparse" else None).to(DEVICE)

    if kind == "identify":
        posterior, work = tg.identify(y, u, state_dim=2, effort=0.01, progress=False), {}
    else:
        posterior, work = quick_fit(build(), y, u), calls.learning_calls(build, y, u, folder)
    waits = {}
    for name, call in (work | calls.prediction_calls(posterior, y, u, folder)).items():
        before, result = log.waits, call()
        waits[name] = log.waits - before
        assert all(leaf.is_cuda for leaf in tree_leaves(result)), name
    calls.drawing_calls(posterior, y, u)["plots"]()
    return waits


@pytest.mark.parametrize("kind", ["sparse", "exact", "identify"])
@pytest.mark.slow
def test_every_call_runs_on_a_pretend_device_with_few_waits(kind, tmp_path, monkeypatch):
    monkeypatch.undo()
    with pretend_cuda() as log:
        short, long = (on_pretend_device(log, kind, rows, tmp_path) for rows in (40, 80))
    assert not log.faults
    # LBFGS and Newton's method read values as they go, and take more steps or fewer.
    searches = {"PSAEM", "checkpoint", "step_response", "linear_model"}
    assert {
        name: n for name, n in long.items() if n > short[name] + 8 and name not in searches
    } == {}
    assert long["forward"] <= 2 and long["simulate"] <= 12 and max(long.values()) < 900


@pytest.mark.slow
def test_a_physical_model_runs_on_a_pretend_device(monkeypatch):
    monkeypatch.undo()
    with pretend_cuda() as log:
        for name, call in calls.physical_calls(*(p.to(DEVICE) for p in wavy_record(40))).items():
            assert all(leaf.is_cuda for leaf in tree_leaves(call())), name
    assert not log.faults


def test_the_pretend_device_catches_planted_faults(monkeypatch):
    monkeypatch.undo()
    with pretend_cuda() as log:
        there = torch.ones(3).to(DEVICE)
        there.sum().item(), there + torch.ones(3), there.numpy()
    assert log.faults == {"add mixes devices", "numpy"} and log.waits == 2


def test_pieces_follow_the_size_of_the_card(monkeypatch):
    sizes = []
    for memory in (2**32, 2**36):
        card = SimpleNamespace(total_memory=memory)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device, card=card: card)
        sizes.append(8 * piece_size(1, SimpleNamespace(device=DEVICE)) / memory)
    assert sizes == [1 / 64] * 2


def test_a_checkpoint_from_another_kind_of_device_resumes():
    y, u = wavy_record()
    learner = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=8), y, u)
    learner.step()
    state = learner.state_dict() | {"generator": torch.arange(16, dtype=torch.uint8)}
    moved = [tg.PSAEM(tg.GPSSM(1, 1, inducing_points=8), y, u, state=state) for _ in range(2)]
    assert torch.equal(moved[0].trajectory, learner.trajectory)
    for resumed in moved:
        resumed.step()
    assert torch.equal(moved[0].trajectory, moved[1].trajectory) and moved[0].iteration == 2


def test_mps_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchgpssm.search.identify.device_of", lambda y: torch.device("mps"))
    with pytest.raises(ValueError, match="MPS has no float64"):
        tg.identify(wavy_record()[0])


cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@cuda
@pytest.mark.parametrize("inducing", [None, 15])
@pytest.mark.parametrize("sampler", [None, tg.PGAS(10)], ids=repr)
def test_a_fit_on_cuda_agrees_with_its_copy_on_the_cpu(inducing, sampler, tmp_path):
    y, u = wavy_record()
    posterior = quick_fit(
        tg.GPSSM(1, 1, inducing_points=inducing).cuda(), y, u, sampler=sampler, num_iterations=20
    )
    one_step = posterior.filter(y, u).one_step.mean
    assert one_step.is_cuda and (one_step.cpu() - y).square().mean().sqrt() < 0.3
    assert posterior.forecast(y[:50], u, steps=10).mean.is_cuda
    posterior.save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt")
    torch.testing.assert_close(loaded(y, u), posterior(y, u).cpu())
    torch.testing.assert_close(
        loaded.model.log_prob(y, y, u), posterior.model.log_prob(y, y, u).cpu()
    )


@cuda
def test_identify_follows_its_data_to_cuda():
    y, u = (values.cuda() for values in wavy_record(100))
    one_step = tg.identify(y, u, effort=0.1, progress=False).filter(y, u).one_step.mean
    assert one_step.is_cuda and (one_step - y).square().mean().sqrt() < 0.3
