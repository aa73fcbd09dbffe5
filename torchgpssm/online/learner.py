"""A posterior that goes on learning, at a fixed cost for each row."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.array_types import Array
from torchgpssm.compat.learners import set_as_in_format_4
from torchgpssm.data.record import Record
from torchgpssm.data.streams import (
    Stream,
    as_rows,
    count_rows,
    far_outside,
    is_number,
    stamp_or_interval,
    streamed,
    with_stamps,
)
from torchgpssm.data.tables import Data
from torchgpssm.data.times import Times
from torchgpssm.errors import NumericalError, warn
from torchgpssm.fits.gp import DirectFit, SampledFit
from torchgpssm.fits.physical import PhysicalFit
from torchgpssm.host import as_array
from torchgpssm.model.base import read_record
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.normal import Normal
from torchgpssm.modes import guarded
from torchgpssm.online import gaussian as steps
from torchgpssm.online.gaussian import Expectation, Gaussian
from torchgpssm.online.parameters import PhysicalTracker
from torchgpssm.online.tracker import Belief, Tracker
from torchgpssm.online.weights import LayerTracker, SparseTracker
from torchgpssm.posterior.continuation import state_after
from torchgpssm.posterior.members import member_of, mixture_of
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.posterior.state import PosteriorState, pooled_parts
from torchgpssm.prediction.filtering import FilterState, require_state
from torchgpssm.prediction.member import Filtering
from torchgpssm.prediction.prediction import Prediction, end_to_end
from torchgpssm.printing import labelled
from torchgpssm.storage.archive import restore_times, times_contents

# Rows over which errors are averaged: to notice a change, and to weigh members and scale the band.
_RECENT, _LASTING = 10, 50
# An error of so many times the recent ones is a bad reading, unless more like it follow.
_WILD = 6.0
_TRACKERS: dict[type, Callable[[PosteriorState], Tracker]] = {
    SampledFit: SparseTracker,
    DirectFit: LayerTracker,
    PhysicalFit: PhysicalTracker,
}


@dataclass
class _Progress:
    """All that an update changes.

    Attributes:
        inputs: the last rows of `Record.drive`, as in a `FilterState`.
        scores: each member's recent log-density.
        surprises: the recent and the lasting mean square of the errors, over what was expected.
        was_wild: (P,) whether the last reading was left out.
    """

    beliefs: list[Belief]
    inputs: Array
    scores: Array
    surprises: Array
    was_wild: Array
    time: Times | None


class Online:
    """Goes on learning from a posterior of `identify`, of a `Physics`, or with inducing points.

    It learns f, or a `Physics`'s parameters. Kernels and the measurement noise stay as they were
    fitted, and the posterior that it is given is not changed.

    Args:
        memory: the rows over which old data fades, and faster while the errors are far too large.
            None forgets nothing.
        state: a filter's, at which to start. None starts after the last training row.
    """

    @guarded
    @torch.no_grad()
    def __init__(
        self, posterior: Posterior, memory: float | None = None, *, state: FilterState | None = None
    ) -> None:
        if not isinstance(posterior, Posterior):
            raise TypeError(
                f"Give the result of fit or identify, not a {type(posterior).__name__}."
            )
        if memory is not None and not (isinstance(memory, Real) and memory >= 2):
            raise ValueError(f"memory must be a number of rows from 2, or None, got {memory!r}.")
        self.memory, self._dtype = memory, posterior.y.dtype
        self._fitted = deepcopy(posterior).double()
        self._follow_fitted()
        mixture = self._mixture
        if pinned := [name for tracker in self._trackers for name in tracker.pinned]:
            warn(
                f"The fit left {', '.join(pinned)} at a bound, from which Online cannot move it. "
                "To track it, fit it as Free with no such bound."
            )
        state = self._after_training() if state is None else state
        require_state(state, mixture)
        pairs, outputs = zip(self._trackers, state.points, strict=False), posterior.y.shape[1]
        beliefs = [tracker.start(as_array(points)) for tracker, points in pairs]
        blank = (np.zeros(len(beliefs)), np.ones(2), np.zeros(outputs))
        self._progress = _Progress(beliefs, as_array(state.inputs), *blank, state.time)

    @guarded
    def update(self, y: Data, u: Data = None, *, time: Data = None) -> Prediction:
        """Take in the next rows, y (n, output_dim) and u (n, input_dim): all, or on an error none.

        One row may also come as numbers, vectors or rows of a frame, with `time` as its stamp.

        Returns:
            The prediction of each row, made before that row was seen.
        """
        fitted, first, before = self._fitted, self._mixture.first, self._progress
        record, usual = self._read(y, u, time), first.usual if fitted.schema.screened else None
        stream = streamed(record, before.inputs[-1], before.time, usual)
        now = replace(
            before, beliefs=[replace(belief) for belief in before.beliefs], time=stream.time
        )
        with torch.no_grad(), np.errstate(all="ignore"):
            means, covariances = self._run(now, stream)
        for note in stream.notes:
            warn(note)
        self._progress, like = now, fitted.y.to(self._dtype)
        mean, spread = (
            like.new_tensor(moments[stream.given, None]) for moments in (means, covariances)
        )
        parts = Normal(mean, spread, True)
        return end_to_end([self._mixture.prediction(parts)], record, fitted.output_names)

    @property
    @guarded
    def state(self) -> FilterState:
        """The filter's state after the last row. Pass it as `state=` to forecast from there."""
        like, method, now = (
            self._fitted.y[:0].to(self._dtype),
            self._fitted.filter_method,
            self._progress,
        )
        pairs = zip(self._trackers, now.beliefs, strict=True)
        points = tuple(
            like.new_tensor(tracker.state(belief, method == "particle"))
            for tracker, belief in pairs
        )
        random_state = make_generator(0, like.device).get_state()
        return FilterState(points, like.new_tensor(now.inputs), random_state, method, now.time)

    @guarded
    @torch.no_grad()
    def posterior(self) -> Posterior:
        """The model as it now stands. Its data and trajectories remain those of training."""
        result, factors = deepcopy(self._fitted), self._factors(self._progress)
        for part, i in zip(pooled_parts(result), self._owners, strict=True):
            self._trackers[i].write(self._progress.beliefs[i], part)
            part.pool_weight *= float(factors[i]) if self._shares[i] else 1.0
        return result.to(self._dtype)

    def state_dict(self) -> dict[str, Any]:
        """All that it has learned, as tensors and plain data for `torch.save`."""
        now = self._progress
        arrays = {
            name: getattr(now, name) for name in ("inputs", "scores", "surprises", "was_wild")
        }
        for i, belief in enumerate(now.beliefs):
            named = belief.gaussian._asdict() | {"points": belief.points, "noise": belief.noise}
            arrays |= {f"{name}.{i}": values for name, values in named.items()}
        tensors = {name: torch.from_numpy(values.copy()) for name, values in arrays.items()}
        time = now.time and times_contents(now.time)
        return {
            **tensors,
            "time": time,
            "memory": self.memory,
            "data": self._mixture.first.record.digest,
            "models": {
                i: deepcopy(part.model.state_dict()) for i, part in self._from_fit().items()
            },
        }

    @guarded
    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the `state` of a learner that was made from the same posterior."""

        def shapes(contents: dict[str, Any]) -> dict[str, Any]:
            return {k: v.shape for k, v in contents.items() if isinstance(v, Tensor)} | {
                "data": contents.get("data")
            }

        if shapes(state) != shapes(self.state_dict()):
            raise ValueError(
                "This state dict was saved by a learner of another posterior. Build Online from "
                "the posterior that it was saved with, and then load it."
            )
        arrays = {
            name: as_array(values).copy()
            for name, values in state.items()
            if isinstance(values, Tensor)
        }
        beliefs = [
            Belief(
                Gaussian(arrays.pop(f"mean.{i}"), arrays.pop(f"covariance.{i}")),
                arrays.pop(f"points.{i}"),
                arrays.pop(f"noise.{i}"),
            )
            for i in range(len(self._trackers))
        ]
        for i, part in self._from_fit().items():
            if "models" in state:
                part.model.load_state_dict(state["models"][i])
            else:
                set_as_in_format_4(cast(GPSSM, part.model), member_of(part))
        if self._from_fit():
            self._follow_fitted()
        self._progress = _Progress(
            beliefs, time=state["time"] and restore_times(state["time"]), **arrays
        )
        self.memory = state["memory"]

    def __repr__(self) -> str:
        time, memory = self._progress.time, self.memory
        lines = [
            ("Models", str(len(self._trackers))),
            ("Memory", "unlimited" if memory is None else f"{memory:g} rows"),
            ("Recent errors", f"{self._progress.surprises[0] ** 0.5:.2f} times those expected"),
            *([("Last row", time.labels([0])[0])] if time else []),
        ]
        return labelled("Online learner", lines)

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("memory", "_dtype", "_fitted", "_progress")}

    @guarded
    @torch.no_grad()
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._follow_fitted()

    def _from_fit(self) -> dict[int, PosteriorState]:
        """By their places, the parts whose weights have meaning only with their kernels."""
        return {
            i: part
            for i, part in enumerate(pooled_parts(self._fitted))
            if part.origin.made_by == "fit" and type(part.fit_result) is SampledFit
        }

    def _read(self, y: Data, u: Data, time: Data) -> Record:
        model, schema, after = self._fitted.model, self._fitted.schema, self._progress.time
        y = as_rows(y, schema.outputs, self._fitted.y.shape[1])
        u = as_rows(u, schema.inputs, self._fitted.u.shape[1])
        read = partial(read_record, model, y, u, schema=schema, unmeasured=True, streamed=True)
        if not model.continuous:
            return read(time=time) if schema.clock is None else with_stamps(read(), time)
        if after is not None and is_number(time) and count_rows(y) == 1:
            time = stamp_or_interval(float(time), after, self._mixture.first.record)
        return read(time=time, after=after)

    def _follow_fitted(self) -> None:
        self._mixture = mixture = mixture_of(self._fitted)
        members, parts = mixture.members, pooled_parts(self._fitted)
        if len(members) > 1 and any(member.warp for member in members) and not mixture.is_gaussian:
            raise ValueError("The pooled models have different bounds. Give each its own Online.")
        self._owners = [members.index(member_of(part)) for part in parts]
        self._trackers = [_tracker_for(parts[i]) for i in np.argsort(self._owners)]
        self._shares = np.array([mixture.weights.get(member, 0.0) for member in members])

    def _after_training(self) -> FilterState:
        fitted = self._fitted
        how = Filtering(fitted.filter_method, 1000, make_generator(0, fitted.y.device))
        return state_after(fitted, int(fitted.record.given_rows.argmax()), how)

    def _factors(self, now: _Progress) -> Array:
        """Factors on the pool's weights: exp(recent log-density / 4), as errors are correlated."""
        scores = now.scores - now.scores[self._shares > 0].max()
        return np.exp(scores.clip(-30, 0) / 4)

    def _run(self, now: _Progress, stream: Stream) -> tuple[Array, Array]:
        first, count, held = self._mixture.first, len(stream.y), len(now.inputs)
        drive, like = np.vstack([now.inputs, stream.drive]), first.states
        seen = [
            as_array(tracker.member.delayed(like.new_tensor(drive)))[held - 1 :]
            for tracker in self._trackers
        ]
        values = (
            stream.y
            if first.warp is None
            else as_array(first.warp.inverse(like.new_tensor(stream.y)))
        )
        is_doubtful = np.zeros(count, bool)
        if self._fitted.schema.screened:
            inputs, usual = first.model.input_dim, first.usual[values.shape[1] :]
            for rows in seen:
                is_doubtful |= far_outside(rows[:-1, :inputs], usual).any(1)
        means, covariances = np.empty(values.shape), np.empty((*values.shape, values.shape[1]))
        for t in range(count):
            try:
                means[t], covariances[t] = self._take(
                    now, values[t], [rows[t : t + 2] for rows in seen], is_doubtful[t]
                )
            except np.linalg.LinAlgError:
                means[t] = np.nan
            if not np.isfinite(
                means[t].sum() + sum(belief.gaussian.mean.sum() for belief in now.beliefs)
            ):
                raise NumericalError(
                    f"The model is not finite at row {np.searchsorted(stream.given, t)}, so none "
                    "of these rows was taken. Check that row, and the units of y and u."
                )
        now.inputs = drive[-held:].copy()
        return means, covariances

    def _take(
        self, now: _Progress, y: Array, inputs: list[Array], is_doubtful: bool
    ) -> tuple[Array, Array]:
        """y's moments. `inputs` are each member's, of the row before and of this one.

        With `is_doubtful`, an input far outside its range in training acts on this row.
        """
        recent, lasting = now.surprises
        rate = min(0.5, max(1.0, recent / 2) ** 2 / self.memory) if self.memory else 0.0
        # With no reading there is nothing new, for which the old should make room.
        for tracker, belief in zip(self._trackers, now.beliefs, strict=True):
            if rate and (y == y).any():
                belief.gaussian = steps.faded(belief.gaussian, tracker.size, rate)
        earlier = [replace(belief) for belief in now.beliefs] if is_doubtful else []
        expectations = self._moved(now.beliefs, inputs)
        mean, covariance = self._pooled(now, expectations)
        squares, limit = (y - mean) ** 2 / covariance.diagonal(), _WILD**2 * max(1.0, recent)
        is_borne_out = (y == y).any() and (squares <= limit)[y == y].all()
        if is_doubtful and not is_borne_out:
            taken, now.beliefs = now.beliefs, earlier
            self._without_inputs(earlier, inputs, y)
            # A gap in y is no evidence against the input, so the next readings must decide.
            if np.isfinite(mean).all() and np.isnan(y).all():
                for tracker, belief, other in zip(self._trackers, earlier, taken, strict=True):
                    either = other.gaussian.mean[: tracker.size]
                    belief.gaussian = steps.with_doubtful_move(belief.gaussian, either)
            return mean, covariance * max(lasting, recent / 2, 0.25)
        y = _without_bad_readings(now, y, squares, limit)
        members = zip(self._trackers, now.beliefs, expectations, strict=True)
        densities = np.array(
            [tracker.measure(belief, expected, y) for tracker, belief, expected in members]
        )
        # So far out, f's own uncertainty dwarfs the process noise, and the row tells nothing of it.
        for belief, before in zip(now.beliefs, earlier, strict=False):
            belief.noise = before.noise
        now.scores = now.scores * (1 - 1 / _LASTING) + (densities - densities.max()).clip(-10)
        return mean, covariance * max(lasting, recent / 2, 0.25)

    def _moved(self, beliefs: list[Belief], inputs: list[Array]) -> list[Expectation]:
        expectations = []
        for tracker, belief, (before, u) in zip(self._trackers, beliefs, inputs, strict=True):
            tracker.move(belief, before)
            expectations.append(tracker.expect(belief, u))
        return expectations

    def _without_inputs(self, beliefs: list[Belief], inputs: list[Array], y: Array) -> None:
        """A row whose inputs y does not bear out: it tells the state, and nothing of the model."""
        for tracker, belief, rows in zip(self._trackers, beliefs, inputs, strict=True):
            member = tracker.member
            usual = as_array(member.delayed(member.record.drive.mean(0).expand(2, -1)))
            # A last column that is the time to the next row stays as it is.
            usual[:, -1] = rows[:, -1] if member.model.continuous else usual[:, -1]
            tracker.move(belief, usual[0])
            steps_taken = as_array(member.states[0].diff(dim=0).square().mean(0))
            belief.gaussian = steps.with_lost_state(belief.gaussian, steps_taken)
            belief.gaussian = steps.conditioned(
                belief.gaussian, tracker.expect(belief, rows[1]), y
            )[0]

    def _pooled(self, now: _Progress, expectations: list[Expectation]) -> tuple[Array, Array]:
        weights = self._shares * self._factors(now)
        weights, each = (
            weights / weights.sum(),
            np.array([expected.mean for expected in expectations]),
        )
        offsets = each - (mean := weights @ each)
        within = np.array([expected.covariance for expected in expectations]).T @ weights
        return mean, within + offsets.T * weights @ offsets


def _without_bad_readings(now: _Progress, y: Array, squares: Array, limit: float) -> Array:
    """y with NaN where its squared error, over the expected one, passes the limit."""
    wild, lasting = squares > limit, now.surprises[1]
    if (counted := (y == y) & ~(wild & (now.was_wild == 0))).any():
        surprise = np.minimum(squares, limit)[counted].mean()
        change = np.array([surprise, min(surprise, 9 * lasting)]) - now.surprises
        now.surprises = now.surprises + change / [_RECENT, _LASTING]
    now.was_wild = np.where(y == y, wild, now.was_wild)
    return np.where(wild, np.nan, y)


def _tracker_for(posterior: PosteriorState) -> Tracker:
    kinds = type(posterior.fit_result).__mro__
    return next(_TRACKERS[kind] for kind in kinds if kind in _TRACKERS)(posterior)
