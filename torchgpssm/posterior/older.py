"""The pool that an old state dict of `identify` fits, since today's has another structure."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count, takewhile
from typing import Any, cast

import torch
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from torchgpssm.errors import warn
from torchgpssm.model.affine import Affine
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.posterior.posterior import Posterior

# Only the members that `identify` made up to version 2 have this in their state dicts.
OLD_MEMBER = "model.kernel.kernels.1.base_kernel.features.weight"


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


def under(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in state.items() if name.startswith(prefix)}


def old_pool(state: dict[str, Any], new: Posterior) -> Posterior:
    """What `identify` made of the same data up to format 2, as far as a state dict tells it."""
    record, delays = new._record(), new.model.input_delays
    old = replace(record, u=state["u"].to(record.u))
    # Both hold their inputs as delayed, so each delayed by the other's delays is the same.
    fitting = (
        delay
        for delay in range(len(record))
        if torch.equal(old.delayed(delays).u, record.delayed((delay,) * len(delays)).u)
    )
    if old.u.shape != record.u.shape or (delay := next(fitting, None)) is None:
        raise ValueError(
            "This state dict is from an earlier identify, and does not say its input delay. Load "
            "it into the result of identify on the same y and u, given as arrays."
        )

    def parts(own: dict[str, Any], name: str) -> Iterable[dict[str, Any]]:
        return takewhile(bool, (under(own, f"{name}.{i}.") for i in count()))

    def member(own: dict[str, Any]) -> Posterior:
        model = _model(own, len(delays), delay).to(record.y.device)
        draws = (own[name].to(record.y, copy=True) for name in ("trajectories", "update_rate"))
        posterior = Posterior(model, old, next(draws), next(draws), {})
        posterior.filter_method = "gaussian"
        return posterior

    def team(own: dict[str, Any]) -> Posterior:
        lead = member(own)
        cast(nn.ModuleList, lead.others).extend(map(member, parts(own, "others")))
        return lead

    pool, before = team(state), state
    pool.report, handover = "Loaded from a state dict.", new._teams()[-1][0].handover or 2
    for own in parts(state, "long_range"):
        cast(nn.ModuleList, pool.long_range).append(later := team(own))
        # A sixth of a long forecast came from copies of the models before, with more noise.
        poles = [m["model.mean.weight"][0, 0] for m in (before, *parts(before, "others"))]
        later.share = 1 / 6 if own["model.mean.weight"][0, 0] in poles else 1.0
        later.handover, before = handover, own
    if pool.long_range:
        warn(
            f"A state dict does not say when its long-range pools take over; step {handover} is "
            "assumed. The old report has each one's step: set posterior.long_range[i].handover."
        )
    return pool
