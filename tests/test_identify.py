"""`identify` at low effort, on systems whose best possible error is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from examples import generator, randn, same_state, tensor
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.learning.identify import (
    drift,
    pooling,
    predictor,
    smoother,
    starts,
    subspace,
    validation,
    vetting,
)
from torchgpssm.learning.identify.search import Candidate, Search
from torchgpssm.record import record_from


def identify(y, u=None, **options):
    return tg.identify(y, u, **{"effort": 0.1, "progress": False, **options})


def plant(rows=400, delay=0, bend=lambda v: v):
    """Outputs with white noise of sd 0.1, and inputs."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, rows // 4), 4)
    return bend(
        lfilter([0] * (1 + delay) + [0.3, 0.2], [1, -1.3, 0.6], u)
    ) + 0.1 * rng.standard_normal(rows), u


def simulation(posterior, y, u, start=300):
    forecast = posterior.forecast(y[:start], u, steps=len(y) - start, num_samples=300)
    low, high = (edge[:, 0].numpy() for edge in forecast.interval())
    error = np.sqrt(np.mean((forecast.mean[:, 0].numpy() - y[start:]) ** 2))
    return error, np.mean((low < y[start:]) & (y[start:] < high))


def test_a_delayed_linear_plant_in_odd_units_is_simulated_to_its_noise(tmp_path):
    y, u = plant(delay=9)
    y, u = 5e6 + 1e5 * y, 1e-4 * u - 3e-3
    posterior = identify(pd.Series(y[:300], name="pressure"), u[:300], effort=0.15)
    error, covered = simulation(posterior, y, u)
    assert error < 0.115e5 and covered > 0.88 and 6 <= posterior.model.input_delay <= 10
    assert len(posterior.others) > 0 and "Tried" in str(posterior.summary())

    near, far = (
        posterior.forecast(None, -3e-3 + size * (u[:60] + 3e-3), steps=60) for size in (1, 8)
    )
    assert far.variance[30:].mean() > 4 * near.variance[30:].mean()
    posterior.save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt")
    assert simulation(loaded, y, u) == (error, covered) and loaded.report == posterior.report
    assert loaded.filter(y[:5], u[:5]).one_step.names == ("pressure",)


def test_dynamics_behind_an_even_nonlinearity_are_found():
    y, u = plant(bend=np.abs)
    error, covered = simulation(identify(y[:300], u[:300], effort=0.25), y, u)
    assert error < 0.16 and y.std() > 0.45 and covered > 0.88


def test_a_linear_plant_gets_no_hidden_layer_by_luck():
    y, u = plant(200)
    chosen, tried = identify(y, u, effort=0.25).report.split("Tried")
    assert "linear" in chosen and "penalty" in tried and "penalty" not in chosen


@pytest.mark.parametrize("seed", [2, 4], ids=["like a growing mode", "like a ramp"])
def test_a_wandering_offset_is_not_continued_as_a_trend(seed):
    y, u = plant(300)
    wander = 0.03 * np.random.default_rng(seed).standard_normal(300).cumsum()
    forecast = identify(y + wander, u).forecast(y + wander, np.r_[u, np.zeros(400)], steps=400)
    own_spread = 0.03 * 360**0.5
    assert abs(forecast.mean[-1] - forecast.mean[40]) < own_spread / 2


def test_under_feedback_other_models_take_over_the_long_forecast():
    rng = np.random.default_rng(0)
    wanted = lfilter([0.08], [1, -0.92], np.repeat(rng.uniform(-1, 1, 10), 60))
    push = lfilter([0.04], [1, -0.95], rng.standard_normal(600))
    y = lfilter([0, 0.025], [1, -1.85, 0.875], wanted + push)
    u = wanted - y - 5 * np.diff(y, prepend=0)
    y += 0.005 * rng.standard_normal(600)
    posterior = identify(y[:300], u[:300])
    one_step = posterior.filter(y, u).one_step.mean[300:, 0].numpy()
    assert np.std(one_step - y[300:]) < 0.6 * np.std(np.diff(y[300:]))
    error = simulation(posterior, y, u)[0]
    assert "simulate better" in posterior.report
    del posterior.long_range[:]
    assert error < 0.9 * simulation(posterior, y, u)[0]


def test_a_diagonal_process_noise_costs_a_quiet_plant_little():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(400)
    driven = np.r_[0, u[:-1]] + 0.01 * rng.standard_normal(400)
    y = lfilter([1], np.poly([0.9, 0.85 + 0.2j, 0.85 - 0.2j]).real, driven)
    one_step = identify(y[:300], u[:300]).filter(y, u).one_step.mean[300:, 0].numpy()
    assert np.std(one_step - y[300:]) < 0.0125


