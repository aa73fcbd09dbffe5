"""The back end of compiled CPU loops."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchgpssm.backends.interface import Backend
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.numba import blocks, filters
from torchgpssm.backends.numba.exact import CompiledExactPrior
from torchgpssm.backends.numba.marginal import CompiledHistories
from torchgpssm.backends.numba.paths import CompiledStepper
from torchgpssm.backends.numba.sparse import CompiledSparsePrior
from torchgpssm.backends.numba.transition import transition_arrays
from torchgpssm.backends.tapes import trace_log_density, trace_mean
from torchgpssm.data.record import Record
from torchgpssm.model.base import StateSpaceModel, gp_of
from torchgpssm.model.description import describe
from torchgpssm.model.gp import GP
from torchgpssm.model.joint import Prior
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import Regression
from torchgpssm.smc.markov import Filtered, MarkovModel, Piece
from torchgpssm.tracing.graph import Untraceable


class CompiledBackend(Backend):
    """It has first derivatives only, in the hyper-parameters and in a stepper's inputs.

    Its time loops serve a transition that is a GP. Any other, such as a `Physics`'s, runs in torch.
    """

    name = "compiled"
    histories = CompiledHistories

    def gp_of(self, model: StateSpaceModel) -> GP:
        return gp_of(model, TabulatedGP)

    def prior_of(self, gp: GP, points: Tensor | None) -> Prior:
        assert isinstance(gp, TabulatedGP)
        return CompiledExactPrior(gp) if points is None else CompiledSparsePrior(gp, points)

    def sweep_pieces(self, model: MarkovModel, pieces: Iterable[Piece]) -> list[Tensor]:
        if not isinstance(model.f, Regression):
            return super().sweep_pieces(model, pieces)
        return blocks.sweep_pieces(model, pieces)

    def filter_particles(
        self,
        model: MarkovModel,
        record: Record,
        first: Normal,
        stride: int,
        generator: torch.Generator,
    ) -> Filtered:
        if not isinstance(model.f, Regression):
            return super().filter_particles(model, record, first, stride, generator)
        return filters.filter_particles(model, record, first, stride, generator)

    def filter_gaussian(self, model: MarkovModel, record: Record, first: Normal) -> Filtered:
        if not isinstance(model.f, Regression):
            return super().filter_gaussian(model, record, first)
        return filters.filter_gaussian(model, record, first)

    def stepper(
        self, model: MarkovModel[Regression], count: int, generator: torch.Generator
    ) -> Stepper:
        return CompiledStepper(model, count, generator)

    def notes(self, model: MarkovModel[Regression], record: Record, states: Tensor) -> list[str]:
        size, tracers = states.shape[1], {}
        if model.prepared(transition_arrays).user_mean is not None:
            tracers["mean"] = partial(trace_mean, model.f.basis.gp)
        if describe(model.likelihood).gaussian_slope(size) is None:
            tracers["likelihood"] = partial(
                trace_log_density, model.likelihood, size, record.u, record.y
            )
        notes = []
        for name, tracer in tracers.items():
            try:
                notes.append(f"its {name} is traced to {len(tracer().code)} operations")
            except Untraceable as reason:
                notes.append(f"its {name} runs in torch, row by row, as it {reason}")
        return notes


COMPILED = CompiledBackend()
