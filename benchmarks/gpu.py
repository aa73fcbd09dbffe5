"""Triton beside eager torch on a GPU, the compiled loops on one CPU thread, and `smcx`.

It runs from a bare checkout, writes each result as it comes, and stops at `--seconds`. With
`--rehearse` it needs no GPU: the sizes are tiny, Triton is interpreted, and the times mean nothing.
"""

import os
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))
if "--rehearse" in sys.argv:
    os.environ["TRITON_INTERPRET"] = "1"
# JAX would otherwise take most of the card's memory for itself.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import copy
import importlib.util
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import rivals
import torch
from common import Bench, parser
from workloads import (
    Work,
    block_sweep,
    default_problem,
    filtering,
    step_flops,
    sweep_flops,
    tuned_problem,
)

import torchgpssm as tg
from torchgpssm import systems

CONTENDERS = ("triton", "torch", "compiled")


class Job(NamedTuple):
    """Jobs of one `series` cost about in proportion to their `flops`, and come smallest first."""

    series: str
    what: str
    flops: float
    make: Callable[[Callable], Work]  # from a function that puts a model on a back end
    smcx: Callable[[], Work] | None = None


def sweep_job(series: str, rows: int, states: int, points: int, particles: int) -> Job:
    what = f"sweep, T = {rows:,}, N = {particles:,}, {states} states, {points} points"
    make = partial(block_sweep, rows, states, points, particles=particles)
    return Job(series, what, sweep_flops(rows, states, points, particles), make)


def _posterior(rows: int, prepare: Callable):
    """Of the paper's nonlinear system, which `smcx` filters with f known."""
    model, x, y, u = tuned_problem(rows, 30)
    options = {"initial_trajectory": x, "burn_in": 0, "num_samples": 1, "screen": False}
    posterior = tg.smooth(prepare(model), y, u, **options)
    return posterior, *(part.to(posterior.y) for part in (y, u))


def filter_job(rows: int, particles: int) -> Job:
    def make(prepare: Callable) -> Work:
        posterior, y, u = _posterior(rows, prepare)
        return partial(posterior.filter, y, u, num_particles=particles)

    def smcx() -> Work:
        _, _, y, u = tuned_problem(rows, 30)
        return rivals.smcx_filter(y[:, 0].numpy(), u[:, 0].numpy(), particles)

    flops = rows * particles * step_flops(1, 30)
    return Job("filter", f"filter, T = {rows:,}, N = {particles:,}", flops, make, smcx)


def larger_filter_job(states: int, points: int) -> Job:
    what = f"filter, T = 1,000, N = 1,000, {states} states, {points} points"
    make = partial(filtering, states=states, points=points, num_particles=1000)
    return Job("larger filter", what, 1000 * 1000 * step_flops(states, points), make)


def forecast_job(steps: int, paths: int) -> Job:
    def make(prepare: Callable) -> Work:
        posterior, _, u = _posterior(steps, prepare)
        return partial(posterior.forecast, None, u, num_samples=paths)

    what = f"forecast, {steps:,} steps, {paths:,} paths"
    return Job("forecast", what, steps * paths * step_flops(1, 30), make)


def iteration_job(rows: int) -> Job:
    def make(prepare: Callable) -> Work:
        model, x, y, u = default_problem(rows, 1, 30, prepare)
        return tg.PSAEM(model, y, u, initial_trajectory=x, num_particles=20, screen=False).step

    return Job("iteration", f"PSAEM.step, T = {rows:,}", sweep_flops(rows, 1, 30), make)


def fit_job(rows: int, iterations: int, samples: int) -> Job:
    def make(prepare: Callable) -> Work:
        model, data = tg.GPSSM(1, inducing_points=30), systems.kink().simulate(rows)
        options = {"num_iterations": iterations, "num_samples": samples, "progress": False}
        return lambda: tg.fit(prepare(copy.deepcopy(model)), data.y, **options)

    flops = (iterations + 4 * samples) * sweep_flops(rows, 1, 30, 10)
    return Job("fit", f"fit, the kink, T = {rows:,}, {iterations} iterations", flops, make)


