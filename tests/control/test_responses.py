"""Step responses and linear models, against plants whose responses are known."""

import numpy as np
import pytest
import torch
from examples import linear_model, quick_fit, randn, two_state_system
from scipy import linalg, signal

import torchgpssm as tg

control = pytest.importorskip("control")

W = [0, 0.05, 0.2, 0.6, 1.5]


def true_steps(plant, steps):
    return np.stack([plant.run(np.tile(push, (steps, 1))) for push in np.eye(2)], -1)


def test_gain_steps_and_frequencies_are_within_5_percent(two_by_two):
    plant, pool = two_by_two
    linear = pool.linear_model()
    response = pool.step_response(steps=40)
    truth = true_steps(plant, 40)
    np.testing.assert_allclose(linear.gain, plant.response([0])[0].real, rtol=0.05, atol=0.02)
    np.testing.assert_allclose(response.mean, truth.reshape(40, 4), atol=0.05 * np.abs(truth).max())
    exported = np.moveaxis(linear.to_control()(np.exp(1j * np.array(W))), -1, 0)
    for found in (linear.frequency_response(W).mean(0).numpy(), exported):
        errors = np.abs(found - plant.response(W)).max((1, 2))
        assert (errors < 0.05 * np.abs(plant.response(W)).max((1, 2))).all()
    own = np.stack(signal.dstep(linear.to_scipy(), n=40)[1], -1)
    np.testing.assert_allclose(own.reshape(40, 4), response.mean, atol=0.04)
    assert len(linear.A) <= 6 + sum(pool.model.input_delays) and linear.poles.abs().max() < 1
    assert response.names[1] == "u[1] → y[0]" and linear.dt == 1


def test_lqr_and_an_observer_steer_the_true_plant(two_by_two):
    plant, pool = two_by_two
    linear, rng = pool.linear_model(), np.random.default_rng(0)
    system, K = linear.to_control(), linear.K.numpy()
    feedback = control.dlqr(system, system.C.T @ system.C, 0.1 * np.eye(2))[0]
    wanted = np.array([0.8, 0.3])
    hold = np.linalg.solve(linear.gain.numpy(), wanted - linear.y0.numpy())
    rest = np.linalg.solve(np.eye(system.nstates) - system.A, system.B @ hold)
    x, inputs, errors = np.zeros(system.nstates), np.zeros((80, 2)), []
    for t in range(80):
        push = hold - feedback @ (x - rest)
        inputs[t] = linear.u0.numpy() + push
        y = plant.run(inputs[: t + 1])[-1] + plant.noise * rng.standard_normal(2)
        errors.append(y - linear.y0.numpy() - system.C @ x - system.D @ push)
        x = system.A @ x + system.B @ push + K @ errors[-1]
    closed, open_loop = (np.abs(plant.run(u) - wanted) for u in (inputs, 0 * inputs + inputs[-1]))
    assert closed[30:].max() < 0.06 and closed[:30].sum() < 0.85 * open_loop[:30].sum()
    np.testing.assert_allclose(np.var(errors[20:], 0), linear.noise.diagonal(), rtol=0.5)


def test_one_models_matrices_and_gain_are_kalmans():
    kalman, u = two_state_system(correlated=True), randn(200, 1).numpy()
    model = linear_model(kalman, 4)
    model.input_delay = 2
    posterior = tg.smooth(model, kalman.simulate(u, 0), u, num_samples=2, burn_in=0)
    linear = posterior.linear_model([0.3])
    P = linalg.solve_discrete_are(kalman.A.T, kalman.C.T, kalman.Q, kalman.R)
    noise = kalman.C @ P @ kalman.C.T + kalman.R
    gain = kalman.C @ np.linalg.solve(np.eye(2) - kalman.A, kalman.B)
    expected = (
        kalman.A,
        kalman.A @ P @ kalman.C.T @ np.linalg.inv(noise),
        noise,
        gain,
        0.3 * gain[:, 0],
    )
    for found, value in zip(
        (linear.A[:2, :2], linear.K[:2], linear.noise, linear.gain, linear.y0),
        expected,
        strict=True,
    ):
        np.testing.assert_allclose(found, value, atol=1e-5)
    steps = posterior.step_response([0.0], size=0.2, steps=4).mean
    np.testing.assert_allclose(steps, [[0, 0]] * 3 + [0.2 * (kalman.C @ kalman.B)[:, 0]], atol=1e-5)
    assert linear.A.shape == (4, 4) and linear.poles.abs().tolist()[2:] == [0, 0]


def identify(y, u):
    return tg.identify(y, u, effort=0.1, progress=False)


def fit(y, u):
    return quick_fit(tg.GPSSM(1, 1, inducing_points=25), y, u, num_iterations=40, num_samples=10)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [identify, fit])
def test_the_gain_follows_the_operating_point(learn):
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 2, 80).repeat(5)
    posterior = learn(
        signal.lfilter([0, 0.4], [1, -0.6], u**2) + 0.02 * rng.standard_normal(400), u
    )
    for level in (0.5, 1.5):
        assert posterior.linear_model(level).gain.item() == pytest.approx(2 * level, rel=0.1)
        settled = posterior.step_response(level, size=0.3, steps=30).mean[-1].item()
        assert settled == pytest.approx((level + 0.3) ** 2 - level**2, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("learn", [identify, fit])
def test_an_integrator_says_so_and_works_at_a_state(learn):
    u, e = np.random.default_rng(0).standard_normal((2, 300))
    y = signal.lfilter([0, 0.2], [1, -1], u) + 0.02 * e
    posterior = learn(y, u)
    for call in (posterior.linear_model, posterior.step_response):
        with pytest.raises(ValueError, match=r"no stable equilibrium.*state="):
            call()
    state = posterior.filter(y[:150], u[:150]).state
    ramp = posterior.step_response(size=0.2, steps=11, state=state).mean[-1].item()
    linear = posterior.linear_model(state=state)
    assert ramp == pytest.approx(0.4, rel=0.1) and linear.poles[0].real == pytest.approx(
        1, abs=0.01
    )
    with pytest.warns(tg.GPSSMWarning, match="no stable equilibrium"):
        assert linear.gain.abs() > 10


def test_a_limit_cycle_says_so():
    def oscillator(z):
        x = z[:, :2] @ torch.tensor([[0.9, 0.5], [-0.5, 0.9]], dtype=z.dtype)
        return 1.2 * x / (1 + x.square().sum(1, keepdim=True)).sqrt() + 0.05 * z[:, 2:]

    kernel = linear_model(two_state_system()).kernel
    model = tg.GPSSM(
        2, 1, mean=oscillator, kernel=kernel, process_noise=1e-3, inducing_points=randn(3, 3)
    )
    u = randn(60, 1)
    x, y = model.sample(u)
    posterior = tg.smooth(model, y[0], u, initial_trajectory=x[0], num_samples=2, burn_in=0)
    with pytest.raises(ValueError, match="oscillates"):
        posterior.linear_model()
    assert posterior.linear_model(state=[0, 0]).poles.abs().min() > 1.2


def test_bad_calls_say_what_to_give(two_by_two):
    pool = two_by_two[1]
    for message, call in {
        "size 2": lambda: pool.linear_model([1, 2, 3]),
        "size must be": lambda: pool.step_response(size=[1, 2, 3]),
        "filter result's": lambda: pool.linear_model(state=[0.0]),
        "Nyquist": lambda: pool.linear_model(num_samples=2).frequency_response([4.0]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