def test_lasting_errors_widen_the_long_band_but_not_the_next_step():
    y, u = plant(300, bend=lambda v: v + lfilter([0.06], [1, -0.9], randn(300).numpy()))
    posterior = identify(y[:150], u[:150])
    wary = posterior.forecast(y[:150], u, steps=150).variance[:, 0]
    del posterior.long_range[:]
    plain = posterior.forecast(y[:150], u, steps=150).variance[:, 0]
    assert wary[0] == pytest.approx(plain[0]) and wary[50:].mean() > 1.5 * plain[50:].mean()


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_the_persistence_of_an_autoregression(pole):
    errors = torch.tensor(lfilter([1], [1, -pole], randn(5000, 1, 4, 1).numpy(), axis=0))
    folds = validation.Folds(record_from(randn(20, 1), randn(20, 1), (20,)))
    rows = folds.persistence(validation.Verdict(None, errors, None, None, None))
    assert rows == pytest.approx((1 + pole**2) / (1 - pole**2), rel=0.1)


def test_a_drift_has_its_size_under_any_disturbance_and_spares_other_members():
    # Two channels with the autoregressions (0.5, 0.2) and (0.9, -0.3), in observer form.
    both = tensor([[0.5, 0, 1, 0], [0, 0.9, 0, 1], [0.2, 0, 0, 0], [0, -0.3, 0, 0]])
    first = torch.block_diag(both[:2, :2], both[2:, 2:])
    process_noise = tensor([[7, 0.01, 0.04, 0.01, 0.04]]).repeat(3, 1)
    dynamics, lags = torch.stack([both, first, both]), torch.tensor([2, 1, 2])
    plain = smoother.Disturbance(dynamics, process_noise, None, lags, process_noise)
    wanted = tensor([[3, 5], [2, 4], [0, 0]])
    drifting = drift.with_drift(plain, wanted, 5000)

    def gathered(noise):
        total = 0 * noise.dynamics
        for _ in range(5000):
            total = noise.dynamics @ total @ noise.dynamics.mT
            total += noise.process_noise[:, 1:].diag_embed()
        return total.diagonal(dim1=1, dim2=2)[:, :2]

    plain.process_noise[1, 3:] = drifting.process_noise[1, 5:]
    assert torch.allclose(gathered(drifting) - gathered(plain), wanted, rtol=0.01)
    assert drifting.lags.tolist() == [3, 2, 2]


def test_a_lasting_offset_is_carried_on_and_a_passing_one_is_not():
    y, u = plant(700, bend=lambda v: v + lfilter([0.04], [1, -0.8], randn(700).numpy()))
    posterior = identify(y[:300], u[:300])

    def moved(rows):
        shifted = y[:600] + (np.arange(600) >= 600 - rows)
        before, after = (posterior.forecast(past, u, steps=100).mean for past in (y[:600], shifted))
        return (after - before)[50:].mean()

    # Half the pool drifts, so at most half of an offset lasts. A disturbance that is itself a
    # random walk would carry on nearly as much after 2 rows as after 300.
    lasting, passing = moved(300), moved(2)
    assert lasting > 0.3 and passing < lasting / 4


def test_a_slow_mode_must_earn_its_place():
    # Order, memory and the next step's summed score: the second gains too little for its state.
    orders, memories, scores = [2, 3, 3, 4], tensor([0, 0.3, 0, 0.3]), tensor([0, -2, -1, -9])
    search = SimpleNamespace(
        folds=validation.Folds(record_from(randn(20, 1), randn(20, 1), (20,))),
        tried=[SimpleNamespace(order=order, is_linear=True) for order in orders],
        verdicts=[
            validation.Verdict(None, None, score / 20, None, memory)
            for score, memory in zip(scores, memories, strict=True)
        ],
    )
    everyone = torch.ones(4, dtype=torch.bool)
    assert vetting.needlessly_slow(search, everyone).tolist() == [False, True, False, False]
    assert not vetting.needlessly_slow(search, torch.arange(4) > 0).any()


def empty_search():
    y, u = (tensor(part)[:, None] for part in plant())
    return Search(validation.Folds(record_from(y, u, (400,))), 99, 1.0, generator())


def candidate(search, structure, order, one_step, score):
    models = subspace.linear_models(search.folds.record, [order]).select(search.folds.each * 0)
    scores = tensor([score] * 4)
    return Candidate(structure, order, one_step, 1, models, scores, scores)


