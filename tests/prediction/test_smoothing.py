"""`Posterior.smooth`, against a Kalman smoother and a grid."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import linear_model, quick_fit, randn, scaled_rbf, two_state_system, wavy_record
from references import Kalman, moments
from scipy import stats

import torchgpssm as tg
from torchgpssm import plots
from torchgpssm.prediction.white_noise import WhiteNoise


def mismatch(prediction, mean, variance):
    """The worst error of a mean, in standard deviations, or of a standard deviation's log."""
    shift = np.abs(prediction.mean.numpy() - mean) / variance**0.5
    return max(shift.max(), np.abs(np.log(prediction.variance.numpy() / variance)).max() / 2)


def known(model, y, u=None):
    return tg.smooth(model, y, u, num_samples=2, burn_in=0, screen=False)


def gappy(kalman, lengths):
    us = [randn(rows, 1, seed=rows).numpy() for rows in lengths]
    ys = [kalman.simulate(u, seed) for seed, u in enumerate(us)]
    ys[0][:2], ys[0][6:17], ys[0][19:21, 0] = np.nan, np.nan, np.nan
    return ys, us


@pytest.mark.parametrize(
    ("method", "inducing", "correlated"),
    [
        pytest.param("particle", 3, False, marks=pytest.mark.slow_in_torch),
        ("gaussian", 3, True),
        ("gaussian", None, False),
    ],
)
def test_it_is_the_kalman_smoother_on_several_experiments(method, inducing, correlated, backend):
    kalman = two_state_system(correlated)
    ys, us = gappy(kalman, (24, 5, 1))
    posterior = known(linear_model(kalman, inducing), ys[1], us[1])
    posterior.filter_method, posterior.model.backend = method, backend
    found = posterior.smooth(ys, us, num_samples=800, noise=True)
    expected = [row for y, u in zip(ys, us, strict=True) for row in kalman.smooth(y, u)]
    assert found.trajectories.shape == (800, 30, 2)
    assert mismatch(found.states, *moments(expected)) < 0.2
    assert mismatch(found.outputs, *moments(kalman.outputs(expected))) < 0.2
    # The same check must notice a filter in the smoother's place, and a step across the joins.
    filtered = [row for y, u in zip(ys, us, strict=True) for row in kalman.filter(y, u)[1]]
    joined = kalman.smooth(np.concatenate(ys), np.concatenate(us))
    assert min(mismatch(found.states, *moments(wrong)) for wrong in (filtered, joined)) > 0.4


@pytest.mark.parametrize("method", ["particle", "gaussian"])
def test_it_goes_on_from_a_filter(method):
    kalman = two_state_system()
    (y,), (u,) = gappy(kalman, (24,))
    posterior = known(linear_model(kalman, 3), y, u)
    state = posterior.filter(y[:8], u[:8], method=method).state
    found = posterior.smooth(y[8:], u[8:], state=state, num_samples=800)
    assert mismatch(found.states, *moments(kalman.smooth(y, u)[8:])) < 0.25


def test_counts_behind_a_nonlinear_step_agree_with_a_grid():
    def step(x):
        return 1.0 + 1.2 * np.sin(1.5 * x)

    grid, y = np.linspace(-4, 6, 400), np.array([2, 9, np.nan, np.nan, 0, 4, 12, 1])
    moves = stats.norm.pdf(grid, step(grid)[:, None], 0.4)
    seen = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(grid)), nan=1.0)
    forward, backward = [stats.norm.pdf(grid) * seen[0]], [np.ones_like(grid)]
    for t in range(1, len(y)):
        forward.append(forward[-1] @ moves * seen[t])
        backward.insert(0, moves @ (seen[-t] * backward[0]))
    weights = np.array(forward) * backward
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ grid
    model = tg.GPSSM(
        1,
        kernel=scaled_rbf(1e-12),
        mean=lambda z: 1.0 + 1.2 * (1.5 * z).sin(),
        likelihood=tg.PoissonLikelihood(),
        process_noise=0.16,
        initial_mean=0.0,
        initial_variance=1.0,
        inducing_points=3,
    )
    found = known(model, y).smooth(y, num_samples=2000)
    assert mismatch(found.states, mean[:, None], (weights @ grid**2 - mean**2)[:, None]) < 0.15
    np.testing.assert_allclose(found.outputs.mean[:, 0], weights @ np.exp(grid), rtol=0.08)


@pytest.mark.parametrize("push", [0.0, 0.2], ids=["no process noise", "process noise"])
def test_a_physical_model_is_smoothed_as_by_kalman(push):
    keep = np.exp(-0.25)
    kalman = Kalman([[keep]], [[1 - keep]], [[1.0]], 2 * push * (1 - keep**2) + 1e-14, 0.1, 0, 1.0)
    u = randn(60, 1).numpy()
    y = kalman.simulate(u, 0)
    y[3:12] = np.nan
    model = tg.Physics(
        lambda x, u, p: (u - x) / 4,
        {"level": 0.0},
        input_dim=1,
        noise=0.1,
        initial_variance={"level": 1.0},
        process_noise={"level": push} if push else None,
    )
    found = tg.smooth(model, y, u, time=1.0).smooth(y, u, time=1.0, num_samples=1500, state={})
    mean, variance = moments(kalman.smooth(y, u))
    # With no process noise the state soon is known, to within the integrator's error.
    assert np.abs(found.states.mean.numpy() - mean).max() < 0.15 * variance.max() ** 0.5
    np.testing.assert_allclose(found.states.variance, variance, rtol=0.2, atol=1e-6)


