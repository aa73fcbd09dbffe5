"""The parameters of a user's modules as one vector, whose values a direct fit can swap."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from gpytorch.means import Mean
from torch import Tensor, nn
from torch.func import functional_call

from torchgpssm.model.affine import Affine
from torchgpssm.model.base import StateSpaceModel

# A module with more parameters is a network, which only PSAEM learns.
MOST_PARAMETERS = 64


def user_parameters(model: StateSpaceModel, with_ours: bool = True) -> dict[str, nn.Parameter]:
    """The trainable ones of the mean and the likelihood's function, or of the user's own alone."""
    parts = {"mean": model.mean, "likelihood.function": getattr(model.likelihood, "function", None)}
    return trainable(
        named
        for path, part in parts.items()
        if isinstance(part, nn.Module) and (with_ours or not isinstance(part, (Mean, Affine)))
        for named in part.named_parameters(path)
    )


def trainable(named: Iterable[tuple[str, nn.Parameter]]) -> dict[str, nn.Parameter]:
    """Each once, under its first name: several modules may share one."""
    first: dict[int, tuple[str, nn.Parameter]] = {}
    for name, parameter in named:
        if parameter.requires_grad:
            first.setdefault(id(parameter), (name, parameter))
    return dict(first.values())


class UserParameters:
    """Some of a model's parameters, `named` as the model names them."""

    def __init__(self, model: nn.Module, named: dict[str, nn.Parameter]) -> None:
        self.named, self.size = named, sum(parameter.numel() for parameter in named.values())
        # A shared parameter gets its value in every part that holds it.
        parts = {name: getattr(model, name, None) for name in ("mean", "likelihood")}
        self._holder = _Holder({k: v for k, v in parts.items() if isinstance(v, nn.Module)})

    def flat(self) -> list[Tensor]:
        return [parameter.detach().flatten() for parameter in self.named.values()]

    def call(self, values: Tensor, function: Callable[..., Tensor], *args: Any) -> Tensor:
        """`function(*args)` while the parameters have those `values` (size,)."""
        if not self.named:
            return function(*args)
        return functional_call(self._holder, self.split(values), (function, *args))

    def split(self, values: Tensor) -> dict[str, Tensor]:
        parts = values.split([p.numel() for p in self.named.values()]) if self.named else ()
        return {k: v.view(p.shape) for (k, p), v in zip(self.named.items(), parts, strict=True)}

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for name, value in self.split(values).items():
            self.named[name].copy_(value)


class _Holder(nn.ModuleDict):
    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        return function(*args)
