"""Fits whose cost `physics.py` measures. A job prepares its data, and returns the fit."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import datasets
import numpy as np
import torch
from designs import Design, battery, subjects
from gpytorch.kernels import MaternKernel, RBFKernel
from mechanisms import MECHANISMS, pendulum
from scipy import linalg, signal

import torchgpssm as tg

fit = partial(tg.fit, progress=False)
Work = Callable[[], tg.Posterior]


def small(name: str) -> Work:
    system = MECHANISMS[name]
    (y, u), starts = system.simulate(0), system.starts(np.random.default_rng(0))
    return lambda: fit(system.model(starts), y, u if u.size else None, time=system.time)


def designed(design: Design) -> Work:
    (y, u), starts = design.simulate(0), design.starts(np.random.default_rng(0))
    return lambda: fit(design.model(starts), y, u, time=design.time)


def long_pendulum(rows: int) -> Work:
    system = pendulum(rows)
    (y, u), starts = system.simulate(0, 2), system.starts(np.random.default_rng(0))
    return lambda: fit(system.model(starts), y, u, time=system.time)


def long_forecast(steps: int = 10_000) -> Work:
    """Of a fitted pendulum, with 1,000 paths. The result itself takes 80 MB."""
    system, posterior = MECHANISMS["pendulum"], small("pendulum")()
    u = np.resize(system.simulate(0)[1], (steps, 1))

    def work() -> tg.Posterior:
        posterior.forecast(None, u, time=float(system.time[1] - system.time[0]))
        return posterior

    return work


def experiments(count: int) -> Work:
    """Of a lag, each with 20 rows and a first state of its own."""
    rng, pole = np.random.default_rng(0), np.exp(-0.2)
    u = rng.uniform(0, 2, (count, 4)).repeat(5, 1)
    x = signal.lfilter([0, 2 * (1 - pole)], [1, -pole], u, zi=rng.normal(size=(count, 1)))[0]
    y, parameters = x + 0.05 * rng.normal(size=x.shape), {"gain": 1.0, "tau": 3.0}

    def model() -> tg.Physics:
        free = {name: tg.Positive(start) for name, start in parameters.items()}
        return tg.Physics(
            lambda x, u, p: (p.gain * u - x) / p.tau, {"x": tg.Free(0.0)}, free, input_dim=1
        )

    return lambda: fit(model(), list(y), list(u), time=1.0)


def missing_drag() -> Work:
    """A lag whose loss is not linear, on 1,000 rows."""
    rng, x = np.random.default_rng(0), [0.0]
    u = rng.uniform(-2, 2, 100).repeat(10)
    for push in u.repeat(20):
        x.append(x[-1] + 0.01 * (push - 0.5 * x[-1] - 0.4 * np.tanh(3 * x[-1])))
    y = np.array(x[:-1:20]) + 0.02 * rng.normal(size=1000)

    def model() -> tg.Physics:
        return tg.Physics(
            lambda x, u, p: p.gain * u - 0.5 * x,
            {"x": tg.Free(0.0)},
            {"gain": tg.Positive(0.7)},
            input_dim=1,
            unknown={"x": RBFKernel(active_dims=[0])},
        )

    return lambda: fit(model(), y, u, time=0.2)


def chain(size: int = 20) -> Work:
    """Rooms in a row, all measured. Each has its own loss, and its own link to the one before."""
    rng = np.random.default_rng(0)
    loss, link = rng.uniform(0.1, 0.3, size), rng.uniform(1.5, 2.5, size)
    slopes = np.diag(np.append(0, -loss - link)) + np.diag(link, -1)
    step, u, x = linalg.expm(0.5 * slopes)[1:], rng.uniform(0, 2, 20).repeat(10), [np.zeros(size)]
    for push in u[:-1]:
        x.append(step @ np.append(push, x[-1]))
    y, names = np.array(x) + 0.01 * rng.normal(size=(len(u), size)), [*map(str, range(size))]

    def derivative(x, u, p):
        loss, link = (torch.stack([p[kind + name] for name in names]) for kind in ("loss", "link"))
        return link * (torch.cat([u, x[..., :-1]], -1) - x) - loss * x

    def model() -> tg.Physics:
        starts = {f"loss{n}": 0.3 for n in names} | {f"link{n}": 1.5 for n in names}
        free = {name: tg.Positive(start) for name, start in starts.items()}
        return tg.Physics(derivative, dict.fromkeys(names, 0.0), free, input_dim=1, observe=names)

    return lambda: fit(model(), y, u, time=0.5)


def boehm(folder: Path) -> Work:
    """STAT5's dimers (Boehm et al., 2014), at the values that the PEtab collection publishes."""
    table = np.loadtxt(folder / "boehm.csv", delimiter=",", skiprows=1)
    published = {"decay": 0.026983, "out_mixed": 1.0068e-5, "out_same": 0.00617}
    published |= {"in_mixed": 0.016368, "in_same": 97749.38, "rate": 15766.507}
    first = {"A": 207.6 * 0.693, "B": 207.6 * 0.307, "epo": 1.0}
    first |= {place + pair: 0.0 for place in ("", "nuclear ") for pair in ("AA", "AB", "BB")}

    def derivative(x, u, p):
        (a, b, epo), dimers, nuclear = x[..., :3].unbind(-1), x[..., 3:6], x[..., 6:]
        made = (1.25e-7 * p.rate * epo)[..., None] * torch.stack([a * a, a * b, b * b], -1)
        imported = torch.stack([p.in_same, p.in_mixed, p.in_same]) * dimers
        exported = torch.stack([p.out_same, p.out_mixed, p.out_same]) * nuclear
        volumes = 0.45 / 1.4
        freed = (volumes * exported - made) @ x.new_tensor([[2, 0], [1, 1], [0, 2]])
        fading = -p.decay * epo[..., None]
        return torch.cat([freed, fading, made - imported, imported / volumes - exported], -1)

    def observe(x, u, p):
        (a, b, _, aa, ab, bb), share = x[..., :6].unbind(-1), 0.107
        active = torch.stack([ab + 2 * share * aa, ab + 2 * (1 - share) * bb], -1)
        total = active + torch.stack([share * a, (1 - share) * b], -1)
        return 100 * torch.cat([active / total, total[..., :1] / total.sum(-1, keepdim=True)], -1)

    noise = np.array([3.852612, 6.591478, 3.152713]) ** 2
    model = partial(tg.Physics, derivative, first, published, observe=observe, noise=noise)
    return lambda: fit(model(), table[:, 1:], time=table[:, 0])


