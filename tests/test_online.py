"""Learning online, from each kind of posterior."""

import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from examples import linear_model, quick_fit, same_state
from references import Kalman, moments
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.learning.online import gaussian

KINDS = ("identify", "fit", "physics")


def lag(rows=700, change=None, seed=0):
    """Its gain doubles at row `change`, and u acts two rows late."""
    rng = np.random.default_rng(seed)
    u, gain = rng.normal(size=rows), 1 + (np.arange(rows) >= (change or rows))
    x = lfilter([0, 0, 0, 1], [1, -0.8], gain * u + 0.1 * rng.normal(size=rows))
    return x + 0.1 * rng.normal(size=rows), u


@functools.cache
def trained(kind):
    """On 200 rows of `lag`; and what its calls must be told."""
    y, u = (part[:200] for part in lag())
    if kind == "identify":
        return tg.identify(y, u, input_delay=2, effort=0.1, progress=False), {}
    if kind == "fit":
        model = tg.GPSSM(1, 1, inducing_points=15, input_delay=2)
        return quick_fit(model, y, u, num_iterations=30, num_samples=10), {}
    model = tg.Physics(
        lambda x, u, p: (p.gain * u - x) / p.tau,
        {"level": tg.Free(0.0)},
        {"gain": tg.Positive(3.0), "tau": tg.Positive(3.0)},
        input_dim=1,
        input_delay=2,
        process_noise={"level": tg.Positive(0.1)},
    )
    return tg.fit(model, y, u, time=1.0, progress=False), {"time": 1.0}


def rmse(prediction, y):
    return float(np.sqrt(np.nanmean((prediction.mean[:, 0].numpy() - y) ** 2)))


def same(a, b):
    if isinstance(a, dict):
        return all(same(value, b[key]) for key, value in a.items())
    return torch.equal(a, b) if torch.is_tensor(a) else a == b


