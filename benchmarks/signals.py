"""Plants with signals that look like bad readings, but are real."""

from collections.abc import Callable

import numpy as np
from datasets import Split, halves
from plants import steps
from scipy.signal import lfilter

ROWS = 800
Generator = np.random.Generator


def lag(u: np.ndarray, tau: float, delay: int = 0) -> np.ndarray:
    """Of gain one, from rest under the first input."""
    keep, late = np.exp(-1 / tau), np.r_[np.full(delay, u[0]), u][: len(u)]
    return u[0] + lfilter([0, 1 - keep], [1, -keep], late - u[0])


def noise(rng: Generator, size: float) -> np.ndarray:
    return size * rng.standard_normal(ROWS)


def switch(rng: Generator, on: int, off: int) -> np.ndarray:
    """On and off in turn, for about so many rows."""
    lengths = np.ceil(rng.uniform(0.5, 1.5, (ROWS, 2)) * [on, off]).astype(int).ravel()
    return np.resize([1.0, 0.0], len(lengths)).repeat(lengths)[:ROWS]


def pulses(rng: Generator, rate: float) -> np.ndarray:
    return 1.0 * (rng.random(ROWS) < rate)


def late(u: np.ndarray, rows: int) -> np.ndarray:
    return np.r_[np.full(rows, u[0]), u][: len(u)]


