"""Integrating from row to row, with steps that follow their error."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from torchgpssm.array_types import Array
from torchgpssm.compiled import step_control as control
from torchgpssm.compiled.integration import Method, integrate_each, new_room
from torchgpssm.compiled.step_control import Rules
from torchgpssm.compiled.tape import NO_TAPE
from torchgpssm.direct.batched import Batched, Examples
from torchgpssm.direct.filter import Moved, carried
from torchgpssm.errors import NumericalError
from torchgpssm.host import as_array
from torchgpssm.limits import LIMITS
from torchgpssm.modes import is_plain
from torchgpssm.physics import steps
from torchgpssm.physics.steps import Field

TOLERANCE = 1e-6
STRICT = Rules(TOLERANCE, 0.0, float(LIMITS["substeps"]), float(LIMITS["substeps"]))

_CAUSES = {
    control.NOT_FINITE: "the equations leave their domain, and give NaN. Guard roots and "
    "logarithms with clamp, or make the state the log of a positive quantity.",
    control.UNBOUNDED: "a state or its derivative grows without bound. Check the equations' signs "
    "and the size of the inputs.",
    control.TOO_MANY: f"one row needs too many substeps, and the limit is {LIMITS['substeps']:,}. "
    "The states swing very often between two rows: check the units of time.",
}


class Integrator:
    """Of a `Field`. Its steps are traced near the `examples`, if there are any, as they are needed.

    Args:
        is_ramped: whether u goes linearly from one row to the next.
        examples: of x, of rows [u, next u, the time between], and of the parameters.
    """

    def __init__(self, field: Field, is_ramped: bool, examples: Examples | None) -> None:
        self.jumps = [
            Batched(partial(steps.jumped, noisy), field, examples) for noisy in (False, True)
        ]
        if examples is not None:
            x, rows, theta = examples
            # So short a step stays finite however stiff the equations are.
            timing = x.new_tensor([0.0, 1e-12, 1.0]).expand(len(x), -1)
            state = torch.cat([x, x.abs(), x, x + x.abs() / 100, 0 * x[:, :1]], 1)
            examples = Examples(state, torch.cat([timing, rows], 1), theta)
        self.explicit, self.implicit, self.linearised = (
            Batched(partial(function, is_ramped), field, examples)
            for function in (steps.explicit, steps.implicit, steps.linearised)
        )
        self.field = field
        self.is_stiff = False  # Some run has needed the implicit method.

    def obstacle(self, noisy: bool) -> str | None:
        return next(filter(None, (step.obstacle for step in self._needed(noisy) if step)), None)

    def method(self, rules: Rules, noisy: bool) -> Method | None:
        """None if a step that is needed has no tape."""
        explicit, implicit, linearised = (o.tape if o else NO_TAPE for o in self._needed(noisy))
        if explicit is None or implicit is None or linearised is None:
            return None
        return Method(explicit, implicit, linearised, rules)

    def _needed(self, noisy: bool) -> list[Batched | None]:
        stiff, linear = self.implicit if self.is_stiff else None, self.linearised if noisy else None
        return [self.explicit, stiff, linear]


class _Taken(NamedTuple):
    position: float
    step: float
    is_implicit: bool
    doublings: int


class Integration:
    """One run over consecutive rows, of n lanes. A lane that cannot go on turns NaN.

    Args:
        least_peaks: (D,) below a small share of these, a state's size does not matter.

    Attributes:
        control: as in `compiled.step_control`. It holds the first failure's cause.
        first_marks: (3D,) as `steps` has them, before any step.
    """

    def __init__(self, integrator: Integrator, rules: Rules, least_peaks: Tensor) -> None:
        self.integrator, self.rules = integrator, rules
        empty = torch.full_like(least_peaks, control.HUGE)
        self.first_marks = self._marks = torch.cat([least_peaks, empty, -empty])
        self.control = np.zeros(control.ENTRIES)

    @property
    def has_failed(self) -> bool:
        return bool(self.control[control.FAILURE])

    def require_few_steps(self, what: str) -> None:
        if self.control[control.FAILURE] == control.TOO_MANY:
            self.require_success(what)

    def require_success(self, what: str) -> None:
        """`what` begins a sentence that ends with the cause."""
        if cause := int(self.control[control.FAILURE]):
            kind = ValueError if cause == control.TOO_MANY else NumericalError
            raise kind(f"{what}: {_CAUSES[cause]}")

    def restart(self) -> None:
        self.control[control.SPAN], self._marks = 0.0, self.first_marks

    def on_tapes(self, work: Callable[[Method], list[Array]], noisy: bool) -> bool:
        """Do compiled `work`, which gives its tiles' controls. False if there are no tapes."""
        while method := self.integrator.method(self.rules, noisy):
            controls = np.array(work(method))
            failures = controls[:, control.FAILURE]
            if control.NEEDS_IMPLICIT not in failures:
                self.control = controls.max(0)
                self.control[control.FAILURE] = failures[(failures > 0).argmax()]
                return True
            self.integrator.is_stiff = True
        return False

    def advance(self, x: Tensor, rows: Tensor, theta: Tensor, noisy: bool = False) -> Moved:
        """From x (n, D), under rows (n, 2U + 1) of [u, next u, the time between]."""
        moved = self._compiled(x, rows, theta, noisy) if is_plain(x, rows) else None
        return moved or self._controlled(x, rows, theta, noisy)

    def _state(self, x: Tensor, has_overshot: Tensor | None = None) -> Tensor:
        flags = torch.zeros_like(x[:, :1]) if has_overshot is None else has_overshot.to(x)
        return torch.cat([x, self._marks.expand(len(x), -1), flags], 1)

    def _inputs(self, rows: Tensor, position: float, step: float) -> Tensor:
        timing = [torch.full_like(rows[:, :1], v) for v in (position, step, self.rules.tolerance)]
        return torch.cat([*timing, rows], 1)

    def _compiled(self, x: Tensor, rows: Tensor, theta: Tensor, noisy: bool) -> Moved | None:
        if self.integrator.explicit.tape is None:
            return None
        given = as_array(torch.cat([self._state(x), self._inputs(rows, 0.0, 0.0), theta], 1))
        size, spans = x.shape[1], as_array(rows[:, -1]).copy()
        marked = (1 + control.MARKS) * size
        out = np.full((len(x), marked + 2 * size**2 * noisy), np.nan)

        def work(method: Method) -> list[Array]:
            room = new_room(method, size, with_slope=True)
            room.control[:] = self.control
            integrate_each(method, room, given, spans, out)
            return [room.control]

        if not self.on_tapes(work, noisy):
            return None
        found = torch.from_numpy(out).to(x.device)
        x, self._marks, matrices = found.tensor_split([size, marked], 1)
        return Moved(x, *matrices.unflatten(1, (2, size, size)).unbind(1)) if noisy else Moved(x)

    def _controlled(self, x: Tensor, rows: Tensor, theta: Tensor, noisy: bool) -> Moved:
        moved, size = Moved.at_rest(x, noisy), x.shape[1]
        if not (span := float(_plain(rows[:, -1]).max())) > 0:
            return moved
        control.start_row(self.control, span)
        has_overshot, blame = torch.zeros_like(x[:, :1], dtype=torch.bool), dict[int, int]()
        while (position := float(self.control[control.POSITION])) < 1:
            step = float(control.next_step(self.control, self.rules))
            taken = _Taken(position, step, bool(self.control[control.IMPLICIT]), 0)
            found = self._attempt(taken, moved.x, rows, theta, has_overshot)
            errors, start = found[:, size : size + 1].detach(), found[:, size + 3 : size + 4]
            has_overshot = has_overshot | ~errors.isfinite()
            verdict = self._verdict(found[:, size : size + 4], step, blame)
            if verdict == control.RETRY:
                continue
            kept = (start.abs() < control.HUGE) & ((errors <= 1) | (verdict == control.ACCEPT))
            following = found[:, :size].where(kept, torch.nan)
            self._marks = _marks_after(self._marks, moved.x.detach(), following.detach())
            linear = self._linearised(taken, moved.x, following, rows, theta) if noisy else None
            if linear is not None:
                square = float(_plain(linear[:, -1].nan_to_num(0.0, 0.0)).max())
                taken = taken._replace(doublings=control.doublings_for(square**0.5))
            moved = _after(moved, following, linear, taken.doublings)
        return moved

    def _verdict(self, found: Tensor, step: float, blame: dict[int, int]) -> int:
        columns = [_plain(column).flatten() for column in found.unbind(1)]
        errors, above, below, start = torch.stack(columns).cpu().numpy()
        alive = np.abs(start) < control.HUGE
        if not alive.all():
            is_finite = np.isfinite(start[~alive][0])
            control.note_failure(
                self.control, control.UNBOUNDED if is_finite else control.NOT_FINITE
            )
        errors = np.where(alive, np.where(errors < np.inf, errors, np.inf), 0.0)
        with np.errstate(all="ignore"):
            square = np.fmax.reduce(above / below, where=alive & (below > 0), initial=0.0)
        worst = int(errors.argmax())
        blame[worst] = blame.get(worst, 0) + 1
        given = (step, float(errors[worst]), math.sqrt(square), blame[worst])
        return control.judge(self.control, self.rules, *given)

    def _attempt(
        self, taken: _Taken, x: Tensor, rows: Tensor, theta: Tensor, flags: Tensor | None = None
    ) -> Tensor:
        method = self.integrator.implicit if taken.is_implicit else self.integrator.explicit
        return method(self._state(x, flags), self._inputs(rows, *taken[:2]), theta)

    def _linearised(
        self, taken: _Taken, x: Tensor, following: Tensor, rows: Tensor, theta: Tensor
    ) -> Tensor:
        middle = self._state((x + following) / 2)
        return self.integrator.linearised(middle, self._inputs(rows, *taken[:2]), theta)


def _marks_after(marks: Tensor, x: Tensor, following: Tensor) -> Tensor:
    peak, low, high = marks.chunk(control.MARKS, -1)
    marked = (peak.fmax(following.abs()), low.fmin(x).fmin(following), high.fmax(x).fmax(following))
    return torch.cat(marked, 1)


def _after(moved: Moved, following: Tensor, linear: Tensor | None, doublings: int) -> Moved:
    if linear is None:
        return Moved(following)
    slope, noise = steps.discretised(linear, following.shape[1], doublings)
    return Moved(following, carried(moved.noise, slope) + noise, slope @ moved.slope)


def _plain(values: Tensor) -> Tensor:
    """Under `torch.func.vmap`, the values of the whole batch: it shares its steps."""
    return debug_unwrap(values.detach()).detach()
