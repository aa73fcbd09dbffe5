"""Collecting a chain's draws into a posterior."""

import torch
from torch import Tensor
from tqdm import trange

from torchgpssm.arguments import whole_number
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH
from torchgpssm.backends.tapes import warn_of_wrong_tapes
from torchgpssm.data.record import Record
from torchgpssm.diagnostics.convergence import unmixed_message
from torchgpssm.errors import warn
from torchgpssm.fits.base import Origin
from torchgpssm.fits.gp import SampledFit
from torchgpssm.learning.chain import Chain
from torchgpssm.limits import require_room
from torchgpssm.model.base import require_precision
from torchgpssm.posterior.posterior import Posterior


def draw_posterior(
    chain: Chain,
    record: Record,
    generator: torch.Generator,
    num_samples: int,
    thin: int,
    history: dict[str, Tensor] | None,
    progress: bool,
) -> Posterior:
    """Keep every `thin`-th sweep until there are `num_samples`, as many from each chain.

    `record` has the inputs as given, and `history` is None if nothing was learned.
    """
    chains = len(chain.x)
    each = -(-whole_number(num_samples, "num_samples", 1) // chains)
    sweeps = each * whole_number(thin, "thin", 1)
    require_room(len(record), num_samples)
    draws = chain.x.new_empty(chains, each, *chain.x.shape[1:])
    changes = chain.x.new_zeros(len(chain.record))
    require_precision(chain.model)
    with torch.no_grad():
        prior = backend_of(chain.model).prior(chain.model)
    for sweep in trange(sweeps, desc="Sampling", disable=not progress or chain.share.rank > 0):
        before = chain.x
        chain.advance(generator, prior)
        changes += (chain.x != before).any(-1).sum(0)
        draws[:, sweep // thin] = chain.x
    rate = changes / (chains * sweeps)
    if backend_of(chain.model) is not TORCH:
        warn_of_wrong_tapes(chain.model, chain.x[0], chain.record)
    result = SampledFit(rate, chains, drawn_on=backend_of(chain.model).name)
    origin = Origin("smooth" if history is None else "fit")
    return Posterior(chain.model, record, draws.flatten(0, 1), result, origin, history)


def warn_of_mixing(posterior: Posterior) -> None:
    model, record = posterior.model, posterior.record
    sampling = posterior.fit_result.sampling(model, record)
    assert sampling is not None
    if text := unmixed_message(model, record, posterior.stored_trajectories, sampling):
        warn(text)
