"""A posterior as tensors and plain data, and back."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

from torchgpssm.compat.physical import PhysicalFitOfFormat4
from torchgpssm.data.record import join
from torchgpssm.fits.base import FitResult, Origin
from torchgpssm.fits.gp import DirectFit, SampledFit, TrackedFit
from torchgpssm.fits.physical import PhysicalFit
from torchgpssm.model.inducing import cover
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.storage import archive, models

Restored = TypeVar("Restored", bound=PosteriorState)

_KINDS: dict[str, type[FitResult[Any]]] = {
    result.kind: result
    for result in (SampledFit, TrackedFit, DirectFit, PhysicalFit, PhysicalFitOfFormat4)
}
_ATTRIBUTES = ("history", "report", "filter_method", "widths", "handover", "share", "pool_weight")
_PROBED_POINTS = 32
_POOLS = ("others", "long_range")


def contents_of(posterior: PosteriorState) -> dict[str, Any]:
    own = {
        "model": models.model_contents(posterior.model, _visited(posterior)),
        "record": archive.record_contents(posterior.record),
        "trajectories": posterior.stored_trajectories,
        "kind": posterior.fit_result.kind,
        "fit_result": posterior.fit_result.arguments(),
        "origin": posterior.origin._asdict(),
    }
    own |= {name: getattr(posterior, name) for name in _ATTRIBUTES}
    # In every format, a program finds the model at ["members"][0]["model"].
    contents = {"members": [own]}
    for name in _POOLS:
        parts = cast(list[PosteriorState], getattr(posterior, name))
        contents[name] = [contents_of(part) for part in parts]
    return contents


def _visited(posterior: PosteriorState) -> Tensor:
    """Some points [x, u] from all over the training record."""
    return cover(join(posterior.stored_trajectories[0], posterior.u), _PROBED_POINTS)


def restored(
    contents: dict[str, Any], build: type[Restored], restore_model: Callable[[dict[str, Any]], Any]
) -> Restored:
    (own,) = contents["members"]
    posterior = build(
        model=restore_model(own["model"]),
        record=archive.restore_record(own["record"]),
        trajectories=own["trajectories"],
        fit_result=_KINDS[own["kind"]](**own["fit_result"]),
        origin=Origin(**own["origin"]),
    )
    for name in _ATTRIBUTES:
        setattr(posterior, name, own[name])
    for name in _POOLS:
        parts = [restored(part, build, restore_model) for part in contents[name]]
        getattr(posterior, name).extend(parts)
    return posterior
