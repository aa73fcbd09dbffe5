"""The measured records and their splits; docs/benchmarks.md says where to get each file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat

USUAL = (
    *("actuator", "ballbeam", "drive", "dryer", "furnace", "tanks", "tclab", "heating", "arm"),
    *("powerplant", "glass", "cdplayer", "ph", "exchanger", "evaporator", "steam", "ced"),
    *("generator", "debutanizer", "runoff", "battery", "ship"),
)
DESIGN, CONFIRMATION = USUAL[::2], USUAL[1::2]
LONG = ("silverbox", "wiener_hammerstein", "mirror")
# The file, and the columns of the inputs and of the outputs.
DAISY = {
    "heating": ("heating", [1], [2]),
    "arm": ("robotArm", [0], [1]),
    "powerplant": ("powplant", range(1, 6), range(6, 9)),
    "glass": ("glassfurnace", range(1, 4), range(4, 10)),
    "cdplayer": ("cdplayer", [0, 1], [2, 3]),
    "ph": ("pHdata", [1, 2], [3]),
    "exchanger": ("exchanger", [1], [2]),
    "evaporator": ("evaporator", range(3), range(3, 6)),
    "steam": ("steamgen", range(1, 5), range(5, 9)),
}
# Where the first half is not what is trained on.
TRAINING_ROWS = {"tclab": 449, "powerplant": 150, "runoff": 5478}


class Split(NamedTuple):
    """Experiments to train on, and a test record whose first `given` outputs may set the state."""

    y_train: list[np.ndarray]
    u_train: list[np.ndarray]
    y: np.ndarray
    u: np.ndarray
    given: int

    @property
    def truth(self) -> np.ndarray:
        return self.y[self.given :]


def _table(values) -> np.ndarray:
    return np.array(values, float).reshape(len(values), -1)


def halves(y, u, rows: int | None = None) -> Split:
    """Train on the first `rows`, by default half, and simulate the rest from there."""
    y, u, rows = _table(y), _table(u), rows or len(y) // 2
    return Split([y[:rows]], [u[:rows]], y, u, rows)


def separate(runs: list[tuple], given: int) -> Split:
    """Each run is (y, u); the last is the test."""
    ys, us = ([_table(part) for part in parts] for parts in zip(*runs, strict=True))
    return Split(ys[:-1], us[:-1], ys[-1], us[-1], given)


def _averaged(time: np.ndarray, seconds: float, *channels: np.ndarray) -> tuple:
    """Each channel as means over so many seconds."""
    each = round(seconds / np.median(np.diff(time)))
    grid = np.arange(time[0], time[-1], seconds / each)
    grid = grid[: len(grid) - len(grid) % each].reshape(-1, each)
    return tuple(np.interp(grid, time, values).mean(1) for values in channels)


def _one_record(name: str, folder: Path) -> tuple:
    """y and u."""
    if name in DAISY:
        file, inputs, outputs = DAISY[name]
        table = loadmat(folder / f"{file}.mat")[file]
        return table[:, outputs], table[:, inputs]
    if name in ("actuator", "drive"):
        table = loadmat(folder / f"{name}.mat")
        return (table["p"], table["u"]) if name == "actuator" else (table["z1"], table["u1"])
    if name == "generator":
        return tuple(np.loadtxt(folder / f"generator_{part}.csv")[::500] for part in "yu")
    if name == "runoff":
        frame = pd.read_csv(folder / "camels_01031500.txt", sep=r"\s+")
        return frame["OBS_RUN"], frame[["PRCP", "TAIR"]]
    if name == "tclab":
        table = pd.read_csv(folder / "tclab.txt").to_numpy()
        return table[:, 3:5], table[:, 1:3]
    if name == "furnace":
        table = pd.read_csv(folder / "gas_furnace.csv").to_numpy()
    else:
        table = np.loadtxt(folder / ("debutanizer.txt" if name == "debutanizer" else f"{name}.dat"))
    return table[:, -1], table[:, :-1]


def _tail(path: Path, columns: list[str], start: int, cut: int, stop: int) -> Split:
    table = pd.read_csv(path)[columns].to_numpy()
    return separate([table[start:cut].T, table[cut:stop].T], 50)


def load(name: str, folder: Path) -> Split:
    if name == "tanks":
        frame = pd.read_csv(folder / "dataBenchmark.csv")
        return separate([(frame[f"y{part}"], frame[f"u{part}"]) for part in ("Est", "Val")], 50)
    if name == "ced":
        table = loadmat(folder / "ced_uniform.mat")
        parts = (("11", slice(400)), ("12", slice(400)), ("11", slice(400, None)))
        return separate(
            [(table[f"z{run}"][rows], table[f"u{run}"][rows]) for run, rows in parts], 10
        )
    if name == "battery":
        paths = (folder / f"battery_0C_{cycle}.mat" for cycle in ("cycle1", "us06"))
        logs = (loadmat(path, simplify_cells=True)["meas"] for path in paths)
        return separate(
            [_averaged(log["Time"], 1, log["Voltage"], log["Current"]) for log in logs], 50
        )
    if name == "ship":
        runs = []
        for rudder in (20, -20, 10, -10):
            frame = pd.read_csv(
                folder / f"kvlcc2_zz_{rudder}.dat", sep="\t", skiprows=3, header=None
            )
            table = frame.dropna().to_numpy()
            # The file's own stamps have too few digits.
            time = np.linspace(table[0, 0], table[-1, 0], len(table))
            runs.append(_averaged(time, 2, table[:, 8], table[:, 9]))
        return separate(runs, 20)
    if name == "silverbox":
        return _tail(folder / "SNLS80mV.csv", ["V2", "V1"], 40650, 105712, 127400)
    if name == "wiener_hammerstein":
        return _tail(folder / f"{name}.csv", ["yBenchMark", "uBenchMark"], 5200, 105200, 184000)
    if name == "mirror":
        runs = []
        for part, count in (("train", 6), ("test", 1)):
            y, u = (np.load(folder / f"fsm_{signal}_300mV_{part}.npy") for signal in "yu")
            runs += [(1e6 * y[..., run, 1], u[..., run, 1]) for run in range(count)]
        return separate(runs, 100)
    return halves(*_one_record(name, folder), TRAINING_ROWS.get(name))
