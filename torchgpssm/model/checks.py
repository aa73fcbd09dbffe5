"""Checks that a model's parts fit each other and the data."""

from collections.abc import Callable
from typing import cast

import torch
from gpytorch.kernels import Kernel, LCMKernel, MultitaskKernel, RBFKernel, ScaleKernel
from torch import Tensor, distributions, nn

from torchgpssm.data.record import Record, join
from torchgpssm.errors import warn
from torchgpssm.linalg import evenly_spaced
from torchgpssm.model.affine import Affine
from torchgpssm.model.description import describe
from torchgpssm.model.kernels import PRIMITIVES, has_moving_grid
from torchgpssm.model.observation import (
    observation_log_prob,
    output_distribution,
    splits_by_channel,
)
from torchgpssm.model.user_functions import is_from_gpytorch, mixes_rows, mixing_message


def check_parts(
    kernel: Kernel, mean: object, likelihood: object, state_dim: int, input_dim: int
) -> None:
    """Refuse a kernel, mean or likelihood of the wrong kind or size."""
    width = state_dim + input_dim
    check_kernel(kernel, state_dim, width)
    if not callable(mean):
        raise TypeError(f"mean must be a GPyTorch mean, a module of z or None, got {mean!r}.")
    check_likelihood(likelihood)
    described = describe(cast(nn.Module, likelihood))
    for name, part in (("mean", mean), ("The likelihood's function", described.function)):
        if isinstance(part, Affine) and part.input_size != width:
            raise ValueError(
                f"{name} takes {part.input_size} values, but [x, u] has {width}. "
                f"Use Affine({width}, {part.output_size})."
            )
    located = described.located
    if located is not None and described.shows_states and located.output_dim > state_dim:
        raise ValueError(
            f"likelihood observes {located.output_dim} states, but state_dim is {state_dim}. "
            f"Raise state_dim, or give it a function such as Affine({width}, output_dim)."
        )


def check_likelihood(likelihood: object) -> None:
    if not isinstance(likelihood, nn.Module) or is_from_gpytorch(likelihood):
        raise TypeError(
            "likelihood must be an nn.Module from (x, u) to a distribution, got a "
            f"{type(likelihood).__name__}. Use torchgpssm.GaussianLikelihood(function)."
        )


