"""The models of the saved files that hold no code. Pickles name these functions, so keep them."""

from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.distributions import LogNormal

import torchgpssm as tg


def lag(x, u, p):
    return (p.gain * u - x) / p.tau


def physics(with_gp):
    return tg.Physics(
        lag,
        {"level": tg.Free(0.0)},
        {"gain": tg.Free(1.5), "tau": tg.Positive(3.0, LogNormal(1.0, 1.0))},
        input_dim=1,
        process_noise={"level": tg.Positive(0.01)},
        unknown={"level": ScaleKernel(RBFKernel(active_dims=[0]))} if with_gp else None,
    )


def dosed():
    return tg.Physics(
        lambda x, u, p: -p.rate * x,
        {"amount": lambda u, p: p.rest},
        {"rate": tg.Positive(0.3), "gain": tg.Positive(1.0, each=True), "rest": 2.0},
        input_dim=1,
        observe=lambda x, u, p: p.gain * x,
        noise=lambda x, u, p: 0.01 + (0.02 * x) ** 2,
        jump=lambda x, u, p: x + u,
    )
