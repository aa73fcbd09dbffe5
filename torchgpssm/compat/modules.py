"""Pickles name each class by its module, so what has moved keeps its old name."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "share": "ranks",
    "prediction.posterior": "posterior.posterior",
    "prediction.linear": "control.linear",
    "prediction.summary": "diagnostics.summary",
    "prediction.validation": "diagnostics.validation",
    "diagnostics.estimates": "direct.estimates",
    "posterior.physical": "fits.physical",
    "physics.result": "fits.physical",
    "model.physics": "physics.model",
    "model.unknown": "physics.terms",
    "learning.online.learner": "online.learner",
    "learning.online.tracker": "online.tracker",
    "learning.online.gaussian": "online.gaussian",
}
# By module, the old names of classes that it still holds.
_RENAMED = {
    "ranks": {"Share": "RankGroup"},
    "direct.information": {"Covariance": "InverseInformation"},
}
# Pickled `Estimates` of format 4 hold the workings of their fit, of which only arrays are read.
_GONE = [
    *(f"innovations.{name}" for name in ("lanes", "parametric", "physical", "scoring")),
    *("innovations.uncertainty", "innovations.variables", "model.equations", "model.own"),
    "diagnostics.own_parameters",
]


class Gone:
    """Stands for any class or function of those, and for its methods."""

    def __new__(cls, *args: object) -> "Gone":
        return super().__new__(cls)

    def __getattr__(self, name: str) -> Any:
        return _gone(name)


def _gone(name: str) -> type[Gone]:
    if name.startswith("__"):
        raise AttributeError(name)
    return Gone


def register() -> None:
    for name, classes in _RENAMED.items():
        members = vars(import_module(f"torchgpssm.{name}"))
        members.update({old: members[new] for old, new in classes.items()})
    for old, new in _MOVED.items():
        sys.modules[f"torchgpssm.{old}"] = import_module(f"torchgpssm.{new}")
    # Up to format 3, a posterior with `others` was of another class.
    pool = sys.modules["torchgpssm.prediction.pool"] = ModuleType("torchgpssm.prediction.pool")
    vars(pool)["Pool"] = import_module("torchgpssm.posterior.posterior").Posterior
    for old in _GONE:
        module = sys.modules[f"torchgpssm.{old}"] = ModuleType(f"torchgpssm.{old}")
        vars(module)["__getattr__"] = _gone
