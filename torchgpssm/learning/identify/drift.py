"""A slowly wandering offset under the disturbance, which a short record cannot rule out."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpssm.learning.identify.smoother import Disturbance


def with_drift(noise: Disturbance, variance: Tensor, rows: int) -> Disturbance:
    """Give members one more lag: a random walk that moves y by `variance` (C, P) over `rows` rows.

    Being apart from the fast disturbance, it carries on the mean offset of many recent rows, and
    not the chance offset of the last few. Members with no variance stay as they were.
    """
    members, channels = variance.shape
    drifts = variance.any(-1)
    if not drifts.any():
        return noise
    dynamics = pad(noise.dynamics, (0, channels, 0, channels))
    process_noise = pad(noise.process_noise, (0, channels), value=1e-12)
    spread = pad(noise.spread, (0, channels), value=1.0)
    states = process_noise.shape[-1] - dynamics.shape[-1]

    member = torch.arange(members, device=variance.device)[drifts, None]
    first = torch.arange(channels, device=variance.device)
    walk = noise.lags[member] * channels + first
    # The walk gets the first lag's noise, so that the sampler moves both; its weight sets its size.
    step = process_noise[member, states + first]
    leak = 1 - dynamics[drifts, :, :channels].sum(1)
    dynamics[member, first, walk] = leak * (variance[drifts] / (rows * step)).sqrt()
    dynamics[member, walk, walk] = 1.0
    process_noise[member, states + walk] = step
    # A walk starts about this far from its own mean, which the fitted bias has taken up.
    spread[member, states + walk] = rows * step / 3
    return Disturbance(dynamics, process_noise, noise.noise, noise.lags + drifts, spread)
