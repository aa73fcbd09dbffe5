"""Predictive distributions, forecasts, the continued filter and the diagnostics."""

import numpy as np
import pytest
import torch
from examples import affine, constant_pools, quick_fit, randn, scaled_rbf, tensor, wavy_record
from gpytorch.kernels import ConstantKernel
from scipy import signal, stats

import torchgpssm as tg
from torchgpssm.data.residuals import correlations
from torchgpssm.diagnostics.convergence import effective_sample_size, r_hat
from torchgpssm.model.normal import Normal
from torchgpssm.prediction.prediction import GaussianMixture, SampledMixture
from torchgpssm.prediction.quantiles import quantiles

diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")


def test_a_mixture_has_its_own_moments_quantiles_and_density():
    means, sds = np.array([-2.0, 3.0]), np.array([0.5, 1.0])
    prediction = GaussianMixture(Normal(tensor(means).view(1, 2, 1), tensor(sds**2).view(1, 2, 1)))
    assert (prediction.mean.item(), prediction.variance.item()) == pytest.approx((0.5, 6.875))
    levels = [stats.norm.cdf(edge.item(), means, sds).mean() for edge in prediction.interval(0.8)]
    assert levels == pytest.approx([0.1, 0.9], abs=1e-7)
    assert prediction.log_prob([1.0]).exp().item() == pytest.approx(
        stats.norm.pdf(1, means, sds).mean()
    )
    assert prediction.log_prob([np.nan]).item() == 0


@pytest.mark.slow
def test_long_range_pools_take_their_shares_gradually(tmp_path):
    posterior, step = constant_pools(), np.arange(1, 81)
    second, third = (np.interp(np.log2(step / middle), [-1, 1], [0, 1]) for middle in (8, 32))
    expected = (1 - third / 4) * 2 * second + third / 4 * 10
    forecast = posterior.forecast(None, steps=80)
    np.testing.assert_allclose(forecast.mean[:, 0], expected, atol=0.03)
    for steps, paths in ((3, 1000), (10, 1000), (20, 2)):
        shorter = posterior.forecast(None, steps=steps, num_samples=paths).mean[-1].item()
        assert shorter == pytest.approx(2 * second[steps - 1], abs=0.03)
    assert posterior.filter(np.zeros(80)).one_step.mean.abs().max() < 1e-9
    posterior.save(tmp_path / "fit.pt")
    assert torch.equal(tg.load(tmp_path / "fit.pt").forecast(None, steps=80).mean, forecast.mean)


def test_intervals_of_a_prediction_too_large_for_one_piece():
    means = randn(70, 2000, 2) + torch.arange(70)[:, None, None]
    low = GaussianMixture(Normal(means, tensor([0.25, 4.0]))).interval(0.9)[0]
    levels = stats.norm.cdf(low[:, None], means, [0.5, 2.0]).mean(1)
    np.testing.assert_allclose(levels, 0.05, atol=1e-7)


def test_draws_with_almost_no_noise_still_give_a_smooth_density():
    prediction = SampledMixture(Normal(randn(1, 2000, 1).expand(9, -1, -1), tensor([1e-12])))
    grid = torch.linspace(-2, 2, 9)
    np.testing.assert_allclose(prediction.log_prob(grid), stats.norm.logpdf(grid), atol=0.15)


@pytest.mark.parametrize("inducing", [None, [[0.0]]], ids=["exact", "sparse"])
def test_a_forecast_keeps_one_function_for_the_whole_horizon(inducing):
    # x' = x + c with c ~ N(0, 1) unknown: h steps have variance h², where fresh draws would give h.
    kernel = ConstantKernel().double()
    kernel.constant = tensor(1.0)
    model = tg.GPSSM(
        1,
        kernel=kernel,
        mean=lambda z: z,
        likelihood=tg.GaussianLikelihood(noise=1e-4),
        process_noise=1e-4,
        initial_mean=0,
        initial_variance=1,
        inducing_points=inducing,
    )
    forecast = tg.smooth(model, [0.0], num_samples=3, burn_in=0).forecast(
        [0.0], steps=6, num_samples=5000
    )
    np.testing.assert_allclose(forecast.variance[:, 0], np.arange(1, 7) ** 2, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["particle", "gaussian"])
