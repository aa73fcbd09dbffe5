"""`identify` with its defaults on measured records and simulated plants, beside other methods."""

import statistics
from pathlib import Path

import baselines
import datasets
import numpy as np
import plants
import torch
from common import Bench, coverage, parser, rmse
from datasets import Split

import torchgpssm as tg

# The best published GP state-space models: Curi et al., L4DC 2020, Table 1.
BEST_PUBLISHED = dict(zip(datasets.FIVE, (0.446, 0.045, 0.332, 0.080, 1.21), strict=True))
MEASURED = (*datasets.FIVE, "tanks", "tclab", "silverbox")
PLANTS = plants.LINEAR + plants.NONLINEAR
# One-step errors are taken over at most this many test rows.
ONE_STEP_ROWS = 2000


def scores(posterior: tg.Posterior, split: Split, seed: int) -> dict:
    given, truth = split.given, torch.tensor(split.y[split.given :])
    forecast = posterior.forecast(split.y[:given], split.u, steps=len(truth), seed=seed)
    rows = slice(given + ONE_STEP_ROWS)
    one_step = posterior.filter(split.y[rows], split.u[rows], seed=seed).one_step.mean[given:]
    return {
        "rmse": rmse(forecast.mean, truth),
        "nlpd": -forecast.log_prob(truth).mean(),
        "coverage": coverage(forecast, truth),
        "one_step": rmse(one_step, truth[:ONE_STEP_ROWS]),
    }


def compare(bench: Bench, name: str, split: Split, seed: int, effort: float) -> None:
    y, u = (torch.tensor(part, device=bench.device) for part in (split.y_train, split.u_train))
    seconds, posterior = bench.time(
        lambda: tg.identify(y, u, effort=effort, seed=seed, progress=False)
    )
    bench.add(
        record=name, method="identify", seed=seed, **scores(posterior, split, seed), seconds=seconds
    )
    truth = torch.tensor(split.y[split.given :])
    for method, simulate in baselines.available(split).items():
        if seed == 0 or name in PLANTS or (method == "jax_sysid" and seed < 3):
            seconds, simulated = bench.time(lambda simulate=simulate: simulate(split, seed))
            row = {"rmse": rmse(torch.tensor(simulated), truth), "seconds": seconds}
            if method == "ARX":
                one_step = torch.tensor(baselines.arx_one_step(split))
                row["one_step"] = rmse(one_step[:ONE_STEP_ROWS], truth[:ONE_STEP_ROWS])
            bench.add(record=name, method=method, seed=seed, **row)


def outliers(bench: Bench, folder: Path, seed: int) -> None:
    """The dryer with 5% of its training outputs off by ten standard deviations."""
    clean, rng = datasets.load("dryer", folder), np.random.default_rng(seed)
    y = clean.y_train.copy()
    rows = rng.choice(len(y), len(y) // 20, replace=False)
    y[rows] += 10 * y.std() * rng.choice([-1, 1], (len(rows), 1))
    for likelihood in (tg.GaussianLikelihood(), tg.StudentTLikelihood()):
        model = tg.GPSSM(
            2, 1, mean=tg.Affine(3, 2), likelihood=likelihood, inducing_points=20, input_delay=2
        )
        seconds, posterior = block_fit(bench, model, y, clean.u_train, seed)
        figures = scores(posterior, clean, seed)
        bench.add(
            record="outliers",
            method=type(likelihood).__name__,
            seed=seed,
            **figures,
            seconds=seconds,
        )


def counts(bench: Bench, folder: Path, seed: int) -> None:
    """Discoveries a year: the one-step density of the last 30, against the first 70's mean rate."""
    y = torch.tensor(datasets.read_csv(folder / "discoveries.csv", (2,)))
    model = tg.GPSSM(1, mean=tg.Affine(1, 1), likelihood=tg.PoissonLikelihood(), inducing_points=10)
    seconds, posterior = block_fit(bench, model, y[:70], None, seed)
    density = posterior.filter(y, seed=seed).one_step.log_prob(y)[70:].mean()
    bench.add(
        record="discoveries", method="PoissonLikelihood", seed=seed, nlpd=-density, seconds=seconds
    )
    constant = torch.distributions.Poisson(y[:70].mean()).log_prob(y[70:]).mean()
    bench.add(record="discoveries", method="constant rate", seed=seed, nlpd=-constant)


def block_fit(bench: Bench, model: tg.GPSSM, y, u, seed: int):
    model = bench.prepared(model)
    return bench.time(
        lambda: tg.fit(model, y, u, sampler=tg.BlockPGAS(), seed=seed, progress=False)
    )


def errors(bench: Bench, name: str, method: str) -> list[float]:
    return [row["rmse"] for row in bench.rows if (row["record"], row["method"]) == (name, method)]


def main() -> None:
    others = {"outliers": outliers, "discoveries": counts}
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument("--effort", type=float, default=1.0)
    names = (*MEASURED, *others, *PLANTS)
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    options = arguments.parse_args()
    if set(options.only) - set(PLANTS) and not (options.data and options.data.is_dir()):
        arguments.error("--data must be the folder of records; docs/benchmarks.md lists them")
    bench = Bench("records", options)
    for name in options.only:
        for seed in range(options.seeds):
            if name in others:
                others[name](bench, options.data, seed)
            else:
                split = (
                    plants.simulate(name, seed)
                    if name in PLANTS
                    else datasets.load(name, options.data)
                )
                compare(bench, name, split, seed, options.effort)
    bench.table("record", "method")
    for name in (name for name in options.only if name in PLANTS):
        ours, arx = (errors(bench, name, method) for method in ("identify", "ARX"))
        ratios = [own / other for own, other in zip(ours, arx, strict=True)]
        print(
            f"{name}: RMSE / ARX's has the geometric mean {statistics.geometric_mean(ratios):.2f}, "
            f"and is at most {max(ratios):.2f}"
        )
    if set(BEST_PUBLISHED) <= set(options.only):
        ratios = [
            statistics.mean(errors(bench, name, "identify")) / best
            for name, best in BEST_PUBLISHED.items()
        ]
        print(f"Geometric mean of RMSE / best published: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
