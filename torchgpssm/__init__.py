"""Gaussian process state-space models, learned by particle stochastic approximation EM."""

from torchgpssm.compat import modules as _old_modules
from torchgpssm.compat import pickles as _old_pickles
from torchgpssm.control.linear import LinearModel
from torchgpssm.diagnostics.summary import Summary
from torchgpssm.diagnostics.validation import Validation
from torchgpssm.direct.estimates import Estimates
from torchgpssm.errors import GPSSMWarning, NumericalError
from torchgpssm.learning.fit import Interrupted, fit, smooth
from torchgpssm.learning.psaem import PSAEM
from torchgpssm.model.affine import Affine
from torchgpssm.model.free import Free, Positive
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.interpolation import interp
from torchgpssm.model.likelihoods import GaussianLikelihood, PoissonLikelihood, StudentTLikelihood
from torchgpssm.online.learner import Online
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.files import load
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.filtering import FilterResult
from torchgpssm.prediction.prediction import Prediction
from torchgpssm.samplers.block_pgas import BlockPGAS
from torchgpssm.samplers.pgas import PGAS
from torchgpssm.search.identify import identify

_old_modules.register()
_old_pickles.register()

__version__ = "0.1.0"

__all__ = [
    "GPSSM",
    "PGAS",
    "PSAEM",
    "Affine",
    "BlockPGAS",
    "Estimates",
    "FilterResult",
    "Free",
    "GPSSMWarning",
    "GaussianLikelihood",
    "Interrupted",
    "LinearModel",
    "NumericalError",
    "Online",
    "Physics",
    "PoissonLikelihood",
    "Positive",
    "Posterior",
    "Prediction",
    "StudentTLikelihood",
    "Summary",
    "Validation",
    "fit",
    "identify",
    "interp",
    "load",
    "smooth",
]