def test_with_nothing_to_learn_it_is_the_kalman_filter():
    kalman = Kalman([[0.8, 0.3], [-0.2, 0.7]], [[0.5], [1.0]], [[1.0, 0.0]], np.diag([0.3, 0.2]),
                    0.4, [0.0, 0.0], np.eye(2))  # fmt: skip
    u = np.random.default_rng(0).normal(size=(46, 1))
    y = kalman.simulate(u, 1)
    y[42] = np.nan
    posterior = tg.smooth(linear_model(kalman, 5), y[:40], u[:40], num_samples=2, progress=False)
    posterior.filter_method = "gaussian"
    ahead = tg.Online(posterior).update(y[40:], u[40:])
    mean, variance = moments(kalman.outputs(kalman.filter(y, u)[0]))
    np.testing.assert_allclose(ahead.mean[0], mean[40], atol=1e-6)
    np.testing.assert_allclose(ahead.variance[0], variance[40], atol=1e-6)
    # From there on, Q and the band follow the errors a little.
    np.testing.assert_allclose(ahead.mean, mean[40:], atol=0.03)
    np.testing.assert_allclose(ahead.variance, variance[40:], rtol=0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_it_follows_a_gain_that_doubles(kind):
    (posterior, told), (y, u) = trained(kind), lag(change=300)
    before = {name: value.clone() for name, value in posterior.state_dict().items()}
    learner = tg.Online(posterior, memory=100)
    learner.update(y[200:500], u[200:500], **told)
    ahead = learner.update(y[500:680], u[500:680], **told)
    low, high = (edge[:, 0].numpy() for edge in ahead.interval())
    # The true model's one-step error is 0.154.
    assert rmse(ahead, y[500:680]) < 1.5 * 0.154
    assert 0.9 <= np.mean((low < y[500:680]) & (y[500:680] < high)) < 1
    assert rmse(posterior.filter(y, u, **told).one_step, y) > 0.6
    assert all(torch.equal(value, posterior.state_dict()[name]) for name, value in before.items())

    now = learner.posterior()
    assert rmse(now.forecast(None, u[680:], state=learner.state, **told), y[680:]) < 0.2 * y.std()
    if kind == "physics":
        gain = now.estimates["gain"]
        assert abs(gain.value - 10) < 3 * gain.sd < 3
        with pytest.raises(ValueError, match="Online keeps none"):
            now.estimates.profile("gain")


def test_with_no_forgetting_parameters_and_errors_are_those_of_a_fit_to_all_the_rows():
    (posterior, told), (y, u) = trained("physics"), lag()
    (learner := tg.Online(posterior)).update(y[200:], u[200:], **told)
    found = learner.posterior()
    tracked, whole = found.estimates, tg.fit(found.model, y, u, progress=False, **told).estimates
    for name in ("gain", "tau"):
        assert abs(tracked[name].value - whole[name].value) < whole[name].sd
        assert tracked[name].sd == pytest.approx(whole[name].sd, rel=0.25)
        assert tracked[name].sd < 0.7 * posterior.estimates[name].sd


@pytest.mark.parametrize("kind", KINDS)
def test_rows_one_at_a_time_at_once_and_resumed_are_the_same(kind, tmp_path):
    (posterior, told), (y, u) = trained(kind), lag(change=205)
    y[207:209] = np.nan
    whole, single, resumed = (tg.Online(posterior, memory=50) for _ in range(3))
    expected = whole.update(y[200:230], u[200:230], **told)
    rows = [single.update(y[t], u[t], **told) for t in range(200, 215)]
    torch.save(single.state_dict(), tmp_path / "learner.pt")
    resumed.load_state_dict(torch.load(tmp_path / "learner.pt", weights_only=True))
    rows.append(resumed.update(y[215:230], u[215:230], **told))
    assert torch.equal(torch.cat([row.mean for row in rows]), expected.mean)
    assert torch.equal(torch.cat([row.variance for row in rows]), expected.variance)
    assert same(resumed.state_dict(), whole.state_dict())

    now, own = whole.posterior(), {"model": posterior.model} if told else {}
    now.save(tmp_path / "now.pt")
    loaded = tg.load(tmp_path / "now.pt", **copy.deepcopy(own))
    forecasts = (p.forecast(None, u[:5], state=whole.state, **told).mean for p in (now, loaded))
    assert torch.equal(*forecasts) and same_state(now, loaded)


@pytest.mark.parametrize("kind", KINDS)
def test_bad_readings_leave_no_trace_and_a_failed_update_changes_nothing(kind, monkeypatch):
    (posterior, told), (y, u) = trained(kind), lag()
    learner, plain, spoiled = tg.Online(posterior, 100), tg.Online(posterior, 100), y.copy()
    spoiled[210:215], spoiled[220] = -999, 9.0
    with pytest.warns(tg.GPSSMWarning, match="-999, which looks like a code"):
        found = learner.update(spoiled[200:260], u[200:260], **told)
    expected = plain.update(np.where(spoiled == y, y, np.nan)[200:260], u[200:260], **told)
    torch.testing.assert_close(found.mean, expected.mean, atol=0.01, rtol=0)

    before = learner.state_dict()
    conditioned = gaussian.conditioned

    def overflowing(belief, outputs, value):
        return conditioned(belief, outputs, value * (np.inf if value == y[263] else 1))

    monkeypatch.setattr(gaussian, "conditioned", overflowing)
    with pytest.raises(tg.NumericalError, match="at row 3"):
        learner.update(y[260:270], u[260:270], **told)
    with pytest.raises(ValueError, match="u"):
        learner.update(y[:9], u[:5], **told)
    assert same(learner.state_dict(), before)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_input_does_not_wind_it_up(kind):
    (posterior, told), rng = trained(kind), np.random.default_rng(1)
    u = np.r_[lag()[1][:200], np.full(500, 0.3), rng.normal(size=60)]
    y = lfilter([0, 0, 0, 1], [1, -0.8], u + 0.1 * rng.normal(size=760)) + 0.1 * rng.normal(
        size=760
    )
    learner = tg.Online(posterior, memory=10)
    learner.update(y[200:700], u[200:700], **told)
    size = posterior.model.state_dim
    spectrum = torch.linalg.eigvalsh(learner.state_dict()["covariance.0"][size:, size:])
    assert spectrum[0] > 0 and spectrum[-1] < 1 + 1e-6
    learner.update(y[700:730], u[700:730], **told)
    assert rmse(learner.update(y[730:], u[730:], **told), y[730:]) < 0.3 * y.std()


def test_absent_timestamps_are_gaps_and_earlier_ones_are_refused():
    y, u = lag()
    frame = pd.DataFrame({"y": y, "u": u}, pd.date_range("2024-01-01", periods=700, freq="min"))
    posterior = tg.identify(frame.y[:200], frame.u[:200], effort=0.02, progress=False)
    learner, later, gapped = tg.Online(posterior), frame[203:220], frame[200:220].copy()
    gapped.iloc[:3] = np.nan, u[199]
    with pytest.warns(tg.GPSSMWarning, match="3 timestamps are absent"):
        ahead = learner.update(later.y, later.u)
    torch.testing.assert_close(ahead.mean, tg.Online(posterior).update(gapped.y, gapped.u).mean[3:])
    assert ahead.to_frame().index.equals(later.index)
    with pytest.raises(ValueError, match="Give each row once and in order"):
        learner.update(later.y, later.u)


def test_a_pickled_learner_goes_on_with_rows_that_are_vectors(two_by_two):
    plant, posterior = two_by_two
    learner = tg.Online(posterior, memory=50)
    learner.update(plant.y[500:510], plant.u[500:510])
    again = pickle.loads(pickle.dumps(learner))
    rows = [again.update(plant.y[t], plant.u[t].tolist()).mean for t in (510, 511)]
    assert torch.equal(torch.cat(rows), learner.update(plant.y[510:512], plant.u[510:512]).mean)


def test_the_kink_is_learned_in_one_pass():
    system, grid = systems.kink(0.008), torch.linspace(-3.15, 1.15, 100).double()[:, None]
    errors = []
    for seed in range(3):
        known, y = tg.GaussianLikelihood(noise=0.008), system.simulate(600, seed).y
        model = tg.GPSSM(1, likelihood=known.requires_grad_(False), inducing_points=15)
        first = tg.fit(model, y[:50], progress=False)
        (learner := tg.Online(first)).update(y[50:])
        both = torch.stack([first(grid), learner.posterior()(grid)])
        errors.append((both - system.transition(grid, None)).square().mean((1, 2)))
    before, after = torch.stack(errors).mean(0)
    assert after < min(0.0099, before / 2)


def test_what_it_cannot_learn_from_is_refused_with_the_mend():
    y, u = lag(30)
    with pytest.raises(ValueError, match="inducing_points"):
        tg.Online(quick_fit(tg.GPSSM(1, 1), y, u))
    with pytest.raises(TypeError, match="result of fit or identify"):
        tg.Online(tg.GPSSM(1, 1))
    with pytest.raises(ValueError, match="memory"):
        tg.Online(trained("fit")[0], memory=0.98)
    with pytest.raises(ValueError, match="another posterior"):
        tg.Online(trained("fit")[0]).load_state_dict(tg.Online(trained("physics")[0]).state_dict())
