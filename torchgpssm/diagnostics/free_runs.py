"""Whether a model can simulate its own training record."""

import torch

from torchgpssm.arguments import make_generator
from torchgpssm.data.record import column_moments
from torchgpssm.prediction.gp_member import GPMember

_PATHS = 32
# Under the exact prior a path's cost grows with the cube of its length.
_ROWS, _EXACT_ROWS, _EXPERIMENTS = 2000, 100, 16
# Paths that knew nothing but y's mean and spread would have an error of √2, as a right model's do
# on a long record with no input. A fifth more is beyond chance; twice as much has left the data.
POOR_RUN, LEAVES_THE_DATA = 1.2 * 2**0.5, 2 * 2**0.5


@torch.no_grad()
def simulation_error(member: GPMember) -> float:
    """The RMS error of sampled paths under the training inputs, over y's spread.

    Each path has its own draw of f and its process noise, and starts from a smoothed first state.
    """
    most = _EXACT_ROWS if member.f.is_exact else _ROWS
    record = member.record.delayed(member.model.input_delays).rows(0, most)
    generator, squares = make_generator(0, record.y.device), []
    draws = torch.arange(_PATHS, device=record.y.device) % len(member.states)
    for offset, part in [*zip(record.offsets, record.experiments(), strict=True)][:_EXPERIMENTS]:
        stepper = member.stepper(_PATHS, generator)
        x = stepper.run(member.states[draws, offset], part.u[:-1, None])
        try:
            y = member.bounded(member.noise_free(x, part.u[:, None]))
            errors = ((y - part.y[:, None]) / member.y.scale).square().mean(1)[part.observed]
        except ValueError:
            # The likelihood has no mean, or refuses these paths. Their states are judged instead.
            smoothed = member.states[0, offset : offset + len(part), None]
            errors = ((x - smoothed) / column_moments(member.states[0])[1]).square().mean(1)
        squares.append(errors.flatten())
    return float(torch.cat(squares).mean().sqrt().nan_to_num(torch.inf, torch.inf))


def runaway_message(error: float) -> str:
    return (
        f"Sampled paths of this model leave the data: under the training inputs they miss y by "
        f"{error:.2g} of its standard deviations. Long forecasts will be wide, or will run away. "
        "Give the model a stable mean, fewer states or another seed, or try identify."
    )
