"""Simulated plants on which `identify` is developed and checked, apart from any measured record."""

import numpy as np
from datasets import Split, halves
from scipy.signal import butter, lfilter

LINEAR = ("resonant", "thermal", "disturbed", "two_by_two")
NONLINEAR = ("hammerstein", "wiener", "duffing", "reactor")


def steps(rng: np.random.Generator, rows: int, hold: int) -> np.ndarray:
    return np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]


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
