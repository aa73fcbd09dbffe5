"""Other methods on a `Split`, with settings chosen on the last quarter of the training data."""

import contextlib
import importlib.util
import io
import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from datasets import Split


def error(simulation: np.ndarray, truth: np.ndarray) -> float:
    """RMSE over the spread of the truth, as a mean over the outputs; infinite if it diverged."""
    with np.errstate(all="ignore"):
        ratios = np.sqrt(np.square(simulation - truth).mean(0)) / truth.std(0).clip(1e-12)
    return float(np.nan_to_num(ratios.mean(), nan=np.inf, posinf=np.inf))


def tuned(method: Callable, grid: dict[str, tuple], split: Split) -> np.ndarray:
    """The simulation of the rows after `given`, under the settings that do best within training."""
    (y0, y1), (u0, u1) = ((np.vstack(v).mean(0), np.vstack(v).std(0)) for v in split[:2])
    ys, us = [(y - y0) / y1 for y in split.y_train], [(u - u0) / u1 for u in split.u_train]
    cut = 3 * len(ys[-1]) // 4
    inner = Split([*ys[:-1], ys[-1][:cut]], [*us[:-1], us[-1][:cut]], ys[-1], us[-1], cut)
    options = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    quiet = contextlib.redirect_stdout(io.StringIO())
    with quiet, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        best = min(options, key=lambda settings: error(method(inner, **settings), inner.truth))
        whole = Split(ys, us, (split.y - y0) / y1, (split.u - u0) / u1, split.given)
        return y0 + y1 * method(whole, **best)


def _past(values: np.ndarray, lags: range) -> np.ndarray:
    index = np.arange(len(values))[:, None] - np.array(lags)
    return values[index.clip(0)].reshape(len(values), -1)


def arx(split: Split, order: int, input_order: int, delay: int) -> np.ndarray:
    def inputs(u: np.ndarray) -> np.ndarray:
        return np.c_[_past(u, range(delay, delay + input_order + 1)), np.ones(len(u))]

    runs, skip = zip(split.y_train, split.u_train, strict=True), max(order, delay + input_order)
    table = np.vstack([np.c_[y, _past(y, range(1, order + 1)), inputs(u)][skip:] for y, u in runs])
    target, design = np.hsplit(table, [split.y.shape[1]])
    ridge = 1e-10 * len(design) * np.eye(design.shape[1])
    weights = np.linalg.solve(design.T @ design + ridge, design.T @ target)
    own, on_inputs = np.vsplit(weights, [order * split.y.shape[1]])
    y, forced = np.pad(split.y, ((order, 0), (0, 0)), "edge"), inputs(split.u) @ on_inputs
    for t in range(split.given, len(split.y)):
        y[order + t] = y[t : order + t][::-1].ravel() @ own + forced[t]
    return y[order + split.given :]


def frols(split: Split, lags: int, degree: int) -> np.ndarray:
    """sysidentpy's polynomial NARX for each output, its terms chosen by AIC, on the longest run."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    y, u = max(zip(split.y_train, split.u_train, strict=True), key=lambda run: len(run[0]))
    if (lags * (1 + u.shape[1])) ** degree > 2000:
        return np.full(split.truth.shape, np.nan)
    columns, xlag = [], lags if u.shape[1] == 1 else [list(range(1, lags + 1))] * u.shape[1]
    for p in range(y.shape[1]):
        basis = Polynomial(degree=degree)
        model = FROLS(ylag=lags, xlag=xlag, basis_function=basis, estimator=LeastSquares())
        model.fit(X=u, y=y[:, p : p + 1])
        start = split.given - model.max_lag
        past = split.y[start : split.given, p : p + 1]
        columns.append(model.predict(X=split.u[start:], y=past)[model.max_lag :])
    return np.hstack(columns)


def jax_sysid(split: Split, extra_states: int, units: int, penalty: float) -> np.ndarray:
    """jax-sysid: a linear model plus tanh units, fitted to simulation error."""
    import jax.numpy as jnp
    from jax_sysid.models import Model

    def step(x, u, params):
        z = jnp.concatenate([x, u, jnp.ones(1)])
        return params[0] @ z + params[1] @ jnp.tanh(params[2] @ z)

    def output(x, u, params):
        return params[3] @ jnp.concatenate([x, u, jnp.ones(1)])

    draw = np.random.default_rng(0).standard_normal
    outputs = split.y.shape[1]
    inputs = split.u.shape[1]
    size = outputs + extra_states
    width = size + inputs + 1
    model = Model(size, outputs, inputs, state_fcn=step, output_fcn=output)
    linear = 0.5 * np.eye(size, width) + 0.1 * draw((size, width))
    hidden = 0.05 * draw((size, units)), 0.3 * draw((units, width))
    model.init([linear, *hidden, 0.1 * draw((outputs, width))])
    model.loss(rho_x0=1e-4, rho_th=penalty)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    model.fit(split.y_train, split.u_train)
    start = model.learn_x0(split.u[: split.given], split.y[: split.given], verbosity=False)
    return np.asarray(model.predict(start, split.u)[0])[split.given :]


def available() -> dict[str, Callable[[Split], np.ndarray]]:
    """ARX, and the libraries that are installed."""
    orders = (1, 2, 4, 8, 16)
    grid = {"order": orders, "input_order": orders, "delay": (0, 4, 12)}
    methods = {"ARX": partial(tuned, arx, grid)}
    if importlib.util.find_spec("sysidentpy"):
        methods["sysidentpy"] = partial(tuned, frols, {"lags": (2, 5, 10), "degree": (1, 2, 3)})
    if importlib.util.find_spec("jax_sysid"):
        grid = {"extra_states": (1, 3), "units": (1, 16), "penalty": (1e-4, 1e-2)}
        methods["jax_sysid"] = partial(tuned, jax_sysid, grid)
    return methods
