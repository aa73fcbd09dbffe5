"""A model's parameters with their errors, and what may be wrong with those."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.frames import pandas_for
from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.derived import derived, whole_name
from torchgpssm.direct.draws import PARTICLES, Draws
from torchgpssm.direct.profiles import Profile, profile_of, require_probability
from torchgpssm.model.free import Bounds
from torchgpssm.modes import guarded
from torchgpssm.printing import listed

# A correlation from which a printout names the pair.
_STRONG = 0.9


@dataclass(frozen=True, repr=False)
class Estimate:
    """One number, in the user's units. `sd` is infinite if the data cannot tell it."""

    value: float
    sd: float
    # The draws' coordinates; and the ends that the data leaves open, with NaN for the others.
    _points: Array = field(repr=False, compare=False)
    _bounds: Bounds = field(repr=False, compare=False)
    _open_ends: Array = field(repr=False, compare=False)

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The central interval of the draws. An end that the data does not set is a bound."""
        require_probability(probability)
        # The draws show no tail beyond one in the particles, so there it goes on as a Gaussian's.
        tail = max((1 - probability) / 2, 1 / PARTICLES)
        low, middle, high = np.quantile(self._points, [tail, 0.5, 1 - tail], method="hazen")
        stretch = special.ndtri((1 - probability) / 2) / special.ndtri(tail)
        ends = self._bounds.values(middle + stretch * (np.array([low, high]) - middle))
        low, high = np.fmin(ends[0], self._open_ends[0]), np.fmax(ends[1], self._open_ends[1])
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.interval()
        return (
            f"{self.value:.6g} (standard error {self.sd:.3g}; 95% interval {low:.5g} to {high:.5g})"
        )


class Estimates(Mapping[str, Estimate]):
    """From `Posterior.estimates`: the learned parameters and first states by name. Print it.

    With several experiments, a first state is named as "air[0]". A module's parameter is named
    as "mean.damping", and "damping" finds it too.

    Attributes:
        noises: a mapping like this one, of the learned variances.
        log_likelihood: at the estimates; NaN if they were tracked by `Online`.
        log_evidence: with them integrated out. It compares models by their one-step predictions.
        warnings: what may be wrong, and what to do about it.
    """

    _curvature: Curvature | None = None

    def __init__(
        self,
        curvature: Curvature,
        draws: Draws,
        log_likelihood: float,
        notes: tuple[str, ...],
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self._fixed = dict(fixed or {})
        self._curvature, self._draws, variables = curvature, draws, curvature.variables
        self.log_likelihood, self.log_evidence = log_likelihood, draws.log_evidence
        bounds, points = variables.bounds, curvature.point + draws.deviations
        values, is_open = bounds.values(curvature.point), draws.is_open | curvature.tangled[0]
        with np.errstate(all="ignore"):
            # Where the curvature says nothing, as on a bound, the draws do.
            drawn = np.sqrt(((bounds.values(points) - values) ** 2).mean(0))
            drawn = np.where((is_open & np.isinf(bounds.pairs.T)).any(0), np.inf, drawn)
            sds = curvature.errors * bounds.slopes(curvature.point)
        sds = np.where(curvature.is_resolved, sds, drawn)
        self._found: dict[str, Estimate] = {}
        self.noises: dict[str, Estimate] = {}
        ends = np.where(is_open.T, bounds.pairs, np.nan)
        for i in np.flatnonzero(~curvature.is_weight).tolist():
            found = Estimate(float(values[i]), float(sds[i]), points[:, i], bounds[i], ends[i])
            (self.noises if variables.is_noise[i] else self._found)[str(variables.names[i])] = found
        self.warnings = (*_warnings(curvature, draws.is_open), *notes)

    @cached_property
    def draws(self) -> dict[str, Array]:
        """1,024 joint posterior draws of each estimate and each noise, by name."""
        both = self._found | self.noises
        return _ByName(
            {name: estimate._bounds.values(estimate._points) for name, estimate in both.items()}
        )

    @cached_property
    def correlation(self) -> Tensor:
        """The estimates' correlations (n, n), in their order. `print` lists the strong ones."""
        curvature = self._fit()
        matrix = curvature.covariance.matrix(~curvature.is_weight & ~curvature.variables.is_noise)
        scale = np.sqrt(matrix.diagonal()).clip(1e-300)
        return torch.from_numpy((matrix / scale / scale[:, None]).clip(-1, 1)).fill_diagonal_(1.0)

    def __getitem__(self, name: str) -> Estimate:
        return self._found[whole_name(name, self._found)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    @guarded
    def of(self, function: Callable[[Any], Any]) -> Estimate:
        """A number that follows from these, such as `lambda p: math.log(2) / p.k`.

        Args:
            function: from p to one number. p has what was learned and the fixed parameters, as
                tensors. `p.gain` gathers "gain[0]", "gain[1]" and so on; `p["gain[0]"]` is one.
        """
        value, sd, drawn, ends = derived(function, self._fit(), self._draws, self._fixed)
        return Estimate(value, sd, drawn, Bounds([(-np.inf, np.inf)]), ends)

    @guarded
    def profile(self, name: str) -> Profile:
        """The profile likelihood of the number `name`. All the others are fitted at each value."""
        if np.isnan(self.log_likelihood):
            raise ValueError(
                "A profile needs all the rows, and Online keeps none. Fit them instead."
            )
        curvature, whole = (
            self._fit(),
            name if name in self.noises else whole_name(name, self._found),
        )
        place = np.flatnonzero((curvature.variables.names == whole) & ~curvature.is_weight)[0]
        return profile_of(curvature, int(place), name, (self._found | self.noises)[whole].sd)

    def to_frame(self, probability: float = 0.95) -> Any:
        """A pandas frame by name, with the columns "value", "sd", "low" and "high"."""
        pd = pandas_for("to_frame")
        rows = [
            (estimate.value, estimate.sd, *estimate.interval(probability))
            for estimate in self.values()
        ]
        return pd.DataFrame(rows, list(self), ["value", "sd", "low", "high"])

    def __repr__(self) -> str:
        rows = self._found | {f"{name} (variance)": found for name, found in self.noises.items()}
        width = max(map(len, rows), default=0)
        lines = [f"{'':{width}} {'Estimate':>12} {'Std. error':>11}   95% interval"]
        for name, estimate in rows.items():
            low, high = estimate.interval()
            numbers = f"{estimate.value:12.6g} {estimate.sd:11.3g}   {low:.5g} to {high:.5g}"
            lines.append(f"{name:{width}} {numbers}")
        if self._curvature is not None and (pairs := self._correlated_pairs()):
            lines += [f"Strongly correlated: {listed(pairs)}"]
        lines += [f"Log-likelihood {self.log_likelihood:.2f}, log-evidence {self.log_evidence:.2f}"]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])

    def _correlated_pairs(self) -> list[str]:
        """The strongest first."""
        names, matrix = list(self), self.correlation.triu(1)
        places = (matrix.abs() > _STRONG).nonzero().tolist()
        places.sort(key=lambda place: -abs(matrix[place[0], place[1]]))
        return [f"{names[i]} and {names[j]} ({matrix[i, j]:+.2f})" for i, j in places]

    def _fit(self) -> Curvature:
        if self._curvature is None:
            raise ValueError(
                "These estimates were pickled by an earlier release, and lack what this call "
                "needs. Load the posterior, and use its .estimates."
            )
        return self._curvature


