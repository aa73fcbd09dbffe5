"""First states from the engine of `innovations`, for outputs that are linear-Gaussian in x."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.means import ZeroMean
from torch import Tensor

from torchgpssm.compiled import jit
from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import Record, column_moments
from torchgpssm.data.regressions import Rows, regress
from torchgpssm.innovations.anchored import anchored_fit
from torchgpssm.innovations.draws import state_draws
from torchgpssm.learning.starts.regressions import standardised
from torchgpssm.model.arrays.kernel import as_array
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.samplers.proposals import linear_slope

# With less process noise than this share of the measurement's, a sampler could hardly move.
_LEAST_NOISE = 0.02
# From this share on, EM brings Q down from y itself within a usual burn-in.
_BENT_AND_NOISY = 0.1


class Direct(NamedTuple):
    states: Tensor  # (T, D) a smoothing draw
    log_likelihood: float  # of y, a row; infinite where it cannot be compared with another model's


def direct_states(
    model: GPSSM, record: Record, defined: bool, rng: np.random.Generator
) -> Direct | None:
    """None if the mean defines hidden states, or the rows are few."""
    likelihood, size = model.likelihood, model.state_dim
    slope = linear_slope(likelihood, size)
    if slope is None or jit.is_disabled() or not isinstance(likelihood, GaussianLikelihood):
        return None
    shown = record.measured - likelihood.location(record.y.new_zeros(len(record), size), record.u)
    channels, basis = _channels(as_array(shown.cpu()), as_array(slope.cpu()))
    seen, measured = channels.shape[1], int(np.isfinite(channels).all(1).sum())
    if not seen or (defined and seen < size) or measured < 10 * (size + model.input_dim + 1):
        return None
    center, scale = map(as_array, column_moments(torch.from_numpy(channels)))
    u = as_array(standardised(record.u.double().cpu()))
    rows = Rows((channels - center) / scale, u, record.first.cpu().numpy())
    if (found := anchored_fit(rows, size, rng)) is None:
        return None
    system, score = found[0], np.inf
    if slope.shape == (seen, seen):
        score = found[1] - np.log(scale).sum() - np.linalg.slogdet(as_array(slope.cpu()))[1]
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
    x = x * np.resize(scale, size) + np.append(center, np.zeros(size - seen))
    if isinstance(model.mean, ZeroMean) and seen < size:
        x[:, seen:] += _offsets(x, as_array(record.u.cpu()), seen)
    return Direct(record.y.new_tensor(x @ basis.T), score)


def _channels(y: Array, slope: Array) -> tuple[Array, Array]:
    """What y = slope · x tells of x, (T, rank); and (D, D) from that and the rest of x, to x."""
    outputs, size = slope.shape
    if np.array_equal(slope, np.eye(outputs, size)) and outputs <= size:
        return y, np.eye(size)
    weights = 1 / np.linalg.norm(slope, axis=1).clip(1e-300)
    left, sizes, right = np.linalg.svd(slope * weights[:, None])
    rank = int((sizes > 1e-6).sum())
    return (y * weights) @ left[:, :rank] / sizes[:rank], right.T


def _offsets(x: Array, u: Array, seen: int) -> Array:
    """Of the hidden states, such that a linear transition needs the least constant."""
    z = np.hstack([x, u])[:-1]
    center, scale = z.mean(0), z.std(0).clip(1e-12)
    slopes = (regress((z - center) / scale, x[1:] - x[1:].mean(0)) / scale[:, None]).T
    constant, size = x[1:].mean(0) - slopes @ center, x.shape[1]
    pull = (slopes[:, :size] - np.eye(size))[:, seen:] * scale[seen:size] / scale[:size, None]
    return scale[seen:size] * regress(pull, constant / scale[:size], 1e-3)
