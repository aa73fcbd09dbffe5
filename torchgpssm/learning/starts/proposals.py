"""The trajectories that a chain may start from. From a poor one it may never recover."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from gpytorch.means import Mean, ZeroMean
from torch import Tensor

from torchgpssm.arguments import spawn_seed
from torchgpssm.array_types import Array
from torchgpssm.data.record import Record
from torchgpssm.data.regressions import lagged, standardised
from torchgpssm.errors import warn
from torchgpssm.host import as_array
from torchgpssm.learning.starts import direct, embedding
from torchgpssm.learning.starts.mean import MeanFit
from torchgpssm.learning.starts.own_filter import OwnFilter
from torchgpssm.learning.starts.particle_em import particle_em
from torchgpssm.linalg import randn
from torchgpssm.model.affine import Affine
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.level import Level
from torchgpssm.model.observation import NoMoments, location_parameters
from torchgpssm.model.user_parameters import MOST_PARAMETERS, user_parameters
from torchgpssm.samplers.guess import plausible_states

# Particle EM tries starts side by side until they add up to this many rows.
_ROW_BUDGET, _MOST_STARTS = 4000, 8
# In nats for each value of y: one-step errors that differ by a twentieth are near equals.
NEAR = 0.05
# Gives states (T, D), or None if it has none to offer. It may set the noises that go with them.
Proposal = Callable[[], Tensor | None]


class Proposer:
    """Building it gives a mean of the user's own its directly fitted parameters."""

    def __init__(
        self, model: GPSSM, record: Record, generator: torch.Generator, learning: bool
    ) -> None:
        self.model, self.record, self.generator = model, record, generator
        self.rng, self.size = np.random.default_rng(spawn_seed(generator)), model.state_dim
        self.is_defined = _mean_defines_the_states(model)
        self.by_mean: Proposal | None = None
        if self.is_defined and len(record.sources) >= 10:
            self.by_mean = self._follow_mean(learning)
        self.view = direct.linear_view(model, record)
        self.learns_view = learning and bool(
            location_parameters(model.likelihood, self.size, record)
        )

    def _follow_mean(self, learning: bool) -> Proposal | None:
        """A Kalman filter's fit, unless the model's own particle filter explains y better."""
        if (fit := _fitted_mean(self.model, self.record, learning)) is None:
            return None
        own = OwnFilter.of(self.model, self.record.rows(0, len(fit.fitted.rows)), self.generator)
        if own.log_likelihood > fit.log_likelihood + NEAR * self.record.y.shape[1]:
            return partial(own.states, self.record, self.generator)
        if fit.log_likelihood == -np.inf:
            return None
        fit.adopt()
        return partial(fit.states, self.rng)

    def proposals(self) -> list[Proposal]:
        """The likeliest first. A lone one gets a plain rival, unless it has already beaten one."""
        found = list(self._proposals())
        is_unjudged = len(found) == 1 and found[0] not in (self.by_particles, self.by_mean)
        return [*found, self.by_particles] if is_unjudged else found

    def _proposals(self) -> Iterator[Proposal]:
        (rows, outputs), view = self.record.y.shape, self.view
        seen = outputs if view is None else view.channels.shape[1]
        is_driven = bool((self.record.u != self.record.u[:1]).any())
        if view is None:
            # Under a decoder that is yet to be learned, particles would find nothing.
            if self.is_defined or not (self.learns_view and outputs > self.size):
                yield self.by_particles
        elif self.by_mean:
            yield self.by_mean
        if self.is_defined and seen < self.size:
            # The user's hidden states are not a black box's. But the mean may leave u to the GP.
            if view and self.by_mean and is_driven:
                yield self.by_particles
        elif view:
            yield partial(self._through_view, direct.GENERAL)
            # A sensor that loses the sign hides an oscillation, which takes two more states.
            if is_driven and self.size >= seen + 2:
                yield partial(self._through_view, direct.through_filters)
        if self.is_defined or rows < 3 or (view and not (self.learns_view and outputs > self.size)):
            return
        if self.learns_view or seen < self.size or outputs > self.size:
            for channels in self._coordinates():
                yield partial(self._from_channels, channels, direct.GENERAL)
        if is_driven and outputs < self.size:
            yield partial(self._from_channels, self._outputs, direct.through_filters)

    def by_particles(self) -> Tensor:
        """It serves any model, and so is also what is left when no proposal has states."""
        model, record = self.model, self.record
        if (x := self._lags()) is not None:
            is_all_seen = record.y.shape[1] == self.size
            if describe(model.likelihood).gaussian and (is_all_seen or not self.is_defined):
                return x
            return particle_em(model, record, x[None], self.is_defined, self.generator)
        count = max(1, min(_MOST_STARTS, _ROW_BUDGET // len(record)))
        x = plausible_states(model, record, count, self.generator)
        if self.by_mean and (drawn := self.by_mean()) is not None:
            x = torch.cat([drawn[None], x[1:]])
        return particle_em(model, record, x, self.is_defined, self.generator)

    def _through_view(self, fit: direct.DirectFit) -> Tensor | None:
        assert self.view is not None
        x = direct.direct_states(self.view.channels, self.record, self.size, fit, self.rng)
        return x if x is None else direct.in_models_states(x, self.view, self.model, self.record)

    def _lags(self) -> Tensor | None:
        """y and its last values, if y shows the first states in noise."""
        record, size = self.record, self.size
        likelihood = describe(self.model.likelihood).additive
        if likelihood is None or likelihood.function is not None:
            return None
        copies = -(-size // (outputs := record.y.shape[1]))
        x = lagged(record.interpolated(), record, range(copies))[:, :size]
        # Exact delays and straight lines would be predicted exactly, and pin the chain with Q = 0.
        invented = torch.nn.functional.pad(~record.observed, (0, size - outputs), value=True)
        spread = likelihood.covariance.variances.sqrt().repeat(copies)[:size]
        return x + invented * spread * randn(x.shape, x, self.generator)

    def _outputs(self) -> Array:
        y = direct.on_linear_scale(self.model.likelihood, self.record.interpolated())
        return embedding.completed(as_array(y), self.record.observed.cpu().numpy(), self.size)

    def _coordinates(self) -> Iterator[Callable[[], Array]]:
        """y may show every state, or half of them: places, say, and not their speeds."""
        outputs = self.record.y.shape[1]
        if outputs < self.size:
            yield self._outputs
            return

        def flat(count: int) -> Array:
            return embedding.principal_components(self._outputs(), count)

        for count in dict.fromkeys((-(-self.size // 2), self.size)):
            yield partial(flat, count)
            if outputs > 2 * count:
                # A surface that bends takes a few components for each of its own coordinates.
                yield partial(lambda count: embedding.isomap(flat(6 * count), count), count)

    def _from_channels(self, channels: Callable[[], Array], fit: direct.DirectFit) -> Tensor | None:
        """A learned likelihood takes the states as they come. For a given one they are mapped."""
        values, record = channels(), self.record
        values[~record.observed.any(1).cpu().numpy()] = np.nan
        # Behind filters of u, the likelihood takes the place of the states that hold y.
        skipped = values.shape[1] * (fit is direct.through_filters)
        x = direct.direct_states(values, record, self.size + skipped, fit, self.rng)
        if x is None:
            return None
        features = standardised(record.y.new_tensor(x[:, skipped:]))
        if self.learns_view:
            return features
        return embedding.seen_through_likelihood(features, self.model, record, self.generator)


def _mean_defines_the_states(model: GPSSM) -> bool:
    """Whether it is the user's account of the system, and not a black box yet to be learned."""
    mean = model.mean
    free = sum(p.numel() for name, p in user_parameters(model).items() if name.startswith("mean"))
    if isinstance(mean, (Mean, Affine, Level)):
        return free == 0 and not isinstance(mean, (ZeroMean, Level))
    return free <= MOST_PARAMETERS


def _fitted_mean(model: GPSSM, record: Record, learning: bool) -> MeanFit | None:
    """None where a Kalman filter cannot follow the model. It asks more of one than PSAEM does."""
    try:
        fit = MeanFit(model, record, learning)
    except NoMoments:
        return None
    except Exception as error:
        warn(
            f"The mean's parameters could not be fitted directly ({type(error).__name__}: {error})"
            ", so EM starts from their present values. It moves them slowly: start them well."
        )
        return None
    return fit
