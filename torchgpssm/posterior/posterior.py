"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchgpssm.arguments import Seed, make_generator, spawn_seed, whole_number
from torchgpssm.control import responses
from torchgpssm.control.linear import LinearModel
from torchgpssm.data.experiments import scenarios
from torchgpssm.data.tables import Data
from torchgpssm.diagnostics.summary import Summary, summarise
from torchgpssm.diagnostics.validation import Validation, validate_record
from torchgpssm.direct.estimates import Estimates
from torchgpssm.limits import require_room
from torchgpssm.linalg import require_finite
from torchgpssm.model.base import gp_inputs
from torchgpssm.modes import guarded, outside_transforms
from torchgpssm.posterior.contents import contents_of
from torchgpssm.posterior.continuation import continued
from torchgpssm.posterior.description import description_of
from torchgpssm.posterior.members import (
    State,
    context_of,
    live_member_of,
    member_of,
    mixture_of,
    plant_of,
    starting_from,
)
from torchgpssm.posterior.reading import read_filtering, read_new_record, read_points
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.prediction import simulation
from torchgpssm.prediction.filtering import (
    FilterResult,
    FilterState,
    filter_record,
    log_likelihood_of,
    passes,
    require_state,
)
from torchgpssm.prediction.forecasting import forecast_record
from torchgpssm.prediction.prediction import GaussianMixture, Prediction, in_a_row
from torchgpssm.prediction.smoothing import Smoothed, smooth_record
from torchgpssm.storage import archive

if TYPE_CHECKING:
    from torchgpssm.control.export import Exported


