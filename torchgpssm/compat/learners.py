"""The kernel and Q that a learner's state of format 4 belongs to.

After a short fit, such a learner changed both before its first row, and its state does not hold
them. Its weights mean nothing without them, so they are worked out again when one is loaded.
"""

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from torchgpssm.data.record import column_moments
from torchgpssm.model.base import gp_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.observation import moments_of
from torchgpssm.prediction.member import Member

# Up to so many rows the limits below hold in full, and at three times as many they are gone.
_FEW_ROWS = 50


def set_as_in_format_4(model: GPSSM, member: Member) -> None:
    """From the posterior's own model and member. Doing it twice changes nothing more."""
    if (share := min(1.0, _FEW_ROWS / len(member.record)) ** 2) < 1 / 9:
        return
    pairs = member.record.delayed(model.input_delays).pairs(member.states)
    z, following = (part.flatten(0, 1) for part in pairs)
    if not len(z):
        return
    kernel, left = model.kernel, (following - gp_of(model).mean(z)).square().mean(0)
    if type(kernel) is ScaleKernel and kernel.base_kernel.has_lengthscale:
        base, spread = kernel.base_kernel, column_moments(z)[1]
        spread = spread if base.active_dims is None else spread[base.active_dims]
        spread = spread if base.ard_num_dims == len(spread) else spread.max()
        least = 3 * share * (left if kernel.batch_shape else left.mean())
        _set(kernel, "outputscale", kernel.outputscale.maximum(least))
        _set(
            base, "lengthscale", base.lengthscale.clamp(1.5 * share * spread, 2.5 * spread / share)
        )
    if model.process_covariance.log_variance.requires_grad and not model.process_covariance.full:
        outputs = moments_of(member.output_moments(z), len(member.y.scale))
        noise = outputs.variance.mean(0) / member.y.scale**2
        variance = following.var(0, correction=0)
        least = share * variance * (3 * noise.min()).clamp_max(1)
        model.process_noise = model.process_noise.maximum(least)


def _set(kernel: Kernel, name: str, value: Tensor) -> None:
    """Unless the user has frozen it, bounded it or given it a prior."""
    raw, constraint = (getattr(kernel, f"raw_{name}{end}") for end in ("", "_constraint"))
    value = constraint.inverse_transform(value)
    if raw.requires_grad and not hasattr(kernel, f"{name}_prior") and torch.isfinite(value).all():
        raw.copy_(value)
