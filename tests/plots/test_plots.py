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
PHYSICAL = ("estimates", "unknown")  # in test_physics_predictions.py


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
