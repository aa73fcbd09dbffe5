"""A pool's weights, a model's dead times and a fit's kind survive every way of copying."""

import copy
import pickle

import pytest
import torch
from examples import quick_fit, saying, wavy_record

import torchgpssm as tg

Y, U = wavy_record(200)


def copies(posterior, blank, path):
    posterior.save(path)
    blank.load_state_dict(posterior.state_dict())
    return [blank, tg.load(path), copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior))]


def nested_pool():
    """Half of it says 0, and a quarter each 4 and 12."""
    pool, inner = saying(0), saying(4)
    inner.others.append(saying(12))
    pool.others.append(inner)
    return pool


@pytest.mark.slow
def test_a_weight_counts_at_any_depth_of_a_pool(tmp_path):
    pool = nested_pool()
    assert pool.forecast(None, steps=1).mean.item() == pytest.approx(4, abs=0.05)
    pool.others[0].pool_weight, pool.others[0].others[0].pool_weight = 1e-9, 4.0
    for own in [pool, *copies(pool, nested_pool(), tmp_path / "pool.pt")]:
        assert own.forecast(None, steps=1).mean.item() == pytest.approx(8, abs=0.05)


def test_a_learners_posterior_ignores_the_model_that_the_learner_ignores():
    def fitted(**parts):
        model = tg.GPSSM(1, 1, inducing_points=12, **parts)
        return quick_fit(model, Y[:80], U[:80], num_iterations=15)

    pool = fitted()
    pool.others.append(fitted(likelihood=tg.GaussianLikelihood(noise=50.0).requires_grad_(False)))
    assert pool.forecast(Y[:80], U[:81]).variance > 20
    learner = tg.Online(pool)
    learner.update(Y[80:199], U[80:199])
    ahead = learner.posterior().forecast(None, U[199:], state=learner.state)
    assert ahead.variance < 0.3 and learner.update(Y[199:], U[199:]).variance < 0.3


@pytest.mark.parametrize("delays", [(3, 0), (0, 2)])
def test_dead_times_come_with_the_values_that_were_learned_under_them(delays, tmp_path):
    saved, other = (
        quick_fit(tg.GPSSM(1, 1, inducing_points=6, input_delay=delay), Y[:40], U[:40])
        for delay in delays
    )
    model = tg.GPSSM(1, 1, inducing_points=6, input_delay=delays[1])
    model.load_state_dict(saved.model.state_dict())
    assert model.input_delays == delays[:1]
    expected = saved.forecast(Y[:40], U[:50]).mean
    for own in copies(saved, other, tmp_path / "fit.pt"):
        torch.testing.assert_close(own.forecast(Y[:40], U[:50]).mean, expected)


def test_a_report_may_be_rewritten_without_changing_what_a_posterior_does(tmp_path):
    pool = tg.identify(Y[:40].cumsum(0), U[:40], effort=0.01, progress=False)
    before = pool.summary().warnings
    assert any("too short" in text for text in before)
    pool.report = "For the boiler."
    pool.save(tmp_path / "pool.pt")
    assert pool.summary().warnings == before == tg.load(tmp_path / "pool.pt").summary().warnings
