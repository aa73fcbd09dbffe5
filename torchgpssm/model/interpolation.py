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
    knots, values = (_as_tensor(table, x) for table in (knots, values))
    if knots.ndim != 1 or len(knots) < 2 or values.shape != knots.shape:
        raise ValueError(
            f"interp got knots of shape {tuple(knots.shape)} and values of shape "
            f"{tuple(values.shape)}. Give two or more knots in one axis, and a value for each."
        )
    # Reading knots that are on a GPU would wait for it at every call. If they cross, all is NaN.
    if _is_readable(knots):
        require_increasing(knots.diff())
    if _is_readable(values):
        require_finite_table(values)
    knots, values = (_on_device_of(x, table) for table in (knots, values))
    widths = knots.diff()
    # Under `vmap`, only a copy is contiguous in memory.
    i = torch.searchsorted(knots[1:-1].clone(), x.detach().clone().contiguous(), right=True)
    share = ((x - knots[i]) / widths[i]).clamp(0.0, 1.0)
    # Knots that are learned may cross in a trial, where nothing can raise.
    return torch.lerp(values[i], values[1:][i], share).where((widths > 0).all(), torch.nan)


def require_increasing(widths: Tensor) -> None:
    """A recorder sees this as one call, by its name, and so takes it for no branch."""
    if has_torch_function_unary(widths):
        handle_torch_function(require_increasing, (widths,), widths)
    elif not ((widths > 0) & widths.isfinite()).all():
        raise ValueError(
            "interp's knots must be finite and increase. Sort them, with their values, and drop "
            "any repeats."
        )


def require_finite_table(values: Tensor) -> None:
    """A recorder sees this as one call too."""
    if has_torch_function_unary(values):
        handle_torch_function(require_finite_table, (values,), values)
    elif not values.isfinite().all():
        raise ValueError(
            "interp's values must be finite. Drop the knots at which they are NaN or infinite."
        )


def _is_readable(table: Tensor) -> bool:
    is_plain = not torch.compiler.is_compiling() and debug_unwrap(table) is table
    return is_plain and table.device.type == "cpu"


def _as_tensor(table: Any, x: Tensor) -> Tensor:
    """In the dtype of x. Plain numbers stay on the CPU."""
    if isinstance(table, Tensor):
        return table.to(x.dtype)
    if isinstance(table, (list, tuple)) and any(isinstance(entry, Tensor) for entry in table):
        return torch.stack([_on_device_of(x, _as_tensor(entry, x)) for entry in table])
    # A pandas column has no memory that torch could share.
    listed = table.tolist() if hasattr(table, "tolist") else table
    return torch.tensor(listed, dtype=x.dtype, device="cpu")


def _on_device_of(x: Tensor, table: Tensor) -> Tensor:
    if table.device == x.device:
        return table
    return table.to(x.device, non_blocking=table.device.type == "cpu")
