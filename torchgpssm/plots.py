"""Pictures of a fit. Each function takes an optional `ax` and returns the axes that it drew on.

States have no natural order, so `state` picks one; `output` picks a column of y.
"""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from torchgpssm.data import Data, as_points, as_tensor
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.prediction.prediction import Prediction
from torchgpssm.record import join

__all__ = [
    "forecast",
    "history",
    "one_step",
    "predicted_steps",
    "smoothed_states",
    "transition_slice",
    "transition_surface",
    "update_rate",
]

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_BLUE, _RED = _COLOURS[:2]
Transition = Callable[[Tensor, Tensor], Tensor]


def history(
    posterior: Posterior, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Hyper-parameters against iteration: by default those that moved and are not large tensors."""
    recorded = posterior.history
    if not recorded:
        raise ValueError("posterior has no history. It comes from fit or PSAEM, not from smooth.")
    if names is None:
        names = [k for k, v in recorded.items() if v[0].numel() <= 12 and (v != v[0]).any()]
    elif unknown := set(names) - set(recorded):
        raise ValueError(f"names has {sorted(unknown)}; choose among {list(recorded)}.")
    ax, lines = _axes(ax, "Iteration", "Value"), 0
    for name in names:
        values = _numpy(recorded[name]).reshape(len(recorded[name]), -1)
        short = name.replace("base_kernel.", "").replace("kernels.", "")
        for i, column in enumerate(values.T):
            style = ("-", "--", ":")[lines // len(_COLOURS) % 3]
            label = short if values.shape[1] == 1 else f"{short}[{i}]"
            colour = _COLOURS[lines % len(_COLOURS)]
            ax.plot(np.arange(1, len(column) + 1), column, style, color=colour, label=label)
            lines += 1
    if all((recorded[name] > 0).all() for name in names):
        ax.set_yscale("log")
    return _with_legend(ax)


def predicted_steps(
    posterior: Posterior, x: Data, u: Data, truth: Data, state: int = 0, ax: Axes | None = None
) -> Axes:
    """The predicted step f − x, with one standard deviation, against the true one.

    x is (n, state_dim), u (n, input_dim) or None, and `truth` the true f there, (n, state_dim).
    """
    prediction = posterior.transition(x, u)
    start, true = (_column(posterior, values, state) for values in (x, truth))
    ax = _axes(ax, "True step", "Predicted step")
    ax.errorbar(
        true - start,
        _numpy(prediction.mean[:, state]) - start,
        _numpy(prediction.variance[:, state].sqrt()),
        fmt=".",
        color=_BLUE,
        ecolor=_COLOURS[5],
        linewidth=0.8,
        label="Mean ± 1 sd",
    )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8, label="Perfect")
    return _with_legend(ax)


def transition_surface(
    posterior: Posterior,
    truth: Transition | None = None,
    along: tuple[int, int] = (0, 1),
    state: int = 0,
    ax: Any = None,
) -> Axes:
    """The mean of f over two columns of z = [x, u], coloured by its standard deviation.

    The other columns stay at their means. `truth(x, u)` is drawn as a mesh; `ax` must be 3-D.
    """
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError('ax must be 3-D. Make it with figure.add_subplot(projection="3d").')
    grids, x, u = _grid(posterior, along, 41)
    prediction = posterior.transition(x, u)
    mean, spread = (_numpy(v[..., state]) for v in (prediction.mean, prediction.variance.sqrt()))
    colours = ScalarMappable(Normalize(spread.min(), spread.max()), "viridis")
    ax.computed_zorder = False
    ax.plot_surface(
        *grids,
        mean,
        facecolors=colours.to_rgba(spread),
        rstride=1,
        cstride=1,
        shade=False,
        linewidth=0,
        antialiased=False,
    )
    if truth is not None:
        true = _numpy(truth(x, u)[..., state])
        ax.plot_wireframe(*grids, true, color="black", linewidth=0.5, rstride=2, cstride=5)
    names = _column_names(posterior)
    ax.set(xlabel=names[along[0]], ylabel=names[along[1]], zlabel=f"f: next {names[state]}")
    ax.figure.colorbar(colours, ax=ax, shrink=0.6, pad=0.12, label="Standard deviation of f")
    return ax


def transition_slice(
    posterior: Posterior,
    truth: Transition | None = None,
    along: int = 0,
    state: int = 0,
    at: Data = None,
    ax: Axes | None = None,
) -> Axes:
    """f and its 95% band along one column of z = [x, u], the rest held `at` (d,) or their means."""
    (grid,), x, u = _grid(posterior, (along,), 200, at)
    names = _column_names(posterior)
    ax = _axes(ax, names[along], f"f: next {names[state]}")
    _band(ax, grid, posterior.transition(x, u), state, (0.95,))
    if truth is not None:
        ax.plot(grid, _numpy(truth(x, u)[..., state]), "--", color="black", label="Truth")
    return _with_legend(ax)


def one_step(
    prediction: Prediction,
    truth: Data = None,
    output: int = 0,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One-step predictions, from `filter` or `transition`, with their band and `truth`."""
    ax = _axes(ax, "Time step", _name(prediction, output))
    _band(ax, np.arange(len(prediction.mean)), prediction, output, (probability,))
    if truth is not None:
        ax.plot(_series(truth, output), ".-", color="black", lw=0.6, ms=3, label="Actual")
    return _with_legend(ax)


def forecast(
    prediction: Prediction,
    past: Data = None,
    truth: Data = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A fan of the 50%, 80% and 95% bands, after `past` (T, dim) and over `truth` (steps, dim)."""
    ax, start = _axes(ax, "Time step", _name(prediction, output)), 0
    if past is not None:
        before = _series(past, output)
        ax.plot(before, color="black", linewidth=0.8, label="Measured")
        start = len(before)
    times = start + np.arange(len(prediction.mean))
    _band(ax, times, prediction, output, (0.95, 0.8, 0.5))
    if truth is not None:
        ax.plot(times, _series(truth, output), color=_RED, linewidth=1, label="Actual")
    return _with_legend(ax)


def smoothed_states(
    posterior: Posterior, truth: Data = None, state: int = 0, ax: Axes | None = None
) -> Axes:
    """The mean and 95% range of the smoothing draws, and the true states (T, state_dim)."""
    draws = _numpy(posterior.trajectories[..., state])
    ax, times = _axes(ax, "Time step", _column_names(posterior)[state]), np.arange(draws.shape[1])
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    ax.fill_between(times, low, high, color=_BLUE, alpha=0.3, linewidth=0, label="95% of draws")
    ax.plot(times, draws.mean(0), color=_BLUE, linewidth=1, label="Mean")
    if truth is not None:
        ax.plot(times, _series(truth, state), ".", color="black", markersize=3, label="Truth")
    _mark_joins(ax, posterior)
    return _with_legend(ax)


def update_rate(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The share of sweeps that changed each state. Near zero, the chain is stuck there."""
    ax = _axes(ax, "Time step", "Update rate")
    ax.plot(_numpy(posterior.update_rate), color=_BLUE, linewidth=1)
    ax.set_ylim(0, 1.02)
    _mark_joins(ax, posterior)
    return ax


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.figure(figsize=(7, 3.5), layout="constrained").add_subplot()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _with_legend(ax: Axes) -> Axes:
    """Above the axes, where it hides no data."""
    labels = ax.get_legend_handles_labels()[1]
    if labels:
        columns = max(1, min(len(labels), 64 // (6 + max(map(len, labels)))))
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
        )
    return ax


def _band(
    ax: Axes, times: np.ndarray, prediction: Prediction, column: int, levels: tuple[float, ...]
) -> None:
    for i, level in enumerate(levels):
        low, high = (_numpy(edge[:, column]) for edge in prediction.interval(level))
        shade = ("#C6DEEE", "#94C2DF", "#5CA3CE")[i]
        ax.fill_between(times, low, high, color=shade, linewidth=0, label=f"{level:.0%} band")
    ax.plot(times, _numpy(prediction.mean[:, column]), color=_BLUE, linewidth=1.2, label="Mean")


def _mark_joins(ax: Axes, posterior: Posterior) -> None:
    for row in np.cumsum(posterior.lengths)[:-1]:
        ax.axvline(row - 0.5, color="grey", linewidth=0.6)


def _grid(
    posterior: Posterior, along: tuple[int, ...], count: int, at: Data = None
) -> tuple[list[np.ndarray], Tensor, Tensor]:
    """Points x and u that span the visited range of the columns `along`."""
    visited = join(posterior.trajectories, posterior.u).flatten(0, 1)
    width, size = visited.shape[1], posterior.model.state_dim
    if max(along) >= width:
        raise ValueError(
            f"along is {along}, but z = [x, u] has {width} columns. For one, use transition_slice."
        )
    ranges = [
        np.linspace(float(visited[:, i].min()), float(visited[:, i].max()), count) for i in along
    ]
    grids = list(np.meshgrid(*ranges, indexing="ij"))
    center = visited.mean(0) if at is None else as_points(at, "at", width, visited).flatten()
    z = center.expand(*grids[0].shape, -1).clone()
    for column, grid in zip(along, grids, strict=True):
        z[..., column] = as_tensor(grid, "grid", z)
    return grids, z[..., :size], z[..., size:]


def _column_names(posterior: Posterior) -> list[str]:
    def numbered(letter: str, count: int) -> list[str]:
        return [letter] if count == 1 else [f"{letter}[{i}]" for i in range(count)]

    model = posterior.model
    states = numbered("x", model.state_dim)
    if getattr(model.likelihood, "function", False) is None and posterior.output_names:
        observed = [f"{name} state" for name in posterior.output_names]
        states[: len(observed)] = observed
    return [*states, *(posterior.input_names or numbered("u", model.input_dim))]


def _name(prediction: Prediction, output: int) -> str:
    if prediction.names:
        return prediction.names[output]
    return "Value" if prediction.mean.shape[-1] == 1 else f"Value [{output}]"


def _column(posterior: Posterior, values: Data, state: int) -> np.ndarray:
    return _numpy(as_points(values, "states", posterior.model.state_dim, posterior.y)[:, state])


def _series(values: Data, column: int) -> np.ndarray:
    table = _numpy(as_tensor(values, "the data to plot", torch.zeros((), dtype=torch.float64)))
    return table if table.ndim == 1 else table[:, column]


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
