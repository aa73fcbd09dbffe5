"""The likelihood of a physical model on a record, over one vector of all its numbers."""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record
from torchgpssm.direct.batched import Parametric
from torchgpssm.direct.filter import Filter, Filtered
from torchgpssm.direct.scoring import Problem
from torchgpssm.direct.variables import Variable, of_parameters, penalties
from torchgpssm.model.free import Bounds, Free
from torchgpssm.physics.equations import Equations, spans, with_substeps
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.model import Physics

# Of y's spread: the least noise, which keeps the likelihood of exact data finite.
_LEAST_NOISE = 1e-6


class Added(NamedTuple):
    """Noise that the model does not have. With it a filter follows y under any parameters."""

    process: Array  # (D,) variances per unit of time
    noise: Array  # (P,)
    initial: Array  # (D,)


class PhysicalLikelihood:
    """A point holds coordinates of `model.values` but for the first states, the likelihood's
    parameters, the unknown terms' weights, and then each experiment's first states.

    Attributes:
        variables: what each of those is.
        free: False for those that the model fixes.
        substep: the integrator's longest.
    """

    _ready: tuple  # the filter that ran last: what for, itself, and its substeps at each row

    def __init__(self, model: Physics, record: Record, first_states: Tensor | None = None) -> None:
        self.model, self.equations, self.substep = model, Equations(model), float(model.substep)
        self.whole, self.experiments = record, len(record.lengths)
        self.compiled = model.chosen_backend().name == "compiled"
        self.variables = _variables(model, self.equations, self.experiments)
        self.bounds = Bounds([variable.bounds for variable in self.variables])
        self.free = np.array([variable.is_free for variable in self.variables])
        self.kinds = np.array([variable.kind for variable in self.variables])
        self.edges = np.cumsum([0, *self.equations.sizes])
        self.y_scale = _array(record.moments()[1])
        terms, size = self.equations.terms.values(), model.state_dim
        self._whiteners = [_array(term.whitener()) for term in terms]
        first = (
            model.values[-size:].repeat(self.experiments) if first_states is None else first_states
        )
        own = [*self.equations.own.flat(), *(term.weights for term in terms)]
        values = _array(torch.cat([part.flatten() for part in (model.values[:-size], *own, first)]))
        self.point = self.bounds.points(values)
        self.point[self.edges[3] : self.edges[4]] = values[self.edges[3] : self.edges[4]]
        self._filters: dict[tuple[bool, bool], Filter] = {}
        self._take(record)

    def on(self, record: Record) -> PhysicalLikelihood:
        """The same for the first rows of its record."""
        other = copy(self)
        other._take(record)
        return other

    @property
    def is_noisy(self) -> bool:
        return self.model.has_process_noise or bool(self.model.initial_variance.any())

    def theta(self, points: Array, added: Added | None = None) -> tuple[Tensor, Tensor]:
        """For points (L, p): `Equations`' θ, and the first states (L, experiments, D)."""
        values, edges = self.bounds.values(points), self.edges
        values[:, edges[3] : edges[4]] = points[:, edges[3] : edges[4]]
        if self.model.likelihood is None:
            values[:, edges[2] : edges[3]] += (_LEAST_NOISE * self.y_scale) ** 2
        if added is not None:
            values[:, edges[1] : edges[3]] += np.append(added.process, added.noise)
        start = edges[4]
        for whitener in self._whiteners:
            own = values[:, start : (start := start + len(whitener))]
            own[:] = own @ whitener
        theta, first = self.tensor(values).tensor_split([int(edges[5])], 1)
        return theta, first.unflatten(1, (self.experiments, -1))

    def filter(self, noisy: bool, exact: bool = False) -> Filter:
        """With `exact`, its losses are the likelihood's own, and not those of its moments."""
        if (noisy, exact) not in self._filters:
            own, (theta, first) = self.equations, self.theta(self.point[None])
            noise, density = own.noise if noisy else None, own.log_density if exact else None
            example = (first[0, 0], theta[0])
            self._filters[noisy, exact] = Filter(
                Parametric(own.step, noise, own.observe, density),
                self.record,
                with_substeps(self.rows, self.substep),
                example,
                self.compiled,
            )
        return self._filters[noisy, exact]

    def run(self, points: Array, keep: int = 0, added: Added | None = None) -> Filtered:
        """`Filter.run`. Any likelihood is exact where there is no noise on the states."""
        noisy = self.is_noisy or bool(added and added.process.any())
        exact = not (noisy or added or self.equations.is_gaussian)
        if (key := (noisy, exact, self.substep)) != self._ready[0]:
            inputs = with_substeps(self.rows, self.substep)
            repeats = inputs[:, -1].long().cpu().numpy()
            repeats[np.cumsum(self.record.lengths) - 1] = 0
            self._ready = key, self.filter(noisy, exact).over(self.record, inputs), repeats
        variances = self.model.initial_variance + (self.tensor(added.initial) if added else 0)
        _, on, repeats = self._ready
        return on.run(*self.theta(points, added), variances.diag(), repeats, keep)

    def problem(self, added: Added | None = None) -> Problem:
        sizes = 1.0 * (self.bounds.bounded | (self.kinds == "weight"))
        gaussian = self.is_noisy or bool(added) or self.equations.is_gaussian
        penalty = partial(penalties, self.variables, self.bounds, self.model.like)
        return Problem(partial(self._scored, added=added), sizes, penalty, gaussian)

    def flow(self, points: Array, x: Tensor) -> Flow:
        """At points (S, p), for states like x (T, D)."""
        given = (self.theta(points)[0], self.substep, self.rows, x, self.compiled)
        return Flow.of(self.equations, *given)

    @torch.no_grad()
    def adopt(self, point: Array) -> Tensor:
        """Give the model this point. Returns the first states (experiments, D)."""
        values, edges, model = self.tensor(self.bounds.values(point)), self.edges, self.model
        first = values[edges[5] :].view(self.experiments, -1)
        model.values.copy_(torch.cat([values[: edges[3]], first.mean(0)]))
        model.substep.fill_(self.substep)
        self.equations.own.assign(self.tensor(point[edges[3] : edges[4]]))
        start = edges[4]
        for term in self.equations.terms.values():
            term.weights.copy_(values[start : (start := start + len(term.weights))])
        return first

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.model.like.device)

    def _take(self, record: Record) -> None:
        starts = record.starts[record.first.cumsum(0) - 1]
        self.record, self.rows = record, spans(record.drive, self.model.input_delays, starts)
        # Nothing follows an experiment's last row, so its span is that of the row before.
        last = np.cumsum(record.lengths) - 1
        self.rows[last, -1] = record.drive[last, -1]
        self._ready = (None,)

    def _scored(self, points: Array, added: Added | None) -> Filtered:
        """A first state with no variance can explain its row exactly, and so reward a noise of
        zero without limit. As in a diffuse likelihood, that row's variance then does not count.
        """
        found = self.run(points, added=added)
        size = self.model.state_dim
        exact = self.free[-size:] & (_array(self.model.initial_variance) == 0)
        if self.model.has_process_noise and added is None and exact.any():
            rows, measured = self.record.offsets, _array(self.record.observed[self.record.starts])
            relative = found.variances[rows] / self.y_scale[:, None] ** 2
            with np.errstate(all="ignore"):
                reward = np.log1p(1 / relative) * measured[..., None]
            found.losses[rows] += reward.sum(1) / 2
        return found


def _array(values: Tensor) -> Array:
    return values.detach().cpu().numpy().copy()


def _variables(model: Physics, equations: Equations, experiments: int) -> list[Variable]:
    kinds = np.repeat(["parameter", "noise", "noise", "state"], model.sizes)
    named = [
        Variable(name, str(kind), given if isinstance(given, Free) else None)
        for (name, given), kind in zip(model.quantities.items(), kinds, strict=True)
    ]
    states, found = named[-model.state_dim :], named[: -model.state_dim]
    found += of_parameters(equations.own.named, model.likelihood)
    for state, term in equations.terms.items():
        found += [Variable(model.state_names[state], "weight", Free(0.0))] * len(term.weights)
    for i in range(experiments):
        found += [s._replace(name=f"{s.name}[{i}]") if experiments > 1 else s for s in states]
    return found