def check_kernel(kernel: Kernel, state_dim: int, width: int) -> None:
    """For a function from `width` columns to `state_dim` values."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an instance of a GPyTorch kernel, got {kernel!r}.")
    _check_columns(kernel, width)
    _check_grids(kernel)
    tasks = outputs_per_input(kernel, torch.zeros(()), width)
    batches = [(), (1,)] if tasks > 1 else [(), (1,), (state_dim,)]
    if tuple(kernel.batch_shape) not in batches or tasks not in (1, state_dim):
        raise ValueError(
            f"kernel has batch_shape {tuple(kernel.batch_shape)} and {tasks} tasks. Give it "
            f"batch_shape=({state_dim},), or {state_dim} tasks, or neither."
        )


def _check_columns(kernel: Kernel, width: int, as_factor: bool = False) -> None:
    """Follow the standard kernels only: a user's own may change the width, as a deep one does.

    `as_factor` is as in `kernels.bind`.
    """
    if not is_from_gpytorch(kernel):
        return
    dims, name = None if as_factor else kernel.active_dims, type(kernel).__name__
    if dims is not None and not all(-width <= dim < width for dim in dims.reshape(-1).tolist()):
        raise ValueError(
            f"kernel {name} has active_dims {dims.tolist()}, but z = [x, u] has {width} columns. "
            "Count from 0, and set input_dim."
        )
    seen = width if dims is None else dims.numel()
    if kernel.ard_num_dims not in (None, 1, seen):
        ignored = as_factor and kernel.active_dims is not None
        raise ValueError(
            f"kernel {name} has ard_num_dims={kernel.ard_num_dims} but sees {seen} columns of "
            f"z = [x, u]. Set ard_num_dims={seen}"
            + (", or give its active_dims to the kernel around it." if ignored else ".")
        )
    for part in (*getattr(kernel, "kernels", ()), *getattr(kernel, "covar_module_list", ())):
        _check_columns(part, seen, isinstance(kernel, LCMKernel))
    if isinstance(kernel, (ScaleKernel, MultitaskKernel)):
        inner = getattr(kernel, "base_kernel", None) or kernel.data_covar_module
        _check_columns(inner, seen, as_factor=True)


def _check_grids(kernel: Kernel) -> None:
    for grid in filter(has_moving_grid, kernel.modules()):
        fault = "A GridInterpolationKernel with no grid_bounds moves its grid with each batch"
        # In several columns the grid stands for a product over them, which only an RBF is itself.
        if grid.num_dims > 1 and type(grid.base_kernel) is not RBFKernel:
            raise ValueError(f"{fault}. Give it grid_bounds, or use its base kernel.")
        warn(f"{fault}, so its base kernel is evaluated in its place. Give it grid_bounds.")


def outputs_per_input(kernel: Kernel, like: Tensor, width: int) -> int:
    """1, or the number of tasks of a multitask kernel."""
    if type(kernel) is ScaleKernel and type(kernel.base_kernel) in PRIMITIVES:
        return 1  # Every evaluation of an M-step asks, and this is the usual kernel.
    point = like.new_zeros(1, width)
    return kernel.num_outputs_per_input(point, point)


def check_dtype(dtype: torch.dtype, sparse: bool) -> None:
    if dtype != torch.float64 and not (sparse and dtype == torch.float32):
        raise ValueError(
            f"The model is {dtype}, which is too coarse for its Cholesky factors. Call "
            "model.double(), or use float32 with the sparse prior (inducing_points=...)."
        )


@torch.no_grad()
def example_output(
    likelihood: nn.Module, state: Tensor, input_dim: int
) -> distributions.Distribution:
    """The likelihood at a few copies of `state` (D,), shaped so that wrong indexing shows."""
    x = state.expand(len(state) + 1, len(state) + 2, -1).clone()
    return output_distribution(likelihood, x, state.new_ones(input_dim))


def check_functions(
    mean: Callable[[Tensor], Tensor], likelihood: nn.Module, state_dim: int, record: Record
) -> None:
    """Refuse a user's function that is too long, and warn of one whose rows affect each other."""
    rows = evenly_spaced(len(record), 4, record.y)
    # The rows must differ even if the inputs do not.
    x = torch.linspace(1, 0.5, len(rows), dtype=record.y.dtype, device=rows.device)
    z = join(x[:, None].expand(-1, state_dim), record.u[rows])

    def log_density(z: Tensor) -> Tensor:
        x, u, y = z[:, :state_dim], z[:, state_dim:], record.y[:1].expand(len(z), -1)
        return observation_log_prob(likelihood, x, u, y, y == y)

    for name, function in (("The mean", mean), ("The likelihood", log_density)):
        if mixes_rows(function, z, name):
            warn(f"{mixing_message(name)} Until then the fit is wrong.")


def check_outputs(example: distributions.Distribution, record: Record) -> None:
    """Refuse outputs that the likelihood gives no density for."""
    if record.y.is_meta:
        return
    if not splits_by_channel(example):
        partial = record.observed.any(-1) & ~record.observed.all(-1)
        if partial.any():
            raise ValueError(
                f"y is partly missing at row {int(partial.nonzero()[0])}, and a "
                f"{type(example).__name__} has no density for some channels alone. "
                "Set the whole row to NaN."
            )
    elif type(example) is distributions.Poisson:
        bad = (record.observed & ~example.support.check(record.y)).nonzero()
        if len(bad):
            row, column = bad[0].tolist()
            raise ValueError(
                f"y is {float(record.y[row, column])} at row {row}, column {column}. "
                "A Poisson likelihood needs counts: whole numbers from 0."
            )
