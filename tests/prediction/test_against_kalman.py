"""With a negligible kernel and a linear mean, everything must agree with Kalman's recursions."""

import numpy as np
import pytest
import torch
from examples import linear_model, randn, two_state_system
from references import Kalman, moments
from scipy import optimize, stats

import torchgpssm as tg


def gappy_experiments(kalman, lengths):
    us = [randn(rows, 1, seed=rows).numpy() for rows in lengths]
    ys = [kalman.simulate(u, seed) for seed, u in enumerate(us)]
    ys[0][:2], ys[0][6:9], ys[0][10:13, 0], ys[0][-1, 1] = np.nan, np.nan, np.nan, np.nan
    return ys, us


def mismatch(mean, variance, gaussians):
    """The worst error of a mean, in standard deviations, or of a standard deviation's log."""
    true_mean, true_variance = moments(gaussians)
    shift = np.abs(mean.numpy() - true_mean) / true_variance**0.5
    return max(shift.max(), np.abs(np.log(variance.numpy() / true_variance)).max() / 2)


@pytest.mark.parametrize("sampler", [tg.PGAS(10), tg.BlockPGAS(10, 6, inducing_points=3)], ids=repr)
@pytest.mark.parametrize("inducing", [None, 3], ids=["exact", "sparse"])
@pytest.mark.parametrize(("correlated", "observe"), [(False, "function"), (True, "affine")])
@pytest.mark.slow
def test_smoother_with_gaps_and_several_experiments(sampler, inducing, correlated, observe):
    kalman = two_state_system(correlated)
    ys, us = gappy_experiments(kalman, (15, 4, 1))
    draws = tg.smooth(
        linear_model(kalman, inducing, observe),
        ys,
        us,
        sampler=sampler,
        num_samples=2000,
        burn_in=20,
        initial_trajectory=torch.zeros(50, 20, 2),
    ).trajectories
    expected = [row for y, u in zip(ys, us, strict=True) for row in kalman.smooth(y, u)]
    assert mismatch(draws.mean(0), draws.var(0), expected) < 0.15
    # The same check must notice a transition across the joins.
    joined = kalman.smooth(np.concatenate(ys), np.concatenate(us))
    assert mismatch(draws.mean(0), draws.var(0), joined) > 0.3


# The prior, whether the noises are correlated, how y is given, and the filter.
PROBLEMS = [
    (None, False, "function", "particle"),
    (None, True, "affine", "particle"),
    (3, True, "function", "particle"),
    (3, False, "affine", "particle"),
    (None, False, "affine", "gaussian"),
    (3, True, "affine", "gaussian"),
]


@pytest.fixture(params=PROBLEMS, ids=str)
def problem(request):
    inducing, correlated, observe, method = request.param
    kalman = two_state_system(correlated)
    ys, us = gappy_experiments(kalman, (25, 4))
    model = linear_model(kalman, inducing, observe)
    return kalman, tg.smooth(model, ys, us, num_samples=3, burn_in=0), ys, us, method


def test_filter(problem, backend):
    kalman, posterior, ys, us, method = problem
    posterior.model.backend = backend
    tolerance = {"particle": 0.1, "gaussian": 1e-8}[method]
    result = posterior.filter(ys, us, num_particles=20000, method=method)
    runs = [kalman.filter(y, u) for y, u in zip(ys, us, strict=True)]
    predicted, filtered, total = (first + second for first, second in zip(*runs, strict=True))
    assert mismatch(result.states.mean, result.states.variance, filtered) < tolerance
    assert (
        mismatch(result.one_step.mean, result.one_step.variance, kalman.outputs(predicted))
        < tolerance
    )
    assert result.log_likelihood.item() == pytest.approx(total, abs=2 * tolerance)
    assert result.one_step.log_prob(np.concatenate(ys)).sum().item() == pytest.approx(
        total, abs=2 * tolerance
    )
    assert mismatch(result.states.mean, result.states.variance, predicted) > 0.5


@pytest.mark.parametrize("known", [0, 1, 16])
@pytest.mark.slow
def test_forecast(problem, known):
    kalman, posterior, (y, _), (u, _), method = problem
    forecast = posterior.forecast(
        y[15 : 15 + known] if known == 1 else y[:known] if known else None,
        u[: known + 8],
        steps=8,
        num_samples=6000,
        num_particles=200_000 if known == 1 else 6000,  # y[15] is far from the initial state
        method=method,
    )
    past = y[15:16] if known == 1 else y[:known]
    predicted = kalman.filter(np.vstack([past, np.full((8, 2), np.nan)]), u[: known + 8])[0]
    expected = kalman.outputs(predicted[known:])
    assert mismatch(forecast.mean, forecast.variance, expected) < 0.08
    mean, variance = moments(expected)
    np.testing.assert_allclose(
        forecast.interval(0.9)[1], stats.norm.ppf(0.95, mean, variance**0.5), atol=0.2
    )
    assert mismatch(forecast.mean[1:], forecast.variance[1:], expected[:-1]) > 0.2


def test_more_outputs_than_states_keep_the_right_likelihood():
    kalman = Kalman(0.9, 1.0, [[1.0], [-2.0], [0.5]], 0.3, np.diag([0.4, 1.0, 0.2]), 0.0, 1.0)
    u = randn(20, 1).numpy()
    y = kalman.simulate(u, 0)
    y[3, 1] = y[7] = np.nan
    posterior = tg.smooth(linear_model(kalman, 3), y, u, num_samples=2, burn_in=0)
    value = posterior.filter(y, u, num_particles=5000).log_likelihood
    assert value.item() == pytest.approx(kalman.filter(y, u)[2], abs=0.1)


def scalar_system(q, r):
    return Kalman(0.9, 1.0, 1.0, q, r, 0.0, 4.0)


@pytest.mark.parametrize(("kept", "iterations"), [(2, 200), (None, 110)], ids=["bounded", "exact"])
@pytest.mark.slow
def test_psaem_reaches_the_maximum_likelihood_noises(kept, iterations):
    u = randn(400, 1).numpy()
    y = scalar_system(0.5, 1.0).simulate(u, 1)
    best = optimize.minimize(lambda v: -scalar_system(*np.exp(v)).filter(y, u)[2], [0.0, 0.0])
    model = linear_model(scalar_system(3.0, 0.2), 2, "states")
    learner = tg.PSAEM(
        model, y, u, burn_in=90, max_trajectories=kept, initial_trajectory=np.stack([y] * 16)
    )
    for _ in range(iterations):
        learner.step()
    learned = [model.process_noise.item(), model.likelihood.noise.item()]
    assert learned == pytest.approx(np.exp(best.x), rel=0.06)
    assert learned != pytest.approx([3.0, 0.2], rel=0.5)
