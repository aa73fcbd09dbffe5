"""What the pictures share: colours, panels, bands, legends and time axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from torch import Tensor

from torchgpssm.data.arrays import as_tensor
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
_LABEL_WIDTH = 24
_UNITS = {"days": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}


def new_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.figure(figsize=(7, 3.5), layout="constrained").add_subplot()
    ax.set(xlabel=xlabel, ylabel=wrapped(ylabel))
    return with_plain_labels(ax)


def wrapped(label: str, width: int = _LABEL_WIDTH) -> str:
    """On lines that fit beside a panel."""
    return "\n".join(textwrap.wrap(label, width)) or label


def place_of(given: int | str, names: Sequence[str], argument: str) -> int:
    """Of a column that is given by its number or its name."""
    for place, name in enumerate(names):
        if given in (place, place - len(names), name) or f"{given} state" == name:
            return place
    raise ValueError(f"{argument} is {given!r}. Give one of {list(names)}, or its number from 0.")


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
    ax.plot(times[order], mean, color=BLUE, linewidth=1.2, label="Mean", zorder=3)


def time_unit(seconds: float) -> tuple[str, float]:
    """The largest unit of which so many seconds make a few, and its seconds."""
    return next(
        ((name, size) for name, size in _UNITS.items() if seconds >= 3 * size), ("ns", 1e-9)
    )


def time_axis(
    ax: Axes, count: int, times: Times | None, clock: Clock | None, name: str = ""
) -> np.ndarray:
    """Where `count` rows go: at their stamps, at the time since the first, or at their number.

    `name` is that of times that are plain numbers.
    """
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
        ax.set_xlabel(name or "Time")
        return times.values
    elif clock is not None and clock.calendar != "numbers":
        seconds = clock.interval * np.arange(count)
    else:
        ax.set_xlabel("Time step")
        return np.arange(count)
    unit, size = time_unit(np.ptp(seconds))
    ax.set_xlabel(f"Time ({unit})")
    return seconds / size


def series(values: Data, column: int, names: tuple[str, ...] = ()) -> np.ndarray:
    """One column; of a frame, the one with that place in `names`."""
    like = torch.zeros((), dtype=torch.float64)
    given = read_table(values, "")
    if names and names[column] in given.names:
        return given.columns[given.names.index(names[column])].values.astype(float)
    if others := [name for name in given.names if name in names]:
        raise ValueError(
            f"The data to plot has {others}, but the plot is of {names[column]!r}. Give that "
            "column, or choose another to plot."
        )
    table = as_numpy(as_tensor(values, "the data to plot", like))
    return table if table.ndim == 1 else table[:, column * (table.shape[1] > 1)]


def placed(
    data: Data, column: int, names: tuple[str, ...], labels: Times | None, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted places and the values of data that goes with rows of those `labels` and `places`.

    Rows with labels of the same kind go by those, and any others by their position.
    """
    values, own = series(data, column, names), read_table(data, "truth").times
    if labels is not None and own is not None and _are_comparable(own, labels, len(places)):
        order = np.argsort(labels.values)
        known, wanted = ((t.values - labels.values[0]).astype(float) for t in _alike(labels, own))
        inside = (wanted >= known.min()) & (wanted <= known.max())
        if not inside.any():
            raise ValueError(
                f"The data to plot goes from {own.values.min()} to {own.values.max()}, and the "
                f"result from {labels.values.min()} to {labels.values.max()}. Give the rows of "
                "those times, or pass .to_numpy() to draw them by position."
            )
        nearest = np.interp(wanted[inside], known[order], np.arange(len(order)))
        below = order[nearest.astype(int)]
        above = order[np.ceil(nearest).astype(int)]
        places, values = (
            places[below] + nearest % 1 * (places[above] - places[below]),
            values[inside],
        )
    elif len(values) > len(places):
        if places.dtype.kind != "i":
            raise ValueError(
                f"The data to plot has {len(values)} rows with no times, and the result has "
                f"{len(places)}. Give those rows alone, or a frame with their times."
            )
        places = places[0] + np.arange(len(values))
    order = np.argsort(places[: len(values)], kind="stable")
    return places[order], values[order]


def _are_comparable(own: Times, labels: Times, count: int) -> bool:
    """Whole numbers that only label rows count if the data has more rows, and all of those."""
    if len(labels) != count or len(np.unique(labels.values)) < count:
        return False
    if own.are_stamps or labels.are_stamps:
        return own.values.dtype.kind == labels.values.dtype.kind
    if own.numeric and (labels.numeric or labels.values.dtype.kind == "f"):
        return True
    return len(own) > count and bool(np.isin(labels.values, own.values).all())


def _alike(one: Times, other: Times) -> tuple[Times, Times]:
    """With one resolution."""
    dtype = np.result_type(one.values, other.values)
    return Times(one.values.astype(dtype)), Times(other.values.astype(dtype))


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
