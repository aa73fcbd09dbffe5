"""Levenberg-Marquardt on prediction error, for a batch of models at once."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.learning.identify.predictor import (
    Predictors,
    Trace,
    Windows,
    output_sensitivity,
    run,
)
from torchgpssm.linalg import cholesky, piece_size

# No error counts as smaller than this share of the output's variance, so exact data stays finite.
LEAST_ERROR = 1e-8


def mean_square(error: Tensor, weight: Tensor) -> Tensor:
    """(C, P) from errors (L, C, W, P) and 0/1 weights; infinite for a member that diverged."""
    squares = (error.square() * weight).sum((0, 2)) / weight.sum((0, 2)).clamp_min(1)
    return (squares + LEAST_ERROR).nan_to_num(nan=torch.inf, posinf=torch.inf)


def refine(
    models: Predictors,
    windows: Windows,
    fitted: Tensor,
    decay: Tensor,
    iterations: int,
    held: Tensor | None = None,
) -> tuple[Predictors, Tensor]:
    """Minimise n/2 · log MSE plus a Gaussian penalty. A weight that is zero stays zero.

    A member with no gain thus minimises the error of free simulation, and one with a gain the
    one-step error.

    Args:
        fitted: (L, C, W, P), 1 on the entries that each member may learn from.
        decay: (C,) the strength of the penalty on the nonlinear part.
        held: (C,) members whose dynamics matrix stays as it is.

    Returns:
        The improved models and their losses (C,).
    """
    flat = models.flatten()
    precision = torch.full_like(flat, 0.01)
    prior = models.views(precision)
    prior.readout.copy_(30 * decay[:, None, None])
    prior.hidden.copy_(decay[:, None, None])
    prior.initial.fill_(1.0)
    prior.gain.fill_(1.0)
    objective = _Objective(models, windows, fitted, precision, bool(models.gain.any()))
    free = (flat != 0).to(flat)
    if held is not None:
        models.views(free).linear[held, :, : models.state_dim] = 0

    # Stepping is bound by Python, not arithmetic, so several dampings cost as much as one.
    factors = flat.new_tensor([0.1, 1.0, 10.0])[:, None]
    active = torch.arange(len(flat), device=flat.device)
    loss, damping = objective.loss(flat, active)[0], flat.new_full((len(flat),), 1e-2)
    for _ in range(iterations):
        curvature, descent = objective.normal_equations(flat[active], active)
        mask = free[active]
        curvature = curvature * mask[:, None] * mask[..., None]
        size = curvature.diagonal(dim1=-2, dim2=-1).sum(-1) / mask.sum(-1)
        ridge = precision[active] + (factors * damping[active] * size)[..., None]
        factor = cholesky(curvature + torch.diag_embed(ridge))
        trials = flat[active] + torch.cholesky_solve((descent * mask)[..., None], factor)[..., 0]
        losses, forgets = objective.loss(trials.flatten(0, 1), active.repeat(len(factors)))
        best, choice = losses.masked_fill(~forgets, torch.inf).view(len(factors), -1).min(0)
        gain = (loss[active] - best).nan_to_num(0.0)
        better = gain > 0
        flat[active[better]] = trials[choice[better], better.nonzero()[:, 0]]
        loss[active[better]] = best[better]
        change = torch.where(better, factors[choice, 0], 100.0)
        damping[active] = (damping[active] * change).clamp_min(1e-10)
        # A small gain ends the search only if less damping did not help either.
        active = active[torch.where(better, (gain > 0.02) | (choice == 0), damping[active] < 1e3)]
        if len(active) == 0:
            break
    return models.views(flat), loss


class _Objective(NamedTuple):
    template: Predictors
    windows: Windows
    fitted: Tensor
    precision: Tensor
    observe: bool

    def loss(self, flat: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and whether a nudge to the first state dies out.

        Without that test the search finds unstable models balanced to fit these very data.
        """
        models, weight, nudge = self.template.views(flat), self.fitted[:, members], 1e-4
        doubled = Windows(*(torch.cat([part, part[:, :, :1]], dim=2) for part in self.windows))
        start = torch.cat([models.initial, models.initial[:, :1] + nudge], dim=1)
        trace = run(models, start, doubled, self.observe)
        gap = (trace.predicted[-1, :, -1] - trace.predicted[-1, :, 0]).abs().amax(-1)
        squares = mean_square(trace.error[:, :, :-1], weight)
        misfit = torch.xlogy(weight.sum((0, 2)), squares).sum(-1)
        loss = 0.5 * (misfit + (self.precision[members] * flat.square()).sum(-1))
        return loss.nan_to_num(nan=torch.inf, posinf=torch.inf), gap < 5 * nudge

    def normal_equations(self, flat: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """The errors' Gauss-Newton curvature (C, N, N), and the downhill gradient (C, N)."""
        models, weight = self.template.views(flat), self.fitted[:, members]
        trace = run(models, models.initial, self.windows, self.observe)
        root = (weight / mean_square(trace.error, weight)[:, None]).sqrt().transpose(0, 1).float()
        error = (trace.error.transpose(0, 1).float() * root).flatten(1)
        width = max(models.state_dim, models.output.shape[1]) * flat.shape[1]
        size = piece_size(self.windows.rows.numel() * width, flat, 2**23)
        curvatures, descents = [], []
        for start in range(0, len(flat), size):
            part = slice(start, start + size)
            piece = Trace(*(values[:, part] for values in trace))
            design = output_sensitivity(models.select(part), piece, self.windows, self.observe)
            design = design.mul_(root[part, ..., None]).flatten(1, 3)
            curvatures.append(design.mT @ design)
            descents.append((error[part, None] @ design)[:, 0])
        return torch.cat(curvatures).double(), torch.cat(descents) - self.precision[members] * flat
