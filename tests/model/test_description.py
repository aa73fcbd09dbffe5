"""Every call takes a likelihood for what its `forward` says it is."""

import numpy as np
import pytest
import torch
from examples import quick_fit, randn
from scipy.signal import lfilter
from torch import distributions

import torchgpssm as tg
from torchgpssm.model.description import Family, describe

U = randn(130, 1)
X = torch.tensor(lfilter([0, 1], [1, -0.7], U + 0.1 * randn(130, 1, seed=1), axis=0))
Y = X + 0.1 * randn(130, 1, seed=2)


class Labelled(tg.GaussianLikelihood):
    unit = "kelvin"


class Shifted(tg.GaussianLikelihood):
    def forward(self, x, u):
        return distributions.Normal(x[..., :1] + 7.0, self.noise.sqrt(), validate_args=False)


class Doubled(tg.GaussianLikelihood):
    def location(self, x, u):
        return 2 * super().location(x, u)


class Heavy(torch.nn.Module):
    def __init__(self, degrees):
        super().__init__()
        self.degrees = degrees

    def forward(self, x, u):
        if self.degrees is None:
            return distributions.Cauchy(x[..., :1], 0.1, validate_args=False)
        return distributions.StudentT(self.degrees, x[..., :1], 0.1, validate_args=False)


def fitted_with(likelihood, y):
    model = tg.GPSSM(1, 1, likelihood=likelihood, inducing_points=12)
    options = {"num_iterations": 12, "num_samples": 8, "initial_trajectory": X[:100]}
    return quick_fit(model, y[:100], U[:100], **options)


def test_a_subclass_keeps_its_family_until_it_overrides_what_defines_it():
    patched = tg.GaussianLikelihood()
    patched.forward = Shifted().forward
    assert describe(Labelled()).gaussian_slope(2).tolist() == [[1.0, 0.0]]
    assert describe(tg.StudentTLikelihood()).family is Family.STUDENT_T
    assert describe(tg.StudentTLikelihood()).gaussian_slope(1) is None
    for likelihood in (Shifted(), Doubled(), patched):
        found = describe(likelihood)
        assert found.family is Family.OTHER and found.additive is None and not found.shows_states
        assert found.covariance is likelihood.covariance


@pytest.mark.parametrize(("kind", "y"), [(Shifted, Y + 7), (Doubled, 2 * Y)])
def test_every_call_follows_a_subclass(kind, y):
    posterior = fitted_with(kind(), y)
    state = posterior.filter(y[:100], U[:100]).state
    predictions = {
        "filter": posterior.filter(y[100:], U[100:], state=state).one_step.mean,
        "forecast": posterior.forecast(y[:100], U).mean,
        "simulate": posterior.simulate(U[100:], state=state).mean(0),
        "Online": tg.Online(posterior).update(y[100:], U[100:]).mean,
    }
    for name, mean in predictions.items():
        assert (mean - y[100:]).square().mean().sqrt() < 0.3 * y.std(), name
    pytest.importorskip("casadi")
    exported = posterior.to_casadi()
    level = np.array(exported.output(np.ones(1), np.zeros(1))).item()
    assert level == pytest.approx(8.0 if kind is Shifted else 2.0)


@pytest.mark.parametrize("degrees", [None, 1.0, 2.0], ids=["Cauchy", "t1", "t2"])
def test_noise_with_no_variance_is_forecast_by_its_location_and_its_quantiles(degrees):
    posterior = fitted_with(Heavy(degrees), Y)
    ahead = posterior.forecast(Y[:100], U)
    low, high = ahead.interval()
    assert ((low < Y[100:]) & (Y[100:] < high)).double().mean() > 0.9
    assert (high - low).max() < 5 and ahead.variance.isposinf().all()
    assert (ahead.mean - Y[100:]).square().mean().sqrt() < 0.3 * Y.std()
    assert posterior.simulate(U[:5]).isfinite().all()
    assert posterior.validate(Y, U, horizons=(1, 5)).fit.min() > 0.7
    assert all(0 <= p <= 1 for p in posterior.summary().whiteness.values())
    assert posterior.linear_model(num_samples=8).gain.item() == pytest.approx(1 / 0.3, rel=0.25)


@pytest.mark.parametrize("module", ["gpytorch_helpers", "torchgpssm_extras"])
def test_a_part_is_the_users_whatever_its_module_is_called(module):
    def forward(self, x, u):
        return distributions.Normal(x.add_(1.0)[..., :1], 1.0)

    mine = type("Mine", (torch.nn.Module,), {"__module__": module, "forward": forward})
    model, x = tg.GPSSM(1, likelihood=mine(), process_noise=1.0), X[:5].clone()
    assert model.log_prob(x, Y[:5]).isfinite() and torch.equal(x, X[:5])
