"""How a fit went: its hyper-parameters, its states and its sampler."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from torchgpssm.data.record import numbered
from torchgpssm.data.tables import Data
from torchgpssm.data.times import Clock, Times
from torchgpssm.modes import guarded
from torchgpssm.plots.drawing import (
    BLUE,
    COLOURS,
    as_numpy,
    new_axes,
    place_of,
    placed,
    state_names,
    time_axis,
    with_legend,
)
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.smoothing import Smoothed


@guarded
def history(
    posterior: Posterior, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The hyper-parameters against the iteration. The curves should be level at the end.

    `names` picks some of `posterior.history`. None takes those that moved and are not large.
    The entries of one hyper-parameter, such as a lengthscale for each input, share a colour.
    """
    recorded = posterior.history
    if not recorded:
        raise ValueError(
            "posterior has no history, since PSAEM did not run: smooth learns nothing, and a "
            "Physics is fitted directly. For that one, use plots.estimates."
        )
    if names is None:
        names = [k for k, v in recorded.items() if v[0].numel() <= 12 and (v != v[0]).any()]
    elif unknown := set(names) - set(recorded):
        raise ValueError(f"names has {sorted(unknown)}; choose among {list(recorded)}.")
    ax = new_axes(ax, "Iteration", "Value")
    for i, name in enumerate(names):
        values = as_numpy(recorded[name]).reshape(len(recorded[name]), -1)
        style, colour = ("-", "--", ":")[i // len(COLOURS) % 3], COLOURS[i % len(COLOURS)]
        lines = ax.plot(np.arange(1, len(values) + 1), values, style, color=colour, linewidth=1)
        lines[0].set_label(re.sub(r"^kernel\.|base_kernel\.|kernels\.", "", name))
    if all((recorded[name] > 0).all() for name in names):
        ax.set_yscale("log")
    return with_legend(ax)


@guarded
def smoothed_states(
    posterior: Posterior | Smoothed,
    truth: Data = None,
    state: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """The mean and 95% range of the smoothing draws, and the `truth` (T, state_dim).

    A posterior has the draws of its training record, and its `smooth` gives those of a new one.
    """
    if isinstance(posterior, Smoothed):
        found = posterior.states
        names = numbered(found.names, "x", found.mean.shape[1])
        labels, clock, time_name = found.times, found.clock, found.time_name
    else:
        names = tuple(state_names(posterior)[: posterior.model.state_dim])
        labels, clock, time_name = (
            posterior.times,
            posterior.schema.clock,
            posterior.schema.time_name,
        )
    state = place_of(state, names, "state")
    ax = new_axes(ax, "", names[state])
    places = _rows(ax, posterior.lengths, labels, clock, time_name)
    times, order = np.sort(places), np.argsort(places, kind="stable")
    draws = as_numpy(posterior.trajectories[..., state])[:, order]
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    ax.fill_between(times, low, high, color=BLUE, alpha=0.3, linewidth=0, label="95% of draws")
    ax.plot(times, draws.mean(0), color=BLUE, linewidth=1, label="Mean")
    if truth is not None:
        true = placed(truth, state, names, labels, places)
        ax.plot(*true, ".", color="black", markersize=3, label="Truth")
    return with_legend(ax)


@guarded
def update_rate(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The share of sweeps that changed each state. Near zero, the chain is stuck there."""
    ax = new_axes(ax, "", "Update rate")
    schema = posterior.schema
    times = _rows(ax, posterior.lengths, posterior.times, schema.clock, schema.time_name)
    order = np.argsort(times, kind="stable")
    ax.plot(times[order], as_numpy(posterior.update_rate)[order], color=BLUE, linewidth=1)
    if posterior.update_rate.isnan().all():
        ax.set_title("No sampler ran")
    ax.set_ylim(0, 1.02)
    return ax


def _rows(
    ax: Axes, lengths: tuple[int, ...], stamps: Times | None, clock: Clock | None, name: str
) -> np.ndarray:
    """The rows' places, with the experiments' joins marked."""
    times = time_axis(ax, sum(lengths), stamps, clock, name)
    for row in np.cumsum(lengths)[:-1]:
        ax.axvline(times[row - 1] + (times[row] - times[row - 1]) / 2, color="grey", linewidth=0.6)
    return times
