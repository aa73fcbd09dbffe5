"""The default mean: the level about which the states move."""

from typing import Any

import torch
from torch import Tensor

from torchgpssm.model.noise import DataInitialised


class Level(DataInitialised):
    """A constant for each state, which is not learned.

    It is zero, unless a fit's first states lie over half their spread from that: then their mean.
    """

    level: Tensor

    def __init__(self, state_dim: int) -> None:
        super().__init__()
        self.register_buffer("level", torch.zeros(state_dim, dtype=torch.float64))

    def forward(self, z: Tensor) -> Tensor:
        return self.level.expand(*z.shape[:-1], -1)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # What was saved with a zero mean has no level, and keeps none.
        state.setdefault(f"{prefix}level", torch.zeros_like(self.level))
        state.setdefault(f"{prefix}_extra_state", torch.tensor(True, device="cpu"))
        super()._load_from_state_dict(state, prefix, *rest)
