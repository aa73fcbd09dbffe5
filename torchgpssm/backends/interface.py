"""The operations that a back end may speed up. For one seed, all give the same results."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchgpssm.backends.torch import blocks, filters
from torchgpssm.backends.torch.marginal import Histories
from torchgpssm.data.record import Record
from torchgpssm.model.base import StateSpaceModel, gp_of
from torchgpssm.model.gp import GP
from torchgpssm.model.joint import Prior, prior_of
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import Regression
from torchgpssm.smc.markov import Filtered, MarkovModel, Piece


class Backend:
    """Runs every operation in torch, which is the reference.

    Another back end overrides the operations that it has. Where it cannot serve a call, it passes
    that call on to this class, and its `notes` say so.
    """

    name = "torch"
    histories = Histories

    def gp_of(self, model: StateSpaceModel) -> GP:
        """The model's GP at its present values, in the form that this back end reads."""
        return gp_of(model)

    def prior_of(self, gp: GP, points: Tensor | None) -> Prior:
        """The sparse prior on `points` (M, d), or the exact prior if they are None."""
        return prior_of(gp, points)

    def prior(self, model: StateSpaceModel) -> Prior:
        return self.prior_of(self.gp_of(model), model.inducing_points)

    def sweep_pieces(self, model: MarkovModel, pieces: Iterable[Piece]) -> list[Tensor]:
        """Run conditional SMC in every block, and give each piece's new states (C, B, L, D)."""
        return blocks.sweep_pieces(model, pieces)

    def filter_particles(
        self,
        model: MarkovModel,
        record: Record,
        first: Normal,
        stride: int,
        generator: torch.Generator,
    ) -> Filtered:
        """Start each experiment from the Gaussians (N, D), and keep every `stride`-th particle."""
        return filters.filter_particles(model, record, first, stride, generator)

    def filter_gaussian(self, model: MarkovModel, record: Record, first: Normal) -> Filtered:
        """Start each experiment from the Gaussian (D,)."""
        return filters.filter_gaussian(model, record, first)

    def stepper(
        self, model: MarkovModel[Regression], count: int, generator: torch.Generator
    ) -> Stepper:
        """`count` sample paths, ready to be rolled forward."""
        return Stepper(model.f, count, generator)

    def notes(self, model: MarkovModel[Regression], record: Record, states: Tensor) -> list[str]:
        """Clauses for a summary, on how the parts of a model run near its `states` (T, D)."""
        return []


TORCH = Backend()
