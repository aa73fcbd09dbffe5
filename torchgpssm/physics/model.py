"""A model in continuous time, written as differential equations with named parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchgpssm.arguments import whole_number
from torchgpssm.data.columns import Columns
from torchgpssm.model import checks
from torchgpssm.model.description import describe
from torchgpssm.model.free import Free, Positive
from torchgpssm.model.hyperparameters import follow_dtype, named_values
from torchgpssm.modes import guarded, plain_modes, renew_inference_tensors, require_supported
from torchgpssm.physics.functions import UserFunctions
from torchgpssm.physics.quantities import (
    Function,
    Quantity,
    by_name,
    checked_function,
    entries_of,
    quantity,
    starts_of,
    variance,
)
from torchgpssm.physics.terms import UnknownTerm

HOLDS = ("constant", "linear")


class Physics(UserFunctions):
    """dx/dt = derivative(x, u, p) + any unknown term + process noise, and y = observe(x) + noise.

    A plain number is fixed, and a `Free` or `Positive` one is learned. A first state may also be a
    function of (u, p) at the first row, and a variance a function of (x, u, p).

    Args:
        derivative: from x (..., D), u (..., input_dim) and the parameters p, each a tensor such as
            `p.mass`, to dx/dt (..., D).
        states: their names in order, and their values at an experiment's first row.
        parameters: by name, numbers or vectors.
        observe: names of states, or a function of (x, u, p). None is the first state.
        process_noise: by state, a variance per unit of time. Other states have none.
        noise: the variance of y's noise, or one for each output. None learns them.
        likelihood: in place of `noise`, a module as for a `GPSSM`. Its x is what `observe` gives,
            or all the states if that is None.
        initial_variance: of the first states about their values: a number, or one for each by name.
        hold: u between two rows is "constant", or "linear" from one to the next.
        unknown: by state, the kernel on [x, u] of a GP that is added to its derivative. None is a
            scaled ARD Matérn 5/2.
        jump: from (x, u, p) at a row's reading to x (..., D) just after it.
        input_delay, backend: as for a `GPSSM`. The delay is in rows.

    Attributes:
        state_names, parameter_names: in the order in which they were given.
        values: of all the `quantities`, which are the parameters, each state's process noise, each
            output's noise and the first states. A fit sets them, to their means if each experiment
            has its own.
        substep: the longest interval between rows in the last fit. No step was longer.
    """

    continuous = True
    substep: Tensor
    initial_variance: Tensor

    def __init__(
        self,
        derivative: Function,
        states: Mapping[str, Quantity | Function],
        parameters: Mapping[str, Any] | None = None,
        *,
        input_dim: int = 0,
        observe: str | Sequence[str] | Function | None = None,
        process_noise: Mapping[str, Quantity | Function] | None = None,
        noise: Quantity | Function | Sequence[Quantity | Function] | None = None,
        likelihood: nn.Module | None = None,
        initial_variance: float | Mapping[str, float] = 0.0,
        hold: str = "constant",
        unknown: Mapping[str, Kernel | None] | None = None,
        jump: Function | None = None,
        input_delay: int | Sequence[int] = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        parameters = by_name(parameters or {}, "parameters")
        self.functions = {} if jump is None else {"jump": checked_function(jump, "jump")}
        first = {
            name: self._number(value, f"states[{name}]", quantity, "u, p")
            for name, value in by_name(states, "states").items()
        }
        given, self._vectors = entries_of(parameters)
        if not first or (shared := first.keys() & {*given, *parameters}):
            raise ValueError(
                f"{sorted(shared)} are both states and parameters. Rename one."
                if first
                else "states is empty. Give each state's name and its first value."
            )
        if hold not in HOLDS:
            raise ValueError(f"hold must be one of {HOLDS}, got {hold!r}.")
        self.state_names, self.parameter_names, self.hold = tuple(first), tuple(parameters), hold
        self.state_dim = whole_number(len(first), "state_dim", 1)
        self.input_dim = whole_number(input_dim, "input_dim", 0)
        self.input_delay = input_delay
        self.derivative = checked_function(derivative, "derivative")
        self._set_observation(observe, likelihood, noise)

        outputs = self._count_outputs(*self._example(first, given))
        noises = self.by_state(process_noise, "process_noise")
        self.quantities: dict[str, Quantity] = {
            **given,
            **{
                f"process_noise[{s}]": self._number(noises.get(s, 0.0), f"process_noise[{s}]")
                for s in first
            },
            **self._noises(noise, outputs),
            **first,
        }
        self.sizes = (len(given), len(first), outputs, len(first))
        self._check_functions(*self._example(first, given, outputs))
        self.values = nn.Parameter(starts_of(self.quantities.values()))
        if modules := [
            function for function in self.functions.values() if isinstance(function, nn.Module)
        ]:
            self.function_modules = nn.ModuleList(modules)
        if not isinstance(initial_variance, Mapping):
            initial_variance = dict.fromkeys(first, initial_variance)
        variances = self.by_state(initial_variance, "initial_variance")
        each = [variance(variances.get(s, 0.0), "initial_variance") for s in first]
        if any(isinstance(given, Free) for given in each):
            raise TypeError("initial_variance is not learned. Give plain numbers.")
        self.register_buffer("initial_variance", starts_of(each))
        self.register_buffer("substep", torch.zeros((), dtype=torch.float64))
        kernels, width = self.by_state(unknown, "unknown"), self.state_dim + self.input_dim
        self.unknown_names = tuple(kernels)
        self.unknown = nn.ModuleList(UnknownTerm(kernel, width) for kernel in kernels.values())
        self.learns_noise_from_data = noise is None and likelihood is None
        with plain_modes():
            renew_inference_tensors(self)
        self.double()
        self.backend = backend

    @property
    def like(self) -> Tensor:
        return self.substep

    @property
    def state_columns(self) -> Columns:
        return Columns(self.state_names)

    @property
    def is_fitted(self) -> bool:
        return bool(self.substep)

    @property
    def terms(self) -> list[UnknownTerm]:
        return [term for term in self.unknown if isinstance(term, UnknownTerm)]

    @property
    def has_process_noise(self) -> bool:
        names = (f"process_noise[{name}]" for name in self.state_names)
        return any(self.quantities[name] or name in self.functions for name in names)

    @property
    def has_noise_function(self) -> bool:
        return any(name.startswith("noise") for name in self.functions)

    @property
    def first_functions(self) -> list[str]:
        """The states whose first values are functions."""
        return [name for name in self.state_names if f"states[{name}]" in self.functions]

    @property
    def of_each(self) -> list[str]:
        """The quantities, other than first states, of which each experiment has its own."""
        shared = [*self.quantities.items()][: -self.state_dim]
        return [name for name, given in shared if isinstance(given, Free) and given.each]

    @guarded
    def hyperparameters(self) -> dict[str, Tensor]:
        """Copies of the parameters, the noise variances and the first states, by name."""
        pairs = zip(self.quantities.items(), self.values.detach().clone(), strict=True)
        found = {name: value for (name, given), value in pairs if given or "noise" not in name}
        return found | {k: v for k, v in named_values(self).items() if k != "values"}

    def user_functions(self) -> list[Callable[[Tensor], Tensor]]:
        names = ("derivative", "observe", *self.functions)
        return [partial(self._of_z, name, self.values.detach()) for name in names]

    def expectations(self) -> dict[str, Any]:
        is_listed = isinstance(self.observe, list) and not self._observes_all
        observed = cast(list[int], self.observe) if is_listed else []
        return {
            "output_states": tuple(self.state_names[place] for place in observed),
            "state_names": self.state_names,
        }

    @property
    def declares_its_start(self) -> bool:
        """Whether it says more of a first state than its sign."""
        firsts = [self.quantities[name] for name in self.state_names]
        return not all(
            isinstance(first, Free)
            and first.prior is None
            and all(bound == 0 or abs(bound) == np.inf for bound in first.bounds)
            for first in firsts
        )

    def declared(self) -> dict[str, Any]:
        given = self.quantities.items()
        bounds = {k: list(v.bounds) if isinstance(v, Free) else "fixed" for k, v in given}
        timing = {"hold": self.hold, "input_delay": list(self.input_delays)}
        # Left out where there are none, as in files of format 4.
        further = {"functions": " ".join(self.functions), "each": " ".join(self.of_each)}
        found = {"names": " ".join(bounds), **bounds, **timing, "on": list(self.unknown_names)}
        return found | {key: names for key, names in further.items() if names}

    def probe(self, z: Tensor) -> dict[str, Tensor]:
        size = self.state_dim
        z[:, :size] = (z[:, :size] / 15 + 1) * self.values[-size:] + z[:, :size].abs() / 10
        slopes, observed, *others = (function(z) for function in self.user_functions())
        # The states may differ in size by many orders, and each must be compared by itself.
        found = {f"derivative of {name}": slopes[:, i] for i, name in enumerate(self.state_names)}
        found |= {"observation": observed} | dict(zip(self.functions, others, strict=True))
        for (name, given), value in zip(self.quantities.items(), self.values, strict=True):
            if isinstance(given, Free):
                found[f"prior of {name}"] = given.log_prior(value * z.new_tensor([0.9, 1.0, 1.1]))
        return found

    def example_output(self) -> Distribution:
        if self.likelihood is None:
            return Normal(self.like.new_zeros(self.sizes[2]), 1.0, validate_args=False)
        return checks.example_output(
            self.likelihood, self.like.new_ones(self._seen), self.input_dim
        )

    def _set_observation(self, observe: Any, likelihood: nn.Module | None, noise: Any) -> None:
        if likelihood is not None:
            checks.check_likelihood(likelihood)
            if noise is not None:
                raise ValueError("Give noise or likelihood, not both: a likelihood has its own.")
        self.likelihood = likelihood
        self.observe: list[int] | Function
        if observe is None:
            self.observe = list(range(1 if likelihood is None else self.state_dim))
        elif isinstance(observe, (str, list, tuple)):
            names = [observe] if isinstance(observe, str) else observe
            self.by_state(dict.fromkeys(names or [None]), "observe")
            self.observe = [self.state_names.index(name) for name in names]
        else:
            self.observe = checked_function(observe, "observe")
        self._observes_all = observe is None and likelihood is not None

    def _number(
        self,
        value: Any,
        name: str,
        read: Callable[[Any, str], Quantity] = variance,
        arguments: str = "x, u, p",
    ) -> Quantity:
        """A function is kept by that name, and leaves a zero in its place."""
        if not callable(value):
            return read(value, name)
        self.functions = {**self.functions, name: checked_function(value, name, arguments)}
        return 0.0

    def _example(
        self, first: dict[str, Quantity], given: dict[str, Quantity], outputs: int = 0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """x, u and the parameters, with a count of rows that a wrong axis cannot pass for."""
        x = starts_of(first.values()).repeat(2 * len(first) + self.input_dim + outputs + 5, 1)
        return x, x.new_ones(len(x), self.input_dim), starts_of(given.values())

    def _check_functions(self, x: Tensor, u: Tensor, parameters: Tensor) -> None:
        for name in self.functions:
            self._checked_call(name, x, u, parameters)

    def _count_outputs(self, x: Tensor, u: Tensor, parameters: Tensor) -> int:
        if isinstance(self.likelihood, nn.Module):
            self.likelihood.double()
        self._checked_call("derivative", x, u, parameters)
        seen = self._checked_call("observe", x, u, parameters)
        self._seen = seen.shape[1]
        if (likelihood := self.likelihood) is None:
            return self._seen
        direct = describe(likelihood).shows_states
        example = checks.example_output(
            likelihood, seen[0].to(next(likelihood.parameters(), seen).device), self.input_dim
        )
        outputs = (example.batch_shape + example.event_shape)[-1]
        if direct and not self._observes_all and likelihood.output_dim != self._seen:
            raise ValueError(
                f"observe gives {self._seen} values. Give the likelihood output_dim={self._seen}."
            )
        return outputs

    def _noises(self, noise: Any, outputs: int) -> dict[str, Quantity]:
        noise = noise.tolist() if isinstance(noise, (np.ndarray, Tensor)) else noise
        if noise is None:
            noise = Positive(1.0) if self.likelihood is None else 0.0
        noise = self._number(noise, "noise") if callable(noise) else noise
        listed = list(noise) if isinstance(noise, Sequence) else [noise] * outputs
        if len(listed) != outputs:
            raise ValueError(f"noise has {len(listed)} entries. Give one, or {outputs}.")
        names = ["noise"] if outputs == 1 else [f"noise[{i}]" for i in range(outputs)]
        if taken := {*names} & {*self.state_names, *self.parameter_names}:
            raise ValueError(f"The name {taken.pop()!r} is taken by y's noise. Choose another.")
        return {name: self._number(given, name) for name, given in zip(names, listed, strict=True)}

    def by_state(self, given: Any, what: str) -> Mapping[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                f"{what} must be a dict by state, such as {{{self.state_names[0]!r}: …}}."
            )
        if odd := [name for name in given or () if name not in self.state_names]:
            raise ValueError(f"{what} names {odd}, but the states are {list(self.state_names)}.")
        return given or {}

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Physics:
        with plain_modes():
            moved = fn(self.like.double())
            require_supported(fn(self.like.float()).device)
            if moved.dtype != torch.float64:
                raise ValueError("A Physics model needs float64. Leave it in that dtype.")
            super()._apply(fn, *args, **kwargs)
            follow_dtype(self, fn)
        return self
