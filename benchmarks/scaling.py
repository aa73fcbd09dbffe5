"""Time and memory of a short fit against the record's length, and against the number of ranks.

Each fit has a process of its own, so that its peak memory is its own.
"""

import json
import os
import socket
import subprocess
import sys
from argparse import SUPPRESS
from operator import itemgetter

import numpy as np
import torch
from common import Bench, parser, peak_memory
from scipy.signal import lfilter

import torchgpssm as tg


def one_fit(options) -> None:
    rows, states, inducing, iterations = options.fit
    if options.device.type == "cuda":
        options.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(options.device)
    bench, rng = Bench("scaling", options), np.random.default_rng(0)
    u = rng.standard_normal(rows)
    y = lfilter(
        [0, 1], [1, -0.7], np.tanh(u) + 0.1 * rng.standard_normal(rows)
    ) + 0.1 * rng.standard_normal(rows)
    model = tg.GPSSM(states, 1, inducing_points=inducing).to(bench.device)
    idle = peak_memory(bench.device)
    start, learner = bench.time(lambda: tg.PSAEM(model, y, u, burn_in=0))
    steps = [bench.time(learner.step)[0] for _ in range(iterations)]
    peak = peak_memory(bench.device)
    bench.time(lambda: learner.posterior(2).transition(torch.zeros(states), [0.0]))
    peak = max(peak, peak_memory(bench.device))
    if os.environ.get("RANK", "0") == "0":
        print(
            json.dumps(
                {
                    "start": start,
                    "iteration": np.mean(steps),
                    "peak_GiB": peak,
                    "added_GiB": peak - idle,
                }
            )
        )


def launch(options, *fit: int, ranks: int = 1) -> dict:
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
    shared = [f"--{name}={getattr(options, name)}" for name in ("device", "threads", "output")]
    command = [sys.executable, *launcher, __file__, *shared, "--fit", *map(str, fit)]
    return json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
    )


def lengths(bench: Bench, options) -> None:
    previous = None
    for rows in (10_000, 100_000, 1_000_000):
        figures = launch(options, rows, 1, 30, 3)
        ratios = {
            f"{key}_ratio": figures[key] / previous[key]
            for key in ("iteration", "added_GiB")
            if previous
        }
        bench.add(what=f"T = {rows}, 1 state, 30 inducing points", **figures, **ratios)
        previous = figures


def large(bench: Bench, options) -> None:
    bench.add(
        what="T = 100000, 4 states, 100 inducing points", **launch(options, 100_000, 4, 100, 3)
    )


def ranks(bench: Bench, options) -> None:
    if bench.device.type == "cuda" and torch.cuda.device_count() < 2:
        print("Two ranks need two GPUs.")
        return
    # They take turns, and each keeps its best, so that a slow spell cannot decide the ratio.
    rounds = [[launch(options, 50_000, 1, 60, 8, ranks=n) for n in (1, 2)] for _ in range(3)]
    one, two = (min(runs, key=itemgetter("iteration")) for runs in zip(*rounds, strict=True))
    bench.add(what="T = 50000, one rank", **one)
    bench.add(what="T = 50000, two ranks", **two, speed_up=one["iteration"] / two["iteration"])


SECTIONS = {run.__name__: run for run in (lengths, large, ranks)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--fit", nargs=4, type=int, help=SUPPRESS)
    parsed = arguments.parse_args()
    if parsed.fit:
        one_fit(parsed)
    else:
        results = Bench("scaling", parsed)
        for section in parsed.only:
            SECTIONS[section](results, parsed)
        results.table("what")
