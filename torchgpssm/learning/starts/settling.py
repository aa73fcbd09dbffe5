"""Settling a start: the likelihood and the GP are fitted to its states before any sweep."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchgpssm.learning.chain import Chain
from torchgpssm.learning.coordinates import coordinates_of
from torchgpssm.learning.m_step import keep_noise_resolvable
from torchgpssm.learning.objective import loss_of_states, sample_of_rows
from torchgpssm.learning.starts import first_values
from torchgpssm.model.coordinates import unenforced_bounds
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.hyperparameters import log_priors
from torchgpssm.model.joint import complete_data
from torchgpssm.model.lbfgs import minimise
from torchgpssm.model.observation import location_parameters, observation_log_prob

# LBFGS iterations. A network in the likelihood starts from nothing, and a kernel from the data.
_FOR_THE_LIKELIHOOD, _FOR_THE_GP = 200, 25


def settle(chain: Chain, x: Tensor, generator: torch.Generator, learning: bool) -> Tensor | None:
    """Give the chain the states x (C, T, D), and the model the values that suit them.

    Returns:
        By how much a frozen Q is too small for these states, in logs (D,); or None.
    """
    model, record, share = chain.model, chain.record, chain.share
    noise, excess = model.process_covariance, None
    is_noise_given = noise.is_set
    first_values.start_states(model, record, x, learning)
    if learning:
        bounds = unenforced_bounds(model)
        first_values.start_gp(model, record, x)
        for parameter in (p for p in model.parameters() if p.requires_grad and id(p) in bounds):
            parameter.clamp_(*bounds[id(parameter)])
    chain.x = share.agree(x)
    if share.size > 1:
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.copy_(share.agree(tensor))
        generator.set_state(share.agree(generator.get_state()))
    if learning and len(record.sources):
        # The M-steps that follow see every row, so on a long record a sample will do here.
        sample = sample_of_rows(chain, generator)
        _fit_likelihood(chain, sample)
        if noise.log_variance.requires_grad:
            _fit_gp(chain, sample, is_noise_given)
        else:
            excess = _fit_gp_with_frozen_noise(chain, sample)
    chain.follow_states(generator)
    return excess


def _fit_likelihood(chain: Chain, sample: Tensor | None) -> None:
    """Its noise may only rise: states copied from y would teach it that there is none."""
    model, record, likelihood = chain.model, chain.record, chain.model.likelihood
    if not (moved := location_parameters(likelihood, model.state_dim, record)):
        return
    data, priors = complete_data(chain.x, record, sample=sample), log_priors(likelihood)

    def loss() -> Tensor:
        total = observation_log_prob(likelihood, *data.measured).sum()
        return -sum(priors(), total * data.weights[0] / len(chain.x))

    minimise(loss, coordinates_of(model, record, chain.x[0], moved), _FOR_THE_LIKELIHOOD)
    if (additive := describe(likelihood).additive) is not None:
        noise = additive.covariance
        errors = record.measured - additive.location(chain.x, record.u)
        if noise.log_variance.requires_grad:
            left = errors.square().nanmean((0, 1)).nan_to_num(0.0)
            noise.log_variance.add_((left / noise.variances).clamp_min(1).log())
    for parameter in likelihood.parameters():
        parameter.copy_(chain.share.agree(parameter))


def _fit_gp(chain: Chain, sample: Tensor | None, is_noise_given: bool) -> None:
    model, record, share = chain.model, chain.record, chain.share
    loss = loss_of_states(chain, sample)

    def fit(parameters: list[nn.Parameter]) -> None:
        minimise(loss, coordinates_of(model, record, chain.x[0], parameters), _FOR_THE_GP, share)

    if is_noise_given:
        # Under too small a Q, the kernel would grow until its jitter explained these states.
        keep_noise_resolvable(chain)
        fit([model.process_covariance.log_variance])
    held = {id(p) for part in (model.likelihood, model.initial) for p in part.parameters()}
    moved = [parameter for parameter in model.parameters() if id(parameter) not in held]
    fit(moved)
    keep_noise_resolvable(chain)
    if first_values.revive_inputs(model, record, chain.x):
        fit(moved)
        keep_noise_resolvable(chain)


def _fit_gp_with_frozen_noise(chain: Chain, sample: Tensor | None) -> Tensor:
    noise = chain.model.process_covariance
    frozen, floor = noise.log_variance.clone(), noise.floor.clone()
    try:
        noise.log_variance.requires_grad_(True)
        _fit_gp(chain, sample, is_noise_given=True)
        return (noise.log_variance - frozen).clamp_min(0)
    finally:
        noise.log_variance.requires_grad_(False).copy_(frozen)
        noise.floor.copy_(floor)


@contextmanager
def with_more_noise(model: GPSSM, excess: Tensor | None) -> Iterator[None]:
    """A frozen Q, larger by `excess` in logs. A small one would pin the states to their start."""
    values = model.process_covariance.log_variance
    if excess is None or values.requires_grad:
        yield
        return
    frozen = values.clone()
    try:
        values.add_(excess.to(values))
        yield
    finally:
        values.copy_(frozen)
