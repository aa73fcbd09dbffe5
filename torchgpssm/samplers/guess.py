"""States that could have produced each output, whatever the dynamics."""

import torch
from torch import Tensor

from torchgpssm.data.record import Record
from torchgpssm.linalg import evenly_spaced, piece_size, rand, randn
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.observation import observation_log_prob
from torchgpssm.smc.resampling import pick, take

_CANDIDATES = 64


def plausible_states(
    model: GPSSM, record: Record, count: int, generator: torch.Generator
) -> Tensor:
    """(count, T, D) draws from p(x[t] | y[t]) under a broad Gaussian, row by row.

    Its width is the one that explains y best, among multiples of the initial state's. Each row
    is drawn by importance resampling, so any likelihood will do.
    """
    initial, like = model.initial(), record.y
    exponents = torch.arange(-28, 29, dtype=like.dtype, device=like.device) / 4
    widths = (10**exponents)[:, None] * initial.variance.sqrt()

    def weigh(x: Tensor, rows: Tensor) -> Tensor:
        data = (part[rows].unsqueeze(-2) for part in (record.u, record.y, record.observed))
        return observation_log_prob(model.likelihood, x, *data).nan_to_num(-torch.inf)

    rows = evenly_spaced(len(record), 32, like)
    white = randn((len(rows), _CANDIDATES, model.state_dim), like, generator)
    trial = initial.mean + widths[:, None, None] * white
    # The worst rows are left out, so that an outlier cannot rule the choice.
    # The pull towards the initial width decides when y says little, as under a wide likelihood.
    fits = weigh(trial, rows).logsumexp(-1).sort(-1).values[:, len(rows) // 8 :].mean(-1)
    width = widths[(fits - 0.15 * exponents.abs()).argmax(0, keepdim=True)]

    parts = []
    size = piece_size(count * _CANDIDATES * model.state_dim, like, 2**20)
    for rows in torch.arange(len(record), device=like.device).split(size):
        shape = (count, len(rows), _CANDIDATES, model.state_dim)
        x = initial.mean + width * randn(shape, like, generator)
        parts.append(take(x, pick(weigh(x, rows), rand((*shape[:2], 1), like, generator))))
    return torch.cat(parts, dim=1).squeeze(-2)
