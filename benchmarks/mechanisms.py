"""Kinds of physical system with known parameters, simulated without the library."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchgpssm as tg


@dataclass
class Mechanism:
    """`slopes(x, u, p, m)` and `seen(x, p, m)` take lists of columns, and m is torch or NumPy."""

    slopes: Callable
    truth: dict[str, float]
    first: dict[str, float]
    time: np.ndarray
    seen: Callable
    noise: float = 0.0  # a standard deviation
    inputs: Callable = lambda rng, rows: np.zeros((rows, 0))
    process_noise: dict[str, float] = field(default_factory=dict)
    known_states: tuple[str, ...] = ()
    kind: str = "gaussian"
    hold: str = "constant"
    guesses: dict[str, float] = field(default_factory=dict)  # where starts are far from the truth
    is_stiff: bool = False

    def simulate(self, seed: int, substeps: int = 20) -> tuple[np.ndarray, np.ndarray]:
        """y and u, by Heun's method in fine steps, or by Radau's."""
        rng, p = np.random.default_rng(seed), SimpleNamespace(**self.truth)
        u, x = self.inputs(rng, len(self.time)), np.array([*self.first.values()])
        rates, states = np.array([self.process_noise.get(name, 0) for name in self.first]), [x]
        substeps *= 1 if self.process_noise else 4
        for t, h in enumerate(np.diff(self.time) / substeps):
            if self.is_stiff:
                slopes = partial(lambda _, x, u: self.slopes(x, u, p, np), u=u[t])
                run = solve_ivp(slopes, (0, h * substeps), x, "Radau", rtol=1e-8, atol=1e-12)
                states.append(x := run.y[:, -1])
                continue
            change = (u[t + 1] - u[t]) / substeps * (self.hold == "linear")
            for k in range(substeps):
                push = np.sqrt(rates * h) * rng.standard_normal(len(x))
                a = np.array(self.slopes(x, u[t] + k * change, p, np))
                b = np.array(self.slopes(x + h * a + push, u[t] + (k + 1) * change, p, np))
                x = x + h * (a + b) / 2 + push
            states.append(x)
        mean = np.transpose(self.seen(np.transpose(states), p, np))
        if self.kind == "poisson":
            return 1.0 * rng.poisson(np.exp(mean)), u
        draws = rng.standard_t(3, mean.shape) if self.kind == "t" else rng.normal(size=mean.shape)
        return mean + self.noise * draws, u

    def starts(self, rng: np.random.Generator | None) -> dict[str, float]:
        """Each parameter and process noise up to three times too large or small; or the truth."""
        values = (
            self.truth
            | self.guesses
            | {f"Q {name}": rate for name, rate in self.process_noise.items()}
        )
        return {k: v * (3 ** rng.uniform(-1, 1) if rng else 1) for k, v in values.items()}

    def model(self, starts: dict[str, float], **options) -> tg.Physics:
        likelihoods = {"poisson": tg.PoissonLikelihood, "t": tg.StudentTLikelihood}
        return tg.Physics(
            lambda x, u, p: torch.stack(self.slopes(x.unbind(-1), u.unbind(-1), p, torch), -1),
            {k: v if k in self.known_states else tg.Free(v) for k, v in self.first.items()},
            {name: tg.Positive(starts[name]) for name in self.truth},
            input_dim=self.inputs(np.random.default_rng(0), 20).shape[1],
            observe=lambda x, u, p: torch.stack(self.seen(x.unbind(-1), p, torch), -1),
            process_noise={name: tg.Positive(starts[f"Q {name}"]) for name in self.process_noise},
            likelihood=likelihoods[self.kind]() if self.kind in likelihoods else None,
            hold=self.hold,
            **options,
        )


def _steps(size: float, length: int) -> Callable:
    return lambda rng, rows: size * rng.uniform(-1, 1, (rows, 1)).repeat(length, 0)[:rows]


def _weather(rng: np.random.Generator, rows: int) -> np.ndarray:
    outside = 8 + 5 * np.sin(np.arange(rows) * np.pi / 24) + rng.normal(0, 0.3, rows).cumsum()
    return np.c_[outside, 2000.0 * (rng.random(rows).repeat(12)[:rows] < 0.5)]


def _house(x, u, p, m):
    flow = (x[1] - x[0]) / p.Ri
    return [((u[0] - x[0]) / p.Ro + flow) / p.Cw, (u[1] - flow) / p.Ci]


def _epidemic(x, u, p, m):
    """In the logs of the susceptible share and of the infected, which stay positive."""
    return [-p.beta * m.exp(x[1]) / 2000, p.beta * m.exp(x[0]) - p.gamma]


def _robertson(x, u, p, m):
    slow, back, fast = p.k1 * x[0], p.k3 * x[1] * x[2], 3e7 * x[1] * x[1]
    return [back - slow, slow - back - fast, fast]


def _first(x, p, m):
    return [x[0]]


def pendulum(rows: int = 400) -> Mechanism:
    return Mechanism(
        lambda x, u, p, m: [x[1], u[0] - p.g_l * m.sin(x[0]) - p.damping * x[1]],
        {"g_l": 5.0, "damping": 0.3},
        {"angle": 0.5, "speed": 0.0},
        0.1 * np.arange(rows),
        _first,
        0.02,
        _steps(1.5, 10),
    )


MECHANISMS = {
    "pendulum": pendulum(),
    "predator and prey": Mechanism(
        lambda x, u, p, m: [(p.a - p.b * x[1]) * x[0], (p.d * x[0] - p.c) * x[1]],
        {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
        {"prey": 33.0, "predator": 6.0},
        np.arange(40.0),
        lambda x, p, m: [m.log(x[0]), m.log(x[1])],
        0.2,
    ),
    "van der Pol": Mechanism(
        lambda x, u, p, m: [x[1], p.mu * (1 - x[0] ** 2) * x[1] - p.k * x[0]],
        {"mu": 1.5, "k": 2.0},
        {"x": 1.0, "v": 0.0},
        0.2 * np.arange(200),
        _first,
        0.15,
    ),
    "house, in seconds": Mechanism(
        _house,
        {"Ro": 0.018, "Ri": 0.002, "Cw": 1.4e7, "Ci": 1.6e6},
        {"wall": 22.0, "air": 22.0},
        1800.0 * np.arange(240),
        lambda x, p, m: [x[1]],
        0.04,
        _weather,
        {"wall": 3e-6},
        hold="linear",
    ),
    "drug, 11 uneven rows": Mechanism(
        lambda x, u, p, m: [-p.ka * x[0], p.ka * x[0] - p.ke * x[1]],
        {"ka": 1.5, "ke": 0.09, "volume": 4e5},
        {"gut": 4.0, "blood": 0.0},
        np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
        lambda x, p, m: [x[1] / p.volume],
        4e-7,
        known_states=("gut", "blood"),
    ),
    "reactor, Student-t": Mechanism(
        lambda x, u, p, m: [(u[0] + 1.2 - x[0]) / p.tau - p.rate * x[0] * x[0]],
        {"tau": 4.0, "rate": 0.3},
        {"concentration": 0.2},
        0.5 * np.arange(150),
        _first,
        0.02,
        _steps(1.0, 15),
        kind="t",
    ),
    "epidemic, Poisson": Mechanism(
        _epidemic,
        {"beta": 0.5, "gamma": 0.2},
        {"susceptible": 0.0, "infected": 2.0},
        np.arange(60.0),
        lambda x, p, m: [x[1] - 1.0],
        process_noise={"infected": 0.004},
        known_states=("susceptible",),
        kind="poisson",
    ),
    "stirred tank, Student-t with process noise": Mechanism(
        lambda x, u, p, m: [(p.gain * u[0] - x[0]) / p.tau],
        {"gain": 2.0, "tau": 3.0},
        {"level": 0.5},
        np.arange(120.0),
        _first,
        0.1,
        _steps(1.0, 8),
        {"level": 0.02},
        kind="t",
    ),
    "Robertson, stiff": Mechanism(
        _robertson,
        {"k1": 0.04, "k3": 1e4},
        {"a": 1.0, "b": 0.0, "c": 0.0},
        np.linspace(0, 10, 21),
        _first,
        0.001,
        known_states=("a", "b", "c"),
        is_stiff=True,
    ),
    "lag, with long gaps": Mechanism(
        lambda x, u, p, m: [(p.gain * u[0] - x[0]) / p.tau],
        {"gain": 2.0, "tau": 5.0},
        {"level": 1.0},
        np.arange(100.0) + 1000 * (np.arange(100) // 25),
        _first,
        0.05,
        _steps(1.0, 10),
        is_stiff=True,
    ),
    "chain, with a rate too fast to see": Mechanism(
        lambda x, u, p, m: [-p.slow * x[0], p.slow * x[0] - p.fast * x[1], p.fast * x[1]],
        {"slow": 0.1, "fast": 1e3},
        {"a": 10.0, "b": 0.0, "c": 0.0},
        np.arange(0, 41.0, 2),
        lambda x, p, m: [x[2]],
        0.1,
        known_states=("a", "b", "c"),
        guesses={"fast": 3.0},
        is_stiff=True,
    ),
}
