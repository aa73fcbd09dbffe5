"""Learning online: one pass, a plant whose gain doubles, speed, and a million rows."""

import time
import warnings
from functools import partial

import numpy as np
import torch
from common import Bench, coverage, parser, peak_memory, rmse
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems


def streams(bench: Bench) -> None:
    """The MSE of f after a fit to 50 rows and after 550 more; on the kink's usual grid, or else on
    the states of a new record.
    """
    grid = torch.linspace(-3.15, 1.15, 100, dtype=torch.float64)[:, None]
    named = {f"kink, R = {noise}": systems.kink(noise) for noise in (0.008, 0.08, 0.8)}
    named["piecewise linear"] = systems.piecewise_linear()
    named["driven sine"] = systems.System(
        lambda x, u: 0.6 * x + (2 * x).sin() + u, lambda x, u: x, 0.05, 0.05, input_frequency=0.7
    )
    for name, system in named.items():
        x, _, u = system.simulate(500, 99)
        x, u = (grid, u[:100]) if name.startswith("kink") else (x, u)
        for seed in range(bench.options.seeds):
            known = tg.GaussianLikelihood(noise=system.observation_noise).requires_grad_(False)
            _, y, inputs = system.simulate(600, seed)
            model = tg.GPSSM(1, u.shape[1], likelihood=known, inducing_points=15)
            first = tg.fit(bench.prepared(model), y[:50], inputs[:50], seed=seed, progress=False)
            (learner := tg.Online(first)).update(y[50:], inputs[50:])
            before, after = (
                rmse(own(x, u), system.transition(x, u)) ** 2
                for own in (first, learner.posterior())
            )
            bench.add(what=name, seed=seed, mse_after_50_rows=before, mse=after)


def lag(rows: int, seed: int, change: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    u, gain = rng.normal(size=rows), 1 + (np.arange(rows) >= (change or rows))
    x = lfilter([0, 1], [1, -0.8], gain * u + 0.1 * rng.normal(size=rows))
    return x + 0.1 * rng.normal(size=rows), u


def fitted(bench: Bench, kind: str, y: np.ndarray, u: np.ndarray) -> tuple[tg.Posterior, dict]:
    """Also what its calls must be told."""
    if kind == "identify":
        return tg.identify(y, u, progress=False), {}
    if kind == "fit":
        return tg.fit(bench.prepared(tg.GPSSM(1, 1, inducing_points=30)), y, u, progress=False), {}
    model = tg.Physics(
        lambda x, u, p: (p.gain * u - x) / p.tau,
        {"level": tg.Free(0.0)},
        {"gain": tg.Positive(3.0), "tau": tg.Positive(3.0)},
        input_dim=1,
        process_noise={"level": tg.Positive(0.1)},
    )
    return tg.fit(bench.prepared(model), y, u, time=1.0, progress=False), {"time": 1.0}


def change(bench: Bench) -> None:
    """The 100 rows that follow the first 200 after the change, beside a refit on those 200."""
    for kind in ("identify", "fit", "physics"):
        for seed in range(bench.options.seeds):
            y, u = lag(700, seed, 400)
            (first, told), refit = (
                fitted(bench, kind, y[a:b], u[a:b]) for a, b in ((0, 300), (400, 600))
            )
            learner, truth = tg.Online(first, memory=100), torch.tensor(y[600:, None])
            learner.update(y[300:600], u[300:600], **told)
            ahead = learner.update(y[600:], u[600:], **told)
            best = refit[0].filter(y[400:], u[400:], **told).one_step.mean[200:]
            ratio = rmse(ahead.mean, truth) / rmse(best, truth)
            bench.add(
                what=f"gain doubles: {kind}",
                seed=seed,
                ratio=ratio,
                coverage=coverage(ahead, truth),
            )


def speed(bench: Bench) -> None:
    y, u = lag(1100, 0)
    for kind in ("identify", "fit", "physics"):
        fitted(bench, kind, y[:60], u[:60])
        refit, (posterior, told) = bench.time(partial(fitted, bench, kind, y[:600], u[:600]))
        start, learner = bench.time(partial(tg.Online, posterior, 100))
        calls = (partial(learner.update, y[600:stop], u[600:stop], **told) for stop in (1100, 601))
        batch, single = bench.race(*calls, rounds=3)
        bench.add(
            what=f"speed: {kind}",
            seconds_to_start=start,
            ms_a_row=2 * batch,
            ms_a_call=1e3 * single,
            rows_a_refit=500 * refit / batch,
        )


def long_run(bench: Bench) -> None:
    """A million rows, of which the middle half has a constant input."""
    learner = tg.Online(fitted(bench, "fit", *lag(300, 0))[0], memory=100)
    rng, carried = np.random.default_rng(1), np.zeros(1)
    for piece in range(100):
        u = np.full(10_000, 0.3) if 25 <= piece < 75 else rng.normal(size=10_000)
        x, carried = lfilter([0, 1], [1, -0.8], u + 0.1 * rng.normal(size=10_000), zi=carried)
        y, started = x + 0.1 * rng.normal(size=10_000), time.perf_counter()
        ahead = learner.update(y, u)
        if piece in (0, 24, 74, 75, 99):
            covariance = learner.state_dict()["covariance.0"]
            bench.add(
                what=f"row {10_000 * (piece + 1)}",
                ms_a_row=(time.perf_counter() - started) / 10,
                rmse=rmse(ahead.mean, torch.tensor(y[:, None])),
                least_eigenvalue=torch.linalg.eigvalsh(covariance)[0],
                most_of_the_prior=torch.linalg.eigvalsh(covariance[1:, 1:])[-1],
                peak_GiB=peak_memory(bench.device),
            )


SECTIONS = {run.__name__: run for run in (streams, change, speed, long_run)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=5, cpu_only=True)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    results = Bench("online", arguments.parse_args())
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for section in results.options.only:
        SECTIONS[section](results)
    results.table("what")
