"""`identify` with its screen and without, on real signals that look like bad readings."""

import warnings

import baselines
import signals
from common import Bench, parser
from datasets import Split

import torchgpssm as tg


def outcome(split: Split, seed: int, effort: float, screen: bool) -> tuple[float, list[str]]:
    """The error of a simulation, and what the screen said in the fit and the forecast."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = tg.identify(*split[:2], effort=effort, seed=seed, screen=screen, progress=False)
        ahead = posterior.forecast(split.y[: split.given], split.u, num_samples=200)
    said = [str(note.message) for note in caught if "screen=False" in str(note.message)]
    return baselines.error(ahead.mean.cpu().numpy(), split.truth), said


def main() -> None:
    arguments = parser(__doc__, seeds=5, cpu_only=True)
    arguments.add_argument("--effort", type=float, default=1.0)
    arguments.add_argument("--first-seed", type=int, default=0)
    arguments.add_argument("--only", nargs="+", choices=signals.SIGNALS, default=signals.SIGNALS)
    options = arguments.parse_args()
    bench = Bench("screen", options)
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for name in options.only:
            split = signals.simulate(name, seed)
            error, said = outcome(split, seed, options.effort, True)
            ratio = error / outcome(split, seed, options.effort, False)[0]
            bench.add(signal=name, seed=seed, error=error, ratio=ratio, warned=float(bool(said)))
            print(*said[:1], end="\n" * bool(said))
    bench.table("signal")
    ratios, warned = ([row[key] for row in bench.rows] for key in ("ratio", "warned"))
    print(f"Worst ratio {max(ratios):.3g}; {sum(warned):.0f} of {len(warned)} runs got a warning")


if __name__ == "__main__":
    main()
