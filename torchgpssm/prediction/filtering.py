"""Filtering users' records with one posterior, or with several pooled."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.errors import GPSSMWarning, NumericalError
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.prediction.prediction import Prediction, SampledMixture, end_to_end
from torchgpssm.prediction.snapshot import Snapshot
from torchgpssm.record import Record, join
from torchgpssm.samplers.filters import gaussian_filter, particle_filter
from torchgpssm.samplers.markov import Filtered

METHODS = ("particle", "gaussian")


class FilterState(NamedTuple):
    """Where a filter stopped. Pass it as `state=` to go on; it can be used more than once."""

    points: tuple[Tensor, ...]  # (N, state_dim) for each pooled model
    inputs: Tensor  # the last input_delay + 1 rows of u
    random_state: Tensor
    method: str


@dataclass(frozen=True)
class FilterResult:
    """A pass over T rows; several experiments lie end to end.

    Attributes:
        states: x[t] given y up to t, (T, state_dim).
        one_step: y[t] given y before t, (T, output_dim).
        log_likelihood: log p(y), a scalar.
        survival: (T,) the particles' effective sample size, as a share of their number.
        state: where the last experiment ended.
    """

    states: Prediction
    one_step: Prediction
    log_likelihood: Tensor
    survival: Tensor
    state: FilterState


def run_filter(
    snapshot: Snapshot,
    record: Record,
    method: str,
    particles: int,
    generator: torch.Generator,
    last: Tensor | None = None,
) -> Filtered:
    """One model over one experiment; `last` (N, d) is [x, u] of the row before it."""
    model = snapshot.markov if method == "particle" else snapshot.averaged
    step = None if last is None else model.transition(last)
    if method == "particle":
        result = particle_filter(
            model, record, step, particles if last is None else len(last), generator
        )
    else:
        result = gaussian_filter(model, record, step)
    lost = ~result.log_likelihood.isfinite() | ~result.last.isfinite().all()
    if not lost.is_meta and lost.any():
        raise NumericalError(
            f"The filter lost the state at row {int(result.log_likelihood.isfinite().sum())}: no "
            "particle gives y a finite density. Check the data's units, or set that row to NaN."
        )
    return result


def filter_record(
    snapshots: list[Snapshot],
    record: Record,
    method: str,
    particles: int,
    generator: torch.Generator,
    state: FilterState | None,
) -> FilterResult:
    """Filter `record`, whose inputs are not yet delayed. The states are the first model's."""
    delay = snapshots[0].model.input_delay
    states, one_steps, survivals = [], [], []
    total = record.y.new_zeros(())
    for experiment in record.experiments():
        earlier = experiment.u[:1].expand(delay + 1, -1) if state is None else state.inputs
        inputs = torch.cat([earlier, experiment.u])
        experiment = replace(experiment, u=inputs[1 : 1 + len(experiment)])
        lasts = (
            [None] * len(snapshots) if state is None else [join(x, inputs[0]) for x in state.points]
        )
        runs = [
            run_filter(snapshot, experiment, method, particles, generator, last)
            for snapshot, last in zip(snapshots, lasts, strict=True)
        ]
        lead = runs[0].states
        parts = lead if isinstance(lead, Normal) else Normal(lead, lead.new_zeros(lead.shape[-1]))
        states.append(SampledMixture(parts))
        one_steps.append(pooled_outputs(snapshots, [run.predicted for run in runs], experiment.u))
        densities = torch.stack([run.log_likelihood for run in runs])
        total = total + (densities.logsumexp(0) - math.log(len(runs))).sum()
        survivals.append(torch.stack([run.survival for run in runs]).mean(0))
    survival = torch.cat(survivals)
    warn_if_collapsed(survival, len(runs[0].last))
    points = tuple(run.last for run in runs)
    return FilterResult(
        end_to_end([*states]),
        end_to_end(one_steps, record.output_names or snapshots[0].record.output_names),
        total,
        survival,
        FilterState(points, inputs[-delay - 1 :], generator.get_state(), method),
    )


def pooled_outputs(
    snapshots: list[Snapshot], states: list[Normal | Tensor], u: Tensor
) -> Prediction:
    """The equal mixture of each model's distribution of y, from its states (n, K, D)."""
    if len(snapshots) == 1:
        return snapshots[0].outputs(states[0], u)
    return SampledMixture(pooled_parts(snapshots, states, u))


def pooled_parts(snapshots: list[Snapshot], states: list[Normal | Tensor], u: Tensor) -> Normal:
    """Every model's Gaussians of y, side by side: (n, models · K, P)."""
    parts = [snapshot.output_parts(x, u) for snapshot, x in zip(snapshots, states, strict=True)]
    return concatenate(parts, 1)


def collapse_message(survival: Tensor, particles: int) -> str | None:
    """What to say if one particle took nearly all the weight on more than the odd row."""
    collapsed = survival * particles < 1.5
    if survival.is_meta or particles < 50 or collapsed.sum() <= max(2, 0.05 * len(survival)):
        return None
    return (
        f"The particle filter collapsed onto one particle at {int(collapsed.sum())} of "
        f"{len(survival)} rows, first at row {int(collapsed.nonzero()[0])}, so its error bars "
        "are too narrow. Raise num_particles, and check that these data are like the training "
        "data; for outliers use StudentTLikelihood."
    )


def warn_if_collapsed(survival: Tensor, particles: int) -> None:
    if message := collapse_message(survival, particles):
        warnings.warn(message, GPSSMWarning, stacklevel=5)
