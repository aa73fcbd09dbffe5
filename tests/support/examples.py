"""Small models and records that several test files use."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from references import Kalman

import torchgpssm as tg
from torchgpssm.fits.base import Origin
from torchgpssm.fits.gp import SampledFit
from torchgpssm.model.base import read_record

SUPPORT = Path(__file__).parent
FILES = SUPPORT.parent / "files"


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def posterior_with(model, x, y, u=None):
    """A posterior whose smoothing draws are x (S, T, D)."""
    record = read_record(model, y, u)
    result = SampledFit(torch.ones_like(record.y[:, 0]))
    return tg.Posterior(model, record, x, result, Origin("smooth"))


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=generator(seed))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def scaled_rbf(outputscale, lengthscale=1.0):
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor(outputscale), tensor(lengthscale)
    return kernel


def affine(weight):
    module = tg.Affine(weight.shape[1], weight.shape[0]).requires_grad_(False)
    module.weight.copy_(torch.as_tensor(weight))
    return module


def linear_model(kalman, inducing_points=None, observe="affine"):
    """The GP-SSM that is `kalman`: a negligible kernel and a linear mean."""
    C, (size, inputs) = torch.as_tensor(kalman.C), kalman.B.shape
    function = {
        "affine": affine(np.hstack([kalman.C, np.zeros((len(C), inputs))])),
        "function": lambda x, u: x @ C.T,
        "states": None,
    }[observe]

    def noise(matrix):
        return matrix if np.triu(matrix, 1).any() else np.diag(matrix)

    return tg.GPSSM(
        size,
        inputs,
        kernel=scaled_rbf(1e-12).requires_grad_(False),
        mean=affine(np.hstack([kalman.A, kalman.B])),
        likelihood=tg.GaussianLikelihood(function, len(C), noise(kalman.R)),
        process_noise=noise(kalman.Q),
        initial_mean=kalman.mean,
        initial_variance=noise(kalman.covariance),
        inducing_points=inducing_points,
    )


def two_state_system(correlated=False):
    link = 1.0 if correlated else 0.0
    return Kalman(
        A=[[0.8, 0.3], [-0.2, 0.7]],
        B=[[0.5], [1.0]],
        C=[[1.0, 0.0], [0.5, 1.0]],
        Q=[[0.3, 0.15 * link], [0.15 * link, 0.2]],
        R=[[0.4, -0.2 * link], [-0.2 * link, 0.6]],
        mean=[1.0, -1.0],
        covariance=[[1.0, 0.5 * link], [0.5 * link, 2.0]],
    )


def wavy_record(rows=60, seed=0):
    """y and u, each (rows, 1), from a mildly nonlinear system."""
    u, noise = randn(rows, 1, seed=seed), 0.1 * randn(2, rows, 1, seed=seed + 100)
    x = torch.zeros_like(u)
    for t in range(rows - 1):
        x[t + 1] = 0.5 * x[t] + 0.5 * (2 * x[t]).sin() + 0.6 * u[t] + noise[0, t]
    return x + noise[1], u


class TwoByTwo:
    """A linear plant whose two inputs act after dead times. `y` and `u` have 700 rows."""

    A, B = np.array([[0.8, 0.1], [-0.2, 0.6]]), np.array([[0.5, -0.3], [0.4, 0.8]])
    delays, noise = (2, 5), 0.05

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        u = np.stack([rng.uniform(-1, 1, 700).repeat(hold)[:700] for hold in (3, 4)], 1)
        self.u, self.y = tensor(u), tensor(self.run(u) + self.noise * rng.standard_normal(u.shape))

    def run(self, u):
        x, padded = np.zeros((len(u) + 1, 2)), np.pad(u, ((5, 0), (0, 0)))
        for t in range(len(u)):
            x[t + 1] = self.A @ x[t] + self.B @ padded[t + 5 - np.array(self.delays), [0, 1]]
        return x[:-1]

    def response(self, w):
        turns = np.exp(1j * np.array(w))[:, None, None]
        return np.linalg.solve(turns * np.eye(2) - self.A, self.B[None]) / turns ** np.array(
            self.delays
        )

    def identified(self):
        return tg.identify(self.y[:500], self.u[:500], effort=0.1, progress=False)


def quick_fit(model, y, u=None, **options):
    return tg.fit(
        model, y, u, **{"num_iterations": 4, "num_samples": 4, "progress": False, **options}
    )


def long_fit(checkpoint=None, inducing=8, **options):
    model = tg.GPSSM(1, 1, inducing_points=inducing)
    return quick_fit(
        model,
        *wavy_record(),
        checkpoint=checkpoint,
        **{"num_iterations": 60, "burn_in": 6, **options},
    )


def small_fit(inducing_points):
    y, u = wavy_record()
    model = tg.GPSSM(2, 1, inducing_points=inducing_points)
    return quick_fit(model, y, u, num_iterations=15, num_samples=8), y, u


def same_state(a, b):
    left, right = a.state_dict(), b.state_dict()
    return left.keys() == right.keys() and all(torch.equal(left[k], right[k]) for k in left)


def kernel_zoo(size, width):
    """Kernels by name for `size` states and z of `width` columns, away from their defaults."""
    from gpytorch import kernels as k

    each = torch.Size([size])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        zoo = {
            "rbf": k.RBFKernel(),
            "matern_ard_each": k.ScaleKernel(
                k.MaternKernel(ard_num_dims=width, batch_shape=each), batch_shape=each
            ),
            "rough": k.MaternKernel(nu=0.5, active_dims=[1]),
            "product": k.ScaleKernel(
                k.MaternKernel(nu=1.5, active_dims=[0]) * k.RBFKernel(active_dims=[width - 1])
            ),
            "sum": k.LinearKernel(ard_num_dims=width)
            + k.ScaleKernel(
                k.RQKernel(ard_num_dims=2, active_dims=[width - 1, 0]), batch_shape=each
            ),
            "periodic_each": k.ScaleKernel(k.PeriodicKernel(active_dims=[1], batch_shape=each))
            + k.RBFKernel(),
            "polynomial": k.PolynomialKernel(2) * k.RBFKernel(),
            "multitask": k.MultitaskKernel(k.RBFKernel(ard_num_dims=width), num_tasks=size),
            "lcm": k.LCMKernel([k.RBFKernel(), k.MaternKernel()], num_tasks=size),
        }
        for kernel in zoo.values():
            for parameter in kernel.double().parameters():
                parameter.detach().add_(0.4 * torch.randn_like(parameter))
    return zoo


def saying(level):
    """A posterior whose y is `level` whatever its state."""
    output = tg.Affine(1, 1).requires_grad_(False)
    output.bias.fill_(level)
    model = tg.GPSSM(1, likelihood=tg.GaussianLikelihood(output, 1, 1.0), inducing_points=3)
    return tg.smooth(model, level + randn(6, 1), num_samples=2, progress=False)


def constant_pools():
    """A posterior that says 0, a pool of 1 and 3 from step 8, and a quarter of 10 from step 32."""
    posterior, second, third = saying(0), saying(1), saying(10)
    second.others.append(saying(3))
    second.handover, third.handover, third.share = 8, 32, 0.25
    posterior.long_range.extend([second, third])
    return posterior


@contextmanager
def using_threads(count):
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(1)
