"""Inducing points, and how they are spread over the inputs that a trajectory visits."""

import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.data.arrays import as_points
from torchgpssm.data.record import column_moments
from torchgpssm.data.tables import Data
from torchgpssm.model.noise import DataInitialised


class InducingPoints(DataInitialised):
    """Points (M, d) that stay where the user put them, or a count that follows the states."""

    points: Tensor

    def __init__(self, given: Data, width: int) -> None:
        super().__init__()
        self.movable = is_count(given)
        self.register_buffer("points", checked_points(given, width))
        self.is_set = not self.movable

    @torch.no_grad()
    def follow(self, z: Tensor) -> None:
        """Move to cover z (..., d), unless the user placed the points."""
        if self.movable and z.numel():
            self.points.copy_(cover(z, len(self.points)))
            self.is_set = True


def is_count(given: Data) -> bool:
    return getattr(given, "ndim", 0) == 0 and not isinstance(given, (list, tuple))


def checked_points(given: Data, width: int) -> Tensor:
    """A float64 copy (M, width) of the points given, or zeros for a count."""
    like = torch.zeros(
        (), dtype=torch.float64, device=given.device if torch.is_tensor(given) else None
    )
    if is_count(given):
        return like.new_zeros(whole_number(given, "inducing_points", 1), width)
    points = as_points(given, "inducing_points", width, like)
    if points.ndim != 2 or len(points) == 0:
        raise ValueError(
            f"inducing_points has shape {tuple(points.shape)}. Give a count or (M, {width}) points."
        )
    whole_number(len(points), "inducing_points", 1)
    return points.detach().clone()


def cover(z: Tensor, count: int) -> Tensor:
    """(count, d) of the points z (..., d), each the farthest from those chosen before it."""
    z = z.reshape(-1, z.shape[-1])
    if len(z) > 4096:
        # A stride would alias with a periodic input; the golden ratio does not.
        steps = torch.arange(4096, dtype=torch.float64, device=z.device) * 0.6180339887498949
        z = z[(steps.frac() * len(z)).long()]
    return z[spread_out(z, count)]


def spread_out(z: Tensor, count: int) -> Tensor:
    """(count,) the places of such points among all of z (n, d), whatever their order is."""
    center, scale = column_moments(z)
    scaled = (z - center) / scale
    chosen = [scaled.square().sum(-1).argmin(0, keepdim=True)]
    distance = torch.full_like(z[:, 0], torch.inf)
    for _ in range(count - 1):
        distance = torch.minimum(distance, (scaled - scaled[chosen[-1]]).square().sum(-1))
        chosen.append(distance.argmax(0, keepdim=True))
    return torch.cat(chosen)
