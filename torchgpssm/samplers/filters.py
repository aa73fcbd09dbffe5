"""Filters for a Markov model: a particle filter, and a Gaussian one on cubature points."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.linalg import piece_size
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.record import Record, join
from torchgpssm.samplers.blocks import MarkovModel
from torchgpssm.samplers.proposals import Bootstrap, FullyAdapted, best_proposal
from torchgpssm.samplers.resampling import systematic_resampler

# A filter keeps about this many numbers for its results, thinning the particles if it must.
_KEPT_NUMBERS = 2**24


class Filtered(NamedTuple):
    """A filter's pass over T rows. Each row is a mixture of K equally likely parts."""

    predicted: Normal | Tensor  # (T, K, D) given earlier outputs: Gaussians, or particles
    states: Normal | Tensor  # (T, K, D) given that row's output as well
    log_likelihood: Tensor  # (T,)
    survival: Tensor  # (T,) effective sample size as a share of the particles
    last: Tensor  # (N, D) points that stand for the last state


def particle_filter(
    model: MarkovModel,
    record: Record,
    step: Normal | None,
    particles: int,
    generator: torch.Generator,
) -> Filtered:
    """Filter one experiment, whose first state has the Gaussians `step` (N, D) or is initial."""
    size = model.initial.mean.shape[-1]
    proposal = best_proposal(model.likelihood, size, record.y, record.observed, record.u)
    step = step or model.initial.map(lambda values: values.expand(particles, -1))
    stride = -(-particles // max(64, _KEPT_NUMBERS // (len(record) * size)))
    inputs, uniform = record.u.unbind(), record.y.new_empty(())
    resample = systematic_resampler(particles, record.y)
    steps, predicted, states, tally = [], [], [], _Tally(particles, record.y)
    dtype, last_row = record.y.dtype, len(record) - 1
    # Many normal draws are thrice as quick in float32, whose rounding is far below 1 / sqrt(N).
    white = record.y.new_empty((particles, size), dtype=torch.float32 if particles > 256 else dtype)
    with torch.inference_mode():
        for t in range(len(record)):
            if isinstance(proposal, Bootstrap):
                x = step.draw(white.normal_(generator=generator).to(dtype))
                predicted.append(_thinned(x, stride))
                weights = tally.normalise(proposal.weigh(t, x))
                x = x.index_select(0, resample(weights, uniform.uniform_(generator=generator)))
            else:
                steps.append(step.map(partial(_thinned, stride=stride)))
                weights = tally.normalise(proposal.look_ahead(t, step))
                ancestors = resample(weights, uniform.uniform_(generator=generator))
                x = proposal.draw(t, step.map(itemgetter(ancestors)), generator)
            states.append(_thinned(x, stride))
            if t < last_row:
                step = model.transition(join(x, inputs[t]))
    before = _stacked(steps) if steps else torch.stack(predicted)
    return Filtered(before, torch.stack(states), *tally.totals(), x.clone())


class _Tally:
    """Keeps the weights and sums them many steps at a time, which saves operations in the loop."""

    def __init__(self, particles: int, like: Tensor) -> None:
        self.room = piece_size(particles, like)
        self.waiting: list[Tensor] = []
        self.sums: list[Tensor] = []

    def normalise(self, log_weights: Tensor) -> Tensor:
        if len(self.waiting) == self.room:
            self._flush()
        self.waiting.append(log_weights.nan_to_num(-torch.inf, neginf=-torch.inf))
        return self.waiting[-1].softmax(0)

    def _flush(self) -> None:
        log_weights, self.waiting = torch.stack(self.waiting), []
        peak = log_weights.amax(-1, keepdim=True)
        weights = log_weights.sub_(peak).clamp_min_(-40.0).exp_()
        mean = weights.mean(-1)
        survival = mean.square() / weights.square_().mean(-1)
        self.sums.append(torch.stack([peak[:, 0] + mean.log(), survival]))

    def totals(self) -> tuple[Tensor, Tensor]:
        """Each step's log-likelihood, and its effective sample size as a share; each (T,)."""
        self._flush()
        log_likelihood, survival = torch.cat(self.sums, dim=1)
        return log_likelihood, survival


def _thinned(values: Tensor, stride: int) -> Tensor:
    return values if stride == 1 else values[::stride].clone()


def _stacked(normals: list[Normal]) -> Normal:
    return concatenate(normals, 0).map(lambda values: values.unflatten(0, (len(normals), -1)))


def gaussian_filter(model: MarkovModel, record: Record, step: Normal | None) -> Filtered:
    """The cubature Kalman filter, for outputs linear-Gaussian in x; `step` is as above.

    Unlike particles it cannot collapse when the process noise is tiny, but it holds one mode.
    """
    size = model.initial.mean.shape[-1]
    evidence = best_proposal(model.likelihood, size, record.y, record.observed, record.u)
    if not isinstance(evidence, FullyAdapted):
        raise ValueError(
            'method="gaussian" needs a GaussianLikelihood whose function is None or an Affine. '
            'Use method="particle".'
        )
    step = step or model.initial.map(lambda values: values[None])
    predicted, states = [], []
    with torch.inference_mode():
        for t, u in enumerate(record.u):
            predicted.append(step.merged(0))
            states.append(evidence.condition(t, predicted[-1]))
            points = states[-1].cubature_points()
            if t + 1 < len(record):
                step = model.transition(join(points, u))
    before, after = (
        Normal(torch.stack([n.mean for n in part]), torch.stack([n.spread for n in part]), True)
        for part in (predicted, states)
    )
    log_likelihood = evidence.look_ahead(slice(None), before)
    return Filtered(
        before.map(lambda values: values[:, None]),
        after.map(lambda values: values[:, None]),
        log_likelihood,
        torch.ones_like(log_likelihood),
        points.clone(),
    )
