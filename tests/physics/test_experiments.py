"""Experiments as people design them, against closed forms, Kalman's filter and SciPy's fits."""

import numpy as np
import pandas as pd
import pytest
import torch
from mechanisms import cooling, cooling_record, fit
from scipy import optimize, stats

import torchgpssm as tg

rng = np.random.default_rng
HOURS = np.array([0, 0.5, 1, 2, 3, 5, 8, 12.0])
DOSES = np.array([10.0, 0, 0, 4, 0, 0, 6, 0])


def same_fit(found, names, errors, start, variance_is_known=False):
    """As least squares on those `errors`: in its values, and in its standard errors."""
    best = optimize.least_squares(errors, start, xtol=1e-12, ftol=1e-12)
    variance = 1 if variance_is_known else 2 * best.cost / (len(best.fun) - len(start))
    sds = np.sqrt(variance * np.linalg.inv(best.jac.T @ best.jac).diagonal())
    for name, value, sd in zip(names, best.x, sds, strict=True):
        assert found[name].value == pytest.approx(value, abs=0.02 * sd), name
        assert found[name].sd == pytest.approx(sd, rel=0.02), name


def dosed_curve(k, doses=DOSES, first=0.0):
    """A reading comes before its row's dose."""
    since = HOURS[:, None] - HOURS
    return first * np.exp(-k * HOURS) + (np.exp(-k * since) * (since > 0)) @ doses


def dosed(**options):
    given = {"states": {"heat": 0.0}, "input_dim": 1, "jump": lambda x, u, p: x + u}
    return cooling(**given | options)


def dosed_record(seed=0):
    return dosed_curve(0.25) + 0.1 * rng(seed).normal(size=8)


@pytest.mark.slow
def test_first_states_follow_the_first_input_and_the_parameters(backend, one_start):
    levels, time = np.array([1.0, 3.0]), HOURS[:6]

    def curves(rate, rest):
        return np.outer(levels * rest, np.exp(-rate * time))

    y = curves(0.2, 2.0) + 0.05 * rng(0).normal(size=(2, 6))
    model = cooling(
        states={"heat": lambda u, p: p.rest * u[..., 0]},
        parameters={"rate": tg.Positive(0.3), "rest": tg.Positive(1.5)},
        input_dim=1,
        backend=backend,
    )
    # Only the first row's input counts.
    posterior = fit(model, list(y), [np.r_[v, np.zeros(5)] for v in levels], time=[time] * 2)
    found = posterior.estimates
    same_fit(found, ["rate", "rest"], lambda z: (curves(*z) - y).ravel(), [0.3, 1.5])
    wanted = 5 * found["rest"].value * np.exp(-found["rate"].value * time)
    u = np.r_[5.0, np.zeros(5)]
    for state in (None, {}):
        ahead = posterior.forecast(None, u, time=time, state=state, num_samples=64)
        np.testing.assert_allclose(ahead.mean[:, 0], wanted, rtol=0.01)
    # Nor may a filter look for such a state anywhere else.
    assert posterior.filter(0 * wanted + 1, u, time=time).states.mean[0, 0] > 9


def test_states_by_name_start_every_kind_of_prediction():
    posterior = fit(cooling(), cooling_record(), time=1.0)
    wanted = 3 * np.exp(-posterior.estimates["rate"].value * np.arange(6))
    given = {"time": 1.0, "state": {"heat": 3.0}}
    for mean in (
        posterior.forecast(None, steps=6, **given).mean,
        posterior.simulate(steps=6, **given).mean(0),
        posterior.filter(wanted + 0.1, **given).one_step.mean,
        posterior.validate(wanted + 0.1, horizons=[None], **given).mean[0],
    ):
        np.testing.assert_allclose(mean[:, 0], wanted, atol=0.02)
    later = posterior.forecast(wanted[:2] + 0.1, steps=4, **given).mean
    np.testing.assert_allclose(later[:, 0], wanted[2:], atol=0.02)
    declared = posterior.forecast(None, steps=1, time=1.0, state={}).mean
    assert declared.item() == pytest.approx(posterior.estimates["heat"].value, abs=0.02)


