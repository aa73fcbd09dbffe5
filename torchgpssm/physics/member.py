"""A fitted `Physics` as a member.

Each path follows one draw of the parameters, and carries that draw's number as a last column of
its state. So a state stays with the parameters that it was filtered under, whatever picks it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchgpssm.array_types import Array
from torchgpssm.backends.interface import TORCH, Backend
from torchgpssm.data.intervals import timings
from torchgpssm.data.record import Record, delayed, join
from torchgpssm.data.tables import Data
from torchgpssm.direct.batched import Batched, Examples
from torchgpssm.linalg import piece_size, randn
from torchgpssm.model.base import gp_inputs
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import moments_of
from torchgpssm.modes import guarded
from torchgpssm.physics.equations import likelihood_at, refuse_negative, spans
from torchgpssm.physics.filtering import DrawsFilter
from torchgpssm.physics.first_states import FirstStates
from torchgpssm.physics.fixed_steps import FixedSteps
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.model import Physics
from torchgpssm.prediction.member import (
    Extent,
    Filtering,
    FixedDraws,
    MeanSteps,
    Member,
    Paths,
    StateDraws,
)
from torchgpssm.samplers.smoothers import backward_particles
from torchgpssm.smc.markov import Filtered, MarkovModel


@dataclass(frozen=True, eq=False)
class PhysicalMember(Member):
    """Draw 0 is the best fit, and draws 1 to S are those of `f`.

    Attributes:
        flow: of all S + 1.
        points: (S + 1, p) their places in the `PhysicalLikelihood`.
    """

    model: Physics
    f: Flow
    flow: Flow
    first: FirstStates
    points: Array
    draws_filter: DrawsFilter
    moments: Batched  # `Equations.observe`

    @staticmethod
    def of(likelihood: PhysicalLikelihood, points: Array, states: Tensor) -> PhysicalMember:
        """From the points (S + 1, p) of the draws."""
        equations, record, model = likelihood.equations, likelihood.record, likelihood.model
        flow, first = Flow.of(likelihood, points, states[0]), likelihood.theta(points)[1]
        examples = Examples.near(states[0, len(record) // 2], record.u, flow.theta[0])
        observed, moments = (
            Batched.of(function, examples if likelihood.compiled else None)
            for function in (equations.observed, equations.observe)
        )
        seen = partial(_by_label, observed, flow)
        if isinstance(model.observe, list):
            seen = partial(_columns, model.observe)
        best, plain = flow.at(flow.theta[:1]), likelihood_at(equations, flow.theta[0])
        initial = Normal(first[0, 0], model.initial_variance)
        markov = MarkovModel(initial, replace(best, is_strict=False), plain)
        labelled = likelihood_at(equations, flow.theta[0], seen)
        draws_filter = DrawsFilter(likelihood, flow, markov, labelled)
        starts = FirstStates(likelihood, flow, first, states[0])
        y, u = Extent.of(record.measured), Extent.of(record.u)
        mean = _MeanFunction(best, states[0], record.u)
        given = (flow.at(flow.theta[1:]), markov, labelled, mean, False)
        return PhysicalMember(
            model, record, y, u, states, *given, flow, starts, points, draws_filter, moments
        )

    @property
    def is_gaussian(self) -> bool:
        return self.flow.equations.is_gaussian

    def output_parts(self, states: Normal | Tensor, u: Tensor) -> Normal:
        """Each path has the noise of its own draw."""
        assert isinstance(states, Tensor)
        moments = _by_label(self.moments, self.flow, states, u[:, None])
        parts = moments_of(moments.flatten(0, 1), self.record.y.shape[1])
        if self.model.has_noise_function:
            refuse_negative(parts.spread, "noise")
        return parts.map(lambda values: values.unflatten(0, states.shape[:2]))

    def backend_notes(self, backend: Backend) -> list[str]:
        if backend is TORCH:
            return []
        if obstacle := self.draws_filter.likelihood.obstacle:
            return [f"its equations run in torch, as one {obstacle}"]
        tape = self.flow.integrator.explicit.tape
        return [f"its equations are traced to {tape and len(tape.code)} operations a step"]

    def training_errors(self, rows: int) -> tuple[Tensor, Tensor] | None:
        """A filter would take the experiments for new ones, whose own values it does not know."""
        if not self.model.of_each:
            return None
        likelihood = self.draws_filter.likelihood
        found = likelihood.run(self.points[:1], integration=likelihood.unbudgeted())
        errors, variances = (likelihood.tensor(part[:rows, :, 0]) for part in found[:2])
        return errors.where(self.record.observed[:rows], torch.nan), variances

    def prepare_for_graphs(self) -> None:
        cast(_MeanFunction, self.mean_function).prepare()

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
            replace(transition, interval=interval)
            for transition in (self.f, self.markov.f, self.flow)
        )
        markov = replace(self.markov, f=best)
        mean = _MeanFunction(flow.at(flow.theta[:1]), self.states[0], self.record.u)
        return replace(self, f=f, flow=flow, markov=markov, mean_function=mean)

    def delayed(self, drive: Tensor) -> Tensor:
        return spans(delayed(drive[..., :-1], self.model.input_delays), drive)

    def before_start(self, drive: Tensor) -> Tensor:
        doses = self.draws_filter.likelihood.doses
        return drive.masked_fill(torch.nn.functional.pad(doses, (0, 1)), 0.0)

    def path_states(self, x: Tensor) -> Tensor:
        return join(x, self._in_turn(len(x)).to(x)[:, None])

    def keeps_particles(self, method: str) -> bool:
        return True

    def starting_at(self, state: Mapping[str, Any]) -> PhysicalMember:
        return replace(self, first=self.first.at(state))

    @property
    def is_told_its_start(self) -> bool:
        return self.first.named is not None

    def first_states(self, count: int, generator: torch.Generator, inputs: Tensor | None) -> Tensor:
        return self.path_states(self.first.drawn(self._in_turn(count), inputs, generator))

    def stepper(self, count: int, generator: torch.Generator) -> Paths:
        processes = torch.zeros(count, dtype=torch.long, device=self.states.device)
        return _Stepper(self.flow, processes, generator if self.model.has_process_noise else None)

    def filter(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        return self.draws_filter(record, self.first, last, how)

    def smooth(self, record: Record, last: Tensor | None, how: Filtering, count: int) -> StateDraws:
        if how.method == "particle":
            particles = cast(Tensor, self.checked_filter(record, last, how).states)
            size = self.model.state_dim
            x = backward_particles(self.markov.f, particles, size, record, count, how.generator)
        else:
            draws = self._in_turn(count)
            x = self.draws_filter.smooth(record, self.first, last, draws, how)
        return StateDraws(x, torch.zeros(count, dtype=torch.long, device=x.device))

    def fixed_draws(self, count: int, generator: torch.Generator) -> FixedDraws:
        draws, size = torch.cat([self._in_turn(1) * 0, self._in_turn(count)]), self.model.state_dim

        def labelled(x: Tensor) -> Tensor:
            return join(x, draws.repeat(x.shape[-2] // len(draws)).to(x)[:, None])

        flow = replace(self.flow, is_strict=False)
        return FixedDraws(
            lambda z: flow.moved(z[:, :size], z[:, size:], flow.theta[draws]).x,
            lambda z: self.noise_free(labelled(z[..., :size]), z[..., size:]),
            lambda x, inputs: _Stepper(flow, draws, None).run(labelled(x), inputs)[..., :size],
            self.states.new_zeros(count + 1, self.record.y.shape[1], self.model.input_dim),
        )

    def function_draws(self, count: int, generator: torch.Generator) -> nn.Module:
        offset = torch.randint(len(self.f), (), generator=generator, device=self.states.device)
        return _FlowDraws(self.f.at(self.f.theta[(self._in_turn(count) + offset) % len(self.f)]))

    def mean_steps(self, substeps: int | None) -> MeanSteps:
        steps = FixedSteps.chosen(self.flow, self.states[0], self.record.u, substeps)
        return MeanSteps([steps.linear_substep], steps.substeps, steps.jump)

    def _in_turn(self, count: int) -> Tensor:
        """(count,) numbers of draws, of which any first few stand for all."""
        turn = torch.arange(count, device=self.states.device) % len(self.f)
        return 1 + turn // 2 + turn % 2 * (len(self.f) // 2)


def _columns(columns: list[int], x: Tensor, u: Tensor) -> Tensor:
    return x[..., columns]


def _by_label(function: Batched, flow: Flow, x: Tensor, u: Tensor) -> Tensor:
    """At the states of paths (..., D + 1), each under its own draw."""
    size = len(flow.scale)
    rows = join(x, u[..., : flow.equations.model.input_dim]).flatten(0, -2)
    parts = [
        function(part[:, :size], part[:, size + 1 :], flow.theta[part[:, size].detach().long()])
        for part in rows.split(piece_size(flow.theta.shape[1], rows, 2**22))
    ]
    return torch.cat(parts).view(*x.shape[:-1], parts[0].shape[1])


@dataclass
class _MeanFunction:
    """The best fit's next state (n, D) from z (n, d). In a graph its steps are fixed."""

    flow: Flow
    states: Tensor
    u: Tensor
    fixed: FixedSteps | None = None

    def prepare(self) -> None:
        self.fixed = self.fixed or FixedSteps.chosen(self.flow, self.states, self.u, implicit=False)

    def __call__(self, z: Tensor) -> Tensor:
        if self.fixed is not None and torch.compiler.is_compiling():
            return self.fixed.advance(z)
        return self.flow.values(z[None])[0]


