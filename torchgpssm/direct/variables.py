"""What the entries of a direct fit's vector of parameters are."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import nn

from torchgpssm.array_types import Array, Flags
from torchgpssm.model.description import describe
from torchgpssm.model.free import Bounds, Free, Positive
from torchgpssm.model.likelihoods import FEWEST_DEGREES

_DEGREES = Free(4.0, FEWEST_DEGREES)


class Variable(NamedTuple):
    """Attributes:
    name: for a GP's weight, that of the GP.
    block: "parameter", "process noise", "noise", "likelihood", "weight" or "state"; or "variance
        parameter" for one that only the user's functions for variances read.
    given: None if it is fixed.
    unit: a large change, if the number itself says nothing of that.
    """

    name: str
    block: str
    given: Free | None
    is_noise: bool = False
    unit: float = 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.given is None else self.given.bounds


class Variables:
    """Those that all rows share, and then `local` ones of each experiment in turn.

    A point (p,) holds their coordinates, as `Bounds` has them.
    """

    def __init__(self, listed: Sequence[Variable], experiments: int = 1, local: int = 0) -> None:
        self.listed, self.experiments, self.local = list(listed), experiments, local
        self.shared = len(listed) - experiments * local
        self.bounds = Bounds([variable.bounds for variable in listed])
        self.names = np.array([variable.name for variable in listed], str)
        self.free = np.array([variable.given is not None for variable in listed], bool)
        self.is_noise = np.array([variable.is_noise for variable in listed], bool)
        self.is_local = np.arange(len(listed)) >= self.shared
        self._blocks = np.array([variable.block for variable in listed], str)
        units = np.array([variable.unit for variable in listed], float)
        self._units = np.where(self.bounds.bounded | self.block("weight"), 1.0, units)

    def __len__(self) -> int:
        return len(self.listed)

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.listed)

    def block(self, *names: str) -> Flags:
        return np.logical_or.reduce([self._blocks == name for name in names])

    def subset(self, kept: Flags) -> Variables:
        """Each experiment must keep the same ones."""
        local = int(kept[self.shared :].sum()) // self.experiments
        return Variables([self.listed[i] for i in np.flatnonzero(kept)], self.experiments, local)

    def sizes(self, points: Array, errors: Array | None = None) -> Array:
        """(..., p) the change in each that counts as large.

        A number near zero says nothing of that, but its standard error does.
        """
        sizes = np.abs(points) + (0.0 if errors is None else np.nan_to_num(errors, posinf=0.0))
        return np.where(self._units > 0, self._units, np.where(sizes > 0, sizes, 1.0))

    @cached_property
    def starts(self) -> Array:
        """(p,) the point that the user gave."""
        return self.bounds.points(np.array([float(v.given.start if v.given else 0) for v in self]))

    @cached_property
    def with_priors(self) -> list[tuple[Free, list[int]]]:
        """The numbers that have a prior, and the places of each."""
        found: dict[int, tuple[Free, list[int]]] = {}
        for i, variable in enumerate(self):
            if variable.given is not None and variable.given.prior is not None:
                found.setdefault(id(variable.given), (variable.given, []))[1].append(i)
        return list(found.values())

    @cached_property
    def supports(self) -> Array:
        """(2, p) the coordinates between which the priors allow a point."""
        ends = np.repeat([[-np.inf], [np.inf]], len(self), 1)
        for given, places in self.with_priors:
            bounds, edges = self.bounds[places[0]], np.array(given.support)
            inside = (bounds.low < edges) & (edges < bounds.high)
            points = bounds.points(np.where(inside, edges, given.start))
            margins = 1e-12 * (np.abs(points) + np.abs(points - self.starts[places[0]]))
            allowed = np.where(inside, points + [1, -1] * margins, [-np.inf, np.inf])
            ends[:, places] = allowed[:, None]
        return ends

    def lanes(self, values: Array) -> Array:
        """(..., p) from (..., shared + local): an entry of every experiment's has one lane."""
        local = np.tile(values[..., self.shared :], self.experiments)
        return np.concatenate([values[..., : self.shared], local], -1)


def of_parameters(
    parameters: dict[str, nn.Parameter],
    block: str,
    likelihood: nn.Module | None = None,
    noise: Array | None = None,
) -> list[Variable]:
    """One for each entry. The raw ones of a built-in `likelihood` are `Bounds`' coordinates.

    Args:
        noise: (P,) where that likelihood's variances start.
    """
    found = []
    for path, parameter in parameters.items():
        name, given = path, [Free(0.0)] * parameter.numel()
        if (covariance := describe(likelihood).covariance) is not None and noise is not None:
            variances = [Positive(value, covariance.given_prior) for value in noise]
            built_in: dict[str, tuple[str, list[Free]]] = {
                "likelihood.covariance.log_variance": ("noise", [*variances]),
                "likelihood.covariance.lower": ("noise_correlation", given),
                "likelihood.log_excess_degrees": ("degrees_of_freedom", [_DEGREES] * len(given)),
            }
            name, given = built_in.get(path, (name, given))
        places = np.ndindex(*parameter.shape) if parameter.numel() > 1 else [()]
        for at, free in zip(places, given, strict=False):
            found.append(Variable(f"{name}{list(at) or ''}", block, free, name != path))
    return found
