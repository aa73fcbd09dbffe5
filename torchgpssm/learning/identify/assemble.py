"""A fitted predictor and its noise as a GP state-space model in the user's units."""

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, RBFKernel, ScaleKernel
from torch import Tensor

from torchgpssm.learning.identify.predictor import Predictors
from torchgpssm.learning.identify.prepare import Units
from torchgpssm.learning.identify.smoother import Disturbance
from torchgpssm.model.affine import Affine
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.kernels import FeatureKernel
from torchgpssm.model.likelihoods import GaussianLikelihood
from torchgpssm.record import column_moments

# A smooth GP corrects the start: its lengthscale in standard deviations of z, and its variance
# as a multiple of Q.
_REACH, _AMPLITUDE = 3.0, 0.03
# Beyond the data nothing has been checked. A further term is zero up to a margin past their range,
# and grows over a ramp (both in standard deviations) to a multiple of Q. The states' margin is the
# wider, or an ordinary excursion would raise the noise that drives it.
_INPUT_MARGIN, _STATE_MARGIN, _RAMP, _UNKNOWN = 0.5, 2.0, 4.0, 400.0


def assemble(
    models: Predictors,
    noise: Disturbance,
    x: Tensor,
    u: Tensor,
    order: int,
    units: Units,
    delay: int,
) -> tuple[GPSSM, Tensor]:
    """The model for a batch of one member, and its states x (T, ·) cut to the same size.

    The linear part, the hidden layer and the observation stay as fitted, since the one-step
    likelihood would trade long-range accuracy for short. PSAEM learns the rest.

    Args:
        order: how many of the predictor's states to keep.
    """
    padded, extra = models.state_dim, int(noise.lags) * noise.noise.shape[-1]
    kept = [*range(order), *range(padded, padded + extra)]
    inputs, size = len(units.u_center), len(kept)
    x, process_noise = x[:, kept], noise.process_noise[0, kept]
    center = torch.cat([x.new_zeros(size), units.u_center])
    scale = torch.cat([x.new_ones(size), units.u_scale])

    def affine(on_states: Tensor, rest: Tensor) -> Affine:
        """From weights on the states and on [u, 1]."""
        module = Affine(size + inputs, len(rest)).to(x.device).requires_grad_(False)
        on_states = torch.nn.functional.pad(on_states, (0, size - on_states.shape[1]))
        module.weight.copy_(torch.cat([on_states, rest[:, :-1]], dim=1))
        module.bias.copy_(rest[:, -1])
        module.center.copy_(center)
        module.input_scale.copy_(scale)
        return module

    linear = models.linear[0, :order]
    mean = affine(
        torch.block_diag(linear[:, :order], noise.dynamics[0, :extra, :extra]),
        torch.nn.functional.pad(linear[:, padded:], (0, 0, 0, extra)),
    )
    observation = affine(
        units.loadings @ noise.observation(models)[0][:, kept],
        units.loadings @ models.output[0, :, padded:],
    )
    observation.bias.add_(units.y_center / units.y_scale)
    observation.output_scale.copy_(units.y_scale)

    spread = torch.cat([column_moments(x)[1], units.u_scale])
    columns = [*range(order), *range(size, size + inputs)]
    smooth = RBFKernel(ard_num_dims=len(columns), active_dims=columns).to(x).requires_grad_(False)
    smooth.lengthscale = _REACH * spread[columns]
    outward = torch.cat([torch.diag(scale / spread)[columns], -torch.diag(scale / spread)[columns]])
    edge = (((torch.cat([x, u], dim=1) - center) / scale) @ outward.T).amax(0)[:, None]
    edge += torch.where(outward[:, :size].any(-1, keepdim=True), _STATE_MARGIN, _INPUT_MARGIN)
    beyond = affine(outward[:, :size] / _RAMP, torch.cat([outward[:, size:], -edge], dim=1) / _RAMP)
    # A slow disturbance sums the GP's push into a trend. Keep that within the spread it has anyway.
    pole = torch.linalg.eigvals(noise.dynamics[0]).abs().max()
    level = process_noise.clone()
    level[order:] *= ((1 - pole) / (1 + pole) / _AMPLITUDE).clamp(1e-6, 1)
    kernel = AdditiveKernel(
        _scaled(smooth, _AMPLITUDE * level),
        _scaled(FeatureKernel(beyond, ramp=True), _UNKNOWN * process_noise),
    ).requires_grad_(False)
    readout = models.readout[0, :order]
    hidden = models.hidden[0, readout.any(0)]
    if len(hidden):
        variance = torch.nn.functional.pad(readout.square().sum(-1) / len(hidden), (0, extra))
        features = FeatureKernel(affine(hidden[:, :order], hidden[:, padded:]))
        kernel.kernels.append(_scaled(features, variance + 1e-3 * level))

    variances = units.y_scale.square() * (
        units.loadings.square() @ noise.noise[0] + units.rest + 1e-10
    )
    model = GPSSM(
        size,
        inputs,
        kernel=kernel,
        mean=mean,
        likelihood=GaussianLikelihood(observation, len(variances), variances),
        process_noise=process_noise,
        initial_mean=x.mean(0),
        initial_variance=_initial_covariance(x, process_noise),
        inducing_points=24 + 4 * len(columns),
        input_delay=delay,
    )
    return model.to(x.device), x


def _initial_covariance(x: Tensor, process_noise: Tensor) -> Tensor:
    """Twice that of the states: they are correlated, so most of a box around them is empty."""
    offsets = x - x.mean(0)
    covariance = 2 * offsets.T @ offsets / len(x)
    return (covariance + covariance.T) / 2 + (1e-3 * covariance.diagonal() + process_noise).diag()


def _scaled(base: Kernel, variance: Tensor) -> ScaleKernel:
    kernel = ScaleKernel(base, batch_shape=variance.shape).to(variance)
    kernel.outputscale = variance
    return kernel
