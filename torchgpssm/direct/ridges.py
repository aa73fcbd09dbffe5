"""Coordinates in which a curved ridge of a density is straight.

An oscillator's parameters can trade off along a long, thin curve. A Gaussian at its middle covers
only the part that is nearly straight, and moves seldom find the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags

# So many of the longest directions may bend the others.
_LONG = 3
# In standard deviations: how far out the bend is measured, and the step of its differences.
_REACH, _STEP = 1.4, 0.3


class Shear(NamedTuple):
    """Moves each of k directions by a quadratic in the longer ones, which keeps all volumes.

    Attributes:
        directions: (k, k) orthonormal rows over the first k coordinates, the longest first.
        bends: (pairs, k) for each product of two long directions.
    """

    directions: Array
    bends: Array

    def __call__(self, white: Array) -> Array:
        size, moved = len(self.directions), white.copy()
        moved[:, :size] += _products(white[:, :size] @ self.directions.T) @ self.bends
        return moved


def shear_for(log_density: Callable[[Array], Array], spreads: Array, is_held: Flags) -> Shear:
    """For a density that is near the standard normal's about its mode, at zero.

    Args:
        spreads: (k, p) how far each of its first k coordinates moves each variable, in that
            variable's error when the others are known.
        is_held: (k,) the coordinates that should not follow the ridge, as a noise's would.
    """
    size, eye = len(spreads), np.eye(len(spreads))
    directions = np.linalg.eigh((spreads * ~is_held[:, None]) @ spreads.T * ~is_held)[1].T[::-1]
    rows, columns = np.tril_indices(min(_LONG, size))
    far = _REACH * (eye[rows] + eye[columns] * (rows != columns)[:, None])
    centers = np.vstack([far, -far, np.zeros(size)]) @ directions
    ends = centers[:, None, None] + _STEP * directions[:, None] * [[1], [-1]]
    points = np.pad(ends.reshape(-1, size), ((0, 0), (0, spreads.shape[1] - size)))
    with np.errstate(all="ignore"):
        slopes = log_density(points).reshape(len(centers), size, 2) @ [1, -1] / (2 * _STEP)
        # With a curvature of one, a slope is also the distance to the ridge.
        offsets = slopes[:-1].reshape(2, -1, size).mean(0) - slopes[-1]
    bends = np.linalg.solve(_products(far), np.nan_to_num(offsets, posinf=0.0, neginf=0.0))
    is_moved = (np.arange(size) > rows[:, None]) & (np.arange(size) < (~is_held).sum())
    return Shear(directions, (bends * is_moved) @ directions)


def _products(along: Array) -> Array:
    rows, columns = np.tril_indices(min(_LONG, along.shape[1]))
    return along[:, rows] * along[:, columns]
