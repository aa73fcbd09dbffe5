"""All that a module's results can depend on, in a form that is cheap to compare."""

from collections.abc import Iterable
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgpssm.tracing.recording import Recording

_BOOKKEEPING = frozenset(vars(nn.Module()))
_PLAIN = (Number, str, bytes, type(None), torch.dtype, Recording)
_DEEPEST, _SAMPLED = 4, 16


class Fingerprint:
    """Of a module, of small values `others`, and of tensors of `data` that may be long.

    Values count, since GPyTorch sets parameters in ways that leave no other trace. Of the data,
    which would take long to read, torch's count of changes and a sample of the values do.
    """

    def __init__(self, module: nn.Module, others: Iterable[object], data: Iterable[Tensor]) -> None:
        self._plain: list[Any] = []
        self._held_alive: list[object] = []  # so that no other object can take their ids
        self._tensors: dict[torch.device, list[Tensor]] = {}
        self._add_module(module)
        for value in others:
            self._add(value, 0)
        for tensor in data:
            self._held_alive.append(tensor)
            self._plain += (id(tensor), tensor.shape, tensor.is_inference() or tensor._version)
            self._add(tensor[tuple(slice(None, None, 1 + n // _SAMPLED) for n in tensor.shape)], 0)
        # One vector for each device, which a single wait compares.
        self._values = [torch.cat(parts) for parts in self._tensors.values()]
        self._tensors.clear()

    def matches(self, other: "Fingerprint") -> bool:
        return self._plain == other._plain and all(
            a.is_meta or torch.equal(a, b) for a, b in zip(self._values, other._values, strict=True)
        )

    def _add_module(self, root: nn.Module) -> None:
        for module in root.modules():
            attributes = vars(module)
            self._plain += [type(module), *attributes["_modules"], *attributes["_forward_hooks"]]
            for value in (*attributes["_parameters"].values(), *attributes["_buffers"].values()):
                self._add(value, 0)
            for name in attributes.keys() - _BOOKKEEPING:
                self._add(attributes[name], 0)

    def _add(self, value: object, depth: int) -> None:
        if isinstance(value, Tensor):
            device = value.device
            self._plain += (value.shape, value.dtype, device)
            self._tensors.setdefault(device, []).append(value.reshape(-1))
        elif isinstance(value, _PLAIN):
            self._plain.append(value if value == value else "nan")
        elif isinstance(value, np.ndarray):
            self._plain += (value.shape, value.tobytes())
        elif isinstance(value, (list, tuple, dict)) and depth < _DEEPEST:
            self._plain.append(len(value))
            for item in value.items() if isinstance(value, dict) else value:
                self._add(item, depth + 1)
        else:
            self._held_alive.append(value)
            self._plain.append(id(value))
            if depth == 0 and not callable(value):
                self._add(getattr(value, "__dict__", None), 1)
