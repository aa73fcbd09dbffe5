"""Predictive distributions, each an equally weighted mixture."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data.arrays import as_tensor
from torchgpssm.data.columns import Columns
from torchgpssm.data.frames import pandas_for
from torchgpssm.data.record import Record, numbered
from torchgpssm.data.tables import Data
from torchgpssm.data.times import Clock, Times, joined
from torchgpssm.limits import require_room
from torchgpssm.linalg import identity, piece_size, product, randn
from torchgpssm.model.bounded import Warp, warped_moments
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import center_of, draw_outputs, masked_log_prob, scatter_of
from torchgpssm.modes import guarded
from torchgpssm.prediction.quantiles import quantiles
from torchgpssm.printing import FIRST_ROWS, counted, table

_SHOWN_COLUMNS = 4


class Prediction(ABC):
    """The distribution of `dim` values at each of n points or steps.

    Attributes:
        names: the values' column names, if the data had any.
    """

    names: tuple[str, ...] = ()
    pairs: tuple[tuple[str, ...], tuple[str, ...]] | None = None  # a step response's y and u
    step_sizes: tuple[float, ...] = ()  # a step response's, for each input
    times: Times | None = None
    clock: Clock | None = None
    time_name = ""  # as in `Schema`

    # Both are kept, so they must not depend on the mode in which they were first read.
    @cached_property
    @guarded
    @torch.enable_grad()
    def mean(self) -> Tensor:
        """(n, dim). For noise with no mean, such as Cauchy's, its location stands in."""
        return self._moments()[0].mean(-2)

    @cached_property
    @guarded
    @torch.enable_grad()
    def variance(self) -> Tensor:
        """(n, dim), the spread between the mixture's parts included; infinite under such noise."""
        means, variances = self._moments()
        return variances.mean(-2) + means.var(-2, correction=0)

    @guarded
    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval of each value, as (low, high), each (n, dim)."""
        if not 0 < probability < 1:
            raise ValueError(
                f"probability must be between 0 and 1, such as 0.95, got {probability}."
            )
        low, high = self._quantiles([(1 - probability) / 2, (1 + probability) / 2])
        return low, high

    @guarded
    def log_prob(self, value: Data) -> Tensor:
        """(n,) the joint log-density of each row of value (n, dim); NaN entries are left out."""
        value = as_tensor(value, "value", self.mean, Columns(self.names))
        if value.shape == self.mean.shape[:-1] and self.mean.shape[-1] == 1:
            value = value.unsqueeze(-1)
        if value.shape != self.mean.shape:
            raise ValueError(
                f"value has shape {tuple(value.shape)}; give the prediction's own, "
                f"{tuple(self.mean.shape)}."
            )
        return self._log_prob(value.unsqueeze(-2), ~value.isnan().unsqueeze(-2))

    @guarded
    def sample(self, num_samples: int = 1, *, seed: Seed = 0) -> Tensor:
        """(num_samples, n, dim) draws, with any measurement noise.

        Those of a forecast or a step response are whole paths, taken from its own; more than it
        has repeat them with new measurement noise. Other draws are right row by row only.
        """
        count = whole_number(num_samples, "num_samples", 1)
        require_room(len(self.mean), count)
        return self._sample(count, make_generator(seed, self.mean.device))

    @guarded
    def to_frame(self, probability: float = 0.95) -> Any:
        """A pandas frame on the time axis, with the columns (name, "mean" / "low" / "high")."""
        pd = pandas_for("to_frame")
        size = self.mean.shape[-1]
        names = numbered(self.names, "y", size)
        table = torch.stack([self.mean, *self.interval(probability)], -1).reshape(-1, 3 * size)
        return pd.DataFrame(
            table.detach().cpu().numpy(),
            None if self.times is None else self.times.to_index(),
            pd.MultiIndex.from_product([names, ("mean", "low", "high")]),
        )

    def __repr__(self) -> str:
        """The first rows and the last, of the first few columns."""
        shape = tuple(self.mean.shape)
        if len(shape) != 2 or self.mean.is_meta or not shape[0]:
            return f"Prediction of shape {shape}"
        shown = sorted({*range(min(FIRST_ROWS, shape[0])), shape[0] - 1})
        labels = self.times.labels(shown) if self.times else [*map(str, shown)]
        means, deviations = self.mean[shown].tolist(), self.variance[shown].sqrt().tolist()
        rows = [["", *numbered(self.names, "y", shape[1])[:_SHOWN_COLUMNS]]]
        for label, *moments in zip(labels, means, deviations, strict=True):
            cells = map(_with_deviation, *(part[:_SHOWN_COLUMNS] for part in moments))
            rows.append([label, *cells])
        if len(shown) < shape[0]:
            rows.insert(-1, ["..."] + [""] * (len(rows[0]) - 1))
        size = f"{counted(shape[0], 'row')} and {counted(shape[1], 'column')}"
        return f"Prediction of {size}, as mean ± standard deviation\n{table(rows)}"

    def _scatter(self) -> Tensor:
        return self.variance

    @abstractmethod
    def _moments(self) -> tuple[Tensor, Tensor]:
        """The means and variances (n, K, dim) of the K parts."""

    @abstractmethod
    def _quantiles(self, levels: list[float]) -> Tensor:
        """(levels, n, dim)."""

    @abstractmethod
    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        """(n,) from value and observed (n, 1, dim)."""

    @abstractmethod
    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        """(count, n, dim)."""


def _with_deviation(mean: float, deviation: float) -> str:
    """To the deviation's second digit, however high the level is."""
    if not (0 < deviation < math.inf and abs(mean) < math.inf):
        return f"{mean:.4g} ± {deviation:.2g}"
    digits = math.floor(math.log10(abs(mean) + deviation)) - math.floor(math.log10(deviation)) + 2
    return f"{mean:#.{min(digits, 12)}g} ± {deviation:#.2g}".replace(". ", " ").removesuffix(".")


