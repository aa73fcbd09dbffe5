"""Tensors as NumPy arrays in the host's memory."""

import math

import numpy as np
from torch import Tensor

from torchgpssm.array_types import Array


def as_array(values: Tensor) -> Array:
    """C-contiguous and in float64. It shares the memory of a CPU tensor that is both already."""
    plain = values.detach() if values.requires_grad else values
    return np.asarray(plain.cpu().numpy(), np.float64, order="C")


def as_batch(values: Tensor) -> Array:
    """(..., n, d) as an array (S, n, d)."""
    array = as_array(values)
    return array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])
