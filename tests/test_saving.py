"""Saved posteriors, checkpoints and interruptions."""

import copy
import subprocess
import sys
import time
from pathlib import Path

import gpytorch
import pytest
import torch
from examples import kernel_zoo, quick_fit, randn, same_state, wavy_record
from gpytorch import constraints, kernels, means, priors

import torchgpssm as tg

Y, U = wavy_record(20)
X = randn(4, 2)
TESTS = Path(__file__).parent


def shared_kernel():
    base = kernels.RBFKernel(active_dims=[1])
    return kernels.ScaleKernel(base) + base * kernels.CosineKernel(active_dims=[0])


MODELS = {
    **{name: lambda name=name: {"kernel": kernel_zoo(2, 3)[name]} for name in kernel_zoo(2, 3)},
    "priors and constraints": lambda: {
        "kernel": kernels.ScaleKernel(
            kernels.PeriodicKernel(
                period_length_prior=priors.LogNormalPrior(1.0, 0.5),
                lengthscale_constraint=constraints.Interval(0.3, 9.0),
            ),
            outputscale_prior=priors.GammaPrior(2.0, 1.0),
            outputscale_constraint=constraints.GreaterThan(0.1, torch.exp, torch.log),
        )
        + kernels.LinearKernel(variance_prior=priors.HalfCauchyPrior(1.0)),
        "mean": means.ConstantMean(constant_prior=priors.NormalPrior(0.0, 1.0)),
    },
    "shared": lambda: {"kernel": shared_kernel(), "mean": means.LinearMean(3, torch.Size([2]))},
    "others": lambda: {
        "kernel": kernels.PiecewisePolynomialKernel()
        + kernels.ConstantKernel()
        + kernels.SpectralMixtureKernel(2, ard_num_dims=3),
        "mean": means.MultitaskMean(means.ConstantMean(), 2),
    },
    "ours": lambda: {
        "mean": tg.Affine(3, 2),
        "likelihood": tg.StudentTLikelihood(tg.Affine(3, 1)),
        "full_process_noise": True,
        "inducing_points": 5,
        "input_delay": 1,
        "initial_variance": [[2, 1], [1, 2]],
        "learn_initial_state": True,
    },
}


@pytest.mark.filterwarnings("ignore:From step")  # Two iterations leave a polynomial unstable.
@pytest.mark.parametrize("name", MODELS)
def test_standard_parts_are_rebuilt_from_the_file(name, tmp_path):
    model = tg.GPSSM(2, 1, **MODELS[name]())
    model.process_covariance.requires_grad_(False)
    posterior = quick_fit(model, [Y[:12], Y[12:]], [U[:12], U[12:]], num_iterations=2)
    posterior.save(tmp_path / "fit.pt")
    before = torch.get_rng_state()
    loaded = tg.load(tmp_path / "fit.pt")
    assert torch.equal(torch.get_rng_state(), before) and same_state(loaded, posterior)
    assert torch.equal(
        *(
            p.forecast(Y[:15], U, steps=5, num_samples=20, num_particles=20).mean
            for p in (loaded, posterior)
        )
    )
    assert torch.equal(loaded.history["process_noise"], posterior.history["process_noise"])
    losses = [
        tg.PSAEM(p.model, Y, U, initial_trajectory=randn(20, 2)).loss() for p in (loaded, posterior)
    ]
    assert losses[0] == losses[1] and not loaded.model.process_covariance.log_variance.requires_grad


