"""How particles are drawn and weighed at one step, given that step's Gaussian.

The data y, observed and u have time as axis 0, and each row broadcasts against the particles.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchgpssm.graphs import cached_property
from torchgpssm.linalg import LOG_2PI, cholesky, half_log_det, identity, matvec, solve_lower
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


class FullyAdapted:
    """For y linear-Gaussian in x: weigh by p(y[t] | parent) first, then draw x[t] given y[t].

    Each row of y is first reduced to at most D measurements `rows · x + N(0, I)`.
    """

    def __init__(
        self, likelihood: GaussianLikelihood, slope: Tensor, y: Tensor, observed: Tensor, u: Tensor
    ) -> None:
        outputs, states = slope.shape
        error = y - likelihood.location(y.new_zeros(*y.shape[:-1], states), u)
        both = torch.cat([slope.expand(*y.shape, states), error.unsqueeze(-1)], dim=-1)
        both = both * observed.unsqueeze(-1)
        if likelihood.covariance.full:
            root = cholesky(restrict(likelihood.noise, observed))
            both, log_scale = solve_lower(root, both), half_log_det(root)
        else:
            root = likelihood.noise.sqrt()
            both, log_scale = both / root.unsqueeze(-1), (observed * root.log()).sum(-1)
        self.constant = -log_scale - 0.5 * LOG_2PI * observed.sum(-1, dtype=y.dtype)
        # The factorisation has no gradient where y has gaps.
        if outputs > states and not both.requires_grad:
            both = torch.linalg.qr(both, mode="r").R
            self.constant = self.constant - 0.5 * both[..., states, states].square()
            both = both[..., :states, :]
        self.rows, self.values = both[..., :states], both[..., states]
        self._identity = identity(self.rows.shape[-2], y)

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
        gain = torch.cholesky_solve(cross, cholesky(cross @ rows.mT + self._identity)).mT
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


Proposal = Bootstrap | FullyAdapted


def best_proposal(
    likelihood: nn.Module, state_dim: int, y: Tensor, observed: Tensor, u: Tensor
) -> Proposal:
    slope = linear_slope(likelihood, state_dim)
    if slope is not None and isinstance(likelihood, GaussianLikelihood):
        return FullyAdapted(likelihood, slope, y, observed, u)
    return Bootstrap(likelihood, y, observed, u)


def linear_slope(likelihood: nn.Module, state_dim: int) -> Tensor | None:
    """dy/dx if y is known to be linear-Gaussian in x; a subclass may not be."""
    return likelihood.slope(state_dim) if type(likelihood) is GaussianLikelihood else None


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
