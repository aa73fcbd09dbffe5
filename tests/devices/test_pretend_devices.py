"""Code that would run on a GPU, on the meta device and on a pretend one."""

import copy
from collections import Counter
from types import SimpleNamespace

import calls
import pytest
import torch
from examples import kernel_zoo, posterior_with, quick_fit, randn, scaled_rbf, wavy_record
from pretend import DEVICE, pretend_cuda
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgpssm as tg
from torchgpssm.linalg import piece_size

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


@pytest.fixture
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
    posterior = posterior_with(model, torch.cat(x)[None], y, u)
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


@pytest.mark.slow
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
@pytest.mark.usefixtures("count_lists_sent_to_the_device")
def test_no_stray_tensor_no_wait_and_no_copy_in_a_time_loop(work, inducing, variant):
    short, long = (counts(WORK[work], rows, inducing, variant) for rows in (3, 5))
    assert short["waits"] == long["waits"] == 0
    assert short["copies"] == long["copies"]


@pytest.mark.usefixtures("count_lists_sent_to_the_device")
def test_block_sweeps_launch_as_many_operations_for_any_length():
    short, long = (counts(tg.BlockPGAS(20, 4), rows, 30, "default") for rows in (100, 50_000))
    assert short["operations"] == long["operations"]


@pytest.mark.usefixtures("count_lists_sent_to_the_device")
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
        # A smoother runs the models of the first pool, whose number differs between records.
        waits[name] = (log.waits - before) / (1 + len(posterior.others) * ("smoother" in name))
        assert all(leaf.is_cuda for leaf in tree_leaves(result)), name
    calls.drawing_calls(posterior, y, u)["plots"]()
    return waits


@pytest.mark.parametrize("kind", ["sparse", "exact", "identify"])
@pytest.mark.slow
@pytest.mark.usefixtures("without_triton")
def test_every_call_runs_on_a_pretend_device_with_few_waits(kind, tmp_path):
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
def test_a_physical_model_runs_on_a_pretend_device():
    with pretend_cuda() as log:
        for name, call in calls.physical_calls(*(p.to(DEVICE) for p in wavy_record(40))).items():
            assert all(leaf.is_cuda for leaf in tree_leaves(call())), name
    assert not log.faults


def test_the_pretend_device_catches_planted_faults():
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


def smoothed(model, y, u):
    start = y.repeat(1, model.state_dim)
    return tg.smooth(model, y, u, initial_trajectory=start, num_samples=2, burn_in=0)


class Operators(TorchDispatchMode):
    """The name of each operator, and the shape of its first argument."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.seen.append(
            (op.overloadpacket.__name__, getattr(args[0], "shape", None) if args else None)
        )
        return op(*args, **(kwargs or {}))


@pytest.mark.usefixtures("without_triton")
def test_a_function_on_a_gpu_is_probed_with_real_inputs_only_and_mixed_rows_still_show():
    y, u = wavy_record(12)
    gears, seen = (u > 0).double(), set()

    def mean(z):
        seen.update(z[:, 1].tolist())
        return z[:, :1] * z.new_tensor([0.2, 0.6])[z[:, 1:].long()]

    with pretend_cuda():
        y, gears = y.to(DEVICE), gears.to(DEVICE)
        smoothed(tg.GPSSM(1, 1, mean=mean, inducing_points=3).to(DEVICE), y, gears)
        centred = tg.GPSSM(1, 1, mean=lambda z: z[:, :1] - z[:, :1].mean(), inducing_points=3)
        with pytest.warns(tg.GPSSMWarning, match="other rows"):
            smoothed(centred.to(DEVICE), y, gears)
    assert seen == {0.0, 1.0}


def test_a_table_of_plain_numbers_is_checked_without_reading_the_device():
    x = randn(4).to("meta")
    with Watch() as watch:
        tg.interp(x, [0.0, 1.0, 3.0], [1.0, 2.0, 0.0])
    assert watch.counts["waits"] == 0
    with pytest.raises(ValueError, match="must be finite and increase"):
        tg.interp(x, [0.0, 4.0, 3.0], [1.0, 2.0, 0.0])


def test_many_outputs_take_one_factorisation_for_each_pattern_of_gaps():
    likelihood = tg.GaussianLikelihood(tg.Affine(1, 20), 20, 1.0)
    y = randn(30, 20)
    y[::4, 3] = torch.nan
    model = tg.GPSSM(1, likelihood=likelihood, inducing_points=3, backend="torch")
    posterior = tg.smooth(model, y, initial_trajectory=y[:, :1], num_samples=1, burn_in=0)
    with Operators() as log:
        posterior.filter([y, y], method="gaussian")
    assert [shape[0] for name, shape in log.seen if name == "linalg_qr" and shape[-2] == 20] == [2]
    # A batch of those would wait for a GPU in every row.
    assert "cholesky_solve" not in dict(log.seen)


@pytest.mark.slow
@pytest.mark.usefixtures("without_triton")
def test_the_paths_of_a_validation_are_cut_to_the_card_with_their_weights():
    y, u = wavy_record(60)
    posterior, memory = smoothed(tg.GPSSM(1, 1, inducing_points=50), y, u), 2**24
    with pretend_cuda(memory), Operators() as log:
        posterior.to(DEVICE).validate(y, u, horizons=(1, 5), method="gaussian")
    assert 8 * max(shape.numel() for _, shape in log.seen if shape is not None) < memory / 32


def test_a_filters_state_from_another_device_is_refused_and_its_generator_is_not():
    y, u = wavy_record(20)
    posterior = smoothed(tg.GPSSM(1, 1, inducing_points=4), y, u)
    state = posterior.filter(y[:10], u[:10]).state
    foreign = state._replace(random_state=torch.zeros(16, dtype=torch.uint8))
    assert posterior.filter(y[10:], u[10:], state=foreign).log_likelihood.isfinite()
    with pytest.raises(ValueError, match="on the device cpu"):
        posterior.to("meta").filter(y[10:], u[10:], state=state)
