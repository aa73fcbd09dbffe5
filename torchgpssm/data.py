"""The one place where users' data is checked, converted, joined and masked."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.arguments import whole_number
from torchgpssm.record import Record, record_from

# A tensor, array, frame, series or nested list; or a list of the first four, one an experiment.
Data = Any


def as_tensor(values: Data, name: str, like: Tensor) -> Tensor:
    """Convert to the dtype and device of `like`; masked and NA entries become NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise TypeError(f"{name} is complex. Give its real and imaginary parts as columns.")
        return values.to(like)
    if _is_pandas(values):
        array = _from_pandas(values, name)
    elif isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, _from_array(values.data, name))
    else:
        array = _from_array(values, name)
    return torch.from_numpy(array).to(like)


def as_points(values: Data, name: str, width: int, like: Tensor) -> Tensor:
    """Finite points (..., width); (n,) is n points of width 1, or else one point."""
    points = as_tensor(values, name, like)
    if width == 1 and points.ndim <= 1:
        points = points.reshape(-1, 1)
    if points.ndim == 0 or points.shape[-1] != width:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}, but its last axis must have size {width}."
        )
    _refuse(~points.isfinite(), name, "is not finite", "Give finite values.")
    return points


def as_trajectory(x: Data, name: str, record: Record, state_dim: int) -> Tensor:
    """States (..., T, state_dim) for `record`, from one array or from one for each experiment."""
    parts = [as_points(part, label, state_dim, record.y) for label, part in _experiments(x, name)]
    rows = tuple(part.shape[-2] if part.ndim > 1 else 0 for part in parts)
    if rows not in (record.lengths, (len(record),)):
        raise ValueError(
            f"{name} has {list(rows)} rows and y has {list(record.lengths)}. "
            f"Give one state for each row of y, shaped (T, {state_dim})."
        )
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-2)


def as_record(
    y: Data,
    u: Data,
    like: Tensor,
    output_dim: int | None = None,
    input_dim: int | None = None,
    *,
    future_steps: int = 0,
    allow_unmeasured: bool = False,
) -> Record:
    """Check y and u and copy them into a `Record`.

    Args:
        like: a tensor with the dtype and device wanted.
        output_dim, input_dim: the widths required; None takes the first experiment's.
        future_steps: u has this many more rows than y, which is padded with unmeasured rows.
        allow_unmeasured: accept a record in which nothing was measured.
    """
    outputs = _experiments(y, "y")
    inputs = [("u", None)] * len(outputs) if u is None else _experiments(u, "u")
    if len(inputs) != len(outputs):
        raise ValueError(
            f"y holds {len(outputs)} experiments and u holds {len(inputs)}. Give a list of "
            "arrays of the same length for both, or one (T, channels) array for each."
        )
    output_names, input_names = _column_names(outputs), _column_names(inputs)
    if len(outputs) > 1:
        # One short experiment may well be wider than it is long.
        output_dim = _width(outputs[0], like) if output_dim is None else output_dim
        input_dim = _width(inputs[0], like) if input_dim is None and u is not None else input_dim
    ys, us = [], []
    for (y_name, y_part), (u_name, u_part) in zip(outputs, inputs, strict=True):
        y_table = _table(y_part, y_name, output_dim, like, "output_dim")
        _refuse(y_table.isinf(), y_name, "is infinite", "Put NaN where nothing was measured.")
        rows = len(y_table) + future_steps
        u_table = _inputs(u_part, u_name, input_dim, rows, like)
        if len(u_table) != rows:
            need = f"len({y_name}) + steps = {rows}" if future_steps else f"{rows}, like {y_name}"
            raise ValueError(f"{u_name} has {len(u_table)} rows but needs {need}. Align them.")
        _check_indexes(y_part, u_part, y_name, u_name)
        output_dim, input_dim = y_table.shape[1], u_table.shape[1]
        ys.append(torch.cat([y_table, y_table.new_full((future_steps, output_dim), torch.nan)]))
        us.append(u_table)
    record = record_from(torch.cat(ys), torch.cat(us), tuple(len(part) for part in ys))
    if not (allow_unmeasured or like.is_meta or record.observed.any()):
        raise ValueError("y is wholly missing: every entry is NaN. Give at least one measurement.")
    return replace(record, output_names=output_names, input_names=input_names)


def as_inputs(u: Data, steps: int | None, input_dim: int, like: Tensor, outputs: int = 1) -> Record:
    """A record of inputs alone, with nothing measured; `steps` gives its length if u is None."""
    if u is None and steps is None:
        raise ValueError("Give the inputs u, or steps if the model has no inputs.")
    rows = 0 if steps is None else whole_number(steps, "steps", 1)
    table = _inputs(u, "u", input_dim, rows, like)
    if steps is not None and len(table) != rows:
        raise ValueError(f"u has {len(table)} rows but steps is {steps}. Make them equal.")
    return record_from(like.new_full((len(table), outputs), torch.nan), table, (len(table),))


def device_of(values: Data) -> torch.device:
    """Where the data is: a tensor's device, or the CPU."""
    first = _experiments(values, "")[0][1]
    return first.device if isinstance(first, Tensor) else torch.device("cpu")