class _Stepper:
    """With no generator it has no noise."""

    def __init__(self, flow: Flow, processes: Tensor, generator: torch.Generator | None) -> None:
        self.flow, self.processes, self.generator = flow, processes, generator
        self._integration, self._steps = flow.integration(), 0

    def step(self, z: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        width = len(self.flow.scale) + 1
        return self.run(z[:, :width], z[None, :, width:])[1]

    def run(self, start: Tensor, inputs: Tensor, noise_scale: Tensor | None = None) -> Tensor:
        flow, (x, label) = self.flow, start.tensor_split([len(self.flow.scale)], 1)
        rows, theta = flow.rows(inputs), flow.theta[label[:, 0].detach().long()]
        spans = rows[..., -1].amax(1).tolist() if self.generator else []
        advance, states = self._integration.advance, [x]
        for t, shared in enumerate(rows):
            row = shared.expand(len(x), -1)
            if self.generator is None:
                x = flow.step(advance, x, row, theta, False).x
            else:
                white = randn((flow.pieces(spans[t]), *x.shape), x, self.generator)
                x = flow.disturbed(advance, x, row, theta, white)
            if flow.is_strict:
                self._integration.require_success(
                    f"A path is not finite from step {self._steps + t + 1} on"
                )
            states.append(x)
        self._steps += len(rows)
        return join(torch.stack(states), label.detach())


class _FlowDraws(nn.Module):
    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self.flow = flow

    @guarded
    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The next states (count, n, D) from x (n, D), or from one x (count, n, D) a draw."""
        z = gp_inputs(self.flow.equations.model, x, u)
        return self.flow.values(z.reshape(len(z) if z.ndim > 2 else 1, -1, z.shape[-1]))
