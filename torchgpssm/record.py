"""Checked data in the form that all the algorithms work on."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor


@dataclass(frozen=True)
class Record:
    """Checked experiments, laid end to end along one time axis of T rows.

    Attributes:
        y: (T, output_dim). A missing entry holds a measured value of its channel, so that
            arithmetic on it stays finite and inside the likelihood's support.
        observed: (T, output_dim), False where y was not measured.
        u: (T, input_dim).
        lengths: the rows of each experiment.
    """

    y: Tensor
    observed: Tensor
    u: Tensor
    lengths: tuple[int, ...]
    output_names: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.y.shape[0]

    @property
    def offsets(self) -> list[int]:
        """The row at which each experiment starts."""
        return [0, *accumulate(self.lengths)][:-1]

    @cached_property
    def starts(self) -> Tensor:
        """(experiments,) the same rows, on the record's device."""
        return torch.tensor(self.offsets, device=self.y.device)

    @cached_property
    def first(self) -> Tensor:
        """(T,) True where an experiment starts."""
        return self.observed.new_zeros(len(self)).index_fill(0, self.starts, True)

    @cached_property
    def sources(self) -> Tensor:
        """(T - experiments,) the rows t for which t -> t + 1 is a transition."""
        steps = torch.arange(len(self) - len(self.lengths), device=self.y.device)
        before = self.starts - torch.arange(len(self.lengths), device=self.y.device)
        return steps + torch.searchsorted(before, steps, right=True) - 1

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the values, by which a checkpoint or another rank knows its data."""
        values = torch.cat([self.y, self.observed, self.u], dim=1).cpu().numpy()
        return hashlib.sha256(values.tobytes() + repr(self.lengths).encode()).hexdigest()

    @property
    def measured(self) -> Tensor:
        """(T, output_dim) y with NaN where it was not measured."""
        return self.y.masked_fill(~self.observed, torch.nan)

    def pairs(self, x: Tensor, sources: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Split x (..., T, D) into GP inputs [x, u] (..., n, D + U) and next states (..., n, D).

        `sources` (n,) picks some of the transitions.
        """
        sources = self.sources if sources is None else sources
        now = x.index_select(-2, sources)
        return join(now, self.u.index_select(0, sources)), x.index_select(-2, sources + 1)

    def rows(self, start: int, stop: int) -> Record:
        """Rows start to stop, keeping the joins between experiments that fall among them."""
        spans = (
            min(offset + length, stop) - max(offset, start)
            for offset, length in zip(self.offsets, self.lengths, strict=True)
        )
        part = slice(start, stop)
        lengths = tuple(span for span in spans if span > 0)
        return replace(
            self, y=self.y[part], observed=self.observed[part], u=self.u[part], lengths=lengths
        )

    def experiments(self) -> list[Record]:
        """One record for each experiment."""
        return [self.rows(a, a + n) for a, n in zip(self.offsets, self.lengths, strict=True)]

    def extended(self, other: Record) -> Record:
        """This record's experiments, then those of `other`."""
        return replace(
            self,
            y=torch.cat([self.y, other.y]),
            observed=torch.cat([self.observed, other.observed]),
            u=torch.cat([self.u, other.u]),
            lengths=self.lengths + other.lengths,
        )

    def delayed(self, steps: int) -> Record:
        """Inputs moved `steps` rows later; an experiment's first input stands for earlier ones."""
        if steps == 0:
            return self
        rows = torch.arange(len(self), device=self.y.device)
        start = self.starts[self.first.cumsum(0) - 1]
        return replace(self, u=self.u[torch.maximum(rows - steps, start)])

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and a positive scale, each (output_dim,), of the measured outputs."""
        return column_moments(self.measured)

    def interpolated(self) -> Tensor:
        """(T, output_dim) y with straight lines drawn across its gaps."""
        rows = torch.arange(len(self), device=self.y.device)[:, None].expand_as(self.y)
        last = len(self) - 1
        before = torch.where(self.observed, rows, -1).cummax(0).values
        after = torch.where(self.observed, rows, last + 1).flip(0).cummin(0).values.flip(0)
        left = torch.where(before < 0, after, before).clamp(0, last)
        right = torch.where(after > last, before, after).clamp(0, last)
        share = (rows - left).to(self.y.dtype) / (right - left).clamp_min(1)
        return torch.lerp(self.y.gather(0, left), self.y.gather(0, right), share)


def join(x: Tensor, u: Tensor) -> Tensor:
    """z = [x, u] from x (..., D) and a u (..., U) that broadcasts against it."""
    if u.shape[-1] == 0:
        return x
    return torch.cat([x, u.expand(*x.shape[:-1], -1)], dim=-1)


def column_moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and scale of the columns of (n, dim), skipping NaN; a constant's scale is its size."""
    mean = values.nanmean(0).nan_to_num(0.0)
    spread = (values - mean).square().nanmean(0).sqrt().nan_to_num(0.0)
    size = torch.where(mean == 0, 1.0, mean.abs())
    varies = spread > 100 * torch.finfo(values.dtype).eps * mean.abs()
    return mean, torch.where(varies, spread, size)


def record_from(measured: Tensor, u: Tensor, lengths: tuple[int, ...]) -> Record:
    """Mask already checked outputs (T, output_dim) that hold NaN where not measured."""
    observed = ~measured.isnan()
    filler = measured.gather(0, observed.to(torch.uint8).argmax(0, keepdim=True)).nan_to_num(0.0)
    return Record(torch.where(observed, measured, filler), observed, u, lengths)
