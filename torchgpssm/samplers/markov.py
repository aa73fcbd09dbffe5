"""What the torch loops and the compiled ones are both given, and both give back."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from torchgpssm.model.arrays.transition import Lowered
from torchgpssm.model.normal import Normal
from torchgpssm.samplers.proposals import Proposal

# A filter keeps about this many numbers for its results, thinning the particles if it must.
_KEPT_NUMBERS = 2**24


class MarkovModel(NamedTuple):
    """A state-space model with f known; each of C chains may have its own."""

    initial: Normal
    transition: Callable[[Tensor], Normal]  # from z (C, n, d) to the next state (C, n, D)
    likelihood: nn.Module
    lowered: Lowered | None = None  # the same transition, if compiled loops are to run it


class Piece(NamedTuple):
    """B blocks of L steps, whose rows 0 and L are held, and all the random numbers for them."""

    reference: Tensor  # (L + 1, C, B, 1, D)
    u: Tensor  # (L + 1, B, 1, U)
    restart: Tensor  # (L + 1, B, 1, 1), True where an experiment starts
    proposal: Proposal
    uniforms: Tensor  # (L, C, B, N) float32, for steps 1 to L
    white: Tensor  # (L − 1, C, B, N, D) float32


class Filtered(NamedTuple):
    """A filter's pass over T rows. Each row is a mixture of K equally likely parts."""

    predicted: Normal | Tensor  # (T, K, D) given earlier outputs: Gaussians, or particles
    states: Normal | Tensor  # (T, K, D) given that row's output as well
    log_likelihood: Tensor  # (T,)
    survival: Tensor  # (T,) effective sample size as a share of the particles
    last: Tensor  # (N, D) points that stand for the last state


def thinning(particles: int, rows: int, state_dim: int) -> int:
    """A particle filter keeps every so many particles."""
    return -(-particles // max(64, _KEPT_NUMBERS // (rows * state_dim)))
