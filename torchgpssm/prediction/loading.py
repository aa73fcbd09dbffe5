"""From a saved file back to a posterior."""

import os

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
    members: list[Posterior] = []
    for saved in archive.read(path, "posterior")["members"]:
        built = archive.restore_model(saved["model"], None if members else model)
        parts = (saved[name] for name in ("trajectories", "update_rate", "history", "chains"))
        posterior = Posterior(built, Record(**saved["record"]), *parts)
        posterior.report, posterior.filter_method = saved["report"], saved["filter_method"]
        members.append(posterior)
    members[0].others.extend(members[1:])
    return members[0].to(device or members[0].model._like.device)