class _ByName(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        return self[whole_name(name, self)]


def on_bound(curvature: Curvature, is_open: Flags) -> Flags:
    """(p,) the variables that the data would take to a bound, or beyond it."""
    towards = (is_open & np.isfinite(curvature.variables.bounds.pairs.T)).any(0)
    return towards & ~is_open.all(0) & ~curvature.is_resolved


def _warnings(curvature: Curvature, is_open: Flags) -> Iterator[str]:
    variables = curvature.variables

    def named(flags: Flags) -> str:
        return ", ".join(variables.names[flags].tolist())

    is_told = curvature.is_resolved & (curvature.diagonal > 0)
    is_tangled, is_pinned = (
        np.logical_or(*curvature.tangled) & is_told,
        on_bound(curvature, is_open),
    )
    is_flat = is_open.all(0) | (curvature.tangled[0] & ~is_open.any(0))
    if (idle := is_flat & ~is_told & ~variables.is_noise).any():
        yield f"The data says next to nothing of {named(idle)}. Fix each, or give it a prior."
    if is_tangled.any():
        yield (
            f"{named(is_tangled)} are not separately identifiable: other values of them fit as "
            "well. Fix one, give it a prior, or add an experiment that tells them apart."
        )
    # Exact data has no noise, and Gaussian noise has endless degrees of freedom. That is no fault.
    matters = (variables.names != "degrees_of_freedom") & variables.block("process noise").any()
    if (pinned := is_pinned & (~variables.is_noise | matters)).any():
        yield (
            f"At a bound: {named(pinned)}. The standard errors assume that it is fixed. Fix it "
            "there, or check the bound and the equations."
        )
    is_one_sided = (is_open.sum(0) == 1) & ~(is_pinned | is_tangled | variables.is_noise)
    for limit, flags in zip(("an upper", "a lower"), is_open & is_one_sided, strict=True):
        if flags.any():
            yield (
                f"The data gives only {limit} limit for {named(flags)}. Quote that end of the "
                "interval and not the estimate, or give a prior."
            )
    if (shadowed := curvature.stood_in_for).any():
        yield (
            f"The GP can stand in for {named(shadowed)}, so only their joint effect is "
            "well known. Give a prior, or keep the kernel off that state with active_dims."
        )
