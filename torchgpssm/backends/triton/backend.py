"""The back end of fused GPU kernels."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchgpssm.backends.interface import Backend
from torchgpssm.backends.kernel_tables import TabulatedGP
from torchgpssm.backends.triton import comparisons
from torchgpssm.backends.triton.availability import Unserved, is_interpreted
from torchgpssm.backends.triton.blocks import Sweep
from torchgpssm.backends.triton.density import row_form
from torchgpssm.backends.triton.filters import ParticleFilter
from torchgpssm.backends.triton.first_use import FIRST_USES, Comparison
from torchgpssm.backends.triton.launching import Forms
from torchgpssm.backends.triton.paths import SamplePaths
from torchgpssm.backends.triton.proposals import fused_proposal
from torchgpssm.backends.triton.sparse import FusedKernel, FusedSparsePrior
from torchgpssm.backends.triton.transition import fused_transition
from torchgpssm.data.record import Record
from torchgpssm.model.base import StateSpaceModel, gp_of
from torchgpssm.model.gp import GP
from torchgpssm.model.joint import Prior
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import Basis, Regression
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.modes import is_plain
from torchgpssm.smc.markov import Filtered, MarkovModel, Piece
from torchgpssm.smc.proposals import best_proposal
from torchgpssm.tracing.trace import CHECKED_ROWS


class TritonBackend(Backend):
    """Its prior has first derivatives in the hyper-parameters. Any other gradient is torch's.

    Args:
        is_required: a kernel that fails at its first use raises, and does not give way to torch.
    """

    name = "triton"

    def __init__(self, is_required: bool) -> None:
        self.is_required = is_required

    def gp_of(self, model: StateSpaceModel) -> GP:
        return gp_of(model, TabulatedGP)

    def prior_of(self, gp: GP, points: Tensor | None) -> Prior:
        assert isinstance(gp, TabulatedGP)
        if points is not None:
            with suppress(Unserved):
                kernel = FusedKernel(gp, points)
                compare = partial(comparisons.of_priors, gp, points)
                self.require_trust("M-step", kernel.forms, kernel.learned, compare)
                return FusedSparsePrior(kernel)
        return super().prior_of(gp, points)

    @torch.no_grad()
    def sweep_pieces(self, model: MarkovModel, pieces: Iterable[Piece]) -> list[Tensor]:
        return [self._sweep_piece(model, piece) for piece in pieces]

    def _sweep_piece(self, model: MarkovModel, piece: Piece) -> Tensor:
        with suppress(Unserved):
            sweep = Sweep(model, piece)
            compare = partial(comparisons.of_sweeps, model, piece)
            self.require_trust("block sweep", sweep.forms, piece.reference, compare)
            return sweep.run()
        return super().sweep_pieces(model, [piece])[0]

    def filter_particles(
        self,
        model: MarkovModel,
        record: Record,
        first: Normal,
        stride: int,
        generator: torch.Generator,
    ) -> Filtered:
        if is_plain(record.y, record.u, first.mean):
            with suppress(Unserved), torch.no_grad():
                fused = ParticleFilter(model, record, first)
                compare = partial(comparisons.of_filters, model, record, first)
                self.require_trust("particle filter", fused.forms, record.y, compare)
                return fused.run(stride, generator)
        return super().filter_particles(model, record, first, stride, generator)

    def stepper(
        self, model: MarkovModel[Regression], count: int, generator: torch.Generator
    ) -> Stepper:
        return _FusedStepper(self, model, count, generator)

    def notes(self, model: MarkovModel[Regression], record: Record, states: Tensor) -> list[str]:
        notes = ["Triton's interpreter runs the kernels on the CPU"] if is_interpreted() else []
        if model.f.is_exact:
            notes.append("its M-step, filters and paths run in torch, as it has the exact prior")
            # Block sweeps run on a sparse stand-in, which has the same mean and likelihood.
            gp, points = model.f.basis.gp, cast(Basis, model.f.basis).points[0, :CHECKED_ROWS]
            f = SparsePrior(gp, points).condition(*record.pairs(states[None]))
            model = replace(model, f=f)
        else:
            try:
                row_form(model.f.basis.gp.outputs)
            except Unserved as reason:
                notes.append(f"its M-step runs in torch, as {reason}")
        parts = "sweeps, filters and paths"
        try:
            transition = fused_transition(model, record.u, model.initial.full)
            parts = "sweeps and filters"
            data = (record.y, record.observed, record.u)
            fused_proposal(best_proposal(model.likelihood, states.shape[1], *data), transition)
        except Unserved as reason:
            notes.append(f"its {parts} run in torch, as {reason}")
        return [*notes, "PGAS, the Gaussian filter and paths with gradients have no fused kernels"]

    def require_trust(self, name: str, forms: Forms, like: Tensor, compare: Comparison) -> None:
        """Raise `Unserved` unless the kernel with these forms has agreed with torch."""
        if FIRST_USES.failure and not self.is_required:
            raise Unserved(FIRST_USES.failure)
        if fault := FIRST_USES.fault(name, tuple(forms.values()), like, compare):
            if self.is_required:
                raise RuntimeError(f'backend="triton" cannot serve: {fault}. Set backend="torch".')
            FIRST_USES.give_up(fault)
            raise Unserved(fault)


class _FusedStepper(Stepper):
    """Whole runs are fused. Single steps, as under a policy, stay in torch."""

    def __init__(
        self,
        backend: TritonBackend,
        model: MarkovModel[Regression],
        count: int,
        generator: torch.Generator,
    ) -> None:
        super().__init__(model.f, count, generator)
        self.backend, self.model = backend, model

    def run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        if self.weights is not None and len(inputs) and is_plain(start, inputs, self.weights):
            drawn = Regression(self.f.basis, self.weights.transpose(0, 1)[:, :, None])
            model = replace(self.model, f=drawn)
            with suppress(Unserved), torch.no_grad():
                paths = SamplePaths(model, inputs)
                compare = partial(comparisons.of_paths, model, start, inputs)
                self.backend.require_trust("sample paths", paths.forms, start, compare)
                return paths.run(start, noise_scale, cast(torch.Generator, self.generator))
        return super().run(start, inputs, noise_scale)
