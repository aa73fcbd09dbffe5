"""The fit of a `Physics`: the errors and the draws of the values that its model holds."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import numbered
from torchgpssm.diagnostics.advice import advice_for
from torchgpssm.direct.curvature import Curvature, whitened
from torchgpssm.direct.draws import DRAWS, Draws, representatives
from torchgpssm.direct.estimates import Estimates
from torchgpssm.direct.information import Information
from torchgpssm.fits.base import FitContext, FitResult
from torchgpssm.model.normal import Normal
from torchgpssm.physics.likelihood import PhysicalLikelihood, as_array
from torchgpssm.physics.member import PhysicalMember
from torchgpssm.physics.model import Physics
from torchgpssm.prediction.member import frozen
from torchgpssm.prediction.prediction import GaussianMixture, Prediction

# Draws of the parameters that predictions run side by side.
PATHS = 64
_TENSORS = (
    "first_states",
    "learned",
    "deviations",
    "information",
    "draws",
    "is_open",
    "log_evidence",
    "persistence",
)


class PhysicalFit(FitResult[Physics]):
    """Vectors are over the p variables of a `PhysicalLikelihood`, or the q that were learned.

    Attributes:
        first_states: a `PhysicalLikelihood`'s `local_values`.
        learned: (p,) True for those q.
        deviations: (`PATHS`, p) for `points`. The best are at 0, PATHS / 2, 1, PATHS / 2 + 1, ….
        information: of the q, as `Information.packed` gives it.
        draws, is_open, log_evidence: as in `Draws`.
        persistence: as an `Objective` has it.
        notes: what the search had to say.
        is_tracked: `Online` has moved it on, so the training record no longer speaks for it.
    """

    kind = "physical"
    first_states: Tensor
    learned: Tensor
    information: Tensor
    deviations: Tensor
    draws: Tensor | None
    is_open: Tensor
    log_evidence: Tensor
    persistence: Tensor | None

    def __init__(self, notes: tuple[str, ...], is_tracked: bool, **tensors: Tensor | None) -> None:
        super().__init__()
        self.notes = tuple(notes)
        self.is_tracked = is_tracked
        for name in _TENSORS:
            self.register_buffer(name, tensors.get(name))

    @staticmethod
    def of(
        curvature: Curvature, draws: Draws, learned: Flags, first: Tensor, notes: tuple[str, ...]
    ) -> PhysicalFit:
        chosen = representatives(draws.deviations, PATHS).reshape(-1, 2).T.flatten()
        deviations = np.zeros((PATHS, len(learned)))
        deviations[:, learned] = draws.deviations[chosen] - curvature.noise_shift
        found = PhysicalFit(
            notes + draws.notes,
            is_tracked=False,
            first_states=first,
            learned=torch.as_tensor(learned),
            deviations=torch.as_tensor(deviations),
            persistence=first.new_tensor(curvature.objective.persistence),
        )
        found.keep(curvature.information, draws)
        return found

    def keep(self, information: Information, draws: Draws) -> None:
        arrays = {
            "information": information.packed(),
            "draws": draws.deviations,
            "is_open": draws.is_open,
            "log_evidence": draws.log_evidence,
        }
        for name, values in arrays.items():
            setattr(self, name, torch.as_tensor(np.array(values), device=self.learned.device))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"notes": self.notes, "is_tracked": self.is_tracked}

    def new_member(self, context: FitContext[Physics]) -> PhysicalMember:
        likelihood = self.likelihood(context)
        points = self.points(likelihood.point, self.curvature(likelihood))
        return PhysicalMember.of(likelihood, points, context.states)

    def live_member(self, context: FitContext[Physics]) -> PhysicalMember:
        raise ValueError(
            "The filter of a Physics has no gradient. For the value, call this under "
            "torch.no_grad(); to learn its parameters, use fit."
        )

    def likelihood(self, context: FitContext[Physics]) -> PhysicalLikelihood:
        """The likelihood of the training record, on a frozen copy of the model."""
        return context.cached("likelihood", partial(self._new_likelihood, context))

    def _new_likelihood(self, context: FitContext[Physics]) -> PhysicalLikelihood:
        model = deepcopy(context.model).eval()
        likelihood = PhysicalLikelihood(model, context.record, self.first_states)
        likelihood.persistence = 1.0 if self.persistence is None else float(self.persistence)
        for parameter in likelihood.model.parameters():
            parameter.requires_grad = False
        if len(likelihood.point) != len(self.learned):
            raise ValueError("The model has other trainable parameters than in the fit. Fit again.")
        return likelihood

    def curvature(self, likelihood: PhysicalLikelihood) -> Curvature:
        point, learned = likelihood.point, as_array(self.learned)
        objective = likelihood.objective().restricted(point, learned)
        information = Information.of_matrix(as_array(self.information), objective.variables)
        return Curvature(objective, point[learned], information)

    def stored_draws(
        self, likelihood: PhysicalLikelihood, curvature: Curvature, rng: np.random.Generator
    ) -> Draws:
        assert self.draws is not None
        return Draws(as_array(self.draws), as_array(self.is_open), float(self.log_evidence))

    def uncertainty(self, context: FitContext[Physics]) -> tuple[Curvature, Draws]:
        """The curvature at the optimum, and the posterior draws of the learned variables."""

        def found() -> tuple[Curvature, Draws]:
            likelihood, rng = self.likelihood(context), np.random.default_rng(0)
            curvature = self.curvature(likelihood)
            draws = self.stored_draws(likelihood, curvature, rng)
            return curvature, _as_gaussian(curvature, draws, rng) if self.is_tracked else draws

        return context.cached("uncertainty", found)

    def points(self, optimum: Array, curvature: Curvature) -> Array:
        """(1 + `PATHS`, p): the best fit, with the noise that new data has, and then the draws."""
        center = optimum.copy()
        center[as_array(self.learned)] += curvature.noise_shift
        return center + np.pad(as_array(self.deviations), ((1, 0), (0, 0)))

    def estimates(self, context: FitContext[Physics]) -> Estimates:
        likelihood = self.likelihood(context)
        found = likelihood.run(likelihood.point[None], integration=likelihood.unbudgeted())
        curvature, draws = self.uncertainty(context)
        fixed = self._fixed(likelihood)
        if self.is_tracked:
            return Estimates(curvature, draws, np.nan, self.notes, fixed)
        notes = self.notes + draws.notes
        if growing := likelihood.outputs_with_growing_errors(found):
            names = numbered(likelihood.record.schema.outputs.names, "y", len(likelihood.y_scale))
            notes += (
                f"The errors of {', '.join(names[i] for i in growing)} grow with the level, so "
                "these standard errors are wrong. Make the noise a function, such as noise=lambda "
                "x, u, p: p.floor**2 + (p.cv * x[..., 0]) ** 2, or fit the log of y.",
            )
        if likelihood.has_correlated_residuals(found):
            remedy = advice_for("physics", likelihood.model).richer_model
            notes += (
                "The residuals are autocorrelated, so the equations miss something and these "
                f"standard errors are too small: {remedy}.",
            )
        return Estimates(curvature, draws, -float(found.losses.sum()), notes, fixed)

    def _fixed(self, likelihood: PhysicalLikelihood) -> dict[str, float]:
        """The parameters that were not learned, by name."""
        variables = likelihood.variables
        kept = ~as_array(self.learned) & variables.block("parameter", "variance parameter")
        values = variables.bounds.values(likelihood.point)
        return dict(zip(variables.names[kept].tolist(), values[kept].tolist(), strict=True))

    def unknown_terms(
        self, context: FitContext[Physics], points: Callable[[], Tensor]
    ) -> Prediction:
        if not context.model.terms:
            return super().unknown_terms(context, points)
        z, (curvature, _) = points(), self.uncertainty(context)
        parts = _terms_at(frozen(context.model), curvature, z.reshape(-1, z.shape[-1]))
        found = GaussianMixture(parts.map(lambda v: v.unflatten(0, z.shape[:-1] or (1,))))
        found.names = context.model.unknown_names
        return found


def _terms_at(model: Physics, curvature: Curvature, z: Tensor) -> Normal:
    """The unknown terms (n, 1, terms) at z (n, d)."""
    moments = []
    for name, term in zip(model.unknown_names, model.terms, strict=True):
        features = term.whitener() @ term.cross(z)
        variance = (term.variance(z) - features.square().sum(0)).clamp_min(0)
        if curvature.weights_of(name).any():
            covariance = z.new_tensor(curvature.inflation * curvature.of_weights(name))
            variance = variance + (features * (covariance @ features)).sum(0)
        moments.append(torch.stack([term.weights @ features, variance]))
    return Normal(*torch.stack(moments, -1)[:, :, None])


def _as_gaussian(curvature: Curvature, draws: Draws, rng: np.random.Generator) -> Draws:
    """`Online` keeps a Gaussian over the variables that it can tell."""
    white = whitened(rng.standard_normal((DRAWS // 2, len(curvature.point))))
    gaussian = curvature.inflation**0.5 * curvature.covariance.coloured(np.vstack([white, -white]))
    is_told = curvature.is_resolved & ~curvature.variables.is_noise
    return Draws(np.where(is_told, gaussian, draws.deviations), draws.is_open & ~is_told, np.nan)
