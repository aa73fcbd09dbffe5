"""Differentiable paths of the outputs, from the whole pool, under given inputs or a policy."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.arguments import whole_number
from torchgpssm.data.arrays import as_points
from torchgpssm.data.record import join
from torchgpssm.data.tables import Data
from torchgpssm.linalg import require_finite
from torchgpssm.model.paths import Walker
from torchgpssm.model.workings import Workings
from torchgpssm.prediction.ensemble import Cast, Ensemble, Role, seen_inputs
from torchgpssm.prediction.filtering import FilterState, require_state
from torchgpssm.prediction.forecasting import announce_strange_inputs, walked

Policy = Callable[[Tensor], Tensor]


def simulate(
    ensemble: Ensemble,
    u: Data,
    policy: Policy | None,
    steps: int | None,
    state: FilterState | None,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """The arguments are those of `Posterior.simulate`."""
    model, training = ensemble.lead.model, ensemble.lead.record
    if (policy is None) == (u is None) and (policy is not None or model.input_dim):
        raise ValueError("Give either the inputs u, or a policy and steps.")
    if u is None and steps is None:
        raise ValueError("Give steps, the number of rows to simulate.")
    if policy is not None and model.input_dim == 0:
        raise ValueError("The model has no inputs for a policy to choose.")
    record = None
    if u is None:
        inputs = training.u.new_zeros(whole_number(steps, "steps", 1), 0)
    elif isinstance(u, Tensor) or np.ndim(u) > 2:
        inputs = as_points(u, "u", model.input_dim, training.u)
    else:
        record = Workings(model).record(None, u, steps, schema=training.schema, future=True)
        inputs = record.u
    if state is not None:
        require_state(state, ensemble, record)
    if policy is not None:
        return _under_policy(ensemble, policy, len(inputs), state, count, generator)
    several = record is not None and len(record.lengths) > 1
    rows = inputs.shape[-2] if inputs.ndim > 1 else 0
    if (
        several
        or not rows
        or inputs.shape[:-2] not in ((), (1,), (count,))
        or (record is None and steps not in (None, rows))
    ):
        raise ValueError(
            f"u must be one stretch of shape ({steps or 'steps'}, {model.input_dim}), or one for "
            f"each of {count} paths; got {'several' if several else tuple(inputs.shape)}."
        )
    inputs = inputs[:, None] if inputs.ndim == 2 else inputs.transpose(0, 1)
    paths = _under_inputs(ensemble, inputs, state, count, generator)
    return paths if record is None else record.picked(paths)


def _loudness(ensemble: Ensemble, steps: Tensor) -> Tensor | None:
    """A forecast's spread is scaled about its mean. These paths must not depend on each other."""
    factors = ensemble.factors(steps)
    return None if factors is None else factors.log().mean(1).exp()


def _outputs(role: Role, x: Tensor, u: Tensor) -> Tensor:
    return role.snapshot.with_feedthrough(role.snapshot.noise_free(x, u), u)


def _under_inputs(
    ensemble: Ensemble, u: Tensor, state: FilterState | None, count: int, generator: torch.Generator
) -> Tensor:
    """(count, steps, P) under u (steps, 1 or count, U)."""
    cast = Cast(ensemble, count, len(u), generator)
    steps = torch.arange(1, len(u) + 1, device=u.device)
    seen = seen_inputs(u, state.inputs if state else None, ensemble.lead.model.input_delays)[
        :, None
    ]
    outputs, loudness = [], _loudness(ensemble, steps)
    for role in cast.roles:
        own = role.own(seen)
        x = walked(role, state.draws if state else None, own, loudness)
        outputs.append(_outputs(role, x, own[1:]))
    announce_strange_inputs(u, ensemble)
    paths = cast.merged(outputs, steps)[:, 0].transpose(0, 1)
    require_finite(paths, "The simulation")
    return paths


def _under_policy(
    ensemble: Ensemble,
    policy: Policy,
    length: int,
    state: FilterState | None,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """(count, length, P). The policy sees a row's output as it is before its own input acts."""
    lead, cast = ensemble.lead, Cast(ensemble, count, length, generator)
    delays, usual = lead.model.input_delays, lead.record.u.mean(0)
    steps = torch.arange(1, length + 1, device=usual.device)
    loudness, decide = _loudness(ensemble, steps), _in_any_dtype(policy)
    states = [
        state.draws(role)[0] if state else role.snapshot.first_states(role.size, role.generator)
        for role in cast.roles
    ]
    walkers = [Walker(role.snapshot.regression, role.size, role.generator) for role in cast.roles]
    inputs = list(state.inputs[:, None].expand(-1, count, -1)) if state else []
    outputs: list[Tensor] = []

    def as_seen(rows: list[Tensor]) -> Tensor:
        columns = [rows[max(len(rows) - 1 - own, 0)][:, i] for i, own in enumerate(delays)]
        return torch.stack(columns, -1)

    def observed(rows: list[Tensor], t: int) -> Tensor:
        seen, pairs = as_seen(rows), zip(cast.roles, states, strict=True)
        each = [_outputs(role, x[None, None], role.own(seen)) for role, x in pairs]
        return cast.merged(each, steps[t : t + 1])[0, 0]

    for t in range(length):
        if inputs:
            seen, loud = as_seen(inputs), None if loudness is None else loudness[t]
            movers = zip(cast.roles, walkers, states, strict=True)
            states = [walker.step(join(x, role.own(seen)), loud) for role, walker, x in movers]
        held = [*inputs, inputs[-1] if inputs else usual.expand(count, -1)]
        inputs.append(_as_inputs(decide(torch.stack([*outputs, observed(held, t)], 1)), held[-1]))
        outputs.append(observed(inputs, t))
    announce_strange_inputs(torch.stack(inputs[-length:]), ensemble)
    paths = torch.stack(outputs, 1)
    require_finite(paths, "The simulation")
    return paths


def _in_any_dtype(policy: Policy) -> Policy:
    """A module gets its own dtype, and a function float32 if it cannot take the model's."""
    own = [p.dtype for p in policy.parameters()][:1] if isinstance(policy, nn.Module) else []

    def decide(outputs: Tensor) -> Tensor:
        if own:
            return policy(outputs.to(own[0]))
        try:
            return policy(outputs)
        except RuntimeError as error:
            if "float" not in str(error).lower():
                raise
        own.append(torch.float32)
        return decide(outputs)

    return decide


def _as_inputs(decided: object, like: Tensor) -> Tensor:
    count, width = like.shape
    shapes = [(count, width), (1, width), (width,), *[(count,), (count, 1, 1), ()] * (width == 1)]
    if not isinstance(decided, Tensor) or tuple(decided.shape) not in shapes:
        raise ValueError(
            f"policy must map the outputs so far, (num_samples, rows, output_dim), to a tensor "
            f"({count}, {width}); got {getattr(decided, 'shape', decided)!r}. Use y[:, -1]."
        )
    return decided.to(like).reshape(-1, width).expand_as(like)
