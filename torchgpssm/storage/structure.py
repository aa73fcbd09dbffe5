"""A model's structure as plain data, so that a file needs no pickled code.

A `state_dict` holds values only: Matérn weights would load into an RBF kernel without complaint.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch import constraints, kernels, means, priors
from torch import Tensor, nn

from torchgpssm.model.affine import Affine
from torchgpssm.model.base import Dynamics
from torchgpssm.model.bounded import BoundedLikelihood, Warp
from torchgpssm.model.description import describe as describe_likelihood
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.level import Level
from torchgpssm.model.likelihoods import GaussianLikelihood, PoissonLikelihood, StudentTLikelihood

Description = dict[str, Any]


class OwnPart(Exception):
    """A description holds a part that only its author can build."""


def _reader(*same: str, **renamed: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    """Reads constructor arguments off an instance: attributes of the same name, or computed."""
    return lambda part: {
        **{name: getattr(part, name) for name in same},
        **{name: read(part) for name, read in renamed.items()},
    }


def _kernel(*same: str, **renamed: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    return _reader(
        "ard_num_dims", "active_dims", *same, batch_shape=lambda k: k._batch_shape, **renamed
    )


def _full(part: Any) -> bool:
    return part.covariance.full


def _gpssm_points(model: GPSSM) -> Any:
    if model.inducing is None:
        return None
    points = model.inducing.points
    return len(points) if model.inducing.movable else torch.zeros_like(points)


# The constructor arguments of each class that can be rebuilt. "*" holds positional ones.
_ARGUMENTS: dict[type, Callable[[Any], dict[str, Any]]] = {
    GPSSM: _reader(
        "state_dim",
        "input_dim",
        "kernel",
        "mean",
        "likelihood",
        input_delay=lambda m: (
            list(m.input_delays) if len(set(m.input_delays)) > 1 else m.input_delay
        ),
        full_process_noise=lambda m: m.process_covariance.full,
        initial_variance=lambda m: torch.eye(m.state_dim) if _full(m.initial) else None,
        inducing_points=_gpssm_points,
    ),
    GaussianLikelihood: _reader("function", "output_dim", full_noise=_full),
    BoundedLikelihood: _reader("gaussian", "warp"),
    Warp: _reader("size"),
    StudentTLikelihood: _reader("function", "output_dim"),
    PoissonLikelihood: _reader("function", "output_dim"),
    Affine: _reader("input_size", "output_size"),
    Level: _reader(state_dim=lambda mean: len(mean.level)),
    FeatureKernel: _reader("features", "ramp"),
    kernels.RBFKernel: _kernel(),
    kernels.MaternKernel: _kernel("nu"),
    kernels.RQKernel: _kernel(),
    kernels.LinearKernel: _kernel(),
    kernels.PeriodicKernel: _kernel(),
    kernels.CosineKernel: _kernel(),
    kernels.PolynomialKernel: _kernel("power"),
    kernels.PiecewisePolynomialKernel: _kernel("q"),
    kernels.SpectralMixtureKernel: _kernel("num_mixtures"),
    kernels.ConstantKernel: _reader("active_dims", batch_shape=lambda k: k._batch_shape),
    kernels.ScaleKernel: _kernel("base_kernel"),
    kernels.AdditiveKernel: _reader(**{"*": lambda k: list(k.kernels)}),
    kernels.ProductKernel: _reader(**{"*": lambda k: list(k.kernels)}),
    kernels.MultitaskKernel: _kernel(
        "data_covar_module", "num_tasks", rank=lambda k: k.task_covar_module.covar_factor.shape[-1]
    ),
    kernels.LCMKernel: _reader(
        base_kernels=lambda k: [part.data_covar_module for part in k.covar_module_list],
        num_tasks=lambda k: k.covar_module_list[0].num_tasks,
        rank=lambda k: [p.task_covar_module.covar_factor.shape[-1] for p in k.covar_module_list],
    ),
    means.ZeroMean: _reader("batch_shape"),
    means.ConstantMean: _reader("batch_shape"),
    means.LinearMean: _reader(
        input_size=lambda m: m.weights.shape[-2],
        batch_shape=lambda m: m.weights.shape[:-2],
        bias=lambda m: m.bias is not None,
    ),
    means.MultitaskMean: _reader("num_tasks", base_means=lambda m: list(m.base_means)),
    constraints.Positive: _reader(),
    constraints.GreaterThan: _reader("lower_bound"),
    constraints.LessThan: _reader("upper_bound"),
    constraints.Interval: _reader("lower_bound", "upper_bound"),
    priors.NormalPrior: _reader("loc", "scale"),
    priors.LogNormalPrior: _reader("loc", "scale"),
    priors.GammaPrior: _reader("concentration", "rate"),
    priors.HalfNormalPrior: _reader("scale"),
    priors.HalfCauchyPrior: _reader("scale"),
    priors.UniformPrior: _reader(a=lambda p: p.low, b=lambda p: p.high),
    priors.SmoothedBoxPrior: _reader("a", "b", "sigma"),
}
_CLASSES = {cls.__name__: cls for cls in _ARGUMENTS}
_TRANSFORMS: dict[str, dict[str, Any]] = {
    "softplus": {},
    "sigmoid": {},
    "exp": {"transform": torch.exp, "inv_transform": torch.log},
    "none": {"transform": None, "inv_transform": None},
}


def describe(value: Any, seen: list[Any] | None = None) -> Any:
    """Nested dicts, lists and numbers; a module met twice is described once, then pointed to."""
    seen = [] if seen is None else seen
    if isinstance(value, Tensor):
        return {"tensor": value.tolist(), "whole": not value.is_floating_point()}
    if isinstance(value, torch.Size):
        return {"size": list(value)}
    if isinstance(value, (list, tuple)):
        return [describe(item, seen) for item in value]
    if not callable(value):
        return value.item() if hasattr(value, "item") else value
    for index, earlier in enumerate(seen):
        if earlier is value:
            return {"same_as": index}
    if type(value) not in _ARGUMENTS:
        return _describe_own(value, seen)
    given = _ARGUMENTS[type(value)](value) | _noise_prior(value)
    arguments = {key: describe(item, seen) for key, item in given.items()}
    if isinstance(value, constraints.Interval):
        transform = value._transform
        name = getattr(transform, "__name__", type(transform).__name__).lower()
        arguments["transform"] = "none" if transform is None else name
    seen.append(value)
    return {"class": type(value).__name__, "arguments": arguments, **_attached(value, seen)}


def _noise_prior(part: Any) -> dict[str, Any]:
    """It is left out where there is none, as in files that had no such argument."""
    if isinstance(part, GPSSM):
        name, prior = "process_noise_prior", part.process_covariance.given_prior
    else:
        noise = describe_likelihood(part).additive
        name, prior = "noise_prior", noise and noise.covariance.given_prior
    return {} if prior is None else {name: prior}


def _attached(part: nn.Module, seen: list[Any]) -> Description:
    """Constraints and priors, which are registered after construction."""
    if isinstance(part, kernels.MultitaskKernel):
        part = part.task_covar_module
    return {
        "constraints": {k: describe(v, seen) for k, v in getattr(part, "_constraints", {}).items()},
        "priors": {k: describe(v[0], seen) for k, v in getattr(part, "_priors", {}).items()},
    }


def _describe_own(value: Any, seen: list[Any]) -> Description:
    """Enough of a user's part to tell whether another is built alike."""
    if not isinstance(value, nn.Module):
        return {"own": "function"}
    children: dict[str, Any] = {
        name: describe(child, list(seen)) for name, child in value.named_children()
    }
    if isinstance(value, Dynamics):
        children |= value.declared()
    return {"own": type(value).__name__, "children": children}


