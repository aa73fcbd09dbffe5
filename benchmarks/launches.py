"""What a call would launch on a GPU, and what the compiler makes of the kernels. It needs no GPU.

A launch is a Triton kernel, or a torch operator that is neither a view nor an empty allocation.
Without a GPU the kernels run in Triton's interpreter, which does not change the counts.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

from common import Bench, parser
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import block_sweep, default_problem

import torchgpssm as tg
from torchgpssm.backends.triton import launching

BACKENDS = ("torch", "triton")
NO_LAUNCH = ("empty", "new_empty", "_unsafe_view", "lift", "_local_scalar_dense")


class Count(TorchDispatchMode):
    launches = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.launches += not (op.is_view or op.__name__.startswith(NO_LAUNCH))
        return op(*args, **(kwargs or {}))


def launches_of(work) -> int:
    count, run = Count(), launching.run

    def counted(*arguments):
        # The interpreter's own copies of the arguments do not count.
        after = count.launches + 1
        run(*arguments)
        count.launches = after

    with mock.patch.object(launching, "run", counted), count:
        work()
    return count.launches


def on_each_backend(bench: Bench, what: str, model: tg.GPSSM, work) -> None:
    counts = {}
    for model.backend in BACKENDS:
        work()  # The first use also compares the kernels with torch.
        counts[model.backend] = launches_of(work)
    bench.add(what=what, **counts)


def predictions(bench: Bench) -> None:
    model, x, y, u = default_problem(100, 1, 30, bench.prepared)
    posterior = tg.smooth(model, y, u, initial_trajectory=x, burn_in=0, num_samples=5, screen=False)
    for rows in (4, 8):
        works = {
            "filter": lambda rows=rows: posterior.filter(y[:rows], u[:rows]),
            "forecast": lambda rows=rows: posterior.forecast(None, u[:rows]),
        }
        for name, work in works.items():
            on_each_backend(bench, f"{name} of {rows} rows, 1,000 particles", model, work)


def sweeps(bench: Bench) -> None:
    for rows in (40, 80):
        work = block_sweep(rows, 1, 30, bench.prepared)
        on_each_backend(bench, f"block sweep of {rows} rows, with its prior", work.args[0], work)


def steps(bench: Bench) -> None:
    """The first step with two evaluations of the objective, and no move of the inducing points."""

    class Learner(tg.PSAEM):
        evaluations = 0

        def loss(self):
            self.evaluations += 1
            return super().loss()

    for name, burn_in in (("in burn-in", 1000), ("after burn-in", 5)):
        counts = {}
        for backend in BACKENDS:
            model, x, y, u = default_problem(40, 1, 30, bench.prepared)
            learner = Learner(model, y, u, initial_trajectory=x, burn_in=burn_in)
            for _ in range(10):
                learner.step()
            model.backend = backend
            learner.step()
            while backend not in counts:
                learner.evaluations = 0
                count = launches_of(learner.step)
                if learner.evaluations == 2 and learner.iteration % 5:
                    counts[backend] = count
        bench.add(what=f"PSAEM.step {name}, with two evaluations", **counts)


def registers(bench: Bench) -> None:
    """Of the default model on sm_90, as the worst over the kernels."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    for states, points in ((1, 30), (1, 100), (2, 100), (3, 100), (4, 30), (4, 100)):
        command = [sys.executable, "-m", "triton_support.compile_all", "90", f"{states}:{points}"]
        printed = subprocess.check_output(
            command, env=environment, cwd=Path(__file__).parents[1] / "tests" / "support"
        )
        kernels = [json.loads(line) for line in printed.splitlines()]
        keys = ("registers", "spills", "spills_in_inner_loops")
        worst = {key: max(kernel[key] for kernel in kernels) for key in keys}
        bench.add(what=f"{states} states, {points} points", **worst)


SECTIONS = {run.__name__: run for run in (predictions, sweeps, steps, registers)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=None)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.set_defaults(device=torch.device("cuda" if torch.cuda.is_available() else "cpu"))
    results = Bench("launches", arguments.parse_args())
    for section in results.options.only:
        SECTIONS[section](results)
    results.table("what")
