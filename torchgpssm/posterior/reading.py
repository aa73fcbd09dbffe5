"""Reading the arguments of a posterior's calls, in the terms of its training data."""

from functools import partial
from typing import Any

from torch import Tensor

from torchgpssm.arguments import Seed, continued_state, make_generator, whole_number
from torchgpssm.data.arrays import as_points
from torchgpssm.data.record import Record
from torchgpssm.data.screen import Screen
from torchgpssm.data.tables import Data
from torchgpssm.data.times import meets_new_clock
from torchgpssm.diagnostics.suspects import Judge, review_training
from torchgpssm.errors import warn
from torchgpssm.model.base import gp_inputs, read_record
from torchgpssm.posterior.members import mixture_of
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.prediction.filtering import METHODS, FilterState, require_state
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.mixture import Mixture


def read_new_record(
    posterior: PosteriorState,
    mixture: Mixture,
    y: Data,
    u: Data,
    *,
    time: Data,
    screen: bool | None,
    state: FilterState | None = None,
    **expected: Any,
) -> Record:
    """Rows that follow `state`, if there is one. `expected` is as for `read_record`."""
    schema, has_values = posterior.schema, not posterior.y.is_meta
    if has_values and (schema.screened if screen is None else screen):
        if state is not None:
            require_state(state, mixture)
        expected["screen"] = Screen(
            masks=posterior.origin.made_by == "identify",
            usual=mixture.first.usual,
            judge=Judge(mixture, posterior.filter_method, state),
        )
    record = read_record(
        posterior.model,
        y,
        u,
        schema=schema,
        time=time,
        unmeasured=state is not None,
        declared_start=mixture.first.is_told_its_start or _starts_by_functions(posterior),
        after=getattr(state, "time", None),
        **expected,
    )
    if posterior.origin.has_season and meets_new_clock(schema.clock, posterior.times, record.times):
        warn(
            "The clocks change for summer time, and the training record cannot tell whether "
            "its pattern moves with them. It is taken not to. If it does, train on rows "
            "from both sides of a change, or give plain arrays in the wall clock's order."
        )
    warp = mixture.first.warp
    if warp and has_values and (outside := warp.excludes(record.measured)).any():
        warn(
            f"y lies beyond the bounds of the fit in {int(outside.any(1).sum())} rows, where "
            "it counts as on them. If such values are real, identify with bounds=(None, None)."
        )
    return record


def _starts_by_functions(posterior: PosteriorState) -> bool:
    """Other first states a filter can find anew."""
    return bool(getattr(posterior.model, "first_functions", ()))


def read_points(posterior: PosteriorState, x: Data, u: Data) -> Tensor:
    """The inputs z = [x, u] of f, (..., state_dim + input_dim)."""
    model, like = posterior.model, posterior.y
    inputs = None
    if u is not None:
        inputs = as_points(u, "u", model.input_dim, like, posterior.schema.inputs)
    states = as_points(x, "x", model.state_dim, like, model.state_columns)
    return gp_inputs(model, states, inputs)


def read_method(posterior: PosteriorState, method: str | None) -> str:
    if method not in (None, *METHODS):
        raise ValueError(f"method must be one of {METHODS} or None, got {method!r}.")
    return method or posterior.filter_method


def read_filtering(
    posterior: PosteriorState,
    mixture: Mixture,
    record: Record,
    state: FilterState | None,
    *,
    method: str | None,
    particles: int,
    seed: Seed,
) -> Filtering:
    """How to filter `record`. A `state` brings its own method and randomness."""
    generator = make_generator(seed if state is None else 0, posterior.y.device)
    if state is not None:
        require_state(state, mixture, record)
        generator.set_state(continued_state(state.random_state, generator.device))
        method = state.method
    chosen = read_method(posterior, method)
    return Filtering(chosen, whole_number(particles, "num_particles", 2), generator)


def review_training_record(posterior: PosteriorState) -> None:
    """Warn of the bad readings and the changes that only a fitted model can tell."""
    has_own_values = bool(getattr(posterior.model, "of_each", ()))
    review_training(
        partial(mixture_of, posterior),
        method=posterior.filter_method,
        record=posterior.record,
        delays=posterior.model.input_delays,
        is_judged=posterior.origin.made_by == "identify",
        is_one_plant=len(posterior.row_counts) == 1 or not has_own_values,
    )
