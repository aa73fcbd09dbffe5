"""Scalar expressions, their derivatives, and their translation to a tape."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgpssm.compiled import tape as op
from torchgpssm.compiled.tape import Tape

# Nodes that are not operations. A leaf is a number that the function reads, such as a parameter.
# OTHER_ROW is anything that depends on another row of the arguments than the one that is traced.
# The last two equal their operand; derivatives can be taken in the first, and stop at the second.
INPUT, LEAF, OTHER_ROW, VARIABLE, DETACHED = range(-5, 0)
_MOST_NODES = 400_000
_FOLDED = {op.ADD: operator.add, op.SUBTRACT: operator.sub, op.MULTIPLY: operator.mul}


class Untraceable(Exception):
    """Says why, as the end of a sentence that begins with the function."""


class Node:
    """One number. `value` is a constant's own, an input's or leaf's place, or a table's extent."""

    __slots__ = ("graph", "index", "kind", "operands", "value")

    def __init__(self, graph: Graph, kind: int, operands: tuple[Node, ...], value: Any) -> None:
        self.graph, self.kind, self.operands, self.value = graph, kind, operands, value
        self.index = len(graph.nodes)

    def __add__(self, other: Any) -> Node:
        return apply(op.ADD, self, other)

    def __sub__(self, other: Any) -> Node:
        return apply(op.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> Node:
        return apply(op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> Node:
        return apply(op.MULTIPLY, self, other)

    def __truediv__(self, other: Any) -> Node:
        return apply(op.DIVIDE, self, other)

    def __rtruediv__(self, other: Any) -> Node:
        return apply(op.DIVIDE, other, self)

    def __neg__(self) -> Node:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """Nodes in the order of their making. Equal expressions are one node, and node 0 is zero."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple, Node] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.other_row = self.node(OTHER_ROW, ())
        self.booleans = {self.zero, self.one, self.other_row}  # they need no conversion to one

    def constant(self, value: float) -> Node:
        return self.node(op.CONSTANT, (), float(value))

    def node(self, kind: int, operands: tuple[Node, ...], value: Any = None) -> Node:
        key = (kind, operands, value)
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Node(self, kind, operands, value)
            self.nodes.append(found)
            if len(self.nodes) > _MOST_NODES:
                raise Untraceable("has too many operations for a tape")
        return found


def apply(kind: int, *given: Any) -> Node:
    """An operation on nodes and numbers. Zeros and ones drop out, which keeps Jacobians sparse."""
    graph = next(value.graph for value in given if type(value) is Node)
    operands = tuple(value if type(value) is Node else graph.constant(value) for value in given)
    a, b, zero, one = operands[0], operands[-1], graph.zero, graph.one
    if graph.other_row in operands:
        return graph.other_row
    if kind in _FOLDED and a.kind == b.kind == op.CONSTANT:
        return graph.constant(_FOLDED[kind](a.value, b.value))
    if kind in (op.ADD, op.MULTIPLY):
        a, b = operands = (a, b) if a.index < b.index else (b, a)
        if a is zero or (a is one and kind == op.MULTIPLY):
            return zero if a is zero and kind == op.MULTIPLY else b
    elif (kind == op.SUBTRACT and b is zero) or (kind == op.DIVIDE and (b is one or a is zero)):
        return a
    elif kind == op.WHERE and (a.kind == op.CONSTANT or operands[1] is b):
        return b if a is zero else operands[1]
    elif kind == DETACHED and a.kind in (op.CONSTANT, LEAF):
        return a
    # Each variable is a node of its own, even where two have one value.
    return graph.node(kind, operands, len(graph.nodes) if kind == VARIABLE else None)


def where(condition: Any, then: Any, otherwise: Any) -> Node:
    return apply(op.WHERE, condition, then, otherwise)


def searched(knots: Sequence[Node], x: Node, right: bool) -> Node:
    """As `torch.searchsorted`."""
    if x is x.graph.other_row or not _lie_in_a_row(knots, LEAF):
        above = (apply(op.LESS if right else op.AT_MOST, x, knot) for knot in knots)
        return len(knots) - sum(above, x.graph.zero)
    kind = op.COUNT_AT_MOST if right else op.COUNT_BELOW
    return x.graph.node(kind, (x,), (len(knots), knots[0].value))


def picked(table: Sequence[Node], index: Node) -> Node:
    """The entry at that index, which may count from the end; NaN beyond the table."""
    for leaf, kind in ((LEAF, op.LOOK_UP), (INPUT, op.GATHER)):
        if index is not index.graph.other_row and _lie_in_a_row(table, leaf):
            return index.graph.node(kind, (index,), (len(table), table[0].value))
    found = index.graph.constant(math.nan)
    index = where(apply(op.LESS, index, 0.0), index + len(table), index)
    for place, entry in enumerate(table):
        found = where(apply(op.AT_MOST, place, index), entry, found)
    return where(apply(op.LESS, index, len(table)), found, math.nan)


def _lie_in_a_row(nodes: Sequence[Node], kind: int) -> bool:
    places = [node.value for node in nodes if node.kind == kind]
    return bool(places) and places == [*range(places[0], places[0] + len(nodes))]


def needed(outputs: Sequence[Node], since: int = 0) -> list[Node]:
    """The nodes from number `since` on that the outputs depend on, in order."""
    found, waiting = set(outputs), list(outputs)
    while waiting:
        fresh = [n for n in waiting.pop().operands if n not in found and n.index >= since]
        found.update(fresh)
        waiting += fresh
    return sorted(found, key=operator.attrgetter("index"))


def jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> list[list[Node]]:
    """The derivative of each output in each variable, by forward differentiation."""
    zero, columns = variables[0].graph.zero, []
    nodes = needed(outputs, min(variable.index for variable in variables))
    for variable in variables:
        slopes = {variable: variable.graph.one}
        for node in nodes:
            if node not in slopes and any(operand in slopes for operand in node.operands):
                slopes[node] = _chain(
                    node, [slopes.get(operand, zero) for operand in node.operands]
                )
        columns.append([slopes.get(output, zero) for output in outputs])
    return [list(row) for row in zip(*columns, strict=True)]


def _chain(node: Node, slopes: list[Node]) -> Node:
    kind, a, b, da, db = node.kind, node.operands[0], node.operands[-1], slopes[0], slopes[-1]
    if kind in (op.LESS, op.AT_MOST, op.FLOOR, DETACHED) or kind >= op.COUNT_BELOW:
        return node.graph.zero
    if kind == op.WHERE:
        return where(a, slopes[1], db)
    if kind == op.LGAMMA:
        raise Untraceable("needs the derivative of lgamma")
    return {
        VARIABLE: lambda: da,
        op.ADD: lambda: da + db,
        op.SUBTRACT: lambda: da - db,
        op.MULTIPLY: lambda: _times(da, b) + _times(a, db),
        op.CHAIN: lambda: _times(da, b) + _times(a, db),
        # In this order a huge b gives a slope of zero, and not an overflow.
        op.DIVIDE: lambda: _times(da, 1.0 / b) - _times(node * (1.0 / b), db),
        op.SQRT: lambda: _times(da, 0.5 / node),
        op.EXP: lambda: _times(da, node),
        op.LOG: lambda: _times(da, 1.0 / a),
        op.TANH: lambda: _times(da, 1.0 - node * node),
        op.SIN: lambda: da * apply(op.COS, a),
        op.COS: lambda: -da * apply(op.SIN, a),
        op.ATAN2: lambda: _times(_times(da, b) - _times(a, db), 1.0 / (a * a + b * b)),
        op.POWER: lambda: (
            _times(da, _times(b, apply(op.POWER, a, b - 1.0)))
            + _times(db, _times(node, apply(op.LOG, a)))
        ),
        op.LOG1P: lambda: _times(da, 1.0 / (1.0 + a)),
        op.EXPM1: lambda: _times(da, 1.0 + node),
        op.ERF: lambda: _times(da, (2 / math.sqrt(math.pi)) * apply(op.EXP, -a * a)),
    }[kind]()


def _times(a: Node, b: Node) -> Node:
    """Zero where either is, even if the other is infinite: the root of a clamped value is flat."""
    return a * b if op.CONSTANT in (a.kind, b.kind) else apply(op.CHAIN, a, b)


def to_tape(outputs: Sequence[Node], inputs: int, leaves: int) -> Tape:
    """Its constants are the graph's own. The values of the `leaves` must be put before them."""
    outputs, literals = [_unwrapped(node) for node in outputs], dict[Node, int]()
    nodes = [node for node in needed(outputs) if node.kind not in (INPUT, VARIABLE, DETACHED)]
    operands = {node: [_unwrapped(operand) for operand in node.operands] for node in nodes}
    uses = Counter([*outputs, *(operand for parts in operands.values() for operand in parts)])

    def place(node: Node) -> int:
        return (
            node.value if node.kind == LEAF else leaves + literals.setdefault(node, len(literals))
        )

    # Each step is its operation, the nodes that it reads, and its constant's place.
    steps: dict[Node, tuple[int, list[Node], int | None]] = {}
    for node in nodes:
        parts = sorted(operands[node], key=lambda operand: operand.kind in (op.CONSTANT, LEAF))
        scaled = [p for p in parts if p in steps and steps[p][0] == op.SCALE and uses[p] == 1]
        if node.kind in (op.CONSTANT, LEAF):
            steps[node] = op.CONSTANT, [], place(node)
        elif node.kind == op.MULTIPLY and parts[1].kind in (op.CONSTANT, LEAF):
            steps[node] = op.SCALE, parts[:1], place(parts[1])
        elif node.kind == op.ADD and scaled:
            _, factor, constant = steps.pop(scaled[-1])
            steps[node] = (
                op.ADD_SCALED,
                factor + [p for p in parts if p is not scaled[-1]],
                constant,
            )
        else:
            steps[node] = node.kind, operands[node], None
    code, registers, count = _allocated(steps, outputs, inputs)
    constants = np.array([[node.value for node in literals]], np.float64)
    return Tape(np.array(code, np.int64).reshape(-1, 5), constants, np.array(registers), count)


def _unwrapped(node: Node) -> Node:
    while node.kind in (VARIABLE, DETACHED):
        node = node.operands[0]
    return node


def _allocated(
    steps: dict[Node, tuple[int, list[Node], int | None]], outputs: Sequence[Node], inputs: int
) -> tuple[list[list[int]], list[int], int]:
    """The code, the outputs' registers and the count of registers, each freed at its last use."""
    uses = Counter([*outputs, *(node for _, read, _ in steps.values() for node in read)])
    code, held, free, count = [], dict[Node, int](), list[int](), max(inputs, 1)
    for node, (kind, read, constant) in steps.items():
        if not uses[node]:
            continue
        sources = [
            operand.value if operand.kind == INPUT else held[operand] for operand in read
        ] + [0, 0, 0]
        uses.subtract(read)
        free += [
            held[operand]
            for operand in dict.fromkeys(read)
            if operand in held and not uses[operand]
        ]
        held[node], count = (free.pop(), count) if free else (count, count + 1)
        if kind >= op.COUNT_BELOW:
            sources[1:3] = node.value
        code.append([kind, held[node], *sources[:2], sources[2] if constant is None else constant])
    return (
        code,
        [output.value if output.kind == INPUT else held[output] for output in outputs],
        count,
    )
