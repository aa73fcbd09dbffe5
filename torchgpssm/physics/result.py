"""What a fit of a physical model leaves, besides the values in the model."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.array_types import Array, Flags
from torchgpssm.data.record import Record, numbered
from torchgpssm.direct.curvature import Curvature, whitened
from torchgpssm.direct.draws import DRAWS, Draws, draw, representatives
from torchgpssm.direct.estimates import Estimates
from torchgpssm.direct.information import Information
from torchgpssm.model.normal import Normal
from torchgpssm.physics.likelihood import PhysicalLikelihood, as_array
from torchgpssm.physics.model import Physics

# Draws of the parameters that predictions run side by side.
PATHS = 64
_DRAWN = ("draws", "is_open", "log_evidence")
_SINCE_FORMAT_5 = (*_DRAWN, "persistence")


class PhysicalFit(nn.Module):
    """Vectors are over the p variables of a `PhysicalLikelihood`, or the q that were learned.

    Attributes:
        first_states: a `PhysicalLikelihood`'s `local_values`.
        learned: (p,) True for those q.
        information: of those, as `Information.packed` gives it.
        draws, is_open, log_evidence: as in `Draws`. Format 4 has none, and they are drawn anew.
        deviations: (`PATHS`, p) for `points`. The best are at 0, PATHS / 2, 1, PATHS / 2 + 1, ….
        persistence: as an `Objective` has it.
        notes: what the search had to say.
        is_tracked: `Online` has moved it on, so the training record no longer speaks for it.
    """

    first_states: Tensor
    learned: Tensor
    information: Tensor
    deviations: Tensor
    draws: Tensor | None
    is_open: Tensor
    log_evidence: Tensor
    persistence: Tensor | None

    def __init__(self, notes: tuple[str, ...], is_tracked: bool, **buffers: Any) -> None:
        super().__init__()
        self.notes, self.is_tracked = tuple(notes), is_tracked
        for name, values in (dict.fromkeys(_SINCE_FORMAT_5) | buffers).items():
            self.register_buffer(
                name, torch.as_tensor(values) if isinstance(values, np.ndarray) else values
            )

    @staticmethod
    def of(
        curvature: Curvature, draws: Draws, learned: Flags, first: Tensor, notes: tuple[str, ...]
    ) -> PhysicalFit:
        chosen = representatives(draws.deviations, PATHS).reshape(-1, 2).T.flatten()
        deviations = np.zeros((PATHS, len(learned)))
        deviations[:, learned] = draws.deviations[chosen] - curvature.noise_shift
        found = PhysicalFit(
            notes + draws.notes, False, first_states=first, learned=learned, deviations=deviations
        )
        found.persistence = first.new_tensor(curvature.objective.persistence)
        found.keep(curvature.information, draws)
        return found

    def keep(self, information: Information, draws: Draws) -> None:
        arrays = (information.packed(), *draws[:3])
        for name, values in zip(("information", *_DRAWN), arrays, strict=True):
            self.register_buffer(
                name, torch.as_tensor(np.array(values), device=self.learned.device)
            )

    def contents(self) -> dict[str, Any]:
        return {"notes": self.notes, "is_tracked": self.is_tracked, **self._buffers}

    def likelihood(self, model: Physics, record: Record) -> PhysicalLikelihood:
        """Of a copy, so that later changes to the model do not reach it."""
        likelihood = PhysicalLikelihood(deepcopy(model).eval(), record, self.first_states)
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
        found = Curvature(objective, point[learned], information)
        if self.draws is None:
            _widen_as_in_format_4(found, likelihood)
        return found

    def points(self, optimum: Array, curvature: Curvature) -> Array:
        """(1 + `PATHS`, p): the best fit, with the noise that new data has, and then the draws."""
        center = optimum.copy()
        center[as_array(self.learned)] += curvature.noise_shift
        return center + np.pad(as_array(self.deviations), ((1, 0), (0, 0)))

    def estimates(self, likelihood: PhysicalLikelihood) -> Estimates:
        curvature, rng = self.curvature(likelihood), np.random.default_rng(0)
        found = likelihood.run(likelihood.point[None], integration=likelihood.unbudgeted())
        if self.draws is None:
            likelihood.tried(likelihood.point)
            draws = draw(curvature, rng)
        else:
            draws = Draws(as_array(self.draws), as_array(self.is_open), float(self.log_evidence))
        fixed = self._fixed(likelihood)
        if self.is_tracked:
            tracked = _as_gaussian(curvature, draws, rng)
            return Estimates(curvature, tracked, np.nan, self.notes, fixed)
        notes = self.notes + draws.notes
        if growing := likelihood.outputs_with_growing_errors(found):
            names = numbered(likelihood.record.schema.outputs.names, "y", len(likelihood.y_scale))
            notes += (
                f"The errors of {', '.join(names[i] for i in growing)} grow with the level, so "
                "these standard errors are wrong. Make the noise a function, such as noise=lambda "
                "x, u, p: p.floor**2 + (p.cv * x[..., 0]) ** 2, or fit the log of y.",
            )
        if likelihood.has_correlated_residuals(found):
            notes += (
                "The residuals follow their own past, so the equations miss something and these "
                "errors are too small. Allow for it with process_noise= or unknown=, and keep "
                "the model whose free run on held-out rows is best.",
            )
        return Estimates(curvature, draws, -float(found.losses.sum()), notes, fixed)

    def _fixed(self, likelihood: PhysicalLikelihood) -> dict[str, float]:
        """The parameters that were not learned, by name."""
        variables = likelihood.variables
        kept = ~as_array(self.learned) & variables.block("parameter", "variance parameter")
        values = variables.bounds.values(likelihood.point)
        return dict(zip(variables.names[kept].tolist(), values[kept].tolist(), strict=True))

    def unknown(self, model: Physics, curvature: Curvature, z: Tensor) -> Normal:
        """The terms (n, 1, terms) at z (n, d)."""
        moments = []
        for name, term in zip(model.unknown_names, model.terms, strict=True):
            features = term.whitener() @ term.cross(z)
            variance = (term.variance(z) - features.square().sum(0)).clamp_min(0)
            if curvature.weights_of(name).any():
                covariance = z.new_tensor(curvature.inflation * curvature.of_weights(name))
                variance = variance + (features * (covariance @ features)).sum(0)
            moments.append(torch.stack([term.weights @ features, variance]))
        return Normal(*torch.stack(moments, -1)[:, :, None])

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_buffers"] = dict.fromkeys(_SINCE_FORMAT_5) | state["_buffers"]
        super().__setstate__(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Format 4 has no draws, and the whole matrix of information."""
        if prefix + "information" in state:
            for name in ("information", *_SINCE_FORMAT_5):
                given = state.get(prefix + name)
                self._buffers[name] = (
                    None if given is None else given.to(self.learned.device, copy=True)
                )
        super()._load_from_state_dict(state, prefix, *rest)


def _as_gaussian(curvature: Curvature, draws: Draws, rng: np.random.Generator) -> Draws:
    """`Online` keeps a Gaussian over the variables that it can tell."""
    white = whitened(rng.standard_normal((DRAWS // 2, len(curvature.point))))
    gaussian = curvature.inflation**0.5 * curvature.covariance.coloured(np.vstack([white, -white]))
    is_told = curvature.is_resolved & ~curvature.variables.is_noise
    return Draws(np.where(is_told, gaussian, draws.deviations), draws.is_open & ~is_told, np.nan)


def _widen_as_in_format_4(curvature: Curvature, likelihood: PhysicalLikelihood) -> None:
    """There the errors allow for a GP as large as the derivative, and `Online`'s units follow."""
    widening, model = np.zeros(len(curvature.point)), likelihood.model
    for name in curvature.found_terms:
        term = model.terms[model.unknown_names.index(name)]
        share = float(term.variance(term.points).mean() / term.unit**2)
        widening[curvature.weights_of(name)] = 1 - min(share, 1.0)
    curvature.information = curvature.information.plus_diagonal(-widening)
    curvature.covariance = curvature.information.inverse(curvature.is_resolved)
