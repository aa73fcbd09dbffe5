"""How the number of particles affects mixing and learning, on the paper's nonlinear system."""

import itertools
import json
import warnings
from argparse import SUPPRESS
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import Bench, in_new_process, parser, peak_memory
from mixing import mixing
from workloads import tuned_problem

import torchgpssm as tg
from torchgpssm import systems

# Each sampler with the prior that it is meant for.
SAMPLERS = {"PGAS": (tg.PGAS, None), "BlockPGAS": (tg.BlockPGAS, 96)}


def learning_curve(bench: Bench, sampler, inducing, options, seed: int) -> dict:
    """The RMSE of f at about ten iterations, and the time spent learning up to each."""
    system = systems.nonlinear()
    train, test = system.simulate(options.rows, seed), system.simulate(500, 1000 + seed)
    model = bench.prepared(systems.nonlinear_model(inducing))
    learner = tg.PSAEM(
        model, train.y, train.u, sampler=sampler, seed=seed, burn_in=options.iterations * 3 // 5
    )
    curve, spent = {"iterations": [], "times": [], "errors": []}, 0.0
    for iteration in range(1, options.iterations + 1):
        spent += bench.time(learner.step)[0]
        if iteration % max(1, options.iterations // 10) == 0:
            error = systems.transition_error(learner.posterior(1), system, test)[0]
            for values, value in zip(curve.values(), (iteration, spent, error), strict=True):
                values.append(value)
    return {"final_rmse": curve["errors"][-1], **curve}


def plot(rows: list[dict], path) -> None:
    figure, panels = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
    labels = {
        "seconds_a_sweep": "Seconds a sweep",
        "update_rate": "Update rate",
        "ess_a_second": "Effective samples a second",
    }
    counts = sorted({row["N"] for row in rows})
    for name, style in zip(SAMPLERS, ("--", "-"), strict=True):
        groups = {
            n: [row for row in rows if (row["sampler"], row["N"]) == (name, n)] for n in counts
        }
        groups = {n: group for n, group in groups.items() if group}

        def mean(key: str, group: list[dict]) -> np.ndarray:
            return np.mean([row[key] for row in group], axis=0)

        for ax, (key, label) in zip(panels[0], labels.items(), strict=True):
            ax.plot(list(groups), [mean(key, g) for g in groups.values()], "ko" + style, label=name)
            ax.set(
                xlabel="Particles",
                ylabel=label,
                xscale="log",
                yscale="linear" if key == "update_rate" else "log",
            )
        for n, group in groups.items():
            colour = plt.cm.viridis(0.9 * counts.index(n) / max(1, len(counts) - 1))
            for ax, key, label in zip(
                panels[1], ("iterations", "times"), ("Iteration", "Seconds"), strict=False
            ):
                ax.plot(
                    mean(key, group),
                    mean("errors", group),
                    style,
                    color=colour,
                    label=f"{name}, N = {n}",
                )
                ax.set(xlabel=label, ylabel="RMSE of f")
    panels[0, 1].legend()
    panels[1, 1].set_xscale("log")
    panels[1, 2].axis("off")
    panels[1, 2].legend(*panels[1, 0].get_legend_handles_labels(), ncols=2, loc="center")
    figure.savefig(path, dpi=90)


def one_row(bench: Bench, options, name: str, count: int, seed: int) -> dict:
    kind, inducing = SAMPLERS[name]
    # Two particles are expected to stick; the update rate in the table says so.
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    problem = tuned_problem(options.rows, inducing, bench, seed)
    try:
        # Compiling is no part of a sweep's time.
        kind(count)(*tuned_problem(4, inducing, bench))
        seconds = bench.time(partial(kind(count), *problem))[0]
    except ValueError as error:
        return {"refusal": str(error)}
    figures = {"seconds_a_sweep": seconds}
    if seed > 0 or seconds * (options.sweeps + options.iterations) <= options.budget:
        figures = mixing(bench, kind(count), problem, options.sweeps, seed)
        figures |= learning_curve(bench, kind(count), inducing, options, seed)
    return figures | {"peak_GiB": peak_memory(bench.device)}


def main() -> None:
    arguments = parser(__doc__, seeds=3)
    arguments.add_argument("--row", nargs=3, help=SUPPRESS)
    arguments.add_argument("--particles", type=int, nargs="+", default=[2, 5, 20, 100, 1000])
    arguments.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    arguments.add_argument("--rows", type=int, default=200)
    arguments.add_argument("--sweeps", type=int, default=60)
    arguments.add_argument("--iterations", type=int, default=50)
    arguments.add_argument("--budget", type=float, default=600, help="seconds for one seed's run")
    options = arguments.parse_args()
    bench = Bench("particle_counts", options)
    if options.row:
        name, count, seed = options.row
        print(json.dumps(one_row(bench, options, name, int(count), int(seed))))
        return
    sizes = [
        f"--{key}={getattr(options, key)}" for key in ("rows", "sweeps", "iterations", "budget")
    ]
    for name, count in itertools.product(options.samplers, options.particles):
        for seed in range(options.seeds):
            # Each row has a process of its own, so that its peak memory is its own.
            row = in_new_process(options, [__file__, *sizes, "--row", name, str(count), str(seed)])
            if "refusal" in row:
                print(f"{name} stops at N = {count}: {row['refusal']}")
                break
            bench.add(sampler=name, N=count, seed=seed, **row)
            if "errors" not in row:
                print(f"{name} at N = {count} is timed only: a run would exceed --budget.")
                break
    bench.table("sampler", "N")
    plot([row for row in bench.rows if "errors" in row], bench.path.with_suffix(".png"))


if __name__ == "__main__":
    main()
