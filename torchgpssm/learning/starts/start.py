"""Getting a chain and its model ready for the first sweep. The data chooses among the starts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import make_generator, spawn_seed
from torchgpssm.array_types import Array
from torchgpssm.backends.choice import backend_of
from torchgpssm.data.arrays import as_trajectory
from torchgpssm.data.record import Record, join
from torchgpssm.data.tables import Data
from torchgpssm.errors import NumericalError
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.m_step import LBFGS_ITERATIONS, maximise
from torchgpssm.learning.objective import loss_of_states
from torchgpssm.learning.starts import first_values
from torchgpssm.learning.starts.outliers import without_suspects
from torchgpssm.learning.starts.proposals import NEAR, Proposal, Proposer
from torchgpssm.learning.starts.settling import settle, with_more_noise
from torchgpssm.model import checks
from torchgpssm.model.base import gp_of
from torchgpssm.model.description import Family, describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.inducing import InducingPoints
from torchgpssm.model.observation import center_of, output_distribution
from torchgpssm.model.user_functions import device_of
from torchgpssm.ranks import ALONE
from torchgpssm.samplers.filters import gaussian_filter, particle_filter
from torchgpssm.smc.markov import MarkovModel

# Starts are compared on so many rows, after so many iterations, which bring the noises near.
_COMPARED_ROWS, _TRIAL_ITERATIONS, _PARTICLES = 1000, 6, 200
_TRIAL_POINTS = 48


class _Trial(NamedTuple):
    """A start, and how the model does after a few iterations from it; each score is by row."""

    x: Tensor  # (1, T, D) as proposed
    proposed: dict[str, Any]  # the model's state that goes with those
    settled: tuple[Tensor, dict[str, Any], Tensor | None]  # states, model and `settle`'s result
    filtered: Array  # log p(y[t] | earlier y)
    free_run: Array  # less the squared errors of a run with no noise, which sees no y


@torch.no_grad()
def start_chain(
    chain: Chain, given: Data, generator: torch.Generator, learning: bool
) -> Tensor | None:
    """Give the chain its states, and the model whatever was left open. Returns as `settle` does.

    Args:
        given: the user's initial trajectory, or None.
        learning: whether values that the user set, or that GPyTorch did, may be changed.
    """
    model, record = chain.model, chain.record
    if given is not None:
        x = as_trajectory(given, "initial_trajectory", record, model.state_dim).detach().clone()
        x = x.reshape(-1, *x.shape[-2:])
    chain.chosen.check(model, record, 1 if given is None else len(x))
    checks.check_functions(gp_of(model).mean, model.likelihood, model.state_dim, record)

    # States that start on an outlier stay there: Q grows to explain them, heavy tails or not.
    robust = describe(model.likelihood).family is Family.STUDENT_T
    trusted = without_suspects(record) if robust else record
    first_values.start_likelihood(model, trusted, learning)
    if given is not None:
        return settle(chain, x, generator, learning)
    proposer = Proposer(model, trusted, generator, learning)
    proposals = proposer.proposals()
    if len(proposals) > 1 and (trials := _trials(chain, proposals, generator, learning)):
        chosen = record.starts.new_tensor(_best(trials, record.y.shape[1]))
        best = trials[int(chain.share.agree(chosen))]
        states, values, excess = best.settled
        is_whole = states.shape == best.x.shape and chain.share.size == 1
        is_whole = is_whole and model.inducing is not None
        model.load_state_dict(values if is_whole else best.proposed)
        if not is_whole:
            return settle(chain, best.x, generator, learning)
        chain.x = states
        chain.follow_states(generator)
        return excess
    found = (propose() for propose in [*proposals, proposer.by_particles])
    return settle(chain, next(x for x in found if x is not None)[None], generator, learning)


def _trials(
    chain: Chain, proposals: list[Proposal], generator: torch.Generator, learning: bool
) -> list[_Trial]:
    """Of the proposals that have states and stay finite. The model is left as it was."""
    model, trials = chain.model, []
    untouched, record = deepcopy(model.state_dict()), chain.record.rows(0, _COMPARED_ROWS)
    tried = _for_trials(model, record)
    if tried is not model:
        record = record.to(tried.like.device)
        generator = make_generator(spawn_seed(generator), tried.like.device)
    for propose in proposals:
        try:
            if (x := propose()) is None:
                continue
            proposed = deepcopy(model.state_dict())
            tried.load_state_dict(proposed)
            with _as_sparse(tried):
                trial = Chain(tried, record, None, chain.chosen.num_particles, ALONE)
                excess = settle(trial, x[None, : len(record)].to(record.y), generator, learning)
                with with_more_noise(tried, excess):
                    _iterate(trial, generator, learning)
                    scores = _scores(trial)
            excess = None if excess is None else excess.to(x)
            settled = trial.x.to(x), deepcopy(tried.state_dict()), excess
            trials.append(_Trial(x[None], proposed, settled, *scores))
        except NumericalError:
            pass  # If every start fails, the first is settled again, and its error is raised.
        finally:
            model.load_state_dict(untouched)
    return trials


def _for_trials(model: GPSSM, record: Record) -> GPSSM:
    """A trial is short and is scored row by row, which is no work for a GPU.

    So it gets a copy on the CPU, unless a function of the user's holds tensors on the device.
    """
    if model.like.device.type == "cpu" and model.backend != "triton":
        return model
    twin = deepcopy(model).cpu()
    twin.backend = "torch" if model.backend == "torch" else "auto"
    u = record.u[:2].cpu()
    x = u.new_ones(len(u), model.state_dim)

    def call_every_part() -> None:
        gp = gp_of(twin)
        gp.mean(join(x, u)), gp.cross(join(x, u), join(x, u))
        output_distribution(twin.likelihood, x, u)

    return twin if device_of(call_every_part).type == "cpu" else model


@contextmanager
def _as_sparse(model: GPSSM) -> Iterator[None]:
    """Under the exact prior, sweeps from a poor start may be rejected for a long time."""
    own = model.inducing
    try:
        if own is None:
            width = model.state_dim + model.input_dim
            model.inducing = InducingPoints(_TRIAL_POINTS, width).to(model.like)
        yield
    finally:
        model.inducing = own


def _iterate(chain: Chain, generator: torch.Generator, learning: bool) -> None:
    """EM with a step size of 1, as in PSAEM's burn-in; or only its sweeps."""
    curvature = None
    for _ in range(_TRIAL_ITERATIONS):
        chain.advance(generator)
        if learning:
            curvature = maximise(chain, loss_of_states(chain), LBFGS_ITERATIONS, curvature)


