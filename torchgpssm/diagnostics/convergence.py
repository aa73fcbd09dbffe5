"""Convergence statistics of a chain."""

import torch
from torch import Tensor


def _halves(draws: Tensor) -> Tensor:
    """Each chain of (chains, n, ...) as two, so that a drift shows as disagreement."""
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, draws.shape[1] - half :]]).double()


def _variances(halves: Tensor) -> tuple[Tensor, Tensor]:
    within, count = halves.var(1).mean(0), halves.shape[1]
    return within, within * (count - 1) / count + halves.mean(1).var(0)


def r_hat(draws: Tensor) -> Tensor:
    """Split R-hat (...) of draws (chains, n >= 4, ...); infinite where no chain moves."""
    within, total = _variances(_halves(draws))
    return torch.where(within > 0, (total / within).sqrt(), torch.inf)


def effective_sample_size(draws: Tensor) -> Tensor:
    """(...) for draws (chains, n >= 4, ...), by Geyer's initial monotone sequence."""
    halves = _halves(draws)
    chains, count = halves.shape[:2]
    within, total = _variances(halves)
    spectrum = torch.fft.rfft(halves - halves.mean(1, keepdim=True), 2 * count, dim=1)
    covariance = torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :count].mean(0) / count
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: count // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.clamp_min(0).cummin(0).values.sum(0) - 1
    return torch.where(within > 0, chains * count / time.clamp_min(1.0), 1.0)
