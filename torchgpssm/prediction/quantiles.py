"""Quantiles of equally weighted mixtures of Gaussians."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

# As many halvings would also do, which is what a step falls back on.
_MOST_STEPS = 40


def quantiles(means: Tensor, variances: Tensor, levels: list[float]) -> Tensor:
    """(levels, n, dim) for the Gaussians (n, K, dim), differentiable in both."""
    # The parts become the last axis, along which sums are fastest.
    means, scales = means.mT, variances.mT.sqrt().clamp_min(torch.finfo(means.dtype).tiny)
    return torch.stack([_quantile(means, scales, level)[..., 0] for level in levels])


def _quantile(means: Tensor, scales: Tensor, level: float) -> Tensor:
    with torch.no_grad():
        root = _root(means.contiguous(), scales.contiguous(), level)
    # From the root, k of Newton's steps give the first 2^k − 1 derivatives.
    for _ in range(3 * (torch.is_grad_enabled() and (means.requires_grad or scales.requires_grad))):
        white = (root - means) / scales
        density = ((-0.5 * white.square()).exp() / (math.sqrt(2 * math.pi) * scales)).mean(-1, True)
        excess = torch.special.ndtr(white).mean(-1, True) - level
        step = excess / density.clamp_min(torch.finfo(means.dtype).tiny)
        root = root - (step - step.detach())
    return root


def _root(means: Tensor, scales: Tensor, level: float) -> Tensor:
    """By Newton's method on the probit of the distribution function: a line, for a Gaussian.

    A step that would leave the bracket about the root, or that is not shrinking, halves it instead.
    """
    target = NormalDist().inv_cdf(level)
    quantiles = torch.add(means, scales, alpha=target)
    low, high = quantiles.amin(-1, True), quantiles.amax(-1, True)
    if means.shape[-1] == 1:
        return low
    center, rates = means.mean(-1, True), (math.sqrt(0.5) / scales).nan_to_num()
    spread = ((means - center).square() + scales.square()).mean(-1, True).sqrt()
    root, earlier, last = (center + target * spread).clamp(low, high), high - low, high - low
    for _ in range(_MOST_STEPS):
        white = (means - root).mul_(rates)
        probit = torch.special.ndtri(white.erfc().mean(-1, True) / 2)
        heights = white.square_().clamp_max_(80.0).neg_().exp_().mul_(rates).mean(-1, True)
        low, high = root.where(probit < target, low), root.where(probit >= target, high)
        step = (target - probit) * (-0.5 * probit.square()).exp() / (math.sqrt(2) * heights)
        is_near = (probit - target).abs() < 1e-5
        is_sound = (root + step >= low) & (root + step <= high) & (2 * step.abs() <= earlier.abs())
        step = step.where(is_sound, ((low + high) / 2 - root) * ~is_near)
        root, earlier, last = root + step, last, step
        # The step just taken squares the error that is left. A GPU would have to wait for this.
        if root.device.type == "cpu" and (is_near | ~(high > low)).all():
            break
    return root
