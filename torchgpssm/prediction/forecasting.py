"""Forecasts: filter, draw from the members, step, and mix. Each path keeps one function."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.record import Record
from torchgpssm.errors import NumericalError, warn
from torchgpssm.linalg import piece_size, randn
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.prediction.filtering import (
    FilterState,
    Pass,
    batches,
    chosen_particles,
    numbers_a_row,
    passes,
    with_earlier_inputs,
)
from torchgpssm.prediction.member import Extent, Filtering
from torchgpssm.prediction.mixture import Allocation, Group, Mixture
from torchgpssm.prediction.prediction import (
    LikelihoodMixture,
    Prediction,
    end_to_end,
    finite_variance,
)

# A forecast this many standard deviations from the data gets a warning.
_RUNAWAY = 30.0
# Gives a group's states (B, size, D) on the row before a forecast. With None it starts afresh.
Start = Callable[[Group], Tensor] | None


def forecast_record(
    mixture: Mixture,
    record: Record,
    state: FilterState | None,
    how: Filtering,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """Predict the rows `record.given`, each experiment's from the rows before them."""
    pieces, wanted = [], record.given_rows
    paths = count * sum(member.path_width for member in mixture.members)
    for offset, batch in batches(mixture, record, max(paths, numbers_a_row(mixture, how))):
        here = np.sort(wanted[(wanted >= offset) & (wanted < offset + len(batch))]) - offset
        for rows in _alike(batch, here):
            pieces.append(_forecast_rows(mixture, batch, rows, state, how, count, generator))
            _warn_of_runaway(pieces[-1], mixture.first.y, batch)
    if state and state.time and not record.is_timed:
        record = replace(record, times=state.time.following(len(record), record.schema.clock))
        record = replace(record, times=record.times and record.times[wanted])
    return end_to_end(pieces, record, record.schema.outputs.names)


def _alike(record: Record, rows: np.ndarray) -> list[np.ndarray]:
    """Sorted rows, parted where experiments with a past give way to those with none, or back."""
    experiment = np.searchsorted(record.offsets, rows, "right") - 1
    is_fresh = np.isin(record.offsets, rows)[experiment]
    return np.split(rows, np.flatnonzero(np.diff(is_fresh)) + 1) if len(rows) else []


