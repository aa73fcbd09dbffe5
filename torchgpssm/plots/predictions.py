"""Predictions over time, beside what happened."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchgpssm.data.tables import Data, read_table
from torchgpssm.data.times import Clock, Times, durations, joined
from torchgpssm.diagnostics.validation import Validation, ahead
from torchgpssm.modes import guarded
from torchgpssm.plots.drawing import (
    BLUE,
    COLOURS,
    RED,
    SHADES,
    as_numpy,
    draw_band,
    new_axes,
    new_panels,
    place_of,
    placed,
    series,
    time_axis,
    with_legend,
    wrapped,
)
from torchgpssm.prediction.prediction import Prediction


@guarded
def one_step(
    prediction: Prediction,
    truth: Data = None,
    output: int | str = 0,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A one-step `prediction` from `filter` or `transition`, its band, and `truth` (n, dim)."""
    column, name = _column(prediction, output)
    ax, labels = new_axes(ax, "", name), prediction.times
    times = time_axis(ax, len(prediction.mean), labels, prediction.clock, prediction.time_name)
    draw_band(ax, times, prediction, column, (probability,))
    if truth is not None:
        size = float(np.clip(40 / len(times) ** 0.5, 1, 4))
        actual = placed(truth, column, prediction.names, labels, times)
        ax.plot(*actual, ".", color="black", markersize=size, label="Actual")
    return with_legend(ax)


@guarded
def forecast(
    prediction: Prediction,
    past: Data = None,
    truth: Data = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The 50%, 80% and 95% bands of a `prediction`, after `past` and over `truth`.

    `past` is (T, dim) and `truth` is (steps, dim).
    A `truth` with times may be the whole record; the rows of the forecast are drawn.
    """
    column, name = _column(prediction, output)
    ax, labels = new_axes(ax, "", name), prediction.times
    before = np.zeros(0) if past is None else series(past, column, prediction.names)
    if len(before) and labels is not None and (labels.tell_time or labels.values.dtype.kind == "f"):
        labels = joined([_earlier(past, len(before), labels, prediction.clock), labels])
    count = len(before) + len(prediction.mean)
    times = time_axis(ax, count, labels, prediction.clock, prediction.time_name)
    if len(before):
        _line(ax, times[: len(before)], before, color="black", linewidth=0.8, label="Measured")
    draw_band(ax, times[len(before) :], prediction, column, (0.95, 0.8, 0.5))
    if truth is not None:
        actual = placed(truth, column, prediction.names, prediction.times, times[len(before) :])
        ax.plot(*actual, color=RED, linewidth=1, label="Actual")
    return with_legend(ax)


def _earlier(past: Data, count: int, labels: Times, clock: Clock | None) -> Times:
    """The past's own stamps, or else even ones that lead up to `labels`."""
    earlier = read_table(past, "past").times
    if earlier is not None and earlier.tell_time and earlier.are_stamps == labels.are_stamps:
        if earlier.are_stamps:
            return earlier
        return replace(labels, values=1.0 * earlier.values)
    if not labels.are_stamps:
        usual = np.median(np.diff(labels.values)) if len(labels) > 1 else 1.0
        return replace(labels, values=labels.values.min() - 1.0 * usual * np.arange(count, 0, -1))
    before = (clock.interval if clock else 1e-6) * np.arange(count, 0, -1)
    return Times(labels.on_the_wall.min() - durations(before, before[0] < 1e3))


@guarded
def validation(check: Validation, ax: Any = None) -> np.ndarray:
    """The `check` from `validate`, as three panels for each output, or two with no inputs.

    They show the longest horizon's prediction, and the one-step residuals' correlation with their
    own past and with the inputs, over the range that chance would give.
    """
    driven, lags = len(check.input_names) > 0, len(check.autocorrelation)
    panels = new_panels(ax, len(check.names), 2 + driven, width_ratios=[2, 1, 1][: 2 + driven])
    h = max(range(len(check.horizons)), key=lambda i: check.horizons[i] or np.inf)
    for p, (name, (run, auto, *cross)) in enumerate(zip(check.names, panels, strict=True)):
        times = time_axis(run, len(check.y), check.times, check.clock, check.time_name)
        order = np.argsort(times, kind="stable")
        mean, low, high = (
            as_numpy(part[h, :, p])[order] for part in (check.mean, check.low, check.high)
        )
        run.fill_between(times[order], low, high, color=SHADES[0], linewidth=0, label="95% band")
        _line(run, times, as_numpy(check.y[:, p]), color="black", lw=0.6, label="Measured")
        label = f"{ahead(check.horizons[h]).capitalize()}, fit {check.fit[h, p]:.0%}"
        run.plot(times[order], mean, color=BLUE, linewidth=1.2, label=label)
        run.set_ylabel(wrapped(name))
        _chance(auto, float(check.autocorrelation_bound[p]), "Autocorrelation\nof the residuals")
        auto.vlines(np.arange(1, lags + 1), 0, as_numpy(check.autocorrelation[:, p]), color=BLUE)
        for panel in cross:
            _chance(
                panel,
                float(check.cross_correlation_bound[p].max()),
                "Their correlation\nwith each input",
            )
            for i, column in enumerate(as_numpy(check.cross_correlation[:, p]).T):
                # A legend leaves out what starts with an underscore.
                label = " " * check.input_names[i].startswith("_") + check.input_names[i]
                style = {"color": COLOURS[i % len(COLOURS)], "label": label}
                panel.plot(np.arange(-lags, lags + 1), column, linewidth=1, **style)
        for panel in (run, auto, *cross) if p == 0 else (run,):
            with_legend(panel)
    return panels


def _chance(ax: Axes, bound: float, ylabel: str) -> None:
    ax.axhspan(-bound, bound, color="0.88", linewidth=0, label="Chance")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set(xlabel="Lag (rows)", ylabel=ylabel)


def _line(ax: Axes, times: np.ndarray, values: np.ndarray, **style: Any) -> None:
    order = np.argsort(times, kind="stable")
    ax.plot(times[order], values[order], **style)


def _column(prediction: Prediction, output: int | str) -> tuple[int, str]:
    size = prediction.mean.shape[-1]
    names = prediction.names or (["Value"] if size == 1 else [f"Value [{i}]" for i in range(size)])
    return (column := place_of(output, names, "output")), names[column]
