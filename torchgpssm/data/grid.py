"""Putting timestamped rows on an even grid, and bridging the gaps in the inputs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.times import Clock, Times, differ, find_clock, without_clock_changes

# A gap of up to this many rows is always short. A grid has at most so many rows for each given.
SHORT_GAP, _MOST_ROWS_EACH = 10, 10


class Layout(NamedTuple):
    """Of one experiment as it was given; long gaps part it into several."""

    places: np.ndarray  # each given row's on the grid
    lengths: list[int]

    @property
    def is_as_given(self) -> bool:
        return np.array_equal(self.places, np.arange(sum(self.lengths)))


def lay_out(
    stamps: list[Times], known: Clock | None, driven: bool, notes: dict[str, str]
) -> tuple[list[Layout], Clock | None]:
    """Where the experiments' rows belong in time. What is amiss goes into `notes`, by kind."""
    if known and known.calendar == "wall" and all(part.local is not None for part in stamps):
        lay_out(stamps, known._replace(calendar="elapsed"), driven, notes)
        # The hour that spring skips is a gap, and the one that autumn repeats is averaged.
        walls = [Times(part.on_the_wall, zone=part.zone) for part in stamps]
        return lay_out(walls, known, driven, {})[0], known
    distinct, ranks = [], []
    for given in stamps:
        times = without_clock_changes(given)
        _, first, rank = np.unique(times.values, return_index=True, return_inverse=True)
        if (backwards := np.flatnonzero(np.diff(rank) < 0)).size:
            notes["order"] = f"The timestamps are out of order, first at row {backwards[0] + 1}"
        distinct.append(times[first])
        ranks.append(rank)
    steps = sum(len(times) - 1 for times in distinct)
    found = find_clock(distinct, known) if steps else None
    clock, rows = found or (None if steps else known, np.ones(steps))
    if steps and clock is None:
        sizes, unit = np.concatenate([*map(_steps, distinct)]), " s" * distinct[0].are_stamps
        notes["uneven"] = (
            f"The timestamps have no common interval: steps go from {sizes.min():.4g}{unit} to "
            f"{sizes.max():.4g}{unit}. The rows are taken as evenly spaced. Resample them first: "
            f"{_resampling(np.median(sizes), distinct[0])}"
        )
    elif steps and clock and known and differ(clock, known, steps):
        notes["interval"] = (
            f"These rows have an interval of {clock}, but the fit's had {known}, and the model "
            f"steps once a row. Resample them: {_resampling(known.interval, distinct[0])}"
        )
    each = np.split(rows, np.cumsum([len(times) - 1 for times in distinct])[:-1])
    parts = zip(distinct, ranks, each, strict=True)
    return [_layout(*part, driven, notes) for part in parts], clock


def follows_wall_clock(stamps: list[Times], outputs: list[Tensor], clock: Clock | None) -> bool:
    """Whether y's changes go with the local hour clearly better than with UTC's."""
    if not (clock and clock.calendar == "elapsed" and clock.interval <= 3600):
        return False
    if any(part.local is None for part in stamps):
        return False
    y = np.concatenate([np.diff(part.detach().cpu().numpy(), axis=0) for part in outputs])
    y, explained = np.nan_to_num(y / (np.sqrt(np.nansum(y**2, 0) / max(1, len(y))) + 1e-300)), []
    for name in ("values", "local"):
        times = np.concatenate([getattr(part, name)[1:] for part in stamps])
        slots = times.astype("M8[m]").astype(np.int64) % 1440 // max(15, round(clock.interval / 60))
        sums = np.stack([np.bincount(slots, column) for column in y.T], 1)
        explained.append((sums**2 / np.bincount(slots).clip(1)[:, None]).sum())
    return bool(explained[1] > explained[0] + 25 * y.shape[1] ** 0.5)


def _steps(times: Times) -> np.ndarray:
    return np.diff(np.unique(times.values)) / (np.timedelta64(1, "s") if times.are_stamps else 1)


