"""Work on a model that either finishes or leaves no trace."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

from torch import nn


@contextmanager
def restored_on_failure(model: nn.Module) -> Iterator[None]:
    """After any exception, Ctrl-C included, the model has the values that it had before."""
    before = deepcopy(model.state_dict())
    trainable = [(parameter, parameter.requires_grad) for parameter in model.parameters()]
    try:
        yield
    except BaseException:
        model.load_state_dict(before)
        for parameter, was_trainable in trainable:
            parameter.requires_grad_(was_trainable)
        raise
