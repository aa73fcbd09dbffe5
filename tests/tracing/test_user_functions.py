"""Functions as people write them: in place, over the batch, with roots, or out of torch's sight."""

import math

import numpy as np
import pytest
import torch
from examples import quick_fit, same_state, wavy_record
from scipy.integrate import solve_ivp

import torchgpssm as tg

Y, U = wavy_record(30)
NOISE = np.random.default_rng(0).normal(size=40)


def solved(derivative, first, u):
    x = [np.array(first, float)]
    for held in u[:-1]:
        x.append(
            solve_ivp(lambda _, x, v=held: derivative(x, v), (0, 1), x[-1], rtol=1e-9).y[:, -1]
        )
    return np.array(x)


@pytest.mark.slow_in_torch
def test_equations_may_change_their_arguments_in_place(backend, one_start):
    def lag(x, u, p):
        u /= 100
        p.tau *= 60
        x -= p.gain * u
        return -x / p.tau

    u = np.repeat([20.0, 180.0, 60.0, 140.0], 5)
    y = solved(lambda x, v: (0.02 * v - x) / 3, [1.0], u)[:, 0] + 0.01 * NOISE[:20]
    parameters = {"gain": tg.Free(1.5), "tau": tg.Positive(0.04)}
    model = tg.Physics(lag, {"x": 1.0}, parameters, input_dim=1, backend=backend)
    found = tg.fit(model, y, u, time=1.0, progress=False).estimates
    assert (found["gain"].value, found["tau"].value) == pytest.approx((2, 0.05), rel=0.03)


@pytest.mark.slow
def test_a_mean_and_an_observation_may_too(backend):
    def fitted(halve):
        likelihood = tg.GaussianLikelihood(lambda x, u: halve(x) + halve(u))
        mean = lambda z: halve(z)[:, :1]  # noqa: E731
        model = tg.GPSSM(1, 1, mean=mean, likelihood=likelihood, inducing_points=5, backend=backend)
        return quick_fit(model, Y, U)

    assert same_state(fitted(lambda a: a.mul_(0.5)), fitted(lambda a: a * 0.5))


@pytest.mark.slow
def test_equations_that_sum_over_the_batch_are_called_row_by_row():
    def epidemic(x, u, p):
        new = math.exp(p.log_rate) * x[..., 0] * x[..., 1] / x.sum()
        return torch.stack([-new, new], -1)

    ill = solved(lambda x, _: 0.6 * x[0] * x[1] / 100 * np.array([-1, 1]), [98, 2], range(9))[:, 1]
    with pytest.warns(tg.GPSSMWarning, match=r"other rows.*x.sum\(-1\)"):
        model = tg.Physics(epidemic, {"S": 98, "I": 2}, {"log_rate": tg.Free(-0.6)}, observe="I")
    with pytest.warns(tg.GPSSMWarning, match="run in torch, at fifty times"):
        posterior = tg.fit(model, ill + 0.1 * NOISE[:9], time=1.0, progress=False)
    ahead = posterior.forecast(ill[:6], steps=3, time=1.0, num_samples=20).mean[:, 0]
    np.testing.assert_allclose(ahead, ill[6:], rtol=0.02)


def test_a_mean_whose_rows_affect_each_other_is_named():
    model = tg.GPSSM(1, 1, mean=lambda z: z[:, :1] - z[:, :1].mean(), inducing_points=5)
    with pytest.warns(tg.GPSSMWarning, match="The mean gives a row another result"):
        quick_fit(model, Y, U)


@pytest.mark.filterwarnings("ignore:At a bound")
@pytest.mark.parametrize("backend", ["compiled", pytest.param("torch", marks=pytest.mark.slow)])
def test_a_tank_that_starts_empty_is_fitted_filtered_and_exported(backend, one_start):
    u = np.repeat([0, 0.2, 0.06, 0.16], 4)
    level = solved(lambda x, v: v - 0.1 * np.sqrt(x.clip(0)), [0.0], u)[:, 0]
    model = tg.Physics(
        lambda x, u, p: u - p.k * x.clamp(min=0).sqrt(),
        {"level": 0.0},
        {"k": tg.Positive(0.07)},
        input_dim=1,
        noise=1e-4,
        process_noise={"level": 1e-6},
        backend=backend,
    )
    posterior = tg.fit(model, level + 0.01 * NOISE[:16], u, time=1.0, progress=False)
    assert posterior.estimates["k"].value == pytest.approx(0.1, rel=0.05)
    ahead = posterior.forecast(level[:12], u, time=1.0, num_samples=64).mean[:, 0]
    np.testing.assert_allclose(ahead, level[12:], atol=0.03)
    x, P = posterior.to_casadi().observe(0.0, 0.0, 0.0, 0.0)
    assert float(x) == 0 and float(P) == pytest.approx(1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "root",
    [
        lambda h: h.sqrt().nan_to_num(),
        lambda h: torch.where(h.sqrt().isnan(), 0.0, h.sqrt()),
        lambda h: torch.where(h.sqrt() != h.sqrt(), 0.0, h.sqrt()),
        lambda h: torch.where(h.log().square() >= 0, h.sqrt(), 0.0),
    ],
)
def test_the_export_keeps_a_test_for_nan(root):
    model = tg.Physics(lambda x, u, p: -p.k * root(x), {"h": 4.0}, {"k": tg.Positive(0.3)})
    y = (2 - 0.1 * np.arange(12)) ** 2 + 0.02 * NOISE[:12]
    posterior = tg.fit(model, y, time=0.5, progress=False)
    assert float(posterior.to_casadi(substeps=256).step(0.001, [])) == pytest.approx(0, abs=1e-7)


def test_a_tape_is_checked_again_on_the_fitted_states():
    @torch.jit.script
    def is_high(x: torch.Tensor) -> bool:
        return bool(x.max() > 1000)

    model = tg.GPSSM(1, mean=lambda z: z * (0.9 if is_high(z) else 1.0), inducing_points=5)
    with pytest.warns(tg.GPSSMWarning, match='backend = "torch"'):
        quick_fit(model, 100 * np.arange(30) + NOISE[:30], screen=False)
