"""A model as plain data, and back: as it was saved, or not at all."""

import re
from contextlib import suppress
from copy import deepcopy
from typing import Any

import torch
from gpytorch.kernels import LinearKernel
from gpytorch.means import ZeroMean
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchgpssm.model import forms
from torchgpssm.model.base import DELAYS, Dynamics, gp_of, like_of
from torchgpssm.model.followers import release_followers
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.hyperparameters import log_priors
from torchgpssm.model.kernels import has_moving_grid
from torchgpssm.model.level import Level
from torchgpssm.model.observation import output_distribution
from torchgpssm.randomness import own_randomness
from torchgpssm.storage import structure

# GPyTorch 1.14 and 1.15 name the buffers of a prior differently.
_PRIOR_PREFIX = re.compile(r"\._(transformed|buffered)_(?=\w+$)")
_PROBED_OUTPUTS = 8


def model_contents(model: Dynamics, visited: Tensor | None = None) -> dict[str, Any]:
    """The user's functions are probed at the points [x, u] (n, d) that training `visited` too."""
    points = None if visited is None else visited.cpu()
    return {
        "structure": structure.describe(model),
        "state": {name: value.clone() for name, value in _values_of(model).items()},
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
        "probe": _probe(model, points),
        "visited": points,
    }


def _values_of(model: Dynamics) -> dict[str, Tensor]:
    """A file has the dead times in its structure."""
    return {name: value for name, value in model.state_dict().items() if name != DELAYS}


def restore_model(saved: dict[str, Any], model: Dynamics | None) -> Any:
    """Rebuild the model, or fill the one given. That one is left as it was if it does not match."""
    if model is not None:
        if not isinstance(model, Dynamics):
            raise TypeError(f"model must be a GPSSM or a Physics, got a {type(model).__name__}.")
        if isinstance(model, GPSSM) and forms.has_other_form(model, saved["state"]):
            forms.change_form(twin := deepcopy(model))
            restore_model(saved, twin)
            release_followers(model)
            return _filled(saved, model)
        described = structure.describe(model)
        if _has_level(model) and "mean.level" not in saved["state"]:
            described["arguments"]["mean"] = structure.describe(ZeroMean())
        difference = structure.first_difference(saved["structure"], described)
        if difference := difference or _other_values(saved, model):
            raise ValueError(
                f"model does not match the file: {difference}. Build it as for the fit."
            )
        release_followers(model)
        return _filled(saved, model)
    try:
        # Some GPyTorch constructors draw their starting values.
        with own_randomness():
            built = structure.build(saved["structure"])
        _widen_linear_kernels(saved["state"], built)
        if difference := _other_values(saved, built):
            raise structure.OwnPart(difference)
    except structure.OwnPart as part:
        raise ValueError(
            f"The saved model has a part of your own ({part}), and files hold no code. "
            "Build the model as you did for the fit and call load(path, model=model)."
        ) from None
    return _filled(saved, built)


def _widen_linear_kernels(state: dict[str, Tensor], model: GPSSM) -> None:
    """GPyTorch 1.14 does not keep a linear kernel's `ard_num_dims`, but its variance shows them."""
    for path, part in model.named_modules():
        if type(part) is LinearKernel and (raw := state.get(f"{path}.raw_variance")) is not None:
            part.raw_variance = nn.Parameter(torch.zeros_like(raw))


def _has_level(model: Dynamics) -> bool:
    return isinstance(getattr(model, "mean", None), Level)


def _state_for(saved: dict[str, Tensor], model: Dynamics) -> dict[str, Tensor]:
    """The saved values under this model's names. A prior's that were not saved are its own."""
    present = _values_of(model)
    names = {_PRIOR_PREFIX.sub(".", name): name for name in present}
    priors = tuple(f"{path}." for path, part in model.named_modules() if isinstance(part, Prior))
    state = {names.get(_PRIOR_PREFIX.sub(".", name), name): value for name, value in saved.items()}
    kept = {
        name: value
        for name, value in state.items()
        if name in present or not name.startswith(priors)
    }
    return {name: value for name, value in present.items() if name.startswith(priors)} | kept


def _filled(saved: dict[str, Any], model: Dynamics) -> Dynamics:
    if isinstance(model, GPSSM):
        model.to(saved["state"]["process_covariance.floor"].dtype)
    model.load_state_dict(_state_for(saved["state"], model))
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in saved["frozen"])
    return model


def _other_values(saved: dict[str, Any], model: Dynamics) -> str | None:
    """In words, how `model` would differ from the saved one once it had its values."""
    level = _has_level(model)
    shapes = [
        {k: str(tuple(v.shape)) for k, v in state.items() if not (level and k.startswith("mean."))}
        for state in (_state_for(saved["state"], model), _values_of(model))
    ]
    if odd := sorted(shapes[0].keys() ^ shapes[1].keys()):
        return f"only one of the two has {odd[0]}"
    if difference := structure.first_difference(shapes[0], shapes[1]):
        return difference
    for name, values in _probe(_filled(saved, deepcopy(model)), saved.get("visited")).items():
        expected = saved["probe"].get(name)
        if expected is None or (name == "kernel" and any(map(has_moving_grid, model.modules()))):
            continue
        tolerance = 1e-4 * float(expected.abs().max()) if expected.numel() else 0.0
        if values.shape != expected.shape or not torch.allclose(
            values.to(expected), expected, 1e-4, tolerance
        ):
            return f"its {name} computes other values than the saved one did"
    return None


@torch.no_grad()
def _probe(model: Dynamics, visited: Tensor | None) -> dict[str, Tensor]:
    """The parts' values at fixed points: all that a file can know of a user's function."""
    model, like, size = deepcopy(model).eval(), like_of(model), model.state_dim
    steps = torch.arange(5 * (size + model.input_dim), device=like.device).view(5, -1)
    z = 1.5 * (steps.to(like) + 1).sin()
    if not isinstance(model, GPSSM):
        values, outputs = model.probe(z), model.example_output()
    else:
        gp, outputs = gp_of(model), output_distribution(model.likelihood, z[:, :size], z[:, size:])
        values = {"mean": gp.mean(z)}
        # A grid with bounds refuses points outside them.
        with suppress(RuntimeError):
            values["kernel"] = gp.cross(z, z)
    with suppress(NotImplementedError):
        values["likelihood"] = torch.stack([outputs.mean, outputs.variance])
    if visited is not None:
        values |= _on_training_data(model, visited.to(like))
    values |= {f"prior {i}": value for i, value in enumerate(log_priors(model)())}
    values |= {
        name: value for name, value in model.hyperparameters().items() if value.numel() <= 64
    }
    # At a prior's peak, two functions of a parameter can have the same density.
    for parameter in model.parameters():
        parameter.add_(0.5)
    values |= {f"prior {i} nearby": value for i, value in enumerate(log_priors(model)())}
    return {name: value.nan_to_num(0.0, 0.0, 0.0).cpu() for name, value in values.items()}


def _on_training_data(model: Dynamics, z: Tensor) -> dict[str, Tensor]:
    """Each column by itself, as their sizes may differ by many orders."""
    found = [function(z.clone()) for function in model.user_functions()]
    if isinstance(model, GPSSM):
        outputs = output_distribution(model.likelihood, *z.tensor_split([model.state_dim], 1))
        with suppress(NotImplementedError):
            found += [outputs.mean[:, :_PROBED_OUTPUTS], outputs.variance[:, :_PROBED_OUTPUTS]]
    columns = (column for values in found for column in values.reshape(len(z), -1).T)
    return {f"function at the training data (value {i})": c for i, c in enumerate(columns)}
