"""What the information at an optimum says: standard errors, and what the data cannot tell."""

from functools import cached_property

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.direct.information import Information
from torchgpssm.direct.objective import Objective

# How many times the others inflate a variance: beyond all doubt, and enough to be the cause.
_SINGULAR, _TANGLED = 1e8, 1e3
# With less information, a logarithm's error is over 3, and its curvature says nothing of it.
_RESOLVED = 0.1
# In nats over none: a GP that has found something.
_CLEAR_EVIDENCE = 3.0


class Curvature:
    """At the optimum `point` (p,) of an objective whose variables are all free.

    Attributes:
        is_resolved: (p,). The others, as on a bound, count as fixed in these errors.
        freedom, inflation: n − p and n / (n − p), if the noise is learned. The noise that fits best
            is too small by the share of y that the variables explain.
    """

    def __init__(self, objective: Objective, point: Array, information: Information) -> None:
        self.objective, self.point, self.information = objective, point, information
        self.variables = variables = objective.variables
        self.is_weight, self.diagonal = variables.block("weight"), information.diagonal()
        self.is_resolved = ~variables.bounds.bounded | (self.diagonal >= _RESOLVED)
        self.covariance = information.inverse(self.is_resolved)
        explained = np.where(self.is_weight, (1 - self.covariance.variances()).clip(0), 1.0)
        of_variances = variables.block("variance parameter")
        count = explained[self.is_resolved & ~variables.is_noise & ~of_variances].sum()
        of_y, values = variables.is_noise & np.char.startswith(variables.names, "noise"), np.inf
        if (of_y | of_variances).any():
            values = float(objective.record.observed.sum())
        self.freedom = max(values - count, 1.0)
        self.inflation = values / self.freedom if values < np.inf else 1.0

    @property
    def noise_shift(self) -> Array:
        """(p,) the `inflation` of the noises' variances, in their coordinates."""
        variables = self.variables
        return np.log(self.inflation) * (
            variables.is_noise & (variables.bounds.pairs == (0, np.inf)).all(1)
        )

    @cached_property
    def errors(self) -> Array:
        """(p,) of the coordinates; infinite for those that the data cannot part from others."""
        errors = np.sqrt(self.inflation * self.covariance.variances())
        return np.where(self.tangled[0], np.inf, errors)

    @cached_property
    def sizes(self) -> Array:
        return self.variables.sizes(self.point, self.errors)

    @cached_property
    def tangled(self) -> tuple[Flags, Flags]:
        """(p,) those that the data cannot part from others: at all, and in practice."""
        variances = self.covariance.variances()
        ratios = np.where(self.diagonal > 0, self.diagonal * variances, np.inf)
        ratios = np.where(self.is_resolved & ~self.is_weight, ratios, 0)
        is_large = variances > self.variables.sizes(self.point) ** 2
        return ratios > _SINGULAR, (ratios > _TANGLED) & is_large

    @cached_property
    def found_terms(self) -> list[str]:
        """The GPs whose evidence is clear, by Savage and Dickey's ratio."""
        found = []
        for name in dict.fromkeys(self.variables.names[self.is_weight].tolist()):
            weights, matrix = self.point[self.weights_of(name)], self.of_weights(name)
            gain = weights @ np.linalg.solve(matrix, weights) + np.linalg.slogdet(matrix)[1]
            if gain / 2 > _CLEAR_EVIDENCE:
                found.append(name)
        return found

    @property
    def stood_in_for(self) -> Flags:
        """(p,) the parameters that a GP, which found something, makes thrice as uncertain."""
        if not self.found_terms:
            return np.zeros(len(self.point), bool)
        held = self.information.inverse(self.is_resolved & ~self.is_weight).variances()
        variances = self.covariance.variances()
        is_large = variances > (0.01 * self.variables.sizes(self.point)) ** 2
        return self.variables.block("parameter") & (variances > 9 * held) & is_large

    def weights_of(self, name: str) -> Flags:
        return self.is_weight & (self.variables.names == name)

    def of_weights(self, name: str) -> Array:
        """The covariance of one GP's weights."""
        return self.covariance.matrix(self.weights_of(name))


def whitened(white: Array) -> Array:
    """Normal draws (..., n, d), changed as little as gives them a mean square of exactly I."""
    left, _, right = np.linalg.svd(white, full_matrices=False)
    return left @ right * max(white.shape[-2:]) ** 0.5
