"""A filter's likelihood and the priors, as a loss over `Variables`.

Derivatives are differences, which one pass of the filter gives for all the variables. They
cover the whole likelihood, the filter's variances included.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags, Indexes
from torchgpssm.compiled.kernels import TILE
from torchgpssm.data.record import Record
from torchgpssm.direct.filter import Innovations
from torchgpssm.direct.information import Information
from torchgpssm.direct.priors import given_penalties
from torchgpssm.direct.variables import Variables

# In sizes. Its square is the error of a slope, and rounding adds about as much.
_DIFFERENCE = 1e-5
# A one-sided difference puts an optimum off by half its step. So many lanes share one origin.
_ONE_SIDED, _GROUP = 1e-6, 8
# Of y's values times lanes, what one pass may hold.
_ROOM = 2**23
Lanes = Indexes | slice


class Derivatives(NamedTuple):
    """At S points.

    Attributes:
        metrics: Fisher's information from y's moments. For other losses than a Gaussian's, the
            outer product of the rows' slopes follows it.
    """

    losses: Array  # (S,)
    gradients: Array  # (S, p)
    metrics: list[Information]


@dataclass(frozen=True)
class Objective:
    """Attributes:
    run: from points (L, p).
    is_gaussian: whether the losses are those of the filter's errors and variances.
    diffuse: mends the losses of a run, where their optimum would be of no use.
    priors: from points to negative log priors (L, p); None is `given_penalties`.
    persistence: the rows that tell as much as one independent error. It divides their losses.
    is_one_sided: its differences take about half the lanes, and are less exact.
    """

    variables: Variables
    run: Callable[[Array], Innovations]
    record: Record
    is_gaussian: bool = True
    diffuse: Callable[[Innovations], None] | None = None
    priors: Callable[[Array], Array] | None = None
    persistence: float = 1.0
    is_one_sided: bool = False

    def restricted(self, point: Array, free: Flags) -> Objective:
        """Over the variables that are `free` (p,), with the others as at `point`."""
        run = partial(_filled, self.run, point, free)
        return replace(self, variables=self.variables.subset(free), run=run)

    def penalties(self, points: Array) -> Array:
        return self.priors(points) if self.priors else given_penalties(self.variables, points)

    @np.errstate(all="ignore")
    def losses(self, points: Array) -> Array:
        """(L,), infinite where the filter cannot go on."""
        size = TILE * max(1, _ROOM // (TILE * self.record.y.numel()))
        parts = [self._run(points[i : i + size]).losses.sum(0) for i in range(0, len(points), size)]
        total = np.concatenate(parts) + self.penalties(points).sum(1)
        return np.where(np.isfinite(total), total, np.inf)

    @np.errstate(all="ignore")
    def derivatives(self, points: Array, sizes: Array) -> Derivatives:
        """At points (S, p), with the gradients and the metrics in those `sizes` (S, p).

        An experiment's own variables touch only its rows, so all experiments share their lanes.
        """
        variables, count = self.variables, len(points)
        width, starts = variables.shared + variables.local, np.array(self.record.offsets)
        moves, upper, lower, step = _differences(width, self.is_one_sided)
        ends = points[:, None] + sizes[:, None] * variables.lanes(moves)
        found = self._run(np.vstack([ends.reshape(count * len(moves), len(variables)), points]))

        def slopes(values: Array, scale: Array | float = 1.0) -> Array:
            """(S, rows, width) from (..., lanes)."""
            moved = values[..., :-count].reshape(*values.shape[:-1], count, len(moves))
            change = (moved[..., upper] - moved[..., lower]) / (step * scale)
            change = np.nan_to_num(change, copy=False, posinf=0.0, neginf=0.0)
            return change.reshape(values[..., 0].size, count, width).swapaxes(0, 1)

        scores, scale = slopes(found.losses), found.variances[..., -count:, None]
        root = self.persistence**0.5
        moments = [
            slopes(found.errors, root * np.sqrt(scale)),
            slopes(found.variances, root * 2**0.5 * scale),
        ]
        firsts = starts * found.errors.shape[1]
        parts = [Information.of_slopes(moment, firsts, variables.shared) for moment in moments]
        metrics = [Information(*map(np.add, *parts))]
        if not self.is_gaussian:
            metrics.append(Information.of_slopes(root * scores, starts, variables.shared))
        local = np.add.reduceat(scores[..., variables.shared :], starts, 1)
        gradients = np.hstack([scores[..., : variables.shared].sum(1), local.reshape(count, -1)])
        penalties, pulls, bends = self._of_priors(points, sizes, metrics[-1].diagonal())
        return Derivatives(
            found.losses[:, -count:].sum(0) + penalties,
            gradients + pulls,
            [metric.plus_diagonal(bends) for metric in metrics],
        )

    def _run(self, points: Array) -> Innovations:
        found = self.run(points)
        if self.diffuse is not None:
            self.diffuse(found)
        if self.persistence > 1:
            found.losses[:] /= self.persistence
        return found

    def _of_priors(self, points: Array, sizes: Array, information: Array) -> tuple[Array, ...]:
        """Their losses (S,), and their slopes and curvatures (S, p) in `sizes`.

        A curvature is taken over a standard error. Over less, a kink's would have no limit.
        """
        reach = np.minimum(information**-0.5, 0.3)
        moves = np.array([0 * reach, _DIFFERENCE + 0 * reach, reach]) * sizes
        ends = points + np.vstack([moves, -moves[1:]])
        found = self.penalties(ends.reshape(5 * len(points), -1)).reshape(ends.shape)
        slopes, bends = (
            (found[1] - found[3]) / (2 * _DIFFERENCE),
            found[2] + found[4] - 2 * found[0],
        )
        pulls, bends = np.nan_to_num([slopes, bends / reach**2], posinf=0.0, neginf=0.0)
        return found[0].sum(1), pulls, bends.clip(0)


def _differences(width: int, is_one_sided: bool) -> tuple[Array, Lanes, Lanes, float]:
    """Each lane's move (lanes, width), the lanes at the two ends of each difference, and its step.

    The two ends lie in one tile, where they share an integrator's steps.
    """
    if not is_one_sided:
        moves = (_DIFFERENCE * np.eye(width)[:, None] * [[1], [-1]]).reshape(2 * width, width)
        return moves, slice(0, None, 2), slice(1, None, 2), 2 * _DIFFERENCE
    groups, places = np.divmod(np.arange(width), _GROUP - 1)
    moves = np.zeros((_GROUP * -(-width // (_GROUP - 1)), width))
    moves[_GROUP * groups + 1 + places] = _ONE_SIDED * np.eye(width)
    return moves, _GROUP * groups + 1 + places, _GROUP * groups, _ONE_SIDED


def _filled(
    run: Callable[[Array], Innovations], point: Array, free: Flags, points: Array
) -> Innovations:
    filled = np.tile(point, (len(points), 1))
    filled[:, free] = points
    return run(filled)
