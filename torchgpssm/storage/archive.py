"""The file format: tensors and plain data under a version number, written atomically."""

import os
import pickle
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgpssm.data.columns import Columns
from torchgpssm.data.record import Record, Schema
from torchgpssm.data.times import Clock, Times

FORMAT_VERSION = 6
_ARRAYS = ("y", "observed", "u", "lengths")
FilePath = str | os.PathLike[str]


def write(path: FilePath, kind: str, contents: dict[str, Any]) -> None:
    """Whenever the process dies, `path` holds either the whole old file or the whole new one."""
    path = writable(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with partial.open("wb") as file:
            torch.save({"torchgpssm": kind, "version": FORMAT_VERSION, **contents}, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def writable(path: FilePath) -> Path:
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"Cannot write {path}: give a file name in a folder that exists.")
    return path


def read(path: FilePath, kind: str) -> dict[str, Any]:
    """The contents of a file of this `kind`, on the CPU, in the format of its "version"."""
    with Path(path).open("rb") as file:
        try:
            # torch does not check the archive's checksums, and would load damaged numbers.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, OSError) as error:
            raise ValueError(
                f"{path} is cut off, damaged or not a torchgpssm file. Copy or save it again."
            ) from error
    if not isinstance(contents, dict) or "torchgpssm" not in contents:
        raise ValueError(f"{path} is not a torchgpssm file. Write one with Posterior.save.")
    if contents["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {contents['version']}, newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade torchgpssm."
        )
    if contents["torchgpssm"] != kind:
        raise ValueError(
            f"{path} holds a {contents['torchgpssm']}, not a {kind}. Read a posterior with "
            "torchgpssm.load, and resume a checkpoint with fit(..., checkpoint=path)."
        )
    return contents


def record_contents(record: Record) -> dict[str, Any]:
    outputs, inputs, clock, screened, time_name = record.schema
    return {
        **{name: getattr(record, name) for name in _ARRAYS},
        "intervals": record.intervals,
        "output_names": outputs.names,
        "input_names": inputs.names,
        "categories": inputs.categories,
        "clock": clock and tuple(clock),
        "screened": screened,
        "time_name": time_name,
        "given": None if record.given is None else torch.from_numpy(record.given),
        "times": record.times and times_contents(record.times),
    }


def times_contents(times: Times) -> dict[str, Any]:
    """A time zone is kept by its name, if it has one."""
    arrays = {"bytes": times.on_the_wall} | ({} if times.local is None else {"utc": times.values})
    zone = times.zone if isinstance(times.zone, str) else getattr(times.zone, "key", None)
    stored = {k: torch.from_numpy(np.array(v).view(np.uint8)) for k, v in arrays.items()}
    return stored | {"dtype": times.values.dtype.str, "zone": zone, "numeric": times.numeric}


def restore_times(saved: dict[str, Any]) -> Times:
    wall = saved["bytes"].cpu().numpy().view(saved["dtype"])
    if "utc" not in saved:
        return Times(wall, zone=saved["zone"], numeric=saved["numeric"])
    return Times(saved["utc"].cpu().numpy().view(saved["dtype"]), wall, saved["zone"] or "UTC")


def restore_record(saved: dict[str, Any]) -> Record:
    columns = Columns(saved["output_names"]), Columns(saved["input_names"], saved["categories"])
    clock = saved["clock"] and Clock(*saved["clock"])
    schema = Schema(*columns, clock, saved.get("screened", True), saved.get("time_name", ""))
    given = None if saved["given"] is None else saved["given"].numpy()
    times = saved["times"] and restore_times(saved["times"])
    arrays = {name: saved.get(name) for name in (*_ARRAYS, "intervals")}
    return Record(**arrays, schema=schema, given=given, times=times)  # type: ignore[arg-type]
