"""Filtering new data with a physical model: one extended filter for each draw of its parameters."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.data.record import Record, join
from torchgpssm.direct import filter as parametric
from torchgpssm.direct.curvature import whitened
from torchgpssm.linalg import evenly_spaced, semidefinite_root
from torchgpssm.model.normal import Normal
from torchgpssm.model.observation import observation_log_prob, output_distribution
from torchgpssm.physics.equations import with_substeps
from torchgpssm.physics.flow import Flow
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.prediction.member import Filtering
from torchgpssm.samplers.backends import TORCH
from torchgpssm.samplers.filters import particle_filter
from torchgpssm.samplers.markov import Filtered, MarkovModel

# New data may start anywhere. So many of its rows choose among so many of the visited states,
# which must be better by so many nats than the model's own first states.
_TELLING_ROWS, _VISITED, _HANDICAP = 25, 7, 5.0


class DrawsFilter:
    """Its results are draws of the states, with the number of their parameters as a last column.

    Args:
        flow, first: as in `PhysicalMember`.
        visited: (T, D) states of the training record.
        markov, labelled: the best fit, and the likelihood of states with that last column.
    """

    def __init__(
        self,
        likelihood: PhysicalLikelihood,
        flow: Flow,
        first: Tensor,
        visited: Tensor,
        markov: MarkovModel[Flow],
        labelled: nn.Module,
    ) -> None:
        self.likelihood, self.flow, self.first = likelihood, flow, first
        self.markov, self.labelled = markov, labelled
        self.visited = visited[evenly_spaced(len(visited), _VISITED, visited)]
        (draws, size), rng = (len(first) - 1, first.shape[2]), np.random.default_rng(0)
        # Each draw's last points have exactly its covariance, so that a filter can go on.
        pairs = whitened(rng.standard_normal((2 * draws, size))).reshape(draws, 2, size)
        many = whitened(rng.standard_normal((draws, max(8, 2 * size), size)))
        self.white, self.last_white = (
            likelihood.tensor(np.concatenate([own, -own], 1)) for own in (pairs, many)
        )

    def __call__(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        size, draws = self.first.shape[2], len(self.first) - 1
        if how.method == "particle":
            return self._by_particles(record, last, how)
        if last is None:
            mean, variance = self._start(record)
            mean, covariance, whole = mean[1:], variance.diag(), record
        else:
            points = last[:, :size].unflatten(0, (draws, -1))
            mean, offsets = points.mean(1), points - points.mean(1, keepdim=True)
            covariance = (offsets.mT @ offsets / points.shape[1])[:, None]
            # The row before comes first, as one that was not measured.
            y, u = torch.cat([record.y[:1], record.y]), torch.cat([last[:1, size + 1 :], record.u])
            observed = torch.nn.functional.pad(record.observed, (0, 0, 1, 0))
            whole = Record(y, observed, u, (len(y),))
        found = self._run(whole, self.flow.theta[1:], mean, covariance, 4)
        kept = [self.likelihood.tensor(part[-len(record) :].copy()) for part in found.states]
        after, before = (self._points(kept[i], kept[i + 1], self.white, record.u) for i in (0, 2))
        if self.likelihood.equations.is_gaussian:
            densities = -self.likelihood.tensor(found.losses[-len(record) :])
        else:
            data = (part[:, None] for part in (record.u, record.y, record.observed))
            densities = observation_log_prob(self.labelled, before, *data)
        total = densities.logsumexp(1) - np.log(densities.shape[1])
        end = self._points(kept[0][-1:], kept[1][-1:], self.last_white, record.u[-1:])[0]
        return Filtered(before, after, total, torch.ones_like(total), end)

    def _run(
        self, record: Record, theta: Tensor, mean: Tensor, covariance: Tensor, keep: int
    ) -> parametric.Filtered:
        inputs = with_substeps(record.u, self.flow.substep)
        repeats = np.append(inputs[:-1, -1].long().cpu().numpy(), 0)
        on = self.likelihood.filter(noisy=True).over(record, inputs)
        return on.run(theta, mean[:, None], covariance, repeats, keep)

    def _points(self, mean: Tensor, covariance: Tensor, white: Tensor, u: Tensor) -> Tensor:
        """(T, S · n, D + 1) from each draw's Gaussians (T, S, D), and `white` (S, n, D)."""
        labels = torch.arange(1, len(white) + 1).to(mean)[:, None, None]
        spread = torch.einsum("tsij,snj->tsni", semidefinite_root(covariance), white)
        x, center = (
            join(own, labels).flatten(1, 2)
            for own in (mean[:, :, None] + spread, mean[:, :, None].expand_as(spread))
        )
        if (
            isinstance(self.likelihood.model.observe, list)
            and self.likelihood.model.likelihood is None
        ):
            return x
        # A broad Gaussian reaches outside the domain of a root or a logarithm.
        try:
            seen = output_distribution(self.labelled, x, u[:, None]).mean
        except NotImplementedError:
            return x
        return torch.where(seen.isnan().any(-1, keepdim=True), center, x)

    def _start(self, record: Record) -> tuple[Tensor, Tensor]:
        """Each draw's first state (S + 1, D), and their variances (D,)."""
        model, known, first = self.likelihood.model, self.likelihood.record, self.first
        own = record.rows(0, _TELLING_ROWS)
        for i, start in enumerate(known.offsets):
            fitted = known.rows(start, start + min(len(own), known.lengths[i]))
            same = own.rows(0, len(fitted)).measured.nan_to_num(), fitted.measured.nan_to_num()
            if fitted.observed.any() and torch.equal(*same):
                return first[:, i], model.initial_variance
        free = self.likelihood.tensor(self.likelihood.free[-first.shape[2] :])
        center, scale = first[0].mean(0), self.flow.scale
        bounds = self.likelihood.bounds[np.arange(-first.shape[2], 0)]
        room = (self.likelihood.tensor(bounds.pairs) - center[:, None]).abs().amin(1)
        means = torch.cat([center[None], self.visited])
        variances = torch.cat(
            [(free * scale.minimum(room))[None] ** 2, (scale / 2).expand_as(self.visited) ** 2]
        )
        variances = variances + model.initial_variance
        theta = self.flow.theta[:1].expand(len(means), -1)
        losses = self._run(own, theta, means, torch.diag_embed(variances)[:, None], 0).losses.sum(0)
        losses[1:] += _HANDICAP
        best = int(np.nan_to_num(losses, nan=np.inf, posinf=np.inf).argmin())
        return means[best].expand(len(first), -1), variances[best]

    def _by_particles(self, record: Record, last: Tensor | None, how: Filtering) -> Filtered:
        """At the best fit: where process noise moves the state, y says more of it than θ does."""
        model, size, markov = self.likelihood.model, self.first.shape[2], self.markov
        if not model.has_process_noise:
            raise ValueError('With no process noise, particles collapse. Use method="gaussian".')
        if last is None:
            mean, variance = self._start(record)
            markov = replace(markov, initial=Normal(mean[0], variance))
        else:
            last = torch.cat([last[:, :size], last[:, size + 1 :]], 1)
        found = particle_filter(TORCH, markov, record, last, how.particles, how.generator)

        def labelled(x: Normal | Tensor) -> Tensor:
            assert isinstance(x, Tensor)
            count = x.shape[-2]
            return join(
                x, (1 + torch.arange(count) * (len(self.first) - 1) // count).to(x)[:, None]
            )

        parts = {name: labelled(getattr(found, name)) for name in ("predicted", "states", "last")}
        return found._replace(**parts)
