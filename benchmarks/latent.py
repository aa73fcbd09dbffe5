"""`fit` with its defaults where the states are hard to find, and on the five standard records."""

import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import datasets
import numpy as np
import torch
from common import Bench, coverage, parser, rmse
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from scipy.signal import lfilter
from torch import nn

import torchgpssm as tg
from torchgpssm import systems

# The best in Table 1 of Curi et al., L4DC 2020.
PUBLISHED = {"actuator": 0.446, "drive": 0.332, "dryer": 0.080, "furnace": 1.21, "ballbeam": 0.045}
# Episodes to train on and to forecast, their rows, and the rows that a forecast is given.
TRAINED, TESTED, ROWS, GIVEN = 15, 10, 30, 10


def pendulum(seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Episodes of its angle and speed (episodes, rows, 2), and of the torque."""
    rng, count = np.random.default_rng(seed), TRAINED + TESTED
    x, u = [rng.uniform(-1, 1, (count, 2)) * [2, 1]], rng.uniform(-2, 2, (count, ROWS, 1))
    for t in range(ROWS - 1):
        angle, speed = x[-1].T
        speed = speed + 0.1 * (u[:, t, 0] - 9.8 * np.sin(angle) - 0.1 * speed)
        speed += 0.02 * rng.standard_normal(count)
        x.append(np.c_[angle + 0.1 * speed, speed])
    return torch.tensor(np.stack(x, 1)), torch.tensor(u)


class Decoder(nn.Module):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, outputs))

    def forward(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return self.net(x)


def episodes(bench: Bench, what: str, likelihood: nn.Module, data: tuple, seed: int) -> None:
    """The error of forecasts of y's mean, over that of its average."""
    (y, u, clean), model = data, tg.GPSSM(2, 1, likelihood=likelihood, inducing_points=30)
    fit = partial(
        tg.fit, bench.prepared(model), y[:TRAINED], u[:TRAINED], seed=seed, progress=False
    )
    seconds, posterior = bench.time(fit)
    ahead = posterior.forecast(y[TRAINED:, :GIVEN], u[TRAINED:], num_samples=200).mean
    truth = clean[TRAINED:, GIVEN:].flatten(0, 1)
    error = rmse(ahead, truth) / rmse(truth.mean(0), truth)
    bench.add(what=what, seed=seed, error=error, seconds=seconds)


def pixels(bench: Bench, seed: int) -> None:
    (x, u), grid = pendulum(seed), torch.linspace(-1.3, 1.3, 8, dtype=torch.float64)
    angle = x[..., 0, None, None]
    squares = (grid[:, None] - angle.sin()) ** 2 + (grid - angle.cos()) ** 2
    clean = (-squares / 0.245).exp().flatten(-2)
    data = clean + 0.05 * torch.randn_like(clean), u, clean
    episodes(bench, "8 x 8 pixels", tg.GaussianLikelihood(Decoder(64), 64), data, seed)


def counts(bench: Bench, seed: int) -> None:
    x, u = pendulum(seed)
    rates = (3 + x[..., :1]).exp()
    episodes(bench, "one count", tg.PoissonLikelihood(), (torch.poisson(rates), u, rates), seed)
    rates = (2 + x[..., :1] * torch.linspace(-1, 1, 12)).exp()
    likelihood = tg.PoissonLikelihood(tg.Affine(3, 12), 12)
    episodes(bench, "12 counts", likelihood, (torch.poisson(rates), u, rates), seed)


def sign(bench: Bench, seed: int) -> None:
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, 150), 4)
    clean = torch.tensor(lfilter([0, 0.15, 0.1], [1, -1.6, 0.8], u)[:, None] ** 2)
    y = clean + 0.05 * torch.randn_like(clean)
    for what, size, function in (("known", 2, lambda x, u: x[..., :1] ** 2), ("unknown", 4, None)):
        model = tg.GPSSM(size, 1, likelihood=tg.GaussianLikelihood(function), inducing_points=30)
        fit = partial(tg.fit, bench.prepared(model), y[:300], u[:300], seed=seed, progress=False)
        seconds, posterior = bench.time(fit)
        error = rmse(posterior.forecast(y[:300], u).mean, clean[300:]) / clean[300:].std()
        bench.add(what=f"squaring sensor, {what}", seed=seed, error=error, seconds=seconds)


