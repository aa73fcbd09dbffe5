"""`fit` on measured records that a Gaussian likelihood does not suit."""

from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import torch
from common import Bench, parser, rmse

import torchgpssm as tg


def outliers(bench: Bench, folder: Path, seed: int) -> None:
    """The dryer with 5% of its training outputs off by ten standard deviations."""
    clean, rng = datasets.load("dryer", folder), np.random.default_rng(seed)
    y = clean.y_train[0].copy()
    rows = rng.choice(len(y), len(y) // 20, replace=False)
    y[rows] += 10 * y.std() * rng.choice([-1, 1], (len(rows), 1))
    for likelihood in (tg.GaussianLikelihood(), tg.StudentTLikelihood()):
        model = tg.GPSSM(
            2, 1, mean=tg.Affine(3, 2), likelihood=likelihood, inducing_points=20, input_delay=2
        )
        seconds, posterior = block_fit(bench, model, y, clean.u_train[0], seed)
        forecast = posterior.forecast(clean.y[: clean.given], clean.u, len(clean.truth), seed=seed)
        bench.add(
            record="outliers",
            method=type(likelihood).__name__,
            seed=seed,
            rmse=rmse(forecast.mean, torch.tensor(clean.truth)),
            seconds=seconds,
        )


def counts(bench: Bench, folder: Path, seed: int) -> None:
    """Discoveries a year: the one-step density of the last 30, against the first 70's mean rate."""
    y = torch.tensor(pd.read_csv(folder / "discoveries.csv")[["value"]].to_numpy(float))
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


if __name__ == "__main__":
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--data", type=Path, required=True, help="the folder of records")
    options = arguments.parse_args()
    results = Bench("likelihoods", options)
    for case in (outliers, counts):
        for run_seed in range(options.seeds):
            case(results, options.data, run_seed)
    results.table("record", "method")
