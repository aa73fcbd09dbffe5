"""The density of partly missing outputs under any likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor, distributions, nn

from torchgpssm.arguments import spawn_seed
from torchgpssm.linalg import LOG_2PI
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal


def output_distribution(likelihood: nn.Module, x: Tensor, u: Tensor) -> distributions.Distribution:
    """p(y | x, u), whose draws are (..., output_dim), for x (..., D) and a u that broadcasts."""
    result = likelihood(x, u.expand(*x.shape[:-1], u.shape[-1]))
    if not isinstance(result, distributions.Distribution):
        raise TypeError(
            f"likelihood(x, u) returned a {type(result).__name__}; it must return a "
            "torch.distributions object. For a mean alone, use GaussianLikelihood(function)."
        )
    while isinstance(result, distributions.Independent):
        result = result.base_dist
    shape = result.batch_shape + result.event_shape
    if shape[:-1] != x.shape[:-1] or len(shape) != x.ndim:
        raise ValueError(
            f"likelihood(x, u) maps x of shape {tuple(x.shape)} to a distribution over "
            f"{tuple(shape)}. It must be over (..., output_dim): keep the last axis, x[..., :1]."
        )
    return result


def splits_by_channel(distribution: distributions.Distribution) -> bool:
    """Whether the density of some channels can be had without the others."""
    return not distribution.event_shape or isinstance(
        distribution, distributions.MultivariateNormal
    )


def masked_log_prob(
    distribution: distributions.Distribution, y: Tensor, observed: Tensor
) -> Tensor:
    """(...) log-density of the `observed` entries of y (..., output_dim)."""
    if isinstance(distribution, distributions.MultivariateNormal):
        normal = Normal(distribution.mean, distribution.covariance_matrix, True)
        return normal.log_prob(y, observed)
    if distribution.event_shape:
        return torch.where(observed.all(-1), distribution.log_prob(y), 0.0)
    return torch.where(observed, distribution.log_prob(y), 0.0).sum(-1)


def observation_log_prob(
    likelihood: nn.Module, x: Tensor, u: Tensor, y: Tensor, observed: Tensor
) -> Tensor:
    """(...) log p(y | x, u) for x (..., D); u, y and observed broadcast against it."""
    if type(likelihood) is GaussianLikelihood:
        return likelihood.normal(x, u).log_prob(y, observed)
    return masked_log_prob(output_distribution(likelihood, x, u), y, observed)


def bind_observations(
    likelihood: nn.Module, u: Tensor, y: Tensor, observed: Tensor
) -> Callable[[int, Tensor], Tensor]:
    """`observation_log_prob` as a function of a step and x, for data with time as axis 0."""
    if type(likelihood) is not GaussianLikelihood or likelihood.covariance.full:
        return lambda t, x: observation_log_prob(likelihood, x, u[t], y[t], observed[t])

    # A time loop is bound by its count of operations, so all that x does not touch is done once.
    weight = -0.5 * observed.to(y) / likelihood.noise
    constant = -0.5 * (observed * (likelihood.noise.log() + LOG_2PI))
    location, single = likelihood.location, y.shape[-1] == 1
    rows = list(zip(u, y, weight, constant, strict=True))

    def log_prob(t: int, x: Tensor) -> Tensor:
        inputs, wanted, scale, shift = rows[t]
        error = location(x, inputs) - wanted
        terms = torch.addcmul(shift, error.mul_(error), scale)
        return terms.squeeze(-1) if single else terms.sum(-1)

    return log_prob


def sample_outputs(
    distribution: distributions.Distribution, generator: torch.Generator, count: int = 1
) -> Tensor:
    """(count, ..., output_dim) draws, leaving torch's global random state as it was."""
    device, seed = generator.device, spawn_seed(generator)
    # torch.distributions take no generator, so borrow the device's default one and put it back.
    default = torch.default_generator
    if device.type == "cuda":
        default = torch.cuda.default_generators[device.index or torch.cuda.current_device()]
    state = default.get_state()
    try:
        default.manual_seed(seed)
        return distribution.sample(torch.Size([count]))
    finally:
        default.set_state(state)
