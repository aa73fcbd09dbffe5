"""What an optimum's information says: errors, what the data cannot tell, and draws."""

from functools import cached_property

import numpy as np
from scipy import stats

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.direct.scoring import Problem
from torchgpssm.direct.variables import Variable
from torchgpssm.model.free import Bounds

# How many times the others inflate a variance: beyond all doubt, and enough to be the cause.
_SINGULAR, _TANGLED = 1e8, 1e3
# In nats over none: a GP that has found something.
_CLEAR_EVIDENCE = 3.0
# A variable with no prior counts in the evidence as if it had one of so many times its size.
_PRIOR_WIDTH = 3.0


class Laplace:
    """The Gaussian about an optimum `point` (p,) of a problem whose `variables` are all free.

    Args:
        measurements: how many values of y there are.
        widening: (p,) for a GP's weights, its variance over the most that it could well be.

    Attributes:
        on_bound: by place, the standard error of each variable that lies on a bound.
    """

    def __init__(
        self,
        problem: Problem,
        point: Array,
        information: Array,
        variables: list[Variable],
        measurements: int,
        widening: Array | None = None,
    ) -> None:
        self.problem, self.point, self.information = problem, point, information
        self.variables, self.bounds = variables, Bounds([own.bounds for own in variables])
        self.kinds = np.array([own.kind for own in variables], str)
        self.values, self.weights = self.bounds.values(point), self.kinds == "weight"
        self.loss = float(problem.losses(point[None])[0])
        self.on_bound = {
            int(i): deviation
            for i in np.flatnonzero(self.bounds.bounded & (information.diagonal() < 0.1))
            if (deviation := self._deviation_from_bound(int(i)))
        }
        self.inside = ~np.isin(np.arange(len(point)), [*self.on_bound])
        self.fitted = _inverse(information, self.inside)
        count = np.isin(self.kinds, ("parameter", "state"))[self.inside].sum()
        count += (1 - self.fitted.diagonal())[self.weights].clip(0).sum()
        learned = any(own.kind == "noise" and own.name.startswith("noise") for own in variables)
        # The noise that fits best is too small by the share of y that the parameters explain.
        self.freedom = max(measurements - count, 1.0) if learned else np.inf
        self.inflation = measurements / self.freedom if learned else 1.0
        self.prior_shares = np.ones(len(point))
        for own in map(self.weights_of, self.found_terms):
            self.prior_shares[own] = 1.0 if widening is None else widening[own]

    @cached_property
    def found_terms(self) -> list[str]:
        """The GPs whose evidence is clear, by Savage and Dickey's ratio."""
        found = []
        for name in dict.fromkeys(own.name for own in self.variables if own.kind == "weight"):
            own = self.weights_of(name)
            weights, covariance = self.point[own], self.fitted[np.ix_(own, own)]
            gain = weights @ np.linalg.solve(covariance, weights) + np.linalg.slogdet(covariance)[1]
            found += [name] * bool(gain / 2 > _CLEAR_EVIDENCE)
        return found

    @cached_property
    def covariance(self) -> Array:
        """(p, p) of the coordinates.

        A GP's fitted size is the least that explains y, so it would have the parameters explain
        all that they can. Their errors allow for one as large as the derivative itself.
        """
        wide = self.information - np.diag(1 - self.prior_shares)
        return self.inflation * _inverse(wide, self.inside)

    @cached_property
    def tangled(self) -> tuple[Flags, Flags]:
        """(p,) those that the data cannot part from others: at all, and in practice."""
        variances = self.fitted.diagonal()
        inflation = np.where(self.information.diagonal() > 0, self.information.diagonal(), np.inf)
        inflation = np.where(self.inside & ~self.weights, inflation * variances.clip(1e-300), 0)
        large = variances > np.where(self.bounds.bounded, 1.0, self.point**2)
        return inflation > _SINGULAR, (inflation > _TANGLED) & large

    @property
    def stood_in_for(self) -> Flags:
        """(p,) the parameters whose errors are mostly the doing of a GP that found something."""
        held = self.inflation * _inverse(self.information, self.inside & ~self.weights).diagonal()
        own = self.covariance.diagonal()
        large = own > 0.05**2 * np.where(self.bounds.bounded, 1.0, self.point**2)
        return (self.kinds == "parameter") & (own > 9 * held) & large & bool(self.found_terms)

    @property
    def log_evidence(self) -> float:
        flat = np.array([not (own.given and own.given.prior) for own in self.variables], bool)
        flat &= ~self.weights
        with np.errstate(divide="ignore"):
            own = np.nan_to_num(self.information.diagonal().clip(0) ** -0.5, posinf=1.0)
        sizes = np.where(self.bounds.bounded, 1.0, np.abs(self.point) + own) * _PRIOR_WIDTH
        given = ~flat & ~self.weights
        sizes = np.where(flat, sizes, 1.0)
        volume = np.linalg.slogdet(self.information * np.outer(sizes, sizes) + np.diag(1.0 * flat))
        slopes = np.log(self.bounds.slopes(self.point)[given] * (2 * np.pi) ** 0.5).sum()
        return float(slopes - self.loss - volume[1] / 2)

    def quantile(self, probability: float) -> float:
        """In standard errors, the half width of a central interval."""
        if not 0 < probability < 1:
            raise ValueError(
                f"probability must be between 0 and 1, such as 0.95, got {probability}."
            )
        return float(stats.t.ppf((1 + probability) / 2, min(self.freedom, 1e9)))

    def deviations(self, pairs: int, moving: Flags, rng: np.random.Generator) -> Array:
        """(2 · pairs, p) from the point, of the `moving` variables given the others.

        The Gaussian is a poor guide far along a flat direction. So a draw's prior is tightened
        until the draw costs about what the curvature says.
        """
        moving, found = moving & self.inside, np.zeros((pairs, len(self.point)))
        if not moving.any():
            return np.vstack([found, found])
        information = self.information[np.ix_(moving, moving)] / self.inflation
        white = whitened(rng.standard_normal((pairs, moving.sum())))
        own = information.diagonal().clip(1e-300) ** -0.5
        sizes = np.where(self.bounds.bounded | self.weights, 1.0, np.abs(self.point))[moving]
        sizes = sizes + np.where(information.diagonal() > 0, own, 1) * (sizes != 1)
        values, vectors = np.linalg.eigh(information * np.outer(sizes, sizes))
        waiting = np.ones(pairs, bool)
        limit = self.loss + self.inflation * ((white**2).sum(1) + 8)
        for tightness in 10.0 ** np.arange(-1, 12):
            steps = np.zeros_like(found)
            steps[:, moving] = sizes * (white / np.sqrt(values.clip(0) + tightness) @ vectors.T)
            ends = self.point + np.vstack([steps[waiting], -steps[waiting]])
            waiting[(tried := np.flatnonzero(waiting))] = ~(
                self.problem.losses(ends).reshape(2, -1).mean(0) < limit[waiting]
            )
            found[tried] = steps[tried] * ~waiting[tried, None]
            if not waiting.any():
                break
        return np.vstack([found, -found])

    def weights_of(self, name: str) -> Flags:
        return self.weights & np.array([own.name == name for own in self.variables])

    def _deviation_from_bound(self, i: int) -> float | None:
        """The distance at which the loss has risen by a half, if it is flat towards a bound."""
        shifts = np.arange(-24, 25) * np.abs(np.arange(-24, 25)) / 12
        points = np.tile(self.point, (len(shifts), 1))
        points[:, i] = self.point[i].clip(-1e3, 1e3) + shifts
        rises, values = self.problem.losses(points) - self.loss, self.bounds[i].values(points[:, i])
        for bound, order in zip(
            self.bounds.pairs[i], (slice(None), slice(None, None, -1)), strict=True
        ):
            if np.isfinite(bound) and rises[order][0] < 0.1 and (rises > 0.5).any():
                first = int((rises[order] > 0.5).argmax())
                near = np.abs(values[order][first - 1 : first + 1] - bound)
                return float(
                    np.interp(
                        0.5**0.5, np.sqrt(rises[order][first - 1 : first + 1].clip(0, 1e9)), near
                    )
                )
        return None


def whitened(white: Array) -> Array:
    """Normal draws (..., n, d), changed as little as gives them a mean square of exactly I."""
    left, _, right = np.linalg.svd(white, full_matrices=False)
    return left @ right * max(white.shape[-2:]) ** 0.5


def _inverse(information: Array, kept: Flags) -> Array:
    """Of the rows and columns that are `kept`, and zero elsewhere. A flat direction is huge."""
    block, found = information[np.ix_(kept, kept)], np.zeros_like(information)
    scale = np.sqrt(block.diagonal().clip(1e-100))
    values, vectors = np.linalg.eigh(block / np.outer(scale, scale))
    found[np.ix_(kept, kept)] = (
        vectors / np.abs(values).clip(1e-12) @ vectors.T / np.outer(scale, scale)
    )
    return found
