"""Priors on the noises: the default one, and the user's."""

import math

import numpy as np
import pytest
import torch
from examples import quick_fit, randn, scaled_rbf, wavy_record
from gpytorch import priors

import torchgpssm as tg


def maximised(**prior):
    """Q after an M-step on known states, where the likelihood alone has it at their mean square."""
    x = randn(9, 1)
    likelihood = tg.GaussianLikelihood(noise=1e-12).requires_grad_(False)
    kernel = scaled_rbf(1e-12).requires_grad_(False)
    model = tg.GPSSM(1, kernel=kernel, likelihood=likelihood, inducing_points=2, **prior)
    learner = tg.PSAEM(model, x, initial_trajectory=x, lbfgs_iterations=20)
    for _ in range(5):
        learner.step()
    return model.process_noise.item() / x[1:].square().sum().item()


def test_the_default_prior_cancels_two_rows_and_a_flat_one_gives_maximum_likelihood():
    assert maximised() == pytest.approx(1 / 6, rel=0.03)
    flat = priors.UniformPrior(0.0, 1e12)
    assert maximised(process_noise_prior=flat) == pytest.approx(1 / 8, rel=0.03)


def test_the_noise_of_an_output_with_hardly_any_readings_does_not_grow():
    y, u = wavy_record(40)
    y = torch.cat([y, y], 1)
    y[1:, 1] = torch.nan
    model = tg.GPSSM(2, 1, likelihood=tg.GaussianLikelihood(None, 2, 0.1), inducing_points=6)
    quick_fit(model, y, u, num_iterations=30, screen=False)
    assert model.likelihood.noise[1] < 10


@pytest.mark.parametrize("kind", [tg.GaussianLikelihood, tg.StudentTLikelihood])
def test_a_users_priors_are_followed_and_saved(kind, tmp_path):
    near = {"noise": 0.3, "process_noise": 0.02}
    noise, process = (priors.LogNormalPrior(math.log(value), 0.01) for value in near.values())
    model = tg.GPSSM(
        1, 1, likelihood=kind(noise_prior=noise), process_noise_prior=process, inducing_points=8
    )
    quick_fit(model, *wavy_record(40), num_iterations=20).save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt").model
    quick_fit(loaded, *wavy_record(40, seed=1), num_iterations=20)
    for own in (model, loaded):
        found = [own.likelihood.noise.item(), own.process_noise.item()]
        assert found == pytest.approx([*near.values()], rel=0.05)
    with pytest.raises(ValueError, match="does not match the file"):
        tg.load(tmp_path / "fit.pt", tg.GPSSM(1, 1, likelihood=kind(), inducing_points=8))


def test_a_physical_model_follows_its_likelihoods_prior():
    likelihood = tg.GaussianLikelihood(noise_prior=priors.LogNormalPrior(math.log(0.3), 0.01))
    model = tg.Physics(lambda x, u, p: -x / 5, {"level": tg.Free(1.0)}, likelihood=likelihood)
    y = np.exp(-np.arange(30) / 5) + 0.1 * randn(30).numpy()
    found = tg.fit(model, y, time=1.0, progress=False).estimates
    assert found.noises["noise"].value == pytest.approx(0.3, rel=0.02)


def test_a_prior_of_the_wrong_kind_or_shape_is_refused():
    with pytest.raises(TypeError, match="noise_prior must be a GPyTorch prior"):
        tg.GaussianLikelihood(noise_prior=torch.distributions.Gamma(2.0, 2.0))
    with pytest.raises(ValueError, match=r"process_noise_prior has shape \(3,\)"):
        tg.GPSSM(2, process_noise_prior=priors.GammaPrior(torch.ones(3), 1.0))


@pytest.mark.slow
def test_short_records_get_honest_bands():
    held = []
    for seed in range(8):
        rng, x = np.random.default_rng(seed), [0.0, 0.3]
        for _ in range(250):
            x.append(1.4 * np.tanh(x[-1]) - 0.8 * x[-2] + 0.1 * rng.normal())
        y = np.array(x[-200:])[:, None] + 0.15 * rng.normal(size=(200, 1))
        model = tg.GPSSM(2, inducing_points=15)
        posterior = quick_fit(model, y[:40], num_iterations=49, num_samples=12, seed=seed)
        low, high = (edge.numpy() for edge in posterior.filter(y[40:]).one_step.interval())
        held.append(((low < y[40:]) & (y[40:] < high)).mean())
    assert min(held) > 0.8 and 0.9 < np.mean(held) < 0.995
