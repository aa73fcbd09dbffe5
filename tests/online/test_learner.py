"""Learning online, from each kind of posterior."""

import copy
import functools
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
from examples import linear_model, quick_fit, same_state
from references import Kalman, moments
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.online import gaussian

pl = pytest.importorskip("polars")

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


@pytest.mark.slow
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
    with pytest.warns(tg.GPSSMWarning, match="lost the track") if kind == "fit" else nullcontext():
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_pickled_learner_goes_on_with_rows_that_are_vectors(two_by_two):
    plant, posterior = two_by_two
    learner = tg.Online(posterior, memory=50)
    learner.update(plant.y[500:510], plant.u[500:510])
    again = pickle.loads(pickle.dumps(learner))
    rows = [again.update(plant.y[t], plant.u[t].tolist()).mean for t in (510, 511)]
    assert torch.equal(torch.cat(rows), learner.update(plant.y[510:512], plant.u[510:512]).mean)


@pytest.mark.slow
@pytest.mark.parametrize("system", [systems.kink(0.008), systems.piecewise_linear()])
def test_the_kink_and_a_steep_fall_are_known_better_after_one_pass(system):
    """The error typically falls to a quarter. On about one record in twenty it hardly falls."""
    (x, _, u), errors = system.simulate(300, 99), []
    for seed in range(16):
        y = system.simulate(600, seed).y
        known = tg.GaussianLikelihood(noise=system.observation_noise).requires_grad_(False)
        model = tg.GPSSM(1, likelihood=known, inducing_points=15)
        first = tg.fit(model, y[:50], num_iterations=60, num_samples=10, progress=False)
        learner = tg.Online(first)
        learner.update(y[50:])
        both = torch.stack([first(x), learner.posterior()(x)])
        errors.append((both - system.transition(x, u)).square().mean((1, 2)))
    before, after = torch.stack(errors).T
    assert (after / before).log().mean().exp() < 0.5
    assert (after < before).sum() >= 13
    if system.observation_noise == 0.008:
        assert after.mean() < 0.0099  # RGPSSM-H's published error


@pytest.mark.parametrize("kind", [*KINDS, "short"])
def test_with_no_new_rows_a_learner_is_its_posterior(kind):
    (posterior, told), (y, u) = trained("fit" if kind == "short" else kind), lag()
    if kind == "short":
        model = tg.GPSSM(1, 1, inducing_points=15, input_delay=2)
        posterior = quick_fit(model, y[:50], u[:50], num_iterations=40, num_samples=10)
    now = tg.Online(posterior, memory=50).posterior()
    torch.testing.assert_close(now.model.hyperparameters(), posterior.model.hyperparameters())
    before, after = (
        own.forecast(y[:50], u[:80], num_samples=4000, **told) for own in (posterior, now)
    )
    assert ((after.mean - before.mean).abs() < 0.15 * before.variance.sqrt()).all()
    assert float((after.variance / before.variance).mean()) == pytest.approx(1, abs=0.1)


def correlated(kind):
    """Two sensors of one state, whose noise mostly cancels; and the same as a Kalman filter."""
    keep, noise = np.exp(-0.5), 0.5 * np.array([[1.0, 0.95], [0.95, 1.0]])
    kalman = Kalman(
        [[keep]], [[1 - keep]], [[1.0], [-1.0]], 0.1 * (1 - keep**2), noise, [0.0], np.eye(1)
    )
    u = np.random.default_rng(0).normal(size=(50, 1))
    y = kalman.simulate(u, 1)
    y[41, 0] = np.nan
    if kind == "gp":
        posterior = tg.smooth(linear_model(kalman, 5), y[:40], u[:40], num_samples=2)
        posterior.filter_method = "gaussian"
        return kalman, posterior, y, u, {}
    model = tg.Physics(
        lambda x, u, p: (u - x) / 2,
        {"x": 0.0},
        input_dim=1,
        observe=lambda x, u, p: torch.cat([x, -x], -1),
        likelihood=tg.GaussianLikelihood(None, 2, noise).requires_grad_(False),
        process_noise={"x": 0.1},
        initial_variance=1.0,
    )
    return kalman, tg.fit(model, y[:40], u[:40], time=1.0), y, u, {"time": 1.0}


