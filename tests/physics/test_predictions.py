"""Every call of a posterior, on a physical model."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from mechanisms import (
    cooling,
    cooling_record,
    fit,
    spring,
    spring_kalman,
    spring_model,
    spring_path,
    spring_record,
)
from scipy import linalg

import torchgpssm as tg
from torchgpssm import plots

KNOWN = {"states": {"position": 0.5, "speed": 0.0}, "parameters": {"k": 4.0, "c": 0.6}}


@pytest.fixture(scope="module")
def uneven():
    y, u, time = spring_record(160, uneven=True, linear=True)
    return fit(spring_model(hold="linear"), y[:100], u[:100], time=time[:100]), y, u, time


@pytest.fixture(scope="module")
def known():
    """With nothing to learn, and Kalman's filter for it."""
    kalman, u = (
        spring_kalman(4.0, 0.6, 0.05, 0.03**2, [0.5, 0], 0.01),
        spring_record(60)[1][:, None],
    )
    model = spring_model(
        **KNOWN, process_noise={"speed": 0.05}, noise=0.03**2, initial_variance=0.01
    )
    y = kalman.simulate(u, 0)
    return tg.smooth(model, y, u, time=0.2), kalman, y, u


@pytest.mark.parametrize(("method", "tolerance"), [("gaussian", 0.02), ("particle", 0.25)])
def test_the_filter_is_kalmans(known, method, tolerance):
    posterior, kalman, y, u = known
    found, (_, filtered, total) = (
        posterior.filter(y, u, time=0.2, method=method, num_particles=4000),
        kalman.filter(y, u),
    )
    mean, covariance = map(np.array, zip(*filtered, strict=True))
    sds = np.sqrt(np.einsum("tii->ti", covariance))
    assert np.abs((found.states.mean.numpy() - mean) / sds).max() < tolerance
    np.testing.assert_allclose(found.states.variance.sqrt(), sds, rtol=tolerance)
    assert float(found.log_likelihood) == pytest.approx(total, abs=4 * tolerance)


def test_forecasts_have_the_exact_spread_of_the_process_noise(known):
    posterior, kalman, y, u = known
    predicted = kalman.filter(np.vstack([y[:50], np.full((10, 1), np.nan)]), u)[0][50:]
    ahead = posterior.forecast(y[:50], u, time=0.2, num_samples=20_000)
    sds = np.sqrt([covariance[0, 0] + 0.03**2 for _, covariance in predicted])
    np.testing.assert_allclose(ahead.variance[:, 0].sqrt(), sds, rtol=0.025)
    assert (
        np.abs((ahead.mean[:, 0].numpy() - [mean[0] for mean, _ in predicted]) / sds).max() < 0.04
    )
    step = posterior.transition([[0.0, 0.0]], [0.0], noise=True)
    np.testing.assert_allclose(step.variance[0], kalman.Q.diagonal(), rtol=0.02)


def test_bands_are_those_that_the_draws_imply():
    posterior = fit(cooling(), cooling_record(8), time=1.0)
    draws, time = posterior.estimates.draws, np.arange(20.0)
    expected = (draws["heat"] * np.exp(-np.outer(time, draws["rate"]))).std(1)
    paths = posterior.simulate(steps=20, time=1.0, num_samples=64)[..., 0]
    np.testing.assert_allclose(paths.std(0, correction=0), expected, rtol=0.03)
    ahead = posterior.forecast(cooling_record(8), time=time)
    np.testing.assert_allclose(
        ahead.variance[:, 0], expected[8:] ** 2 + draws["noise"].mean(), rtol=0.05
    )
    assert list(ahead.to_frame().index) == list(time[8:])


