"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data import Data, as_inputs, as_points, require_column_order
from torchgpssm.linalg import require_finite
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.prediction import archive
from torchgpssm.prediction.filtering import METHODS, FilterResult, FilterState, filter_record
from torchgpssm.prediction.forecasting import LongRange, forecast_record
from torchgpssm.prediction.functions import FunctionDraws
from torchgpssm.prediction.prediction import GaussianMixture, Prediction
from torchgpssm.prediction.rollouts import roll_out
from torchgpssm.prediction.snapshot import Snapshot
from torchgpssm.prediction.summary import Summary, summarise
from torchgpssm.record import Record


class Posterior(nn.Module):
    """Learned hyper-parameters, smoothing draws, and the predictions that follow from them.

    Made by `fit`, `smooth`, `identify`, `PSAEM.posterior` and `load`. Predictions carry gradients
    in x and u, not in the hyper-parameters, and follow any later change to `model`.

    Attributes:
        model: the `GPSSM`.
        trajectories: (samples, T, state_dim) smoothing draws; experiments lie end to end.
        lengths: the rows of each experiment.
        history: each trainable hyper-parameter by name, (iterations, ...).
        update_rate: (T,) the share of sweeps that changed each state.
        others: further posteriors that `identify` pooled with this one. They take equal part in
            predictions of y. States and f are this one's, since each has its own coordinates.
        long_range: pools from `identify` that join in long forecasts only. Each in turn takes its
            `share` of the forecast, gradually from half to twice the step `handover`.
        report: what `identify` tried and chose, as text.
    """

    trajectories: Tensor
    update_rate: Tensor
    y: Tensor
    observed: Tensor
    u: Tensor
    _drawn_on: str | None = None  # the back end, which a file does not keep

    def __init__(
        self,
        model: GPSSM,
        record: Record,
        trajectories: Tensor,
        update_rate: Tensor,
        history: dict[str, Tensor],
        chains: int = 1,
    ) -> None:
        super().__init__()
        self.model, self.history, self.lengths, self.chains = model, history, record.lengths, chains
        self.output_names, self.input_names = record.output_names, record.input_names
        self.others, self.long_range = nn.ModuleList(), nn.ModuleList()
        self.handover, self.share = 0, 1.0
        self.report = ""
        self.filter_method = "particle"
        self.register_buffer("trajectories", trajectories)
        self.register_buffer("update_rate", update_rate)
        for name in ("y", "observed", "u"):
            self.register_buffer(name, getattr(record, name).clone())
        self._cached: Snapshot | None = None

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The mean of f (..., state_dim) at x (..., state_dim) and u (..., input_dim).

        It goes through `torch.func.vmap`, and through `torch.export` after `.eval()`.
        """
        z = self.model._points(x, u)
        flat = z.reshape(-1, z.shape[-1])
        return self._snapshot().mean_function(flat).reshape(*z.shape[:-1], self.model.state_dim)

    def transition(self, x: Data, u: Data = None, noise: bool = False) -> Prediction:
        """f, or with `noise` the next state, at x (n, state_dim) and u (n, input_dim)."""
        z = self.model._points(*self._checked(x, u))
        parts = self._snapshot().regression.predict(z.reshape(1, -1, z.shape[-1]), noise)
        require_finite(parts.mean, "The transition")
        shape = z.shape[:-1] or (1,)
        return GaussianMixture(parts.map(lambda v: v.transpose(0, 1).unflatten(0, shape)))

    def linearize(self, x: Data, u: Data = None) -> tuple[Tensor, Tensor]:
        """Jacobians of the mean of f: in x (..., D, D) and in u (..., D, input_dim)."""
        z, size = self.model._points(*self._checked(x, u)), self.model.state_dim
        function = self._snapshot().mean_function
        flat = z.reshape(-1, z.shape[-1])
        # The points are independent, so the Jacobian of their sum holds each one's own.
        jacobian = torch.autograd.functional.jacobian(
            lambda points: function(points).sum(0), flat, create_graph=flat.requires_grad
        )
        jacobian = jacobian.transpose(0, 1).reshape(*z.shape[:-1], size, -1)
        return jacobian[..., :size], jacobian[..., size:]

    @torch.no_grad()
    def filter(
        self,
        y: Data,
        u: Data = None,
        *,
        num_particles: int = 1000,
        seed: Seed = 0,
        state: FilterState | None = None,
        method: str | None = None,
    ) -> FilterResult:
        """Track the state through y (T, output_dim) and u (T, input_dim), or lists of experiments.

        Args:
            state: an earlier result's `.state`, to go on from there; it brings its own particles,
                method and randomness.
            method: "particle", or "gaussian" for the cubature Kalman filter. None takes
                `filter_method`, which is "gaussian" for the result of `identify`.
        """
        record = self.model._record(y, u, allow_unmeasured=state is not None, delay=False)
        require_column_order(record, self._record())
        generator = make_generator(seed if state is None else 0, self.y.device)
        if state is not None:
            if len(record.lengths) > 1:
                raise ValueError("state continues one experiment, but y holds several. Give one.")
            generator.set_state(state.random_state)
        method = self._method(method if state is None else state.method)
        particles = whole_number(num_particles, "num_particles", 2)
        return filter_record(self._snapshots(), record, method, particles, generator, state)

    @torch.no_grad()
    def forecast(
        self,
        y: Data,
        u: Data = None,
        steps: int = 50,
        *,
        num_samples: int = 1000,
        num_particles: int = 1000,
        seed: Seed = 0,
        method: str | None = None,
    ) -> Prediction:
        """The `steps` outputs after y (T, output_dim), given u (T + steps, input_dim).

        With y None the forecast starts from the initial state. For a list of experiments, the
        forecasts lie end to end.

        Args:
            num_samples: sample paths, each with one function for its whole length.
            num_particles, method: those of the filter that finds the state at the end of y.
        """
        steps, model = whole_number(steps, "steps", 1), self.model
        if y is None:
            record = as_inputs(u, steps, model.input_dim, self.y, self.y.shape[1])
            record = record.delayed(model.input_delay)
        else:
            record = model._record(y, u, future_steps=steps)
            require_column_order(record, self._record())
        return forecast_record(
            self._snapshots(),
            [LongRange(p._snapshots(), p.handover, p.share) for p in _posteriors(self.long_range)],
            record,
            steps,
            self._method(method),
            whole_number(num_particles, "num_particles", 2),
            whole_number(num_samples, "num_samples", 2),
            make_generator(seed, self.y.device),
        )

    def rollout(
        self,
        x0: Data,
        u: Data = None,
        *,
        policy: Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        num_samples: int = 64,
        seed: Seed = 0,
    ) -> Tensor:
        """Reparameterised paths (num_samples, steps + 1, state_dim), with process noise.

        For one seed they are a smooth function of x0, u and the policy's parameters.

        Args:
            x0: the first state, (state_dim,) or one for each path (num_samples, state_dim).
            u: (steps, input_dim), or (num_samples, steps, input_dim). These act on f at once:
                `input_delay` is not applied.
            policy: in place of u, a map from states (num_samples, state_dim) to inputs.
            steps: needed when u is not given.
        """
        count, generator = (
            whole_number(num_samples, "num_samples", 1),
            make_generator(seed, self.y.device),
        )
        return roll_out(self._snapshot(), x0, u, policy, steps, count, generator)

    @torch.no_grad()
    def sample_functions(self, num_samples: int = 1, *, seed: Seed = 0) -> FunctionDraws:
        """A module that maps x (n, state_dim) and u to draws of f, (num_samples, n, state_dim)."""
        count = whole_number(num_samples, "num_samples", 1)
        return FunctionDraws(self._snapshot(), count, make_generator(seed, self.y.device))

    @torch.no_grad()
    def summary(self) -> Summary:
        """Hyper-parameters, convergence and residual checks; print it, or read its fields."""
        return summarise(
            self._snapshots(),
            self.update_rate,
            self.chains,
            self.filter_method,
            self.report,
            self._drawn_on,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `torchgpssm.load` reads. It holds the training data."""
        long_range = [
            {"members": p._pool_contents(), "handover": p.handover, "share": p.share}
            for p in _posteriors(self.long_range)
        ]
        contents = {"members": self._pool_contents(), "long_range": long_range}
        archive.write(path, "posterior", contents)

    def train(self, mode: bool = True) -> Posterior:
        """As for any module; predictions are the same in both modes."""
        if not mode:
            self._snapshot()  # Tracing cannot check the snapshot, so bring it up to date now.
        return super().train(mode)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.lengths, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.lengths = tuple(int(length) for length in state)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": None}

    def _members(self) -> list[Posterior]:
        return [self, *_posteriors(self.others)]

    def _record(self) -> Record:
        names = (self.output_names, self.input_names)
        return Record(self.y, self.observed, self.u, self.lengths, *names)

    def _snapshots(self) -> list[Snapshot]:
        return [member._snapshot() for member in self._members()]

    def _snapshot(self) -> Snapshot:
        if torch.compiler.is_exporting():
            if self._cached is None or self.training:
                raise RuntimeError("Call .eval() on the posterior just before torch.export.")
            return self._cached
        return self._checked_snapshot()

    @torch.compiler.disable
    def _checked_snapshot(self) -> Snapshot:
        # Tensors made inside inference mode or a torch.func transform must not outlive it.
        with temporarily_clear_interpreter_stack(), torch.inference_mode(False), torch.no_grad():
            parts = (self.model, self.trajectories, self._record())
            if self._cached is None or not self._cached.matches(*parts):
                self._cached = Snapshot(*parts)
        return self._cached

    def _checked(self, x: Data, u: Data) -> tuple[Tensor, Tensor | None]:
        inputs = None if u is None else as_points(u, "u", self.model.input_dim, self.y)
        return as_points(x, "x", self.model.state_dim, self.y), inputs

    def _method(self, method: str | None) -> str:
        if method not in (None, *METHODS):
            raise ValueError(f"method must be one of {METHODS} or None, got {method!r}.")
        return method or self.filter_method

    def _pool_contents(self) -> list[dict[str, Any]]:
        return [member._contents() for member in self._members()]

    def _contents(self) -> dict[str, Any]:
        return {
            "model": archive.model_contents(self.model),
            "record": archive.record_contents(self._record()),
            "trajectories": self.trajectories,
            "update_rate": self.update_rate,
            "history": self.history,
            "chains": self.chains,
            "report": self.report,
            "filter_method": self.filter_method,
        }


def _posteriors(modules: nn.ModuleList) -> list[Posterior]:
    return [module for module in modules if isinstance(module, Posterior)]
