"""The states' coordinates, chosen so that a diagonal Q loses little."""

import torch
from torch import Tensor

from torchgpssm.learning.identify.predictor import Predictors, Windows, extend, linearise, run
from torchgpssm.linalg import cholesky, identity

_STEPS = 16


def for_diagonal_noise(models: Predictors, windows: Windows) -> Predictors:
    """The same models, with each observer's gain along the first axes.

    The sampler needs some noise on the other axes too. Directions in which noise would upset the
    observer more than the gain's does are stretched, so that the same Q disturbs them less.
    """
    gain, upset = models.gain, _upset(models, windows)
    size, own = gain.square().sum((1, 2)), (gain * (upset @ gain)).sum((1, 2))
    unchanged = identity(models.state_dim, gain)
    metric = (unchanged + upset * (size / own)[:, None, None]) / 2
    stretch = cholesky(metric).mT
    # A member with no observer has no gain to compare with.
    usable = stretch.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
    models = models.transformed(torch.where(usable, stretch, unchanged))
    return models.transformed(torch.linalg.qr(models.gain, mode="complete").Q.mT)


def _upset(models: Predictors, windows: Windows) -> Tensor:
    """(C, D, D) the one-step errors' summed squares as a quadratic form in a push to the state.

    This is the observability Gramian of the observer, averaged along its run.
    """
    trace = run(models, models.initial, windows, observe=True)
    jacobian = linearise(models, extend(trace.corrected, windows))[2]
    output = models.output[:, None, :, : models.state_dim]
    closed_loop = jacobian - jacobian @ models.gain[:, None] @ output
    effect = output.expand(*closed_loop.shape[:3], -1, -1)
    total = torch.zeros_like(closed_loop[0, :, 0])
    for _ in range(min(_STEPS, len(effect))):
        total += (effect.mT @ effect).mean((0, 2))
        effect = effect[1:] @ closed_loop[: len(effect) - 1]
    return total
