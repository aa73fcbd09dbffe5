"""What the pictures share: colours, panels, bands, legends and time axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from torch import Tensor

from torchgpssm.data.arrays import as_tensor
from torchgpssm.data.columns import Columns
from torchgpssm.data.record import numbered
from torchgpssm.data.tables import Data, read_table
from torchgpssm.data.times import Clock, Times
from torchgpssm.model.description import describe
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.prediction import Prediction

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
SHADES = ("#C6DEEE", "#94C2DF", "#5CA3CE")
_UNITS = {"days": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}


def new_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.figure(figsize=(7, 3.5), layout="constrained").add_subplot()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return with_plain_labels(ax)


def with_plain_labels(ax: Axes) -> Axes:
    """Users' names may hold dollar signs, between which matplotlib would read mathematics."""
    for axis in (ax.xaxis, ax.yaxis, getattr(ax, "zaxis", ax.xaxis)):
        axis.label.set_parse_math(False)
    return ax


def new_panels(ax: Any, rows: int, columns: int, **shared: Any) -> np.ndarray:
    """(rows, columns) axes: those given, or a new figure's."""
    if ax is None:
        size = (max(7, 3.6 * columns), 0.8 + 2.2 * rows)
        ax = plt.figure(figsize=size, layout="constrained").subplots(rows, columns, **shared)
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax has {np.size(ax)} axes. Give plt.subplots({rows}, {columns})[1].")
    return np.reshape(np.array([*map(with_plain_labels, np.ravel(ax))], object), (rows, columns))


def with_legend(ax: Axes) -> Axes:
    """Above the axes, where it hides no data, in as many columns as fit their width."""
    labels = ax.get_legend_handles_labels()[1]
    if labels:
        # In small letters, with six more for each handle.
        room = 14 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        widest = np.cumsum(sorted((6 + len(label) for label in labels), reverse=True))
        columns = max(1, int((widest <= room).sum()))
        options = {"frameon": False, "fontsize": "small", "handlelength": 1.5, "columnspacing": 1.2}
        legend = ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1, ncols=columns, **options
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def draw_band(
    ax: Axes, times: np.ndarray, prediction: Prediction, column: int, levels: tuple[float, ...]
) -> None:
    order = np.argsort(times, kind="stable")
    for level, shade in zip(levels, SHADES, strict=False):
        low, high = (as_numpy(edge[:, column])[order] for edge in prediction.interval(level))
        ax.fill_between(
            times[order], low, high, color=shade, linewidth=0, label=f"{level:.0%} band"
        )
    mean = as_numpy(prediction.mean[:, column])[order]
    ax.plot(times[order], mean, color=BLUE, linewidth=1.2, label="Mean")


def time_unit(seconds: float) -> tuple[str, float]:
    """The largest unit of which so many seconds make a few, and its seconds."""
    return next(
        ((name, size) for name, size in _UNITS.items() if seconds >= 3 * size), ("ns", 1e-9)
    )


def time_axis(ax: Axes, count: int, times: Times | None, clock: Clock | None) -> np.ndarray:
    """Where `count` rows go: at their stamps, at the time since the first, or at their number."""
    stamps = (
        times.on_the_wall
        if times is not None and times.are_stamps and len(times) == count
        else None
    )
    # Experiments whose times start anew would lie on top of each other.
    if stamps is not None and len(np.unique(stamps)) > 0.9 * count:
        if stamps.dtype.kind == "M":
            ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
            ax.set_xlabel("Time")
            return stamps
        seconds = stamps / np.timedelta64(1, "s")
    elif (
        times
        and (times.numeric or times.values.dtype.kind == "f")
        and len(set(times.values)) == count
    ):
        ax.set_xlabel("Time")
        return times.values
    elif clock is not None and clock.calendar != "numbers":
        seconds = clock.interval * np.arange(count)
    else:
        ax.set_xlabel("Time step")
        return np.arange(count)
    name, size = time_unit(np.ptp(seconds))
    ax.set_xlabel(f"Time ({name})")
    return seconds / size


def series(values: Data, column: int, names: tuple[str, ...] = ()) -> np.ndarray:
    """One column; of a frame, the one with that place in `names`."""
    like = torch.zeros((), dtype=torch.float64)
    named = Columns(names) if set(names) <= set(read_table(values, "").names) else None
    table = as_numpy(as_tensor(values, "the data to plot", like, named))
    return table if table.ndim == 1 else table[:, column]


def as_numpy(values: Tensor | np.ndarray) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def state_names(posterior: Posterior) -> list[str]:
    """Of the columns of z = [x, u]."""
    model = posterior.model
    states = list(numbered((), "x", model.state_dim))
    if isinstance(model, Physics):
        states = list(model.state_names)
    elif describe(model.likelihood).shows_states:
        states[: len(posterior.output_names)] = [f"{name} state" for name in posterior.output_names]
    return [*states, *numbered(posterior.input_names, "u", model.input_dim)]
