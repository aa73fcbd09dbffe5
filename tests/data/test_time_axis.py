"""Timestamps: order, repeats, gaps and calendars. Results keep the caller's rows."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit, same_state, wavy_record

import torchgpssm as tg

pl = pytest.importorskip("polars")

Y, U = wavy_record(60)
MINUTES = pd.date_range("2024-05-01", periods=60, freq="min")


def log(index=MINUTES):
    return pd.DataFrame({"y": Y[:, 0], "u": U[:, 0]}, index)


def fit(y, u, **options):
    return quick_fit(tg.GPSSM(1, 1, inducing_points=8), y, u, **options)


def told(message, call):
    with pytest.warns(tg.GPSSMWarning, match=message) as caught:
        result = call()
    assert len(caught) == 1 and Path(caught[0].filename).parents[1] == Path(__file__).parents[1]
    return result


@pytest.fixture(scope="module")
def clean():
    return fit(log().y, log().u)


def berlin(start, step):
    return pd.date_range(start, periods=60, freq=step, tz="Europe/Berlin")


JITTER = pd.to_timedelta(np.random.default_rng(0).uniform(-5, 5, 60), unit="s")
REGULAR = {
    "business days": pd.bdate_range("2024-01-01", periods=60),
    "month starts": pd.date_range("2020", periods=60, freq="MS"),
    "month ends": pd.date_range("2020", periods=60, freq="ME"),
    "quarters": pd.period_range("2000", periods=60, freq="Q"),
    "years long ago": pd.period_range("1700", periods=60, freq="Y"),
    "hours into summer time": berlin("2024-03-30", "h"),
    "hours out of it": berlin("2024-10-25", "h"),
    "days into summer time": berlin("2024-02-10", "D"),
    "local hours into summer time": berlin("2024-03-30", "h").tz_localize(None),
    "local quarters out of it": berlin("2024-10-26 20:00", "15min").tz_localize(None),
    "durations": pd.timedelta_range(0, periods=60, freq="20ms"),
    "dates": pd.Index(pd.date_range("2024", periods=60).date),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*REGULAR, "jitter"])
def test_regular_axes_are_silent_and_go_on_into_the_future(name, clean):
    frame = log(REGULAR.get(name, MINUTES + JITTER))
    posterior = fit(frame.y, frame.u)
    assert same_state(posterior, clean)
    assert posterior.forecast(frame.y[:55], frame.u).to_frame().index.size == 5
    if name in REGULAR and name != "dates":
        for u in (frame.u, U):
            ahead = posterior.forecast(frame.y[:55], u, num_samples=2).to_frame()
            assert list(ahead.index) == list(frame.index[55:])


def test_a_column_of_times_is_the_axis_in_pandas_and_polars(clean):
    frame = log().rename_axis("t").reset_index()[::-1]
    for own in (frame, pl.DataFrame({name: frame[name].to_numpy().copy() for name in frame})):
        posterior = told("out of order", lambda own=own: fit(own[["t", "y"]], own[["u"]]))
        assert torch.equal(posterior.trajectories, clean.trajectories.flip(1))


@pytest.mark.parametrize("rows", [np.arange(60)[::-1], np.random.default_rng(0).permutation(60)])
def test_rows_out_of_order_are_sorted_inside_only(rows, clean, tmp_path):
    frame, picked = log().iloc[rows], torch.tensor(rows.copy())
    told("sorted", lambda: fit(frame.y, frame.u)).save(tmp_path / "fit.pt")
    posterior = tg.load(tmp_path / "fit.pt")
    assert torch.equal(posterior.trajectories, clean.trajectories[:, picked])
    assert torch.equal(posterior.update_rate, clean.update_rate[picked])
    found, expected = told("sorted", lambda: posterior.filter(frame.y, frame.u)), clean.filter(Y, U)
    torch.testing.assert_close(found.states.mean, expected.states.mean[picked])
    torch.testing.assert_close(
        found.one_step.log_prob(frame.y), expected.one_step.log_prob(Y)[picked]
    )
    ahead = told("sorted", lambda: posterior.forecast(frame.y[rows < 50], frame.u))
    torch.testing.assert_close(
        ahead.mean, clean.forecast(Y[:50], U).mean[picked[picked >= 50] - 50]
    )
    assert ahead.to_frame().index.equals(frame.index[rows >= 50])
    learner = told(
        "sorted", lambda: tg.PSAEM(posterior.model, frame.y, frame.u, initial_trajectory=Y[picked])
    )
    assert (
        torch.equal(learner.trajectory, Y[picked])
        and learner.loss(Y[picked], U[picked]) == learner.loss()
    )


def test_equal_repeats_are_dropped_and_others_averaged(clean):
    frame = log().iloc[np.sort([*range(60), 7, 20, 20])].copy()
    frame.iloc[21:24, 0] += [1, 1, -1]
    posterior = told("3 timestamps are repeated", lambda: fit(frame.y, frame.u))
    torch.testing.assert_close(posterior.y, clean.y)
    assert posterior.lengths == (63,) and torch.equal(*posterior.trajectories[:, 7:9].unbind(1))


def test_rows_whose_stamps_continue_training_go_on_from_it():
    first, rest = log().iloc[:40], log().iloc[40:]
    posterior, how = fit(first.y, first.u), {"method": "gaussian"}
    state = posterior.filter(first.y, first.u, **how).state
    wanted = posterior.filter(rest.y, rest.u, state=state).one_step
    torch.testing.assert_close(posterior.filter(rest.y, rest.u, **how).one_step.mean, wanted.mean)
    for given in ({"state": state}, how):
        checked = posterior.validate(rest.y, rest.u, [1], **given)
        torch.testing.assert_close(checked.mean[0], wanted.mean)
    later = rest.set_axis(rest.index + pd.Timedelta("1min"))
    assert posterior.filter(later.y, later.u, **how).one_step.variance[0] > 3 * wanted.variance[0]


def test_absent_stamps_are_gaps():
    kept = np.delete(np.arange(60), [5, 20, 21, 22, 40])
    frame, whole = log().iloc[kept], log().iloc[kept].reindex(MINUTES)
    posterior = told("5 timestamps are absent", lambda: fit(frame.y, frame.u))
    expected = fit(whole.y, whole.u.interpolate())
    torch.testing.assert_close(posterior.trajectories, expected.trajectories[:, kept])
    found = told("absent", lambda: posterior.filter(frame.y, frame.u))
    reference = expected.filter(whole.y, whole.u.interpolate())
    torch.testing.assert_close(found.one_step.mean, reference.one_step.mean[kept])
    assert posterior.lengths == (55,) and len(found.survival) == 55
    assert len(told("absent", lambda: posterior.forecast(frame.y[:30], frame.u)).mean) == 25


def test_a_long_gap_starts_an_experiment_even_from_1970():
    later = log(MINUTES.where(np.arange(60) < 35, MINUTES + pd.Timedelta("30D 7s")))
    assert same_state(
        told("new experiment", lambda: fit(later.y, later.u)), fit(Y.split(35), U.split(35))
    )
    stray = log(MINUTES.where(np.arange(60) > 0, pd.Timestamp("1970")))
    assert told("1970", lambda: fit(stray.y, stray.u)).lengths == (1, 59)


def test_a_grid_that_would_be_mostly_filled_is_refused():
    seconds = np.cumsum(np.tile([1, 1, 90], 1000))
    y = pd.Series(0.0, pd.to_datetime(seconds, unit="s"))
    with pytest.raises(ValueError, match="over 10 rows for each"):
        fit(y, y)


def test_stamps_with_no_common_interval_go_row_by_row(clean):
    frame = log(pd.to_datetime(np.random.default_rng(0).uniform(10, 100, 60).cumsum(), unit="s"))
    assert same_state(told(r'resample\("\d+s"\)', lambda: fit(frame.y, frame.u)), clean)


def test_the_interval_is_saved_and_new_data_held_to_it(clean, tmp_path):
    clean.save(tmp_path / "fit.pt")
    loaded, frame = tg.load(tmp_path / "fit.pt"), log()
    told(
        "120 s, but the fit's had 60 s",
        lambda: loaded.filter(frame.y[::2], frame.u[::2], method="gaussian"),
    )
    assert loaded.linear_model(num_samples=2).dt == 60
    state = loaded.filter(frame.y[:30], frame.u[:30]).state
    loaded.filter(frame.y[30:31], frame.u[30:31], state=state)
    told("rows between", lambda: loaded.filter(frame.y[33:], frame.u[33:], state=state))
    assert loaded.forecast(None, U[30:], state=state).to_frame().index.equals(frame.index[30:])


def test_calls_that_are_handed_states_only_warn(clean):
    frame, x = log()[::-1], Y.flip(0)
    found = told("as they are", lambda: clean.model.log_prob(x, frame.y, frame.u))
    assert found == clean.model.log_prob(x, x, U.flip(0))


def test_a_checkpoint_from_before_timestamps_were_read_resumes_on_the_rows_as_given(tmp_path):
    path, frame = tmp_path / "run.pt", log()[::-1]
    options = {"checkpoint": path, "burn_in": 1}
    fit(Y.flip(0), U.flip(0), num_iterations=2, **options)
    state = torch.load(path)
    del state["follows_time"]
    torch.save(state, path)
    with warnings.catch_warnings(action="ignore"):
        for iterations in (3, 4):
            resumed = fit(frame.y, frame.u, num_iterations=iterations, **options)
    assert same_state(resumed, fit(Y.flip(0), U.flip(0), burn_in=1))


def test_dates_read_month_first_are_named_as_a_cause():
    written = pd.date_range("2024-03-01 23:30", periods=60, freq="min").strftime("%d/%m/%Y %H:%M")
    frame = log(pd.to_datetime(written, format="%m/%d/%Y %H:%M"))
    told("2024-01-03 23:59 and 2024-02-03.*dayfirst=True", lambda: fit(frame.y, frame.u))
