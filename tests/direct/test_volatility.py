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


def smoothed(level_variance, rows, backend="auto"):
    """The posterior, y and the true log-variance."""
    rng, h = np.random.default_rng(0), np.zeros(rows)
    for t in range(rows - 1):
        h[t + 1] = POLE * h[t] + PUSH * rng.normal()
    y = np.sqrt(np.exp(h) + level_variance) * rng.normal(size=rows)
    rates = [-np.log(POLE), 5.0]
    model = tg.Physics(
        lambda x, u, p: -x.new_tensor(rates) * x,
        {"h": 0.0, "level": 0.0},
        observe=lambda x, u, p: x[..., 1] * (level_variance > 0),
        noise=lambda x, u, p: x[..., 0].exp(),
        process_noise={"h": 2 * rates[0] * PUSH**2 / (1 - POLE**2), "level": 10 * level_variance},
        initial_variance={"h": 1.0, "level": level_variance},
        backend=backend,
    )
    return tg.smooth(model, y, time=1.0, screen=False), y, h


@pytest.mark.parametrize("level_variance", [0.0, 0.5], ids=["alone", "beside a mean"])
def test_the_likelihood_and_the_states_follow_the_size_of_y(level_variance):
    posterior, y, h = smoothed(level_variance, 150)
    assert posterior.estimates.log_likelihood == pytest.approx(on_a_grid(y, level_variance), abs=1)
    errors = posterior.trajectories.mean(0)[:, 0] - torch.tensor(h)
    assert errors.square().mean().sqrt() < 0.85 * np.mean(h**2) ** 0.5


@pytest.mark.slow
def test_torch_gives_what_the_tapes_do():
    fits = [smoothed(0.5, 3, backend)[0].estimates for backend in ("compiled", "torch")]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-7)
