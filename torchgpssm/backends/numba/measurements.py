"""A proposal's data as the arrays that the compiled loops read."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchgpssm.backends.tapes import tape_or_none, trace_log_density
from torchgpssm.compiled.proposals import Measurements
from torchgpssm.compiled.tape import NO_TAPE
from torchgpssm.host import as_array
from torchgpssm.smc.proposals import Bootstrap, Proposal


def measurement_arrays(proposal: Proposal, rows: int, state_dim: int) -> Measurements:
    """Its `rows` rows as the compiled loops take them."""
    if isinstance(proposal, Bootstrap):
        u, y, observed = (part.reshape(rows, part.shape[-1]) for part in proposal.data)
        return Measurements(
            np.zeros((rows, 0, state_dim)),
            np.zeros((rows, 0)),
            np.zeros(rows),
            as_array(torch.cat([u, y, observed], 1)),
            tape_or_none(trace_log_density, proposal.likelihood, state_dim, u, y),
        )
    return Measurements(
        as_array(proposal.rows).reshape(rows, -1, state_dim),
        as_array(proposal.values).reshape(rows, -1),
        as_array(proposal.constant).reshape(rows),
        np.zeros((rows, 0)),
        NO_TAPE,
    )


def untraced_weights(
    proposal: Proposal, arrays: Measurements
) -> Callable[[int, Tensor], Tensor] | None:
    """The weighing that the compiled loops leave to their caller, if any."""
    is_traced = len(arrays.log_density.outputs) > 0
    return proposal.weigh if isinstance(proposal, Bootstrap) and not is_traced else None