class Posterior(PosteriorState):
    """Learned hyper-parameters, smoothing draws, and the predictions that follow from them.

    Made by `fit`, `smooth`, `identify`, `PSAEM.posterior` and `load`. Predictions carry gradients
    in x and u, not in the hyper-parameters, and follow your later changes to `model`. Before a
    later fit changes that model, they get a copy of it.

    For a `Physics`, each call that takes rows takes their `time`, as `fit` does. The others step
    by the median interval of training, or by a `time` that is one number. Its `state` may be a dict
    of first states by name; the others are then as the model declares them.

    New data is screened for bad readings as the training data was, unless a call sets `screen`.

    Attributes:
        model: the `GPSSM` or `Physics`.
        trajectories: (samples, T, state_dim) smoothing draws; experiments lie end to end.
        lengths: the rows of each experiment.
        history: each trainable hyper-parameter by name, (iterations, ...).
        update_rate: (T,) the share of sweeps that changed each state; NaN if no sampler ran.
        others: further posteriors. Each has the same weight as this one in predictions of y.
        long_range: posteriors for long forecasts. Each in turn gets its `share` of the sample
            paths, which move to it between half and twice its step `handover`.
        report: what `identify` tried and chose, as text.
    """

    @property
    @guarded
    def estimates(self) -> Estimates:
        """The parameters with their errors: a `Physics`'s, or those of your own modules."""

        def cached() -> Estimates:
            context = context_of(self)
            return context.cached("estimates", partial(self.fit_result.estimates, context))

        return outside_transforms(cached)

    @guarded
    def unknown(self, x: Data, u: Data = None) -> Prediction:
        """A `Physics`'s unknown terms (n, terms), at x (n, state_dim) and u (n, input_dim)."""
        return self.fit_result.unknown_terms(context_of(self), partial(read_points, self, x, u))

    @guarded
    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The mean of f (..., state_dim) at x (..., state_dim) and u (..., input_dim).

        It goes through `torch.func.vmap`, and after `.eval()` through export and compile.
        """
        z = gp_inputs(self.model, x, u)
        flat = z.reshape(-1, z.shape[-1])
        return member_of(self).mean_function(flat).reshape(*z.shape[:-1], self.model.state_dim)

    @guarded
    def transition(self, x: Data, u: Data = None, noise: bool = False) -> Prediction:
        """f, or with `noise` the next state, at x (n, state_dim) and u (n, input_dim)."""
        z = read_points(self, x, u)
        parts = member_of(self).f.predict(z.reshape(1, -1, z.shape[-1]), noise)
        require_finite(parts.mean, "The transition")
        shape = z.shape[:-1] or (1,)
        found = GaussianMixture(parts.map(lambda v: v.transpose(0, 1).unflatten(0, shape)))
        found.names = getattr(self.model, "state_names", ())
        return found

    @guarded
    def linearize(self, x: Data, u: Data = None) -> tuple[Tensor, Tensor]:
        """Jacobians of the mean of f: in x (..., D, D) and in u (..., D, input_dim).

        They are of one model's states, with no dead time. For gains, poles and control design in
        the units of y and u, use `linear_model`.
        """
        z, size = read_points(self, x, u), self.model.state_dim
        function = member_of(self).mean_function
        flat = z.reshape(-1, z.shape[-1])
        # The points are independent, so the Jacobian of their sum holds each one's own.
        jacobian = torch.autograd.functional.jacobian(
            lambda points: function(points).sum(0), flat.clone(), create_graph=flat.requires_grad
        )
        jacobian = jacobian.transpose(0, 1).reshape(*z.shape[:-1], size, -1)
        return jacobian[..., :size], jacobian[..., size:]

    @guarded
    def filter(
        self,
        y: Data,
        u: Data = None,
        *,
        time: Data = None,
        screen: bool | None = None,
        num_particles: int = 1000,
        seed: Seed = 0,
        state: State = None,
        method: str | None = None,
    ) -> FilterResult:
        """Track the state through y (T, output_dim) and u (T, input_dim), or several experiments.

        Args:
            state: an earlier result's `.state`, to go on from there; it brings its own particles,
                method and randomness.
            method: "particle", or "gaussian" for the cubature Kalman filter. None takes
                `filter_method`, which is "gaussian" for the result of `identify`.
        """
        mixture, state = starting_from(self, state)
        record = read_new_record(self, mixture, y, u, time=time, screen=screen, state=state)
        how = read_filtering(
            self, mixture, record, state, method=method, particles=num_particles, seed=seed
        )
        record, state = continued(self, mixture, record, state, how)
        with torch.no_grad():
            return filter_record(mixture, record, how, state)

    @guarded
    def smooth(
        self,
        y: Data,
        u: Data = None,
        *,
        time: Data = None,
        screen: bool | None = None,
        num_samples: int = 100,
        noise: bool = False,
        seed: Seed = 0,
        state: State = None,
    ) -> Smoothed:
        """The states of a new record given all of its rows, and y in its gaps.

        The learned dynamics stay as they are, so the states mean what they did in training.

        Args:
            y, u: (T, output_dim) and (T, input_dim), or several experiments.
            num_samples: trajectories to draw, each under a draw of f or of the parameters.
            noise: whether the result's `outputs` include the measurement noise.
            state: as for `filter`.
        """
        count = whole_number(num_samples, "num_samples", 2)
        mixture, state = starting_from(self, state)
        record = read_new_record(self, mixture, y, u, time=time, screen=screen, state=state)
        how = read_filtering(self, mixture, record, state, method=None, particles=500, seed=seed)
        record, state = continued(self, mixture, record, state, how)
        with torch.no_grad():
            how = how._replace(generator=self._generator(seed))
            return smooth_record(mixture, record, how, state, count, noise)

    @guarded
    def log_likelihood(
        self,
        y: Data,
        u: Data = None,
        method: str | None = None,
        num_particles: int | None = None,
        seed: Seed = 0,
        *,
        time: Data = None,
        state: State = None,
        screen: bool | None = None,
    ) -> Tensor:
        """`filter`'s log p(y), as a scalar with gradients in y, u and the model's parameters.

        The training trajectories stay as they are, and f follows the parameters given those. Under
        the particle filter the gradient is random, and nears the true one as the particles grow.

        Args:
            y, u: (T, output_dim) and (T, input_dim), or several experiments.
            num_particles: None is 1000. The other arguments are as for `filter`.
        """
        make_member = live_member_of if torch.is_grad_enabled() else member_of
        mixture, state = starting_from(self, state, make_member)
        record = read_new_record(
            self, mixture, y, u, time=time, screen=screen, state=state, gradients=True
        )
        particles = 1000 if num_particles is None else num_particles
        how = read_filtering(
            self, mixture, record, state, method=method, particles=particles, seed=seed
        )
        record, state = continued(self, mixture, record, state, how)
        parts = [log_likelihood_of(mixture, done) for done in passes(mixture, record, how, state)]
        return torch.stack(parts).sum()

    @guarded
    def forecast(
        self,
        y: Data,
        u: Data = None,
        steps: int | None = None,
        *,
        time: Data = None,
        screen: bool | None = None,
        num_samples: int = 1000,
        num_particles: int = 1000,
        seed: Seed = 0,
        method: str | None = None,
        state: State = None,
    ) -> Prediction:
        """The `steps` outputs after y (T, output_dim), given u (T + steps, input_dim).

        With neither y nor `state` it starts from the initial state, if that was set or learned,
        and else from the states of the training record. Several experiments lie end to end. So do
        several scenarios of u, as a list or (scenarios, rows, input_dim), after one y or `state`.

        Args:
            steps: None is the rows of u beyond y, or 50 if there is no u.
            state: a filter's `.state`, which stands for the rows before y; y may then be None.
            num_samples: sample paths, each with one function for its whole length.
            num_particles, method: those of the filter that finds the state at the end of y.
        """
        count = whole_number(num_samples, "num_samples", 2)
        mixture, state = starting_from(self, state)
        # The paths have their own randomness, so that `state` and y give the same ones.
        paths_seed = spawn_seed(self._generator(seed))
        read = partial(read_new_record, self, mixture, time=time, screen=screen, state=state)
        futures = scenarios(y, u, state is not None)
        records = [read(y, inputs, steps=steps, future=True) for inputs in futures]
        require_room(sum(len(record.given_rows) for record in records), count)
        forecasts = []
        for record in records:
            how = read_filtering(
                self, mixture, record, state, method=method, particles=num_particles, seed=seed
            )
            rows, start = continued(self, mixture, record, state, how)
            with torch.no_grad():
                generator = self._generator(paths_seed)
                forecasts.append(forecast_record(mixture, rows, start, how, count, generator))
        return in_a_row(forecasts)

    @guarded
    def simulate(
        self,
        u: Data = None,
        *,
        time: Data = None,
        state: State = None,
        policy: Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        num_samples: int = 32,
        seed: Seed = 0,
    ) -> Tensor:
        """Paths of y without its measurement noise, (num_samples, steps, output_dim).

        They start as `forecast(None, u, state=state)` does. For one seed they are a smooth
        function of u, or of the policy's parameters.

        Args:
            u: (steps, input_dim), or (num_samples, steps, input_dim).
            policy: in place of u, a map from the outputs so far, (num_samples, t + 1, output_dim),
                to u[t], (num_samples, input_dim). It sees y[t] as it is before u[t] acts.
            steps: needed when u is not given.
        """
        count = whole_number(num_samples, "num_samples", 1)
        mixture, state = starting_from(self, state)
        generator = self._generator(spawn_seed(self._generator(seed)))
        read = partial(read_new_record, self, mixture, None, time=time, screen=None, state=state)
        inputs, record = simulation.read_inputs(mixture.first, u, policy, steps, count, read)
        if record is not None:
            how = read_filtering(self, mixture, record, state, method=None, particles=500, seed=0)
            record, state = continued(self, mixture, record, state, how)
        elif state is not None:
            require_state(state, mixture)
        return simulation.simulate(mixture, inputs, record, policy, state, count, generator)

    @guarded
    def validate(
        self,
        y: Data,
        u: Data = None,
        horizons: Sequence[int | None] = (1, 10, None),
        *,
        time: Data = None,
        screen: bool | None = None,
        seed: Seed = 0,
        method: str | None = None,
        state: State = None,
    ) -> Validation:
        """Score predictions of new data, y (T, output_dim) and u (T, input_dim); print the result.

        Rows whose stamps continue the training record go on from it. The first rows of a new
        experiment only tell the state: the dead time, and then a tenth of its rows or 25 if that
        is less.

        Args:
            horizons: steps ahead, from every row on. None is a free run.
            method: the filter's.
            state: a filter's `.state`, or first states by name. Then all rows are scored, and a
                free run sees no y.
        """
        mixture, state = starting_from(self, state)
        record = read_new_record(self, mixture, y, u, time=time, screen=screen, state=state)
        how = read_filtering(self, mixture, record, state, method=method, particles=500, seed=seed)
        record, state = continued(self, mixture, record, state, how)
        with torch.no_grad():
            return validate_record(mixture, record, horizons, how, state, self.origin.made_by)

    @guarded
    @torch.no_grad()
    def step_response(
        self,
        u0: Data = None,
        size: Data = 1.0,
        steps: int = 100,
        *,
        time: Data = None,
        state: FilterState | Data = None,
        num_samples: int = 256,
        seed: Seed = 0,
    ) -> Prediction:
        """The change in y as each input in turn steps at row 0, (steps, output_dim · input_dim).

        Column p · input_dim + i is output p under input i. Its band is that of f, with no noise.

        Args:
            u0: (input_dim,) the inputs under which the plant rests; None is their training mean.
            size: of the step: one number, or one for each input.
            state: a filter's `.state` or, for one model, x (state_dim,), to start from instead.

        Raises:
            ValueError: if the model does not come to rest under u0, and no `state` is given.
        """
        steps = whole_number(steps, "steps", 1)
        count = whole_number(num_samples, "num_samples", 2)
        require_room(steps, count)
        return responses.step_response(
            plant_of(self, time), u0, state, size, steps, count, self._generator(seed)
        )

    @guarded
    @torch.no_grad()
    def linear_model(
        self,
        u0: Data = None,
        *,
        time: Data = None,
        state: FilterState | Data = None,
        tolerance: float = 0.01,
        num_samples: int = 256,
        seed: Seed = 0,
    ) -> LinearModel:
        """The plant as a linear system; `u0` and `state` are as in `step_response`.

        Args:
            tolerance: a pool's mean response is reduced to the fewest states that keep it within
                this share, at every frequency where it has not fallen far below its usual size.
        """
        count = whole_number(num_samples, "num_samples", 2)
        return responses.linear_model(
            plant_of(self, time), u0, state, tolerance, count, self._generator(seed)
        )

    @guarded
    @torch.no_grad()
    def to_casadi(self, *, time: Data = None, substeps: int | None = None) -> Exported:
        """The mean model and an observer as CasADi functions, in the units of y and u.

        Args:
            substeps: a `Physics`'s equal steps in one row. None takes enough for the states and
                inputs of training; print the result to see their range.

        Raises:
            ValueError: if a part of the model cannot be traced; it is named.
        """
        from torchgpssm.control.export import Exported  # CasADi is optional.

        count = None if substeps is None else whole_number(substeps, "substeps", 1)
        double = self if self.y.dtype == torch.float64 else deepcopy(self).double()
        return Exported(plant_of(double, time), count)

    @guarded
    def rollout(
        self,
        x0: Data,
        u: Data = None,
        *,
        time: Data = None,
        policy: Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        num_samples: int = 64,
        seed: Seed = 0,
    ) -> Tensor:
        """Reparameterised paths (num_samples, steps + 1, state_dim), with process noise.

        For one seed they are a smooth function of x0, u and the policy's parameters. They are one
        model's states, with no dead time; for outputs from the whole pool, use `simulate`.

        Args:
            x0: the first state, (state_dim,) or one for each path (num_samples, state_dim).
            u: (steps, input_dim), or (num_samples, steps, input_dim).
            policy: in place of u, a map from states (num_samples, state_dim) to inputs.
            steps: needed when u is not given.
        """
        count = whole_number(num_samples, "num_samples", 1)
        member = member_of(self).every(time)
        stepper = None
        if torch.compiler.is_compiling() and type(seed) is int:
            stepper = member.stepper_in_graph(count, seed)
        if stepper is None:
            stepper = member.stepper(count, self._generator(seed))
        return simulation.roll_out(member, stepper, x0, u, policy, steps, count)

    @guarded
    @torch.no_grad()
    def sample_functions(self, num_samples: int = 1, *, seed: Seed = 0) -> nn.Module:
        """A module that maps x (n, state_dim) and u to draws of f, (num_samples, n, state_dim)."""
        count = whole_number(num_samples, "num_samples", 1)
        return member_of(self).function_draws(count, self._generator(seed))

    @guarded
    @torch.no_grad()
    def summary(self) -> Summary:
        """Hyper-parameters, convergence and residual checks; print it, or read its fields."""
        return summarise(
            mixture_of(self),
            self.fit_result.sampling(self.model, self.record),
            method=self.filter_method,
            report=self.report,
            made_by=self.origin.made_by,
            cautions=self.origin.cautions,
        )

    @guarded
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file at `path`, atomically, for `torchgpssm.load`. It holds the data too."""
        archive.write(path, "posterior", contents_of(self))

    @guarded
    def train(self, mode: bool = True) -> Posterior:
        """As for any module; predictions are the same in both modes."""
        if not mode:
            # Tracing cannot check it for changes, so bring it up to date now.
            member_of(self).prepare_for_graphs()
        return super().train(mode)

    def __repr__(self) -> str:
        return description_of(self)

    def _generator(self, seed: Seed) -> torch.Generator:
        return make_generator(seed, self.y.device)
