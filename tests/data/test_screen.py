"""Bad readings are found in every call, and real but odd ones are left alone."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm.data.reading import Expected, as_record
from torchgpssm.data.screen import Screen
from torchgpssm.search import propose

ROWS = np.arange(300)


def plant(seed=0, gain=1.0):
    """y about 50 and u about 20."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=300)
    return 50 + lfilter([0, 1], [1, -0.8], gain * u) + 0.1 * rng.normal(size=300), 20 + u


def read(y, u=None):
    """The record that `identify` goes by."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The noise of|u is an exact function of y")
        return tg.identify(y, u, effort=0.01, progress=False).record


def said_once(call, *data, match, **options):
    with pytest.warns(tg.GPSSMWarning, match=match) as caught:
        result = call(*data, **options)
    assert len(caught) == 1
    return result


def read_with_no_model(y, u):
    return as_record(y, u, Expected(torch.zeros(()).double(), screen=Screen(masks=True)))


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, 9999, -99.9, 0, 32767, 1e30, 85.0])
@pytest.mark.parametrize("rows", [[40], [0, 1, 2], [80, 81, 82, 83, 84, 299]])
def test_codes_in_y_become_gaps(code, rows):
    y, u = plant()
    y[rows] = code
    record = said_once(
        read if code in (0, 85) else read_with_no_model, y, u, match=rf"starting \[{rows[0]}"
    )
    assert (~record.observed[:, 0]).nonzero()[:, 0].tolist() == rows


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, 9999])
def test_codes_in_u_are_bridged_or_split_the_record(code):
    y, u = plant()
    u[50], u[150:170] = code, code
    record = said_once(read, y, pd.Series(u, name="valve"), match=f"valve is {code}.* 21 rows")
    assert float(record.u[50]) == pytest.approx(u[[49, 51]].mean()) and record.lengths == (170, 130)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_zero_in_u_to_which_no_model_responds_is_a_code(seed, monkeypatch):
    """A nonlinear model can learn to follow y on those rows, and then they are kept."""
    monkeypatch.setattr(propose, "STAGES", (propose.linear_models,))
    y, u = plant(seed)
    u[150:170] = 0
    assert said_once(read, y, u, match="u is 0.* 20 rows").lengths == (170, 130)


def test_two_codes_are_named_by_the_callers_rows_in_a_log_that_is_newest_first():
    y, _ = plant()
    y[[7, 9]] = -999, 9999
    log = pd.Series(y, pd.date_range("2024", periods=300, freq="h")[::-1])
    with pytest.warns(tg.GPSSMWarning) as caught:
        record = read(log)
    assert "starting [7]" in str(caught[1].message) and "starting [9]" in str(caught[1].message)
    assert (~record.picked(record.observed)).nonzero()[:, 0].tolist() == [7, 9]


@pytest.mark.slow
def test_a_frozen_sensor_and_slow_samples_keep_their_first_rows():
    y, u = plant()
    frozen = np.where((ROWS > 80) & (ROWS < 120), y[80], y).round(2)
    assert said_once(read, frozen, u, match="frozen").observed.sum() == 300 - 39
    uneven = np.cumsum(np.r_[0, np.random.default_rng(0).integers(3, 9, 40)])
    for taken in (ROWS[::5], uneven):
        held = y[taken[np.searchsorted(taken, ROWS, "right") - 1]]
        record = said_once(read, held, u, match="filled forward")
        assert record.observed.nonzero()[:, 0].tolist() == taken.tolist()


def changed():
    y, u = plant()
    heading = 340 + 4 * (u - 20).cumsum() + 0.2 * ROWS
    meter = u.cumsum()
    return {
        "wraps.*period=360": (heading % 360, u, (heading > 360).argmax()),
        "wraps.*np.pi": (np.angle(np.exp(0.05j * ROWS)), None, 63),
        "resets": (meter - meter[199] * (ROWS >= 200), u, 200),
        "changes its level": (y + 3 * (ROWS >= 170), u, 170),
        "changes its gain": (plant(gain=1 + (ROWS >= 200))[0], u, 200),
    }


@pytest.mark.slow
@pytest.mark.parametrize("what", changed())
def test_jumps_are_named_with_their_row_and_kept(what):
    y, u, row = changed()[what]
    near = "|".join(str(row + i) for i in range(-3, 4))
    assert said_once(read, y, u, match=f"row ({near}), y {what}").observed.all()


def real():
    (y, u), rng = plant(), np.random.default_rng(1)
    on = 1.0 * ((ROWS < 100) | (ROWS > 130))
    rain = rng.exponential(5, 300) * (rng.random(300) < 0.1)
    steps = rng.uniform(-1, 1, 30).repeat(10)
    pulses = np.where(np.isin(ROWS, [20, 61, 95, 140, 170, 222, 260]), rng.uniform(5, 9, 300), 0)
    doses = np.where(pulses > 0, 99, u / 10)
    return {
        "saturation": (y.clip(48.5, 50.5), u),
        "quantisation": ((4 * lfilter([0.1], [1, -0.9], steps)).round(), steps),
        "dry spells": (lfilter([1], [1, -0.5], rain).round(1), rain),
        "a pump that stops": (y * on, u * on),
        "an input that stops": (lfilter([0, 1], [1, -0.8], u * on) + rng.normal(size=300), u * on),
        "a switch": (y, 999 * on),
        "no noise": (2 * steps, steps),
        "closed on Sundays": (y * (ROWS % 7 > 0), None),
        "counts": (1.0 * rng.poisson(0.3, 300), None),
        "a step test": (lfilter([0, 0.5], [1, -0.5], ROWS > 99) + 0.01 * y, 1.0 * (ROWS > 99)),
        "a late pump": (np.roll(on, 20) * y, on),
        "a late heater": (
            lfilter([0] * 25 + [1], [1, -0.7], u * (ROWS % 70 < 58)) + 0.1 * y,
            u * (ROWS % 70 < 58),
        ),
        "late pulses": (np.roll(pulses, 12) + 0.1 * rng.normal(size=300), pulses),
        "a dose of 99": (lfilter([0, 1], [1, -0.8], doses) + 0.1 * rng.normal(size=300), doses),
        "late steps with no noise": (2 * np.roll(steps, 15), steps),
        "a random walk": (u.cumsum() - 20 * ROWS, None),
    }


@pytest.mark.slow
@pytest.mark.parametrize("what", real())
def test_what_is_real_draws_no_warning(what):
    assert read(*real()[what]).observed.all()


@pytest.fixture(scope="module")
def identified():
    return tg.identify(*plant(), effort=0.02, progress=False)


def test_new_data_with_a_code_gives_what_a_gap_gives(identified):
    y, u = plant(1)
    coded, gap = (np.where(ROWS == 97, value, y)[:100] for value in (-999, np.nan))
    state = identified.filter(y[:97], u[:97]).state
    for call in (
        lambda y: identified.forecast(y, u[:105]).mean,
        lambda y: identified.filter(y, u[:100]).log_likelihood,
        lambda y: identified.filter(y[97:98], u[97:98], state=state).states.mean,
        lambda y: identified.validate(y, u[:100], [1]).rmse,
    ):
        torch.testing.assert_close(said_once(call, coded, match="is -999"), call(gap))
    assert identified.filter(coded, u[:100], screen=False).log_likelihood < -1e4
    future = np.where(ROWS == 2, 9999, u)[:5]
    assert said_once(identified.simulate, future, state=state, match="u is 9999").max() < 60
    with pytest.warns(tg.GPSSMWarning, match="u is 99.*as given|goes far beyond"):
        assert identified.simulate(np.full(30, 99.0), state=state)[:, -1].mean() > 100


def test_fit_names_a_code_and_keeps_it_and_screen_false_lasts(tmp_path):
    y, u = plant()
    y[20] = -999

    def fit(**options):
        model = tg.GPSSM(1, 1, likelihood=tg.StudentTLikelihood(), inducing_points=5)
        return quick_fit(model, y[:60], u[:60], **options)

    posterior = said_once(fit, match="is -999.*taken as given")
    assert posterior.observed.all()
    said_once(posterior.filter, y[20:21], u[20:21], match="is -999")
    fit(screen=False).save(tmp_path / "fit.pt")
    assert tg.load(tmp_path / "fit.pt").filter(y[:30], u[:30]).log_likelihood.isfinite()


def test_each_scenario_is_the_forecast_that_it_would_be_alone(identified):
    y, u = plant(1)
    state, plans = identified.filter(y[:50], u[:50]).state, u[50:62].reshape(3, 4, 1)
    alone = torch.cat([identified.forecast(None, plan, state=state).mean for plan in plans])
    torch.testing.assert_close(identified.forecast(None, plans, state=state).mean, alone)
    whole = [np.r_[u[:50], plan[:, 0]] for plan in plans]
    torch.testing.assert_close(identified.forecast(y[:50], whole).mean, alone)


def test_new_data_loses_only_what_the_model_cannot_explain(identified):
    y, u = plant(1)
    stopped = np.where((ROWS > 60) & (ROWS < 66), 0, u)
    response = y + lfilter([0, 1], [1, -0.8], stopped - u)
    given = identified.filter(response, stopped, screen=False).log_likelihood
    assert identified.filter(response, stopped).log_likelihood == given
    found = said_once(identified.filter, y, stopped, match="u is 0.*missing").log_likelihood
    assert found > identified.filter(y, stopped, screen=False).log_likelihood + 1000


def test_fit_names_an_odd_value_once_its_model_cannot_explain_it():
    y, u = plant()
    y[[20, 41]] = 0
    model = tg.GPSSM(1, 1, likelihood=tg.StudentTLikelihood(), inducing_points=5)
    assert said_once(quick_fit, model, y, u, match=r"is 0.*\[20, 41\].*as given").observed.all()


def test_identify_says_when_a_record_is_too_short_for_its_bands(identified):
    y, u = plant()
    drift = lfilter([0.3], [1, -0.98], np.random.default_rng(5).normal(size=80))
    short = tg.identify(y[:80] + drift, u[:80], effort=0.02, progress=False)
    assert "too short" in short.report and "Record for longer" in " ".join(short.summary().warnings)
    assert "too short" not in identified.report + str(identified.summary())


def test_a_daily_pattern_that_meets_its_first_change_of_clocks_is_named():
    hours = pd.date_range("2024-03-21", periods=264, freq="h", tz="Europe/Berlin")
    open_ = (hours.hour >= 8) & (hours.hour < 17)
    y = pd.Series(open_ + 0.05 * np.random.default_rng(0).normal(size=264), hours)
    posterior = tg.identify(y[:216], period=24, effort=0.01, progress=False)
    posterior.forecast(y[:216], steps=24, num_samples=20)
    said_once(posterior.forecast, y[:240], steps=24, num_samples=20, match="summer time")
