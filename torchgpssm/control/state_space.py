"""Linear state-space algebra on arrays: Kalman's gain, balanced truncation, dead times."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchgpssm.array_types import Array


class InnovationsForm(NamedTuple):
    """x' = A x + B u + K e and y = C x + D u + e, with e ~ N(0, noise)."""

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    noise: Array


def kalman(A: Array, C: Array, Q: Array, R: Array, cross: Array) -> tuple[Array, Array]:
    """The steady gain of the predictor and its errors' covariance, for cov(v, e) = `cross`.

    Riccati's equation has no solution if a mode grows unseen. Such modes then get no gain.
    """
    noise = C @ Q @ C.T + R
    units = np.sqrt(noise.diagonal())[:, None]
    C, R, cross = C / units, R / units / units.T, cross / units.T
    # A pole on the unit circle needs some noise, and the solver needs some on y.
    Q, R = (M + 1e-14 * np.diag(M.diagonal() + 1e-6 * M.max()) for M in (Q, R))
    try:
        P = linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=cross)
    except (np.linalg.LinAlgError, ValueError):
        V = linalg.orth(C.T)
        for _ in range(len(A)):
            V = linalg.orth(np.hstack([V, A.T @ V]), 1e-9)
        seen = (V.T @ A.T @ V, V.T @ C.T, V.T @ Q @ V, R)
        P = V @ linalg.solve_discrete_are(*seen, s=V.T @ cross) @ V.T if V.size else 0 * Q
    noise = C @ P @ C.T + R
    return np.linalg.solve(noise, (A @ P @ C.T + cross).T).T / units.T, noise * units * units.T


def with_damped_disturbances(A: Array, B: Array, rows: int) -> Array:
    """(..., D, D) in which states that no input reaches fade over `rows` rows at the slowest.

    A drift or a season lasts for ever, and no controller could stabilise it.
    """
    reached = np.abs(B).reshape(-1, *B.shape[-2:]).max((0, 2)) > 0
    links = np.abs(A).reshape(-1, *A.shape[-2:]).max(0) > 0
    for _ in range(len(links)):
        reached = reached | links[:, reached].any(1)
    return A * np.where(reached, 1, 1 - 1 / rows)[:, None]


def resting_state(A: Array, change: Array, rows: int) -> tuple[Array, Array]:
    """For x' = A x + change: where it rests, and the drift a row of the modes that never do.

    Those are the ones with a pole within 1 / `rows` of 1.
    """
    form, basis, count = linalg.schur(A, "complex", sort=lambda pole: abs(1 - pole) > 1 / rows)[:3]
    pushes = basis.conj().T @ change
    fast, slow = slice(count), slice(count, None)
    pull = np.eye(count) - form[fast, fast]
    # The other modes follow the drift, some way behind it.
    following = np.linalg.solve(pull, form[fast, slow] @ pushes[slow])
    rest = basis[:, fast] @ np.linalg.solve(pull, pushes[fast])
    return rest.real, (basis @ np.concatenate([following, pushes[slow]])).real


def averaged(systems: list[InnovationsForm], weights: list[float]) -> InnovationsForm:
    """The system whose responses to u and to e are the means of theirs."""
    A, B, C, D, K, noise = zip(*systems, strict=True)
    outputs = np.hstack(
        [weight / sum(weights) * matrix for weight, matrix in zip(weights, C, strict=True)]
    )
    feedthrough, errors = (np.average(parts, 0, weights) for parts in (D, noise))
    return InnovationsForm(
        linalg.block_diag(*A), np.vstack(B), outputs, feedthrough, np.vstack(K), errors
    )


def reduced(
    system: InnovationsForm, u_scale: Array, y_scale: Array, rows: int, tolerance: float
) -> InnovationsForm:
    """The fewest balanced states whose response to u is within `tolerance` at every frequency.

    Where a response has fallen far below its usual size, the tolerance is of that size.
    """
    A, B, C, D, K, noise = system
    # Shrinking every pole by one factor gives an integrator a Gramian too.
    radius = np.abs(linalg.eigvals(A)).max()
    radius = max(1.0, radius * (1 + 1 / rows))
    drive, view = np.hstack([B * u_scale, K @ np.linalg.cholesky(noise)]), C / y_scale[:, None]
    reach, sight = (_gramian_root(a / radius, b) for a, b in ((A, drive), (A.T, view.T)))
    left, sizes, right = np.linalg.svd(sight.T @ reach)
    most = int((sizes > 1e-9 * sizes[0]).sum())
    into = (sight @ left[:, :most] / np.sqrt(sizes[:most])).T
    back = reach @ right[:most].T / np.sqrt(sizes[:most])
    A, B, C, K = into @ A @ back, into @ B, C @ back, into @ K
    points = radius * np.exp(1j * np.append(0, np.geomspace(1 / rows, np.pi, 100)))

    def response(order: int) -> np.ndarray:
        pencil = points[:, None, None] * np.eye(order) - A[:order, :order]
        return (C[:, :order] @ np.linalg.solve(pencil, B[None, :order]) + D) * u_scale

    whole = response(most)
    usual = np.median(np.abs(whole), 0)
    allowed = tolerance * np.maximum(
        np.abs(whole), np.maximum(usual, 0.1 * usual.max(1, keepdims=True)) / 4
    )
    order = next(
        (n for n in range(1, most) if (np.abs(response(n) - whole) <= allowed).all()), most
    )
    A, B, C, K = A[:order, :order], B[:order], C[:, :order], K[:order]
    return InnovationsForm(A, B, C, D, *kalman(A, C, K @ noise @ K.T, noise, K @ noise))


def _gramian_root(A: Array, B: Array) -> Array:
    """A factor of Σ Aᵏ B Bᵀ Aᵏᵀ, by doubling, which never squares its small values."""
    for _ in range(40):
        B, A = np.asarray(np.linalg.qr(np.hstack([B, A @ B]).T, mode="r")).T, A @ A
        if np.abs(A).max() < 1e-12:
            break
    return B


def with_dead_times(system: InnovationsForm, delays: tuple[int, ...]) -> InnovationsForm:
    """Each delayed input passes through a chain of further states."""
    size, extra = len(system.A), sum(delays)
    A, C = np.pad(system.A, (0, extra)), np.pad(system.C, ((0, 0), (0, extra)))
    B, D, first = np.pad(system.B, ((0, extra), (0, 0))), system.D.copy(), size
    for i, delay in enumerate(delays):
        if delay:
            last = first + delay - 1
            A[:size, last], C[:, last] = system.B[:, i], system.D[:, i]
            A[first + 1 : last + 1, first:last] = np.eye(delay - 1)
            B[:, i], D[:, i] = np.arange(size + extra) == first, 0
            first += delay
    return InnovationsForm(A, B, C, D, np.pad(system.K, ((0, extra), (0, 0))), system.noise)
