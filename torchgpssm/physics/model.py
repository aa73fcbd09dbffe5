"""A model in continuous time, written as differential equations with named parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchgpssm.arguments import whole_number
from torchgpssm.data.record import join
from torchgpssm.errors import warn
from torchgpssm.model import checks
from torchgpssm.model.base import Dynamics
from torchgpssm.model.free import Free, Positive
from torchgpssm.model.hyperparameters import follow_dtype, named_values
from torchgpssm.model.likelihoods import FunctionLikelihood
from torchgpssm.model.user_functions import (
    FiniteSlopes,
    TooLong,
    device_of,
    mixes_rows,
    mixing_message,
)
from torchgpssm.modes import guarded, plain_modes, renew_inference_tensors, require_supported
from torchgpssm.physics.terms import UnknownTerm

Quantity = float | Free
Function = Callable[[Tensor, Tensor, Any], Tensor]
HOLDS = ("constant", "linear")


class Parameters:
    """The `p` of a user's function: scalar tensors, as attributes or by key."""

    def __init__(self, names: Iterable[str], values: Tensor) -> None:
        vars(self).update((name, values[i]) for i, name in enumerate(names))

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(f"p has no parameter {name!r}. It has {list(vars(self))}.")

    def __getitem__(self, name: str) -> Tensor:
        return getattr(self, name)


