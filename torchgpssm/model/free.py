"""Numbers that a fit learns, and the unbounded coordinates in which it does."""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import ReferenceType

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution, constraints

from torchgpssm.array_types import Array
from torchgpssm.leniency import MixedPrecision, Unvalidated


@dataclass(frozen=True)
class Free:
    """A number that is learned, from `start` and between `low` and `high`.

    A parameter's `start` may be a vector (n,), with bounds that are numbers or vectors too.

    Attributes:
        prior: a torch distribution over the number itself, or over each entry of the vector.
        each: every experiment has a value of its own.
    """

    start: Any
    low: Any = None
    high: Any = None
    prior: Distribution | None = None
    each: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.each, (bool, np.bool_)):
            raise TypeError(f"each must be True or False, got {self.each!r}.")
        for name in ("start", "low", "high"):
            if (vector := vector_in(getattr(self, name))) is not None:
                object.__setattr__(self, name, vector)
            elif isinstance(value := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, value.item())
        if self.entries is not None:
            return
        low, high = self.bounds
        if not low < float(self.start) < high:
            raise ValueError(
                f"start is {self.start}. It must be a finite number strictly between its bounds, "
                f"{low} and {high}."
            )
        if self.prior is not None and not isinstance(self.prior, Distribution):
            raise TypeError(f"prior must be a torch distribution or None, got {self.prior!r}.")
        if self.prior is not None:
            self._check_prior(self.prior)

    @cached_property
    def entries(self) -> "tuple[Free, ...] | None":
        """Of a vector."""
        parts = (self.start, self.low, self.high)
        if not any(isinstance(part, tuple) for part in parts):
            return None
        size = len(self.start) if isinstance(self.start, tuple) else 1
        columns = [part if isinstance(part, tuple) else (part,) * size for part in parts]
        if any(len(column) != size for column in columns):
            raise ValueError(f"start has {size} entries. Give one bound for all, or one for each.")
        rows = zip(*columns, strict=True)
        return tuple(Free(start, low, high, self.prior, self.each) for start, low, high in rows)

    def _check_prior(self, prior: Distribution) -> None:
        if (prior.batch_shape + prior.event_shape).numel() > 1 or self._support.is_discrete:
            raise ValueError(f"prior must be a density over one number, got {prior!r}.")
        start = torch.tensor([float(self.start)], dtype=torch.float64, device="cpu")
        try:
            is_allowed = self.allows(start) and self.log_prior(start).isfinite()
        except NotImplementedError:
            raise TypeError(f"prior must have a log_prob. {prior!r} has none.") from None
        if not is_allowed:
            raise ValueError(f"prior must be over one number, and allow start={self.start}.")

    @cached_property
    def _prior(self) -> Distribution:
        """A distribution computes in its own dtype and on its own device, whatever it is given."""
        return _in_float64_on_the_cpu(self.prior, {})

    @cached_property
    def _support(self) -> constraints.Constraint:
        return constraints.real if self.prior is None else _support_of(self._prior)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the prior allows."""
        low, high = (getattr(self._support, name, None) for name in ("lower_bound", "upper_bound"))
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)

    def allows(self, values: Tensor) -> Tensor:
        """Whether each lies in the prior's support."""
        inside = self._support.check(values.cpu()[..., None]).reshape(values.shape)
        return values.isfinite() & inside.to(values.device)

    def log_prior(self, values: Tensor) -> Tensor:
        """In the shape of the values: zero with no prior, and −inf outside its support."""
        if self.prior is None:
            return torch.zeros_like(values)
        flat = values.detach().cpu().double().reshape(-1, 1)
        inside = self.allows(flat)
        # Some distributions compare their parameters with a constant in float32.
        with Unvalidated(), MixedPrecision():
            density = self._prior.log_prob(flat.where(inside, self.start)).detach().reshape(-1, 1)
        return (
            density.where(inside & ~density.isnan(), -torch.inf)
            .view(values.shape)
            .to(values.device)
        )

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.low, self.high
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def vector_in(value: Any) -> tuple[Any, ...] | None:
    """Its entries. An array or a tensor with one entry counts as a number."""
    shape = getattr(value, "shape", None)
    if shape is None:
        return tuple(value) if isinstance(value, (list, tuple, range)) and len(value) else None
    if len(shape) > 1 and math.prod(shape) > 1:
        raise ValueError(f"Give a number or a vector, and not the shape {tuple(shape)}.")
    return tuple(value.tolist()) if math.prod(shape) > 1 else None


