"""A batch of small parametric state-space models with an observer, and their derivatives.

With z = [x, u, 1], each member of the batch steps as

    error = y − output · z            (zero where y is missing, and in free simulation)
    x ← x + gain · error
    x ← linear · z + readout · tanh(hidden · z)

A state or hidden unit whose weights are all zero has no gradient and stays unused, which is how
members of different sizes share one batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.linalg import identity
from torchgpssm.record import Record


class Predictors(NamedTuple):
    """C members with D states, U inputs, P outputs and H hidden units, on E segments of data."""

    linear: Tensor  # (C, D, D + U + 1)
    readout: Tensor  # (C, D, H)
    hidden: Tensor  # (C, H, D + U + 1)
    output: Tensor  # (C, P, D + U + 1)
    gain: Tensor  # (C, D, P)
    initial: Tensor  # (C, E, D), the state at the start of each segment

    @property
    def state_dim(self) -> int:
        return self.linear.shape[1]

    @property
    def orders(self) -> Tensor:
        """(C,) how many states each member uses; they come first."""
        return (torch.cat([self.linear, self.readout], dim=-1) != 0).any(-1).sum(-1).clamp_min(1)

    def map(self, function: Callable[[Tensor], Tensor]) -> Predictors:
        return Predictors(*(function(part) for part in self))

    def select(self, members: Tensor | slice) -> Predictors:
        return self.map(lambda part: part[members])

    def flatten(self) -> Tensor:
        """(C, parameters)."""
        return torch.cat([part.flatten(1) for part in self], dim=1)

    def views(self, flat: Tensor) -> Predictors:
        """Cut the last axis of (..., parameters) into views shaped like the parts."""
        pieces = flat.split([part[0].numel() for part in self], dim=-1)
        shapes = [(*flat.shape[:-1], *part.shape[1:]) for part in self]
        return Predictors(*(p.view(shape) for p, shape in zip(pieces, shapes, strict=True)))

    def without_observer(self) -> Predictors:
        return self._replace(gain=torch.zeros_like(self.gain))

    def transformed(self, basis: Tensor) -> Predictors:
        """The same models with states basis · x, for an invertible basis (C, D, D)."""
        inverse, states = torch.linalg.inv(basis), self.state_dim

        def on_z(part: Tensor) -> Tensor:
            return torch.cat([part[..., :states] @ inverse, part[..., states:]], dim=-1)

        return Predictors(
            basis @ on_z(self.linear),
            basis @ self.readout,
            on_z(self.hidden),
            on_z(self.output),
            basis @ self.gain,
            self.initial @ basis.mT,
        )

    def resized(self, state_dim: int, hidden_units: int) -> Predictors:
        """The same models with unused states and hidden units added or cut off."""
        states, units = state_dim - self.state_dim, hidden_units - self.hidden.shape[1]

        def grow(part: Tensor, rows: int, columns: int) -> Tensor:
            return torch.nn.functional.pad(part, (0, columns, 0, rows))

        def on_z(part: Tensor, rows: int) -> Tensor:
            on_x, rest = part[..., : self.state_dim], part[..., self.state_dim :]
            return torch.cat([grow(on_x, rows, states), grow(rest, rows, 0)], dim=-1)

        return Predictors(
            on_z(self.linear, states),
            grow(self.readout, states, units),
            on_z(self.hidden, units),
            on_z(self.output, 0),
            grow(self.gain, states, 0),
            grow(self.initial, 0, states),
        )


def stack(batches: list[Predictors]) -> Predictors:
    """One batch from several, padded to the largest."""
    state_dim = max(batch.state_dim for batch in batches)
    units = max(batch.hidden.shape[1] for batch in batches)
    resized = [batch.resized(state_dim, units) for batch in batches]
    return Predictors(*(torch.cat(parts) for parts in zip(*resized, strict=True)))


class Windows(NamedTuple):
    """W stretches of L rows of a record, time first."""

    y: Tensor  # (L, 1, W, P)
    scored: Tensor  # (L, 1, W, P), 1 where y was measured
    drive: Tensor  # (L, 1, W, U + 1), the inputs and a constant
    rows: Tensor  # (L, 1, W), each entry's row in the record

    @staticmethod
    def cut(record: Record, first: Tensor, lengths: Tensor) -> Windows:
        """Stretches of `lengths` (W,) rows from the rows `first` (W,), padded to the longest."""
        steps = torch.arange(int(lengths.max()), device=first.device)[:, None, None]
        rows = first + torch.minimum(steps, lengths - 1)
        scored = record.observed[rows] & (steps < lengths)[..., None]
        drive = torch.nn.functional.pad(record.u, (0, 1), value=1.0)
        return Windows(record.y[rows], scored.to(record.y), drive[rows], rows)

    @staticmethod
    def of(record: Record) -> Windows:
        """One window for each experiment."""
        return Windows.cut(record, record.starts, record.starts.new_tensor(record.lengths))


class Trace(NamedTuple):
    """A run of every member over every window."""

    predicted: Tensor  # (L, C, W, D), the state before the observer's correction
    corrected: Tensor  # (L, C, W, D)
    error: Tensor  # (L, C, W, P)


def run(models: Predictors, start: Tensor, windows: Windows, observe: bool) -> Trace:
    """Step from start (C, W, D), with the observer or in free simulation."""
    states = models.state_dim
    both = torch.cat([models.linear, models.hidden], dim=1).mT
    on_state, forcing = both[:, :states].contiguous(), windows.drive @ both[:, states:]
    output, readout, gain = models.output.mT[:, :states], models.readout.mT, models.gain.mT
    target = windows.y - windows.drive @ models.output.mT[:, states:]
    x, predicted = start, []
    for force, wanted, scored in zip(forcing, target, windows.scored, strict=True):
        predicted.append(x)
        if observe:
            x = torch.baddbmm(x, torch.baddbmm(wanted, x, output, alpha=-1).mul_(scored), gain)
        x = torch.baddbmm(force, x, on_state)
        if readout.shape[1]:
            x = torch.baddbmm(x[..., :states], x[..., states:].tanh(), readout)
    before = torch.stack(predicted)
    error = (target - before @ output) * windows.scored
    return Trace(before, before + error @ gain if observe else before, error)


def extend(x: Tensor, windows: Windows) -> Tensor:
    """z = [x, u, 1] for states (L, C, W, D)."""
    return torch.cat([x, windows.drive.to(x).expand(*x.shape[:-1], -1)], dim=-1)


def linearise(models: Predictors, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At z (L, C, W, ·): the hidden units (H), df/d(hidden input) (D, H) and df/dx (D, D)."""
    units = (z @ models.hidden.mT).tanh()
    slope = models.readout[:, None] * (1 - units.square()).unsqueeze(-2)
    states = models.state_dim
    through = torch.einsum("lcwdh,che->lcwde", slope, models.hidden[..., :states])
    return units, slope, models.linear[:, None, :, :states] + through


