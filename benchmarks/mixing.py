"""How fast a sampler mixes on the paper's nonlinear system, at hyper-parameters that fit it."""

from common import Bench

import torchgpssm as tg
from torchgpssm.diagnostics.convergence import effective_sample_size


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
