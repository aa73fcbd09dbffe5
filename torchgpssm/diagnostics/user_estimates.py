"""The errors of the parameters that a user's own modules have in a `GPSSM`.

They come from the extended filter's likelihood, with the states and the GP integrated out.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.compiled.jit import Array
from torchgpssm.data.record import join
from torchgpssm.diagnostics.estimates import Estimates
from torchgpssm.direct.batched import Parametric
from torchgpssm.direct.curvature import Laplace
from torchgpssm.direct.filter import Filter, Filtered
from torchgpssm.direct.scoring import Problem, information_at
from torchgpssm.direct.variables import Variable, of_parameters, penalties
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import gp_of
from torchgpssm.model.free import Bounds, Free
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.inducing import cover
from torchgpssm.model.likelihoods import FunctionLikelihood
from torchgpssm.model.observation import output_moments
from torchgpssm.model.sparse import SparsePrior
from torchgpssm.model.user_parameters import (
    MOST_PARAMETERS,
    UserParameters,
    trainable,
    user_parameters,
)
from torchgpssm.prediction.member import Member, frozen

# The points that stand for the GP, and the smoothing draws that give its weights there.
_POINTS, _DRAWS = 32, 8


def user_estimates(given: GPSSM, member: Member) -> Estimates:
    named = [*user_parameters(given).items()]
    if not isinstance(given.likelihood, FunctionLikelihood):
        named += given.likelihood.named_parameters("likelihood")
    model = frozen(given).double()
    own = UserParameters(model, {name: model.get_parameter(name) for name in trainable(named)})
    if member.black_box or not 0 < own.size <= MOST_PARAMETERS:
        raise ValueError(
            f"estimates is for a Physics, or for a mean or likelihood with 1 to {MOST_PARAMETERS} "
            "trainable parameters of your own. For other hyper-parameters, use summary()."
        )
    likelihood = _Likelihood(model, own, member)
    variables = of_parameters(own.named, None)
    variables += [Variable("f", "weight", Free(0.0))] * (len(likelihood.point) - own.size)
    penalty = partial(penalties, variables, Bounds([v.bounds for v in variables]), model.like)
    sizes, point = (np.arange(len(variables)) >= own.size).astype(float), likelihood.point
    problem, count = Problem(likelihood.run, sizes, penalty), int(member.record.observed.sum())
    laplace = Laplace(problem, point, information_at(problem, point), variables, count)
    return Estimates(laplace, -float(likelihood.run(point[None]).losses.sum()), ())


class _Likelihood:
    """Over the own parameters, and then the GP's whitened weights."""

    def __init__(self, model: GPSSM, own: UserParameters, member: Member) -> None:
        self.model, self.own, self.gp = model, own, gp_of(model)
        record, x = member.record.delayed(model.input_delays), member.states.double()
        z, following = record.pairs(x[evenly_spaced(len(x), _DRAWS, x)])
        self.points = cover(z, _POINTS)
        f = SparsePrior(self.gp, self.points).condition(z, following)
        self.whitener, weights = f.basis.whitener, f.weights.mean(0)  # type: ignore[union-attr]
        self.shape, self.experiments = weights.shape, len(record.lengths)
        self.point = torch.cat([*own.flat(), weights.flatten()]).cpu().numpy()
        parts, example = (
            Parametric(self._step, self._noise, self._observe),
            self._theta(self.point[None])[0],
        )
        compiled = model.chosen_backend().name == "compiled"
        self.filter = Filter(parts, record, record.u, (x[0, 0], example), compiled)

    def run(self, points: Array) -> Filtered:
        initial = self.model.initial()
        mean = initial.mean.expand(len(points), self.experiments, -1)
        once = np.ones(len(self.filter.rows), np.int64)
        return self.filter.run(self._theta(points), mean, initial.covariance, once)

    def _theta(self, points: Array) -> Tensor:
        own, weights = torch.from_numpy(points).to(self.points).tensor_split([self.own.size], 1)
        return torch.cat([own, (weights.unflatten(1, self.shape) @ self.whitener).flatten(1)], 1)

    def _step(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        z, gp = join(x, inputs[:, : self.model.input_dim]), self.gp
        shift = theta[self.own.size :].view(self.shape) @ gp.cross(self.points, z)
        return self.own.call(theta[: self.own.size], gp.mean, z) + gp.ungroup(shift.squeeze(-2))

    def _noise(self, slope: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        noise = self.model.process_noise
        return 0 * slope + (noise if noise.ndim == 2 else noise.diag())

    def _observe(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        given = (self.model.likelihood, x, inputs[:, : self.model.input_dim])
        return self.own.call(theta[: self.own.size], output_moments, *given)
