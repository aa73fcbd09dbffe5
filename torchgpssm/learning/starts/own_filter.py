"""The plain alternative to a direct fit of the user's mean: the model's own particle filter."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.data.record import Record, column_moments
from torchgpssm.learning.starts.particle_em import FixedNoise
from torchgpssm.model.base import gp_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.samplers.filters import particle_filter
from torchgpssm.samplers.guess import plausible_states
from torchgpssm.samplers.smoothers import backward_particles
from torchgpssm.smc.markov import Filtered, MarkovModel

_PARTICLES = 300
# Of the states' variance: the sizes that are tried for a Q that is yet to be found.
_NOISE_SHARES = (1.0, 0.1, 0.01)


class OwnFilter(NamedTuple):
    """The mean with no GP, as a Markov model, and its log-likelihood a row."""

    model: GPSSM
    markov: MarkovModel
    log_likelihood: float

    @staticmethod
    def of(model: GPSSM, record: Record, generator: torch.Generator) -> "OwnFilter":
        center, scale = column_moments(plausible_states(model, record, 1, generator)[0])
        noise, initial = model.process_covariance, model.initial.filled(center, scale.square())
        variances = [noise.variances] if noise.is_set else [s * scale**2 for s in _NOISE_SHARES]
        tried = []
        for variance in variances:
            f = FixedNoise(gp_of(model).mean, variance.detach()[None])
            markov = MarkovModel(initial, f, model.likelihood)
            densities = _filtered(model, markov, record, generator).log_likelihood
            tried.append(OwnFilter(model, markov, float(densities.mean().nan_to_num(-torch.inf))))
        return max(tried, key=lambda found: found.log_likelihood)

    def states(self, record: Record, generator: torch.Generator) -> Tensor | None:
        """(T, D) a smoothing draw."""
        particles = _filtered(self.model, self.markov, record, generator).states
        assert isinstance(particles, Tensor)
        size = self.model.state_dim
        x = backward_particles(self.markov.f, particles, size, record, 1, generator)[0]
        return x if x.isfinite().all() else None


def _filtered(
    model: GPSSM, markov: MarkovModel, record: Record, generator: torch.Generator
) -> Filtered:
    return particle_filter(backend_of(model), markov, record, None, _PARTICLES, generator)
