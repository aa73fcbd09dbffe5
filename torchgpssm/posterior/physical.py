"""What a fit of a physical model leaves, besides the values in the model."""

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.data.record import Record
from torchgpssm.diagnostics.estimates import Estimates
from torchgpssm.diagnostics.physical import laplace_of, physical_estimates
from torchgpssm.model.normal import Normal
from torchgpssm.physics.likelihood import PhysicalLikelihood
from torchgpssm.physics.member import PhysicalMember
from torchgpssm.physics.model import Physics


class PhysicalFit(nn.Module):
    """Vectors are over the p variables of a `PhysicalLikelihood`.

    Attributes:
        first_states: (experiments, D).
        learned: (p,) True for the q variables that `information` (q, q) is of.
        deviations: (S, p) of the draws from the optimum.
        notes: what the search had to say.
        is_tracked: `Online` has moved it on, so the training record no longer speaks for it.
    """

    first_states: Tensor
    learned: Tensor
    information: Tensor
    deviations: Tensor

    def __init__(self, notes: tuple[str, ...], is_tracked: bool, **buffers: Any) -> None:
        super().__init__()
        self.notes, self.is_tracked = tuple(notes), is_tracked
        for name, values in buffers.items():
            self.register_buffer(name, torch.as_tensor(values))

    def contents(self) -> dict[str, Any]:
        return {"notes": self.notes, "is_tracked": self.is_tracked, **self._buffers}

    def estimates(self, model: Physics, record: Record) -> Estimates:
        likelihood = self._likelihood(model, record)
        arrays = (part.cpu().numpy() for part in (self.learned, self.information))
        laplace = laplace_of(likelihood, likelihood.point, *arrays)
        if self.is_tracked:
            return Estimates(laplace, np.nan, self.notes)
        return physical_estimates(likelihood, likelihood.point, laplace, self.notes)

    def member(
        self, model: Physics, record: Record, states: Tensor, estimates: Estimates
    ) -> PhysicalMember:
        likelihood, deviations = self._likelihood(model, record), self.deviations.cpu().numpy()
        # New data has more noise than the fit left over, as the parameters took up some of it.
        variances = [v.kind == "noise" and v.bounds == (0, np.inf) for v in likelihood.variables]
        grown = np.log(estimates._laplace.inflation) * (self.learned.cpu().numpy() & variances)
        points = likelihood.point + grown + np.pad(deviations, ((1, 0), (0, 0)))
        return PhysicalMember.of(likelihood, points, states)

    def unknown(self, model: Physics, estimates: Estimates, z: Tensor) -> Normal:
        """The terms (n, 1, terms) at z (n, d)."""
        laplace, moments = estimates._laplace, []
        for name, term in zip(model.unknown_names, model.terms, strict=True):
            features, own = term.whitener() @ term.cross(z), laplace.weights_of(name)
            variance = (term.variance(z) - features.square().sum(0)).clamp_min(0)
            if own.any():
                covariance = z.new_tensor(laplace.covariance[np.ix_(own, own)])
                variance = variance + (features * (covariance @ features)).sum(0)
            moments.append(torch.stack([term.weights @ features, variance]))
        return Normal(*torch.stack(moments, -1)[:, :, None])

    def _likelihood(self, model: Physics, record: Record) -> PhysicalLikelihood:
        """Of a copy, so that later changes to the model do not reach it."""
        likelihood = PhysicalLikelihood(deepcopy(model).eval(), record, self.first_states)
        for parameter in likelihood.model.parameters():
            parameter.requires_grad = False
        if len(likelihood.point) != len(self.learned):
            raise ValueError("The model has other trainable parameters than in the fit. Fit again.")
        return likelihood
