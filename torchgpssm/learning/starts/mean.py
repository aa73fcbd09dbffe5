"""A direct fit of a mean that the user wrote, with the states integrated out.

When Q is small, the states pin the mean's parameters and EM hardly moves them. A fit of the
filter's likelihood has no such trouble, so it finds them, and PSAEM goes on from there.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.backends.choice import has_cpu_loops
from torchgpssm.data.record import Record, column_moments, join
from torchgpssm.direct.filter import Filter, Innovations
from torchgpssm.direct.objective import Objective
from torchgpssm.direct.scoring import maximise
from torchgpssm.direct.updates import Parametric
from torchgpssm.direct.variables import Variable, Variables
from torchgpssm.host import as_array
from torchgpssm.linalg import jacobians
from torchgpssm.model.base import gp_of
from torchgpssm.model.description import describe
from torchgpssm.model.free import Free
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.observation import output_moments
from torchgpssm.model.smoothing import sample_backwards
from torchgpssm.model.user_parameters import UserParameters, user_parameters

# A pass costs in proportion to these.
_FITTED_ROWS, _UNTRACED_ROWS = 4000, 400
# With less process noise than this share of a state's variance given y, a sampler hardly moves.
_LEAST_NOISE = 1e-3
_NOISE_FACTORS = (1.0, 1e-2, 1e-4)


class _MeanVariables(NamedTuple):
    user: Tensor
    log_process_noise: Tensor
    log_noise: Tensor
    first_state: Tensor


class MeanFit:
    """Of the mean, the likelihood's function and the noises, as far as they are free.

    Attributes:
        log_likelihood: a row; −inf if the filter cannot follow the model.
    """

    def __init__(self, model: GPSSM, record: Record, learning: bool) -> None:
        self.model, self.record, self.learning = model, record, learning
        self.mean = gp_of(model).mean
        self.user = UserParameters(model, user_parameters(model) if learning else {})
        size, outputs = model.state_dim, record.y.shape[1]
        self.counts = [self.user.size, size, outputs, size]
        # Until a filter has run, a hidden state is taken to be like an output.
        center, self.scale = (np.resize(as_array(part), size) for part in record.moments())
        if not (direct := describe(model.likelihood).shows_states):
            center, self.scale = 0 * center, 0 * center + 1
        self.point, self.free = self._start(center)
        whole = self._filter(record.rows(0, _FITTED_ROWS))
        self.fitted = self._filter(record.rows(0, _UNTRACED_ROWS)) if whole.obstacle else whole
        self.log_likelihood = -np.inf
        if self.user.size or not whole.obstacle:
            if direct and size > outputs and not model.initial.is_set:
                self.point = self._start(self._hidden_center(center))[0]
            self._maximise()

    def _hidden_center(self, center: Array) -> Array:
        """Hidden states have units of the user's. A simulation that y drives gives their scale."""
        point, seen = self.point.copy(), self.record.y.shape[1]
        values = self._split(torch.from_numpy(point))
        values.first_state[seen:], values.log_process_noise[seen:] = 0.0, -200.0
        self.scale, usual = np.where(np.arange(len(center)) < seen, self.scale, 0.0), self.scale
        states = self._run(point[None], 1).states[0][:, 0]
        with np.errstate(all="ignore"):
            spread, early = states.std(0), states[: len(states) // 2].std(0)
            # One that runs away, or that nothing but that trace of noise drives, tells nothing.
            told = (self.scale == 0) & (spread > 1e-40) & (spread < 10 * early)
        self.scale = np.where(told, spread, usual)
        return np.where(told, states.mean(0), center)

    def _start(self, center: Array) -> tuple[Array, Flags]:
        model, additive = self.model, describe(self.model.likelihood).additive
        noise = None if additive is None else additive.covariance
        process, initial, like = model.process_covariance, model.initial, self.record.y
        values = [
            *self.user.flat(),
            process.variances.log()
            if process.is_set
            else like.new_tensor(np.log(0.1 * self.scale**2)),
            noise.variances.log() if noise is not None else 0 * like[0],
            initial.mean if initial.is_set else like.new_tensor(center),
        ]
        learned = self.learning and process.log_variance.requires_grad
        free = [
            True,
            learned or not process.is_set,
            noise is not None and self.learning and noise.log_variance.requires_grad,
            not initial.is_set,
        ]
        return as_array(torch.cat(values)), np.repeat(free, self.counts)

    def _maximise(self) -> None:
        """With large noises the filter follows y under any parameters, but then they say little.

        So the fit is made from several sizes of Q, which is held at first.
        """
        process, noise = np.repeat(np.eye(4, dtype=bool)[1:3], self.counts, 1)
        start, iterations = self.point, 20 if self.fitted.obstacle else 60
        tried = _NOISE_FACTORS[1:2] if self.fitted.obstacle else _NOISE_FACTORS
        for factor in tried if self.free[process].all() else [1.0]:
            units = np.concatenate([1.0 * (process | noise)[: -len(self.scale)], self.scale])
            variables = Variables(
                [Variable("", "parameter", Free(0.0), unit=unit) for unit in units]
            )
            objective = Objective(variables, self._run, self.record.rows(0, len(self.fitted.rows)))
            point = start + np.log(factor) * process
            point = maximise(
                objective, point, iterations, self.free & ~(process | noise), 0.01
            ).point
            found = maximise(objective, point, iterations, self.free, 0.01)
            if -found.loss / len(self.fitted.rows) > self.log_likelihood:
                self.point, self.log_likelihood = found.point, -found.loss / len(self.fitted.rows)
                states = self._run(self.point[None], 1).states[0][:, 0]
                self.scale = as_array(column_moments(torch.from_numpy(states))[1])

    def _filter(self, record: Record) -> Filter:
        def noise(x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
            return self._split(theta).log_process_noise.exp().diag().flatten().expand(len(x), -1)

        model = Parametric(self._observe, self._step, noise)
        theta = self._tensor(self.point)
        example = (self._split(theta).first_state + self._tensor(self.scale), theta)
        return Filter(model, True, record, record.u, example, has_cpu_loops(), by_mean_alone=True)

    def _step(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        z, dtype = join(x, inputs[:, : self.model.input_dim]), self.record.y.dtype
        return self.user.call(self._split(theta).user.to(dtype), self.mean, z.to(dtype)).double()

    def _observe(self, x: Tensor, inputs: Tensor, theta: Tensor) -> Tensor:
        values, likelihood = self._split(theta), self.model.likelihood
        parameters, *given = (
            v.to(self.record.y) for v in (values.user, x, inputs[:, : self.model.input_dim])
        )
        moments = self.user.call(parameters, output_moments, likelihood, *given).double()
        if describe(likelihood).additive is not None:
            return join(moments[:, : len(values.log_noise)], values.log_noise.exp())
        return moments

    def _split(self, theta: Tensor) -> _MeanVariables:
        return _MeanVariables(*theta.split(self.counts, -1))

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.record.y.device)

    def _run(self, points: Array, keep: int = 0, on: Filter | None = None) -> Innovations:
        on, theta, initial = on or self.fitted, self._tensor(points), self.model.initial
        spread = self._tensor(np.diag(4 * self.scale**2))
        covariance = initial().covariance.double() if initial.covariance.is_set else spread
        mean = self._split(theta).first_state[:, None].expand(-1, on.restarts.max() + 1, -1)
        return on.run(theta[:, None], mean, covariance, keep)

    def adopt(self) -> None:
        """Give the model the parameters of its mean and of its likelihood's function."""
        self.user.assign(self._split(self._tensor(self.point)).user)

    def states(self, rng: np.random.Generator) -> Tensor | None:
        """(T, D) a smoothing draw. The model gets the noises that go with it, if they are free."""
        model, record, values = self.model, self.record, self._split(torch.from_numpy(self.point))
        on = self.fitted if len(self.fitted.rows) == len(record) else self._filter(record)
        free = self._split(torch.from_numpy(self.free))
        if free.log_process_noise.all():
            variances = np.einsum("tii->ti", self._run(self.point[None], 2).states[1][:, 0])
            least = torch.from_numpy(np.log(_LEAST_NOISE * np.median(variances, 0).clip(1e-300)))
            least = least.maximum(torch.from_numpy(np.log(1e-7 * self.scale**2)))
            values.log_process_noise.clamp_(min=least)
        if free.log_noise.all():
            # What the mean leaves unexplained can pass for Q alone, and EM never leaves R = 0.
            errors = np.median(self._run(self.point[None]).variances[..., 0], 0)
            values.log_noise.clamp_(min=torch.from_numpy(np.log(errors / 10)))
        mean, covariance = (part[:, 0] for part in self._run(self.point[None], 2, on).states)
        theta = self._tensor(self.point)
        step = jacobians(lambda x: self._step(x, record.u, theta), self._tensor(mean))
        following, slope = (as_array(part) for part in step)
        if not all(np.isfinite(part).all() for part in (covariance, following, slope)):
            return None
        noise, first = values.log_process_noise.exp(), record.first.cpu().numpy()
        x = sample_backwards((mean, covariance), (following, slope, np.diag(noise)), first, 1, rng)
        if free.log_process_noise.all():
            model.process_noise = noise
        if free.log_noise.all() and (additive := describe(model.likelihood).additive):
            additive.noise = values.log_noise.exp()
        return record.y.new_tensor(x[..., 0])
