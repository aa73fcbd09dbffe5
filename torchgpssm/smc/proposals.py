"""How particles are drawn and weighed at one step, given that step's Gaussian.

The data y, observed and u have time as axis 0, and each row broadcasts against the particles.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.graphs import cached_property
from torchgpssm.linalg import (
    LOG_2PI,
    cholesky,
    half_log_det,
    identity,
    invert_lower,
    matvec,
    solve_lower,
)
from torchgpssm.model.description import describe
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.model.normal import Normal, restrict
from torchgpssm.model.observation import bind_observations
from torchgpssm.smc.resampling import conditional_ancestors, take


class Bootstrap:
    """Draw from the transition, then weigh by the likelihood."""

    def __init__(self, likelihood: nn.Module, y: Tensor, observed: Tensor, u: Tensor) -> None:
        self.likelihood, self.data = likelihood, (u, y, observed)

    @cached_property
    def weigh(self) -> Callable[[int, Tensor], Tensor]:
        """From a step and x (..., D) to log p(y | x) (...)."""
        return bind_observations(self.likelihood, *self.data)

    def draw(self, t: int, step: Normal, white: Tensor) -> Tensor:
        return step.draw(white)

    def at(self, index: tuple[slice, ...]) -> Bootstrap:
        """The same for some of its rows."""
        u, y, observed = (part[index] for part in self.data)
        return Bootstrap(self.likelihood, y, observed, u)


class FullyAdapted:
    """For y linear-Gaussian in x: weigh by p(y[t] | parent) first, then draw x[t] given y[t].

    Each row of y is first reduced to at most D measurements `rows · x + N(0, I)`.
    """

    def __init__(self, rows: Tensor, values: Tensor, constant: Tensor) -> None:
        self.rows, self.values, self.constant = rows, values, constant

    @cached_property
    def _identity(self) -> Tensor:
        return identity(self.rows.shape[-2], self.rows)

    @staticmethod
    def of(
        likelihood: GaussianLikelihood, slope: Tensor, y: Tensor, observed: Tensor, u: Tensor
    ) -> FullyAdapted:
        """For a likelihood whose mean has that `slope` (P, D) in x."""
        outputs, states = slope.shape
        error = y
        if likelihood.function is not None:
            error = y - likelihood.location(y.new_zeros(*y.shape[:-1], states), u)
        error = (error * observed).unsqueeze(-1)
        noise = Normal(y, likelihood.noise, likelihood.covariance.full)
        # The reduction has no gradient where y has gaps.
        needs_gradient = error.requires_grad or slope.requires_grad or noise.spread.requires_grad
        if outputs > states and not (needs_gradient and torch.is_grad_enabled()):
            return _reduced(noise, slope, error, observed)
        root, constant = _noise_root(noise, observed)
        both = torch.cat([slope * observed.unsqueeze(-1), error], dim=-1)
        both = _whitened(both, root, noise.full)
        return FullyAdapted(both[..., :states], both[..., states], constant)

    def at(self, index: tuple[slice, ...]) -> FullyAdapted:
        """The same for some of its rows."""
        return FullyAdapted(self.rows[index], self.values[index], self.constant[index])

    def _innovation(self, t: int | slice, step: Normal) -> tuple[Tensor, Tensor]:
        """cov(measurements, x), and the Cholesky factor of the measurements' covariance."""
        rows = self.rows[t]
        if step.full:
            cross = matvec(step.spread.unsqueeze(-3), rows)
        else:
            cross = rows * step.spread.unsqueeze(-2)
        return cross, cholesky(matvec(cross.unsqueeze(-3), rows) + self._identity)

    def look_ahead(self, t: int | slice, step: Normal) -> Tensor:
        """(...) log p(y[t]) under each Gaussian of `step`."""
        root = self._innovation(t, step)[1]
        error = self.values[t] - matvec(self.rows[t], step.mean)
        white = solve_lower(root, error.unsqueeze(-1))
        return self.constant[t] - half_log_det(root) - 0.5 * white.square().sum((-2, -1))

    def condition(self, t: int, step: Normal) -> Normal:
        """Full Gaussians (..., D) given y[t]: Kalman's update."""
        parts = (self.rows[t], self.values[t], step.mean, step.spread)
        rows, values, mean, spread = (part.double() for part in parts)
        cross = rows @ spread
        # A batched `cholesky_solve` would wait for a GPU.
        root = cholesky(cross @ rows.mT + self._identity)
        gain = solve_lower(root, cross).mT @ invert_lower(root)
        # Joseph's form: a sum of squares stays positive definite when y is nearly exact.
        keep = identity(gain.shape[-2], gain) - gain @ rows
        mean = matvec(keep, mean) + matvec(gain, values)
        spread = gain @ gain.mT + keep @ spread @ keep.mT
        return Normal(mean.to(step.mean), spread.to(step.mean), True)

    def draw(self, t: int, step: Normal, white: Tensor) -> Tensor:
        """By Andrews' square-root update, which needs no factor of the covariance given y."""
        rows, (cross, root) = self.rows[t], self._innovation(t, step)
        deviation = step.deviation(white)
        error = solve_lower(root, (self.values[t] - matvec(rows, step.mean)).unsqueeze(-1))
        error = error - solve_lower(root + self._identity, matvec(rows, deviation).unsqueeze(-1))
        return step.mean + deviation + (solve_lower(root, cross) * error).sum(-2)


