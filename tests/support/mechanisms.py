"""Small physical systems, simulated by SciPy."""

import numpy as np
import torch
from references import Kalman
from scipy import integrate, linalg

import torchgpssm as tg

SPRING = {"k": 4.0, "c": 0.6}


def fit(model, y, u=None, **options):
    return tg.fit(model, y, u, progress=False, **options)


def spring(x, u, p):
    position, speed = x.unbind(-1)
    return torch.stack([speed, u[..., 0] - p.k * position - p.c * speed], -1)


def spring_model(derivative=spring, **options):
    states = options.pop("states", {"position": tg.Free(0.3), "speed": tg.Free(0.0)})
    parameters = options.pop("parameters", {"k": tg.Positive(2.0), "c": tg.Positive(1.0)})
    return tg.Physics(derivative, states, parameters, input_dim=1, **options)


def spring_path(time, u, k=4.0, c=0.6, first=(0.5, 0.0), drag=0.0, linear=False):
    """The states (T, 2)."""
    x = [np.array(first)]
    for t in range(len(time) - 1):

        def slope(now, s, t=t):
            push = np.interp(now, time, u) if linear else u[t]
            return [s[1], push - k * s[0] - c * s[1] - drag * np.sin(3 * s[0])]

        run = integrate.solve_ivp(slope, time[t : t + 2], x[-1], "DOP853", rtol=1e-10, atol=1e-12)
        x.append(run.y[:, -1])
    return np.array(x)


def spring_record(rows=120, seed=0, noise=0.02, uneven=False, **options):
    """y, u and the times."""
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.uniform(0.03, 0.5, rows)) if uneven else 0.2 * np.arange(rows)
    u = rng.uniform(-2, 2, rows).repeat(6)[:rows]
    return spring_path(time, u, **options)[:, 0] + noise * rng.normal(size=rows), u, time


def spring_kalman(k, c, rate, noise, first, variance, interval=0.2):
    """The exact discretisation, by Van Loan's method, with process noise on the speed."""
    A = np.array([[0, 1], [-k, -c]])
    step = linalg.expm(interval * np.block([[A, np.array([[0], [1]])], [np.zeros((1, 3))]]))
    both = linalg.expm(interval * np.block([[-A, np.diag([0, rate])], [0 * A, A.T]]))
    Q = step[:2, :2] @ both[:2, 2:]
    return Kalman(step[:2, :2], step[:2, 2:], [[1, 0]], Q, noise, first, variance * np.eye(2))


def cooling(**options):
    parameters = options.pop("parameters", {"rate": tg.Positive(0.3)})
    derivative = options.pop("derivative", lambda x, u, p: -p.rate * x)
    return tg.Physics(
        derivative, options.pop("states", {"heat": tg.Free(8.0)}), parameters, **options
    )


def cooling_record(rows=30, seed=0):
    return 10 * np.exp(-0.1 * np.arange(rows)) + 0.1 * np.random.default_rng(seed).normal(size=rows)