def _resampling(step: float, times: Times) -> str:
    if times.numeric:
        return f"frame.groupby(frame.index // {step:.3g} * {step:.3g}).mean()"
    alias = f"{step:.0f}s" if step >= 10 else f"{float(f'{step:.2g}') * 1000:g}ms"
    return f'frame.resample("{alias}").mean()'


def _written(times: Times, row: int) -> str:
    value = times.on_the_wall[row]
    if times.numeric:
        return f"{value:.10g}"
    if value.dtype.kind == "m":
        return f"{value / np.timedelta64(1, 's'):.10g} s"
    return str(np.datetime_as_string(value, unit="auto")).replace("T", " ")


def _may_be_day_first(ends: np.ndarray) -> bool:
    """Read month first, the next day is the same day of the next month."""
    if ends.dtype.kind != "M":
        return False
    months = ends.astype("M8[M]")
    days = (ends.astype("M8[D]") - months).astype(int)
    return bool(days[0] == days[1] < 12 and months[0] != months[1])


def _layout(
    times: Times, rank: np.ndarray, steps: np.ndarray, driven: bool, notes: dict[str, str]
) -> Layout:
    # Across a gap the inputs are invented, so with inputs a shorter one is already long.
    long = steps - 1 > max(SHORT_GAP, len(rank) // (10 if driven else 2))
    grid = np.append(0, np.where(long, 1, steps).astype(np.int64).cumsum())
    if (steps > 1).any():
        worst = int(steps.argmax())
        notes["absent"] = (
            f"{(steps - 1).clip(0).sum():.0f} timestamps are absent, most of them between "
            f"{_written(times, worst)} and {_written(times, worst + 1)}"
        )
        if _may_be_day_first(times.on_the_wall[worst : worst + 2]):
            notes["absent"] += ". If the file's dates are day first, read it with dayfirst=True"
        if grid[-1] > _MOST_ROWS_EACH * len(rank):
            raise ValueError(
                f"{notes['absent']}. Filling them in would make over {_MOST_ROWS_EACH} rows for "
                "each one given. Resample to a longer interval, or give the dense stretches as a "
                "list of experiments."
            )
    if len(np.unique(grid)) < len(rank):
        notes["repeats"] = f"{len(rank) - len(np.unique(grid))} timestamps are repeated"
    return Layout(grid[rank], np.diff([0, *grid[1:][long], grid[-1] + 1]).tolist())


def on_grid(values: Tensor, layout: Layout) -> Tensor:
    """(rows of the grid, C) from (T, C): NaN where absent, and the mean where rows differ."""
    if layout.is_as_given:
        return values
    table = np.column_stack([layout.places, values.cpu().numpy()])
    if len(np.unique(layout.places)) < len(table):
        table = table[np.unique(np.nan_to_num(table, nan=np.inf), return_index=True, axis=0)[1]]
    places, given = table[:, 0].astype(np.int64), table[:, 1:]
    sums, counts = np.zeros((2, sum(layout.lengths), given.shape[1]))
    np.add.at(sums, places, np.nan_to_num(given))
    np.add.at(counts, places, ~np.isnan(given))
    return torch.from_numpy(sums / np.where(counts > 0, counts, np.nan)).to(values)


def long_gaps(u: Tensor) -> list[tuple[int, int]]:
    """The (start, stop) of each stretch of rows in which some input is lost for long."""
    lost, long = np.pad(u.isnan().cpu().numpy(), ((1, 1), (0, 0))), np.zeros(len(u) + 2, bool)
    for column in lost.T:
        for start, stop in np.flatnonzero(np.diff(column)).reshape(-1, 2):
            long[start + 1 : stop + 1] |= stop - start > SHORT_GAP
    return [(int(start), int(stop)) for start, stop in np.flatnonzero(np.diff(long)).reshape(-1, 2)]


def usual_clock(times: Times) -> Clock:
    """For stamps with no common interval."""
    steps, calendar = _steps(times), "numbers" if times.numeric else "elapsed"
    return Clock(float(np.median(steps)) if len(steps) else 1.0, calendar)