def tank_terms() -> dict[str, MaternKernel]:
    return {
        "upper_level": MaternKernel(ard_num_dims=2, active_dims=[0, 2]),
        "lower_level": MaternKernel(ard_num_dims=2, active_dims=[0, 1]),
    }


def tank_levels(x, u, p):
    """Torricelli's law. A share of what the upper tank spills reaches the lower one."""
    upper, lower = x.clamp_min(1e-3).unbind(-1)
    filling, draining = p.pump * u[..., 0], p.upper * upper.sqrt()
    spilled = (filling - draining).clamp_min(0) * ((upper - 10) / 0.1).sigmoid()
    net = p.coupling * draining + p.caught * spilled - p.lower * lower.sqrt()
    lost = net.clamp_min(0) * ((lower - p.brim) / 0.1).sigmoid()
    return torch.stack([filling - draining - spilled, net - lost], -1)


def tanks_model(y0: float, **options) -> tg.Physics:
    return tg.Physics(
        tank_levels,
        {"upper_level": tg.Free(5.0, 0, 10.5), "lower_level": tg.Free(y0)},
        {name: tg.Positive(0.05) for name in ("pump", "upper", "lower")}
        | {"coupling": tg.Positive(1.0), "caught": tg.Free(0.5, 0, 2), "brim": tg.Free(10.0, 9, 15)}
        | {"offset": tg.Free(0.0)},
        input_dim=1,
        observe=lambda x, u, p: (x[..., 1] + p.offset).clamp_max(10.0),
        **options,
    )


def both_tanks(folder: Path) -> Work:
    (y,), (u,), *_ = datasets.load("tanks", folder)
    return lambda: fit(tanks_model(float(y[0, 0]), unknown=tank_terms()), y, u, time=4.0)


# Another checkout may lack what these use.
JOBS_OF_DESIGNS: dict[str, Callable[[], Work]] = {
    **{f"{count} subjects": partial(designed, subjects(count)) for count in (30, 300)},
    **{
        f"table: {own}": partial(designed, battery(20, own)) for own in ("none", "fixed", "learned")
    },
}
JOBS: dict[str, Callable[[], Work]] = {
    **{name: partial(small, name) for name in (*[*MECHANISMS][:6], "Robertson, stiff")},
    **{f"{rows} rows": partial(long_pendulum, rows) for rows in (1000, 10_000, 100_000)},
    **{f"{count} experiments": partial(experiments, count) for count in (30, 300)},
    "a GP on one state": missing_drag,
    "20 states": chain,
    "a long forecast": long_forecast,
    **JOBS_OF_DESIGNS,
}
JOBS_ON_DATA: dict[str, Callable[[Path], Work]] = {"Boehm": boehm, "a GP on both tanks": both_tanks}