class Physics(Dynamics):
    """dx/dt = derivative(x, u, p) + any unknown term + process noise, and y = observe(x) + noise.

    A plain number is fixed, and a `Free` or `Positive` one is learned.

    Args:
        derivative: from x (..., D), u (..., input_dim) and the parameters p, each a scalar tensor
            such as `p.mass`, to dx/dt (..., D).
        states: their names in order, and their values at an experiment's first row.
        observe: names of states, or a function of (x, u, p). None is the first state.
        process_noise: by state, a variance per unit of time. Other states have none.
        noise: the variance of y's noise, or one for each output. None learns them.
        likelihood: in place of `noise`, a module as for a `GPSSM`. Its x is what `observe` gives,
            or all the states if that is None.
        initial_variance: of the first states about their values: a number, or one for each by name.
        hold: u between two rows is "constant", or "linear" from one to the next.
        unknown: by state, the kernel on [x, u] of a GP that is added to its derivative. None is a
            scaled ARD Matérn 5/2.
        input_delay, backend: as for a `GPSSM`. The delay is in rows.

    Attributes:
        values: of all the `quantities`, which are the parameters, each state's process noise, each
            output's noise and the first states. A fit sets them.
        substep: the longest interval between rows in the last fit, which no step passed.
    """

    continuous = True
    substep: Tensor
    initial_variance: Tensor
    _row_by_row: tuple[str, ...] = ()  # the functions whose rows would affect each other

    def __init__(
        self,
        derivative: Function,
        states: Mapping[str, Quantity],
        parameters: Mapping[str, Quantity] | None = None,
        *,
        input_dim: int = 0,
        observe: str | Sequence[str] | Function | None = None,
        process_noise: Mapping[str, Quantity] | None = None,
        noise: Quantity | Sequence[Quantity] | None = None,
        likelihood: nn.Module | None = None,
        initial_variance: float | Mapping[str, float] = 0.0,
        hold: str = "constant",
        unknown: Mapping[str, Kernel | None] | None = None,
        input_delay: int | Sequence[int] = 0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        first, given = _named(states, "states"), _named(parameters or {}, "parameters")
        if not first or (shared := first.keys() & given.keys()):
            raise ValueError(
                f"{sorted(shared)} are both states and parameters. Rename one."
                if first
                else "states is empty. Give each state's name and its first value."
            )
        if hold not in HOLDS:
            raise ValueError(f"hold must be one of {HOLDS}, got {hold!r}.")
        self.state_names, self.parameter_names, self.hold = tuple(first), tuple(given), hold
        self.state_dim = whole_number(len(first), "state_dim", 1)
        self.input_dim = whole_number(input_dim, "input_dim", 0)
        self.input_delay = input_delay
        self.derivative = _checked_function(derivative, "derivative")
        self._set_observation(observe, likelihood, noise)

        outputs = self._count_outputs(first, given)
        noises = _named(self._by_state(process_noise, "process_noise"), "process_noise")
        self.quantities: dict[str, Quantity] = {
            **given,
            **{f"process_noise[{s}]": _variance(noises.get(s, 0.0), s) for s in first},
            **self._noises(noise, outputs),
            **first,
        }
        self.sizes = (len(given), len(first), outputs, len(first))
        self.values = nn.Parameter(_starts(self.quantities))
        if not isinstance(initial_variance, Mapping):
            initial_variance = dict.fromkeys(first, initial_variance)
        variances = self._by_state(initial_variance, "initial_variance")
        each = {s: _variance(float(variances.get(s, 0.0)), "initial_variance") for s in first}
        self.register_buffer("initial_variance", _starts(each))
        self.register_buffer("substep", torch.zeros((), dtype=torch.float64))
        kernels, width = self._by_state(unknown, "unknown"), self.state_dim + self.input_dim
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
    def is_fitted(self) -> bool:
        return bool(self.substep)

    @property
    def terms(self) -> list[UnknownTerm]:
        return [term for term in self.unknown if isinstance(term, UnknownTerm)]

    @property
    def has_process_noise(self) -> bool:
        return any(self.quantities[f"process_noise[{name}]"] for name in self.state_names)

    @guarded
    def hyperparameters(self) -> dict[str, Tensor]:
        """Copies of all the numbers by name, but for noises that the model does not have."""
        own = zip(self.quantities.items(), self.values.detach().clone(), strict=True)
        found = {name: value for (name, given), value in own if given or "noise" not in name}
        return found | {k: v for k, v in named_values(self).items() if k != "values"}

    def slopes(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """The user's dx/dt (n, D) at x (n, D), u (n, U) and parameters (p,)."""
        return self._call("derivative", x, u, parameters, self.state_dim)

    def observed(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """What `observe` gives, (n, ·)."""
        if not callable(self.observe):
            return x[:, self.observe]
        return self._call("observe", x, u, parameters, None)

    def _call(
        self, name: str, x: Tensor, u: Tensor, parameters: Tensor, width: int | None
    ) -> Tensor:
        """The function gets copies, which it may change in place."""
        if name in self._row_by_row and len(x) > 1:
            rows = zip(x.split(1), u.split(1), strict=True)
            return torch.cat([self._call(name, *row, parameters, width) for row in rows])
        p = Parameters(self.parameter_names, parameters.clone())
        with FiniteSlopes() if torch.is_grad_enabled() else nullcontext():
            value = getattr(self, name)(x.clone(), u.clone(), p)
        return _as_rows(value, x, name, width)

    def user_functions(self) -> list[Callable[[Tensor], Tensor]]:
        given = (self.state_dim, self.values.detach())
        return [partial(_of_z, function, *given) for function in (self.slopes, self.observed)]

    def declared(self) -> dict[str, Any]:
        given = self.quantities.items()
        bounds = {k: list(v.bounds) if isinstance(v, Free) else "fixed" for k, v in given}
        timing = {"hold": self.hold, "input_delay": list(self.input_delays)}
        return {"names": " ".join(bounds), **bounds, **timing, "on": list(self.unknown_names)}

    def probe(self, z: Tensor) -> dict[str, Tensor]:
        size = self.state_dim
        z[:, :size] = (z[:, :size] / 15 + 1) * self.values[-size:] + z[:, :size].abs() / 10
        slopes, observed = (function(z) for function in self.user_functions())
        # The states may differ in size by many orders, and each must be compared by itself.
        found = {f"derivative of {name}": slopes[:, i] for i, name in enumerate(self.state_names)}
        found["observation"] = observed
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
            self._by_state(dict.fromkeys(names or [None]), "observe")
            self.observe = [self.state_names.index(name) for name in names]
        else:
            self.observe = _checked_function(observe, "observe")
        self._observes_all = observe is None and likelihood is not None

    def _count_outputs(self, first: dict[str, Quantity], given: dict[str, Quantity]) -> int:
        """By calling the functions, on a count of rows that a wrong axis cannot pass for."""
        x = _starts(first).repeat(2 * len(first) + self.input_dim + 5, 1)
        u, parameters = x.new_ones(len(x), self.input_dim), _starts(given)
        if isinstance(self.likelihood, nn.Module):
            self.likelihood.double()
        try:
            device = device_of(partial(self._both, x, u, parameters))
            x, u, parameters = (values.to(device) for values in (x, u, parameters))
            for name, function in (("derivative", self.slopes), ("observe", self.observed)):
                if mixes_rows(
                    partial(_of_z, function, self.state_dim, parameters), join(x, u), name
                ):
                    warn(f"{mixing_message(name)} Until then it is called row by row.")
                    self._row_by_row += (name,)
            with torch.no_grad():
                seen = self.observed(x, u, parameters)
        except TooLong:
            raise
        except (IndexError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"The model's functions fail on x of shape {tuple(x.shape)} and u of shape "
                f"{tuple(u.shape)}. Check states and input_dim, and index as x[..., i]. {error}"
            ) from error
        self._seen = seen.shape[1]
        if (likelihood := self.likelihood) is None:
            return self._seen
        direct = isinstance(likelihood, FunctionLikelihood) and likelihood.function is None
        example = checks.example_output(
            likelihood, seen[0].to(next(likelihood.parameters(), seen).device), self.input_dim
        )
        outputs = (example.batch_shape + example.event_shape)[-1]
        if direct and not self._observes_all and likelihood.output_dim != self._seen:
            raise ValueError(
                f"observe gives {self._seen} values. Give the likelihood output_dim={self._seen}."
            )
        return outputs

    def _both(self, x: Tensor, u: Tensor, parameters: Tensor) -> object:
        return self.slopes(x, u, parameters), self.observed(x, u, parameters)

    def _noises(self, noise: Any, outputs: int) -> dict[str, Quantity]:
        noise = noise.tolist() if isinstance(noise, (np.ndarray, Tensor)) else noise
        if noise is None:
            noise = Positive(1.0) if self.likelihood is None else 0.0
        listed = list(noise) if isinstance(noise, Sequence) else [noise] * outputs
        if len(listed) != outputs:
            raise ValueError(f"noise has {len(listed)} entries. Give one, or {outputs}.")
        names = ["noise"] if outputs == 1 else [f"noise[{i}]" for i in range(outputs)]
        if taken := {*names} & {*self.state_names, *self.parameter_names}:
            raise ValueError(f"The name {taken.pop()!r} is taken by y's noise. Choose another.")
        named = _named(dict(zip(names, listed, strict=True)), "noise")
        return {name: _variance(value, name) for name, value in named.items()}

    def _by_state(self, given: Any, what: str) -> Mapping[str, Any]:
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
                raise ValueError("A Physics model is fitted by differences, which need float64.")
            super()._apply(fn, *args, **kwargs)
            follow_dtype(self, fn)
        return self


def _of_z(function: Callable[..., Tensor], size: int, parameters: Tensor, z: Tensor) -> Tensor:
    return function(z[:, :size], z[:, size:], parameters)


def _named(given: Any, what: str) -> dict[str, Quantity]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{what} must be a dict from names to numbers, Free or Positive.")
    found = {}
    for name, value in given.items():
        try:
            found[name] = value if isinstance(value, Free) else float(value)
        except (TypeError, ValueError):
            found[name] = math.nan
        if not math.isfinite(_start(found[name])):
            raise ValueError(
                f"{what}[{name!r}] is {value!r}. Give one finite number, Free or Positive."
            )
    return found


def _variance(value: Quantity, name: str) -> Quantity:
    if not (value.bounds[0] if isinstance(value, Free) else value) >= 0:
        raise ValueError(f"The variance of {name} could be negative. Give Positive, or a number.")
    return value


def _start(value: Quantity) -> float:
    return float(value.start) if isinstance(value, Free) else value


def _starts(quantities: Mapping[str, Quantity]) -> Tensor:
    return torch.tensor([_start(value) for value in quantities.values()], dtype=torch.float64)


def _checked_function(function: Any, what: str) -> Function:
    if not callable(function):
        raise TypeError(f"{what} must be a function of (x, u, p), got {function!r}.")
    if isinstance(function, nn.Module) and any(p.requires_grad for p in function.parameters()):
        raise ValueError(
            f"{what} has trainable parameters of its own, which would not be learned. Name them "
            "in parameters=, or freeze them with requires_grad_(False)."
        )
    return function


def _as_rows(value: Any, x: Tensor, what: str, width: int | None) -> Tensor:
    if isinstance(value, Tensor) and value.shape == x.shape[:1] and width in (None, 1):
        return value[:, None]
    if not isinstance(value, Tensor) or value.shape != (len(x), width or value.shape[-1:].numel()):
        raise ValueError(
            f"{what} returned {getattr(value, 'shape', type(value).__name__)}. It must return a "
            f"tensor of shape (..., {width or 'outputs'}), as torch.stack([...], -1) gives."
        )
    return value
