"""The density of partly missing outputs under any likelihood."""

from collections.abc import Callable

import torch
from torch import Tensor, distributions, nn

from torchgpssm.arguments import spawn_seed
from torchgpssm.data.record import Record, join
from torchgpssm.linalg import LOG_2PI, matvec, rand, randn
from torchgpssm.model.description import describe
from torchgpssm.model.normal import Normal
from torchgpssm.model.user_functions import copy_for
from torchgpssm.randomness import GLOBAL_STATE

# These may have no mean or no variance, but always have a location and a scale.
_HEAVY_TAILED = (distributions.Cauchy, distributions.StudentT)


class NoMoments(ValueError):
    """A likelihood does not give the mean and covariance of y."""


def output_distribution(likelihood: nn.Module, x: Tensor, u: Tensor) -> distributions.Distribution:
    """p(y | x, u), whose draws are (..., output_dim), for x (..., D) and a u that broadcasts."""
    u = u.expand(*x.shape[:-1], u.shape[-1])
    result = likelihood(copy_for(likelihood, x), copy_for(likelihood, u))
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
    if type(result) is distributions.NegativeBinomial:
        return _with_precise_density(result)
    return result


def _with_precise_density(counts: distributions.NegativeBinomial) -> distributions.Distribution:
    """The same mean, at a size beyond which it is Poisson's and its density is mostly rounding.

    A fit to counts that are not overdispersed drives the size up without end.
    """
    size = counts.total_count
    largest = torch.finfo(size.dtype).eps ** -0.5
    logits = counts.logits + (size / largest).clamp_min(1).log()
    return type(counts)(size.clamp_max(largest), logits=logits, validate_args=False)


def center_of(distribution: distributions.Distribution) -> Tensor:
    """Its mean, or under heavy tails its location, which is the mean wherever there is one."""
    return distribution.loc if isinstance(distribution, _HEAVY_TAILED) else distribution.mean


def scatter_of(distribution: distributions.Distribution) -> Tensor:
    """Its variance, or its squared scale where the tails are too heavy for one."""
    variance = distribution.variance
    if isinstance(distribution, _HEAVY_TAILED):
        return variance.where(variance.isfinite(), distribution.scale**2)
    return variance


def output_moments(likelihood: nn.Module, x: Tensor, u: Tensor) -> Tensor:
    """y's P means, and then its P variances or, if its outputs are correlated, its P² covariances.

    Under heavy tails they are the location and the squared scale. `moments_of` parts them.
    """
    if (additive := describe(likelihood).additive) is not None:
        return join(additive.location(x, u), additive.noise.flatten())
    found = output_distribution(likelihood, x, u)
    if isinstance(found, _HEAVY_TAILED):
        return torch.cat([found.loc, found.scale**2], -1)
    try:
        covariance = getattr(found, "covariance_matrix", None)
        spread = found.variance if covariance is None else covariance.flatten(-2)
        return torch.cat([found.mean, spread], -1)
    except NotImplementedError:
        raise NoMoments(
            f"A {type(found).__name__} has no mean and variance, which a Kalman filter needs. "
            "Give the distribution those two properties."
        ) from None


def moments_of(moments: Tensor, outputs: int) -> Normal:
    """From rows (n, ·) of `output_moments`."""
    mean, spread = moments[:, :outputs], moments[:, outputs:]
    if spread.shape[1] == outputs:
        return Normal(mean, spread)
    return Normal(mean, spread.unflatten(1, (outputs, outputs)), True)


@torch.enable_grad()
def location_parameters(
    likelihood: nn.Module, state_dim: int, record: Record
) -> list[nn.Parameter]:
    """The trainable ones that y's mean depends on: a decoder's, say, and not a noise."""
    if not (
        parameters := [
            parameter for parameter in likelihood.parameters() if parameter.requires_grad
        ]
    ):
        return []
    x, u = record.y.new_ones(2, state_dim), record.u[:1].expand(2, -1)
    try:
        if (located := describe(likelihood).located) is not None:
            mean = located.location(x, u)
        else:
            mean = center_of(output_distribution(likelihood, x, u))
    except NotImplementedError:
        return []
    if not mean.requires_grad:
        return []
    slopes = torch.autograd.grad(mean.sum(), parameters, allow_unused=True)
    return [
        parameter for parameter, slope in zip(parameters, slopes, strict=True) if slope is not None
    ]


