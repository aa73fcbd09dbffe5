"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from torchgpssm.arguments import Seed, continued_state, make_generator, spawn_seed, whole_number
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH
from torchgpssm.control import responses
from torchgpssm.control.linear import LinearModel
from torchgpssm.data.arrays import as_points, as_trajectory
from torchgpssm.data.experiments import scenarios
from torchgpssm.data.record import Record, join
from torchgpssm.data.screen import Screen
from torchgpssm.data.tables import Data
from torchgpssm.data.times import meets_new_clock
from torchgpssm.diagnostics.advice import SEASON
from torchgpssm.diagnostics.summary import Sampling, Summary, summarise
from torchgpssm.diagnostics.suspects import Judge, review_training
from torchgpssm.diagnostics.user_estimates import user_estimates
from torchgpssm.diagnostics.validation import Validation, validate_record
from torchgpssm.direct.estimates import Estimates
from torchgpssm.errors import warn
from torchgpssm.graphs import GraphGenerator, require_in_graph
from torchgpssm.limits import require_room
from torchgpssm.linalg import require_finite
from torchgpssm.model.base import gp_inputs, read_record
from torchgpssm.model.followers import follow
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.paths import Stepper
from torchgpssm.modes import guarded, outside_transforms, plain_modes
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.member import PhysicalMember
from torchgpssm.physics.model import Physics
from torchgpssm.physics.result import PhysicalFit
from torchgpssm.posterior import older, state_dicts
from torchgpssm.posterior.fingerprint import Fingerprint
from torchgpssm.prediction import simulation
from torchgpssm.prediction.filtering import (
    METHODS,
    FilterResult,
    FilterState,
    filter_record,
    log_likelihood_of,
    passes,
    require_state,
)
from torchgpssm.prediction.forecasting import forecast_record
from torchgpssm.prediction.gp_member import GPMember, from_gaussian, from_trajectories, from_weights
from torchgpssm.prediction.member import Filtering, Member, Paths, frozen
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import GaussianMixture, Prediction, in_a_row
from torchgpssm.storage import archive, models
from torchgpssm.tracing.recording import record_calls

if TYPE_CHECKING:
    from torchgpssm.control.export import Exported

# Where a filter stopped, or the first states of a `Physics` by name.
State = FilterState | Mapping[str, float] | None
SAVED_BUFFERS = (
    "trajectories",
    "update_rate",
    "weights",
    "weight_root",
    "feedthrough_draws",
    "widths",
)
SAVED_SETTINGS = ("report", "filter_method", "handover", "share", "_weight")


