"""`fit` and `smooth` for a `Physics`."""

import numpy as np
import torch
from tqdm import tqdm

from torchgpssm.arguments import Seed, make_generator, spawn_seed
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH
from torchgpssm.backends.tapes import warn_of_wrong_tapes
from torchgpssm.data.record import Record
from torchgpssm.errors import warn
from torchgpssm.fits.base import Origin
from torchgpssm.learning.physical_fit import Fitted, fit_directly
from torchgpssm.limits import require_room
from torchgpssm.model.followers import release_followers
from torchgpssm.model.rollback import restored_on_failure
from torchgpssm.modes import renew_inference_tensors
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.posterior.reading import review_training_record


@torch.no_grad()
def fit_physics(
    model: Physics, record: Record, learning: bool, samples: int, seed: Seed, progress: bool
) -> Posterior:
    """If it fails or is interrupted, the model is as it was."""
    require_room(len(record), samples)
    renew_inference_tensors(model)
    release_followers(model)
    rng = np.random.default_rng(spawn_seed(make_generator(seed, model.like.device)))
    with restored_on_failure(model):
        with tqdm(desc="Fitting", unit=" steps", delay=1, disable=not progress) as bar:
            fitted = fit_directly(model, record, learning, samples, rng, bar.update)
        return _checked_posterior(model, record, fitted)


def _checked_posterior(model: Physics, record: Record, fitted: Fitted) -> Posterior:
    posterior = Posterior(
        model,
        record,
        fitted.states,
        fitted.result,
        Origin("physics"),
        fitted.history,
        fitted.filter_method,
    )
    if backend_of(model) is not TORCH:
        warn_of_wrong_tapes(model, posterior.trajectories[0], record)
    for text in posterior.estimates.warnings:
        warn(text)
    review_training_record(posterior)
    return posterior
