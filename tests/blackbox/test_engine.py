"""The engine against Kalman's recursions, finite differences and fits from scratch."""

from dataclasses import replace

import numpy as np
import pytest
from examples import two_state_system
from references import moments
from scipy.signal import lfilter

from torchgpssm.blackbox import augment, starts
from torchgpssm.blackbox.draws import state_draws, weight_draws
from torchgpssm.blackbox.evidence import fit_system, persistence, with_likeliest_noise
from torchgpssm.blackbox.filtering import FreeWeights, log_likelihood, run_filter
from torchgpssm.blackbox.gauss_newton import descend
from torchgpssm.blackbox.held_out import Folds
from torchgpssm.data.regressions import Rows


def rows_of(y, u, lengths=None):
    first = np.isin(np.arange(len(y)), np.cumsum([0, *(lengths or [])]))
    return Rows(y.reshape(len(y), -1), u.reshape(len(y), -1), first)


def system_of(kalman):
    linear = np.c_[kalman.A, kalman.B, np.zeros(2)]
    system = starts.linear_system(linear, np.c_[kalman.C, np.zeros((2, 2))])
    initial = np.stack([kalman.mean, np.diag(kalman.covariance)])
    return replace(
        system, process_noise=np.diag(kalman.Q), noise=np.diag(kalman.R), initial=initial
    )


def gappy(kalman):
    us = [np.random.default_rng(n).standard_normal((n, 1)) for n in (25, 1, 6)]
    ys = [kalman.simulate(u, seed) for seed, u in enumerate(us)]
    ys[0][:2], ys[0][6:9], ys[0][10:13, 0] = np.nan, np.nan, np.nan
    return ys, us, rows_of(np.vstack(ys), np.vstack(us), [25, 1])


@pytest.mark.bounds
def test_likelihood_and_smoother_are_kalmans():
    kalman = two_state_system()
    (ys, us, rows), system = gappy(kalman), system_of(kalman)
    expected = sum(kalman.filter(y, u)[2] for y, u in zip(ys, us, strict=True))
    assert log_likelihood(system, run_filter(system, rows)) == pytest.approx(expected, rel=1e-10)

    x = state_draws(system, rows, 8000, np.random.default_rng(0))
    mean, variance = moments([s for y, u in zip(ys, us, strict=True) for s in kalman.smooth(y, u)])
    assert np.abs((x.mean(0) - mean) / variance**0.5).max() < 0.05
    np.testing.assert_allclose(x.var(0), variance, rtol=0.07)
    filtered = moments([s for y, u in zip(ys, us, strict=True) for s in kalman.filter(y, u)[1]])[0]
    assert np.abs((x.mean(0) - filtered) / variance**0.5).max() > 0.5


def network(order, outputs, units, seed=0):
    rng, width = np.random.default_rng(seed), order + 2
    parts = (
        rng.standard_normal(shape) for shape in ((order, width), (outputs, width), (order, outputs))
    )
    system = starts.linear_system(*(0.5 / order * part for part in parts))
    system = starts.with_features(system, rng, units) if units else system
    system.parts.readout[:] *= 100
    return system


@pytest.mark.bounds
@pytest.mark.parametrize(("order", "outputs", "units"), [(1, 1, 0), (3, 2, 2), (9, 1, 10)])
def test_normal_equations_match_finite_differences(order, outputs, units):
    y, u = np.split(np.random.default_rng(1).standard_normal((70, outputs + 1)), [outputs], 1)
    rows, system = rows_of(y.copy(), u.copy(), [60]), network(order, outputs, units)
    # With a known first state the filter's gain is the model's own, and the Jacobian is exact.
    system.initial[1] = 0
    free = FreeWeights.of(system)
    values, out = free.pick(system.weights), run_filter(system, rows, free)
    steps = 1e-6 * np.eye(len(values))
    ends = [
        [run_filter(free.put(system, values + s * d), rows).errors.ravel() for d in steps]
        for s in (1, -1)
    ]
    both = np.vstack([np.subtract(*ends) / 2e-6, out.errors.ravel()])
    found = out.normal[:, : len(both)]
    np.testing.assert_allclose(np.tril(found), np.tril(both @ both.T), rtol=1e-5, atol=1e-5)


