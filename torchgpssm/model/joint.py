"""The complete-data log-likelihood, on all the rows or on a sample that stands for them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchgpssm.data.record import Record
from torchgpssm.model.base import StateSpaceModel
from torchgpssm.model.description import describe
from torchgpssm.model.exact import ExactPrior
from torchgpssm.model.gp import GP
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.ranks import ALONE, RankGroup

_SUMMED_AT_ONCE = 8192


class Complete(NamedTuple):
    """States and data, arranged once for many evaluations."""

    measured: tuple[Tensor, Tensor, Tensor, Tensor]  # x, u, y and observed: this process's rows
    first: Tensor  # (..., experiments, D), this process's first states
    pairs: tuple[Tensor, Tensor]  # z and the next states, of all processes
    share: RankGroup
    weights: tuple[float, float]  # how many rows, and how many transitions, each stands for


def complete_data(
    x: Tensor, record: Record, share: RankGroup = ALONE, sample: Tensor | None = None
) -> Complete:
    """For states x (..., T, D); `sample` (n,) picks rows by their place in [0, 1)."""
    rows: slice | Tensor = slice(*share.span(len(record)))
    sources, weights = None, (1.0, 1.0)
    if sample is not None:
        rows = (sample[slice(*share.span(len(sample)))] * len(record)).long()
        weights = (len(record) / len(sample), len(record.sources) / len(sample))
        sources = record.sources[(sample * len(record.sources)).long()]
    starts = record.starts[slice(*share.span(len(record.lengths)))]
    measured = (x[..., rows, :], record.u[rows], record.y[rows], record.observed[rows])
    return Complete(measured, x.index_select(-2, starts), record.pairs(x, sources), share, weights)


Prior = ExactPrior | SparsePrior


def prior_of(gp: GP, points: Tensor | None) -> Prior:
    """The exact prior, or the sparse one on `points`, in torch."""
    return ExactPrior(gp) if points is None else SparsePrior(gp, points)


def log_joint(model: StateSpaceModel, prior: Prior, data: Complete) -> Tensor:
    """(...) log p(y, x) in float64, which is NaN where a factorisation fails."""
    of_outputs = _outputs(model.likelihood, data) + _first(model.initial(), data)
    return _with_transitions(prior, data, of_outputs)


@torch.enable_grad()
def bind_log_joint(
    model: StateSpaceModel, prior: Callable[[], Prior], data: Complete
) -> Callable[[], Tensor]:
    """Gives `log_joint` at many values of θ, less what no trainable parameter touches."""
    outputs = _by_squares(model.likelihood, data) or partial(_outputs, model.likelihood, data)
    if any(parameter.requires_grad for parameter in model.initial.parameters()):
        return lambda: _with_transitions(prior(), data, outputs() + _first(model.initial(), data))
    return lambda: _with_transitions(prior(), data, outputs())


def _with_transitions(prior: Prior, data: Complete, rest: Tensor) -> Tensor:
    """(...) the log-density of the transitions, plus the `rest` of every process."""
    return data.share.total(rest) + prior.log_prob(*data.pairs, data.share, data.weights[1])


def _first(initial: Normal, data: Complete) -> Tensor:
    return initial.log_prob(data.first).sum(-1)


def _outputs(likelihood: nn.Module, data: Complete) -> Tensor:
    rows = observation_log_prob(likelihood, *data.measured)
    return data.weights[0] * _ordered_sum(rows)


def _by_squares(likelihood: nn.Module, data: Complete) -> Callable[[], Tensor] | None:
    """Where only its variances can change, a Gaussian likelihood needs the rows but once."""
    gaussian = describe(likelihood).gaussian
    if gaussian is None or gaussian.covariance.full:
        return None
    x, u, y, observed = data.measured
    location, covariance = gaussian.location(x, u), gaussian.covariance
    if location.requires_grad or y.requires_grad:
        return None
    squares = -0.5 * data.weights[0] * _ordered_sum(((y - location).square() * observed).mT)
    counts = -0.5 * data.weights[0] * observed.sum(0, dtype=torch.float64)

    def log_prob() -> Tensor:
        noise = covariance()
        return torch.addcmul(squares / noise, counts, noise.log()).sum(-1)

    return log_prob


def _ordered_sum(values: Tensor) -> Tensor:
    """Over the last axis, in float64. torch's one long sum rounds by the number of threads."""
    if values.shape[-1] > _SUMMED_AT_ONCE:
        padded = torch.nn.functional.pad(values, (0, -values.shape[-1] % _SUMMED_AT_ONCE))
        values = padded.unflatten(-1, (-1, _SUMMED_AT_ONCE)).sum(-1, dtype=torch.float64)
    return values.sum(-1, dtype=torch.float64)