@pytest.mark.slow
def test_doses_come_after_their_rows_reading(backend, one_start):
    y = dosed_record()
    posterior = fit(dosed(backend=backend), y, DOSES, time=HOURS)
    same_fit(posterior.estimates, ["rate"], lambda z: dosed_curve(z[0]) - y, [0.3])
    wanted = dosed_curve(posterior.estimates["rate"].value, 2 * DOSES)
    state = posterior.filter(wanted[:4], 2 * DOSES[:4], time=HOURS[:4], state={}).state
    for mean in (
        posterior.forecast(None, 2 * DOSES, time=HOURS, num_samples=64).mean[4:],
        posterior.forecast(None, 2 * DOSES[4:], time=HOURS[4:], state=state, num_samples=64).mean,
        posterior.simulate(2 * DOSES, time=HOURS, num_samples=64).mean(0)[4:],
    ):
        np.testing.assert_allclose(mean[:, 0], wanted[4:], rtol=0.01)


def kalman_of_a_jump(y, process, noise):
    """The log-likelihood if x becomes x / 2 + dose, and then decays at the rate 0.25."""
    x, variance, total = 1.0, 0.0, 0.0
    for t, span in enumerate(np.diff(HOURS, append=HOURS[-1])):
        total += stats.norm.logpdf(y[t], x, np.sqrt(variance + noise[t]))
        gain, decay = variance / (variance + noise[t]), np.exp(-0.25 * span)
        x = decay * ((x + gain * (y[t] - x)) / 2 + DOSES[t])
        variance = decay**2 * (1 - gain) * variance / 4 + process[t] * (1 - decay**2) / 0.5
    return total


def disturbed(backend="auto"):
    return cooling(
        states={"heat": lambda u, p: u[..., 1]},
        parameters={"rate": 0.25, "q": 0.1},
        input_dim=2,
        jump=lambda x, u, p: x / 2 + u[..., :1],
        noise=lambda x, u, p: u[..., 1] / 4,
        process_noise={"heat": lambda x, u, p: p.q * u[..., 1]},
        backend=backend,
    )


def test_a_jump_and_changing_variances_are_those_of_kalmans_filter(backend):
    y, u = np.array([1.2, 9, 4.5, 1, 3.5, 1.5, 0.5, 2]), np.c_[DOSES, 1 + HOURS]
    wanted = kalman_of_a_jump(y, 0.1 * u[:, 1], u[:, 1] / 4)
    posterior = fit(disturbed(backend), y, u, time=HOURS)
    assert posterior.estimates.log_likelihood == pytest.approx(wanted, abs=1e-3)
    for method, error in (("gaussian", 1e-3), ("particle", 0.3)):
        given = {"time": HOURS[:6], "state": {}, "method": method, "num_particles": 2000}
        found = posterior.filter(y[:6], u[:6], **given)
        rest = posterior.filter(y[6:], u[6:], time=HOURS[6:], state=found.state)
        assert float(found.log_likelihood + rest.log_likelihood) == pytest.approx(wanted, abs=error)


def test_the_export_and_online_follow_that_filter():
    time, y, u = np.arange(8.0), dosed_record(), np.c_[DOSES, 1 + HOURS]
    posterior = fit(disturbed(), y, u, time=time)
    wanted = posterior.filter(y, u, time=time, state={}).one_step
    state = posterior.filter(y[:2], u[:2], time=time[:2], state={}).state
    exported = posterior.to_casadi()
    x, P = exported.start(state)
    for t in range(2, 8):
        assert float(exported.output(x, u[t])) == pytest.approx(wanted.mean[t].item(), abs=1e-3)
        assert np.asarray(P).item() + u[t, 1] / 4 == pytest.approx(
            wanted.variance[t].item(), rel=1e-3
        )
        x, P = exported.observe(x, P, y[t], u[t])
    online = tg.Online(posterior, state=state).update(y[2:], u[2:], time=time[2:])
    torch.testing.assert_close(online.mean, wanted.mean[2:], atol=1e-3, rtol=0)


