"""Resampling, as deterministic maps from uniform draws to particle indexes."""

from collections.abc import Callable

import torch
from torch import Tensor


def pick(log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """Indexes (..., K) for uniforms (..., K) by the inverse CDF of log_weights (..., N).

    A NaN weight counts as zero. If all are zero the last particle is picked, which in a
    conditional sweep is the reference.
    """
    finite = log_weights.nan_to_num(-torch.inf, neginf=-torch.inf)
    cumulative = finite.softmax(-1).nan_to_num_(0.0).cumsum_(-1)
    index = torch.searchsorted(cumulative, uniforms * cumulative[..., -1:], right=True)
    return index.clamp_max_(log_weights.shape[-1] - 1)


def conditional_ancestors(log_weights: Tensor, reference: Tensor, uniforms: Tensor) -> Tensor:
    """(..., N) multinomial ancestors; the last particle's follows the weights `reference`.

    Systematic resampling is not valid here: it would need its conditional form.
    """
    free = pick(log_weights, uniforms[..., :-1])
    return torch.cat([free, pick(reference, uniforms[..., -1:])], dim=-1)


def systematic_resampler(count: int, like: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """Maps normalised weights (..., count) and a uniform draw (..., 1) to sorted ancestors."""
    grid = torch.arange(count, dtype=like.dtype, device=like.device) / count
    ones = torch.ones(count - 1, dtype=torch.long, device=like.device)

    def by_search(weights: Tensor, uniform: Tensor) -> Tensor:
        points = torch.add(grid, uniform, alpha=1 / count)
        return torch.searchsorted(weights.cumsum(-1), points, right=True).clamp_max_(count - 1)

    def by_counting(weights: Tensor, uniform: Tensor) -> Tensor:
        # Particle i's children end before edges[i]; a child's ancestor is the edges it has passed.
        edges = torch.add(-uniform, weights[..., :-1].cumsum(-1), alpha=count)
        edges = edges.ceil_().long().clamp_(0, count)
        passed = edges.new_zeros(*edges.shape[:-1], count + 1)
        return passed.scatter_add_(-1, edges, ones.expand_as(edges))[..., :-1].cumsum(-1)

    # Searching takes fewer operations, and counting less arithmetic.
    return by_counting if count > 500 and like.device.type == "cpu" else by_search


def take(values: Tensor, index: Tensor) -> Tensor:
    """The particles `index` (..., K) of values (..., N, dim)."""
    return values.gather(-2, index.unsqueeze(-1).expand(*index.shape, values.shape[-1]))


def trace_back(states: list[Tensor], ancestors: list[Tensor], last: Tensor) -> Tensor:
    """The path (..., steps, D) that ends in particle `last` (..., 1).

    states[t] is (..., N, D), and ancestors[t] (..., N) indexes states[t - 1].
    """
    path = []
    for particles, parents in zip(reversed(states), reversed(ancestors), strict=True):
        path.append(take(particles, last))
        last = parents.gather(-1, last)
    return torch.cat(path[::-1], dim=-2)
