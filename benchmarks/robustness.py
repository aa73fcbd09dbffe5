"""A hundred seeded fits over awkward records. Fails if any crashes or is not finite."""

import itertools
import sys
import traceback
import warnings

import numpy as np
import plants
from common import Bench, parser

import torchgpssm as tg

CASES = (
    "gaps",
    "experiments",
    "constant y",
    "constant u",
    "noise-free",
    "flat",
    "outlier",
    "tiny units",
    "huge units",
    "40 outputs",
)
# The prior's inducing points, the sampler, and whether Q is full.
SETTINGS = (
    (None, None, False),
    (15, None, False),
    (15, None, True),
    (None, tg.PGAS(8), True),
    (15, tg.PGAS(8), False),
)


def awkward(case: str, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    split, rng = plants.simulate("two_by_two", seed, rows=58), np.random.default_rng(seed)
    y, u = split.y, split.u
    if case == "gaps":
        y[:4], y[20:30], y[35:50, 1] = np.nan, np.nan, np.nan
    elif case == "experiments":
        return np.split(y, [50, 57]), np.split(u, [50, 57])
    elif case == "constant y":
        y[:, 1] = 3.0
    elif case == "constant u":
        u[:, 1] = 0.0
    elif case == "noise-free":
        for t in range(len(y) - 1):
            y[t + 1] = 0.8 * y[t] + u[t]
    elif case == "flat":
        y[10:48], u[10:48] = y[10], u[10]
    elif case == "outlier":
        y[30, 0] += 100 * y[:, 0].std()
    elif case == "40 outputs":
        y = y @ rng.standard_normal((2, 40)) + 0.05 * rng.standard_normal((58, 40))
    else:
        unit = 1e-6 if case == "tiny units" else 1e6
        y, u = unit * y, unit * u
    return [y], [u]


def one_step_error(case: str, seed: int, bench: Bench) -> float:
    """The median one-step error, as a share of the outputs' mean distance from their median."""
    (inducing, sampler, full), (y, u) = SETTINGS[seed % len(SETTINGS)], awkward(case, seed)
    outputs = y[0].shape[1]
    likelihood = tg.GaussianLikelihood(tg.Affine(4, outputs) if outputs > 2 else None, outputs)
    model = tg.GPSSM(2, 2, likelihood=likelihood, inducing_points=inducing, full_process_noise=full)
    posterior = tg.fit(
        bench.prepared(model),
        y,
        u,
        sampler=sampler,
        num_iterations=30,
        num_samples=5,
        seed=seed,
        progress=False,
    )
    one_step = posterior.filter(y, u, num_particles=200).one_step
    forecast = posterior.forecast(y[0][:40], u[0][:50], steps=10, num_samples=50, num_particles=50)
    values = [
        one_step.mean,
        one_step.variance,
        forecast.mean,
        forecast.variance,
        *model.parameters(),
    ]
    if not all(value.isfinite().all() for value in values):
        raise FloatingPointError("a result is not finite")
    y = np.concatenate(y)[:, 0]
    return np.nanmedian(np.abs(one_step.mean[:, 0].cpu().numpy() - y)) / np.nanmean(
        np.abs(y - np.nanmedian(y))
    )


if __name__ == "__main__":
    options = parser(__doc__, seeds=10).parse_args()
    bench, failures = Bench("robustness", options), 0
    for name, run_seed in itertools.product(CASES, range(options.seeds)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tg.GPSSMWarning)
            try:
                error = one_step_error(name, run_seed, bench)
            except Exception:
                traceback.print_exc()
                failures, error = failures + 1, float("nan")
        bench.add(case=name, seed=run_seed, relative_error=float(error), warnings=len(caught))
    bench.table("case")
    print(f"{failures} of {len(bench.rows)} fits failed")
    sys.exit(failures > 0)