def _support_of(prior: Distribution) -> constraints.Constraint:
    """A transformed distribution declares its last transform's range, which may be wider."""
    support: constraints.Constraint = constraints.real
    with suppress(NotImplementedError):
        if prior.support is not None and not constraints.is_dependent(prior.support):
            support = prior.support
    if type(prior) is not TransformedDistribution or support.is_discrete:
        return support
    inner = _support_of(prior.base_dist)
    ends = [getattr(inner, "lower_bound", -math.inf), getattr(inner, "upper_bound", math.inf)]
    moved = torch.tensor([*map(float, ends)], dtype=torch.float64, device="cpu")
    for transform in prior.transforms:
        moved = transform(moved)
    if moved.isnan().any() or moved.isinf().all():
        return support
    return constraints.interval(float(moved.min()), float(moved.max()))


def _in_float64_on_the_cpu(value: Any, copies: dict[int, Any]) -> Any:
    """`copies` are those made so far, by id: a transform and its inverse hold each other."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", torch.float64 if value.is_floating_point() else None)
    if isinstance(value, (Distribution, Transform, constraints.Constraint)):
        if id(value) not in copies:
            other = copies[id(value)] = copy(value)
            vars(other).update(_in_float64_on_the_cpu(vars(value), copies))
        return copies[id(value)]
    if isinstance(value, dict):
        return type(value)((k, _in_float64_on_the_cpu(v, copies)) for k, v in value.items())
    if type(value) in (list, tuple):
        return type(value)(_in_float64_on_the_cpu(entry, copies) for entry in value)
    # Some releases of torch remember the inverse in this way, and make it anew if it is gone.
    return None if isinstance(value, ReferenceType) else value


class Positive(Free):
    """A `Free` with `low=0`. `start`, `prior` and `each` are as they are there."""

    def __init__(self, start: Any, prior: Distribution | None = None, each: bool = False) -> None:
        super().__init__(start, 0.0, None, prior, each)


class Bounds:
    """Of p numbers. A coordinate is the number, the log of its distance to a bound, or a logit."""

    def __init__(self, pairs: Sequence[tuple[float, float]] | Array) -> None:
        self.pairs = np.reshape(pairs, (-1, 2)).astype(float)
        self.low, self.high = self.pairs.T
        self._above, self._below = np.isfinite(self.pairs.T)
        self.bounded = self._above | self._below

    def __getitem__(self, index: int | np.ndarray) -> "Bounds":
        return Bounds(self.pairs[index])

    @np.errstate(all="ignore")
    def values(self, points: Array) -> Array:
        """(..., p) at coordinates (..., p)."""
        between = self.low + (self.high - self.low) * expit(points)
        above = np.where(self._below, between, self.low + np.exp(points))
        below = np.where(self._below, self.high - np.exp(-points), points)
        return np.where(self._above, above, below)

    @np.errstate(all="ignore")
    def points(self, values: Array) -> Array:
        """The inverse. A value on its bound gets a finite coordinate."""
        up, down = (np.log(gap.clip(1e-200)) for gap in (values - self.low, self.high - values))
        both = np.where(self._above, up, 0) - np.where(self._below, down, 0)
        return np.where(self.bounded, both, values)

    @np.errstate(all="ignore")
    def slopes(self, points: Array) -> Array:
        """Of the values in the coordinates."""
        between = (self.high - self.low) * expit(points) * expit(-points)
        above = np.where(self._below, between, np.exp(points))
        return np.where(self._above, above, np.where(self._below, np.exp(-points), 1.0))
