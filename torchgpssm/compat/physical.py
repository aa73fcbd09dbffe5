"""A physical fit of format 4, which has a Gaussian and no draws."""

import numpy as np

from torchgpssm.direct.curvature import Curvature
from torchgpssm.direct.draws import Draws, draw
from torchgpssm.fits.physical import PhysicalFit
from torchgpssm.physics.likelihood import PhysicalLikelihood


class PhysicalFitOfFormat4(PhysicalFit):
    """It is given draws when they are needed. Once `Online` has stored some, it is as any other."""

    kind = "physical, format 4"

    def curvature(self, likelihood: PhysicalLikelihood) -> Curvature:
        """The errors allow for a GP as large as the derivative, and `Online`'s units follow."""
        curvature = super().curvature(likelihood)
        if self.draws is not None:
            return curvature
        widening, model = np.zeros(len(curvature.point)), likelihood.model
        for name in curvature.found_terms:
            term = model.terms[model.unknown_names.index(name)]
            share = float(term.variance(term.points).mean() / term.unit**2)
            widening[curvature.weights_of(name)] = 1 - min(share, 1.0)
        curvature.information = curvature.information.plus_diagonal(-widening)
        curvature.covariance = curvature.information.inverse(curvature.is_resolved)
        return curvature

    def stored_draws(
        self, likelihood: PhysicalLikelihood, curvature: Curvature, rng: np.random.Generator
    ) -> Draws:
        if self.draws is not None:
            return super().stored_draws(likelihood, curvature, rng)
        likelihood.tried(likelihood.point)
        return draw(curvature, rng)


def physical_fit(arguments: dict[str, object]) -> PhysicalFit:
    """From the `arguments()` of one of any format."""
    has_draws = arguments.get("draws") is not None
    return (PhysicalFit if has_draws else PhysicalFitOfFormat4)(**arguments)  # type: ignore[arg-type]
