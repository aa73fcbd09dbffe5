"""Starts are judged, use the channels that were measured, and let blocks span the gaps."""

import numpy as np
import pytest
import torch
from examples import affine, quick_fit, scaled_rbf, wavy_record

import torchgpssm as tg
from torchgpssm.data.regressions import filled
from torchgpssm.learning.starts import direct
from torchgpssm.learning.starts.direct import linear_view
from torchgpssm.learning.starts.embedding import completed
from torchgpssm.model.base import read_record


def test_a_row_with_a_dead_sensor_still_tells_the_states_that_the_others_see():
    rng = np.random.default_rng(0)
    x, sensors = rng.normal(size=(12, 2)), rng.normal(size=(6, 2))
    y = x @ sensors.T
    y[3:, 0], y[7, 2:] = np.nan, np.nan
    model = tg.GPSSM(2, likelihood=tg.GaussianLikelihood(affine(sensors), 6))
    view = linear_view(model, read_record(model, y, None))
    found = view.channels @ view.basis.T
    assert np.isnan(found[7]).all()
    np.testing.assert_allclose(np.delete(found, 7, 0), np.delete(x, 7, 0), atol=1e-9)


@pytest.mark.filterwarnings("ignore::torchgpssm.GPSSMWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_kalman_fit_that_diverges_gives_way_to_the_models_own_filter(seed):
    rng, x = np.random.default_rng(seed), np.full(80, 1.0)
    for t in range(79):
        x[t + 1] = x[t] + 3.6 - np.exp(x[t]) + 0.25 * rng.normal()
    model = tg.GPSSM(
        1,
        kernel=scaled_rbf(1e-10),
        mean=lambda z: z + 3.6 - z.exp(),
        likelihood=tg.PoissonLikelihood(lambda x, u: x + 2.0),
        process_noise=0.25**2,
        initial_mean=1.0,
        initial_variance=0.2,
        inducing_points=4,
    )
    y = 1.0 * rng.poisson(np.exp(x + 2.0))
    found = tg.smooth(model, y, num_samples=10, burn_in=5).trajectories.mean(0)[:, 0]
    assert np.sqrt(np.mean((found.numpy() - x) ** 2)) < 0.7


@pytest.mark.filterwarnings("ignore::torchgpssm.GPSSMWarning")
@pytest.mark.parametrize(("counts", "points"), [(False, None), (False, 8), (True, 8)])
def test_a_lone_start_that_is_wrong_gives_way(counts, points, monkeypatch):
    rng = np.random.default_rng(0)
    x = 3 + np.sin(0.4 * np.arange(80))
    y = 1.0 * rng.poisson(np.exp(x)) if counts else x + 0.1 * rng.normal(size=80)
    monkeypatch.setattr(direct, "direct_states", lambda *_: 8 * rng.normal(size=(80, 1)))
    model = tg.GPSSM(
        1, likelihood=tg.PoissonLikelihood() if counts else None, inducing_points=points
    )
    found = tg.PSAEM(model, y).trajectory[:, 0].numpy()
    assert np.sqrt(np.mean((found - x) ** 2)) < 0.4
    assert (model.inducing_points is None) == (points is None)


def test_a_learned_decoders_start_reads_a_dead_sensor_from_the_others():
    rng, times = np.random.default_rng(0), np.arange(200)
    x = np.column_stack([np.sin(0.3 * times), np.cos(0.17 * times)])
    truth = np.column_stack([x @ rng.normal(size=(2, 5)), np.sin(0.05 * times)])
    observed = np.ones(truth.shape, bool)
    observed[60:, 0] = False
    observed[:, 5] = times % 4 == 0  # A slow sensor that the others say nothing about.
    y = completed(filled(np.where(observed, truth, np.nan)), observed, 2)
    np.testing.assert_allclose(y[observed], truth[observed], atol=1e-12)
    assert (np.sqrt(np.mean((y - truth) ** 2, 0)) < 0.1 * truth.std(0)).all()


def test_blocks_span_the_longest_gap_unless_the_user_chose_them():
    y, u = wavy_record(120)
    y[30:80] = torch.nan
    for sampler, length in ((None, 58), (tg.BlockPGAS(5, 6), 6)):
        learner = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=6), y, u, sampler=sampler)
        assert learner.sampler.block_length == length


def test_small_counts_are_not_taken_for_an_angle():
    y = np.tile([1.0, 0, 0, 1, 0, 1, 1, 0], 8)
    y[20:26] = 2, 3, 5, 6, 1, 0
    quick_fit(tg.GPSSM(1, likelihood=tg.PoissonLikelihood(), inducing_points=6), y)
    with pytest.warns(tg.GPSSMWarning, match="wraps like an angle"):
        quick_fit(tg.GPSSM(1, inducing_points=6), y + 0.02 * np.sin(np.arange(64)))
