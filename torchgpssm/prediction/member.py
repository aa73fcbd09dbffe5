"""One fitted model, frozen. Every prediction is made from these."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from torchgpssm.backends.interface import Backend
from torchgpssm.data.intervals import refuse_time
from torchgpssm.data.readings import Usual
from torchgpssm.data.record import Record, column_moments
from torchgpssm.data.screen import usual_of
from torchgpssm.data.tables import Data
from torchgpssm.errors import NumericalError, warn
from torchgpssm.linalg import evenly_spaced, product
from torchgpssm.model.base import Dynamics
from torchgpssm.model.bounded import Warp, WarpedNormal
from torchgpssm.model.description import describe
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import center_of, output_distribution, output_moments
from torchgpssm.samplers.filter_error import last_rows, lost_track_message
from torchgpssm.smc.markov import Filtered, MarkovModel, Transition

M = TypeVar("M", bound=Dynamics)


class Extent(NamedTuple):
    """Of each column of the training data, found once so that no prediction reads it again."""

    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    @staticmethod
    def of(values: Tensor) -> Extent:
        low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        return Extent(*column_moments(values), low, high)


class Filtering(NamedTuple):
    """How to filter."""

    method: str
    particles: int
    generator: torch.Generator
    warn: Callable[[str], object] | None = warn  # of Monte Carlo error; None skips the check
    only_last_state: bool = False  # is wanted, so the check passes over the early rows
    belief: Any = None  # as the run before left it in its `Filtered`


class Paths(Protocol):
    """Sample paths on their way, as `model.paths.Stepper` documents them."""

    processes: Tensor

    def step(self, z: Tensor, noise_scale: Tensor | None = None) -> Tensor: ...

    def run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None) -> Tensor: ...


class FixedDraws(NamedTuple):
    """S draws of a member with no noise, of which the first is its mean.

    Attributes:
        move, outputs: from z = [x, u] (n · S, d), whose rows take the draws in turn, to the next
            states and to y. `outputs` may have further leading axes.
        run: from x (n · S, D) and inputs (steps, 1 or n · S, U) to states (steps + 1, n · S, D).
        feedthrough: (S, P, U) what each draw adds to dy/du.
    """

    move: Callable[[Tensor], Tensor]
    outputs: Callable[[Tensor], Tensor]
    run: Callable[[Tensor, Tensor], Tensor]
    feedthrough: Tensor


class StateDraws(NamedTuple):
    """Smoothing draws on new rows. Any first few of them stand for all."""

    states: Tensor  # (count, T, `path_width`)
    processes: Tensor  # (count,) the draw of f under which each was made


class MeanSteps(NamedTuple):
    """The mean model from one row to the next, as functions of z = [x, u] (n, d).

    Attributes:
        functions: their mean is one substep's state and its noise's covariance, (n, D + D²).
        jump: the state (n, D) from which the substeps start.
    """

    functions: list[Callable[[Tensor], Tensor]]
    substeps: int = 1
    jump: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True, eq=False)
class Member(ABC):
    """Its model is a copy, so that it cannot go out of step with what was derived from it.

    Attributes:
        record: the training data, with the inputs as given; `y` and `u` sum it up.
        states: (S, T, D) smoothing draws on that record.
        f: the distribution of the next state at given points.
        markov: one Markov model that stands for all the draws, as a particle filter needs.
        likelihood: of the states of sample paths.
        black_box: it has little process noise, and states with no meaning, of which some hold
            its measurement noise.
    """

    model: Dynamics
    record: Record
    y: Extent
    u: Extent
    states: Tensor
    f: Transition
    markov: MarkovModel
    likelihood: nn.Module
    mean_function: Callable[[Tensor], Tensor]
    black_box: bool

    @cached_property
    def usual(self) -> tuple[Usual, ...]:
        """What the screen holds new data to."""
        return usual_of(self.record, with_codes=not self.black_box)

    @property
    def warp(self) -> Warp | None:
        """From what `likelihood` gives to y, if that has bounds."""
        return describe(self.model.likelihood).warp

    def bounded(self, outputs: Tensor) -> Tensor:
        return outputs if self.warp is None else self.warp(outputs)

    @property
    def takes_batches(self) -> bool:
        """Whether its filter takes several experiments at once, and its u is the record's own."""
        return False

    @property
    def interval(self) -> float | None:
        """The time of one step, where no rows say otherwise; None if it steps once a row."""
        return None

    @property
    def path_width(self) -> int:
        """The columns of a path's state, of which the first are the model's states."""
        return self.model.state_dim

    @property
    def numbers_a_row(self) -> int:
        """The number of values that its Gaussian filter stores for each row."""
        return self.model.state_dim**2

    @property
    def numbers_a_path(self) -> int:
        """The number of values that a sample path holds for its own draw of f."""
        return 0

    @property
    @abstractmethod
    def draw_count(self) -> int:
        """The number of draws of the model, which sample paths take in turn."""

    @abstractmethod
    def delayed(self, drive: Tensor) -> Tensor:
        """Consecutive rows (n, ..., ·) of `Record.drive`, as this model sees them."""

    def before_start(self, drive: Tensor) -> Tensor:
        """What stands for the rows before an experiment, from its first row (..., ·) of those."""
        return drive

    @abstractmethod
    def stepper(self, count: int, generator: torch.Generator) -> Paths: ...

    @abstractmethod
    def first_states(self, count: int, generator: torch.Generator, inputs: Tensor | None) -> Tensor:
        """(count, `path_width`) for paths that follow no data and start at `inputs` (count, ·)."""

    @abstractmethod
    def filter(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        """Over one experiment whose u is `delayed`. `last` (N, ·) is [x, u] of the row before."""

    @abstractmethod
    def smooth(self, record: Record, last: Tensor | None, how: Filtering, count: int) -> StateDraws:
        """Draw the states of rows such as `filter` takes, given all of their outputs."""

    def checked_filter(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        """`filter`, which raises an error where it fails, and warns where it cannot be trusted."""
        found = self.filter(record, last, how)
        lost = ~found.log_likelihood.isfinite() | ~found.last.isfinite().all()
        if not lost.is_meta and lost.any():
            raise NumericalError(
                f"The filter lost the state at row {int(found.log_likelihood.isfinite().sum())}: "
                "no particle gives y a finite density. Check the data's units, or set that row to "
                "NaN."
            )

        def rerun(count: int, generator: torch.Generator) -> Filtered:
            fewer = None if last is None else last[evenly_spaced(len(last), count, last)]
            return self.filter(record, fewer, how._replace(particles=count, generator=generator))

        if how.warn is None or how.method != "particle":
            return found
        particles = how.particles if last is None else len(last)
        judged = last_rows(record) if how.only_last_state else None
        if text := lost_track_message(found, particles, self.model.state_dim, rerun, judged):
            how.warn(text)
        return found

    def as_measured(
        self, x: Tensor, lengths: tuple[int, ...], noise: bool, generator: torch.Generator
    ) -> Tensor:
        """Smoothing draws (count, T, ·), less any measurement noise that the states hold.

        With `noise`, they hold a fresh draw of it in its place.
        """
        return x

    @abstractmethod
    def fixed_draws(self, count: int, generator: torch.Generator) -> FixedDraws:
        """The mean, and `count` more."""

    @abstractmethod
    def function_draws(self, count: int, generator: torch.Generator) -> nn.Module:
        """As `Posterior.sample_functions`."""

    @abstractmethod
    def mean_steps(self, substeps: int | None) -> MeanSteps: ...

    def output_moments(self, z: Tensor) -> Tensor:
        """The mean model's `output_moments` of y, before any `warp`, at z (n, d)."""
        size = self.model.state_dim
        return output_moments(self.markov.likelihood, z[:, :size], z[:, size:])

    def stepper_in_graph(self, count: int, seed: int) -> Paths | None:
        """A stepper that `torch.compile` can trace whole, if this kind of model has one."""
        return None

    def backend_notes(self, backend: Backend) -> list[str]:
        """How its parts run on that back end, as clauses for the summary."""
        return []

    def training_errors(self, rows: int) -> tuple[Tensor, Tensor] | None:
        """One-step errors (rows, P) and their variances, if a filter could not find them again."""
        return None

    def prepare_for_graphs(self) -> None:  # noqa: B027
        """Do what `mean_function` cannot do while it is traced."""

    def every(self, time: Data) -> Member:
        """With that `interval`."""
        refuse_time(time)
        return self

    def starting_at(self, state: Mapping[str, Any]) -> Member:
        """With those first states, and the others as its model declares them."""
        raise TypeError(
            "state must be a filter result's .state. Only a Physics has states with names."
        )

    @property
    def is_told_its_start(self) -> bool:
        return False

    def path_states(self, x: Tensor) -> Tensor:
        """(count, `path_width`) for paths that start at x (count, D)."""
        return x

    def keeps_particles(self, method: str) -> bool:
        """Whether its filter's last points are draws, and not cubature points."""
        return method == "particle"

    def with_feedthrough(self, y: Tensor, u: Tensor, processes: Tensor) -> Tensor:
        """y (..., P) with what the draws `processes`, which broadcast against it, add under u."""
        return y

    def noise_free(self, x: Tensor, u: Tensor) -> Tensor:
        """Outputs (..., P) with no noise and no `warp`, at x (..., D) and a u that broadcasts."""
        return self.output_mean(x, u)

    def output_mean(self, x: Tensor, u: Tensor) -> Tensor:
        """The same with any noise that the states hold."""
        likelihood = self.likelihood
        if (gaussian := describe(likelihood).gaussian) is not None:
            return gaussian.location(x, u)
        try:
            return center_of(output_distribution(likelihood, x, u))
        except NotImplementedError:
            raise ValueError(
                "The likelihood's distribution has no mean, so y has no value without noise. Use "
                "forecast for y, or rollout for the states."
            ) from None

    @property
    def is_gaussian(self) -> bool:
        return describe(self.likelihood).gaussian is not None

    def output_parts(self, states: Normal | Tensor, u: Tensor) -> Normal:
        """Gaussians (n, K, P) of y from states (n, K, D), under a Gaussian likelihood."""
        likelihood = describe(self.likelihood).gaussian
        assert likelihood is not None
        if isinstance(states, Tensor):
            return likelihood.normal(states, u[:, None])
        if (slope := describe(likelihood).gaussian_slope(self.model.state_dim)) is None:
            return likelihood.normal(states.cubature_points(), u[:, None, None]).merged(2)
        outputs = likelihood.normal(states.mean, u[:, None])
        # With many particles, D × D matrices would take D times the memory.
        if len(slope) == 1 and not states.full:
            return Normal(outputs.mean, product(states.spread, slope.T.square()) + outputs.variance)
        spread = product(product(slope, states.covariance), slope.T)
        return Normal(outputs.mean, spread + outputs.covariance, True)

    def output_distribution(self, states: Normal | Tensor, u: Tensor) -> Distribution:
        """The same under any likelihood."""
        if self.warp is not None:
            return WarpedNormal(self.output_parts(states, u), self.warp)
        if isinstance(states, Tensor):
            return output_distribution(self.likelihood, states, u[:, None])
        parts = self.output_parts(states, u)
        return MultivariateNormal(parts.mean, parts.covariance, validate_args=False)


def frozen(model: M) -> M:
    model = deepcopy(model).eval()
    for parameter in model.parameters():
        parameter.requires_grad = False  # `requires_grad_` refuses to run under vmap.
    return model
