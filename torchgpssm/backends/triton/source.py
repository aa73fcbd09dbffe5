"""A tape as a Triton function `f(inputs, constants)`, from a tuple of tiles to a tuple of tiles."""

import functools
import hashlib
import linecache
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchgpssm.backends.triton.availability import traced
from torchgpssm.backends.triton.interpreter import libdevice
from torchgpssm.backends.triton.tiles import count_below, look_up
from torchgpssm.compiled import tape as op
from torchgpssm.tracing.trace import trace

TapeFunction = Any  # What `triton.jit` gives, which differs under the interpreter.

_IN_TRITON = ("sqrt", "exp", "log", "sin", "cos", "erf", "floor")
_IN_LIBDEVICE = ("tanh", "log1p", "expm1", "lgamma")
_EXPRESSIONS = {
    op.CONSTANT: "{constant}",
    op.SCALE: "{constant} * r{a}",
    op.ADD_SCALED: "{constant} * r{a} + r{b}",
    op.ADD: "r{a} + r{b}",
    op.SUBTRACT: "r{a} - r{b}",
    op.MULTIPLY: "r{a} * r{b}",
    op.DIVIDE: "r{a} / r{b}",
    op.LESS: "(r{a} < r{b}).to(tl.float64)",
    op.AT_MOST: "(r{a} <= r{b}).to(tl.float64)",
    op.WHERE: "tl.where(r{a} > 0.5, r{b}, r{c})",
    op.CHAIN: "tl.where(r{a} == 0, r{a}, tl.where(r{b} == 0, r{b}, r{a} * r{b}))",
    op.ATAN2: "libdevice.atan2(r{a}, r{b})",
    op.POWER: "libdevice.pow(r{a}, r{b})",
    op.COUNT_BELOW: "count_below(constants + {c}, {b}, {b}, r{a}, False).to(tl.float64)",
    op.COUNT_AT_MOST: "count_below(constants + {c}, {b}, {b}, r{a}, True).to(tl.float64)",
    op.LOOK_UP: "look_up(constants + {c}, {b}, r{a})",
    **{getattr(op, name.upper()): f"tl.{name}(r{{a}})" for name in _IN_TRITON},
    **{getattr(op, name.upper()): f"libdevice.{name}(r{{a}})" for name in _IN_LIBDEVICE},
}


def function_of(tape: op.Tape, inputs: int, leaves: int | None = None) -> TapeFunction:
    """Constants are read at run time, so that new values compile nothing.

    Args:
        leaves: if given, only so many are. The tape's own constants follow them, as `to_tape`
            leaves it, and are written into the source.
    """
    lines = [f"r{i} = inputs[{i}]" for i in range(inputs)]
    for kind, out, a, b, c in tape.code.tolist():
        constant = f"tl.load(constants + {c})"
        if kind <= op.ADD_SCALED and leaves is not None and c >= leaves:
            constant = _literal(tape.constants[0, c - leaves])
        if kind == op.GATHER:
            lines += _gathered(out, a, size=b, first=c)
        else:
            lines.append(f"r{out} = " + _EXPRESSIONS[kind].format(a=a, b=b, c=c, constant=constant))
    lines.append(f"return ({''.join(f'r{i}, ' for i in tape.outputs)})")
    return _jitted("\n    ".join(lines))


def library_function(function: Callable[..., Tensor], *examples: Tensor) -> TapeFunction:
    """Of torch code of ours that reads nothing but its arguments, which are like the `examples`.

    Raises:
        Unserved: if it has too many operations.
    """
    tape = traced("the algebra of its states", trace, function, *examples)
    return function_of(tape, sum(example.shape[1] for example in examples), leaves=0)


def _literal(value: float) -> str:
    """A bare number would become float32."""
    return f"tl.full((), float('{value}'), tl.float64)"


def _gathered(out: int, index: int, size: int, first: int) -> list[str]:
    """Registers cannot be indexed at run time, so each is offered in turn."""
    return [
        f"place = tl.where(r{index} < 0, r{index} + {size}, r{index})",
        f"entry = {_literal(float('nan'))}",
        *(f"entry = tl.where(place >= {i}, r{first + i}, entry)" for i in range(size)),
        f"r{out} = tl.where(place < {size}, entry, {_literal(float('nan'))})",
    ]


@functools.cache
def _jitted(body: str) -> TapeFunction:
    # Triton reads the source through `inspect`, and tells functions apart by their names.
    name = "tape_" + hashlib.sha256(body.encode()).hexdigest()[:16]
    source = f"def {name}(inputs, constants):\n    {body}\n"
    file = f"<{name}>"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    names = {"tl": tl, "libdevice": libdevice, "count_below": count_below, "look_up": look_up}
    scope = {"__name__": __name__, **names}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope[name])
