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
    state_names,
    with_legend,
    with_plain_labels,
)
from torchgpssm.posterior.posterior import Posterior

Transition = Callable[[Tensor, Tensor], Tensor]


@guarded
def predicted_steps(
    posterior: Posterior, x: Data, u: Data, truth: Data, state: int = 0, ax: Axes | None = None
) -> Axes:
    """The predicted step f − x, with one standard deviation, against the true one.

    x is (n, state_dim), u (n, input_dim) or None, and `truth` the true f there, (n, state_dim).
    """
    prediction = posterior.transition(x, u)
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
    grids, x, u = visited_grid(posterior, along, 41)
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
    names = state_names(posterior)
    with_plain_labels(ax).set(
        xlabel=names[along[0]], ylabel=names[along[1]], zlabel=f"f: next {names[state]}"
    )
    ax.figure.colorbar(colours, ax=ax, shrink=0.6, pad=0.12, label="Standard deviation of f")
    return ax


@guarded
def transition_slice(
    posterior: Posterior,
    truth: Transition | None = None,
    along: int = 0,
    state: int = 0,
    at: Data = None,
    ax: Axes | None = None,
) -> Axes:
    """f and its 95% band along one column of z = [x, u], the rest held `at` (d,) or their means."""
    (grid,), x, u = visited_grid(posterior, (along,), 200, at)
    names = state_names(posterior)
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


def _inputs(posterior: Posterior) -> Tensor:
    record = posterior.record.delayed(posterior.model.input_delays)
    return record.picked(record.u)


def _column(posterior: Posterior, values: Data, state: int) -> np.ndarray:
    return as_numpy(as_points(values, "states", posterior.model.state_dim, posterior.y)[:, state])