def test_a_counter_starts_anew_at_each_row():
    time = np.arange(0, 12.0, 2)

    def counts(rate):
        return -np.diff(500 * np.exp(-rate * time))

    y = rng(0).poisson(counts(0.2))
    model = tg.Physics(
        lambda x, u, p: p.rate * x[..., :1] * x.new_tensor([-1.0, 1.0]),
        {"left": 500.0, "gone": 0.0},
        {"rate": tg.Positive(0.4)},
        observe=lambda x, u, p: x[..., 1].log(),
        likelihood=tg.PoissonLikelihood(),
        jump=lambda x, u, p: x * x.new_tensor([1.0, 0.0]),
    )
    posterior = fit(model, np.r_[np.nan, y], time=time)
    best = optimize.minimize_scalar(lambda k: -stats.poisson.logpmf(y, counts(k)).sum(), (0.1, 0.3))
    assert posterior.estimates["rate"].value == pytest.approx(best.x, rel=1e-3)
    for ahead in (
        posterior.forecast(np.r_[np.nan, y[:2]], time=time).mean,
        posterior.forecast(None, time=time).mean[3:],
    ):
        np.testing.assert_allclose(ahead[:, 0], counts(best.x)[2:], rtol=0.05)
    assert not posterior.summary().warnings


def test_each_reading_has_its_known_error():
    sd = rng(1).uniform(0.05, 1, 8)
    y = 10 * np.exp(-0.3 * HOURS) + sd * rng(0).normal(size=8)
    posterior = fit(cooling(input_dim=1, noise=lambda x, u, p: u**2), y, sd, time=HOURS)
    errors = lambda z: (z[1] * np.exp(-z[0] * HOURS) - y) / sd  # noqa: E731
    same_fit(posterior.estimates, ["rate", "heat"], errors, [0.3, 8], True)
    spread = posterior.forecast(None, [0.1, 5.0], time=1.0).variance.sqrt()
    assert spread[1].item() == pytest.approx(5.0, rel=0.01)


def test_a_constant_noise_has_the_same_errors_as_a_function():
    parameters = {"rate": tg.Positive(0.3), "sd": tg.Positive(1.0)}
    models = cooling(), cooling(parameters=parameters, noise=lambda x, u, p: p.sd**2)
    plain, other = (fit(own, cooling_record(8), time=1.0).estimates["rate"] for own in models)
    assert (other.value, other.sd) == pytest.approx((plain.value, plain.sd), rel=2e-3)


def in_proportion(seed, rows=40):
    time = np.linspace(0, 20, rows)
    return 100 * np.exp(-0.3 * time) * (1 + 0.15 * rng(seed).normal(size=rows)), time


def proportional(**options):
    parameters = {"rate": tg.Positive(0.2), "cv": tg.Positive(0.5)}
    given = {"parameters": parameters, "states": {"heat": tg.Positive(80.0)}}
    return cooling(**given | options, noise=lambda x, u, p: (p.cv * x) ** 2)


def test_errors_in_proportion_get_their_own_optimum():
    y, time = in_proportion(0)

    def loss(z):
        mean = z[1] * np.exp(-z[0] * time)
        return -stats.norm.logpdf(y, mean, z[2] * mean).sum()

    best = optimize.minimize(loss, [0.3, 100, 0.15], method="Nelder-Mead", tol=1e-9)
    found = fit(proportional(), y, time=time).estimates
    assert [found[k].value for k in ("rate", "heat", "cv")] == pytest.approx(best.x, rel=1e-3)


