"""Simulated plants on which `identify` is developed and checked, apart from any measured record."""

from typing import NamedTuple

import numpy as np
from datasets import Split, halves
from scipy.signal import butter, cheby1, cheby2, lfilter

LINEAR = (
    *("resonant", "thermal", "disturbed", "two_by_two", "drifting", "feedback", "random"),
    *("flexible", "two_delays", "daily", "wandering_inputs"),
    *("building", "kiln", "swept", "slow_input", "beyond", "short_record"),
)
NONLINEAR = (
    *("hammerstein", "wiener", "duffing", "reactor"),
    *("overflow", "pendulum", "friction", "rectified", "sandwich", "catchment", "cell"),
    *("quiet", "valve"),
)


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
    elif name == "flexible":  # five lightly damped modes
        u = rng.standard_normal(rows)
        angles = np.array([0.15, 0.5, 0.9, 1.5, 2.2]) * rng.uniform(0.9, 1.1, 5)
        modes = [lfilter([0, np.sin(a)], [1, -1.96 * np.cos(a), 0.98**2], u) for a in angles]
        y = rng.choice([-1, 1], 5) @ modes + 0.2 * noise
    elif name == "two_delays":
        u = np.stack([steps(rng, rows, 3), steps(rng, rows, 9)], axis=1)
        y = lfilter([0, 0, 1], [1, -0.7], u[:, 0]) + 0.1 * noise
        y += lfilter([0] * 19 + [0.4], [1, -0.9], u[:, 1])
    elif name == "daily":  # a heated room, which people use for nine hours a day
        u, hour = steps(rng, rows, 7), np.arange(rows) % 24
        y = lfilter([0, 0.2], [1, -0.8], u + 2 * ((hour >= 8) & (hour < 17))) + 0.05 * noise
    elif name == "wandering_inputs":  # a disturbed process, whose five inputs go to new places
        u = lfilter([0.1], [1, -0.995], rng.standard_normal((rows, 5)), axis=0)
        u += lfilter([0.2], [1, -0.8], rng.standard_normal((rows, 5)), axis=0)
        y = lfilter([0, 0.02], np.poly([0.9, 0.8]), u @ [1, -0.5, 0.2, 0, 0])
        y += lfilter([0.01], np.poly([0.97, 0.8]), noise)
    elif name == "building":  # heated against the weather, with gains that nobody measures
        weather = lfilter([0.02], np.poly([0.97, 0.8]), rng.standard_normal(rows))
        u = np.c_[weather, steps(rng, rows, 16) > 0]
        gains = lfilter([0.06], [1, -0.99], rng.standard_normal(rows))
        y = lfilter([0, 0.04, -0.036], np.poly([0.98, 0.8]), u @ [1, 2] + gains) + 0.02 * noise
    elif name == "kiln":  # a quick response, on a feed whose moisture changes slowly
        u = np.stack([steps(rng, rows, 10), steps(rng, rows, 25)], axis=1)
        moisture = lfilter([0.0008], np.poly([0.985, 0.95]), rng.standard_normal(rows))
        y = lfilter([0, 0.3], [1, -0.7], u @ [1, -0.6]) + 3 * moisture + 0.05 * noise
    elif name == "swept":  # a stiffening resonance, under a tone that sweeps up again and again
        u = np.sin(np.cumsum(0.05 + 0.3 * (np.arange(rows) / 370 % 1)))
        y, position, speed = np.empty(rows), 0.0, 0.0
        for t in range(rows):
            y[t] = position + 0.03 * noise[t]
            for _ in range(4):
                speed += 0.04 * (0.2 * u[t] - 0.1 * speed - position - 0.15 * position**3)
                position += 0.04 * speed
    elif name == "slow_input":  # a slow lag, with no dead time, behind a smooth input
        u = lfilter(*butter(2, 0.015), 8 * rng.standard_normal(rows))
        y = lfilter([0, 0.04], [1, -0.96], u) + lfilter([0.02], [1, -0.95], noise)
    elif name == "beyond":  # it is linear and disturbed, and the test drives it twice as hard
        u = steps(rng, rows, 10) * np.where(np.arange(rows) < rows // 2, 1, 2.2)
        y = lfilter([0, 0.05, 0.03], [1, -1.4, 0.48], u) + 0.03 * noise
        y += lfilter([0.025], [1, -0.98], rng.standard_normal(rows))
    elif name == "short_record":  # three inputs and two disturbed outputs, on 140 rows
        rows = rows * 7 // 25
        u = np.stack([steps(rng, rows, hold) for hold in (4, 9, 20)], axis=1)
        y = lfilter([0, 0.2], [1, -0.8], u @ rng.normal(size=(3, 2)), axis=0)
        y += lfilter([0.05], [1, -0.96], rng.standard_normal((rows, 2)), axis=0)
    elif name == "quiet":  # a soft limit before the dynamics, a bent sensor after, and little noise
        u = 1.5 * steps(rng, rows, 6)
        inner = lfilter([0, 0.1, 0.08], [1, -1.45, 0.63], u / np.sqrt(1 + u**2))
        y = np.expm1(0.5 * inner) + 0.001 * noise
    elif name == "valve":  # a mild bend, which the test follows a little further
        u = steps(rng, rows, 8) * np.where(np.arange(rows) < rows // 2, 1, 1.6)
        y = lfilter([0, 0.15], [1, -0.85], u + 0.15 * u**2) + 0.04 * noise
    elif name == "overflow":  # two tanks in series with square-root outflows, nearly noise-free
        u = 1 + 0.8 * lfilter([0.3], [1, -0.7], steps(rng, rows, 22))
        y, upper, lower = np.empty(rows), 0.5, 0.5
        for t in range(rows):
            y[t] = lower + 0.003 * noise[t]
            upper, flow = upper + 0.05 * (0.8 * u[t] - upper**0.5), 0.05 * upper**0.5
            lower = min(1.0, lower + flow + 0.5 * max(0, upper - 1) - 0.05 * lower**0.5)
            upper = min(upper, 1.0)
    elif name == "pendulum":  # it swings widely, and is seen through its angle alone
        u = 0.6 * steps(rng, rows, 8)
        y, angle, speed = np.empty(rows), 0.0, 0.0
        for t in range(rows):
            y[t] = angle + 0.02 * noise[t]
            for _ in range(6):
                speed += 0.05 * (u[t] - 0.35 * speed - np.sin(angle))
                angle += 0.05 * speed
    elif name == "friction":  # a motor's speed under dry friction, nearly noise-free
        u = lfilter(*butter(2, 0.1), 3 * rng.standard_normal(rows))
        y, current, speed = np.empty(rows), 0.0, 0.0
        for t in range(rows):
            y[t] = speed + 0.003 * noise[t]
            speed += 0.15 * (current - 0.3 * speed - 0.5 * np.tanh(8 * speed))
            current += 0.5 * (u[t] - current)
    elif name == "rectified":  # a diode between two filters, nearly noise-free
        u = rng.standard_normal(rows)
        inner = lfilter(*butter(2, 0.15), 3 * u)
        y = lfilter(*butter(2, 0.25), np.minimum(inner, 0.2 + 0.1 * inner)) + 0.003 * noise
    elif name == "sandwich":  # a soft limit between two sharp filters of third order
        u = lfilter(*butter(4, 0.4), rng.standard_normal(rows))
        inner = lfilter(*cheby1(3, 0.5, 0.15), 3 * u)
        y = lfilter(*cheby2(3, 40, 0.3), -np.logaddexp(-5 * inner, -2) / 5) + 0.002 * noise
    elif name == "catchment":  # rare rain runs off in proportion to how wet the soil is
        u = rng.exponential(1, rows) * (rng.random(rows) < 0.3)
        wetness = lfilter([0.05], [1, -0.95], u)
        fallen = u * np.exp(0.3 * rng.standard_normal(rows))
        y = lfilter([0, 1, -0.8], np.poly([0.6, 0.95]), fallen * wetness**2) + 0.01 * noise
    elif name == "cell":  # a store that runs down; the test starts full again, under a heavier load
        u = lfilter([0.4], [1, -0.6], steps(rng, rows, 3)) - 0.25
        u[rows // 2 :] = 1.3 * u[rows // 2 :]
        loads, volts = np.split(u[:, None], [rows // 2]), []
        for load in loads:
            charge = 1 + load.cumsum(0) * 5 / rows
            level = 3 + charge - 0.3 * np.exp(-6 * charge)
            volts.append(level + 0.2 * load + lfilter([0, 0.02], [1, -0.9], load, axis=0))
        y = np.concatenate(volts) + 0.003 * noise[:, None]
        return Split([y[: rows // 2]], [loads[0]], y[rows // 2 :], loads[1], 30)
    else:
        raise ValueError(f"Unknown plant {name!r}.")
    return halves(y.reshape(rows, -1), u.reshape(rows, -1))


class Loop(NamedTuple):
    """A plant y = numerator / denominator · u + disturbance, under a controller.

    Attributes:
        gains: proportional and integral. None is a relay with hysteresis.
        hold, dither: the rows for which a set point lasts, and the noise that is added to u.
        push, drift, noise: a disturbance on u with its pole, a random walk on y, and y's noise.
    """

    numerator: list[float]
    denominator: list[float]
    gains: tuple[float, float] | None
    hold: int
    dither: float = 0.0
    push: tuple[float, float] = (0.0, 0.0)
    drift: float = 0.0
    noise: float = 0.02


LOOPS = {
    "pi_loop": Loop([0, 0.3], [1, -0.85], (0.6, 0.12), 120, drift=0.02),
    "upright": Loop([0, 0.4], [1, -1.08], (1.0, 0.0), 25, push=(0.06, 0.0)),
    "tank_level": Loop([0, 0.1], [1, -1.0], (2.0, 0.1), 60, push=(0.1, 0.9)),
    "slow_loop": Loop([0] * 5 + [0.03], [1, -1.65, 0.68], (0.7, 0.06), 80, push=(0.05, 0.95)),
    "dithered": Loop([0, 0.2, 0.1], [1, -1.3, 0.6], (0.5, 0.1), 0, 0.2, (0.15, 0.8)),
    "thermostat": Loop([0, 0, 0.08], [1, -0.93], None, 0, push=(0.03, 0.97), noise=0.01),
}
SERIES = ("wandering_cycle", "chaotic_map")


def closed_loop(name: str, seed: int, rows: int = 600) -> tuple[np.ndarray, np.ndarray]:
    """y and u, each (rows, 1)."""
    loop, rng = LOOPS[name], np.random.default_rng(seed)
    b, a = (np.pad(side, (0, 8 - len(side)))[1:] for side in loop[:2])
    wanted = steps(rng, rows, loop.hold) if loop.hold else np.zeros(rows)
    push = lfilter([loop.push[0]], [1, -loop.push[1]], rng.standard_normal(rows))
    offset = loop.drift * rng.standard_normal(rows).cumsum() + loop.noise * rng.standard_normal(
        rows
    )
    y, u, integral = np.zeros(rows), np.zeros(rows), 0.0
    inputs, outputs = np.zeros(len(b)), np.zeros(len(a))
    for t in range(rows):
        outputs = np.append(b @ inputs - a @ outputs, outputs[:-1])
        y[t] = outputs[0] + offset[t]
        integral += (error := wanted[t] - y[t])
        if loop.gains is None:
            u[t] = np.sign(error) if abs(error) > 0.2 else u[t - 1] or 1.0
        else:
            u[t] = np.dot(loop.gains, [error, integral]) + loop.dither * rng.standard_normal()
        inputs = np.append(u[t] + push[t], inputs[:-1])
    return y[:, None], u[:, None]


def series(name: str, seed: int) -> tuple[np.ndarray, int]:
    """y (rows, 1) with no input, and the rows to train on."""
    rng = np.random.default_rng(seed)
    if name == "wandering_cycle":
        phase = np.cumsum(2 * np.pi / 13 + 0.12 * rng.standard_normal(450))
        return (np.sin(phase) + 0.1 * rng.standard_normal(450))[:, None], 150
    y = [rng.uniform(0.2, 0.8)]
    for _ in range(239):  # Ricker's map
        y.append(y[-1] * np.exp(3 * (1 - y[-1]) + 0.03 * rng.standard_normal()))
    return np.array(y)[100:, None], 40
