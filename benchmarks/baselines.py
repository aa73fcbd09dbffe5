"""Other methods on a `Split`. Each returns its simulation of the rows after `given`."""

import contextlib
import importlib.util
import io

import numpy as np
from datasets import Split

LAGS = 4


def _arx_row(y: np.ndarray, u: np.ndarray, t: int) -> np.ndarray:
    return np.r_[y[t - LAGS : t].ravel(), u[t - LAGS : t].ravel(), 1.0]


def _arx_weights(split: Split) -> np.ndarray:
    rows = [_arx_row(split.y_train, split.u_train, t) for t in range(LAGS, len(split.y_train))]
    return np.linalg.lstsq(np.array(rows), split.y_train[LAGS:], rcond=None)[0]


def arx(split: Split, seed: int) -> np.ndarray:
    """ARX(4, 4) with a constant, by least squares."""
    weights, y = _arx_weights(split), split.y.copy()
    for t in range(split.given, len(y)):
        y[t] = _arx_row(y, split.u, t) @ weights
    return y[split.given :]


def arx_one_step(split: Split) -> np.ndarray:
    rows = [_arx_row(split.y, split.u, t) for t in range(split.given, len(split.y))]
    return np.array(rows) @ _arx_weights(split)


def _on_scaled_data(method):
    def scaled(split: Split, seed: int) -> np.ndarray:
        (y0, y1), (u0, u1) = ((v.mean(0), v.std(0)) for v in (split.y_train, split.u_train))
        y_train, y = (split.y_train - y0) / y1, (split.y - y0) / y1
        u_train, u = (split.u_train - u0) / u1, (split.u - u0) / u1
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            return y0 + y1 * np.asarray(method(Split(y_train, u_train, y, u, split.given), seed))

    return scaled


@_on_scaled_data
def frols(split: Split, seed: int) -> np.ndarray:
    """sysidentpy's polynomial NARX of degree 2 with 10 lags, its terms chosen by AIC."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    model = FROLS(ylag=10, xlag=10, basis_function=Polynomial(degree=2), estimator=LeastSquares())
    model.fit(X=split.u_train, y=split.y_train)
    start = split.given - 10
    return model.predict(X=split.u[start:], y=split.y[start : split.given])[10:]


@_on_scaled_data
def jax_sysid(split: Split, seed: int) -> np.ndarray:
    """jax-sysid with 4 states: a linear model plus 16 tanh units, fitted to simulation error."""
    import jax.numpy as jnp
    from jax_sysid.models import Model

    def step(x, u, params):
        z = jnp.concatenate([x, u, jnp.ones(1)])
        return params[0] @ z + params[1] @ jnp.tanh(params[2] @ z)

    def output(x, u, params):
        return params[3] @ x + params[4]

    draw = np.random.default_rng(seed).standard_normal
    model = Model(4, 1, 1, state_fcn=step, output_fcn=output)
    linear = 0.5 * np.eye(4, 6) + 0.1 * draw((4, 6))
    model.init([linear, 0.05 * draw((4, 16)), 0.3 * draw((16, 6)), 0.1 * draw((1, 4)), np.zeros(1)])
    model.loss(rho_x0=1e-4, rho_th=1e-3)
    model.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
    model.fit(split.y_train, split.u_train)
    start = model.learn_x0(split.u[: split.given], split.y[: split.given], verbosity=False)
    return model.predict(start, split.u)[0][split.given :]


def available(split: Split) -> dict:
    """ARX, and for one input and output the libraries that are installed."""
    methods = {"ARX": arx}
    if split.y.shape[1] == split.u.shape[1] == 1:
        for name, method in (("sysidentpy", frols), ("jax_sysid", jax_sysid)):
            if importlib.util.find_spec(name):
                methods[name] = method
    return methods
