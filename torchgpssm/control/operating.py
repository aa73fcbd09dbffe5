"""Draws of each model at an operating point: where they rest, and their slopes there."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.data.record import column_moments, join, numbered
from torchgpssm.errors import warn
from torchgpssm.linalg import identity, jacobians, product
from torchgpssm.model.paths import dealt
from torchgpssm.model.regression import Regression
from torchgpssm.prediction.ensemble import Ensemble
from torchgpssm.prediction.filtering import FilterState
from torchgpssm.prediction.functions import finite_basis
from torchgpssm.prediction.snapshot import Snapshot

_RELAXING_STEPS, _NEWTON_STEPS = 60, 12
# A response has settled if its second half adds less than this share; an integrator's adds half.
_STILL_TO_COME = 0.25
# A spare slow mode may unsettle a member or a draw by chance, but not this share of them.
_MOST_UNSETTLED = 0.4


class Operating(NamedTuple):
    """S draws of one model, of which the first is its mean. Matrices are in float64."""

    snapshot: Snapshot
    functions: Regression
    feedthrough: Tensor  # (S, P, U) what each draw adds to the likelihood's
    x: Tensor  # (S, D)
    y: Tensor  # (S, P)
    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    settles: Tensor  # (S,)


def operating_points(
    ensemble: Ensemble,
    u0: Tensor,
    state: FilterState | Tensor | None,
    count: int,
    generator: torch.Generator,
) -> list[Operating]:
    """For the models of long forecasts: at the `state`, or else at rest under u0 (U,)."""
    snapshots, found = ensemble.long_run, []
    for snapshot in snapshots:
        x = state
        if isinstance(state, FilterState):
            x = state.points[ensemble.everyone.index(snapshot)].mean(0)
        assert not isinstance(x, FilterState)
        found.append(_operating(snapshot, u0, x, -(-count // len(snapshots)), generator))
    if state is not None:
        return found
    if not settles(found):
        raise ValueError(
            "The model has no stable equilibrium under u0 that this record can show: it "
            "integrates, oscillates or is unstable there. Pass state= from a filter, to work at "
            "that state instead."
        )
    found = [point for point in found if point.settles[0]]
    record, level = ensemble.lead.record, torch.stack([point.y[0] for point in found]).mean(0)
    low, high = record.y.aminmax(dim=0)
    if (far := (2 * level - low - high).abs() > 2 * (high - low) + 1e-6 * level.abs()).any():
        i = int(far.nonzero()[0])
        warn(
            f"Under u0, {numbered(record.schema.outputs.names, 'y', len(far))[i]} would rest at "
            f"{level[i]:.4g}, far from the {low[i]:.4g} to {high[i]:.4g} of training. Choose "
            "another u0, or pass state=."
        )
    return found


def settles(points: list[Operating]) -> bool:
    unsettled = ~torch.cat([point.settles for point in points])
    return bool(unsettled.double().mean() <= _MOST_UNSETTLED) and any(p.settles[0] for p in points)


def _operating(
    snapshot: Snapshot, u0: Tensor, x: Tensor | None, count: int, generator: torch.Generator
) -> Operating:
    regression = finite_basis(snapshot, generator)
    size = snapshot.model.state_dim
    given = x is not None
    index = dealt(len(regression), count, u0)
    weights = [
        regression.weights.mean(0, keepdim=True),
        regression.select(index).draw(generator).weights,
    ]
    functions = Regression(regression.basis, torch.cat(weights))
    feedthrough = u0.new_zeros(count + 1, snapshot.record.y.shape[1], len(u0))
    if snapshot.feedthrough_draws is not None:
        feedthrough[1:] = snapshot.feedthrough_draws[index]

    def move(z: Tensor) -> Tensor:
        return functions.values(z[:, None])[:, 0]

    scale = column_moments(snapshot.trajectories[0])[1].double()
    x = (_nearest_state(snapshot, u0) if x is None else x).expand(count + 1, -1)
    for _ in range(0 if given else _RELAXING_STEPS):
        x = move(join(x, u0))
    for done in range(1 if given else _NEWTON_STEPS):
        moved, slopes = (part.double() for part in jacobians(move, join(x, u0)))
        excess, slopes = ((moved - x) / scale).nan_to_num(1e9), slopes.nan_to_num(2.0, 2.0, 2.0)
        at_rest = excess.abs().amax(-1) < torch.finfo(x.dtype).eps ** 0.5 * (
            1 + (x / scale).abs().amax(-1)
        )
        if given or done + 1 == _NEWTON_STEPS or at_rest.all():
            break
        # A drifting offset rests anywhere, so the step is the shortest that will do.
        pull = identity(size, slopes) - slopes[..., :size] * scale / scale[:, None]
        step = (torch.linalg.pinv(pull, atol=1e-9) @ excess[..., None])[..., 0]
        x = x + (scale * step).to(x)
    y, shown = jacobians(lambda z: snapshot.noise_free(z[..., :size], z[..., size:]), join(x, u0))
    matrices = (slopes[..., :size], slopes[..., size:], shown[..., :size].double())
    resting = (at_rest | given) & _response_settles(snapshot, *matrices)
    return Operating(
        snapshot,
        functions,
        feedthrough,
        x,
        y,
        *matrices,
        (shown[..., size:] + feedthrough).double(),
        resting,
    )


def _nearest_state(snapshot: Snapshot, u0: Tensor) -> Tensor:
    """The mean of the states that followed the tenth of the inputs that is nearest to u0."""
    record, visited = snapshot.record, snapshot.trajectories.mean(0)
    distance = ((record.u - u0) / column_moments(record.u)[1]).square().sum(-1).roll(1)
    return visited[distance.argsort(stable=True)[: 1 + len(record) // 10]].mean(0)


def _response_settles(snapshot: Snapshot, A: Tensor, B: Tensor, C: Tensor) -> Tensor:
    """(S,) within as many rows as the record has, which is all that it can vouch for."""
    record = snapshot.record
    C = C / record.moments()[1][:, None]
    total = B * column_moments(record.u)[1]
    peak = latest = (C @ total).abs().amax((1, 2))
    for _ in range(len(record).bit_length() - 1):
        added = A @ total
        total, A, latest = total + added, A @ A, (C @ added).abs().amax((1, 2))
        peak = torch.maximum(peak, (C @ total).abs().amax((1, 2)))
    return (latest <= _STILL_TO_COME * peak) & peak.isfinite()


def step_responses(point: Operating, u0: Tensor, sizes: Tensor, steps: int) -> Tensor:
    """(steps, S, P, U) the change in y as each input in turn steps by its one of `sizes` (U,)."""
    snapshot, changes = point.snapshot, []
    delays = torch.tensor(snapshot.model.input_delays, device=u0.device)
    # The first run holds u0, and the others are measured from it.
    pushes = torch.cat([0 * sizes[None], sizes.diag()])
    x = point.x[:, None].expand(-1, len(pushes), -1)
    for t in range(steps):
        push = pushes * (delays <= t)
        y = snapshot.noise_free(x, u0 + push) + product(push, point.feedthrough.mT)
        changes.append((y[:, 1:] - y[:, :1]).mT)
        x = point.functions.values(join(x, u0 + push))
    return torch.stack(changes)
