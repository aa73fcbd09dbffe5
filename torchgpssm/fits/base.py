"""What every kind of fit can do, and where a posterior came from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from torchgpssm.data.record import Record
from torchgpssm.diagnostics.convergence import Sampling
from torchgpssm.direct.estimates import Estimates
from torchgpssm.model.base import Dynamics
from torchgpssm.prediction.member import Member
from torchgpssm.prediction.prediction import Prediction

Model = TypeVar("Model", bound=Dynamics)
Value = TypeVar("Value")


class Origin(NamedTuple):
    """What the call that made a posterior knew, and later calls need.

    Attributes:
        made_by: "fit", "smooth", "identify" or "physics". Advice names that call's arguments.
        has_season: the model holds a pattern that repeats by the clock.
        cautions: warnings about the training record, which `summary` repeats.
        under_feedback: the inputs followed y, so only the first pool describes the plant.
    """

    made_by: str
    has_season: bool = False
    cautions: tuple[str, ...] = ()
    under_feedback: bool = False


@dataclass(frozen=True)
class FitContext(Generic[Model]):
    """What a posterior holds for any kind of fit.

    Attributes:
        record: the training rows, in the order of time.
        states: (S, T, D) smoothing draws on those rows.
        cache: values that were derived from these, and from the fit's own tensors.
    """

    model: Model
    record: Record
    states: Tensor
    cache: dict[str, Any]

    def cached(self, name: str, make: Callable[[], Value]) -> Value:
        if name not in self.cache:
            self.cache[name] = make()
        return self.cache[name]


class FitResult(nn.Module, ABC, Generic[Model]):
    """What a fit leaves besides its model and its states. The tensors are buffers.

    Attributes:
        kind: the name of the class in a file.
    """

    kind: ClassVar[str]

    def member(self, context: FitContext[Model]) -> Member:
        """The frozen model from which predictions are made."""
        return context.cached("member", lambda: self.new_member(context))

    @abstractmethod
    def new_member(self, context: FitContext[Model]) -> Member: ...

    @abstractmethod
    def live_member(self, context: FitContext[Model]) -> Member:
        """A member with gradients in the model's parameters. It may not be kept."""

    @abstractmethod
    def estimates(self, context: FitContext[Model]) -> Estimates: ...

    def unknown_terms(self, context: FitContext[Model], points: Callable[[], Tensor]) -> Prediction:
        """As `Posterior.unknown`, at the inputs z (..., d) that `points` reads."""
        raise ValueError("The model has no unknown terms. Build a Physics with unknown=.")

    def sampling(self, model: Model, record: Record) -> Sampling | None:
        """What the sampler left, on the rows of `record` as they were given; None if none ran."""
        return None

    def defining_tensors(self) -> list[Tensor]:
        """Those of its tensors on which the member depends."""
        return list(self.buffers())

    def arguments(self) -> dict[str, Any]:
        """The tensors and plain data from which the constructor builds this again."""
        return dict(self.named_buffers(remove_duplicate=False))
