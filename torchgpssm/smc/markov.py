"""What the time loops of every back end are given, and what they give back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from torchgpssm.data.record import Record
from torchgpssm.linalg import normal_pieces, normal_rows
from torchgpssm.model.normal import Normal
from torchgpssm.smc.proposals import Proposal

# A filter keeps about this many numbers for its results, thinning the particles if it must.
KEPT_NUMBERS = 2**24


class Transition(Protocol):
    """S Markov transitions, such as a `Regression`."""

    def __len__(self) -> int: ...

    def predict(self, z: Tensor, noise: bool) -> Normal:
        """The next states, with mean (S, n, D), from z (S or 1, n, d)."""


F = TypeVar("F", bound=Transition, covariant=True)
Form = TypeVar("Form")


@dataclass(frozen=True)
class MarkovModel(Generic[F]):
    """A state-space model with f known. Chains, or a filter's particles, take its S in turn."""

    initial: Normal
    f: F
    likelihood: nn.Module

    def prepared(self, prepare: Callable[[F], Form]) -> Form:
        """f in a back end's own form, which `prepare` is asked for only once."""
        forms = vars(self).setdefault("_forms", {})
        if prepare not in forms:
            forms[prepare] = prepare(self.f)
        return forms[prepare]

    def step_particles(self, z: Tensor) -> Normal:
        """The next states (E, N, D) from z (E, N, d)."""
        (batch, count, _), draws = z.shape, len(self.f)
        if draws == 1:
            step = self.f.predict(z.flatten(0, 1), noise=True)
            return step.map(lambda values: values.reshape(batch, count, -1))
        index = torch.arange(count + -count % draws, device=z.device) % count
        step = self.f.predict(z[:, index].view(-1, draws, z.shape[-1]).transpose(0, 1), noise=True)
        return step.map(lambda v: v.transpose(0, 1).reshape(batch, len(index), -1)[:, :count])

    def step_gaussian(self, points: Tensor) -> Normal:
        """Gaussians (E, D) for the next state, each from equally likely points (E, N, d)."""
        step = self.f.predict(points.flatten(0, 1)[None], noise=True)
        each = step.map(lambda v: v.unflatten(1, points.shape[:2]).transpose(0, 1).flatten(1, 2))
        return each.merged(1)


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
    last: Tensor  # (E · N, D) points that stand for the last state of each of E experiments
    belief: Any = None  # the last state's whole distribution, if the points leave some of it out


def block_draws(
    shape: tuple[int, ...], x: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A `Piece`'s uniform draws of that shape (L, C, B, N), and its normal ones, for states x."""
    # float32 is several times as fast to draw, and its rounding is far below Monte Carlo error.
    uniforms = torch.rand(shape, dtype=torch.float32, device=x.device, generator=generator)
    size = (shape[0] - 1, *shape[1:], x.shape[-1])
    return uniforms, torch.randn(size, dtype=torch.float32, device=x.device, generator=generator)


def filter_draws(
    record: Record, count: int, generator: torch.Generator, cpu_numbers: int = 2**17
) -> Iterator[Tensor]:
    """For each row in turn, `count` or more normal draws, and a last one for the resampling.

    Several experiments run side by side, so theirs come in one piece.
    """
    if len(record.lengths) > 1:
        return iter([normal_rows(len(record), count + 1, record.y, generator)])
    return normal_pieces(len(record), count + 1, record.y, generator, cpu_numbers)


def thinning(particles: int, rows: int, state_dim: int) -> int:
    """A particle filter keeps every so many particles."""
    return -(-particles // max(64, KEPT_NUMBERS // (rows * state_dim)))
