"""A posterior's mean model and an observer for it, as CasADi functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.compiled import tape as op
from torchgpssm.data.record import join, numbered
from torchgpssm.linalg import evenly_spaced
from torchgpssm.modes import guarded
from torchgpssm.prediction.filtering import FilterState, require_state
from torchgpssm.prediction.member import Member
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.tracing.graph import Untraceable
from torchgpssm.tracing.trace import CHECKED_ROWS, trace

try:
    import casadi
except ImportError:
    raise ImportError('to_casadi needs CasADi: pip install "torchgpssm[casadi]".') from None


def _at_most(a: Any, b: Any) -> Any:
    """CasADi simplifies a <= a and 0 <= a² to 1, though both are false for NaN."""
    found = casadi.le(a, b)
    return found * casadi.le(a, np.inf) * casadi.le(b, np.inf) if found.is_constant() else found


def _power(a: Any, b: Any) -> Any:
    """With no slope at zero unless that is finite, as in `FiniteSlopes`; and so for the root."""
    smooth = casadi.logic_or(a != 0, b == casadi.floor(b))
    return casadi.if_else(smooth, casadi.power(a, b), casadi.if_else(b > 0, 0, np.inf))


_OPERATIONS: dict[int, Callable[..., Any]] = {
    op.ADD: casadi.plus,
    op.SUBTRACT: casadi.minus,
    op.MULTIPLY: casadi.times,
    op.DIVIDE: casadi.rdivide,
    op.LESS: casadi.lt,
    op.AT_MOST: _at_most,
    op.CHAIN: lambda a, b: casadi.if_else((a != 0) * (b != 0), a * b, 0),
    op.ATAN2: casadi.atan2,
    op.POWER: _power,
    op.SQRT: lambda a, _: casadi.if_else(a != 0, casadi.sqrt(a), 0),
    **{
        getattr(op, name.upper()): lambda a, _, name=name: getattr(casadi, name)(a)
        for name in ("exp", "log", "tanh", "sin", "cos", "log1p", "expm1", "erf", "floor")
    },
}


def _of_table(kind: int, a: Any, table: list[Any]) -> Any:
    if kind < op.LOOK_UP:
        is_above = casadi.le if kind == op.COUNT_BELOW else casadi.lt
        return len(table) - sum(is_above(a, knot) for knot in table)
    place = a + len(table) * (a < 0)
    entries = (casadi.if_else(place == i, entry, 0) for i, entry in enumerate(table))
    return sum(entries, casadi.if_else((place >= 0) * (place < len(table)), 0, np.nan))


class _Part(NamedTuple):
    """One member, as CasADi functions of its z = [x, u]."""

    member: Member
    weight: float
    substeps: int
    jump: Any  # the state from which the substeps start, and its Jacobian
    step: Any  # the state after one substep
    output: Any
    linearised_step: Any  # that state, its Jacobian, and the noise's covariance
    linearised_output: Any  # y's mean before any warp, its Jacobian, and y's covariance
    unwarp: Any  # of y


class Exported:
    """From `Posterior.to_casadi`. x holds each model's states, and then the inputs on their way.

    Attributes:
        output: (x, u) → this row's y, with no noise.
        step: (x, u) → the next row's x.
        observe: (x, P, y, u) → the next row's x and P, by an extended Kalman filter for each model.
            NaN in y is a gap.
    """

    def __init__(self, mixture: Mixture, substeps: int | None = None) -> None:
        self._mixture, self._is_default = mixture, substeps is None
        self._parts = [
            _part(member, weight, substeps) for member, weight in mixture.long_run.items()
        ]
        self._delays = np.max([part.member.model.input_delays for part in self._parts], 0).astype(
            int
        )
        self._edges = np.cumsum(
            [0, *(part.member.model.state_dim for part in self._parts)]
        ).tolist()
        size, outputs = self._edges[-1] + int(self._delays.sum()), mixture.first.record.y.shape[1]

        x, u = casadi.SX.sym("x", size), casadi.SX.sym("u", len(self._delays))
        seen, waiting = self._split(x, u)
        following, y = [], 0
        for part, (states, acting) in zip(self._parts, seen, strict=True):
            y += part.weight * part.output(casadi.vertcat(states, acting))
            states = part.jump(casadi.vertcat(states, acting))[0]
            for _ in range(part.substeps):
                states = part.step(casadi.vertcat(states, acting))
            following.append(states)
        moved = casadi.densify(casadi.vertcat(*following, waiting))
        self.output = casadi.Function("output", [x, u], [casadi.densify(y)], ["x", "u"], ["y"])
        self.step = casadi.Function("step", [x, u], [moved], ["x", "u"], ["x_next"])

        shapes = {"x": (size,), "P": (size, size), "y": (outputs,), "u": (len(self._delays),)}
        x, P, y, u = given = [casadi.MX.sym(name, *shape) for name, shape in shapes.items()]
        seen, waiting = self._split(x, u)
        blocks = [P[a:b, a:b] for a, b in zip(self._edges, self._edges[1:], strict=False)]
        parts = zip(self._parts, seen, blocks, strict=True)
        means, covariances = zip(
            *(_observed(p, *z, block, y) for p, z, block in parts), strict=True
        )
        whole = casadi.diagcat(*covariances, casadi.MX(waiting.numel(), waiting.numel()))
        results = [*map(casadi.densify, (casadi.vertcat(*means, waiting), whole))]
        self.observe = casadi.Function("observe", given, results, [*shapes], ["x_next", "P_next"])

    def __repr__(self) -> str:
        member, text = self._mixture.first, f"Exported model of {self.step.size1_in(0)} states"
        if member.interval is None:
            return text
        text += f", with {self._parts[0].substeps} substeps in a step of {member.interval:g}."
        if not self._is_default:
            return text
        model, z = member.model, join(member.states[0], member.record.u)
        inputs = numbered(member.record.schema.inputs.coded_names, "u", model.input_dim)
        ranges = zip((*getattr(model, "state_names", ()), *inputs), *z.aminmax(dim=0), strict=True)
        listed = "".join(f"\n  {name} from {low:.4g} to {high:.4g}" for name, low, high in ranges)
        return f"{text} They hold for{listed}\nBeyond that, raise substeps until nothing changes."

    @guarded
    def start(self, state: FilterState | None = None) -> tuple[Array, Array]:
        """x (n,) and P (n, n) at the first row that a filter's `state` has not seen.

        With None they span the states of the training record.
        """
        mixture, size = self._mixture, self.step.size1_in(0)
        inputs = mixture.first.u.mean.expand(mixture.memory, -1)
        if state is not None:
            require_state(state, mixture)
            inputs = state.inputs[:, : len(self._delays)]
        u, P, means = inputs.double().cpu().numpy(), np.zeros((size, size)), []
        for (member, *_), start in zip(self._parts, self._edges, strict=False):
            states = state.points[mixture.members.index(member)] if state else member.states[0]
            points = states[:, : member.model.state_dim].double().cpu().numpy()
            block = slice(start, start + points.shape[1])
            P[block, block] = np.cov(points.T, bias=True)
            means.append(points.mean(0))
        x = np.concatenate([*means, *(u[::-1, i][1 : 1 + d] for i, d in enumerate(self._delays))])
        if state is None:
            return x, P
        x, P = (part.full() for part in self.observe(x, P, np.nan, u[-1]))
        return x[:, 0], P

    def _split(self, x: Any, u: Any) -> tuple[list[tuple[Any, Any]], Any]:
        """Each member's states and the inputs that act on it; and the inputs then on their way."""
        starts, column = self._edges[-1] + np.cumsum([0, *self._delays]), type(x)(0, 1)
        lines = [[u[i], *(x[int(k)] for k in range(*starts[i : i + 2]))] for i in range(u.numel())]
        seen = []
        for part, start, stop in zip(self._parts, self._edges, self._edges[1:], strict=False):
            delays = zip(lines, part.member.model.input_delays, strict=True)
            seen.append((x[start:stop], casadi.vertcat(column, *(line[d] for line, d in delays))))
        return seen, casadi.vertcat(column, *(value for line in lines for value in line[:-1]))


