"""Calling the functions that a user gives a `Physics`, on rows of x and u."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from torchgpssm.data.record import join
from torchgpssm.errors import warn
from torchgpssm.model.base import Dynamics
from torchgpssm.model.user_functions import (
    FiniteSlopes,
    TooLong,
    device_of,
    mixes_rows,
    mixing_message,
)
from torchgpssm.physics.quantities import Function, Parameters, as_rows, has_no_rows, names_read

# How the names of the functions for variances begin.
VARIANCES = ("noise", "process_noise")


class UserFunctions(Dynamics):
    """Its methods take x (n, D), u (n, U), and a vector that starts with the parameters.

    Attributes:
        observe: a function, or the places of the states that are measured.
        functions: the jump, and those that stand in for a number, by that number's name.
        sizes: how many parameters, process noises, outputs and states there are.
    """

    derivative: Function
    observe: Function | list[int]
    state_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    sizes: tuple[int, int, int, int]
    _row_by_row: tuple[str, ...] = ()  # the functions whose rows would affect each other
    # Pickles of format 4 have none of the following.
    functions: Mapping[str, Function] = MappingProxyType({})
    _rowless: tuple[str, ...] = ()  # the functions that give one result for all rows
    _vectors: Mapping[str, int] = MappingProxyType({})  # as in `Parameters`
    _read_by: Mapping[str, tuple[str, ...]] = MappingProxyType({})  # each function's parameters

    @property
    def has_jump(self) -> bool:
        return "jump" in self.functions

    @property
    def variance_parameters(self) -> set[str]:
        """The entries of the parameters that only the functions for variances read."""
        of_noise, of_others = set[str](), set[str]()
        for function, names in self._read_by.items():
            is_variance = function.startswith(VARIANCES)
            (of_noise if is_variance else of_others).update(names)
        alone = of_noise - of_others
        entries = {f"{name}[{i}]" for name in alone for i in range(self._vectors.get(name, 0))}
        return alone | entries

    def slopes(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """The user's dx/dt (n, D) at x (n, D), u (n, U) and parameters (p,)."""
        return self._call("derivative", x, u, parameters, self.state_dim)

    def observed(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """What `observe` gives, (n, ·)."""
        if not callable(self.observe):
            return x[:, self.observe]
        return self._call("observe", x, u, parameters, None)

    def jumped(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        return self._call("jump", x, u, parameters, self.state_dim)

    def first(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """x (n, D), but for the states whose first values are functions."""
        return self._columns("states", self.state_names, x, x, u, parameters)

    def process_variances(self, given: Tensor, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """(n, D) the `given` ones (D,), but for those that are functions."""
        numbers = given.expand_as(x)
        return self._columns("process_noise", self.state_names, numbers, x, u, parameters)

    def noise_variances(self, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """(n, P) those that are functions, and zero for the others."""
        if "noise" in self.functions:
            return self._call("noise", x, u, parameters, self.sizes[2])
        zeros = torch.zeros_like(x[:, :1]).expand(-1, self.sizes[2])
        return self._columns("noise", range(self.sizes[2]), zeros, x, u, parameters)

    def _columns(
        self, kind: str, names: Sequence[object], numbers: Tensor, x: Tensor, *rest: Tensor
    ) -> Tensor:
        keys = [f"{kind}[{name}]" for name in names]
        if self.functions.keys().isdisjoint(keys):
            return numbers
        pairs = zip(keys, numbers.split(1, 1), strict=True)
        found = [
            self._call(k, x, rest[0], rest[1], 1) if k in self.functions else number
            for k, number in pairs
        ]
        return torch.cat(found, 1)

    def _call(
        self, name: str, x: Tensor, u: Tensor, parameters: Tensor, width: int | None
    ) -> Tensor:
        if name in self._row_by_row and len(x) > 1:
            rows = zip(x.split(1), u.split(1), strict=True)
            return torch.cat([self._call(name, *row, parameters, width) for row in rows])
        value = self._result(name, x, u, parameters)
        if name in self._rowless:
            value = torch.zeros_like(x[:, :1]) + value
        if name == "noise" and isinstance(value, Tensor) and value.shape[1:] in ((), (1,)):
            value = value.reshape(-1, 1).expand(-1, width or 1)  # one variance for all outputs
        return as_rows(value, x, name, width)

    def _result(self, name: str, x: Tensor, u: Tensor, parameters: Tensor) -> Any:
        p = Parameters(self.parameter_names, self._vectors, parameters.clone())
        return self._result_under(name, x, u, p)

    def _result_under(self, name: str, x: Tensor, u: Tensor, p: Parameters) -> Any:
        """The function gets copies, which it may change in place."""
        given = (u.clone(), p) if name.startswith("states") else (x.clone(), u.clone(), p)
        with FiniteSlopes() if torch.is_grad_enabled() else nullcontext():
            return (self.functions[name] if name in self.functions else getattr(self, name))(*given)

    def _of_z(self, name: str, parameters: Tensor, z: Tensor) -> Tensor:
        x, u = z[:, : self.state_dim], z[:, self.state_dim :]
        if name == "observe":
            return self.observed(x, u, parameters)
        width = self.state_dim if name in ("derivative", "jump") else 1
        return self._call(name, x, u, parameters, self.sizes[2] if name == "noise" else width)

    def _checked_call(self, name: str, x: Tensor, u: Tensor, parameters: Tensor) -> Tensor:
        """A function's first call, which finds how it must be called."""
        try:
            device = device_of(partial(self._of_any_shape, name, x, u, parameters))
            x, u, parameters = (values.to(device) for values in (x, u, parameters))
            if name != "observe" or callable(self.observe):
                given = (self.parameter_names, self._vectors, parameters.clone())
                read = names_read(partial(self._result_under, name, x, u), *given)
                self._read_by = {**self._read_by, name: tuple(sorted(read))}
            may_be_rowless = name in self.functions and name != "jump"
            if may_be_rowless and has_no_rows(self._result(name, x, u, parameters), len(x)):
                self._rowless += (name,)
            function = partial(self._of_z, name, parameters)
            if mixes_rows(function, join(x, u), name):
                warn(f"{mixing_message(name)} Until then it is called row by row.")
                self._row_by_row += (name,)
            with torch.no_grad():
                return function(join(x, u))
        except TooLong:
            raise
        except (IndexError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"The model's functions fail on x of shape {tuple(x.shape)} and u of shape "
                f"{tuple(u.shape)}, in {name}. Check states and input_dim, and index as "
                f"x[..., i]. {error}"
            ) from error

    def _of_any_shape(self, name: str, x: Tensor, u: Tensor, parameters: Tensor) -> object:
        is_listed = name == "observe" and not callable(self.observe)
        return x if is_listed else self._result(name, x, u, parameters)
