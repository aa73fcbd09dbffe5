"""Numbers that a fit learns, and the unbounded coordinates in which it does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch.distributions import Distribution

from torchgpssm.compiled.jit import Array


@dataclass(frozen=True)
class Free:
    """A number that is learned, from `start` and between `low` and `high`.

    `prior` is a torch distribution over the number itself.
    """

    start: float
    low: float | None = None
    high: float | None = None
    prior: Distribution | None = None

    def __post_init__(self) -> None:
        low, high = self.bounds
        if not low < float(self.start) < high:
            raise ValueError(
                f"start is {self.start}. It must be a finite number strictly between its bounds, "
                f"{low} and {high}."
            )
        if self.prior is not None and not isinstance(self.prior, Distribution):
            raise TypeError(f"prior must be a torch distribution or None, got {self.prior!r}.")
        if self.prior is not None:
            inside = self.allows(torch.tensor(float(self.start), device="cpu"))
            if (self.prior.batch_shape + self.prior.event_shape).numel() > 1 or not inside.all():
                raise ValueError(f"prior must be over one number, and allow start={self.start}.")

    def allows(self, values: torch.Tensor) -> torch.Tensor:
        """Whether each lies in the prior's support."""
        support = None if self.prior is None else self.prior.support
        return values.isfinite() if support is None else support.check(values)

    def log_prior(self, values: torch.Tensor) -> torch.Tensor:
        """(n,) at values (n,): zero with no prior, and −inf outside its support."""
        if self.prior is None:
            return torch.zeros_like(values)
        inside = self.allows(values)
        density = self.prior.log_prob(values.where(inside, self.start)).reshape(-1)
        return density.where(inside, -torch.inf).detach()

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.low, self.high
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)


class Positive(Free):
    """`Free` with `low=0`."""

    def __init__(self, start: float, prior: Distribution | None = None) -> None:
        super().__init__(start, 0.0, None, prior)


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
