"""Time and memory of a fit against the record's length, the back end, threads and ranks.

Each fit has a process of its own, so that its peak memory is its own.
"""

import json
import os
import socket
from argparse import SUPPRESS
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
import torch
from common import Bench, add_beside, contenders, in_new_process, parser, peak_memory, rmse
from workloads import saturating_record

import torchgpssm as tg


def one_fit(options) -> None:
    rows, states, inducing, iterations = options.fit
    if options.device.type == "cuda":
        options.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(options.device)
    bench, (_, y, u) = Bench("scaling", options), saturating_record(rows)
    model = bench.prepared(tg.GPSSM(states, 1, inducing_points=inducing))
    idle = peak_memory(bench.device)
    # As in `fit`, two thirds of the iterations are burn-in.
    start, learner = bench.time(lambda: tg.PSAEM(model, y, u, burn_in=iterations * 2 // 3))
    steps = [bench.time(learner.step)[0] for _ in range(iterations)]
    figures = {"start": start, "iteration": np.mean(steps), "peak_GiB": peak_memory(bench.device)}
    posterior = learner.posterior(2)
    x, y, u = map(torch.from_numpy, saturating_record(2000, seed=1))
    found = posterior(x.expand(-1, states), u)
    figures["log_density"] = posterior.filter(y, u, method="gaussian").log_likelihood.item() / len(
        y
    )
    if states == 1:
        figures["rmse_of_f"] = rmse(found, 0.7 * x + u.tanh()).item()
        figures["process_noise"] = model.process_noise.item()
    figures["peak_GiB"] = max(figures["peak_GiB"], peak_memory(bench.device))
    if os.environ.get("RANK", "0") == "0":
        print(json.dumps(figures | {"added_GiB": figures["peak_GiB"] - idle}))


def launch(options, *fit: int, ranks: int = 1, checkout: Path | None = None, **changed) -> dict:
    launcher = []
    if ranks > 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launcher = [
            "-m",
            "torch.distributed.run",
            f"--nproc-per-node={ranks}",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
    command = [*launcher, __file__, "--fit", *map(str, fit)]
    return in_new_process(options, command, checkout, **changed)


def lengths(bench: Bench, options) -> None:
    previous = None
    for rows in (10_000, 100_000, 1_000_000):
        figures = launch(options, rows, 1, 30, 6)
        ratios = {
            f"{key}_ratio": figures[key] / previous[key]
            for key in ("start", "iteration", "added_GiB")
            if previous
        }
        bench.add(what=f"T = {rows}, 1 state, 30 inducing points", **figures, **ratios)
        previous = figures


def large(bench: Bench, options) -> None:
    """The start is as good as the fit that it leads to, so that is scored on another record."""
    for who, checkout in (
        {"ours": None} | ({"beside": options.beside} if options.beside else {})
    ).items():
        figures = launch(options, 100_000, 4, 100, 3, checkout=checkout)
        bench.add(what=f"T = 100000, 4 states, 100 inducing points, {who}", **figures)


def searches(bench: Bench, options) -> None:
    """`identify`, and `fit`'s start with hidden states, at ten times the rows each."""
    calls = {
        "identify": (lambda *data: tg.identify(*data, progress=False), (500, 5000, 50_000)),
        "start, 4 states, 100 inducing points": (
            lambda *data: tg.PSAEM(bench.prepared(tg.GPSSM(4, 1, inducing_points=100)), *data),
            (1000, 10_000, 100_000),
        ),
    }
    for name, (call, sizes) in calls.items():
        call(*saturating_record(100)[1:])  # It loads the compiled code.
        for rows in sizes:
            seconds = bench.time(partial(call, *saturating_record(rows)[1:]))[0]
            bench.add(what=f"T = {rows}, {name}", seconds=seconds)


def backends(bench: Bench, options) -> None:
    """The same iterations on each back end and checkout, beside the error of f that they reach."""
    for who, (backend, checkout) in contenders(options).items():
        figures = launch(options, 100_000, 1, 30, 45, checkout=checkout, backend=backend)
        bench.add(what=f"T = 100000, 45 iterations, {who}", **figures)


def parallel(bench: Bench, options) -> None:
    cuda, ways = bench.device.type == "cuda", {"one thread": {"threads": 1}}
    if not cuda:
        ways["two threads"] = {"threads": 2}
    if not cuda or torch.cuda.device_count() > 1:
        ways["two ranks"] = {"threads": 1, "ranks": 2}

    def two_fits() -> dict:
        """What the machine gives two processes that share nothing: the most that two can gain."""
        with ThreadPoolExecutor(2) as pool:
            runs = list(pool.map(lambda _: launch(options, *fit, threads=1), range(2)))
        return {"iteration": 1 / sum(1 / run["iteration"] for run in runs)}

    fit = (100_000, 1, 30, 15)
    works = {name: partial(launch, options, *fit, **way) for name, way in ways.items()}
    works |= {} if cuda else {"two separate fits": two_fits}
    # They take turns, and each keeps its best, so that a slow spell cannot decide the ratio.
    rounds = [[work() for work in works.values()] for _ in range(3)]
    best = [min(runs, key=itemgetter("iteration")) for runs in zip(*rounds, strict=True)]
    for name, run in zip(works, best, strict=True):
        bench.add(
            what=f"T = 100000, {name}", **run, speed_up=best[0]["iteration"] / run["iteration"]
        )


SECTIONS = {run.__name__: run for run in (lengths, large, searches, backends, parallel)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--fit", nargs=4, type=int, help=SUPPRESS)
    add_beside(arguments)
    parsed = arguments.parse_args()
    if parsed.fit:
        one_fit(parsed)
    else:
        results = Bench("scaling", parsed)
        for section in parsed.only:
            SECTIONS[section](results, parsed)
        results.table("what")
