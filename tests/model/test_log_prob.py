"""`log_prob` and prior draws against the paper's formulas."""

import gpytorch
import numpy as np
import pytest
import torch
from examples import kernel_zoo, randn, scaled_rbf, tensor
from gpytorch import kernels, means
from references import dense_kernel, prior_covariance, sequential_log_prob
from scipy import stats

import torchgpssm as tg
from torchgpssm.model.hyperparameters import log_priors

FULL_Q = [[0.3, 0.1], [0.1, 0.2]]


def reference_log_prob(kernel, x, y, u, noise, inducing=None):
    """For N(0, 2) first states and y = x[0] + N(0, 0.5)."""
    z = torch.cat([x, u], dim=1)[:-1]
    covariance = prior_covariance(kernel, z, x.shape[1], inducing)
    return (
        sequential_log_prob(covariance, x[1:].numpy(), noise)
        + stats.norm.logpdf(x[0], 0, 2**0.5).sum()
        + stats.norm.logpdf(y[:, 0], x[:, 0], 0.5**0.5).sum()
    )


def build(size, inputs=1, **options):
    likelihood = options.pop("likelihood", tg.GaussianLikelihood(noise=0.5))
    return tg.GPSSM(size, inputs, likelihood=likelihood, initial_variance=2.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", kernel_zoo(2, 3))
@pytest.mark.parametrize("noise", [[0.3, 0.2], FULL_Q], ids=["diagonal", "full"])
@pytest.mark.parametrize("inducing", [None, randn(2, 3, seed=5)], ids=["exact", "sparse"])
@pytest.mark.parametrize("rows", [3, 9])
def test_log_prob_is_the_product_of_one_step_densities(name, noise, inducing, rows):
    # Three rows make two transitions, two states, two chains and two inducing points.
    kernel = kernel_zoo(2, 3)[name]
    model = build(2, kernel=kernel, process_noise=noise, inducing_points=inducing)
    x, y, u = randn(2, rows, 2), randn(rows, 1, seed=1), randn(rows, 1, seed=2)
    matrix = np.array(noise) if np.ndim(noise) == 2 else np.diag(noise)
    expected = [reference_log_prob(kernel, chain, y, u, matrix, inducing) for chain in x]
    assert model.log_prob(x, y, u).tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_log_prob_stays_exact_beyond_the_size_where_gpytorch_estimates():
    kernel, (x, y, u) = scaled_rbf(2.0), randn(3, 900, 1)
    value = build(1, kernel=kernel, process_noise=0.3).log_prob(x, y, u)
    assert value.item() == pytest.approx(
        reference_log_prob(kernel, x, y, u, np.eye(1) * 0.3), rel=1e-10
    )


@pytest.mark.parametrize("inducing", [None, randn(4, 3, seed=5)], ids=["exact", "sparse"])
@pytest.mark.parametrize("name", ["matern_ard_each", "product", "sum", "multitask"])
def test_gradients_match_finite_differences(inducing, name):
    model = build(2, kernel=kernel_zoo(2, 3)[name], process_noise=FULL_Q, inducing_points=inducing)
    x, y, u = randn(8, 2).requires_grad_(), randn(8, 1, seed=1), randn(8, 1, seed=2)
    leaves = [x, *(p for p in model.parameters() if p.requires_grad)]
    gradients = torch.autograd.grad(model.log_prob(x, y, u), leaves)
    for leaf, gradient in zip(leaves, gradients, strict=True):
        direction, values = 1e-6 * randn(*leaf.shape, seed=3), []
        for step in (1, -2, 1):
            leaf.detach().add_(step * direction)
            values.append(model.log_prob(x, y, u).item())
        assert (gradient * direction).sum().item() == pytest.approx(
            (values[0] - values[1]) / 2, rel=1e-4, abs=1e-12
        )


def test_chunks_and_recomputation_change_nothing(monkeypatch):
    model, (x, y, u) = build(1, inducing_points=randn(6, 2)), randn(3, 300, 1)

    def value_and_gradient():
        value = model.log_prob(x, y, u)
        return value, *torch.autograd.grad(value, list(model.kernel.parameters()))

    whole = value_and_gradient()
    monkeypatch.setattr("torchgpssm.model.sparse.piece_size", lambda *arguments: 1)
    monkeypatch.setattr("torchgpssm.model.sparse._KEPT_FOR_BACKWARD", 0)
    torch.testing.assert_close(value_and_gradient(), whole, rtol=1e-10, atol=0)


@pytest.mark.parametrize("rows", [3, 5])
def test_every_kind_of_mean_is_read_state_by_state(rows):
    weight, (x, y, u) = (
        randn(2, 3, seed=4),
        (randn(rows, 2), randn(rows, 1), randn(rows, 1, seed=1)),
    )
    batched = means.LinearMean(3, torch.Size([2]), bias=False).double()
    module = torch.nn.Linear(3, 2, bias=False).double()
    multitask = means.MultitaskMean(means.LinearMean(3, bias=False), 2).double()
    with torch.no_grad():
        batched.weights.copy_(weight[..., None])
        module.weight.copy_(weight)
        for part, row in zip(multitask.base_means, weight, strict=True):
            part.weights.copy_(row[:, None])
    z, kernel = torch.cat([x, u], 1)[:-1], scaled_rbf(1.0)
    covariance, noise = prior_covariance(kernel, z, 2), np.eye(2)
    change = sequential_log_prob(covariance, (x[1:] - z @ weight.T).numpy(), noise)
    change -= sequential_log_prob(covariance, x[1:].numpy(), noise)
    base = build(2, kernel=kernel).log_prob(x, y, u)
    for mean in (batched, module, multitask, lambda z: z @ weight.T):
        assert (
            build(2, kernel=kernel, mean=mean).log_prob(x, y, u) - base
        ).item() == pytest.approx(change)


def test_experiments_share_f_but_no_transition_crosses_a_join():
    kernel, (x, y, u), lengths = scaled_rbf(2.0), randn(3, 10, 1), [6, 1, 3]
    model = build(1, kernel=kernel, process_noise=0.3)
    sources = [0, 1, 2, 3, 4, 7, 8]
    covariance = prior_covariance(kernel, torch.cat([x, u], 1)[sources], 1)
    expected = (
        sequential_log_prob(covariance, x.numpy()[np.add(sources, 1)], np.eye(1) * 0.3)
        + stats.norm.logpdf(x[[0, 6, 7]], 0, 2**0.5).sum()
        + stats.norm.logpdf(y, x, 0.5**0.5).sum()
    )
    assert model.log_prob(*(list(v.split(lengths)) for v in (x, y, u))).item() == pytest.approx(
        expected
    )


class Laplace(torch.nn.Module):
    def forward(self, x, u):
        return torch.distributions.Independent(torch.distributions.Laplace(x + u, 0.7), 1)


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        (
            tg.GaussianLikelihood(None, 2, [0.5, 2.0]),
            lambda y, x, u: stats.norm.logpdf(y, x, [0.5**0.5, 2**0.5]),
        ),
        (
            tg.StudentTLikelihood(None, 2, 0.25, degrees_of_freedom=3),
            lambda y, x, u: stats.t.logpdf(y, 3, x, 0.5),
        ),
        (tg.PoissonLikelihood(None, 2), lambda y, x, u: stats.poisson.logpmf(y, np.exp(x))),
        (Laplace(), lambda y, x, u: stats.laplace.logpdf(y, x + u, 0.7)),
    ],
    ids=["gaussian", "student", "poisson", "own"],
)
def test_likelihoods_match_scipy_and_skip_what_is_missing(likelihood, density):
    x = randn(4, 2)
    u = randn(4, 1, seed=1)
    y = tensor([[np.nan, 1], [2, 0], [np.nan, np.nan], [5, np.nan]])
    model = build(2, likelihood=likelihood)
    plain = build(2).log_prob(x, x[:, :1], u).item() - 4 * stats.norm.logpdf(0, 0, 0.5**0.5)
    value = model.log_prob(x.requires_grad_(), y, u)
    assert value.item() - plain == pytest.approx(
        np.nansum(density(y.numpy(), x.detach().numpy(), u.numpy()))
    )
    assert torch.autograd.grad(value, x)[0].isfinite().all()