def test_under_the_default_noise_such_errors_are_named():
    for seed in range(4):
        y, time = in_proportion(seed)
        with pytest.warns(tg.GPSSMWarning) as caught:
            fit(cooling(states={"heat": tg.Free(80.0)}), y, time=time)
        assert any("of y grow with the level" in str(note.message) for note in caught)


def test_online_leaves_the_parameters_of_a_variance_alone():
    y, time = in_proportion(0, 120)
    posterior = fit(proportional(), y[:40], time=time[:40])
    learner = tg.Online(posterior, memory=10)
    learner.update(y[40:], time=time[40:])
    before, after = posterior.estimates, learner.posterior().estimates
    assert (after["cv"].value, after["cv"].sd) == pytest.approx(
        (before["cv"].value, before["cv"].sd), rel=0.05
    )
    assert after["rate"].value == pytest.approx(0.3, abs=3 * after["rate"].sd)


def test_a_disturbance_in_proportion_has_the_spread_of_its_equation():
    model = cooling(
        states={"heat": 5.0},
        parameters={"rate": 0.1},
        noise=1e-4,
        process_noise={"heat": lambda x, u, p: 0.02 * x[..., 0] ** 2},
    )
    posterior = fit(model, 5 * np.exp(-0.1 * np.arange(5)), time=1.0)
    last = posterior.simulate(steps=21, time=1.0, state={}, num_samples=4000)[:, -1, 0]
    assert last.min() > 0
    assert last.mean().item() == pytest.approx(5 * np.exp(-2), rel=0.04)
    assert last.log().std().item() == pytest.approx(0.4**0.5, rel=0.05)


GAINS = np.array([1.0, 2.0, 5.0, 3.0])


def with_gains(**options):
    parameters = {"rate": tg.Positive(0.2), "gain": tg.Positive(2.0, each=True)}
    given = {"parameters": parameters, "states": {"heat": 1.0}}
    return cooling(**given | options, observe=lambda x, u, p: p.gain * x)


def gains_record():
    return np.outer(GAINS, np.exp(-0.3 * HOURS)) + 0.03 * rng(0).normal(size=(4, 8))


@pytest.mark.slow_in_torch
def test_each_experiment_has_its_own_value(backend, one_start):
    y = gains_record()
    posterior = fit(with_gains(backend=backend), list(y), time=[HOURS] * 4)
    same_fit(
        posterior.estimates,
        ["rate", *(f"gain[{i}]" for i in range(4))],
        lambda z: (np.outer(z[1:], np.exp(-z[0] * HOURS)) - y).ravel(),
        [0.3, *GAINS],
    )
    new = posterior.forecast(None, steps=1, time=1.0, num_samples=64)
    assert new.mean.item() == pytest.approx(GAINS.mean(), rel=0.02)
    assert new.variance.sqrt().item() == pytest.approx(GAINS.std(ddof=1), rel=0.3)
    assert not posterior.summary().warnings


def lagging(gain, rows, seed, disturbance=0.0):
    """y and u of a lag that starts at rest, in noise of variance 0.01."""
    u, x = rng(seed).uniform(0, 2, rows).repeat(5)[:rows], []
    for push, step in zip(u, disturbance * rng(seed + 100).normal(size=rows), strict=True):
        x = x or [gain * push]
        x.append(0.8 * x[-1] + 0.2 * gain * push + step)
    return np.array(x[:-1]) + 0.1 * rng(seed + 200).normal(size=rows), u


def at_rest(**options):
    parameters = {"gain": tg.Positive(1.0, each=True), "tau": tg.Positive(2.0)}
    states = {"x": lambda u, p: p.gain * u[..., 0]}
    slope = lambda x, u, p: (p.gain * u - x) / p.tau  # noqa: E731
    return tg.Physics(slope, states, parameters, input_dim=1, **options)


