"""`identify` at low effort, on systems whose best possible error is known."""

import re
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from examples import randn, same_state, using_threads
from scipy import signal
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.data.record import delayed
from torchgpssm.search.progress import Progress


def identify(y, u=None, **options):
    return tg.identify(y, u, **{"effort": 0.1, "progress": False, **options})


def plant(rows=400, delay=0, bend=lambda v: v):
    """Outputs with white noise of sd 0.1, and inputs."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, rows // 4), 4)
    return bend(
        lfilter([0] * (1 + delay) + [0.3, 0.2], [1, -1.3, 0.6], u)
    ) + 0.1 * rng.standard_normal(rows), u


def simulation(posterior, y, u, start=300):
    forecast = posterior.forecast(y[:start], u, steps=len(y) - start, num_samples=300)
    low, high = (edge[:, 0].numpy() for edge in forecast.interval())
    error = np.sqrt(np.mean((forecast.mean[:, 0].numpy() - y[start:]) ** 2))
    return error, np.mean((low < y[start:]) & (y[start:] < high))


def test_a_delayed_linear_plant_in_odd_units_is_simulated_to_its_noise(tmp_path):
    y, u = plant(delay=9)
    y, u = 5e6 + 1e5 * y, 1e-4 * u - 3e-3
    posterior = identify(pd.Series(y[:300], name="pressure"), u[:300], effort=0.15)
    error, covered = simulation(posterior, y, u)
    assert error < 0.115e5 and covered > 0.88 and 6 <= posterior.model.input_delay <= 10
    assert len(posterior.others) > 0 and "Tried" in str(posterior.summary())

    near = posterior.forecast(None, u[:60], steps=60)
    with pytest.warns(tg.GPSSMWarning, match=r"input u\[:, 0\] went from"):
        far = posterior.forecast(None, -3e-3 + 8 * (u[:60] + 3e-3), steps=60)
    assert far.variance[30:].mean() > 4 * near.variance[30:].mean()
    posterior.save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt")
    assert simulation(loaded, y, u) == (error, covered) and loaded.report == posterior.report
    assert loaded.filter(y[:5], u[:5]).one_step.names == ("pressure",)


def test_dynamics_behind_an_even_nonlinearity_are_found():
    y, u = plant(bend=np.abs)
    error, covered = simulation(identify(y[:300], u[:300], effort=0.25), y, u)
    assert error < 0.16 and y.std() > 0.45 and covered > 0.88


def test_a_plain_linear_plant_is_reported_as_one():
    y, u = plant()
    posterior = identify(y[:200], u[:200], effort=0.25)
    assert not re.search("features|season|drift|disturbance|delay", posterior.report)
    assert simulation(posterior, y, u, 200)[0] < 0.11


@pytest.mark.slow
def test_a_wandering_offset_is_not_continued_as_a_trend():
    (y, u), moves = plant(300), []
    for seed in range(6):
        given = y + 0.03 * np.random.default_rng(seed).standard_normal(300).cumsum()
        forecast = identify(given, u).forecast(given, np.r_[u, np.zeros(400)], steps=400)
        moves.append(abs(forecast.mean[-1] - forecast.mean[40]).item())
    own_spread = 0.03 * 360**0.5
    assert max(moves) < own_spread / 2, moves


@pytest.mark.slow
def test_under_feedback_other_models_take_over_the_long_forecast():
    rng = np.random.default_rng(0)
    wanted = lfilter([0.08], [1, -0.92], np.repeat(rng.uniform(-1, 1, 10), 60))
    push = lfilter([0.04], [1, -0.95], rng.standard_normal(600))
    y = lfilter([0, 0.025], [1, -1.85, 0.875], wanted + push)
    u = wanted - y - 5 * np.diff(y, prepend=0)
    y += 0.005 * rng.standard_normal(600)
    posterior = identify(y[:300], u[:300])
    one_step = posterior.filter(y, u).one_step.mean[300:, 0].numpy()
    assert np.std(one_step - y[300:]) < 0.6 * np.std(np.diff(y[300:]))
    error = simulation(posterior, y, u)[0]
    assert "simulate better" in posterior.report
    del posterior.long_range[:]
    assert error < 0.9 * simulation(posterior, y, u)[0]


def test_a_diagonal_process_noise_costs_a_quiet_plant_little():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(400)
    driven = np.r_[0, u[:-1]] + 0.01 * rng.standard_normal(400)
    y = lfilter([1], np.poly([0.9, 0.85 + 0.2j, 0.85 - 0.2j]).real, driven)
    one_step = identify(y[:300], u[:300]).filter(y, u).one_step.mean[300:, 0].numpy()
    assert np.std(one_step - y[300:]) < 0.0125


def test_lasting_errors_widen_the_long_band_but_not_the_next_step():
    y, u = plant(bend=lambda v: v + lfilter([0.15], [1, -0.9], randn(400).numpy()))
    variance = identify(y[:300], u[:300]).forecast(y[:300], u, steps=100).variance[:, 0]
    # The true variances are 0.038 for the next step, and 0.128 in the long run.
    assert 0.025 < variance[0] < 0.076 and 0.09 < variance[50:].mean() < 0.4


def test_an_offset_that_wanders_is_carried_on_and_a_passing_one_is_not():
    y, u = plant(700, bend=lambda v: v + 0.02 * randn(700).numpy().cumsum())
    posterior = identify(y[:500], u[:500])

    def moved(rows):
        shifted = y[:600] + (np.arange(600) >= 600 - rows)
        before, after = (posterior.forecast(past, u, steps=100).mean for past in (y[:600], shifted))
        return (after - before)[50:].mean()

    lasting, passing = moved(300), moved(1)
    assert lasting > 0.3 and passing < lasting / 3


def test_each_input_gets_its_own_dead_time(tmp_path):
    rng = np.random.default_rng(0)
    u = np.stack([np.repeat(rng.uniform(-1, 1, 100), hold)[:300] for hold in (3, 4)], axis=1)
    x = sum(lfilter([0] * (d + 1) + [1], [1, -0.7], u[:, i]) for i, d in enumerate((2, 12)))
    y = x + 0.05 * rng.standard_normal(300)
    posterior = identify(y[:240], u[:240], effort=0.05)
    model = posterior.model
    assert model.input_delay == min(model.input_delays) <= 2 and 10 <= model.input_delays[1] <= 12
    assert simulation(posterior, y, u, 240)[0] < 0.065
    whole, first = posterior.filter(y, u), posterior.filter(y[:250], u[:250])
    early = posterior.filter(y[5:], u[5:], state=posterior.filter(y[:5], u[:5]).state)
    torch.testing.assert_close(early.one_step.mean, whole.one_step.mean[5:])
    assert (posterior.filter(y[200:], u[200:]).one_step.mean[20:, 0].numpy() - y[220:]).std() < 0.07
    posterior.save(tmp_path / "fit.pt")
    rest = tg.load(tmp_path / "fit.pt").filter(y[250:], u[250:], state=first.state)
    torch.testing.assert_close(rest.one_step.mean, whole.one_step.mean[250:])
    assert (rest.one_step.mean[:, 0].numpy() - y[250:]).std() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "sources"), [(6, 6), (30, 2)])
def test_many_outputs(outputs, sources):
    rng = np.random.default_rng(0)
    u, poles = rng.standard_normal((200, sources)), np.linspace(0.5, 0.8, sources)
    x = np.stack([lfilter([0, 1], [1, -a], u[:, i]) for i, a in enumerate(poles)], axis=1)
    x = x if outputs == sources else x @ rng.standard_normal((sources, outputs))
    y = x + 0.1 * rng.standard_normal(x.shape)
    forecast = identify(y[:160], u[:160], effort=0.05).forecast(y[:160], u, steps=40)
    assert np.sqrt(np.mean((forecast.mean.numpy() - x[160:]) ** 2)) < 0.1


def test_a_daily_pattern_with_no_input():
    t = np.arange(288)
    x = ((t % 24 >= 8) & (t % 24 < 17)) + 0.3 * np.sin(2 * np.pi * t / 24)
    y = x + 0.05 * np.random.default_rng(0).standard_normal(288)
    forecast = identify(y[:240], effort=0.05).forecast(y[:240], steps=48)
    assert np.sqrt(np.mean((forecast.mean[:, 0].numpy() - x[240:]) ** 2)) < 0.04


@pytest.mark.slow
def test_direct_feedthrough_and_a_high_order():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(600)
    modes = (
        lfilter([0, np.sin(a)], [1, -1.94 * np.cos(a), 0.97**2], u)
        for a in (0.3, 0.8, 1.3, 1.9, 2.5)
    )
    y = 2 * u + sum(modes) + 0.1 * rng.standard_normal(600)
    assert simulation(identify(y[:500], u[:500]), y, u, 500)[0] < 0.13


def test_an_input_that_never_moved_is_named_and_widens_the_band():
    u = pd.Series(np.r_[np.ones(80), np.zeros(40)], name="valve")
    y = 20 + lfilter([0, 0, 0, 0.2], [1, -0.9], u) + 0.03 * randn(120).numpy()
    posterior = identify(y[:80], u[:80], effort=0.05)
    steady = posterior.forecast(y[:80], np.ones(120), steps=40)
    with pytest.warns(tg.GPSSMWarning, match="'valve' stayed at 1"):
        moved = posterior.forecast(y[:80], u, steps=40)
    assert moved.variance[10:].min() > 10 * steady.variance[10:].max()


@pytest.mark.slow
@pytest.mark.parametrize("state_dim", [None, 1, 2, 7])
@pytest.mark.parametrize("inputs", [0, 1])
def test_twenty_rows_and_any_given_state_dim(state_dim, inputs):
    y, u = plant(24)
    u = u[:, None][:, :inputs]
    posterior = identify(y[:20], u[:20], state_dim=state_dim, effort=0.05)
    assert posterior.model.state_dim == (state_dim or posterior.model.state_dim)
    forecast = posterior.forecast(y[:20], u, steps=4)
    assert (
        (forecast.mean[:, 0] - torch.tensor(y[20:])).abs() < 4 * forecast.variance[:, 0] ** 0.5
    ).all()


@pytest.mark.slow
def test_a_long_record_is_searched_in_part_and_fitted_whole():
    y, u = plant(12_000)
    # The search sees four pieces of 833 rows, none of them after row 10,000.
    errors = []
    for spoiled in (y, y + 2 * (np.arange(12_000) > 10_000)):
        errors.append(
            identify(spoiled, u, effort=0.02, screen=False)
            .forecast(None, u[:300], steps=300)
            .mean[50:]
        )
    assert np.std(errors[0][:, 0].numpy() - y[50:300]) < 0.11
    assert not torch.allclose(errors[0], errors[1], atol=0.01)


@pytest.mark.slow
def test_members_agree_on_both_back_ends_and_serve_every_call():
    y, u = plant(120, bend=np.tanh)
    posterior, results = identify(y[:100], u[:100]), []
    for backend in ("compiled", "torch"):
        for model in (m for m in posterior.modules() if isinstance(m, tg.GPSSM)):
            model.backend = backend
        forecast, one_step = posterior.forecast(y[:100], u, 20), posterior.filter(y, u).one_step
        results.append((forecast.mean, forecast.variance, one_step.mean, one_step.variance))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)

    x, now = posterior.trajectories[0, 10:20], torch.tensor(u[10:20, None])
    f = posterior.transition(x, now)
    torch.testing.assert_close(f.mean, posterior(x, now))
    draws = posterior.sample_functions(2000)(x, now)
    torch.testing.assert_close(draws.var(0), f.variance, rtol=0.2, atol=1e-12)
    assert f.variance.max() > 0 and posterior.rollout(x[0], now).shape == (64, 11, x.shape[1])
    smoothed = posterior.model.likelihood(
        posterior.trajectories, delayed(posterior.u, posterior.model.input_delays)
    ).mean.mean(0)
    assert np.std(smoothed[:, 0].numpy() - y[:100]) < 0.12


def test_an_integrator_stays_one():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(300)
    y = lfilter([0, 0.2], [1, -1], u) + 0.05 * rng.standard_normal(300)
    push = np.r_[u, np.full(40, 0.5)]
    forecast = identify(y, u).forecast(y, push, steps=40)
    assert forecast.mean[-1].item() == pytest.approx(0.2 * push[:-1].sum(), abs=0.6)


def test_an_unstable_plant_is_identified_as_one_and_announced():
    rng = np.random.default_rng(0)
    us = list(rng.standard_normal((8, 25)))
    ys = [lfilter([0, 1], [1, -1.1], u) + 0.05 * rng.standard_normal(25) for u in us]
    posterior, push = identify(ys, us), np.r_[us[0], np.ones(70)]
    with pytest.warns(tg.GPSSMWarning, match="unstable"):
        forecast = posterior.forecast(ys[0], push, steps=70)
    assert forecast.mean[30].item() == pytest.approx(lfilter([0, 1], [1, -1.1], push)[55], rel=0.2)


def test_a_record_without_inputs():
    y = systems.kink(0.008).simulate(300).y
    posterior = identify(y[:200], effort=0.25)
    assert (posterior.filter(y).one_step.mean - y)[200:].square().mean().sqrt() < 0.45 * y.std()


@pytest.mark.slow
def test_gaps_experiments_a_spike_a_constant_and_a_given_state_dim():
    y, u = plant()
    spoiled = np.stack([y, np.full(400, 7.0)], axis=1)[:300]
    spoiled[:5], spoiled[40:60, 0], spoiled[100, 0] = np.nan, np.nan, 100
    ys, us = (
        np.split(values, [240, 292, 299]) for values in (spoiled, np.c_[u, np.ones(400)][:300])
    )
    with pytest.warns(tg.GPSSMWarning, match=r"spikes.*\[100\]"):
        posterior = identify(ys, us, state_dim=3)
    assert posterior.model.state_dim == 3 and posterior.lengths == (240, 52, 7, 1)
    forecast = posterior.forecast(
        spoiled[200:], np.c_[u, np.ones(400)][200:], steps=100
    ).mean.numpy()
    assert np.sqrt(np.mean((forecast[:, 0] - y[300:]) ** 2)) < 0.14
    np.testing.assert_allclose(forecast[:, 1], 7, atol=0.05)


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_threads_and_global_state_is_left_alone():
    (y, u), before, errors = plant(60), torch.get_rng_state(), np.geterr()
    with using_threads(2):
        first = identify(y, u, effort=0.02)
    assert same_state(first, identify(y, u, effort=0.02))
    assert torch.equal(torch.get_rng_state(), before) and np.geterr() == errors


@pytest.mark.parametrize(
    ("options", "message"),
    [({"effort": 0}, "effort"), ({"state_dim": 0}, "state_dim"), ({}, "too few")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        identify(np.arange(10.0), **options)


@pytest.mark.slow
def test_a_nonlinear_model_grows_to_the_order_of_its_plant():
    rng = np.random.default_rng(0)
    u = signal.lfilter(*signal.butter(4, 0.4), rng.standard_normal(3000))
    inner = signal.lfilter(*signal.cheby1(3, 0.5, 0.15), 3 * u)
    y = signal.lfilter(*signal.cheby2(3, 40, 0.3), -np.logaddexp(-5 * inner, -2) / 5)
    y += 0.002 * rng.standard_normal(3000)
    posterior = tg.identify(y[:2500], u[:2500], progress=False)
    mean = posterior.forecast(y[:2500], u, num_samples=48).mean[:, 0].numpy()
    # With four states at most, the error is about 0.05.
    assert (mean - y[2500:]).std() < 0.03 * y.std()


def test_without_a_compiler_identify_names_the_setting(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        tg.identify(np.sin(np.arange(50.0)), progress=False)


@pytest.mark.slow
def test_plants_with_slow_noise_or_slow_inputs_get_no_season_drift_or_dead_time():
    reports = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        u = lfilter(*signal.butter(2, 0.03 if seed % 2 else 0.5), 5 * rng.normal(size=400))
        y = lfilter([0, 0.1], [1, -0.9], u) + lfilter([0.03], [1, -0.93], rng.normal(size=400))
        reports.append(identify(y, u, effort=0.3).report)
    assert sum(bool(re.search("season|drift|delay", report)) for report in reports) <= 1, reports


@pytest.mark.slow
def test_the_band_of_a_quiet_plant_is_as_wide_as_its_errors_need():
    rng = np.random.default_rng(0)
    u = rng.normal(size=200).repeat(4)
    y = np.sinh(lfilter([0, 0.3], [1, -0.7], np.tanh(u))) + 0.002 * rng.normal(size=800)
    forecast = identify(y[:500], u[:500], effort=0.3).forecast(y[:500], u)
    low, high = forecast.interval()
    assert 0.7 < (high - low).mean() / 3.92 / np.std(forecast.mean[:, 0].numpy() - y[500:]) < 1.5


def test_ctrl_c_stops_every_thread_within_a_step(monkeypatch):
    steps, tick = [], Progress.tick

    def interrupted(self):
        tick(self)
        steps.append(len(steps))
        if steps[-1] > 600 and threading.current_thread() is threading.main_thread():
            stopped.append(len(steps))
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "tick", interrupted)
    stopped = []
    with using_threads(2), pytest.raises(KeyboardInterrupt):
        identify(*plant(bend=np.abs), effort=1)
    assert len(steps) - stopped[0] <= 3


@pytest.mark.slow
def test_fit_goes_on_from_a_member_by_raising_its_noise_and_not_its_kernel():
    y, u = plant(200, bend=np.abs)
    member = identify(y, u)
    start = {"initial_trajectory": member.trajectories[0], "num_samples": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=tg.GPSSMWarning):  # The chain is stuck.
        tg.fit(member.model, y, u, num_iterations=20, **start)
    assert member.model.kernel.outputscale.max() < 300