class Posterior(nn.Module):
    """Learned hyper-parameters, smoothing draws, and the predictions that follow from them.

    Made by `fit`, `smooth`, `identify`, `PSAEM.posterior` and `load`. Predictions carry gradients
    in x and u, not in the hyper-parameters, and follow your later changes to `model`. Before a
    later fit changes that model, they get a copy of it.

    For a `Physics`, each call that takes rows takes their `time`, as `fit` does. The others step
    by the median interval of training, or by a `time` that is one number. Its `state` may be a dict
    of first states by name; the others are then as the model declares them.

    New data is screened for bad readings as the training data was, unless a call's `screen` says.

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

    # The buffers hold the rows in the order of time, gaps included. These are the caller's.
    given_rows: Tensor | None
    y: Tensor
    observed: Tensor
    inputs: Tensor
    intervals: Tensor | None
    physical: PhysicalFit | None
    # A direct fit's draws of f and of dy/du; see `gp_member.from_weights`.
    weights: Tensor | None
    feedthrough_draws: Tensor | None
    weight_root: Tensor | None  # with it, `weights` is a Gaussian's mean; see `from_gaussian`
    widths: Tensor | None  # as in `Mixture`
    handover, share = 0, 1.0
    _weight = 1.0  # a factor on its own model's share of a pool

    def __init__(
        self,
        model: GPSSM | Physics,
        record: Record,
        trajectories: Tensor,
        update_rate: Tensor | None,
        history: dict[str, Tensor],
        chains: int = 1,
        *,
        made_by: str = "smooth",
        drawn_on: str | None = None,
        weights: Tensor | None = None,
        feedthrough_draws: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.model, self.history, self.chains, self.schema = model, history, chains, record.schema
        self.others, self.long_range = nn.ModuleList(), nn.ModuleList()
        self.report, self.filter_method, self.times = "", "particle", record.times
        self._lengths, self._made_by, self._drawn_on = record.lengths, made_by, drawn_on
        self._cached: tuple[Fingerprint, dict[str, Any]] | None = None
        self.physical = None
        given = None if record.given is None else torch.tensor(record.given, device=record.y.device)
        self._buffers.update(
            given_rows=given,
            weights=weights,
            weight_root=None,
            feedthrough_draws=feedthrough_draws,
            trajectories=trajectories,
            update_rate=update_rate,
            y=record.y.clone(),
            observed=record.observed.clone(),
            inputs=record.u.clone(),
            intervals=record.intervals,
            widths=None,
        )

    @property
    def trajectories(self) -> Tensor:
        return self._record().picked(self._stored("trajectories"))

    @property
    def update_rate(self) -> Tensor:
        rate = self._buffers["update_rate"]
        return self._record().picked(torch.nan * self.y[:, 0] if rate is None else rate, 0)

    @property
    def u(self) -> Tensor:
        return self.inputs

    @property
    def lengths(self) -> tuple[int, ...]:
        return self._record().given_lengths

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.schema.outputs.names

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.schema.inputs.coded_names

    @property
    @guarded
    def estimates(self) -> Estimates:
        """The parameters with their errors: a `Physics`'s, or those of your own modules."""

        def made() -> Estimates:
            if isinstance(self.model, GPSSM):
                return user_estimates(self.model, self._member())
            return cast(PhysicalFit, self.physical).estimates(self._likelihood())

        return outside_transforms(partial(self._kept, "estimates", made))

    @guarded
    def unknown(self, x: Data, u: Data = None) -> Prediction:
        """A `Physics`'s unknown terms (n, terms), at x (n, state_dim) and u (n, input_dim)."""
        if not (isinstance(self.model, Physics) and self.physical and self.model.terms):
            raise ValueError("The model has no unknown terms. Build a Physics with unknown=.")
        z, model = self._points(x, u), frozen(self.model)
        parts = self.physical.unknown(model, self.estimates._fit(), z.reshape(-1, z.shape[-1]))
        found = GaussianMixture(parts.map(lambda v: v.unflatten(0, z.shape[:-1] or (1,))))
        found.names = model.unknown_names
        return found

    @guarded
    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The mean of f (..., state_dim) at x (..., state_dim) and u (..., input_dim).

        It goes through `torch.func.vmap`, and after `.eval()` through export and compile.
        """
        z = gp_inputs(self.model, x, u)
        flat = z.reshape(-1, z.shape[-1])
        return self._member().mean_function(flat).reshape(*z.shape[:-1], self.model.state_dim)

    @guarded
    def transition(self, x: Data, u: Data = None, noise: bool = False) -> Prediction:
        """f, or with `noise` the next state, at x (n, state_dim) and u (n, input_dim)."""
        z = self._points(x, u)
        parts = self._member().f.predict(z.reshape(1, -1, z.shape[-1]), noise)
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
        z, size, function = self._points(x, u), self.model.state_dim, self._member().mean_function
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
        mixture, state = self._starting(state)
        record = self._new_record(mixture, y, u, time, screen, state)
        with torch.no_grad():
            filtering = self._filtering(mixture, record, state, method, num_particles, seed)
            return filter_record(mixture, record, filtering, state)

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
        live = partial(Posterior._new_member, is_live=True)
        mixture, state = self._starting(state, live if torch.is_grad_enabled() else None)
        record = self._new_record(mixture, y, u, time, screen, state, gradients=True)
        particles = 1000 if num_particles is None else num_particles
        how = self._filtering(mixture, record, state, method, particles, seed)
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
        count, (mixture, state) = whole_number(num_samples, "num_samples", 2), self._starting(state)
        # The paths have their own randomness, so that `state` and y give the same ones.
        paths_seed, forecasts = spawn_seed(self._generator(seed)), []
        for inputs in scenarios(y, u, state is not None):
            given = (y, inputs, time, screen, state)
            record = self._new_record(mixture, *given, steps=steps, future=True)
            with torch.no_grad():
                generator = make_generator(paths_seed, self.y.device)
                how = self._filtering(mixture, record, state, method, num_particles, seed)
                forecasts.append(forecast_record(mixture, record, state, how, count, generator))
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
        count, (mixture, state) = whole_number(num_samples, "num_samples", 1), self._starting(state)
        generator = make_generator(spawn_seed(self._generator(seed)), self.y.device)
        read = partial(self._new_record, mixture, None, time=time, screen=None, state=state)
        return simulation.simulate(mixture, u, policy, steps, state, read, count, generator)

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
        state: Mapping[str, float] | None = None,
    ) -> Validation:
        """Score predictions of new data, y (T, output_dim) and u (T, input_dim); print the result.

        An experiment's first rows only tell the state: the dead time, and then a tenth of its rows
        or 25 if that is less.

        Args:
            horizons: steps ahead, from every row on. None is a free run from those first rows.
            method: the filter's.
            state: first states by name. Then all rows are scored, and a free run sees no y.
        """
        mixture, others = self._starting(state)
        if others is not None:
            raise TypeError("validate takes state as a dict of a Physics's first states by name.")
        record = self._new_record(mixture, y, u, time, screen)
        with torch.no_grad():
            given = (horizons, self._method(method), self._made_by, self._generator(seed))
            return validate_record(mixture, record, *given)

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
        steps, count = whole_number(steps, "steps", 1), whole_number(num_samples, "num_samples", 2)
        require_room(steps, count)
        return responses.step_response(
            self._mixture(time), u0, state, size, steps, count, self._generator(seed)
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
            self._mixture(time), u0, state, tolerance, count, self._generator(seed)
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
        return Exported(double._mixture(time), count)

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
        member = self._member().every(time)
        if torch.compiler.is_compiling() and isinstance(member, GPMember) and type(seed) is int:
            stepper: Paths = Stepper(member.draws.f, count, GraphGenerator(seed, self.y.device))
        else:
            stepper = member.stepper(count, self._generator(seed))
        return simulation.roll_out(member, stepper, x0, u, policy, steps, count)

    @guarded
    @torch.no_grad()
    def sample_functions(self, num_samples: int = 1, *, seed: Seed = 0) -> nn.Module:
        """A module that maps x (n, state_dim) and u to draws of f, (num_samples, n, state_dim)."""
        count = whole_number(num_samples, "num_samples", 1)
        return self._member().function_draws(count, self._generator(seed))

    @guarded
    @torch.no_grad()
    def summary(self) -> Summary:
        """Hyper-parameters, convergence and residual checks; print it, or read its fields."""
        rate = self._buffers["update_rate"]
        noise = self.model.process_covariance if isinstance(self.model, GPSSM) else None
        learned = self._made_by == "fit" and noise is not None and noise.log_variance.requires_grad
        sampling = None if rate is None else Sampling(self.update_rate, self.chains, learned)
        told = (self.filter_method, self.report, self._made_by, self._drawn_on)
        return summarise(self._mixture(), sampling, *told)

    @guarded
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `torchgpssm.load` reads. It holds the training data."""
        archive.write(path, "posterior", self._contents())

    @guarded
    def train(self, mode: bool = True) -> Posterior:
        """As for any module; predictions are the same in both modes."""
        if not mode:
            # Tracing cannot check it for changes, so bring it up to date now.
            self._member().prepare_for_graphs()
        return super().train(mode)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self._lengths, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self._lengths = tuple(int(length) for length in state)

    def _apply(self, *args: Any, **kwargs: Any) -> Posterior:
        with plain_modes():
            return super()._apply(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_made_by" in state else older.pickled_attributes(state))
        follow(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trajectories":
            value = as_trajectory(value, name, self._record(), self.model.state_dim)
            value = value if value.ndim > 2 else value[None]
        elif name == "update_rate":
            value = self._record().placed(torch.zeros_like(self.y[:, :1]), value[:, None])[:, 0]
        super().__setattr__(name, value)
        if name == "model":
            follow(self)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        settings = (self.handover, self.share, self._weight, *self.model.input_delays)
        state[prefix + "settings"] = torch.tensor(settings, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        with plain_modes():
            state_dicts.make_room(state_dicts.under(state, prefix), self)
            follow(self)
            if prefix + "u" in state:
                older.upgrade_state_dict(state, prefix, self)
        if (settings := state.pop(prefix + "settings", None)) is not None:
            self.handover, (self.share, self._weight) = int(settings[0]), settings[1:3].tolist()
        super()._load_from_state_dict(state, prefix, *rest)

    def _mixture(
        self, time: Data = None, member_of: Callable[[Posterior], Member] | None = None
    ) -> Mixture:
        member = (member_of(self) if member_of else self._member()).every(time)
        others = [other._mixture(time, member_of) for other in cast(list[Posterior], self.others)]
        mixture = Mixture.pooled([Mixture({member: self._weight}), *others], self.widths)
        for later in cast(list[Posterior], self.long_range):
            members = later._mixture(time, member_of)
            mixture = mixture.handing_over(members, later.handover, later.share)
        return mixture

    def _starting(
        self, state: State, member_of: Callable[[Posterior], Member] | None = None
    ) -> tuple[Mixture, FilterState | None]:
        """States by name go into the members, and leave no filter's state."""
        if not isinstance(state, Mapping):
            return self._mixture(member_of=member_of), state
        made = member_of or Posterior._member
        return self._mixture(member_of=lambda part: made(part).starting_at(state)), None

    def _member(self) -> Member:
        # Some releases of torch say `is_exporting` under `torch.compile` too.
        if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            if self._cached is None or "member" not in self._cached[1] or self.training:
                raise RuntimeError("Call .eval() on the posterior just before torch.export.")
            return self._cached[1]["member"]
        if torch.compiler.is_compiling() and not self.training and self._cached is not None:
            kept = self._cached[1].get("member")
            if isinstance(kept, GPMember) and kept.states is self._stored("trajectories"):
                _require_unchanged(self.model, kept.model)
                return kept
        return outside_transforms(partial(self._kept, "member", self._new_member))

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """What `make` gave before, unless anything that it was made from has changed."""
        model, states = self.model, self._stored("trajectories")
        # A function of the user's own may read anything, so what it does speaks for it.
        z, functions = join(states[0, :3], self.u[:3]), model.user_functions()
        probes = [part for function in functions for part in record_calls(function, z.clone())[:3]]
        draws = (
            self.weights,
            self.weight_root,
            self.feedthrough_draws,
            *(self.physical or nn.Module()).buffers(),
        )
        now = Fingerprint(model, [*probes, *draws, self._lengths], [states, self.y, self.u])
        if self._cached is None or not self._cached[0].matches(now):
            self._cached = now, {}
        if name not in (kept := self._cached[1]):
            kept[name] = make()
        return kept[name]

    def _new_member(self, is_live: bool = False) -> Member:
        """A live one carries gradients in the model's parameters, and may not be kept."""
        model, states = self.model, self._stored("trajectories")
        data = replace(self._record(), given=None, times=None)
        if isinstance(model, Physics):
            if is_live:
                raise ValueError(
                    "The filter of a Physics has no gradient. For the value, call this under "
                    "torch.no_grad(); to learn its parameters, use fit."
                )
            fit, likelihood = cast(PhysicalFit, self.physical), self._likelihood()
            points = fit.points(likelihood.point, fit.curvature(likelihood))
            return PhysicalMember.of(likelihood, points, states)
        given = (model, TORCH) if is_live else (frozen(model), backend_of(model))
        if self.weights is None:
            return from_trajectories(*given, data, states)
        if self.weight_root is not None:
            return from_gaussian(*given, data, states, self.weights, self.weight_root)
        return from_weights(*given, data, states, self.weights, self._stored("feedthrough_draws"))

    def _likelihood(self) -> PhysicalLikelihood:
        fit, data = (
            cast(PhysicalFit, self.physical),
            replace(self._record(), given=None, times=None),
        )
        return self._kept("likelihood", partial(fit.likelihood, cast(Physics, self.model), data))

    def _stored(self, name: str) -> Tensor:
        return cast(Tensor, self._buffers[name])

    def _record(self) -> Record:
        rows = None if self.given_rows is None else self.given_rows.cpu().numpy()
        data = (self.y, self.observed, self.u, self._lengths, self.schema)
        return Record(*data, rows, self.times, self.intervals)

    def _new_record(
        self,
        mixture: Mixture,
        y: Data,
        u: Data,
        time: Data,
        screen: bool | None,
        state: object = None,
        **expected: Any,
    ) -> Record:
        if not self.y.is_meta and (self.schema.screened if screen is None else screen):
            if state is not None:
                require_state(state, mixture)
            judge = Judge(mixture, self.filter_method, cast(FilterState | None, state))
            expected["screen"] = Screen(self._made_by == "identify", mixture.first.usual, judge)
        expected |= {"unmeasured": state is not None, "after": getattr(state, "time", None)}
        record = read_record(self.model, y, u, schema=self.schema, time=time, **expected)
        if SEASON in self.report and meets_new_clock(self.schema.clock, self.times, record.times):
            warn(
                "The clocks change for summer time, and the training record cannot tell whether "
                "its pattern moves with them. It is taken not to. If it does, train on rows "
                "from both sides of a change, or give plain arrays in the wall clock's order."
            )
        warp = mixture.first.warp
        if warp and not self.y.is_meta and (outside := warp.excludes(record.measured)).any():
            warn(
                f"y lies beyond the bounds of the fit in {int(outside.any(1).sum())} rows, where "
                "it counts as on them. If such values are real, identify with bounds=(None, None)."
            )
        return record

    def _reviewed(self) -> Posterior:
        """Itself, once the screen has said what only a fitted model can tell of the record."""
        is_judged = self._made_by == "identify"
        is_one_plant = len(self._lengths) == 1 or not getattr(self.model, "of_each", ())
        given = (self.filter_method, self._record(), self.model.input_delays)
        review_training(self._mixture, *given, is_judged, is_one_plant)
        return self

    def _points(self, x: Data, u: Data) -> Tensor:
        model = self.model
        inputs = (
            None if u is None else as_points(u, "u", model.input_dim, self.y, self.schema.inputs)
        )
        states = as_points(x, "x", model.state_dim, self.y, model.state_columns)
        return gp_inputs(model, states, inputs)

    def _generator(self, seed: Seed) -> torch.Generator:
        return make_generator(seed, self.y.device)

    def _method(self, method: str | None) -> str:
        if method not in (None, *METHODS):
            raise ValueError(f"method must be one of {METHODS} or None, got {method!r}.")
        return method or self.filter_method

    def _filtering(
        self,
        mixture: Mixture,
        record: Record,
        state: FilterState | None,
        method: str | None,
        particles: int,
        seed: Seed,
    ) -> Filtering:
        generator = self._generator(seed if state is None else 0)
        if state is not None:
            require_state(state, mixture, record)
            generator.set_state(continued_state(state.random_state, generator.device))
        chosen = self._method(method if state is None else state.method)
        return Filtering(chosen, whole_number(particles, "num_particles", 2), generator)

    def _contents(self) -> dict[str, Any]:
        member = {
            "model": models.model_contents(self.model),
            "record": archive.record_contents(self._record()),
            "made_by": self._made_by,
            "physical": self.physical and self.physical.contents(),
            **{name: self._buffers[name] for name in SAVED_BUFFERS},
            **{name: getattr(self, name) for name in ("history", "chains", *SAVED_SETTINGS)},
        }
        others, later = (
            [cast(Posterior, part)._contents() for part in parts]
            for parts in (self.others, self.long_range)
        )
        return {"members": [member], "others": others, "long_range": later}


def _require_unchanged(model: nn.Module, kept: nn.Module) -> None:
    """A graph cannot redo the GP algebra, so it refuses to answer for an earlier model."""
    now, then = ([*module.parameters(), *module.buffers()] for module in (model, kept))
    same = torch.cat([(a == b).flatten() for a, b in zip(now, then, strict=True)])
    require_in_graph(same, "The model has changed. Call .eval() on the posterior again.")


Pool = Posterior  # Pickles up to format 3 have this name for one with `others`.
