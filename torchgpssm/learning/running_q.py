"""The paper's stochastic approximation of Q, as a weighted set of trajectories."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgpssm.model.gpssm import GPSSM
from torchgpssm.record import Record
from torchgpssm.share import Share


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

    def bounded(self, size: int | None, model: GPSSM, record: Record, share: Share) -> RunningQ:
        """With at most `size` trajectories, and the same gradient at the model's present θ."""
        if size is None or len(self.weights) <= size:
            return self
        rest = self.weights[-size:]
        kept = [weight / sum(rest) for weight in rest]
        lost = self.weights[:-size] + [old - new for old, new in zip(rest, kept, strict=True)]
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        with torch.enable_grad():
            difference = replace(self, weights=lost)._weighted(model, record, share)
        if not difference.requires_grad:
            return RunningQ(self.trajectories[-size:], kept)
        gradients = torch.autograd.grad(difference, list(named.values()), materialize_grads=True)
        slopes = {
            name: share.total(gradient) + self._slope(name, parameter.detach())
            for (name, parameter), gradient in zip(named.items(), gradients, strict=True)
        }
        anchors = {name: parameter.detach().clone() for name, parameter in named.items()}
        return RunningQ(self.trajectories[-size:], kept, slopes, anchors)

    def value(self, model: GPSSM, record: Record, share: Share) -> Tensor:
        """Q̂ at the model's θ, up to a constant. Its gradient, summed over ranks, is the whole."""
        total = self._weighted(model, record, share)
        for name, parameter in model.named_parameters() if self.slopes else ():
            if name in self.slopes:
                # Linear near the anchor but bounded, or a flat direction would run off for ever.
                reach = self._reach(name)
                shift = reach * ((parameter - self.anchors[name]) / reach).tanh()
                total = total + share.once((self.slopes[name] * shift).sum())
        return total

    def _reach(self, name: str) -> Tensor:
        return self.anchors[name].clamp_min(1)

    def _slope(self, name: str, value: Tensor) -> Tensor | float:
        """The gradient of the folded term at `value`."""
        if name not in self.slopes:
            return 0.0
        return (
            self.slopes[name] / ((value - self.anchors[name]) / self._reach(name)).cosh().square()
        )

    def _weighted(self, model: GPSSM, record: Record, share: Share) -> Tensor:
        values = model._log_joint(torch.stack(self.trajectories), record, share).mean(-1)
        return values @ values.new_tensor(self.weights)
