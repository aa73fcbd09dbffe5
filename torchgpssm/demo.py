"""Learn the paper's nonlinear system from its noisy output: `python -m torchgpssm.demo`."""

import argparse
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgpssm as tg
from torchgpssm import plots, systems
from torchgpssm.model.base import BACKENDS


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m torchgpssm.demo", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("demo.png"), help="the figure to write")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--backend", choices=BACKENDS, default="auto")
    parser.add_argument("--iterations", type=int, default=200)
    parser.add_argument("--rows", type=int, default=300, help="of the training record")
    parser.add_argument("--samples", type=int, default=50, help="smoothed trajectories to draw")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if not options.output.parent.is_dir():
        parser.error(f"--output: the folder {options.output.parent} does not exist")

    system = systems.nonlinear()
    train, test = (
        system.simulate(options.rows, options.seed),
        system.simulate(1000, options.seed + 1000),
    )
    model = systems.nonlinear_model(inducing_points=96).to(options.device)
    model.backend = options.backend
    print(f"Learning x' = x/2 + 25x/(1 + x²) + 8u from {len(train.y)} samples of y = x²/20 + noise")
    started = time.perf_counter()
    posterior = tg.fit(
        model,
        train.y,
        train.u,
        sampler=tg.BlockPGAS(),
        num_iterations=options.iterations,
        num_samples=options.samples,
        seed=options.seed,
    )
    print(f"Fitted in {time.perf_counter() - started:.0f} s on {options.device}")

    error, sign = systems.transition_error(posterior, system, test)
    truth = system.transition(test.x, test.u)
    steps = posterior.transition(sign * test.x[:-1], test.u[:-1], noise=True)
    low, high = (edge.cpu() for edge in steps.interval(0.95))
    inside = ((low <= sign * test.x[1:]) & (sign * test.x[1:] <= high)).double().mean()
    print(f"RMSE of f on test states: {error:.2f} (a constant guess has {truth.std():.2f})")
    print(f"Next test states inside the 95% band: {inside:.0%}")
    print(f"Process noise {model.process_noise.item():.1f} (truly {system.process_noise:g})")
    print(f"Observation noise {model.hyperparameters()['likelihood.noise'].item():.2f} (truly 1)")

    # y hides the sign of x, so the truth is drawn with the sign that the fit settled on.
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2)
    plots.transition_slice(
        posterior, lambda x, u: sign * system.transition(sign * x, u), at=[0, 0], ax=panels[0, 0]
    )
    plots.history(posterior, ax=panels[0, 1])
    plots.smoothed_states(posterior, sign * train.x, ax=panels[1, 0]).set_xlim(0, 60)
    paths = 20 * options.samples
    ahead = posterior.forecast(test.y[:30], test.u[:60], num_samples=paths, num_particles=paths)
    ahead.names = ("y",)
    plots.forecast(ahead, test.y[:30], test.y[30:60], ax=panels[1, 1])
    figure.savefig(options.output, dpi=90)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