def test_a_forecast_follows_uneven_times_and_ramps(uneven):
    posterior, y, u, time = uneven
    truth = spring_path(time, u, linear=True)[100:, 0]
    ahead = posterior.forecast(y[:100], u, time=time)
    assert np.abs(ahead.mean[:, 0].numpy() - truth).max() < 0.015
    state = posterior.filter(y[:100], u[:100], time=time[:100]).state
    later = posterior.forecast(None, u[100:], time=time[100:], state=state)
    torch.testing.assert_close(later.mean, ahead.mean)
    paths = posterior.simulate(torch.tensor(u[100:, None]), time=time[100:], state=state)
    assert (paths.mean(0) - ahead.mean).abs().max() < 0.005


def test_filtering_in_pieces_is_filtering_at_once(uneven):
    posterior, y, u, time = uneven
    whole, state, means = posterior.filter(y[100:], u[100:], time=time[100:]), None, []
    for rows in (slice(100, 130), slice(130, 131), slice(131, 160)):
        part = posterior.filter(y[rows], u[rows], time=time[rows], state=state)
        state, means = part.state, [*means, part.one_step.mean]
    torch.testing.assert_close(torch.cat(means), whole.one_step.mean, rtol=0, atol=1e-6)
    with pytest.raises(ValueError, match="do not increase at row 0"):
        posterior.filter(y[:5], u[:5], time=time[:5], state=state)


@pytest.mark.parametrize(
    "states", [KNOWN["states"], {"position": tg.Free(0.3), "speed": tg.Free(0.0)}]
)
def test_new_data_may_start_anywhere(states):
    y, u, _ = spring_record(100)
    posterior, new = (
        fit(spring_model(states=states), y, u, time=0.2),
        spring_record(150, 1, first=(-0.8, 1.0)),
    )
    check = posterior.validate(*new[:2], time=0.2)
    assert check.rmse.max() < 0.025 and check.coverage.min() > 0.9 and not check.advice


def test_timestamps_serve_every_call():
    y, u, time = spring_record(90, uneven=True)
    frame = pd.DataFrame(
        {"x": y, "force": u}, pd.Timestamp("2025-01-01") + pd.to_timedelta(time, "s")
    )
    posterior = fit(spring_model(), frame.x[:60], frame.force[:60])
    ahead = posterior.forecast(frame.x[:60], frame.force).to_frame()
    assert (ahead.index == frame.index[60:]).all() and (ahead.x["mean"] - frame.x[60:]).std() < 0.03
    assert posterior.validate(frame.x, frame.force).rmse.max() < 0.03
    with pytest.raises(ValueError, match="Pass time="):
        posterior.forecast(y[:60], u)


def test_responses_and_linear_models_are_in_physical_time(known):
    posterior, A = known[0], np.array([[0, 1], [-4, -0.6]])
    for time in (None, 0.05):
        linear = posterior.linear_model([1.0], time=time)
        assert linear.dt == (time or 0.2) and float(linear.y0) == pytest.approx(0.25)
        np.testing.assert_allclose(linear.A, linalg.expm(A * linear.dt), atol=1e-4)
    response = posterior.step_response([0.0], 2.0, 30, time=0.1).to_frame().iloc[:, 0]
    expected = spring_path(0.1 * np.arange(30), np.full(30, 2.0), first=(0, 0))[:, 0]
    np.testing.assert_allclose(response, expected, atol=1e-4)
    assert response.index[-1] == pytest.approx(2.9)


def test_simulations_have_gradients_in_inputs_and_policies(uneven):
    posterior, u = uneven[0], torch.tensor([[0.5], [-1.0], [0.3]], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda u: posterior.simulate(u, time=0.3, num_samples=2), u.requires_grad_()
    )
    gain = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda g: posterior.simulate(
            policy=lambda y: -g * y[:, -1], steps=4, time=0.3, num_samples=2
        ),
        gain,
    )


