"""What PSAEM, or a non-centred move, adds to the direct fits of `identify`."""

import copy
import warnings
from functools import partial
from pathlib import Path

import baselines
import numpy as np
import plants
import records
import torch
from common import Bench, parser
from datasets import Split

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.blackbox import starts
from torchgpssm.blackbox.evidence import fit_system
from torchgpssm.blackbox.filtering import FreeWeights, run_filter
from torchgpssm.blackbox.gauss_newton import covariance_root, misfit, precisions
from torchgpssm.data.regressions import Rows


def noisy_systems(bench: Bench, seed: int) -> None:
    """One-step predictions of new data, from `identify` and from `fit` with the usual model."""
    cases = {
        "kink, R = 0.8": (systems.kink(0.8), tg.GPSSM(1, inducing_points=30), 600),
        "paper": (systems.nonlinear(), systems.nonlinear_model(96), 300),
    }
    for name, (system, model, rows) in cases.items():
        (_, *train), (_, y, u) = system.simulate(rows, seed), system.simulate(1000, 1000 + seed)
        for method, call in (
            ("engine", tg.identify),
            ("PSAEM", partial(tg.fit, model)),
        ):
            one_step = call(*train, seed=seed, progress=False).filter(y, u).one_step
            error = baselines.error(one_step.mean.numpy(), y.numpy())
            bench.add(
                record=name,
                method=method,
                seed=seed,
                error=error,
                log_density=one_step.log_prob(y).mean(),
            )


def hidden_states(bench: Bench, seed: int) -> None:
    """Simulation of a pendulum that swings widely, and is seen through its angle alone."""
    split, model = plants.simulate("pendulum", seed), tg.GPSSM(2, 1, inducing_points=40)
    for method, call in (("engine", tg.identify), ("PSAEM", partial(tg.fit, model))):
        posterior = call(*split[:2], seed=seed, progress=False)
        forecast = posterior.forecast(split.y[: split.given], split.u)
        low, high = forecast.interval()
        bench.add(
            record="pendulum",
            method=method,
            seed=seed,
            error=baselines.error(forecast.mean.numpy(), split.truth),
            band=(high - low).mean(),
            coverage=records.interval_scores(forecast, split.truth)[1],
        )


def refined_member(bench: Bench, name: str, split: Split, seed: int) -> None:
    """Simulation by the pool's best long-range member, before and after 20 iterations."""
    pool = tg.identify(*split[:2], effort=0.3, seed=seed, progress=False)
    member = [pool, *pool.long_range][-1]
    del member.others[:], member.long_range[:]
    model, start = copy.deepcopy(member.model), member.trajectories[0]
    options = {"num_iterations": 20, "num_samples": 10, "seed": seed, "progress": False}
    refined = tg.fit(model, *split[:2], initial_trajectory=start, **options)
    for method, posterior in (("engine", member), ("PSAEM", refined)):
        forecast = posterior.forecast(split.y[: split.given], split.u, method="gaussian")
        error = baselines.error(forecast.mean.numpy(), split.truth)
        bench.add(
            record=name,
            method=method,
            seed=seed,
            error=error,
            update_rate=posterior.update_rate.mean(),
        )


def non_centred(bench: Bench, name: str, split: Split, seed: int) -> None:
    """With Q = 0 the states follow the weights, which take Crank-Nicolson steps in N(θ, H⁻¹)."""
    rng, known = np.random.default_rng(seed), len(split.y_train[0])
    y, u = ((v - v[:known].mean(0)) / v[:known].std(0) for v in (split.y, split.u))
    whole = Rows(np.where(np.arange(len(y))[:, None] < known, y, np.nan), u, np.arange(len(y)) == 0)
    rows = Rows(*(part[:known] for part in whole))
    linear = fit_system(starts.without_gain(starts.subspace(rows, y.shape[1] + 1)), rows, 24).system
    fit = fit_system(starts.with_features(linear, rng, 4), rows, 60)
    free = FreeWeights.of(fit.system)
    prior, best = precisions(fit.system, free), free.pick(fit.system.weights)
    root = covariance_root(run_filter(fit.system, rows, free).normal, fit.persistence, prior)

    def evaluate(white: np.ndarray) -> tuple[float, np.ndarray]:
        system = free.put(fit.system, values := best + white @ root)
        out = run_filter(system, whole)
        loss = misfit(system, out) / fit.persistence + prior @ values**2 / 2 - white @ white / 2
        return loss, (np.c_[out.states, u, np.ones(len(u))] @ system.parts.output.T)[known:]

    first = evaluate(np.zeros(len(best)))
    bench.add(
        record=name, method="Q = 0, engine", seed=seed, error=baselines.error(first[1], y[known:])
    )
    for step in (0.1, 0.01, 0.001):
        white, now, paths, accepted = np.zeros(len(best)), first, [], 0
        for _ in range(1000):
            proposed = (1 - step**2) ** 0.5 * white + step * rng.standard_normal(len(best))
            if np.log(rng.random()) < now[0] - (new := evaluate(proposed))[0]:
                white, now, accepted = proposed, new, accepted + 1
            paths.append(now[1])
        error = baselines.error(np.mean(paths, 0), y[known:])
        bench.add(
            record=name,
            method=f"Q = 0, steps of {step}",
            seed=seed,
            error=error,
            update_rate=accepted / 1000,
        )


if __name__ == "__main__":
    arguments = parser(__doc__, seeds=3, cpu_only=True)
    arguments.add_argument("--data", type=Path, required=True, help="the folder of records")
    arguments.add_argument(
        "--only", nargs="+", default=["actuator", "drive", "furnace", "tclab", "arm", "ph"]
    )
    given = arguments.parse_args()
    results = Bench("refinement", given)
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    with np.errstate(all="ignore"), torch.no_grad():
        for run_seed in range(given.seeds):
            noisy_systems(results, run_seed)
            hidden_states(results, run_seed)
        for record in given.only:
            for case in (refined_member, non_centred):
                case(results, record, records.load(record, given, 0), 0)
    results.table("record", "method")
