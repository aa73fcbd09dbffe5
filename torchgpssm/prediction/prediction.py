"""Predictive distributions, each an equally weighted mixture."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchgpssm.arguments import make_generator
from torchgpssm.data import Data, as_tensor
from torchgpssm.linalg import identity, piece_size
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import masked_log_prob, sample_outputs


class Prediction(ABC):
    """The distribution of `dim` values at each of n points or steps.

    Attributes:
        names: the values' column names, if the data had any.
    """

    names: tuple[str, ...] = ()

    @cached_property
    def mean(self) -> Tensor:
        """(n, dim)."""
        return self._moments()[0].mean(-2)

    @cached_property
    def variance(self) -> Tensor:
        """(n, dim), the spread between the mixture's parts included."""
        means, variances = self._moments()
        return (variances + (means - self.mean.unsqueeze(-2)).square()).mean(-2)

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The central interval of each value, as (low, high), each (n, dim)."""
        if not 0 < probability < 1:
            raise ValueError(
                f"probability must be between 0 and 1, such as 0.95, got {probability}."
            )
        with torch.no_grad():
            return self._quantile((1 - probability) / 2), self._quantile((1 + probability) / 2)

    def log_prob(self, value: Data) -> Tensor:
        """(n,) the joint log-density of each row of value (n, dim); NaN entries are left out."""
        value = as_tensor(value, "value", self.mean)
        if value.shape == self.mean.shape[:-1] and self.mean.shape[-1] == 1:
            value = value.unsqueeze(-1)
        if value.shape != self.mean.shape:
            raise ValueError(
                f"value has shape {tuple(value.shape)}; give the prediction's own, "
                f"{tuple(self.mean.shape)}."
            )
        return self._log_prob(value.unsqueeze(-2), ~value.isnan().unsqueeze(-2))

    def __repr__(self) -> str:
        return f"Prediction(shape={tuple(self.mean.shape)})"

    @abstractmethod
    def _moments(self) -> tuple[Tensor, Tensor]:
        """The means and variances (n, K, dim) of the K parts."""

    @abstractmethod
    def _quantile(self, level: float) -> Tensor:
        """(n, dim)."""

    @abstractmethod
    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        """(n,) from value and observed (n, 1, dim)."""


def _log_mean_exp(log_densities: Tensor) -> Tensor:
    return log_densities.logsumexp(-1) - math.log(log_densities.shape[-1])


def _bisect(means: Tensor, variances: Tensor, level: float) -> Tensor:
    """The quantiles (n, dim) of equal mixtures of the Gaussians (n, K, dim)."""
    scale = variances.sqrt().clamp_min(torch.finfo(means.dtype).tiny)
    own = means + scale * torch.special.ndtri(scale.new_tensor(level))
    low, high = own.amin(-2, keepdim=True), own.amax(-2, keepdim=True)
    for _ in range(32 if own.shape[-2] > 1 else 0):
        middle = (low + high) / 2
        below = torch.special.ndtr((middle - means) / scale).mean(-2, keepdim=True) < level
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return ((low + high) / 2).squeeze(-2)


class GaussianMixture(Prediction):
    """Gaussian parts with means (n, K, dim)."""

    def __init__(self, parts: Normal) -> None:
        self._parts = parts

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._parts.mean, self._parts.variance

    def _density(self) -> Normal:
        """The parts that densities and quantiles are read from."""
        return self._parts

    def _quantile(self, level: float) -> Tensor:
        parts = self._density()
        shape = parts.mean.shape[-2:]
        rows = piece_size(shape.numel(), parts.mean)
        means, variances = (v.reshape(-1, *shape).split(rows) for v in (parts.mean, parts.variance))
        pieces = [_bisect(*piece, level) for piece in zip(means, variances, strict=True)]
        return torch.cat(pieces).reshape(self.mean.shape)

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        return _log_mean_exp(self._density().log_prob(value.nan_to_num(0.0), observed))


class SampledMixture(GaussianMixture):
    """Gaussian parts centred on K Monte Carlo draws.

    Parts narrower than the gaps between the draws would give a spiky density. They are widened
    to Silverman's bandwidth and drawn towards the mean, which keeps the mean and covariance.
    """

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        # K draws say nothing of tails rarer than 1/K, so a Gaussian fit to them stands in there.
        count = self._parts.mean.shape[-2]
        parts, value = self._density(), value.nan_to_num(0.0)
        own = _log_mean_exp(parts.log_prob(value, observed))
        fitted = parts.merged(1).log_prob(value[:, 0], observed[:, 0])
        return torch.logaddexp(own + math.log(count), fitted) - math.log(count + 1)

    def _density(self) -> Normal:
        parts = self._parts
        count, size = parts.mean.shape[-2:]
        bandwidth = (4 / (count * (size + 2))) ** (2 / (size + 4))
        offsets = parts.mean - self.mean.unsqueeze(-2)
        between = offsets.mT @ offsets / count
        spread = between.diagonal(dim1=-2, dim2=-1)
        own = (parts.variance.mean(-2) / spread).nan_to_num(torch.inf).amin(-1)
        share = (bandwidth - own).clamp(0, 1)[..., None, None]
        mean = self.mean.unsqueeze(-2) + (1 - share).sqrt() * offsets
        # Identical draws with no spread of their own still need a density.
        least = torch.finfo(mean.dtype).eps * (spread + self.mean.square()) + 1e-30 * (spread == 0)
        widening = share * between + 1e-2 * least.unsqueeze(-1) * identity(size, mean) * (share > 0)
        if size == 1 and not parts.full:
            return Normal(mean, parts.spread + widening)
        return Normal(mean, parts.covariance + widening.unsqueeze(-3), True)


class LikelihoodMixture(Prediction):
    """Parts from any likelihood, as one torch distribution whose draws are (n, K, dim)."""

    def __init__(self, parts: Distribution, device: torch.device) -> None:
        self._parts, self._device = parts, device

    @cached_property
    def _draws(self) -> Tensor:
        """(n, about 4000, dim) sorted; the seed is fixed so that an interval never changes."""
        generator = make_generator(0, self._device)
        parts = (self._parts.batch_shape + self._parts.event_shape)[-2]
        draws = sample_outputs(self._parts, generator, -(-4000 // parts))
        return draws.movedim(0, -2).flatten(-3, -2).sort(-2).values

    def _moments(self) -> tuple[Tensor, Tensor]:
        try:
            return self._parts.mean, self._parts.variance
        except NotImplementedError:
            return self._draws, torch.zeros_like(self._draws)

    def _quantile(self, level: float) -> Tensor:
        return self._draws[..., int(level * self._draws.shape[-2]), :]

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        if not observed.all():
            value = torch.where(observed, value, self._draws[..., :1, :])
        return _log_mean_exp(masked_log_prob(self._parts, value, observed))


class Joined(Prediction):
    """The predictions of several experiments, end to end."""

    def __init__(self, pieces: list[Prediction]) -> None:
        self._pieces = pieces

    def _moments(self) -> tuple[Tensor, Tensor]:
        means = torch.cat([piece.mean for piece in self._pieces])
        return means[:, None], torch.cat([piece.variance for piece in self._pieces])[:, None]

    def _quantile(self, level: float) -> Tensor:
        return torch.cat([piece._quantile(level) for piece in self._pieces])

    def _log_prob(self, value: Tensor, observed: Tensor) -> Tensor:
        rows = [len(piece.mean) for piece in self._pieces]
        parts = zip(self._pieces, value.split(rows), observed.split(rows), strict=True)
        return torch.cat([piece._log_prob(part, mask) for piece, part, mask in parts])


def end_to_end(pieces: list[Prediction], names: tuple[str, ...] = ()) -> Prediction:
    prediction = pieces[0] if len(pieces) == 1 else Joined(pieces)
    prediction.names = names
    return prediction