def test_a_policy_a_rollout_and_the_mean_step_agree_with_the_equations():
    y, u, _ = spring_record(20)
    posterior, time = tg.smooth(spring_model(**KNOWN), y, u, time=0.2), np.array([0, 0.1, 0.5, 0.6])
    truth = spring_path(time, np.ones(4))
    paths = posterior.simulate(policy=lambda y: 1 + 0 * y[:, -1], steps=4, time=time, num_samples=2)
    np.testing.assert_allclose(paths[0, :, 0], truth[:, 0], atol=1e-3)
    states = posterior.rollout([0.5, 0.0], np.ones((6, 1)), time=0.1, num_samples=2)
    np.testing.assert_allclose(states[1, [0, 1, 5, 6]], truth, atol=1e-3)
    x, push = torch.tensor([[0.5, 0.0]]).double(), torch.ones(1, 1).double()
    for found in (
        posterior(x, push),
        posterior.transition(x, push).mean,
        posterior.sample_functions(3)(x, push)[2],
    ):
        np.testing.assert_allclose(found[0].detach(), states[0, 2], atol=1e-3)


def test_predictions_follow_the_model_and_what_its_function_reads():
    extra = {"rate": 0.0}
    posterior = fit(
        cooling(derivative=lambda x, u, p: -(p.rate + extra["rate"]) * x),
        cooling_record(),
        time=1.0,
    )
    before = posterior.simulate(steps=2, time=1.0)[:, 1]
    extra["rate"] = 0.05
    torch.testing.assert_close(
        posterior.simulate(steps=2, time=1.0)[:, 1], before * np.exp(-0.05), rtol=1e-4, atol=0
    )


def test_a_tank_runs_empty_and_a_path_that_leaves_the_domain_is_an_error():
    y = (3 - 0.05 * np.arange(30)) ** 2
    emptying = fit(cooling(derivative=lambda x, u, p: -p.rate * x.sqrt()), y, time=1.0)
    assert emptying.simulate(steps=90, time=1.0)[:, 61:].abs().max() < 1e-4
    falling = fit(
        cooling(derivative=lambda x, u, p: -p.rate * (x.sqrt() + 1e-2)),
        y + cooling_record() - 10 * np.exp(-0.1 * np.arange(30)),
        time=1.0,
    )
    with pytest.raises(tg.NumericalError, match=r"not finite from step [56]. on: .*domain"):
        falling.simulate(steps=90, time=1.0)


def with_gp():
    return spring_model(unknown={"speed": RBFKernel(active_dims=[0])})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The GP can stand in")
def test_saving_copying_and_drawing(tmp_path):
    y, u, time = spring_record(80, uneven=True, drag=0.4)
    posterior, path = fit(with_gp(), y, u, time=time), tmp_path / "fit.pt"
    posterior.save(path)
    filled = tg.load(path, model=with_gp())
    for other in (filled, copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior))):
        assert str(other.estimates) == str(posterior.estimates)
        torch.testing.assert_close(
            *(own.forecast(y[:70], u, time=time).variance for own in (other, posterior))
        )
    assert pickle.loads(pickle.dumps(posterior.estimates))["k"] == posterior.estimates["k"]
    others = {
        "load.path, model=model": None,
        "derivative of position": spring_model(
            lambda *given: 2 * spring(*given), unknown={"speed": RBFKernel(active_dims=[0])}
        ),
        "hold": spring_model(hold="linear", unknown={"speed": RBFKernel(active_dims=[0])}),
        "does not match": spring_model(),
    }
    for said, model in others.items():
        with pytest.raises(ValueError, match=said):
            tg.load(path, model=model)
    assert plots.unknown(posterior)[0, 0].get_xlabel() == "position"
    assert plots.estimates(posterior.estimates).get_yticklabels()[0].get_text().startswith("k = ")
    np.testing.assert_allclose(plots.smoothed_states(posterior).lines[0].get_xdata(), time)
    drawn = plots.forecast(posterior.forecast(y[:70], u, time=time), y[:70], y[70:])
    np.testing.assert_allclose(drawn.lines[-1].get_xdata(), time[70:])
    assert (
        "k " in str(posterior.summary())
        and plots.transition_slice(posterior).get_ylabel() == "f: next position"
    )
    plt.close("all")