@pytest.mark.parametrize("kind", ["gp", "physics"])
def test_it_and_the_export_keep_correlations_in_the_noise(kind):
    kalman, posterior, y, u, told = correlated(kind)
    predicted = kalman.filter(y, u)[0]
    expected = multivariate_normal(*kalman.outputs(predicted)[40]).logpdf(y[40])
    found = tg.Online(posterior).update(y[40], u[40], **told).log_prob(y[40:41])
    assert float(found) == pytest.approx(expected, abs=0.01)
    exported = posterior.to_casadi()
    x, P = exported.start(posterior.filter(y[:40], u[:40], **told).state)
    for t in range(40, 49):
        x, P = exported.observe(x, P, y[t], u[t])
    assert [float(x), float(P)] == pytest.approx([v.item() for v in predicted[49]], rel=0.02)


def test_one_row_comes_as_people_have_it():
    y, u = lag(32)
    stamps = pd.date_range("2024", periods=32, freq="min", tz="Europe/Berlin")
    log = pd.DataFrame({"level": y, "a": u, "b": u**2}, stamps)
    model, inputs = tg.GPSSM(1, 2, inducing_points=5), log[["a", "b"]]
    posterior = quick_fit(model, log[["level"]][:30], inputs[:30])
    with pytest.warns(tg.GPSSMWarning, match="1 timestamps are absent"):
        expected = tg.Online(posterior).update(log[["level"]][31:], inputs[31:])
    table, plain = pl.from_pandas(log.reset_index()), inputs.to_numpy()[31]
    for row, time in (
        ((log[["level"]].iloc[31], inputs.iloc[31]), None),
        ((log.iloc[31], log.iloc[31]), None),
        ((table.row(31, named=True),) * 2, None),
        ((next(log[31:].itertuples()),) * 2, None),
        ((y[31], table.drop("level").row(31)), None),
        ((y[31], tuple(plain)), stamps[31]),
        ((y[31], pl.Series(plain)), stamps[31].to_pydatetime()),
    ):
        with pytest.warns(tg.GPSSMWarning, match="1 timestamps are absent"):
            assert torch.equal(tg.Online(posterior).update(*row, time=time).mean, expected.mean)


def test_a_stamp_is_never_taken_for_an_interval():
    (posterior, _), (y, u) = trained("physics"), lag()
    dates = pd.date_range("2024", periods=204, freq="s")
    for stamps in (1000.0 + np.arange(204), 1.7e9 + np.arange(204), dates):
        fitted = tg.smooth(copy.deepcopy(posterior.model), y[:200], u[:200], time=stamps[:200])
        expected = tg.Online(fitted).update(y[200:203], u[200:203], time=stamps[[200, 202, 203]])
        learner = tg.Online(fitted)
        rows = zip(y[200:], u[200:], (stamps[200], 2.0, stamps[203]), strict=False)
        found = [learner.update(*row, time=time).mean for *row, time in rows]
        torch.testing.assert_close(torch.cat(found), expected.mean)
        with pytest.raises(ValueError, match="do not increase"):
            learner.update(y[0], u[0], time=stamps[201])
    with pytest.raises(ValueError, match="could be a stamp or an interval"):
        tg.Online(posterior).update(y[200], u[200], time=200.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_seen", [True, False])
def test_one_wild_input_is_named_and_does_not_ruin_the_model(kind, is_seen):
    (posterior, told), (y, u) = trained(kind), lag()
    y[253], wild = y[253] if is_seen else np.nan, np.where(np.arange(700) == 250, 500.0, u)
    learner, clean = tg.Online(posterior), tg.Online(posterior)
    with pytest.warns(tg.GPSSMWarning, match=r"far outside its range in training, at rows \[50\]"):
        learner.update(y[200:300], wild[200:300], **told)
    clean.update(y[200:300], u[200:300], **told)
    errors = [
        rmse(own.posterior().forecast(y[300:320], u[300:400], **told), y[320:400])
        for own in (learner, clean)
    ]
    assert errors[0] < 1.1 * errors[1]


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
