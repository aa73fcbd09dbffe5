"""Equal steps, for graphs that cannot branch: CasADi's, and those of `torch.export`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.compiled.step_control import doublings_for
from torchgpssm.direct.batched import with_one_theta
from torchgpssm.errors import warn
from torchgpssm.graphs import require_in_graph
from torchgpssm.limits import require_within_limit
from torchgpssm.linalg import evenly_spaced
from torchgpssm.physics import steps
from torchgpssm.physics.flow import Flow

# Of a state's spread in training, the error that a row's steps may leave.
_TOLERANCE = 1e-4
# Of that spread, or of a longer move, the estimate of a step's error at which a graph refuses.
_MOST_ERROR = 1e-3
_CHECKED_ROWS, _MOST_STEPS = 128, 4096
# In explicit steps, what an implicit one costs.
_IMPLICIT_COST = 8


class FixedSteps(NamedTuple):
    """Of a flow's first transition over its interval, from z = [x, u] (n, d), in plain torch."""

    flow: Flow
    substeps: int
    is_implicit: bool
    doublings: int = 0
    allowed: float = _MOST_ERROR  # of a step's own estimate, in `advance`

    @staticmethod
    @torch.no_grad()
    def chosen(
        flow: Flow, x: Tensor, u: Tensor, substeps: int | None = None, implicit: bool = True
    ) -> FixedSteps:
        """The cheapest that hold at the states x (T, D), under their u and its extremes.

        Args:
            substeps: in place of the count that is found.
            implicit: whether the steps may be.
        """
        count = substeps or flow.interval / flow.training_interval
        require_within_limit(count, "exported substeps", "Give fewer, or check the units of time.")
        rows = evenly_spaced(len(x), _CHECKED_ROWS, x)
        x, ends = x[rows].repeat(3, 1), [end.expand(len(rows), -1) for end in u.aminmax(dim=0)]
        u, theta = torch.cat([u[rows], *ends]), flow.theta[:1].expand(len(x), -1)
        x = flow.jumped(x, flow.rows(u), theta)
        wanted = flow.integration().advance(x, flow.rows(u), theta).x
        best, least = FixedSteps(flow, _MOST_STEPS, False), torch.inf
        for candidate in _by_cost(flow, implicit):
            errors = (candidate._on_tapes(x, u, theta) - wanted).abs() / flow.scale
            error = float(errors.nan_to_num(torch.inf).where(wanted.isfinite(), 0.0).max())
            if error < least / 2 or error < _TOLERANCE:
                best, least = candidate, error
            if error < _TOLERANCE:
                break
        if least >= _TOLERANCE and substeps is None:
            warn(
                f"With {2 * best.substeps} equal substeps, a row's error may be {least:.1g} of "
                "a state's spread. Smooth any jumps in the equations, or give a shorter time."
            )
        # Twice as many leave a margin for the states that were not tried.
        best = best._replace(
            substeps=substeps or 2 * best.substeps, allowed=max(_MOST_ERROR, 10 * least)
        )
        rates = flow.integrator.linearised(*best._given(x, u), theta)[:, -1].nan_to_num(0.0, 0.0)
        return best._replace(doublings=doublings_for(2 * float(rates.max()) ** 0.5))

    def advance(self, z: Tensor) -> Tensor:
        """The next row's state (n, D). The graph raises a RuntimeError if a step is too long."""
        size = len(self.flow.scale)
        x, u, squares = self.jump(z), z[:, size:], []
        for _ in range(self.substeps):
            found = self._substep(x, u)
            x = found[:, :size]
            squares.append(found[:, size].detach())
        require_in_graph(
            (torch.stack(squares) <= self.allowed**2) | z.isnan().any(1),
            "The equal steps of this graph suit the states and inputs of training, and are too "
            "long or not finite here. Call the posterior without torch.compile or torch.export.",
        )
        return x

    def jump(self, z: Tensor) -> Tensor:
        """The state (n, D) from which the substeps start."""
        x, u = z[:, : len(self.flow.scale)], z[:, len(self.flow.scale) :]
        jump = self.flow.integrator.field.jump
        return x if jump is None else jump(x, u, self.flow.theta[0])

    def linear_substep(self, z: Tensor) -> Tensor:
        """The state after one substep, and its noise's covariance, (n, D + D²)."""
        flow, size = self.flow, len(self.flow.scale)
        x, u = z[:, :size], z[:, size:]
        following, field = self._substep(x, u)[:, :size], with_one_theta(flow.integrator.field)
        if not flow.equations.model.has_process_noise:
            return torch.nn.functional.pad(following, (0, size**2))
        linear = steps.linearised(False, field, *self._given((x + following) / 2, u), flow.theta)
        return torch.cat(
            [following, steps.discretised(linear, size, self.doublings)[1].flatten(1)], 1
        )

    def _substep(self, x: Tensor, u: Tensor) -> Tensor:
        method = steps.implicit if self.is_implicit else steps.explicit
        field = with_one_theta(self.flow.integrator.field._replace(switches=None))
        return method(False, field, *self._given(x, u), self.flow.theta)

    def _on_tapes(self, x: Tensor, u: Tensor, theta: Tensor) -> Tensor:
        method = (
            self.flow.integrator.implicit if self.is_implicit else self.flow.integrator.explicit
        )
        for _ in range(self.substeps):
            x = method(*self._given(x, u), theta)[:, : x.shape[1]]
        return x

    def _given(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """A step's state and inputs."""
        timing = self.flow.theta.new_tensor([0.0, 1 / self.substeps, 1.0, self.flow.interval])
        timing = timing.expand(x.shape[0], -1)
        # With these marks an error is judged by the state's spread, whatever its level is.
        zeros, spread = torch.zeros_like(x), self.flow.scale.expand_as(x)
        state = torch.cat([x, spread / steps.FADED, zeros, spread / steps.RANGES, zeros[:, :1]], 1)
        return state, torch.cat([timing[:, :3], u, u, timing[:, 3:]], 1)


def _by_cost(flow: Flow, implicit: bool) -> Iterator[FixedSteps]:
    for power in range(_MOST_STEPS.bit_length()):
        yield FixedSteps(flow, 2**power, False)
        if implicit and 2**power >= _IMPLICIT_COST:
            yield FixedSteps(flow, 2**power // _IMPLICIT_COST, True)
