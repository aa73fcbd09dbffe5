"""Tracking the weights of f: on inducing points, or on the features that `identify` learned."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchgpssm.array_types import Array
from torchgpssm.blackbox.system import radius
from torchgpssm.fits.gp import DirectFit, SampledFit, TrackedFit
from torchgpssm.host import as_array
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.regression import Basis, LayerBasis
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.online import gaussian as steps
from torchgpssm.online.gaussian import Expectation, Gaussian, StepMoments, with_eigenvalues
from torchgpssm.online.tracker import Belief, Tracker
from torchgpssm.posterior.state import PosteriorState
from torchgpssm.prediction.gp_member import GPMember

# Of f's prior variance, what the inducing points may leave out at a state before one moves there.
_NOVEL = 0.02
# By this share of the mismatch, Q moves in a row.
_NOISE_RATE = 0.01
# The last training rows, which tell how well a direct fit's weights are known.
_TELLING_ROWS = 600


def _joined(x: Array, u: Array) -> Array:
    z = np.empty((len(x), x.shape[1] + len(u)))
    z[:, : x.shape[1]], z[:, x.shape[1] :] = x, u
    return z


class _OnFeatures(Tracker):
    """f is linear in the weights. Weight k is that of feature `columns[k]` in group `groups[k]`."""

    member: GPMember
    groups: np.ndarray
    columns: np.ndarray
    units: Array | float = 1.0

    def __init__(self, posterior: PosteriorState) -> None:
        super().__init__(posterior)
        if self.member.f.is_exact:
            raise ValueError(
                "Under the exact prior each new row would cost more than the last. Give the model "
                "inducing_points, such as 30, and fit again."
            )
        self.entries, self.gp = self.size, self.member.f.basis.gp
        self._moments = self.on_arrays(self.member.output_moments, self.examples)

    def use(self, basis: Basis | LayerBasis, mean: Callable[[Tensor], Tensor]) -> None:
        gp = self.gp

        def parts(z: Tensor) -> Tensor:
            features = basis.features(z)
            noise = gp.normal(z[:, : self.size], basis.rest(z, features) + gp.noise_blocks).spread
            features = features.unflatten(-1, (-1, gp.outputs)).permute(2, 0, 3, 1)
            return torch.cat([mean(z), noise.flatten(1), features.flatten(1)], 1)

        self._parts, kernels = (
            self.on_arrays(parts, self.examples),
            basis.features(self.examples).shape[0],
        )
        count, outputs = self.member.f.weights.shape[-1], np.arange(gp.outputs)[:, None]
        self._first = self.size + self.size ** (1 + gp.coupled)
        self._sources = (
            self._first + (self.groups % kernels * gp.outputs + outputs) * count + self.columns
        )
        self._targets = self.groups * gp.outputs + outputs, np.arange(len(self.groups))

    def step(self, z: Array) -> StepMoments:
        size, values = self.size, self._parts(z)
        features, noise = np.zeros((len(z), size, len(self.groups))), values[:, size : self._first]
        features[:, *self._targets] = values[:, self._sources] * self.units
        noise = (
            noise.reshape(-1, size, size) if self.gp.coupled else noise[..., None] * np.eye(size)
        )
        return StepMoments(values[:, :size], noise, features)

    def move(self, belief: Belief, inputs: Array) -> None:
        at = steps.sigma_points(belief.gaussian, self.size, self.spread)
        step = self.step(_joined(at.points[:, : self.size], inputs))
        if belief.noise.size:
            step = step._replace(noise=step.noise + np.diag(belief.noise))
        belief.gaussian = steps.moved(belief.gaussian, at, step)

    def moments(self, points: Array, u: Array) -> Array:
        return self._moments(_joined(points[:, : self.size], u))


class SparseTracker(_OnFeatures):
    """The weights of f on inducing points, which follow the data."""

    spread = 1.0

    def __init__(self, posterior: PosteriorState) -> None:
        super().__init__(posterior)
        self.groups, self.columns = np.indices(self.member.f.weights.shape[1::2]).reshape(2, -1)
        self._points, noise = np.zeros(0), as_array(self.gp.noise)
        self._least_noise = noise if noise.ndim == 1 else np.linalg.eigvalsh(noise)[0]
        self._prior = self.on_arrays(self._prior_variances, self.examples)

    def start(self, points: Array) -> Belief:
        f = self.member.f
        assert isinstance(f.basis, Basis)
        root = self.member.markov.f.root
        assert root is not None
        blocks = (
            with_eigenvalues(block.T @ block, partial(np.minimum, 1.0))
            for block in as_array(root[0])
        )
        mean = np.append(points.mean(0), as_array(f.weights.mean(0)))
        return Belief(
            Gaussian(mean, block_diag(np.cov(points.T, bias=True), *blocks)),
            as_array(f.basis.points),
            np.zeros(self.size),
        )

    def move(self, belief: Belief, inputs: Array) -> None:
        self._use_points(belief.points)
        z = _joined(belief.gaussian.mean[None, : self.size], inputs)
        features = self.step(z).features
        assert features is not None
        novelty = float((1 - np.square(features).sum(2) / (self._prior(z) + 1e-300)).max())
        if novelty > max(_NOVEL, 2 * self._spare.min()):
            self._replace(belief, int(self._spare.argmin()), z[0])
        super().move(belief, inputs)

    def measure(self, belief: Belief, outputs: Expectation, y: Array) -> float:
        """Q moves until the filter corrects each state by as much as it expects to.

        A short record tells little of Q, and with too small a one the filter stops listening.
        """
        before, size = belief.gaussian, self.size
        density = super().measure(belief, outputs, y)
        expected = (before.covariance - belief.gaussian.covariance).diagonal()[:size]
        excess = (
            np.minimum((belief.gaussian.mean - before.mean)[:size] ** 2, 9 * expected) - expected
        )
        belief.noise = np.maximum(belief.noise + _NOISE_RATE * excess, -0.9 * self._least_noise)
        return density

    def write(self, belief: Belief, posterior: PosteriorState) -> None:
        model, added = cast(GPSSM, posterior.model), self.like.new_tensor(belief.noise)
        model.process_noise = model.process_noise + (
            added.diag() if model.process_covariance.full else added
        )
        (mean, covariance), shape = belief.gaussian, self.member.f.weights.shape[1:]
        places = self.size + np.arange(len(self.groups)).reshape(shape[0], -1)
        roots = np.stack([with_eigenvalues(covariance[np.ix_(i, i)], np.sqrt) for i in places])
        sampled = cast(SampledFit, posterior.fit_result)
        posterior.fit_result = TrackedFit(
            weights=self.like.new_tensor(mean[places]).view(1, *shape),
            weight_root=self.like.new_tensor(roots)[None],
            update_rate=sampled.update_rate,
            chains=sampled.chains,
            drawn_on=sampled.drawn_on,
        )
        posterior.model.get_buffer("inducing.points").copy_(self.like.new_tensor(belief.points))

    def _prior_variances(self, z: Tensor) -> Tensor:
        blocks = self.gp.diagonal(z).expand(self.gp.groups, len(z), -1, -1)
        return self.gp.normal(z[:, : self.size], blocks).variance + 0 * z[:, :1]

    def _use_points(self, points: Array) -> None:
        if points is self._points or np.array_equal(points, self._points):
            return
        self._points, self._basis = points, SparsePrior(self.gp, self.like.new_tensor(points)).basis
        self.use(self._basis, self.gp.mean)
        # The share of each point's prior variance that the others do not tell.
        gram = self.gp.cross(self._basis.points, self._basis.points).diagonal(dim1=-2, dim2=-1)
        variances = 1 / (self._basis.whitener.square().sum(-2) * gram + 1e-300)
        self._spare = as_array(variances.unflatten(1, (len(points), -1)).amax((0, 2)))

    def _replace(self, belief: Belief, index: int, z: Array) -> None:
        """f at the new points, given f at the old ones."""
        old, points, (mean, covariance) = self._basis, belief.points.copy(), belief.gaussian
        points[index] = z
        self._use_points(points)
        links = self._basis.whitener @ old.features(self._basis.points).mT
        change = block_diag(np.eye(self.size), *as_array(links.expand(self.gp.groups, -1, -1)))
        unknown = with_eigenvalues(np.eye(len(mean)) - change @ change.T, np.abs)
        unknown[: self.size] = unknown[:, : self.size] = 0
        covariance = change @ covariance @ change.T + unknown
        belief.gaussian, belief.points = (
            Gaussian(change @ mean, (covariance + covariance.T) / 2),
            points,
        )


class LayerTracker(_OnFeatures):
    """Changes to the weights of one of `identify`'s models, as far as its fit had them free."""

    def __init__(self, posterior: PosteriorState) -> None:
        super().__init__(posterior)
        member = self.member
        draws = member.draws.f
        self.groups, self.columns = np.nonzero(as_array(draws.weights[:, :, 0].std(0)) > 1e-12)
        # A weight may well change by as much as its state does in a row.
        self.units = as_array(member.states[0].diff(dim=0).square().mean(0).sqrt())[self.groups] / 2
        self.use(draws.basis, member.mean_function)
        linear = self.member.model.get_parameter("mean.weight")[:, : self.size]
        self._dynamics = as_array(linear + draws.weights[:, :, 0, : self.size].mean(0))
        self._slowest = max(1.0, radius(self._dynamics))
        self.covariance = self._after_training()

    def measure(self, belief: Belief, outputs: Expectation, y: Array) -> float:
        """The weights stay where the linear part is stable: y may not show a mode that grows."""
        size, before = self.size, belief.gaussian.mean
        density = super().measure(belief, outputs, y)
        change = np.zeros((size, self.member.f.weights.shape[-1]))
        change[self.groups, self.columns] = belief.gaussian.mean[size:] * self.units
        if radius(self._dynamics + change[:, :size]) > self._slowest:
            mean = np.append(belief.gaussian.mean[:size], before[size:])
            belief.gaussian = belief.gaussian._replace(mean=mean)
        return density

    def start(self, points: Array) -> Belief:
        size, covariance = self.size, self.covariance.copy()
        # The state is as unsure as the weights make it, and as the filter was with them known.
        links = np.linalg.solve(covariance[size:, size:], covariance[size:, :size])
        covariance[:size, :size] = covariance[:size, size:] @ links + np.cov(points.T, bias=True)
        return Belief(Gaussian(np.append(points.mean(0), 0 * self.units), covariance))

    def write(self, belief: Belief, posterior: PosteriorState) -> None:
        """The fit's draws keep their shape: a Gaussian is a poor guide along flat directions."""
        (mean, covariance), size = belief.gaussian, self.size
        fit = cast(DirectFit, posterior.fit_result)
        weights = fit.weights
        change = np.zeros(weights.shape[1:])
        change[self.groups, self.columns] = mean[size:] * self.units
        change[:, self.examples.shape[1] + 1 :] /= (
            as_array(self.member.model.kernel.outputscale)[:, None] ** 0.5
        )
        values, vectors = np.linalg.eigh(self.covariance[size:, size:])
        growth = (vectors * (covariance[size:, size:] @ vectors)).sum(0) / values
        factor = float(np.median(growth[values < 0.1])) ** 0.5 if (values < 0.1).any() else 1.0
        center = weights.mean(0)
        fit.weights = center + self.like.new_tensor(change) + factor * (weights - center)

    def _after_training(self) -> Array:
        """The covariance that this filter would have, had it kept to the fitted weights."""
        member, size = self.member, self.size
        record, x = member.record.delayed(member.model.input_delays), member.states[0]
        rows = slice(-_TELLING_ROWS, None)
        y = record.measured if member.warp is None else member.warp.inverse(record.measured)
        first, count = record.first[rows].tolist(), len(self.groups)
        belief, last = Belief(Gaussian(np.zeros(0), np.eye(size + count))), None
        for state, value, u, anew in zip(
            *(as_array(part[rows]) for part in (x, y, record.u)), first, strict=True
        ):
            if last is None or anew:
                covariance = block_diag(np.eye(size), belief.gaussian.covariance[size:, size:])
            else:
                self.move(belief, last)
                covariance = belief.gaussian.covariance
            mean, last = np.append(state, np.zeros(count)), u
            belief.gaussian = Gaussian(mean, covariance)
            belief.gaussian = Gaussian(
                mean,
                steps.conditioned(belief.gaussian, self.expect(belief, u), value)[0].covariance,
            )
        return belief.gaussian.covariance
