"""`identify` on plants under feedback and on two hard series, beside least-squares regressions."""

import statistics
import warnings
from functools import partial

import numpy as np
import plants
from common import Bench, parser
from scipy.signal import lfilter

import torchgpssm as tg

STEPS, MOST_LAGS = 20, 12


def regression(y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The ARX whose one-step errors have the least BIC: its weights on past y, past u and 1."""
    found, target = [], y[MOST_LAGS:, 0]
    for lags in range(1, min(MOST_LAGS, len(y) // 8) + 1):
        past = [signal[MOST_LAGS - k : -k] for signal in (y, u) for k in range(1, lags + 1)]
        design = np.column_stack([*past, np.ones(len(target))])
        weights = np.linalg.lstsq(design, target)[0]
        misfit = len(target) * np.log(np.mean((design @ weights - target) ** 2))
        price = len(weights) * np.log(len(target))
        found.append((misfit + price, weights[:lags], weights[lags:-1], weights[-1]))
    return min(found, key=lambda option: option[0])[1:]


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def under_feedback(bench: Bench, name: str, seed: int) -> None:
    """The error of the first rows of the step response, over their size."""
    y, u = plants.closed_loop(name, seed)
    truth = lfilter(*plants.LOOPS[name][:2], np.ones(STEPS))
    seconds, posterior = bench.time(partial(tg.identify, y, u, seed=seed, progress=False))
    size, (of_y, of_u, _) = u.std() / 4, regression(y, u)
    response = posterior.step_response(size=size, steps=STEPS)
    low, high = (edge[:, 0].numpy() / size for edge in response.interval())
    moved = truth != 0
    bench.add(
        plant=name,
        seed=seed,
        error=relative_error(response.mean[:, 0].numpy() / size, truth),
        error_of_arx=relative_error(lfilter([0, *of_u], [1, *-of_y], np.ones(STEPS)), truth),
        coverage=float(((low <= truth) & (truth <= high))[moved].mean()),
        found_feedback=int("Feedback:" in posterior.report),
        seconds=seconds,
    )


def one_step(bench: Bench, name: str, seed: int) -> None:
    """The error of the next row on the rest of the series, over its spread."""
    y, rows = plants.series(name, seed)
    seconds, posterior = bench.time(partial(tg.identify, y[:rows], seed=seed, progress=False))
    ahead, truth = posterior.filter(y).one_step.mean[rows:, 0].numpy(), y[rows:, 0]
    of_y, _, level = regression(y[:rows], y[:rows, :0])
    plain = lfilter([0, *of_y], [1], y[:, 0])[rows:] + level
    errors = [float(np.mean((found - truth) ** 2) ** 0.5 / truth.std()) for found in (ahead, plain)]
    bench.add(plant=name, seed=seed, error=errors[0], error_of_arx=errors[1], seconds=seconds)


def main() -> None:
    arguments = parser(__doc__, seeds=5, cpu_only=True)
    names = [*plants.LOOPS, *plants.SERIES]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--first-seed", type=int, default=0)
    bench = Bench("feedback", options := arguments.parse_args())
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for name in options.only:
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            (under_feedback if name in plants.LOOPS else one_step)(bench, name, seed)
    bench.table("plant")
    if rows := [row for row in bench.rows if "coverage" in row]:
        ratio = statistics.geometric_mean(row["error"] / row["error_of_arx"] for row in rows)
        held = statistics.mean(row["coverage"] for row in rows)
        print(f"Under feedback, the error over the ARX's: {ratio:.3g}. In the band: {held:.0%}")


if __name__ == "__main__":
    main()
