"""Models drawn at random from the features of a `Physics`, which must agree with themselves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
import torch
from mechanisms import fit
from scipy import linalg

import torchgpssm as tg

pytestmark = pytest.mark.filterwarnings("ignore::torchgpssm.GPSSMWarning")
FEATURES = ("jump", "delay", "noise function", "process noise", "each", "gaps", "uneven", "ramp")
ROWS, EXPERIMENTS = 36, 3


@dataclass(frozen=True)
class Problem:
    """Two stores in series, of which the second is measured. u is an inflow and a dose."""

    seed: int
    features: frozenset
    amount: float = 1.0  # the unit of the states and y, and that of time
    hour: float = 1.0

    @staticmethod
    def drawn(seed):
        is_on = np.random.default_rng(seed).random(len(FEATURES)) < 0.5
        return Problem(seed, frozenset(np.array(FEATURES)[is_on].tolist()))

    def model(self):
        has, amount, hour = self.features.__contains__, self.amount, self.hour

        def slopes(x, u, p):
            passed = p.fast * x[..., 0]
            inflow = p.gain * u[..., 0] * amount / hour
            return torch.stack([inflow - passed, passed - p.slow * x[..., 1]], -1)

        def jump(x, u, p):
            return x + amount * u[..., 1:] * x.new_tensor([1.0, 0.0])

        def noise(x, u, p):
            return p.error**2 * (amount**2 + x[..., 1] ** 2)

        parameters = {"fast": 0.8 / hour, "slow": tg.Positive(0.4 / hour)}
        parameters["gain"] = tg.Positive(0.8, each=has("each"))
        parameters |= {"error": tg.Positive(0.05)} if has("noise function") else {}
        return tg.Physics(
            slopes,
            {"upper": 0.5 * amount, "lower": tg.Free(1.0 * amount)},
            parameters,
            input_dim=2,
            observe="lower",
            jump=jump if has("jump") else None,
            input_delay=[1, 2] if has("delay") else 0,
            noise=noise if has("noise function") else None,
            process_noise={"upper": 0.01 * amount**2 / hour} if has("process noise") else None,
            hold="linear" if has("ramp") else "constant",
        )

    def experiment(self, number):
        """y, u and the times, by the matrix exponential."""
        has, rng = self.features.__contains__, np.random.default_rng([self.seed, number])
        spans = rng.uniform(0.2, 1.0, ROWS) if has("uneven") else np.full(ROWS, 0.5)
        u = np.c_[rng.uniform(0, 1, ROWS).repeat(4)[:ROWS], np.arange(ROWS) % 11 == 0]
        acting = u.copy()
        if has("delay"):
            acting = np.c_[np.r_[u[0, 0], u[:-1, 0]], np.r_[0, 0, u[:-2, 1]]]
        A = np.array([[-0.8, 0, 1, 0], [0.8, -0.3, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
        x = [np.array([0.5, rng.uniform(0.5, 3)])]
        for t in range(ROWS - 1):
            ramp = (acting[t + 1, 0] - acting[t, 0]) / spans[t] * has("ramp")
            start = np.r_[x[-1] + [acting[t, 1] * has("jump"), 0], acting[t, 0], ramp]
            push = 0.1 * spans[t] ** 0.5 * rng.normal() * has("process noise")
            x.append((linalg.expm(spans[t] * A) @ start)[:2] + np.array([push, 0]))
        level = np.array(x)[:, 1]
        y = level + 0.02 * rng.normal(size=ROWS) * (
            np.hypot(1, level) if has("noise function") else 1
        )
        y[(rng.random(ROWS) < 0.2) & has("gaps")] = np.nan
        return self.amount * y, u, self.hour * np.r_[0, spans[:-1].cumsum()]

    def fitted(self, order=range(EXPERIMENTS)):
        ys, us, times = map(list, zip(*map(self.experiment, order), strict=True))
        return fit(self.model(), ys, us, time=times)


def assert_near(found, wanted, share):
    """Within that share of the wanted prediction's standard deviation."""
    deviations = wanted.variance.sqrt()
    assert ((found.mean - wanted.mean).abs() / deviations).max() < share
    assert (found.variance.sqrt() / deviations).log().abs().max() < share


