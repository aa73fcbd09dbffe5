"""A plant's response to steps and to frequencies."""

from typing import Any

import numpy as np

from torchgpssm.control.linear import LinearModel
from torchgpssm.data.tables import Data
from torchgpssm.modes import guarded
from torchgpssm.plots.drawing import (
    BLUE,
    SHADES,
    as_numpy,
    draw_band,
    new_panels,
    series,
    time_axis,
    with_legend,
    wrapped,
)
from torchgpssm.prediction.prediction import Prediction


@guarded
def step_response(response: Prediction, ax: Any = None) -> np.ndarray:
    """A `response` from `step_response`, with a panel for each output and each input."""
    if response.pairs is None:
        raise ValueError("response must come from Posterior.step_response.")
    panels = new_panels(ax, *map(len, response.pairs), sharex=True, sharey="row")
    outputs, inputs = response.pairs
    for (p, i), panel in np.ndenumerate(panels):
        count = len(response.mean)
        times = time_axis(panel, count, response.times, response.clock, response.time_name)
        panel.axhline(0, color="black", linewidth=0.5)
        draw_band(panel, times, response, p * len(inputs) + i, (0.95,))
        panel.set_ylabel(wrapped(f"Change in {outputs[p]}"))
        size = f" of {response.step_sizes[i]:+.4g}" if response.step_sizes else ""
        label = f"{panel.get_xlabel()} after a step{size} in {inputs[i]}"
        panel.set_xlabel(wrapped(label, 40) if p + 1 == len(outputs) else "")
    with_legend(panels[0, 0])
    return panels


@guarded
def bode(linear: LinearModel, w: Data = None, ax: Any = None) -> np.ndarray:
    """Gain over phase for each output, and a column for each input, with 95% bands.

    `w` is in radians per unit of `linear.dt`. None goes from below the slowest pole to Nyquist's.
    """
    if w is None:
        slowest = -np.log(as_numpy(linear.poles.abs()).clip(1e-9, 0.999)).max()
        w = np.geomspace(min(slowest / 10, 0.03), np.pi, 300) / linear.dt
    draws, w = as_numpy(linear.frequency_response(w)), series(w, 0)
    mean = draws.mean(0)
    # Each draw's phase is taken from the mean's, so that all are on one branch.
    center = np.degrees(np.unwrap(np.angle(mean), axis=0))
    curves = {
        "Gain": (np.abs(mean), np.abs(draws)),
        "Phase (°)": (center, center + np.angle(draws * mean.conj(), deg=True)),
    }
    panels = new_panels(ax, 2 * len(linear.names), len(linear.input_names), sharex=True)
    for (row, i), panel in np.ndenumerate(panels):
        p, (kind, (line, spread)) = row // 2, list(curves.items())[row % 2]
        low, high = np.quantile(spread[:, :, p, i], [0.025, 0.975], axis=0)
        panel.fill_between(w, low, high, color=SHADES[0], linewidth=0, label="95% band")
        panel.plot(w, line[:, p, i], color=BLUE, linewidth=1.2, label="Mean")
        responds = np.abs(draws[:, :, p, i]).any()
        panel.set(xscale="log", yscale="log" if responds and not row % 2 else "linear")
        if not responds:
            panel.text(0.5, 0.7, "No response", ha="center", transform=panel.transAxes)
        panel.set_ylabel(wrapped(f"{kind} of {linear.names[p]}"))
        panel.grid(linewidth=0.3)
    unit = "s" if linear.has_time else "step" if linear.dt == 1 else "unit of time"
    unit = f"unit of {linear.time_name}" if linear.time_name and not linear.has_time else unit
    for panel, name in zip(panels[-1], linear.input_names, strict=True):
        panel.set_xlabel(wrapped(f"Frequency of {name} (rad/{unit})", 40))
    with_legend(panels[0, 0])
    return panels