def _observed(part: _Part, x: Any, u: Any, P: Any, y: Any) -> tuple[Any, Any]:
    """Kalman's update, one output at a time, and then the step."""
    mean, slopes, noise = part.linearised_output(casadi.vertcat(x, u))
    # CasADi would simplify y != y away.
    measured, size = casadi.fabs(y) < 1e300, x.numel()
    values = casadi.if_else(measured, part.unwarp(y), 0)
    # The update is of x and y together, so that correlations in the noise count.
    both = casadi.vertcat(x, mean)
    cross = P @ slopes.T
    covariance = casadi.blockcat(P, cross, cross.T, slopes @ cross + noise)
    for i in range(y.numel()):
        column = covariance[:, size + i]
        gain = measured[i] * column / column[size + i]
        both, covariance = both + gain * (values[i] - both[size + i]), covariance - gain @ column.T
    x, slope = part.jump(casadi.vertcat(both[:size], u))
    P = slope @ covariance[:size, :size] @ slope.T
    for _ in range(part.substeps):
        x, slope, noise = part.linearised_step(casadi.vertcat(x, u))
        P = slope @ P @ slope.T + noise
    return x, (P + P.T) / 2


def _part(member: Member, weight: float, substeps: int | None) -> _Part:
    size, rows = member.model.state_dim, len(member.record)
    index = evenly_spaced(rows, CHECKED_ROWS, member.states).repeat(CHECKED_ROWS)[:CHECKED_ROWS]
    points, values = join(member.states[0, index], member.record.u[index]), member.record.y[index]
    z, y = casadi.SX.sym("z", points.shape[1]), casadi.SX.sym("y", values.shape[1])
    functions, substeps, jump = member.mean_steps(substeps)
    jumped = z[:size] if jump is None else _expression([jump], points, z, "its jump")
    both = _expression(
        functions, points, z, f"its transition ({_named(member, 'mean', 'kernel', 'derivative')})"
    )
    what = f"its observation ({_named(member, 'likelihood', 'observe')})"
    moments, count = _expression([member.output_moments], points, z, what), y.numel()
    mean, noise = moments[:count], moments[count:]
    noise = casadi.diag(noise) if noise.numel() == count else casadi.reshape(noise, count, count)
    step, covariance = both[:size], casadi.reshape(both[size:], size, size)
    output, unwarped = mean, y
    if member.warp is not None:
        output = _expression([member.warp], member.warp.inverse(values), mean, what)
        unwarped = _expression([member.warp.inverse], values, y, what)
    return _Part(
        member,
        weight,
        substeps,
        casadi.Function("jump", [z], [jumped, casadi.jacobian(jumped, z[:size])]),
        casadi.Function("move", [z], [step]),
        casadi.Function("see", [z], [output]),
        casadi.Function("moved", [z], [step, casadi.jacobian(step, z[:size]), covariance]),
        casadi.Function("seen", [z], [mean, casadi.jacobian(mean, z[:size]), noise]),
        casadi.Function("unwarp", [y], [unwarped]),
    )


