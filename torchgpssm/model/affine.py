"""An affine map that serves as a linear mean or a linear observation."""

import torch
from torch import Tensor, nn

from torchgpssm.arguments import whole_number
from torchgpssm.linalg import product


class Affine(nn.Module):
    """out = weight · [x, u] + bias, with `output_size` entries. Both start at zero.

    As a mean it takes z (..., input_size). As a likelihood's function it takes x and u, and the
    samplers then use the fully adapted proposal. The buffers `center`, `input_scale` and
    `output_scale` carry units, so that the parameters can stay of order one:
    out = output_scale · (weight · (z − center) / input_scale + bias).
    """

    center: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, input_size: int, output_size: int) -> None:
        super().__init__()
        self.input_size = whole_number(input_size, "input_size", 1)
        self.output_size = whole_number(output_size, "output_size", 1)
        zeros = torch.zeros(output_size, input_size, dtype=torch.float64)
        self.weight = nn.Parameter(zeros)
        self.bias = nn.Parameter(zeros.new_zeros(output_size))
        self.register_buffer("center", zeros.new_zeros(input_size))
        self.register_buffer("input_scale", zeros.new_ones(input_size))
        self.register_buffer("output_scale", zeros.new_ones(output_size))

    @property
    def matrix(self) -> Tensor:
        """(output_size, input_size) the slope in the caller's units."""
        return self.output_scale[:, None] * self.weight / self.input_scale

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        size, slopes, offset = x.shape[-1], self.matrix.T, self.output_scale * self.bias
        if u is None:
            return product(x - self.center, slopes) + offset
        # Many states may share one u.
        offset = product(u - self.center[size:], slopes[size:]) + offset
        return product(x - self.center[:size], slopes[:size]) + offset
