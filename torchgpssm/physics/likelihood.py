"""The likelihood of a physical model on a record, over one vector of all its numbers."""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled import step_control
from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record
from torchgpssm.data.residuals import correlations, persistence
from torchgpssm.direct.batched import Examples, Function
from torchgpssm.direct.filter import Filter, Innovations
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.updates import Parametric
from torchgpssm.direct.variables import Variable, Variables, of_parameters
from torchgpssm.model.free import Free, Positive
from torchgpssm.physics.equations import Equations, spans
from torchgpssm.physics.integrator import STRICT, TOLERANCE, Integration, Integrator
from torchgpssm.physics.model import Physics

# Of y's spread: the least noise, which keeps the likelihood of exact data finite.
_LEAST_NOISE = 1e-6
# Of y's variance, where a noise starts that the user left open.
FIRST_NOISE = 0.01
# Steps in one row. Trial parameters get so many, and ten times what the last good ones took.
_LEAST_BUDGET = 500.0


class Added(NamedTuple):
    """Noise that the model does not have. With it a filter follows y under any parameters."""

    process: Array  # (D,) variances per unit of time
    noise: Array  # (P,)
    initial: Array  # (D,)


class PhysicalLikelihood:
    """Its `variables` are in the order of `equations.Theta`, and end in each experiment's own.

    Attributes:
        point: (p,) the model's present values.
        rows: (T, 2U + 1) of `equations.spans`.
        interval: the usual one between rows.
        persistence: as an `Objective` has it.
    """

    def __init__(self, model: Physics, record: Record, first_states: Tensor | None = None) -> None:
        self.model, self.equations, self.experiments = model, Equations(model), len(record.lengths)
        self.compiled = model.chosen_backend().name == "compiled"
        self.y_scale = as_array(record.moments()[1])
        self.variables = _variables(self.equations, self.experiments, self.y_scale)
        terms, size = self.equations.terms.values(), model.state_dim
        self._whiteners = [as_array(term.whitener()) for term in terms]
        first = (
            model.values[-size:].repeat(self.experiments) if first_states is None else first_states
        )
        own = [*self.equations.own.flat(), *(term.weights for term in terms)]
        values = as_array(
            torch.cat([part.flatten() for part in (model.values[:-size], *own, first)])
        )
        # A module's parameters are coordinates already.
        self._is_raw = self.variables.block("likelihood")
        self.point = np.where(self._is_raw, values, self.variables.bounds.points(values))
        self._take(record)
        lengths = as_array(self.rows[:, -1])
        self.interval = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        theta, first = self.theta(self.point[None])
        self._example = (first[0, 0], theta[0])
        self.examples = Examples.near(first[0, 0], self.rows, theta[0])
        field = self.equations.field(self.examples)
        self.integrator = Integrator(
            field, model.hold == "linear", self.examples if self.compiled else None
        )
        roughest = self.interval / step_control.ROUGH_STEPS if field.switches else 0.0
        self.rules, self.budget = STRICT._replace(roughest=roughest), _LEAST_BUDGET
        self.persistence = 1.0

    def on(self, record: Record) -> PhysicalLikelihood:
        """The same for the first rows of its record. Its variables are the first of these."""
        other, count, variables = copy(self), len(record.lengths), self.variables
        listed = variables.listed[: variables.shared + count * variables.local]
        other.experiments, other.variables = count, Variables(listed, count, variables.local)
        other.point, other._is_raw = self.point[: len(listed)], self._is_raw[: len(listed)]
        other._take(record)
        other._filters = {key: own.over(record, other.rows) for key, own in self._filters.items()}
        return other

    @property
    def is_noisy(self) -> bool:
        return self.model.has_process_noise or bool(self.model.initial_variance.any())

    @property
    def obstacle(self) -> str | None:
        """Why it runs in torch on the compiled back end."""
        own = self._filter(self.is_noisy, not self.equations.is_gaussian)
        return self.integrator.obstacle(self.is_noisy) or own.obstacle

    def theta(self, points: Array, added: Added | None = None) -> tuple[Tensor, Tensor]:
        """For points (L, p): `Equations`' θ, and the first states (L, experiments, D)."""
        values = np.where(self._is_raw, points, self.variables.bounds.values(points))
        theta, first = np.split(values, [self.variables.shared], 1)
        parts = self.equations.split_array(theta)
        if self.model.likelihood is None:
            parts.noise[:] += (_LEAST_NOISE * self.y_scale) ** 2
        if added is not None:
            parts.process_noise[:] += added.process
            parts.noise[:] += added.noise
        for own, whitener in zip(self._by_term(parts.coefficients), self._whiteners, strict=True):
            own[:] = own @ whitener
        return self.tensor(theta), self.tensor(first.reshape(len(points), self.experiments, -1))

    def new_filter(self, noisy: bool, exact: bool, confine: Function | None = None) -> Filter:
        """With `exact`, it uses the likelihood's own density, and not its moments."""
        densities = self.equations.log_densities if exact else None
        model = Parametric(self.equations.observe, None, None, densities, confine)
        return Filter(model, noisy, self.record, self.rows, self._example, self.compiled)

    def run(
        self,
        points: Array,
        keep: int = 0,
        added: Added | None = None,
        tolerance: float = TOLERANCE,
        integration: Integration | None = None,
    ) -> Innovations:
        """`Filter.run`. A lane that needs more steps than the budget turns NaN."""
        noisy = self.is_noisy or bool(added and added.process.any())
        variances = self.model.initial_variance + (self.tensor(added.initial) if added else 0)
        theta, first = self.theta(points, added)
        integration = integration or self._integration(tolerance, self.budget)
        on = self._filter(noisy, not (added or self.equations.is_gaussian))
        return on.run(theta[:, None], first, variances.diag(), keep, integration)

    def unbudgeted(self) -> Integration:
        return self._integration(TOLERANCE, STRICT.budget)

    def tried(self, point: Array) -> Integration:
        """Run with no budget but the limit, and set the budget by the steps that this took."""
        integration = self.unbudgeted()
        self.run(point[None], integration=integration)
        if integration.control[step_control.FAILURE] != step_control.TOO_MANY:
            self.budget = _LEAST_BUDGET + 10 * integration.control[step_control.HARDEST]
        return integration

    def objective(self, added: Added | None = None, tolerance: float = TOLERANCE) -> Objective:
        has_no_variance = as_array(self.model.initial_variance) == 0
        is_exact = self.variables.free[-self.model.state_dim :] & has_no_variance
        is_diffuse = self.model.has_process_noise and added is None and is_exact.any()
        return Objective(
            self.variables,
            partial(self.run, added=added, tolerance=tolerance),
            self.record,
            bool(added) or self.equations.is_gaussian,
            self._without_first_variances if is_diffuse else None,
            persistence=self.persistence,
        )

    def has_correlated_residuals(self, found: Innovations) -> bool:
        """In the first lane."""
        record = self.record
        residuals = self.tensor(found.errors[..., 0] / np.sqrt(found.variances[..., 0]))
        experiment, residuals = record.first.cumsum(0), residuals.where(record.observed, torch.nan)
        # Errors as small as the integrator's are smooth, and are nothing to mend.
        if not (found.errors[..., 0].std(0) > 1e-4 * self.y_scale).any():
            return False
        return correlations(residuals, record.u[:, :0], experiment).coloured_output() is not None

    def persistence_at(self, point: Array) -> float:
        """Of the residuals there; 1 if their correlation may be chance."""
        found = self.run(point[None], integration=self.unbudgeted())
        if not np.isfinite(found.losses).all() or not self.has_correlated_residuals(found):
            return 1.0
        return persistence(found.errors[..., 0] / np.sqrt(found.variances[..., 0]))

    @torch.no_grad()
    def adopt(self, point: Array) -> Tensor:
        """Give the model this point. Returns the first states (experiments, D)."""
        values = np.where(self._is_raw, point, self.variables.bounds.values(point))
        theta, first = np.split(values, [self.variables.shared])
        parts, first = self.equations.split_array(theta), first.reshape(self.experiments, -1)
        self.model.values.copy_(
            self.tensor(
                np.concatenate([parts.parameters, parts.process_noise, parts.noise, first.mean(0)])
            )
        )
        self.model.substep.fill_(float(self.rows[:, -1].max()) or 1.0)
        self.equations.own.assign(self.tensor(parts.likelihood))
        terms = self.equations.terms.values()
        for term, weights in zip(terms, self._by_term(parts.coefficients), strict=True):
            term.weights.copy_(self.tensor(weights))
        return self.tensor(first)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.model.like.device)

    def _by_term(self, weights: Array) -> list[Array]:
        return np.split(weights, np.cumsum([len(own) for own in self._whiteners], dtype=int), -1)[
            :-1
        ]

    def _integration(self, tolerance: float, budget: float) -> Integration:
        rules = self.rules._replace(tolerance=tolerance, budget=min(budget, STRICT.budget))
        return Integration(self.integrator, rules, torch.zeros_like(self.model.initial_variance))

    def _filter(self, noisy: bool, exact: bool) -> Filter:
        if (noisy, exact) not in self._filters:
            self._filters[noisy, exact] = self.new_filter(noisy, exact)
        return self._filters[noisy, exact]

    def _take(self, record: Record) -> None:
        starts = record.starts[record.first.cumsum(0) - 1]
        self.record, self.rows = record, spans(record.drive, self.model.input_delays, starts)
        # Nothing follows an experiment's last row, so its span is that of the row before.
        last = np.cumsum(record.lengths) - 1
        self.rows[last, -1] = record.drive[last, -1]
        self._filters: dict[tuple[bool, bool], Filter] = {}

    @np.errstate(all="ignore")
    def _without_first_variances(self, found: Innovations) -> None:
        """A first state with no variance can explain its row exactly, and so reward a noise of
        zero without limit. As in a diffuse likelihood, that row's variance then does not count.
        """
        rows, measured = self.record.offsets, as_array(self.record.observed[self.record.starts])
        relative = found.variances[rows] / self.y_scale[:, None] ** 2
        found.losses[rows] += (np.log1p(1 / relative) * measured[..., None]).sum(1) / 2


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()


def _variables(equations: Equations, experiments: int, y_scale: Array) -> Variables:
    model, noise = equations.model, FIRST_NOISE * y_scale**2
    blocks = np.repeat(["parameter", "process noise", "noise", "state"], model.sizes).tolist()
    left_open, named = iter(noise), []
    for (name, given), block in zip(model.quantities.items(), blocks, strict=True):
        if block == "noise" and model.learns_noise_from_data:
            given = Positive(next(left_open))
        named.append(
            Variable(name, block, given if isinstance(given, Free) else None, "noise" in block)
        )
    states, found = named[-model.state_dim :], named[: -model.state_dim]
    found += of_parameters(equations.own.named, "likelihood", model.likelihood, noise)
    for state, term in equations.terms.items():
        found += [Variable(model.state_names[state], "weight", Free(0.0))] * len(term.weights)
    for i in range(experiments):
        found += [s._replace(name=f"{s.name}[{i}]") if experiments > 1 else s for s in states]
    return Variables(found, experiments, len(states))
