"""A model's parameters with their errors, and what may be wrong with those."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.direct.curvature import Laplace
from torchgpssm.direct.scoring import maximise
from torchgpssm.modes import guarded

# A profile goes on until it has fallen by this many nats, or for so many steps each way.
_DEEPEST, _PROFILE_STEPS = 8.0, 16


@dataclass(frozen=True)
class Estimate:
    """One number, in the user's units. `sd` is infinite if the data cannot tell it."""

    value: float
    sd: float
    _laplace: Laplace = field(repr=False, compare=False)
    _place: int = field(repr=False, compare=False)

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The central one, within the number's bounds."""
        low, high = self._moved(self._laplace.quantile(probability) * np.array([-1.0, 1.0]))
        return float(low), float(high)

    def _moved(self, errors: Array) -> Array:
        """By so many standard errors: in its coordinate, unless that is far from linear there."""
        laplace, i = self._laplace, self._place
        bounds, deviation = laplace.bounds[i], laplace.covariance[i, i] ** 0.5
        if laplace.inside[i] and deviation < 1 and self.sd < np.inf:
            return bounds.values(laplace.point[i] + errors * deviation)
        return (self.value + errors * self.sd).clip(bounds.low, bounds.high)


@dataclass(frozen=True)
class Profile:
    """The best log-likelihood (n,) at each of a parameter's `values` (n,), with any priors."""

    name: str
    values: Tensor
    log_likelihood: Tensor
    _laplace: Laplace = field(repr=False)
    _place: int = field(repr=False)

    def threshold(self, probability: float = 0.95) -> float:
        """The log-likelihood at the ends of the interval."""
        laplace, square = self._laplace, self._laplace.quantile(probability) ** 2
        if laplace.freedom < np.inf:
            square = laplace.freedom * laplace.inflation * np.log1p(square / laplace.freedom)
        return float(self.log_likelihood.max()) - square / 2

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The values that the data allows. An end is the parameter's bound if nothing sets one."""
        heights, values = self.log_likelihood.numpy(), self.values.numpy()
        depths, limit = (
            np.sqrt(heights.max() - own) for own in (heights, self.threshold(probability))
        )
        allowed, ends = (
            np.flatnonzero(depths <= limit),
            list(self._laplace.bounds.pairs[self._place]),
        )
        for side, pair in enumerate(([allowed[0], allowed[0] - 1], [allowed[-1], allowed[-1] + 1])):
            if 0 <= pair[1] < len(values):
                ends[side] = np.interp(limit, depths[pair].clip(max=1e9), values[pair])
        return float(ends[0]), float(ends[1])


