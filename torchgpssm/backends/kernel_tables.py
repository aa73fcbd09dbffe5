"""A GPyTorch kernel as tables of numbers, which are differentiable in its parameters.

The kernel becomes a sum of terms, and each term is a size times a product of primitive kernels.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from torch import Tensor

from torchgpssm.compiled import kernels as kinds
from torchgpssm.model.gp import GP
from torchgpssm.model.kernels import PRIMITIVES, FeatureKernel, parts_of, task_covariance

_MATERN_KINDS = {0.5: kinds.MATERN_12, 1.5: kinds.MATERN_32, 2.5: kinds.MATERN_52}


class KernelForm(NamedTuple):
    """All of a kernel that does not change with its parameters.

    Attributes:
        kinds: of each primitive, as in `compiled.kernels`.
        edges: where each term's primitives start and stop.
        reads: for each primitive, the columns of z that it depends on; or the rows of its `units`.
    """

    kinds: tuple[int, ...]
    edges: tuple[int, ...]
    reads: tuple[tuple[int, ...], ...]


class KernelTables(NamedTuple):
    """Float64 tensors on the model's device, with the shapes of `compiled.kernels.Kernel`."""

    form: KernelForm
    rates: Tensor
    sizes: Tensor
    units: Tensor | None


class TabulatedGP(GP):
    """A GP that has its kernel as `tables` too."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.tables = kernel_tables(self.kernel, self.width, self.outputs)


class _Primitive(NamedTuple):
    kind: int
    reads: tuple[int, ...]
    rates: Tensor  # (1 or K, d + 1)


class _Term(NamedTuple):
    size: Tensor | None  # (1 or K, 1, 1), or (1, B, B); None is 1
    factors: list[_Primitive]


def kernel_tables(kernel: kernels.Kernel, width: int, outputs: int) -> KernelTables:
    """For z of `width` columns, and groups of `outputs` coupled states."""
    units: list[Tensor] = []
    terms = [
        _Term(factors[0].rates.new_ones(1, 1, 1) if size is None else size.double(), factors)
        for size, factors in _terms(kernel, list(range(width)), width, units, as_factor=False)
    ]
    if outputs > 1:
        terms = [part for term in terms for part in _coupled(term, outputs)]
    factors = [factor for term in terms for factor in term.factors]
    rates = _side_by_side([factor.rates for factor in factors])
    sizes = _side_by_side([term.size for term in terms if term.size is not None])
    if len(rates) != len(sizes):
        count = max(len(rates), len(sizes))
        rates, sizes = (t.expand(count, *t.shape[1:]).contiguous() for t in (rates, sizes))
    form = KernelForm(
        kinds=tuple(factor.kind for factor in factors),
        edges=(0, *itertools.accumulate(len(term.factors) for term in terms)),
        reads=tuple(factor.reads for factor in factors),
    )
    return KernelTables(form, rates, sizes, torch.cat(units) if units else None)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0][:, None] if len(parts) == 1 else torch.stack(torch.broadcast_tensors(*parts), 1)


def _coupled(term: _Term, outputs: int) -> list[_Term]:
    """With B × B sizes. Under a full Q, each state's own kernel becomes a term of its own."""
    size, factors = term
    assert size is not None
    if size.shape[-1] == outputs:
        return [term]
    eye = torch.eye(outputs, dtype=size.dtype, device=size.device)
    if all(len(factor.rates) == 1 for factor in factors):
        return [_Term((size[:, 0] * eye)[None], factors)]
    return [
        _Term(
            size[b % len(size)] * eye[b].diag()[None],
            [one._replace(rates=one.rates[b % len(one.rates)][None]) for one in factors],
        )
        for b in range(outputs)
    ]


def _terms(
    kernel: kernels.Kernel, columns: list[int], width: int, units: list[Tensor], as_factor: bool
) -> list[_Term]:
    """`columns` are those of z that the kernel is given; `as_factor` is as in `kernels.bind`.

    Hidden units are added to `units`.
    """
    if kernel.active_dims is not None and not as_factor:
        columns = [columns[dim] for dim in kernel.active_dims.reshape(-1).tolist()]
    if type(kernel) in PRIMITIVES:
        return [_Term(None, [_primitive(kernel, columns, width)])]
    if type(kernel) is FeatureKernel:
        return [_Term(None, [_hidden_units(kernel, width, units)])]
    wraps = type(kernel) in (kernels.ScaleKernel, kernels.MultitaskKernel)
    parts = [_terms(part, columns, width, units, wraps) for part in parts_of(kernel)]
    if type(kernel) is kernels.AdditiveKernel:
        return [term for part in parts for term in part]
    if type(kernel) is kernels.ScaleKernel:
        parts.append([_Term(kernel.outputscale.reshape(-1, 1, 1), [])])
    elif type(kernel) is kernels.MultitaskKernel:
        tasks = task_covariance(kernel)
        parts.append([_Term(tasks.reshape(1, *tasks.shape[-2:]), [])])
    return [_product(terms) for terms in itertools.product(*parts)]


def _product(terms: tuple[_Term, ...]) -> _Term:
    size = None
    for term in terms:
        if term.size is not None:
            size = term.size if size is None else size * term.size
    return _Term(size, [factor for term in terms for factor in term.factors])


def _hidden_units(kernel: FeatureKernel, width: int, units: list[Tensor]) -> _Primitive:
    layer, first = kernel.features, sum(map(len, units))
    bias = (layer.output_scale * layer.bias)[:, None]
    center = layer.center.expand(layer.output_size, -1)
    is_ramp = torch.full_like(bias, kernel.ramp)
    units.append(torch.cat([center, layer.matrix, bias, is_ramp], 1).double())
    stop = first + layer.output_size
    rates = units[-1].new_tensor([[first, stop, *[0] * (width - 1)]])
    return _Primitive(kinds.UNITS, tuple(range(first, stop)), rates)


def _primitive(kernel: kernels.Kernel, columns: list[int], width: int) -> _Primitive:
    if type(kernel) is kernels.LinearKernel:
        kind, factor, values = kinds.LINEAR, 1.0, kernel.variance.double()
    else:
        kind = kinds.RBF if type(kernel) is kernels.RBFKernel else kinds.RATIONAL_QUADRATIC
        factor, values = 0.5, kernel.lengthscale.double().pow(-2)
        if type(kernel) is kernels.MaternKernel:
            kind, factor = _MATERN_KINDS[kernel.nu], 2 * kernel.nu
    given = values.shape[-1]
    values = values.reshape(-1, given)
    if columns == list(range(width)) and given == width:
        rates = torch.nn.functional.pad(factor * values, (0, 1))
    else:
        placement = np.zeros((given, width + 1))
        for i, column in enumerate(columns):
            placement[i % given, column] += factor
        rates = values.mm(torch.from_numpy(placement).to(values.device))
    if kind == kinds.RATIONAL_QUADRATIC:
        rates = rates + torch.nn.functional.pad(kernel.alpha.reshape(-1, 1), (width, 0))
    return _Primitive(kind, tuple(sorted(set(columns))), rates)
