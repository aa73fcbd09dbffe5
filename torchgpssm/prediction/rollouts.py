"""Differentiable sample paths, under given inputs or a policy."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.data.arrays import as_points
from torchgpssm.data.tables import Data
from torchgpssm.linalg import require_finite
from torchgpssm.model.paths import Walker
from torchgpssm.model.workings import Workings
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
    controls = _controls(u, policy, steps, snapshot)
    walker, states = Walker(snapshot.regression, count, generator), [x.expand(count, size)]
    for control in controls:
        states.append(walker.step(Workings(model).points(states[-1], control(states[-1]))))
    paths = torch.stack(states, dim=1)
    require_finite(paths, "The roll-out")
    return paths


def _controls(
    u: Data, policy: Callable[[Tensor], Tensor] | None, steps: int | None, snapshot: Snapshot
) -> Sequence[Callable[[Tensor], Tensor | None]]:
    """For each step of a roll-out, the map from the states to that step's inputs."""
    if u is None:
        if steps is None:
            raise ValueError("Give the inputs u, or steps (with a policy if there are inputs).")
        return [policy or (lambda x: None)] * whole_number(steps, "steps", 1)
    width, known = snapshot.model.input_dim, snapshot.record.schema.inputs
    inputs = as_points(u, "u", width, snapshot.trajectories, known)
    if policy is not None or inputs.ndim < 2 or steps not in (None, inputs.shape[-2]):
        raise ValueError(
            f"Give either u of shape (steps, {width}) or a policy; got u of shape "
            f"{tuple(inputs.shape)}, steps={steps} and policy={policy!r}."
        )
    return [partial(_fixed, row) for row in inputs.unbind(-2)]


def _fixed(row: Tensor, x: Tensor) -> Tensor:
    return row