@pytest.mark.bounds
def test_a_gain_is_the_same_as_further_states_with_gaps_too():
    rows, system = gappy(two_state_system())[2], network(3, 2, 2)
    plain = augment.without_feedback(system)
    assert not plain.has_gain and plain.order == augment.states_needed(system) == 5
    ours, theirs = (log_likelihood(s, run_filter(s, rows)) for s in (system, plain))
    assert ours == pytest.approx(theirs, rel=1e-3)
    assert ours != pytest.approx(
        log_likelihood(system, run_filter(starts.without_gain(system), rows)), rel=0.01
    )


def noisy_plant(bend=lambda v: v, length=600, seed=0):
    u, e = np.random.default_rng(seed).standard_normal((2, length))
    return rows_of(
        lfilter([0, 0.3, 0.2], [1, -1.3, 0.6], bend(u)) + lfilter([0.1], [1, -0.6], e), u
    )


def test_held_out_errors_from_the_whole_fit_agree_with_linear_fits_from_scratch():
    errors = []
    for seed in range(4):
        rows = noisy_plant(seed=seed)
        folds, whole = Folds(rows), fit_system(starts.subspace(rows, 3), rows, 18)
        for fold, others in enumerate(folds.others):
            scratch = fit_system(starts.subspace(others, 3), others, 18)
            fits = (scratch, descend(whole, others, 18), whole)
            errors.append([folds.errors(fit.system, fold).std() for fit in fits])
    real, solved, unsolved = np.mean(errors, 0)
    assert abs(solved - real) < 0.4 * (real - unsolved)


@pytest.mark.bounds
@pytest.mark.parametrize("lengths", [5, 8, 11])
def test_held_out_forecasts_are_the_plain_recursions(lengths, monkeypatch):
    monkeypatch.setattr("torchgpssm.blackbox.held_out.LENGTHS", lengths)
    rows, system = noisy_plant(length=80), network(2, 1, 3)
    folds, parts = Folds(rows), system.parts
    states = run_filter(system, rows).states
    errors = np.concatenate([folds.errors(system, fold) for fold in range(4)])
    assert errors.shape[-1] == lengths
    for lane, length in enumerate(folds.lengths):
        for t in range(8, 80):
            x = states[t] if (t - 8) % length == 0 else x  # noqa: F821
            z = np.r_[x, rows.u[t], 1]
            assert errors[t, 0, lane] == pytest.approx((rows.y[t] - parts.output @ z).item())
            x = parts.linear @ z + parts.readout @ np.tanh(parts.hidden @ z)


def test_the_evidence_shrinks_the_gp_on_a_linear_plant_only():
    def scale(bend, seed):
        rows = noisy_plant(bend, seed=seed)
        linear = fit_system(starts.subspace(rows, 3), rows, 18).system
        start = starts.with_features(linear, np.random.default_rng(0), 4)
        fit = fit_system(start, rows, 60)
        assert fit.system.noise[0] < 1.5 * 0.1**2
        return fit.system.scales[0] / start.scales[0]

    assert max(scale(lambda v: v, seed) for seed in range(4)) < 1
    assert np.median([scale(np.abs, seed) for seed in range(4)]) > 3


def test_the_likeliest_noises_are_the_true_ones():
    kalman, u = two_state_system(), np.random.default_rng(0).standard_normal((4000, 1))
    rows, true = rows_of(kalman.simulate(u, 0), u), system_of(kalman)
    system = replace(true, process_noise=np.array([1.0, 0.05]), noise=np.array([0.1, 2.0]))
    for _ in range(3):
        system = with_likeliest_noise(system, rows)
    np.testing.assert_allclose(
        [*system.process_noise, *system.noise], [0.3, 0.2, 0.4, 0.6], rtol=0.2
    )


def test_weight_draws_spread_as_fits_to_other_records_do():
    def fitted(seed):
        u, e = np.random.default_rng(seed).standard_normal((2, 300))
        rows = rows_of(lfilter([0, 0.6], [1, -0.8], u) + 0.2 * e, u)
        return fit_system(starts.without_gain(starts.subspace(rows, 1)), rows, 18), rows

    poles = [fitted(seed)[0].system.dynamics.item() for seed in range(60)]
    draws = weight_draws(*fitted(0), 300, np.random.default_rng(0))[:, 0, 0]
    assert draws.mean() == pytest.approx(0, abs=1e-12) and 0.7 < draws.std() / np.std(poles) < 1.4


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_the_persistence_of_an_autoregression(pole):
    errors = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal((20_000, 3)), axis=0)
    assert persistence(errors) == pytest.approx((1 + pole) / (1 - pole), rel=0.15)
