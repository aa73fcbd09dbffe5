"""Tracking a physical model's parameters."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.direct.curvature import whitened
from torchgpssm.direct.estimates import on_bound
from torchgpssm.direct.information import Information
from torchgpssm.fits.physical import PhysicalFit
from torchgpssm.host import as_array
from torchgpssm.online import gaussian as steps
from torchgpssm.online.gaussian import Gaussian, StepMoments, with_eigenvalues
from torchgpssm.online.tracker import Belief, Tracker
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.member import PhysicalMember
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.members import context_of
from torchgpssm.posterior.state import PosteriorState


class PhysicalTracker(Tracker):
    """The free parameters of a `Physics`, and the weights of its unknown terms."""

    member: PhysicalMember

    def __init__(self, posterior: PosteriorState) -> None:
        super().__init__(posterior)
        if each := self.member.model.of_each:
            raise ValueError(
                f"Online follows one experiment, and {', '.join(each)} has each=True. Fit that "
                "experiment with a model that has one value."
            )
        self.likelihood = self.member.draws_filter.likelihood
        fit = cast(PhysicalFit, posterior.fit_result)
        learned = as_array(fit.learned) > 0
        self.curvature, self.draws = curvature, draws = fit.uncertainty(context_of(posterior))
        variables = curvature.variables
        is_model, is_pinned = (
            variables.block("parameter", "weight"),
            on_bound(curvature, draws.is_open),
        )
        self.tracked, self.point = is_model & ~is_pinned, self.member.points[0]
        self.places = np.flatnonzero(learned)[self.tracked]
        self.pinned = variables.names[is_model & is_pinned].tolist()
        # The prior is as wide as the number is large. What the fit could not tell has only that.
        covariance = curvature.inflation * curvature.covariance.matrix(self.tracked)
        covariance += np.diag(1.0 * ~curvature.is_resolved[self.tracked])
        self.units = variables.sizes(curvature.point, 3 * curvature.errors)[self.tracked]
        self.covariance = with_eigenvalues(
            covariance / self.units / self.units[:, None], partial(np.minimum, 1.0)
        )
        self.entries = self.size + len(self.places)
        self.white = whitened(
            np.random.default_rng(0).standard_normal(
                (self.member.draw_count // 2, len(self.places))
            )
        )
        self.white = np.vstack([self.white, -self.white])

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
        is_noisy = self.member.model.has_process_noise
        moved = self.member.flow.moved(*self._given(at.points, inputs), is_noisy)
        noise = as_array(moved.noise[:1]) if is_noisy else np.zeros((1, self.size, self.size))
        belief.gaussian = steps.moved(belief.gaussian, at, StepMoments(as_array(moved.x), noise))

    def moments(self, points: Array, u: Array) -> Array:
        return as_array(self.member.moments(*self._given(points, u[: self.member.model.input_dim])))

    def state(self, belief: Belief, particles: bool) -> Array:
        """Each draw of the parameters has the states that go with it."""
        (mean, covariance), size = belief.gaussian, self.size
        links = covariance[:size, size:] @ with_eigenvalues(
            covariance[size:, size:], lambda v: v**-0.5
        )
        left = Gaussian(mean[:size], covariance[:size, :size] - links @ links.T)
        root = steps.sigma_points(left, size, 1.0).root
        x = (mean[:size] + self.white @ links.T)[:, None] + as_array(
            self.member.draws_filter.last_white
        ) @ root.T
        x = as_array(self.member.flow.reflected(*map(self.likelihood.tensor, (x, mean[:size]))))
        labels = np.arange(1, len(x) + 1).repeat(x.shape[1])
        return np.column_stack([x.reshape(-1, size), labels])

    def write(self, belief: Belief, posterior: PosteriorState) -> None:
        (mean, covariance), size, curvature = belief.gaussian, self.size, self.curvature
        fit = cast(PhysicalFit, posterior.fit_result)
        likelihood = PhysicalLikelihood(
            cast(Physics, posterior.model), self.member.record, fit.first_states
        )
        likelihood.point[self.places] += mean[size:] * self.units
        likelihood.adopt(likelihood.point)
        covariance, places = covariance[size:, size:], np.flatnonzero(self.tracked)
        fit.deviations[:, self.places] = self.like.new_tensor(
            self.white @ with_eigenvalues(covariance, np.sqrt) * self.units
        )
        shared, local = curvature.information.scaled(np.where(self.tracked, 0.0, 1.0))
        precision = with_eigenvalues(covariance, np.reciprocal) / self.units / self.units[:, None]
        shared[np.ix_(places, places)] = curvature.inflation * precision
        fit.keep(Information(shared, local), self.draws)
        fit.notes, fit.is_tracked = (), True

    def _given(self, points: Array, inputs: Array) -> tuple[Tensor, Tensor, Tensor]:
        whole = np.tile(self.point, (len(points), 1))
        whole[:, self.places] += points[:, self.size :] * self.units
        x, u = map(
            self.likelihood.tensor, (points[:, : self.size], np.tile(inputs, (len(points), 1)))
        )
        return x, u, self.likelihood.theta(whole)[0][:, 0]
