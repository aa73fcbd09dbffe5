"""PGAS as the textbook has it: every step builds and factorises all N covariance matrices."""

import torch
from torch import Tensor
from torch.distributions import Normal

import torchgpssm as tg
from torchgpssm.model.base import gp_of


@torch.no_grad()
def textbook_sweep(
    model: tg.GPSSM, x: Tensor, y: Tensor, u: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """One sweep for one state and a zero mean. It uses the library's own fast kernel code."""
    gp, initial, rows = gp_of(model), model.initial(), len(x)
    white = torch.randn(rows, count, 1, dtype=x.dtype, device=x.device, generator=generator)
    paths = x.repeat(count, 1, 1)
    paths[:-1, 0] = initial.draw(white[0, :-1])
    for t in range(1, rows):
        weights = model.likelihood(paths[:, t - 1], u[t - 1]).log_prob(y[t - 1])[:, 0]
        # Each path is a particle's past followed by the reference's future.
        factor = torch.linalg.cholesky(
            gp.gram(torch.cat([paths, u.expand(count, -1, -1)], -1)[:, :-1])[:, 0]
        )
        errors = torch.linalg.solve_triangular(factor, paths[:, 1:], upper=False)[..., 0]
        scales = factor.diagonal(dim1=-2, dim2=-1)
        future = (Normal(0, 1).log_prob(errors) - scales.log())[:, t - 1 :].sum(-1)
        ancestors = torch.cat(
            [_choose(weights, count - 1, generator), _choose(weights + future, 1, generator)]
        )
        mean = paths[:, t] - (scales * errors)[:, t - 1, None]
        drawn = mean[ancestors] + scales[ancestors, t - 1, None] * white[t]
        paths = paths[ancestors]
        paths[:-1, t] = drawn[:-1]
    weights = model.likelihood(paths[:, -1], u[-1]).log_prob(y[-1])[:, 0]
    return paths[_choose(weights, 1, generator)[0]]


def _choose(log_weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return torch.multinomial(log_weights.softmax(0), count, replacement=True, generator=generator)
