"""PGAS for a Markov model, run in all blocks of time at once."""

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator, spawn_seed
from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record
from torchgpssm.linalg import piece_size, require_finite
from torchgpssm.ranks import ALONE, RankGroup
from torchgpssm.smc.markov import MarkovModel, Piece, block_draws
from torchgpssm.smc.proposals import best_proposal

BLOCK_LENGTH = 16


def spanning_gaps(length: int, record: Record) -> int:
    """A block's length, with room for the longest gap. States held in a gap would barely move."""
    return length + record.longest_gap if record.longest_gap > length // 2 else length


def sweep_blocks(
    backend: Backend,
    model: MarkovModel,
    x: Tensor,
    record: Record,
    particles: int,
    length: int,
    generator: torch.Generator,
    share: RankGroup = ALONE,
) -> Tensor:
    """Hold every `length`-th state of x (C, T, D), from a random offset, and redraw the rest."""
    rows = len(record)
    if length > rows:
        # One block has room for all the rows, so no state is held.
        length, count, offset = rows + 1, 1, torch.ones((), dtype=torch.long, device=x.device)
    else:
        offset = torch.randint(length, (), generator=generator, device=x.device)
        count = (rows + 2 * length - 2) // length
    places = torch.arange(count * length + 1, device=x.device)
    low, high = share.span(count)
    if share.size > 1:
        generator = make_generator(spawn_seed(generator) + share.rank, x.device)

    times = (places - offset).unfold(0, length + 1, length)[low:high].T.contiguous()
    first, states = record.first, x.shape[-1]
    size = piece_size(len(x) * length * particles * states, x, 2**18 * states)
    pieces = (
        _piece(model, x, record, first, times[:, start : start + size], particles, generator)
        for start in range(0, high - low, size)
    )
    blocks = backend.sweep_pieces(model, pieces)

    if share.size > 1:
        # Other processes have the other blocks.
        before, after = (x.new_zeros(len(x), n, length, states) for n in (low, count - high))
        blocks = [share.total(torch.cat([before, *blocks, after], dim=1))]
    moved = blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)
    # The first and last block reach beyond the record.
    moved = moved.flatten(1, 2).index_select(1, places[:rows] + offset).to(x.dtype)
    require_finite(moved, "The transition or likelihood of the present states")
    return moved


@torch.inference_mode()
def _piece(
    model: MarkovModel,
    x: Tensor,
    record: Record,
    first: Tensor,
    times: Tensor,
    particles: int,
    generator: torch.Generator,
) -> Piece:
    """The blocks at `times` (L + 1, B)."""
    index = times.clamp(0, len(record) - 1)
    outside = (index != times).view(*index.shape, 1, 1)
    index = index.unsqueeze(-1)
    # A row beyond the record acts as an unmeasured experiment of its own, and so has no effect.
    restart = first[index].unsqueeze(-1) | outside
    y, observed, u = (part[index] for part in (record.y, record.observed, record.u))
    proposal = best_proposal(model.likelihood, x.shape[-1], y, observed & ~outside, u)
    uniforms, white = block_draws((len(times) - 1, len(x), times.shape[1], particles), x, generator)
    return Piece(x[:, index].transpose(0, 1), u, restart, proposal, uniforms, white)
