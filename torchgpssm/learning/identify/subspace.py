"""Linear first guesses from a scaled record: the input delay and state-space models."""

import math

import torch
from torch import Tensor

from torchgpssm.learning.identify.predictor import Predictors, stack
from torchgpssm.learning.regressions import arx_errors, lagged, regress, with_constant
from torchgpssm.record import Record


def apparent_delay(record: Record) -> int:
    """The rows by which the inputs can be delayed at no cost to a linear one-step prediction.

    A smooth input or a slow response makes this too long, so it is an upper bound.
    """
    longest = min(max(record.lengths) // 8, 60)
    if record.u.shape[1] == 0 or longest < 2:
        return 0
    y, span = record.y, 6
    own = range(1, 1 + max(1, 4 // y.shape[1]))

    def misfit(lags: range) -> float:
        squares = arx_errors(record, own, lags).square().nanmean(0).nan_to_num(1.0)
        return 0.5 * float(record.observed.sum(0).to(y) @ (squares + 1e-8).log())

    # Find the stretch of lags that explains most, then trim its front while that costs nothing.
    price = math.log(len(record)) * y.shape[1] * record.u.shape[1]
    losses = [misfit(range(lag, lag + span)) for lag in range(longest)]
    best = min(range(longest), key=losses.__getitem__)
    if misfit(range(0)) - losses[best] < span * price:
        return 0
    end = best + span
    whole = misfit(range(end))
    first = 0
    while first < end - 1 and misfit(range(first + 1, end)) - whole < price * (1 + first / 4):
        first += 1
    # The state takes one step to respond, and the lag before that stays open as feedthrough.
    return max(0, first - 1)


def linear_models(record: Record, orders: list[int]) -> Predictors:
    """One model an order. Its states are what the past says about the future (subspace method)."""
    y, u = record.interpolated(), record.u
    channels = y.shape[1] + u.shape[1]
    depth = max(math.ceil(max(orders) / y.shape[1]), min(12, len(record) // (8 * channels)))
    past = lagged(torch.cat([y, u], dim=1), record, range(1, depth + 1))
    future_y, future_u = (lagged(part, record, range(0, -depth, -1)) for part in (y, u))
    weights = regress(with_constant(torch.cat([past, future_u], dim=1)), future_y, ridge=1e-5)
    explained = past @ weights[: past.shape[1]]
    directions = torch.linalg.svd(explained, full_matrices=False).U * math.sqrt(len(record))
    directions = torch.nn.functional.pad(directions, (0, max(orders)))
    return stack([_realise(record, y, directions[:, :order]) for order in orders])


def _realise(record: Record, y: Tensor, x: Tensor) -> Predictors:
    order, now = x.shape[1], record.sources
    z = with_constant(torch.cat([x, record.u], dim=1))
    output = regress(z, y).T
    error = y - z @ output.T
    weights = regress(torch.cat([z, error], dim=1)[now], x[now + 1]).T
    linear, gain = weights[:, : z.shape[1]].clone(), weights[:, z.shape[1] :]
    linear[:, :order] /= torch.linalg.eigvals(linear[:, :order]).abs().max().clamp_min(1.0)
    dynamics = linear[:, :order]
    # The observer corrects before the step, and must itself be stable.
    gain = regress(dynamics, gain, ridge=1e-3)
    for _ in range(20):
        closed = dynamics - dynamics @ gain @ output[:, :order]
        if torch.linalg.eigvals(closed).abs().max() < 1:
            break
        gain = gain / 2
    parts = (linear, z.new_zeros(order, 0), z[:0], output, gain, x[record.starts])
    return Predictors(*(part[None] for part in parts))
