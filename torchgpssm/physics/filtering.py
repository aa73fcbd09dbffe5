"""Filtering new data with a physical model: one filter for each draw of its parameters.

The first state's prior is a mixture. At each of the first rows, every draw follows one part of it,
by the weights that the rows so far have left. A filter that stops hands the whole mixture on.
"""

from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from torchgpssm.arguments import spawn_seed
from torchgpssm.array_types import Array, Indexes
from torchgpssm.backends.choice import backend_of
from torchgpssm.data.record import Record, join
from torchgpssm.direct.curvature import whitened
from torchgpssm.direct.filter import Filter, Innovations
from torchgpssm.host import as_array
from torchgpssm.leniency import Unvalidated
from torchgpssm.linalg import semidefinite_root
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import center_of, output_distribution
from torchgpssm.model.smoothing import sample_backwards
from torchgpssm.physics.first_states import FirstStates, Start
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.prediction.member import Filtering
from torchgpssm.samplers.filters import particle_filter
from torchgpssm.smc.markov import Filtered, MarkovModel


class _Pass(NamedTuple):
    densities: Array  # (T,) the log-density of each row
    states: list[Array]  # as in `Innovations`
    belief: Start  # after the last row


class DrawsFilter:
    """Its results are draws of the states, with the number of their parameters as a last column.

    Args:
        flow: as in `PhysicalMember`.
        markov, labelled: the best fit, and the likelihood of states with that last column.
    """

    def __init__(
        self,
        likelihood: PhysicalLikelihood,
        flow: Flow,
        markov: MarkovModel[Flow],
        labelled: nn.Module,
    ) -> None:
        self.likelihood, self.flow = likelihood, flow
        self.markov, self.labelled = markov, labelled
        (draws, size), rng = (len(flow) - 1, len(flow.scale)), np.random.default_rng(0)
        # Each draw's last points have exactly its covariance, so that a filter can go on.
        pairs = whitened(rng.standard_normal((2 * draws, size))).reshape(draws, 2, size)
        many = whitened(rng.standard_normal((draws, max(8, 2 * size), size)))
        self.white, self.last_white = (
            likelihood.tensor(np.concatenate([normals, -normals], 1)) for normals in (pairs, many)
        )
        self._uniforms = (rng.permutation(draws) + 0.5) / draws

    def __call__(
        self, record: Record, first: FirstStates, last: Tensor | None, how: Filtering
    ) -> Filtered:
        self._require_variances(record, first)
        if how.method == "particle":
            return self._by_particles(record, first, last, how)
        total, states, belief = self._filtered(record, first, last, how.belief)
        kept = [self.likelihood.tensor(np.array(part)) for part in states]
        after, before = (self._points(kept[i], kept[i + 1], self.white, record.u) for i in (0, 2))
        end = self._points(kept[0][-1:], kept[1][-1:], self.last_white, record.u[-1:])[0]
        densities = self.likelihood.tensor(total)
        return Filtered(before, after, densities, torch.ones_like(densities), end, tuple(belief))

    def smooth(
        self,
        record: Record,
        first: FirstStates,
        last: Tensor | None,
        draws: Tensor,
        how: Filtering,
    ) -> Tensor:
        """(count, T, D + 1), one trajectory under each of those `draws` (count,), from 1."""
        self._require_variances(record, first)
        noisier = copy(self)
        noisier.flow = flow = self.flow.with_least_noise()
        noisier._filter = self._filter
        states = noisier._filtered(record, first, last, how.belief, in_hindsight=True).states
        rng, labels = np.random.default_rng(spawn_seed(how.generator)), draws.cpu().numpy()
        # Nothing follows the last row, and the equations need not hold beyond it.
        rows, is_first = record.u.clone(), np.arange(len(record)) == 0
        rows[-1, -1] = 0
        paths = np.empty((len(labels), len(record), len(self.flow.scale)))
        for label in np.unique(labels):
            mean, covariance = (np.array(part[:, label - 1]) for part in states[:2])
            theta = flow.theta[label].expand(len(record), -1)
            step = flow.moved(self.likelihood.tensor(mean), rows, theta, noisy=True)
            following, noise, slope = map(as_array, step)
            count = int((labels == label).sum())
            found = sample_backwards(
                (mean, covariance), (following, slope, noise), is_first, count, rng
            )
            paths[labels == label] = found.transpose(2, 0, 1)
        x = self.likelihood.tensor(paths)
        return join(self.flow.reflected(x, x.mean(0)), draws.to(x)[:, None, None])

    def _require_variances(self, record: Record, first: FirstStates) -> None:
        typical, theta = first.visited.mean(0).expand(len(record), -1), self.flow.theta[0]
        self.flow.equations.require_variances(typical, record.u, theta, record.observed)

    @cached_property
    def _filter(self) -> Filter:
        edges = self._edges()
        confine = None if edges is None else partial(_confined, edges)
        return self.likelihood.new_filter(True, not self.flow.equations.is_gaussian, confine)

    def _edges(self) -> Tensor | None:
        """(2, D) the bounds that no reading may take a state past, if there are any.

        They are zero, or the edge of the equations' domain. Any other bounds only a first value.
        """
        if (limits := self.flow.limits) is None:
            return None
        equations, (x, rows, theta) = self.flow.equations, self.likelihood.examples
        edges = 1e300 * limits.new_tensor([[-1.0], [1.0]]).expand_as(limits)
        for side, state in limits.isfinite().nonzero().tolist():
            beyond = x.clone()
            beyond[:, state] = limits[side, state] + (2 * side - 1) * 1e-3 * self.flow.scale[state]
            slopes = equations.derivative(beyond, rows[:, : equations.model.input_dim], theta[0])
            values = torch.cat([slopes, equations.observe(beyond, rows, theta[0])], 1)
            if limits[side, state] == 0 or not values.isfinite().all():
                edges[side, state] = limits[side, state]
        return edges

    def _run(
        self,
        record: Record,
        draws: Indexes,
        mean: Tensor,
        covariance: Tensor,
        keep: int,
        strict: bool,
    ) -> Innovations:
        """One lane for each of those draws. If `strict`, all must get through."""
        integration, theta = self.flow.integration(), self.flow.theta[1:][draws]
        given = (theta[:, None], mean[:, None], covariance[:, None], keep, integration)
        found = self._filter.over(record, record.u).run(*given)
        if strict:
            integration.require_success("The filter cannot go on")
        return found

    def _filtered(
        self,
        record: Record,
        first: FirstStates,
        last: Tensor | None,
        belief: tuple[Any, ...] | None,
        in_hindsight: bool = False,
    ) -> _Pass:
        """`in_hindsight`, each draw follows one part of the mixture through all the rows."""
        if last is None:
            return self._from_start(record, first.prior(record.u[0]), in_hindsight)
        size, draws = len(self.flow.scale), len(self.flow) - 1
        if belief is None:
            points = last[:, :size].unflatten(0, (draws, -1))
            offsets = points - (mean := points.mean(1, keepdim=True))
            start = Start.single(mean[:, 0], offsets.mT @ offsets / points.shape[1])
        else:
            start = Start(*belief)
        # The row before comes first, as one that was not measured.
        y, u = torch.cat([record.y[:1], record.y]), torch.cat([last[:1, size + 1 :], record.u])
        whole = Record(y, torch.nn.functional.pad(record.observed, (0, 0, 1, 0)), u, (len(y),))
        found = self._from_start(whole, start._replace(rows=start.rows + 1), in_hindsight)
        return _Pass(found.densities[1:], [part[1:] for part in found.states], found.belief)

    def _from_start(self, record: Record, start: Start, in_hindsight: bool) -> _Pass:
        head, (draws, parts) = record.rows(0, start.rows), start.means.shape[:2]
        means, covariances = start.means.flatten(0, 1), start.covariances.flatten(0, 1)

        def run(rows: Record, lanes: Indexes, keep: int, strict: bool = False) -> Innovations:
            return self._run(rows, lanes // parts, means[lanes], covariances[lanes], keep, strict)

        def following(lanes: Indexes) -> _Pass:
            found = run(record, lanes, 4, True)
            states = [np.array(part) for part in found.states]
            ends = (self.likelihood.tensor(part[-1].copy()) for part in states[:2])
            return _Pass(_mean_density(-found.losses), states, Start.single(*ends))

        if parts == 1:
            return following(np.arange(draws))
        every = run(head, np.arange(draws * parts), 4)
        losses = np.pad(every.losses.reshape(-1, draws, parts), ((1, 0), (0, 0), (0, 0)))
        logs = as_array(start.log_weights) - losses.cumsum(0)
        # A part that leaves the equations' domain had no weight at any row.
        is_alive = np.isfinite(logs[-1])
        logs = np.where(is_alive | ~is_alive.any(1)[:, None], logs, -np.inf)
        with np.errstate(all="ignore"):
            edges = special.softmax(logs, 2).cumsum(2)
            densities = np.diff(special.logsumexp(logs, 2), axis=0)
        chosen = (edges[..., :-1] < self._uniforms[:, None]).sum(2) + parts * np.arange(draws)
        found = following(chosen[-1])
        if in_hindsight:
            return found
        picks = [chosen[1:]] * 2 + [chosen[:-1]] * 2
        for whole, part, picked in zip(found.states, every.states, picks, strict=True):
            whole[: len(head)] = part[np.arange(len(head))[:, None], picked]
        found.densities[: len(head)] = _mean_density(densities)
        if len(record) >= start.rows:
            return found
        ends = [part[-1].reshape(draws, parts, *part.shape[2:]) for part in every.states[:2]]
        mean, covariance, weights = (self.likelihood.tensor(np.array(v)) for v in (*ends, logs[-1]))
        return found._replace(belief=Start(mean, covariance, weights, start.rows - len(record)))

    def _points(self, mean: Tensor, covariance: Tensor, white: Tensor, u: Tensor) -> Tensor:
        """(T, S · n, D + 1) from each draw's Gaussians (T, S, D), and `white` (S, n, D)."""
        labels, model = (
            torch.arange(1, len(white) + 1).to(mean)[:, None, None],
            self.likelihood.model,
        )
        spread = torch.einsum("tsij,snj->tsni", semidefinite_root(covariance), white)
        x = self.flow.reflected(mean[:, :, None] + spread, mean[:, :, None])
        x = join(x, labels).flatten(1, 2)
        if isinstance(model.observe, list) and model.likelihood is None:
            return x
        # A broad Gaussian reaches outside the domain of a root or a logarithm.
        try:
            with Unvalidated():
                seen = center_of(output_distribution(self.labelled, x, u[:, None]))
        except NotImplementedError:
            return x
        center = join(mean[:, :, None].expand_as(spread), labels).flatten(1, 2)
        return torch.where(seen.isnan().any(-1, keepdim=True), center, x)

    def _by_particles(
        self, record: Record, first: FirstStates, last: Tensor | None, how: Filtering
    ) -> Filtered:
        """At the best fit: where process noise moves the state, y says more of it than θ does.

        Few particles would find a first state, so the Gaussian filter takes the first row.
        """
        size, head = len(self.flow.scale), None
        if not self.likelihood.model.has_process_noise:
            raise ValueError(
                "A particle filter needs process noise, and this model has none. Use "
                'method="gaussian".'
            )
        if last is None:
            head = self(record.rows(0, 1), first, None, how._replace(method="gaussian"))
            head = head._replace(last=_spread_over(head.last, how.particles), belief=None)
            if len(record) == 1:
                return head
            record, last = record.rows(1, len(record)), join(head.last, record.u[0])
        last = torch.cat([last[:, :size], last[:, size + 1 :]], 1)
        backend = backend_of(self.likelihood.model)
        found = particle_filter(backend, self.markov, record, last, how.particles, how.generator)
        found = found._replace(
            predicted=self._labelled(found.predicted),
            states=self._labelled(found.states),
            last=self._labelled(found.last),
        )
        if head is None:
            return found
        rows = [
            torch.cat([top if rest.ndim == 1 else _spread_over(top, rest.shape[1]), rest])
            for top, rest in zip(
                cast(list[Tensor], head[:4]), cast(list[Tensor], found[:4]), strict=True
            )
        ]
        return Filtered(rows[0], rows[1], rows[2], rows[3], found.last)

    def _labelled(self, x: Normal | Tensor) -> Tensor:
        assert isinstance(x, Tensor)
        count, draws = x.shape[-2], len(self.flow) - 1
        labels = 1 + torch.arange(count, device=x.device) * draws // count
        return join(self.flow.reflected(x, x.mean(-2, keepdim=True)), labels.to(x)[:, None])


def _spread_over(points: Tensor, count: int) -> Tensor:
    """(..., count, ·) from (..., N, ·), each about equally often."""
    total = points.shape[-2]
    order = np.random.default_rng(0).permutation(total)
    return points[..., torch.from_numpy(np.resize(order, count)).to(points.device), :]


def _mean_density(log_densities: Array) -> Array:
    """(T,) over the draws (T, S)."""
    return special.logsumexp(log_densities, 1) - np.log(log_densities.shape[1])


def _confined(limits: Tensor, both: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
    """An update that would pass a bound goes nine tenths of the way to it."""
    (low, high), (after, before) = limits, both.chunk(2, 1)
    after = torch.where((after < low) & (before >= low), 0.9 * low + 0.1 * before, after)
    return torch.where((after > high) & (before <= high), 0.9 * high + 0.1 * before, after)