def heater(tau: float, delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        power = switch(rng, 60, 10) * (2000 + noise(rng, 10))
        return 15 + lag(power, tau, delay) / 200 + noise(rng, 0.1), power

    return simulate


def pump(delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        on = switch(rng, 50, 10)
        return late(on, delay) * (50 + noise(rng, 0.5)), on

    return simulate


def bolus(size: float, delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        dose = np.where(pulses(rng, 0.02), size, 1 + 0.1 * steps(rng, ROWS, 15))
        return lag(dose, 5, delay) + noise(rng, 0.03), dose

    return simulate


def injections(delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        u = pulses(rng, 0.03) * rng.uniform(5, 10, ROWS)
        return late(u, delay) + noise(rng, 0.1), u

    return simulate


def valve(level: float, delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        u = np.where(switch(rng, 70, 8), 20 + 3 * steps(rng, ROWS, 9), level)
        return lag(u, 6, delay) + noise(rng, 0.2), u

    return simulate


def staircase(delay: int) -> Callable:
    def simulate(rng: Generator) -> tuple:
        u = steps(rng, ROWS, 12)
        return 2 * late(u, delay), u

    return simulate


def clipped(rng: Generator) -> tuple:
    u = steps(rng, ROWS, 15)
    return (lag(u, 3) + noise(rng, 0.03)).clip(-0.5, 0.6), u


def quantised(rng: Generator) -> tuple:
    u = steps(rng, ROWS, 25)
    return (20 + 3 * lag(u, 15, 6) + noise(rng, 0.05)).round(), u


def floods(rng: Generator) -> tuple:
    rain = rng.exponential(5, ROWS) * pulses(rng, 0.1)
    return 0.1 + lfilter([0, 0.2], [1, -0.3], rain**1.5) * np.exp(noise(rng, 0.15)), rain


def dry_spells(rng: Generator) -> tuple:
    rain = rng.exponential(5, ROWS) * pulses(rng, 0.06)
    return lfilter([0, 0, 0, 1], [1, -0.5], rain).round(1), rain


def sunshine(rng: Generator) -> tuple:
    sun = np.sin(2 * np.pi * np.arange(ROWS) / 24).clip(0) * (0.7 + 0.3 * steps(rng, ROWS, 24))
    return 5 * sun * (1 + noise(rng, 0.03)), sun


def counts(rng: Generator) -> tuple:
    u = steps(rng, ROWS, 20)
    return 1.0 * rng.poisson(np.exp(1.5 * lag(u, 4) - 0.5)), u


def closed_on_sundays(rng: Generator) -> tuple:
    u = steps(rng, ROWS, 5)
    return (100 + 5 * lag(u, 2) + noise(rng, 1)) * (np.arange(ROWS) % 7 != 6), u


def emptied_tank(rng: Generator) -> tuple:
    inflow, drain, level = 1 + 0.3 * steps(rng, ROWS, 10), pulses(rng, 0.025), [0.0]
    for t in range(ROWS - 1):
        level.append(0.0 if drain[t] else level[-1] + inflow[t])
    return level + noise(rng, 0.1), np.c_[inflow, drain]


def backlash(rng: Generator) -> tuple:
    u, position = lag(steps(rng, ROWS, 14), 5), [0.0]
    for wanted in u[:-1]:
        position.append(np.clip(position[-1], wanted - 0.15, wanted + 0.15))
    return np.array(position), u


def curtailed(rng: Generator) -> tuple:
    wind, limit = 5 + 2 * lag(noise(rng, 3), 6), np.where(switch(rng, 90, 25), 9.0, 4.0)
    return np.minimum(wind + noise(rng, 0.1), limit), np.c_[wind, limit]


def thermostat(rng: Generator) -> tuple:
    y, on, errors = [20.0], [1.0], noise(rng, 0.03)
    for t in range(ROWS - 1):
        y.append(y[-1] + 0.05 * (10 + 12 * on[max(0, t - 3)] - y[-1]) + errors[t])
        on.append(1.0 if y[-1] < 20 else 0.0 if y[-1] > 21 else on[-1])
    return np.array(y), np.array(on) * (1500 + noise(rng, 8))


def step_test(rng: Generator) -> tuple:
    u = 1.0 * (np.arange(ROWS) % 400 >= 150)
    return 5 * lag(u, 1, 30) + noise(rng, 0.05), u


def reversing(rng: Generator) -> tuple:
    u = np.where(switch(rng, 60, 9), 1 + 0.05 * steps(rng, ROWS, 6), -1.0)
    return lag(u, 8, 20) + noise(rng, 0.02), u


def standby_pump(rng: Generator) -> tuple:
    u = np.c_[switch(rng, 90, 12) * (30 + noise(rng, 0.3)), steps(rng, ROWS, 10)]
    return lag(u @ [0.05, 1], 10, 18) + noise(rng, 0.05), u


def hammer(rng: Generator) -> tuple:
    u = 50 * pulses(rng, 0.015) + noise(rng, 0.2)
    return lfilter([0, 1], [1, -1.2, 0.85], u) + noise(rng, 0.2), u


def full_scale(rng: Generator) -> tuple:
    u = np.where(pulses(rng, 0.01).cumsum() % 3 == 2, 65535, 3000 + 2000 * steps(rng, ROWS, 8))
    return lag(u, 4) / 1000 + noise(rng, 0.1), u


SIGNALS: dict[str, Callable] = {
    "slow_room": heater(100, 0),
    "late_heater": heater(3, 25),
    "late_oven": heater(30, 40),
    "pump": pump(1),
    "late_pump": pump(10),
    "pipeline": pump(35),
    "bolus": bolus(10, 0),
    "late_bolus": bolus(10, 20),
    "bolus_of_99": bolus(99, 4),
    "injections": injections(1),
    "late_injections": injections(12),
    "valve_shut": valve(0, 0),
    "late_valve_open": valve(100, 22),
    "valve_at_99": valve(99.9, 9),
    "staircase": staircase(1),
    "late_staircase": staircase(15),
    **{
        own.__name__: own
        for own in (
            *(clipped, quantised, floods, dry_spells, sunshine, counts, closed_on_sundays),
            *(emptied_tank, backlash, curtailed, thermostat, step_test, reversing, standby_pump),
            *(hammer, full_scale),
        )
    },
}


def simulate(name: str, seed: int) -> Split:
    y, u = SIGNALS[name](np.random.default_rng(seed))
    return halves(y.reshape(ROWS, -1), u.reshape(ROWS, -1))
