"""Whether a chain has converged, and whether EM has."""

import statistics
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.data.record import Record
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import Dynamics
from torchgpssm.model.noise import Covariance
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.samplers.filters import particle_filter

_FILTERED_ROWS, _PARTICLES = 2000, 200
# In nats: worth further iterations, and well beyond the filters' Monte Carlo error.
SOME_GAIN, CLEAR_GAIN = 1.0, 8.0
_TRIES = 3
# A chain has not mixed if its draws are worth fewer independent ones than this. It takes four
# times as many draws to tell; with fewer, only a chain that hardly ever moves can be told.
_FEWEST_EFFECTIVE, _LEAST_UPDATE_RATE, _TRACED_ROWS = 5, 0.05, 256
# A healthy chain may stand still for a sweep or two on a short record.
_FEWEST_DRAWS = 3


class Sampling(NamedTuple):
    """What the sampler left, if one ran."""

    update_rate: Tensor
    chains: int
    is_noise_trainable: bool
    drawn_on: str | None  # the back end, if it is known


class NoiseStep(NamedTuple):
    """What the log-posterior gains, in nats, if Q is multiplied by a factor."""

    gain: float
    factor: float

    @property
    def message(self) -> str:
        return (
            f"EM has not converged: {'half' if self.factor < 1 else 'twice'} the process noise "
            f"would fit better by {self.gain:.0f} nats. Raise num_iterations."
        )


@torch.no_grad()
def best_noise_step(member: GPMember) -> NoiseStep:
    """The better of halving and doubling Q, with the states integrated out.

    Q is EM's slowest direction, and its drift hides in the iterations' own noise.
    """
    f, record = member.markov.f, member.record.rows(0, _FILTERED_ROWS)
    f = f.select(slice(1)) if f.is_exact else f
    record = record.delayed(member.model.input_delays)
    generator = make_generator(0, record.y.device)

    def log_posterior(factor: float) -> float:
        gp = copy(f.basis.gp)
        gp.noise_blocks = factor * gp.noise_blocks
        markov = replace(member.markov, f=replace(f, basis=replace(f.basis, gp=gp)))
        found = particle_filter(member.backend, markov, record, None, _PARTICLES, generator)
        prior = _log_prior(member.model.process_covariance, factor)
        return float(found.log_likelihood.sum().nan_to_num(-1e30, neginf=-1e30)) + prior

    value, factor = max((log_posterior(factor), factor) for factor in (0.5, 2.0))
    # A filter can lose the track by chance, so a gain must hold against further tries.
    present = []
    for _ in range(_TRIES):
        present.append(log_posterior(1.0))
        if present[-1] >= value:
            return NoiseStep(0.0, 1.0)
    # The log of an unbiased estimate is too low by half its variance, which more noise would hide.
    bias = statistics.variance(present) / 2 if factor > 1 else 0.0
    return NoiseStep(max(0.0, value - max(present) - bias), factor)


def _log_prior(noise: Covariance, factor: float) -> float:
    variances, prior = factor * noise.variances, noise.given_prior
    if prior is None:
        return float(variances.log().sum())
    return float(prior.log_prob(variances).sum()) if prior.support.check(variances).all() else -1e30


@torch.no_grad()
def unmixed_message(
    model: Dynamics, record: Record, draws: Tensor, sampling: Sampling
) -> str | None:
    """What to say if the draws (S, T, D) of the states on the training `record` have not mixed.

    They are judged by each row's log p(y | x), which a shift of the hidden states leaves alone.
    """
    draws, likelihood = draws.unflatten(0, (sampling.chains, -1)), model.likelihood
    if draws.is_meta or draws.shape[1] < _FEWEST_DRAWS or likelihood is None:
        return None
    if (rate := float(sampling.update_rate.mean())) < _LEAST_UPDATE_RATE:
        evidence = f"a sweep changes {rate:.1%} of the states"
    elif draws.shape[1] >= 4 * _FEWEST_EFFECTIVE:
        rows = evenly_spaced(len(record), _TRACED_ROWS, draws)
        data = (record.delayed(model.input_delays).u[rows], record.y[rows], record.observed[rows])
        traces = observation_log_prob(likelihood, draws[:, :, rows], *data)
        sizes = effective_sample_size(traces)[(traces != traces[:1, :1]).any(1).any(0)]
        if not len(sizes) or (size := float(sizes.median())) >= _FEWEST_EFFECTIVE:
            return None
        evidence = f"its {draws.shape[:2].numel()} draws are worth {size:.1f} independent ones"
    else:
        return None
    return (
        f"The chain is stuck or has not mixed: {evidence}, so the error bars of the states are too "
        "narrow. Give a larger num_particles or a larger thin, or start from more process_noise."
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