@pytest.mark.slow
def test_a_new_process_predicts_identically_and_another_device_works(fitted, tmp_path):
    posterior, path = fitted[0], tmp_path / "fit.pt"
    posterior.save(path)
    assert torch.load(path, weights_only=True)["version"] == 6
    code = (
        "import sys, torch, torchgpssm; torch.set_num_threads(1);"
        "print(torchgpssm.load(sys.argv[1]).transition([0.1, 0.2], [0.3]).variance.tolist())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code, path], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(posterior.transition([0.1, 0.2], [0.3]).variance.tolist())
    assert tg.load(path, device="meta").trajectories.is_meta


def test_own_parts_need_a_model_that_matches(tmp_path):
    def build(kernel=kernels.MaternKernel, gain=2.0, **options):
        return tg.GPSSM(
            2,
            1,
            kernel=kernel(**options),
            likelihood=tg.GaussianLikelihood(lambda x, u: gain * x[..., :1]),
        )

    posterior, path = quick_fit(build(), Y, U), tmp_path / "fit.pt"
    posterior.save(path)
    with pytest.raises(ValueError, match=r"load\(path, model=model\)"):
        tg.load(path)
    wrong = {
        "MaternKernel in the file and RBFKernel here": build(kernels.RBFKernel),
        "nu is 2.5": build(nu=1.5),
        "Positive in the file": build(lengthscale_constraint=gpytorch.constraints.GreaterThan(0.5)),
        "likelihood computes other values": build(gain=3.0),
    }
    for message, model in wrong.items():
        with pytest.raises(ValueError, match=message):
            tg.load(path, model=model)
        assert not model.kernel.raw_lengthscale.any()
    assert torch.equal(tg.load(path, model=build())(X, U[:4]), posterior(X, U[:4]))


def test_damaged_foreign_and_newer_files_are_refused(fitted, tmp_path):
    path = tmp_path / "fit.pt"
    fitted[0].save(path)
    whole, contents = path.read_bytes(), torch.load(path, weights_only=True)
    at = whole.index(fitted[0].trajectories.numpy().tobytes()[:64])
    for damaged in (b"", whole[: len(whole) // 2], whole[:at] + b"oops" + whole[at + 4 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut off, damaged"):
            tg.load(path)
    for other, message in (
        ({**contents, "version": 99}, "Upgrade"),
        ({"a": 1}, "not a torchgpssm file"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            tg.load(path)


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    path = tmp_path / "fit.pt"
    path.write_bytes(b"old")
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted[0].save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["fit", "identify"])
def test_files_of_format_1_still_open_whole(name):
    posterior = tg.load(TESTS / "files" / f"v1_{name}.pt")
    expected = torch.load(TESTS / "files" / "v1_expected.pt", weights_only=True)[name]
    one_step = posterior.filter(expected["y"], expected["u"], method="gaussian").one_step
    torch.testing.assert_close((one_step.mean, one_step.variance), expected["one_step"])
    assert posterior.output_names == ("level",) and len(posterior.history["process_noise"]) > 0


def test_a_file_of_format_2_still_opens_whole():
    posterior = tg.load(TESTS / "files" / "v2_pools.pt")
    assert [(p.handover, p.share, len(p.others)) for p in posterior.long_range] == [
        (8, 1.0, 1),
        (32, 0.25, 0),
    ]
    forecast = posterior.forecast(None, steps=64).mean[[0, 15, 63], 0]
    assert forecast.tolist() == pytest.approx([0, 2, 0.75 * 2 + 0.25 * 10], abs=0.05)


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_pool_from_identify_predicts_as_it_did(version):
    posterior = tg.load(TESTS / "files" / f"v{version}_identify.pt")
    saved = torch.load(TESTS / "files" / f"v{version}_expected.pt", weights_only=True)
    for _ in range(2):
        one_step = posterior.filter(saved["y"], saved["u"]).one_step
        torch.testing.assert_close((one_step.mean, one_step.variance), saved["one_step"])
        forecast = posterior.forecast(saved["y"][:30], saved["u"], 30, num_samples=8000)
        mean, variance = saved["forecast"]
        assert ((forecast.mean - mean).abs() < 0.08 * variance.sqrt()).all()
        torch.testing.assert_close(forecast.variance, variance, rtol=0.15, atol=0)
        posterior.model.likelihood.noise = 5.0
        posterior.load_state_dict(saved["state_dict"])


def test_an_old_pools_state_dict_loads_into_a_new_pool_of_the_same_data():
    saved = torch.load(TESTS / "files" / "v2_expected.pt", weights_only=True)
    y, u, opened = saved["y"], saved["u"], tg.load(TESTS / "files" / "v2_identify.pt")
    pool = tg.identify(y, u, effort=0.01, progress=False)
    with pytest.raises(ValueError, match="the same y and u"):
        pool.load_state_dict(saved["state_dict"] | {"u": -saved["state_dict"]["u"]})
    with pytest.warns(tg.GPSSMWarning, match="at which step its long-range pools begin"):
        pool.load_state_dict(saved["state_dict"])
    one_step = pool.filter(y, u).one_step
    torch.testing.assert_close((one_step.mean, one_step.variance), saved["one_step"])
    pool.long_range[0].handover = opened.long_range[0].handover
    forecasts = [own.forecast(y[:30], u).interval() for own in (pool, opened)]
    torch.testing.assert_close(*forecasts)


@pytest.mark.filterwarnings("ignore:A state dict does not say at which step")
def test_a_state_dict_from_identify_loads_into_any_pool_of_the_same_data():
    whole = torch.load(TESTS / "files" / "v3_pickled.pt", weights_only=False)
    y, saved = whole["y"], whole["pool"]
    first, second = (
        tg.identify(y[:60], saved["u"][:60], input_delay=0, effort=effort, progress=False)
        for effort in (0.01, 0.3)
    )
    first.load_state_dict(saved["state_dict"])
    second.load_state_dict(first.state_dict())
    for posterior in (first, second):
        one_step = posterior.filter(y, saved["u"]).one_step
        torch.testing.assert_close((one_step.mean, one_step.variance), tuple(saved["one_step"]))
        forecasts = [
            own.forecast(y[:30], saved["u"]).mean for own in (posterior, saved["posterior"])
        ]
        torch.testing.assert_close(*forecasts)


def test_a_pickle_and_a_state_dict_of_format_2_keep_their_zero_mean_and_their_start():
    saved = torch.load(TESTS / "files" / "v2_pickled.pt", weights_only=False)
    fresh = quick_fit(tg.GPSSM(1, 1, inducing_points=5), Y + 100, U, num_samples=2)
    fresh.load_state_dict(saved["state_dict"])
    for posterior in (saved["posterior"], fresh):
        torch.testing.assert_close(posterior(saved["x"], saved["u"]), saved["f"])
        start = posterior.forecast(None, saved["u"][:3], num_samples=20_000).variance
        torch.testing.assert_close(start, saved["start"], rtol=0.1, atol=0)
        assert posterior.lengths == (20,)


@pytest.mark.parametrize("name", ["fit", "pool"])
def test_pickles_state_dicts_and_files_of_format_3_keep_their_dead_times(name):
    whole = torch.load(TESTS / "files" / "v3_pickled.pt", weights_only=False)
    y, saved = whole["y"], whole[name]
    refilled = copy.deepcopy(saved["posterior"])
    for values in refilled.state_dict().values():
        values.mul_(values.new_tensor(2))
    refilled.load_state_dict(saved["state_dict"])
    opened = [tg.load(TESTS / "files" / "v3_fit.pt")] * (name == "fit")
    for posterior in (saved["posterior"], refilled, *opened):
        assert max(posterior.model.input_delays) > 2
        one_step = posterior.filter(y[50:], saved["u"][50:], state=saved["state"]).one_step
        expected = [part[50:] for part in saved["one_step"]]
        torch.testing.assert_close([one_step.mean, one_step.variance], expected)


def test_pickled_results_and_learners_of_format_3_still_work():
    saved = torch.load(TESTS / "files" / "v3_pickled.pt", weights_only=False)
    filtered, check, summary, linear, functions = saved["results"]
    assert filtered.one_step.interval()[0].shape == (5, 1) and linear.gain.shape == (1, 2)
    assert "RMSE" in str(check) and "update rate" in str(summary)
    assert functions(X[:, :1], X).shape == (2, 4, 1)
    torch.testing.assert_close(
        saved["student"].sample(20_000).mean(0), saved["student_mean"], atol=0.03, rtol=0
    )
    saved["learner"].step()
    assert saved["learner"].posterior(2).forecast(Y[:9], U).mean.shape == (11, 1)


@pytest.mark.parametrize("version", [1, 2, 4, 5])
def test_a_checkpoint_of_an_earlier_release_still_resumes(version, backend, tmp_path):
    path = tmp_path / "run.pt"
    path.write_bytes((TESTS / "files" / f"v{version}_checkpoint.pt").read_bytes())
    expected = torch.load(TESTS / "files" / "v1_expected.pt", weights_only=True)["fit"]
    saved = torch.load(path, weights_only=True)["history"]["process_noise"]
    model = tg.GPSSM(1, 1, inducing_points=5, backend=backend)
    resumed = quick_fit(model, expected["y"], expected["u"], checkpoint=path, num_iterations=8)
    assert torch.equal(resumed.history["process_noise"][:6], saved)
    assert resumed.history["process_noise"][6:].log().sub(saved[-1].log()).abs().max() < 0.5


def long_fit(checkpoint=None, inducing=8, **options):
    model = tg.GPSSM(1, 1, inducing_points=inducing)
    return quick_fit(
        model,
        *wavy_record(),
        checkpoint=checkpoint,
        **{"num_iterations": 60, "burn_in": 6, **options},
    )


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "run.pt"
    code = (
        "import sys, conftest, test_saving; test_saving.long_fit(sys.argv[1], num_iterations=10**6)"
    )
    process = subprocess.Popen([sys.executable, "-c", code, path], cwd=TESTS)
    try:
        while not path.exists() or (done := torch.load(path, weights_only=True)["iteration"]) < 10:
            assert process.poll() is None
            time.sleep(0.02)
    finally:
        process.kill()
        process.wait()
    total = torch.load(path, weights_only=True)["iteration"] + 5
    assert total > done
    assert same_state(long_fit(path, num_iterations=total), long_fit(num_iterations=total))


@pytest.mark.parametrize("inducing", [None, 8], ids=["exact", "sparse"])
def test_ctrl_c_keeps_the_last_finished_iteration(inducing, tmp_path, monkeypatch):
    whole, loss = long_fit(inducing=inducing, num_iterations=14), tg.PSAEM.loss
    calls = []

    def interrupted(self):
        calls.append(self.iteration)
        if calls.count(10) == 2:
            raise KeyboardInterrupt
        return loss(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(tg.PSAEM, "loss", interrupted)
        long_fit(tmp_path / "run.pt", inducing, num_iterations=14)
    learner = caught.value.learner
    assert learner.iteration == 10 and learner.posterior(2).trajectories.shape == (2, 60, 1)
    assert torch.equal(learner.model.process_noise, whole.history["process_noise"][9])
    assert same_state(long_fit(tmp_path / "run.pt", inducing, num_iterations=14), whole)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.pt"
    long_fit(path, num_iterations=2)
    saved = path.read_bytes()
    attempts = {
        "other data": lambda: quick_fit(tg.GPSSM(1, 1, inducing_points=8), Y, U, checkpoint=path),
        "does not match": lambda: long_fit(path, inducing=9),
        "num_particles=10": lambda: long_fit(path, num_particles=5),
        "seed=0": lambda: long_fit(path, seed=1),
        "holds a checkpoint": lambda: tg.load(path),
        "folder that exists": lambda: long_fit(tmp_path / "no" / "run.pt"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    assert path.read_bytes() == saved
