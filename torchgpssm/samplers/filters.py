"""Filters for a Markov model: a particle filter, and a Gaussian one on cubature points."""

import torch
from torch import Tensor

from torchgpssm.data.record import Record
from torchgpssm.samplers.backends import Backend
from torchgpssm.samplers.markov import Filtered, MarkovModel, thinning
from torchgpssm.samplers.proposals import FullyAdapted, best_proposal


@torch.no_grad()
def particle_filter(
    backend: Backend,
    model: MarkovModel,
    record: Record,
    last: Tensor | None,
    particles: int,
    generator: torch.Generator,
) -> Filtered:
    """Filter one experiment. `last` (N, d) is [x, u] of the row before it, if it goes on."""
    size = model.initial.mean.shape[-1]
    proposal = best_proposal(model.likelihood, size, record.y, record.observed, record.u)
    if last is None:
        step = model.initial.map(lambda values: values.expand(particles, -1))
    else:
        step = model.step_particles(last)
    stride = thinning(len(step.mean), len(record), size)
    return backend.filter_particles(model, proposal, record, step, stride, generator)


def gaussian_filter(
    backend: Backend, model: MarkovModel, record: Record, last: Tensor | None
) -> Filtered:
    """The cubature Kalman filter, for outputs linear-Gaussian in x; `last` is as above.

    Unlike particles it cannot collapse when the process noise is tiny, but it holds one mode.
    """
    size = model.initial.mean.shape[-1]
    measurements = best_proposal(model.likelihood, size, record.y, record.observed, record.u)
    if not isinstance(measurements, FullyAdapted):
        raise ValueError(
            'method="gaussian" needs a GaussianLikelihood whose function is None or an Affine. '
            'Use method="particle".'
        )
    first = (
        model.initial.map(lambda values: values[None]).merged(0)
        if last is None
        else model.step_gaussian(last)
    )
    before, after, log_likelihood, points = backend.filter_gaussian(
        model, measurements, record, first
    )
    return Filtered(
        before.map(lambda values: values[:, None]),
        after.map(lambda values: values[:, None]),
        log_likelihood,
        torch.ones_like(log_likelihood),
        points,
    )
