"""Where a fitted physical model starts on new data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgpssm.data.record import column_moments
from torchgpssm.linalg import randn
from torchgpssm.model.inducing import spread_out
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood

# Of each kind of part in a `Start` there are at most so many.
_PARTS = 8
# The prior weight of a start that the model's own first states do not allow.
_ELSEWHERE = 1e-3
# After so many rows each draw keeps one part.
_TELLING_ROWS = 25


class Start(NamedTuple):
    """A mixture of K Gaussians for each of S draws."""

    means: Tensor  # (S, K, D)
    covariances: Tensor  # (S, K, D, D)
    log_weights: Tensor  # (S, K), up to a constant
    rows: int = _TELLING_ROWS  # that may still weigh the parts

    @staticmethod
    def single(mean: Tensor, covariance: Tensor) -> Start:
        """From (S, D) and (S, D, D)."""
        return Start(mean[:, None], covariance[:, None], torch.zeros_like(mean[:, :1]), 0)


class _Parts(NamedTuple):
    means: Tensor  # (S, K, D)
    spread: Tensor  # (D,) or (K, D) standard deviations
    weights: Tensor  # (K,)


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
    named: dict[int, Tensor] | None = None

    def at(self, state: Mapping[str, Any]) -> FirstStates:
        model, named = self.likelihood.model, {}
        bounds = self.likelihood.variables.bounds.pairs[-model.state_dim :]
        for name, given in model.by_state(state, "state").items():
            try:
                value = float(given.detach() if isinstance(given, Tensor) else given)
            except (TypeError, ValueError, RuntimeError):
                value = math.nan
            low, high = bounds[place := model.state_names.index(name)]
            if not (math.isfinite(value) and low <= value <= high):
                raise ValueError(
                    f"state[{name!r}] is {given!r}. Give one finite number, from {low} to {high}."
                )
            kept = given if isinstance(given, Tensor) else self.visited.new_tensor(value)
            named[place] = kept.to(self.visited).reshape(())
        return replace(self, named=named)

    def drawn(self, draws: Tensor, inputs: Tensor | None, generator: torch.Generator) -> Tensor:
        """(n, D) under those `draws` (n,), spread evenly over the training experiments.

        Args:
            inputs: (n, ·) of the first row, if they are known.
        """
        model = self.likelihood.model
        ranked = (self.trained[0] / self.flow.scale).sum(1).argsort()
        halves = 2 * torch.arange(len(draws), device=draws.device) + 1
        x = self.trained[draws, ranked[halves * len(ranked) // (2 * len(draws))]]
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
        return self.flow.reflected(x + model.initial_variance.sqrt() * white, x)

    def prior(self, row: Tensor) -> Start:
        """For a filter whose first inputs are this `row`.

        It is mostly the model's own first states. Unless any are `named`, broad Gaussians over
        those that training visited have a small weight too.
        """
        model, first, scale = self.likelihood.model, self.trained[1:], self.flow.scale
        variables, size = self.likelihood.variables, model.state_dim
        free = self.likelihood.tensor(variables.free[-size:])
        parts = [self._as_in_training(free)]
        if self.named is None and free.any():
            center = first.mean(1, keepdim=True)
            room = (self.likelihood.tensor(variables.bounds.pairs[-size:]) - center[0].mT).abs()
            parts.append(_Parts(center, free * scale.minimum(room.amin(1)), scale.new_ones(1)))
        if self.named is None:
            visited = self.visited[spread_out(self.visited, _PARTS)].expand(len(first), -1, -1)
            is_open = scale.new_tensor([s not in model.first_functions for s in model.state_names])
            weights = scale.new_full((_PARTS,), _ELSEWHERE / _PARTS)
            parts.append(_Parts(visited, is_open * scale / 2, weights))
        means = torch.cat([part.means for part in parts], 1)
        draws = torch.arange(1, len(first) + 1, device=row.device).repeat_interleave(means.shape[1])
        declared = self._declared(means.flatten(0, 1), row.expand(len(draws), -1), draws)
        variances = torch.cat([part.spread.square().expand_as(part.means) for part in parts], 1)
        return Start(
            means=declared.view_as(means),
            covariances=torch.diag_embed(variances + model.initial_variance),
            log_weights=torch.cat([part.weights for part in parts]).log().expand(len(first), -1),
        )

    def _as_in_training(self, free: Tensor) -> _Parts:
        """Each experiment's first state counts, in the cluster of the nearest of a few."""
        first = self.trained[0] * free
        centers = spread_out(first, min(_PARTS, len(first)))
        offsets = first[:, None] - first[centers]
        nearest = (offsets / column_moments(first)[1]).square().sum(2).argmin(1)
        members = torch.nn.functional.one_hot(nearest, len(centers)).to(first)
        counts = members.sum(0)
        squares = (members[..., None] * offsets.square()).sum(0) / counts[:, None]
        for place in self.named or ():
            squares[:, place] = 0
        kept = counts > 0
        return _Parts(
            self.trained[1:, centers[kept]], squares[kept].sqrt(), counts[kept] / len(first)
        )

    def _declared(self, x: Tensor, rows: Tensor, draws: Tensor) -> Tensor:
        """x (n, D), but for the states that are functions or are `named`."""
        if self.likelihood.model.first_functions:
            x = self.likelihood.first(x, rows, self.flow.theta[draws])
        if not self.named:
            return x
        named, columns = self.named, enumerate(x.unbind(1))
        return torch.stack([named[i].expand_as(c) if i in named else c for i, c in columns], 1)
