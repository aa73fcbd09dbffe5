"""First states from a direct fit to some channels of y, by the engine of `blackbox`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.means import ZeroMean
from torch import Tensor, nn

from torchgpssm.array_types import Array
from torchgpssm.backends.choice import has_cpu_loops
from torchgpssm.blackbox.draws import state_draws
from torchgpssm.blackbox.output_basis import output_basis_fit, wiener_fit
from torchgpssm.blackbox.system import BlackBox
from torchgpssm.data.record import Record, column_moments
from torchgpssm.data.regressions import Rows, regress, standardised
from torchgpssm.host import as_array
from torchgpssm.model.description import Family, describe
from torchgpssm.model.gpssm import GPSSM

# With less process noise than this share of the measurement's, a sampler could hardly move.
_LEAST_NOISE = 0.02
# From this share on, EM brings Q down from y itself within a usual burn-in.
_BENT_AND_NOISY = 0.1
# With less of its information left, a row's channel would be over three times as noisy as usual.
_LEAST_SHARE = 0.1
# From scaled rows, the count of states and random numbers, to a system whose first states are y.
DirectFit = Callable[[Rows, int, np.random.Generator], BlackBox | None]
GENERAL: DirectFit = output_basis_fit


def through_filters(rows: Rows, size: int, rng: np.random.Generator) -> BlackBox | None:
    return wiener_fit(rows, size - rows.y.shape[1], rng)


class LinearView(NamedTuple):
    """What y tells of x, where it sees x through a linear map."""

    channels: Array  # (T, rank), NaN in the gaps
    basis: Array  # (D, D) from those and the rest of x, to x


def on_linear_scale(likelihood: nn.Module, y: Tensor) -> Tensor:
    """y on the scale of the likelihood's function. Half a count stands in for none."""
    return (y + 0.5).log() if describe(likelihood).family is Family.POISSON else y


def linear_view(model: GPSSM, record: Record) -> LinearView | None:
    likelihood, size = describe(model.likelihood).located, model.state_dim
    if likelihood is None or (matrix := likelihood.slope(size)) is None:
        return None
    slope = as_array(matrix)
    offsets = likelihood.location(record.y.new_zeros(len(record), size), record.u)
    y = as_array(on_linear_scale(likelihood, record.measured) - offsets)
    if np.array_equal(slope, np.eye(*slope.shape)) and len(slope) <= size:
        return LinearView(y, np.eye(size))
    weights = 1 / np.linalg.norm(slope, axis=1).clip(1e-300)
    left, sizes, right = np.linalg.svd(slope * weights[:, None])
    rank = int((sizes > 1e-6).sum())
    if not rank:
        return None
    return LinearView(_least_squares(left[:, :rank], y * weights) / sizes[:rank], right.T)


def _least_squares(design: Array, y: Array) -> Array:
    """(T, k) for each row of y (T, P), from its measured values; NaN where they do not tell all."""
    found, is_measured = y @ design, ~np.isnan(y)
    partial = np.flatnonzero(is_measured.any(1) & ~is_measured.all(1))
    for rows in np.array_split(partial, 1 + len(partial) * design.size // 2**20):
        seen = design * is_measured[rows, :, None]
        gram = seen.swapaxes(1, 2) @ seen
        # The columns are orthonormal, so these are the shares of each direction still measured.
        tells_all = np.linalg.eigvalsh(gram)[:, 0] > _LEAST_SHARE
        sums = np.nan_to_num(y[rows[tells_all]]) @ design
        found[rows[tells_all]] = np.linalg.solve(gram[tells_all], sums[..., None])[..., 0]
    return found


def can_fit_directly(channels: Array, record: Record, size: int) -> bool:
    """Whether each channel has ten readings for each weight of a linear step."""
    measured = int(np.isfinite(channels).sum(0).min())
    return has_cpu_loops() and measured >= 10 * (size + record.u.shape[1] + 1)


def direct_states(
    channels: Array, record: Record, size: int, fit: DirectFit, rng: np.random.Generator
) -> Array | None:
    """(T, size) a smoothing draw, whose first states are the channels (T, ·) with no noise."""
    seen, (center, scale) = (
        channels.shape[1],
        map(as_array, column_moments(torch.from_numpy(channels))),
    )
    u = as_array(standardised(record.u.double()))
    rows = Rows((channels - center) / scale, u, record.first.cpu().numpy())
    if not can_fit_directly(channels, record, size) or (system := fit(rows, size, rng)) is None:
        return None
    system.process_noise[:] = system.process_noise.clip(_LEAST_NOISE * system.noise.min())
    with np.errstate(all="ignore"):
        x = state_draws(system, rows, 1, rng)[0]
    if not np.isfinite(x).all():
        return None
    # A state that is hard to foresee gains little from a Gaussian smoother. Where f bends it loses,
    # since the sampler holds on to the few features' errors. From y, it finds its own way.
    limit = _BENT_AND_NOISY if system.units and seen == size else 1.0
    measured_better = ~np.isnan(rows.y) & (system.process_noise[:seen] > limit * system.noise)
    x[:, :seen] = np.where(measured_better, rows.y, x[:, :seen])
    # A hidden state has no units of its own, so it takes those of an output.
    x[:, seen:] -= x[:, seen:].mean(0)
    return x * np.resize(scale, size) + np.append(center, np.zeros(size - seen))


def in_models_states(x: Array, view: LinearView, model: GPSSM, record: Record) -> Tensor:
    """From states x (T, D) that begin with the view's channels."""
    seen = view.channels.shape[1]
    if isinstance(model.mean, ZeroMean) and seen < model.state_dim:
        x[:, seen:] += _offsets(x, as_array(record.u), seen)
    return record.y.new_tensor(x @ view.basis.T)


def _offsets(x: Array, u: Array, seen: int) -> Array:
    """Of the hidden states, such that a linear transition needs the least constant."""
    z = np.hstack([x, u])[:-1]
    center, scale = z.mean(0), z.std(0).clip(1e-12)
    slopes = (regress((z - center) / scale, x[1:] - x[1:].mean(0)) / scale[:, None]).T
    constant, size = x[1:].mean(0) - slopes @ center, x.shape[1]
    pull = (slopes[:, :size] - np.eye(size))[:, seen:] * scale[seen:size] / scale[:size, None]
    return scale[seen:size] * regress(pull, constant / scale[:size], 1e-3)