class Deep(Kernel):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3))
        self.base = ScaleKernel(RBFKernel(ard_num_dims=3))

    def forward(self, a: torch.Tensor, b: torch.Tensor, diag: bool = False, **_: object):
        return self.base.forward(self.net(a), self.net(b), diag=diag)


def deep(bench: Bench, seed: int) -> None:
    """Sixty iterations with LBFGS; then four steps of Adam a sweep, for as many seconds."""
    (x, u), seconds = pendulum(seed), None
    y = x + 0.05 * torch.randn_like(x)
    for optimiser in ("LBFGS", "Adam"):
        torch.manual_seed(seed)
        likelihood, started = tg.GaussianLikelihood(output_dim=2), time.perf_counter()
        model = tg.GPSSM(2, 1, kernel=Deep(), likelihood=likelihood, inducing_points=30)
        learner = tg.PSAEM(model.to(bench.device), y[:TRAINED], u[:TRAINED], seed=seed)
        adam = torch.optim.Adam(model.parameters(), lr=0.03)
        while (
            learner.iteration < 60 if seconds is None else time.perf_counter() < started + seconds
        ):
            learner.step(maximize=seconds is None)
            for _ in range(0 if seconds is None else 4):
                adam.zero_grad()
                learner.loss().backward()
                adam.step()
        seconds = time.perf_counter() - started
        ahead = learner.posterior(10).forecast(y[TRAINED:, :5], u[TRAINED:], num_samples=200).mean
        truth = x[TRAINED:, 5:, 0].flatten()
        error = rmse(ahead[:, 0], truth) / truth.std()
        bench.add(what=f"deep kernel, {optimiser}", seed=seed, error=error, seconds=seconds)


def frozen(bench: Bench, seed: int) -> None:
    system, grid = systems.kink(0.08), torch.linspace(-3.15, 1.15, 100).double()[:, None]
    for what, noise in (("learned", None), ("known", system.process_noise)):
        likelihood = tg.GaussianLikelihood(noise=0.08).requires_grad_(False)
        model = tg.GPSSM(1, likelihood=likelihood, process_noise=noise, inducing_points=30)
        model.process_covariance.requires_grad_(noise is None)
        y = system.simulate(600, seed).y
        seconds, found = bench.time(partial(tg.fit, bench.prepared(model), y, progress=False))
        error = rmse(found(grid), system.transition(grid, None)) ** 2
        bench.add(what=f"kink, MSE of f, Q {what}", seed=seed, error=error, seconds=seconds)


def records(bench: Bench, seed: int) -> None:
    for name, published in PUBLISHED.items() if bench.options.data else ():
        split = datasets.load(name, bench.options.data)
        model = bench.prepared(tg.GPSSM(4, 1, inducing_points=30))
        seconds, found = bench.time(partial(tg.fit, model, *split[:2], seed=seed, progress=False))
        ahead, truth = found.forecast(split.y[: split.given], split.u), torch.tensor(split.truth)
        error = rmse(ahead.mean, truth)
        figures = {"over_published": error / published, "coverage": coverage(ahead, truth)}
        bench.add(what=name, seed=seed, error=error, seconds=seconds, **figures)


SECTIONS = {run.__name__: run for run in (pixels, counts, sign, deep, frozen, records)}

if __name__ == "__main__":
    arguments = parser(__doc__, seeds=5)
    arguments.add_argument("--data", type=Path, help="the folder of measured records")
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    results = Bench("latent", arguments.parse_args())
    warnings.simplefilter("ignore", tg.GPSSMWarning)
    for number in range(results.options.seeds):
        for section in results.options.only:
            torch.manual_seed(number)
            SECTIONS[section](results, number)
    results.table("what")
    ratios = [row["over_published"] for row in results.rows if row["what"] in [*PUBLISHED][:4]]
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(
            f"Over the published, but for the ball and beam: {mean:.3g}, at most {max(ratios):.3g}"
        )