def learns_varying_noise(likelihood: nn.Module, state_dim: int, record: Record) -> bool:
    """Whether a likelihood of the user's own learns more of y's spread than a covariance."""
    if describe(likelihood).located is not None:
        return False
    located = {id(parameter) for parameter in location_parameters(likelihood, state_dim, record)}
    rest = [
        parameter
        for parameter in likelihood.parameters()
        if parameter.requires_grad and id(parameter) not in located
    ]
    return sum(parameter.numel() for parameter in rest) > record.y.shape[1] ** 2 + 1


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
    if (gaussian := describe(likelihood).gaussian) is not None:
        return gaussian.normal(x, u).log_prob(y, observed)
    return masked_log_prob(output_distribution(likelihood, x, u), y, observed)


def bind_observations(
    likelihood: nn.Module, u: Tensor, y: Tensor, observed: Tensor
) -> Callable[[int, Tensor], Tensor]:
    """`observation_log_prob` as a function of a step and x, for data with time as axis 0."""
    gaussian = describe(likelihood).gaussian
    if gaussian is None or gaussian.covariance.full:
        return lambda t, x: observation_log_prob(likelihood, x, u[t], y[t], observed[t])

    # A time loop is bound by its count of operations, so all that x does not touch is done once.
    weight = -0.5 * observed.to(y) / gaussian.noise
    constant = -0.5 * (observed * (gaussian.noise.log() + LOG_2PI))
    location, single = gaussian.location, y.shape[-1] == 1
    rows = list(zip(u, y, weight, constant, strict=True))

    def log_prob(t: int, x: Tensor) -> Tensor:
        inputs, wanted, scale, shift = rows[t]
        error = location(x, inputs) - wanted
        terms = torch.addcmul(shift, error * error, scale)
        return terms.squeeze(-1) if single else terms.sum(-1)

    return log_prob


def draw_outputs(
    distribution: distributions.Distribution, generator: torch.Generator, count: int = 1
) -> Tensor:
    """(count, ..., output_dim) draws. For the library's likelihoods, from `generator` alone."""
    shape = (count, *distribution.batch_shape, *distribution.event_shape)
    if type(distribution) is distributions.Normal:
        return distribution.loc + distribution.scale * randn(shape, distribution.loc, generator)
    if type(distribution) is distributions.MultivariateNormal:
        white = randn(shape, distribution.loc, generator)
        return distribution.loc + matvec(distribution.scale_tril, white)
    if type(distribution) is distributions.Poisson:
        return torch.poisson(distribution.rate.expand(shape), generator)
    if isinstance(distribution, distributions.StudentT):
        # Bailey's polar method, which needs no gamma draws.
        (reach, turn), degrees = rand((2, *shape), distribution.loc, generator), distribution.df
        radius = (degrees * (-2 / degrees * (-reach).log1p()).expm1()).sqrt()
        return distribution.loc + distribution.scale * radius * (2 * torch.pi * turn).cos()
    return sample_outputs(distribution, generator, count)


def sample_outputs(
    distribution: distributions.Distribution, generator: torch.Generator, count: int = 1
) -> Tensor:
    """The same for any distribution. None takes a generator, so it borrows the default one."""
    device, seed = generator.device, spawn_seed(generator)
    default = torch.default_generator
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        default = torch.cuda.default_generators[index]
    with GLOBAL_STATE:
        state = default.get_state()
        try:
            default.manual_seed(seed)
            return distribution.sample(torch.Size([count]))
        finally:
            default.set_state(state)
