"""From a saved file back to a posterior."""

import os
from typing import Any

import torch

from torchgpssm.model.gpssm import GPSSM
from torchgpssm.prediction import archive
from torchgpssm.prediction.posterior import Posterior
from torchgpssm.record import Record


def load(
    path: str | os.PathLike[str],
    model: GPSSM | None = None,
    *,
    device: torch.device | str | None = None,
) -> Posterior:
    """Read what `Posterior.save` wrote, without running any code from the file.

    Args:
        model: needed only if the saved model has a part of your own. Build it as you did for the
            fit; it receives the saved values, unless its structure differs.
        device: where to put the result; None is the device of `model`, or the CPU.
    """
    contents = archive.read(path, "posterior")
    posterior = _pool(contents["members"], model)
    for saved in contents["long_range"]:
        pool = _pool(saved["members"], None)
        pool.handover, pool.share = saved["handover"], saved["share"]
        posterior.long_range.append(pool)
    return posterior.to(device or posterior.model._like.device)


def _pool(contents: list[dict[str, Any]], model: GPSSM | None) -> Posterior:
    members: list[Posterior] = []
    for saved in contents:
        built = archive.restore_model(saved["model"], None if members else model)
        parts = (saved[name] for name in ("trajectories", "update_rate", "history", "chains"))
        posterior = Posterior(built, Record(**saved["record"]), *parts)
        posterior.report, posterior.filter_method = saved["report"], saved["filter_method"]
        members.append(posterior)
    members[0].others.extend(members[1:])
    return members[0]
