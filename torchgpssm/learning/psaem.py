"""Particle stochastic approximation EM: the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgpssm.arguments import Seed, continued_state, make_generator, whole_number
from torchgpssm.backends.interface import TORCH
from torchgpssm.data.arrays import as_fresh_values
from torchgpssm.data.record import Record
from torchgpssm.data.tables import Data
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.distributed import find_share, require_same
from torchgpssm.learning.m_step import LBFGS_ITERATIONS, maximise
from torchgpssm.learning.objective import bind_loss, m_step_objective
from torchgpssm.learning.running_q import Gradients, RunningQ
from torchgpssm.learning.sampling import draw_posterior, warn_of_mixing
from torchgpssm.learning.starts.settling import with_more_noise
from torchgpssm.learning.starts.start import start_chain
from torchgpssm.model.base import gp_of, like_of, training_record
from torchgpssm.model.exact import require_memory
from torchgpssm.model.followers import release_followers
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.rollback import restored_on_failure
from torchgpssm.modes import guarded, renew_inference_tensors
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.printing import labelled
from torchgpssm.samplers.base import Sampler
from torchgpssm.storage import models

# Burn-in moves the inducing points every so many iterations.
_MOVE_EVERY = 5
# The history leaves out tensors larger than this, such as a network's weights.
_LARGEST_IN_HISTORY = 1024


class PSAEM:
    """Learns `model` in place, one `step` at a time. Building it picks the starting values.

    Args:
        y, u: outputs (T, output_dim) and inputs (T, input_dim), or lists of experiments.
        sampler: None picks the fastest valid one.
        num_particles: of that sampler. None is 20, or 10 for one linearly observed state.
        initial_trajectory: (T, state_dim), or (chains, T, state_dim) to average several chains.
            None finds one.
        burn_in: iterations with step size 1, after which it is k^-`step_exponent`.
        step_exponent: the paper's p, in (0.5, 1].
        max_trajectories: how many the running Q keeps; older ones leave their gradient behind.
            None is the paper's exact recursion, whose cost grows with every step.
        lbfgs_iterations: for each M-step.
        distributed: share the work among `torch.distributed` ranks; None does if there are any.
        state: a `state_dict()` to resume from, which saves looking for a start.

    Attributes:
        iteration: the number of finished steps.
    """

    _curvature: Tensor | None = None  # what `minimise` carries from one M-step to the next
    _excess_noise: Tensor | None = None  # in logs, how far above its value a frozen Q starts

    @guarded
    def __init__(
        self,
        model: GPSSM,
        y: Data,
        u: Data = None,
        *,
        sampler: Sampler | None = None,
        num_particles: int | None = None,
        seed: Seed = 0,
        screen: bool = True,
        initial_trajectory: Data = None,
        burn_in: int = 100,
        step_exponent: float = 0.7,
        max_trajectories: int | None = 2,
        lbfgs_iterations: int = LBFGS_ITERATIONS,
        distributed: bool | None = None,
        state: dict[str, Any] | None = None,
    ) -> None:
        require_model(model)
        if not 0.5 < step_exponent <= 1:
            raise ValueError(f"step_exponent must be above 0.5 and at most 1, got {step_exponent}.")
        if max_trajectories is not None:
            whole_number(max_trajectories, "max_trajectories", 1)
        self.model, self.iteration = model, 0
        self.burn_in = whole_number(burn_in, "burn_in", 0)
        self.step_exponent, self.max_trajectories = step_exponent, max_trajectories
        self.lbfgs_iterations = whole_number(lbfgs_iterations, "lbfgs_iterations", 2)
        renew_inference_tensors(model)
        # A state that was saved before timestamps were read goes on with the rows as given.
        self._follows_time = state is None or state.get("follows_time", False)
        self._record = training_record(model, y, u, screen, as_given=not self._follows_time)
        record = self._record.delayed(model.input_delays)
        self._share = find_share(model, distributed)
        self._generator = make_generator(seed, like_of(model).device)
        self._seed = None if seed is None or isinstance(seed, torch.Generator) else int(seed)
        self._chain = Chain(model, record, sampler, num_particles, self._share)
        self._q = RunningQ()
        # During an M-step `loss` is this form, on the model's back end,
        # so that a subclass can still add to it.
        self._objective: Callable[[], Tensor] | None = None
        self._history: list[dict[str, Tensor]] = []
        self._check_memory(record)
        resumed = None if state is None else state["iteration"]
        task = (record.digest, self._chain.chosen, self.burn_in, resumed)
        require_same(self._share, repr(task), record.y.device)
        if state is None:
            release_followers(model)
            with restored_on_failure(model):
                self._excess_noise = start_chain(
                    self._chain, initial_trajectory, self._generator, learning=True
                )
        else:
            self.load_state_dict(state)

    @guarded
    def step(self, maximize: bool = True, *, y: Data = None, u: Data = None) -> None:
        """One iteration. If it fails or is interrupted, everything is as it was before it.

        Args:
            maximize: False leaves the M-step to an optimiser of your own on `loss()`.
            y, u: fresh values for the same rows, which the learner keeps from here on.
        """
        if maximize:
            release_followers(self.model)
        with self._all_or_nothing():
            self._take_values(y, u)
            with with_more_noise(self.model, self._excess() if maximize else None):
                gradients = self._expect()
                if maximize:
                    self._maximise(gradients)
            values = self.model.hyperparameters().items()
            self._history.append({k: v for k, v in values if v.numel() <= _LARGEST_IN_HISTORY})
            self.iteration += 1

    def _expect(self) -> Gradients:
        """Draw the states by PGAS, and add them to the running Q."""
        chain = self._chain
        if self.iteration < self.burn_in and self.iteration % _MOVE_EVERY == _MOVE_EVERY - 1:
            chain.move_inducing_points(self._generator)
        chain.advance(self._generator)
        if self.iteration == 0:
            chain.leave_start(self._generator)
        q = self._q.updated(chain.x, self.step_size(self.iteration + 1))
        gradients = Gradients(self.model, partial(q.complete, chain.record, self._share))
        self._q = q.bounded(self.max_trajectories, gradients)
        return gradients

    def _maximise(self, gradients: Gradients) -> None:
        self._objective = m_step_objective(self._q, self._chain, gradients, self._generator)
        self._curvature = maximise(self._chain, self.loss, self.lbfgs_iterations, self._curvature)

    def step_size(self, iteration: int) -> float:
        """The weight γ of the newest draw at an `iteration`, which is counted from 1."""
        return max(1, iteration - self.burn_in) ** -self.step_exponent

    @guarded
    def loss(self, y: Data = None, u: Data = None) -> Tensor:
        """−(running Q + log priors), up to a constant: a scalar, differentiable in the model.

        Args:
            y, u: fresh values for the same rows, in which it is then differentiable too. Give
                them to `step` as well, so that the states are drawn for them.
        """
        if self._objective is not None and y is None and u is None:
            return self._objective()
        q = self._q if self._q.weights else self._q.updated(self._chain.x, 1)
        record = self._chain.record
        if y is not None or u is not None:
            record = as_fresh_values(y, u, self._record).delayed(self.model.input_delays)
        return bind_loss(q, self.model, record, q.complete(record, self._share), TORCH)()

    @property
    def trajectory(self) -> Tensor:
        """The chain's states: (T, state_dim), or (chains, T, state_dim) if there are several."""
        return self._record.picked(self._chain.x).squeeze(0).clone()

    @property
    def sampler(self) -> Sampler:
        """The sampler in use."""
        return self._chain.sampler

    @property
    def history(self) -> dict[str, Tensor]:
        """Each hyper-parameter by name, (iterations, ...), on the CPU."""
        names = self._history[0] if self._history else ()
        return {name: torch.stack([row[name].cpu() for row in self._history]) for name in names}

    @guarded
    def posterior(
        self, num_samples: int = 50, *, thin: int = 1, progress: bool = False
    ) -> Posterior:
        """Draw trajectories, `thin` sweeps apart, at the present θ. The learner is unchanged."""
        posterior = self._draw(num_samples, thin, progress)
        warn_of_mixing(posterior)
        return posterior

    def _draw(self, num_samples: int, thin: int, progress: bool) -> Posterior:
        generator = make_generator(0, self._generator.device)
        generator.set_state(self._generator.get_state())
        return draw_posterior(
            copy(self._chain), self._record, generator, num_samples, thin, self.history, progress
        )

    @guarded
    def add_experiments(self, y: Data, u: Data = None, *, burn_in: int = 10) -> None:
        """Learn from further experiments too, keeping the hyper-parameters and states so far.

        The running Q was about the old data, so the step size is 1 again for `burn_in` steps.
        """
        burn_in = whole_number(burn_in, "burn_in", 0)
        new = training_record(
            self.model, y, u, (schema := self._record.schema).screened, schema=schema
        )
        self._check_memory(whole := self._record.extended(new))
        release_followers(self.model)
        with self._all_or_nothing():
            self._chain.extend(new.delayed(self.model.input_delays), self._generator)
        self._record, self._excess_noise = whole, None
        self._q, self.burn_in = RunningQ(), max(self.burn_in, self.iteration + burn_in)

    @guarded
    def state_dict(self) -> dict[str, Any]:
        """All that the next steps depend on, the model included, as tensors and plain data."""
        return {
            "model": models.model_contents(self.model),
            "data": self._chain.record.digest,
            "follows_time": self._follows_time,
            "settings": self._settings(),
            "iteration": self.iteration,
            "burn_in": self.burn_in,
            "generator": self._generator.get_state(),
            "chain": self._chain.state(),
            "q": asdict(self._q),
            "curvature": self._curvature,
            "excess_noise": self._excess_noise,
            "history": self.history,
        }

    @guarded
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state_dict()` of a learner with the same model, data and settings."""
        follows_time = state.get("follows_time", False)
        record = self._record if follows_time else self._record.as_given()
        if state["data"] != record.delayed(self.model.input_delays).digest:
            raise ValueError(
                "The saved state is of other data. Pass the same y and u, or start anew."
            )
        for name, value in self._settings().items():
            if state["settings"][name] != value:
                raise ValueError(
                    f"The saved state has {name}={state['settings'][name]}, not {value}. "
                    "Use the same settings, or start anew."
                )
        # All that can fail comes before anything is changed.
        chain, q = _on_device([state["chain"], state["q"]], like_of(self.model).device)
        running, iteration, burn_in = RunningQ(**q), state["iteration"], state["burn_in"]
        history = [
            {name: rows[i] for name, rows in state["history"].items()} for i in range(iteration)
        ]
        random_state = continued_state(state["generator"], self._generator.device)
        models.restore_model(state["model"], self.model)
        self._generator.set_state(random_state)
        vars(self._chain).update(chain, record=record.delayed(self.model.input_delays))
        self._record, self._follows_time = record, follows_time
        self._curvature, self._excess_noise = state.get("curvature"), state.get("excess_noise")
        self._q, self._history, self.iteration, self.burn_in = running, history, iteration, burn_in

    def __repr__(self) -> str:
        done = f"{self.iteration} done, with a burn-in of {self.burn_in}"
        lines = [("Iterations", done), ("Rows", len(self._record)), ("Sampler", self.sampler)]
        return labelled("PSAEM learner", lines)

    @torch.no_grad()
    def _take_values(self, y: Data, u: Data) -> None:
        if y is not None or u is not None:
            fresh = as_fresh_values(y, u, self._record)
            self._record = fresh.with_values(fresh.y.clone(), fresh.u.clone())
            self._chain.record = self._record.delayed(self.model.input_delays)

    def _excess(self) -> Tensor | None:
        """A frozen Q comes down to its value by equal factors, in three quarters of the burn-in."""
        left = 1 - (self.iteration + 1) / max(1, 0.75 * self.burn_in)
        return None if self._excess_noise is None or left <= 0 else left * self._excess_noise

    def _settings(self) -> dict[str, Any]:
        names = ("step_exponent", "max_trajectories", "lbfgs_iterations")
        return {
            "seed": self._seed,
            "sampler": repr(self._chain.chosen),
            **{name: getattr(self, name) for name in names},
        }

    def _check_memory(self, record: Record) -> None:
        if self.model.inducing is None:
            matrices = 12 * (1 + (self.max_trajectories or 1))
            require_memory(gp_of(self.model), len(record), matrices, "An exact fit")

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        tensors = [*self.model.parameters(), *self.model.buffers()]
        values = [tensor.detach().clone() for tensor in tensors]
        chain, q, iteration, record = copy(self._chain), self._q, self.iteration, self._record
        random_state, curvature = self._generator.get_state(), self._curvature
        try:
            yield
        except BaseException:
            for tensor, value in zip(tensors, values, strict=True):
                tensor.detach().copy_(value)
            self._chain, self._q, self.iteration, self._record = chain, q, iteration, record
            self._generator.set_state(random_state)
            self._curvature = curvature
            del self._history[iteration:]
            raise
        finally:
            self._objective = None


def draw_unchecked(learner: PSAEM, num_samples: int, thin: int, progress: bool) -> Posterior:
    """`PSAEM.posterior` with no word on its mixing, for a result that may yet be given up."""
    return learner._draw(num_samples, thin, progress)


def require_model(model: object) -> None:
    if isinstance(model, Physics):
        raise TypeError("PSAEM steps through a GPSSM. Give a Physics model to fit.")
    if isinstance(model, Posterior):
        raise TypeError(
            "model is a fitted Posterior. To smooth new data with it, call posterior.smooth(y, u). "
            "To learn again from its values, pass posterior.model."
        )
    if not isinstance(model, GPSSM):
        raise TypeError(
            f"model must be a GPSSM, got a {type(model).__name__}. To have one chosen from the "
            "data, call identify(y, u)."
        )


def _on_device(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _on_device(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [_on_device(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
