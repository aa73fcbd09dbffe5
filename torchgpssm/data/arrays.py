"""Users' arrays as tensors of the right shape: points, states, and the rows of a record."""

from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from torchgpssm.data.columns import Columns, matched
from torchgpssm.data.experiments import listed
from torchgpssm.data.record import Record, bridged
from torchgpssm.data.tables import Data, Table, numbers, read_table
from torchgpssm.errors import warn
from torchgpssm.graphs import require_in_graph

_MENDS = {
    "": "build the model with {1}={0}",
    "output_dim": "give the model a likelihood such as GaussianLikelihood(output_dim={0}); a "
    "Physics names its outputs in observe=",
}


def as_tensor(values: Data, name: str, like: Tensor, columns: Columns | None = None) -> Tensor:
    """With the dtype and device of `like`, and a frame's `columns` in order; NA becomes NaN."""
    series = hasattr(values, "to_frame") and len(values.shape) == 1
    if columns and columns.names and series and hasattr(values, "index"):
        # One row of a frame, such as its mean.
        by_name = {str(key): value for key, value in values.items()}
        values = by_name if by_name.keys() >= set(columns.names) else values
    table = read_table(values, name)
    if columns is not None:
        table = matched([table], columns)[0][0]
    tensor = numbers(table, like)
    if isinstance(values, dict) and all(np.ndim(value) == 0 for value in values.values()):
        return tensor[0]
    return tensor[:, 0] if series and tensor.shape[1] == 1 else tensor


def as_points(
    values: Data, name: str, width: int, like: Tensor, columns: Columns | None = None
) -> Tensor:
    """Finite points (..., width); (n,) is n points of width 1, or else one point."""
    if torch.compiler.is_compiling() and isinstance(values, Tensor):
        require_in_graph(values.isfinite(), f"{name} is not finite. Give finite values.")
        return with_width(values.to(like), name, width)
    points = with_width(as_tensor(values, name, like, columns), name, width)
    refuse(~points.isfinite(), name, "is not finite", "Give finite values.")
    return points


def with_width(points: Tensor, name: str, width: int) -> Tensor:
    if width == 1 and points.ndim <= 1:
        points = points.reshape(-1, 1)
    if points.ndim == 0 or points.shape[-1] != width:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}, but its last axis must have size {width}."
        )
    return points


def as_trajectory(x: Data, name: str, record: Record, state_dim: int) -> Tensor:
    """States (..., T, state_dim) for `record`, from the rows given: whole, or by experiment."""
    parts = [as_points(part, label, state_dim, record.y) for label, part in listed(x, name, False)]
    rows = [part.shape[-2] if part.ndim > 1 else 0 for part in parts]
    lengths = record.given_lengths
    if sum(rows) != sum(lengths) or not set(accumulate(rows)) <= set(accumulate(lengths)):
        raise ValueError(
            f"{name} has {rows} rows and y has {list(lengths)}. "
            f"Give one state for each row of y, shaped (T, {state_dim})."
        )
    states = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)
    if record.given is None:
        return states
    columns = states.movedim(-2, 0).flatten(1)
    placed = record.placed(columns.new_full((len(record), columns.shape[1]), torch.nan), columns)
    return bridged(placed, record.lengths).view(len(record), *states.shape[:-2], -1).movedim(0, -2)


def as_fresh_values(y: Data, u: Data, record: Record) -> Record:
    """An undelayed `record` with other values, and their gradients, in the rows that were given."""
    found, schema = [], record.schema
    for name, data, old, known in (
        ("y", y, record.y, schema.outputs),
        ("u", u, record.u, schema.inputs),
    ):
        if data is None:
            found.append(old)
            continue
        tables = matched([read_table(part, label) for label, part in listed(data, name)], known)[0]
        setting = "output_dim" if name == "y" else "input_dim"
        new = torch.cat(rows_of(tables, old.shape[1], old, setting, known))
        if len(new) != sum(record.given_lengths):
            raise ValueError(
                f"{name} has {len(new)} rows, but the learner has {sum(record.given_lengths)}. "
                "Give fresh values for the same rows; add_experiments takes further ones."
            )
        new = record.placed(old, new)
        if name == "y":
            refuse(new.isnan() & record.observed, name, "is NaN", "It was measured there before.")
        found.append(torch.where(new.isnan(), old, new))
    return record.with_values(*found)


def rows_of(
    tables: list[Table], width: int | None, like: Tensor, setting: str, columns: Columns
) -> list[Tensor]:
    """Each table as (T, width); None takes the first one's width."""
    parts = [numbers(table, like) for table in tables]
    if width is None and len(parts) > 1:
        # One short experiment may well be wider than it is long.
        width = parts[0].shape[-1] if parts[0].ndim > 1 else 1
    for i, (table, part) in enumerate(zip(tables, parts, strict=True)):
        parts[i] = part[:, None] if part.ndim == 1 else part
        _check_shape(table, tuple(part.shape), width, setting, columns)
        refuse(parts[i].isinf(), table.name, "is infinite", "Put NaN where nothing was measured.")
    return parts


def _check_shape(
    table: Table, shape: tuple[int, ...], width: int | None, setting: str, known: Columns
) -> None:
    name = table.name
    if len(shape) not in (1, 2):
        raise ValueError(
            f"{name} has shape {shape}; it must be (T,) or (T, channels). Give several "
            "experiments as a list of arrays, or as (batch, T, channels)."
        )
    rows, columns = (*shape, 1)[:2]
    if rows == 0 or (columns == 0 and setting == "output_dim"):
        raise ValueError(f"{name} is empty, with shape {shape}. Give at least one row of data.")
    turned = (columns > rows) if width is None else (columns != width and rows == width)
    if turned and not known.categories:
        raise ValueError(
            f"{name} has shape {shape} and looks transposed. Time runs down the rows: "
            f"pass {name}.T."
        )
    if width is not None and columns != width:
        coded = f", with a column for each category, {list(known.coded_names)}" * any(
            known.categories
        )
        raise ValueError(
            f"{name} has shape {shape}{coded}, but {setting} is {width}. "
            f"Give (T, {width}), or {_MENDS.get(setting, _MENDS['']).format(columns, setting)}."
        )


def refuse(bad: Tensor, name: str, fault: str, mend: str) -> None:
    if bad.is_meta or not bad.any():
        return
    place = bad.nonzero()[0].tolist()
    where = f"row {place[0]}, column {place[1]}" if len(place) == 2 else f"index {place}"
    raise ValueError(f"{name} {fault} at {where} ({int(bad.sum())} in all). {mend}")


def warn_of_lost_gradient(tables: list[Table]) -> None:
    names = [t.name for t in tables if t.values is not None and t.values.requires_grad]
    if names and torch.is_grad_enabled():
        warn(
            f"{names[0]} requires a gradient, but this call gives it none. Pass it detached. "
            "Gradients reach data through log_prob, PSAEM.loss(y, u) and simulate."
        )


def device_of(values: Data) -> torch.device:
    """Where the data is: a tensor's device, or the CPU."""
    first = listed(values, "", False)[0][1]
    return first.device if isinstance(first, Tensor) else torch.device("cpu")
