"""Checked data in the form that all the algorithms work on."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.columns import Columns
from torchgpssm.data.times import Clock, Times, joined
from torchgpssm.graphs import cached_property


class Schema(NamedTuple):
    """What a fit remembers of its data's form, and holds new data to."""

    outputs: Columns = Columns()
    inputs: Columns = Columns()
    clock: Clock | None = None
    screened: bool = True
    time_name: str = ""  # of an index of numbers, which tells their unit; "Time (s)" for stamps


@dataclass(frozen=True)
class Record:
    """Checked experiments, laid end to end along one time axis of T rows.

    Attributes:
        y: (T, output_dim). A missing entry holds a measured value of its channel, so that
            arithmetic on it stays finite and inside the likelihood's support.
        observed: (T, output_dim), False where y was not measured.
        u: (T, input_dim).
        lengths: the rows of each experiment.
        given: the row here of each row that the caller gave, if any were sorted or filled in; for
            a forecast, of each row to forecast.
        times: the labels of those rows.
        intervals: (T,) the time since the row before, for a model in continuous time.
        first_time: the label of the first row, which a forecast's `times` lack.
    """

    y: Tensor
    observed: Tensor
    u: Tensor
    lengths: tuple[int, ...]
    schema: Schema = field(default_factory=Schema)
    given: np.ndarray | None = None
    times: Times | None = None
    intervals: Tensor | None = None
    first_time: Times | None = None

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

    @cached_property
    def longest_gap(self) -> int:
        """The most consecutive rows in which nothing was measured."""
        if self.y.is_meta:
            return 0
        measured = np.flatnonzero(self.observed.any(1).cpu().numpy())
        return int(np.diff(measured, prepend=-1, append=len(self)).max()) - 1

    @cached_property
    def readings(self) -> Tensor:
        """(output_dim,) the number of rows in which each output was measured."""
        return self.observed.sum(0)

    @property
    def is_timed(self) -> bool:
        """Whether the labels of its rows tell the time."""
        return self.times is not None and (self.times.tell_time or self.intervals is not None)

    @property
    def drive(self) -> Tensor:
        """All that moves the state on: u, and then any `intervals` as a last column."""
        return self.u if self.intervals is None else torch.cat([self.u, self.intervals[:, None]], 1)

    @property
    def measured(self) -> Tensor:
        """(T, output_dim) y with NaN where it was not measured."""
        return self.y.masked_fill(~self.observed, torch.nan)

    def pairs(self, x: Tensor, sources: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Split x (..., T, D) into GP inputs [x, u] (..., n, D + U) and next states (..., n, D).

        `sources` (n,) picks some of the transitions.
        """
        if sources is None and len(self.lengths) == 1:
            return join(x[..., :-1, :], self.u[:-1]), x[..., 1:, :]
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
        data = (self.y[part], self.observed[part], self.u[part], lengths, self.schema)
        return Record(*data, intervals=None if self.intervals is None else self.intervals[part])

    def stretches(self, starts: np.ndarray, lengths: np.ndarray) -> Record:
        """So many rows from each of the `starts`, as an experiment each."""
        rows = np.concatenate([np.arange(a, a + n) for a, n in zip(starts, lengths, strict=True)])
        index = torch.from_numpy(rows).to(self.y.device)
        data = (self.y[index], self.observed[index], self.u[index], tuple(lengths.tolist()))
        intervals = None if self.intervals is None else self.intervals[index]
        return Record(*data, self.schema, intervals=intervals)

    def experiments(self) -> list[Record]:
        """One record for each experiment."""
        return [self.rows(a, a + n) for a, n in zip(self.offsets, self.lengths, strict=True)]

    def extended(self, other: Record) -> Record:
        """This record's experiments, then those of `other`."""
        moved = self.given is not None or other.given is not None
        return Record(
            torch.cat([self.y, other.y]),
            torch.cat([self.observed, other.observed]),
            torch.cat([self.u, other.u]),
            self.lengths + other.lengths,
            self.schema,
            np.append(self.given_rows, len(self) + other.given_rows) if moved else None,
            joined([self.times, other.times]) if self.times and other.times else None,
        )

    @property
    def given_rows(self) -> np.ndarray:
        return np.arange(len(self)) if self.given is None else self.given

    @property
    def given_lengths(self) -> tuple[int, ...]:
        """How many of the caller's rows each experiment has, in the caller's order."""
        if self.given is None:
            return self.lengths
        experiment = np.searchsorted(self.offsets, self.given, "right")
        _, first, counts = np.unique(experiment, return_index=True, return_counts=True)
        return tuple(counts[first.argsort()].tolist())

    def picked(self, values: Tensor, axis: int = -2) -> Tensor:
        """The caller's rows of values that have one for each row here."""
        if self.given is None:
            return values
        return values.index_select(axis, torch.from_numpy(self.given).to(values.device))

    def placed(self, values: Tensor, new: Tensor) -> Tensor:
        """values (T, C), with `new` in the caller's rows; the mean where several share a row."""
        if self.given is None:
            return new
        rows = torch.from_numpy(self.given).to(values.device)[:, None].expand_as(new)
        return values.scatter_reduce(0, rows, new, "mean", include_self=False)

    def as_given(self) -> Record:
        """The caller's rows in the caller's order, as one experiment if any were moved."""
        if self.given is None:
            return self
        rows = record_from(self.picked(self.measured), self.picked(self.u), (len(self.given),))
        return replace(rows, schema=self.schema, times=self.times)

    def to(self, device: torch.device) -> Record:
        intervals = None if self.intervals is None else self.intervals.to(device)
        y, observed, u = (part.to(device) for part in (self.y, self.observed, self.u))
        return replace(self, y=y, observed=observed, u=u, intervals=intervals)

    def with_values(self, y: Tensor, u: Tensor) -> Record:
        return replace(self, y=torch.where(self.observed, y, self.y), u=u)

    def delayed(self, delays: tuple[int, ...]) -> Record:
        """With the inputs as f sees them."""
        if not any(delays):
            return self
        return replace(self, u=delayed(self.u, delays, self.starts[self.first.cumsum(0) - 1]))

    def split_after(self, rows: int) -> Record:
        """With each experiment that is longer than so many rows split in two there."""
        parts = [(rows, n - rows) if 0 < rows < n else (n,) for n in self.lengths]
        return replace(self, lengths=sum(parts, ()))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and a positive scale, each (output_dim,), of the measured outputs."""
        return column_moments(self.measured)

    def interpolated(self) -> Tensor:
        """(T, output_dim) y with straight lines drawn across its gaps."""
        return _interpolated(self.y, self.observed)


def delayed(u: Tensor, delays: Sequence[int], starts: Tensor | int = 0) -> Tensor:
    """u (T, ..., U) with each input moved later by its dead time.

    `starts` (T,) is the first row of each row's experiment, whose input stands for earlier ones.
    """
    if not any(delays):
        return u
    rows = torch.arange(len(u), device=u.device)
    return torch.stack([u[(rows - d).clamp_min(starts), ..., i] for i, d in enumerate(delays)], -1)


def _interpolated(values: Tensor, known: Tensor, held: Tensor | None = None) -> Tensor:
    rows = torch.arange(len(values), device=values.device)[:, None].expand_as(values)
    last = len(values) - 1
    before = torch.where(known, rows, -1).cummax(0).values
    after = torch.where(known, rows, last + 1).flip(0).cummin(0).values.flip(0)
    left = torch.where(before < 0, after, before).clamp(0, last)
    right = torch.where(after > last, before, after).clamp(0, last)
    share = (rows - left).to(values.dtype) / (right - left).clamp_min(1)
    share = share if held is None else share * ~held
    return torch.lerp(values.gather(0, left), values.gather(0, right), share)


def bridged(values: Tensor, lengths: Sequence[int], held: Sequence[bool] = ()) -> Tensor:
    """(T, C) with lines across the NaN in each experiment, or steps in the columns `held`."""
    flags = torch.tensor(held, device=values.device) if held else None
    parts = [_interpolated(part, ~part.isnan(), flags) for part in values.split(list(lengths))]
    # An experiment that has no value at all takes its neighbours'.
    whole = torch.cat(parts)
    return _interpolated(whole, ~whole.isnan(), flags)


def numbered(names: tuple[str, ...], letter: str, count: int) -> tuple[str, ...]:
    """The names of `count` columns, made up if they have none."""
    return names or ((letter,) if count == 1 else tuple(f"{letter}[{i}]" for i in range(count)))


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
    filler = (
        measured.detach()
        .gather(0, observed.to(torch.uint8).argmax(0, keepdim=True))
        .nan_to_num(0.0)
    )
    return Record(torch.where(observed, measured, filler), observed, u, lengths)
