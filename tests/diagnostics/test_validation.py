"""`validate` against Kalman's recursions, and its advice on good and on bad models."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import linear_model, quick_fit, randn, two_state_system
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm.prediction import filtering

KALMAN, U = two_state_system(), randn(200, 1).numpy()


@pytest.fixture(scope="module")
def true_model():
    return tg.smooth(linear_model(KALMAN, 4), KALMAN.simulate(U, 0), U, num_samples=2, burn_in=0)


@pytest.mark.parametrize("method", ["gaussian", "particle"])
def test_scores_are_those_of_kalmans_forecasts(true_model, method, monkeypatch):
    monkeypatch.setattr(filtering, "piece_size", lambda *_: 70)
    y = KALMAN.simulate(U, 1)
    y[50:53], y[90, 0] = np.nan, np.nan
    check, filtered = true_model.validate(y, U, (3, 1, None), method=method), KALMAN.filter(y, U)[1]
    expected, naive = np.full((2, 3, 200, 2), np.nan)
    held = pd.DataFrame(y).ffill().to_numpy()
    for origin in range(19, 199):
        x = filtered[origin][0]
        for t in range(origin + 1, 200 if origin == 19 else min(200, origin + 4)):
            x = KALMAN.A @ x + KALMAN.B @ U[t - 1]
            for h in [
                i for i, due in enumerate((t - origin == 3, t - origin == 1, origin == 19)) if due
            ]:
                expected[h, t], naive[h, t] = KALMAN.C @ x, held[origin]
    rmse = np.sqrt(np.nanmean((expected - y) ** 2, 1))
    assert np.array_equal(check.mean.isnan(), np.isnan(expected))
    np.testing.assert_allclose(check.rmse, rmse, rtol=0.03)
    np.testing.assert_allclose(check.fit, 1 - rmse / np.nanstd(y[20:], 0), atol=0.03)
    np.testing.assert_allclose(check.naive_rmse[:2], np.sqrt(np.nanmean((naive - y) ** 2, 1))[:2])
    assert check.coverage.min() > 0.88 and check.log_density.shape == (3,)
    own = true_model.filter(y, U, method="gaussian").one_step.log_prob(y)[20:].sum() / 177
    assert check.log_density[1].item() == pytest.approx(own.item(), abs=0.03)


def test_correlations_are_plain_ones_and_point_at_the_lag(true_model):
    y = KALMAN.simulate(U, 1) + 1.5 * np.roll(U, 7, 0)
    check = true_model.validate(y, U, (1,), method="gaussian")
    e, u = (y - check.mean[0].numpy())[20:, 0], U[20:, 0]
    assert check.autocorrelation[1, 0].item() == pytest.approx(
        np.corrcoef(e[2:], e[:-2])[0, 1], abs=0.02
    )
    assert check.cross_correlation[20 + 7, 0, 0].item() == pytest.approx(
        np.corrcoef(e[7:], u[:-7])[0, 1], abs=0.04
    )
    assert check.autocorrelation_bound[0].item() == pytest.approx(1.96 / 180**0.5)
    assert "lag of 7: set the model's input_delay" in str(check) and len(check.advice) <= 3


@pytest.mark.slow
def test_the_true_model_seldom_gets_advice(true_model):
    checks = [
        true_model.validate(KALMAN.simulate(U, seed), U, method="gaussian") for seed in range(20)
    ]
    assert sum(bool(check.advice) for check in checks) <= 2
    within = [
        (c.cross_correlation.abs() < c.cross_correlation_bound).double().mean() for c in checks
    ]
    assert 0.92 < torch.stack(within).mean() < 0.98


def test_too_few_states_are_named_in_the_arguments_of_the_call():
    u, e = np.random.default_rng(0).standard_normal((2, 400))
    y = lfilter([0, 1], [1, -1.6, 0.9], u) + 0.05 * e
    posteriors = {
        "num_iterations": quick_fit(
            tg.GPSSM(1, 1, inducing_points=10), y[:200], u[:200], num_iterations=20
        ),
        "effort": tg.identify(y[:200], u[:200], state_dim=1, effort=0.02, progress=False),
    }
    for argument, posterior in posteriors.items():
        for text in (
            " ".join(posterior.validate(y[200:], u[200:]).advice),
            posterior.summary().warnings[-1],
        ):
            assert "state_dim" in text and [name for name in posteriors if name in text] == [
                argument
            ]


def test_a_good_pool_gets_no_advice_until_the_noise_grows(two_by_two):
    plant, pool = two_by_two
    check = pool.validate(plant.y[500:], plant.u[500:])
    assert not check.advice and not pool.summary().warnings and check.fit.min() > 0.85
    assert str(check).endswith("inputs like these.")
    noisy = pool.validate(plant.y[500:] + 0.2 * randn(200, 2), plant.u[500:])
    assert "95% band holds only" in noisy.advice[0]


def test_a_horizon_beyond_the_record_is_refused(true_model):
    with pytest.raises(ValueError, match="shorter horizons"):
        true_model.validate(KALMAN.simulate(U, 0)[:8], U[:8])


def test_what_happens_before_the_dead_times_have_passed_earns_no_advice(two_by_two):
    plant, pool = two_by_two[0], copy.deepcopy(two_by_two[1])
    y = plant.y[500:].clone()
    for values in (y, pool.y):
        values[:5] += 3 * torch.arange(5)[:, None]
    assert not pool.validate(y, plant.u[500:]).advice and not pool.summary().warnings


def test_a_member_that_has_lost_track_does_not_spoil_the_next_step(two_by_two):
    plant, pool = two_by_two[0], copy.deepcopy(two_by_two[1])
    pool.others.append(stray := copy.deepcopy(pool.others[0]))
    stray.model.mean.weight[:, -2:] *= 30
    alone, pooled = (
        (own.filter(plant.y, plant.u).one_step.mean - plant.y)[20:].square().mean().sqrt()
        for own in (stray, pool)
    )
    assert alone > 20 * plant.noise and pooled < 2 * plant.noise
