"""Differentiable sample paths, under given inputs or a policy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.arguments import whole_number
from torchgpssm.data.arrays import as_points, as_tensor, with_width
from torchgpssm.data.intervals import refuse_time
from torchgpssm.data.record import Record, join
from torchgpssm.data.tables import Data
from torchgpssm.leniency import MixedPrecision
from torchgpssm.limits import require_room
from torchgpssm.linalg import require_finite
from torchgpssm.model.base import gp_inputs
from torchgpssm.prediction.filtering import FilterState, with_earlier_inputs
from torchgpssm.prediction.forecasting import sample_states, start_at, warn_of_extrapolation
from torchgpssm.prediction.member import Member, Paths
from torchgpssm.prediction.mixture import Allocation, Group, Mixture

Policy = Callable[[Tensor], Tensor]


def roll_out(
    member: Member,
    stepper: Paths,
    x0: Data,
    u: Data,
    policy: Policy | None,
    steps: int | None,
    count: int,
) -> Tensor:
    """The arguments are those of `Posterior.rollout`."""
    model, like = member.model, member.states
    size, width = model.state_dim, model.input_dim
    x = as_points(x0, "x0", size, like, model.state_columns)
    if x.shape[:-1] not in ((), (1,), (count,)):
        raise ValueError(
            f"x0 has shape {tuple(x.shape)}. Give ({size},) or (num_samples = {count}, {size})."
        )
    if u is None and steps is None:
        raise ValueError("Give the inputs u, or steps (with a policy if there are inputs).")
    if u is not None:
        u = as_points(u, "u", width, like, member.record.schema.inputs)
        if policy is not None or u.ndim < 2 or steps not in (None, u.shape[-2]):
            raise ValueError(
                f"Give either u of shape (steps, {width}) or a policy; got u of shape "
                f"{tuple(u.shape)}, steps={steps} and policy={policy!r}."
            )
    length = whole_number(steps, "steps", 1) if u is None else u.shape[-2]
    require_room(length, count)
    states = [member.path_states(x.expand(count, size))]
    for t in range(length):
        x = states[-1][:, :size]
        inputs = _decide(policy, x.clone()) if policy else u if u is None else u[..., t, :]
        states.append(stepper.step(join(states[-1], gp_inputs(model, x, inputs)[:, size:])))
    paths = torch.stack(states, dim=1)[..., :size]
    require_finite(paths, "The roll-out")
    return paths


def simulate(
    mixture: Mixture,
    inputs: Tensor,
    record: Record | None,
    policy: Policy | None,
    state: FilterState | None,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """As `Posterior.simulate`, on what `read_inputs` gave."""
    if record is not None and record.intervals is not None:
        inputs = join(inputs, record.intervals[:, None, None])
    allocation = Allocation(mixture, count, len(inputs), generator, at_random=True)
    ahead = torch.arange(1, len(inputs) + 1, device=inputs.device)
    # A forecast's spread is scaled about its mean. These paths must not depend on each other.
    factors = mixture.factors(ahead)
    noise_scale = None if factors is None else factors.log().mean(1).exp()
    if policy is None:
        paths = _under_inputs(mixture, allocation, inputs, state, ahead, noise_scale)
    else:
        paths, inputs = _under_policy(
            mixture, allocation, policy, inputs, state, ahead, noise_scale
        )
    warn_of_extrapolation(inputs, mixture)
    require_finite(paths, "The simulation")
    return paths if record is None else record.picked(paths)


def read_inputs(
    member: Member,
    u: Data,
    policy: Policy | None,
    steps: int | None,
    count: int,
    read: Callable[..., Record],
) -> tuple[Tensor, Record | None]:
    """u as (steps, 1 or count, ·), and a record if its rows have times. `read` reads new data."""
    model, like, record = member.model, member.states, None
    if (policy is None) == (u is None) and (policy is not None or model.input_dim):
        raise ValueError("Give either the inputs u, or a policy and steps.")
    if u is None and steps is None:
        raise ValueError("Give steps, the number of rows to simulate.")
    if policy is not None and model.input_dim == 0:
        raise ValueError("The model has no inputs for a policy to choose.")
    read = partial(read, future=True, gradients=True)
    if u is None:
        inputs = like.new_zeros(whole_number(steps, "steps", 1), 0)
    elif not (isinstance(u, Tensor) or np.ndim(u) > 2):
        record = read(u, steps=steps)
        inputs = record.u
    elif (inputs := as_tensor(u, "u", like)).is_meta or inputs.isfinite().all():
        inputs = with_width(inputs, "u", model.input_dim)
    else:
        rows = read(inputs, steps=steps).u
        inputs = rows.unflatten(0, inputs.shape[:2]) if inputs.ndim > 2 else rows
    several = record is not None and len(record.lengths) > 1
    length = inputs.shape[-2] if inputs.ndim > 1 else 0
    if (
        several
        or not length
        or inputs.shape[:-2] not in ((), (1,), (count,))
        or (record is None and steps not in (None, length))
    ):
        raise ValueError(
            f"u must be one stretch of shape ({steps or 'steps'}, {model.input_dim}), or one for "
            f"each of {count} paths; got {'several' if several else tuple(inputs.shape)}."
        )
    inputs = inputs[:, None] if inputs.ndim == 2 else inputs.transpose(0, 1)
    if not model.continuous:
        refuse_time(read.keywords["time"])
        return inputs, record
    blank = like.new_zeros(length, model.input_dim) if model.input_dim else None
    return inputs, record or read(blank, steps=length, screen=False)


def _outputs(group: Group, x: Tensor, u: Tensor, processes: Tensor) -> Tensor:
    member = group.member
    return member.bounded(member.with_feedthrough(member.noise_free(x, u), u, processes))


def _under_inputs(
    mixture: Mixture,
    allocation: Allocation,
    u: Tensor,
    state: FilterState | None,
    steps: Tensor,
    noise_scale: Tensor | None,
) -> Tensor:
    """(count, steps, P) under u (steps, 1 or count, U)."""
    outputs, inputs = [], with_earlier_inputs(u, state, mixture)[:, None]
    for group in allocation.groups:
        acting = group.member.delayed(group.of_its_paths(inputs))[-len(u) - 1 :]
        x, processes = sample_states(group, start_at(state, mixture), acting, noise_scale)
        outputs.append(_outputs(group, x, acting[1:], processes))
    return allocation.merged(outputs, steps)[:, 0].transpose(0, 1)


def _under_policy(
    mixture: Mixture,
    allocation: Allocation,
    policy: Policy,
    intervals: Tensor,
    state: FilterState | None,
    steps: Tensor,
    noise_scale: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The outputs (count, steps, P) and the inputs. The policy sees y[t] before u[t] acts on it.

    `intervals` (steps, 1, 0 or 1) are the columns of `Record.drive` after u.
    """
    groups = allocation.groups
    count = sum(group.size for group in groups[: allocation.starters])
    states = [
        state.draws(mixture, g)[0] if state else g.member.first_states(g.size, g.generator, None)
        for g in groups
    ]
    steppers = [group.member.stepper(group.size, group.generator) for group in groups]
    inputs = list(state.inputs[:, None].expand(-1, count, -1)) if state else []
    outputs: list[Tensor] = []

    def acting(rows: list[Tensor], place: int = -1) -> list[Tensor]:
        recent = with_earlier_inputs(torch.stack(rows[-mixture.memory - 1 :]), None, mixture)
        return [group.member.delayed(group.of_its_paths(recent))[place] for group in groups]

    def observed(rows: list[Tensor], t: int) -> Tensor:
        parts = zip(groups, states, acting(rows), steppers, strict=True)
        each = [_outputs(g, x[None, None], u, stepper.processes) for g, x, u, stepper in parts]
        return allocation.merged(each, steps[t : t + 1])[0, 0]

    usual = mixture.first.u.mean.expand(count, -1)
    for t in range(len(steps)):
        held = [*inputs, join(inputs[-1][:, : usual.shape[1]] if inputs else usual, intervals[t])]
        if inputs:
            scale = None if noise_scale is None else noise_scale[t]
            parts = zip(steppers, states, acting(held, -2), strict=True)
            states = [stepper.step(join(x, u), scale) for stepper, x, u in parts]
        decided = _decide(policy, torch.stack([*outputs, observed(held, t)], 1))
        inputs.append(join(_as_inputs(decided, usual), intervals[t]))
        outputs.append(observed(inputs, t))
    return torch.stack(outputs, 1), torch.stack(inputs[-len(steps) :])


def _decide(policy: Policy, values: Tensor) -> Tensor:
    """Call it once. A module gets its own dtype, and a function may mix float32 with ours."""
    if isinstance(policy, nn.Module):
        return policy(values.to(next(policy.parameters(), values).dtype))
    with MixedPrecision():
        return policy(values)


def _as_inputs(decided: object, like: Tensor) -> Tensor:
    count, width = like.shape
    shapes = [(count, width), (1, width), (width,)]
    if width == 1:
        shapes += [(count,), (count, 1, 1), ()]
    if not isinstance(decided, Tensor) or tuple(decided.shape) not in shapes:
        raise ValueError(
            f"policy must map the outputs so far, (num_samples, rows, output_dim), to a tensor "
            f"({count}, {width}); got {getattr(decided, 'shape', decided)!r}. Use y[:, -1]."
        )
    return decided.to(like).reshape(-1, width).expand_as(like)
