"""Work that `speed.py` times on each back end, and on another checkout, in a process of its own.

It uses the public interface only, so that an earlier checkout can run it too.
"""

import copy
import json
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import Bench, parser, peak_memory
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems

Work = Callable[[], object]


def tuned_problem(rows: int, inducing: int | None, bench: Bench | None = None, seed: int = 0):
    """A model with the true noises and a kernel of about the learned size, and x, y and u."""
    model = systems.nonlinear_model(inducing)
    in_x, in_u = model.kernel.base_kernel.kernels
    for part, name, value in (
        (model.kernel, "outputscale", 400),
        (in_x, "lengthscale", 10),
        (in_u, "lengthscale", 4),
    ):
        setattr(part, name, torch.tensor(value, dtype=torch.float64))
    model.process_noise, model.likelihood.noise = 10.0, 1.0
    model.initial.covariance.set(25.0)
    data = systems.nonlinear().simulate(rows, seed)
    if bench is None:
        return model, *data
    return bench.prepared(model), *(part.to(bench.device) for part in data)


def saturating_record(rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and u, each (rows, 1), of x' = 0.7 x + tanh u, with both noises' deviations 0.1."""
    u, v, e = np.random.default_rng(seed).standard_normal((3, rows, 1))
    x = lfilter([0, 1], [1, -0.7], np.tanh(u) + 0.1 * v, axis=0)
    return x, x + 0.1 * e, u


def default_problem(rows: int, states: int, points: int | None, prepare: Callable):
    """The default kernel and likelihood, and states that are delays of the true one."""
    x, y, u = saturating_record(rows)
    model = tg.GPSSM(states, 1, inducing_points=points, process_noise=0.01, initial_variance=1.0)
    model.likelihood.noise = 0.01
    return prepare(model), np.hstack([np.roll(x, lag) for lag in range(states)]), y, u


def _sweep(sampler, problem) -> Work:
    model, *data = problem
    device = model.process_noise.device
    data = [torch.as_tensor(part, device=device) for part in data]
    return partial(sampler, model, *data, generator=torch.Generator(device).manual_seed(0))


def block_sweep(
    rows: int, states: int, points: int, prepare: Callable, particles: int = 20
) -> Work:
    return _sweep(tg.BlockPGAS(particles), default_problem(rows, states, points, prepare))


def step_flops(states: int, points: int) -> float:
    """Of one particle's step: distances, 30 flops a kernel value, its whitening, and two sums."""
    return states * (points * (4 * (states + 1) + 30) + points**2 + 4 * points)


def sweep_flops(rows: int, states: int, points: int, particles: int = 20) -> float:
    """Every 16th step has one parent."""
    return rows * particles * 15 / 16 * step_flops(states, points)


def exact_sweep(prepare: Callable) -> Work:
    model, *data = tuned_problem(200, None)
    return _sweep(tg.PGAS(20), (prepare(model), *data))


def whole_fit(model: tg.GPSSM, data: systems.Simulation, prepare: Callable, **options) -> Work:
    return lambda: tg.fit(prepare(copy.deepcopy(model)), data.y, data.u, progress=False, **options)


def kink_fit(prepare: Callable) -> Work:
    model, data = tg.GPSSM(1, inducing_points=30), systems.kink().simulate(600)
    return whole_fit(model, data, prepare, num_iterations=200)


def demo_fit(prepare: Callable) -> Work:
    data = systems.nonlinear().simulate(300)
    return whole_fit(systems.nonlinear_model(96), data, prepare, sampler=tg.BlockPGAS())


def exact_fit(prepare: Callable) -> Work:
    return whole_fit(systems.nonlinear_model(), systems.nonlinear().simulate(200), prepare)


def _posterior(prepare: Callable, states: int = 1, points: int = 30):
    model, x, y, u = default_problem(1000, states, points, prepare)
    return tg.smooth(model, y, u, initial_trajectory=x, burn_in=0, num_samples=5), y, u


def filtering(prepare: Callable, states: int = 1, points: int = 30, **options) -> Work:
    posterior, y, u = _posterior(prepare, states, points)
    return partial(posterior.filter, y, u, **options)


def forecast(prepare: Callable) -> Work:
    posterior, y, u = _posterior(prepare)
    return partial(posterior.forecast, y[:20], u[:520], steps=500, num_samples=1000)


def interval(prepare: Callable) -> Work:
    # A copy has nothing kept from an earlier call.
    ahead = forecast(prepare)()
    return lambda: copy.copy(ahead).interval()


def _own_problem(prepare: Callable):
    """The paper's nonlinear system, with part of f as the mean and its observation given."""
    system, data = systems.nonlinear(), systems.nonlinear().simulate(1000)
    model = tg.GPSSM(
        1,
        1,
        mean=lambda z: 0.5 * z[:, :1] + 25 * z[:, :1] / (1 + z[:, :1] ** 2),
        likelihood=tg.GaussianLikelihood(system.observation, noise=1.0),
        process_noise=10.0,
        initial_variance=25.0,
        inducing_points=30,
    )
    model.kernel.outputscale, model.kernel.base_kernel.lengthscale = 30.0, torch.tensor([30.0, 2.0])
    return prepare(model), *data


def own_sweep(prepare: Callable) -> Work:
    return _sweep(tg.BlockPGAS(20), _own_problem(prepare))


def own_forecast(prepare: Callable) -> Work:
    model, x, y, u = _own_problem(prepare)
    posterior = tg.smooth(model, y, u, initial_trajectory=x, burn_in=0, num_samples=5)
    return partial(posterior.forecast, y[:20], u[:520], num_samples=100)


WORKLOADS = {
    "sweep, T = 500": partial(block_sweep, 500, 1, 30),
    "sweep, T = 10,000": partial(block_sweep, 10_000, 1, 30),
    "sweep, T = 10,000, 4 states, 50 points": partial(block_sweep, 10_000, 4, 50),
    "PGAS sweep, exact prior, T = 200": exact_sweep,
    "fit, kink": kink_fit,
    "fit, demo": demo_fit,
    "fit, exact prior": exact_fit,
    "particle filter, N = 100": partial(filtering, num_particles=100),
    "particle filter, N = 1000": partial(filtering, num_particles=1000),
    "Gaussian filter": partial(filtering, method="gaussian"),
    "forecast": forecast,
    "interval of that forecast": interval,
    "sweep, own mean and observation": own_sweep,
    "forecast, own mean and observation": own_forecast,
}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("name", choices=WORKLOADS)
    options = arguments.parse_args()
    bench = Bench("workloads", options)
    work, times = WORKLOADS[options.name](bench.prepared), []
    # The first call also loads code, so there are at least two.
    while len(times) < 2 or sum(times[1:]) < 1:
        times.append(bench.time(work)[0])
    print(json.dumps({"seconds": min(times), "peak_GiB": peak_memory(bench.device)}))
