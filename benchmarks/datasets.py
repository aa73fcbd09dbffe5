"""Readers for the measured records; docs/benchmarks.md says where to get each file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

FIVE = ("actuator", "ballbeam", "drive", "dryer", "furnace")


class Split(NamedTuple):
    """Training data, and a test record whose first `given` outputs may set the state."""

    y_train: np.ndarray
    u_train: np.ndarray
    y: np.ndarray
    u: np.ndarray
    given: int


def read_csv(path: Path, columns: tuple[int, ...]) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns, ndmin=2)


def halves(y: np.ndarray, u: np.ndarray, share: float = 0.5) -> Split:
    """Train on the first part and simulate the rest from there."""
    cut = int(len(y) * share)
    return Split(y[:cut], u[:cut], y, u, cut)


def load(name: str, folder: Path) -> Split:
    if name in ("actuator", "drive"):
        table = loadmat(folder / f"{name}.mat")
        y, u = ("p", "u") if name == "actuator" else ("z1", "u1")
        return halves(table[y].astype(float), table[u].astype(float))
    if name in ("ballbeam", "dryer"):
        table = np.loadtxt(folder / f"{name}.dat")
        return halves(table[:, 1:], table[:, :1])
    if name == "furnace":
        table = read_csv(folder / "gas_furnace.csv", (0, 1))
        return halves(table[:, 1:], table[:, :1])
    if name == "tclab":
        table = read_csv(folder / "tclab.txt", (1, 2, 3, 4))
        return halves(table[:, 2:], table[:, :2], share=0.75)
    if name == "tanks":
        u, u_test, y, y_test = np.hsplit(read_csv(folder / "dataBenchmark.csv", (0, 1, 2, 3)), 4)
        return Split(y, u, y_test, u_test, 50)
    if name == "silverbox":
        u, y = np.hsplit(read_csv(folder / "SNLS80mV.csv", (0, 1))[40650:127400], 2)
        cut = int(0.75 * len(y))
        return Split(y[:cut], u[:cut], y[cut:], u[cut:], 50)
    raise ValueError(f"Unknown record {name!r}.")
