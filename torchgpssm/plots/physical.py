"""A physical model's parameters, and the terms that its equations missed."""

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchgpssm.data.tables import Data
from torchgpssm.direct.estimates import Estimates
from torchgpssm.modes import guarded
from torchgpssm.physics.model import Physics
from torchgpssm.plots.drawing import (
    BLUE,
    as_numpy,
    draw_band,
    new_axes,
    new_panels,
    state_names,
    with_legend,
)
from torchgpssm.plots.transitions import Transition, visited_grid
from torchgpssm.posterior.posterior import Posterior

_REACH = 200  # in % of the estimate


@guarded
def estimates(found: Estimates, probability: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each estimate's interval, as a share of the estimate, so that the poorly known stand out.

    `found` is a posterior's `estimates`. An arrow marks an interval that goes on beyond 200%.
    """
    is_new = ax is None
    ax = new_axes(ax, f"{probability:.0%} interval, in % of the estimate", "")
    for row, estimate in enumerate(found.values()):
        ends = (
            100
            * (np.array(estimate.interval(probability)) - estimate.value)
            / (abs(estimate.value) or estimate.sd)
        )
        ends = np.nan_to_num(ends, nan=0.0)
        ax.plot(ends.clip(-_REACH, _REACH), [row, row], color=BLUE, linewidth=2)
        for end in ends[np.abs(ends) > _REACH]:
            ax.plot(np.sign(end) * _REACH, row, ">" if end > 0 else "<", color=BLUE)
    ax.plot(np.zeros(len(found)), range(len(found)), "o", color="black", markersize=4)
    labels = [f"{name} = {estimate.value:.4g}" for name, estimate in found.items()]
    ax.set_yticks(range(len(found)), labels, parse_math=False)
    ax.set_ylim(len(found) - 0.5, -0.5)
    if is_new:
        cast(Figure, ax.figure).set_figheight(max(2.0, 0.9 + 0.25 * len(found)))
    return ax


@guarded
def unknown(
    posterior: Posterior, truth: Transition | None = None, at: Data = None, ax: Any = None
) -> np.ndarray:
    """A row of panels for each unknown term, along each column of [x, u] that a kernel sees.

    The other columns are held `at` (d,), or at their means. `truth(x, u)` gives (n, terms).
    """
    model = posterior.model
    if not isinstance(model, Physics) or not model.terms:
        raise ValueError("The model has no unknown terms. Build a Physics with unknown=.")
    columns, names = (
        sorted({c for term in model.terms for c in term.columns}),
        state_names(posterior),
    )
    panels = new_panels(ax, len(model.terms), len(columns), sharey="row")
    for column, row in zip(columns, panels.T, strict=True):
        (grid,), x, u = visited_grid(posterior, (column,), 200, at)
        found = posterior.unknown(x, u)
        for i, panel in enumerate(row):
            new_axes(panel, names[column], f"Added to d({model.unknown_names[i]})/dt")
            draw_band(panel, grid, found, i, (0.95,))
            if truth is not None:
                true = as_numpy(truth(x, u)).reshape(len(grid), -1)[:, i]
                panel.plot(grid, true, "--", color="black", label="Truth")
    with_legend(panels[0, 0])
    return panels
