"""The likelihood of a physical model on a record, over one vector of all its numbers."""

from __future__ import annotations

from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.numba.backend import COMPILED
from torchgpssm.compiled import step_control
from torchgpssm.data.record import Record
from torchgpssm.data.residuals import correlations, grow_with, persistence
from torchgpssm.direct.batched import Batched, Examples, Function
from torchgpssm.direct.filter import Filter, Innovations
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.updates import Parametric
from torchgpssm.direct.variables import Variable, Variables, of_parameters
from torchgpssm.model.free import Free, Positive
from torchgpssm.physics.each import like_experiments
from torchgpssm.physics.equations import Equations, spans
from torchgpssm.physics.integrator import STRICT, TOLERANCE, Integration, Integrator
from torchgpssm.physics.model import Physics
from torchgpssm.physics.switches import Switching

# Of y's spread: the least noise, which keeps the likelihood of exact data finite.
LEAST_NOISE = 1e-6
# Of y's variance, where a noise starts that the user left open.
FIRST_NOISE = 0.01
# Steps in one row. Trial parameters get so many, and ten times what the last good ones took.
_LEAST_BUDGET = 500.0
# Errors so many times as large at high levels as at low can put a standard error off by a quarter.
_UNEVEN = 2.0


class Added(NamedTuple):
    """Noise that the model does not have. With it a filter follows y under any parameters."""

    process: Array  # (D,) variances per unit of time
    noise: Array  # (P,)
    initial: Array  # (D,)


