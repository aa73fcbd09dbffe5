"""From a pool of fitted predictors to GP state-space posteriors."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpssm.learning.identify.assemble import assemble
from torchgpssm.learning.identify.coordinates import for_diagonal_noise
from torchgpssm.learning.identify.disturbance import fit_disturbance
from torchgpssm.learning.identify.drift import with_drift
from torchgpssm.learning.identify.pooling import Pool
from torchgpssm.learning.identify.predictor import Predictors
from torchgpssm.learning.identify.prepare import Units
from torchgpssm.learning.identify.smoother import Disturbance, draw_states
from torchgpssm.learning.identify.validation import Folds
from torchgpssm.learning.psaem import PSAEM
from torchgpssm.learning.sampling import draw_posterior
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.record import Record
from torchgpssm.samplers.block_pgas import BlockPGAS

# Records of more rows than this get fewer iterations.
_ITERATIONS, _FULL_ROWS = 10, 12288
_SAMPLES = 16
# Over the length of the record, the offset of every second member wanders by this many held-out
# errors. Less leaves bands too narrow on plants that drift, and more costs steady ones accuracy.
_DRIFT = 1.5


@dataclass
class Members:
    """The work for one `record`; `unit` is the same, scaled and with its inputs delayed."""

    record: Record
    unit: Record
    units: Units
    delay: int
    folds: Folds
    state_dim: int | None
    effort: float
    generator: torch.Generator

    def learn(self, pool: Pool) -> Iterator[Posterior]:
        """A posterior for each of the pool's members, and then for each of its wary ones."""
        models, noise = self._with_noise(pool)
        count = len(pool.candidates)
        sources = [*range(count), *pool.wary]
        index = noise.lags.new_tensor(sources)
        models, noise = models.select(index), Disturbance(*(part[index] for part in noise))
        noise.process_noise[count:] *= pool.doubt**2
        noise.noise[count:] *= pool.doubt**2
        noise = with_drift(noise, self._drift(pool, noise.lags), len(self.unit))
        states = draw_states(models, noise, self.unit, self.generator)
        for i, source in enumerate(sources):
            own = slice(i, i + 1)
            own_noise = Disturbance(*(part[own] for part in noise))
            order = pool.candidates[source].order
            if self.state_dim is not None:
                order = self.state_dim - int(own_noise.lags) * self.unit.y.shape[1]
            parts = (states[i], self.record.u, order, self.units, self.delay)
            # The M-step would take a wary member's noise back to what the record shows.
            yield self._posterior(*assemble(models.select(own), own_noise, *parts), i < count)

    def _with_noise(self, pool: Pool) -> tuple[Predictors, Disturbance]:
        models, folds, channels = pool.models, self.folds, self.unit.y.shape[1]
        orders = folds.record.starts.new_tensor([candidate.order for candidate in pool.candidates])
        room = torch.full_like(orders, max(1, 4 // channels))
        if self.state_dim is not None:
            room = torch.minimum(room, (self.state_dim - orders) // channels)
            models = models.resized(self.state_dim, models.hidden.shape[1])
        models = for_diagonal_noise(models, folds.windows)
        steps = max(15, round(50 * min(1, self.effort**0.5)))
        held_out = pool.variances if folds.driven else None
        return models, fit_disturbance(models, folds.record, held_out, room, steps)

    def _drift(self, pool: Pool, lags: Tensor) -> Tensor:
        """(members, P) the variance of each drift; zero for wary members, or if out of states."""
        variance = pool.variances.new_zeros(len(lags), pool.variances.shape[-1])
        for i in range(1, len(pool.candidates), 2):
            needed = pool.candidates[i].order + (int(lags[i]) + 1) * variance.shape[-1]
            if lags[i] > 0 and needed <= (self.state_dim or needed):
                variance[i] = _DRIFT**2 * pool.variances[-1]
        return variance

    def _posterior(self, model: GPSSM, x: Tensor, maximize: bool) -> Posterior:
        record = self.record
        learner = PSAEM(
            model,
            list(record.measured.split(record.lengths)),
            list(record.u.split(record.lengths)),
            # With Q this small, the two held ends of a long block would leave it no room to move.
            sampler=BlockPGAS(num_particles=12, block_length=4),
            seed=self.generator,
            initial_trajectory=x,
            burn_in=0,
            distributed=False,
        )
        share = min(1, self.effort**0.5, _FULL_ROWS / len(record))
        for _ in range(max(2, round(_ITERATIONS * share))):
            learner.step(maximize)
        # One stuck member among many does no harm; `identify` warns about the pool as a whole.
        posterior = draw_posterior(
            learner._chain, self.generator, _SAMPLES, 1, learner.history, False, warn=False
        )
        posterior.filter_method = "gaussian"
        posterior.output_names, posterior.input_names = record.output_names, record.input_names
        return posterior
