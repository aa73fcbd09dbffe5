"""`fit` where y is no plain view of the states, in any units, and what `summary` says of it."""

import warnings

import numpy as np
import pytest
import torch
from gpytorch import kernels as k
from scipy.signal import lfilter
from torch import nn

import torchgpssm as tg
from torchgpssm import systems


def fit(model, *data, iterations=30, **options):
    return tg.fit(model, *data, num_iterations=iterations, num_samples=5, progress=False, **options)


def oscillator(rows=300):
    """Its place and speed (rows, 2), and the force."""
    u = np.random.default_rng(3).uniform(-1, 1, rows // 4).repeat(4)
    place = lfilter([0, 0, 0.2], [1, -1.65, 0.85], u)
    return torch.tensor(np.c_[place, np.gradient(place)]), u


def noise(like, size=0.05):
    return size * torch.randn(like.shape, generator=torch.Generator().manual_seed(0)).double()


def forecast_error(posterior, y, u, clean, given=240):
    ahead = posterior.forecast(y[:given], u, num_samples=100, num_particles=200).mean
    return float(((ahead - clean[given:]).square().mean() / clean.var(0).mean()).sqrt())


class Decoder(nn.Sequential):
    def __init__(self, outputs):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            super().__init__(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, outputs))

    def forward(self, x, u):
        return super().forward(x)


def pixels(x):
    return (-(x[:, :1] - torch.linspace(-2, 2, 16)).square() / 0.5).exp()


def test_an_untrained_decoder_leaves_given_states_their_meaning():
    x, u = oscillator()
    model = tg.GPSSM(2, 1, likelihood=tg.GaussianLikelihood(Decoder(16), 16), inducing_points=15)
    posterior = fit(model, pixels(x) + noise(pixels(x)), u, iterations=5, initial_trajectory=x)
    assert np.corrcoef(posterior.trajectories.mean(0)[:, 0], x[:, 0])[0, 1] > 0.98


@pytest.mark.slow
def test_a_speed_is_found_behind_pixels():
    x, u = oscillator()
    y = (clean := pixels(x)) + noise(clean)
    model = tg.GPSSM(2, 1, likelihood=tg.GaussianLikelihood(Decoder(16), 16), inducing_points=20)
    assert forecast_error(fit(model, y[:240], u[:240]), y, u, clean) < 0.3


def test_a_speed_is_found_behind_counts():
    x, u = oscillator()
    y = torch.poisson(rates := (3 + x[:, :1]).exp(), torch.Generator().manual_seed(0))
    model = tg.GPSSM(2, 1, likelihood=tg.PoissonLikelihood(), inducing_points=20)
    assert forecast_error(fit(model, y[:240], u[:240]), y, u, rates) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("is_known", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_speed_is_found_behind_a_sensor_that_loses_the_sign(is_known):
    x, u = oscillator()
    y = (clean := x[:, :1].abs()) + noise(clean, 0.02)
    likelihood = tg.GaussianLikelihood((lambda x, u: x[..., :1].abs()) if is_known else None)
    model = tg.GPSSM(2 if is_known else 4, 1, likelihood=likelihood, inducing_points=30)
    assert forecast_error(fit(model, y[:240], u[:240]), y, u, clean) < 0.35


@pytest.mark.slow
def test_a_small_frozen_process_noise_is_reached_and_does_no_harm():
    system, grid, errors = systems.kink(0.08), torch.linspace(-3, 1, 50).double()[:, None], []
    for known in (None, system.process_noise):
        likelihood = tg.GaussianLikelihood(noise=0.08).requires_grad_(False)
        model = tg.GPSSM(1, likelihood=likelihood, process_noise=known, inducing_points=20)
        before = model.process_covariance.requires_grad_(known is None)().clone()
        posterior = fit(model, system.simulate(400).y, iterations=150)
        errors.append((posterior(grid) - system.transition(grid, None)).square().mean())
    assert torch.equal(model.process_noise, before)
    assert errors[1] < 2 * errors[0]


KERNELS = {
    "piecewise": lambda: k.ScaleKernel(k.PiecewisePolynomialKernel()),
    "periodic": lambda: k.ScaleKernel(k.PeriodicKernel()),
    "cosine": lambda: k.AdditiveKernel(
        *(k.ScaleKernel(k.CosineKernel(active_dims=[i])) for i in range(2))
    ),
    "polynomial": lambda: k.ScaleKernel(k.PolynomialKernel(2)),
    "spectral": lambda: k.SpectralMixtureKernel(2, ard_num_dims=2),
    "product": lambda: k.ConstantKernel() * k.RQKernel(),
    "sum": lambda: k.ConstantKernel() + k.LinearKernel(),
    "multitask": lambda: k.MultitaskKernel(k.RBFKernel(), 1),
    "LCM": lambda: k.LCMKernel([k.RBFKernel(), k.MaternKernel()], 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_learns_in_any_units(name):
    _, y, u = systems.linear().simulate(160)

    def score(kernel, unit):
        model = tg.GPSSM(1, 1, kernel=kernel, inducing_points=10)
        posterior = fit(model, unit * y[:100], unit * u[:100], iterations=4)
        found = posterior.filter(unit * y[100:], unit * u[100:], method="gaussian")
        return float(found.log_likelihood) / 60 + np.log(unit)

    usual = score(None, 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert min(score(KERNELS[name](), unit) for unit in (1e-4, 1e4)) > usual - 0.15


@pytest.mark.parametrize(
    ("kernel", "units", "mend"),
    [(k.RBFKernel(), (1e4, 1e4), "ScaleKernel"), (k.LinearKernel(), (1e4, 1), "ard_num_dims")],
)
def test_a_kernel_that_cannot_follow_the_units_is_named(kernel, units, mend):
    _, y, u = systems.linear().simulate(40)
    with pytest.warns(tg.GPSSMWarning, match=mend):
        tg.PSAEM(tg.GPSSM(1, 1, kernel=kernel, inducing_points=5), units[0] * y, units[1] * u)


def causes(model, *data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.GPSSMWarning)
        told = " ".join(fit(model, *data, **options).summary().warnings)
    return [cause for cause in ("inducing", "state_dim", "found nothing") if cause in told]


@pytest.mark.slow
def test_the_summary_names_the_one_cause_of_a_poor_fit():
    (x, u), kinked = oscillator(), systems.kink(0.008).simulate(300).y
    y = x[:, :1] + noise(x[:, :1], 0.02)
    assert causes(tg.GPSSM(1, inducing_points=3), kinked) == ["inducing"]
    assert causes(tg.GPSSM(1, inducing_points=30), kinked) == []
    assert causes(tg.GPSSM(1, 1, inducing_points=30), y, u) == ["state_dim"]
    assert causes(tg.GPSSM(2, 1, inducing_points=30), y, u) == []
    blind = tg.GPSSM(1, 1, likelihood=tg.GaussianLikelihood(lambda x, u: 0 * x), inducing_points=9)
    assert causes(blind, y, u, iterations=3) == ["found nothing"]


@pytest.mark.slow
def test_the_start_keeps_q_resolvable_between_its_two_fits_of_the_kernel():
    """On exact data the first fit takes the kernel to the edge of what float64 can factorise."""
    for seed in range(8):
        u = np.random.default_rng(seed).uniform(-1, 1, (6, 2)).repeat(10, 0)
        y = lfilter([0, 1], [1, -0.8], u, axis=0)
        model = tg.GPSSM(2, 2, likelihood=tg.GaussianLikelihood(output_dim=2))
        assert tg.PSAEM(model, y, u, seed=seed).loss().isfinite()
