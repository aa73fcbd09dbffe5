"""Noise for fitted predictors: Q, R, and a few more states for a coloured disturbance."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgpssm.learning.identify.prediction_error import LEAST_ERROR
from torchgpssm.learning.identify.predictor import Predictors, Trace, Windows, extend, run
from torchgpssm.learning.identify.smoother import Disturbance, kalman, tangent
from torchgpssm.linalg import identity
from torchgpssm.record import Record

_WINDOW, _SETTLING = 96, 12
# The weight of matching long forecasts' variance to validation, beside the one-step likelihood.
_LONG_WEIGHT = 0.3
# The sampler moves only if no state's noise is below about this share of another's.
_EVENNESS = 0.02


def fit_disturbance(
    models: Predictors, record: Record, held_out: Tensor | None, room: Tensor, steps: int
) -> Disturbance:
    """Maximise the Kalman likelihood of the models linearised along their own runs.

    Args:
        held_out: (horizon, P) squared errors met in validation, which the variance of long
            forecasts is drawn towards; the residuals of a fit alone would be too hopeful.
        room: (C,) the most lags that each member may have.
    """
    whole = Windows.of(record)
    trace = run(models, models.initial, whole, observe=True)
    parameters = _Parameters(models, trace, *_burg(trace.error, whole.scored, room))
    likelihood = _Likelihood(models, record, trace, held_out)
    # Adam treats each number on its own, so the members do not disturb one another.
    optimiser = torch.optim.Adam(parameters.free, betas=(0.7, 0.9))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.4 * (1 - step / steps)
        with torch.enable_grad():
            loss = likelihood.loss(parameters.disturbance())
            gradients = torch.autograd.grad(loss, parameters.free, materialize_grads=True)
        for parameter, gradient in zip(parameters.free, gradients, strict=True):
            parameter.grad = gradient.nan_to_num(0.0, 0.0, 0.0)
        optimiser.step()
    return parameters.disturbance()


class _Parameters:
    """Log-variances and reflection coefficients, which keep the autoregression stable."""

    def __init__(
        self,
        models: Predictors,
        trace: Trace,
        reflections: Tensor,
        innovation: Tensor,
        lags: Tensor,
    ) -> None:
        squares = trace.corrected.square().mean((0, 2)).nan_to_num(1.0, 1.0).clamp_min(1)
        self.spread = pad(squares, (0, reflections[0].numel()), value=1.0)
        self.innovation, self.lags = innovation, lags
        self.used = torch.arange(reflections.shape[-1], device=lags.device) < lags[:, None, None]
        self.level = innovation.mean(-1, keepdim=True)
        self.free = [
            ((models.gain.square() * innovation[:, None]).sum(-1) + 1e-3 * self.level).log(),
            (innovation * 0.5).log(),
            (innovation * torch.where((lags > 0)[:, None], 0.2, 0.5)).log(),
            reflections.clamp(-0.999, 0.999).atanh(),
        ]
        for parameter in self.free:
            parameter.requires_grad_()

    def disturbance(self) -> Disturbance:
        reflections = 0.9999 * self.free[3].tanh() * self.used
        innovation = self.free[1].exp() + 0.1 * self.innovation
        each = innovation / self.lags.clamp_min(1)[:, None]
        lag_noise = (each[..., None] * torch.where(self.used, 1.0, 1e-12)).mT.flatten(1)
        own = self.free[0].exp()
        own = own + _EVENNESS * own.amax(-1, keepdim=True) + 1e-4 * self.level
        noise = self.free[2].exp() + 0.01 * self.innovation
        dynamics = _observer_form(reflections, self.used)
        process_noise = torch.cat([own, lag_noise], dim=-1)
        return Disturbance(dynamics, process_noise, noise, self.lags, self.spread)


class _Likelihood:
    """Short windows in one batch; a second copy of each goes unmeasured after it has settled."""

    def __init__(
        self, models: Predictors, record: Record, trace: Trace, held_out: Tensor | None
    ) -> None:
        spans = [
            (row, segment, min(_WINDOW, length - row))
            for segment, length in enumerate(record.lengths)
            for row in range(0, max(1, length - _SETTLING), _WINDOW - _SETTLING)
        ]
        copies = 1 if held_out is None else 2
        row, segment, lengths = record.starts.new_tensor(spans * copies).T
        windows = Windows.cut(record, record.starts[segment] + row, lengths)
        index = (windows.rows - record.starts[segment])[:, 0]
        before, after = (x.transpose(1, 2)[index, segment].transpose(1, 2) for x in trace[:2])
        self.models, self.start = models, before[0]
        self.tangent = tangent(models, extend(after, windows))
        self.spread = trace.error.square().sum((0, 2)) / record.observed.sum(0).clamp_min(1)

        rows = len(windows.y)
        ahead = torch.arange(rows, device=row.device) - min(_SETTLING, rows // 4)
        settled = (ahead >= 0)[:, None, None, None]
        blind = (torch.arange(len(row), device=row.device) >= len(spans))[:, None]
        self.windows = windows._replace(scored=windows.scored * ~(blind & settled))
        self.counted = self.windows.scored * settled
        self.wanted = None
        if held_out is not None:
            self.wanted = held_out[ahead.clamp(0, len(held_out) - 1)][:, None, None]
            late = (ahead >= min(len(held_out), rows) // 3)[:, None, None, None]
            self.far = windows.scored * (blind & late)

    def loss(self, noise: Disturbance) -> Tensor:
        """Twice the negative log-density an entry, summed over the members."""
        matrices, offsets = (part.unbind() for part in noise.extend(*self.tangent))
        extra, states = noise.dynamics.shape[-1], self.models.state_dim
        lag_spread = pad(self.spread.repeat(1, extra // self.spread.shape[-1]), (states, 0))
        result = kalman(
            self.models,
            noise,
            self.windows,
            lambda t, mean: (matrices[t], offsets[t]),
            pad(self.start, (0, extra)),
            5 * noise.process_noise + lag_spread,
        )
        total = _mean_density(result.errors.square(), result.variances, self.counted)
        if self.wanted is None:
            return total
        return total + _LONG_WEIGHT * _mean_density(self.wanted, result.variances, self.far)


def _mean_density(squares: Tensor, variances: Tensor, weight: Tensor) -> Tensor:
    return ((variances.log() + squares / variances) * weight).sum() / weight.sum().clamp_min(1)


def _burg(errors: Tensor, scored: Tensor, room: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Reflection coefficients (C, P, p), innovation variances (C, P) and useful lags (C,)."""
    count = scored.sum((0, 2)).clamp_min(2)
    variances = [errors.square().sum((0, 2)) / count + LEAST_ERROR]
    forward, backward, valid, reflections = errors, errors, scored, []
    for _ in range(max(1, int(room.max()))):
        valid = valid[1:] * valid[:-1]
        forward, backward = forward[1:] * valid, backward[:-1] * valid
        energy = (forward.square() + backward.square()).sum((0, 2)) + LEAST_ERROR * count
        reflection = (2 * (forward * backward).sum((0, 2)) / energy)[:, None]
        forward, backward = forward - reflection * backward, backward - reflection * forward
        reflections.append(reflection[:, 0])
        variances.append(variances[-1] * (1 - reflection[:, 0].square()) + LEAST_ERROR)
    stacked = torch.stack(variances)
    orders = torch.arange(len(stacked), device=room.device)[:, None]
    criterion = (count * stacked.log() + 4 * orders[..., None]).sum(-1)
    # One lag is always kept if there is room: it is where the GP can speak of the output directly.
    allowed = (orders <= room) & (orders >= room.clamp_max(1))
    lags = criterion.masked_fill(~allowed, torch.inf).argmin(0)
    members = torch.arange(len(lags), device=lags.device)
    return (
        torch.stack(reflections, dim=-1)[..., : max(1, int(lags.max()))],
        stacked[lags, members],
        lags,
    )


def _observer_form(reflections: Tensor, used: Tensor) -> Tensor:
    """(C, p·P, p·P) dynamics from reflection coefficients (C, P, p), by Levinson's recursion."""
    members, channels, lags = reflections.shape
    coefficients = reflections[..., :0]
    for reflection in reflections.split(1, dim=-1):
        coefficients = torch.cat(
            [coefficients - reflection * coefficients.flip(-1), reflection], -1
        )
    shift = identity(lags, reflections)[:, :-1] * used[..., None, 1:]
    each = torch.cat([coefficients[..., None], shift.expand(members, channels, -1, -1)], dim=-1)
    blocks = torch.diag_embed(each.permute(0, 2, 3, 1))
    return blocks.transpose(2, 3).reshape(members, lags * channels, -1)
