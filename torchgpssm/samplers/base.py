"""What the samplers share: their call on users' data."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator, whole_number
from torchgpssm.data.arrays import as_trajectory
from torchgpssm.data.experiments import is_several
from torchgpssm.data.record import Record
from torchgpssm.data.tables import Data
from torchgpssm.model.base import place_inducing, read_record
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.modes import guarded
from torchgpssm.ranks import ALONE, RankGroup


class Sampler(ABC):
    """A Markov kernel on state trajectories that leaves p(x | y, θ) invariant."""

    def __init__(self, num_particles: int = 20) -> None:
        # One particle is the reference itself, so the chain could never move.
        self.num_particles = whole_number(num_particles, "num_particles", 2)

    @guarded
    def __call__(
        self,
        model: GPSSM,
        x: Data,
        y: Data,
        u: Data = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Data:
        """Run one sweep under the `model`'s present hyper-parameters.

        Args:
            x: the present states, (T, state_dim) or (chains, T, state_dim). With several
                experiments, a list of those or all end to end.
            y, u: outputs (T, output_dim) and inputs (T, input_dim), or lists of experiments.
            generator: the source of randomness; None takes a fresh one, seeded by the system.

        Returns:
            New states in the form of `x`.
        """
        record = read_record(model, y, u, as_given=True).delayed(model.input_delays)
        states = as_trajectory(x, "x", record, model.state_dim).detach()
        chains = states.reshape(-1, *states.shape[-2:])
        self.check(model, record, len(chains))
        place_inducing(model, chains, record)
        with torch.no_grad():
            moved = self.sweep(model, chains, record, make_generator(generator, states.device))
        moved = moved.reshape(states.shape)
        return list(moved.split(record.lengths, -2)) if is_several(x) else moved

    def __repr__(self) -> str:
        shown = {k: tuple(v.shape) if hasattr(v, "shape") else v for k, v in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    @abstractmethod
    def check(self, model: GPSSM, record: Record, chains: int) -> None:
        """Refuse a problem that does not fit in memory, or a dtype that is too coarse."""

    @abstractmethod
    def sweep(
        self,
        model: GPSSM,
        x: Tensor,
        record: Record,
        generator: torch.Generator,
        share: RankGroup = ALONE,
    ) -> Tensor:
        """New states (chains, T, state_dim) from x of that shape, on checked data."""
