"""The `Coordinates` of a GPSSM's M-step."""

import math

import numpy as np
import torch
from gpytorch.kernels import IndexKernel
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor, nn

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.base import gp_of
from torchgpssm.model.coordinates import KERNEL_UNIT, Coordinates
from torchgpssm.model.description import describe
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.noise import Covariance
from torchgpssm.model.user_parameters import user_parameters

_PROBED_ROWS, _PROBES = 256, 4


def coordinates_of(
    model: GPSSM, record: Record, x: Tensor, parameters: list[nn.Parameter] | None = None
) -> Coordinates:
    """For states x (T, D) on the record. Every row informs the noises; few a lengthscale."""
    sharp = math.sqrt(2 / len(record))
    units = {id(p): max(sharp, KERNEL_UNIT) for p in model.kernel.parameters()}
    # Only one row an experiment informs the first state.
    units |= {id(p): 0.3 for p in model.initial.covariance.parameters()}
    units[id(model.initial.mean)] = 0.3 * _typical_deviation(model.initial.covariance)
    for module in model.modules():
        if isinstance(module, IndexKernel):
            units[id(module.covar_factor)] = KERNEL_UNIT * float(module.var.detach().mean()) ** 0.5
        elif isinstance(module, (ConstantMean, LinearMean)):
            for name, parameter in module.named_parameters(recurse=False):
                if name != "weights":
                    units[id(parameter)] = sharp * _typical_deviation(model.process_covariance)
    return Coordinates(model, parameters, sharp, units, _user_units(model, record, x))


@torch.enable_grad()
def _user_units(model: GPSSM, record: Record, x: Tensor) -> dict[int, Tensor]:
    """By parameter id, the standard errors given x of those in the user's own functions.

    They may be of any size. A sum of whitened outputs with random signs has Fisher's information
    for the mean square of its gradient.
    """
    parameters = [*user_parameters(model, with_ours=False).values()]
    if not parameters:
        return {}
    rows = evenly_spaced(len(record), _PROBED_ROWS, x)
    x, u, likelihood = x[rows], record.u[rows], model.likelihood
    values = [gp_of(model).mean(join(x, u)) / model.process_covariance.variances.detach().sqrt()]
    described = describe(likelihood)
    if described.located is not None:
        noise = x.new_ones(()) if described.covariance is None else described.covariance.variances
        values.append(described.located.location(x, u) / noise.detach().sqrt())
    outputs = torch.cat(values, 1)
    if not outputs.requires_grad:
        return {}
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *outputs.shape))
    probes = [
        torch.autograd.grad(outputs, parameters, probe, retain_graph=True, materialize_grads=True)
        for probe in torch.from_numpy(signs).to(outputs)
    ]
    return {
        id(p): (torch.stack(slopes).square().mean(0) * len(record) / len(rows))
        .rsqrt()
        .nan_to_num(torch.inf)
        .minimum(0.3 * p.detach().abs().clamp_min(1))
        for p, slopes in zip(parameters, zip(*probes, strict=True), strict=True)
    }


def _typical_deviation(covariance: Covariance) -> float:
    return math.exp(float(covariance.log_variance.detach().mean()) / 2)