@pytest.mark.parametrize(("seeds", "expected"), [((0, 1, 2), {1, 2, 3}), ((0, 0, 0), {0})])
def test_nonlinear_models_may_earn_their_place_together(seeds, expected):
    # Each errs 3% less than the linear one, which is luck. Independent errors average out.
    search, zeros = empty_search(), tensor([0] * 4)
    for structure, size, seed in [("linear", 1, 0), *(("general", 0.97, seed) for seed in seeds)]:
        scored = (search.folds.forecasts.scored, search.folds.windows.scored)
        errors = (size * part * randn(*part.shape, seed=seed).sign() for part in scored)
        search.verdicts.append(validation.Verdict(*errors, zeros, zeros, zeros))
        score = float(search.folds.score(search.verdicts[-1]).mean())
        search.tried.append(candidate(search, structure, 2, True, score))
    assert set(pooling._earned(search, 3)[0]) == expected


def test_states_spent_on_noise_do_not_raise_the_order_of_simulation_fits():
    search = empty_search()
    for order in (1, 2, 3, 4):
        search.tried.append(candidate(search, "linear", order, True, -order))
        search.tried.append(candidate(search, "linear", order, False, -min(order, 2)))
    orders = [{c.order for c in search._nonlinear(one_step)} for one_step in (True, False)]
    assert orders == [{3, 4}, {2, 3}]


def test_an_integrator_stays_one():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(300)
    y = lfilter([0, 0.2], [1, -1], u) + 0.05 * rng.standard_normal(300)
    push = np.r_[u, np.full(40, 0.5)]
    forecast = identify(y, u).forecast(y, push, steps=40)
    assert forecast.mean[-1].item() == pytest.approx(0.2 * push[:-1].sum(), abs=0.6)


def test_an_unstable_plant_is_identified_as_one_and_announced():
    rng = np.random.default_rng(0)
    us = list(rng.standard_normal((8, 25)))
    ys = [lfilter([0, 1], [1, -1.1], u) + 0.05 * rng.standard_normal(25) for u in us]
    posterior, push = identify(ys, us), np.r_[us[0], np.ones(70)]
    with pytest.warns(tg.GPSSMWarning, match="unstable"):
        forecast = posterior.forecast(ys[0], push, steps=70)
    assert forecast.mean[30].item() == pytest.approx(lfilter([0, 1], [1, -1.1], push)[55], rel=0.2)


def test_a_record_without_inputs():
    y = systems.kink(0.008).simulate(300).y
    posterior = identify(y[:200], effort=0.25)
    assert (posterior.filter(y).one_step.mean - y)[200:].square().mean().sqrt() < 0.45 * y.std()


def test_gaps_experiments_a_spike_a_constant_and_a_given_state_dim():
    y, u = plant()
    spoiled = np.stack([y, np.full(400, 7.0)], axis=1)[:300]
    spoiled[:5], spoiled[40:60, 0], spoiled[100, 0] = np.nan, np.nan, 100
    ys, us = (
        np.split(values, [240, 292, 299]) for values in (spoiled, np.c_[u, np.ones(400)][:300])
    )
    with pytest.warns(tg.GPSSMWarning, match=r"spikes.*\[100\]"):
        posterior = identify(ys, us, state_dim=3)
    assert posterior.model.state_dim == 3 and posterior.lengths == (240, 52, 7, 1)
    forecast = posterior.forecast(
        spoiled[200:], np.c_[u, np.ones(400)][200:], steps=100
    ).mean.numpy()
    assert np.sqrt(np.mean((forecast[:, 0] - y[300:]) ** 2)) < 0.14
    np.testing.assert_allclose(forecast[:, 1], 7, atol=0.05)


def test_one_seed_gives_one_result_and_global_state_is_left_alone():
    (y, u), before = plant(60), torch.get_rng_state()
    assert same_state(identify(y, u, effort=0.02), identify(y, u, effort=0.02))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"effort": 0}, "effort"), ({"state_dim": 0}, "state_dim"), ({}, "too few")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        identify(np.arange(10.0), **options)


@pytest.mark.parametrize("observe", [False, True])
def test_sensitivities_match_finite_differences(observe):
    y = randn(30, 2)
    y[4, 0] = torch.nan
    record = record_from(y, randn(30, 1, seed=1), (18, 12))
    models = starts.with_hidden_layer(subspace.linear_models(record, [2, 3]), 2, generator())
    models, windows = models._replace(readout=200 * models.readout), predictor.Windows.of(record)
    trace = predictor.run(models, models.initial, windows, observe)
    direction = 1e-6 * randn(*models.flatten().shape)
    moved = models.views(models.flatten() + direction)
    change = trace.error - predictor.run(moved, moved.initial, windows, observe).error
    jacobian = predictor.output_sensitivity(models, trace, windows, observe).double()
    expected = torch.einsum("clwpn,cn->lcwp", jacobian, direction) * windows.scored
    torch.testing.assert_close(change, expected, rtol=1e-3, atol=1e-9)
