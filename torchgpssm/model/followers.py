"""Posteriors that read a live model, and must get a copy before the library changes it.

A posterior follows what the user does to its model, but a later fit is another result.
"""

from copy import deepcopy
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

# By posterior, the ids of its model and of that one's parameters, which other models may share.
_FOLLOWED: WeakKeyDictionary[Any, frozenset[int]] = WeakKeyDictionary()
_LOCK = Lock()


def follow(posterior: Any) -> None:
    """Note that `posterior.model` is live. The note does not keep the posterior alive."""
    ids = _ids(posterior.model)
    with _LOCK:
        _FOLLOWED[posterior] = ids


def release_followers(model: nn.Module) -> None:
    """Give a copy of its own to each posterior that a change to `model` would reach."""
    changing = {
        id(model),
        *(id(parameter) for parameter in model.parameters() if parameter.requires_grad),
    }
    with _LOCK:
        reached = [
            posterior for posterior, ids in _FOLLOWED.items() if not ids.isdisjoint(changing)
        ]
    for posterior in reached:
        # An id may have passed to another object since it was noted.
        if not _ids(posterior.model).isdisjoint(changing):
            posterior.model = deepcopy(posterior.model)


def _ids(model: nn.Module) -> frozenset[int]:
    return frozenset({id(model), *map(id, model.parameters())})
