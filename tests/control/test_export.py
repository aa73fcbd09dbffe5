"""The CasADi export, against torch, a Kalman filter, and its own C."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from examples import kernel_zoo, linear_model, quick_fit, randn, two_state_system, wavy_record
from mechanisms import fit, spring_model, spring_path, spring_record
from scipy.signal import lfilter

import torchgpssm as tg

casadi = pytest.importorskip("casadi")

Y, U = wavy_record(20)


def run(exported, x, u):
    """The outputs (n, P) under inputs (n, U)."""
    outputs = []
    for row in np.asarray(u):
        outputs.append(exported.output(x, row).full()[:, 0])
        x = exported.step(x, row)
    return np.array(outputs)


def observed(exported, start, y, u):
    """The prediction (n, P) of each row, and the last (x, P)."""
    (x, P), outputs = start, []
    for value, row in zip(np.asarray(y), np.asarray(u), strict=True):
        outputs.append(exported.output(x, row).full()[:, 0])
        x, P = exported.observe(x, P, value, row)
    return np.array(outputs), (x, P)


def assert_steps_as_torch_does(posterior):
    step, x, u = posterior.to_casadi().step, randn(3, 2), randn(3, 1, seed=1)
    expected = zip(x, u, posterior(x, u), *posterior.linearize(x, u), strict=True)
    for state, push, value, *slopes in expected:
        given = state.numpy(), push.numpy()
        np.testing.assert_allclose(step(*given).full()[:, 0], value, atol=1e-7)
        for found, slope in zip(step.jacobian()(*given, 0), slopes, strict=True):
            np.testing.assert_allclose(found.full(), slope, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("points", [None, 6], ids=["exact", "sparse"])
@pytest.mark.parametrize("name", kernel_zoo(2, 3))
def test_values_and_jacobians_of_each_kernel(name, points):
    model = tg.GPSSM(2, 1, kernel=kernel_zoo(2, 3)[name], inducing_points=points)
    assert_steps_as_torch_does(tg.smooth(model, Y, U, num_samples=2, burn_in=2, progress=False))


def test_a_users_mean_and_observation_are_inside():
    def mean(z):
        return torch.stack([z[:, 1].clamp(-0.5, 0.5), torch.where(z[:, 0] > 0, z[:, 2], 0.0)], -1)

    likelihood = tg.GaussianLikelihood(lambda x, u: x[..., :1].sinh() + 2 * u)
    posterior = quick_fit(tg.GPSSM(2, 1, mean=mean, likelihood=likelihood, inducing_points=6), Y, U)
    assert_steps_as_torch_does(posterior)
    assert float(posterior.to_casadi().output([0.3, 9.0], 1.0)) == pytest.approx(np.sinh(0.3) + 2)


def test_the_observer_of_a_linear_model_is_the_kalman_filter():
    kalman, u = two_state_system(), randn(20, 1).numpy()
    y = kalman.simulate(u, 0)
    y[12, 0] = y[14] = np.nan
    posterior = tg.smooth(linear_model(kalman, 4), y, u, num_samples=2, progress=False)
    exported, predicted = posterior.to_casadi(), kalman.filter(y, u)[0]
    start = exported.start(posterior.filter(y[:10], u[:10], method="gaussian").state)
    later = observed(exported, start, y[10:19], u[10:19])[1]
    for (x, P), (mean, covariance) in ((start, predicted[10]), (later, predicted[19])):
        np.testing.assert_allclose(np.array(x).ravel(), mean, atol=1e-6)
        np.testing.assert_allclose(np.array(P), covariance, atol=1e-6)


def test_a_pool_with_dead_times_follows_its_forecast_and_its_filter(two_by_two):
    plant, posterior = two_by_two
    y, u, exported = plant.y, plant.u, posterior.to_casadi()
    state = posterior.filter(y[:500], u[:500]).state
    forecast = posterior.forecast(None, u[500:560], state=state, num_samples=4000)
    found = run(exported, exported.start(state)[0], u[500:560])
    np.testing.assert_allclose(found, forecast.mean, atol=0.2 * plant.noise)
    for start, rows in ((exported.start(state), slice(None)), (exported.start(), slice(40, None))):
        ahead = observed(exported, start, y[500:], u[500:])[0]
        assert (ahead - y[500:].numpy())[rows].std() < 1.15 * plant.noise


def test_bounds_and_units_are_inside():
    rng = np.random.default_rng(0)
    u = 500 + 100 * rng.uniform(-1, 1, 60).repeat(4)
    y = 1e4 * np.exp(lfilter([0, 0.004], [1, -0.7], u - 500) + 0.02 * rng.normal(size=240))
    posterior = tg.identify(y[:200], u[:200], bounds=(0, None), effort=0.05, progress=False)
    exported = posterior.to_casadi()
    start = exported.start(posterior.filter(y[:200], u[:200]).state)
    for found in (run(exported, start[0], u[200:]), observed(exported, start, y[200:], u[200:])[0]):
        assert np.std(found[:, 0] / y[200:] - 1) < 0.04


def test_a_physical_model_steps_as_scipy_integrates_it():
    y, u, time = spring_record()
    posterior = fit(spring_model(), y, u, time=time)
    k, c = (posterior.estimates[name].value for name in "kc")
    expected = spring_path(0.5 * np.arange(9), u[:9], k, c)[:, :1]
    found = run(posterior.to_casadi(time=0.5), [0.5, 0.0], u[:9])
    np.testing.assert_allclose(found, expected, atol=1e-3)
    exported = posterior.to_casadi()
    ahead = observed(exported, exported.start(), y, u)[0]
    assert np.std(ahead[20:, 0] - y[20:]) < 0.025


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_code_gives_the_same_values(two_by_two, tmp_path):
    exported, writer = two_by_two[1].to_casadi(), casadi.CodeGenerator("model.c")
    x, P = exported.start()
    calls = {
        exported.step: (x + 1, [0.3, -1]),
        exported.output: (x + 1, [0.3, -1]),
        exported.observe: (x, P, [np.nan, 0.4], [0.3, -1]),
    }
    for function in calls:
        writer.add(function)
    source, library = writer.generate(f"{tmp_path}/"), tmp_path / "model.so"
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    for function, given in calls.items():
        compiled = casadi.external(function.name(), str(library))
        for found, expected in zip(compiled.call(given), function.call(given), strict=True):
            assert np.isfinite(found.full()).all()
            np.testing.assert_allclose(found.full(), expected.full(), atol=1e-12)


def test_a_function_that_does_not_trace_is_named():
    def table(z):
        return torch.from_numpy(np.interp(z[:, :1].detach().numpy(), [-1, 1], [0, 1]))

    model = tg.GPSSM(1, 1, mean=table, inducing_points=4)
    with pytest.raises(ValueError, match=r"cannot be exported, as its transition \(.*table"):
        tg.smooth(model, Y, U, num_samples=2, progress=False).to_casadi()


def test_without_casadi_the_error_has_the_line_that_installs_it(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    monkeypatch.delitem(sys.modules, "torchgpssm.control.export", raising=False)
    with pytest.raises(ImportError, match="pip install"):
        fitted[0].to_casadi()
