"""The M-step, which PSAEM and the trials of a start share."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgpssm.data.record import join
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.coordinates import coordinates_of
from torchgpssm.model.base import gp_of
from torchgpssm.model.lbfgs import minimise
from torchgpssm.model.observation import learns_varying_noise

LBFGS_ITERATIONS = 3


def maximise(
    chain: Chain, loss: Callable[[], Tensor], iterations: int, curvature: Tensor | None
) -> Tensor | None:
    """Lower the loss in the chain's model. Returns the `curvature` for the next M-step."""
    model, record = chain.model, chain.record
    coordinates = coordinates_of(model, record, chain.x[0])
    curvature = minimise(loss, coordinates, iterations, chain.share, curvature)
    keep_noise_resolvable(chain)
    # Newton's steps would shrink such a noise wherever one trajectory happens to be near y.
    return None if learns_varying_noise(model.likelihood, model.state_dim, record) else curvature


@torch.no_grad()
def keep_noise_resolvable(chain: Chain) -> None:
    """Hold a learned Q above the kernel's rounding error, which noise-free data would push past."""
    noise = chain.model.process_covariance
    if noise.log_variance.requires_grad:
        gp, z = gp_of(chain.model), join(chain.x[0], chain.record.u)
        variance = gp.largest_variances(z)
        noise.floor.copy_(torch.maximum(noise.floor, 1e-11 * variance))
        # Far under its floor Q has no gradient, and the kernel would grow to raise the floor.
        noise.log_variance.clamp_(min=noise.floor.log())
