"""The paper's stochastic approximation of Q, as a weighted set of trajectories."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import Backend
from torchgpssm.data.record import Record
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.joint import Complete, bind_log_joint, complete_data
from torchgpssm.ranks import RankGroup


@dataclass(frozen=True)
class RunningQ:
    """Q̂(θ) = Σ weights[i] · log p(y, trajectories[i] | θ) + what was folded.

    To bound the cost the oldest trajectory is dropped and its weight shared among the rest. That
    alone would leave a noise floor, so the gradient lost with it is kept, as `slopes`.

    Attributes:
        trajectories: each (chains, T, state_dim); the chains are averaged.
        slopes, anchors: by parameter name, that gradient and the value at which it holds.
    """

    trajectories: list[Tensor] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    slopes: dict[str, Tensor] = field(default_factory=dict)
    anchors: dict[str, Tensor] = field(default_factory=dict)

    def updated(self, x: Tensor, step_size: float) -> RunningQ:
        """(1 − γ) Q̂ + γ log p(y, x | θ)."""
        if step_size == 1 or not self.weights:
            return RunningQ([x], [1.0])
        keep = 1 - step_size
        weights = [keep * weight for weight in self.weights] + [step_size]
        slopes = {name: keep * slope for name, slope in self.slopes.items()}
        return RunningQ([*self.trajectories, x], weights, slopes, self.anchors)

    def bounded(self, size: int | None, gradients: Gradients) -> RunningQ:
        """With at most `size` trajectories, and the same gradient at the model's present θ."""
        if size is None or len(self.weights) <= size:
            return self
        rest = self.weights[-size:]
        kept = [weight / sum(rest) for weight in rest]
        lost = self.weights[:-size] + [old - new for old, new in zip(rest, kept, strict=True)]
        shorter = replace(self, trajectories=self.trajectories[-size:], weights=kept)
        return shorter.tilted(gradients.of(lost), gradients.model)

    def tilted(self, gradient: dict[str, Tensor], model: GPSSM) -> RunningQ:
        """With `gradient`, by parameter name, added at the model's present θ."""
        anchors = {n: p.detach().clone() for n, p in model.named_parameters() if n in gradient}
        slopes = {name: gradient[name] + self._slope(name, anchors[name]) for name in gradient}
        return replace(self, slopes=slopes, anchors=anchors)

    def complete(self, record: Record, share: RankGroup, sample: Tensor | None = None) -> Complete:
        """The trajectories with their data, on all the rows or on a `sample` of them."""
        return complete_data(torch.stack(self.trajectories), record, share, sample)

    def bind(self, model: GPSSM, data: Complete, backend: Backend) -> Callable[[], Tensor]:
        """Gives Q̂ at the model's θ, up to a constant. Its gradient, summed over ranks, is whole."""
        log_joint = bind_log_joint(model, partial(backend.prior, model), data)
        weights = _for_each_chain(self.weights, data)
        folded = {name: p for name, p in model.named_parameters() if name in self.slopes}
        if not folded:
            return lambda: (log_joint() * weights).sum()
        slopes, anchors, reach = (
            torch.cat([part(name).flatten() for name in folded])
            for part in (self.slopes.__getitem__, self.anchors.__getitem__, self._reach)
        )
        heights = slopes * reach

        def value() -> Tensor:
            # Linear near the anchor but bounded, or a flat direction would run off for ever.
            shift = (torch.cat([p.flatten() for p in folded.values()]) - anchors) / reach
            rest = data.share.once((heights * shift.tanh()).sum())
            return (log_joint() * weights).sum() + rest

        return value

    def _reach(self, name: str) -> Tensor:
        return self.anchors[name].clamp_min(1)

    def _slope(self, name: str, value: Tensor) -> Tensor | float:
        """The gradient of the folded term at `value`."""
        if name not in self.slopes:
            return 0.0
        return (
            self.slopes[name] / ((value - self.anchors[name]) / self._reach(name)).cosh().square()
        )


class Gradients:
    """Of weighted sums of some trajectories' log-densities at the present θ, all from one pass."""

    def __init__(self, model: GPSSM, data: Callable[[], Complete]) -> None:
        self.model, self._data = model, data

    @cached_property
    def _values(self) -> tuple[Tensor, Complete]:
        data = self._data()
        prior = partial(backend_of(self.model).prior, self.model)
        return bind_log_joint(self.model, prior, data)(), data

    @torch.enable_grad()
    def of(self, weights: list[float]) -> dict[str, Tensor]:
        """By parameter name, with `weights` for as many of the newest trajectories."""
        named = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        if not named:
            return {}
        values, data = self._values
        total = (values[-len(weights) :] * _for_each_chain(weights, data)).sum()
        if not total.requires_grad:
            return {}
        slopes = torch.autograd.grad(
            total, list(named.values()), retain_graph=True, materialize_grads=True
        )
        return {name: data.share.total(slope) for name, slope in zip(named, slopes, strict=True)}


def _for_each_chain(weights: list[float], data: Complete) -> Tensor:
    """(trajectories, 1) weights that average the chains."""
    chains = data.first.shape[1]
    each = [[weight / chains] for weight in weights]
    return torch.tensor(each, dtype=torch.float64, device=data.first.device)
