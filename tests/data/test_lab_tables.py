"""Tables as laboratories keep them: replicates, subjects, and dates as text."""

import numpy as np
import pandas as pd
import pytest
from mechanisms import cooling, fit, spring_model, spring_record
from scipy import optimize

import torchgpssm as tg

TIME = np.repeat([0.0, 2, 5, 9, 20], [5, 1, 3, 2, 3])
Y = 10 * np.exp(-0.1 * TIME) + 0.2 * np.random.default_rng(0).normal(size=14)


@pytest.mark.parametrize("form", ["stamps", "index", "dates"])
def test_replicates_count_one_by_one(form):
    values, covariance = optimize.curve_fit(lambda t, k, c: c * np.exp(-k * t), TIME, Y, [0.1, 9])
    y, time = {
        "stamps": (Y, TIME),
        "index": (pd.Series(Y, TIME), None),
        "dates": (pd.Series(Y, pd.Timestamp("2024-03-01") + pd.to_timedelta(TIME, "s")), None),
    }[form]
    posterior = fit(cooling(), y, time=time)
    found = posterior.estimates["rate"]
    assert (found.value, found.sd) == pytest.approx((values[0], covariance[0, 0] ** 0.5), rel=2e-3)
    ahead = posterior.forecast(Y[:7], time=TIME).mean[:, 0]
    np.testing.assert_allclose(ahead, values[1] * np.exp(-values[0] * TIME[7:]), atol=0.15)


def test_replicates_under_process_noise_are_one_row_with_several_sensors(backend):
    given = {"parameters": {"rate": 0.1}, "states": {"heat": 10.0}, "noise": 0.04}
    given |= {"process_noise": {"heat": 0.02}, "backend": backend}
    time, y = np.array([0.0, 1, 4]), np.array([[10.1, 9.8], [9.3, 9.0], [6.2, 6.5]])
    in_turn = fit(cooling(**given), y.flatten(), time=time.repeat(2))
    together = fit(cooling(**given, observe=["heat", "heat"]), y, time=time)
    assert in_turn.estimates.log_likelihood == pytest.approx(together.estimates.log_likelihood)


def test_online_takes_sensors_that_report_in_turn():
    posterior = fit(cooling(observe=["heat", "heat"]), np.c_[Y, Y + 0.1], time=TIME)
    together, in_turn = tg.Online(posterior), tg.Online(posterior)
    together.update([1.0, 1.2], time=21.0)
    in_turn.update([1.0, np.nan], time=21.0)
    in_turn.update([np.nan, 1.2], time=21.0)
    one, other = (own.posterior().estimates["rate"] for own in (together, in_turn))
    assert one.value != posterior.estimates["rate"].value
    assert other.value == pytest.approx(one.value, abs=0.02 * one.sd)


@pytest.mark.parametrize("times", [TIME, TIME.astype(int)], ids=["floats", "whole"])
@pytest.mark.parametrize("by_time", [False, True])
def test_a_multiindex_gives_the_experiments_and_their_times(times, by_time):
    parts = {"ann": pd.Series(Y, times), "bo": pd.Series(Y[5:] / 2, times[5:] + 30)}
    frame = pd.concat(parts, names=["subject", "hours"])
    frame = frame.sort_index(level=1, sort_remaining=False, kind="stable") if by_time else frame
    posterior, listed = fit(cooling(), frame), fit(cooling(), [Y, Y[5:] / 2], time=[TIME, TIME[5:]])
    assert posterior.lengths == (14, 9)
    assert posterior.estimates["rate"].value == pytest.approx(listed.estimates["rate"].value)


def test_days_and_hours_are_not_taken_for_subjects():
    index = pd.MultiIndex.from_product([[1, 2], range(7)], names=["day", "hour"])
    with pytest.raises(ValueError, match="needs to know the time"):
        fit(cooling(), pd.Series(Y, index))


def test_dates_left_as_text_are_named():
    dates = [f"2024-03-{day}" for day in range(10, 24)]
    for y, time in ((pd.Series(Y, dates), None), (Y, dates), (Y, pd.Series(dates))):
        with pytest.raises(ValueError, match=r"is text.*to_datetime"):
            fit(cooling(), y, time=time)


def test_a_dict_of_states_is_read_by_name():
    y, u, time = spring_record(40)
    posterior = fit(spring_model(), y, u, time=time)
    for call in (
        lambda x: posterior.transition(x, [0.0]).mean,
        lambda x: posterior.rollout(x, u[:2], num_samples=2),
        lambda x: posterior.linear_model(state=x, num_samples=2).y0,
    ):
        np.testing.assert_array_equal(call({"speed": 1.0, "position": 0.25}), call([0.25, 1.0]))


def test_states_keep_their_names():
    y, u, time = spring_record(40)
    posterior = fit(spring_model(), y, u, time=time)
    for found in (posterior.filter(y, u, time=time).states, posterior.transition([0, 1.0], [0.0])):
        assert found.names == ("position", "speed")
        assert set(found.to_frame().columns.get_level_values(0)) == {"position", "speed"}
