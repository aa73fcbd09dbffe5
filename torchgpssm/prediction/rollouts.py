"""Differentiable sample paths, under given inputs or a policy."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.data import Data, as_points
from torchgpssm.linalg import require_finite
from torchgpssm.model.paths import Walker
from torchgpssm.prediction.forecasting import spread_over_draws
from torchgpssm.prediction.snapshot import Snapshot


def roll_out(
    snapshot: Snapshot,
    x0: Data,
    u: Data,
    policy: Callable[[Tensor], Tensor] | None,
    steps: int | None,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """Paths (count, steps + 1, D); the arguments are those of `Posterior.rollout`."""
    model, like = snapshot.model, snapshot.trajectories
    size = model.state_dim
    x = as_points(x0, "x0", size, like)
    if x.shape[:-1] not in ((), (1,), (count,)):
        raise ValueError(
            f"x0 has shape {tuple(x.shape)}. Give ({size},) or (num_samples = {count}, {size})."
        )
    controls = _controls(u, policy, steps, model.input_dim, like)
    regression, each = spread_over_draws(snapshot.regression, count)
    walker = Walker(regression, each, generator)
    states = [x.expand(count, size)]
    for control in controls:
        z = model._points(states[-1], control(states[-1]))
        padded = torch.cat([z, z[: each * len(regression) - count]])
        moved = walker.step(padded.unflatten(0, (each, -1)).transpose(0, 1))
        states.append(moved.transpose(0, 1).flatten(0, 1)[:count])
    paths = torch.stack(states, dim=1)
    require_finite(paths, "The roll-out")
    return paths


def _controls(
    u: Data, policy: Callable[[Tensor], Tensor] | None, steps: int | None, width: int, like: Tensor
) -> Sequence[Callable[[Tensor], Tensor | None]]:
    """For each step of a roll-out, the map from the states to that step's inputs."""
    if u is None:
        if steps is None:
            raise ValueError("Give the inputs u, or steps (with a policy if there are inputs).")
        return [policy or (lambda x: None)] * whole_number(steps, "steps", 1)
    inputs = as_points(u, "u", width, like)
    if policy is not None or inputs.ndim < 2 or steps not in (None, inputs.shape[-2]):
        raise ValueError(
            f"Give either u of shape (steps, {width}) or a policy; got u of shape "
            f"{tuple(inputs.shape)}, steps={steps} and policy={policy!r}."
        )
    return [partial(_fixed, row) for row in inputs.unbind(-2)]


def _fixed(row: Tensor, x: Tensor) -> Tensor:
    return row
