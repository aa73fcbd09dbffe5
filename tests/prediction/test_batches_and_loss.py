"""Experiments side by side, and the filter's log-likelihood as a loss."""

import copy

import numpy as np
import pytest
import torch
from examples import linear_model, quick_fit, wavy_record
from references import Kalman, moments
from torch.utils._python_dispatch import TorchDispatchMode

import torchgpssm as tg

KALMAN = Kalman([[0.8, 0.3], [-0.2, 0.7]], [[0.5], [1.0]], [[1.0, 0.0]], np.diag([0.3, 0.2]),
                0.4, [0.0, 0.0], np.eye(2))  # fmt: skip
LENGTHS, AHEAD = (9, 3, 14, 1), (2, 5, 1, 4)
US = [np.random.default_rng(n).normal(size=(n + m, 1)) for n, m in zip(LENGTHS, AHEAD, strict=True)]
YS = [KALMAN.simulate(u, n)[:n] for u, n in zip(US, LENGTHS, strict=True)]
PAST = [u[:n] for u, n in zip(US, LENGTHS, strict=True)]
METHODS = ("particle", "gaussian")


def known(backend="auto", observe="affine"):
    model = linear_model(KALMAN, 5, observe)
    model.backend = backend
    return tg.smooth(model, YS[2], PAST[2], num_samples=2, burn_in=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_unequal_experiments_side_by_side_are_each_kalmans(method, backend):
    posterior, how = known(backend), {"method": method, "num_particles": 20_000}
    found = posterior.filter(YS, PAST, **how)
    ahead = posterior.forecast(YS, US, num_samples=20_000, **how)
    one_steps, forecasts = [], []
    for y, u in zip(YS, US, strict=True):
        padded = np.vstack([y, np.full((len(u) - len(y), 1), np.nan)])
        outputs = KALMAN.outputs(KALMAN.filter(padded, u)[0])
        one_steps, forecasts = one_steps + outputs[: len(y)], forecasts + outputs[len(y) :]
    for prediction, expected in ((found.one_step, one_steps), (ahead, forecasts)):
        mean, variance = moments(expected)
        np.testing.assert_allclose(prediction.mean, mean, atol=0.05)
        np.testing.assert_allclose(prediction.variance, variance, rtol=0.05)
    later = posterior.forecast(None, US[-1][1:], state=found.state, num_samples=20_000)
    np.testing.assert_allclose(later.mean, mean[-AHEAD[-1] :], atol=0.05)


def test_a_pool_with_dead_times_filters_a_batch_as_it_does_each_alone(two_by_two):
    plant, pool = two_by_two
    pool = copy.deepcopy(pool)
    for part in (part for part in pool.modules() if isinstance(part, tg.Posterior)):
        part.model.input_delay = 3
    ys, us = ([own[:2], own[10:30], own[40:47]] for own in (plant.y, plant.u))
    alone = [pool.filter(y, u) for y, u in zip(ys, us, strict=True)]
    whole = pool.filter(ys, us)
    torch.testing.assert_close(whole.one_step.mean, torch.cat([own.one_step.mean for own in alone]))
    torch.testing.assert_close(whole.state[:2], alone[-1].state[:2])


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("call", ["filter", "forecast"])
def test_32_experiments_launch_under_three_times_the_operations_of_one(call, method):
    y, u = wavy_record(30)
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=5, backend="torch"), y, u)
    more, options = (4, {"num_samples": 10}) if call == "forecast" else (0, {})

    def operations(lengths):
        data = [y[:n] for n in lengths], [u[: n + more] for n in lengths]
        with Counter() as counter:
            getattr(posterior, call)(*data, method=method, num_particles=20, **options)
        return counter.count

    operations([2])
    assert operations([10 - i % 7 for i in range(32)]) < 3 * operations([10])


def kalman_log_likelihood(y, u, A, Q, R):
    B, C = torch.tensor(KALMAN.B), torch.tensor(KALMAN.C)
    mean, covariance, total = torch.zeros(2).double(), torch.eye(2).double(), 0.0
    for value, push in zip(y, u, strict=True):
        if not value.isnan():
            spread, error = C @ covariance @ C.T + R, value - C @ mean
            total = total - (error**2 / spread + (2 * torch.pi * spread).log()).sum() / 2
            gain = covariance @ C.T / spread
            mean, covariance = mean + gain @ error, covariance - gain @ C @ covariance
        mean, covariance = A @ mean + B @ push, A @ covariance @ A.T + Q.diag()
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "observe", "tolerance"),
    [("gaussian", "affine", 1e-5), ("particle", "affine", 0.08), ("particle", "function", 0.08)],
)
def test_the_gradient_is_kalmans(method, observe, tolerance):
    posterior = known(observe=observe)
    ys, us = ([torch.tensor(own) for own in data[:2]] for data in (YS, PAST))
    ys[0][4] = torch.nan
    model = posterior.model
    leaves = [*ys, *us, model.mean.weight, model.process_covariance.log_variance]
    leaves = [own.requires_grad_() for own in (*leaves, model.likelihood.covariance.log_variance)]
    parts = (model.mean.weight[:, :2], model.process_noise, model.likelihood.noise)
    expected = sum(kalman_log_likelihood(y, u, *parts) for y, u in zip(ys, us, strict=True))
    found = [posterior.log_likelihood(ys, us, method, 20_000, seed) for seed in range(3)]
    filtered = posterior.filter(
        *([v.detach() for v in own] for own in (ys, us)), method=method, num_particles=20_000
    )
    assert found[0].item() == pytest.approx(filtered.log_likelihood.item(), abs=1e-4)
    ours, theirs = (torch.autograd.grad(value, leaves) for value in (sum(found) / 3, expected))
    for a, b in zip(ours, theirs, strict=True):
        a, b = (own[:, :2] if own.shape == (2, 3) else own for own in (a, b))
        assert (a - b).norm() < tolerance * b.norm()


@pytest.mark.parametrize("kind", ["exact", "sparse", "pool"])
def test_the_gradient_in_the_kernel_is_that_of_the_value(kind, two_by_two):
    y, u = (two_by_two[0].y, two_by_two[0].u) if kind == "pool" else wavy_record(20)
    if kind == "pool":
        posterior = copy.deepcopy(two_by_two[1])
        parameter = posterior.model.mean.weight.requires_grad_()
    else:
        posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=6 if kind == "sparse" else None), y, u)
        parameter = posterior.model.kernel.base_kernel.raw_lengthscale
    (slopes,) = torch.autograd.grad(posterior.log_likelihood(y[:15], u[:15], "gaussian"), parameter)
    values = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            parameter.view(-1)[0] += step
            values.append(posterior.log_likelihood(y[:15], u[:15], "gaussian").item())
    assert slopes.flatten()[0].item() == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-2)