def jobs() -> Iterator[Job]:
    """The ones that matter most come first, in case time runs out."""
    yield from (sweep_job("rows", rows, 1, 30, 20) for rows in (500, 10_000, 1_000_000))
    yield from (filter_job(1000, particles) for particles in (20, 1000, 10_000, 100_000))
    yield larger_filter_job(4, 100)
    yield from (forecast_job(500, paths) for paths in (1000, 100_000))
    yield from (iteration_job(rows) for rows in (10_000, 1_000_000))
    yield from (fit_job(rows, 100, 10) for rows in (600, 20_000))
    yield from (sweep_job("particles", 500, 1, 30, count) for count in (1000, 100_000))
    yield from (sweep_job("states", rows, 4, 100, 20) for rows in (500, 100_000))


def tiny_jobs() -> Iterator[Job]:
    yield from (sweep_job("rows", rows, 1, 5, 3) for rows in (4, 8))
    yield from (filter_job(6, 20), forecast_job(4, 20), iteration_job(8), fit_job(6, 1, 1))


def float64_peak(bench: Bench, size: int) -> float:
    """Flops a second of a large matrix product on the device."""
    matrix = torch.randn(size, size, dtype=torch.float64, device=bench.device)
    return 2 * size**3 / bench.race(lambda: matrix @ matrix)[0]


def best_time(bench: Bench, work: Work) -> float:
    """Of up to five runs after the first, which may compile. A slow work gets fewer."""
    bench.time(work)
    times = [bench.time(work)[0]]
    while len(times) < 5 and sum(times) < 0.5:
        times.append(bench.time(work)[0])
    return min(times)


def prepared(device: torch.device, backend: str, model: tg.GPSSM) -> tg.GPSSM:
    model.to("cpu" if backend == "compiled" else device).backend = backend
    return model


def main() -> None:
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--rehearse", action="store_true")
    arguments.add_argument("--seconds", type=float, default=400, help="start no job after so long")
    arguments.add_argument("--slowest", type=float, default=8, help="seconds that one run may take")
    options = arguments.parse_args()
    if not options.rehearse:
        if not torch.cuda.is_available():
            arguments.error("there is no CUDA device. To try the script, give --rehearse.")
        options.device = options.device if options.device.type == "cuda" else torch.device("cuda")
    deadline = time.monotonic() + options.seconds
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    bench = Bench("gpu", options)
    peak = float64_peak(bench, 64 if options.rehearse else 8192)
    bench.setting |= {"float64_peak_Tflops": peak / 1e12, "rehearsal": options.rehearse}
    print(bench.setting, flush=True)
    # A CPU's time follows the flops, so a run that would be too slow can be foreseen and left out.
    cpu_seconds_a_flop: dict[str, float] = {}
    for job in tiny_jobs() if options.rehearse else jobs():
        seconds = {}
        for who in CONTENDERS:
            expected = job.flops * cpu_seconds_a_flop.get(job.series, 0) * (who == "compiled")
            if expected < options.slowest and time.monotonic() < deadline:
                seconds[who] = best_time(bench, job.make(partial(prepared, bench.device, who)))
        if job.smcx and importlib.util.find_spec("smcx") and time.monotonic() < deadline:
            seconds["smcx"] = best_time(bench, job.smcx())
        if not seconds:
            print(f"Time ran out before: {job.what}")
            break
        if "compiled" in seconds:
            cpu_seconds_a_flop[job.series] = seconds["compiled"] / job.flops
        ours = seconds["triton"]
        ratios = {f"over_{who}": value / ours for who, value in seconds.items() if who != "triton"}
        share = job.flops / ours / peak
        bench.add(
            what=job.what, card=bench.setting["device"], **seconds, **ratios, share_of_peak=share
        )
    bench.table("what")


if __name__ == "__main__":
    main()
