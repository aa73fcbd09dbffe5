"""Experiments as people run them, simulated without the library. Each is used as a `Mechanism`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchgpssm as tg


@dataclass
class Design:
    """Attributes:
    simulate: from a seed to y and u.
    model: from the starts, which are near the `guesses`.
    derived: by name, functions of the parameters whose intervals count too.
    """

    truth: dict[str, float]
    guesses: dict[str, float]
    time: np.ndarray
    simulate: Callable[[int], tuple[np.ndarray, np.ndarray]]
    model: Callable[[dict[str, float]], tg.Physics]
    derived: dict[str, Callable] = field(default_factory=dict)

    def starts(self, rng: np.random.Generator | None) -> dict[str, float]:
        return {k: v * (3 ** rng.uniform(-1, 1) if rng else 1) for k, v in self.guesses.items()}


def subjects(count: int = 6) -> Design:
    """Each has its dose and its own volume. The errors are in proportion to the level."""
    hours, ka, ke, cv = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24]), 1.5, 0.15, 0.1
    volumes, doses = np.linspace(20, 40, count), np.resize([100.0, 200.0, 400.0], count)
    curve = ka / (ka - ke) * (np.exp(-ke * hours) - np.exp(-ka * hours))

    def simulate(seed):
        y = np.outer(doses / volumes, curve)
        y *= 1 + cv * np.random.default_rng(seed).normal(size=y.shape)
        y[:, 0] = np.nan
        return y[..., None], np.repeat(doses, len(hours)).reshape(count, -1, 1)

    def slopes(x, u, p):
        absorbed = (p.ke + p.faster) * x[..., 0]
        return torch.stack([-absorbed, absorbed / p.V - p.ke * x[..., 1]], -1)

    def model(starts):
        return tg.Physics(
            slopes,
            {"gut": lambda u, p: u[..., 0], "blood": 0.0},
            {name: tg.Positive(start, each=name == "V") for name, start in starts.items()},
            input_dim=1,
            observe="blood",
            noise=lambda x, u, p: (p.cv * x[..., 1]) ** 2,
        )

    shared = {"faster": ka - ke, "ke": ke, "cv": cv}
    truth = shared | {
        "V[0]": volumes[0],
        f"V[{count - 1}]": volumes[-1],
        "half-life": np.log(2) / ke,
    }
    derived = {"half-life": lambda p: np.log(2) / p.ke}
    return Design(truth, shared | {"V": 30.0}, hours, simulate, model, derived)


def weekly_counts() -> Design:
    days, truth = 7.0 * np.arange(14), {"beta": 0.45, "gamma": 0.25, "reported": 0.3}

    def simulate(seed):
        def slopes(_, x):
            new = truth["beta"] * x[0] * x[1] / 1e4
            return [-new, new - truth["gamma"] * x[1]]

        well = solve_ivp(slopes, days[[0, -1]], [9990, 10], t_eval=days, rtol=1e-10, atol=1e-10).y[
            0
        ]
        counts = np.random.default_rng(seed).poisson(-truth["reported"] * np.diff(well))
        return np.append(np.nan, counts), np.zeros(0)

    def slopes(x, u, p):
        new = p.beta * x[..., 0] * x[..., 1] / 1e4
        return torch.stack([-new, new - p.gamma * x[..., 1], p.reported * new], -1)

    def model(starts):
        return tg.Physics(
            slopes,
            {"well": 9990.0, "ill": 10.0, "cases": 0.0},
            {name: tg.Positive(start) for name, start in starts.items()},
            observe=lambda x, u, p: x[..., 2].log(),
            likelihood=tg.PoissonLikelihood(),
            jump=lambda x, u, p: x * x.new_tensor([1.0, 1.0, 0.0]),
        )

    derived = {"R0": lambda p: p.beta / p.gamma}
    return Design(truth | {"R0": 1.8}, truth, days, simulate, model, derived)


def battery(knots: int = 8, table: str = "learned", rows: int = 300) -> Design:
    """Its voltage at rest is a `table` that is "learned" or "fixed", or else a straight line."""
    time, places = 3600 * np.arange(rows) / rows, np.linspace(0, 1, knots)
    volts = 3.4 + 0.8 * places - (0.4 * np.exp(-8 * places) if table != "none" else 0)
    truth = {"R": 0.05, "Rp": 0.03, "tau": 60.0}

    def simulate(seed):
        rng, pole, lag = np.random.default_rng(seed), np.exp(-time[1] / truth["tau"]), [0.0]
        u = np.resize(np.repeat([2.0, 0.0], 15), rows)
        for current in u[:-1]:
            lag.append(pole * lag[-1] + (1 - pole) * truth["Rp"] * current)
        charge = 1 - (u.cumsum() - u) * time[1] / 3600
        y = np.interp(charge, places, volts) - truth["R"] * u - lag
        return y + 0.003 * rng.normal(size=rows), u

    def slopes(x, u, p):
        return torch.stack([-u[..., 0] / 3600, (p.Rp * u[..., 0] - x[..., 1]) / p.tau], -1)

    def observe(x, u, p):
        values = p.volts if table == "learned" else volts
        rest = 3.4 + 0.8 * x[..., 0] if table == "none" else tg.interp(x[..., 0], places, values)
        return rest - p.R * u[..., 0] - x[..., 1]

    def model(starts):
        parameters = {name: tg.Positive(start) for name, start in starts.items()}
        if table == "learned":
            parameters["volts"] = tg.Free(np.full(knots, 3.7))
        states = {"charge": 1.0, "lag": 0.0}
        return tg.Physics(slopes, states, parameters, input_dim=1, observe=observe)

    entries = {f"volts[{i}]": volts[i] for i in (1, knots // 2, knots - 1)}
    return Design(truth | entries, truth, time, simulate, model)


DESIGNS = {"subjects": subjects(), "weekly counts": weekly_counts(), "battery": battery()}
