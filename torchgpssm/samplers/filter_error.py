"""A particle filter's Monte Carlo error, measured by running it again."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.data.record import Record
from torchgpssm.model.normal import Normal
from torchgpssm.smc.markov import Filtered

# The particles of a first check, as a share of the filter's, and the fewest that are checked.
_FIRST_SHARE, FEWEST_PARTICLES = 8, 50
# Two runs differ at a row if its states do by a standard deviation, or its density by a nat.
# An odd reading does that to a row or two. More rows, or this many nats, matter.
_ODD_ROWS, _ODD_SHARE, _NATS = 2, 0.02, 5.0
# Where only the last state is wanted, a filter that has found the track again has done no harm.
_LAST_ROWS = 10
# From the number of particles and a generator to another run.
Rerun = Callable[[int, torch.Generator], Filtered]


@torch.no_grad()
def lost_track_message(
    found: Filtered, particles: int, size: int, rerun: Rerun, judged: Tensor | None
) -> str | None:
    """What to say if another run disagrees with this one, whose first `size` columns are states.

    A run with far fewer particles has the larger error. Only if it disagrees is a full one made.
    Only the `judged` (T,) rows count, or all if that is None.
    """
    if particles < FEWEST_PARTICLES or found.survival.is_meta or len(found.survival) <= _ODD_ROWS:
        return None
    generator = make_generator(1, found.survival.device)
    for count in (max(FEWEST_PARTICLES // 2, particles // _FIRST_SHARE), particles):
        other = rerun(count, generator)
        gaps = (found.log_likelihood - other.log_likelihood).abs()
        is_lost = ~(gaps < 1) | _apart(found.states, other.states, size)
        is_lost = is_lost if judged is None else is_lost & judged
        rows, nats = int(is_lost.sum()), float(gaps[is_lost].sum())
        if rows <= max(_ODD_ROWS, _ODD_SHARE * len(gaps) * (judged is None)) and nats < _NATS:
            return None
    return (
        f"The particle filter collapsed or lost the track: a second run disagrees at {rows} of "
        f"{len(gaps)} rows, first at row {int(is_lost.nonzero()[0])}, and by {nats:.3g} nats. Its "
        'error bars are too narrow. Raise num_particles or try method="gaussian", and check that '
        "these data are like the training data; for outliers use StudentTLikelihood."
    )


def last_rows(record: Record) -> Tensor:
    """(T,) True near the end of each experiment."""
    left = np.concatenate([np.arange(length)[::-1] for length in record.lengths])
    return torch.from_numpy(left < _LAST_ROWS).to(record.y.device)


def _apart(one: Normal | Tensor, other: Normal | Tensor, size: int) -> Tensor:
    """(T,) whether the two clouds' means differ by more than their spread in any state."""
    assert isinstance(one, Tensor) and isinstance(other, Tensor)
    spreads, means = zip(*(torch.var_mean(x[..., :size], 1) for x in (one, other)), strict=True)
    return ~((means[0] - means[1]).square() <= spreads[0] + spreads[1]).all(1)
