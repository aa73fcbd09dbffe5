"""Sizes that cannot be meant are refused before any memory is taken."""

import numpy as np
import pytest
import torch
from examples import quick_fit

import torchgpssm as tg

Y = np.exp(-np.arange(20) / 5) + 0.01 * np.random.default_rng(0).normal(size=20)


def decay(derivative=lambda x, u, p: -p.k * x):
    return tg.Physics(derivative, {"x": 1.0}, {"k": tg.Positive(0.3)})


def spinning():
    """No method can take long steps through this."""
    model = tg.Physics(
        lambda x, u, p: x.flip(-1) * x.new_tensor([1, -1]), {"a": 1.0, "b": 0.0}, noise=1.0
    )
    return tg.smooth(model, Y[:3], time=1.0)


def driven():
    return quick_fit(tg.GPSSM(1, 1, inducing_points=4), Y, Y[::-1].copy())


def endless(x, *_):
    while True:
        x = x + 0.0


@pytest.fixture(scope="module")
def fits():
    return quick_fit(tg.GPSSM(1, inducing_points=4), Y), spinning()


CALLS = {
    "states": lambda *_: tg.GPSSM(10**6),
    "points": lambda *_: tg.GPSSM(1, inducing_points=10**6),
    "outputs": lambda *_: tg.GaussianLikelihood(output_dim=10**10),
    "a dead time": lambda *_: tg.GPSSM(1, 1, input_delay=10**10),
    "a fit's draws": lambda *_: tg.fit(tg.GPSSM(1), np.zeros(10**6), num_samples=10**7),
    "scenarios": lambda *_: driven().forecast(Y[:2], [Y] * 200, num_samples=10**6),
    "given points": lambda *_: tg.GPSSM(1, inducing_points=torch.zeros(10**5, 1)),
    "long equations": lambda *_: decay(endless),
    "a long mean": lambda *_: quick_fit(tg.GPSSM(1, mean=endless), Y),
    "steps": lambda gp, _: gp.forecast(Y, steps=10**10),
    "samples": lambda gp, _: gp.forecast(Y, steps=3, num_samples=10**10),
    "particles": lambda gp, _: gp.filter(Y, num_particles=10**10),
    "a forecast": lambda gp, _: gp.forecast(Y, steps=10**5, num_samples=10**6),
    "a simulation": lambda gp, _: gp.simulate(steps=10**5, num_samples=10**6),
    "a rollout": lambda gp, _: gp.rollout([0.0], steps=10**5, num_samples=10**6),
    "the prior": lambda gp, _: gp.model.sample(steps=10**5, num_samples=10**6),
    "substeps": lambda _, physical: physical.forecast(None, steps=2, time=1e9),
    "a filter's substeps": lambda _, physical: physical.filter(Y, time=1e9),
    "exported substeps": lambda _, physical: physical.to_casadi(substeps=10**6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_past_a_limit_comes_a_value_error(name, fits):
    with pytest.raises(ValueError, match="the limit"):
        CALLS[name](*fits)
