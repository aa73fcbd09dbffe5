"""Random models and records, on which the compiled loops must agree with torch."""

import os
from typing import NamedTuple
from unittest import mock

import gpytorch
import pytest
import torch
from examples import posterior_with, randn
from gpytorch import kernels as k
from hypothesis import HealthCheck, currently_in_test_context, reject, settings
from hypothesis import strategies as st

import torchgpssm as tg
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.sparse import JITTER

BACKENDS = ("torch", "compiled")


def spread(examples):
    """Seeded examples. test_loops.py runs the first third again with bounds checks on."""
    count = examples // 3 if os.environ.get("NUMBA_BOUNDSCHECK") else examples
    seeded = settings(
        max_examples=count, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )
    return lambda test: pytest.mark.bounds(seeded(test))


class Problem(NamedTuple):
    model: tg.GPSSM
    x: torch.Tensor
    y: list
    u: list


def some_kernel(draw, size, width, depth, each):
    batch = {"batch_shape": torch.Size([size] if each and draw(st.booleans()) else [])}
    form = draw(st.sampled_from(["primitive", "scale", "sum", "product"][: 4 if depth else 1]))
    if form == "scale":
        base = some_kernel(draw, size, width, depth - 1, each)
        return k.ScaleKernel(base, batch_shape=batch["batch_shape"] or base.batch_shape)
    if form != "primitive":
        parts = [some_kernel(draw, size, width, depth - 1, each) for _ in range(2)]
        return (k.AdditiveKernel if form == "sum" else k.ProductKernel)(*parts)
    if draw(st.integers(0, 6)) == 6:
        layer = tg.Affine(width, 3).requires_grad_(False)
        return FeatureKernel(layer, ramp=draw(st.booleans()))
    dims = draw(st.none() | st.lists(st.integers(0, width - 1), min_size=1, max_size=width))
    ard = draw(st.sampled_from([None, len(dims) if dims else width]))
    kind = draw(st.sampled_from([2.5, 1.5, 0.5, k.RBFKernel, k.RQKernel, k.LinearKernel]))
    options = {"active_dims": dims, "ard_num_dims": ard, **batch}
    return k.MaternKernel(kind, **options) if isinstance(kind, float) else kind(**options)


def some_mean(name, size, width):
    each = torch.Size([size])
    return {
        "zero": lambda: None,
        "affine": lambda: tg.Affine(width, size),
        "constant": lambda: gpytorch.means.ConstantMean(batch_shape=each),
        "linear": lambda: gpytorch.means.LinearMean(width, batch_shape=each),
        "multitask": lambda: gpytorch.means.MultitaskMean(gpytorch.means.LinearMean(width), size),
        "own": lambda: torch.nn.Sequential(torch.nn.Linear(width, size), torch.nn.Tanh()),
        "untraced": lambda: lambda z: torch.special.i0e(z[:, :size]),
    }[name]()


def some_likelihood(name, width, outputs):
    if name == "student":
        return tg.StudentTLikelihood(tg.Affine(width, outputs), outputs, 0.5)
    if bend := {"bent": torch.sin, "untraced": torch.special.i0e}.get(name):
        return tg.GaussianLikelihood(
            lambda x, u: bend(x[..., :1]).expand(*x.shape[:-1], outputs), outputs, 0.5
        )
    return tg.GaussianLikelihood(tg.Affine(width, outputs), outputs, 0.5, full_noise=name == "full")


@st.composite
def problems(draw, likelihoods=("affine", "full", "student", "bent", "untraced")):
    size, inputs, outputs = (draw(st.integers(low, 3)) for low in (1, 0, 1))
    width, seed = size + inputs, draw(st.integers(0, 99))
    lengths = draw(st.lists(st.sampled_from([12, 37, 1, 2, 5]), min_size=1, max_size=3))
    points = draw(st.sampled_from([9, None, 1, 4, 35]))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        multitask = size > 1 and draw(st.integers(0, 3)) == 3
        kernel = some_kernel(draw, size, width, 2, each=not multitask)
        if multitask:
            # GPyTorch ignores the active_dims of a multitask kernel's own kernel.
            kernel = k.MultitaskKernel(kernel, size, active_dims=kernel.active_dims)
            kernel += k.MultitaskKernel(k.RBFKernel(), size)
        means = ["zero", "affine", "constant", "linear", "multitask", "own", "untraced"]
        model = tg.GPSSM(
            size,
            inputs,
            kernel=kernel,
            mean=some_mean(draw(st.sampled_from(means)), size, width),
            likelihood=some_likelihood(draw(st.sampled_from(likelihoods)), width, outputs),
            process_noise=0.3,
            full_process_noise=draw(st.booleans()),
            initial_mean=0.2,
            initial_variance=torch.eye(size) + 0.3 if draw(st.booleans()) else 1.0,
            learn_initial_state=True,
            inducing_points=points and randn(points, width, seed=seed),
        )
        for parameter in model.parameters():
            parameter.detach().add_(0.3 * torch.randn_like(parameter))
    rows, chains = sum(lengths), draw(st.integers(1, 3))
    y = randn(rows, outputs, seed=seed + 1)
    y[1:][randn(rows - 1, outputs, seed=seed + 2) > draw(st.sampled_from([9.0, 0.5]))] = torch.nan
    u = list(randn(rows, inputs, seed=seed + 3).split(lengths))
    return Problem(model, randn(chains, rows, size, seed=seed + 4), list(y.split(lengths)), u)


def assert_backends_agree(model, work, tolerance=1e-6):
    results = []
    # Random points give K_ZZ any condition. A large jitter bounds it, and shows in the gradient.
    with mock.patch.dict(JITTER, {torch.float64: 1e-4}):
        for model.backend in BACKENDS:
            results.append(work())
        try:
            torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)
        except AssertionError:
            if currently_in_test_context() and amplifies_rounding(model, work, tolerance):
                reject()
            raise
    return results[0]


def amplifies_rounding(model, work, tolerance):
    """Whether the oracle disagrees with itself once Q moves by 1e-12, as a chaotic model's does."""
    model.backend, noise = "torch", model.process_covariance.log_variance.detach()
    before = work()
    noise.add_(1e-12)
    try:
        torch.testing.assert_close(before, work(), rtol=tolerance, atol=tolerance)
    except AssertionError:
        return True
    return False


def posterior_of(problem):
    model, x, y, u = problem
    return posterior_with(model, x, y, u)
