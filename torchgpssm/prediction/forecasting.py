"""Forecasts, with one function for each sample path."""

import warnings

import torch
from torch import Tensor

from torchgpssm.errors import GPSSMWarning, NumericalError
from torchgpssm.linalg import evenly_spaced, piece_size, randn
from torchgpssm.model.normal import Normal
from torchgpssm.model.paths import sample_paths
from torchgpssm.model.regression import Regression
from torchgpssm.prediction.filtering import pooled_outputs, run_filter, warn_if_collapsed
from torchgpssm.prediction.prediction import Prediction, end_to_end
from torchgpssm.prediction.snapshot import Snapshot
from torchgpssm.record import Record, column_moments

# A forecast this many training standard deviations from the training mean is announced.
_RUNAWAY = 30.0


def spread_over_draws(regression: Regression, count: int) -> tuple[Regression, int]:
    """At most `count` of the smoothing draws, and the paths that each needs to make `count`."""
    if len(regression) > count:
        regression = regression.select(evenly_spaced(len(regression), count, regression.weights))
    return regression, -(-count // len(regression))


def forecast_record(
    snapshots: list[Snapshot],
    record: Record,
    steps: int,
    method: str,
    particles: int,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """Predict the last `steps` rows of each experiment from the rows before them."""
    pieces = []
    for experiment in record.experiments():
        paths: list[Normal | Tensor] = [
            _paths(
                snapshot,
                experiment,
                steps,
                method,
                particles,
                -(-count // len(snapshots)),
                generator,
            )
            for snapshot in snapshots
        ]
        pieces.append(pooled_outputs(snapshots, paths, experiment.u[-steps:]))
        _announce_runaway(pieces[-1], snapshots[0].record, experiment)
    return end_to_end(pieces, record.output_names or snapshots[0].record.output_names)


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
