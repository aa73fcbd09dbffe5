"""A GPyTorch kernel as the tables that compiled loops read, differentiable in its parameters."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from torch import Tensor

from torchgpssm.compiled import kernels as loops
from torchgpssm.compiled.jit import Array
from torchgpssm.model.gp import GP
from torchgpssm.model.kernels import PRIMITIVES, FeatureKernel, parts_of, task_covariance

_MATERN_KINDS = {0.5: loops.MATERN_12, 1.5: loops.MATERN_32, 2.5: loops.MATERN_52}


class KernelArrays(NamedTuple):
    """`tables` shares its memory with `rates` and `sizes`, which carry the gradients."""

    tables: loops.Kernel
    rates: Tensor
    sizes: Tensor


class CompiledGP(GP):
    """With its kernel as `arrays` too."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self.arrays = kernel_arrays(self.kernel, self.width, self.outputs)


class _Term(NamedTuple):
    size: Tensor | None  # (1 or K, 1, 1), or (1, B, B); None is 1
    factors: list[tuple[int, Tensor]]  # each primitive's kind and rates (1 or K, d + 1)


def as_array(values: Tensor) -> Array:
    """The values as the loops take them; a view where they are float64 and contiguous."""
    return np.ascontiguousarray(
        (values.detach() if values.requires_grad else values).numpy(), np.float64
    )


def as_batch(values: Tensor) -> Array:
    """(..., n, d) as an array (S, n, d)."""
    array = as_array(values)
    return array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])


def kernel_arrays(kernel: kernels.Kernel, width: int, outputs: int) -> KernelArrays:
    """For z of `width` columns, and groups of `outputs` coupled states."""
    units = [np.zeros((0, 2 * width + 2))]
    terms = _terms(kernel, list(range(width)), width, units, as_factor=False)
    terms = [
        _Term(factors[0][1].new_ones(1, 1, 1) if size is None else size.double(), factors)
        for size, factors in terms
    ]
    if outputs > 1:
        terms = [part for term in terms for part in _coupled(term, outputs)]
    factors = [factor for term in terms for factor in term.factors]
    rates = _side_by_side([rates for _, rates in factors])
    sizes = _side_by_side([term.size for term in terms if term.size is not None])
    if len(rates) != len(sizes):
        count = max(len(rates), len(sizes))
        rates, sizes = (t.expand(count, *t.shape[1:]).contiguous() for t in (rates, sizes))
    kinds = np.array([kind for kind, _ in factors], np.int64)
    edges = np.array([0, *itertools.accumulate(len(term.factors) for term in terms)], np.int64)
    arrays = loops.Kernel(kinds, edges, as_array(rates), as_array(sizes), np.concatenate(units))
    return KernelArrays(arrays, rates, sizes)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0][:, None] if len(parts) == 1 else torch.stack(torch.broadcast_tensors(*parts), 1)


def _coupled(term: _Term, outputs: int) -> list[_Term]:
    """With B × B sizes. Under a full Q, each state's own kernel becomes a term of its own."""
    size, factors = term
    assert size is not None
    if size.shape[-1] == outputs:
        return [term]
    eye = torch.eye(outputs, dtype=size.dtype, device=size.device)
    if all(len(rates) == 1 for _, rates in factors):
        return [_Term((size[:, 0] * eye)[None], factors)]
    return [
        _Term(
            size[b % len(size)] * eye[b].diag()[None],
            [(kind, rates[b % len(rates)][None]) for kind, rates in factors],
        )
        for b in range(outputs)
    ]


def _terms(
    kernel: kernels.Kernel, columns: list[int], width: int, units: list[Array], as_factor: bool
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


def _hidden_units(kernel: FeatureKernel, width: int, units: list[Array]) -> tuple[int, Tensor]:
    affine, rates = kernel.features, np.zeros((1, width + 1))
    ones = np.ones((affine.output_size, 1))
    bias = as_array(affine.output_scale * affine.bias)[:, None]
    rates[0, :2] = sum(map(len, units)) + np.array([0, affine.output_size])
    center, matrix = as_array(affine.center), as_array(affine.matrix)
    units.append(np.hstack([ones * center, matrix, bias, ones * kernel.ramp]))
    return loops.UNITS, torch.from_numpy(rates)


def _primitive(kernel: kernels.Kernel, columns: list[int], width: int) -> tuple[int, Tensor]:
    if type(kernel) is kernels.LinearKernel:
        kind, factor, values = loops.LINEAR, 1.0, kernel.variance.double()
    else:
        kind = loops.RBF if type(kernel) is kernels.RBFKernel else loops.RATIONAL_QUADRATIC
        factor, values = 0.5, kernel.lengthscale.double().pow(-2)
        if type(kernel) is kernels.MaternKernel:
            kind, factor = _MATERN_KINDS[kernel.nu], 2 * kernel.nu
    given = values.shape[-1]
    placement = np.zeros((given, width + 1))
    for i, column in enumerate(columns):
        placement[i % given, column] += factor
    rates = values.reshape(-1, given).mm(torch.from_numpy(placement))
    if kind == loops.RATIONAL_QUADRATIC:
        rates = rates + torch.nn.functional.pad(kernel.alpha.reshape(-1, 1), (width, 0))
    return kind, rates
