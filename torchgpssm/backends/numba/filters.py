"""The filters on compiled loops: whole, or a row at a time around what cannot be traced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.backends.numba.measurements import measurement_arrays, untraced_weights
from torchgpssm.backends.numba.transition import gaussian_arrays, transition_arrays
from torchgpssm.compiled import gaussian_filter, particle_filter
from torchgpssm.compiled.proposals import Measurements
from torchgpssm.compiled.threads import spans
from torchgpssm.compiled.transition import Gaussians, sizes_of, step_cost
from torchgpssm.data.record import Record, join
from torchgpssm.host import as_array
from torchgpssm.linalg import normal_rows
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.smc.markov import Filtered, MarkovModel
from torchgpssm.smc.proposals import Bootstrap, Proposal, best_proposal

_NO_LANES = Gaussians(np.zeros((0, 0)), np.zeros((0, 0)))


def filter_particles(
    markov: MarkovModel, record: Record, first: Normal, stride: int, generator: torch.Generator
) -> Filtered:
    """As in `Backend`."""
    return _one_by_one(partial(_particles, markov, first, stride, generator), record)


def filter_gaussian(markov: MarkovModel, record: Record, first: Normal) -> Filtered:
    """As in `Backend`."""
    return _one_by_one(partial(_gaussian, markov, first), record)


def _one_by_one(run: Callable[[Record], Filtered], record: Record) -> Filtered:
    """For a filter that takes a single experiment."""
    if len(record.lengths) == 1:
        return run(record)
    runs = [run(part) for part in record.experiments()]

    def joined(field: str) -> Any:
        parts = [getattr(found, field) for found in runs]
        return torch.cat(parts) if isinstance(parts[0], Tensor) else concatenate(parts, 0)

    return Filtered(*map(joined, ("predicted", "states", "log_likelihood", "survival", "last")))


def _proposal(markov: MarkovModel, record: Record) -> Proposal:
    size = markov.initial.mean.shape[-1]
    return best_proposal(markov.likelihood, size, record.y, record.observed, record.u)


@torch.no_grad()
def _particles(
    markov: MarkovModel, step: Normal, stride: int, generator: torch.Generator, record: Record
) -> Filtered:
    proposal = _proposal(markov, record)
    transition = markov.prepared(transition_arrays)
    model, user_mean = transition.arrays, transition.untraced_mean
    (count, size), rows, bootstrap = step.mean.shape, len(record), isinstance(proposal, Bootstrap)
    measurements, leading = measurement_arrays(proposal, rows, size), as_array(record.u.roll(1, 0))
    weigh, tape = untraced_weights(proposal, measurements), measurements.log_density
    full, kept = step.full or model.basis.noise.shape[-1] > 1, -(-count // stride)
    track = particle_filter.ParticleTrack(
        np.empty((rows, kept, size)),
        np.zeros((rows, kept, 0 if bootstrap else size * size if full else size)),
        np.empty((rows, kept, size)),
        *np.empty((2, rows)),
    )
    particles = particle_filter.new_particles(count, size, user_mean is not None)
    scratch = particle_filter.new_scratch(sizes_of(model.basis, model.mean, tape), count)
    initial = gaussian_arrays(step, count)
    x, proposed, like = torch.from_numpy(particles.x), torch.from_numpy(particles.before), record.y

    with torch.inference_mode():
        for start, stop in spans(rows, count * step_cost(model, tape)):
            white = normal_rows(stop - start, count * size + 1, like, generator)
            uniforms, here = as_array(torch.special.ndtr(white[:, -1].double())), slice(start, stop)
            seen = Measurements._make([*(part[here] for part in measurements[:-1]), tape])
            stretch = particle_filter.Stretch(leading[here], seen, white.numpy(), uniforms)
            out = particle_filter.ParticleTrack(*(part[here] for part in track))
            together = 1 if weigh or user_mean else stop - start
            for t in range(0, stop - start, together):
                row, span = start + t, (t, t + together)
                if user_mean and row:
                    particles.user_mean[:] = user_mean(
                        join(x.to(like.dtype), record.u[row - 1])
                    ).numpy()
                given = _NO_LANES if row else initial
                particle_filter.advance(
                    model, given, stretch, span, stride, particles, out, scratch
                )
                if weigh:
                    particles.log_weights[0, :count] = weigh(row, proposed.to(like.dtype)).numpy()
                    particle_filter.resample(uniforms[t], t, stride, particles, out)

    mean, spread, states, log_likelihood, survival = (_tensor(part, like) for part in track)
    if bootstrap:
        return Filtered(mean, states, log_likelihood, survival, x.to(like))
    predicted = Normal(mean, spread.unflatten(-1, (size, size)) if full else spread, full)
    return Filtered(predicted, states, log_likelihood, survival, x.to(like))


def _gaussian(markov: MarkovModel, first: Normal, record: Record) -> Filtered:
    measurements = _proposal(markov, record)
    transition = markov.prepared(transition_arrays)
    model, user_mean = transition.arrays, transition.untraced_mean
    rows, size = len(record), len(first.mean)
    count, like = 2 * size * len(model.weights), record.y
    before, after = (
        gaussian_filter.Moments(np.empty((rows, size)), np.empty((rows, size, size)))
        for _ in range(2)
    )
    before.mean[0], before.covariance[0] = as_array(first.mean), as_array(first.covariance)
    added = np.empty((count if user_mean else 0, size))
    track = gaussian_filter.GaussianTrack(
        before, after, np.empty(rows), np.empty((count, size)), added
    )
    seen, u = measurement_arrays(measurements, rows, size), as_array(record.u)
    scratch = gaussian_filter.new_scratch(sizes_of(model.basis, model.mean), len(model.weights))
    points = torch.from_numpy(track.points)
    parts = spans(rows, count * step_cost(model))
    with torch.inference_mode():
        for span in ((t, t + 1) for t in range(rows)) if user_mean else parts:
            if user_mean and span[0]:
                added[:] = user_mean(join(points.to(like.dtype), record.u[span[0] - 1])).numpy()
            gaussian_filter.advance(model, u, seen, span, track, scratch)
    predicted, filtered = (
        Normal(_tensor(mean, like)[:, None], _tensor(covariance, like)[:, None], True)
        for mean, covariance in (before, after)
    )
    last = points[:: len(model.weights)].to(like).contiguous()
    log_likelihood = _tensor(track.log_likelihood, like)
    return Filtered(predicted, filtered, log_likelihood, torch.ones_like(log_likelihood), last)


def _tensor(values: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like)
