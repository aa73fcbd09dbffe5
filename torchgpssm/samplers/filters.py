"""Filters for a Markov model: a particle filter, and a Gaussian one on cubature points.

Each takes one experiment or several. `last` (N, d) is [x, u] of the row before, if one goes on.
"""

import torch
from torch import Tensor

from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record
from torchgpssm.model.description import describe
from torchgpssm.smc.markov import Filtered, MarkovModel, thinning


def particle_filter(
    backend: Backend,
    model: MarkovModel,
    record: Record,
    last: Tensor | None,
    particles: int,
    generator: torch.Generator,
) -> Filtered:
    if last is None:
        first = model.initial.map(lambda values: values.expand(particles, -1))
    else:
        first = model.step_particles(last[None]).map(lambda values: values[0])
    stride = thinning(len(first.mean), len(record), first.mean.shape[1])
    return backend.filter_particles(model, record, first, stride, generator)


def gaussian_filter(
    backend: Backend, model: MarkovModel, record: Record, last: Tensor | None
) -> Filtered:
    """The cubature Kalman filter, for outputs linear-Gaussian in x.

    Unlike particles it cannot collapse when the process noise is tiny, but it holds one mode.
    """
    if describe(model.likelihood).gaussian_slope(model.initial.mean.shape[-1]) is None:
        raise ValueError(
            'method="gaussian" needs a GaussianLikelihood whose function is None or an Affine. '
            'Use method="particle".'
        )
    if last is None:
        first = model.initial.map(lambda values: values[None]).merged(0)
    else:
        first = model.step_gaussian(last[None]).map(lambda values: values[0])
    return backend.filter_gaussian(model, record, first)