@pytest.mark.parametrize(("inducing", "delay"), [(None, 0), (8, 3)])
def test_sixty_samples_and_then_forty_equal_a_hundred_at_once(method, inducing, delay, backend):
    y, u = wavy_record(100)
    y[60] = torch.nan
    posterior = quick_fit(
        tg.GPSSM(1, 1, inducing_points=inducing, input_delay=delay), y[:50], u[:50]
    )
    posterior.model.backend = backend
    whole = posterior.filter(y, u, num_particles=200, seed=3, method=method)
    parts = [posterior.filter(y[:60], u[:60], num_particles=200, seed=3, method=method)]
    for rows in (slice(60, 61), slice(61, 100)):
        parts.append(posterior.filter(y[rows], u[rows], state=parts[-1].state))
    torch.testing.assert_close(torch.cat([part.states.mean for part in parts]), whole.states.mean)
    torch.testing.assert_close(
        torch.cat([part.one_step.variance for part in parts]), whole.one_step.variance
    )
    torch.testing.assert_close(sum(part.log_likelihood for part in parts), whole.log_likelihood)
    assert parts[-1].state.points[0].shape == parts[0].state.points[0].shape


def test_the_band_widens_far_from_the_data(fitted):
    posterior, _, _ = fitted
    variance = posterior.transition([[0.0, 0.0], [500.0, 500.0]], [[0.0], [500.0]]).variance
    assert (variance[1] > 10 * variance[0]).all()


def test_an_unstable_forecast_is_announced_and_an_overflow_is_an_error():
    model = tg.GPSSM(1, kernel=scaled_rbf(1e-6), mean=affine(tensor([[1.5]])), inducing_points=2)
    posterior = tg.smooth(model, [0.1, 0.2, 0.3], num_samples=2, burn_in=0)
    with pytest.warns(tg.GPSSMWarning, match="unstable"):
        posterior.forecast([0.1, 0.2], steps=30)
    with pytest.raises(tg.NumericalError, match="fewer steps"):
        posterior.forecast([0.1, 0.2], steps=2000, num_samples=4)


def test_a_collapsed_filter_and_a_stuck_chain_are_announced():
    y, u = wavy_record()
    likelihood = tg.GaussianLikelihood(lambda x, u: x, noise=1e-12)
    model = tg.GPSSM(1, 1, likelihood=likelihood, process_noise=1.0, inducing_points=5)
    with pytest.warns(tg.GPSSMWarning, match="stuck.*larger num_particles"):
        posterior = tg.smooth(model, y, u, num_samples=10, burn_in=0, initial_trajectory=y)
    with pytest.warns(tg.GPSSMWarning, match="collapsed.*Raise num_particles"):
        posterior.filter(y, u)
    with pytest.warns(tg.GPSSMWarning) as caught:
        summary = posterior.summary()
    assert len(caught) == 2 and "stuck" in str(summary) and summary.update_rate == 0


def test_the_summary_tells_a_good_model_from_one_that_misses_the_dynamics():
    y, u = wavy_record(150)
    good = quick_fit(
        tg.GPSSM(1, 1, inducing_points=15), y, u, num_iterations=20, num_samples=40
    ).summary()
    assert good.residuals_are_white and good.update_rate > 0.5
    assert (
        all(value < 1.2 for value in good.r_hat.values())
        and min(good.effective_sample_size.values()) > 8
    )
    assert "kernel.base_kernel.lengthscale" in str(good) and "process_noise" in good.hyperparameters
    blind = tg.smooth(
        tg.GPSSM(1, 1, kernel=scaled_rbf(1e-9), inducing_points=2), y, u, num_samples=2, burn_in=0
    )
    assert not blind.summary().residuals_are_white


def test_diagnostics_against_known_values():
    noise = np.random.default_rng(0).standard_normal((4, 5000))
    chains = torch.from_numpy(signal.lfilter([1], [1, -0.8], noise))
    assert effective_sample_size(chains).item() == pytest.approx(20000 * 0.2 / 1.8, rel=0.15)
    assert r_hat(chains) < 1.01 and r_hat(chains + torch.linspace(0, 8, 5000)) > 1.2
    for series in (noise[0, :400], noise[1, :400] + 0.15 * noise[1, 1:401]):
        expected = diagnostic.acorr_ljungbox(series, lags=[10])["lb_pvalue"].item()
        found = correlations(tensor(series)[:, None], torch.zeros(400, 0), torch.zeros(400))
        assert found.p_values.item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("level", [1e-6, 0.025, 0.3, 0.5, 0.999])
def test_quantiles_hold_for_parts_far_apart_and_of_any_width(level):
    rng = np.random.default_rng(0)
    means = rng.normal(size=(60, 7, 2)) * 10.0 ** rng.uniform(-3, 3, (60, 1, 1))
    scales = 10.0 ** rng.uniform(-3, 1, (60, 7, 2))
    found = quantiles(torch.tensor(means), torch.tensor(scales**2), [level])[0].numpy()
    shares = stats.norm.cdf(found[:, None], means, scales).mean(1)
    np.testing.assert_allclose(shares, level, rtol=1e-5)
