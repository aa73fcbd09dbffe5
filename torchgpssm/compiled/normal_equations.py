"""Ridge solves on the lower half of [J, errors]ᵀ [J, errors], which has N + 1 rows."""

from torchgpssm.array_types import Array
from torchgpssm.compiled.jit import Loop
from torchgpssm.compiled.matrices import factorise, invert, row_product


@Loop
def solve(
    normal: Array, weight: float, ridge: Array, pull: Array, factor: Array, out: Array
) -> float:
    """out = −(weight · JᵀJ + diag(ridge))⁻¹ (weight · Jᵀ errors + pull).

    Leaves that matrix's Cholesky factor in `factor`, and gives the gain that the step promises.
    """
    size = len(out)
    for i in range(size + 1):
        for j in range(i + 1):
            factor[i, j] = weight * normal[i, j]
    for i in range(size):
        factor[i, i] += ridge[i]
        factor[size, i] += pull[i]
    factorise(factor, size + 1, size)
    for i in range(size):
        out[i] = -factor[size, i]
    for i in range(size - 1, -1, -1):
        out[i] /= factor[i, i]
        for j in range(i):
            out[j] -= factor[i, j] * out[i]
    return 0.5 * row_product(factor, size, factor, size, size)


@Loop
def root_of_inverse(factor: Array, room: Array, out: Array) -> None:
    """out (N, N) = factor⁻¹, so that outᵀ out is the inverse of the matrix."""
    invert(factor, len(out), room, out)
