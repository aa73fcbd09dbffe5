"""What the entries of a direct fit's vector of parameters are."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.compiled.jit import Array
from torchgpssm.model.free import Bounds, Free, Positive
from torchgpssm.model.likelihoods import FEWEST_DEGREES, NoisyLikelihood


class Variable(NamedTuple):
    """Its `kind` is "parameter", "state", "noise", or "weight" for one of a GP named `name`."""

    name: str
    kind: str
    given: Free | None  # None if it is fixed

    @property
    def is_free(self) -> bool:
        return self.given is not None

    @property
    def bounds(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.given is None else self.given.bounds


_BUILT_IN = {
    "likelihood.covariance.log_variance": Variable("noise", "noise", Positive(1.0)),
    "likelihood.covariance.lower": Variable("noise_correlation", "noise", Free(0.0)),
    "likelihood.log_excess_degrees": Variable(
        "degrees_of_freedom", "noise", Free(4.0, FEWEST_DEGREES)
    ),
}


def of_parameters(
    parameters: dict[str, nn.Parameter], likelihood: nn.Module | None
) -> list[Variable]:
    """One for each entry. The raw ones of a built-in likelihood are `Bounds`' coordinates."""
    found = []
    for path, parameter in parameters.items():
        built_in = _BUILT_IN.get(path) if isinstance(likelihood, NoisyLikelihood) else None
        name, kind, given = built_in or (path, "parameter", Free(0.0))
        places = np.ndindex(*parameter.shape) if parameter.numel() > 1 else [()]
        found += [Variable(f"{name}{list(at) or ''}", kind, given) for at in places]
    return found


def penalties(variables: list[Variable], bounds: Bounds, like: Tensor, points: Array) -> Array:
    """(L, p) each variable's negative log prior at points (L, p)."""
    found = np.zeros_like(points)
    for i, (_, kind, given) in enumerate(variables):
        if kind == "weight":
            found[:, i] = points[:, i] ** 2 / 2
        elif given is not None and given.prior is not None:
            values = torch.from_numpy(bounds[i].values(points[:, i])).to(like.device)
            found[:, i] = -given.log_prior(values).cpu().numpy()
    return found
