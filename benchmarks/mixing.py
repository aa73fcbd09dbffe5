"""How fast a sampler mixes on the paper's nonlinear system, at hyper-parameters that fit it."""

import torch
from common import Bench

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.diagnostics.convergence import effective_sample_size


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


def mixing(bench: Bench, sampler, problem, sweeps: int, seed: int = 0) -> dict:
    """Time, update rate and effective samples (the median over the states) from the true states."""
    model, x, y, u = problem
    seconds, posterior = bench.time(
        lambda: tg.smooth(
            model,
            y,
            u,
            sampler=sampler,
            initial_trajectory=x,
            num_samples=sweeps,
            burn_in=0,
            seed=seed,
        )
    )
    size = effective_sample_size(posterior.trajectories[None]).median().item()
    return {
        "seconds_a_sweep": seconds / sweeps,
        "update_rate": posterior.update_rate.mean().item(),
        "ess_a_sweep": size / sweeps,
        "ess_a_second": size / seconds,
    }
