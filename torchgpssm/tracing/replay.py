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
from torchgpssm.tracing.operations import CONVERTING, ELEMENTWISE, REARRANGING, WHOLE
from torchgpssm.tracing.recording import Recording, Step, tensors_in

_AUGMENTED = {f"__i{name}__": name for name in ("add", "sub", "mul", "div", "truediv", "pow")}
# The places of the arguments that are indexes.
_INDEXES = {
    "getitem": [1],
    "setitem": [1],
    "index_select": [2],
    "gather": [2],
    "repeat_interleave": [1],
}


class Replay:
    """Every row of an argument (n, width) stands for the same inputs, so any row is the function.

    Attributes:
        inputs, leaves: how many there are.
        outputs: the nodes of the result's first row.
    """

    def __init__(self, recording: Recording) -> None:
        if recording.obstacle:
            raise Untraceable(recording.obstacle)
        self.graph, self.inputs, self.leaves = Graph(), 0, 0
        self._results: list[Tensor] = []
        for rows, width in recording.shapes:
            self._results.append(self._new(INPUT, self.inputs, width).repeat(rows, 1))
            self.inputs += width
        for step in recording.steps:
            try:
                with np.errstate(all="ignore"):
                    self._results += self._repeat(step)
            except Untraceable:
                raise
            except Exception as error:
                raise Untraceable(f"calls {step.name} in a way that no tape covers") from error
        self.outputs: list[Node] = [*self._nodes(self._value(recording.result))[:1].flat]

    def _repeat(self, step: Step) -> list[Tensor]:
        name = _AUGMENTED.get(step.name, step.name).strip("_")
        name = name.removeprefix("linalg_").removeprefix("special_")
        if name not in (*REARRANGING, *CONVERTING, *ELEMENTWISE, *WHOLE):
            raise Untraceable(f"calls {step.name}, which no tape covers")
        indexes = _INDEXES.get(name, [])
        args = [self._value(arg, i in indexes) for i, arg in enumerate(step.args[1:])]
        kwargs = dict(self._value(step.kwargs, bool(indexes)))
        trailing = step.name.endswith("_") and not step.name.endswith("__")
        in_place = kwargs.pop("inplace", False) or trailing or step.name in _AUGMENTED
        if name in CONVERTING:
            return args[:1]
        if name == "setitem":
            args[0][args[1]] = self._numbers(self._nodes(args[2]))
            return args[:1]
        if name in REARRANGING:
            return tensors_in(step.function(*args, **kwargs))
        if name == "where" and step.function is not torch.where:
            args[:2] = args[1], args[0]
        function: Callable[..., Any] = WHOLE.get(name) or np.vectorize(ELEMENTWISE[name], "O")
        result = function(*self._nodes(args), **{k: self._nodes(v) for k, v in kwargs.items()})
        made = [self._numbers(own) for own in (result if isinstance(result, tuple) else [result])]
        return [args[0].copy_(made[0])] if in_place else made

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
