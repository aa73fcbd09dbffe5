"""Information about `Variables`, in which no two experiments' own variables meet.

So its size, and the cost of all that is done with it, is linear in the experiments.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags, Indexes
from torchgpssm.direct.variables import Variables


class Information(NamedTuple):
    """Of g shared variables and l of each of E experiments. Leading axes broadcast."""

    shared: Array  # (..., g, g)
    local: Array  # (..., E, l, g + l), against the shared ones and then each other

    @staticmethod
    def of_slopes(slopes: Array, starts: Indexes, shared: int) -> Information:
        """JᵀJ, from J (..., rows, g + l) and the row at which each experiment starts."""
        slopes = np.ascontiguousarray(slopes)  # or NumPy does not use BLAS
        whole = slopes.swapaxes(-1, -2) @ slopes
        local = whole[..., None, shared:, :]
        if len(starts) > 1:
            local = np.empty((*slopes.shape[:-2], len(starts), *local.shape[-2:]))
            for i in range(local.shape[-2]):
                products = slopes * slopes[..., shared + i, None]
                local[..., i, :] = np.add.reduceat(products, starts, -2)
        return Information(whole[..., :shared, :shared], local)

    @staticmethod
    def of_matrix(matrix: Array, variables: Variables) -> Information:
        """From what `packed` gave, or from the whole matrix (p, p)."""
        shared, width = variables.shared, variables.shared + variables.local
        local = matrix[shared:].reshape(variables.experiments, variables.local, matrix.shape[1])
        if matrix.shape[1] > width:
            places = np.arange(shared, len(variables)).reshape(len(local), 1, -1)
            local = np.concatenate([local[..., :shared], np.take_along_axis(local, places, 2)], 2)
        return Information(matrix[:shared, :shared], local)

    def packed(self) -> Array:
        """(p, g + l); for one experiment, the whole matrix."""
        (experiments, local, width), shared = self.local.shape, len(self.shared)
        top = np.hstack([self.shared, self.local[0, :, :shared].T])
        return np.vstack([top, self.local.reshape(experiments * local, width)])

    def at(self, index: object) -> Information:
        """Along the leading axes."""
        return Information(self.shared[index], self.local[index])  # type: ignore[call-overload]

    def diagonal(self) -> Array:
        """(..., p)."""
        local = self.local[..., self.shared.shape[-1] :]
        return _joined(self.shared.diagonal(0, -2, -1), local.diagonal(0, -2, -1))

    def scaled(self, sizes: Array) -> Information:
        """For variables that are measured in those `sizes` (..., p)."""
        shared, local = self._split(sizes)
        repeated = np.broadcast_to(shared[..., None, :], (*local.shape[:-1], shared.shape[-1]))
        columns = np.concatenate([repeated, local], -1)[..., None, :]
        return Information(
            self.shared * shared[..., None] * shared[..., None, :],
            self.local * local[..., None] * columns,
        )

    def plus_diagonal(self, values: Array) -> Information:
        shared, local = self._split(values)
        size, width = shared.shape[-1], local.shape[-1]
        return Information(
            self.shared + shared[..., None] * np.eye(size),
            self.local + local[..., None] * np.eye(width, size + width, size),
        )

    def solve(self, vector: Array) -> Array:
        """(..., p), with each experiment's own variables eliminated first."""
        size, (shared, local) = self.shared.shape[-1], self._split(vector)
        cross = self.local[..., :size]
        right = np.concatenate([cross, np.broadcast_to(local, cross.shape[:-1])[..., None]], -1)
        solved = np.linalg.solve(self.local[..., size:], right)
        taken = (cross.swapaxes(-1, -2) @ solved).sum(-3)
        left = shared[..., None] - taken[..., size:]
        found = np.linalg.solve(self.shared - taken[..., :size], left)
        by_experiment = solved[..., size:] - solved[..., :size] @ found[..., None, :, :]
        return _joined(found[..., 0], by_experiment[..., 0])

    def inverse(self, kept: Flags | None = None) -> InverseInformation:
        """Of the variables that are `kept`, and zero elsewhere. A flat direction is huge."""
        kept = np.ones(len(self.diagonal()), bool) if kept is None else kept
        units = np.where(kept, np.abs(self.diagonal()).clip(1e-100) ** -0.5, 0.0)
        scaled, size = self.scaled(units).plus_diagonal(np.where(kept, 0.0, 1.0)), len(self.shared)
        local = _inverse(scaled.local[..., size:])
        gain = -local @ scaled.local[..., :size]
        taken = (scaled.local[..., :size].swapaxes(1, 2) @ gain).sum(0)
        return InverseInformation(units, _inverse(scaled.shared + taken), gain, local)

    def _split(self, values: Array) -> tuple[Array, Array]:
        size, shape = self.shared.shape[-1], (*values.shape[:-1], *self.local.shape[-3:-1])
        return values[..., :size], values[..., size:].reshape(shape)


class InverseInformation(NamedTuple):
    """In `units` (p,): of the shared variables, and of each experiment's given those."""

    units: Array
    shared: Array  # (g, g)
    gain: Array  # (E, l, g), from the shared ones to the mean of the others
    local: Array  # (E, l, l)

    def variances(self) -> Array:
        local = self.local.diagonal(0, 1, 2) + (self.gain @ self.shared * self.gain).sum(2)
        return self.units**2 * _joined(self.shared.diagonal(), local)

    def matrix(self, chosen: Flags) -> Array:
        """(n, n) of the variables that are `chosen` (p,)."""
        size, (experiments, local, _) = len(self.shared), self.gain.shape
        loadings = np.vstack([np.eye(size), self.gain.reshape(experiments * local, size)])[chosen]
        found, places = loadings @ self.shared @ loadings.T, np.flatnonzero(chosen[size:])
        (owner, entry), first = np.divmod(places, max(local, 1)), len(found) - len(places)
        rows, columns = np.nonzero(owner[:, None] == owner)
        found[first + rows, first + columns] += self.local[owner[rows], entry[rows], entry[columns]]
        return found * self.units[chosen] * self.units[chosen, None]

    def coloured(self, white: Array) -> Array:
        """Draws (n, p) from white ones, of which the first k decide the first k variables."""
        size = len(self.shared)
        shared = white[:, :size] @ _root(self.shared).T
        rest = white[:, size:].T.reshape(*self.gain.shape[:2], len(white))
        local = self.gain @ shared.T + _root(self.local) @ rest
        return self.units * _joined(shared, local.transpose(2, 0, 1))

    def log_determinant(self) -> float:
        logs = np.linalg.slogdet(self.shared)[1] + np.linalg.slogdet(self.local)[1].sum()
        return float(logs + 2 * np.log(self.units).sum())


def _joined(shared: Array, local: Array) -> Array:
    flat = local.reshape(*local.shape[:-2], local.shape[-2] * local.shape[-1])
    return np.concatenate([shared, flat], -1)


def _inverse(matrix: Array) -> Array:
    """Of matrices whose diagonal was 1."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.abs(values).clip(1e-12)[..., None, :] @ vectors.swapaxes(-1, -2)


def _root(matrix: Array) -> Array:
    return np.linalg.cholesky(matrix * (1 + 1e-14 * matrix.shape[-1] * np.eye(matrix.shape[-1])))
