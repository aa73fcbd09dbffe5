"""Draws of the transition function, as a module."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from torchgpssm.data.record import column_moments
from torchgpssm.linalg import evenly_spaced, randn
from torchgpssm.model.base import gp_inputs, gp_of
from torchgpssm.model.inducing import cover
from torchgpssm.model.regression import LayerBasis, Regression
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.modes import guarded
from torchgpssm.prediction.member import Member, layer_basis

_ANCHORS = 512


class FunctionDraws(nn.Module):
    """Fixed, differentiable draws of f, from `Posterior.sample_functions`.

    A draw lies in the span of the kernel at the inducing points; under the exact prior, at 512
    points on and around the data. Far from those, all draws return to the prior mean.
    """

    points: Tensor | None
    weights: Tensor

    def __init__(self, member: Member, count: int, generator: torch.Generator) -> None:
        super().__init__()
        self.model = deepcopy(member.model)
        regression = finite_basis(member, generator)
        device = regression.weights.device
        index = torch.randint(len(regression), (count,), generator=generator, device=device)
        drawn = regression.select(index).draw(generator)
        if isinstance(drawn.basis, LayerBasis):
            self.register_buffer("points", None)
            self.register_buffer("weights", drawn.weights.clone())
        else:
            self.register_buffer("points", drawn.basis.points.clone())
            self.register_buffer("weights", drawn.weights @ drawn.basis.whitener)

    @guarded
    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """f (count, n, state_dim) at x (n, state_dim), or at one x (count, n, state_dim) a draw."""
        gp, z = gp_of(self.model), gp_inputs(self.model, x, u)
        z = z.reshape(1, -1) if z.ndim == 1 else z
        if self.points is None:
            features = layer_basis(self.model, gp).features(z)
        else:
            features = gp.cross(self.points, z)
        return gp.mean(z) + gp.ungroup((self.weights.double() @ features).squeeze(-2)).to(z)


def finite_basis(member: Member, generator: torch.Generator) -> Regression:
    """f with weights that can be drawn: as it is, unless the prior is exact."""
    if not member.draws.f.is_exact:
        return member.draws.f
    draws = member.states[evenly_spaced(len(member.states), 16, member.states)]
    z, following = member.record.delayed(member.model.input_delays).pairs(draws)
    visited = z.flatten(0, 1)
    around = visited + 0.5 * column_moments(visited)[1] * randn(visited.shape, z, generator)
    points = torch.cat([cover(visited, 3 * _ANCHORS // 4), cover(around, _ANCHORS // 4)])
    return SparsePrior(member.draws.f.basis.gp, points).condition(z, following)
