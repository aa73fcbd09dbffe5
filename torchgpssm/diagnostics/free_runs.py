"""Whether a model can simulate its own training record, and inputs between those of the record."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgpssm.arguments import make_generator
from torchgpssm.data.record import Record, column_moments
from torchgpssm.prediction.gp_member import GPMember

_PATHS = 32
# Under the exact prior a path's cost grows with the cube of its length.
_ROWS, _EXACT_ROWS, _EXPERIMENTS = 2000, 100, 16
# Paths that knew nothing but y's mean and spread would have an error of √2, as a right model's do
# on a long record with no input. A fifth more is beyond chance; twice as much has left the data.
_POOR_RUN, _LEAVES_THE_DATA = 1.2 * 2**0.5, 2 * 2**0.5
# A model that knows the plant is no less sure between its inputs than at them, but for chance.
_MOST_SCATTER = 2.0


class FreeRun(NamedTuple):
    """Of sampled paths, as root mean squares over y's standard deviation.

    Attributes:
        error: from y, under the training inputs.
        scatter: about their own mean, under a blend of each of those inputs with a distant one.
    """

    error: float
    scatter: float

    @property
    def is_poor(self) -> bool:
        return self.error > _POOR_RUN or self.scatter > _MOST_SCATTER * self.error

    @property
    def score(self) -> float:
        """Lower is better."""
        return self.error + self.scatter

    @property
    def warnings(self) -> list[str]:
        if max(self) <= _LEAVES_THE_DATA:
            return []
        evidence = f"under the training inputs they miss y by {self.error:.2g}"
        if self.error <= _LEAVES_THE_DATA:
            evidence = f"under inputs between those of training they scatter by {self.scatter:.2g}"
        return [
            f"Sampled paths of this model leave the data: {evidence} of y's standard deviations. "
            "Long forecasts will be wide, or will run away. Try another seed, fewer states or a "
            "mean whose dynamics are stable; or use identify."
        ]


@torch.no_grad()
def free_run(member: GPMember) -> FreeRun:
    """Each path has its own draw of f and its process noise, and starts at a smoothed state."""
    most = _EXACT_ROWS if member.f.is_exact else _ROWS
    record = member.record.delayed(member.model.input_delays).rows(0, most)
    generator, errors, scatters = make_generator(0, record.y.device), [], []
    draws = torch.arange(_PATHS, device=record.y.device) % len(member.states)
    blended = _blended(record).split(list(record.lengths))
    parts = zip(record.offsets, record.experiments(), blended, strict=True)
    for offset, part, between in [*parts][:_EXPERIMENTS]:
        first, smoothed = member.states[draws, offset], member.states[0, offset:][: len(part)]
        x = member.stepper(_PATHS, generator).run(first, part.u[:-1, None])
        errors.append(_squared_errors(member, x, part, smoothed))
        if member.model.input_dim:
            x = member.stepper(_PATHS, generator).run(first, between[:-1, None])
            scatters.append(_variances(member, x, between))
    return FreeRun(_root_mean(errors), _root_mean(scatters))


def _blended(record: Record) -> Tensor:
    """(T, U). A category has nothing between its values, and stays as it is."""
    # At the golden ratio no period of the input lines up with the shift.
    blended = (record.u + record.u.roll(int(0.382 * len(record)), 0)) / 2
    flags = record.schema.inputs.are_categories
    return record.u.where(record.observed.new_tensor(flags), blended) if flags else blended


def _squared_errors(member: GPMember, x: Tensor, record: Record, smoothed: Tensor) -> Tensor:
    """Of paths x (T, K, D), for each value of y."""
    if (y := _outputs(member, x, record.u)) is None:
        return ((x - smoothed[:, None]) / column_moments(member.states[0])[1]).square().mean(1)
    return (y - (record.y / member.y.scale)[:, None]).square().mean(1)[record.observed]


def _variances(member: GPMember, x: Tensor, u: Tensor) -> Tensor:
    y = _outputs(member, x, u)
    return (x / column_moments(member.states[0])[1] if y is None else y).var(1)


def _outputs(member: GPMember, x: Tensor, u: Tensor) -> Tensor | None:
    """Over y's spread. None if the likelihood has no mean or refuses x; the states then count."""
    try:
        return member.bounded(member.noise_free(x, u[:, None])) / member.y.scale
    except ValueError:
        return None


def _root_mean(squares: list[Tensor]) -> float:
    if not squares:
        return 0.0
    mean = torch.cat([part.flatten() for part in squares]).mean()
    return float(mean.sqrt().nan_to_num(torch.inf, torch.inf))