def _noise_root(noise: Normal, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The root of the measured channels' noise, and the log of its density's constant."""
    if noise.full:
        root = cholesky(restrict(noise.spread, observed))
        return root, -half_log_det(root) - 0.5 * LOG_2PI * observed.sum(-1, dtype=root.dtype)
    constants = -0.5 * (2 * math.pi * noise.spread).log()
    return noise.spread.sqrt(), (observed * constants).sum(-1)


def _whitened(values: Tensor, root: Tensor, full: bool) -> Tensor:
    """(..., P, ·) in units of the noise."""
    return solve_lower(root, values) if full else values / root.unsqueeze(-1)


def _reduced(noise: Normal, slope: Tensor, error: Tensor, observed: Tensor) -> FullyAdapted:
    """From more outputs than states. Rows with the same gaps share one factorisation."""
    patterns, which = _patterns(observed)
    root, constant = _noise_root(noise, patterns)
    directions, rows = torch.linalg.qr(_whitened(slope * patterns.unsqueeze(-1), root, noise.full))
    white = _whitened(error, root[which] if noise.full else root, noise.full)[..., 0]
    directions = directions[which]
    values = matvec(directions.mT, white)
    unexplained = (white - matvec(directions, values)).square().sum(-1)
    return FullyAdapted(rows[which], values, constant[which] - 0.5 * unexplained)


def _patterns(observed: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows (K, P) of observed (..., P), and which of them each row is (...)."""
    flat = observed.flatten(0, -2)
    if flat.is_meta or torch.compiler.is_compiling():
        return flat, torch.arange(len(flat), device=flat.device).view(observed.shape[:-1])
    # As strings of bits, which sort far faster than rows do.
    packed = np.ascontiguousarray(np.packbits(flat.cpu().numpy(), axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    first, which = np.unique(keys, return_index=True, return_inverse=True)[1:]
    first_rows, places = (torch.from_numpy(part).to(flat.device) for part in (first, which))
    return flat[first_rows], places.view(observed.shape[:-1])


Proposal = Bootstrap | FullyAdapted


def best_proposal(
    likelihood: nn.Module, state_dim: int, y: Tensor, observed: Tensor, u: Tensor
) -> Proposal:
    described = describe(likelihood)
    gaussian, slope = described.gaussian, described.gaussian_slope(state_dim)
    if gaussian is not None and slope is not None:
        return FullyAdapted.of(gaussian, slope, y, observed, u)
    return Bootstrap(likelihood, y, observed, u)


def conditional_step(
    proposal: Proposal,
    t: int,
    step: Normal,
    log_weights: Tensor,
    log_future: Tensor,
    reference: Tensor,
    uniforms: Tensor,
    white: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """One step of conditional SMC with ancestor sampling; the reference is the last particle.

    Args:
        step: each particle's Gaussian (..., N, D) for x[t].
        log_weights: (..., N), after step t - 1.
        log_future: (..., N), the density of the reference from t on, given each particle's past.
        reference: (..., 1, D), its state at t.
        uniforms, white: (..., N) and (..., N, D), the step's random numbers.

    Returns:
        The particles (..., N, D), their ancestors and their log-weights, each (..., N).
    """
    ahead = proposal.look_ahead(t, step) if isinstance(proposal, FullyAdapted) else log_weights
    ancestors = conditional_ancestors(ahead, log_weights + log_future, uniforms)
    x = proposal.draw(t, step.map(lambda values: take(values, ancestors)), white)
    x[..., -1:, :] = reference
    return x, ancestors, proposal.weigh(t, x) if isinstance(proposal, Bootstrap) else log_weights
