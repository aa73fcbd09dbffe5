"""The library's own exception and warning."""

import inspect
import warnings


class NumericalError(RuntimeError):
    """A computation lost its precision or left the finite numbers."""


class GPSSMWarning(UserWarning):
    """A result was returned, but there is a reason not to trust it as it is."""


def warn(message: str) -> None:
    """A `GPSSMWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchgpssm", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GPSSMWarning, stacklevel=level)
