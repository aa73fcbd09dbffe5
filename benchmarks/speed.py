"""Speed, as ratios taken within one run. `particles` and `smcx` are compared where installed."""

import copy
import dataclasses
import importlib.util
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import rivals
import torch
from common import Bench, add_beside, contenders, in_new_process, parser, rmse
from gpytorch.kernels import LinearKernel
from mixing import mixing
from textbook import textbook_sweep
from workloads import WORKLOADS, block_sweep, sweep_flops, tuned_problem

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.backends.interface import TORCH
from torchgpssm.data.record import join
from torchgpssm.model import sparse
from torchgpssm.model.base import like_of, read_record


def sweep(sampler, problem):
    return partial(sampler, *problem, generator=torch.Generator(problem[1].device).manual_seed(0))


def samplers(bench: Bench) -> None:
    """T = 200, N = 20. The textbook sampler is the same Markov kernel as PGAS, so mixes like it."""
    exact, blocks = tuned_problem(200, None, bench), tuned_problem(200, 96, bench)
    generator = torch.Generator(bench.device).manual_seed(0)
    textbook, marginal, block = bench.race(
        partial(textbook_sweep, *exact, 20, generator),
        sweep(tg.PGAS(), exact),
        sweep(tg.BlockPGAS(), blocks),
        rounds=3,
    )
    slow = mixing(bench, tg.PGAS(), exact, 100)["ess_a_sweep"]
    quick = mixing(bench, tg.BlockPGAS(), blocks, 100)["ess_a_sweep"]
    bench.add(what="textbook sweep", seconds=textbook, ess_a_sweep=slow)
    bench.add(
        what="PGAS: times faster than the textbook", seconds=marginal, ratio=textbook / marginal
    )
    ratio = (quick / block) / (slow / textbook)
    bench.add(
        what="BlockPGAS: times its effective samples a second",
        seconds=block,
        ess_a_sweep=quick,
        ratio=ratio,
    )


def backends(bench: Bench) -> None:
    """Each workload on each back end and checkout. They take turns, and each keeps its best."""
    script, options = str(Path(__file__).with_name("workloads.py")), bench.options
    for name in options.workloads:
        rounds = [
            {
                who: in_new_process(options, [script, name], checkout, backend=backend)
                for who, (backend, checkout) in contenders(options).items()
            }
            for _ in range(options.rounds)
        ]
        row = {who: min(run[who]["seconds"] for run in rounds) for who in rounds[0]}
        ours = "compiled" if "compiled" in row else "triton"
        row |= {f"over_{who}": row[who] / row[ours] for who in row if who != ours}
        peaks = {f"{who}_GiB": max(run[who]["peak_GiB"] for run in rounds) for who in rounds[0]}
        bench.add(what=name, **row, **peaks)


def peak_share(bench: Bench) -> None:
    """A sweep's arithmetic a second, over that of a large matrix product."""
    matrix = torch.randn(768, 768, dtype=torch.float64).numpy()
    for states, points in ((1, 30), (4, 50), (1, 200)):
        work = block_sweep(10_000, states, points, bench.prepared)
        seconds, product = bench.race(work, lambda: matrix @ matrix)
        rate, peak = sweep_flops(10_000, states, points) / seconds, 2 * len(matrix) ** 3 / product
        bench.add(
            what=f"sweep, {states} states, {points} points: share of the peak",
            seconds=seconds,
            ratio=rate / peak,
            peak_Gflops=peak / 1e9,
        )


def first_use(bench: Bench) -> None:
    """A new process's first small fit, with nothing cached, then with the cache, then on torch."""
    program = (
        "import sys, torchgpssm as tg; model = tg.GPSSM(1, inducing_points=5); "
        "model.backend = sys.argv[1]; "
        "tg.fit(model, list(range(9)), num_iterations=1, num_samples=1, progress=False)"
    )
    with tempfile.TemporaryDirectory() as folder:

        def run(backend: str, checkout: Path | None) -> None:
            places = {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout or "")}
            command = [sys.executable, "-c", program, backend]
            subprocess.run(command, env=os.environ | places, cwd=folder, check=True)

        works = {who: partial(run, *how) for who, how in contenders(bench.options).items()}
        cold = bench.time(works.get("compiled", works["torch"]))[0]
        warm = dict(zip(works, bench.race(*works.values()), strict=True))
    bench.add(what="a new process's first fit", cold=cold, **warm)


