"""From a posterior to the members that predict, with their GP algebra kept between calls."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import torch
from torch import nn

from torchgpssm.data.record import Record, join
from torchgpssm.data.tables import Data
from torchgpssm.fits.base import FitContext
from torchgpssm.graphs import require_in_graph
from torchgpssm.modes import outside_transforms
from torchgpssm.posterior.fingerprint import Fingerprint
from torchgpssm.posterior.state import DerivedValues, PosteriorState
from torchgpssm.prediction.filtering import FilterState
from torchgpssm.prediction.member import Member
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.tracing.recording import record_calls

# Where a filter stopped, or the first states of a `Physics` by name.
State = FilterState | Mapping[str, float] | None
MakeMember = Callable[[PosteriorState], Member]


def context_of(posterior: PosteriorState) -> FitContext[Any]:
    """Its cache is emptied if anything that the values were made from has changed."""
    model, states = posterior.model, posterior.stored_trajectories
    # A function of the user's own may read anything, so what it does speaks for it.
    z = join(states[0, :3], posterior.u[:3])
    probes = [
        part
        for function in model.user_functions()
        for part in record_calls(function, z.clone())[:3]
    ]
    now = Fingerprint(
        model,
        others=[*probes, *posterior.fit_result.defining_tensors(), posterior.row_counts],
        data=[states, posterior.y, posterior.u],
    )
    before = posterior.cache.fingerprint
    if before is None or not before.matches(now):
        posterior.cache = DerivedValues(now)
    return _context(posterior, posterior.cache.values)


def _context(posterior: PosteriorState, cache: dict[str, Any]) -> FitContext[Any]:
    record = Record(
        y=posterior.y,
        observed=posterior.observed,
        u=posterior.u,
        lengths=posterior.row_counts,
        schema=posterior.schema,
        intervals=posterior.intervals,
    )
    return FitContext(posterior.model, record, posterior.stored_trajectories, cache)


def member_of(posterior: PosteriorState) -> Member:
    """The member of the posterior's own model. A graph takes the one that `.eval()` left."""
    kept = None if posterior.training else posterior.cache.values.get("member")
    # Some releases of torch say `is_exporting` under `torch.compile` too.
    if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
        if kept is None:
            raise RuntimeError("Call .eval() on the posterior just before torch.export.")
        return kept
    is_current = kept is not None and kept.states is posterior.stored_trajectories
    if kept is not None and is_current and torch.compiler.is_compiling():
        _require_unchanged(posterior.model, kept.model)
        return kept
    return outside_transforms(lambda: posterior.fit_result.member(context_of(posterior)))


def live_member_of(posterior: PosteriorState) -> Member:
    """A member with gradients in the model's parameters."""
    return posterior.fit_result.live_member(_context(posterior, cache={}))


def mixture_of(
    posterior: PosteriorState, time: Data = None, make_member: MakeMember = member_of
) -> Mixture:
    """The whole pool. `time` is the interval by which a `Physics` steps."""

    def unnormalised(part: PosteriorState) -> Mixture:
        """Scaling each part by itself would lose its `pool_weight`."""
        own = Mixture({make_member(part).every(time): part.pool_weight})
        others = map(unnormalised, cast(list[PosteriorState], part.others))
        mixture = Mixture.pooled([own, *others], part.widths)
        for later in cast(list[PosteriorState], part.long_range):
            members = unnormalised(later).normalised()
            mixture = mixture.handing_over(members, later.handover, later.share)
        return mixture

    return unnormalised(posterior).normalised()


def plant_of(posterior: PosteriorState, time: Data) -> Mixture:
    """The pool, for the plant's responses. Under feedback, its later models are the loop's."""
    mixture = mixture_of(posterior, time)
    return replace(mixture, under_feedback=posterior.origin.under_feedback)


def starting_from(
    posterior: PosteriorState, state: State, make_member: MakeMember = member_of
) -> tuple[Mixture, FilterState | None]:
    """The pool and the filter's state. States by name go into the members, and leave none."""
    if not isinstance(state, Mapping):
        return mixture_of(posterior, make_member=make_member), state
    return mixture_of(posterior, make_member=lambda p: make_member(p).starting_at(state)), None


def _require_unchanged(model: nn.Module, kept: nn.Module) -> None:
    """A graph cannot redo the GP algebra, so it refuses to answer for an earlier model."""
    now, then = ([*module.parameters(), *module.buffers()] for module in (model, kept))
    same = torch.cat([(a == b).flatten() for a, b in zip(now, then, strict=True)])
    require_in_graph(same, "The model has changed. Call .eval() on the posterior again.")
