"""Outputs that stay within bounds: a Gaussian seen through a monotone warp."""

from __future__ import annotations

import torch
from torch import Tensor, distributions, nn
from torch.distributions import constraints
from torch.nn.functional import softplus

from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal


class Warp(nn.Module):
    """y = z far from the bounds. Within `scale` of one, z is the log of y's distance from it.

    The log is taken from `margin` beyond a bound, so y can reach that. All four are (P,).
    """

    low: Tensor
    high: Tensor
    scale: Tensor
    margin: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        for name, value in {"low": -torch.inf, "high": torch.inf, "scale": 1, "margin": 0}.items():
            self.register_buffer(name, torch.full((size,), value, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        """y (..., P)."""
        low, high, scale = self.low - self.margin, self.high + self.margin, self.scale
        bend = softplus(-(z - low).abs() / scale) - softplus(-(z - high).abs() / scale)
        return (z.clamp(low, high) + scale * bend).clamp(self.low, self.high)

    def inverse(self, y: Tensor) -> Tensor:
        """z (..., P). A y beyond a bound counts as on it."""
        above, below = ((-(-gap).expm1()).log() for gap in self._gaps(y))
        return y.clamp(self.low, self.high) + self.scale * (above - below)

    def log_slope(self, y: Tensor) -> Tensor:
        """(..., P) of the inverse."""
        above, below = self._gaps(y)
        return (1 / above.expm1() + 1 / below.expm1()).log1p()

    def excludes(self, y: Tensor) -> Tensor:
        return (y < self.low) | (y > self.high)

    def _gaps(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y.clamp(self.low, self.high)
        return (y - self.low + self.margin) / self.scale, (self.high - y + self.margin) / self.scale


class BoundedLikelihood(GaussianLikelihood):
    """y = warp(z), where z is what `gaussian` gives. `function` and `noise` are those of z."""

    def __init__(self, gaussian: GaussianLikelihood, warp: Warp) -> None:
        super().__init__(gaussian.function, gaussian.output_dim)
        self.covariance, self.warp = gaussian.covariance, warp

    @property
    def gaussian(self) -> GaussianLikelihood:
        plain = GaussianLikelihood(self.function, self.output_dim)
        plain.covariance = self.covariance
        return plain

    def forward(self, x: Tensor, u: Tensor) -> distributions.Distribution:
        return WarpedNormal(self.normal(x, u), self.warp)


class WarpedNormal(distributions.Distribution):
    """Each channel by itself."""

    support = constraints.real

    def __init__(self, normal: Normal, warp: Warp) -> None:
        self.normal = distributions.Normal(normal.mean, normal.variance.sqrt(), validate_args=False)
        self.warp = warp
        super().__init__(normal.mean.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return warped_moments(self.warp, self.normal.mean, self.normal.variance)[0]

    @property
    def variance(self) -> Tensor:
        return warped_moments(self.warp, self.normal.mean, self.normal.variance)[1]

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        return self.warp(self.normal.sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(self.warp.inverse(value)) + self.warp.log_slope(value)


# Gauss-Hermite's nodes for a standard normal, but for the middle one, and their weights.
_NODES = [
    (sign * (5 + side * 10**0.5) ** 0.5, (7 - side * 2 * 10**0.5) / 60)
    for sign in (1, -1)
    for side in (1, -1)
]


def warped_moments(warp: Warp, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Of y, from those of a Gaussian z."""
    center, deviation = warp(mean), variance.sqrt()
    first = second = torch.zeros_like(center)
    for node, weight in _NODES:
        offset = warp(mean + node * deviation) - center
        first, second = first + weight * offset, second + weight * offset**2
    return center + first, second - first**2
