"""Getting a chain and its model ready for the first sweep."""

import torch
from torch import Tensor

from torchgpssm.data.arrays import as_trajectory
from torchgpssm.data.record import join
from torchgpssm.data.tables import Data
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.coordinates import coordinates_of, unenforced_bounds
from torchgpssm.learning.m_step import minimise
from torchgpssm.learning.objective import bind_loss
from torchgpssm.learning.running_q import RunningQ
from torchgpssm.learning.starts import first_values
from torchgpssm.learning.starts.outliers import without_suspects
from torchgpssm.learning.starts.proposals import first_states
from torchgpssm.model import checks
from torchgpssm.model.base import gp_of
from torchgpssm.model.likelihoods import StudentTLikelihood
from torchgpssm.samplers.backends import backend_of

_FIRST_M_STEP = 25
_SETTLING_SWEEPS = 10


@torch.no_grad()
def start_chain(chain: Chain, given: Data, generator: torch.Generator, learning: bool) -> None:
    """Give the chain its states, and the model whatever was left open.

    Args:
        given: the user's initial trajectory, or None.
        learning: whether values that the user set, or that GPyTorch did, may be changed.
    """
    model, record, share = chain.model, chain.record, chain.share
    if given is not None:
        x = as_trajectory(given, "initial_trajectory", record, model.state_dim).detach().clone()
        x = x.reshape(-1, *x.shape[-2:])
    chain.chosen.check(model, record, 1 if given is None else len(x))
    checks.check_functions(gp_of(model).mean, model.likelihood, model.state_dim, record)

    # States that start on an outlier stay there: Q grows to explain them, heavy tails or not.
    robust = isinstance(model.likelihood, StudentTLikelihood)
    trusted = without_suspects(record) if robust else record
    first_values.start_likelihood(model, trusted, learning)
    bounds = unenforced_bounds(model) if learning else {}
    if given is None:
        x = first_states(model, trusted, generator, learning)[None]
    first_values.start_states(model, record, x, learning)
    untuned = learning and first_values.start_gp(model, record, x)
    for parameter in (p for p in model.parameters() if p.requires_grad and id(p) in bounds):
        parameter.clamp_(*bounds[id(parameter)])
    chain.x = share.agree(x)
    if share.size > 1:
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.copy_(share.agree(tensor))
        generator.set_state(share.agree(generator.get_state()))

    if untuned and given is None:
        # The likelihood sits this out: states copied from y would teach it that there is no noise.
        held = {id(p) for part in (model.likelihood, model.initial) for p in part.parameters()}
        moved = [parameter for parameter in model.parameters() if id(parameter) not in held]
        q = RunningQ().updated(chain.x, 1)
        loss = bind_loss(q, model, q.complete(record, share), backend_of(model))
        minimise(loss, coordinates_of(model, record, x[0], moved), _FIRST_M_STEP, share)
        if first_values.revive_inputs(model, record, chain.x):
            minimise(loss, coordinates_of(model, record, x[0], moved), _FIRST_M_STEP, share)
        keep_noise_resolvable(chain)
    elif learning and given is not None:
        _fit_tiny_noise(chain)
    chain.follow_states(generator)
    if learning and not untuned and given is None:
        # The hyper-parameters are the user's or an earlier fit's: let the states catch up first.
        for _ in range(_SETTLING_SWEEPS):
            chain.advance(generator)


def _fit_tiny_noise(chain: Chain) -> None:
    """Or the kernel would grow until its jitter explained what is rough in the given states."""
    model, record, share = chain.model, chain.record, chain.share
    noise = model.process_covariance
    if (
        noise.log_variance.requires_grad
        and (noise.variances < 1e-8 * _kernel_variance(chain)).any()
    ):
        keep_noise_resolvable(chain)
        q = RunningQ().updated(chain.x, 1)
        loss = bind_loss(q, model, q.complete(record, share), backend_of(model))
        moved = coordinates_of(model, record, chain.x[0], [noise.log_variance])
        minimise(loss, moved, 2 * _FIRST_M_STEP, share)


def _kernel_variance(chain: Chain) -> Tensor:
    gp, z = gp_of(chain.model), join(chain.x[0], chain.record.u)
    return gp.normal(chain.x[0], gp.own(z)).variance.amax(0)


@torch.no_grad()
def keep_noise_resolvable(chain: Chain) -> None:
    """Hold a learned Q above the kernel's rounding error, which noise-free data would push past."""
    noise = chain.model.process_covariance
    if noise.log_variance.requires_grad:
        noise.floor.copy_(torch.maximum(noise.floor, 1e-11 * _kernel_variance(chain)))
        # Far under its floor Q has no gradient, and the kernel would grow to raise the floor.
        noise.log_variance.clamp_(min=noise.floor.log())
