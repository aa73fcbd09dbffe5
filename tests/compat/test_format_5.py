"""What was saved in format 5: files, state dicts, pickles, and `Online` from each kind of fit."""

import copy

import pytest
import saved_models
import torch
from examples import FILES

import torchgpssm as tg

SAVED = torch.load(FILES / "v5_learners.pt", weights_only=True)
U, KINDS = SAVED["u"], ("fit", "identify", "physics")


@pytest.fixture
def pickled():
    return torch.load(FILES / "v5_pickled.pt", weights_only=False)


def timing(kind):
    return {"time": 1.0} if kind == "physics" else {}


def assert_moments(prediction, expected, variance_error=1e-5):
    torch.testing.assert_close(prediction.mean, expected[0], rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(prediction.variance, expected[1], rtol=variance_error, atol=1e-7)


def one_step(posterior, kind):
    y = SAVED[kind]["y"]
    return posterior.filter(y[:50], U[:50], method="gaussian", **timing(kind)).one_step


@pytest.mark.parametrize("kind", KINDS)
def test_files_pickles_and_state_dicts_predict_as_they_did(kind, pickled):
    refilled = copy.deepcopy(pickled["posteriors"][kind])
    for values in refilled.state_dict().values():
        values.mul_(values.new_tensor(2))
    refilled.load_state_dict(SAVED[kind]["state_dict"])
    opened = [] if kind == "physics" else [tg.load(FILES / f"v5_{kind}.pt")]
    # A variance depends on the integrator's steps: the saved one is itself 2e-5 off the exact one.
    variance_error = 1e-4 if kind == "physics" else 1e-5
    for posterior in (pickled["posteriors"][kind], refilled, *opened):
        assert_moments(one_step(posterior, kind), SAVED[kind]["one_step"], variance_error)


def test_a_pool_still_says_that_its_record_was_short(pickled):
    for posterior in (pickled["posteriors"]["identify"], tg.load(FILES / "v5_identify.pt")):
        assert any("too short" in text for text in posterior.summary().warnings)


@pytest.mark.parametrize("kind", KINDS)
def test_a_learner_goes_on_as_it_would_have(kind, pickled):
    saved, loaded = SAVED[kind], tg.Online(pickled["posteriors"][kind])
    loaded.load_state_dict(saved["learner"])
    for learner in (loaded, pickled["learners"][kind]):
        assert_moments(learner.update(saved["y"][70:], U[70:], **timing(kind)), saved["ahead"])


@pytest.mark.parametrize("kind", ["fit", "physics"])
def test_the_posterior_of_a_learner_predicts_as_it_did(kind, pickled):
    opened = [tg.load(FILES / "v5_learned.pt")] if kind == "fit" else []
    for posterior in (pickled["learned"][kind], *opened):
        assert_moments(one_step(posterior, kind), SAVED[kind]["learned"])


def test_pickled_results_and_learners_still_work(pickled):
    results, y = pickled["results"], SAVED["fit"]["y"]
    assert_moments(results["forecast"], SAVED["forecast"])
    torch.testing.assert_close(results["functions"](y[:4], U[:4]), SAVED["functions"])
    assert "RMSE" in str(results["validation"]) and "update rate" in str(results["summary"])
    assert results["linear"].gain.shape == (1, 1)
    for name in ("forecast", "pool_forecast", "step"):
        low, high = results[name].interval()
        assert low.shape == (3, 1) and (low <= high).all()
    going_on = pickled["posteriors"]["fit"].filter(y[5:9], U[5:9], state=results["filtered"].state)
    assert going_on.log_likelihood.isfinite()
    for name, expected in SAVED["estimates"].items():
        estimate = pickled["estimates"][name]
        assert (estimate.value, estimate.sd) == pytest.approx(expected)
    assert pickled["estimates"].profile("tau").log_likelihood.max() < torch.inf
    for learner in pickled["psaem"]:
        learner.step()
        assert learner.posterior(2).forecast(y[:9], U[:12]).mean.shape == (3, 1)


def test_a_physical_posterior_keeps_its_draws_and_predicts_as_it_did():
    saved = torch.load(FILES / "v5_expected.pt", weights_only=True)
    posterior = tg.load(FILES / "v5_physics.pt", saved_models.dosed())
    assert list(posterior.estimates) == list(saved["estimates"])
    for name, found in posterior.estimates.items():
        assert (found.value, found.sd, *found.interval()) == pytest.approx(saved["estimates"][name])
    ahead = posterior.forecast(None, saved["u"], time=saved["time"], num_samples=64)
    torch.testing.assert_close(ahead.mean, saved["mean"], rtol=1e-4, atol=0)
