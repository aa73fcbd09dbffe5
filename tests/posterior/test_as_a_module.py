"""A posterior as an ordinary torch module."""

import copy

import pytest
import torch
from examples import quick_fit, randn, tensor, wavy_record
from gpytorch.means import LinearMean
from torch import nn

import torchgpssm as tg

X, U = 0.5 * randn(5, 2), randn(5, 1, seed=1)


class Controller(nn.Module):
    def __init__(self, posterior):
        super().__init__()
        self.dynamics, self.policy = posterior, nn.Linear(2, 1).double()

    def forward(self, x):
        return self.dynamics(x, self.policy(x))


def test_it_nests_and_passes_gradients_on(fitted):
    outer = Controller(copy.deepcopy(fitted[0]))
    before = outer(X)
    before.sum().backward()
    assert outer.policy.weight.grad.abs().sum() > 0
    assert "dynamics.trajectories" in outer.state_dict()
    assert not outer.eval().dynamics.model.training and torch.equal(outer(X), before)
    assert outer.train().dynamics.model.training


def test_no_cache_goes_stale(fitted):
    original, y, u = fitted
    expected = original.transition(X, U).mean
    count = None if original.model.inducing_points is None else 12
    other = quick_fit(tg.GPSSM(2, 1, inducing_points=count), y, -u, num_samples=8, seed=5)
    assert not torch.allclose(other(X, U), expected)
    other.load_state_dict(original.state_dict())
    assert torch.equal(other.transition(X, U).mean, expected)

    twin = copy.deepcopy(other)
    twin.model.kernel.outputscale = tensor([1e-20, 1e-20])
    assert twin(X, U).abs().max() < 1e-9 and torch.equal(other.transition(X, U).mean, expected)
    twin.model.load_state_dict(original.model.state_dict())
    assert torch.equal(twin.transition(X, U).mean, expected)
    assert twin.to("meta")(X.to("meta"), U.to("meta")).is_meta


def test_a_posterior_follows_a_change_of_dtype(fitted):
    posterior, y, u = copy.deepcopy(fitted)
    expected = posterior.transition(X, U)
    rounded = posterior.float().transition(X, U)
    torch.testing.assert_close(rounded.mean, expected.mean.float(), atol=1e-3, rtol=0)
    torch.testing.assert_close(rounded.variance, expected.variance.float(), atol=1e-3, rtol=0)
    assert posterior.forecast(y[:20], u[:25], steps=5).mean.dtype == torch.float32


def test_forward_goes_through_vmap_and_export(fitted):
    posterior = copy.deepcopy(fitted[0])
    mapped = torch.func.vmap(posterior)(X, U)
    torch.testing.assert_close(mapped, posterior.transition(X, U).mean)
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(posterior.eval(), (X, U), dynamic_shapes=(batch, batch)).module()
    torch.testing.assert_close(exported(X[:2], U[:2]), mapped[:2])


@pytest.mark.slow
@pytest.mark.parametrize("mean", [tg.Affine(3, 2), LinearMean(3, batch_shape=torch.Size([2]))])
def test_any_mean_exports_for_any_batch(mean):
    posterior = quick_fit(tg.GPSSM(2, 1, mean=mean, inducing_points=8), *wavy_record()).eval()
    batch = {0: torch.export.Dim("batch")}
    options = {"dynamic_shapes": (batch, batch), "strict": False}
    exported = torch.export.export(posterior, (X, U), **options).module()
    torch.testing.assert_close(exported(X[:2], U[:2]), posterior(X, U)[:2])


def test_predicting_in_inference_mode_does_not_spoil_later_gradients(fitted):
    posterior = copy.deepcopy(fitted[0])
    with torch.inference_mode():
        posterior(X, U)
    assert torch.autograd.gradcheck(posterior, (X.clone().requires_grad_(), U))


def test_jacobians_match_finite_differences(fitted):
    posterior, z = fitted[0], torch.cat([X, U], dim=1)
    columns = [
        posterior(*(z + step).split([2, 1], 1)) - posterior(*(z - step).split([2, 1], 1))
        for step in 1e-5 * torch.eye(3, dtype=torch.float64)
    ]
    expected = torch.stack(columns, dim=-1) / 2e-5
    torch.testing.assert_close(
        torch.cat(posterior.linearize(X, U), -1), expected, atol=1e-6, rtol=0
    )
    torch.testing.assert_close(
        torch.func.jacrev(posterior)(X[0], U[0]), expected[0, :, :2], atol=1e-6, rtol=0
    )


def test_rollouts_have_gradients_in_the_start_the_inputs_and_a_policy(fitted):
    posterior = fitted[0]
    start, inputs, gain = (value.clone().requires_grad_() for value in (X[0], U[:3], X[:2, :1]))
    assert torch.autograd.gradcheck(
        lambda x, u: posterior.rollout(x, u, num_samples=3),
        (start, inputs),
        atol=1e-4,
        fast_mode=True,
    )
    assert torch.autograd.gradcheck(
        lambda k: posterior.rollout(X[0], policy=lambda x: x @ k, steps=3, num_samples=11),
        (gain,),
        atol=1e-4,
        fast_mode=True,
    )


@pytest.mark.slow
def test_rollouts_and_function_draws_follow_the_transition(fitted):
    posterior = fitted[0]
    stepped = posterior.rollout(X[0], U[:1], num_samples=4000)[:, 1]
    noisy, plain = posterior.transition(X[0], U[0], noise=True), posterior.transition(X, U)
    assert ((stepped.mean(0) - noisy.mean).abs() < 0.06 * noisy.variance.sqrt()).all()
    torch.testing.assert_close(stepped.var(0), noisy.variance[0], rtol=0.1, atol=0)

    functions = posterior.sample_functions(300)
    values = functions(X, U)
    assert values.shape == (300, 5, 2) and torch.equal(values, functions(X, U))
    assert ((values.mean(0) - plain.mean).abs() < 0.25 * plain.variance.sqrt()).all()
    if posterior.model.inducing_points is None:
        torch.testing.assert_close(values.var(0), plain.variance, rtol=0.3, atol=0)
    torch.testing.assert_close(functions(X.expand(300, 5, 2), U), values)


def test_control_by_gradient_descent_reaches_a_target():
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=20), *wavy_record(120), num_iterations=10)
    plan = torch.zeros(3, 1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([plan], lr=0.1)
    for _ in range(80):
        optimiser.zero_grad()
        (posterior.rollout([-0.5], plan, num_samples=16)[:, 1:] - 0.7).square().mean().backward()
        optimiser.step()
    x = tensor(-0.5)
    for u in plan.detach():
        x = 0.5 * x + 0.5 * (2 * x).sin() + 0.6 * u
    assert x.item() == pytest.approx(0.7, abs=0.15)
