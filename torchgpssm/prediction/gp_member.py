"""A fitted `GPSSM` as a member, with its GP algebra done."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.arguments import make_generator
from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record, column_moments, delayed, join
from torchgpssm.graphs import GraphGenerator
from torchgpssm.host import as_array
from torchgpssm.linalg import evenly_spaced, jacobians, piece_size, randn, require_finite
from torchgpssm.model import checks
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import StateSpaceModel, gp_of, like_of
from torchgpssm.model.description import describe
from torchgpssm.model.exact import ExactPrior, matrix_bytes
from torchgpssm.model.inducing import cover
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import Stepper
from torchgpssm.model.regression import LayerBasis, Regression, concatenate, layer_basis
from torchgpssm.model.sparse import SparsePrior, require_resolved_noise
from torchgpssm.modes import plain_modes
from torchgpssm.prediction.functions import FunctionDraws
from torchgpssm.prediction.member import (
    Extent,
    Filtering,
    FixedDraws,
    MeanSteps,
    Member,
    StateDraws,
)
from torchgpssm.prediction.mixture import fair_order
from torchgpssm.prediction.white_noise import WhiteNoise
from torchgpssm.samplers.blocks import BLOCK_LENGTH, sweep_blocks
from torchgpssm.samplers.filters import gaussian_filter, particle_filter
from torchgpssm.samplers.smoothers import backward_gaussians, backward_particles
from torchgpssm.smc.markov import Filtered, MarkovModel

# Under the exact prior each draw has its own T × T factor; the draws are thinned to fit in this.
_EXACT_BYTES = 2**30
# The points of a sparse stand-in for the exact prior: to draw functions, and to sweep under them.
_ANCHORS, _SMOOTHING_ANCHORS = 512, 96
# A Gaussian smoother runs once for each of so many draws of f.
_SMOOTHED_FUNCTIONS = 16
# The sweeps, and their particles, in which a particle smoother's paths adapt to their own f.
_SWEEPS, _SWEEP_PARTICLES = 5, 10


@dataclass(frozen=True, eq=False)
class GPMember(Member):
    """Made by `from_trajectories`, `from_gaussian` or `from_weights`.

    Those take a frozen model; or, for gradients in its parameters, the live one and `TORCH`.

    Attributes:
        draws: the draws of f that sample paths follow.
        signal: (D,) False for a black box's states that hold its measurement noise.
        feedthrough: (S, P, U) what each draw adds to dy/du.
    """

    model: StateSpaceModel
    f: Regression
    markov: MarkovModel[Regression]
    backend: Backend
    draws: MarkovModel[Regression]
    signal: Tensor | None
    feedthrough: Tensor | None

    @property
    def draw_count(self) -> int:
        return len(self.draws.f)

    @property
    def numbers_a_path(self) -> int:
        f = self.draws.f
        return 0 if f.is_exact else f.weights[0].numel() * f.basis.gp.outputs

    @property
    def takes_batches(self) -> bool:
        return True

    def delayed(self, drive: Tensor) -> Tensor:
        return delayed(drive, self.model.input_delays)

    def stepper(self, count: int, generator: torch.Generator) -> Stepper:
        return self.backend.stepper(self.draws, count, generator)

    def stepper_in_graph(self, count: int, seed: int) -> Stepper:
        return Stepper(self.draws.f, count, GraphGenerator(seed, self.states.device))

    def backend_notes(self, backend: Backend) -> list[str]:
        return backend.notes(self.markov, self.record, self.states[0])

    def first_states(self, count: int, generator: torch.Generator, inputs: Tensor | None) -> Tensor:
        """(count, D) draws of the initial state; of the visited ones if that was only a guess."""
        (draws, rows, size), like = self.states.shape, self.states
        if not self.model.initial.is_guessed:
            return self.markov.initial.draw(randn((count, size), like, generator))
        index = torch.randint(draws * rows, (count,), generator=generator, device=like.device)
        return self.states[index // rows, index % rows]

    def with_feedthrough(self, y: Tensor, u: Tensor, processes: Tensor) -> Tensor:
        basis = self.f.basis
        if self.feedthrough is None or not isinstance(basis, LayerBasis):
            return y
        moves = u - basis.layer.center[self.model.state_dim :]
        for slopes, move in zip(self.feedthrough.unbind(-1), moves.unbind(-1), strict=True):
            y = torch.addcmul(y, slopes[processes], move[..., None])
        return y

    def noise_free(self, x: Tensor, u: Tensor) -> Tensor:
        return self.output_mean(x if self.signal is None else x * self.signal, u)

    def filter(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        given = (self.backend, self.markov, self._as_seen(record), last)
        if how.method == "particle":
            found = particle_filter(*given, how.particles, how.generator)
        else:
            found = gaussian_filter(*given)
        if self.warp is None:
            return found
        slopes = (self.warp.log_slope(record.y) * record.observed).sum(1)
        return found._replace(log_likelihood=found.log_likelihood + slopes)

    def smooth(self, record: Record, last: Tensor | None, how: Filtering, count: int) -> StateDraws:
        f = self._finite_basis(how.generator, min(_SMOOTHING_ANCHORS, 4 * len(self.record)))
        functions = count if how.method == "particle" else min(count, _SMOOTHED_FUNCTIONS)
        order = torch.from_numpy(fair_order(functions)).to(self.states.device)
        processes = order * len(f) // functions
        drawn = replace(self.draws, f=f.draws_of(processes, how.generator))
        if how.method == "particle":
            states = self._smooth_by_particles(f, drawn, record, last, how)
        else:
            each = -(-count // functions)
            found = [
                self._smooth_by_gaussians(
                    replace(drawn, f=drawn.f.select(slice(i, i + 1))),
                    self._as_seen(record, processes[i]),
                    last,
                    each,
                    how.generator,
                )
                for i in range(functions)
            ]
            states = torch.stack(found, 1).flatten(0, 1)[:count]
        return StateDraws(states, processes.repeat(-(-count // functions))[:count])

    def _smooth_by_particles(
        self, f: Regression, drawn: MarkovModel, record: Record, last: Tensor | None, how: Filtering
    ) -> Tensor:
        """A filter takes the doubt about f for noise. Sweeps under draws of f then make it last."""
        markov = replace(self.markov, f=f.merged()) if self.markov.f.is_exact else self.markov
        particles = replace(self, markov=markov).checked_filter(record, last, how).states
        size, generator, seen = self.model.state_dim, how.generator, self._as_seen(record)
        x = backward_particles(
            markov.f, cast(Tensor, particles), size, seen, len(drawn.f), generator
        )
        if last is not None:
            drawn = replace(drawn, initial=markov.step_gaussian(last[None]).map(itemgetter(0)))
        # Most blocks must hold no state inside the longest gap. With no y to guide them there, the
        # particles often all descend from the present path, so such a gap takes more of them.
        length = BLOCK_LENGTH + 4 * seen.longest_gap
        effort = 2 if seen.longest_gap > _SWEEP_PARTICLES else 1
        for _ in range(effort * _SWEEPS):
            x = sweep_blocks(
                self.backend, drawn, x, seen, effort * _SWEEP_PARTICLES, length, generator
            )
        return x

    def _smooth_by_gaussians(
        self,
        markov: MarkovModel,
        record: Record,
        last: Tensor | None,
        count: int,
        generator: torch.Generator,
    ) -> Tensor:
        filtered = cast(Normal, gaussian_filter(self.backend, markov, record, last).states)
        require_finite(filtered.mean, "The filtered state")
        return backward_gaussians(markov.f, filtered.merged(1), record, count, generator)

    def _as_seen(self, record: Record, process: Tensor | None = None) -> Record:
        """With y before any `warp`, and less the feedthrough that one draw adds."""
        y = record.y if self.warp is None else self.warp.inverse(record.y)
        if process is not None:
            y = y - self.with_feedthrough(torch.zeros_like(y), record.u, process[None])
        return record if y is record.y else replace(record, y=y)

    def as_measured(
        self, x: Tensor, lengths: tuple[int, ...], noise: bool, generator: torch.Generator
    ) -> Tensor:
        if self._white_noise is None:
            return x
        places, white = self._white_noise
        errors = x[..., places]
        errors = errors - white.drawn(errors, lengths, generator)
        if noise:
            errors = errors + white.variances.sqrt() * randn(errors.shape, errors, generator)
        return x.index_copy(-1, places, errors)

    @cached_property
    def _white_noise(self) -> tuple[Tensor, WhiteNoise] | None:
        """The places of a black box's states that hold its innovations, and the noise in those."""
        if self.signal is None or self.states.is_meta:
            return None
        size, rows = self.model.state_dim, evenly_spaced(len(self.record), 64, self.states)
        z = join(self.states[0, rows], self.record.delayed(self.model.input_delays).u[rows])
        with plain_modes():
            slopes = as_array(jacobians(self.mean_function, z)[1].mean(0))[:, :size]
            shown = jacobians(lambda at: self.output_mean(at[:, :size], at[:, size:]), z)[1]
        outputs = as_array(shown[0, :, :size] / self.y.scale[:, None])
        signal = as_array(self.signal) > 0
        if not (held := ~signal & outputs.any(0)).any():
            return None
        white = WhiteNoise.of(
            dynamics=slopes[signal][:, signal],
            gain=slopes[signal][:, held],
            output=np.linalg.pinv(outputs[:, held]) @ outputs[:, signal],
            errors=as_array(self.model.process_covariance.variances)[held],
            like=self.states,
        )
        return torch.from_numpy(np.flatnonzero(held)).to(self.states.device), white

    def fixed_draws(self, count: int, generator: torch.Generator) -> FixedDraws:
        f, like, size = self._finite_basis(generator), self.states, self.model.state_dim
        index = torch.arange(count, device=like.device) * len(f) // count
        weights = [f.weights.mean(0, keepdim=True), f.select(index).draw(generator).weights]
        markov = replace(self.draws, f=Regression(f.basis, torch.cat(weights)))
        feedthrough = like.new_zeros(count + 1, self.record.y.shape[1], self.model.input_dim)
        if self.feedthrough is not None:
            feedthrough[1:] = self.feedthrough[index]

        def run(x: Tensor, inputs: Tensor) -> Tensor:
            stepper = self.backend.stepper(markov, len(x), make_generator(0, x.device))
            return stepper.run(x, inputs, x.new_zeros(len(inputs)))

        return FixedDraws(
            lambda z: markov.f.values(z[:, None])[:, 0],
            lambda z: self.noise_free(z[..., :size], z[..., size:]),
            run,
            feedthrough,
        )

    def function_draws(self, count: int, generator: torch.Generator) -> nn.Module:
        return FunctionDraws(self.model, self._finite_basis(generator), count, generator)

    def mean_steps(self, substeps: int | None) -> MeanSteps:
        if substeps is not None:
            raise ValueError("substeps is for a Physics. A GPSSM steps once a row: leave it out.")
        f, rows = self.markov.f, evenly_spaced(len(self.record), 64, self.states)
        visited = join(self.states[0, rows], self.record.delayed(self.model.input_delays).u[rows])
        # As in the filter, what is not known of f counts as noise.
        steps = f.predict(visited[None], noise=True).map(lambda values: values.transpose(0, 1))
        noise = steps.merged(1).covariance.mean(0).flatten()
        each = [f.select(slice(i, i + 1)) for i in range(len(f))] if f.is_exact else [f]

        def step(mean: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
            return join(mean(z), noise)

        return MeanSteps([partial(step, draw.mean_function()) for draw in each])

    def _finite_basis(self, generator: torch.Generator, anchors: int = _ANCHORS) -> Regression:
        """f with weights that can be drawn: as it is, unless the prior is exact."""
        if not self.draws.f.is_exact:
            return self.draws.f
        draws = self.states[evenly_spaced(len(self.states), 16, self.states)]
        z, following = self.record.delayed(self.model.input_delays).pairs(draws)
        visited = z.flatten(0, 1)
        around = visited + 0.5 * column_moments(visited)[1] * randn(visited.shape, z, generator)
        points = torch.cat([cover(visited, 3 * anchors // 4), cover(around, anchors // 4)])
        return SparsePrior(self.draws.f.basis.gp, points).condition(z, following)


def from_trajectories(
    model: StateSpaceModel, backend: Backend, record: Record, states: Tensor
) -> GPMember:
    """f as smoothing draws (S, T, D) imply it."""
    seen, draws = record.delayed(model.input_delays), states
    if like_of(model).dtype != torch.float64:
        checks.check_dtype(like_of(model).dtype, sparse=True)
        require_resolved_noise(gp_of(model), join(states[0], seen.u))
    prior = backend.prior(model)
    if isinstance(prior, ExactPrior):
        most = max(1, _EXACT_BYTES // matrix_bytes(prior.gp, len(record)))
        draws = states[evenly_spaced(len(states), most, states)]
    points = len(record) if model.inducing_points is None else len(model.inducing_points)
    size = piece_size((len(record) + points) * points * model.state_dim, states, 2**21)
    f = concatenate([prior.condition(*seen.pairs(x)) for x in draws.split(size)])
    return _member(model, backend, record, states, (f, f, f.merged()))


def from_gaussian(
    model: StateSpaceModel,
    backend: Backend,
    record: Record,
    states: Tensor,
    weights: Tensor,
    root: Tensor,
) -> GPMember:
    """f from the `Regression` weights and root on the model's inducing points."""
    assert model.inducing_points is not None
    basis = SparsePrior(backend.gp_of(model), model.inducing_points).basis
    return _member(
        model, backend, record, states, (Regression(basis, weights.double(), root.double()),) * 3
    )


def from_weights(
    model: StateSpaceModel,
    backend: Backend,
    record: Record,
    states: Tensor,
    weights: Tensor,
    feedthrough: Tensor,
) -> GPMember:
    """f from draws (S, D, features) of a `LayerBasis`'s weights, those of the GP whitened."""
    basis = layer_basis(backend.gp_of(model))
    draws = weights.unsqueeze(-2).to(torch.float64, copy=True)
    draws[..., basis.layer.input_size + 1 :] *= model.kernel.outputscale.sqrt().reshape(-1, 1, 1)
    mean = draws.mean(0, keepdim=True)
    root = (draws - mean).transpose(0, 2) / len(draws) ** 0.5
    # Drawn afresh at each step of a filter, the weights would add noise that the fit never saw.
    forms = (Regression(basis, draws), Regression(basis, mean, root), Regression(basis, mean))
    moving = (
        model.mean.weight.any(1) | weights.any(2).any(0) if type(model.mean) is Affine else None
    )
    return _member(model, backend, record, states, forms, True, moving, feedthrough)


def _member(
    model: StateSpaceModel,
    backend: Backend,
    record: Record,
    states: Tensor,
    forms: tuple[Regression, Regression, Regression],
    black_box: bool = False,
    signal: Tensor | None = None,
    feedthrough: Tensor | None = None,
) -> GPMember:
    draws, f, filtered = forms
    require_finite(draws.weights, "The posterior of f")
    likelihood = describe(model.likelihood).unwarped
    return GPMember(
        model,
        record,
        Extent.of(record.measured),
        Extent.of(record.u),
        states,
        f,
        MarkovModel(model.initial(), filtered, likelihood),
        likelihood,
        filtered.mean_function(),
        black_box,
        backend,
        MarkovModel(model.initial(), draws, likelihood),
        signal,
        feedthrough,
    )