def _named(member: Member, *attributes: str) -> str:
    parts = [part for name in attributes if callable(part := getattr(member.model, name, None))]
    parts = [
        module
        for part in parts
        for module in (part.modules() if isinstance(part, torch.nn.Module) else [part])
    ]
    parts += [part.function for part in parts if callable(getattr(part, "function", None))]
    names = (getattr(part, "__name__", type(part).__name__) for part in parts)
    return ", ".join(
        dict.fromkeys(name for name in names if name not in ("Positive", "Covariance"))
    )


def _expression(
    functions: list[Callable[[Tensor], Tensor]], examples: Tensor, z: Any, what: str
) -> Any:
    """The mean of functions that differ only in their constants, which run side by side."""
    try:
        tapes = [trace(function, examples, longest=np.inf) for function in functions]
        if op.LGAMMA in tapes[0].code[:, 0]:
            raise Untraceable("calls lgamma")
    except Untraceable as reason:
        raise ValueError(
            f"The model cannot be exported, as {what} {reason}. Write it in plain torch operations "
            "with torch.where for branches, or use simulate."
        ) from None
    constants, r = (
        np.vstack([tape.constants for tape in tapes]).T,
        dict(enumerate(casadi.vertsplit(z))),
    )
    for kind, out, a, b, c in tapes[0].code.tolist():
        if kind <= op.ADD_SCALED:
            value = casadi.SX(constants[c]) * (1 if kind == op.CONSTANT else r[a])
            r[out] = value + r[b] if kind == op.ADD_SCALED else value
        elif kind == op.WHERE:
            r[out] = casadi.if_else(r[a], r[b], 0) + casadi.if_else(r[a], 0, r[c])
        elif kind >= op.COUNT_BELOW:
            places = range(c, c + b)
            table = [r[i] if kind == op.GATHER else casadi.SX(constants[i]) for i in places]
            r[out] = _of_table(kind, r[a], table)
        else:
            r[out] = _OPERATIONS[kind](r[a], r.get(b))
    return casadi.vertcat(*(casadi.sum1(r[i]) / r[i].numel() for i in tapes[0].outputs.tolist()))
