"""PGAS for a Markov model, run in all blocks of time at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchgpssm.arguments import make_generator, spawn_seed
from torchgpssm.linalg import piece_size, rand, require_finite
from torchgpssm.model.normal import Normal
from torchgpssm.record import Record, join
from torchgpssm.samplers.proposals import best_proposal, conditional_step
from torchgpssm.samplers.resampling import pick, trace_back
from torchgpssm.share import ALONE, Share


class MarkovModel(NamedTuple):
    """A state-space model with f known; each of C chains may have its own."""

    initial: Normal
    transition: Callable[[Tensor], Normal]  # from z (C, n, d) to the next state (C, n, D)
    likelihood: nn.Module


def sweep_blocks(
    model: MarkovModel,
    x: Tensor,
    record: Record,
    particles: int,
    length: int,
    generator: torch.Generator,
    share: Share = ALONE,
) -> Tensor:
    """Hold every `length`-th state of x (C, T, D), from a random offset, and redraw the rest."""
    rows = len(record)
    length = min(length, rows + 1)
    offset = torch.randint(length, (), generator=generator, device=x.device)
    cuts = torch.arange((rows + 2 * length - 2) // length, device=x.device) * length - offset
    mine = cuts[slice(*share.span(len(cuts)))]
    if share.size > 1:
        generator = make_generator(spawn_seed(generator) + share.rank, x.device)

    # Row `rows` takes what the first and last block hold beyond the record.
    moved = x.new_zeros(len(x), rows + 1, x.shape[-1])
    steps = torch.arange(length + 1, device=x.device)
    size = piece_size(len(x) * length * particles * x.shape[-1], x, 2**21)
    for start in range(0, len(mine), size):
        times = steps[:, None] + mine[start : start + size]
        blocks = _sweep_chunk(model, x, record, record.first, times, particles, generator)
        covered = times[:-1].T.flatten()
        inside = (covered >= 0) & (covered < rows)
        moved.index_copy_(1, torch.where(inside, covered, rows), blocks.flatten(1, 2))
    moved = share.total(moved[:, :rows].contiguous())
    require_finite(moved, "The transition or likelihood of the present states")
    return moved


@torch.inference_mode()
def _sweep_chunk(
    model: MarkovModel,
    x: Tensor,
    record: Record,
    first: Tensor,
    times: Tensor,
    particles: int,
    generator: torch.Generator,
) -> Tensor:
    """Blocks (C, B, L, D) at `times` (L + 1, B), whose first and last rows are held."""
    index = times.clamp(0, len(record) - 1)
    outside = (index != times)[..., None, None]
    # A row beyond the record acts as an unmeasured experiment of its own, and so has no effect.
    restart = first[index][..., None, None] | outside
    y, observed, u = (part[index].unsqueeze(-2) for part in (record.y, record.observed, record.u))
    proposal = best_proposal(model.likelihood, x.shape[-1], y, observed & ~outside, u)
    reference = x[:, index].unsqueeze(-2).unbind(1)
    shape = (len(x), times.shape[1], particles)

    def predict(t: int, previous: Tensor) -> Normal:
        step = model.transition(join(previous, u[t - 1]).flatten(1, 2))
        step = step.map(lambda values: values.unflatten(1, previous.shape[1:3]).expand(*shape, -1))
        return model.initial.where(restart[t], step)

    log_weights, health = x.new_zeros(shape), x.new_zeros(shape[:2])
    states, ancestors = [reference[0]], []
    for t in range(1, len(times) - 1):
        step = predict(t, states[-1])
        log_future = step.log_prob(reference[t])
        state, parents, log_weights = conditional_step(
            proposal, t, step, log_weights, log_future, reference[t], generator
        )
        health += (log_future[..., -1] + log_weights[..., -1]).clamp(0, 0)
        states.append(state)
        ancestors.append(parents)
    closing = predict(len(times) - 1, states[-1]).log_prob(reference[-1])
    last = pick(log_weights + closing, rand((*shape[:2], 1), x, generator))
    blocks = torch.cat([reference[0], trace_back(states[1:], ancestors, last)], dim=-2)
    # Zero, unless the reference's own weight was NaN: that must not pass for a chain at rest.
    return blocks + health[..., None, None]
