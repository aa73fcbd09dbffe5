"""Where new data starts, and what is never filled in."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from mechanisms import fit

import torchgpssm as tg


def lag(first, tau=2.0, **options):
    parameters = {"tau": tg.Positive(tau)}
    return tg.Physics(
        lambda x, u, p: (u - x) / p.tau, {"x": first}, parameters, input_dim=1, **options
    )


def settling(first, level, tau, rows, noise=0.01, seed=0):
    clean = level + (first - level) * np.exp(-np.arange(rows) / tau)
    return clean + noise * np.random.default_rng(seed).normal(size=rows), np.full(
        rows, float(level)
    )


@pytest.fixture(scope="module")
def many():
    """Twenty experiments, of which one starts far from the rest; in two orders."""
    runs = [
        settling(first, 1, 3, 10, seed=i) for i, first in enumerate([*np.linspace(0, 1, 19), 40])
    ]
    orders = (runs, [*runs[:3], runs[-1], *runs[3:-1]])
    return [
        fit(lag(tg.Free(1.0)), *map(list, zip(*o, strict=True)), time=1.0) for o in orders
    ], runs


def test_every_experiments_first_state_counts_in_any_order(many):
    posteriors, runs = many
    scores = [float(p.filter(*runs[-1], time=1.0).log_likelihood) for p in posteriors]
    assert scores[0] > 20 and scores[1] == pytest.approx(scores[0], abs=1)
    for posterior in posteriors:
        firsts = posterior.simulate(runs[0][1], time=1.0, num_samples=20)[:, 0, 0]
        assert int((firsts > 30).sum()) == 1


def test_a_named_first_state_has_its_gradient(many):
    first = torch.tensor(3.0, requires_grad=True)
    many[0][0].simulate([1.0, 1.0], time=1.0, state={"x": first})[:, 1].mean().backward()
    assert float(first.grad) == pytest.approx(np.exp(-1 / 3), rel=0.01)


def test_bounds_on_a_first_value_do_not_overrule_later_readings():
    y, u = settling(85, 20, 15, 50, noise=0.2)
    options = {"process_noise": {"x": 0.01}}
    posterior = fit(lag(tg.Free(80.0, 60.0, 100.0), 10.0, **options), y[:6], u[:6], time=1.0)
    for ahead in (posterior.forecast(y[:30], u, time=1.0), posterior.forecast(None, u, time=1.0)):
        np.testing.assert_allclose(ahead.mean[-20:, 0], y[-20:], atol=2)


def test_a_long_loss_of_u_restarts_no_declared_first_state():
    y, u = settling(0, 1, 20, 60)
    lost = np.where((np.arange(60) >= 20) & (np.arange(60) < 33), np.nan, u)
    with pytest.raises(ValueError, match=r"NaN at row 20.*declared first states"):
        fit(lag(0.0, 15.0), y, lost, time=1.0)
    with pytest.warns(tg.GPSSMWarning, match="split the record"):
        posterior = fit(lag(tg.Free(0.1), 15.0), y, lost, time=1.0)
    assert posterior.estimates["tau"].value == pytest.approx(20, rel=0.1)
    with pytest.raises(ValueError, match="declared first states"):
        posterior.filter(y, lost, time=1.0, state={"x": 0.0})


@pytest.fixture(scope="module")
def ovens():
    time = pd.Index(np.arange(120.0), name="time_s")
    columns = {
        name: settling(20, 70, tau, 120, 0.1, tau)[0]
        for name, tau in [("small", 20), ("large", 60)]
    }

    def model():
        states = dict.fromkeys(columns, lambda u, p: p.room)
        parameters = {"tau": tg.Positive([30.0, 40.0]), "room": tg.Free(21.0)}
        return tg.Physics(
            lambda x, u, p: (u - x) / p.tau, states, parameters, input_dim=1, observe=[*columns]
        )

    y, u = pd.DataFrame(columns, time), pd.Series(70.0, time)
    return fit(model(), y[["large", "small"]].iloc[:80], u.iloc[:80]), model, y, u


def test_columns_that_are_named_as_states_are_matched_by_name(ovens):
    posterior, model, y, u = ovens
    assert posterior.estimates["tau[0]"].value == pytest.approx(20, rel=0.02)
    renamed = fit(model(), y[["large", "small"]].rename(columns={"large": "other"}), u)
    assert renamed.estimates["tau[0]"].value == pytest.approx(20, rel=0.02)
    with pytest.raises(ValueError, match="column 'large', but the model observes"):
        fit(tg.Physics(lambda x, u, p: -x, {"small": 1.0, "large": 1.0}), y[["large"]])


def test_validate_goes_on_from_training_only_if_the_stamps_continue_it(ovens):
    posterior, _, y, u = ovens
    scores = posterior.validate(y.iloc[80:], u.iloc[80:], horizons=[1, None]).to_frame()
    assert scores.index.tolist()[:2] == [("small", "1 step"), ("small", "free run")]
    assert scores.rmse.max() < 0.15 and scores.coverage.min() > 0.8
    anew = [part.set_axis(part.index + 500) for part in (y, u)]
    assert posterior.validate(*anew, horizons=[None]).rmse.max() < 0.15


def test_a_linear_model_at_a_moving_state_rests_where_the_plant_does(ovens):
    posterior, _, y, u = ovens
    state = posterior.filter(y.iloc[:10], u.iloc[:10]).state
    assert posterior.linear_model([70.0], state=state).y0.tolist() == pytest.approx(
        [70, 70], abs=0.01
    )
    filling = tg.Physics(lambda x, u, p: u, {"x": 0.0}, input_dim=1, noise=0.01)
    posterior = tg.smooth(filling, [0.0, 1.0, 2.0], [1.0, 1.0, 1.0], time=1.0)
    with pytest.warns(tg.GPSSMWarning, match="drifts by 1 a row"):
        posterior.linear_model([1.0], state=[1.0])
    assert float(posterior.linear_model([0.0], state=[1.0]).y0) == 1


def drug(**options):
    return tg.Physics(
        lambda x, u, p: -p.k * x, {"blood": 0.0}, {"k": tg.Positive(0.3)}, input_dim=1,
        jump=lambda x, u, p: x + u, **options,
    )  # fmt: skip


def levels(doses, delay=0):
    since = np.arange(len(doses))[:, None] - np.arange(len(doses)) - delay
    return np.exp(-0.2 * since.clip(0)) * (since > 0) @ doses


def test_no_dose_was_given_before_the_first_row():
    doses = 10.0 * (np.arange(20) % 12 == 0)
    clean = levels(doses, 3)
    y = clean + 0.02 * np.random.default_rng(0).normal(size=20)
    posterior, options = fit(drug(input_delay=3), y, doses, time=1.0), {"time": 1.0}
    script = iter(torch.tensor(doses))
    found = [
        posterior.forecast(None, doses, **options).mean,
        posterior.filter(y, doses, **options).one_step.mean,
        posterior.simulate(doses, **options).mean(0),
        posterior.simulate(policy=lambda _: next(script), steps=20, **options).mean(0),
        posterior.validate(y, doses, [None], state={}, **options).mean[0],
    ]
    for own in found:
        np.testing.assert_allclose(own[:, 0], clean, atol=0.05)
    ahead = posterior.validate(y, doses, [2], state={}, **options).mean[0, 2:, 0]
    np.testing.assert_allclose(ahead, clean[2:], atol=0.05)


@pytest.mark.parametrize("is_real", [True, False])
def test_online_lets_later_readings_judge_an_odd_dose_before_a_gap(is_real):
    doses = 10.0 * (np.arange(70) % 12 == 0)
    logged = np.where(np.arange(70) == 54, 60.0, doses)
    clean = levels(logged if is_real else doses)
    y = np.where(
        np.arange(70) == 55, np.nan, clean + 0.02 * np.random.default_rng(0).normal(size=70)
    )
    learner = tg.Online(fit(drug(), y[:49], doses[:49], time=1.0))
    with pytest.warns(tg.GPSSMWarning):
        ahead = learner.update(y[49:], logged[49:], time=1.0).mean[:, 0]
    np.testing.assert_allclose(ahead[8 - is_real :], clean[57 - is_real :], atol=0.3)
    assert learner.posterior().estimates["k"].value == pytest.approx(0.2, rel=0.02)


def test_text_among_the_times_is_named():
    rows = "".join(
        f"{run},{t},1,0.5\n" for run in "ab" for t in (0, 0.5, 1, "#N/V" if run == "b" else 3)
    )
    table = pd.read_csv(io.StringIO("run,time,u,y\n" + rows), index_col=[0, 1])
    with pytest.raises(ValueError, match="text '#N/V' at row 7"):
        fit(lag(0.0), table.y, table.u)


def test_load_compares_the_equations_on_the_training_data(tmp_path):
    def model(top):
        def slopes(x, u, p):
            return (tg.interp(u, [0, 40, 90.0], [0, 40, top]) - x) / p.tau

        return tg.Physics(slopes, {"x": 0.0}, {"tau": tg.Positive(2.0)}, input_dim=1)

    fit(model(90.0), *settling(0, 90, 3, 12, 0.1), time=1.0).save(tmp_path / "fit.pt")
    assert tg.load(tmp_path / "fit.pt", model=model(90.0)).estimates["tau"].sd < 0.1
    with pytest.raises(ValueError, match=r"training data.* other values"):
        tg.load(tmp_path / "fit.pt", model=model(70.0))
