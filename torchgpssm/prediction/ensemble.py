"""The models that forecast together, and which of them follows each sample path at each step."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator, spawn_seed
from torchgpssm.linalg import piece_size
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import sample_paths
from torchgpssm.prediction.snapshot import Snapshot


class Team(NamedTuple):
    """Models that take `share` of the paths, gradually from half to twice the step `handover`."""

    snapshots: list[Snapshot]
    handover: int = 0
    share: float = 1.0


class Ensemble(NamedTuple):
    """The first team starts every path. `widths` are as in `Pool`."""

    teams: list[Team]
    widths: Tensor | None

    @property
    def lead(self) -> Snapshot:
        return self.teams[0].snapshots[0]

    @property
    def everyone(self) -> list[Snapshot]:
        return [snapshot for team in self.teams for snapshot in team.snapshots]

    @property
    def long_run(self) -> list[Snapshot]:
        """The last team that takes over whole."""
        return [team.snapshots for team in self.teams if team.share == 1][-1]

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
        return Normal(center + factors * (parts.mean - center), parts.spread * squares, parts.full)


class Role(NamedTuple):
    member: int  # its place in `Ensemble.everyone`
    snapshot: Snapshot
    paths: Tensor | slice
    size: int
    generator: torch.Generator

    def own(self, inputs: Tensor) -> Tensor:
        """Its part of inputs (..., 1 or count, U)."""
        return inputs if inputs.shape[-2] == 1 else inputs[..., self.paths, :]

    def batches(self, rows: int) -> list["Role"]:
        """Under shared inputs, as roles whose states on so many rows are each a bounded load.

        All but the last deal the model's draws of f out evenly.
        """
        snapshot, draws = self.snapshot, len(self.snapshot.regression)
        size = draws * piece_size(rows * draws * snapshot.model.state_dim, snapshot.record.y, 2**24)
        return [self._replace(size=min(size, self.size - i)) for i in range(0, self.size, size)]

    def walk(self, start: Tensor, inputs: Tensor, loudness: Tensor | None = None) -> Tensor:
        """States (steps + 1, B, size, D) from (B, size, D), under (steps, B, 1 or size, U)."""
        if len(start) > 1:
            inputs = inputs.expand(-1, -1, self.size, -1)
        regression, lowered = self.snapshot.regression, self.snapshot.lowered
        flat = (start.flatten(0, 1), inputs.flatten(1, 2))
        return sample_paths(regression, *flat, self.generator, loudness, lowered).unflatten(
            1, start.shape[:2]
        )


class Cast:
    """The roles in `count` paths of `steps` steps. Each has its own random numbers."""

    def __init__(
        self, ensemble: Ensemble, count: int, steps: int, generator: torch.Generator
    ) -> None:
        device, seed, first = ensemble.lead.trajectories.device, spawn_seed(generator), 0
        self.roles: list[Role] = []
        self._sizes: list[int] = []
        self._takeovers: list[tuple[Tensor, Tensor]] = []
        for turn, (snapshots, handover, share) in enumerate(ensemble.teams):
            first, taken = first + len(snapshots), int(share * count) if turn else count
            if turn and (2 * steps <= handover or not taken):
                continue
            paths = _spread(count, turn)[:taken]
            members = min(len(snapshots), taken)
            edges = np.arange(members + 1) * taken // members
            for i, snapshot in enumerate(snapshots[:members]):
                own: Tensor | slice = slice(int(edges[i]), int(edges[i + 1]))
                if turn:
                    own = torch.from_numpy(paths[own]).to(device)
                member, size = first - len(snapshots) + i, int(edges[i + 1] - edges[i])
                self.roles.append(
                    Role(member, snapshot, own, size, make_generator(seed + member, device))
                )
            self._sizes.append(members)
            if turn:
                slots, since = np.zeros(count, np.int64), np.full(count, np.inf)
                slots[paths] = np.arange(taken)
                since[paths] = handover * 2 ** (2 * (_spread(taken, 0).argsort() + 0.5) / taken - 1)
                self._takeovers.append(
                    (torch.from_numpy(slots).to(device), torch.from_numpy(since).to(device))
                )

    def merged(self, values: list[Tensor], steps: Tensor) -> Tensor:
        """(n, B, count, ·) from each role's (n, B, size, ·) at `steps` (n,), counted from 1."""
        edges = np.cumsum([0, *self._sizes])
        result, *later = (torch.cat(values[a:b], 2) for a, b in itertools.pairwise(edges))
        for theirs, (slots, since) in zip(later, self._takeovers, strict=True):
            result = torch.where(
                (steps[:, None] > since)[:, None, :, None], theirs[:, :, slots], result
            )
        return result


# Gives a role's first states (B, size, D).
Starter = Callable[[Role], Tensor]


def _spread(count: int, turn: int) -> np.ndarray:
    """range(count) in an order whose every beginning is a fair sample."""
    # Dealing twice by one irrational stride would bring a pattern back, so the turns differ.
    return (np.arange(count) * (0.618034, 0.414214, 0.732051)[turn % 3] % 1).argsort()


def seen_inputs(u: Tensor, earlier: Tensor | None, delays: tuple[int, ...]) -> Tensor:
    """(n + 1, ..., U) as f sees them from the row before u (n, ..., U) on.

    `earlier` (longest delay + 1, U) are the rows before u; None holds its first.
    """
    longest, before = max(delays, default=0), u[:1]
    if earlier is not None:
        before = earlier.view(len(earlier), *[1] * (u.ndim - 2), u.shape[-1])
    inputs = torch.cat([before.expand(longest + 1, *u.shape[1:]), u])
    if len(set(delays)) < 2:
        return inputs[: len(u) + 1]
    columns = [inputs[longest - own :][: len(u) + 1, ..., i] for i, own in enumerate(delays)]
    return torch.stack(columns, -1)
