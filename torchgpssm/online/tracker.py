"""What one member learns online, and how that goes back into a posterior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.backends.choice import may_use_tapes
from torchgpssm.compiled.tape import evaluate
from torchgpssm.data.record import join
from torchgpssm.direct.curvature import whitened
from torchgpssm.host import as_array
from torchgpssm.linalg import evenly_spaced
from torchgpssm.online import gaussian as steps
from torchgpssm.online.gaussian import Expectation, Gaussian
from torchgpssm.posterior.members import member_of
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, trace

# A spread of sigma points at which they give derivatives.
_CLOSE = 1e-3


@dataclass
class Belief:
    """All that changes of one member. The last two are a sparse prior's alone."""

    gaussian: Gaussian
    points: Array = field(default_factory=lambda: np.zeros(0))  # inducing points
    noise: Array = field(default_factory=lambda: np.zeros(0))  # (D,) added to Q's diagonal


class Tracker(ABC):
    """For a posterior's own model.

    Attributes:
        entries, spread: of its sigma points.
    """

    entries: int
    pinned: Sequence[str] = ()  # the numbers that it cannot move
    spread = _CLOSE

    def __init__(self, posterior: PosteriorState) -> None:
        self.member = member = member_of(posterior)
        self.size = member.model.state_dim
        self.like = member.states
        rows = evenly_spaced(len(member.record), CHECKED_ROWS, self.like).repeat(CHECKED_ROWS)
        self.examples = join(member.states[0, rows], member.record.u[rows])[:CHECKED_ROWS]

    @abstractmethod
    def start(self, points: Array) -> Belief:
        """From the points of a filter's state."""

    @abstractmethod
    def move(self, belief: Belief, inputs: Array) -> None:
        """By one row, under that row's inputs as `Member.delayed` gives them."""

    @abstractmethod
    def moments(self, points: Array, u: Array) -> Array:
        """The `output_moments` of y, (K, ·)."""

    @abstractmethod
    def write(self, belief: Belief, posterior: PosteriorState) -> None:
        """Into a copy of the posterior."""

    def expect(self, belief: Belief, u: Array) -> Expectation:
        at = steps.sigma_points(belief.gaussian, self.entries, self.spread)
        return steps.expected(at, self.moments(at.points, u), len(self.member.y.mean))

    def measure(self, belief: Belief, outputs: Expectation, y: Array) -> float:
        """Take in y, and give its log-density up to a constant."""
        belief.gaussian, density = steps.conditioned(belief.gaussian, outputs, y)
        return density

    def state(self, belief: Belief, particles: bool) -> Array:
        """The points of a filter's state."""
        (mean, covariance), size = belief.gaussian, self.size
        of_state = Gaussian(mean[:size], covariance[:size, :size])
        white = size**0.5 * np.eye(size)
        if particles:
            white = whitened(np.random.default_rng(0).standard_normal((500, size)))
        return (
            of_state.mean
            + np.vstack([white, -white]) @ steps.sigma_points(of_state, size, 1.0).root.T
        )

    def on_arrays(
        self, function: Callable[[Tensor], Tensor], examples: Tensor
    ) -> Callable[[Array], Array]:
        """On a tape if it can be, even from a GPU: a row is far too little work for one."""
        with suppress(Untraceable):
            if may_use_tapes(self.member.model):
                # Whitened features lose digits where the lengthscales are long.
                return partial(evaluate, trace(function, examples, longest=np.inf, slack=100.0))
        return lambda z: as_array(function(self.like.new_tensor(z)))
