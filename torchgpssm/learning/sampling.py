"""Collecting a chain's draws into a posterior."""

import warnings

import torch
from torch import Tensor
from tqdm import trange

from torchgpssm.arguments import whole_number
from torchgpssm.errors import GPSSMWarning
from torchgpssm.learning.chain import Chain
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.prediction.summary import STUCK_BELOW, stuck_message


def draw_posterior(
    chain: Chain,
    generator: torch.Generator,
    num_samples: int,
    thin: int,
    history: dict[str, Tensor],
    progress: bool,
    warn: bool = True,
) -> Posterior:
    """Keep every `thin`-th sweep until there are `num_samples`, as many from each chain."""
    chains = len(chain.x)
    each = -(-whole_number(num_samples, "num_samples", 1) // chains)
    sweeps = each * whole_number(thin, "thin", 1)
    draws = chain.x.new_empty(chains, each, *chain.x.shape[1:])
    changes = chain.x.new_zeros(len(chain.record))
    for sweep in trange(sweeps, desc="Sampling", disable=not progress or chain.share.rank > 0):
        before = chain.x
        chain.advance(generator)
        changes += (chain.x != before).any(-1).sum(0)
        draws[:, sweep // thin] = chain.x
    rate = changes / (chains * sweeps)
    if warn and sweeps >= 10 and rate.mean() < STUCK_BELOW:
        warnings.warn(stuck_message(float(rate.mean())), GPSSMWarning, stacklevel=3)
    posterior = Posterior(chain.model, chain.record, draws.flatten(0, 1), rate, history, chains)
    posterior._drawn_on = chain.model._chosen_backend().name
    return posterior