def _forecast_rows(
    mixture: Mixture,
    record: Record,
    rows: np.ndarray,
    state: FilterState | None,
    how: Filtering,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """Sorted `rows` of B experiments of one batch, whose paths run side by side."""
    owners = np.searchsorted(record.offsets, rows, "right") - 1
    experiments, firsts, origins = np.unique(owners, return_index=True, return_inverse=True)
    starts, lengths = (np.array(part)[experiments] for part in (record.offsets, record.lengths))
    known, steps = rows[firsts] - starts, rows - rows[firsts][origins]
    if known.any():
        how = how._replace(only_last_state=True)
        state = deque(passes(mixture, record.stretches(starts, known), how, state), 1)[0].state
    ahead = np.arange(-mixture.memory, (lengths - known).max())[:, None]
    index, device = starts + (known + ahead).clip(0, lengths - 1), record.y.device
    inputs = record.drive[torch.from_numpy(index).to(device)]
    if state is not None and len(experiments) == 1:
        inputs[: mixture.memory, 0] = state.inputs
    elif state is None:
        inputs = with_earlier_inputs(inputs[mixture.memory :], None, mixture)
    warn_of_extrapolation(inputs[mixture.memory :, :, : record.u.shape[1]], mixture)
    places = steps * len(experiments) + origins
    is_all = np.array_equal(places, np.arange(inputs[mixture.memory :].shape[:2].numel()))
    kept = slice(None) if is_all else torch.from_numpy(places).to(device)
    start = start_at(state, mixture, len(experiments))
    return predict(mixture, start, inputs, kept, count, generator)


def start_at(state: FilterState | None, mixture: Mixture, experiments: int = 1) -> Start:
    return None if state is None else partial(state.draws, mixture, experiments=experiments)


def sample_states(
    group: Group, start: Start, inputs: Tensor, noise_scale: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """States (n, B, size, D), and the draw of f (B, size) that each path follows.

    `inputs` (n + 1, B, 1 or size, U) are as the member sees them, from the row before on.
    """
    return next(_states_in_pieces(group, start, inputs, len(inputs), noise_scale))


def _states_in_pieces(
    group: Group, start: Start, inputs: Tensor, rows: int, noise_scale: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """The same for so many rows at a time."""
    member, generator = group.member, group.generator
    if start is not None:
        x = start(group)
    else:
        first = inputs[1].expand(-1, group.size, -1)
        x = member.first_states(first.shape[:2].numel(), generator, first.flatten(0, 1))
        x = x.unflatten(0, first.shape[:2])
        inputs, noise_scale = inputs[1:], None if noise_scale is None else noise_scale[1:]
    if len(x) > 1:
        inputs = inputs.expand(-1, -1, group.size, -1)
    shape, x = x.shape[:2], x.flatten(0, 1)
    stepper = member.stepper(len(x), generator)
    for done in range(0, max(1, len(inputs) - 1), rows):
        piece = slice(done, done + rows)
        scale = None if noise_scale is None else noise_scale[piece]
        states = stepper.run(x, inputs[:-1][piece].flatten(1, 2), scale)
        x, is_new = states[-1], start is None and done == 0
        yield (states if is_new else states[1:]).unflatten(1, shape), stepper.processes.view(shape)


def predict(
    mixture: Mixture,
    start: Start,
    u: Tensor,
    picked: Tensor | slice,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """y at the `picked` ones of the n · B rows of B forecasts; u is (memory + n, B, U)."""
    members, (rows, origins) = len(mixture.weights), u.shape[:2]
    count, rows = -(-count // members) * members, rows - mixture.memory
    allocation = Allocation(mixture, count, rows, generator, at_random=False)
    places = torch.arange(rows * origins, device=u.device)[picked]
    groups, each_step = allocation.groups, places // origins + 1

    def sampled(group: Group) -> tuple[Tensor, Tensor, Tensor]:
        inputs = group.member.delayed(u)[-rows - 1 :, :, None]
        x, processes = sample_states(group, start, inputs)
        processes = processes if origins == 1 else processes[places % origins]
        return x.flatten(0, 1)[picked], inputs[1:].flatten(0, 2)[picked], processes

    if not mixture.is_gaussian:
        distributions = [group.member.output_distribution(*sampled(group)[:2]) for group in groups]
        sizes = [group.size for group in groups]
        numbers = torch.arange(sum(sizes), device=u.device).expand(len(each_step), 1, -1)
        chosen = allocation.merged([*numbers[..., None].split(sizes, 2)], each_step)
        return LikelihoodMixture(distributions, chosen[:, 0, :, 0])
    is_plain = len(groups) == 1 and mixture.widths is None and isinstance(picked, slice)
    if is_plain and origins == 1 and mixture.first.model.continuous:
        return mixture.prediction(_outputs_in_pieces(groups[0], start, u, rows))

    def outputs(group: Group) -> Normal:
        x, inputs, processes = sampled(group)
        parts = group.member.output_parts(x, inputs)
        mean = group.member.with_feedthrough(parts.mean, inputs[:, None], processes)
        # A mean that is a view of x would keep all the states alive.
        return replace(parts, mean=mean.contiguous())

    found = [
        _joined([*map(outputs, _smaller_groups(group, rows * origins, origins))])
        for group in groups
    ]
    for place in allocation.stages:
        parts = {
            group.member: part for group, part in zip(groups[place], found[place], strict=True)
        }
        found[place] = mixture.clipped(parts)
    return mixture.prediction(_mixed(mixture, allocation, found, each_step))


def _outputs_in_pieces(group: Group, start: Start, u: Tensor, rows: int) -> Normal:
    """(rows, size, P) of one forecast, for a member that steps row by row in any case.

    It holds the states of a few rows at a time.
    """
    member, done, whole = group.member, 0, None
    inputs = member.delayed(u)[-rows - 1 :, :, None]
    at_once = piece_size(group.size * member.path_width, u, 2**19)
    for x, _ in _states_in_pieces(group, start, inputs, at_once):
        piece = slice(done, done := done + len(x))
        parts = member.output_parts(x[:, 0], inputs[1:][piece, 0, 0])
        if whole is None:
            whole = parts.map(lambda values: values.new_empty(rows, *values.shape[1:]))
        whole.mean[piece], whole.spread[piece] = parts.mean, parts.spread
    assert whole is not None
    return whole


def _smaller_groups(group: Group, rows: int, origins: int) -> list[Group]:
    """Groups that are each a bounded load, with so many rows in all from so many origins."""
    member, draws = group.member, group.member.draw_count
    each = rows * member.model.state_dim + origins * member.numbers_a_path
    size = draws * piece_size(draws * each, member.states, 2**24)
    return [group._replace(size=min(size, group.size - i)) for i in range(0, group.size, size)]


def _joined(batches: list[Normal]) -> Normal:
    """Outputs (n, ·, P) of one member. A noise that all paths share stays one."""
    if len(batches) == 1:
        return batches[0]
    if batches[0].spread.ndim - batches[0].full > 1:
        return concatenate(batches, 1)
    return replace(batches[0], mean=torch.cat([parts.mean for parts in batches], 1))


def _mixed(mixture: Mixture, allocation: Allocation, found: list[Normal], steps: Tensor) -> Normal:
    """(n, count, P) from each group's parts, in pieces: the temporaries are many times as large."""
    full, like = any(parts.full for parts in found), found[0].mean
    count, outputs = sum(g.size for g in allocation.groups[: allocation.starters]), like.shape[-1]
    mean = like.new_empty(len(steps), count, outputs)
    spread = like.new_empty(*mean.shape, *[outputs] * full)
    size = piece_size(spread[0].numel(), like, 2**20)
    for rows in (slice(start, start + size) for start in range(0, len(steps), size)):
        means = [parts.mean[rows, None] for parts in found]
        spreads = [
            spread.expand(*parts.mean.shape, *[outputs] * full)[rows, None].flatten(3)
            for parts in found
            for spread in [parts.covariance if full else parts.spread]
        ]
        center, noise = (allocation.merged(part, steps[rows])[:, 0] for part in (means, spreads))
        parts = mixture.widened(
            Normal(center, noise.view(-1, *spread.shape[1:]), full), steps[rows]
        )
        mean[rows], spread[rows] = parts.mean, parts.spread
    return Normal(mean, spread, full)


def predict_after(
    mixture: Mixture,
    done: Pass,
    origins: Tensor,
    u: Tensor,
    steps: list[int],
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """`predict` from the filtered states at rows `origins` (B,) of a pass.

    u are the inputs of its whole experiment, `with_earlier_inputs`; the last stand for later ones.
    """

    def start(group: Group) -> Tensor:
        states = done.runs[group.member].states
        if isinstance(states, Tensor):
            return states[origins[:, None], chosen_particles(states.shape[1], group)]
        white = randn((len(origins), group.size, states.mean.shape[-1]), u, group.generator)
        return states.map(lambda values: values[origins]).draw(white)

    ahead = torch.arange(1, mixture.memory + max(steps) + 1, device=u.device)
    inputs = u[(done.start + origins + ahead[:, None]).clamp_max(len(u) - 1)]
    firsts = (torch.tensor(steps, device=u.device) - 1) * len(origins)
    picked = (firsts[:, None] + torch.arange(len(origins), device=u.device)).flatten()
    return predict(mixture, start, inputs, picked, count, generator)


def warn_of_extrapolation(u: Tensor, mixture: Mixture) -> None:
    """For inputs (..., U) of a mixture whose bands were calibrated on those of its training."""
    if mixture.widths is None or u.is_meta or not u.numel():
        return
    (_, _, low, high), names = mixture.first.u, mixture.first.record.schema.inputs.coded_names
    margin = (high - low) / 2 + 100 * torch.finfo(u.dtype).eps * high.abs()
    beyond = (u < low - margin) | (u > high + margin)
    for i in beyond.flatten(0, -2).any(0).nonzero()[:, 0].tolist():
        name, seen = repr(names[i]) if names else f"u[:, {i}]", f"stayed at {low[i]:.4g}"
        seen = seen if low[i] == high[i] else f"went from {low[i]:.4g} to {high[i]:.4g}"
        warn(
            f"The input {name} {seen} in training, and here goes far beyond. Its effect there is "
            "a guess, in a wide band. Train on data in which it goes as far."
        )


def _warn_of_runaway(prediction: Prediction, training: Extent, record: Record) -> None:
    if record.y.is_meta:
        return
    # The rows before the forecast may lie far from the training data themselves.
    offsets = (record.measured - training.mean).square().nanmean(0).sqrt().nan_to_num(0.0)
    scale = torch.maximum(training.scale, offsets / 2)
    reach = ((prediction.mean - training.mean).abs() + finite_variance(prediction).sqrt()) / scale
    reach = reach.amax(-1)
    if not reach.isfinite().all():
        raise NumericalError(
            f"The forecast overflows at step {int(reach.isfinite().sum()) + 1}: the learned system "
            "is unstable under these inputs, or a function of yours gives NaN. Forecast fewer "
            "steps."
        )
    if reach.max() > _RUNAWAY:
        warn(
            f"From step {int((reach > _RUNAWAY).nonzero()[0]) + 1} the forecast reaches over "
            f"{_RUNAWAY:.0f} standard deviations from the data. The learned system is unstable or "
            "driven far from where it was trained: forecast fewer steps, or add data from there."
        )
