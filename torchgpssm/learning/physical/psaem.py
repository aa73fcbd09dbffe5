"""PSAEM for a physical model with process noise and a likelihood that is not Gaussian.

The extended filter knows only the moments of y, so its optimum is just the start. PGAS draws the
states, and Fisher's identity turns them into the gradient of the true likelihood.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.data.record import join
from torchgpssm.direct.batched import Batched, Examples, Parametric
from torchgpssm.direct.filter import Filtered
from torchgpssm.direct.scoring import DIFFERENCE, Problem, derivatives, hessian, restricted
from torchgpssm.model.normal import Normal
from torchgpssm.physics.equations import likelihood_at
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.samplers.backends import TORCH
from torchgpssm.samplers.blocks import sweep_blocks
from torchgpssm.samplers.markov import MarkovModel

# Chains run side by side, as many as make about this many rows.
_ROWS_AT_ONCE, _MOST_CHAINS, _BLOCK_LENGTH = 1600, 16, 16
# EM's own step is short where the states hold most of the information. One that knows the filter's
# information is at most so many times as long, as it carries as much more noise.
_ACCELERATION = 4.0
# Louis' identity is a difference, and says nothing where it is under this share of its terms.
_RESOLVED = 0.15


class Finished(NamedTuple):
    point: Array
    information: Array
    states: Tensor  # (draws, T, D)
    update_rate: Tensor
    history: Array  # (iterations, p)


class _CompleteData:
    """The losses of y and of C trajectories together, as a function of the parameters."""

    def __init__(self, likelihood: PhysicalLikelihood, point: Array, x: Tensor) -> None:
        self.likelihood, self.flow = likelihood, likelihood.flow(point[None], x[0])
        record, own = likelihood.record, likelihood.equations
        self.data = torch.cat([likelihood.rows, record.y, record.observed], 1)
        points = Examples.near(x[0, len(record) // 2], self.data, self.flow.theta[0])
        model = Parametric(own.step, None, own.observe, own.log_density)
        self.density = Batched(_log_density, model, points if likelihood.compiled else None)

    def losses(self, x: Tensor, point: Array, points: Array) -> Array:
        """(C, T, L) at `points` (L, p), for x (C, T, D) that were drawn at `point`."""
        record, rows = self.likelihood.record, self.likelihood.rows
        theta, first = self.likelihood.theta(np.vstack([point, points]))
        # A first state may have no variance, so it moves along with its mean.
        x = x.repeat(len(points), 1, 1, 1)
        x[:, :, record.starts] += (first[1:] - first[:1])[:, None]
        each = theta[1:].repeat_interleave(x[0, ..., 0].numel(), 0)
        data = self.data.expand(*x.shape[:2], -1, -1).flatten(0, 2)
        losses = -self.density(x.flatten(0, 2), data, each).view(x.shape[:3])
        z = join(x[:, :, record.sources], rows[record.sources]).flatten(1, 2)
        step = self.flow.at(theta[1:]).predict(z, noise=True)
        moves = step.log_prob(x[:, :, record.sources + 1].flatten(1, 2))
        losses[:, :, record.sources] -= moves.unflatten(1, (x.shape[1], -1))
        return losses.permute(1, 2, 0).cpu().numpy()

    def problem(self, x: Tensor, point: Array, seen: list[Array]) -> Problem:
        """Whose loss is the mean over the chains. Each chain's own go to `seen`."""

        def run(points: Array) -> Filtered:
            losses = self.losses(x, point, points)
            seen.append(losses.sum(1))
            flat = losses.reshape(-1, len(points)) / len(x)
            return Filtered(flat, flat, flat)

        return self.likelihood.problem()._replace(run=run, gaussian=False)

    def sweep(self, x: Tensor, point: Array, particles: int, generator: torch.Generator) -> Tensor:
        likelihood, parts = self.likelihood, []
        theta, first = likelihood.theta(point[None])
        seen = likelihood_at(likelihood.equations, theta[0])
        variance = likelihood.model.initial_variance + (1e-6 * self.flow.scale) ** 2
        driven = replace(likelihood.record, u=likelihood.rows, intervals=None)
        for own, record, mean in zip(
            x.split(driven.lengths, 1), driven.experiments(), first[0], strict=True
        ):
            markov = MarkovModel(
                Normal(mean, variance), self.flow.at(theta.expand(len(x), -1)), seen
            )
            parts.append(
                sweep_blocks(TORCH, markov, own, record, particles, _BLOCK_LENGTH, generator)
            )
        return torch.cat(parts, 1)


