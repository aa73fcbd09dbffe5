"""Tracking a physical model's parameters."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np
from torch import Tensor

from torchgpssm.compiled.jit import Array
from torchgpssm.direct.batched import Batched, Examples, Parametric
from torchgpssm.direct.curvature import whitened
from torchgpssm.online import gaussian as steps
from torchgpssm.online.gaussian import Gaussian, Step, with_eigenvalues
from torchgpssm.online.tracker import Belief, Tracker, array
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.member import PhysicalMember, observed
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.member import Member
from torchgpssm.tracing.trace import CHECKED_ROWS


class PhysicalTracker(Tracker):
    """The free parameters of a `Physics`, and the weights of its unknown terms."""

    member: PhysicalMember

    def __init__(self, posterior: Posterior, member: Member) -> None:
        super().__init__(posterior, member)
        assert posterior.physical is not None
        self.likelihood = likelihood = self.member.draws_filter.likelihood
        self.laplace, learned = (
            posterior.estimates._laplace,
            posterior.physical.learned.cpu().numpy(),
        )
        places = np.arange(len(learned))
        own = (places < likelihood.edges[1]) | (likelihood.kinds == "weight")
        self.tracked = own[learned] & self.laplace.inside
        self.places, self.point = places[learned][self.tracked], self.member.points[0]
        covariance = self.laplace.covariance[np.ix_(self.tracked, self.tracked)]
        # The prior is as wide as the number is large. What the fit could not tell has only that.
        plain = ~likelihood.bounds.bounded & (likelihood.kinds != "weight")
        errors = np.sqrt(covariance.diagonal()) * ~self.laplace.tangled[0][self.tracked]
        self.units = np.where(
            plain[self.places], np.abs(self.point[self.places]) + 3 * errors + 1e-300, 1.0
        )
        self.covariance = with_eigenvalues(
            covariance / self.units / self.units[:, None], partial(np.minimum, 1.0)
        )
        self.entries, width = self.size + len(self.places), self.examples.shape[1]
        self.white = whitened(
            np.random.default_rng(0).standard_normal(
                (self.member.draw_count // 2, len(self.places))
            )
        )
        self.white = np.vstack([self.white, -self.white])
        equations, theta = likelihood.equations, self.member.flow.theta[0]
        x, u = self.examples.split([self.size, width - self.size], 1)
        examples = Examples(x, u, theta.expand(CHECKED_ROWS, -1))
        parts = Parametric(equations.step, None, equations.observe)
        self._observe = Batched(observed, parts, examples if likelihood.compiled else None)

    def start(self, points: Array) -> Belief:
        x, draws = points[:, :-1], self.member.points[points[:, -1].astype(int)]
        moves, offsets = (draws - self.point)[:, self.places] / self.units, x - x.mean(0)
        links = np.linalg.lstsq(moves, offsets, rcond=1e-6)[0]
        both = np.hstack([links, np.eye(len(links))])
        covariance = both.T @ self.covariance @ both
        covariance[: self.size, : self.size] += np.cov((offsets - moves @ links).T, bias=True)
        return Belief(Gaussian(np.append(x.mean(0), 0 * self.units), covariance))

    def move(self, belief: Belief, inputs: Array) -> None:
        at = steps.sigma_points(belief.gaussian, self.entries, self.spread)
        following, _, noise = self.member.flow.linearised(*self._given(at.points, inputs))
        belief.gaussian = steps.moved(belief.gaussian, at, Step(array(following), array(noise[:1])))

    def moments(self, points: Array, u: Array) -> Array:
        return array(self._observe(*self._given(points, u[: self.member.model.input_dim])))

    def state(self, belief: Belief, particles: bool) -> Array:
        """Each draw of the parameters has the states that go with it."""
        (mean, covariance), size = belief.gaussian, self.size
        links = covariance[:size, size:] @ with_eigenvalues(
            covariance[size:, size:], lambda v: v**-0.5
        )
        left = Gaussian(mean[:size], covariance[:size, :size] - links @ links.T)
        root = steps.sigma_points(left, size, 1.0).root
        x = (mean[:size] + self.white @ links.T)[:, None] + array(
            self.member.draws_filter.last_white
        ) @ root.T
        labels = np.arange(1, len(x) + 1).repeat(x.shape[1])
        return np.column_stack([x.reshape(-1, size), labels])

    def write(self, belief: Belief, posterior: Posterior) -> None:
        (mean, covariance), size, laplace = belief.gaussian, self.size, self.laplace
        fit = posterior.physical
        assert fit is not None
        likelihood = PhysicalLikelihood(
            cast(Physics, posterior.model), self.member.record, fit.first_states
        )
        likelihood.point[self.places] += mean[size:] * self.units
        likelihood.adopt(likelihood.point)
        covariance, own = covariance[size:, size:], np.ix_(self.tracked, self.tracked)
        fit.deviations[:, self.places] = self.like.new_tensor(
            self.white @ with_eigenvalues(covariance, np.sqrt) * self.units
        )
        information = laplace.information * np.outer(~self.tracked, ~self.tracked)
        information[own] = (
            with_eigenvalues(covariance, np.reciprocal) / self.units / self.units[:, None]
        )
        information[own] = laplace.inflation * information[own] + np.diag(
            1 - laplace.prior_shares[self.tracked]
        )
        fit.information, fit.notes, fit.is_tracked = self.like.new_tensor(information), (), True

    def _given(self, points: Array, inputs: Array) -> tuple[Tensor, Tensor, Tensor]:
        whole = np.tile(self.point, (len(points), 1))
        whole[:, self.places] += points[:, self.size :] * self.units
        x, u = map(
            self.likelihood.tensor, (points[:, : self.size], np.tile(inputs, (len(points), 1)))
        )
        return x, u, self.likelihood.theta(whole)[0]
