"""A user's mean and likelihood as tapes."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchgpssm.compiled.tape import NO_TAPE, Tape
from torchgpssm.data.record import Record, join
from torchgpssm.errors import warn
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import Dynamics
from torchgpssm.model.description import describe
from torchgpssm.model.gp import GP
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, example_rows, is_wrong_at, trace

_VISITED_ROWS = 256


def trace_mean(gp: GP, examples: Tensor | None = None) -> Tape:
    """From z to m(z). It is checked at the `examples` of z, or at points of several sizes."""
    return trace(gp.mean, example_rows(gp.width, gp.noise) if examples is None else examples)


def trace_log_density(
    likelihood: nn.Module, size: int, u: Tensor, y: Tensor, examples: Tensor | None = None
) -> Tape:
    """From [x, u, y, observed] to log p(y | x, u), for `size` states and such data (n, ·)."""

    def log_density(x: Tensor, u: Tensor, y: Tensor, observed: Tensor) -> Tensor:
        return observation_log_prob(likelihood, x, u, y, observed > 0)

    # Rows of the data are within the likelihood's support.
    rows = evenly_spaced(len(y), CHECKED_ROWS, y).repeat(CHECKED_ROWS)[:CHECKED_ROWS]
    widths = [size, u.shape[1], y.shape[1]]
    x, inputs, observed = example_rows(sum(widths), y).split(widths, 1)
    if examples is not None:
        x, inputs = examples.split(widths[:2], 1)
    return trace(log_density, x, inputs, y[rows], observed)


def warn_of_wrong_tapes(model: Dynamics, x: Tensor, record: Record) -> None:
    """A tape is checked near where a fit starts. Check it again on the states x (T, D) visited."""
    rows = evenly_spaced(len(x), _VISITED_ROWS, x)
    z, functions = join(x[rows], record.u[rows]), model.user_functions()
    described = describe(model.likelihood)
    if not model.continuous and described.located and described.function is not None:
        size, seen = model.state_dim, described.located.location
        functions = [*functions, lambda z: seen(z[:, :size], z[:, size:])]
    near_start = z[:1].repeat(CHECKED_ROWS, 1)
    if any(is_wrong_at(function, near_start, z) for function in functions):
        warn(
            "A function of yours gives other values on the fitted states than its compiled form "
            'did, so this fit is wrong. Set model.backend = "torch", and fit again.'
        )


def tape_or_none(tracer: Callable[..., Tape], *arguments: Any) -> Tape:
    """`NO_TAPE` for a function that cannot be traced. `Posterior.summary` gives the reason."""
    try:
        return tracer(*arguments)
    except Untraceable:
        return NO_TAPE