def require_column_order(record: Record, trained: Record) -> None:
    """Refuse the training data's named columns in another order."""
    pairs = ((record.output_names, trained.output_names), (record.input_names, trained.input_names))
    for name, (given, known) in zip("yu", pairs, strict=True):
        if given != known and set(given) == set(known):
            raise ValueError(
                f"{name} has columns {list(given)}, but the fit had {list(known)}. "
                f"Pass {name}[{list(known)}]."
            )


def is_several(values: Data) -> bool:
    """Whether `values` is a list of experiments and not a nested list of numbers."""
    return isinstance(values, (list, tuple)) and any(getattr(v, "ndim", 0) > 0 for v in values)


def _experiments(values: Data, name: str) -> list[tuple[str, Data]]:
    if is_several(values):
        return [(f"{name}[{i}]", part) for i, part in enumerate(values)]
    return [(name, values)]


def _width(part: tuple[str, Data], like: Tensor) -> int:
    table = as_tensor(part[1], part[0], like)
    return table.shape[-1] if table.ndim > 1 else 1


def _inputs(values: Data, name: str, width: int | None, rows: int, like: Tensor) -> Tensor:
    if values is None:
        if width:
            raise ValueError(f"{name} is missing, but input_dim is {width}. Pass the inputs.")
        return like.new_zeros(rows, 0)
    table = _table(values, name, width, like, "input_dim")
    mend = "Inputs must be known at every step: interpolate, or split the record there."
    _refuse(~table.isfinite(), name, "is NaN or infinite", mend)
    return table


def _table(values: Data, name: str, width: int | None, like: Tensor, setting: str) -> Tensor:
    if values is None:
        raise TypeError(f"{name} is None. Give an array of shape (T, channels).")
    table = as_tensor(values, name, like).detach()
    shape = tuple(table.shape)
    if table.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {shape}; it must be (T,) or (T, channels). "
            "Give several experiments as a list of arrays."
        )
    table = table[:, None] if table.ndim == 1 else table
    rows, columns = table.shape
    if rows == 0 or (columns == 0 and setting == "output_dim"):
        raise ValueError(f"{name} is empty, with shape {shape}. Give at least one row of data.")
    if (columns > rows) if width is None else (columns != width and rows == width):
        raise ValueError(
            f"{name} has shape {shape} and looks transposed. Time runs down the rows: "
            f"pass {name}.T."
        )
    if width is not None and columns != width:
        raise ValueError(
            f"{name} has shape {shape}, but {setting} is {width}. "
            f"Give (T, {width}), or build the model with {setting}={columns}."
        )
    return table


def _refuse(bad: Tensor, name: str, fault: str, mend: str) -> None:
    if bad.is_meta or not bad.any():
        return
    place = bad.nonzero()[0].tolist()
    where = f"row {place[0]}, column {place[1]}" if len(place) == 2 else f"index {place}"
    raise ValueError(f"{name} {fault} at {where} ({int(bad.sum())} in all). {mend}")


def _is_pandas(values: Data) -> bool:
    return hasattr(values, "iloc") and hasattr(values, "to_numpy")


def _from_pandas(values: Data, name: str) -> np.ndarray:
    if values.ndim == 2:
        columns = [_from_pandas(values.iloc[:, i], name) for i in range(values.shape[1])]
        return np.stack(columns, axis=1) if columns else np.empty(values.shape)
    label = name if values.name is None else f"{name} column {values.name!r}"
    if values.dtype.kind in "biuf":
        return np.array(values.to_numpy(dtype=np.float64, na_value=np.nan))
    return _from_array(values.astype(object).where(values.notna(), None).to_numpy(), label)


def _from_array(values: Data, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. A list of lists is one experiment; "
            "give several experiments as a list of arrays."
        ) from None
    if array.dtype.kind not in "biuf":
        for place, entry in np.ndenumerate(np.asarray(values, dtype=object)):
            numeric = hasattr(entry, "__float__") and not isinstance(entry, (str, bytes, complex))
            if array.dtype.kind in "mM" or not (numeric or entry is None):
                raise TypeError(
                    f"{name} holds {entry!r} at {list(place)}, which is not a real number. "
                    "Drop text and date columns, or convert them to numbers."
                )
    return np.array(array, dtype=np.float64, order="C")


def _column_names(parts: list[tuple[str, Data]]) -> tuple[str, ...]:
    found: tuple[str, ...] = ()
    for label, part in parts:
        if not _is_pandas(part):
            continue
        columns = part.columns if part.ndim == 2 else [part.name]
        names = tuple(str(column) for column in columns if column is not None)
        if found and part.ndim == 2 and names != found:
            raise ValueError(
                f"{label} has columns {list(names)}, but an earlier experiment has {list(found)}. "
                "Give every experiment the same columns in the same order."
            )
        found = found or names
    return found


def _check_indexes(y: Data, u: Data, y_name: str, u_name: str) -> None:
    if not (_is_pandas(y) and _is_pandas(u)) or y.index.equals(u.index[: len(y)]):
        return
    for row, (left, right) in enumerate(zip(y.index, u.index, strict=False)):
        if left != right:
            raise ValueError(
                f"The indexes of {y_name} and {u_name} disagree at row {row}: {left!r} and "
                f"{right!r}. Align the frames, or pass .to_numpy() to pair rows by position."
            )
