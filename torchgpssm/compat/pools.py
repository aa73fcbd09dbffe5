"""Making room for the state dict of another pool from `identify`.

Its result on the same data differs from release to release, and from seed to seed.
"""

from collections.abc import Iterable
from itertools import count, takewhile
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel
from torch import Tensor

from torchgpssm.errors import warn
from torchgpssm.fits.base import FitResult, Origin
from torchgpssm.fits.gp import DirectFit, SampledFit, TrackedFit
from torchgpssm.model.affine import Affine
from torchgpssm.model.base import DELAYS
from torchgpssm.model.bounded import BoundedLikelihood, Warp
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood

# Up to format 2 a member had a sum of kernels, and from format 3 it has draws of its weights.
_SUMMED = "model.kernel.kernels.1.base_kernel.features.weight"
_WEIGHTS = ("weight_draws", "weights", "fit_result.weights")
_DRAWS = ("feedthrough_draws", "fit_result.feedthrough_draws")


def under(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}


def make_room(state: dict[str, Any], posterior: Any) -> None:
    """Give `posterior` the members that `state` is of, if both are from `identify`."""
    if not isinstance(posterior.fit_result, DirectFit) or state.keys().isdisjoint(
        [_SUMMED, *_DRAWS]
    ):
        return
    if state["y"].shape != posterior.y.shape:
        return
    delays, alike = _delays(state, posterior), _sizes(state) == _sizes(posterior.state_dict())
    if alike and delays in (None, posterior.model.input_delays):
        return
    if delays is None:
        raise ValueError(
            "This state dict is from an earlier identify, and does not say its input delay. Load "
            "it into the result of identify on the same y and u, given as arrays."
        )
    posterior.__dict__ = vars(_pool(state, posterior, delays))


def _sizes(state: dict[str, Any]) -> dict[str, Any]:
    telling = (_SUMMED, "trajectories", "features.bias", "widths", "warp.low")
    return {name: value.shape for name, value in state.items() if name.endswith(telling)}


def _delays(state: dict[str, Any], posterior: Any) -> tuple[int, ...] | None:
    """Up to format 3 they show only in u, which was stored delayed."""
    if "settings" in state:
        delays = state.get(f"model.{DELAYS}", state["settings"][3:])
        return tuple(int(delay) for delay in delays)
    record, found = posterior.record, []
    old, inputs = state["u"].to(record.u), record.u.shape[1]
    for i, present in enumerate(posterior.model.input_delays):
        fitting = (
            d for d in (present, *range(len(record)))
            if torch.equal(old[:, i], record.delayed((d,) * inputs).u[:, i])
        )  # fmt: skip
        if (delay := next(fitting, None)) is None:
            return None
        found.append(delay)
    return tuple(found)


def _model(state: dict[str, Tensor], delays: tuple[int, ...]) -> GPSSM:
    """The model that a member's state dict fits; its values are yet to be loaded."""
    size, outputs = len(state["model.mean.bias"]), state["y"].shape[1]

    def affine(rows: int) -> Affine:
        return Affine(size + len(delays), rows).requires_grad_(False)

    def scaled(kernel: Any) -> ScaleKernel:
        return ScaleKernel(kernel, batch_shape=torch.Size([size]))

    if _SUMMED in state:
        columns = state["model.kernel.kernels.0.active_dims"].tolist()
        bases = [RBFKernel(ard_num_dims=len(columns), active_dims=columns)]
        for i in (1, 2):
            if (
                bias := state.get(f"model.kernel.kernels.{i}.base_kernel.features.bias")
            ) is not None:
                bases.append(FeatureKernel(affine(len(bias)), ramp=i == 1))
        kernel, first = AdditiveKernel(*map(scaled, bases)), torch.eye(size)
    else:
        units = len(state["model.kernel.base_kernel.features.bias"])
        kernel, first = scaled(FeatureKernel(affine(units))), torch.ones(size)
    likelihood = GaussianLikelihood(affine(outputs), outputs)
    if "model.likelihood.warp.low" in state:
        likelihood = BoundedLikelihood(likelihood, Warp(outputs))
    return GPSSM(
        size,
        len(delays),
        kernel=kernel,
        mean=affine(size),
        likelihood=likelihood,
        initial_variance=first,
        inducing_points=len(state["model.inducing.points"]),
        input_delay=delays,
    )


def _pool(state: dict[str, Any], new: Any, delays: tuple[int, ...]) -> Any:
    """On the data of `new`, as far as a state dict tells it."""
    record = new.record

    def parts(entries: dict[str, Any], name: str) -> Iterable[dict[str, Any]]:
        return takewhile(bool, (under(entries, f"{name}.{i}.") for i in count()))

    def member(entries: dict[str, Any]) -> Any:
        def room(*names: str) -> Any:
            return next(
                (entries[name].to(record.y, copy=True) for name in names if name in entries), None
            )

        result: FitResult[GPSSM]
        if (feedthrough := room(*_DRAWS)) is None:
            result = SampledFit(room("update_rate", "fit_result.update_rate"))
            if (root := room("weight_root", "fit_result.weight_root")) is not None:
                result = TrackedFit(room(*_WEIGHTS), root, result.update_rate)
        else:
            result = DirectFit(room(*_WEIGHTS), feedthrough)
        model = _model(entries, delays).to(record.y)
        posterior = type(new)(
            model,
            record,
            room("trajectories"),
            result,
            Origin("identify"),
            filter_method="gaussian",
        )
        posterior.widths = room("widths")
        posterior.others.extend(map(member, parts(entries, "others")))
        return posterior

    pool, before = member(state), state
    pool.report, handover = "Loaded from a state dict.", [new, *new.long_range][-1].handover or 2
    for own in parts(state, "long_range"):
        pool.long_range.append(later := member(own))
        # In format 2, a sixth of a long forecast came from noisier copies of the models before.
        poles = [m["model.mean.weight"][0, 0] for m in (before, *parts(before, "others"))]
        later.share = 1 / 6 if _SUMMED in own and own["model.mean.weight"][0, 0] in poles else 1.0
        later.handover, before = handover, own
    if pool.long_range and "settings" not in state:
        warn(
            f"A state dict does not say at which step its long-range pools begin; {handover} is "
            "assumed. The old report has each one's step: set posterior.long_range[i].handover."
        )
    return pool
