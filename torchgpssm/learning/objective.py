"""What an M-step minimises: −(running Q + log priors), on a sample of the rows if they are many."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.running_q import Gradients, RunningQ
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.hyperparameters import log_priors
from torchgpssm.model.joint import Complete
from torchgpssm.model.noise_priors import default_prior_weights

# The sample gives only the curvature. It needs many rows for each inducing point, and its noise
# grows with the rows that each of them stands for.
_FEWEST_ROWS, _ROWS_A_POINT, _MOST_ROWS_EACH = 4096, 32, 16


def bind_loss(
    q: RunningQ, model: GPSSM, record: Record, data: Complete, backend: Backend
) -> Callable[[], Tensor]:
    """Gives a scalar at the model's θ. `data` holds some or all of the rows of `record`."""
    value, given = q.bind(model, data, backend), log_priors(model)
    weights = default_prior_weights(model, record).items()

    def loss() -> Tensor:
        defaults = [(noise.log_determinant_terms() * weight).sum() for noise, weight in weights]
        return -sum(map(data.share.once, [*given(), *defaults]), value())

    return loss


def loss_of_states(chain: Chain, sample: Tensor | None = None) -> Callable[[], Tensor]:
    """The loss of the chain's present states alone, on all the rows or on a `sample` of them."""
    q = RunningQ().updated(chain.x, 1)
    data = q.complete(chain.record, chain.share, sample)
    return bind_loss(q, chain.model, chain.record, data, backend_of(chain.model))


def m_step_objective(
    q: RunningQ, chain: Chain, whole: Gradients, generator: torch.Generator
) -> Callable[[], Tensor]:
    """On a long record, the loss of a sample, tilted to have the whole record's gradient.

    The M-step's fixed points thus stay as they are, at the price of one full pass.
    """
    model, sample = chain.model, sample_of_rows(chain, generator, _MOST_ROWS_EACH)
    data = q.complete(chain.record, chain.share, sample)
    if sample is not None:
        wanted, found = whole.of(q.weights), Gradients(model, lambda: data).of(q.weights)
        q = q.tilted({name: wanted[name] - found[name] for name in wanted}, model)
    return bind_loss(q, model, chain.record, data, backend_of(model))


def sample_of_rows(
    chain: Chain, generator: torch.Generator, most_each: float = math.inf
) -> Tensor | None:
    """(n,) one random place in each n-th of [0, 1), or None where that would save little.

    Each stands for `most_each` rows at most.
    """
    points, rows, device = chain.model.inducing_points, len(chain.record.sources), chain.x.device
    if points is None:
        return None
    count = max(_FEWEST_ROWS, _ROWS_A_POINT * len(points), int(rows / most_each))
    if rows < 2 * count:
        return None
    # Draws in float32 stay far enough below 1 that no place rounds up to it.
    within = torch.rand(count, dtype=torch.float32, device=device, generator=generator)
    return (torch.arange(count, dtype=torch.float64, device=device) + within) / count
