"""From a saved file back to a posterior."""

import os
import sys
from importlib import import_module
from typing import Any

import torch

from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.workings import Workings
from torchgpssm.modes import guarded
from torchgpssm.posterior.pool import Pool
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.storage import archive, models

# Pickles name each class by the module that it was in.
for _old, _new in {
    "posterior": "posterior.posterior",
    "pool": "posterior.pool",
    "linear": "control.linear",
    "summary": "diagnostics.summary",
    "validation": "diagnostics.validation",
}.items():
    sys.modules[f"torchgpssm.prediction.{_old}"] = import_module(f"torchgpssm.{_new}")

_PARTS = ("trajectories", "update_rate", "history", "chains", "weight_draws", "feedthrough_draws")


@guarded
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
        Pool.around(posterior).long_range.append(pool)
    if contents["widths"] is not None:
        Pool.around(posterior).widths = contents["widths"]
    return posterior.to(device or Workings(posterior.model).like.device)


def _pool(contents: list[dict[str, Any]], model: GPSSM | None) -> Posterior:
    members: list[Posterior] = []
    for saved in contents:
        built = models.restore_model(saved["model"], None if members else model)
        posterior = Posterior(
            built, archive.restore_record(saved["record"]), *(saved[k] for k in _PARTS)
        )
        posterior.report, posterior.filter_method = saved["report"], saved["filter_method"]
        members.append(posterior)
    return Pool.around(members[0], members[1:]) if members[1:] else members[0]
