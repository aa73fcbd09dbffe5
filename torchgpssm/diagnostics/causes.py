"""Why a fit is poor: a start that found nothing, too few inducing points, or too few states."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.diagnostics.advice import advice_for
from torchgpssm.model.description import describe
from torchgpssm.model.inducing import cover
from torchgpssm.prediction.filtering import one_step, passes
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.prediction.member import Filtering, Member
from torchgpssm.prediction.mixture import Mixture
from torchgpssm.prediction.prediction import finite_variance

_ROWS, _PARTICLES, _MOST_POINTS = 2000, 500, 400
# Bands that are wider by a tenth, and the nats gained by explaining a twentieth of y's variance.
_CLEARLY_WIDER, _NOTHING = 1.1, 0.025


def cause_of_misfit(member: Member, gain: float, is_coloured: bool, made_by: str) -> str | None:
    """The first that holds, since each would also show as those after it.

    Args:
        gain: what one-step predictions gain from the dynamics, in nats for each value of y.
    """
    if made_by == "fit" and isinstance(member, GPMember):
        if gain < _NOTHING:
            return (
                "The model predicts y no better than one with no dynamics. Unless y is noise, "
                "the start found nothing: try another seed, or give fit an initial_trajectory."
            )
        if (factor := widening_by_sparsity(member)) > _CLEARLY_WIDER:
            return (
                f"There are too few inducing points: what they miss of f passes for noise, and "
                f"widens one-step bands {factor:.2f} times. Raise inducing_points, or give a mean."
            )
    if is_coloured:
        remedy = advice_for(made_by, member.model).richer_model
        return f"The model leaves dynamics unexplained: {remedy}."
    return None


@torch.no_grad()
def widening_by_sparsity(member: GPMember) -> float:
    """One-step bands over those with four times the inducing points, for the worst output."""
    model, points = member.model, member.model.inducing_points
    if points is None or (count := min(4 * len(points), _MOST_POINTS)) <= len(points):
        return 1.0
    z, following = member.record.delayed(model.input_delays).pairs(member.states[:1])
    if z.shape[1] <= len(points):
        return 1.0
    method = (
        "particle"
        if describe(model.likelihood).gaussian_slope(model.state_dim) is None
        else "gaussian"
    )

    def log_variances(points: Tensor) -> Tensor:
        f = member.backend.prior_of(member.f.basis.gp, points).condition(z, following)
        mixture = Mixture({replace(member, markov=replace(member.markov, f=f)): 1.0})
        how = Filtering(method, _PARTICLES, make_generator(0, z.device))
        done = passes(mixture, member.record.rows(0, _ROWS), how, None)
        variances = [finite_variance(one_step(mixture, piece)) for piece in done]
        return torch.cat(variances).log().mean(0)

    return float((log_variances(points) - log_variances(cover(z, count))).max().div(2).exp())
