"""The errors of the parameters that a user's own modules have in a `GPSSM`.

They come from the extended filter's likelihood, with the states and the GP integrated out.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal

from torchgpssm.array_types import Array
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH
from torchgpssm.data.record import join
from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.draws import draw
from torchgpssm.direct.estimates import Estimates
from torchgpssm.direct.filter import Filter, Innovations
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.scoring import information_at
from torchgpssm.direct.updates import Parametric, log_densities
from torchgpssm.direct.variables import Variable, Variables, of_parameters
from torchgpssm.leniency import Unvalidated
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import gp_of
from torchgpssm.model.description import describe
from torchgpssm.model.free import Free
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.inducing import cover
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
    if not describe(given.likelihood).is_built_on_ours:
        named += given.likelihood.named_parameters("likelihood")
    model = frozen(given).double()
    parameters = UserParameters(
        model, {name: model.get_parameter(name) for name in trainable(named)}
    )
    if member.black_box or not 0 < parameters.size <= MOST_PARAMETERS:
        raise ValueError(
            f"estimates is for a Physics, or for a mean or likelihood with 1 to {MOST_PARAMETERS} "
            "trainable parameters of your own. For other hyper-parameters, use summary()."
        )
    likelihood = _Likelihood(model, parameters, member)
    variables = of_parameters(parameters.named, "parameter")
    variables += [Variable("f", "weight", Free(0.0))] * (len(likelihood.point) - parameters.size)
    objective = Objective(
        Variables(variables),
        likelihood.run,
        member.record,
        likelihood.is_gaussian and not likelihood.filter.is_volatile,
    )
    point = likelihood.point
    curvature = Curvature(objective, point, information_at(objective, point))
    draws = draw(curvature, np.random.default_rng(0))
    return Estimates(
        curvature, draws, -float(likelihood.run(point[None]).losses.sum()), draws.notes
    )


class _Likelihood:
    """Over the own parameters, and then the GP's whitened weights."""

    def __init__(self, model: GPSSM, parameters: UserParameters, member: Member) -> None:
        self.model, self.user, self.gp = model, parameters, gp_of(model)
        record, x = member.record.delayed(model.input_delays), member.states.double()
        z, following = record.pairs(x[evenly_spaced(len(x), _DRAWS, x)])
        self.points = cover(z, _POINTS)
        f = SparsePrior(self.gp, self.points).condition(z, following)
        self.whitener, weights = f.basis.whitener, f.weights.mean(0)  # type: ignore[union-attr]
        self.shape, self.experiments = weights.shape, len(record.lengths)
        self.point = torch.cat([*parameters.flat(), weights.flatten()]).cpu().numpy()
        self.is_gaussian = type(model.example_output()) in (Normal, MultivariateNormal)
        densities = None if self.is_gaussian else self._log_densities
        parts = Parametric(self._observe, self._step, self._noise, densities)
        example = (x[0, 0], self._theta(self.point[None])[0])
        compiled = backend_of(model) is not TORCH
        self.filter = Filter(parts, True, record, record.u, example, compiled)

    def run(self, points: Array) -> Innovations:
        initial = self.model.initial()
        mean = initial.mean.expand(len(points), self.experiments, -1)
        return self.filter.run(self._theta(points)[:, None], mean, initial.covariance)

    def _theta(self, points: Array) -> Tensor:
        parameters, weights = (
            torch.from_numpy(points).to(self.points).tensor_split([self.user.size], 1)
        )
        return torch.cat(
            [parameters, (weights.unflatten(1, self.shape) @ self.whitener).flatten(1)], 1
        )

    def _step(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        z, gp = join(x, inputs[:, : self.model.input_dim]), self.gp
        shift = theta[self.user.size :].view(self.shape) @ gp.cross(self.points, z)
        return self.user.call(theta[: self.user.size], gp.mean, z) + gp.ungroup(shift.squeeze(-2))

    def _noise(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        noise = self.model.process_noise
        return (noise if noise.ndim == 2 else noise.diag()).flatten().expand(len(x), -1)

    def _observe(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        return self._of_likelihood(output_moments, theta, x, inputs[:, : self.model.input_dim])

    def _log_densities(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        u, rest = inputs.tensor_split([self.model.input_dim], 1)
        return self._of_likelihood(log_densities, theta, x, u, *rest.chunk(2, 1))

    def _of_likelihood(
        self, function: Callable[..., Tensor], theta: Tensor, *data: Tensor
    ) -> Tensor:
        with Unvalidated():
            return self.user.call(theta[: self.user.size], function, self.model.likelihood, *data)
