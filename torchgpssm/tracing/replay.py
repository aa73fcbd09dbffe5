"""Repeating a recording on scalar expressions.

A tensor is stood for by one of the same shape that holds its entries' node numbers. Views of it
share their memory as the originals did, so operations in place need no bookkeeping.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgpssm.tracing.graph import INPUT, LEAF, Graph, Node, Untraceable
from torchgpssm.tracing.operations import (
    BITWISE,
    CONVERTING,
    ELEMENTWISE,
    REARRANGING,
    WHOLE,
    entries_at,
    truth,
)
from torchgpssm.tracing.recording import (
    AUGMENTED,
    RecordedCall,
    Recording,
    SharedMemory,
    tensors_in,
)

# The further arguments of these hold values. Those of the others that rearrange are indexes.
_OF_SEVERAL = {
    "broadcast_tensors",
    "atleast_1d",
    "atleast_2d",
    "view_as",
    "reshape_as",
    "expand_as",
}
_DTYPES = (None, torch.float64, torch.float32, torch.bool, torch.int64)


class Replay:
    """The first row of each argument (n, width) holds the inputs, and must alone give the outputs.

    Attributes:
        inputs, leaves: how many there are.
        outputs: the nodes of the result's first row.
    """

    def __init__(self, recording: Recording) -> None:
        if recording.obstacle:
            raise Untraceable(recording.obstacle)
        self.graph, self.inputs, self.leaves = Graph(), 0, 0
        self._results: list[Tensor] = []
        self._dtypes: list[torch.dtype | None] = [torch.float64] * len(recording.shapes)
        self._memory = SharedMemory(self._results)
        for rows, width in recording.shapes:
            self._results.append(self._numbers(np.full((rows, width), self.graph.other_row)))
            self._results[-1][0] = self._new(INPUT, self.inputs, width)
            self.inputs += width
        for step in recording.steps:
            try:
                with np.errstate(all="ignore"):
                    made = self._repeat(step)
                self._results += made
                self._dtypes += [step.dtype] * len(made)
                if step.written and step.written != self._memory.with_tensor(self._results[-1]):
                    raise Untraceable(f"calls {step.name} on memory that is shared in another way")
            except Untraceable:
                raise
            except Exception as error:
                raise Untraceable(f"calls {step.name} in a way that no tape covers") from error
        self.outputs: list[Node] = [*self._nodes(self._value(recording.result))[:1].flat]
        if self.graph.other_row in self.outputs:
            raise Untraceable("mixes its rows")

    def _repeat(self, step: RecordedCall) -> list[Tensor]:
        name = AUGMENTED.get(step.name, step.name).strip("_")
        name = name.removeprefix("linalg_").removeprefix("special_")
        if name not in (*REARRANGING, *CONVERTING, *ELEMENTWISE, *WHOLE, "copy"):
            raise Untraceable(f"calls {step.name}, which no tape covers")
        is_rounded = step.dtype == torch.int64 and self._holds_floats((step.args, step.kwargs))
        if step.dtype not in _DTYPES or (is_rounded and name not in ("searchsorted", "bucketize")):
            raise Untraceable(f"converts a value to {step.dtype}")
        if name in BITWISE and step.dtype != torch.bool:
            raise Untraceable("works on the bits of an integer")
        made = self._computed(name, step)
        if step.dtype == torch.bool and (name not in REARRANGING or step.written is not None):
            made[0].copy_(self._numbers(np.vectorize(truth, "O")(self._nodes(made[0]))))
        return made

    def _computed(self, name: str, step: RecordedCall) -> list[Tensor]:
        if name == "getitem" and self._is_computed_index(step.args[2]):
            table, index = (self._nodes(self._value(argument)) for argument in step.args[1:])
            return [self._numbers(entries_at(table, index))]
        indexed = name in REARRANGING and name not in _OF_SEVERAL
        values = (0, 2) if name == "setitem" else (0,)
        args = [self._value(a, indexed and i not in values) for i, a in enumerate(step.args[1:])]
        kwargs = dict(self._value(step.kwargs, indexed))
        kwargs.pop("inplace", None)
        if name in CONVERTING:
            return [args[0].clone() if step.is_new else args[0]]
        if name in ("setitem", "copy"):
            place, value = args[1:] if name == "setitem" else (..., args[1])
            args[0][place] = self._numbers(self._nodes(value))
            return args[:1]
        if name in REARRANGING:
            return tensors_in(step.function(*args, **kwargs))
        if name == "where" and step.function is not torch.where:
            args[:2] = args[1], args[0]
        function: Callable[..., Any] = WHOLE.get(name) or np.vectorize(ELEMENTWISE[name], "O")
        result = function(*self._nodes(args), **{k: self._nodes(v) for k, v in kwargs.items()})
        made = [self._numbers(item) for item in (result if isinstance(result, tuple) else [result])]
        return made if step.written is None else [args[0].copy_(made[0])]

    def _is_computed_index(self, described: Any) -> bool:
        is_result = isinstance(described, tuple) and described[0] == "result"
        return is_result and self._dtypes[described[1]] == torch.int64

    def _holds_floats(self, described: Any) -> bool:
        if not isinstance(described, tuple) or not described:
            return isinstance(described, float)
        if described[0] == "result":
            return self._dtypes[described[1]] in (torch.float64, torch.float32)
        return described[0] == "leaf" or any(map(self._holds_floats, described))

    def _value(self, described: Any, as_index: bool = False) -> Any:
        if not isinstance(described, tuple):
            return described
        tag, *parts = described
        if tag == "result" and as_index:
            raise Untraceable("indexes by a value")
        if tag == "result":
            return self._results[parts[0]]
        if tag == "leaf":
            self.leaves += (count := math.prod(parts[0]))
            return self._new(LEAF, self.leaves - count, count).view(parts[0])
        if tag == "indexes":
            values = torch.tensor(parts[2], dtype=parts[0], device="cpu").view(parts[1])
            return values if as_index else self._numbers(values.numpy())
        items = [self._value(part, as_index) for part in parts]
        return slice(*items) if tag == "slice" else items if tag == "list" else tuple(items)

    def _new(self, kind: int, first: int, count: int) -> Tensor:
        return self._numbers([self.graph.node(kind, (), first + i) for i in range(count)])

    def _nodes(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return type(value)(map(self._nodes, value))
        if not isinstance(value, Tensor):
            return value
        return np.asarray(np.frompyfunc(self.graph.nodes.__getitem__, 1, 1)(value.numpy()), object)

    def _numbers(self, nodes: Any) -> Tensor:
        array = np.asarray(nodes, object)
        numbers = [(n if type(n) is Node else self.graph.constant(n)).index for n in array.flat]
        return torch.from_numpy(np.array(numbers, np.int64).reshape(array.shape))