def _known(bench: Bench, problem) -> tg.Posterior:
    """The model with its true f as the mean, and a GP of no size."""
    model, x, y, u = problem
    truth, kernel = systems.nonlinear().transition, LinearKernel()
    known = tg.GPSSM(
        1,
        1,
        kernel=kernel,
        mean=lambda z: truth(z[:, :1], z[:, 1:]),
        likelihood=model.likelihood,
        process_noise=10.0,
        initial_variance=25.0,
        inducing_points=1,
    )
    kernel.variance = 1e-12
    options = {"initial_trajectory": x, "burn_in": 0, "num_samples": 1}
    return tg.smooth(bench.prepared(known), y, u, **options)


@torch.no_grad()
def libraries(bench: Bench) -> None:
    """T = 1000. Our sweep includes its GP. The filter is timed with f known, and with a GP."""
    if not importlib.util.find_spec("particles"):
        print("Install particles to compare with it.")
        return
    problem = model, _, y, u = tuned_problem(1000, 30, bench)
    arrays = [part[:, 0].cpu().numpy() for part in problem[1:]]
    ours, theirs = bench.race(sweep(tg.BlockPGAS(), problem), rivals.particles_sweep(*arrays, 20))
    bench.add(what="sweep: times faster than particles", seconds=ours, ratio=theirs / ours)

    known = _known(bench, problem)
    posterior = tg.smooth(model, y, u, initial_trajectory=problem[1], burn_in=0, num_samples=5)
    for count in (20, 100, 1000, 10_000):
        works = {
            "particles": rivals.particles_filter(*arrays[1:], count),
            "ours, f known": partial(known.filter, y, u, num_particles=count),
            "ours, with the GP": partial(posterior.filter, y, u, num_particles=count),
        }
        if importlib.util.find_spec("smcx"):
            works["smcx, compiled"] = rivals.smcx_filter(*arrays[1:], count)
        times = dict(zip(works, bench.race(*works.values(), rounds=3), strict=True))
        for name, seconds in times.items():
            ratio = times["particles"] / seconds
            bench.add(
                what=f"filter, N = {count}, {name}: times faster than particles",
                seconds=seconds,
                ratio=ratio,
            )


def late_iteration(bench: Bench) -> None:
    """On the kink. `paper.py` times whole fits, beside their accuracy."""
    data, kink = systems.kink().simulate(600), bench.prepared(tg.GPSSM(1, inducing_points=30))
    learners = [tg.PSAEM(copy.deepcopy(kink), data.y, burn_in=20) for _ in range(2)]
    for learner, steps in zip(learners, (50, 1000), strict=True):
        for _ in range(steps):
            learner.step()
    early, late = bench.race(
        *(lambda one=one: [one.step() for _ in range(10)] for one in learners), rounds=3
    )
    bench.add(
        what="iteration 1000: times the cost of iteration 50", seconds=late / 10, ratio=late / early
    )


@torch.no_grad()
def single_precision(bench: Bench) -> None:
    """float32 against float64, up to the largest signal-to-noise ratio that the library accepts."""
    problem = model, x, y, u = tuned_problem(10_000, 96, bench)
    model.backend = "torch"  # The compiled loops compute in float64 whatever the model's dtype.
    sweep(tg.BlockPGAS(), problem)()
    rounded = copy.deepcopy(model).float()
    double, single = bench.race(
        sweep(tg.BlockPGAS(), problem), sweep(tg.BlockPGAS(), (rounded, x, y, u))
    )
    bench.add(what="float32 sweep: times faster", seconds=single, ratio=double / single)
    for ratio in (40, 0.99 * sparse.FLOAT32_SIGNAL_TO_NOISE[torch.float64]):
        noise = model.process_noise = rounded.process_noise = 400 / ratio
        data = dataclasses.replace(systems.nonlinear(), process_noise=noise).simulate(2000)
        values = [m.log_prob(*data).double() for m in (model, rounded)]
        steps = [
            TORCH.prior(m)
            .condition(*read_record(m, *data[1:]).pairs(data.x[None].to(like_of(m))))
            .predict(join(x, u)[None].to(like_of(m)))
            .mean
            for m in (model, rounded)
        ]
        bench.add(
            what=f"float32 error at signal / noise = {ratio:.0f}",
            nats_a_row=(values[0] - values[1]).abs() / 2000,
            f_in_noise_sd=rmse(*steps) / noise**0.5,
        )


SECTIONS = {
    run.__name__: run
    for run in (
        backends,
        peak_share,
        first_use,
        samplers,
        libraries,
        late_iteration,
        single_precision,
    )
}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    arguments.add_argument("--rounds", type=int, default=2)
    add_beside(arguments)
    results = Bench("speed", arguments.parse_args())
    for section in results.options.only:
        SECTIONS[section](results)
    results.table("what")
