"""What the library may assume of a likelihood. No other module asks for a likelihood's class."""

from dataclasses import dataclass
from enum import Enum
from typing import cast

from torch import Tensor, nn

from torchgpssm.model.bounded import BoundedLikelihood, Warp
from torchgpssm.model.likelihoods import (
    FunctionLikelihood,
    GaussianLikelihood,
    NoisyLikelihood,
    ObservationFunction,
    PoissonLikelihood,
    StudentTLikelihood,
)
from torchgpssm.model.noise import Covariance


class Family(Enum):
    GAUSSIAN = GaussianLikelihood
    STUDENT_T = StudentTLikelihood
    POISSON = PoissonLikelihood
    OTHER = None  # Only its `forward` tells what it is.


# A subclass that overrides any of these may give y another distribution.
_DEFINING = ("forward", "__call__", "location", "slope", "normal", "noise", "degrees_of_freedom")


@dataclass(frozen=True)
class Description:
    """Each property that narrows the likelihood's class is None where it does not apply."""

    likelihood: nn.Module | None
    family: Family

    @property
    def located(self) -> FunctionLikelihood | None:
        """The likelihood, if y depends on x only through its `location` g(x, u)."""
        return None if self.family is Family.OTHER else cast(FunctionLikelihood, self.likelihood)

    @property
    def additive(self) -> NoisyLikelihood | None:
        """The likelihood, if y is its `location` plus noise whose squared scale is its `noise`."""
        is_additive = self.family in (Family.GAUSSIAN, Family.STUDENT_T)
        return cast(NoisyLikelihood, self.likelihood) if is_additive else None

    @property
    def gaussian(self) -> GaussianLikelihood | None:
        """The likelihood, if that noise is Gaussian, so that its `normal` is y's distribution."""
        is_gaussian = self.family is Family.GAUSSIAN
        return cast(GaussianLikelihood, self.likelihood) if is_gaussian else None

    @property
    def is_built_on_ours(self) -> bool:
        """Whether the library gave it its parameters, whatever a subclass does with them."""
        return isinstance(self.likelihood, FunctionLikelihood)

    @property
    def function(self) -> ObservationFunction | None:
        """The g that it was built with, if any."""
        return cast(FunctionLikelihood, self.likelihood).function if self.is_built_on_ours else None

    @property
    def covariance(self) -> Covariance | None:
        """The module that holds its `noise`, which may have to be set from the data."""
        return self.likelihood.covariance if isinstance(self.likelihood, NoisyLikelihood) else None

    @property
    def shows_states(self) -> bool:
        """Whether g is the first states."""
        return self.located is not None and self.function is None

    @property
    def warp(self) -> Warp | None:
        """The map from what `unwarped` gives to y, if y has bounds."""
        return self.likelihood.warp if type(self.likelihood) is BoundedLikelihood else None

    @property
    def unwarped(self) -> nn.Module:
        if self.warp is None:
            return cast(nn.Module, self.likelihood)
        return cast(BoundedLikelihood, self.likelihood).gaussian

    def gaussian_slope(self, state_dim: int) -> Tensor | None:
        """dy/dx (output_dim, state_dim) if y is linear-Gaussian, so a Kalman update is exact."""
        return None if self.gaussian is None else self.gaussian.slope(state_dim)


def describe(likelihood: nn.Module | None) -> Description:
    return Description(likelihood, _family_of(likelihood))


def _family_of(likelihood: nn.Module | None) -> Family:
    kind = type(likelihood)
    for family in (Family.GAUSSIAN, Family.STUDENT_T, Family.POISSON):
        if isinstance(likelihood, family.value) and "forward" not in vars(likelihood):
            if kind is family.value or _inherits_all(kind, family.value):
                return family
            break
    return Family.OTHER


def _inherits_all(kind: type, base: type) -> bool:
    return all(getattr(kind, name, None) is getattr(base, name, None) for name in _DEFINING)
