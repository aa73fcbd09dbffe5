"""Look-up tables for users' functions."""

from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.overrides import handle_torch_function, has_torch_function_unary


def interp(x: Tensor, knots: Any, values: Any) -> Tensor:
    """As `numpy.interp`: linear between the knots, and constant beyond the first and the last.

    It can be traced and exported, and has gradients in x and in the values.

    Args:
        x: of any shape, which the result has too.
        knots: (n,) increasing.
        values: (n,) the table at the knots.
    """
    x = torch.as_tensor(x, dtype=torch.float64) if not isinstance(x, Tensor) else x
    x = x if x.is_floating_point() else x.double()
    knots, values = (_like(table, x) for table in (knots, values))
    if knots.ndim != 1 or len(knots) < 2 or values.shape != knots.shape:
        raise ValueError(
            f"interp got knots of shape {tuple(knots.shape)} and values of shape "
            f"{tuple(values.shape)}. Give two or more knots in one axis, and a value for each."
        )
    widths = knots.diff()
    if not (knots.is_meta or torch.compiler.is_compiling() or debug_unwrap(knots) is not knots):
        require_increasing(widths)
    # Under `vmap`, only a copy is contiguous in memory.
    i = torch.searchsorted(knots[1:-1].clone(), x.detach().clone().contiguous(), right=True)
    share = ((x - knots[i]) / widths[i]).clamp(0.0, 1.0)
    # Knots that are learned may cross in a trial, where nothing can raise.
    return torch.lerp(values[i], values[1:][i], share).where((widths > 0).all(), torch.nan)


def require_increasing(widths: Tensor) -> None:
    """A recorder sees this as one call, by its name, and so takes it for no branch."""
    if has_torch_function_unary(widths):
        handle_torch_function(require_increasing, (widths,), widths)
    elif not (widths > 0).all():
        raise ValueError(
            "interp's knots must increase. Sort them, with their values, and drop any repeats."
        )


def _like(table: Any, x: Tensor) -> Tensor:
    if isinstance(table, Tensor):
        return table.to(x.device, x.dtype)
    if isinstance(table, (list, tuple)) and any(isinstance(entry, Tensor) for entry in table):
        return torch.stack([_like(entry, x) for entry in table])
    # A pandas column has no memory that torch could share.
    listed = table.tolist() if hasattr(table, "tolist") else table
    return torch.tensor(listed, dtype=x.dtype, device=x.device)
