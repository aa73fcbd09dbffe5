"""A fitted `Physics` as a member.

Each path follows one draw of the parameters, and carries that draw's number as a last column of
its state. So a state stays with the parameters that it was filtered under, whatever picks it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from torchgpssm.compiled.jit import Array
from torchgpssm.data.intervals import timings
from torchgpssm.data.record import Record, join
from torchgpssm.data.tables import Data
from torchgpssm.direct.batched import Batched, Examples, Parametric
from torchgpssm.errors import NumericalError
from torchgpssm.linalg import randn
from torchgpssm.model.base import gp_inputs
from torchgpssm.model.normal import Normal
from torchgpssm.modes import guarded
from torchgpssm.physics.equations import likelihood_at, require_few_substeps, spans
from torchgpssm.physics.filtering import DrawsFilter
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.model import Physics
from torchgpssm.prediction.member import Extent, Filtering, FixedDraws, Member, Paths
from torchgpssm.samplers.markov import Filtered, MarkovModel


@dataclass(frozen=True, eq=False)
class PhysicalMember(Member):
    """Draw 0 is the best fit, and draws 1 to S are those of `f`.

    Attributes:
        flow: of all S + 1.
        first: (S + 1, experiments, D) their first states in training.
        points: (S + 1, p) their places in the `PhysicalLikelihood`.
    """

    model: Physics
    f: Flow
    flow: Flow
    first: Tensor
    points: Array
    draws_filter: DrawsFilter

    @staticmethod
    def of(likelihood: PhysicalLikelihood, points: Array, states: Tensor) -> PhysicalMember:
        """From the points (S + 1, p) of the draws."""
        equations, record, model = likelihood.equations, likelihood.record, likelihood.model
        flow, first = likelihood.flow(points, states[0]), likelihood.theta(points)[1]
        example = Examples.near(
            states[0, len(record) // 2], record.u, flow.theta[0, : model.sizes[0] + 1]
        )
        parts = Parametric(equations.step, None, model.observed)
        batched = Batched(observed, parts, example if likelihood.compiled else None)
        best, size = flow.at(flow.theta[:1]), model.state_dim

        def seen(x: Tensor, u: Tensor) -> Tensor:
            if isinstance(model.observe, list):
                return x[..., model.observe]
            rows = join(x, u[..., : model.input_dim]).flatten(0, -2)
            theta = flow.theta[:, : model.sizes[0] + 1][rows[:, size].detach().long()]
            return batched(rows[:, :size], rows[:, size + 1 :], theta).view(*x.shape[:-1], -1)

        plain = likelihood_at(equations, flow.theta[0])
        markov = MarkovModel(Normal(first[0, 0], model.initial_variance), best, plain)
        labelled = likelihood_at(equations, flow.theta[0], seen)
        draws_filter = DrawsFilter(likelihood, flow, first, states[0], markov, labelled)
        y, u = Extent.of(record.measured), Extent.of(record.u)
        given = (flow.at(flow.theta[1:]), markov, labelled, best.mean_function, False)
        return PhysicalMember(
            model, record, y, u, states, *given, flow, first, points, draws_filter
        )

    @property
    def interval(self) -> float:
        return self.flow.interval

    @property
    def path_width(self) -> int:
        return self.model.state_dim + 1

    @property
    def numbers_a_row(self) -> int:
        return len(self.f) * self.path_width**2

    @property
    def draw_count(self) -> int:
        return len(self.f)

    def every(self, time: Data) -> PhysicalMember:
        if (interval := timings(time, 1)[0]) is None:
            return self
        if not isinstance(interval, float):
            raise ValueError("time must be one number here: the interval between the steps.")
        f, best, flow = (
            replace(own, interval=interval) for own in (self.f, self.markov.f, self.flow)
        )
        markov = replace(self.markov, f=best)
        return replace(self, f=f, flow=flow, markov=markov, mean_function=best.mean_function)

    def delayed(self, drive: Tensor) -> Tensor:
        return spans(drive, self.model.input_delays)

    def path_states(self, x: Tensor) -> Tensor:
        return join(x, self._in_turn(len(x)).to(x)[:, None])

    def keeps_particles(self, method: str) -> bool:
        return True

    def first_states(self, count: int, generator: torch.Generator) -> Tensor:
        """Those of the training experiments, in turn."""
        experiment = torch.arange(count, device=self.first.device) // 2 % self.first.shape[1]
        mean = self.first[self._in_turn(count), experiment]
        white = randn(mean.shape, mean, generator)
        return self.path_states(mean + self.model.initial_variance.sqrt() * white)

    def stepper(self, count: int, generator: torch.Generator) -> Paths:
        processes = torch.zeros(count, dtype=torch.long, device=self.first.device)
        return _Stepper(self.flow, processes, generator if self.model.has_process_noise else None)

    def filter(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        return self.draws_filter(record, last, how)

    def fixed_draws(self, count: int, generator: torch.Generator) -> FixedDraws:
        draws, size = torch.cat([self._in_turn(1) * 0, self._in_turn(count)]), self.model.state_dim

        def labelled(x: Tensor) -> Tensor:
            return join(x, draws.repeat(x.shape[-2] // len(draws)).to(x)[:, None])

        stepper = _Stepper(self.flow, draws, None)
        return FixedDraws(
            lambda z: self.flow.advance(z[:, :size], z[:, size:], self.flow.theta[draws]),
            lambda z: self.noise_free(labelled(z[..., :size]), z[..., size:]),
            lambda x, inputs: stepper.run(labelled(x), inputs, strict=False)[..., :size],
            self.first.new_zeros(count + 1, self.record.y.shape[1], self.model.input_dim),
        )

    def function_draws(self, count: int, generator: torch.Generator) -> nn.Module:
        offset = torch.randint(len(self.f), (), generator=generator, device=self.first.device)
        return _FlowDraws(self.f.at(self.f.theta[(self._in_turn(count) + offset) % len(self.f)]))

    def mean_steps(self) -> tuple[list[Callable[[Tensor], Tensor]], int]:
        require_few_substeps(self.flow.substeps, self.flow.substep, "exported substeps")
        return [self.flow.linear_substep], self.flow.substeps

    def _in_turn(self, count: int) -> Tensor:
        """(count,) numbers of draws, with each beside its opposite."""
        turn = torch.arange(count, device=self.first.device) % len(self.f)
        return 1 + turn // 2 + turn % 2 * (len(self.f) // 2)


def observed(model: Parametric, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    return model.observe(x, inputs, theta)


@dataclass
class _Stepper:
    """With no generator it has no noise."""

    flow: Flow
    processes: Tensor
    generator: torch.Generator | None

    def step(self, z: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        size, white = len(self.flow.scale), None
        x, label, inputs = z[:, :size], z[:, size : size + 1].detach(), z[:, size + 1 :]
        if self.generator is not None:
            white = partial(randn, (2, *x.shape), x, self.generator)
        moved = self.flow.advance(x, inputs, self.flow.theta[label[:, 0].long()], white)
        return torch.cat([moved, label], 1)

    def run(
        self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None, strict: bool = True
    ) -> Tensor:
        states = start.new_empty(len(inputs) + 1, *start.shape)
        states[0] = x = start
        for t, u in enumerate(inputs):
            states[t + 1] = x = self.step(join(x, u))
        if strict and not x.isfinite().all():
            step = int(states.isfinite().flatten(1).all(1).sum())
            raise NumericalError(
                f"A sample path is not finite from step {step} on: the equations overflow there, "
                "or leave their domain. Guard roots and logarithms with clamp, or make the state "
                "the log of a positive quantity."
            )
        return states


class _FlowDraws(nn.Module):
    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self.flow = flow

    @guarded
    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The next states (count, n, D) from x (n, D), or from one x (count, n, D) a draw."""
        z = gp_inputs(self.flow.equations.model, x, u)
        return self.flow.values(z.reshape(len(z) if z.ndim > 2 else 1, -1, z.shape[-1]))
