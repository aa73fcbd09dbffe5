"""`identify` on measured records and simulated plants, beside other methods or another checkout."""

import json
import re
import statistics
import warnings
from argparse import SUPPRESS, Namespace
from pathlib import Path

import baselines
import datasets
import numpy as np
import plants
import torch
from common import Bench, add_beside, in_new_process, parser, peak_memory
from datasets import Split

import torchgpssm as tg

PLANTS = plants.LINEAR + plants.NONLINEAR
GROUPS = {
    "usual": datasets.USUAL,
    "design": datasets.DESIGN,
    "confirmation": datasets.CONFIRMATION,
    "long": datasets.LONG,
    "plants": PLANTS,
}


def load(name: str, options: Namespace, seed: int) -> Split:
    return plants.simulate(name, seed) if name in PLANTS else datasets.load(name, options.data)


def interval_scores(forecast: tg.Prediction, truth: np.ndarray) -> tuple[float, float]:
    """The 95% band's width plus 40 times any distance outside it; and its coverage."""
    low, high = (edge.cpu().numpy() for edge in forecast.interval(0.95))
    outside = np.maximum(low - truth, truth - high).clip(0)
    return float(((high - low + 40 * outside) / truth.std(0)).mean()), float((outside == 0).mean())


def figures(bench: Bench, split: Split, seed: int, effort: float) -> dict:
    """Errors and the interval score are over the spread of the scored outputs."""
    ys, us = ([torch.tensor(run, device=bench.device) for run in runs] for runs in split[:2])
    truth, past = split.truth, split.y[: split.given]

    def predict() -> tuple[tg.Prediction, np.ndarray]:
        forecast = posterior.forecast(past, split.u, len(truth), seed=seed)
        return forecast, forecast.mean.cpu().numpy()

    with warnings.catch_warnings(action="ignore", category=tg.GPSSMWarning):
        seconds, posterior = bench.time(
            lambda: tg.identify(ys, us, effort=effort, seed=seed, progress=False)
        )
        forecast_seconds, (forecast, mean) = bench.time(predict)
    interval_score, coverage = interval_scores(forecast, truth)
    return {
        "error": baselines.error(mean, truth),
        "interval_score": interval_score,
        "coverage": coverage,
        "rmse": float(np.sqrt(np.square(mean - truth).mean())),
        "rmse_of_50_steps": float(np.sqrt(np.square(mean - truth)[:50].mean())),
        "seconds": seconds,
        "forecast_seconds": forecast_seconds,
        "structure": " ".join(re.findall(r"season|drift|delays \[[^]]*[1-9]", posterior.report)),
        "peak_GiB": peak_memory(bench.device),
    }


def compare(bench: Bench, options: Namespace, name: str, seed: int) -> None:
    split = load(name, options, seed)
    bench.add(
        record=name, method="identify", seed=seed, **figures(bench, split, seed, options.effort)
    )
    if options.beside:
        flags = [f"--data={options.data}", f"--effort={options.effort}", "--one", name, str(seed)]
        other = in_new_process(options, [__file__, *flags], options.beside)
        bench.add(record=name, method="beside", seed=seed, **other)
    for method, simulate in baselines.available().items():
        if method in options.rivals and (seed == 0 or name in PLANTS):
            seconds, simulated = bench.time(lambda simulate=simulate: simulate(split))
            error = baselines.error(simulated, split.truth)
            bench.add(record=name, method=method, seed=seed, error=error, seconds=seconds)


def print_ratios(rows: list[dict]) -> None:
    """Geometric means of identify's figures over each other method's, for each group of records."""
    found = {(row["record"], row["method"], row["seed"]): row for row in rows}
    for method in dict.fromkeys(row["method"] for row in rows if row["method"] != "identify"):
        for group, names in GROUPS.items():
            theirs = [row for row in rows if row["method"] == method and row["record"] in names]
            for key in ("error", "interval_score", "seconds", "forecast_seconds"):
                # A run that diverged counts as ten times the error of a constant.
                cap = 10 if key == "error" else np.inf
                ratios = [
                    found[row["record"], "identify", row["seed"]][key] / min(row[key], cap)
                    for row in theirs
                    if key in row
                ]
                if ratios:
                    mean = statistics.geometric_mean(ratios)
                    print(f"{group}, {key} over {method}'s: {mean:.3g}, at most {max(ratios):.3g}")


def main() -> None:
    arguments = parser(__doc__, seeds=1)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument("--effort", type=float, default=1.0)
    choices = (*GROUPS, *datasets.USUAL, *datasets.LONG, *PLANTS)
    arguments.add_argument("--only", nargs="+", choices=choices, default=["usual"])
    arguments.add_argument("--rivals", nargs="*", default=list(baselines.available()))
    arguments.add_argument("--one", nargs=2, help=SUPPRESS)
    add_beside(arguments)
    options = arguments.parse_args()
    bench = Bench("records", options)
    if options.one:
        name, seed = options.one[0], int(options.one[1])
        print(json.dumps(figures(bench, load(name, options, seed), seed, options.effort)))
        return
    names = [name for item in options.only for name in GROUPS.get(item, [item])]
    if set(names) - set(PLANTS) and not (options.data and options.data.is_dir()):
        arguments.error("--data must be the folder of records; docs/benchmarks.md lists them")
    # Compiling, or loading compiled code, is no part of any one record's time.
    figures(bench, plants.simulate("wiener", 0, rows=100), 0, 0.01)
    for name in names:
        for seed in range(options.seeds):
            compare(bench, options, name, seed)
    bench.table("record", "method")
    print_ratios(bench.rows)


if __name__ == "__main__":
    main()
