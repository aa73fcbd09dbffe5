"""Particle passes of other libraries on the paper's nonlinear system, with f known."""

from collections.abc import Callable

import numpy as np


def _mean(x, u):
    return 0.5 * x + 25 * x / (1 + x**2) + 8 * u


def _particles_model(y: np.ndarray, u: np.ndarray):
    from particles import distributions, state_space_models

    class Known(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(scale=5.0)

        def PX(self, t, xp):
            return distributions.Normal(loc=_mean(xp, u[t - 1]), scale=10**0.5)

        def PY(self, t, xp, x):
            return distributions.Normal(loc=0.05 * x**2)

    return state_space_models.Bootstrap(ssm=Known(), data=y)


def particles_filter(y: np.ndarray, u: np.ndarray, count: int) -> Callable[[], float]:
    import particles

    def work() -> float:
        run = particles.SMC(fk=_particles_model(y, u), N=count)
        run.run()
        return run.logLt

    return work


def particles_sweep(x: np.ndarray, y: np.ndarray, u: np.ndarray, count: int) -> Callable[[], list]:
    """Conditional SMC with backward sampling."""
    from particles.mcmc import CSMC

    def work() -> list:
        run = CSMC(fk=_particles_model(y, u), N=count, xstar=x)
        run.run()
        return run.hist.backward_sampling_ON2(1)

    return work


def smcx_filter(y: np.ndarray, u: np.ndarray, count: int) -> Callable[[], float]:
    """Compiled, in float64. The first call pays for the compiling."""
    import jax
    import smcx

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def run(key):
        return smcx.bootstrap_filter(
            key,
            lambda key, n, u: 5 * jax.random.normal(key, (n, 1)),
            lambda key, x, u: _mean(x, u) + 10**0.5 * jax.random.normal(key, x.shape),
            lambda y, x, u: jax.scipy.stats.norm.logpdf(y, 0.05 * x**2).sum(),
            jax.numpy.asarray(y),
            count,
            inputs=jax.numpy.asarray(np.roll(u, 1)),
        ).marginal_loglik

    return lambda: float(run(jax.random.key(0)))