def test_first_rows_that_the_parameters_can_meet_do_not_take_the_noise_to_zero():
    for seed in (0, 20, 40, 60):
        y, u = zip(*(lagging(1 + i / 4, 40, seed + i, 0.15) for i in range(8)), strict=True)
        model = at_rest(process_noise={"x": tg.Positive(0.1)})
        assert 0.005 < fit(model, [*y], [*u], time=1.0).estimates.noises["noise"].value < 0.02


def test_experiments_that_differ_by_design_are_no_change_of_the_plant():
    y, u = zip(lagging(10.0, 900, 0), lagging(25.0, 900, 1), strict=True)
    found = fit(at_rest(), [*y], [*u], time=1.0).estimates
    assert [found[f"gain[{i}]"].value for i in (0, 1)] == pytest.approx([10, 25], rel=0.01)


def test_smooth_finds_a_new_experiments_value_and_keeps_the_rest():
    model = with_gains()
    rate = fit(model, list(gains_record()), time=[HOURS] * 4).estimates["rate"].value
    y = 1.5 * np.exp(-rate * HOURS)
    own = tg.smooth(model, y[:3], time=HOURS[:3])
    assert list(own.estimates) == ["gain"]
    np.testing.assert_allclose(own.forecast(y[:3], time=HOURS).mean[:, 0], y[3:], atol=0.01)


def test_online_refuses_values_of_each_experiment_and_the_export_takes_their_mean():
    posterior = fit(with_gains(), list(gains_record()), time=[HOURS] * 4)
    with pytest.raises(ValueError, match="gain has each=True"):
        tg.Online(posterior)
    assert float(posterior.to_casadi().output(1.0, [])) == pytest.approx(GAINS.mean(), rel=0.02)


def table(**options):
    return tg.Physics(
        lambda x, u, p: -torch.ones_like(x),
        {"charge": 1.0},
        {"volts": tg.Free(np.full(4, 3.7), **options), "knots": [0.0, 0.2, 0.7, 1.0]},
        observe=lambda x, u, p: tg.interp(x, p.knots, p.volts),
    )


def table_errors(seed=0):
    time = np.linspace(0, 1, 30)
    curve = lambda volts: np.interp(1 - time, [0, 0.2, 0.7, 1], volts)  # noqa: E731
    y = curve([3.0, 3.5, 3.7, 4.2]) + 0.01 * rng(seed).normal(size=30)
    return y, time, lambda volts: curve(volts) - y


@pytest.mark.slow_in_torch
def test_a_vector_is_learned_entry_by_entry(backend, one_start):
    (y, time, errors), model = table_errors(), table()
    model.backend = backend
    found = fit(model, y, time=time).estimates
    same_fit(found, [f"volts[{i}]" for i in range(4)], errors, [3.7] * 4)
    assert found.of(lambda p: p.volts[3] - p["volts[0]"] + p.knots[1]).value == pytest.approx(
        found["volts[3]"].value - found["volts[0]"].value + 0.2
    )


def test_a_vector_for_each_experiment():
    (y, time, _), (other, _, errors) = table_errors(0), table_errors(1)
    found = fit(table(each=True), [y + 1, other], time=[time] * 2).estimates
    best = optimize.least_squares(errors, [3.7] * 4).x
    assert [found[f"volts[{i}][1]"].value for i in range(4)] == pytest.approx(best, abs=1e-3)
    assert found.of(lambda p: (p.volts[:, 0] - p.volts[:, 1]).mean()).value == pytest.approx(
        1, 0.02
    )


@pytest.mark.parametrize("start", [[0.3], (0.3,), np.array([0.3]), torch.tensor([0.3])])
def test_one_entry_is_a_vector_in_a_list_and_a_number_in_an_array(start):
    found = fit(cooling(parameters={"rate": tg.Positive(start)}), cooling_record(), time=1.0)
    name = "rate" if hasattr(start, "shape") else "rate[0]"
    assert found.estimates[name].value == pytest.approx(0.1, rel=0.03)


