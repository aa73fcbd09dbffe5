"""A running Markov chain over the states, which picks its sampler and notices when it stalls."""

from copy import copy
from typing import Any

import torch
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.data.record import Record, join
from torchgpssm.errors import warn
from torchgpssm.linalg import randn
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.inducing import cover, is_count
from torchgpssm.model.joint import Prior
from torchgpssm.ranks import RankGroup
from torchgpssm.samplers.base import Sampler
from torchgpssm.samplers.block_pgas import BlockPGAS
from torchgpssm.samplers.blocks import BLOCK_LENGTH, spanning_gaps, sweep_blocks
from torchgpssm.samplers.filters import particle_filter
from torchgpssm.samplers.pgas import PGAS
from torchgpssm.smc.markov import MarkovModel

# Up to this many rows the paper's sampler is the faster one for the exact prior.
_SHORT_RECORD = 32
# An automatic stand-in starts small and doubles after a few rejections in a row.
_STAND_IN_SIZES = (48, 384)
_REJECTIONS_TO_GROW, _REJECTIONS_TO_GIVE_UP = 5, 15


class Chain:
    """States x (chains, T, D) and the sampler that moves them.

    Args:
        sampler: None picks the fastest that is valid for the model.
    """

    x: Tensor

    def __init__(
        self,
        model: GPSSM,
        record: Record,
        sampler: Sampler | None,
        particles: int | None,
        share: RankGroup,
    ) -> None:
        if sampler is not None and not isinstance(sampler, Sampler):
            raise TypeError(f"sampler must be PGAS(...), BlockPGAS(...) or None, got {sampler!r}.")
        if sampler is not None and particles not in (None, sampler.num_particles):
            raise ValueError(f"num_particles is {particles}, but sampler is {sampler!r}. Give one.")
        if share.size > 1 and isinstance(sampler, PGAS):
            raise ValueError("PGAS cannot be shared among ranks. Use BlockPGAS.")
        self.model, self.record, self.share, self.automatic = model, record, share, sampler is None
        self.chosen = sampler or _fastest_sampler(model, len(record), particles)
        self.points: Tensor | None = None
        self.rejections, self.gave_up = 0, False

    @property
    def sampler(self) -> Sampler:
        """The sampler that the next sweep will use."""
        if self.gave_up:
            return PGAS(self.chosen.num_particles)
        sampler = copy(self.chosen)
        if isinstance(sampler, BlockPGAS) and self.points is not None:
            sampler.inducing_points = self.points
        if isinstance(sampler, BlockPGAS) and self.automatic:
            sampler.block_length = spanning_gaps(sampler.block_length, self.record)
        return sampler

    @torch.no_grad()
    def advance(self, generator: torch.Generator, prior: Prior | None = None) -> None:
        """One sweep. While the model stands still, its `prior` need not be built for each."""
        before, sampler = self.x, self.sampler
        given = (before, self.record, generator, self.share)
        if prior is not None and type(sampler) is BlockPGAS:
            self.x = sampler._sweep_under(backend_of(self.model), prior, self.model, *given)
        else:
            self.x = sampler.sweep(self.model, *given)
        if self.gave_up:
            self.rejections = 0
        elif self.model.inducing is None and isinstance(self.chosen, BlockPGAS):
            self.rejections = self.rejections + 1 if torch.equal(self.x, before) else 0
            self._respond_to_rejections(generator)

    def leave_start(self, generator: torch.Generator) -> None:
        """Sweep until one is accepted. From states copied from y, EM would learn zero noise."""
        while 0 < self.rejections <= _REJECTIONS_TO_GIVE_UP:
            self.advance(generator)

    def move_inducing_points(self, generator: torch.Generator) -> None:
        """Onto the present states. This changes a sparse model, so it is for burn-in only."""
        if self.model.inducing is not None:
            self.model.inducing.follow(self.record.pairs(self.x)[0])
        self.follow_states(generator)

    @torch.no_grad()
    def extend(self, record: Record, generator: torch.Generator) -> None:
        """Append experiments, with states sampled under the f that the present ones imply."""
        model, backend = self.model, backend_of(self.model)
        function = backend.prior(model).condition(*self.record.pairs(self.x[:1]))
        markov = MarkovModel(model.initial(), function, model.likelihood)
        x = particle_filter(backend, markov, record, None, 256, generator).states[None, :, 0]  # type: ignore[index]
        particles, length = self.chosen.num_particles, spanning_gaps(BLOCK_LENGTH, record)
        for _ in range(10):
            x = sweep_blocks(backend, markov, x, record, particles, length, generator)
        self.x = torch.cat([self.x, x.expand(len(self.x), -1, -1)], dim=1)
        self.record = self.record.extended(record)
        self.move_inducing_points(generator)

    @torch.no_grad()
    def follow_states(self, generator: torch.Generator, count: int | None = None) -> None:
        """Move the exact prior's stand-in onto the states. Valid only a finite number of times."""
        sampler = self.chosen
        if self.model.inducing is not None or self.gave_up or not isinstance(sampler, BlockPGAS):
            return
        if is_count(sampler.inducing_points):
            count = count or (sampler.inducing_points if self.points is None else len(self.points))
            x = self.x[:1].expand(-(-3 * count // len(self.record)), -1, -1)
            spread = 0.5 * self.model.process_covariance.log_variance.mul(0.5).exp()
            around = x + spread * randn(x.shape, x, generator)
            self.points = cover(join(around, self.record.u), count)

    def _respond_to_rejections(self, generator: torch.Generator) -> None:
        size = 0 if self.points is None else len(self.points)
        if self.automatic and self.rejections >= _REJECTIONS_TO_GROW and size < _STAND_IN_SIZES[1]:
            self.follow_states(generator, 2 * size)
            self.rejections = 1
        elif self.rejections == _REJECTIONS_TO_GIVE_UP:
            try:
                PGAS(self.chosen.num_particles).check(self.model, self.record, len(self.x))
            except ValueError:
                outcome = "PGAS would not fit in memory, so the chain may stay stuck"
            else:
                self.gave_up, outcome = True, "Going on with PGAS, which is slower"
            if not (self.automatic and self.gave_up):
                warn(
                    f"BlockPGAS was rejected {self.rejections} times in a row under the exact "
                    f"prior. {outcome}. Give it more inducing_points, or use the sparse prior."
                )

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("x", "points", "rejections", "gave_up")}


def _fastest_sampler(model: GPSSM, rows: int, particles: int | None) -> Sampler:
    # Proposals that already know the measurement waste few particles, above all on a single state.
    easy = model.state_dim == 1 and describe(model.likelihood).gaussian_slope(1) is not None
    count = (10 if easy else 20) if particles is None else particles
    if model.inducing is None and rows <= _SHORT_RECORD:
        return PGAS(count)
    return BlockPGAS(
        count, BLOCK_LENGTH // 2 if easy else BLOCK_LENGTH, inducing_points=_STAND_IN_SIZES[0]
    )