class Estimates(Mapping[str, Estimate]):
    """From `Posterior.estimates`: the learned parameters and first states by name. Print it.

    With several experiments, a first state is named as "air[0]". A module's parameter is named
    as "mean.damping", and "damping" finds it too.

    Attributes:
        noises: the same for the learned variances.
        correlation: (n, n) of the estimates, in their order.
        log_likelihood: at the estimates; NaN if they were tracked by `Online`.
        log_evidence: with them integrated out, to compare models of the same data.
        warnings: what may be wrong, and what to do about it.
    """

    def __init__(self, laplace: Laplace, log_likelihood: float, notes: tuple[str, ...]) -> None:
        self._laplace, self.log_likelihood = laplace, log_likelihood
        # The fit may have left a first row's variance out of its loss, and the evidence may not.
        left_out = log_likelihood + float(laplace.problem.run(laplace.point[None]).losses.sum())
        self.log_evidence = laplace.log_evidence + left_out
        deviations = np.sqrt(laplace.covariance.diagonal())
        sds = np.where(
            laplace.tangled[0], np.inf, deviations * laplace.bounds.slopes(laplace.point)
        )
        self._found: dict[str, Estimate] = {}
        self.noises: dict[str, Estimate] = {}
        for i, (name, kind, _) in enumerate(laplace.variables):
            if kind != "weight":
                own = Estimate(
                    float(laplace.values[i]), float(laplace.on_bound.get(i, sds[i])), laplace, i
                )
                (self.noises if kind == "noise" else self._found)[name] = own
        shown = [own._place for own in self._found.values()]
        scale = deviations[shown].clip(1e-300)
        correlation = laplace.covariance[np.ix_(shown, shown)] / scale / scale[:, None]
        self.correlation = torch.from_numpy(correlation.clip(-1, 1)).fill_diagonal_(1.0)
        self.warnings = (*_warnings(laplace), *notes)

    def __getitem__(self, name: str) -> Estimate:
        ends = [whole for whole in self._found if whole.endswith(f".{name}")]
        name = ends[0] if len(ends) == 1 and name not in self._found else name
        if name not in self._found:
            raise KeyError(f"{name!r} is not among the learned numbers, which are {list(self)}.")
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    @guarded
    def profile(self, name: str) -> Profile:
        """The profile likelihood of one number: a fit of all the others at each of its values."""
        if np.isnan(self.log_likelihood):
            raise ValueError(
                "A profile needs all the rows, and Online keeps none. Fit them instead."
            )
        own, laplace = self.noises.get(name) or self[name], self._laplace
        i, shares = own._place, laplace.prior_shares
        problem = laplace.problem._replace(penalty=lambda at: laplace.problem.penalty(at) * shares)
        others = np.arange(len(laplace.point)) != i
        found = {}
        for sign in (-1, 1):
            reach = sign * 2 * (1.25 ** np.arange(_PROFILE_STEPS + 1) - 1)
            size = 1.0 if laplace.bounds.bounded[i] else abs(own.value) or 1.0
            flat = laplace.bounds[i].values(laplace.point[i] + size * reach / 10)
            point = laplace.point
            for value in flat if laplace.tangled[1][i] or own.sd == np.inf else own._moved(reach):
                if value not in found:
                    point = np.where(others, point, laplace.bounds[i].points(np.array(value)))
                    point, loss, *_ = maximise(problem, point, 30, others, 1e-3)
                    found[value] = -loss
                if found[value] < max(found.values()) - _DEEPEST * laplace.inflation:
                    break
        values, heights = torch.tensor(sorted(found.items()), dtype=torch.float64, device="cpu").T
        return Profile(name, values, heights, laplace, i)

    def to_frame(self, probability: float = 0.95) -> Any:
        """A pandas frame by name, with the columns "value", "sd", "low" and "high"."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas.") from None
        rows = [(own.value, own.sd, *own.interval(probability)) for own in self.values()]
        return pd.DataFrame(rows, list(self), ["value", "sd", "low", "high"])

    def __repr__(self) -> str:
        rows = {**self._found, **self.noises}
        width = max(map(len, rows), default=0)
        lines = [f"{'':{width}} {'Estimate':>12} {'Std. error':>11}   95% interval"]
        for name, own in rows.items():
            low, high = own.interval()
            lines += [f"{name:{width}} {own.value:12.6g} {own.sd:11.3g}   {low:.5g} to {high:.5g}"]
        lines += [f"Log-likelihood {self.log_likelihood:.2f}, log-evidence {self.log_evidence:.2f}"]
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def _warnings(laplace: Laplace) -> Iterator[str]:
    def named(flags: Flags) -> str:
        return ", ".join(
            own.name for own, flag in zip(laplace.variables, flags, strict=True) if flag
        )

    sizes = np.where(laplace.bounds.bounded, 1.0, np.maximum(laplace.point**2, 1e-300))
    information, own = laplace.information.diagonal(), laplace.kinds != "noise"
    idle = own & laplace.inside & ~laplace.weights & (information * sizes < 1e-3)
    idle &= laplace.bounds.bounded | (information <= 0)
    if idle.any():
        yield f"The data says next to nothing of {named(idle)}. Fix each, or give it a prior."
    if (tangled := np.logical_or(*laplace.tangled) & ~idle & (information * sizes >= 1e-3)).any():
        yield (
            f"The data cannot part {named(tangled)}: other values of them fit as well. Fix one, "
            "give it a prior, or add an experiment that tells them apart."
        )
    # Exact data has no noise, and Gaussian noise has endless degrees of freedom. That is no fault.
    names = np.array([variable.name for variable in laplace.variables], str)
    noises = (names != "degrees_of_freedom") & any(n.startswith("process_noise") for n in names)
    if (pinned := ~laplace.inside & (own | noises)).any():
        yield (
            f"At a bound: {named(pinned)}. Such an error holds the others still. Fix the "
            "number there, or check the bound and the equations."
        )
    if (shadowed := laplace.stood_in_for).any():
        yield (
            f"The GP can stand in for {named(shadowed)}, so only their joint effect is "
            "well known. Give a prior, or keep the kernel off that state with active_dims."
        )