@pytest.fixture(
    scope="module", params=[0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 8))]
)
def drawn(request):
    problem = Problem.drawn(request.param)
    return problem, problem.fitted(), problem.experiment(EXPERIMENTS)


def test_the_fit_finds_the_truth(drawn):
    found = drawn[1].estimates["slow"]
    assert abs(found.value - 0.3) < 4 * found.sd < 0.1


@pytest.mark.parametrize("row", [1, 2, 9, 25, 30])
def test_a_call_that_is_split_equals_the_whole(drawn, row):
    _, posterior, (y, u, time) = drawn
    y = y.copy()
    y[0] = np.nan_to_num(y[0], nan=1.0)
    whole, first = (
        posterior.filter(y, u, time=time),
        posterior.filter(y[:row], u[:row], time=time[:row]),
    )
    rest = posterior.filter(y[row:], u[row:], time=time[row:], state=first.state)
    total = first.log_likelihood + rest.log_likelihood
    assert float(total) == pytest.approx(float(whole.log_likelihood), abs=1e-2)
    torch.testing.assert_close(rest.one_step.mean, whole.one_step.mean[row:], rtol=1e-4, atol=1e-4)
    ahead = posterior.forecast(None, u[row:], time=time[row:], state=first.state, num_samples=128)
    assert_near(ahead, posterior.forecast(y[:row], u, time=time, num_samples=128), 1e-3)


def test_rows_that_continue_training_go_on_from_it(drawn):
    problem, _, (y, u, time) = drawn
    posterior = fit(problem.model(), y[:24], u[:24], time=time[:24])
    state, later = posterior.filter(y[:24], u[:24], time=time[:24]).state, {"time": time[24:]}
    for name in ("filter", "smooth", "validate"):
        call = partial(
            getattr(posterior, name), **({"horizons": [1]} if name == "validate" else {})
        )
        found, wanted = call(y[24:], u[24:], **later), call(y[24:], u[24:], state=state, **later)
        if name == "validate":
            torch.testing.assert_close(found.mean[0], wanted.mean[0])
        else:
            assert_near(found.states, wanted.states, 1e-6)
    assert_near(
        posterior.forecast(None, u[24:], **later), posterior.forecast(y[:24], u, time=time), 1e-3
    )
    paths = posterior.simulate(u[24:], **later)
    torch.testing.assert_close(paths, posterior.simulate(u[24:], state=state, **later))


def test_order_and_units_do_not_matter(drawn):
    """The draws of two fits differ by their Monte Carlo error, and their optima do not."""
    problem, posterior, (y, u, time) = drawn
    wanted, scaled = posterior.estimates["slow"], replace(problem, amount=1e4, hour=3600.0)
    for other, own in ((problem.fitted([2, 0, 1]), problem), (scaled.fitted(), scaled)):
        found = other.estimates["slow"]
        assert found.value * own.hour == pytest.approx(wanted.value, abs=0.03 * wanted.sd)
        assert found.sd * own.hour == pytest.approx(wanted.sd, rel=0.03)
        ahead = other.forecast(own.amount * y[:12], u, time=own.hour * time)
        same = posterior.forecast(y[:12], u, time=time)
        assert ((ahead.mean / own.amount - same.mean).abs() / same.variance.sqrt()).max() < 0.5


def test_saved_equals_unsaved(drawn, tmp_path):
    problem, posterior, (y, u, time) = drawn
    posterior.save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt", model=problem.model())
    assert_near(*(own.forecast(y[:12], u, time=time) for own in (loaded, posterior)), 1e-6)
