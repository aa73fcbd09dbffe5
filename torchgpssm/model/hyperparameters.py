"""Reading a model's hyper-parameters and their GPyTorch priors."""

from collections.abc import Callable, Iterator
from operator import attrgetter

import torch
from gpytorch.priors import Prior
from torch import Tensor, nn
from torch.distributions import TransformedDistribution

from torchgpssm.model.likelihoods import StudentTLikelihood
from torchgpssm.model.noise import Covariance

_PUBLIC_NAMES = {
    "process_covariance": "process_noise",
    "likelihood.covariance": "likelihood.noise",
    "initial.mean": "initial_mean",
    "initial.covariance": "initial_variance",
}


@torch.no_grad()
def named_values(model: nn.Module) -> dict[str, Tensor]:
    """Copies of the values that a user would read: `lengthscale`, not `raw_lengthscale`."""
    values = {}
    for path, module in model.named_modules():
        for name, value in _own_values(module):
            full = ".".join(part for part in (path, name) if part)
            values[_PUBLIC_NAMES.get(full, full)] = value.detach().clone()
    return values


def _own_values(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    if isinstance(module, Covariance):
        yield "", module()
    elif type(module) is StudentTLikelihood:
        yield "degrees_of_freedom", module.degrees_of_freedom
    else:
        for name, parameter in module.named_parameters(recurse=False):
            plain = name.removeprefix("raw_")
            value = getattr(module, plain, None)
            yield (plain, value) if isinstance(value, Tensor) else (name, parameter)


def log_priors(model: nn.Module) -> Callable[[], list[Tensor]]:
    """Gives the log-density of each GPyTorch prior when called; a shared kernel counts once."""
    found = [
        (prior, value_of, module)
        for module in model.modules()
        for prior, value_of, _ in vars(module).get("_priors", {}).values()
    ]
    found += [
        (module.given_prior, attrgetter("variances"), module)
        for module in model.modules()
        if isinstance(module, Covariance) and module.given_prior is not None
    ]
    return lambda: [prior.log_prob(value_of(module)).sum() for prior, value_of, module in found]


def follow_dtype(model: nn.Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Convert the tensors that several GPyTorch priors hide from `.to()`."""
    for module in model.modules():
        part: object = module if isinstance(module, Prior) else None
        while part is not None:
            for name, value in vars(part).items():
                if isinstance(value, Tensor):
                    vars(part)[name] = convert(value)
            part = part.base_dist if isinstance(part, TransformedDistribution) else None
