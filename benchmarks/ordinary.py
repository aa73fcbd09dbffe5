"""`fit` with its defaults on ordinary records: measured ones, short ones, and its false alarms."""

import json
import statistics
import warnings
from argparse import SUPPRESS
from functools import partial
from pathlib import Path

import baselines
import datasets
import numpy as np
import torch
from common import Bench, add_beside, coverage, in_new_process, parser, rmse
from records import interval_scores

import torchgpssm as tg

MOST_ROWS = 2000
# A forecast has run away if its error is over this many times the spread of the test outputs.
RUNAWAY = 10.0
# By name: the states, whether there is an input, the step, and the deviations of the two noises.
KINDS = {
    "lag": (1, True, lambda x, u: 0.8 * x + u, 0.2, 0.2),
    "saturating lag": (1, True, lambda x, u: 0.7 * x + np.tanh(2 * u), 0.15, 0.1),
    "sine": (1, True, lambda x, u: 0.5 * x + np.sin(2 * x) / 2 + 0.6 * u, 0.1, 0.1),
    "bilinear": (1, True, lambda x, u: (0.6 + 0.2 * np.tanh(u)) * x + u, 0.2, 0.1),
    "autoregression": (1, False, lambda x, u: 0.85 * x, 0.5, 0.3),
    "two wells": (1, False, lambda x, u: 1.5 * np.tanh(x), 0.6, 0.2),
    "kink": (1, False, lambda x, u: 0.8 + (x + 0.2) * (1 - 5 / (1 + np.exp(-2 * x))), 0.2, 0.1),
    "census": (2, False, lambda x, u: np.r_[x[0] + 1.25 * (1 - np.exp(x[1])), x[0]], 0.05, 0.15),
    "spring": (2, True, lambda x, u: np.r_[1.4 * x[0] - 0.7 * x[1] + u / 2, x[0]], 0.2, 0.2),
    "swing": (2, True, lambda x, u: np.r_[1.4 * np.sin(x[0]) - 0.6 * x[1] + u / 3, x[0]], 0.1, 0.1),
}
SHORT = ("census", "sine", "autoregression")


def simulate(kind: str, rows: int, seed: int) -> tuple[tg.GPSSM, torch.Tensor, torch.Tensor]:
    """A default model of the right size, with y and u."""
    size, is_driven, step, push, noise = KINDS[kind]
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=rows + 50), [np.full(size, 0.1)]
    for value in u[:-1]:
        x.append(step(x[-1], value) + push * rng.normal() * np.eye(size)[0])
    y = np.array(x)[50:, :1] + noise * rng.normal(size=(rows, 1))
    model = tg.GPSSM(size, int(is_driven), inducing_points=30)
    return model, torch.tensor(y), torch.tensor(u[50:, None])[:, : int(is_driven)]


def warnings_of(call) -> tuple[object, list[str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, [str(w.message) for w in caught if issubclass(w.category, tg.GPSSMWarning)]


def on_record(bench: Bench, name: str, seed: int) -> dict:
    """Errors and the interval score are over the spread of the test outputs."""
    split = datasets.load(name, bench.options.data)
    each = MOST_ROWS // len(split[0])
    ys, us = ([run[-each:] for run in runs] for runs in split[:2])
    outputs = ys[0].shape[1]
    likelihood = None if outputs == 1 else tg.GaussianLikelihood(output_dim=outputs)
    model = tg.GPSSM(max(4, outputs), us[0].shape[1], likelihood=likelihood, inducing_points=30)
    fit = partial(tg.fit, bench.prepared(model), ys, us, seed=seed, progress=False)
    (seconds, posterior), of_fit = warnings_of(partial(bench.time, fit))
    forecast = partial(posterior.forecast, split.y[: split.given], split.u, len(split.truth))
    try:
        ahead, of_forecast = warnings_of(forecast)
        error = baselines.error(ahead.mean.cpu().numpy(), split.truth)
        score, held = interval_scores(ahead, split.truth)
    except tg.NumericalError as overflow:
        of_forecast, error, score, held = [str(overflow)], np.inf, np.inf, 0.0
    is_told = any(
        words in text
        for text in (*of_fit, *of_forecast)
        for words in ("leave the data", "unstable")
    )
    return {
        "error": min(error, RUNAWAY),
        "interval_score": min(score, 40 * RUNAWAY),
        "coverage": held,
        "seconds": seconds,
        "second_form": int(type(model.mean) is tg.Affine),
        "silent_runaway": int(error >= RUNAWAY and not is_told),
    }


def measured(bench: Bench, seed: int) -> None:
    options = bench.options
    for name in options.records if options.data else ():
        bench.add(what=name, method="fit", seed=seed, **on_record(bench, name, seed))
        if options.beside:
            command = [__file__, f"--data={options.data}", "--one", name, str(seed)]
            other = in_new_process(options, command, options.beside)
            bench.add(what=name, method="beside", seed=seed, **other)


def short(bench: Bench, seed: int) -> None:
    """One-step predictions of 200 new rows."""
    for kind in SHORT:
        for rows in (40, 80):
            model, y, u = simulate(kind, rows + 200, seed)
            fit = partial(tg.fit, bench.prepared(model), y[:rows], u[:rows], progress=False)
            posterior = warnings_of(partial(fit, seed=seed))[0]
            ahead = warnings_of(partial(posterior.filter, y[rows:], u[rows:]))[0].one_step
            figures = {"error": rmse(ahead.mean[5:], y[rows + 5 :]) / y.std()}
            figures["coverage"] = coverage(ahead, y[rows:])
            bench.add(what=f"short {kind}", method="fit", seed=seed, **figures)


def alarms(bench: Bench, seed: int) -> None:
    """Warnings from a fit to 300 rows, and from a filter on 300 more, where nothing is wrong."""
    for kind in KINDS:
        model, y, u = simulate(kind, 600, seed)
        fit = partial(tg.fit, bench.prepared(model), y[:300], u[:300], seed=seed, progress=False)
        posterior, of_fit = warnings_of(fit)
        of_filter = warnings_of(partial(posterior.filter, y[300:], u[300:]))[1]
        figures = {"fit_warned": int(bool(of_fit)), "filter_warned": int(bool(of_filter))}
        bench.add(what=f"alarms, {kind}", method="fit", seed=seed, **figures)
        for text in (*of_fit, *of_filter):
            print(f"  {text}")


SECTIONS = {run.__name__: run for run in (measured, short, alarms)}


def main() -> None:
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--records", nargs="+", choices=datasets.USUAL, default=datasets.USUAL)
    arguments.add_argument("--one", nargs=2, help=SUPPRESS)
    add_beside(arguments)
    bench = Bench("ordinary", options := arguments.parse_args())
    if options.one:
        print(json.dumps(on_record(bench, options.one[0], int(options.one[1]))))
        return
    for seed in range(options.seeds):
        for section in options.only:
            SECTIONS[section](bench, seed)
    bench.table("what", "method")
    ours = {(row["what"], row["seed"]): row for row in bench.rows if row["method"] == "fit"}
    theirs = [row for row in bench.rows if row["method"] == "beside"]
    for key in ("error", "interval_score", "seconds") if theirs else ():
        ratios = [ours[row["what"], row["seed"]][key] / row[key] for row in theirs]
        mean = statistics.geometric_mean(ratios)
        print(f"{key} over the other checkout's: {mean:.3g}, at most {max(ratios):.3g}")


if __name__ == "__main__":
    main()
