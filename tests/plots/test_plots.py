"""Each plot draws the posterior's own numbers on labelled axes."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from examples import quick_fit, wavy_record

import torchgpssm as tg
from torchgpssm import demo, plots

Y, U = wavy_record(40)
GRIDS = ("bode", "step_response", "validation")
PHYSICAL = ("estimates", "unknown")  # in tests/physics/test_predictions.py


@pytest.fixture(scope="module")
def posterior():
    y, u = pd.DataFrame({"level": Y[:, 0]}), pd.DataFrame({"valve": U[:, 0]})
    yield quick_fit(tg.GPSSM(1, 1, inducing_points=8), y, u)
    plt.close("all")


def cases(p):
    """By name: the arguments, the label of the y axis, and values that a line must have."""
    one_step, ahead = p.filter(Y, U).one_step, p.forecast(Y[:30], U, steps=10)
    grid = np.linspace(float(p.trajectories.min()), float(p.trajectories.max()), 200)
    return {
        "history": ((p,), "Value", p.history["process_noise"]),
        "predicted_steps": ((p, Y, U, Y), "Predicted step", p(Y, U) - Y),
        "one_step": ((one_step, Y), "level", one_step.mean),
        "forecast": ((ahead, Y[:30], Y[30:]), "level", ahead.mean),
        "smoothed_states": ((p, Y), "level state", p.trajectories.mean(0)),
        "transition_slice": ((p,), "f: next level state", p.transition(grid, U.mean()).mean),
        "update_rate": ((p,), "Update rate", p.update_rate),
    }


@pytest.mark.parametrize(
    "name", sorted(set(plots.__all__) - {"transition_surface", *GRIDS, *PHYSICAL})
)
def test_plot(posterior, name):
    arguments, label, values = cases(posterior)[name]
    given = plt.figure().add_subplot()
    assert getattr(plots, name)(*arguments, ax=given) is given
    ax, values = getattr(plots, name)(*arguments), values.flatten().numpy()
    assert ax.get_xlabel() and ax.get_ylabel() == label
    drawn = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
    assert any(line.shape == values.shape and np.allclose(line, values) for line in drawn)


def test_the_surface_is_three_dimensional_and_names_its_columns(posterior):
    ax = plots.transition_surface(posterior, lambda x, u: x + u)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("level state", "valve", 2)
    with pytest.raises(ValueError, match="3-D"):
        plots.transition_surface(posterior, ax=plt.figure().add_subplot())


@pytest.mark.slow
def test_the_demo_reports_and_writes_its_figure(tmp_path, capsys):
    demo.main(["--iterations", "3", "--output", str(tmp_path / "demo.png"), "--device", "cpu"])
    assert "RMSE of f" in capsys.readouterr().out
    assert plt.imread(tmp_path / "demo.png").std() > 0.05


@pytest.mark.slow
def test_grids_draw_what_they_are_given_and_their_legends_keep_apart(two_by_two):
    plant, pool = two_by_two
    check = pool.validate(plant.y[500:], plant.u[500:])
    response = pool.step_response(steps=20)
    linear = pool.linear_model()
    w = np.array([0.1, 1.0])
    for panels, shape, values in (
        (plots.validation(check), (2, 3), check.mean[2, :, 1]),
        (plots.step_response(response), (2, 2), response.mean[:, 2]),
        (
            plots.bode(linear, w),
            (4, 2),
            linear.frequency_response(w).mean(0)[:, 0, 0].angle().rad2deg(),
        ),
    ):
        assert panels.shape == shape
        np.testing.assert_allclose(panels[1, 0].lines[-1].get_ydata(), values, atol=1e-9)
        panels[0, 0].figure.canvas.draw()
        boxes = [ax.get_legend().get_window_extent() for ax in panels.flat if ax.get_legend()]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    plt.close("all")


def test_time_axes_use_the_stamps_or_the_interval():
    frame = pd.DataFrame(
        {"y": Y[:, 0], "u": U[:, 0]}, pd.date_range("2024", periods=40, freq="min")
    )
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=8), frame.y, frame.u)
    ax = plots.forecast(posterior.forecast(frame.y[:30], frame.u), Y[:30])
    assert np.array_equal(np.concatenate([line.get_xdata() for line in ax.lines]), frame.index)
    ax = plots.step_response(posterior.step_response(steps=10, num_samples=4))[0, 0]
    assert ax.get_xlabel().startswith("Time (min)") and ax.lines[-1].get_xdata()[-1] == 9
    plt.close("all")


@pytest.fixture(scope="module")
def ovens():
    """Two outputs with a logger's long names, on an index of seconds."""
    time, names = pd.Index(5.0 * np.arange(40), name="time_s"), ["left", "right"]
    clean = 30 * np.exp(-time.to_numpy()[:, None] / [30, 80])
    y = pd.DataFrame(clean + 0.3 * np.random.default_rng(0).normal(size=(40, 2)), time)
    y.columns = [f"Temperature of the {name} oven, sensor 1 (degC)" for name in names]
    u = pd.DataFrame({"Heater power set point (%)": 0.0}, time)
    model = tg.Physics(
        lambda x, u, p: (p.room + u - x) / p.tau,
        dict.fromkeys(names, tg.Free(25.0)),
        {"tau": tg.Positive([20.0, 60.0]), "room": tg.Free(1.0)},
        input_dim=1,
        observe=names,
    )
    yield tg.fit(model, y.iloc[:30], u.iloc[:30], progress=False), y, u
    plt.close("all")


