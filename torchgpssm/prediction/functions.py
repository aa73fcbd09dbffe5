"""Draws of the transition function, as a module."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from torchgpssm.model.base import StateSpaceModel, gp_inputs, gp_of
from torchgpssm.model.regression import LayerBasis, Regression, layer_basis
from torchgpssm.modes import guarded


class FunctionDraws(nn.Module):
    """Fixed, differentiable draws of f, from `Posterior.sample_functions`.

    A draw lies in the span of the kernel at the inducing points; under the exact prior, at 512
    points on and around the data. Far from those, all draws return to the prior mean.
    """

    points: Tensor | None
    weights: Tensor

    def __init__(
        self, model: StateSpaceModel, regression: Regression, count: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.model = deepcopy(model)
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
        features = layer_basis(gp).features(z) if self.points is None else gp.cross(self.points, z)
        return gp.mean(z) + gp.ungroup((self.weights.double() @ features).squeeze(-2)).to(z)
