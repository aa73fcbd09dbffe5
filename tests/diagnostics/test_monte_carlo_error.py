"""A call warns when its particles have lost the track, or its chain has not mixed."""

import warnings

import numpy as np
import pytest
import torch
from examples import linear_model, quick_fit, randn, scaled_rbf
from references import Kalman

import torchgpssm as tg
from torchgpssm.diagnostics.convergence import CLEAR_GAIN, best_noise_step
from torchgpssm.posterior.members import member_of

U = np.zeros((120, 1))


def said(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, " ".join(str(warning.message) for warning in caught)


def coasting(push, spread=1.0):
    """A place and its speed, of which only the speed is much disturbed."""
    Q, first = np.diag([1e-4 * push, push]), spread * np.eye(2)
    return Kalman([[1, 1], [0, 0.95]], [[0.0], [0.0]], [[1.0, 0.0]], Q, 1.0, [0.0, 0.0], first)


@pytest.mark.parametrize("seed", range(4))
def test_a_filter_from_a_vague_first_state_is_right_or_warns(seed):
    for spread in (1.0, 1e6):
        kalman = coasting(0.02, spread)
        y = coasting(0.02).simulate(U, seed)
        posterior = said(lambda k=kalman, y=y: known(linear_model(k, 3, "function"), y))[0]
        found, text = said(lambda p=posterior, y=y: p.filter(y, U, seed=seed))
        error = abs(found.log_likelihood.item() - kalman.filter(y, U)[2])
        assert "lost the track" in text or error < 5
        assert spread > 1 or not text


def known(model, y, **options):
    return tg.smooth(model, y, U[: len(y)], **{"num_samples": 2, "burn_in": 0, **options})


def test_a_chain_that_creeps_is_named_and_one_that_mixes_is_not():
    kalman = coasting(0.01)
    y = kalman.simulate(U, 0)
    assert "has not mixed" in said(lambda: known(linear_model(kalman, 3), y, num_samples=60))[1]
    kalman.Q = np.eye(2)
    assert not said(lambda: known(linear_model(kalman, 3), y, num_samples=60))[1]


@pytest.mark.parametrize(("factor", "step"), [(0.1, 2.0), (1.0, None), (10.0, 0.5)])
def test_a_process_noise_that_is_off_either_way_is_noticed(factor, step):
    kalman = Kalman([[0.9]], [[0.0]], [[1.0]], 0.3, 0.3, 0.0, 1.0)
    u = np.zeros((400, 1))
    y, kalman.Q = kalman.simulate(u, 0), factor * kalman.Q
    posterior = tg.smooth(linear_model(kalman, 3), y, u, num_samples=2, burn_in=0)
    found = best_noise_step(member_of(posterior))
    assert (found.factor if found.gain > CLEAR_GAIN else None) == step


class Returns(torch.nn.Module):
    def forward(self, x, u):
        return torch.distributions.Normal(0 * x, (x / 2).exp(), validate_args=False)


def test_a_model_that_foresees_only_the_size_of_y_has_found_something():
    x = torch.tensor(
        Kalman([[0.97]], [[0.0]], [[1.0]], 0.2, 1e-9, 0, 1).simulate(U.repeat(3, 0), 1)
    )
    kernel = scaled_rbf(1e-10).requires_grad_(False)
    model = tg.GPSSM(
        1, kernel=kernel, mean=lambda z: 0.97 * z, likelihood=Returns(), inducing_points=3
    )
    posterior = quick_fit(model, (x / 2).exp() * randn(360, 1), initial_trajectory=x, screen=False)
    assert not any("found nothing" in text for text in posterior.summary().warnings)
