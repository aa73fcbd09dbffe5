"""What torch's operations mean for arrays of scalar expressions, by their names."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from torchgpssm.compiled import tape as op
from torchgpssm.tracing.graph import (
    DETACHED,
    VARIABLE,
    Node,
    apply,
    jacobian,
    picked,
    searched,
    where,
)

# These only move values about, so torch itself can apply them to the nodes' numbers.
REARRANGING = {
    *("getitem", "setitem", "select", "narrow", "index_select", "gather", "unbind", "split"),
    *("chunk", "tensor_split", "cat", "concat", "concatenate", "stack", "hstack", "vstack"),
    *("column_stack", "view", "view_as", "reshape", "reshape_as", "flatten", "unflatten"),
    *("squeeze", "unsqueeze", "expand", "expand_as", "broadcast_to", "broadcast_tensors"),
    *("repeat", "repeat_interleave", "tile", "permute", "transpose", "swapaxes", "movedim"),
    *("t", "T", "mT", "flip", "roll", "diag", "diagonal", "diag_embed", "tril", "triu"),
    *("atleast_1d", "atleast_2d", "clone", "contiguous"),
}
CONVERTING = {
    *("to", "type", "type_as", "double", "float", "bool", "cpu", "as_tensor", "positive", "pos")
}

exp, log, sqrt, tanh, sin, cos, log1p, expm1, erf, floor, less, at_most, atan2 = (
    partial(apply, kind)
    for kind in (
        *(op.EXP, op.LOG, op.SQRT, op.TANH, op.SIN, op.COS, op.LOG1P, op.EXPM1, op.ERF),
        *(op.FLOOR, op.LESS, op.AT_MOST, op.ATAN2),
    )
)


def _boolean(node: Node) -> Node:
    node.graph.booleans.add(node)
    return node


def truth(a: Node) -> Node:
    """As torch converts a number to a boolean: 0 for zero, and 1 for any other, NaN too."""
    if a.kind in (op.LESS, op.AT_MOST) or a in a.graph.booleans:
        return a
    return a.graph.constant(a.value != 0) if a.kind == op.CONSTANT else _not(_equal(a, 0.0))


def _not(a: Node) -> Node:
    return _boolean(1.0 - truth(a))


def _and(a: Node, b: Any) -> Node:
    return _boolean(truth(a) * truth(a.graph.zero + b))


def _or(a: Node, b: Any) -> Node:
    return _not(_and(_not(a), _not(a.graph.zero + b)))


def _xor(a: Node, b: Any) -> Node:
    return _not(_equal(truth(a), truth(a.graph.zero + b)))


def _equal(a: Any, b: Any) -> Node:
    return _and(at_most(a, b), at_most(b, a))


# At a kink these take the slope that torch takes, so that the two back ends agree there too.
def _maximum(a: Any, b: Any) -> Node:
    return where(less(a, b), b, where(less(b, a), a, 0.5 * a + 0.5 * b))


def _minimum(a: Any, b: Any) -> Node:
    return where(less(b, a), b, where(less(a, b), a, 0.5 * a + 0.5 * b))


def _clamp(a: Node, min: Any = None, max: Any = None) -> Node:
    a = a if min is None else where(less(a, min), min, _unless_nan(min, a))
    return a if max is None else where(less(max, a), max, _unless_nan(max, a))


def _unless_nan(bound: Any, a: Node) -> Any:
    if isinstance(bound, Node):
        return where(at_most(bound, bound), a, math.nan)
    return math.nan if math.isnan(bound) else a


def _hardtanh(a: Node, min_val: float = -1.0, max_val: float = 1.0) -> Node:
    return where(at_most(a, min_val), min_val, where(at_most(max_val, a), max_val, a))


def _abs(a: Node) -> Node:
    return a * _sign(a)


def _mirrored(a: Node) -> Node:
    """The same with a slope of 1 at zero, for a smooth function that is computed by halves."""
    return where(less(a, 0.0), -a, a)


def _sign(a: Node) -> Node:
    return less(0.0, a) - less(a, 0.0)


def _power(a: Any, exponent: Any) -> Node:
    if isinstance(exponent, Node) or exponent not in (*range(-4, 9), 0.5, -0.5):
        return apply(op.POWER, a, exponent)
    if exponent < 0:
        return 1.0 / _power(a, -exponent)
    return sqrt(a) if exponent == 0.5 else reduce(operator.mul, [a] * int(exponent), a.graph.one)


def _sigmoid(a: Node) -> Node:
    small = exp(-_mirrored(a))
    return where(less(a, 0.0), small, 1.0) / (1.0 + small)


def _softplus(a: Node, beta: float = 1.0, threshold: float = 20.0) -> Node:
    return where(less(threshold, a * beta), a, log1p(exp(a * beta)) / beta)


def _gelu(a: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * a * (1.0 + tanh(math.sqrt(2 / math.pi) * (a + 0.044715 * a * a * a)))
    return 0.5 * a * (1.0 + erf(a * math.sqrt(0.5)))


def _asinh(a: Node) -> Node:
    size = log1p(_mirrored(a) + a * a / (1.0 + sqrt(1.0 + a * a)))
    return where(less(a, 0.0), -size, size)


def _nan_to_num(a: Node, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Node:
    largest = float(np.finfo(float).max)
    a = where(less(largest, a), largest if posinf is None else posinf, a)
    a = where(less(a, -largest), -largest if neginf is None else neginf, a)
    return where(at_most(a, a), a, nan or 0.0)


def _by_names(table: dict[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    return {name: function for names, function in table.items() for name in names.split()}


# On integers these work bit by bit, which a tape cannot.
BITWISE = {"and", "or", "xor", "invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}
# On single nodes and numbers. The keywords are torch's.
ELEMENTWISE = _by_names(
    {
        "add radd": lambda a, other, alpha=1: a + alpha * other,
        "sub subtract": lambda a, other, alpha=1: a - alpha * other,
        "rsub": lambda a, other: other - a,
        "mul rmul multiply": operator.mul,
        "div truediv divide true_divide": operator.truediv,
        "rdiv rtruediv": lambda a, other: other / a,
        "pow": _power,
        "rpow": lambda a, base: _power(base, a),
        "neg negative": operator.neg,
        "reciprocal": lambda a: 1.0 / a,
        "square": lambda a: a * a,
        "sqrt": sqrt,
        "rsqrt": lambda a: 1.0 / sqrt(a),
        "abs absolute": _abs,
        "sign sgn": _sign,
        "floor": floor,
        "ceil": lambda a: -floor(-a),
        "remainder mod": lambda a, other: a - other * floor(a / other),
        "exp": exp,
        "exp2": lambda a: exp(a * math.log(2)),
        "expm1": expm1,
        "log": log,
        "log2": lambda a: log(a) / math.log(2),
        "log10": lambda a: log(a) / math.log(10),
        "log1p": log1p,
        "xlogy": lambda a, b: where(_equal(a, 0.0), 0.0, a * log(b)),
        "lgamma gammaln": partial(apply, op.LGAMMA),
        "erf": erf,
        "sin": sin,
        "cos": cos,
        "tan": lambda a: sin(a) / cos(a),
        "asin arcsin": lambda a: atan2(a, sqrt((1.0 - a) * (1.0 + a))),
        "acos arccos": lambda a: atan2(sqrt((1.0 - a) * (1.0 + a)), a),
        "atan arctan": lambda a: atan2(a, 1.0),
        "atan2 arctan2": atan2,
        "sinh": lambda a: 0.5 * (expm1(a) - expm1(-a)),
        "cosh": lambda a: 0.5 * (exp(a) + exp(-a)),
        "tanh": tanh,
        "asinh arcsinh": _asinh,
        "atanh arctanh": lambda a: 0.5 * (log1p(a) - log1p(-a)),
        "hypot": lambda a, b: sqrt(a * a + b * b),
        "deg2rad": lambda a: a * (math.pi / 180),
        "rad2deg": lambda a: a * (180 / math.pi),
        "sigmoid expit": _sigmoid,
        "softplus": _softplus,
        "log_sigmoid": lambda a: -_softplus(-a, threshold=40.0),
        "softsign": lambda a: a / (1.0 + _abs(a)),
        "relu": lambda a: where(at_most(a, 0.0), 0.0, a),
        "leaky_relu": lambda a, negative_slope=0.01: where(less(0.0, a), a, negative_slope * a),
        "elu": lambda a, alpha=1.0: where(less(0.0, a), a, alpha * expm1(a)),
        "silu": lambda a: a * _sigmoid(a),
        "gelu": _gelu,
        "hardtanh": _hardtanh,
        "clamp clip clamp_min": _clamp,
        "clamp_max": lambda a, max: _clamp(a, None, max),
        "maximum": _maximum,
        "minimum": _minimum,
        "lt less": less,
        "le": at_most,
        "gt greater": lambda a, b: less(b, a),
        "ge": lambda a, b: at_most(b, a),
        "eq": _equal,
        "ne": lambda a, b: _not(_equal(a, b)),
        "and logical_and bitwise_and": _and,
        "or logical_or bitwise_or": _or,
        "xor logical_xor bitwise_xor": _xor,
        "invert logical_not bitwise_not": _not,
        "isnan": lambda a: _not(at_most(a, a)),
        "isinf": lambda a: _equal(_mirrored(a), math.inf),
        "isfinite": lambda a: less(_mirrored(a), math.inf),
        "nan_to_num": _nan_to_num,
        "where": where,
        "masked_fill": lambda a, mask, value: where(mask, value, a),
        "lerp": lambda a, end, weight: a + weight * (end - a),
        "addcmul": lambda a, b, c, value=1: a + value * b * c,
        "addcdiv": lambda a, b, c, value=1: a + value * b / c,
        "detach data": partial(apply, DETACHED),
        "flat_where": lambda a, flags: a,
        "as_variable": partial(apply, VARIABLE),
    }
)


def _reduced(
    combine: Callable[[Any, Any], Any], a: Any, dim: Any = None, keepdim: bool = False, **rest: Any
) -> Any:
    dim = rest.pop("axis", dim)
    if rest.keys() - {"dtype"}:
        raise TypeError(rest)
    axes = range(a.ndim) if dim is None else sorted(np.atleast_1d(dim) % a.ndim)
    for axis in reversed(axes):
        a = np.asarray(np.frompyfunc(combine, 2, 1).reduce(a, axis, keepdims=keepdim))
    return a


_sum = partial(_reduced, operator.add)


def _mean(a: Any, *args: Any, **kwargs: Any) -> Any:
    total = _sum(a, *args, **kwargs)
    return total * (total.size / a.size)


def _extreme(combine: Callable[[Any, Any], Any], a: Any, *args: Any, **kwargs: Any) -> Any:
    """torch.max and torch.min. Along an axis they also give indexes, which a tape has not."""
    if args and isinstance(args[0], np.ndarray):
        return np.frompyfunc(combine, 2, 1)(a, *args)
    values = _reduced(combine, a, *args, **kwargs)
    return (values, np.empty(0, object)) if args or kwargs else values


def _norm(a: Any, p: Any = None, dim: Any = None, keepdim: bool = False, **rest: Any) -> Any:
    if rest.pop("ord", p) not in (None, 2, "fro") or any(rest.values()):
        raise TypeError(rest)
    return np.frompyfunc(sqrt, 1, 1)(_sum(a * a, dim, keepdim))


def _softmax(a: Any, dim: int, **rest: Any) -> Any:
    powers = np.frompyfunc(exp, 1, 1)(a - _reduced(_maximum, a, dim, True))
    return powers / _sum(powers, dim, True)


def _einsum(form: str, *arrays: Any) -> Any:
    return np.einsum(form, *(arrays[0] if isinstance(arrays[0], (list, tuple)) else arrays))


def _cholesky(matrix: Any) -> tuple[Any, Any]:
    factor = matrix * 0.0
    for i in range(matrix.shape[-1]):
        for j in range(i + 1):
            rest = matrix[..., i, j] - (factor[..., i, :] * factor[..., j, :]).sum(-1)
            factor[..., i, j] = (
                np.frompyfunc(sqrt, 1, 1)(rest) if i == j else rest / factor[..., j, j]
            )
    return factor, factor[..., 0, 0] * 0.0


def _solve_lower(factor: Any, right: Any, *, upper: bool) -> Any:
    if upper:
        raise TypeError(upper)
    result = factor[..., :1] * 0.0 * right
    for i in range(factor.shape[-1]):
        known = (factor[..., i, :, None] * result).sum(-2)
        result[..., i, :] = (right[..., i, :] - known) / factor[..., i, i, None]
    return result


def _solve_small(matrix: Any, right: Any) -> Any:
    rows, zero = np.concatenate([matrix, right[..., None]], -1), right.flat[0].graph.zero
    for system in rows:
        for i in range(len(system)):
            system[i, i + 1 :] *= 1.0 / system[i, i : i + 1]
            below = [k for k in range(i + 1, len(system)) if system[k, i] is not zero]
            system[below, i + 1 :] -= np.outer(system[below, i], system[i, i + 1 :])
        for i in range(len(system) - 1, 0, -1):
            system[:i, -1] -= system[:i, i] * system[i, -1:]
    return rows[..., -1]


def _slopes(values: Any, z: Any) -> Any:
    pairs = zip(values.reshape(-1, values.shape[-1]), z.reshape(-1, z.shape[-1]), strict=True)
    rows = [jacobian(list(outputs), list(variables)) for outputs, variables in pairs]
    return np.array(rows, object).reshape(*values.shape, -1)


def _filled(like: Any, shape: Any, value: Any, **options: Any) -> Any:
    return np.full(shape, like.flat[0].graph.zero + value, object)


def _shape(sizes: tuple[Any, ...]) -> Any:
    return sizes[0] if len(sizes) == 1 else sizes


def _pad(a: Any, pad: Any, mode: str = "constant", value: Any = None) -> Any:
    if mode != "constant":
        raise TypeError(mode)
    widths = [(0, 0)] * (a.ndim - len(pad) // 2) + np.reshape(pad, (-1, 2))[::-1].tolist()
    return np.pad(a, widths, constant_values=a.flat[0].graph.constant(value or 0.0))


def _searchsorted(knots: Any, x: Any, right: bool = False, side: str | None = None) -> Any:
    if knots.ndim != 1:
        raise TypeError(knots.shape)
    return np.frompyfunc(partial(searched, [*knots], right=right or side == "right"), 1, 1)(x)


def entries_at(table: Any, index: Any) -> Any:
    """table[index], for an array of indexes along its first axis."""
    columns = table.reshape(len(table), -1).T
    found = [[picked([*column], entry) for column in columns] for entry in index.flat]
    return np.array(found, object).reshape(index.shape + table.shape[1:])


# On whole arrays of nodes.
WHOLE = _by_names(
    {
        "matmul mm mv bmm dot": np.matmul,
        "rmatmul": lambda a, b: np.matmul(b, a),
        "linear": lambda a, weight, bias=None: a @ weight.T + (0.0 if bias is None else bias),
        "einsum": _einsum,
        "cross": lambda a, b, dim=-1: np.cross(a, b, axis=dim),
        "cholesky_ex": _cholesky,
        "solve_triangular": _solve_lower,
        "solve_small": _solve_small,
        "sum": _sum,
        "mean": _mean,
        "prod": partial(_reduced, operator.mul),
        "all": partial(_reduced, _and),
        "any": partial(_reduced, _or),
        "amax": partial(_reduced, _maximum),
        "amin": partial(_reduced, _minimum),
        "max": partial(_extreme, _maximum),
        "min": partial(_extreme, _minimum),
        "cumsum": lambda a, dim: a.cumsum(dim),
        "diff": lambda a, n=1, dim=-1: np.diff(a, n, dim),
        "norm vector_norm": _norm,
        "softmax": _softmax,
        "pad": _pad,
        "dropout": lambda a, p, training: None if training and p else a,
        "tensor": lambda data, **options: np.array(_items(data), object),
        "new_tensor": lambda a, data: np.array(_items(data), object),
        "zeros_like empty_like zero": lambda a, **options: _filled(a, a.shape, 0.0),
        "ones_like": lambda a, **options: _filled(a, a.shape, 1.0),
        "full_like fill": lambda a, value, **options: _filled(a, a.shape, np.asarray(value).item()),
        "new_zeros new_empty": lambda a, *sizes, **options: _filled(a, _shape(sizes), 0.0),
        "new_ones": lambda a, *sizes, **options: _filled(a, _shape(sizes), 1.0),
        "new_full": _filled,
        "slopes_in": _slopes,
        "searchsorted": _searchsorted,
        "bucketize": lambda x, knots, right=False: _searchsorted(knots, x, right),
    }
)


def _items(data: Any) -> Any:
    if isinstance(data, (list, tuple)):
        return [_items(item) for item in data]
    return data.tolist() if isinstance(data, np.ndarray) else data
