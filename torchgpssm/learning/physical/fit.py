"""From a physical model and data to a posterior."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchgpssm.arguments import Seed, make_generator, spawn_seed
from torchgpssm.compiled.jit import Array, Flags
from torchgpssm.data.record import Record
from torchgpssm.diagnostics.physical import laplace_of
from torchgpssm.direct.scoring import information_at, restricted
from torchgpssm.errors import warn
from torchgpssm.learning.physical.psaem import chains_for, finish_by_psaem
from torchgpssm.learning.physical.search import best_optimum
from torchgpssm.learning.physical.unknown import with_unknown_terms
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.arrays.functions import warn_of_wrong_tapes
from torchgpssm.model.followers import release_followers
from torchgpssm.model.smoothing import sample_backwards
from torchgpssm.modes import renew_inference_tensors
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.model import Physics
from torchgpssm.physics.start import start_values
from torchgpssm.posterior.physical import PhysicalFit
from torchgpssm.posterior.posterior import Posterior

# Opposite pairs of draws of the parameters, which predictions run side by side.
_PAIRS = 32


class Settings(NamedTuple):
    """`particles`, `iterations` and `burn_in` are PSAEM's, if that is needed."""

    learning: bool
    samples: int
    seed: Seed
    progress: bool
    particles: int | None
    iterations: int | None = None
    burn_in: int | None = None


@torch.no_grad()
def fit_physics(model: Physics, record: Record, settings: Settings) -> Posterior:
    """If it fails or is interrupted, the model is as it was."""
    renew_inference_tensors(model)
    release_followers(model)
    before = deepcopy(model.state_dict())
    try:
        with tqdm(desc="Fitting", unit=" steps", delay=1, disable=not settings.progress) as bar:
            posterior = _fitted(model, record, settings, bar.update)
    except BaseException:
        model.load_state_dict(before)
        raise
    warn_of_wrong_tapes(model, posterior.trajectories[0], record)
    for text in posterior.estimates.warnings:
        warn(text)
    return posterior._reviewed()


def _fitted(
    model: Physics, record: Record, settings: Settings, tick: Callable[[], object]
) -> Posterior:
    generator = make_generator(settings.seed, model.like.device)
    rng, free_of = (
        np.random.default_rng(spawn_seed(generator)),
        partial(_free, learning=settings.learning, fresh=not model.substep),
    )
    likelihood = start_values(model, record, settings.learning)
    point, notes = best_optimum(likelihood, free_of(likelihood), rng.spawn(1)[0], tick)
    if (model.terms and settings.learning) or any(term.unit == 0 for term in model.terms):
        likelihood, (point, notes) = with_unknown_terms(
            likelihood, point, free_of, settings.learning, tick
        )
    free = free_of(likelihood)
    information = information_at(restricted(likelihood.problem(), point, free), point[free])
    states, rate, history = None, None, {}
    if likelihood.is_noisy and not likelihood.equations.is_gaussian:
        iterations = 90 if settings.iterations is None else settings.iterations
        burn_in = iterations * 2 // 3 if settings.burn_in is None else settings.burn_in
        x = _smoothed(likelihood, point, np.zeros((chains_for(len(record)), len(point))), rng)
        sizes = (settings.particles or 20, iterations, burn_in)
        point, information, states, rate, path = finish_by_psaem(
            likelihood, point, free, information, x, sizes, generator, tick
        )
        values = torch.from_numpy(likelihood.bounds.values(path.reshape(-1, len(point)))).T
        named = zip(likelihood.variables, values, free, strict=True)
        history = {own.name: row for own, row, moved in named if moved and own.kind != "weight"}
    laplace = laplace_of(likelihood, point, free, information)
    # A likelihood is one module for all the paths, so its own parameters keep their values.
    places = np.arange(len(point))
    moving = (places < likelihood.edges[2]) | (places >= likelihood.edges[4])
    deviations = np.zeros((2 * _PAIRS, len(point)))
    deviations[:, free] = laplace.deviations(_PAIRS, moving[free], rng)
    if states is None:
        turns = np.arange(settings.samples)
        states = _smoothed(
            likelihood, point, deviations[(turns // 2 + turns % 2 * _PAIRS) % len(deviations)], rng
        )
    else:
        states = states[evenly_spaced(len(states), settings.samples, states)]
    posterior = Posterior(model, record, states, rate, history, made_by="physics")
    arrays = {"learned": free, "information": information, "deviations": deviations}
    first = likelihood.adopt(point)
    posterior.physical = PhysicalFit(notes, False, first_states=first, **arrays).to(
        model.like.device
    )
    posterior.filter_method = (
        "gaussian" if rate is None or not model.has_process_noise else "particle"
    )
    return posterior


def _free(likelihood: PhysicalLikelihood, learning: bool, fresh: bool) -> Flags:
    """Without `learning`: the first states, and for a `fresh` model what the user left open."""
    if learning:
        return likelihood.free
    names = np.array([own.name.startswith("noise") for own in likelihood.variables])
    noise = names & (likelihood.kinds == "noise") & likelihood.model.learns_noise_from_data
    left_open = (noise | (likelihood.kinds == "weight")) & fresh
    return likelihood.free & ((likelihood.kinds == "state") | left_open)


def _smoothed(
    likelihood: PhysicalLikelihood, point: Array, deviations: Array, rng: np.random.Generator
) -> Tensor:
    """(S, T, D) draws of the states, each moved as one of `deviations` (S, p) moves the filter."""
    states = likelihood.run(point + deviations, 1).states[0]
    if likelihood.is_noisy:
        mean, covariance = (part[:, 0] for part in likelihood.run(point[None], 2).states)
        flow = likelihood.flow(point[None], x := likelihood.tensor(mean))
        step = flow.linearised(x, likelihood.rows, flow.theta.expand(len(x), -1))
        following, slope, noise = (part.cpu().numpy() for part in step)
        first = likelihood.record.first.cpu().numpy()
        draws = sample_backwards(
            (mean, covariance), (following, slope, noise), first, len(deviations), rng
        )
        states = states + (draws - mean[..., None]).transpose(0, 2, 1)
    return likelihood.tensor(states).transpose(0, 1).contiguous()
