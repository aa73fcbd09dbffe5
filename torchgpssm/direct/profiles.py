"""Profile likelihoods."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.scoring import maximise

# A profile goes on until it has fallen by this many nats, or for so many steps each way.
_DEEPEST, _STEPS = 8.0, 16


@dataclass(frozen=True, repr=False)
class Profile:
    """The best log-likelihood (n,) at each of a parameter's `values` (n,), with any priors."""

    name: str
    values: Tensor
    log_likelihood: Tensor
    _bounds: tuple[float, float] = field(repr=False)
    _freedom: float = field(repr=False)
    _inflation: float = field(repr=False)

    def threshold(self, probability: float = 0.95) -> float:
        """The log-likelihood at the ends of the interval."""
        require_probability(probability)
        square = float(stats.t.ppf((1 + probability) / 2, min(self._freedom, 1e9))) ** 2
        if self._freedom < np.inf:
            square = self._freedom * self._inflation * np.log1p(square / self._freedom)
        return float(self.log_likelihood.max()) - square / 2

    def interval(self, probability: float = 0.95) -> tuple[float, float]:
        """The values that the data allows. An end is the parameter's bound if nothing sets one."""
        heights, values = self.log_likelihood.numpy(), self.values.numpy()
        depths, limit = (
            np.sqrt(heights.max() - height) for height in (heights, self.threshold(probability))
        )
        allowed, ends = np.flatnonzero(depths <= limit), list(self._bounds)
        for side, pair in enumerate(([allowed[0], allowed[0] - 1], [allowed[-1], allowed[-1] + 1])):
            if 0 <= pair[1] < len(values):
                ends[side] = np.interp(limit, depths[pair].clip(max=1e9), values[pair])
        return float(ends[0]), float(ends[1])

    def __repr__(self) -> str:
        (low, high), best = self.interval(), float(self.values[self.log_likelihood.argmax()])
        return (
            f"Profile likelihood of {self.name}, at {len(self.values)} values: highest at "
            f"{best:.6g}, with a 95% interval from {low:.5g} to {high:.5g}"
        )


def require_probability(probability: float) -> None:
    if not 0 < probability < 1:
        raise ValueError(f"probability must be between 0 and 1, such as 0.95, got {probability}.")


def profile_of(curvature: Curvature, place: int, name: str, sd: float) -> Profile:
    """Of the variable at that place, whose standard error is `sd`."""
    objective, bounds = curvature.objective, curvature.variables.bounds[place]
    center, error = curvature.point[place], curvature.errors[place]
    others, found = np.arange(len(curvature.point)) != place, dict[float, float]()
    for sign in (-1, 1):
        reach, point = sign * 2 * (1.25 ** np.arange(_STEPS + 1) - 1), curvature.point
        if curvature.tangled[1][place] or sd == np.inf:
            values = bounds.values(center + curvature.variables.sizes(point)[place] * reach / 10)
        elif curvature.is_resolved[place] and error < 1:
            values = bounds.values(center + reach * error)
        else:
            values = (bounds.values(center) + reach * sd).clip(bounds.low, bounds.high)
        for value in values.tolist():
            if value not in found:
                point = np.where(others, point, bounds.points(np.array(value)))
                point = maximise(objective, point, 30, others, 1e-3).point
                found[value] = -float(objective.losses(point[None])[0])
            if found[value] < max(found.values()) - _DEEPEST * curvature.inflation:
                break
    grid, heights = torch.tensor(sorted(found.items()), dtype=torch.float64, device="cpu").T
    ends = (float(bounds.low[0]), float(bounds.high[0]))
    return Profile(name, grid, heights, ends, curvature.freedom, curvature.inflation)