def test_doubt_about_f_lasts_through_a_gap():
    """f is an unknown constant drift. Taken for fresh noise at each row, it would average out."""
    kernel, y = scaled_rbf(1.0, 1e4), np.append(0.0, np.full(20, np.nan))
    model = tg.GPSSM(
        1,
        kernel=kernel,
        mean=lambda z: z,
        likelihood=tg.GaussianLikelihood(noise=1e-2),
        process_noise=1.0,
        inducing_points=torch.zeros(1, 1),
        initial_mean=0.0,
        initial_variance=1e-2,
    )
    found = known(model, [0.0]).smooth(y, num_samples=600)
    assert found.states.variance[-1].item() == pytest.approx(20 + 20**2, rel=0.25)


def test_a_pool_fills_a_gap_in_the_users_units_and_on_their_time_axis(two_by_two):
    plant, pool = two_by_two
    stamps = pd.date_range("2031-03-01", periods=200, freq="min")
    y, u = (pd.DataFrame(part[500:].numpy().copy(), stamps) for part in (plant.y, plant.u))
    y.iloc[80:120] = np.nan
    found, clean = pool.smooth(y, u, num_samples=60), plant.run(plant.u.numpy())[500:]
    assert np.abs(found.outputs.mean.numpy() - clean)[20:].max() < 2 * plant.noise
    noisy = pool.smooth(y, u, num_samples=60, noise=True).outputs
    assert noisy.variance[80:120].mean().sqrt().item() == pytest.approx(plant.noise, rel=0.25)
    assert found.outputs.to_frame().index.equals(stamps)
    assert len(plots.smoothed_states(found).lines[0].get_xdata()) == 200


def test_the_learned_dynamics_and_the_hidden_states_keep_their_meaning(fitted):
    posterior, before = fitted[0], fitted[0].model.hyperparameters()
    y, u = wavy_record(80, seed=5)
    found = posterior.smooth(y, u, num_samples=40)
    last = posterior.filter(y, u).states
    assert ((found.states.mean - last.mean)[-1].abs() < last.variance[-1].sqrt()).all()
    torch.testing.assert_close(posterior.model.hyperparameters(), before)
    assert torch.equal(found.trajectories, posterior.smooth(y, u, num_samples=40).trajectories)


def test_any_likelihood_gives_outputs_with_and_without_its_noise():
    y, u = wavy_record(60)
    model = tg.GPSSM(1, 1, likelihood=tg.StudentTLikelihood(noise=0.01), inducing_points=8)
    model.likelihood.requires_grad_(False)
    posterior = quick_fit(model, y, u, num_iterations=10)
    plain, noisy = (posterior.smooth(y, u, noise=flag).outputs for flag in (False, True))
    torch.testing.assert_close(noisy.variance - plain.variance, torch.full_like(y, 0.02))


def test_the_white_noise_in_innovations_is_that_of_the_dense_gaussian():
    """For a moving average y = e + 0.6 e[t - 1], whose spectrum falls to 0.4² of e's variance."""
    white = WhiteNoise.of(*(np.array([[v]]) for v in (0.0, 0.6, 1.0)), np.array([2.0]), randn(1))
    assert float(white.variances) == pytest.approx(2 * 0.4**2, rel=1e-3)
    e, colouring = randn(12, 1).numpy(), np.eye(12) + 0.6 * np.eye(12, k=-1)
    gain = 0.32 * np.linalg.inv(2 * colouring @ colouring.T)
    draws = white.drawn(
        torch.tensor(e).expand(20_000, -1, -1), (12,), torch.Generator().manual_seed(0)
    )
    np.testing.assert_allclose(draws.mean(0), gain @ colouring @ e, atol=0.02)
    np.testing.assert_allclose(draws.var(0)[:, 0], 0.32 * (1 - gain.diagonal()), rtol=0.04)


@pytest.mark.slow
def test_after_identify_the_outputs_are_those_of_the_true_models_smoother():
    kalman = Kalman([[0.85]], [[0.6]], [[1.0]], [[0.05]], 0.12, [0.0], [[1.0]])
    us = [randn(rows, 1, seed=rows).numpy() for rows in (1500, 60)]
    ys = [kalman.simulate(u, seed) for seed, u in enumerate(us)]
    ys[1][25:35] = np.nan
    posterior = tg.identify(ys[0], us[0], effort=0.1, progress=False)
    mean, variance = (part[5:] for part in moments(kalman.smooth(ys[1], us[1])))
    found, noisy = (
        posterior.smooth(ys[1], us[1], num_samples=400, noise=n).outputs for n in (0, 1)
    )
    assert np.mean((found.mean[5:].numpy() - mean) ** 2 / variance) ** 0.5 < 0.35
    assert float((noisy.variance - found.variance).mean()) == pytest.approx(0.12, rel=0.3)