def _scores(chain: Chain) -> tuple[Array, Array]:
    model, record, backend = chain.model, chain.record, backend_of(chain.model)
    f = backend.prior(model).condition(*record.pairs(chain.x))
    markov, z = MarkovModel(model.initial(), f, model.likelihood), join(chain.x[0], record.u)
    is_linear = describe(model.likelihood).gaussian_slope(model.state_dim) is not None
    generator, parts = make_generator(0, z.device), [z[:0, 0]]
    # From a vague first state a filter may never find the track, so it starts from the chain's.
    for start, length in zip(record.offsets, record.lengths, strict=True):
        if length > 1:
            given = (backend, markov, record.rows(start + 1, start + length))
            if is_linear:
                found = gaussian_filter(*given, z[start].expand(2 * model.state_dim, -1))
            else:
                found = particle_filter(
                    *given, z[start].expand(_PARTICLES, -1), _PARTICLES, generator
                )
            parts.append(found.log_likelihood)
    x = _free_run(f.mean_function(), chain.x[0], record)
    try:
        errors = record.y - center_of(output_distribution(model.likelihood, x, record.u))
    except NotImplementedError:
        errors = torch.zeros_like(record.y)
    squares = (errors / record.moments()[1]).square().where(record.observed, 0.0)
    return _finite(torch.cat(parts)), _finite(-squares.mean(1))


def _finite(scores: Tensor) -> Array:
    return scores.double().nan_to_num(-1e30, neginf=-1e30).cpu().numpy()


def _free_run(step: Callable[[Tensor], Tensor], states: Tensor, record: Record) -> Tensor:
    """(T, D) from each experiment's first state."""
    x, lengths = states.clone(), np.array(record.lengths)
    for t in range(1, lengths.max()):
        rows = torch.from_numpy(np.array(record.offsets)[lengths > t] + t).to(x.device)
        x[rows] = step(join(x[rows - 1], record.u[rows - 1]))
    return x


def _best(trials: list[_Trial], outputs: int) -> int:
    """By the filter; among near equals, by the free run. The earlier proposal wins a tie."""
    leader, margin = max(trials, key=lambda trial: trial.filtered.sum()), NEAR * outputs
    near = [
        i for i, trial in enumerate(trials) if not _beats(leader.filtered - margin, trial.filtered)
    ]
    best = near[0]
    for i in near[1:]:
        best = i if _beats(trials[i].free_run, trials[best].free_run) else best
    return best


def _beats(scores: Array, others: Array) -> bool:
    """Whether by over two standard errors. The largest hundredth of the gaps cannot hide that."""
    gains = scores - others
    gains = gains.clip(*np.quantile(gains, [0.01, 0.99])) if len(gains) else np.zeros(1)
    return bool(gains.mean() > 2 * gains.std() / len(gains) ** 0.5)
