"""A state that sets y's variance, against a filter on a grid."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchgpssm as tg

POLE, PUSH = 0.9, 0.4


def on_a_grid(y, level_variance):
    """log p(y) for y = level + exp(h / 2) e, where the level is white with that variance."""
    grid = np.linspace(-6, 6, 241)
    moves = stats.norm.pdf(grid, POLE * grid[:, None], PUSH) * 0.05
    weights, total = stats.norm.pdf(grid) * 0.05, 0.0
    for density in stats.norm.pdf(y[:, None], 0, np.sqrt(np.exp(grid) + level_variance)):
        total += np.log(weights @ density)
        weights = weights * density / (weights @ density) @ moves
    return total


@pytest.mark.parametrize("level_variance", [0.0, 0.5], ids=["alone", "beside a mean"])
@pytest.mark.slow_in_torch
def test_the_likelihood_and_the_states_follow_the_size_of_y(level_variance, backend):
    rng, h = np.random.default_rng(0), np.zeros(150)
    for t in range(149):
        h[t + 1] = POLE * h[t] + PUSH * rng.normal()
    y = np.sqrt(np.exp(h) + level_variance) * rng.normal(size=150)
    rates = [-np.log(POLE), 12.0]
    model = tg.Physics(
        lambda x, u, p: -x.new_tensor(rates) * x,
        {"h": 0.0, "level": 0.0},
        observe=lambda x, u, p: x[..., 1] * (level_variance > 0),
        noise=lambda x, u, p: x[..., 0].exp(),
        process_noise={"h": 2 * rates[0] * PUSH**2 / (1 - POLE**2), "level": 24 * level_variance},
        initial_variance={"h": 1.0, "level": level_variance},
        backend=backend,
    )
    posterior = tg.smooth(model, y, time=1.0, screen=False)
    assert posterior.estimates.log_likelihood == pytest.approx(on_a_grid(y, level_variance), abs=1)
    errors = posterior.trajectories.mean(0)[:, 0] - torch.tensor(h)
    assert errors.square().mean().sqrt() < 0.85 * np.mean(h**2) ** 0.5
