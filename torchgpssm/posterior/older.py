"""Pickles and state dicts of posteriors from format 3 and earlier. `storage` upgrades files."""

from collections.abc import Iterable
from itertools import count, takewhile
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from torchgpssm.data.columns import Columns
from torchgpssm.data.record import Schema
from torchgpssm.errors import warn
from torchgpssm.model.affine import Affine
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.storage import migrations

# Only the members that `identify` made up to version 2 have this in their state dicts.
_FORMAT_2_MEMBER = "model.kernel.kernels.1.base_kernel.features.weight"


def pickled_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """A `Posterior`'s attributes as they are now, from an earlier pickle's."""
    if "schema" not in state:
        schema = Schema(Columns(state.pop("output_names")), Columns(state.pop("input_names")))
        state |= {"_drawn_on": None, "times": None, "schema": schema}
        state["_lengths"] = state.pop("lengths")
    buffers, model = state["_buffers"], state["_modules"]["model"]
    for name in (
        "weight_draws",
        "feedthrough_draws",
        "given_rows",
        "widths",
        "intervals",
        "weight_root",
    ):
        buffers.setdefault(name, None)
    for name in ("others", "long_range"):
        state["_modules"].setdefault(name, nn.ModuleList())
    state["physical"] = None
    state["_made_by"] = migrations.maker(state | buffers)
    buffers["inputs"] = migrations.undelayed(
        buffers.pop("u"), state["_lengths"], model.input_delays
    )
    migrations.whiten_weights(buffers, model.state_dict())
    return state


def upgrade_state_dict(state: dict[str, Any], prefix: str, posterior: Any) -> None:
    """Change the entries of `posterior` itself in place, and that too if it cannot hold them."""
    own = _under(state, prefix)
    if _FORMAT_2_MEMBER in own and posterior.weights is not None:
        posterior.__dict__ = vars(_format_2_pool(own, posterior))
    lengths, delays = own["_extra_state"].tolist(), posterior.model.input_delays
    state[prefix + "inputs"] = migrations.undelayed(state.pop(prefix + "u"), lengths, delays)
    if "weight_draws" in own:
        migrations.whiten_weights(own, _under(own, "model."))
        del state[prefix + "weight_draws"], state[prefix + "update_rate"]
        state[prefix + "weights"] = own["weights"]


def _model(state: dict[str, Tensor], inputs: int, delay: int) -> GPSSM:
    """The model that such a member's state dict fits; its values are yet to be loaded."""
    size, outputs = len(state["model.mean.bias"]), state["y"].shape[1]
    columns = state["model.kernel.kernels.0.active_dims"].tolist()
    bases = [RBFKernel(ard_num_dims=len(columns), active_dims=columns)]
    for i in (1, 2):
        if (bias := state.get(f"model.kernel.kernels.{i}.base_kernel.features.bias")) is not None:
            bases.append(FeatureKernel(Affine(size + inputs, len(bias)), ramp=i == 1))
    return GPSSM(
        size,
        inputs,
        kernel=AdditiveKernel(*(ScaleKernel(k, batch_shape=torch.Size([size])) for k in bases)),
        mean=Affine(size + inputs, size),
        likelihood=GaussianLikelihood(Affine(size + inputs, outputs), outputs),
        initial_variance=torch.eye(size),
        inducing_points=len(state["model.inducing.points"]),
        input_delay=delay,
    )


def _under(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}


def _format_2_pool(state: dict[str, Any], new: Any) -> Any:
    """What `identify` made of the same data as `new`, as far as a state dict tells it."""
    record, inputs = new._record(), new.model.input_dim
    old = state["u"].to(record.u)
    fitting = (d for d in range(len(record)) if torch.equal(old, record.delayed((d,) * inputs).u))
    if (delay := next(fitting, None)) is None:
        raise ValueError(
            "This state dict is from an earlier identify, and does not say its input delay. Load "
            "it into the result of identify on the same y and u, given as arrays."
        )

    def parts(own: dict[str, Any], name: str) -> Iterable[dict[str, Any]]:
        return takewhile(bool, (_under(own, f"{name}.{i}.") for i in count()))

    def member(own: dict[str, Any]) -> Any:
        model = _model(own, inputs, delay).to(record.y.device)
        draws = (own[name].to(record.y, copy=True) for name in ("trajectories", "update_rate"))
        posterior = type(new)(model, record, *draws, {}, made_by="identify")
        posterior.filter_method = "gaussian"
        return posterior

    def with_others(own: dict[str, Any]) -> Any:
        first = member(own)
        first.others.extend(map(member, parts(own, "others")))
        return first

    pool, before = with_others(state), state
    pool.report, handover = "Loaded from a state dict.", [new, *new.long_range][-1].handover or 2
    for own in parts(state, "long_range"):
        pool.long_range.append(later := with_others(own))
        # A sixth of a long forecast came from copies of the models before, with more noise.
        poles = [m["model.mean.weight"][0, 0] for m in (before, *parts(before, "others"))]
        later.share = 1 / 6 if own["model.mean.weight"][0, 0] in poles else 1.0
        later.handover, before = handover, own
    if pool.long_range:
        warn(
            f"A state dict does not say at which step its long-range pools begin; {handover} is "
            "assumed. The old report has each one's step: set posterior.long_range[i].handover."
        )
    return pool
