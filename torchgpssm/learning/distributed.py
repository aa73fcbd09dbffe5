"""Sharing a fit among the ranks of `torch.distributed`.

Every rank holds the whole record and the same states and parameters. Each works on its own stretch
of time, and sums are all-reduced, so all ranks take the same LBFGS step.
"""

import hashlib

import torch
import torch.distributed as dist
from torch import Tensor

from torchgpssm.model.base import like_of
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.ranks import ALONE, RankGroup


class RankShare(RankGroup):
    """This process's share in the default process group."""

    def __init__(self, device: torch.device) -> None:
        self.rank, self.size, self.device = dist.get_rank(), dist.get_world_size(), device

    def total(self, part: Tensor) -> Tensor:
        whole = part.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(whole)
        return whole + (part - part.detach()) if part.requires_grad else whole

    def agree(self, value: Tensor) -> Tensor:
        first = value.detach().to(self.device, copy=True).contiguous()
        dist.broadcast(first, 0)
        return first.to(value.device)


def find_share(model: GPSSM, distributed: bool | None) -> RankGroup:
    """Join the other ranks if asked to, or by default if there are any."""
    present = dist.is_available() and (dist.is_initialized() or dist.is_torchelastic_launched())
    if distributed and not present:
        raise ValueError(
            "distributed=True needs other ranks. Start with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    if distributed is False or not present:
        return ALONE
    device = like_of(model).device
    if not dist.is_initialized():
        # The group outlives this fit, and a later one may be on the CPU.
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    if dist.get_world_size() == 1:
        return ALONE
    if model.inducing is None:
        raise ValueError(
            "Only the sparse prior can be shared among ranks. Give GPSSM inducing_points, or pass "
            "distributed=False for a separate fit on each rank."
        )
    return RankShare(device)


def require_same(share: RankGroup, task: str, device: torch.device) -> None:
    """Fail on every rank if any was given another task."""
    mine = torch.tensor(list(hashlib.sha256(task.encode()).digest()), device=device)
    if share.total((share.agree(mine) != mine).sum()) > 0:
        raise ValueError(
            "The ranks were given different data, settings or checkpoints. Pass the whole of y "
            "and u to every rank, and a checkpoint that all can read; or pass distributed=False."
        )
