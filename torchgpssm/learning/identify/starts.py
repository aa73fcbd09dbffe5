"""Nonlinear starting points in the field's usual structures, which zero weights then keep."""

import math

import torch
from torch import Tensor

from torchgpssm.learning.identify.predictor import Predictors, Windows, extend, run
from torchgpssm.linalg import cholesky, identity, invert_lower, rand, randn

_FILTERS = 128


def with_hidden_layer(
    models: Predictors, units: int, generator: torch.Generator, inputs_only: bool = False
) -> Predictors:
    """Linear models plus random units of almost no effect; `inputs_only` gives Hammerstein's."""
    states = models.state_dim
    models = models.resized(states, units)
    used = torch.arange(states, device=models.linear.device) < models.orders[:, None]
    hidden = randn(models.hidden.shape, models.hidden, generator)
    if inputs_only:
        hidden[..., :states] = 0
    else:
        hidden[..., :states] *= used[:, None]
        hidden[..., :-1] /= hidden[..., :-1].norm(dim=-1, keepdim=True)
    readout = 1e-3 * randn(models.readout.shape, hidden, generator) * used[..., None]
    return models._replace(hidden=hidden, readout=readout)


def narx_models(
    windows: Windows, fitted: Tensor, order: int, units: int, generator: torch.Generator
) -> Predictors:
    """A regression of y on its own last values, which the observer copies into the states.

    Where the dynamics are strongly nonlinear, a linear fit's observer ignores y and leads nowhere.
    """
    like, outputs = windows.y, windows.y.shape[-1]
    rows = torch.arange(len(like), device=like.device)
    past = [like[(rows - lag).clamp_min(0)] for lag in range(order // outputs)]
    z = extend(torch.cat(past, dim=-1), windows)[:-1].transpose(0, 1).flatten(1, 2)
    hidden = randn((16, units, z.shape[-1]), like, generator)
    design = torch.cat([(z @ hidden.mT).tanh(), z.expand(len(hidden), -1, -1)], dim=-1)
    weight = (fitted[1:] * windows.scored[:-1]).amin(-1).flatten()
    weights, misfit = _least_squares(design, like[1:].flatten(0, 2), weight)
    best = misfit.argmin()
    shift = identity(z.shape[-1], like)[: order - outputs]
    # The small numbers leave these weights free to move.
    parts = (
        torch.cat([weights[best, units:].T, shift]),
        torch.nn.functional.pad(weights[best, :units].T, (0, 0, 0, order - outputs)),
        hidden[best],
        identity(z.shape[-1], like)[:outputs],
        identity(order, like)[:, :outputs] + 1e-4,
        like[0, 0].repeat(1, order // outputs) + 1e-4,
    )
    return Predictors(*(part[None] for part in parts))


def with_short_memory(models: Predictors, memory: int) -> Predictors | None:
    """The models with their poles drawn in to time constants of `memory` rows; None if they are."""
    dynamics = models.linear[..., : models.state_dim]
    excess = torch.linalg.eigvals(dynamics).abs().amax(-1) * math.exp(1 / memory)
    if excess.max() <= 1:
        return None
    drawn_in = dynamics / excess.clamp_min(1)[:, None, None]
    return models._replace(linear=torch.cat([drawn_in, models.linear[..., models.state_dim :]], -1))


def stable_models(
    windows: Windows, fitted: Tensor, order: int, memory: int, generator: torch.Generator
) -> Predictors:
    """The best of many random linear filters with time constants up to `memory` rows.

    A one-step fit can sit at the edge of stability, from where simulation error has no way down.
    """
    filters, x = _whitened_filters(windows, order, memory, generator)
    z = extend(x, windows).transpose(0, 1).flatten(1, 2)
    weights, misfit = _least_squares(z, windows.y.flatten(0, 2), fitted.amin(-1).flatten())
    models = filters._replace(output=weights.mT, initial=filters.initial + 1e-3)
    return models.select(misfit.argsort()[:1])


def wiener_models(
    windows: Windows, fitted: Tensor, order: int, units: int, generator: torch.Generator
) -> Predictors:
    """Linear filters of the input, read out through a nonlinearity into one more state an output.

    A linear fit says nothing about the dynamics behind an even nonlinearity. So many random
    filters are tried, and the one kept whose states best explain y by a quadratic.

    Args:
        fitted: (L, 1, W, P), 1 on the entries to learn from.
    """
    outputs, like = windows.y.shape[-1], windows.y
    filters, x = _whitened_filters(windows, order, len(like), generator)

    # The output state at t + 1 is a function of z at t.
    weight = fitted[1:].amin(-1).flatten()
    target = windows.y[1:].flatten(0, 2)
    z = extend(x, windows)[:-1].transpose(0, 1).flatten(1, 2)
    row, column = torch.triu_indices(order, order, device=like.device)
    quadratic = torch.cat([z[..., row] * z[..., column], z], dim=-1)
    weights, misfit = _least_squares(quadratic, target, weight)
    best = misfit.argsort()[:1]
    filters, z, weights = filters.select(best), z[best], weights[best]

    # The units look along the direction in which the quadratic bends most, at different offsets.
    form = like.new_zeros(order, order)
    form[row, column] = weights[0, : len(row), 0]
    bends, directions = torch.linalg.eigh(form + form.mT)
    hidden = 0.1 * randn((1, units, z.shape[-1]), like, generator)
    hidden[..., :order] += directions[:, bends.abs().argmax()]
    hidden[..., -1] += torch.linspace(-1.5, 1.5, units, dtype=like.dtype, device=like.device)
    weights = _least_squares(torch.cat([(z @ hidden.mT).tanh(), z], dim=-1), target, weight)[0].mT

    models = filters.resized(order, units)._replace(hidden=hidden).resized(order + outputs, units)
    models.readout[:, order:] = weights[..., :units]
    models.linear[:, order:, :order] = weights[..., units : units + order]
    models.linear[:, order:, order + outputs :] = weights[..., units + order :]
    models.output[..., order : order + outputs] = identity(outputs, like)
    models.initial.fill_(1e-3)
    return models


def _whitened_filters(
    windows: Windows, order: int, memory: int, generator: torch.Generator
) -> tuple[Predictors, Tensor]:
    """Random filters whose states (L, C, W, order) are uncorrelated and of unit size."""
    filters = _random_filters(windows, order, memory, generator)
    x = run(filters, filters.initial, windows, observe=False).predicted
    covariance = torch.einsum("lcwi,lcwj->cij", x, x) / windows.rows.numel()
    basis = invert_lower(cholesky(covariance + 1e-9 * identity(order, x)))
    return filters.transformed(basis), x @ basis.mT


def _random_filters(
    windows: Windows, order: int, memory: int, generator: torch.Generator
) -> Predictors:
    """One resonance and `order` − 2 lags, with time constants spread over decades."""
    like, count, (_, _, segments, width) = windows.y, _FILTERS, windows.drive.shape

    def log_uniform(low: float, high: float, size: int) -> Tensor:
        return low * (math.log(high / low) * rand((count, size), like, generator)).exp()

    angle = log_uniform(0.02, 2.0, 1)
    rates = torch.cat([angle * log_uniform(0.05, 1.5, 1), log_uniform(0.02, 1.5, order - 2)], dim=1)
    radius, lags = (-rates.clamp_min(1 / memory)).exp().split([1, order - 2], dim=1)
    real, imaginary = radius * angle.cos(), radius * angle.sin()
    dynamics = torch.diag_embed(torch.cat([real, real, lags], dim=1)) + 1e-4
    dynamics[:, 0, 1], dynamics[:, 1, 0] = imaginary[:, 0], -imaginary[:, 0]
    drive = randn((count, order, width), like, generator)
    drive[..., -1] = 1e-4
    outputs = like.shape[-1]
    return Predictors(
        torch.cat([dynamics, drive], dim=-1),
        like.new_zeros(count, order, 0),
        like.new_zeros(count, 0, order + width),
        like.new_zeros(count, outputs, order + width),
        like.new_zeros(count, order, outputs),
        like.new_zeros(count, segments, order),
    )


def _least_squares(design: Tensor, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Ridge weights (C, k, P) and misfits (C,) for designs (C, n, k) and a target (n, P)."""
    weighted = design.mT * weight
    ridge = 1e-3 * len(weight) * identity(design.shape[-1], design)
    weights = torch.linalg.solve(weighted @ design + ridge, weighted @ target)
    return weights, (design @ weights - target).square().sum(-1) @ weight