def finite_variance(prediction: Prediction) -> Tensor:
    """(n, dim) the variance, in which noise that has none counts by its squared scale."""
    return prediction._scatter()


def _in_turn(parts: int, count: int, generator: torch.Generator, device: torch.device) -> Tensor:
    """(count,) of range(parts), in a random order that repeats only when all have had a turn."""
    order = torch.randperm(parts, generator=generator, device=device)
    return order.repeat(-(-count // parts))[:count]


def _log_mean_exp(log_densities: Tensor) -> Tensor:
    return log_densities.logsumexp(-1) - math.log(log_densities.shape[-1])


class GaussianMixture(Prediction):
    """Gaussian parts with means (n, K, dim)."""

    def __init__(self, parts: Normal) -> None:
        self._parts = parts

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._parts.mean, self._parts.variance

    def _density(self) -> Normal:
        """The parts that densities and quantiles are read from."""
        return self._parts

    def _pieces(self) -> Iterator[GaussianMixture]:
        """A few rows each, which bounds the temporaries."""
        parts = self._parts
        size = piece_size(parts.mean[0].numel() if len(parts.mean) else 1, parts.mean)
        for start in range(0, max(1, len(parts.mean)), size):
            yield type(self)(parts.map(itemgetter(slice(start, start + size))))

    def _quantiles(self, levels: list[float]) -> Tensor:
        densities = (piece._density() for piece in self._pieces())
        return torch.cat([quantiles(parts.mean, parts.variance, levels) for parts in densities], 1)

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        found, start = [], 0
        for piece in self._pieces():
            rows = slice(start, start := start + len(piece._parts.mean))
            found.append(piece._log_density(value[rows].nan_to_num(0.0), observed[rows]))
        return torch.cat(found)

    def _log_density(self, value: Tensor, observed: Tensor) -> Tensor:
        return _log_mean_exp(self._density().log_prob(value, observed))

    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        index = _in_turn(self._parts.mean.shape[-2], count, generator, self.mean.device)
        parts = self._parts.map(lambda values: values.index_select(-2, index))
        return parts.draw(randn(parts.mean.shape, parts.mean, generator)).movedim(-2, 0)


class SampledMixture(GaussianMixture):
    """Gaussian parts centred on K Monte Carlo draws.

    Parts narrower than the gaps between the draws would give a spiky density. They are widened
    to Silverman's bandwidth and moved towards the mean, which keeps the mean and covariance.
    """

    def _log_density(self, value: Tensor, observed: Tensor) -> Tensor:
        # K draws say nothing of tails rarer than 1/K, so a Gaussian fit to them stands in there.
        count, parts = self._parts.mean.shape[-2], self._density()
        density = _log_mean_exp(parts.log_prob(value, observed))
        fitted = parts.merged(1).log_prob(value[:, 0], observed[:, 0])
        return torch.logaddexp(density + math.log(count), fitted) - math.log(count + 1)

    def _density(self) -> Normal:
        parts = self._parts
        count, size = parts.mean.shape[-2:]
        bandwidth = (4 / (count * (size + 2))) ** (2 / (size + 4))
        offsets = parts.mean - self.mean.unsqueeze(-2)
        between = product(offsets.mT, offsets) / count
        spread = between.diagonal(dim1=-2, dim2=-1)
        within = (parts.variance.mean(-2) / spread).nan_to_num(torch.inf).amin(-1)
        share = (bandwidth - within).clamp(0, 1)[..., None, None]
        mean = self.mean.unsqueeze(-2) + (1 - share).sqrt() * offsets
        # Identical draws with no spread of their own still need a density.
        least = torch.finfo(mean.dtype).eps * (spread + self.mean.square()) + 1e-30 * (
            spread == 0
        ).to(mean)
        widening = share * between + 1e-2 * least.unsqueeze(-1) * identity(size, mean) * (share > 0)
        if size == 1 and not parts.full:
            return Normal(mean, parts.spread + widening)
        return Normal(mean, parts.covariance + widening.unsqueeze(-3), True)


class Warped(Prediction):
    """Of y = warp(z), from the prediction of z."""

    def __init__(self, inner: GaussianMixture, warp: Warp) -> None:
        self.inner, self._warp = inner, warp

    def _moments(self) -> tuple[Tensor, Tensor]:
        found = [warped_moments(self._warp, *piece._moments()) for piece in self.inner._pieces()]
        means = torch.cat([mean.mean(1) for mean, _ in found])
        spreads = torch.cat([within.mean(1) + mean.var(1, correction=0) for mean, within in found])
        return means[:, None], spreads[:, None]

    def _quantiles(self, levels: list[float]) -> Tensor:
        return self._warp(self.inner._quantiles(levels))

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        slopes = self._warp.log_slope(value).masked_fill(self._warp.excludes(value), -torch.inf)
        inner = self.inner._log_prob(self._warp.inverse(value), observed)
        return inner + slopes.where(observed, 0.0).sum((1, 2))

    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self._warp(self.inner._sample(count, generator))


class LikelihoodMixture(Prediction):
    """Parts from any likelihoods.

    Args:
        distributions: each with draws (n, ·, dim). Their parts are numbered end to end.
        places: (n or 1, K) those that make up each row.
    """

    def __init__(self, distributions: list[Distribution], places: Tensor) -> None:
        self._distributions, self._places = distributions, places

    def _gathered(self, values: Callable[[Distribution], Tensor]) -> Tensor:
        """(..., n, K, ·) from each distribution's (..., n, ·, ·)."""
        whole = torch.cat([values(distribution) for distribution in self._distributions], -2)
        rows = torch.arange(whole.shape[-3], device=whole.device)[:, None]
        return whole[..., rows, self._places, :]

    def _repeated_draws(self, count: int, generator: torch.Generator) -> Tensor:
        """(·, n, K, dim), at least `count` for each row."""
        each = -(-count // self._places.shape[1])
        return self._gathered(lambda distribution: draw_outputs(distribution, generator, each))

    @cached_property
    def _sorted(self) -> Tensor:
        """(n, about 4000, dim); the seed is fixed so that an interval never changes."""
        draws = self._repeated_draws(4000, make_generator(0, self._places.device))
        return draws.movedim(0, -2).flatten(-3, -2).sort(-2).values

    def _moments(self) -> tuple[Tensor, Tensor]:
        try:
            centers, variances = self._gathered(center_of), self._gathered(attrgetter("variance"))
        except NotImplementedError:
            return self._sorted, torch.zeros_like(self._sorted)
        # torch gives NaN for the variance of a Student-t that has no mean.
        return centers, variances.where(variances.isfinite() | centers.isnan(), torch.inf)

    def _scatter(self) -> Tensor:
        try:
            centers, scatters = self._gathered(center_of), self._gathered(scatter_of)
        except NotImplementedError:
            return self.variance
        return scatters.mean(-2) + centers.var(-2, correction=0)

    def _quantiles(self, levels: list[float]) -> Tensor:
        count = self._sorted.shape[-2]
        return torch.stack([self._sorted[..., int(level * count), :] for level in levels])

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        if not observed.all():
            value = torch.where(observed, value, self._sorted[..., :1, :])
        densities = self._gathered(
            lambda distribution: masked_log_prob(distribution, value, observed)[..., None]
        )
        return _log_mean_exp(densities[..., 0])

    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        draws, parts = self._repeated_draws(count, generator).movedim(-2, 1), self._places.shape[1]
        return draws[:, _in_turn(parts, parts, generator, draws.device)].flatten(0, 1)[:count]


class Joined(Prediction):
    """Several predictions end to end, of which row i here is row `order[i]`."""

    def __init__(self, pieces: list[Prediction], order: np.ndarray | None) -> None:
        self._pieces, device = pieces, pieces[0].mean.device
        self._order = slice(None) if order is None else torch.from_numpy(order).to(device)

    def _moments(self) -> tuple[Tensor, Tensor]:
        means = torch.cat([piece.mean for piece in self._pieces])
        variances = torch.cat([piece.variance for piece in self._pieces])
        return means[self._order, None], variances[self._order, None]

    def _scatter(self) -> Tensor:
        return torch.cat([piece._scatter() for piece in self._pieces])[self._order]

    def _quantiles(self, levels: list[float]) -> Tensor:
        return torch.cat([piece._quantiles(levels) for piece in self._pieces], 1)[:, self._order]

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        rows = [len(piece.mean) for piece in self._pieces]
        back = self._order.argsort() if isinstance(self._order, Tensor) else self._order
        parts = zip(self._pieces, value[back].split(rows), observed[back].split(rows), strict=True)
        return torch.cat([piece._log_prob(part, mask) for piece, part, mask in parts])[self._order]

    def _sample(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([p._sample(count, generator) for p in self._pieces], 1)[:, self._order]


def end_to_end(pieces: list[Prediction], record: Record, names: tuple[str, ...] = ()) -> Prediction:
    """From pieces that hold the caller's rows of `record` in the order of time."""
    given = record.given_rows
    order = None if (np.diff(given) >= 0).all() else given.argsort(kind="stable").argsort()
    prediction = pieces[0] if len(pieces) == 1 and order is None else Joined(pieces, order)
    prediction.names, prediction.times, prediction.clock = names, record.times, record.schema.clock
    prediction.time_name = record.schema.time_name
    return prediction


def in_a_row(pieces: list[Prediction]) -> Prediction:
    """Those that have their names and times already."""
    if len(pieces) == 1:
        return pieces[0]
    whole, times = Joined(pieces, None), [piece.times for piece in pieces if piece.times]
    whole.names, whole.clock = pieces[0].names, pieces[0].clock
    whole.time_name = pieces[0].time_name
    whole.times = joined(times) if len(times) == len(pieces) else None
    return whole


def picker(record: Record, start: int, stop: int) -> Tensor | slice:
    """The caller's rows among rows start:stop, counted from `start` and in the order of time."""
    if record.given is None:
        return slice(None)
    rows = np.sort(record.given[(record.given >= start) & (record.given < stop)]) - start
    if np.array_equal(rows, np.arange(stop - start)):
        return slice(None)
    return torch.from_numpy(rows).to(record.y.device)
