"""The two back ends behind one interface. For one seed they give the same results, to rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchgpssm.model.arrays.exact import CompiledExactPrior
from torchgpssm.model.arrays.kernel import CompiledGP
from torchgpssm.model.arrays.sparse import CompiledSparsePrior
from torchgpssm.model.base import StateSpaceModel, gp_of
from torchgpssm.model.gp import GP
from torchgpssm.model.joint import Prior, prior_of
from torchgpssm.model.paths import Stepper
from torchgpssm.samplers import compiled_blocks, compiled_filters, torch_blocks, torch_filters
from torchgpssm.samplers.compiled_marginal import CompiledHistories
from torchgpssm.samplers.compiled_paths import CompiledStepper
from torchgpssm.samplers.marginal import Histories
from torchgpssm.samplers.markov import Filtered


class Backend(NamedTuple):
    """Everything that exists in both forms. The torch ones document the arguments."""

    name: str
    gp_of: Callable[[StateSpaceModel], GP]
    prior_of: Callable[[Any, Tensor | None], Prior]
    histories: type[Histories]
    stepper: Callable[..., Stepper]
    sweep_pieces: Callable[..., list[Tensor]]
    filter_particles: Callable[..., Filtered]
    filter_gaussian: Callable[..., Filtered]

    def prior(self, model: StateSpaceModel) -> Prior:
        return self.prior_of(self.gp_of(model), model.inducing_points)


TORCH = Backend(
    "torch",
    gp_of,
    prior_of,
    Histories,
    lambda model, count, generator: Stepper(model.f, count, generator),
    torch_blocks.sweep_pieces,
    torch_filters.filter_particles,
    torch_filters.filter_gaussian,
)
# It has first derivatives only, in the hyper-parameters and in a stepper's inputs.
COMPILED = Backend(
    "compiled",
    partial(gp_of, kind=CompiledGP),
    lambda gp, points: (
        CompiledExactPrior(gp) if points is None else CompiledSparsePrior(gp, points)
    ),
    CompiledHistories,
    CompiledStepper,
    compiled_blocks.sweep_pieces,
    compiled_filters.filter_particles,
    compiled_filters.filter_gaussian,
)


def backend_of(model: StateSpaceModel) -> Backend:
    return COMPILED if model.chosen_backend().name == COMPILED.name else TORCH
