"""`fit` on a mean that the user wrote: its parameters, in any units, and EM's convergence."""

import warnings

import numpy as np
import pytest
import torch
from examples import linear_model, quick_fit, randn, tensor, two_state_system
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.direct.filter import Filter
from torchgpssm.direct.updates import Parametric
from torchgpssm.model.base import read_record


class Circuit(torch.nn.Module):
    """Two capacitors in a row. Only the first is measured; the second's voltage is in `unit`."""

    def __init__(self, leak, link, gain, unit=1.0, bend=torch.tanh):
        super().__init__()
        self.unit, self.bend = unit, bend
        self.leak, self.link, self.gain = (
            torch.nn.Parameter(tensor(v)) for v in (leak, link, gain)
        )

    def forward(self, z):
        first, second, current = z[:, 0], z[:, 1] * self.unit, z[:, 2]
        flow = self.link * self.bend(first - second)
        moved = second + 0.3 * flow - self.leak * second
        return torch.stack([first - flow + self.gain * current, moved / self.unit], 1)

    def values(self):
        return [self.leak.item(), self.link.item(), self.gain.item()]


@torch.no_grad()
def circuit_record(truth, size, seed, rows=400):
    u, x = (
        size * randn(rows // 8, 1, seed=seed).repeat_interleave(8, 0),
        [torch.zeros(1, 2).double()],
    )
    pushes = 0.002 * randn(rows, 2, seed=seed + 1) / tensor([1, truth.unit])
    for t in range(rows - 1):
        x.append(truth(torch.cat([x[-1], u[t : t + 1]], 1)) + pushes[t])
    return torch.cat(x)[:, :1] + 0.02 * randn(rows, 1, seed=seed + 2), u


@pytest.mark.parametrize(("size", "unit"), [(1.0, 1.0), (1e6, 1e3), (1e-5, 1e-3)])
@pytest.mark.slow
def test_parameters_of_any_size_are_found_with_a_hidden_state_and_little_noise(size, unit):
    truth = Circuit(0.05, 0.4, 0.1 / size, unit)
    for seed in (0, 10):
        mean = Circuit(0.12, 0.15, 0.25 / size, unit)
        model = tg.GPSSM(2, 1, mean=mean, inducing_points=12)
        quick_fit(model, *circuit_record(truth, size, seed), num_iterations=30)
        assert mean.values() == pytest.approx(truth.values(), rel=0.1)


@pytest.mark.slow
def test_a_mean_that_cannot_be_traced_gets_its_parameters_too():
    def bend(gap):
        return torch.special.i1e(gap)

    truth, mean = Circuit(0.05, 0.8, 0.03, bend=bend), Circuit(0.1, 0.4, 0.06, bend=bend)
    model = tg.GPSSM(2, 1, mean=mean, inducing_points=12)
    quick_fit(model, *circuit_record(truth, 1.0, 0, 160))
    assert mean.values() == pytest.approx(truth.values(), rel=0.2)


def test_the_m_step_moves_a_parameter_of_any_size():
    class Gain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(tensor(3e-7))

        def forward(self, z):
            return self.gain * z[:, 1:]

    u = 1e7 * randn(200, 1)
    x = 1e-7 * u.roll(1, 0) + 0.1 * randn(200, 1, seed=1)
    model = tg.GPSSM(1, 1, mean=Gain(), inducing_points=5)
    model.kernel.requires_grad_(False).outputscale = 1e-6
    quick_fit(model, x + 0.01 * randn(200, 1, seed=2), u, initial_trajectory=x, num_iterations=12)
    assert model.mean.gain.item() == pytest.approx(1e-7, rel=0.03)


def test_a_mean_that_misses_the_dynamics_leaves_them_to_the_gp():
    system = systems.kink(0.02)
    train = system.simulate(300)
    model = tg.GPSSM(1, mean=lambda z: 0.5 * z, inducing_points=20)
    posterior = quick_fit(model, train.y, num_iterations=30)
    assert (posterior(train.x) - system.transition(train.x, None)).std() < 0.15


@pytest.mark.parametrize("compiled", [False, True])
def test_the_parametric_filter_is_kalmans_for_each_vector_of_parameters(compiled):
    kalman, u = two_state_system(), randn(30, 1).numpy()
    y = kalman.simulate(u, 0)
    y[4], y[7, 1] = np.nan, np.nan
    A, B, C, Q, R = (tensor(getattr(kalman, name)) for name in "ABCQR")
    model = Parametric(
        lambda x, inputs, theta: torch.cat([x @ C.T, R.diag().expand(len(x), -1)], 1),
        lambda x, inputs, theta: theta[0] * x @ A.T + inputs[:, :1] @ B.T,
        lambda x, inputs, theta: Q.flatten().expand(len(x), -1),
    )
    record = read_record(linear_model(kalman), [y[:20], y[20:]], [u[:20], u[20:]])
    on = Filter(model, True, record, record.u, (tensor([1.0, 1.0]), tensor([1.0])), compiled)
    factors = torch.linspace(0.5, 1.1, 37).double()
    first = tensor(kalman.mean).expand(37, 2, -1), tensor(kalman.covariance)
    found = on.run(factors[:, None, None], *first)
    assert on.obstacle is None
    for lane in (0, 20, 36):
        kalman.A = factors[lane].item() * A.numpy()
        expected = sum(kalman.filter(y[rows], u[rows])[-1] for rows in (slice(20), slice(20, 30)))
        assert -found.losses[:, lane].sum() == pytest.approx(expected)


@pytest.mark.slow
def test_em_that_has_not_converged_goes_on_or_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(1000)
    y = lfilter([0, 1], [1, -0.9], u + 0.03 * rng.standard_normal(1000)) + rng.standard_normal(1000)

    def fit(**options):
        likelihood = tg.GaussianLikelihood(noise=1.0).requires_grad_(False)
        model = tg.GPSSM(1, 1, likelihood=likelihood, process_noise=2.0, inducing_points=12)
        return tg.fit(model, y, u, initial_trajectory=y, num_samples=2, progress=False, **options)

    assert "not converged" in str(fit(num_iterations=4).summary())
    monkeypatch.setattr("torchgpssm.learning.runs.USUAL_ITERATIONS", 6)
    finished = fit()
    assert len(finished.history["process_noise"]) > 30
    assert "not converged" not in str(finished.summary())
    monkeypatch.setattr("torchgpssm.learning.runs.MOST_ITERATIONS", 6)
    with pytest.warns(tg.GPSSMWarning, match="not converged"):
        fit()


@pytest.mark.parametrize("inputs", [0, 1])
def test_a_hidden_state_that_the_mean_leaves_undriven_keeps_its_size(inputs):
    rng = np.random.default_rng(0)
    u = rng.uniform(-2, 2, 40).repeat(4)
    speed = lfilter([0, 0.2], [1, -0.8], u)
    y = lfilter([0, 0.2], [1, -1], speed) + 0.02 * rng.normal(size=160)

    def kinematics(z):
        return torch.stack([z[:, 0] + 0.2 * z[:, 1], z[:, 1]], dim=-1)

    model = tg.GPSSM(2, inputs, mean=kinematics, inducing_points=20)
    posterior = tg.fit(
        model, y, u if inputs else None, num_iterations=20, num_samples=5, progress=False
    )
    assert np.std(posterior.trajectories.mean(0)[:, 1].numpy() - speed) < 0.4 * speed.std()


class Scaled(torch.nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def forward(self, x, u):
        return self.gain * x


class FirstOrder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.keep, self.gain = (torch.nn.Parameter(torch.tensor(v).double()) for v in (0.6, 1.2))

    def forward(self, z):
        return self.keep * z[:, :1] + self.gain * z[:, 1:]


def first_order(gain=1.0):
    """x' = 0.8 x + gain · u, and y = gain · x."""
    u, noise = np.random.default_rng(0).normal(size=(2, 120))
    return gain * lfilter([0, gain], [1, -0.8], u) + 0.1 * noise, u


def test_a_parameter_that_the_mean_and_the_observation_share_is_fitted_once():
    mean = FirstOrder()
    likelihood = tg.GaussianLikelihood(Scaled(mean.gain))
    model = tg.GPSSM(1, 1, mean=mean, likelihood=likelihood, inducing_points=6)
    found = quick_fit(model, *first_order(2.0)).estimates
    assert list(found) == ["mean.keep", "mean.gain"]
    assert found["gain"].value == pytest.approx(2.0, abs=0.05)


@pytest.mark.slow
def test_the_start_refuses_no_model_that_em_can_fit():
    class WithoutMoments(torch.nn.Module):
        def forward(self, x, u):
            same = torch.distributions.AffineTransform(0.0, 1.0)
            return torch.distributions.TransformedDistribution(
                torch.distributions.Normal(x, 0.1), [same]
            )

    y, u = first_order()
    plain = tg.GPSSM(1, 1, mean=FirstOrder(), likelihood=WithoutMoments(), inducing_points=6)
    scripted = tg.GPSSM(1, 1, mean=torch.jit.script(FirstOrder()), inducing_points=6)
    posteriors = [quick_fit(plain, y, u)]
    with warnings.catch_warnings(action="ignore", category=tg.GPSSMWarning):
        posteriors.append(quick_fit(scripted, y, u))
    for posterior in posteriors:
        assert np.std(posterior.trajectories.mean(0)[:, 0].numpy() - y) < 0.2
