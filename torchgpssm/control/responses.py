"""Step responses and linear models, from users' operating points."""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchgpssm.control.linear import LinearModel
from torchgpssm.control.operating import Operating, operating_points, step_responses
from torchgpssm.data.arrays import as_points, as_tensor
from torchgpssm.data.record import numbered
from torchgpssm.data.tables import Data
from torchgpssm.data.times import Times, durations
from torchgpssm.linalg import require_finite
from torchgpssm.model.normal import Normal
from torchgpssm.prediction.filtering import FilterState, require_state
from torchgpssm.prediction.forecasting import warn_of_extrapolation
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import Prediction, SampledMixture


def step_response(
    mixture: Mixture,
    u0: Data,
    state: Data,
    size: Data,
    steps: int,
    count: int,
    generator: torch.Generator,
) -> Prediction:
    """The arguments are those of `Posterior.step_response`."""
    points, level = _operating(mixture, u0, state, count, generator)
    record, schema = mixture.first.record, mixture.first.record.schema
    sizes = as_tensor(size, "size", level, schema.inputs).reshape(-1)
    if len(sizes) not in (1, len(level)) or not sizes.isfinite().all():
        raise ValueError(f"size must be a finite number, or {len(level)} of them, got {size!r}.")
    sizes = sizes.expand_as(level)
    warn_of_extrapolation(level + sizes.diag(), mixture)
    each = [step_responses(p, level, sizes, steps)[:, 1:][:, p.kept[1:]] for p in points]
    paths = torch.cat(each, 1).flatten(2)
    require_finite(paths, "The step response")
    response = SampledMixture(Normal(paths, paths.new_zeros(paths.shape[-1])))
    outputs = numbered(schema.outputs.names, "y", record.y.shape[1])
    inputs = numbered(schema.inputs.coded_names, "u", len(level))
    response.names = tuple(f"{name} → {output}" for output in outputs for name in inputs)
    response.pairs, interval = (outputs, inputs), mixture.first.interval
    response.step_sizes, response.time_name = tuple(sizes.tolist()), schema.time_name
    clock = schema.clock
    elapsed = (interval or (clock.interval if clock else 1.0)) * np.arange(steps)
    if clock and clock.calendar != "numbers":
        response.times, response.clock = Times(durations(elapsed, elapsed[-1] < 1e6)), clock
    elif interval or clock:
        response.times = Times(elapsed)
    return response


def linear_model(
    mixture: Mixture,
    u0: Data,
    state: Data,
    tolerance: float,
    count: int,
    generator: torch.Generator,
) -> LinearModel:
    """The arguments are those of `Posterior.linear_model`."""
    if not isinstance(tolerance, Real) or not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be a share from 0, such as 0.01, got {tolerance!r}.")
    if len({member.model.input_delays for member in mixture.long_run}) > 1:
        raise ValueError(
            "The pooled models have different input delays, and a linear model has one for each "
            "input. Call linear_model on each of them."
        )
    points, level = _operating(mixture, u0, state, count, generator)
    warn_of_extrapolation(level[None], mixture)
    return LinearModel(points, level, tolerance)


def _operating(
    mixture: Mixture, u0: Data, state: Data, count: int, generator: torch.Generator
) -> tuple[list[Operating], Tensor]:
    record, model = mixture.first.record, mixture.first.model
    if model.input_dim == 0:
        raise ValueError("The model has no inputs to respond to. For its poles, use linearize.")
    level = mixture.first.u.mean
    if u0 is not None:
        level = _one_point(as_points(u0, "u0", model.input_dim, level, record.schema.inputs), "u0")
    if isinstance(state, FilterState) or (state is not None and len(mixture.members) > 1):
        require_state(state, mixture)
    elif state is not None:
        x = as_points(state, "state", model.state_dim, level, model.state_columns)
        state = _one_point(x, "state")
    return operating_points(mixture, level, state, count, generator), level


def _one_point(points: Tensor, name: str) -> Tensor:
    if points.numel() != points.shape[-1]:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}. Give one point, ({points.shape[-1]},)."
        )
    return points.detach().reshape(-1)
