"""Particle Gibbs with ancestor sampling, with f marginalised: the paper's kernel."""

import torch
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.data.record import Record, join
from torchgpssm.linalg import rand, randn, require_finite
from torchgpssm.model.base import gp_of, like_of
from torchgpssm.model.exact import require_memory
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.ranks import ALONE, RankGroup
from torchgpssm.samplers.base import Sampler
from torchgpssm.smc.proposals import best_proposal, conditional_step
from torchgpssm.smc.resampling import pick, trace_back


class PGAS(Sampler):
    """The paper's sampler, for an exact or a sparse model. It takes O(N T³) time, O(N T²) memory.

    With f marginalised the model is not Markov, so an ancestor's weight is the density of the
    whole of the reference's future.

    Args:
        num_particles: N, at least 2.
    """

    def check(self, model: GPSSM, record: Record, chains: int) -> None:
        if like_of(model).dtype != torch.float64:
            raise ValueError("PGAS needs float64. Call model.double(), or use BlockPGAS.")
        gp = gp_of(model)
        matrices = (4 + gp.outputs) * chains * self.num_particles
        require_memory(gp, len(record), matrices, "PGAS", ", or fewer particles")

    def sweep(
        self,
        model: GPSSM,
        x: Tensor,
        record: Record,
        generator: torch.Generator,
        share: RankGroup = ALONE,
    ) -> Tensor:
        backend = backend_of(model)
        prior = backend.prior(model)
        basis = prior.basis if isinstance(prior, SparsePrior) else None
        histories = backend.histories(prior.gp, basis, *record.pairs(x), self.num_particles)
        proposal = best_proposal(
            model.likelihood, model.state_dim, record.y, record.observed, record.u
        )
        log_weights = x.new_zeros(len(x), self.num_particles)
        initial = model.initial().map(lambda values: values.expand(*log_weights.shape, -1))
        starts, health = set(record.offsets), x.new_zeros(len(x))
        states: list[Tensor] = []
        ancestors = []
        with torch.inference_mode():
            for t in range(len(record)):
                reference = x[:, t : t + 1]
                step = (
                    initial if t in starts else histories.predict(join(states[-1], record.u[t - 1]))
                )
                log_future = histories.log_future(None if t in starts else reference)
                draws = rand(log_weights.shape, x, generator), randn(step.mean.shape, x, generator)
                particles, parents, log_weights = conditional_step(
                    proposal, t, step, log_weights, log_future, reference, *draws
                )
                histories.resample(parents)
                if t not in starts:
                    histories.append(particles)
                health += log_future[:, -1] + log_weights[:, -1].clamp_min(0)
                states.append(particles)
                ancestors.append(parents)
        require_finite(health, "An ancestor weight")
        return trace_back(states, ancestors, pick(log_weights, rand((len(x), 1), x, generator)))
