"""The filters in torch."""

from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from torchgpssm.data.record import Record, join
from torchgpssm.linalg import normal_rows, piece_size
from torchgpssm.model.normal import Normal, concatenate
from torchgpssm.samplers.markov import Filtered, MarkovModel
from torchgpssm.samplers.proposals import Bootstrap, FullyAdapted, Proposal
from torchgpssm.samplers.resampling import systematic_resampler


def filter_particles(
    model: MarkovModel,
    proposal: Proposal,
    record: Record,
    step: Normal,
    stride: int,
    generator: torch.Generator,
) -> Filtered:
    """From the first row's Gaussians `step` (N, D). Every `stride`-th particle is kept."""
    particles, size = step.mean.shape
    inputs, resample = record.u.unbind(), systematic_resampler(particles, record.y)
    steps, predicted, states, tally = [], [], [], _Tally(particles, record.y)
    dtype, last_row, count = record.y.dtype, len(record) - 1, particles * size
    with torch.inference_mode():
        for t in range(len(record)):
            draws = normal_rows(1, count + 1, record.y, generator)[0].to(dtype)
            white, uniform = draws[:count].view(particles, size), torch.special.ndtr(draws[-1])
            if isinstance(proposal, Bootstrap):
                x = step.draw(white)
                predicted.append(_thinned(x, stride))
                x = x.index_select(0, resample(tally.normalise(proposal.weigh(t, x)), uniform))
            else:
                steps.append(step.map(partial(_thinned, stride=stride)))
                ancestors = resample(tally.normalise(proposal.look_ahead(t, step)), uniform)
                x = proposal.draw(t, step.map(itemgetter(ancestors)), white)
            states.append(_thinned(x, stride))
            if t < last_row:
                step = model.step_particles(join(x, inputs[t]))
    before = _stacked(steps) if steps else torch.stack(predicted)
    return Filtered(before, torch.stack(states), *tally.totals(), x.clone())


class _Tally:
    """Keeps the weights and sums them many steps at a time, which saves operations in the loop."""

    def __init__(self, particles: int, like: Tensor) -> None:
        self.room = piece_size(particles, like)
        self.waiting: list[Tensor] = []
        self.sums: list[Tensor] = []

    def normalise(self, log_weights: Tensor) -> Tensor:
        if len(self.waiting) == self.room:
            self._flush()
        self.waiting.append(log_weights.nan_to_num(-torch.inf, neginf=-torch.inf))
        return self.waiting[-1].softmax(0)

    def _flush(self) -> None:
        log_weights, self.waiting = torch.stack(self.waiting), []
        peak = log_weights.amax(-1, keepdim=True)
        weights = log_weights.sub_(peak).clamp_min_(-40.0).exp_()
        mean = weights.mean(-1)
        survival = mean.square() / weights.square_().mean(-1)
        self.sums.append(torch.stack([peak[:, 0] + mean.log(), survival]))

    def totals(self) -> tuple[Tensor, Tensor]:
        """Each step's log-likelihood, and its effective sample size as a share; each (T,)."""
        self._flush()
        log_likelihood, survival = torch.cat(self.sums, dim=1)
        return log_likelihood, survival


def _thinned(values: Tensor, stride: int) -> Tensor:
    return values if stride == 1 else values[::stride].clone()


def _stacked(normals: list[Normal]) -> Normal:
    return concatenate(normals, 0).map(lambda values: values.unflatten(0, (len(normals), -1)))


def filter_gaussian(
    model: MarkovModel, measurements: FullyAdapted, record: Record, first: Normal
) -> tuple[Normal, Normal, Tensor, Tensor]:
    """From the first row's Gaussian (D,): each row's before and after y, log p(y), and `last`."""
    predicted, states = [first], []
    with torch.inference_mode():
        for t, u in enumerate(record.u):
            states.append(measurements.condition(t, predicted[-1]))
            points = states[-1].cubature_points()
            if t + 1 < len(record):
                predicted.append(model.step_gaussian(join(points, u)))
    before, after = (
        Normal(torch.stack([n.mean for n in part]), torch.stack([n.spread for n in part]), True)
        for part in (predicted, states)
    )
    return before, after, measurements.look_ahead(slice(None), before), points.clone()
