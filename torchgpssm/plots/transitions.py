"""The learned transition, against the true one where that is known."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from torchgpssm.data.arrays import as_points, as_tensor
from torchgpssm.data.record import join
from torchgpssm.data.tables import Data
from torchgpssm.modes import guarded
from torchgpssm.plots.drawing import (
    BLUE,
    COLOURS,
    as_numpy,
    draw_band,
    new_axes,
    place_of,
    state_names,
    with_legend,
    with_plain_labels,
    wrapped,
)
from torchgpssm.posterior.posterior import Posterior

Transition = Callable[[Tensor, Tensor], Tensor]


@guarded
def predicted_steps(
    posterior: Posterior,
    x: Data,
    u: Data,
    truth: Data,
    state: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The predicted step f − x, with one standard deviation, against the true one.

    x is (n, state_dim), u (n, input_dim) or None, and `truth` the true f there, (n, state_dim).
    """
    prediction, state = posterior.transition(x, u), _state(posterior, state)
    start, true = (_column(posterior, values, state) for values in (x, truth))
    ax = new_axes(ax, "True step", "Predicted step")
    ax.errorbar(
        true - start,
        as_numpy(prediction.mean[:, state]) - start,
        as_numpy(prediction.variance[:, state].sqrt()),
        fmt=".",
        color=BLUE,
        ecolor=COLOURS[5],
        linewidth=0.8,
        label="Mean ± 1 sd",
    )
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8, label="Perfect")
    return with_legend(ax)


@guarded
def transition_surface(
    posterior: Posterior,
    truth: Transition | None = None,
    along: tuple[int | str, int | str] = (0, 1),
    state: int | str = 0,
    ax: Any = None,
) -> Axes:
    """The mean of f over two columns of z = [x, u], coloured by its standard deviation.

    `along` names the two columns, and the others stay at their means.
    `truth(x, u)` is drawn as a mesh; `ax` must be 3-D.
    """
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ValueError('ax must be 3-D. Make it with figure.add_subplot(projection="3d").')
    names, state = state_names(posterior), _state(posterior, state)
    if len(names) < 2:
        raise ValueError("z = [x, u] has only one column, so use transition_slice.")
    columns = tuple(place_of(column, names, "along") for column in along)
    grids, x, u = visited_grid(posterior, columns, 41)
    prediction = posterior.transition(x, u)
    mean, spread = (as_numpy(v[..., state]) for v in (prediction.mean, prediction.variance.sqrt()))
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
        true = as_numpy(truth(x, u)[..., state])
        ax.plot_wireframe(*grids, true, color="black", linewidth=0.5, rstride=2, cstride=5)
    labels = (names[columns[0]], names[columns[1]], f"f: next {names[state]}")
    xlabel, ylabel, zlabel = map(wrapped, labels)
    with_plain_labels(ax).set(xlabel=xlabel, ylabel=ylabel, zlabel=zlabel)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.labelpad = 4 + 8 * axis.label.get_text().count("\n")
    ax.figure.colorbar(colours, ax=ax, shrink=0.6, pad=0.18, label="Standard deviation of f")
    return ax


@guarded
def transition_slice(
    posterior: Posterior,
    truth: Transition | None = None,
    along: int | str = 0,
    state: int | str = 0,
    at: Data = None,
    ax: Axes | None = None,
) -> Axes:
    """f and its 95% band `along` one column of z = [x, u].

    The other columns are held `at` (d,), or at their means. `truth(x, u)` is the true f.
    """
    names, state = state_names(posterior), _state(posterior, state)
    along = place_of(along, names, "along")
    (grid,), x, u = visited_grid(posterior, (along,), 200, at)
    ax = new_axes(ax, names[along], f"f: next {names[state]}")
    draw_band(ax, grid, posterior.transition(x, u), state, (0.95,))
    if truth is not None:
        ax.plot(grid, as_numpy(truth(x, u)[..., state]), "--", color="black", label="Truth")
    return with_legend(ax)


def visited_grid(
    posterior: Posterior, along: tuple[int, ...], count: int, at: Data = None
) -> tuple[list[np.ndarray], Tensor, Tensor]:
    """Points x and u that span the visited range of the columns `along`."""
    visited = join(posterior.trajectories, _inputs(posterior)).flatten(0, 1)
    width, size = visited.shape[1], posterior.model.state_dim
    ranges = [
        np.linspace(float(visited[:, i].min()), float(visited[:, i].max()), count) for i in along
    ]
    grids = list(np.meshgrid(*ranges, indexing="ij"))
    center = visited.mean(0) if at is None else as_points(at, "at", width, visited).flatten()
    z = center.expand(*grids[0].shape, -1).clone()
    for column, grid in zip(along, grids, strict=True):
        z[..., column] = as_tensor(grid, "grid", z)
    return grids, z[..., :size], z[..., size:]


def _state(posterior: Posterior, given: int | str) -> int:
    return place_of(given, state_names(posterior)[: posterior.model.state_dim], "state")


def _inputs(posterior: Posterior) -> Tensor:
    record = posterior.record.delayed(posterior.model.input_delays)
    return record.picked(record.u)


def _column(posterior: Posterior, values: Data, state: int) -> np.ndarray:
    return as_numpy(as_points(values, "states", posterior.model.state_dim, posterior.y)[:, state])
