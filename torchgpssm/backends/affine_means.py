"""The means that are known to be affine, which no back end needs to trace."""

from typing import Any, NamedTuple

import torch
from gpytorch import means
from torch import Tensor, nn

from torchgpssm.model.affine import Affine
from torchgpssm.model.level import Level


class AffineMean(NamedTuple):
    """m(z) = matrix · (z − center) + offset, in float64."""

    matrix: Tensor  # (D, d)
    center: Tensor  # (d,)
    offset: Tensor  # (D,)

    @staticmethod
    def zero(size: int, width: int, device: torch.device) -> "AffineMean":
        zeros = torch.zeros(size * width + width + size, dtype=torch.float64, device=device)
        matrix, center, offset = zeros.split([size * width, width, size])
        return AffineMean(matrix.view(size, width), center, offset)


@torch.no_grad()
def as_affine(mean: Any, size: int, width: int, device: torch.device) -> AffineMean | None:
    """None unless it is known to be affine. A `mean` of None is zero."""
    matrix, center, offset = found = AffineMean.zero(size, width, device)
    if type(mean) is Affine:
        matrix.copy_(mean.matrix)
        center.copy_(mean.center)
        offset.copy_(mean.output_scale * mean.bias)
    elif type(mean) is Level:
        offset.copy_(mean.level)
    elif type(mean) is means.ConstantMean:
        offset.copy_(mean.constant.reshape(-1))
    elif type(mean) is means.LinearMean:
        matrix.copy_(mean.weights.reshape(-1, width))
        if mean.bias is not None:
            offset.copy_(mean.bias.reshape(-1))
    elif type(mean) is nn.Identity:
        matrix.diagonal().fill_(1.0)
    elif type(mean) is means.MultitaskMean:
        for state, base in enumerate(mean.base_means):
            if (part := as_affine(base, 1, width, device)) is None:
                return None
            matrix[state] = part.matrix[0]
            offset[state] = part.offset[0] - part.matrix[0] @ part.center
    elif mean is not None and type(mean) is not means.ZeroMean:
        return None
    return found
