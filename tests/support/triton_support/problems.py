"""Small models that between them take every branch of the kernels, and the work to do on them."""

from functools import partial
from typing import NamedTuple

import torch
from examples import kernel_zoo, posterior_with, randn
from gpytorch import kernels as k

import torchgpssm as tg
from torchgpssm.backends.choice import backend_of
from torchgpssm.model.base import read_record
from torchgpssm.model.joint import bind_log_joint, complete_data
from torchgpssm.model.kernels import FeatureKernel


def _every_operation(z):
    """A mean with nearly every operation that a tape has."""
    a, b, u = z.unbind(1)
    knots = z.new_tensor([-1.0, 0.0, 0.5, 2.0])
    place = torch.searchsorted(knots, u.contiguous()).clamp_max(2)
    first = 0.3 * a.tanh() + 0.1 * torch.atan2(a, b) + 0.1 * (1 + b * b) ** 0.3 + 0.1 * u.erf()
    first = first + 0.1 * tg.interp(b, knots, knots**2) + 0.1 * knots[place]
    second = 0.2 * (a.sin() - b.cos()) + 0.1 * (-b * b).expm1() + 0.1 * (a * a).log1p()
    return torch.stack([first, second + 0.01 * (2 + u * u).lgamma() + 0.05 * u.floor()], 1)


def _hidden_units(ramp):
    layer = tg.Affine(3, 3).requires_grad_(False)
    layer.weight.copy_(randn(3, 3, seed=ramp))
    return FeatureKernel(layer, bool(ramp))


def _affine(width, outputs):
    module = tg.Affine(width, outputs)
    module.weight.detach().copy_(0.5 * randn(outputs, width, seed=7))
    module.center.fill_(0.1)
    return module


# By name: the states, the inputs, and the rest of the model.
MODELS = {
    "default": lambda: (2, 1, {}),
    "no input": lambda: (1, 0, {"likelihood": tg.StudentTLikelihood(noise=0.3)}),
    "paper": lambda: (
        1,
        1,
        {
            "kernel": kernel_zoo(1, 2)["product"],
            "likelihood": tg.GaussianLikelihood(lambda x, u: 0.5 * x**2, noise=0.3),
        },
    ),
    "own mean": lambda: (2, 1, {"kernel": kernel_zoo(2, 3)["sum"], "mean": _every_operation}),
    "many outputs": lambda: (
        2,
        1,
        {
            "kernel": kernel_zoo(2, 3)["rough"],
            "mean": _affine(3, 2),
            "likelihood": tg.GaussianLikelihood(_affine(3, 3), 3, torch.eye(3) + 0.3),
            "initial_variance": torch.eye(2) + 0.3,
        },
    ),
    "hidden units": lambda: (
        2,
        1,
        {"kernel": k.ScaleKernel(_hidden_units(0)) + _hidden_units(1) * k.RBFKernel()},
    ),
    "multitask": lambda: (2, 1, {"kernel": kernel_zoo(2, 3)["multitask"]}),
    "full Q": lambda: (
        2,
        1,
        {
            "process_noise": 0.2 * torch.eye(2) + 0.1,
            "likelihood": tg.GaussianLikelihood(lambda x, u: x.sin(), 2, 0.5),
        },
    ),
    "four states": lambda: (4, 1, {}),
}


class Problem(NamedTuple):
    model: tg.GPSSM
    x: torch.Tensor
    y: list
    u: list


def problem(name, device="cpu", lengths=(5, 2), points=7, chains=2):
    """With gaps. A `name` that is a number is the default model with so many states."""
    size, inputs, parts = (int(name), 1, {}) if name.isdigit() else MODELS[name]()
    parts = {"process_noise": 0.3, "initial_variance": 1.0, **parts}
    placed = points and 1.5 * randn(points, size + inputs)
    model = tg.GPSSM(size, inputs, inducing_points=placed, **parts).to(device)
    rows, outputs = sum(lengths), model.likelihood.output_dim
    y = randn(rows, outputs, seed=1)
    y[1::3, 0] = torch.nan
    x, u = randn(chains, rows, size, seed=2), randn(rows, inputs, seed=3)
    y, u = (list(part.to(device).split(lengths)) for part in (y, u))
    return Problem(model, x.to(device), y, u)


def posterior_of(problem):
    model, x, y, u = problem
    return posterior_with(model, x.to(model.like), y, u)


def assert_agrees_with_torch(work, problem, tolerance=1e-8):
    results = []
    for problem.model.backend in ("torch", "triton"):
        results.append(work(problem))
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def swept(problem, particles=5, length=4):
    generator = torch.Generator(problem.x.device).manual_seed(0)
    sampler = tg.BlockPGAS(particles, length, inducing_points=20)
    return sampler(*problem, generator=generator)


def filtered(problem, particles=9):
    result = posterior_of(problem).filter(problem.y, problem.u, num_particles=particles)
    moments = [(part.mean, part.variance) for part in (result.states, result.one_step)]
    return moments, result.log_likelihood, result.survival, result.state.points


def simulated(problem, paths=35):
    with torch.no_grad():
        u = problem.u[0] if problem.model.input_dim else None
        return posterior_of(problem).simulate(u, steps=len(problem.y[0]), num_samples=paths)


def density(problem, sample=None):
    """Each chain's log-density, and the gradient of a weighted sum of those."""
    model, x = problem.model, problem.x.to(problem.model.like)
    data = complete_data(x, read_record(model, problem.y, problem.u), sample=sample)
    values = bind_log_joint(model, partial(backend_of(model).prior, model), data)()
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    total = values @ randn(len(x)).to(values)
    return values, torch.autograd.grad(total, learned, materialize_grads=True)


WORK = {
    "sweep_kernel": swept,
    "filter_kernel": filtered,
    "paths_kernel": simulated,
    "slopes_kernel": density,
}
