"""The library's own exception and warning."""


class NumericalError(RuntimeError):
    """A computation lost its precision or left the finite numbers."""


class GPSSMWarning(UserWarning):
    """A result was returned, but there is a reason not to trust it as it is."""
