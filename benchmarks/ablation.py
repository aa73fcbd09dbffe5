"""`identify` with each family of candidates, and each rule, switched off in turn."""

import statistics
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import baselines
import numpy as np
import records
from common import Bench, parser

import torchgpssm as tg
from torchgpssm.search import candidates, pooling, propose, score


def without(*families: str):
    def run(search, proposals, run=candidates.Search.run):
        return run(search, (own for own in proposals if own.family not in families))

    return mock.patch.object(candidates.Search, "run", run)


NO_CURVATURE = mock.patch.object(propose, "is_curved", lambda *_: False)
VARIANTS = {
    "nothing": [],
    **{name: [without(name)] for name in ("general", "Hammerstein", "NARX", "Wiener")},
    "slow disturbances": [without("slow disturbance", "drift")],
    "growth": [mock.patch.object(propose, "_PROGRESS", np.inf)],
    "the test for curvature": [NO_CURVATURE],
    "NARX and the test for curvature": [without("NARX"), NO_CURVATURE],
    "giving up early": [mock.patch.object(candidates, "_MAY_LAG", ())],
    "the bar on twice the error": [mock.patch.object(score, "_TOLERATED", np.inf)],
    "a second pool": [mock.patch.object(pooling, "_WORTH_A_POOL", np.inf)],
}


def figures(split, seed: int) -> dict:
    posterior, truth = tg.identify(*split[:2], seed=seed, progress=False), split.truth
    forecast = posterior.forecast(split.y[: split.given], split.u, num_samples=300)
    near = slice(split.given + 500)
    one_step = posterior.filter(split.y[near], split.u[near]).one_step.mean[split.given :]
    return {
        "error": baselines.error(forecast.mean.numpy(), truth),
        "interval_score": records.interval_scores(forecast, truth)[0],
        "one_step": baselines.error(one_step.numpy(), truth[:500]),
    }


def main() -> None:
    arguments = parser(__doc__, seeds=1, cpu_only=True)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument("--only", nargs="+", choices=records.GROUPS, default=["plants"])
    arguments.add_argument("--without", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    options = arguments.parse_args()
    bench, ratios = Bench("ablation", options), {}
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for name in (name for group in options.only for name in records.GROUPS[group]):
        for seed in range(options.seeds):
            split, whole = records.load(name, options, seed), {}
            for variant in dict.fromkeys(["nothing", *options.without]):
                with ExitStack() as stack:
                    for change in VARIANTS[variant]:
                        stack.enter_context(change)
                    found = figures(split, seed)
                bench.add(record=name, seed=seed, without=variant, **found)
                whole = whole or found
                for key, value in found.items():
                    ratios.setdefault((variant, key), []).append((value / whole[key], name))
    for (variant, key), own in ratios.items():
        mean, (most, name) = statistics.geometric_mean(ratio for ratio, _ in own), max(own)
        print(f"Without {variant}, {key}: {mean:.3f}, and {most:.2f} on {name}")


if __name__ == "__main__":
    main()
