"""Forecasts, with one function for each sample path."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.errors import GPSSMWarning, NumericalError
from torchgpssm.linalg import evenly_spaced, piece_size, randn
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.model.paths import sample_paths
from torchgpssm.model.regression import Regression
from torchgpssm.prediction.filtering import (
    pooled_outputs,
    pooled_parts,
    run_filter,
    warn_if_collapsed,
)
from torchgpssm.prediction.prediction import Prediction, SampledMixture, end_to_end
from torchgpssm.prediction.snapshot import Snapshot
from torchgpssm.record import Record, column_moments

# A forecast this many training standard deviations from the training mean is announced.
_RUNAWAY = 30.0


def spread_over_draws(regression: Regression, count: int) -> tuple[Regression, int]:
    """At most `count` of the smoothing draws, and the paths that each needs to make `count`."""
    if len(regression) > count:
        regression = regression.select(evenly_spaced(len(regression), count, regression.weights))
    return regression, -(-count // len(regression))


class LongRange(NamedTuple):
    """Models that take `share` of a forecast, gradually from half to twice the step `handover`."""

    snapshots: list[Snapshot]
    handover: int
    share: float


def forecast_record(
    snapshots: list[Snapshot],
    long_range: list[LongRange],
    record: Record,
    steps: int,
    method: str,
    particles: int,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """Predict the last `steps` rows of each experiment from the rows before them."""

    def paths(pool: list[Snapshot], experiment: Record, count: int) -> list[Normal | Tensor]:
        each = -(-count // len(pool))
        return [_paths(s, experiment, steps, method, particles, each, generator) for s in pool]

    in_reach = [p for p in long_range if 2 * steps > p.handover and int(p.share * count)]
    pieces: list[Prediction] = []
    for experiment in record.experiments():
        u, own = experiment.u[-steps:], paths(snapshots, experiment, count)
        if in_reach:
            parts = pooled_parts(snapshots, own, u)
            for turn, (pool, handover, share) in enumerate(in_reach):
                taken = int(share * count)
                later = pooled_parts(pool, paths(pool, experiment, taken), u)
                parts = _handed_over(_dealt(parts, count, turn), _dealt(later, taken, 0), handover)
            pieces.append(SampledMixture(parts))
        else:
            pieces.append(pooled_outputs(snapshots, own, u))
        _announce_runaway(pieces[-1], snapshots[0].record, experiment)
    return end_to_end(pieces, record.output_names or snapshots[0].record.output_names)


def _dealt(parts: Normal, count: int, turn: int) -> Normal:
    """`count` of the parts (steps, K, P), in an order whose every beginning is a fair sample."""
    # Dealing twice by one irrational stride would bring a pattern back, so the turns alternate.
    stride = (0.618034, 0.414214)[turn % 2]
    order = (torch.arange(count, device=parts.mean.device) * stride % 1).argsort()
    index = evenly_spaced(parts.mean.shape[1], count, parts.mean)[order]
    return parts.map(lambda values: values[:, index])


def _handed_over(parts: Normal, later: Normal, handover: int) -> Normal:
    """The parts (steps, K, P), with more and more of the first replaced by those of `later`."""
    steps, taken = later.mean.shape[:2]
    step, place = (torch.arange(1, n + 1, device=later.mean.device) for n in (steps, taken))
    progress = 0.5 + 0.5 * (step / handover).log2()
    replaced = place - 0.5 < taken * progress[:, None]
    first = later.where(replaced[..., None], parts.map(lambda values: values[:, :taken]))
    return concatenate([first, parts.map(lambda values: values[:, taken:])], 1)


def _paths(
    snapshot: Snapshot,
    record: Record,
    steps: int,
    method: str,
    particles: int,
    count: int,
    generator: torch.Generator,
) -> Tensor:
    """(steps, count, D) states on the last rows of one experiment."""
    regression, each = spread_over_draws(snapshot.regression, count)
    known, size = len(record) - steps, snapshot.model.state_dim
    white = randn((len(regression) * each, size), record.y, generator)
    if known == 0:
        start = snapshot.model.initial().draw(white)
    else:
        result = run_filter(snapshot, record.rows(0, known), method, particles, generator)
        warn_if_collapsed(result.survival, len(result.last))
        if isinstance(result.states, Normal):
            start = result.states.map(lambda values: values[-1]).draw(white)
        else:
            order = torch.randperm(len(white), generator=generator, device=white.device)
            start = result.last[order * particles // len(white)]
    start, inputs = start.view(len(regression), each, size), record.u[max(known - 1, 0) : -1]

    # Under the exact prior a path remembers its own steps, which bounds how many fit at once.
    memory = (
        size * steps * (steps * size + regression.weights.shape[-1]) if regression.is_exact else 1
    )
    batch = piece_size(each * memory, start, 2**23)
    paths = [
        sample_paths(
            regression.select(slice(i, i + batch)), start[i : i + batch], inputs, generator
        )
        for i in range(0, len(regression), batch)
    ]
    return torch.cat(paths).transpose(0, 1).flatten(0, 1)[:count, -steps:].transpose(0, 1)


def _announce_runaway(prediction: Prediction, training: Record, record: Record) -> None:
    if record.y.is_meta:
        return
    center, scale = column_moments(torch.cat([training.measured, record.measured]))
    reach = (((prediction.mean - center).abs() + prediction.variance.sqrt()) / scale).amax(-1)
    if not reach.isfinite().all():
        raise NumericalError(
            f"The forecast overflows at step {int(reach.isfinite().sum()) + 1}: the learned system "
            "is unstable under these inputs. Forecast fewer steps."
        )
    if reach.max() > _RUNAWAY:
        warnings.warn(
            f"From step {int((reach > _RUNAWAY).nonzero()[0]) + 1} the forecast reaches over "
            f"{_RUNAWAY:.0f} standard deviations from the data. The learned system is unstable or "
            "driven far from where it was trained: forecast fewer steps, or add data from there.",
            GPSSMWarning,
            stacklevel=5,
        )
