"""The choice of an integrator's steps. Both back ends call these functions.

Steps are shares of the time between two rows. All the lanes of a run take the same ones, so that a
difference between two lanes is smooth in their parameters.
"""

import math
from typing import NamedTuple

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import inlined

# The entries of `control`. HARDEST is the most attempts that any row took.
POSITION, STEP, SPAN, IMPLICIT, ATTEMPTS, HARDEST, ROUGH, FAILURE, ENTRIES = range(9)
# What becomes of an attempt. With DROP it stands, but the lanes whose error is over 1 turn NaN.
RETRY, ACCEPT, DROP = range(3)
# Why a lane was dropped; or, for the last, why a compiled run stopped.
NOT_FINITE, UNBOUNDED, TOO_MANY, NEEDS_IMPLICIT = range(1, 5)

_SHORTEST = 1e-15  # A shorter step would not move the position.
# Step times rate. Dormand and Prince's method turns unstable at 3.3, so it hovers just below.
_UNSTABLE = 2.5
# A state that slides along a switch crosses it at every step. So many attempts show that.
_PATIENCE = 200
ROUGH_STEPS, _MOST_FORCED_STEPS = 256, 128
# Beside each state a run keeps its peak size, its least value and its greatest.
MARKS = 3
# Beyond this a state's square overflows, or soon will.
HUGE = 1e100


class Rules(NamedTuple):
    """Attributes:
    tolerance: of a step's error, relative to each state's size or to how far it moves.
    roughest: in units of time, a step that stands whatever its error, once a row has taken long.
        It is zero unless the equations jump.
    budget, limit: the attempts in one row that any one lane may cause, and all together.
    longest: in units of time, a step that is passed only in a row that is very much longer.
    """

    tolerance: float
    roughest: float
    budget: float
    limit: float
    longest: float = math.inf


@inlined
def start_row(control: Array, span: float) -> None:
    control[STEP] = control[STEP] * control[SPAN] / span if control[SPAN] > 0 else 1.0
    control[POSITION], control[SPAN], control[ATTEMPTS] = 0.0, span, 0.0


@inlined
def next_step(control: Array, rules: Rules) -> float:
    """What is left of the row, in equal parts."""
    left = 1.0 - control[POSITION]
    step = min(control[STEP], max(rules.longest / control[SPAN], 1.0 / _MOST_FORCED_STEPS))
    return left / max(1.0, math.ceil(left / step - 0.1))


@inlined
def judge(
    control: Array, rules: Rules, step: float, error: float, stiffness: float, blamed: float
) -> int:
    """The verdict on an attempt. `control` gets the next one's length and method.

    Args:
        error: the worst lane's square, in tolerances; infinite if its step was not finite.
        stiffness: the step times the fastest rate.
        blamed: how often in this row that lane has been the worst.
    """
    control[ATTEMPTS] += 1.0
    attempts, implicit = control[ATTEMPTS], control[IMPLICIT] > 0
    control[HARDEST] = max(control[HARDEST], attempts)
    is_spent = blamed > rules.budget or attempts > rules.limit
    shortest = 1.0 / rules.budget if is_spent else _SHORTEST
    roughest = 0.0
    if attempts > _PATIENCE and error < math.inf:
        roughest = min(rules.roughest / control[SPAN], 1.0 / ROUGH_STEPS)
    factor = 0.9 * (error + 1e-30) ** (-1 / 8 if implicit else -1 / 10)
    control[STEP] = max(step * min(5.0, max(0.1, factor)), max(shortest, roughest))

    verdict = ACCEPT if error <= 1.0 else RETRY
    if verdict == RETRY and step < 1.2 * roughest:
        verdict, control[ROUGH] = ACCEPT, 1.0
    elif verdict == RETRY and step < 1.2 * shortest:
        cause = TOO_MANY if is_spent else UNBOUNDED if error < math.inf else NOT_FINITE
        verdict = DROP
        note_failure(control, cause)
    if verdict != RETRY:
        is_last = step >= 1.0 - control[POSITION]
        control[POSITION] = 1.0 if is_last else control[POSITION] + step

    if implicit:
        control[IMPLICIT] = 0.0 if verdict == ACCEPT and stiffness < 1.0 else 1.0
    elif verdict == ACCEPT or step < 1e-4:
        # An implicit step costs about five, so it does not pay where a few more end the row.
        is_stiff = stiffness > _UNSTABLE or error == math.inf
        control[IMPLICIT] = 1.0 if is_stiff and step < 0.2 else 0.0
    return verdict


@inlined
def note_failure(control: Array, cause: int) -> None:
    if control[FAILURE] == 0:
        control[FAILURE] = cause


@inlined
def doublings_for(rate: float) -> int:
    """How often to halve a step until it times the fastest rate is at most a half."""
    return math.ceil(math.log2(min(max(2.0 * rate, 1.0), 2.0**60)))
