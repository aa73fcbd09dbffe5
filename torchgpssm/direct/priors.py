"""Negative log priors (L, p) at points (L, p) of `Variables`."""

import numpy as np
import torch

from torchgpssm.array_types import Array
from torchgpssm.direct.variables import Variables
from torchgpssm.linalg import LOG_2PI

# Standard deviations of a logarithm about its start: a factor of 20, and of 20 in a noise's root.
_LOG_WIDTH, _LOG_VARIANCE_WIDTH = 3.0, 6.0
# In standard errors: a prior so wide takes half a percent off an interval.
_WIDTH = 10.0


def given_penalties(variables: Variables, points: Array) -> Array:
    """Of the numbers themselves, for those that have a prior. An optimum is found with these."""
    found = np.where(variables.block("weight"), points**2 / 2, 0.0)
    for given, places in variables.with_priors:
        values = variables.bounds[np.array(places)].values(points[:, places])
        found[:, places] = -given.log_prior(torch.from_numpy(values)).numpy()
    return found


class ProperPriors:
    """Densities of the coordinates, with a default for each number that has no prior.

    Between two bounds it is uniform, and from one it is log-normal about the start. With no
    bounds it is normal. A process noise's is nearly flat in its standard deviation, as data
    seldom rules out a small one, and a log-normal would put most of its weight there.

    Args:
        optimum, errors: (p,). With no bounds, only these say how wide a prior must be.

    Attributes:
        is_default, widths: (p,).
    """

    def __init__(self, variables: Variables, optimum: Array, errors: Array) -> None:
        self.variables, bounds = variables, variables.bounds
        self.is_default = ~variables.block("weight")
        for _, places in variables.with_priors:
            self.is_default[places] = False
        is_variance = variables.is_noise & (bounds.low == 0)
        logs = np.where(is_variance, _LOG_VARIANCE_WIDTH, _LOG_WIDTH)
        reach = _LOG_WIDTH * np.maximum(np.abs(optimum), np.abs(variables.starts))
        self.widths = np.where(bounds.bounded, logs, variables.sizes(reach, _WIDTH * errors))
        self._is_between = np.isfinite(bounds.pairs).all(1)

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> Array:
        variables = self.variables
        moves = points - variables.starts
        default = (moves / self.widths) ** 2 / 2 + np.log(self.widths) + LOG_2PI / 2
        # Half-Cauchy in the standard deviation, with a scale of `_WIDTH` times the start's.
        logs = moves / 2 - np.log(_WIDTH)
        cauchy = np.logaddexp(logs, -logs) + np.log(np.pi)
        default = np.where(variables.block("process noise"), cauchy, default)
        default = np.where(self._is_between, 2 * np.logaddexp(points / 2, -points / 2), default)
        given = given_penalties(variables, points) - np.log(variables.bounds.slopes(points))
        return np.where(self.is_default, default, given + variables.block("weight") * LOG_2PI / 2)
