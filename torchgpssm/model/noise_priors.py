"""The default prior on the learned noises: log(variance) is added to the objective for each."""

from torch import Tensor

from torchgpssm.data.record import Record
from torchgpssm.model.base import StateSpaceModel
from torchgpssm.model.description import describe
from torchgpssm.model.noise import Covariance


def default_prior_weights(model: StateSpaceModel, record: Record) -> dict[Covariance, Tensor]:
    """For each learned noise that has no prior, whether its variances get the default one.

    On a short record the likelihood alone is often highest where one noise is zero. Each term
    cancels what two readings say, so a variance with no more than that would grow without end.
    Together the terms may cancel at most half of the readings.
    """
    counts = {model.process_covariance: record.readings.new_full((), len(record.sources))}
    if (measured := describe(model.likelihood).covariance) is not None:
        counts[measured] = record.readings
    learned = [n for n in counts if n.log_variance.requires_grad and n.given_prior is None]
    is_enough = record.readings.sum() > 4 * sum(len(noise.floor) for noise in learned)
    return {noise: (counts[noise] > 2) & is_enough for noise in learned}
