"""Where a fitted physical model starts on new data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.linalg import evenly_spaced, randn
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood

# Of each kind of part in a `Start` there are at most so many.
_PARTS = 8
# The prior weight of a start that the model's own first states do not allow.
_ELSEWHERE = 1e-3


class Start(NamedTuple):
    """A mixture of K Gaussians for each of S draws."""

    means: Tensor  # (S, K, D)
    covariances: Tensor  # (S, K, D, D)
    weights: Array  # (K,)


@dataclass(frozen=True)
class FirstStates:
    """Attributes:
    flow: of the best fit and S draws.
    trained: (S + 1, experiments, D) their first states in training.
    visited: (T, D) states of the training record.
    named: by their places, those that the caller gave; the others are then as declared. None lets
        a filter start anywhere.
    """

    likelihood: PhysicalLikelihood
    flow: Flow
    trained: Tensor
    visited: Tensor
    named: dict[int, float] | None = None

    def at(self, state: Mapping[str, Any]) -> FirstStates:
        model, named = self.likelihood.model, {}
        bounds = self.likelihood.variables.bounds.pairs[-model.state_dim :]
        for name, given in model.by_state(state, "state").items():
            try:
                value = float(given)
            except (TypeError, ValueError, RuntimeError):
                value = math.nan
            low, high = bounds[place := model.state_names.index(name)]
            if not (math.isfinite(value) and low <= value <= high):
                raise ValueError(
                    f"state[{name!r}] is {given!r}. Give one finite number, from {low} to {high}."
                )
            named[place] = value
        return replace(self, named=named)

    def drawn(self, draws: Tensor, inputs: Tensor | None, generator: torch.Generator) -> Tensor:
        """(n, D) under those `draws` (n,), with the training experiments in turn.

        Args:
            inputs: (n, ·) of the first row, if they are known.
        """
        model = self.likelihood.model
        experiment = torch.arange(len(draws), device=draws.device) // 2 % self.trained.shape[1]
        x = self.trained[draws, experiment]
        rows = (
            x.new_full((len(x), 2 * model.input_dim + 1), torch.nan) if inputs is None else inputs
        )
        x = self._declared(x, rows, draws)
        if inputs is None and x.isnan().any():
            raise ValueError(
                "A first state depends on the first row's u, which a policy has yet to choose. "
                "Give it in state=."
            )
        white = randn(x.shape, x, generator)
        return self.flow.reflected(x + model.initial_variance.sqrt() * white)

    def prior(self, row: Tensor) -> Start:
        """For a filter whose first inputs are this `row`.

        It is mostly the model's own first states. Unless any are `named`, broad Gaussians over
        those that training visited have a small weight too.
        """
        model, first, scale = self.likelihood.model, self.trained[1:], self.flow.scale
        variables, size = self.likelihood.variables, model.state_dim
        free = self.likelihood.tensor(variables.free[-size:])
        known = first.flip(1)[:, evenly_spaced(first.shape[1] if free.any() else 1, _PARTS, first)]
        parts = [(known, 0 * scale, 1.0)]
        if self.named is None and free.any():
            center = first.mean(1, keepdim=True)
            room = (self.likelihood.tensor(variables.bounds.pairs[-size:]) - center[0].mT).abs()
            parts.append((center, free * scale.minimum(room.amin(1)), 1.0))
        if self.named is None:
            visited = self.visited[evenly_spaced(len(self.visited), _PARTS, first)]
            is_open = scale.new_tensor(
                [name not in model.first_functions for name in model.state_names]
            )
            parts.append((visited.expand(len(first), -1, -1), is_open * scale / 2, _ELSEWHERE))
        means = torch.cat([part[0] for part in parts], 1)
        draws = torch.arange(1, len(first) + 1, device=row.device).repeat_interleave(means.shape[1])
        means = self._declared(means.flatten(0, 1), row.expand(len(draws), -1), draws).view_as(
            means
        )
        variances = torch.cat([spread.square().expand_as(m) for m, spread, _ in parts], 1)
        weights = np.concatenate([np.full(m.shape[1], w / m.shape[1]) for m, _, w in parts])
        covariances = torch.diag_embed(variances + model.initial_variance)
        return Start(means, covariances, weights / weights.sum())

    def _declared(self, x: Tensor, rows: Tensor, draws: Tensor) -> Tensor:
        """x (n, D), but for the states that are functions or are `named`."""
        if self.likelihood.model.first_functions:
            x = self.likelihood.first(x, rows, self.flow.theta[draws])
        if not self.named:
            return x
        named, columns = self.named, enumerate(x.unbind(1))
        return torch.stack(
            [torch.full_like(c, named[i]) if i in named else c for i, c in columns], 1
        )
