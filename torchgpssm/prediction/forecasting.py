"""Forecasts, with one function for each sample path."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.data.record import Record, column_moments
from torchgpssm.errors import NumericalError, warn
from torchgpssm.linalg import piece_size, randn
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal
from torchgpssm.prediction.ensemble import Cast, Ensemble, Role, Starter, seen_inputs
from torchgpssm.prediction.filtering import FilterState, Pass, passes
from torchgpssm.prediction.prediction import Prediction, SampledMixture, end_to_end, picker

# A forecast this many training standard deviations from the training mean is announced.
_RUNAWAY = 30.0


def forecast_record(
    ensemble: Ensemble,
    record: Record,
    state: FilterState | None,
    filtering: tuple[str, int, torch.Generator],
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """Predict the rows `record.given`, each experiment's from the rows before them.

    Args:
        filtering: the filter's method, particles and generator.
    """
    training, pieces, wanted = ensemble.lead.record, [], record.given_rows
    for offset, experiment in zip(record.offsets, record.experiments(), strict=True):
        own = wanted[(wanted >= offset) & (wanted < offset + len(experiment))] - offset
        if not len(own):
            continue
        known, last = int(own.min()), state
        if known:
            past = passes(ensemble.everyone, experiment.rows(0, known), *filtering, state)
            last = deque(past, 1)[0].state
        u = experiment.u[known:]
        seen = seen_inputs(u, last.inputs if last else None, ensemble.lead.model.input_delays)
        steps = torch.arange(1, len(u) + 1, device=u.device)
        steps = steps[picker(record, offset + known, offset + len(experiment))]
        pieces.append(
            predict(ensemble, last.draws if last else None, seen[:, None], steps, count, generator)
        )
        announce_strange_inputs(u, ensemble)
        _announce_runaway(pieces[-1], training, experiment)
    if state and state.time and not (record.times and record.times.are_stamps):
        record = replace(record, times=state.time.following(len(record), record.schema.clock))
        record = replace(record, times=record.times and record.times[wanted])
    return end_to_end(pieces, record, record.schema.outputs.names)


def walked(
    role: Role, starter: Starter | None, inputs: Tensor, loudness: Tensor | None = None
) -> Tensor:
    """States (n, B, size, D) on the rows after the first of inputs (n + 1, B, 1 or size, U).

    `starter` gives them on that first row; with None they start afresh on the second.
    """
    if starter is not None:
        return role.walk(starter(role), inputs[:-1], loudness)[1:]
    start = role.snapshot.first_states(role.size, role.generator)[None]
    return role.walk(start, inputs[1:-1], None if loudness is None else loudness[1:])


def predict(
    ensemble: Ensemble,
    starter: Starter | None,
    seen: Tensor,
    steps: Tensor,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """y at some `steps` (m,) of B forecasts under inputs `seen` (n + 1, B, U), as m · B rows."""
    members, inputs = len(ensemble.teams[0].snapshots), seen[:, :, None]
    cast = Cast(ensemble, -(-count // members) * members, len(seen) - 1, generator)
    likelihoods, u = [role.snapshot.model.likelihood for role in cast.roles], inputs[steps]
    if type(likelihoods[0]) is not GaussianLikelihood and len(likelihoods) == 1:
        x = walked(cast.roles[0], starter, inputs)[steps - 1]
        return ensemble.lead.outputs(x.flatten(0, 1), u.flatten(0, 2))
    full = any(isinstance(own, GaussianLikelihood) and own.covariance.full for own in likelihoods)

    def outputs(role: Role) -> tuple[Tensor, Tensor]:
        x = walked(role, starter, inputs)[steps - 1]
        part = role.snapshot.output_parts(x.flatten(0, 1), u.flatten(0, 2))
        spread = part.covariance.expand(*part.mean.shape, -1).flatten(-2) if full else part.variance
        mean = role.snapshot.with_feedthrough(part.mean.unflatten(0, x.shape[:2]), u)
        return mean, spread.unflatten(0, x.shape[:2])

    found = [[*map(outputs, role.batches(seen.shape[:2].numel()))] for role in cast.roles]

    def pooled(rows: slice) -> Normal:
        mean, spread = (
            cast.merged(
                [torch.cat([batch[i][rows] for batch in own], 2) for own in found], steps[rows]
            ).flatten(0, 1)
            for i in range(2)
        )
        parts = Normal(mean, spread.view(*mean.shape, -1) if full else spread, full)
        return ensemble.widened(parts, steps[rows].repeat_interleave(seen.shape[1]))

    size = piece_size(count * seen.shape[1] * found[0][0][1].shape[-1], seen, 2**20)
    return SampledMixture(_in_pieces(pooled, len(steps), size))


def _in_pieces(make: Callable[[slice], Normal], steps: int, size: int) -> Normal:
    """`make` over all the steps, `size` at a time: its temporaries are many times its result."""
    first = make(slice(size))
    if steps <= size:
        return first
    each = len(first.mean) // size
    mean, spread = (v.new_empty(steps * each, *v.shape[1:]) for v in (first.mean, first.spread))
    for start in range(0, steps, size):
        piece = make(slice(start, start + size)) if start else first
        rows = slice(start * each, (start + size) * each)
        mean[rows], spread[rows] = piece.mean, piece.spread
    return Normal(mean, spread, first.full)


def predict_after(
    ensemble: Ensemble,
    done: Pass,
    origins: Tensor,
    seen: Tensor,
    steps: list[int],
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """`predict` from the filtered states at rows `origins` (B,) of a pass.

    `seen` (T, U) are the delayed inputs of its whole experiment; the last stand for later ones.
    """

    def starter(role: Role) -> Tensor:
        states = done.runs[role.member].states
        if isinstance(states, Normal):
            own = states.map(lambda values: values[origins])
            return own.draw(
                randn((len(origins), role.size, own.mean.shape[-1]), seen, role.generator)
            )
        index = torch.arange(role.size, device=seen.device) * states.shape[1] // role.size
        return states[origins[:, None], index]

    rows = done.start + origins + torch.arange(max(steps) + 1, device=seen.device)[:, None]
    inputs, wanted = seen[rows.clamp_max(len(seen) - 1)], torch.tensor(steps, device=seen.device)
    return predict(ensemble, starter, inputs, wanted, count, generator)


def typical_variance(ensemble: Ensemble, record: Record, steps: int) -> Tensor:
    """(steps, P) the mean over forecasts from rows all along an undelayed experiment."""
    generator, length = make_generator(0, record.y.device), len(record)
    seen, first = record.delayed(ensemble.lead.model.input_delays).u, length // 5
    # The first steps depend on where they start, and the later ones pass many places themselves.
    plans = [(min(steps, 11), 64), (steps, 4)]
    found: list[list[Tensor]] = [[] for _ in plans]
    for done in passes(ensemble.everyone, record, "gaussian", 2, generator, None):
        for (reach, count), variances in zip(plans, found, strict=True):
            rows = (
                np.unique(first + np.arange(count) * (length - reach - first) // count) - done.start
            )
            origins = torch.from_numpy(rows[(rows >= 0) & (rows < len(done.record))]).to(
                seen.device
            )
            if len(origins):
                forecast = predict_after(
                    ensemble, done, origins, seen, [*range(1, reach + 1)], 96, generator
                )
                variances.append(forecast.variance.unflatten(0, (reach, -1)))
    short, long = (torch.cat(variances, 1).mean(1) for variances in found)
    return torch.cat([short, long[len(short) :]])


def announce_strange_inputs(u: Tensor, ensemble: Ensemble) -> None:
    """For inputs (..., U) of a pool whose bands were calibrated on those of its training."""
    training = ensemble.lead.record
    if ensemble.widths is None or u.is_meta or not u.numel():
        return
    low, high = training.u.aminmax(dim=0)
    margin = (high - low) / 2 + 100 * torch.finfo(u.dtype).eps * high.abs()
    strange, names = (u < low - margin) | (u > high + margin), training.schema.inputs.coded_names
    for i in strange.flatten(0, -2).any(0).nonzero()[:, 0].tolist():
        name, seen = repr(names[i]) if names else f"u[:, {i}]", f"stayed at {low[i]:.4g}"
        seen = seen if low[i] == high[i] else f"went from {low[i]:.4g} to {high[i]:.4g}"
        warn(
            f"The input {name} {seen} in training, and here goes far beyond. Its effect there is "
            "a guess, in a wide band. Train on data in which it goes as far."
        )


def _announce_runaway(prediction: Prediction, training: Record, record: Record) -> None:
    if record.y.is_meta:
        return
    center, scale = column_moments(torch.cat([training.measured, record.measured]))
    reach = (((prediction.mean - center).abs() + prediction.variance.sqrt()) / scale).amax(-1)
    if not reach.isfinite().all():
        raise NumericalError(
            f"The forecast overflows at step {int(reach.isfinite().sum()) + 1}: the learned system "
            "is unstable under these inputs. Forecast fewer steps."
        )
    if reach.max() > _RUNAWAY:
        warn(
            f"From step {int((reach > _RUNAWAY).nonzero()[0]) + 1} the forecast reaches over "
            f"{_RUNAWAY:.0f} standard deviations from the data. The learned system is unstable or "
            "driven far from where it was trained: forecast fewer steps, or add data from there."
        )