KINDS = {
    "functions": (disturbed, dosed_record(), np.c_[DOSES, 1 + HOURS], HOURS),
    "each": (with_gains, list(gains_record()), None, [HOURS] * 4),
    "vector": (table, table_errors()[0], None, table_errors()[1]),
    "proportional": (proportional, in_proportion(0)[0], None, in_proportion(0)[1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_opens_whole(kind, tmp_path):
    make, y, u, time = KINDS[kind]
    posterior = fit(make(), y, u, time=time)
    posterior.save(tmp_path / "fit.pt")
    loaded, other = tg.load(tmp_path / "fit.pt", model=make()), fit(make(), y, u, time=time, seed=1)
    other.load_state_dict(posterior.state_dict())
    wanted = posterior.filter(y, u, time=time).one_step
    for own in (loaded, other):
        assert repr(own.estimates) == repr(posterior.estimates)
        torch.testing.assert_close(own.filter(y, u, time=time).one_step.variance, wanted.variance)


def test_a_file_notices_another_jump_or_none(tmp_path):
    fit(dosed(), dosed_record(), DOSES, time=HOURS).save(tmp_path / "fit.pt")
    for jump in (None, lambda x, u, p: x + 2 * u):
        with pytest.raises(ValueError, match=r"jump|functions"):
            tg.load(tmp_path / "fit.pt", model=dosed(jump=jump))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": lambda x, u, p: x - 5}, "noise gives a variance of .* negative"),
        ({"process_noise": {"heat": lambda x, u, p: -x[..., 0]}}, "process_noise gives a var"),
        ({"process_noise": {"cold": lambda x, u, p: x}}, r"names \['cold'\], but the states"),
        ({"states": {"heat": lambda x, u, p: 1.0}}, r"must be a function of \(u, p\)"),
        ({"states": {"heat": lambda u, p: (-p.rate).log()}}, "first value of heat is nan"),
        ({"states": {"heat": tg.Free([1.0, 2.0])}}, "Give one finite number"),
        ({"jump": lambda x, u, p: torch.cat([x, x], -1)}, r"jump returned .* \(\.\.\., 1\)"),
        ({"jump": 1.0}, r"jump must be a function of \(x, u, p\)"),
        ({"jump": lambda x, u, p: (x - 9).log()}, "jump"),
        ({"noise": lambda x, u, p: x, "likelihood": tg.StudentTLikelihood()}, "not both"),
        ({"parameters": {"rate": np.ones((2, 2))}}, "a number or a vector"),
        ({"states": {"heat": 0.0}, "noise": lambda x, u, p: x**2}, "variance of zero"),
    ],
)
def test_bad_use_gets_the_mend(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(cooling(**options), cooling_record(), time=1.0)


def test_bad_states_by_name_get_the_mend(fitted):
    posterior = fit(cooling(states={"heat": tg.Positive(8.0)}), cooling_record(), time=1.0)
    for state, message in (({"cold": 1.0}, "the states are"), ({"heat": -1.0}, "from 0.0 to")):
        with pytest.raises(ValueError, match=message):
            posterior.forecast(None, steps=2, time=1.0, state=state)
    with pytest.raises(TypeError, match="Only a Physics has states with names"):
        fitted[0].forecast(None, np.zeros(3), state={"x": 1.0})


def test_a_lost_dose_is_not_filled_in():
    y, lost = dosed_record(), pd.Series(DOSES).where(DOSES > 0)
    with pytest.raises(ValueError, match=r"u is NaN.*Give 0"):
        fit(dosed(), y, lost, time=HOURS)
    learner = tg.Online(fit(dosed(), y, DOSES, time=HOURS))
    with pytest.raises(ValueError, match=r"u is NaN.*Give 0"):
        learner.update(1.0, np.nan, time=[13.0])
