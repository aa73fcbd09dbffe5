"""Bounds, dead times and seasons: those that the user gives, and those that `identify` finds."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm.model.bounded import Warp, warped_moments


def identify(y, u=None, **options):
    return tg.identify(y, u, **{"effort": 0.03, "progress": False, **options})


def error(forecast, truth):
    return np.sqrt(np.mean((forecast.mean[:, 0].numpy() - truth) ** 2))


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 9), (0, 10)])
@pytest.mark.parametrize("scale", [0.3, 1e3])
def test_the_warp_has_its_inverse_slope_and_moments(bounds, scale):
    warp = Warp(1)
    warp.low[0], warp.high[0], warp.scale[0], warp.margin[0] = *bounds, scale, 1e-3
    y = torch.tensor([[0.01], [0.5], [4.0], [8.9]], dtype=torch.float64, requires_grad=True)
    z = warp.inverse(y)
    torch.testing.assert_close(warp(z), y)
    torch.testing.assert_close(warp.log_slope(y).exp(), torch.autograd.grad(z.sum(), y)[0])
    center, white = z.detach()[1], torch.tensor(noise(400_000))[:, None]
    draws = warp(center + 0.4 * scale * torch.cat([white, -white]))
    found = warped_moments(warp, center, 0 * center + (0.4 * scale) ** 2)
    torch.testing.assert_close(found, (draws.mean(0), draws.var(0)), rtol=0.02, atol=0)


@pytest.fixture(scope="module")
def percentage():
    u = 2.5 * noise(60).repeat(5)
    y = 100 / (1 + np.exp(-lfilter([0, 0.3], [1, -0.7], u) - 0.15 * noise(300, 1)))
    return identify(y[:200], u[:200], bounds=(0, 100)), y, u


def test_a_percentage_stays_inside_with_its_band_and_its_density(percentage, tmp_path):
    posterior, y, u = percentage
    forecast = posterior.forecast(y[:200], u)
    low, high = (edge[:, 0].numpy() for edge in forecast.interval())
    assert (
        low.min() >= 0 and high.max() <= 100 and np.mean((low < y[200:]) & (y[200:] < high)) > 0.88
    )
    assert np.ptp(forecast.sample(50).numpy()) <= 100 and error(forecast, y[200:]) < 3.5
    step, grid = posterior.forecast(y[:200], u[:201], num_samples=64), np.linspace(0, 100, 401)
    density = np.exp([float(step.log_prob([[value]])) for value in grid])
    assert integrate.simpson(density, x=grid) == pytest.approx(1, abs=0.01)
    assert integrate.simpson(grid * density, x=grid) == pytest.approx(float(step.mean), rel=0.01)
    assert step.log_prob([[101.0]]) == -np.inf
    posterior.save(tmp_path / "fit.pt")
    torch.testing.assert_close(
        tg.load(tmp_path / "fit.pt").forecast(y[:200], u).mean, forecast.mean
    )
    with pytest.warns(tg.GPSSMWarning, match="beyond the bounds"):
        posterior.filter(np.r_[y[:9], 100.5], u[:10])


def test_every_call_answers_in_the_units_of_a_bounded_output(percentage):
    posterior, y, u = percentage
    paths = posterior.simulate(np.ones(30))[:, -1]
    assert float(paths.mean()) == pytest.approx(73.1, abs=1.5)
    assert float(posterior.step_response([0.0], 1.0, 30).mean[-1]) == pytest.approx(23.1, abs=1.5)
    linear = posterior.linear_model([1.0])
    assert float(linear.gain) == pytest.approx(19.7, rel=0.1)
    assert float(linear.noise) ** 0.5 == pytest.approx(19.7 * 0.15, rel=0.25)
    assert posterior.validate(y[200:], u[200:]).rmse.max() < 3.5
    plain = identify(y[:200], u[:200], effort=0.01)
    own = [part.filter(y, u).log_likelihood for part in (posterior, plain)]
    plain.others.append(posterior)
    assert own[0] > own[1] + 30 and error(plain.forecast(y[:200], u), y[200:]) < 6


def test_a_flow_that_stops_has_a_band_that_reaches_zero():
    u = noise(60).repeat(5)
    y = (lfilter([0, 0.3], [1, -0.7], u) + 0.5 + 0.05 * noise(300, 1)).clip(0)
    low, high = (
        identify(y[:200], u[:200], bounds=(0, None), effort=0.1).forecast(y[:200], u).interval()
    )
    assert (
        low.min() == 0
        and np.mean((low[:, 0].numpy() <= y[200:]) & (y[200:] <= high[:, 0].numpy())) > 0.88
    )


def test_growth_with_a_season_in_proportion_is_found_unaided():
    t = np.arange(200)
    x = 20 * np.exp(0.012 * t + 0.3 * np.sin(np.pi * t / 5))
    posterior = identify((y := x * np.exp(0.03 * noise(200)))[:170], effort=0.1)
    assert "season of 10 rows" in posterior.report and "kept within" in posterior.report
    assert error(posterior.forecast(y[:170], steps=30), x[170:]) < 0.04 * x[170:].mean()


def test_noise_that_follows_an_input_is_announced():
    u = np.c_[noise(300), np.arange(300) // 20 % 2]
    y = lfilter([0, 1], [1, -0.5], u[:, 0]) + (0.05 + 0.4 * u[:, 1]) * noise(300, 1)
    with pytest.warns(tg.GPSSMWarning, match=r"noise of y varies .* with u\[1\]"):
        identify(y, u)


@pytest.mark.slow
def test_a_dead_time_of_a_fifth_of_the_record_is_found_or_taken_as_given():
    u = pd.Series(noise(150).repeat(4), pd.date_range("2024", periods=600, freq="min"))
    x = lfilter([0] * 101 + [0.3], [1, -0.7], u)
    y = pd.Series(x + 0.05 * noise(600, 1), u.index)[:500]
    found, told = (identify(y, u[:500], input_delay=d) for d in (None, timedelta(minutes=100)))
    assert 98 <= found.model.input_delay <= 101 and told.model.input_delay == 100
    assert max(error(own.forecast(y, u), x[500:]) for own in (found, told)) < 0.03


def office(index):
    hours = index.hour + index.minute / 60
    return np.asarray(np.exp(-(((hours - 13) / 3) ** 2)) * (1 - 0.7 * (index.day_of_week > 4)))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["2024-02-19", "2024-03-11"], ids=["before summer", "across it"])
def test_a_daily_and_a_weekly_pattern_follow_the_wall_clock(start):
    index = pd.date_range(start, periods=1176, freq="h", tz="Europe/Berlin")
    y = pd.Series(office(index) + 0.03 * noise(1176), index)[:840]
    forecast = identify(y).forecast(y, steps=336)
    assert list(forecast.to_frame().index) == list(index[840:])
    assert error(forecast, office(index)[840:]) < 0.03


def test_a_period_that_is_given_need_not_come_round_four_times():
    x = np.sin(np.arange(200) * np.pi / 30) ** 3
    y = x[:150] + 0.05 * noise(150)
    assert error(identify(y, period=60).forecast(y, steps=50), x[150:]) < 0.04


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"bounds": (1, 0)}, "Give .low, high"),
        ({"bounds": [(0, 1), (0, 1)]}, "or 1 such"),
        ({"bounds": (0, None)}, "beyond its bounds at row 1"),
        ({"input_delay": -1}, "0 to 25 rows"),
        ({"input_delay": [1, 2]}, "all 1 inputs"),
        ({"input_delay": 1.5}, "whole rows"),
        ({"period": timedelta(days=1)}, "no timestamps"),
        ({"period": "24h"}, "2 to 50 rows"),
    ],
)
def test_bad_hints_are_refused(options, said):
    with pytest.raises(ValueError, match=said):
        identify(noise(50), noise(50, 1), **options)
