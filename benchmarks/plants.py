"""Simulated plants on which `identify` is developed and checked, apart from any measured record."""

import numpy as np
from datasets import Split, halves
from scipy.signal import butter, lfilter

LINEAR = ("resonant", "thermal", "disturbed", "two_by_two", "drifting", "feedback", "random")
NONLINEAR = ("hammerstein", "wiener", "duffing", "reactor")


def steps(rng: np.random.Generator, rows: int, hold: int) -> np.ndarray:
    return np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]


def random_linear(
    rng: np.random.Generator, noise: np.ndarray, colour: int
) -> tuple[np.ndarray, np.ndarray]:
    """One to four poles and a delay. The noise is white, the plant's own, slow, or mixed."""
    order, poles = rng.integers(1, 5), []
    while len(poles) < order:
        if order - len(poles) > 1 and rng.random() < 0.6:
            pole = rng.uniform(0.7, 0.98) * np.exp(1j * rng.uniform(0.1, 1))
            poles += [pole, pole.conjugate()]
        else:
            poles.append(rng.uniform(0.4, 0.97))
    denominator, u = np.poly(poles).real, steps(rng, len(noise), rng.choice([1, 3, 8]))
    y = lfilter([0] * rng.integers(1, 4) + [1, rng.uniform(-0.5, 1)], denominator, u)
    slow = lfilter([1], [1, -rng.uniform(0.8, 0.97)], noise)
    noise = (noise, lfilter([1], denominator, noise), slow, noise + 0.3 * slow)[colour]
    return y / y.std() + rng.choice([0.05, 0.15, 0.4]) * noise / noise.std(), u


def simulate(name: str, seed: int, rows: int = 1000) -> Split:
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(rows)
    if name == "resonant":
        u = rng.standard_normal(rows)
        y = lfilter([0, 0.2, 0.1], [1, -2 * 0.985 * np.cos(0.4), 0.985**2], u) + 0.3 * noise
    elif name == "thermal":  # two slow lags behind a dead time of 12 samples
        u = 50 + 40 * steps(rng, rows, 45)
        y = 60 + lfilter([0] * 12 + [0.002], np.poly([0.975, 0.9]), u - 50) + 0.3 * noise
    elif name == "disturbed":
        u = steps(rng, rows, 5)
        y = lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + lfilter([0.3], [1, -0.95], noise)
    elif name == "two_by_two":
        u = np.stack([steps(rng, rows, 12), steps(rng, rows, 7)], axis=1)
        slow = lfilter([0, 0.1], [1, -0.92], u @ [1, 0.4])
        fast = lfilter([0, 0.3], [1, -1.3, 0.6], u @ [-0.3, 1])
        y = np.stack([slow + 0.3 * fast, fast - slow], 1) + 0.05 * rng.standard_normal((rows, 2))
    elif name == "drifting":  # its offset is a random walk
        u = steps(rng, rows, 4)
        y = lfilter([0, 0.3, 0.2], [1, -1.3, 0.6], u) + 0.1 * noise
        y += 0.02 * rng.standard_normal(rows).cumsum()
    elif name == "feedback":  # a disturbed double integrator, which a controller steers
        wanted = lfilter([0.08], [1, -0.92], steps(rng, rows, 60))
        jitter = lfilter([0.05], np.poly([0.85, 0.85]), rng.standard_normal(rows))
        push = lfilter([0.04], [1, -0.95], rng.standard_normal(rows))
        y, u, position, speed = np.empty(rows), np.empty(rows), 0.0, 0.0
        for t in range(rows):
            y[t], u[t] = position + 0.005 * noise[t], wanted[t] - position - 5 * speed + jitter[t]
            speed += 0.025 * (u[t] + push[t])
            position += speed
    elif name == "random":
        y, u = random_linear(rng, noise, seed % 4)
    elif name == "hammerstein":
        u = 2 * steps(rng, rows, 6)
        dead_zone = np.sign(u) * np.clip(np.abs(u) - 0.5, 0, 1)
        y = lfilter([0, 0.2, 0.1], [1, -1.4, 0.6], dead_zone) + 0.05 * noise
    elif name == "wiener":
        u = steps(rng, rows, 4)
        inner = lfilter([0, 0.3, 0.2], [1, -1.3, 0.65], u)
        y = inner**2 + 0.3 * inner + 0.05 * noise
    elif name == "duffing":
        u = lfilter(*butter(2, 0.2), 2 * rng.standard_normal(rows))
        y, position, speed = np.empty(rows), 0.0, 0.0
        for t in range(rows):
            y[t] = position + 0.03 * noise[t]
            for _ in range(8):
                speed += 0.04 * (u[t] - 0.4 * speed - position - 0.5 * position**3)
                position += 0.04 * speed
    elif name == "reactor":  # bilinear, with process noise
        u = 0.55 + 0.45 * steps(rng, rows, 15)
        y, feed, product = np.empty(rows), 0.5, 0.2
        for t in range(rows):
            y[t] = product + 0.002 * noise[t]
            feed += 0.2 * (u[t] * (1 - feed) - 0.6 * feed) + 0.003 * rng.standard_normal()
            product += 0.2 * (0.6 * feed - (u[t] + 0.3) * product)
    else:
        raise ValueError(f"Unknown plant {name!r}.")
    return halves(y.reshape(rows, -1), u.reshape(rows, -1))
