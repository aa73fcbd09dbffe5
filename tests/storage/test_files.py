"""Saved posteriors: what a file rebuilds, and what it refuses."""

import subprocess
import sys

import gpytorch
import pytest
import torch
from examples import kernel_zoo, quick_fit, randn, same_state, wavy_record
from gpytorch import constraints, kernels, means, priors

import torchgpssm as tg

Y, U = wavy_record(20)
X = randn(4, 2)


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


@pytest.mark.slow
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


@pytest.mark.slow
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
