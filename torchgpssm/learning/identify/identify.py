"""One call from a record to a posterior."""

import math
import warnings
from numbers import Real

import torch
from torch import Tensor
from tqdm import tqdm

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data import Data, as_record, device_of
from torchgpssm.errors import GPSSMWarning
from torchgpssm.learning.identify.assemble import assemble
from torchgpssm.learning.identify.disturbance import fit_disturbance
from torchgpssm.learning.identify.pooling import Pool, choose_pool
from torchgpssm.learning.identify.predictor import Predictors
from torchgpssm.learning.identify.prepare import excerpt, in_units
from torchgpssm.learning.identify.search import Search, choose_delay
from torchgpssm.learning.identify.smoother import Disturbance, draw_states
from torchgpssm.learning.identify.validation import Folds
from torchgpssm.learning.outliers import without_spikes
from torchgpssm.learning.psaem import PSAEM
from torchgpssm.learning.sampling import draw_posterior
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.prediction.summary import STUCK_BELOW
from torchgpssm.record import Record
from torchgpssm.samplers.block_pgas import BlockPGAS

_FEWEST_ROWS = 20
# At effort 1 the search sees this many rows, and longer records get a smaller pool.
_SEARCH_ROWS = 3072
_POOL_SIZE, _ITERATIONS, _SAMPLES = 12, 10, 16


@torch.no_grad()
def identify(
    y: Data,
    u: Data = None,
    state_dim: int | None = None,
    *,
    effort: float = 1.0,
    seed: Seed = 0,
    progress: bool = True,
) -> Posterior:
    """Choose, fit and pool GP state-space models for a record, and answer in its units.

    Candidates are judged on multi-step predictive density over held-out stretches of the record.
    Each winner starts a PSAEM run, and predictions of y pool their posteriors. The result's
    `report` says what was tried and chosen. The work is done in float64, on the device of y.

    Args:
        y, u: outputs (T, output_dim), NaN where not measured, and inputs (T, input_dim); or lists
            of experiments.
        state_dim: the number of states, those for coloured noise included; None chooses it.
        effort: scales the starts, iterations and pool, and roughly the time.
    """
    if state_dim is not None:
        state_dim = whole_number(state_dim, "state_dim", 1)
    if not isinstance(effort, Real) or not 0 < effort < math.inf:
        raise ValueError(f"effort must be a positive number, such as 0.3 or 3, got {effort!r}.")
    given = as_record(y, u, torch.zeros((), dtype=torch.float64, device=device_of(y)))
    if given.observed.any(-1).sum() < _FEWEST_ROWS or max(given.lengths) < 4:
        raise ValueError(
            f"y has too few measured rows to choose a model from: identify needs {_FEWEST_ROWS}, "
            "and an experiment of at least 4. For less, write a GPSSM and call fit."
        )
    generator = make_generator(seed, given.y.device)
    record = without_spikes(given)
    notes = _announce_spikes(given, record)
    unit, units = in_units(record)
    rows = round(_SEARCH_ROWS * max(effort, 1 / 3))
    size = max(1, round(_POOL_SIZE * min(effort**0.5, 2) * max(0.25, min(1, rows / len(record)))))

    with tqdm(total=6 + size, desc="identify", disable=not progress) as bar:
        delay = choose_delay(excerpt(unit, rows))
        unit = unit.delayed(delay)
        folds = Folds(excerpt(unit, rows))
        search = Search(folds, state_dim or 99, effort, generator)
        for _ in search.stages():
            bar.update()
        pool = choose_pool(search, size)
        bar.update()
        models, noise = _with_noise(pool, folds, state_dim, effort)
        states = draw_states(models, noise, unit, generator)
        bar.update(1 + size - len(states))

        members = []
        for i, candidate in enumerate(pool.candidates):
            own = slice(i, i + 1)
            own_noise = Disturbance(*(part[own] for part in noise))
            lag_states = int(own_noise.lags) * unit.y.shape[1]
            order = candidate.order if state_dim is None else state_dim - lag_states
            model, x = assemble(
                models.select(own), own_noise, states[i], record.u, order, units, delay
            )
            members.append(_learn(model, record, x, effort, generator))
            bar.update()

    if sum(member.update_rate.mean() for member in members) < STUCK_BELOW * len(members):
        warnings.warn(
            "The chains are stuck, so the error bars may be too narrow. Check them on data held "
            "back, or try a smaller state_dim.",
            GPSSMWarning,
            stacklevel=3,
        )
    posterior = members[0]
    posterior.others.extend(members[1:])
    posterior.report = "\n".join([*notes, *_report(search, pool, members)])
    return posterior


def _with_noise(
    pool: Pool, folds: Folds, state_dim: int | None, effort: float
) -> tuple[Predictors, Disturbance]:
    models, channels = pool.models, folds.record.y.shape[1]
    orders = folds.record.starts.new_tensor([candidate.order for candidate in pool.candidates])
    room = torch.full_like(orders, max(1, 4 // channels))
    if state_dim is not None:
        room = torch.minimum(room, (state_dim - orders) // channels)
        models = models.resized(state_dim, models.hidden.shape[1])
    # Turn the states so that the observer's gain lies along axes, which a diagonal Q can express.
    models = models.transformed(torch.linalg.qr(models.gain, mode="complete").Q.mT)
    steps = max(15, round(50 * min(1, effort**0.5)))
    held_out = pool.variances if folds.driven else None
    return models, fit_disturbance(models, folds.record, held_out, room, steps)


def _learn(
    model: GPSSM, record: Record, x: Tensor, effort: float, generator: torch.Generator
) -> Posterior:
    iterations = max(2, round(_ITERATIONS * min(1, effort**0.5, 4 * _SEARCH_ROWS / len(record))))
    learner = PSAEM(
        model,
        list(record.measured.split(record.lengths)),
        list(record.u.split(record.lengths)),
        # With Q this small, the two held ends of a long block would leave it no room to move.
        sampler=BlockPGAS(num_particles=12, block_length=4),
        seed=generator,
        initial_trajectory=x,
        burn_in=0,
        distributed=False,
    )
    for _ in range(iterations):
        learner.step()
    # One stuck member among many does no harm; `identify` warns about the pool as a whole.
    posterior = draw_posterior(
        learner._chain, generator, _SAMPLES, 1, learner.history, False, warn=False
    )
    posterior.filter_method = "gaussian"
    posterior.output_names, posterior.input_names = record.output_names, record.input_names
    return posterior


def _announce_spikes(given: Record, cleaned: Record) -> list[str]:
    rows = (given.observed & ~cleaned.observed).any(-1).nonzero()[:, 0].tolist()
    if not rows:
        return []
    note = (
        f"identify treats lone spikes in y as missing: {len(rows)} rows, starting {rows[:5]}. "
        "If they are real, write a GPSSM and call fit."
    )
    warnings.warn(note, GPSSMWarning, stacklevel=4)
    return [note]


def _report(search: Search, pool: Pool, members: list[Posterior]) -> list[str]:
    ranked = sorted(search.tried, key=lambda candidate: float(candidate.scores.mean()))
    return [
        f"Input delay {members[0].model.input_delay}. Chose and pooled {len(members)} models:",
        *(
            f"  {candidate}; {member.model.state_dim} states with the noise"
            for candidate, member in zip(pool.candidates, members, strict=True)
        ),
        f"Tried {len(ranked)}. Held-out negative log predictive density, in scaled units:",
        *(f"  {float(candidate.scores.mean()):6.2f}  {candidate}" for candidate in ranked),
    ]