def line_of(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_data_is_drawn_by_its_times_and_names_or_refused(ovens):
    posterior, y, u = ovens
    ahead, right = posterior.forecast(y.iloc[:30], u), y.columns[1]
    for truth in (y, y.iloc[::-1, ::-1], y[right].iloc[30:], y.to_numpy()[30:]):
        ax = plots.forecast(ahead, y.iloc[:30], truth, output=right)
        np.testing.assert_allclose(line_of(ax, "Actual"), [y.index[30:], y[right].iloc[30:]])
    assert ax.get_xlabel() == "time_s"
    refused = {
        "those times": y.iloc[:20],
        "rows with no times": y.to_numpy(),
        "plot is of": y.iloc[:, 0],
    }
    for said, truth in refused.items():
        with pytest.raises(ValueError, match=said):
            plots.forecast(ahead, truth=truth, output=1)
    ax = plots.smoothed_states(posterior, state="right")
    np.testing.assert_allclose(line_of(ax, "Mean")[1], posterior.trajectories.mean(0)[:, 1])
    with pytest.raises(ValueError, match=r"state is 'middle'. Give one of \['left', 'right'\]"):
        plots.transition_slice(posterior, state="middle")


def test_an_interval_that_is_cut_short_is_marked(ovens):
    found = ovens[0].estimates
    cut = sum(abs(end / own.value - 1) > 2 for own in found.values() for end in own.interval(0.999))
    marks = [line.get_marker() for line in plots.estimates(found, 0.999).lines]
    assert marks.count("<") + marks.count(">") == cut > 0


def test_long_names_do_not_overlap_and_a_step_shows_its_size(ovens):
    posterior, y, u = ovens
    steps = plots.step_response(posterior.step_response(size=2.5, steps=5))
    assert steps[1, 0].get_xlabel().startswith("time_s after a step of +2.5 in")
    checked = plots.validation(posterior.validate(y.iloc[30:], u.iloc[30:], [1]))
    for panels in (steps, plots.bode(posterior.linear_model()), checked):
        panels[0, 0].figure.canvas.draw()
        boxes = [ax.yaxis.label.get_window_extent() for ax in panels.flat]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_every_result_prints_a_few_labelled_lines(ovens, posterior):
    physical, y, u = ovens
    filtered, found = physical.filter(y, u), physical.estimates
    wanted = [
        (physical, "States:        left, right"),
        (posterior, "sparse, on 8 inducing points"),
        (filtered, f"log_likelihood: {float(filtered.log_likelihood):.6g} nats"),
        (filtered.state, "at 195"),
        (filtered.states, "40 rows and 2 columns"),
        (physical.smooth(y, u), "100 draws"),
        (physical.linear_model(), "Step:            5 time_s"),
        (found, "noise[0] (variance)"),
        (found["tau[0]"], "standard error"),
        (found.profile("room"), "95% interval from"),
        (tg.Online(physical, memory=50), "50 rows"),
        (tg.PSAEM(tg.GPSSM(1, 1, inducing_points=8), Y, U), "0 done"),
    ]
    for result, words in wanted:
        text = repr(result)
        assert words in text and text.count("\n") < 14 and "tensor(" not in text, text
