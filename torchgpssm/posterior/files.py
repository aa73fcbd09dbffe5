"""From a saved file back to a posterior."""

import os
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch

from torchgpssm.compat.files import posterior_contents
from torchgpssm.model.base import like_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.modes import guarded
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.contents import restored
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.storage import archive, models

Model = GPSSM | Physics


@guarded
def load(
    path: str | os.PathLike[str],
    model: Model | Sequence[Model] | None = None,
    *,
    device: torch.device | str | None = None,
) -> Posterior:
    """Read what `Posterior.save` wrote at `path`, without running any code from the file.

    Args:
        model: needed only for a `Physics`, or a model with a part of your own. Build it as
            you did for the fit; it receives the saved values, unless its structure differs. For a
            pool of models with different parts of your own, give a list with one of each.
        device: where to put the result; None is the device of `model`, or the CPU.
    """
    given = [] if model is None else list(model) if isinstance(model, Sequence) else [model]
    source = _Models(given)
    contents = posterior_contents(archive.read(path, "posterior"))
    posterior = restored(contents, Posterior, source.restored)
    if source.errors:
        raise next(iter(source.errors.values()))
    return posterior.to(device or like_of(given[0] if given else posterior.model).device)


class _Models:
    """Each model given serves the first member that it matches; later ones get a copy.

    Attributes:
        errors: by its place, why a model has matched none so far.
    """

    def __init__(self, given: list[Model]) -> None:
        self.given, self.used, self.errors = given, set[int](), dict[int, ValueError]()

    def restored(self, saved: dict[str, Any]) -> Model:
        refusals = []
        for i, model in enumerate(self.given):
            try:
                found = models.restore_model(saved, deepcopy(model) if i in self.used else model)
            except ValueError as error:
                refusals.append(error)
                if i not in self.used:
                    self.errors.setdefault(i, error)
            else:
                self.used.add(i)
                self.errors.pop(i, None)
                return found
        try:
            return models.restore_model(saved, None)
        except ValueError as error:
            raise (refusals[0] if refusals else error) from None
