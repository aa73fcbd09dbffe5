"""The errors of a number that is a function of the estimates."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags, Indexes
from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.draws import DRAWS, Draws

# In standard errors, the step of a central difference.
_DIFFERENCE = 1e-3
# The draws that stand for an open end.
_OUTER = DRAWS // 16


def derived(
    function: Callable[[Any], Any], curvature: Curvature, draws: Draws, fixed: Mapping[str, float]
) -> tuple[float, float, Array, Array]:
    """Its value, its standard error, its draws, and the ends (2,) that are open, or else NaN."""
    if not callable(function):
        raise TypeError(f"of takes a function of p, such as lambda p: 1 / p.k. Got {function!r}.")
    named, optimum = ~curvature.is_weight, curvature.point
    places = _Places([*curvature.variables.names[named].tolist(), *fixed])

    def at(points: Array) -> Array:
        values = curvature.variables.bounds.values(points)[:, named]
        rows = np.hstack([values, np.tile([*fixed.values()], (len(points), 1))])
        return np.array(
            [_number(function(_NamedValues(places, row))) for row in torch.from_numpy(rows)]
        )

    points = optimum + draws.deviations
    value, drawn = at(optimum[None])[0], at(points)
    if lost := int(np.isnan(drawn).sum() + np.isnan(value)):
        raise ValueError(
            f"The function gives NaN under {lost} of the {DRAWS} draws of the parameters. Guard "
            "its roots and logarithms, or bound the parameters to where it is defined."
        )
    is_read = np.zeros(len(optimum), bool)
    is_read[named] = places.is_read[: named.sum()]
    is_open = (draws.is_open | curvature.tangled[0]) & is_read
    ends = _open_ends(at, points, drawn, is_open)
    if (curvature.is_resolved & ~curvature.tangled[0])[is_read].all():
        steps = np.diag(_DIFFERENCE * np.minimum(curvature.errors, curvature.sizes))[is_read]
        slopes = (at(optimum + steps) - at(optimum - steps)) / (2 * steps.sum(1))
        variance = curvature.inflation * slopes @ curvature.covariance.matrix(is_read) @ slopes
    else:
        # Where the curvature says nothing, the draws do.
        variance = np.inf if np.isinf(ends).any() else ((drawn - value) ** 2).mean()
    return float(value), float(np.sqrt(variance)), drawn, ends


def _open_ends(at: Callable[[Array], Array], points: Array, drawn: Array, is_open: Flags) -> Array:
    """Where the number goes if it follows a variable to that one's open end.

    A product of two variables that the data cannot part follows neither, and stays closed.
    """
    ends, quartiles = np.full(2, np.nan), np.quantile(drawn, [0.25, 0.75])
    for side, i in np.argwhere(is_open):
        outer = ((1 - 2 * side) * points[:, i]).argsort()[:_OUTER]
        if quartiles[0] <= (middle := np.median(drawn[outer])) <= quartiles[1]:
            continue
        further, end = points[outer], int(middle > quartiles[1])
        further[:, i], limits = (-np.inf, np.inf)[side], np.full(1, np.nan)
        # At a bound itself the function may be undefined, and nothing then closes that end.
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            limits = at(further)
        limits = np.where(np.isnan(limits), (-np.inf, np.inf)[end], limits)
        ends[end] = (np.fmin, np.fmax)[end].reduce(limits, initial=ends[end])
    return ends


def whole_name(name: str, known: Iterable[str]) -> str:
    """A module's "mean.damping" is also found as "damping"."""
    if name in known:
        return name
    ends = [whole for whole in known if whole.endswith(f".{name}")]
    if len(ends) != 1:
        raise KeyError(f"{name!r} is not among the learned numbers, which are {list(known)}.")
    return ends[0]


class _Places:
    """Of each name in a vector of values, and of all the entries that a name gathers."""

    def __init__(self, names: list[str]) -> None:
        self.is_read, entries = np.zeros(len(names), bool), dict[str, dict[tuple[int, ...], int]]()
        for place, name in enumerate(names):
            for cut in re.finditer(r"(?=(\[[\d, ]+\])*$)", name):
                index = tuple(map(int, re.findall(r"\d+", name[cut.start() :])))
                entries.setdefault(name[: cut.start()], {})[index] = place
        self._places = {}
        for name, by_index in entries.items():
            self._places[name] = np.zeros(np.max([*by_index], 0).astype(int) + 1, np.int64)
            for index, place in by_index.items():
                self._places[name][index] = place

    def __getitem__(self, name: str) -> Indexes:
        places = self._places[whole_name(name, self._places)]
        self.is_read[places] = True
        return places


class _NamedValues:
    """The `p` of the user's function."""

    def __init__(self, places: _Places, values: Tensor) -> None:
        self._places, self._values = places, values

    def __getitem__(self, name: str) -> Tensor:
        return self._values[torch.from_numpy(self._places[name])].clone()

    def __getattr__(self, name: str) -> Tensor:
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(*error.args) from None


def _number(value: Any) -> float:
    if np.size(value.detach().cpu().numpy() if isinstance(value, Tensor) else value) != 1:
        raise ValueError("The function must give one number. Call of() once for each.")
    return float(value.item() if hasattr(value, "item") else value)