def _log_density(model: Parametric, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    assert model.log_density is not None
    return model.log_density(x, inputs, theta)[:, None]


def chains_for(rows: int) -> int:
    return max(2, min(_MOST_CHAINS, _ROWS_AT_ONCE // rows))


def finish_by_psaem(
    likelihood: PhysicalLikelihood,
    point: Array,
    free: Flags,
    filtered: Array,
    x: Tensor,
    sizes: tuple[int, int, int],
    generator: torch.Generator,
    tick: Callable[[], object],
) -> Finished:
    """From the filter's optimum, its information `filtered`, and smoothing draws x (C, T, D).

    Args:
        sizes: the particles, the iterations, and those of them with step size 1.
    """
    (particles, iterations, burn_in), starts = sizes, likelihood.record.starts
    complete, history, scores = _CompleteData(likelihood, point, x), [], []
    states, changes, curvature = [], [], None
    # A smoother's Gaussian may reach outside the likelihood's domain, and its mean does not.
    outside = np.flatnonzero(~np.isfinite(complete.losses(x, point, point[None]).sum((1, 2))))
    x[likelihood.tensor(outside)] = likelihood.tensor(
        likelihood.run(point[None], 1).states[0][:, 0]
    )
    units = likelihood.problem().sizes[free]
    # The filter is blind to what leaves y's moments alone, such as the weight of its tails.
    errors = np.where(filtered.diagonal() > 1e-8, filtered.diagonal(), 1.0) ** -0.5
    units = np.where(units > 0, units, np.abs(point[free]) + errors)
    for k in range(1, iterations + 1):
        moved = complete.sweep(x, point, particles, generator)
        changes.append((moved != x).any(-1).double().mean(0))
        x, seen = moved, list[Array]()
        problem = restricted(complete.problem(x, point, seen), point, free)
        gradient, outer = derivatives(problem, point[free], units)[1:]
        # The rows' scores were divided by the count of chains, and the prior's curvature was not.
        curvature = len(x) * outer if curvature is None else 0.8 * curvature + 0.2 * len(x) * outer
        matrix = (filtered + curvature / _ACCELERATION) * np.outer(units, units)
        step = np.linalg.solve(matrix + np.eye(len(units)), gradient * units).clip(-0.5, 0.5)
        following = point.copy()
        following[free] -= max(1, k - burn_in) ** -0.7 * step * units
        if np.isfinite(complete.losses(x, point, following[None])).all():
            first = likelihood.theta(np.vstack([point, following]))[1]
            x[:, starts] += first[1] - first[0]
            point = following
        history.append(point)
        if k > burn_in:
            ends = seen[0][:, 1:].reshape(len(x), 2, -1)
            scores.append((ends[:, 0] - ends[:, 1]) / (2 * DIFFERENCE * units))
            states.append(x)
        tick()
    if len(scores) < 2 or curvature is None:
        return Finished(point, filtered, x, torch.ones_like(x[0, :, 0]), np.array(history))
    steps = 0.1 * np.minimum(curvature.diagonal().clip(1e-300) ** -0.5, units)
    bends = [
        hessian(
            restricted(complete.problem(own, point, []), point, free).losses, point[free], steps
        )
        for own in states[:: -max(1, len(states) // 4)]
    ]
    information = _louis(np.mean(bends, 0), np.array(scores), filtered, curvature)
    rate = torch.stack(changes).mean(0)
    return Finished(point, information, torch.cat(states[::-1]), rate, np.array(history))


def _louis(complete: Array, scores: Array, filtered: Array, curvature: Array) -> Array:
    """The complete data's information less the covariance of its `scores` (draws, C, p).

    In directions where little of it is left, that is all noise, and the filter's stands
    unless it has none.
    """
    if not len(complete):
        return complete
    missing = np.atleast_2d(np.cov(scores.reshape(-1, len(complete)).T))
    scale = curvature.diagonal().clip(1e-300) ** -0.5
    scaled = partial(np.multiply, np.outer(scale, scale))
    shares, basis = linalg.eigh(scaled(filtered), scaled(curvature) + 1e-10 * np.eye(len(scale)))
    observed = basis.T @ scaled(complete - missing) @ basis
    resolved = (shares > _RESOLVED) & (observed.diagonal() > _RESOLVED)
    shares = np.where(shares < 1e-6, observed.diagonal().clip(_RESOLVED / 3), shares)
    back = np.linalg.inv(basis) / scale
    return back.T @ np.diag(np.where(resolved, observed.diagonal(), shares)) @ back
