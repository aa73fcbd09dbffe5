"""The sampler that is parallel in time as well as in particles."""

import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record
from torchgpssm.data.tables import Data
from torchgpssm.linalg import rand, require_finite
from torchgpssm.model.base import gp_of, like_of, require_precision
from torchgpssm.model.checks import check_dtype
from torchgpssm.model.exact import ExactPrior, require_memory
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.inducing import checked_points, cover, is_count
from torchgpssm.model.joint import Prior
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.ranks import ALONE, RankGroup
from torchgpssm.samplers.base import Sampler
from torchgpssm.samplers.blocks import sweep_blocks
from torchgpssm.samplers.guess import plausible_states
from torchgpssm.smc.markov import MarkovModel


class BlockPGAS(Sampler):
    """Draws the sparse prior's weights given x, then runs PGAS in all blocks of time at once.

    A sweep costs O(N T M²), in `block_length` Python steps whatever T is. For an exact model the
    sweep runs on a sparse stand-in, and a Metropolis test accepts or rejects all of it.

    Args:
        num_particles: N, at least 2.
        block_length: every so many states one is held fixed, from a new offset each sweep.
        inducing_points: the stand-in's, as a count or (M, d) points; unused for a sparse model.
            More points raise the share of sweeps accepted.
    """

    def __init__(
        self, num_particles: int = 20, block_length: int = 16, *, inducing_points: Data = 256
    ) -> None:
        super().__init__(num_particles)
        self.block_length = whole_number(block_length, "block_length", 2)
        if is_count(inducing_points):
            inducing_points = whole_number(inducing_points, "inducing_points", 1)
        self.inducing_points = inducing_points

    def check(self, model: GPSSM, record: Record, chains: int) -> None:
        check_dtype(like_of(model).dtype, sparse=model.inducing is not None)
        if model.inducing is None:
            require_memory(gp_of(model), len(record), 4 * chains, "The exact prior")

    def sweep(
        self,
        model: GPSSM,
        x: Tensor,
        record: Record,
        generator: torch.Generator,
        share: RankGroup = ALONE,
    ) -> Tensor:
        require_precision(model)
        backend = backend_of(model)
        return self._sweep_under(backend, backend.prior(model), model, x, record, generator, share)

    def _sweep_under(
        self,
        backend: Backend,
        prior: Prior,
        model: GPSSM,
        x: Tensor,
        record: Record,
        generator: torch.Generator,
        share: RankGroup,
    ) -> Tensor:
        """`sweep`, given the model's back end and its prior."""

        def sparse_sweep(sparse: Prior) -> Tensor:
            function = sparse.condition(*record.pairs(x), share).draw(generator)
            markov = MarkovModel(model.initial(), function, model.likelihood)
            sizes = (self.num_particles, self.block_length)
            return sweep_blocks(backend, markov, x, record, *sizes, generator, share)

        if isinstance(prior, SparsePrior):
            return sparse_sweep(prior)
        stand_in = backend.prior_of(prior.gp, self._stand_in_points(model, record, generator))
        moved = sparse_sweep(stand_in)
        # The sweep is reversible for the stand-in's posterior, which leaves this ratio to test.
        before, after = _log_ratio(prior, stand_in, record, torch.stack([x, moved]))
        require_finite(before, "The density of the present states")
        accepted = rand(before.shape, x, generator).log() < after - before
        return torch.where(accepted[:, None, None], moved, x)

    def _stand_in_points(self, model: GPSSM, record: Record, generator: torch.Generator) -> Tensor:
        """They must not depend on the present x, so a count is placed from the data alone."""
        if not is_count(self.inducing_points):
            width = model.state_dim + model.input_dim
            return checked_points(self.inducing_points, width).to(record.y)
        repeats = -(-4 * self.inducing_points // len(record))
        states = plausible_states(model, record, repeats, generator)
        z = torch.cat([states, record.u.expand(repeats, -1, -1)], dim=-1)
        return cover(z, min(self.inducing_points, 8 * len(record)))


def _log_ratio(exact: ExactPrior, sparse: Prior, record: Record, x: Tensor) -> Tensor:
    pairs = record.pairs(x)
    return exact.log_prob(*pairs) - sparse.log_prob(*pairs)
