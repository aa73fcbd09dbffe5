"""How the number of particles affects mixing and learning, on the paper's nonlinear system."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import Bench, parser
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


def main() -> None:
    arguments = parser(__doc__, seeds=3)
    arguments.add_argument("--particles", type=int, nargs="+", default=[2, 5, 20, 100, 1000])
    arguments.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    arguments.add_argument("--rows", type=int, default=200)
    arguments.add_argument("--sweeps", type=int, default=60)
    arguments.add_argument("--iterations", type=int, default=50)
    arguments.add_argument("--budget", type=float, default=600, help="seconds for one seed's run")
    options = arguments.parse_args()
    bench = Bench("particle_counts", options)
    # Two particles are expected to stick; the update rate in the table says so.
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for name in options.samplers:
        kind, inducing = SAMPLERS[name]
        # Compiling is no part of a sweep's time.
        kind(2)(*tuned_problem(20, inducing, bench))
        for count in options.particles:
            for seed in range(options.seeds):
                problem = tuned_problem(options.rows, inducing, bench, seed)
                try:
                    seconds = bench.time(partial(kind(count), *problem))[0]
                except ValueError as error:
                    print(f"{name} stops at N = {count}: {error}")
                    break
                if seed == 0 and seconds * (options.sweeps + options.iterations) > options.budget:
                    print(f"{name} at N = {count} is timed only: a run would exceed --budget.")
                    bench.add(sampler=name, N=count, seed=seed, seconds_a_sweep=seconds)
                    break
                figures = mixing(bench, kind(count), problem, options.sweeps, seed)
                curve = learning_curve(bench, kind(count), inducing, options, seed)
                bench.add(sampler=name, N=count, seed=seed, **figures, **curve)
    bench.table("sampler", "N")
    plot([row for row in bench.rows if "errors" in row], bench.path.with_suffix(".png"))


if __name__ == "__main__":
    main()
