"""Whether the inputs follow the outputs, as they do under a controller."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.regressions import Rows, lagged, regress

_LAGS = 6
# In nats a row. A linear test finds a little on a long record of a nonlinear plant too.
_LEAST_GAIN = 0.02
# Of the variance of an input's innovations: a share that may be no more than rounding in a log.
_ROUNDING = 1e-4
# In robust standard deviations, a move of an input that stands out from its usual ones.
_JUMP = 4.0


class Feedback(NamedTuple):
    """For U inputs."""

    follows_y: Flags
    is_function_of_y: Flags  # It has no excitation of its own, so it may as well be y's cause.

    def given(self, feedthrough: bool | None) -> "Feedback":
        """The caller's word settles which way an exact relation within a row goes."""
        if feedthrough is None:
            return self
        is_controlled = self.is_function_of_y & (not feedthrough)
        return Feedback(self.follows_y | is_controlled, is_controlled)

    def direct(self, feedthrough: bool | None) -> Flags:
        """(U,) the inputs that may act on y in their own row."""
        return ~self.follows_y if feedthrough is None else np.full_like(self.follows_y, feedthrough)

    def findings(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """For the report."""
        if not self.follows_y.any():
            return () if self.is_function_of_y.any() else ("No input was found to follow y.",)
        verb = "follows" if self.follows_y.sum() == 1 else "follow"
        return (
            f"Feedback: {', '.join(compress(names, self.follows_y))} {verb} y. The first pool is "
            "the plant's, and gives step_response and linear_model. Long forecasts hold only "
            "under a controller like the record's.",
        )

    def doubts(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """For a warning."""
        if not self.is_function_of_y.any():
            return ()
        mend = (
            ""
            if (self.follows_y & self.is_function_of_y).any()
            else (" If it has none, and y responds to it at once, pass feedthrough=True.")
        )
        return (
            f"{', '.join(compress(names, self.is_function_of_y))} is an exact function of y and "
            "the past, so the record cannot tell the plant from a controller. The step response "
            "may be the controller's inverse. If the plant has a controller, record it while the "
            f"set point changes.{mend}",
        )


def find_feedback(rows: Rows) -> Feedback:
    """An input follows y if y's past foretells it, or if it obeys a control law between jumps.

    The first is Granger's test. It is weak where a set point seldom changes, since the input's own
    past then tells nearly all about y.
    """
    (length, outputs), inputs = rows.y.shape, rows.u.shape[1]
    lags = int(np.clip(length // (8 * (outputs + inputs)), 1, _LAGS))
    age = np.arange(length) - np.flatnonzero(rows.first)[rows.first.cumsum() - 1]
    used = (age >= lags) & ~np.isnan(rows.y).any(1)
    past_y = lagged(_held(rows.y), rows, range(1, lags + 1))[used]
    # The inputs' past reaches further, or y's would stand in for it.
    past_u = lagged(rows.u, rows, range(1, 2 * lags + 1))[used]
    count, found = int(used.sum()), Feedback(*np.zeros((2, inputs), bool))
    own = np.column_stack([past_u, np.ones(count)])
    past = np.hstack([own, past_y])
    with_y = np.hstack([past, rows.y[used]])
    least = max(past_y.shape[1] * np.log(count + 1) / 2, _LEAST_GAIN * count)
    for i, column in enumerate(rows.u[used].T if count >= 2 * with_y.shape[1] else ()):
        alone, foretold, explained = (_residuals(part, column) for part in (own, past, with_y))
        # An input that its own past all but gives, such as a sine, follows nothing.
        if foretold.var() < _ROUNDING**2:
            continue
        if explained.var() < _ROUNDING * foretold.var():
            found.is_function_of_y[i] = True
            continue
        is_foretold = count * np.log(alone.var() / foretold.var()) / 2 > least
        found.follows_y[i] = is_foretold or _obeys_a_law(column, foretold, past, with_y)
    return found


def _obeys_a_law(u: Array, innovations: Array, past: Array, with_y: Array) -> bool:
    """Whether the same row's y explains most of an input's small moves, and little of its jumps.

    If the input acted on y at once, y would explain its jumps best of all.
    """
    sizes = np.abs(innovations - np.median(innovations))
    calm = sizes <= _JUMP * 1.48 * np.median(sizes)
    if calm.all() or calm.sum() < 2 * with_y.shape[1]:
        return False
    before, after = (_residuals(design, u, calm) ** 2 for design in (past, with_y))
    has_small_moves = before[calm].mean() > _ROUNDING * innovations.var()
    left = [after[part].sum() / (before[part].sum() + 1e-300) for part in (calm, ~calm)]
    return bool(has_small_moves and left[0] < 0.5 and 0.75 < left[1] < 1.5)


def _residuals(design: Array, target: Array, fitted: Flags | slice = slice(None)) -> Array:
    return target - design @ regress(design[fitted], target[fitted], 1e-12)


def _held(y: Array) -> Array:
    """With the last reading in each gap. A line across it would tell of the future."""
    latest = np.maximum.accumulate(np.arange(len(y))[:, None] * ~np.isnan(y), 0)
    return np.nan_to_num(np.take_along_axis(y, latest, 0))