def build(description: Any, built: list[Any] | None = None) -> Any:
    """The inverse of `describe`, with every parameter at its default."""
    built = [] if built is None else built
    if isinstance(description, list):
        return [build(item, built) for item in description]
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return torch.tensor(
            description["tensor"], dtype=torch.long if description["whole"] else torch.float64
        )
    if "size" in description:
        return torch.Size(description["size"])
    if "same_as" in description:
        return built[description["same_as"]]
    if "own" in description:
        raise OwnPart(description["own"])
    arguments = {key: build(item, built) for key, item in description["arguments"].items()}
    if "transform" in arguments:
        name = arguments.pop("transform")
        if name not in _TRANSFORMS:
            raise OwnPart(f"constraint transform {name}")
        arguments.update(_TRANSFORMS[name])
    if arguments.get("active_dims") is not None:
        arguments["active_dims"] = arguments["active_dims"].reshape(-1).tolist()
    arguments = {k: v for k, v in arguments.items() if v is not None or k.endswith("transform")}
    part = _CLASSES[description["class"]](*arguments.pop("*", []), **arguments)
    built.append(part)
    _attach(part, description, built)
    return part


def _attach(part: Any, description: Description, built: list[Any]) -> None:
    if isinstance(part, kernels.MultitaskKernel):
        part = part.task_covar_module
    for name, constraint in description["constraints"].items():
        part.register_constraint(name.removesuffix("_constraint"), build(constraint, built))
    for name, prior in description["priors"].items():
        target = "constant" if name == "mean_prior" else name.removesuffix("_prior")
        if not name.endswith("_prior") or not hasattr(part, target):
            raise OwnPart(f"prior {name}")
        # Given the name alone, GPyTorch would make closures that cannot be pickled.
        part.register_prior(
            name, build(prior, built), partial(_value, target), partial(_set, target)
        )


def _value(name: str, module: Any) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Any, value: Tensor) -> None:
    module.initialize(**{name: value})


def first_difference(saved: Any, given: Any, where: str = "model") -> str | None:
    """In words, where two descriptions differ; values that a `state_dict` carries do not count."""
    if isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        saved, given = dict(enumerate(saved)), dict(enumerate(given))
    if isinstance(saved, dict) and isinstance(given, dict) and saved.keys() == given.keys():
        if "tensor" in saved and not saved["whole"]:
            return None
        # The values' shapes show these, and not every GPyTorch keeps them.
        for key in (key for key in saved if key != "ard_num_dims"):
            inner = where if key in ("arguments", "children", "class", "own") else f"{where}.{key}"
            if difference := first_difference(saved[key], given[key], inner):
                return difference
        return None
    if saved == given:
        return None
    return f"{where} is {_brief(saved)} in the file and {_brief(given)} here"


def _brief(description: Any) -> str:
    if isinstance(description, dict):
        return str(description.get("class") or description.get("own") or list(description))
    return str(
        [_brief(item) for item in description] if isinstance(description, list) else description
    )
