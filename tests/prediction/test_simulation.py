"""Forecasts from a state, whole paths, and `simulate` with its compiled gradient."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import constant_pools, linear_model, quick_fit, randn, two_state_system, wavy_record
from hypothesis import given
from hypothesis import strategies as st
from random_problems import assert_backends_agree, posterior_of, problems, spread

import torchgpssm as tg

Y, U = wavy_record(60)


@pytest.fixture(scope="module", params=["fit", "identify"])
def delayed(request, two_by_two):
    """A posterior of a plant with two inputs, two outputs and dead times, and its data."""
    plant, pool = two_by_two
    if request.param == "identify":
        return pool, plant.y, plant.u
    likelihood = tg.GaussianLikelihood(output_dim=2)
    model = tg.GPSSM(2, 2, likelihood=likelihood, inducing_points=20, input_delay=plant.delays)
    return quick_fit(model, plant.y[:300], plant.u[:300], num_iterations=20), plant.y, plant.u


def test_a_state_stands_for_the_past(delayed):
    posterior, y, u = delayed
    whole, state = posterior.forecast(y[:80], u[:95]), posterior.filter(y[:80], u[:80]).state
    early = posterior.filter(y[:70], u[:70]).state
    for same in (
        posterior.forecast(None, u[80:95], state=state),
        posterior.forecast(y[70:80], u[70:95], state=early),
    ):
        assert len(whole.mean) == 15
        torch.testing.assert_close(
            (same.mean, same.variance), (whole.mean, whole.variance), atol=0.01, rtol=0
        )


def test_simulate_is_the_forecast_without_measurement_noise(delayed):
    posterior, y, u = delayed
    state = posterior.filter(y[:350], u[:350]).state
    ahead = posterior.forecast(None, u[350:390], state=state, num_samples=3000)
    paths = posterior.simulate(u[350:390], state=state, num_samples=3000)
    spread = ahead.variance.sqrt()
    assert (
        paths.shape == (3000, 40, 2) and ((paths.mean(0) - ahead.mean).abs() < 0.15 * spread).all()
    )
    noise = posterior.model.likelihood.noise.tolist()
    if posterior.report:  # Its states hold the noise, which is scaled along with the band.
        noise = (0.05 * posterior.widths[-1]).square().tolist()
    left_out = (ahead.variance - paths.var(0)).mean(0)
    assert left_out.tolist() == pytest.approx(noise, rel=0.3, abs=3e-4)
    assert (paths.mean(0) - y[350:390]).std() < 0.25 * y.std()


def test_inputs_may_be_shared_or_each_paths_own_or_a_policys(delayed):
    posterior, y, u = delayed
    for state in (posterior.filter(y[:50], u[:50]).state, None):
        shared, own = posterior.simulate(u[50:62], state=state), u[50:62].repeat(32, 1, 1)
        torch.testing.assert_close(posterior.simulate(own, state=state), shared)
        replay = posterior.simulate(
            policy=lambda past: u[49 + past.shape[1]], steps=12, state=state
        )
        torch.testing.assert_close(replay, shared, atol=1e-5, rtol=0)
        own[3] *= 0.5
        changed = (posterior.simulate(own, state=state) - shared).abs().amax((1, 2)) > 1e-9
        assert changed.nonzero().tolist() == [[3]]


def test_gradients_reach_float32_inputs_and_policies(delayed):
    posterior, y, u = delayed
    state, plan = posterior.filter(y[:50], u[:50]).state, u[50:58].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda plan: posterior.simulate(plan, state=state, num_samples=5),
        plan,
        atol=1e-4,
        fast_mode=True,
    )
    rough = plan.detach().float().requires_grad_()
    gain = torch.full((2, 2), 0.1, requires_grad=True)
    network = torch.nn.Sequential(
        torch.nn.AdaptiveAvgPool2d((1, 2)), torch.nn.Flatten(), torch.nn.Linear(2, 2)
    )
    torch.nn.init.constant_(network[2].weight, 0.1), torch.nn.init.zeros_(network[2].bias)
    posterior.simulate(rough, state=state).sum().backward()
    for policy in (lambda past: past[:, -1] @ gain, network):
        posterior.simulate(policy=policy, steps=8, state=state).sum().backward()
    assert all(part.grad.abs().sum() > 0 for part in (rough, gain, network[2].weight))


@pytest.mark.slow
@spread(45)
@given(problems(), st.sampled_from([5, 1, 40]), st.booleans())
def test_the_compiled_backward_pass_is_autograds(problem, paths, shared):
    posterior, width = posterior_of(problem), problem.model.input_dim
    u = randn(*(() if shared else (paths,)), 4, width).requires_grad_()

    def work():
        y = posterior.simulate(u, num_samples=paths)
        return y, torch.autograd.grad(
            y, u, randn(*y.shape), materialize_grads=True
        ) if width else ()

    assert_backends_agree(problem.model, work, 1e-5)


def test_a_second_derivative_is_right_or_raises():
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=8), Y, U)
    plan = U[:3].clone().requires_grad_()
    with pytest.raises(RuntimeError, match='backend="torch"'):
        torch.autograd.grad(posterior.simulate(plan).sum(), plan, create_graph=True)
    posterior.model.backend = "torch"
    assert torch.autograd.gradgradcheck(posterior.simulate, plan, atol=1e-3, fast_mode=True)


@pytest.mark.slow
def test_long_range_pools_take_over_in_simulate_too():
    means = constant_pools().simulate(steps=64, num_samples=400).mean(0)[[0, 15, 63], 0]
    assert means.tolist() == pytest.approx([0, 2, 0.75 * 2 + 0.25 * 10], abs=0.1)


def test_samples_are_whole_paths_with_kalmans_covariance_in_time():
    kalman, u = two_state_system(), randn(12, 1).numpy()
    y = kalman.simulate(u, 0)
    posterior = tg.smooth(linear_model(kalman, 4), y, u, num_samples=2, burn_in=0)
    paths = posterior.forecast(y[:10], u, num_samples=20_000, method="gaussian").sample(20_000)
    P = kalman.A @ kalman.filter(y[:10], u[:10])[1][-1][1] @ kalman.A.T + kalman.Q
    own, between = kalman.C @ P @ kalman.C.T + kalman.R, kalman.C @ kalman.A @ P @ kalman.C.T
    found = paths.flatten(1).T.cov().numpy()
    np.testing.assert_allclose(found[:, :2], np.vstack([own, between]), atol=0.04)
    assert np.abs(between).max() > 0.2


def test_counts_are_sampled_as_counts():
    counts = torch.poisson(torch.full((40,), 5.0), torch.Generator().manual_seed(0))
    model = tg.GPSSM(1, likelihood=tg.PoissonLikelihood(), inducing_points=5)
    ahead = quick_fit(model, counts).forecast(counts, num_samples=50)
    paths = ahead.sample(400)
    assert paths.shape == (400, 50, 1) and torch.equal(paths, paths.round())
    assert paths.mean().item() == pytest.approx(ahead.mean.mean().item(), rel=0.05)


def test_a_frame_has_the_names_the_labels_and_the_band():
    y = pd.DataFrame({"level": Y[:, 0]}, index=range(100, 160))
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=8), y, U)
    ahead = posterior.forecast(y[:50], U)
    frame = ahead.to_frame(0.8)["level"]
    assert list(frame.index) == list(range(150, 160))
    expected = torch.cat([ahead.mean, *ahead.interval(0.8)], 1)
    np.testing.assert_array_equal(frame[["mean", "low", "high"]], expected)


def test_with_no_past_it_starts_from_the_visited_states_or_the_users_own(tmp_path):
    quick_fit(tg.GPSSM(1, 1, inducing_points=8), Y, U).save(tmp_path / "fit.pt")
    first = tg.load(tmp_path / "fit.pt").forecast(None, U[:1])
    assert first.variance.item() == pytest.approx(Y.var().item(), rel=0.25)
    own = quick_fit(
        tg.GPSSM(1, 1, inducing_points=8, initial_mean=0.5, initial_variance=0.01), Y, U
    )
    assert own.simulate(U[:1], num_samples=500).mean().item() == pytest.approx(0.5, abs=0.02)
    learned = quick_fit(tg.GPSSM(1, 1, inducing_points=8, learn_initial_state=True), Y, U)
    spread = learned.simulate(U[:1], num_samples=4000).var() / learned.model.initial().variance
    assert spread.item() == pytest.approx(1, rel=0.1)


def test_bad_calls_say_what_to_give(delayed, fitted):
    posterior, y, u = delayed
    other = fitted[0].filter(*fitted[1:]).state
    for message, call in {
        "rows to forecast": lambda: posterior.forecast(y[:9], u[:9]),
        "another posterior": lambda: posterior.forecast(None, u[:3], state=other),
        "filter result's .state": lambda: posterior.simulate(u[:3], state=torch.zeros(2)),
        "either the inputs u": lambda: posterior.simulate(steps=3),
        "each of 32 paths": lambda: posterior.simulate(u[:3].expand(5, -1, -1)),
        r"y\[:, -1\]": lambda: posterior.simulate(policy=copy.copy, steps=3),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_forecast_in_pieces_is_the_forecast(two_by_two, monkeypatch):
    plant, pool = two_by_two

    def forecast():
        return pool.forecast(plant.y[:500], plant.u[:540], num_samples=4000)

    whole = forecast()
    edges, density = whole.interval(), whole.log_prob(plant.y[500:540])
    monkeypatch.setattr("torchgpssm.prediction.prediction.piece_size", lambda *_: 7)
    monkeypatch.setattr(
        "torchgpssm.prediction.forecasting.piece_size",
        lambda each, like, budget: 7 if budget < 2**24 else budget // each,
    )
    torch.testing.assert_close(
        (forecast().interval(), forecast().log_prob(plant.y[500:540])), (edges, density)
    )
    # Batches of paths take other random numbers.
    monkeypatch.setattr("torchgpssm.prediction.forecasting.piece_size", lambda *_: 7)
    batched = forecast()
    assert batched.sample(4000).shape == (4000, 40, 2) and not torch.equal(batched.mean, whole.mean)
    assert ((batched.mean - whole.mean).abs() < 0.1 * whole.variance.sqrt()).all()
    torch.testing.assert_close(batched.variance, whole.variance, rtol=0.15, atol=0)
