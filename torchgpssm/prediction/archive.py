"""The file format: tensors and plain data under a version number, written atomically."""

import os
import pickle
import uuid
import zipfile
from contextlib import suppress
from copy import deepcopy
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.observation import output_distribution
from torchgpssm.prediction import structure
from torchgpssm.record import Record

FORMAT_VERSION = 2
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
    """The contents of a file of this `kind`, on the CPU."""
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
    if contents["version"] == 1 and kind == "posterior":
        contents["long_range"] = []
    return contents


def record_contents(record: Record) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def model_contents(model: GPSSM) -> dict[str, Any]:
    return {
        "structure": structure.describe(model),
        "state": {name: value.clone() for name, value in model.state_dict().items()},
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
        "probe": _probe(model),
    }


def restore_model(saved: dict[str, Any], model: GPSSM | None) -> GPSSM:
    """Rebuild the model, or fill the one given. That one is left as it was if it does not match."""
    if model is not None:
        _check_match(saved, model)
    else:
        try:
            # Some GPyTorch constructors draw their starting values from the global generator.
            with torch.random.fork_rng(devices=[]):
                model = structure.build(saved["structure"])
        except structure.OwnPart as part:
            raise ValueError(
                f"The saved model has a part of your own ({part}), and files hold no code. "
                "Build the model as you did for the fit and call load(path, model=model)."
            ) from None
    return _filled(saved, model)


def _filled(saved: dict[str, Any], model: GPSSM) -> GPSSM:
    model.to(saved["state"]["process_covariance.floor"].dtype).load_state_dict(saved["state"])
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name not in saved["frozen"])
    return model


def _check_match(saved: dict[str, Any], model: GPSSM) -> None:
    if not isinstance(model, GPSSM):
        raise TypeError(f"model must be a GPSSM, got a {type(model).__name__}.")
    shapes = [
        {name: str(tuple(value.shape)) for name, value in state.items()}
        for state in (saved["state"], model.state_dict())
    ]
    difference = structure.first_difference(saved["structure"], structure.describe(model))
    difference = difference or structure.first_difference(shapes[0], shapes[1])
    if difference is None:
        for name, values in _probe(_filled(saved, deepcopy(model))).items():
            expected = saved["probe"][name]
            tolerance = 1e-4 * float(expected.abs().max()) if expected.numel() else 0.0
            if values.shape != expected.shape or not torch.allclose(
                values, expected, 1e-4, tolerance
            ):
                difference = f"its {name} computes other values than the saved one did"
    if difference:
        raise ValueError(f"model does not match the file: {difference}. Build it as for the fit.")


@torch.no_grad()
def _probe(model: GPSSM) -> dict[str, Tensor]:
    """The parts' values at fixed points: all that a file can know of a user's function."""
    model = deepcopy(model).eval()
    like, size, gp = model._like, model.state_dim, model._gp()
    steps = torch.arange(5 * (size + model.input_dim), device=like.device).view(5, -1)
    z = 1.5 * (steps.to(like) + 1).sin()
    outputs = output_distribution(model.likelihood, z[:, :size], z[:, size:])
    values = {"mean": gp.mean(z), "kernel": gp.cross(z, z)}
    with suppress(NotImplementedError):
        values["likelihood"] = torch.stack([outputs.mean, outputs.variance])
    return {name: value.nan_to_num(0.0, 0.0, 0.0).cpu() for name, value in values.items()}