class PhysicalLikelihood:
    """Its `variables` are in the order of `equations.Theta`, and end in each experiment's own.

    Args:
        local_values: (experiments, ·) of the quantities `of_each`, and then the first states.

    Attributes:
        point: (p,) the model's present values.
        rows: (T, 2U + 1) of `equations.spans`.
        doses: as `Equations.doses`. None was given before an experiment's first row.
        interval: the usual one between rows.
        first: `Equations.first`.
        persistence: as an `Objective` has it.
    """

    def __init__(self, model: Physics, record: Record, local_values: Tensor | None = None) -> None:
        self.model, self.equations, self.experiments = model, Equations(model), len(record.lengths)
        self.compiled = backend_of(model) is COMPILED
        self.y_scale = as_array(record.moments()[1])
        self.variables = _variables(self.equations, self.experiments, self.y_scale)
        terms, size = self.equations.terms.values(), model.state_dim
        self._whiteners = [as_array(term.whitener()) for term in terms]
        further = [*self.equations.of_likelihood.flat(), *(term.weights for term in terms)]
        theta = as_array(torch.cat([part.flatten() for part in (model.values[:-size], *further)]))
        self._is_each, each = np.zeros(len(theta), bool), model.of_each
        self._is_each[[i for i, name in enumerate(model.quantities) if name in each]] = True
        local = np.tile(
            np.append(theta[self._is_each], as_array(model.values[-size:])), self.experiments
        )
        local = local if local_values is None else as_array(local_values)
        values = np.append(theta[~self._is_each], local)
        # A module's parameters are coordinates already.
        self._is_raw = self.variables.block("likelihood")
        self.point = np.where(self._is_raw, values, self.variables.bounds.points(values))
        near, x = (self.tensor(part[0, 0]) for part in self._values(self.point[None]))
        self.doses = self.equations.doses(Examples.near(x, record.u, near))
        self._take(record)
        lengths = as_array(self.rows[:, -1])
        self.interval = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        x = self.equations.first(x[None], self.rows[:1], near)[0]
        self._example, self.examples = (x, near), Examples.near(x, self.rows, near)
        self.first = Batched.of(self.equations.first, self.examples if self.compiled else None)
        switching = self.equations.switching(self.examples)
        field = self.equations.field(switching)
        self.integrator = Integrator(
            field, model.hold == "linear", self.examples if self.compiled else None
        )
        roughest = self.interval / step_control.ROUGH_STEPS * (switching is Switching.JUMPS)
        # What the fit saw at its own rows, such as a smooth pulse, no prediction then steps over.
        self.rules = STRICT._replace(roughest=roughest, longest=float(lengths.max()) or np.inf)
        self.budget = _LEAST_BUDGET
        self.persistence = 1.0

    def on(self, record: Record) -> PhysicalLikelihood:
        """The same for the first rows of its record. Its variables are the first of these."""
        other, count, variables = copy(self), len(record.lengths), self.variables
        listed = variables.listed[: variables.shared + count * variables.local]
        other.experiments, other.variables = count, Variables(listed, count, variables.local)
        other.point, other._is_raw = self.point[: len(listed)], self._is_raw[: len(listed)]
        other._take(record)
        other._filters = {
            key: known.over(record, other.rows) for key, known in self._filters.items()
        }
        return other

    @property
    def is_noisy(self) -> bool:
        return self.model.has_process_noise or bool(self.model.initial_variance.any())

    @property
    def obstacle(self) -> str | None:
        """Why it runs in torch on the compiled back end."""
        usual = self._filter_with(None)
        first = self.first.obstacle if self.model.first_functions else None
        return self.integrator.obstacle(self.is_noisy) or usual.obstacle or first

    def theta(self, points: Array, added: Added | None = None) -> tuple[Tensor, Tensor]:
        """For points (L, p): θ (L, 1 or experiments, ·), and first states (L, experiments, D)."""
        theta, first = map(self.tensor, self._values(points, added))
        if self.model.first_functions:
            rows = self.rows[self.record.starts].repeat(len(points), 1)
            by_row = theta.expand(-1, self.experiments, -1).flatten(0, 1)
            first = self.first(first.flatten(0, 1), rows, by_row).view_as(first)
        return theta, first

    def theta_of_new_data(self, points: Array) -> Tensor:
        """(L, ·) for the best point and then draws.

        Where each experiment has its own value, the best has their mean, and the draws also have
        their spread.
        """
        if count := int(self._is_each.sum()):
            start, points = self.variables.shared, points.copy()
            local = points[:, start:].reshape(len(points), self.experiments, -1)[..., :count]
            places = np.arange(start, start + count)
            points[:, places] = like_experiments(local, self.variables.bounds[places])
        return self.tensor(self._values(points)[0][:, 0])

    def new_filter(self, noisy: bool, exact: bool, confine: Function | None = None) -> Filter:
        """With `exact`, it uses the likelihood's own density, and not its moments."""
        densities = self.equations.log_densities if exact else None
        model = Parametric(
            self.equations.observe, self.integrator.field.jump, None, densities, confine
        )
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
        variances = self.model.initial_variance + (self.tensor(added.initial) if added else 0)
        theta, first = self.theta(points, added)
        integration = integration or self._integration(tolerance, self.budget)
        return self._filter_with(added).run(theta, first, variances.diag(), keep, integration)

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
        is_diffuse = self.model.has_process_noise and added is None and self._explained.any()
        return Objective(
            self.variables,
            partial(self.run, added=added, tolerance=tolerance),
            self.record,
            (bool(added) or self.equations.is_gaussian)
            and not self._filter_with(added).is_volatile,
            self._without_first_variances if is_diffuse else None,
            persistence=self.persistence,
            is_one_sided=tolerance > TOLERANCE or bool(self.equations.terms),
        )

    def has_correlated_residuals(self, found: Innovations) -> bool:
        """In the first lane."""
        record = self.record
        residuals = self.tensor(found.errors[..., 0] / np.sqrt(found.variances[..., 0]))
        experiment, residuals = record.first.cumsum(0), residuals.where(record.observed, torch.nan)
        if not self._has_errors(found).any():
            return False
        return correlations(residuals, record.u[:, :0], experiment).coloured_output() is not None

    def outputs_with_growing_errors(self, found: Innovations) -> list[int]:
        """In the first lane, under a constant noise: those whose errors grow with their level."""
        if self.model.likelihood is not None or self.model.has_noise_function:
            return []
        y, observed, growing = as_array(self.record.y), as_array(self.record.observed), []
        for i in np.flatnonzero(self._has_errors(found)).tolist():
            errors, variances = (part[observed[:, i], i, 0] for part in found[:2])
            level, scaled = np.abs(y[observed[:, i], i] - errors), errors / np.sqrt(variances)
            if grow_with(scaled, level):
                low, high = (half.std() for half in np.array_split(scaled[level.argsort()], 2))
                growing += [i] if high > _UNEVEN * low else []
        return growing

    def persistence_at(self, point: Array) -> float:
        """Of the residuals there; 1 if their correlation may be chance."""
        found = self.run(point[None], integration=self.unbudgeted())
        if not np.isfinite(found.losses).all() or not self.has_correlated_residuals(found):
            return 1.0
        return persistence(found.errors[..., 0] / np.sqrt(found.variances[..., 0]))

    @torch.no_grad()
    def adopt(self, point: Array) -> Tensor:
        """Give the model this point. Returns the `local_values`."""
        theta, first = (part[0] for part in self._split(point[None]))
        if self.model.first_functions:
            first = as_array(self.theta(point[None])[1][0])
        parts = self.equations.split_array(theta.mean(0))
        self.model.values.copy_(
            self.tensor(
                np.concatenate([parts.parameters, parts.process_noise, parts.noise, first.mean(0)])
            )
        )
        self.model.substep.fill_(float(self.rows[:, -1].max()) or 1.0)
        self.equations.of_likelihood.assign(self.tensor(parts.likelihood))
        terms = self.equations.terms.values()
        for term, weights in zip(terms, self._by_term(parts.coefficients), strict=True):
            term.weights.copy_(self.tensor(weights))
        each = np.broadcast_to(theta, (self.experiments, theta.shape[1]))[:, self._is_each]
        return self.tensor(np.hstack([each, first]))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.model.like.device)

    def _has_errors(self, found: Innovations) -> Flags:
        """(P,). Those as small as the integrator's are smooth, and are nothing to mend."""
        return found.errors[..., 0].std(0) > 1e-4 * self.y_scale

    def _split(self, points: Array) -> tuple[Array, Array]:
        """The numbers as `theta` lays them out."""
        values = np.where(self._is_raw, points, self.variables.bounds.values(points))
        shared, local = np.split(values, [self.variables.shared], 1)
        local = local.reshape(len(points), self.experiments, -1)
        each, first = np.split(local, [self._is_each.sum()], 2)
        theta = np.empty((len(points), self.experiments if each.size else 1, len(self._is_each)))
        theta[..., ~self._is_each], theta[..., self._is_each] = (
            shared[:, None],
            each[:, : theta.shape[1]],
        )
        return theta, first.copy()

    def _values(self, points: Array, added: Added | None = None) -> tuple[Array, Array]:
        """As `theta`, but for the first states that are functions."""
        theta, first = self._split(points)
        parts = self.equations.split_array(theta)
        if self.model.likelihood is None:
            parts.noise[:] += (LEAST_NOISE * self.y_scale) ** 2
        if added is not None:
            parts.process_noise[:] += added.process
            parts.noise[:] += added.noise
        for weights, whitener in zip(
            self._by_term(parts.coefficients), self._whiteners, strict=True
        ):
            weights[:] = (weights[:, 0] @ whitener)[:, None]
        return theta, first

    def _by_term(self, weights: Array) -> list[Array]:
        return np.split(
            weights, np.cumsum([len(whitener) for whitener in self._whiteners], dtype=int), -1
        )[:-1]

    def _integration(self, tolerance: float, budget: float) -> Integration:
        rules = self.rules._replace(tolerance=tolerance, budget=min(budget, STRICT.budget))
        return Integration(self.integrator, rules, torch.zeros_like(self.model.initial_variance))

    def _filter_with(self, added: Added | None) -> Filter:
        noisy = self.is_noisy or bool(added and added.process.any())
        return self._filter(noisy, not (added or self.equations.is_gaussian))

    def _filter(self, noisy: bool, exact: bool) -> Filter:
        if (noisy, exact) not in self._filters:
            self._filters[noisy, exact] = self.new_filter(noisy, exact)
        return self._filters[noisy, exact]

    def _take(self, record: Record) -> None:
        delays, starts = self.model.input_delays, record.starts[record.first.cumsum(0) - 1]
        age = torch.arange(len(record), device=starts.device) - starts
        is_invented = self.doses & (age[:, None] < starts.new_tensor(delays))
        u = record.delayed(delays).u.masked_fill(is_invented, 0.0)
        self.record, self.rows = record, spans(u, record.drive)
        # Nothing follows an experiment's last row, so its span is that of the row before.
        last = np.cumsum(record.lengths) - 1
        self.rows[last, -1] = record.drive[last, -1]
        self._filters: dict[tuple[bool, bool], Filter] = {}
        vars(self).pop("_explained", None)

    @cached_property
    def _explained(self) -> Flags:
        """(experiments, P) the first readings that the learned numbers can all meet exactly."""
        variables, count = self.variables, self.experiments
        width = variables.shared + variables.local
        moves = variables.lanes(np.eye(width)) * variables.sizes(self.point) * variables.free
        theta, first = self.theta(
            self.point + np.vstack([0 * self.point, moves / 10, 0 * self.point])
        )
        first[-1] += self.model.initial_variance.sqrt()
        rows = self.rows[self.record.starts].repeat(len(first), 1)
        given = first.flatten(0, 1), rows, theta.expand(-1, count, -1).flatten(0, 1)
        moments = Batched.of(self.equations.observe, None)(*given)[:, : len(self.y_scale)]
        means = as_array(moments).reshape(len(first), count, -1)
        is_moved = (means[1:] != means[0]) & as_array(self.record.observed[self.record.starts])
        shared, local = np.split(is_moved[:-1] & ~is_moved[-1], [variables.shared])
        # What an experiment's own numbers cannot meet takes one of the shared ones.
        left = shared.any(0) & ~local.any(0)
        return local.any(0) | (left & (left.sum(0) <= shared.any(1).sum(0)))

    @np.errstate(all="ignore")
    def _without_first_variances(self, found: Innovations) -> None:
        """A first reading that is met exactly rewards a noise of zero without limit.

        As in a diffuse likelihood, its variance then does not count.
        """
        rows = self.record.offsets
        relative = found.variances[rows] / self.y_scale[:, None] ** 2
        found.losses[rows] += (np.log1p(1 / relative) * self._explained[..., None]).sum(1) / 2


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().copy()


def _variables(equations: Equations, experiments: int, y_scale: Array) -> Variables:
    model, noise = equations.model, FIRST_NOISE * y_scale**2
    blocks = np.repeat(["parameter", "process noise", "noise", "state"], model.sizes).tolist()
    left_open, named, of_variances = iter(noise), [], model.variance_parameters
    for (name, given), block in zip(model.quantities.items(), blocks, strict=True):
        if block == "noise" and model.learns_noise_from_data:
            given = Positive(next(left_open))
        kind = "variance parameter" if name in of_variances else block
        named.append(
            Variable(name, kind, given if isinstance(given, Free) else None, "noise" in block)
        )
    local_names = {*model.of_each, *model.state_names}
    local, found = (
        [v for v in named if (v.name in local_names) == is_local] for is_local in (True, False)
    )
    found += of_parameters(equations.of_likelihood.named, "likelihood", model.likelihood, noise)
    for state, term in equations.terms.items():
        found += [Variable(model.state_names[state], "weight", Free(0.0))] * len(term.weights)
    for i in range(experiments):
        found += [s._replace(name=f"{s.name}[{i}]") if experiments > 1 else s for s in local]
    return Variables(found, experiments, len(local))
