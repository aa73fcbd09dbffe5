"""Starting points in the field's usual structures, from regressions on a scaled record."""

import math
from dataclasses import replace

import numpy as np
from scipy import signal

from torchgpssm.array_types import Array, Flags
from torchgpssm.blackbox.system import BlackBox, Parts, radius, with_poles_within
from torchgpssm.data.regressions import Rows, drive, filled, lagged, regress

# Above this order the dynamics are kept in modal form, so that the weights grow only linearly.
_DENSE_ORDER = 8


def linear_system(linear: Array, output: Array, gain: Array | None = None) -> BlackBox:
    size = len(linear)
    gain = np.zeros((size, len(output))) if gain is None else gain
    return BlackBox.of(Parts(linear, linear[:, :0], gain, linear[:0], output))


def constant(rows: Rows) -> BlackBox:
    """The mean of y, with one state that does nothing."""
    output = np.zeros((rows.y.shape[1], rows.u.shape[1] + 2))
    output[:, -1] = 1e-6
    return linear_system(0 * output[:1], output)


def subspace(
    rows: Rows,
    order: int,
    direct: Flags | None = None,
    stable: bool = True,
    in_a_loop: bool = False,
) -> BlackBox:
    """Its states are what the past says about the future.

    Args:
        direct: (U,) the inputs that may act on y in their own row; None is all.
        in_a_loop: the future inputs follow the future outputs, so they may not be regressed on.
    """
    y, (length, outputs) = filled(rows.y), rows.y.shape
    direct = np.ones(rows.u.shape[1], bool) if direct is None else direct
    usual = min(12, length // (8 * (outputs + rows.u.shape[1])), length // (4 * rows.first.sum()))
    depth = max(math.ceil(1.5 * order / outputs), usual)
    past = lagged(np.hstack([y, rows.u]), rows, range(1, depth + 1))
    future_y, future_u = (lagged(part, rows, range(0, -depth, -1)) for part in (y, rows.u))
    reach = lagged(
        np.arange(length, dtype=float)[:, None], rows, range(-depth, depth + 1, 2 * depth)
    )
    inside = reach[:, 0] - reach[:, 1] == 2 * depth
    inside = inside if inside.sum() > 0.5 * len(y) else np.ones(len(y), bool)
    if in_a_loop:
        design = np.hstack([past, rows.u * direct, np.ones((len(y), 1))])
        explained = past @ _shifted(
            regress(design[inside], y[inside], 1e-7)[: past.shape[1]], depth
        )
    else:
        design = np.hstack([past, future_u, np.ones((len(y), 1))])
        explained = past @ regress(design[inside], future_y[inside], 1e-7)[: past.shape[1]]
    _, sizes, directions = np.linalg.svd(explained[inside], full_matrices=False)
    x = explained @ directions[:order].T * (math.sqrt(inside.sum()) / (sizes[:order] + 1e-9))
    x = np.pad(x, ((0, 0), (0, order - x.shape[1])))
    z, now = drive(rows, x), np.flatnonzero(~rows.first[1:] & inside[:-1])
    seen = np.concatenate([np.ones(order), direct, [1]])
    output = regress((z * seen)[inside], y[inside]).T
    weights = regress(np.hstack([z, y - z @ output.T])[now], x[now + 1], 1e-9).T
    linear, gain = weights[:, : z.shape[1]], weights[:, z.shape[1] :]
    linear[:, :order] = with_poles_within(linear[:, :order], 1.0 if stable else 2.0)
    # The gain corrects before the step, and the filter must itself be stable.
    gain = regress(linear[:, :order], gain, 1e-4)
    for _ in range(20):
        if radius(linear[:, :order] @ (np.eye(order) - gain @ output[:, :order])) < 1:
            break
        gain = gain / 2
    system = linear_system(linear, output, gain)
    return system if order <= _DENSE_ORDER else _modal(system)


def _shifted(predictor: Array, depth: int) -> Array:
    """From the weights of y on its past, those of each later y on what is past now."""
    width = len(predictor) // depth
    later = (np.pad(predictor[k * width :], ((0, k * width), (0, 0))) for k in range(depth))
    return np.hstack([*later])


def without_feedthrough(system: BlackBox, direct: Flags) -> BlackBox:
    """Only the `direct` (U,) inputs act on y in their own row."""
    system = system.copy()
    for weights in (system.weights, system.free):
        system.split(weights).output[:, system.order : -1] *= direct
    return system


def _modal(system: BlackBox) -> BlackBox:
    """Block-diagonal dynamics. Real poles go in pairs, which may then turn complex."""
    poles, vectors = np.linalg.eig(system.dynamics)
    rising, real = np.flatnonzero(poles.imag > 0), np.flatnonzero(poles.imag == 0)
    pairs = [part for i in rising for part in (vectors[:, i].real, vectors[:, i].imag)]
    basis = np.column_stack([*pairs, *vectors[:, real[np.argsort(poles[real].real)]].real.T])
    modal, pair = system.transformed(np.linalg.pinv(basis)).copy(), np.arange(system.order) // 2
    inside = pair[:, None] == pair
    modal.dynamics[:] *= inside
    modal.free[: system.order, : system.order] = inside
    modal.initial[:] = system.initial
    return modal


def without_gain(system: BlackBox) -> BlackBox:
    """To be fitted to the error of simulation."""
    system = system.copy()
    system.parts.gain[:] = system.split(system.free).gain[:] = 0
    return system


def with_features(
    system: BlackBox, rng: np.random.Generator, units: int, inputs_only: bool = False
) -> BlackBox:
    """Random features of almost no effect; `inputs_only` gives Hammerstein's structure."""
    size, system = system.order, system.grown(units=units)
    parts, free = system.parts, system.split(system.free)
    hidden = rng.standard_normal((units, parts.hidden.shape[1]))
    hidden[:, :size] *= not inputs_only
    hidden[:, :-1] /= np.linalg.norm(hidden[:, :-1], axis=1, keepdims=True)
    parts.hidden[-units:], free.hidden[-units:] = hidden, hidden != 0
    learned = free.linear.any(1, keepdims=True)
    parts.readout[:, -units:] = 1e-3 * rng.standard_normal((size, units)) * learned
    free.readout[:, -units:] = learned
    return system


def with_states(system: BlackBox, rng: np.random.Generator) -> BlackBox:
    """A further damped oscillation, driven at random by the rest, which nothing feels as yet."""
    size, system = system.order, system.grown(states=2)
    parts, free, new = system.parts, system.split(system.free), slice(size, size + 2)
    parts.linear[new, :-1] = 0.4 * rng.standard_normal(parts.linear[new, :-1].shape) / size**0.5
    parts.readout[new] = 0.2 * rng.standard_normal((2, system.units))
    pole = 0.7 * np.exp(1j * rng.uniform(0.3, 1.2))
    parts.linear[new, new] = [[pole.real, -pole.imag], [pole.imag, pole.real]]
    for part in (free.linear, free.hidden, free.output):
        part[:, new] = part[:, :size].any(1, keepdims=True)
    free.linear[new], free.readout[new], free.gain[new] = True, True, system.has_gain
    system.scales[new] = system.scales[0]
    return system


def narx(rows: Rows, rng: np.random.Generator, lags: int, units: int) -> BlackBox:
    """A regression of y on its own last values, which the gain copies into the states.

    Where the dynamics are strongly nonlinear, a linear fit's filter ignores y and leads nowhere.
    """
    y, outputs = filled(rows.y), rows.y.shape[1]
    now, order = np.flatnonzero(~rows.first[1:]), lags * outputs
    z = drive(rows, lagged(y, rows, range(lags)))[now]
    options = rng.standard_normal((16, units, z.shape[1])) * min(1, 2 / math.sqrt(z.shape[1]))
    fits = [_fitted(np.hstack([z, np.tanh(z @ hidden.T)]), y[now + 1]) for hidden in options]
    best = int(np.argmin([misfit for _, misfit in fits]))
    eye, top = np.eye(z.shape[1]), fits[best][0].T
    linear = np.vstack([top[:, :-units], eye[: order - outputs]])
    # Scaling lag k by c^k scales every pole by c, and keeps the form.
    linear[:outputs, :order] *= np.repeat(
        (0.999 / max(0.999, radius(linear[:, :order]))) ** np.arange(1, lags + 1), outputs
    )
    readout = np.pad(top[:, -units:], ((0, order - outputs), (0, 0)))
    parts = Parts(linear, readout, eye[:order, :outputs], options[best], eye[:outputs])
    free = Parts(np.ones_like(linear), readout, 1 + parts.gain, parts.hidden, 0 * parts.output)
    system = BlackBox.of(parts, free)
    # A strongly bent f needs a large readout, which the usual prior would erase.
    return replace(system, scales=system.scales.clip(np.mean(top[:, -units:] ** 2)))


def _fitted(design: Array, target: Array, ridge: float = 1e-3) -> tuple[Array, float]:
    weights = regress(design, target, ridge)
    return weights, float(np.square(design @ weights - target).sum())


def _random_filter(
    rows: Rows, order: int, memory: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One resonance and further lags of u, and their states (T, order), of unit size."""
    angle = math.exp(rng.uniform(math.log(0.02), math.log(2.0)))
    rates = np.exp(rng.uniform(math.log(min(0.02, 3 / memory)), math.log(1.5), order))
    rates[0] = angle * math.exp(rng.uniform(math.log(0.05), math.log(1.5)))
    radii, inputs = np.exp(-rates.clip(1 / memory)), rng.standard_normal((order, rows.u.shape[1]))
    pushes, dynamics = rows.u @ inputs.T, np.diag(radii)
    x = np.empty(pushes.shape)
    for i in range(2 if order > 1 else 0, order):
        x[:, i] = signal.lfilter([0, 1], [1, -radii[i]], pushes[:, i])
    if order > 1:
        pole = radii[0] * np.exp(1j * angle)
        dynamics[:2, :2] = [[pole.real, -pole.imag], [pole.imag, pole.real]]
        turning = signal.lfilter([0, 1], [1, -pole], pushes[:, 0] + 1j * pushes[:, 1])
        x[:, 0], x[:, 1] = turning.real, turning.imag
    size = np.sqrt(np.einsum("ti,ti->i", x, x) / len(x)) + 1e-9
    return np.hstack([dynamics * size, inputs]) / size[:, None], x / size


def _whitened(linear: Array, x: Array) -> tuple[Array, Array]:
    """The same filter with uncorrelated states, and a column for the constant."""
    order = x.shape[1]
    root = np.linalg.cholesky(x.T @ x / len(x) + 1e-9 * np.eye(order))
    basis = np.linalg.inv(root)
    parts = [linear[:, :order] @ root, linear[:, order:], np.zeros((order, 1))]
    return basis @ np.hstack(parts), x @ basis.T


def wiener(rows: Rows, rng: np.random.Generator, order: int, units: int) -> BlackBox:
    """Linear filters of u, read out through features into one more state for each output.

    A linear fit says nothing about the dynamics behind an even nonlinearity. So many random
    filters are tried, and the one kept whose states best explain y by a quadratic.
    """
    y, outputs, (row, column) = filled(rows.y)[1:], rows.y.shape[1], np.triu_indices(order)
    options = [_random_filter(rows, order, len(y), rng) for _ in range(192)]

    def fitted(x: Array) -> tuple[Array, float]:
        return _fitted(drive(rows, x[:, row] * x[:, column], x)[:-1], y, 1e-5)

    best = int(np.argmin([fitted(x)[1] for _, x in options]))
    linear, x = _whitened(*options[best])
    z, quadratic = drive(rows, x)[:-1], fitted(x)[0]
    # The units look along the direction in which the quadratic bends most, at different offsets.
    form = np.zeros((order, order))
    form[row, column] = quadratic[: len(row), 0]
    bends, directions = np.linalg.eigh(form + form.T)
    hidden = 0.1 * rng.standard_normal((units, z.shape[1]))
    hidden[:, :order] += directions[:, np.abs(bends).argmax()]
    hidden[:, -1] += np.linspace(-1.5, 1.5, units)
    top = regress(np.hstack([z, np.tanh(z @ hidden.T)]), y, 1e-3).T

    def widened(matrix: Array) -> Array:
        return np.insert(matrix, [order] * outputs, 0.0, 1)

    readout = np.vstack([np.zeros((order, units)), top[:, -units:]])
    output = np.eye(z.shape[1] + outputs)[order : order + outputs]
    parts = Parts(
        widened(np.vstack([linear + 1e-9, top[:, :-units]])),
        readout,
        np.zeros((order + outputs, outputs)),
        widened(hidden),
        output,
    )
    return BlackBox.of(parts, parts._replace(output=0 * output))
