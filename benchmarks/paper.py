"""The paper's three experiments, and the kink and piecewise-linear protocols."""

from collections.abc import Callable
from functools import partial

import torch
from common import Bench, coverage, parser, rmse
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel

import torchgpssm as tg
from torchgpssm import systems

TEST_SEED = 1000
SHORT = {"num_iterations": 100, "num_samples": 25}


def linear(bench: Bench, fit: Callable, seed: int) -> None:
    system = systems.linear()
    train, test = system.simulate(200, seed), system.simulate(1000, TEST_SEED + seed)
    kernels = {
        "linear": LinearKernel(ard_num_dims=2),
        "RBF": ScaleKernel(RBFKernel(ard_num_dims=2)),
    }
    for name, kernel in kernels.items():
        model = tg.GPSSM(1, 1, kernel=kernel, likelihood=tg.GaussianLikelihood(system.observation))
        seconds, posterior = fit(model, train, seed)
        slopes = posterior.linearize([0.0], [0.0])
        steps = posterior.transition(test.x[:-1], test.u[:-1], noise=True)
        bench.add(
            experiment=f"linear, {name} kernel",
            seed=seed,
            A=slopes[0],
            B=slopes[1],
            rmse=rmse(posterior(test.x, test.u), system.transition(test.x, test.u)),
            coverage=coverage(steps, test.x[1:]),
            seconds=seconds,
        )


def nonlinear(bench: Bench, fit: Callable, seed: int) -> None:
    system = systems.nonlinear()
    train, test = system.simulate(200, seed), system.simulate(1000, TEST_SEED + seed)
    seconds, posterior = fit(systems.nonlinear_model(), train, seed)
    error, sign = systems.transition_error(posterior, system, test)
    steps = posterior.transition(sign * test.x[:-1], test.u[:-1], noise=True)
    covered = coverage(steps, sign * test.x[1:])
    bench.add(experiment="nonlinear", seed=seed, rmse=error, coverage=covered, seconds=seconds)


def kink(bench: Bench, fit: Callable, seed: int) -> None:
    grid = torch.linspace(-3.15, 1.15, 100, dtype=torch.float64)[:, None]
    for noise in (0.008, 0.08, 0.8):
        system = systems.kink(noise)
        known = tg.GaussianLikelihood(noise=noise).requires_grad_(False)
        model = tg.GPSSM(1, likelihood=known, inducing_points=30)
        seconds, posterior = fit(model, system.simulate(600, seed), seed)
        truth, steps = system.transition(grid, None), posterior.transition(grid, noise=True)
        bench.add(
            experiment=f"kink, R = {noise}",
            seed=seed,
            mse=rmse(steps.mean, truth) ** 2,
            log_density=steps.log_prob(truth).mean(),
            seconds=seconds,
        )


def piecewise(bench: Bench, fit: Callable, seed: int) -> None:
    system = systems.piecewise_linear()
    test = system.simulate(10_000, TEST_SEED + seed).x
    # The test record goes further out than the training one, and there f falls back on its mean.
    for name, mean in (("zero", None), ("identity", torch.nn.Identity())):
        model = tg.GPSSM(1, mean=mean, inducing_points=30)
        seconds, posterior = fit(model, system.simulate(500, seed), seed)
        steps = posterior.transition(test[:-1], noise=True)
        bench.add(
            experiment=f"piecewise linear, {name} mean",
            seed=seed,
            rmse=rmse(steps.mean, test[1:]),
            log_density=steps.log_prob(test[1:]).mean(),
            seconds=seconds,
        )


def timed_fit(bench: Bench, model: tg.GPSSM, data: systems.Simulation, seed: int, **lengths: int):
    model = bench.prepared(model)
    return bench.time(lambda: tg.fit(model, data.y, data.u, seed=seed, progress=False, **lengths))


EXPERIMENTS = {run.__name__: run for run in (linear, nonlinear, kink, piecewise)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    arguments.add_argument("--short", action="store_true", help="half the iterations and draws")
    options = arguments.parse_args()
    results = Bench("paper", options)
    run_fit = partial(timed_fit, results, **(SHORT if options.short else {}))
    for experiment in options.only:
        for run_seed in range(options.seeds):
            EXPERIMENTS[experiment](results, run_fit, run_seed)
    results.table("experiment")