def output_sensitivity(models: Predictors, trace: Trace, windows: Windows, observe: bool) -> Tensor:
    """(C, L, W, P, N) derivatives of the predicted outputs in all N parameters.

    They only steer the search, so float32 is enough.
    """
    models, states = models.map(Tensor.float), models.state_dim
    before, after = (extend(x.float(), windows) for x in (trace.predicted, trace.corrected))
    units, slope, jacobian = linearise(models, after)
    on_state = models.output[:, None, :, :states]

    # Row t + 1 first holds the direct effect of the parameters on step t.
    total = before.new_zeros(len(before) + 1, *models.initial.shape, models.flatten().shape[1])
    first = models.views(total[0]).initial
    first.copy_(identity(first.shape[1] * states, total).view(first.shape[1:]))
    direct = models.views(total[1:])
    direct.linear.diagonal(dim1=-3, dim2=-2).copy_(after.unsqueeze(-1))
    direct.readout.diagonal(dim1=-3, dim2=-2).copy_(units.unsqueeze(-1))
    torch.mul(slope.unsqueeze(-1), after[..., None, None, :], out=direct.hidden)
    if observe:
        feedback = jacobian @ (models.gain[:, None] * windows.scored.float().unsqueeze(-2))
        torch.mul(jacobian.unsqueeze(-1), trace.error.float()[..., None, None, :], out=direct.gain)
        torch.mul(-feedback.unsqueeze(-1), before[..., None, None, :], out=direct.output)
        jacobian = jacobian - feedback @ on_state
    rows = total.flatten(1, 2).unbind()
    for now, following, step in zip(rows, rows[1:], jacobian.flatten(1, 2), strict=False):
        following.baddbmm_(step, now)

    outputs = (on_state @ total[:-1]).transpose(0, 1).contiguous()
    own = models.views(outputs).output.diagonal(dim1=-3, dim2=-2)
    own.add_(before.transpose(0, 1).unsqueeze(-1))
    return outputs


def normalised(models: Predictors, windows: Windows) -> Predictors:
    """The same models with states of unit size, so that one penalty suits them all."""
    x = run(models, models.initial, windows, observe=True).corrected
    size = x.square().mean((0, 2)).sqrt().nan_to_num(1.0, 1.0)
    return models.transformed(torch.diag_embed(1 / torch.where(size > 1e-6, size, 1.0)))
