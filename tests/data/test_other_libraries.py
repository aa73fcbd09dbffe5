"""Time axes, tables and names as other libraries hand them over."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from examples import quick_fit, wavy_record
from matplotlib.figure import Figure
from scipy import linalg

import torchgpssm as tg
from torchgpssm import plots
from torchgpssm.control.state_space import kalman
from torchgpssm.data.reading import Expected, as_record

pl = pytest.importorskip("polars")

Y, U = (part[:, 0].numpy() for part in wavy_record(64))


def read(y, u=None, **expected):
    return as_record(y, u, Expected(torch.zeros(()).double(), **expected))


BERLIN = {"periods": 64, "tz": "Europe/Berlin"}
AXES = {
    "days across autumn": pd.date_range("2024-08-27", freq="D", **BERLIN),
    "hours across spring": pd.date_range("2024-03-28 13:00", freq="h", **BERLIN),
    "the 28th": pd.date_range("2018-03-01", periods=64, freq="MS") + pd.Timedelta(days=27),
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2018-03-30") + pd.DateOffset(months=i) for i in range(64)]
    ),
    "month ends": pd.date_range("2018-03-01", periods=64, freq="ME"),
    "nanoseconds": pd.timedelta_range(0, periods=64, freq="100ns"),
    "Arrow": pd.bdate_range("2024-01-04", **BERLIN).astype(
        pd.ArrowDtype(pa.timestamp("ns", "Europe/Berlin"))
    ),
    "named seconds": pd.Index(5 * np.arange(64), name="Time (s)"),
}


@pytest.mark.parametrize("name", AXES)
def test_a_time_axis_goes_on_as_it_began(name):
    y = pd.Series(Y, AXES[name])[:60]
    assert list(read(y, future=True, steps=4).times.to_index()) == list(AXES[name][60:])
    clock, last = read(y).schema.clock, read(y).times[[-1]]
    assert list(last.following(4, clock).to_index()) == list(AXES[name][60:])


def test_rounded_stamps_and_tenths_keep_their_interval():
    rounded = pd.to_datetime(np.arange(64) / 128, unit="s").round("ms")
    assert read(pd.Series(Y, rounded)).schema.clock.interval == pytest.approx(1 / 128, rel=0.002)
    later = read(pd.Series(Y, np.arange(64) / 10), future=True, steps=2).times.values
    np.testing.assert_allclose(later, [6.4, 6.5])


def test_a_numeric_index_is_time_if_it_is_float_or_named_so():
    kept = np.delete(np.arange(64), [5, 6])[::-1]
    for index in (pd.Index(kept / 2), pd.Index(kept, name="time_s")):
        with pytest.warns(tg.GPSSMWarning, match="out of order|2 timestamps are absent"):
            record = read(pd.Series(Y[kept], index))
        np.testing.assert_array_equal(
            record.measured[:, 0], np.where(np.isin(range(64), kept), Y, np.nan)
        )
    for index in (pd.Index(kept), pd.Index(np.arange(62) % 24, name="hour")):
        np.testing.assert_array_equal(read(pd.Series(Y[kept], index)).y[:, 0], Y[kept])
    with pytest.warns(tg.GPSSMWarning, match="starts anew in 2 runs"):
        assert read(pd.Series(Y, np.arange(64) % 40 / 2)).lengths == (40, 24)


def test_y_may_have_only_some_of_the_stamps_of_u():
    u = pd.Series(U, pd.date_range("2024", periods=64))
    samples = pd.Series(Y, u.index)[3:50:7]
    torch.testing.assert_close(
        *(read(y, u).measured for y in (samples, samples.reindex(u.index))), equal_nan=True
    )
    for steps, first in ((None, 46), (5, 59)):
        record = read(samples, u, future=True, steps=steps)
        assert record.given.tolist() == [*range(first, 64)] and record.observed.sum() == 7


@pytest.mark.parametrize("form", ["%d %B %Y", "%b %d, %Y", "%a %d %b %y", "%Y%m%d", "%d-%b-%y"])
def test_dates_left_as_text_are_named(form):
    text = pd.date_range("2025-05-03", periods=64).strftime(form)
    with pytest.warns(tg.GPSSMWarning, match="is text"):
        read(pd.Series(Y, text))
    with pytest.raises(TypeError, match="to_datetime"):
        read(Y, pd.DataFrame({"day": text}))


def test_nulls_of_every_library_are_lost_inputs():
    modes = pa.array(["off", None, "heat", "cool"] * 16).dictionary_encode()
    nullable = pd.DataFrame({"a": U, "b": U}).astype("Float64")
    nullable.iloc[1, 0] = pd.NA
    with pytest.warns(tg.GPSSMWarning, match="row 1"):
        assert read(Y, pa.table({"mode": modes})).u[1].tolist() == [0, 0, 1]
    with pytest.warns(tg.GPSSMWarning, match="row 1"):
        assert float(read(Y, nullable.to_numpy()).u[1, 0]) == pytest.approx(U[[0, 2]].mean())


def test_categories_of_intervals_and_of_numbers():
    bands = pd.Series(pd.cut(U, 3))
    assert read(Y, bands).u.argmax(1).tolist() == bands.cat.codes.tolist()
    recipes = pd.Series([10, 20, 5, 5] * 16, dtype="category")
    with pytest.warns(tg.GPSSMWarning, match="rename_categories"):
        assert read(Y, recipes).u.shape == (64, 1)
    assert read(Y, recipes.cat.rename_categories("no. {}".format)).u.shape == (64, 3)


def test_a_dict_keeps_its_index_and_a_lazy_frame_is_collected():
    u = pd.Series(U, pd.date_range("2024", periods=64, freq="min"))
    assert read(Y, {"heat": u}).schema.clock.interval == 60
    with pytest.raises(ValueError, match="disagree"):
        read(pd.Series(Y, u.index), {"heat": u[::-1]})
    with pytest.raises(ValueError, match="different indexes"):
        read(Y, {"heat": u, "fan": u[::-1]})
    np.testing.assert_array_equal(read(Y, pl.LazyFrame({"heat": U})).u[:, 0], U)


def test_names_stay_text_and_fine_times_stay_apart():
    names, index = ["a.$ → b", "a_$ → b"], AXES["nanoseconds"]
    y, u = pd.Series(Y, index, name="sales_$"), pd.DataFrame(np.c_[U, U**2], index, names)
    posterior, figure = quick_fit(tg.GPSSM(1, 2, inducing_points=8), y, u), Figure()
    linear, axes = posterior.linear_model(num_samples=4), figure.subplots(4, 2)
    response = posterior.step_response(steps=5, num_samples=4)
    plots.bode(linear, ax=axes[:2]), plots.transition_slice(posterior, ax=axes[3, 0])
    panels = plots.step_response(response, ax=axes[2])
    figure.savefig(io.BytesIO())
    assert [panel.get_ylabel() for panel in panels.flat] == ["Change in sales_$"] * 2
    assert len(linear.to_control().input_labels) == 2
    assert list(response.to_frame().index) == list(index[:5])


def test_the_kalman_gain_of_a_quiet_integrator_beside_an_unseen_one():
    P, one = linalg.solve_discrete_are(1.0, 1.0, 1e-10, 1.0).item(), np.eye(1)
    for size in (1, 2):
        eye = np.eye(size)
        K, noise = kalman(eye, eye[:1], 1e-10 * eye, one, 0 * eye[:, :1])
        assert K[0, 0] == pytest.approx(P / (P + 1), rel=1e-3) and noise == pytest.approx(1 + P)


def test_categories_of_polars_may_start_with_a_digit():
    gear = pl.Series("gear", ["1st", "2nd", "neutral", "1st"] * 16, pl.Categorical)
    assert read(Y, gear).u[:4].argmax(1).tolist() == [0, 1, 2, 0]


def test_time_keeps_a_polars_zone_and_may_be_a_list_of_timedeltas():
    stamps = AXES["hours across spring"]
    zoned = read(Y, continuous=True, time=pl.from_pandas(stamps.to_series()))
    assert list(zoned.times.to_index()) == list(stamps)
    spans = read(Y, continuous=True, time=list((stamps - stamps[0]).to_pytimedelta()))
    assert spans.intervals[1:].tolist() == zoned.intervals[1:].tolist() == [3600] * 63
