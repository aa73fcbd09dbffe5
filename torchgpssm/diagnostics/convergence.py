"""Whether a chain has converged, and whether EM has."""

import math
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.model.gp import GP
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.prediction.member import Member
from torchgpssm.samplers.filters import particle_filter

_FILTERED_ROWS, _PARTICLES = 2000, 200
# In nats: worth further iterations, and well beyond the filters' Monte Carlo error.
SOME_GAIN, CLEAR_GAIN = 1.0, 8.0


@torch.no_grad()
def gain_from_less_noise(member: Member) -> float:
    """What the log-likelihood gains if Q is halved, with the states integrated out; or 0.

    EM's slowest drift is that of a Q on its way down, and it hides in the iterations' own noise.
    """
    assert isinstance(member, GPMember)
    f, record = member.markov.f, member.record.rows(0, _FILTERED_ROWS)
    f = f.select(slice(1)) if f.is_exact else f
    quieter = copy(f.basis.gp)
    quieter.noise_blocks = quieter.noise_blocks / 2
    record = record.delayed(member.model.input_delays)
    how = (None, _PARTICLES, make_generator(0, record.y.device))

    def log_likelihood(gp: GP) -> Tensor:
        markov = replace(member.markov, f=replace(f, basis=replace(f.basis, gp=gp)))
        return particle_filter(member.backend, markov, record, *how).log_likelihood.sum()

    quiet, gain = log_likelihood(quieter), math.inf
    # A filter can lose track by chance, so a gain must hold against further tries.
    for _ in range(3):
        if not (found := float(quiet - log_likelihood(f.basis.gp))) > 0:
            return 0.0
        gain = min(gain, found)
    return gain


def unconverged_message(gain: float) -> str:
    return (
        f"EM has not converged: half the process noise would fit better by {gain:.0f} nats. Raise "
        "num_iterations."
    )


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