def test_input_delay_shifts_the_inputs_within_each_experiment():
    x, y, u = (list(v.split([5, 3])) for v in randn(3, 8, 1))
    shifted = [torch.cat([part[:1], part[:1], part[:-2]]) for part in u]
    assert build(1, input_delay=2).log_prob(x, y, u) == build(1).log_prob(x, y, shifted)


def test_noises_are_readable_and_settable():
    model = tg.GPSSM(2, process_noise=FULL_Q)
    torch.testing.assert_close(model.process_noise, tensor(FULL_Q))
    model.process_noise, model.likelihood.noise = [1e-12, 1e12], 0.1
    torch.testing.assert_close(
        model.process_noise, tensor([1e-12, 1e12]).diag(), rtol=1e-12, atol=0
    )
    assert model.likelihood.noise.item() == pytest.approx(0.1, rel=1e-14)


def test_a_shared_kernel_counts_its_prior_once_and_priors_follow_the_dtype():
    shared = kernels.RBFKernel(lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 1.0))
    model = tg.GPSSM(1, kernel=kernels.ScaleKernel(shared) + shared)
    assert shared.lengthscale_prior.base_dist.loc.dtype == torch.float64
    assert sum(log_priors(model)()).item() == pytest.approx(stats.lognorm.logpdf(np.log(2), 1))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("noise", [[0.3, 0.2], FULL_Q], ids=["diagonal", "full"])
def test_prior_draws_keep_one_function_for_the_whole_trajectory(sparse, noise):
    # With a kernel on u alone, the next states are jointly Gaussian with covariance K + Q.
    u = tensor([[0.0], [0.5], [0.0], [3.0], [9.0]])
    kernel = kernels.ScaleKernel(
        kernels.RBFKernel(active_dims=[2]), batch_shape=torch.Size([2])
    ).double()
    kernel.outputscale = tensor([1.0, 0.5])
    z = torch.nn.functional.pad(u[:-1], (2, 0))
    model = build(
        2, kernel=kernel, process_noise=noise, inducing_points=z[[0, 1]] if sparse else None
    )
    x, y = model.sample(u, num_samples=20000)
    matrix = np.array(noise) if np.ndim(noise) == 2 else np.diag(noise)
    expected = dense_kernel(kernel, z, z, 2) + np.kron(np.eye(4), matrix)
    np.testing.assert_allclose(x[:, 1:].flatten(1).T.cov(), expected, atol=0.05)
    assert (y - x[..., :1]).var().item() == pytest.approx(0.5, rel=0.03)
