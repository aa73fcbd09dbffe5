"""Members that predict y together, and which of them each sample path follows at each step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator, spawn_seed
from torchgpssm.limits import require_room
from torchgpssm.model.normal import Normal
from torchgpssm.prediction.member import Member
from torchgpssm.prediction.prediction import Prediction, SampledMixture, Warped

Weights = dict[Member, float]
# Unequal weights are rounded to this many equal parts.
_RESOLUTION = 240
# In robust standard deviations, how far a member's mean may lie from the others'.
_FARTHEST = 4.0


class Handover(NamedTuple):
    """`share` of the paths of `sources` move to `targets`, between half and twice `step`."""

    sources: tuple[Member, ...]
    targets: Weights
    step: int
    share: float


@dataclass(frozen=True)
class Mixture:
    """One member or several, whose weights may change with the horizon.

    Attributes:
        weights: at the first step of a forecast.
        widths: (n, P) factors on a forecast's spread at steps 1, 2, 4, ... and on. Only a mixture
            that was calibrated on held-out data has them.
        under_feedback: the first weights are the plant's, however long its response is.
    """

    weights: Weights
    handovers: tuple[Handover, ...] = ()
    widths: Tensor | None = None
    under_feedback: bool = False

    def __post_init__(self) -> None:
        if len({member.model.continuous for member in self.members}) > 1:
            raise ValueError(
                "A pool cannot hold both a Physics, which steps by time, and a GPSSM, which steps "
                "by rows. Forecast with each by itself."
            )

    @staticmethod
    def pooled(parts: Sequence[Mixture], widths: Tensor | None) -> Mixture:
        """The mean of the parts' weights, which need not add up to 1."""
        weights: Counter = Counter()
        for part in parts:
            weights.update({member: w / len(parts) for member, w in part.weights.items()})
        return Mixture(dict(weights), sum((part.handovers for part in parts), ()), widths)

    def normalised(self) -> Mixture:
        total = sum(self.weights.values())
        return replace(self, weights={member: w / total for member, w in self.weights.items()})

    def handing_over(self, later: Mixture, step: int, share: float) -> Mixture:
        handover = Handover(self.members, later.weights, step, share)
        return Mixture(self.weights, (*self.handovers, handover, *later.handovers), self.widths)

    @cached_property
    def members(self) -> tuple[Member, ...]:
        later = (member for handover in self.handovers for member in handover.targets)
        return tuple(dict.fromkeys([*self.weights, *later]))

    @property
    def first(self) -> Member:
        """Its training data gives the units and the names."""
        return self.members[0]

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether all the members give Gaussians, behind one and the same warp if any."""
        first, *others = ([*m.warp.buffers()] if m.warp else [] for m in self.members)
        alike = all(
            len(other) == len(first) and all(map(torch.equal, other, first)) for other in others
        )
        return alike and all(member.is_gaussian for member in self.members)

    def prediction(self, parts: Normal) -> Prediction:
        """Of y, from the members' Gaussians (n, K, P)."""
        found, warp = SampledMixture(parts), self.first.warp
        return found if warp is None else Warped(found, warp)

    @property
    def long_run(self) -> Weights:
        """The weights after every handover that moves all of its paths."""
        weights = dict(self.weights)
        for sources, targets, _, share in () if self.under_feedback else self.handovers:
            if share == 1:
                moved = sum(weights.pop(member, 0.0) for member in sources)
                weights |= {member: moved * weight for member, weight in targets.items() if moved}
        return weights

    @property
    def memory(self) -> int:
        """The rows of u before a forecast that act on it: one more than the longest dead time."""
        return 1 + max(max(member.model.input_delays, default=0) for member in self.members)

    def factors(self, steps: Tensor) -> Tensor | None:
        """(n, P) on the spread at `steps` (n,), counted from 1."""
        if (widths := self.widths) is None:
            return None
        place = steps.to(widths).log2().clamp_max(len(widths) - 1)
        return widths[place.floor().long()].lerp(widths[place.ceil().long()], place.frac()[:, None])

    def widened(self, parts: Normal, steps: Tensor) -> Normal:
        """The parts (n, K, P), spread about their mean by the factors for `steps` (n,) or (1,)."""
        if (factors := self.factors(steps)) is None:
            return parts
        center, factors = parts.mean.mean(1, keepdim=True), factors[:, None]
        squares = factors[..., None] * factors[..., None, :] if parts.full else factors.square()
        return Normal(center.lerp(parts.mean, factors), parts.spread * squares, parts.full)

    def clipped(self, parts: dict[Member, Normal]) -> list[Normal]:
        """Each member's parts (n, ·, P) of y, kept to within reach of the others' median.

        All have seen the same rows, so one that is far from the rest has lost track of the state,
        or has run away. A model can, where the data leaves what it was trained on.
        """
        if len(parts) < 3 or self.widths is None:
            return list(parts.values())
        means = torch.stack([part.mean.mean(1) for part in parts.values()], 1)
        # On many rows, a few of a member's paths tell its variance well enough.
        count = max(64, 2**14 // max(1, len(means)))
        few = [part.map(lambda values: values[:, :count]) for part in parts.values()]
        scatter = [
            (part.mean - means[:, i, None]).square().mean(1) + 1e-30 for i, part in enumerate(few)
        ]
        variances = [part.variance.mean(1) + more for part, more in zip(few, scatter, strict=True)]
        weights = self.weights.copy()
        for handover in self.handovers:
            weights |= handover.targets
        index = in_proportion([weights[member] for member in parts], [1] * len(parts))

        def median(values: Tensor) -> Tensor:
            ordered = values[:, index].sort(1).values
            return ordered[:, (ordered.shape[1] - 1) // 2, None]

        center = median(means)
        spread = (1.48 * median((means - center).abs())) ** 2 + median(torch.stack(variances, 1))
        reach, own_spread = _FARTHEST * spread.sqrt(), torch.stack(scatter, 1).sqrt()
        kept, scales = (
            means.clamp(center - reach, center + reach),
            (reach / own_spread).clamp_max(1),
        )
        found = []
        for i, part in enumerate(parts.values()):
            before, after, scale = (values[:, i, None] for values in (means, kept, scales))
            found.append(
                replace(part, mean=torch.addcmul(after - scale * before, scale, part.mean))
            )
        return found


def in_proportion(weights: Sequence[float], sizes: Sequence[int]) -> slice | list[int]:
    """Picks equally likely parts from groups of `sizes` parts, which have those `weights`."""
    each = np.repeat(np.divide(weights, sizes), sizes)
    if np.allclose(each, each[0]):
        return slice(None)
    return _stratified(each, max(_RESOLUTION, len(each)), 0.5).tolist()


def _stratified(weights: Sequence[float] | np.ndarray, count: int, offset: float) -> np.ndarray:
    """(count,) sorted indexes in proportion to the weights; unbiased for a uniform `offset`."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges[:-1] / edges[-1], (np.arange(count) + offset) / count, "right")


class Group(NamedTuple):
    """The paths that follow one member for some of their steps, and their random numbers."""

    member: Member
    paths: Tensor | slice
    size: int
    generator: torch.Generator

    def of_its_paths(self, inputs: Tensor) -> Tensor:
        """Its part of inputs (..., 1 or count, U)."""
        return inputs if inputs.shape[-2] == 1 else inputs[..., self.paths, :]


class Allocation:
    """`count` paths of `steps` steps, shared among a mixture's members by their weights.

    With `at_random`, each path by itself is a draw from the mixture. Without, the shares are
    rounded to the nearest, which serves the paths as a whole better.

    Attributes:
        groups: the first `starters` of them hold all the paths, in order, at the first step.
    """

    def __init__(
        self, mixture: Mixture, count: int, steps: int, generator: torch.Generator, at_random: bool
    ) -> None:
        require_room(steps, count)
        self._members, self._device = mixture.members, mixture.first.states.device
        self._seed = spawn_seed(generator)
        rng = np.random.default_rng(self._seed)
        self._offset = rng.random if at_random else lambda: 0.5
        self._latest = np.zeros(count, int)  # the member with which each path ends
        self.groups = list(self._groups(mixture.weights, np.arange(count), 0))
        self.starters = len(self.groups)
        self._moves: list[tuple[slice, Tensor, Tensor]] = []
        for turn, (sources, targets, step, share) in enumerate(mixture.handovers, 1):
            open_to = np.flatnonzero(np.isin(self._latest, [*map(self._members.index, sources)]))
            moving = int(share * len(open_to) + self._offset())
            paths = open_to[fair_order(len(open_to), turn)[:moving]]
            groups = list(self._groups(targets, paths, turn))
            slots, since = np.zeros(count, np.int64), np.full(count, np.inf)
            slots[paths] = np.arange(len(paths))
            turns = (fair_order(len(paths), 0).argsort() + self._offset()) / max(1, len(paths))
            since[paths] = step * 2 ** (2 * turns - 1)
            if groups and 2 * steps > step:
                place = slice(len(self.groups), len(self.groups) + len(groups))
                self._moves.append((place, self._tensor(slots), self._tensor(since)))
                self.groups += groups

    @property
    def stages(self) -> list[slice]:
        """Of `groups`: those that start, and those of each handover."""
        return [slice(self.starters), *(place for place, *_ in self._moves)]

    def merged(self, values: list[Tensor], steps: Tensor) -> Tensor:
        """(n, B, count, ·) from each group's (n, B, size, ·) at `steps` (n,), counted from 1."""
        result = torch.cat(values[: self.starters], 2)
        for place, slots, since in self._moves:
            moved = (steps[:, None] > since)[:, None, :, None]
            result = torch.where(moved, torch.cat(values[place], 2)[:, :, slots], result)
        return result

    def _groups(self, weights: Weights, paths: np.ndarray, turn: int) -> Iterator[Group]:
        chosen = _stratified([*weights.values()], len(paths), self._offset())
        for i, member in enumerate(weights):
            if len(picked := paths[chosen == i]):
                self._latest[picked] = place = self._members.index(member)
                index = self._tensor(picked) if turn else slice(int(picked[0]), int(picked[-1]) + 1)
                seed = self._seed + turn * len(self._members) + place
                yield Group(member, index, len(picked), make_generator(seed, self._device))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device)


def fair_order(count: int, turn: int = 0) -> np.ndarray:
    """range(count) in an order whose every beginning is a fair sample."""
    # Shuffling twice by one irrational stride would bring a pattern back, so the turns differ.
    return (np.arange(count) * (0.618034, 0.414214, 0.732051)[turn % 3] % 1).argsort()
