"""Simulated example systems with a known transition function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from torchgpssm.arguments import make_generator, whole_number
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.modes import guarded
from torchgpssm.posterior.posterior import Posterior


class Simulation(NamedTuple):
    """States x (T, 1), outputs y (T, 1) and inputs u (T, input_dim), in float64."""

    x: Tensor
    y: Tensor
    u: Tensor


@dataclass(frozen=True)
class System:
    """x[t+1] = transition(x[t], u[t]) + v and y[t] = observation(x[t], u[t]) + e, with one state.

    Attributes:
        process_noise, observation_noise: the variances of v and e.
        input_frequency: u[t] is cos(input_frequency · (t + 1)). None is no input.
        first_state: x[0].
    """

    transition: Callable[[Tensor, Tensor], Tensor]
    observation: Callable[[Tensor, Tensor], Tensor]
    process_noise: float
    observation_noise: float
    input_frequency: float | None = None
    first_state: float = 0.0

    @guarded
    def simulate(self, steps: int, seed: int = 0) -> Simulation:
        """A record of `steps` rows."""
        generator = make_generator(seed, torch.device("cpu"))
        shape = (2, whole_number(steps, "steps", 1), 1)
        v, e = torch.randn(shape, dtype=torch.float64, generator=generator)
        times = torch.arange(1, steps + 1, dtype=torch.float64)[:, None]
        u = times[:, :0] if self.input_frequency is None else (self.input_frequency * times).cos()
        x = torch.full_like(times, self.first_state)
        for t in range(steps - 1):
            x[t + 1] = self.transition(x[t], u[t]) + self.process_noise**0.5 * v[t]
        return Simulation(x, self.observation(x, u) + self.observation_noise**0.5 * e, u)


def linear() -> System:
    """The paper's linear system. It gives the input only as periodic; here it is a cosine."""
    return System(lambda x, u: 0.8 * x + 3 * u, lambda x, u: 2 * x, 1.5, 1.5, input_frequency=0.6)


def nonlinear() -> System:
    """The paper's nonlinear system, whose output hides the state's sign."""
    return System(
        lambda x, u: 0.5 * x + 25 * x / (1 + x**2) + 8 * u,
        lambda x, u: 0.05 * x**2,
        10.0,
        1.0,
        input_frequency=1.2,
    )


def nonlinear_model(inducing_points: int | None = None) -> GPSSM:
    """The paper's model for `nonlinear`, with `inducing_points` as for a `GPSSM`.

    Its kernel is a Matérn in x times a squared exponential in u.
    """
    kernel = ScaleKernel(MaternKernel(nu=1.5, active_dims=[0]) * RBFKernel(active_dims=[1]))
    likelihood = GaussianLikelihood(nonlinear().observation)
    return GPSSM(1, 1, kernel=kernel, likelihood=likelihood, inducing_points=inducing_points)


def kink(observation_noise: float = 0.08) -> System:
    """The kink function, a usual test of these models. `observation_noise` is a variance."""
    return System(
        lambda x, u: 0.8 + (x + 0.2) * (1 - 5 / (1 + (-2 * x).exp())),
        lambda x, u: x,
        0.05**2,
        observation_noise,
        first_state=0.5,
    )


def piecewise_linear() -> System:
    """The system of Svensson et al. (AISTATS 2016): a slow rise and a steep fall."""
    return System(lambda x, u: torch.where(x < 4, x + 1, 21 - 4 * x), lambda x, u: x, 1.0, 1.0)


@guarded
def transition_error(posterior: Posterior, system: System, test: Simulation) -> tuple[float, int]:
    """The RMSE of f against the `system`'s on the states of `test`, and the better sign for them.

    With a zero mean and an even observation, x → −x explains the data equally well.
    """
    truth = system.transition(test.x, test.u)
    errors = {
        sign: float((sign * posterior(sign * test.x, test.u).cpu() - truth).square().mean().sqrt())
        for sign in (1, -1)
    }
    sign = min(errors, key=errors.__getitem__)
    return errors[sign], sign
