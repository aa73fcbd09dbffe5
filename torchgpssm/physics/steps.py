"""One step of each integrator, in torch. Traced, these are also the compiled back end's.

Each takes `state` = [x, its marks, has overshot] and `inputs` = [position, step, tolerance, u, the
next row's u, the time to that row]. The marks are x's peak sizes, least values and greatest values
so far. Position and step are shares of the row's time.
A step gives [the next x, its squared error in tolerances, a, b, c, dx/dt], where a / b is the
square of the step times the fastest rate, and c is finite if the step's start is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.direct.batched import Function
from torchgpssm.linalg import identity, live_jacobians, solve_small

# Dormand and Prince (1980): each stage's time and weights, and the weights of the error.
_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERRORS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

# Rodas4 (Hairer and Wanner, 1996): each stage's time, its share of the drift in time, and the
# weights of the earlier stages in its state and in its right-hand side.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_STAGES = (
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284),
     (-2.430093356833875, -0.2063599157091915)),
    (0.63, -0.0362, (3.314825187068521, 2.896124015972201, 0.9986419139977817),
     (-0.1073529058151375, -9.594562251023355, -20.47028614809616)),
    (1.0, 0.0, _LAST,
     (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (1.0, 0.0, (*_LAST, 1.0),
     (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
      -6.058818238834054)),
)  # fmt: skip

# A state below this share of its peak is followed to an absolute error, and no longer a relative.
FADED = 1e-4
# A state's level is no measure of it if that is over this many times as far as it has moved.
# Below the second share of its level, a move is mostly rounding.
RANGES, _LEAST_MOVE = 10.0, 1e-6
# A state that has only been zero has no size to judge an error by. So short a step may start it.
_FIRST_STEP = 1e-8
# The longest step in which a pulse may lie hidden.
_SWITCH_STEP = 1e-3


class Field(NamedTuple):
    """Of x (n, D), u (n, U) and the parameters.

    Attributes:
        derivative: dx/dt (n, D).
        noise: (n, D) the process noise's variances per unit of time.
        switches: as `switches.may_hide_a_pulse`.
        jump: (n, D) the state just after a row's reading.
    """

    derivative: Function
    noise: Function
    switches: Function | None = None
    jump: Function | None = None


class _Step:
    """What both methods do with their arguments and their results."""

    def __init__(self, field: Field, is_ramped: bool, state: Tensor, inputs: Tensor, theta: Tensor):
        size, width = state.shape[1] // 4, (inputs.shape[1] - 4) // 2
        self.x, self.peak, low, high, self.has_overshot = state.split([size] * 4 + [1], 1)
        self.range = (high - low).clamp_min(0.0)
        parts = inputs.split([1, 1, 1, width, width, 1], 1)
        self.position, self.step, self.tolerance, self.u, following, self.span = parts
        self.change = following - self.u if is_ramped else None
        self.field, self.theta, self.h = field, theta, self.step * self.span

    def inputs_at(self, time: float | Tensor) -> Tensor:
        """At that share of the step."""
        if self.change is None:
            return self.u
        return self.u + self.change * (self.position + time * self.step)

    def slopes(self, x: Tensor, time: float | Tensor) -> Tensor:
        return self.field.derivative(x, self.inputs_at(time), self.theta)

    def resting(self, slopes: Tensor) -> Tensor:
        """(n, D) the states to hold: those that hardly move, once a step has left the domain.

        An emptying tank nears its edge in ever shorter steps, and is then held just inside.
        """
        moves = (self.span * slopes).square()
        allowed = self.tolerance.square() * self._squared_sizes(self.x) / 2
        return (self.has_overshot > 0) & (moves > 0) & (4 * moves < allowed)

    def weights(self, following: Tensor) -> Tensor:
        """(n, D) of squared errors."""
        has_no_size = (self.peak == 0) & (self.x == 0) & (self.step < _FIRST_STEP)
        return (1 / self._squared_sizes(following)).where(~has_no_size, 0.0)

    def result(
        self, following: Tensor, squares: Tensor, stiffness: list[Tensor], slopes: Tensor
    ) -> Tensor:
        error = squares.sum(1, keepdim=True) / self.tolerance.square()
        if (switches := self.field.switches) is not None:
            inputs = torch.cat([self.inputs_at(0.0), self.inputs_at(1.0)], 1)
            may_hide = switches(torch.cat([self.x, following], 1), inputs, self.theta)
            # Such an error about halves the step.
            error = error + 300.0 * may_hide * (self.step > _SWITCH_STEP)
        start = (self.x + slopes * self.span).sum(1, keepdim=True)
        return torch.cat([following, error, *stiffness, start, slopes], 1)

    def _squared_sizes(self, following: Tensor) -> Tensor:
        """(n, D) by which errors are judged: the level, or less if the state moves far less."""
        x, following = self.x.detach(), following.detach()
        level = x.square() + following.square() + (FADED * self.peak).square()
        moves = RANGES**2 * (self.range.square() + (following - x).square())
        moves = moves + _LEAST_MOVE**2 * level
        return torch.where(moves < level, moves, level) + 1e-300


def _combined(weights: tuple[float, ...], stages: list[Tensor]) -> Tensor:
    total = weights[0] * stages[0]
    for weight, stage in zip(weights[1:], stages[1:], strict=True):
        total = torch.add(total, stage, alpha=weight) if weight else total
    return total


def explicit(is_ramped: bool, field: Field, state: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    """Of order 5."""
    step = _Step(field, is_ramped, state, inputs, theta)
    first = slopes = step.slopes(step.x, 0.0)
    resting = step.resting(first)
    stages, points = [first.masked_fill(resting, 0.0)], []
    for time, weights in zip(_TIMES, _WEIGHTS, strict=True):
        points.append(torch.addcmul(step.x, step.h, _combined(weights, stages)))
        slopes = step.slopes(points[-1], time)
        stages.append(slopes.masked_fill(resting, 0.0))
    error, scale = (
        step.h * torch.where(resting, slopes, _combined(_ERRORS, stages)),
        step.weights(points[-1]),
    )
    # The last two stages are at one time, so their differences show the fastest rate.
    changes = (step.h * (stages[-1] - stages[-2]), points[-1] - points[-2])
    stiffness = [(change.square() * scale).sum(1, keepdim=True) for change in changes]
    return step.result(points[-1], error.square() * scale, stiffness, first)


def implicit(is_ramped: bool, field: Field, state: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    """Of order 4, and stable however stiff the equations are."""
    step = _Step(field, is_ramped, state, inputs, theta)
    first, both = live_jacobians(
        lambda z: step.slopes(z[:, :-1], z[:, -1:]),
        torch.nn.functional.pad(step.x, (0, 1)),
        inputs.requires_grad,
    )
    resting, slopes = step.resting(first), first
    both = step.h[..., None] * both.masked_fill(resting[..., None], 0.0)
    jacobian, drift = both[..., :-1], both[..., -1]
    matrix = identity(first.shape[1], first) / _GAMMA - jacobian
    stages = [solve_small(matrix, step.h * first.masked_fill(resting, 0.0) + _GAMMA * drift)]
    for time, share, weights, carried in _STAGES:
        point = step.x + _combined(weights, stages)
        slopes = step.slopes(point, time)
        right = step.h * slopes.masked_fill(resting, 0.0) + _combined(carried, stages)
        stages.append(solve_small(matrix, right + share * drift))
    following, rate = point + stages[-1], _squared_rate(jacobian)
    # No stage lies at the end, which must be within the domain too.
    slopes = step.slopes(following, 1.0)
    error = torch.where(resting | slopes.isnan(), step.h * slopes, stages[-1])
    squares = error.square() * step.weights(following)
    return step.result(following, squares, [rate, torch.ones_like(rate)], first)


def linearised(
    is_ramped: bool, field: Field, state: Tensor, inputs: Tensor, theta: Tensor
) -> Tensor:
    """With x at a step's middle: the step times [the Jacobian, the noise's rates], and a / b."""
    step = _Step(field, is_ramped, state, inputs, theta)
    slopes = live_jacobians(lambda x: step.slopes(x, 0.5), step.x, inputs.requires_grad)[1]
    jacobian, noise = step.h[..., None] * slopes, field.noise(step.x, step.inputs_at(0.5), theta)
    return torch.cat([jacobian.flatten(1), step.h * noise, _squared_rate(jacobian)], 1)


def jumped(noisy: bool, field: Field, x: Tensor, rows: Tensor, theta: Tensor) -> Tensor:
    """The state after the jump, and if `noisy` the jump's Jacobian, (n, D + D²)."""
    jump = field.jump
    assert jump is not None
    if not noisy:
        return jump(x, rows, theta)
    following, slope = live_jacobians(lambda at: jump(at, rows, theta), x, rows.requires_grad)
    return torch.cat([following, slope.flatten(1)], 1)


def _squared_rate(jacobian: Tensor) -> Tensor:
    """(n, 1) about the square of its largest eigenvalue, whatever the states' units are."""
    return (jacobian * jacobian.mT).abs().flatten(1).sum(1, keepdim=True)


def discretised(linear: Tensor, size: int, doublings: int) -> tuple[Tensor, Tensor]:
    """A step's Jacobian and its noise's covariance (n, D, D), from what `linearised` gives.

    They are found for a short part of the step, by Taylor's and Simpson's rules, and then doubled.
    So they are exact for linear equations, over any gap.
    """
    share, eye = 0.5**doublings, identity(size, linear)
    jacobian = linear[:, : size**2].unflatten(1, (size, size)) * (share / 2)
    rates, half = linear[:, None, size**2 : -1] * (share / 6), eye + jacobian / 4
    for order in (3, 2, 1):
        half = eye + jacobian @ half / order
    slope = half @ half
    noise = eye * rates + 4 * (half * rates) @ half.mT + (slope * rates) @ slope.mT
    for _ in range(doublings):
        slope, noise = slope @ slope, slope @ noise @ slope.mT + noise
    return slope, (noise + noise.mT) / 2
