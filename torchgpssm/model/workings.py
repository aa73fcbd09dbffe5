"""What the package's samplers, learners and predictions may ask of a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.data.reading import Expected, as_record
from torchgpssm.data.record import Record, join
from torchgpssm.data.tables import Data
from torchgpssm.model import checks
from torchgpssm.model.backend import Backend, choose_backend, prior_of
from torchgpssm.model.exact import ExactPrior
from torchgpssm.model.gp import GP
from torchgpssm.model.joint import Complete, bind_own_terms, log_joint, with_transitions
from torchgpssm.model.sparse import SparsePrior, require_precision

if TYPE_CHECKING:
    from torchgpssm.model.gpssm import GPSSM


class Workings:
    """A view of a `GPSSM` for checked data. It holds nothing else, so it cannot go stale."""

    def __init__(self, model: GPSSM) -> None:
        self.model = model

    @property
    def backend(self) -> Backend:
        return choose_backend(self.model.backend, self.model.kernel, self.like.device)

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return self.model.process_covariance.floor

    def record(self, y: Data, u: Data, steps: int | None = None, **expected: Any) -> Record:
        """Check data against the model and the fields of `Expected`. Inputs are not yet delayed."""
        model, steps = self.model, steps if steps is None else whole_number(steps, "steps", 1)
        example = checks.example_output(model.likelihood, model.initial.mean, model.input_dim)
        width = (example.batch_shape + example.event_shape)[-1]
        record = as_record(
            y, u, Expected(self.like, width, model.input_dim, steps=steps, **expected)
        )
        checks.check_outputs(example, record)
        return record

    def points(self, x: Tensor, u: Tensor | None) -> Tensor:
        """z = [x, u] from tensors whose leading axes broadcast; only shapes are checked."""
        x = x.to(self.like)
        u = x.new_zeros(0) if u is None else u.to(x)
        if x.shape[-1:] != (self.model.state_dim,) or u.shape[-1:] != (self.model.input_dim,):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Their last axes must have "
                f"sizes state_dim = {self.model.state_dim} and input_dim = {self.model.input_dim}."
            )
        try:
            leading = torch.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        except RuntimeError:
            raise ValueError(
                f"x has shape {tuple(x.shape)} and u {tuple(u.shape)}. Give one u for each x."
            ) from None
        return join(x.expand(*leading, -1), u)

    def gp(self, quick: bool = False) -> GP:
        """With `quick`, work on it goes to the chosen back end and has no second derivatives."""
        like, width = self.like, self.model.state_dim + self.model.input_dim
        multitask = checks.outputs_per_input(self.model.kernel, like, width) > 1
        lowered = quick and self.backend.is_compiled
        return GP(
            self.model.mean,
            self.model.kernel,
            self.model.process_noise,
            multitask,
            width if lowered else None,
        )

    def prior(self, quick: bool = False) -> ExactPrior | SparsePrior:
        return prior_of(self.gp(quick), self.model.inducing_points)

    def require_precision(self) -> None:
        """For likelihoods and sweeps; a posterior in float32 asks less."""
        checks.check_dtype(self.like.dtype, sparse=self.model.inducing is not None)
        if self.model.inducing is not None and self.like.dtype != torch.float64:
            require_precision(self.gp(), self.model.inducing.points)

    def place_inducing(self, x: Tensor, record: Record) -> None:
        """Inducing points given as a count go to the first states that the model meets."""
        if self.model.inducing is not None and not self.model.inducing.is_set:
            self.model.inducing.follow(record.pairs(x)[0])

    def log_joint(self, data: Complete, quick: bool = False) -> Tensor:
        """`log_prob` in float64, which is NaN where a factorisation fails."""
        return log_joint(self.prior(quick), self.model.likelihood, self.model.initial(), data)

    def bind_log_joint(self, data: Complete) -> Callable[[], Tensor]:
        """Gives the quick `log_joint` up to a constant, for many values of the parameters."""
        own = bind_own_terms(self.model.likelihood, self.model.initial, data)
        return lambda: with_transitions(self.prior(quick=True), data, own())
