"""Draws of each model at an operating point: where they rest, and their slopes there."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.data.record import column_moments, delayed, join, numbered
from torchgpssm.errors import warn
from torchgpssm.linalg import evenly_spaced, identity, jacobians, matvec
from torchgpssm.prediction.filtering import FilterState
from torchgpssm.prediction.member import FixedDraws, Member
from torchgpssm.prediction.mixture import Mixture

_RELAXING_STEPS, _NEWTON_STEPS, _MOST_ROWS = 60, 12, 4096
# A response has settled if its second half adds less than this share; an integrator's adds half.
_STILL_TO_COME = 0.25
# A spare slow mode may unsettle a member or a draw by chance, but not this share of them.
_MOST_UNSETTLED = 0.4


class Operating(NamedTuple):
    """S draws of one model, of which the first is its mean. Matrices are in float64."""

    member: Member
    weight: float
    draws: FixedDraws
    x: Tensor  # (S, D)
    y: Tensor  # (S, P)
    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    settles: Tensor  # (S,)
    is_given: bool  # x is the caller's, or a visited state, and was not found by letting it rest

    @property
    def kept(self) -> Tensor:
        """(S,) the draws that stand for the model here."""
        return self.settles | self.is_given


def operating_points(
    mixture: Mixture,
    u0: Tensor,
    state: FilterState | Tensor | None,
    count: int,
    generator: torch.Generator,
) -> list[Operating]:
    """For the models of long forecasts: at the `state`, or else at rest under u0 (U,)."""

    def at(place: Callable[[Member], Tensor | None]) -> list[Operating]:
        return [
            _operating(
                member, weight, u0, place(member), math.ceil(weight * count - 1e-9), generator
            )
            for member, weight in mixture.long_run.items()
        ]

    if isinstance(state, FilterState):
        points = dict(zip(mixture.members, state.points, strict=False))
        return at(lambda member: points[member].mean(0)[: member.model.state_dim])
    found = at(lambda member: state)
    if state is not None:
        return found
    # A controller can hold a plant where it would not stay by itself.
    if mixture.under_feedback and not all(point.settles.all() for point in found):
        return at(lambda member: _nearest_state(member, u0))
    if not settles(found):
        raise ValueError(
            "The model has no stable equilibrium under u0 that this record can show: it "
            "integrates, oscillates or is unstable there. Pass state= from a filter, to work at "
            "that state instead."
        )
    found = [point for point in found if point.settles[0]]
    record, level, (_, _, low, high) = mixture.first.record, mean_output(found), mixture.first.y
    if (far := (2 * level - low - high).abs() > 2 * (high - low) + 1e-6 * level.abs()).any():
        i = int(far.nonzero()[0])
        warn(
            f"Under u0, {numbered(record.schema.outputs.names, 'y', len(far))[i]} would rest at "
            f"{level[i]:.4g}, far from the {low[i]:.4g} to {high[i]:.4g} of training. Choose "
            "another u0, or pass state=."
        )
    return found


def mean_output(points: list[Operating]) -> Tensor:
    """(P,)."""
    total = sum(point.weight for point in points)
    return torch.stack([point.weight / total * point.y[0] for point in points]).sum(0)


def settles(points: list[Operating]) -> bool:
    unsettled = ~torch.cat([point.settles for point in points])
    return bool(unsettled.double().mean() <= _MOST_UNSETTLED) and any(p.settles[0] for p in points)


def _operating(
    member: Member,
    weight: float,
    u0: Tensor,
    x: Tensor | None,
    count: int,
    generator: torch.Generator,
) -> Operating:
    draws, size, given = member.fixed_draws(count, generator), member.model.state_dim, x is not None
    scale = column_moments(member.states[0, _some_rows(member)])[1].double()
    x = (_nearest_state(member, u0) if x is None else x).expand(count + 1, -1)
    if not given:
        x = draws.run(x, u0.expand(_RELAXING_STEPS, 1, -1))[-1]
    relaxed = x
    for done in range(1 if given else _NEWTON_STEPS):
        moved, slopes = (part.double() for part in jacobians(draws.move, join(x, u0)))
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
    y, shown = jacobians(draws.outputs, join(x, u0))
    shown = shown + torch.nn.functional.pad(draws.feedthrough, (size, 0))
    if member.warp is not None:
        y = member.warp(y)
        shown = shown / member.warp.log_slope(y).exp()[..., None]
    matrices = (slopes[..., :size], slopes[..., size:], shown[..., :size].double())
    resting = (at_rest | given) & _response_settles(member, *matrices, (x - relaxed).double())
    return Operating(
        member,
        weight,
        draws,
        x,
        y,
        *matrices,
        shown[..., size:].double(),
        resting,
        given,
    )


def _some_rows(member: Member) -> Tensor:
    return evenly_spaced(len(member.record), _MOST_ROWS, member.states)


def _nearest_state(member: Member, u0: Tensor) -> Tensor:
    """The mean of the states that followed the tenth of the inputs that is nearest to u0."""
    rows, delay = _some_rows(member), max(member.model.input_delays)
    acting = member.record.u[(rows - 1 - delay).clamp_min(0)]
    distance = ((acting - u0) / member.u.scale).square().sum(-1)
    return member.states[:, rows[distance.argsort(stable=True)[: 1 + len(rows) // 10]]].mean((0, 1))


def _response_settles(member: Member, A: Tensor, B: Tensor, C: Tensor, way: Tensor) -> Tensor:
    """(S,) within as many rows as the record has, which is all that it can vouch for.

    So must the `way` (S, D) to rest. Newton's method also finds points that take for ever to reach.
    """
    record = member.record
    C = C / member.y.scale[:, None]
    total = B * member.u.scale
    peak = latest = (C @ total).abs().amax((1, 2))
    # Equations vouch for more, and their steps may be far shorter than the record's.
    for _ in range(len(record).bit_length() - 1 + 10 * member.model.continuous):
        added = A @ total
        total, A, latest = total + added, A @ A, (C @ added).abs().amax((1, 2))
        peak = torch.maximum(peak, (C @ total).abs().amax((1, 2)))
    whole, left = ((C @ part).abs().amax((1, 2)) for part in (way[..., None], A @ way[..., None]))
    is_reached = left <= (_STILL_TO_COME * whole).clamp_min(1.0)
    return (latest <= _STILL_TO_COME * peak) & peak.isfinite() & is_reached


def step_responses(point: Operating, u0: Tensor, sizes: Tensor, steps: int) -> Tensor:
    """(steps, S, P, U) the change in y as each input in turn steps by its one of `sizes` (U,)."""
    member, draws = point.member, len(point.x)
    # The first run holds u0, and the others are measured from it.
    pushes = torch.cat([0 * sizes[None], sizes.diag()])
    pushes = torch.cat([0 * pushes[None], pushes.expand(steps, -1, -1)])
    pushes = delayed(pushes, member.model.input_delays)[1:]
    inputs = (u0 + pushes).repeat_interleave(draws, 1)
    x = point.draws.run(point.x.repeat(len(sizes) + 1, 1), inputs[:-1])
    y = point.draws.outputs(join(x, inputs)).unflatten(1, (-1, draws))
    y = member.bounded(y + matvec(point.draws.feedthrough, pushes[:, :, None]))
    return (y[:, 1:] - y[:, :1]).permute(0, 2, 3, 1)
