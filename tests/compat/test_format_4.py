"""What was saved in format 4: physical posteriors, and `Online` from each kind of fit."""

import pytest
import saved_models
import torch
from examples import FILES

import torchgpssm as tg

SAVED = torch.load(FILES / "v4_learners.pt", weights_only=True)
Y, U, GRID = SAVED["y"], SAVED["u"], torch.linspace(-2, 2, 5)
KINDS = ("fit", "pool", "physics", "physics_gp")


def opened(kind):
    model = saved_models.physics(kind.endswith("gp")) if "physics" in kind else None
    return tg.load(FILES / f"v4_{kind}.pt", model)


def timing(kind):
    return {"time": 1.0} if "physics" in kind else {}


def assert_moments(prediction, expected, kind=""):
    """What was saved of a physical model has the errors of fixed Runge-Kutta steps."""
    if "physics" in kind:
        assert ((prediction.mean - expected[0]).abs() < 0.02 * expected[1].sqrt()).all()
        # There the first row's band was found from later rows.
        torch.testing.assert_close(prediction.variance[1:], expected[1][1:], rtol=0.02, atol=0)
    else:
        moments = (prediction.mean, prediction.variance)
        torch.testing.assert_close(moments, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_posterior_predicts_as_it_did(kind):
    found = opened(kind).filter(Y[:50], U[:50], method="gaussian", **timing(kind))
    assert_moments(found.one_step, SAVED[kind]["one_step"], kind)


@pytest.mark.slow
def test_a_physical_posterior_keeps_its_gp_in_a_file_a_pickle_and_a_state_dict():
    saved, pickled = SAVED["physics_gp"], torch.load(FILES / "v4_pickled.pt", weights_only=False)
    refilled = opened("physics_gp")
    for values in refilled.state_dict().values():
        values.mul_(values.new_tensor(2))
    refilled.load_state_dict(saved["state_dict"])
    posteriors = (opened("physics_gp"), pickled["physics_gp"], refilled)
    for posterior in posteriors:
        assert_moments(posterior.unknown(GRID, U[:5]), saved["unknown"])
    assert pickled["estimates"].log_evidence == pytest.approx(saved["log_evidence"])
    for estimates in (pickled["estimates"], *(own.estimates for own in posteriors)):
        low, high = estimates["tau"].interval()
        assert low < estimates["tau"].value < high and len(estimates.draws["tau"]) == 1024
        for name, expected in saved["estimates"].items():
            assert (estimates[name].value, estimates[name].sd) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_learner_goes_on_as_it_would_have(kind):
    loaded, again = tg.Online(opened(kind)), tg.Online(opened(kind))
    loaded.load_state_dict(SAVED[kind]["learner"])
    again.load_state_dict(loaded.state_dict())
    pickled = torch.load(FILES / "v4_pickled.pt", weights_only=False)["learners"]
    for learner in (loaded, again, *([pickled[kind]] if kind in pickled else [])):
        assert_moments(learner.update(Y[70:], U[70:], **timing(kind)), SAVED[kind]["ahead"], kind)
        now = learner.posterior()
        f = now(GRID[:, None].expand(-1, now.model.state_dim), U[:5, None])
        allowed = 2e-3 if "physics" in kind else 1e-7
        torch.testing.assert_close(f, SAVED[kind]["f"], rtol=1e-5, atol=allowed)
