"""Physical models away from their training data, and on records that are hard to integrate."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from mechanisms import cooling, cooling_record, fit
from pretend import pretend_cuda
from scipy import integrate, signal

import torchgpssm as tg

NOISE = np.random.default_rng(0).normal(size=400)


def lag(**options):
    parameters = {"gain": tg.Positive(1.0), "tau": tg.Positive(3.0)}
    return tg.Physics(
        lambda x, u, p: (p.gain * u - x) / p.tau, {"x": 0.0}, parameters, input_dim=1, **options
    )


def lagged(u, time, tau=5.0):
    x = [0.0]
    for push, span in zip(u, np.diff(time), strict=False):
        x.append(2 * push + (x[-1] - 2 * push) * np.exp(-span / tau))
    return np.array(x)


def reactor(x, u, p):
    return (1 - x) / 10 - p.k * (0.12 * (u - 310)).exp() * x


def reacted(heat, k=0.05):
    rate = 0.1 + k * np.exp(0.12 * (heat - 310))
    x = [1.0]
    for own in rate[:-1]:
        x.append(0.1 / own + (x[-1] - 0.1 / own) * np.exp(-own))
    return np.array(x)


@pytest.fixture(scope="module")
def mild():
    heat = np.tile([300.0, 320.0], 4).repeat(6)
    model = tg.Physics(reactor, {"left": 1.0}, {"k": tg.Positive(0.03)}, input_dim=1)
    return fit(model, reacted(heat) + 0.002 * NOISE[:48], heat, time=1.0)


def test_a_reactor_far_hotter_than_in_training_follows_its_equations(mild):
    heat = np.repeat([310.0, 400.0, 310.0], 4)
    expected = reacted(heat, mild.estimates["k"].value)
    ahead = mild.forecast(None, heat, time=1.0)
    np.testing.assert_allclose(ahead.mean[:, 0], expected, rtol=0.01)


def test_the_export_says_where_its_substeps_hold_and_takes_more(mild):
    pytest.importorskip("casadi")
    usual, fine = mild.to_casadi(), mild.to_casadi(substeps=200)
    expected = reacted(np.full(2, 360.0), mild.estimates["k"].value)[1]
    assert float(fine.step(1.0, 360.0)) == pytest.approx(expected, rel=1e-3)
    assert "300 to 320" in repr(usual) and "substeps" in repr(usual)
    with pytest.raises(ValueError, match="substeps"):
        mild.to_casadi(substeps=0)


def test_a_long_gap_leaves_the_estimates_right():
    time, u = np.arange(80.0) + 1e4 * (np.arange(80) >= 40), NOISE[100:116].repeat(5)
    found = fit(lag(), lagged(u, time) + 0.02 * NOISE[:80], u, time=time).estimates
    assert abs(found["tau"].value - 5) < 3 * found["tau"].sd < 0.3


def test_a_short_infusion_between_rows_is_not_stepped_over():
    def infused(x, u, p):
        is_on = (x[..., 1] > 3.2) & (x[..., 1] < 3.45)
        return torch.stack([40.0 * is_on - p.k * x[..., 0], torch.ones_like(x[..., 1])], -1)

    time = np.arange(0, 17.0, 2)
    amount = (time > 3) * 200 * (1 - np.exp(-0.05)) * np.exp(-0.2 * (time - 3.45))
    model = tg.Physics(infused, {"amount": 0.0, "clock": 0.0}, {"k": tg.Positive(0.1)})
    found = fit(model, amount + 0.02 * NOISE[:9], time=time).estimates
    assert found["k"].value == pytest.approx(0.2, rel=0.02)


def test_robertsons_reactions_are_fitted():
    def rates(a, b, c, k):
        return [1e4 * b * c - k * a, k * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    time = np.append(0, np.geomspace(0.1, 1e3, 15))
    solved = integrate.solve_ivp(
        lambda _, x: rates(*x, 0.04), (0, 1e3), [1, 0, 0], "Radau", time, rtol=1e-8, atol=1e-12
    )
    model = tg.Physics(
        lambda x, u, p: torch.stack(rates(*x.unbind(-1), p.k), -1),
        {"a": 1.0, "b": 0.0, "c": 0.0},
        {"k": tg.Positive(0.1)},
    )
    found = fit(model, solved.y[0] + 1e-3 * NOISE[:16], time=time).estimates["k"]
    assert abs(found.value - 0.04) < 3 * found.sd < 1e-3


def test_a_positive_state_stays_positive_from_readings_below_zero():
    x = 100 / (1 + 99 * np.exp(-0.2 * np.arange(50)))
    model = tg.Physics(
        lambda x, u, p: p.r * x * (1 - x / 100), {"x": tg.Positive(1.0)}, {"r": tg.Positive(0.3)}
    )
    ahead = fit(model, x + NOISE[:50], time=1.0).forecast([-0.3, 1, -0.2], steps=40, time=1.0)
    assert ahead.interval(0.99)[0][-1] > -3.5 and 40 < ahead.mean[-1] < 101


def test_no_prediction_sees_a_later_row():
    posterior, y = fit(cooling(), cooling_record(), time=1.0), cooling_record(12, 1)
    whole, changed = (posterior.filter(own, time=1.0) for own in (y, np.append(y[:5], y[5:] + 2)))
    torch.testing.assert_close(whole.one_step.mean[:6], changed.one_step.mean[:6])
    torch.testing.assert_close(whole.states.mean[:5], changed.states.mean[:5])


def test_many_experiments_share_their_lanes(monkeypatch):
    from torchgpssm.direct.filter import Filter

    run, lanes = Filter.run, []

    def counted(self, theta, *rest):
        lanes.append(len(theta))
        return run(self, theta, *rest)

    monkeypatch.setattr(Filter, "run", counted)
    y = np.outer(10 + NOISE[:200], np.exp(-0.1 * np.arange(6)))
    y += 0.05 * np.random.default_rng(1).normal(size=y.shape)
    found = fit(cooling(), list(y), time=1.0).estimates
    assert max(lanes) <= 256 and abs(found["rate"].value - 0.1) < 3 * found["rate"].sd
    assert found["heat[150]"].value == pytest.approx(10 + NOISE[150], abs=0.12)


def test_a_forecast_worse_than_a_constant_is_never_passed():
    posterior = fit(cooling(states={"heat": 10.0}, noise=25.0), cooling_record(12), time=1.0)
    check = posterior.validate(9 - 0.2 * np.arange(12), time=1.0, horizons=(None,))
    assert check.fit.max() < 0 and "the fit is negative" in check.advice[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchgpssm.GPSSMWarning")
def test_a_gp_does_not_learn_disturbances_by_heart():
    u, time = 2 * NOISE[300:330].repeat(10), np.arange(300.0)
    drift = signal.lfilter([0.05], [1, -0.9], NOISE[:300])
    y = lagged(u, time) + drift + 0.01 * np.random.default_rng(1).normal(size=300)
    plain, full = (
        fit(lag(unknown=terms), y[:150], u[:150], time=1.0)
        for terms in (None, {"x": RBFKernel(active_dims=[0])})
    )
    ahead = [own.forecast(y[:150], u, time=1.0).mean[:, 0].numpy() for own in (plain, full)]
    assert np.std(ahead[1] - y[150:]) < 1.05 * np.std(ahead[0] - y[150:])
    term = full.model.terms[0]
    assert term.kernel.base_kernel.lengthscale > term.points[:, 0].sort().values.diff().median()
    assert full.estimates["tau"].sd > 2 * plain.estimates["tau"].sd


def test_priors_and_constants_may_be_on_a_device():
    with pretend_cuda() as log:
        matrix = torch.eye(1, dtype=torch.float64).to("cuda")
        rate = tg.Positive(0.1, torch.distributions.Gamma(2.0, 20.0))
        model = tg.Physics(lambda x, u, p: -p.k * x @ matrix, {"x": 10.0}, {"k": rate}, noise=0.01)
        found = fit(model.to("cuda"), cooling_record(3), time=1.0, num_samples=1).estimates
    assert not log.faults and found["k"].value == pytest.approx(0.1, abs=0.02)
