"""Pickles name each class by its module, so modules that have moved keep their old names."""

import sys
from importlib import import_module

_MOVED = {
    "prediction.posterior": "posterior.posterior",
    "prediction.pool": "posterior.posterior",
    "prediction.linear": "control.linear",
    "prediction.summary": "diagnostics.summary",
    "prediction.validation": "diagnostics.validation",
    "model.physics": "physics.model",
    "model.equations": "physics.equations",
    "model.own": "model.user_parameters",
    "innovations.lanes": "direct.batched",
    "innovations.parametric": "direct.filter",
    "innovations.physical": "physics.likelihood",
    "innovations.scoring": "direct.scoring",
    "innovations.uncertainty": "direct.curvature",
    "innovations.variables": "direct.variables",
    "model.unknown": "physics.terms",
    "learning.online.learner": "online.learner",
    "learning.online.tracker": "online.tracker",
    "learning.online.gaussian": "online.gaussian",
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"torchgpssm.{old}"] = import_module(f"torchgpssm.{new}")
