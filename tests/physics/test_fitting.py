"""Fitting physical models: against SciPy, Kalman's filter and known truths."""

import math
import re
from contextlib import nullcontext
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit
from gpytorch.kernels import PeriodicKernel, RBFKernel
from mechanisms import (
    SPRING,
    cooling,
    cooling_record,
    fit,
    spring,
    spring_kalman,
    spring_model,
    spring_path,
    spring_record,
)
from references import Kalman
from scipy import integrate, optimize, stats
from torch import distributions, nn
from torch.distributions import LogNormal, Normal, Uniform

import torchgpssm as tg
from torchgpssm.physics import unknown


def least_squares(errors, start):
    """Values and their errors."""
    found = optimize.least_squares(errors, start, diff_step=1e-6, xtol=1e-12)
    variance = 2 * found.cost / (len(found.fun) - len(start))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_values_errors_and_correlations_are_those_of_least_squares(hold):
    y, u, time = spring_record(30, uneven=True, linear=hold == "linear")
    y[[3, 11]] = np.nan

    def errors(v):
        return (spring_path(time, u, *v[:2], v[2:] - 1, linear=hold == "linear")[:, 0] - y)[y == y]

    values, covariance = least_squares(errors, [4.0, 0.6, 1.5, 1.0])
    sds, found = (
        np.sqrt(covariance.diagonal()),
        fit(spring_model(hold=hold), y, u, time=time).estimates,
    )
    assert list(found) == ["k", "c", "position", "speed"]
    assert np.abs((np.add(found.to_frame().value, [0, 0, 1, 1]) - values) / sds).max() < 0.03
    np.testing.assert_allclose(found.to_frame().sd, sds, rtol=0.01)
    np.testing.assert_allclose(found.correlation, covariance / np.outer(sds, sds), atol=0.01)
    reach = stats.t.ppf(0.95, 28 - 4) * found["speed"].sd
    assert found["speed"].interval(0.9) == pytest.approx(
        found["speed"].value + reach * np.array([-1, 1]), abs=0.15 * reach
    )


@pytest.fixture(scope="module")
def noisy_spring():
    u = spring_record(200)[1][:, None]
    y = spring_kalman(4.0, 0.6, 0.05, 0.03**2, [0.5, 0], 0.01).simulate(u, 0)
    model = spring_model(process_noise={"speed": tg.Positive(1.0)}, initial_variance=0.01)
    return fit(model, y, u, time=0.2, num_samples=400), y, u


def kalman_at(found):
    values = [own.value for own in (found["k"], found["c"], *found.noises.values())]
    return spring_kalman(*values, [found["position"].value, found["speed"].value], 0.01)


@pytest.mark.slow
def test_with_process_noise_it_maximises_kalmans_likelihood(noisy_spring):
    posterior, y, u = noisy_spring
    found = posterior.estimates
    assert kalman_at(found).filter(y, u)[-1] == pytest.approx(found.log_likelihood, abs=0.05)
    best = optimize.minimize(
        lambda v: -spring_kalman(*np.exp(v[:4]), v[4:], 0.01).filter(y, u)[-1],
        [*np.log([4, 0.6, 0.05, 0.03**2]), 0.5, 0],
        options={"gtol": 0.05},
    )
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    assert abs(found["k"].value - np.exp(best.x[0])) < 0.05 * found["k"].sd


def test_the_trajectories_are_smoothing_draws(noisy_spring):
    posterior, y, u = noisy_spring
    mean, covariance = map(np.array, zip(*kalman_at(posterior.estimates).smooth(y, u), strict=True))
    draws, sds = (
        posterior.trajectories.numpy()[:, 5:],
        np.sqrt(np.einsum("tii->ti", covariance))[5:],
    )
    assert np.abs((draws.mean(0) - mean[5:]) / sds).max() < 0.3
    assert (draws.std(0) / sds).mean(0) == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize(("second", "unit"), [(1e-6, 1e7), (86400.0, 1e-6)])
def test_units_change_nothing(second, unit):
    y, u, time = spring_record(60)
    plain = fit(spring_model(), y, u, time=time).estimates
    states = {"position": tg.Free(0.3 * unit), "speed": tg.Free(0.0)}
    parameters = {"k": tg.Free(2 / second**2), "c": tg.Positive(1 / second)}
    model = spring_model(states=states, parameters=parameters)
    found = fit(model, unit * y, unit / second**2 * u, time=second * time).estimates
    for name, factor in zip(plain, (second**-2, 1 / second, unit, unit / second), strict=True):
        assert abs(found[name].value / factor - plain[name].value) < 0.03 * plain[name].sd
        assert found[name].sd / factor == pytest.approx(plain[name].sd, rel=0.01)


def test_time_may_be_an_interval_numbers_or_timestamps():
    y = cooling_record()
    stamps = pd.date_range("2024-03-31", periods=30, freq="30min", tz="Europe/Oslo")
    given = [
        (y, 1800.0),
        (y, timedelta(minutes=30)),
        (y, 1800 * torch.arange(30)),
        (y, stamps),
        (y, list(stamps.tz_convert(None))),
        (pd.Series(y, stamps), None),
        (pd.Series(y, 1800.0 * np.arange(30)), None),
    ]
    model = lambda: cooling(parameters={"rate": tg.Positive(1e-4)})  # noqa: E731
    rates = [fit(model(), own, time=time).estimates["rate"].value for own, time in given]
    assert rates == pytest.approx([rates[0]] * 7) and rates[0] * 1800 == pytest.approx(
        0.1, rel=0.03
    )


def test_each_experiment_has_its_own_first_states_and_times():
    times = [np.array([0, 0.5, 2, 3, 7, 9.0]), np.arange(8.0)]
    rng = np.random.default_rng(0)
    y = [
        a * np.exp(-0.2 * t) + 0.01 * rng.normal(size=len(t))
        for a, t in zip((10, -3), times, strict=True)
    ]
    y[1][0] = np.nan
    found = fit(cooling(), y, time=[times[0], 1.0]).estimates
    assert [own.value for own in found.values()] == pytest.approx([0.2, 10, -3], rel=0.01)
    assert list(found) == ["rate", "heat[0]", "heat[1]"]


def test_dead_times_shift_the_inputs():
    y, u, time = spring_record(60)
    early = np.append(u[3:], [0, 0, 0])
    late, plain = (
        fit(spring_model(input_delay=3), y, early, time=time),
        fit(spring_model(), y, u, time=time),
    )
    assert late.estimates.log_likelihood == pytest.approx(plain.estimates.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("k", [0.5, 1.4, 12.0, 30.0])
def test_an_oscillator_is_found_from_far_away(k):
    time = 0.2 * np.arange(150)
    y = spring_path(time, 0 * time, c=0.05)[:, 0] + 0.05 * np.random.default_rng(0).normal(size=150)
    model = spring_model(parameters={"k": tg.Positive(k), "c": tg.Positive(0.05)})
    assert fit(model, y, 0 * time, time=0.2).estimates["k"].value == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("fast", [300.0, 1e9])
def test_a_stiff_model_is_fitted(fast):
    def model(fast):
        def chain(x, u, p):
            return torch.stack([-p.rate * x[..., 0], fast * (x[..., 0] - x[..., 1])], -1)

        return cooling(derivative=chain, states={"a": tg.Free(8.0), "b": 10.0}, observe="b")

    assert fit(model(fast), cooling_record(), time=1.0).estimates["rate"].value == pytest.approx(
        0.1, rel=0.03
    )


def test_a_start_from_which_the_equations_blow_up_is_left_behind():
    time = np.arange(20.0)
    y = 1 / (1 - 0.03 * time) + 0.01 * np.random.default_rng(0).normal(size=20)
    model = cooling(derivative=lambda x, u, p: p.rate * x**2, states={"heat": 1.0})
    assert fit(model, y, time=time).estimates["rate"].value == pytest.approx(0.03, rel=0.01)


def test_exact_data_gives_the_exact_values_and_no_warning():
    found = fit(cooling(), 10 * np.exp(-0.1 * np.arange(30)), time=1.0).estimates
    assert found["rate"].value == pytest.approx(0.1, rel=1e-5) and found["rate"].sd < 1e-5


def test_a_first_state_with_no_variance_does_not_drive_the_noise_to_zero():
    rng, noises = np.random.default_rng(0), []
    for _ in range(4):
        y = rng.normal(size=25).cumsum() + rng.normal(size=25)
        model = cooling(parameters={"rate": 0.0}, process_noise={"heat": tg.Positive(1.0)})
        noises.append(fit(model, y, time=1.0).estimates)
    assert max(own.log_likelihood for own in noises) < -35


def line(**parameters):
    """y = slope · t with a known noise, for which the posterior is Gaussian."""
    return cooling(
        derivative=lambda x, u, p: p.slope + 0 * x,
        states={"y": 0.0},
        parameters=parameters,
        noise=1.0,
    )


def test_a_prior_gives_the_exact_posterior_and_evidence():
    time = np.arange(6.0)
    y = 0.5 * time + np.random.default_rng(0).normal(size=6)
    found = fit(line(slope=tg.Free(0.0, prior=Normal(1.0, 0.2))), y, time=time).estimates
    precision = time @ time + 25
    assert found["slope"].value == pytest.approx((time @ y + 25) / precision, abs=1e-3)
    assert found["slope"].sd == pytest.approx(precision**-0.5, rel=1e-3)
    marginal = stats.multivariate_normal(time, np.eye(6) + 0.04 * np.outer(time, time))
    assert found.log_evidence == pytest.approx(marginal.logpdf(y), abs=0.01)
    assert found.profile("slope").interval() == pytest.approx(
        found["slope"].interval(), abs=0.1 * precision**-0.5
    )


def test_the_evidence_of_a_bounded_parameter_is_its_integral():
    time, prior = np.arange(12.0), LogNormal(0.0, 1.0)
    y = 2 * time + np.random.default_rng(0).normal(size=12)
    found = fit(line(slope=tg.Positive(1.0, prior)), y, time=time).estimates
    total = integrate.quad(
        lambda s: stats.norm.pdf(y, s * time).prod() * stats.lognorm.pdf(s, 1), 1.5, 2.5, epsabs=0
    )
    assert found.log_evidence == pytest.approx(math.log(total[0]), abs=0.01)
    narrow = fit(line(slope=tg.Free(1.0, prior=Uniform(0.0, 1.5))), y, time=time).estimates
    assert 1.4 < narrow["slope"].value <= 1.5


def used(prior):
    prior.log_prob(torch.tensor(1.0))
    return prior


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (used(LogNormal(0.0, 0.5)), stats.lognorm(0.5)),
        (distributions.GeneralizedPareto(0.5, 2.0, 0.25), stats.genpareto(0.25, 0.5, 2.0)),
        (
            distributions.TransformedDistribution(
                distributions.Beta(2.0, 3.0), distributions.AffineTransform(4.0, -3.5)
            ),
            stats.beta(3, 2, 0.5, 3.5),
        ),
    ],
    ids=["one that was used", "Pareto", "a mirrored Beta"],
)
def test_any_continuous_distribution_is_a_prior(prior, reference):
    free, values = tg.Free(1.0, prior=prior), torch.tensor([-1.0, 0.7, 2.0, 5.0]).double()
    np.testing.assert_allclose(free.log_prior(values), reference.logpdf(values), rtol=1e-6)
    assert free.support == pytest.approx(reference.support())


def test_the_profile_follows_a_likelihood_that_is_far_from_gaussian():
    time = np.arange(7.0)
    y = 5 * np.exp(-0.9 * time) + 0.4 * np.random.default_rng(1).normal(size=7)

    def squares(rate):
        shape = np.exp(-rate * time)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    found = fit(cooling(), y, time=time).estimates
    limit = squares(best := found["rate"].value) * (1 + stats.f.ppf(0.95, 1, 5) / 5)
    ends = [
        optimize.brentq(lambda r: squares(r) - limit, *span) for span in ((0.01, best), (best, 9))
    ]
    assert found.profile("rate").interval() == pytest.approx(ends, rel=0.02)


def test_parameters_that_the_data_cannot_part_or_see_are_named():
    parameters = {"R": tg.Positive(2.0), "C": tg.Positive(3.0), "spare": tg.Free(1.0)}
    model = cooling(derivative=lambda x, u, p: -x / (p.R * p.C), parameters=parameters)
    with pytest.warns(tg.GPSSMWarning) as caught:
        posterior = fit(model, y := cooling_record(), time=1.0)
    said, found = [str(note.message) for note in caught], posterior.estimates
    assert (
        len(said) == 2 and "nothing of spare." in said[0] and "R, C are not separately" in said[1]
    )
    assert found["R"].sd == math.inf and found["R"].interval() == found.profile("R").interval() == (
        0,
        math.inf,
    )
    plain = fit(cooling(), y, time=1.0)
    assert found["heat"].sd == pytest.approx(plain.estimates["heat"].sd, rel=0.05)
    bands = [own.simulate(steps=9, time=1.0, num_samples=64).std(0) for own in (posterior, plain)]
    torch.testing.assert_close(*bands, rtol=0.15, atol=0)


@pytest.mark.parametrize(
    "rate", [tg.Free(0.3, 0.15), tg.Free(0.05, high=0.08), tg.Free(0.3, 0.15, 1.0)]
)
def test_a_parameter_on_its_bound_is_named(rate):
    with pytest.warns(tg.GPSSMWarning) as caught:
        found = fit(cooling(parameters={"rate": rate}), cooling_record(), time=1.0).estimates
    assert "At a bound: rate." in str(caught[0].message)
    (low, high), bound = found["rate"].interval(), rate.low or rate.high
    assert found["rate"].value == pytest.approx(bound, rel=1e-3) and 0 < high - low < 0.02
    assert rate.bounds[0] <= low and high <= rate.bounds[1]


def test_another_optimum_that_fits_as_well_is_named():
    time = np.array([0, 0.3, 0.6, 1, 2, 3, 5, 7, 9, 12])
    y = 4 * (np.exp(-0.3 * time) - np.exp(-0.8 * time)) + 0.02 * np.random.default_rng(0).normal(
        size=10
    )

    def body(x, u, p):
        return torch.stack([-p.a * x[..., 0], p.dose * x[..., 0] - p.e * x[..., 1]], -1)

    # The two rates can swap, and the start lies near the ridge between those optima.
    starts = {"a": tg.Positive(0.5), "e": tg.Positive(0.45), "dose": tg.Positive(1.0)}
    with pytest.warns(tg.GPSSMWarning, match=r"Another optimum fits as well: a = 0\.[23]"):
        found = fit(tg.Physics(body, {"gut": 1, "blood": 0}, starts, observe="blood"), y, time=time)
    assert found.estimates["a"].value == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("kernel", [RBFKernel, PeriodicKernel])
@pytest.mark.slow
def test_a_missing_term_is_announced_and_the_gp_finds_it(kernel):
    y, u, _ = spring_record(240, drag=0.4)
    with pytest.warns(tg.GPSSMWarning, match="process_noise=.*unknown="):
        plain = fit(spring_model(), y, u, time=0.2)
    own = kernel(active_dims=[0])
    if kernel is PeriodicKernel:
        own.period_length = 2.2
    with pytest.warns(tg.GPSSMWarning, match="stand in for k,"):
        full = fit(spring_model(unknown={"speed": own}), y, u, time=0.2)
    found, x = full.estimates, np.c_[np.linspace(-0.6, 0.6, 13), np.zeros(13)]
    assert found.log_evidence > plain.estimates.log_evidence + 20
    force = full.unknown(x, np.zeros(13)).mean.numpy()[:, 0] - found["k"].value * x[:, 0]
    assert np.abs(force + 4 * x[:, 0] + 0.4 * np.sin(3 * x[:, 0])).max() < 0.06
    assert all(
        abs(found[name].value - truth) < 3 * found[name].sd for name, truth in SPRING.items()
    )
    assert found["c"].sd < 0.01 and full.unknown([[9.0, 0.0]], [0.0]).names == ("speed",)


@pytest.mark.slow
def test_the_gp_dies_away_when_nothing_is_missing():
    y, u, _ = spring_record(150)
    plain, full = (
        fit(spring_model(unknown=own), y, u, time=0.2) for own in (None, {"speed": None})
    )
    term = full.unknown(full.trajectories[0], u)
    assert term.mean.abs().max() < 0.02 and term.variance.sqrt().max() < 0.03
    assert abs(full.estimates["k"].value - plain.estimates["k"].value) < plain.estimates["k"].sd
    assert abs(full.estimates.log_evidence - plain.estimates.log_evidence) < 3


def test_a_term_stays_within_the_size_that_the_data_allows():
    """With no precision to hold it, the evidence would grow with the kernel without end."""
    model = spring_model(unknown={"speed": RBFKernel(active_dims=[0])})
    term, count = model.terms[0], len(model.terms[0].points)
    term.cover(torch.linspace(-1, 1, 150).double().view(50, 3))
    given = (torch.zeros(count, count), torch.ones(count), torch.tensor([4.0]))
    with torch.no_grad():
        for _ in range(3):
            unknown._learn_kernels(model, *(part.double() for part in given))
        assert 3 < term.variance(term.points).mean() <= 4 + 1e-9


class Counted(nn.Module):
    """Counts with a learned excess of variance."""

    def __init__(self):
        super().__init__()
        self.log_size = nn.Parameter(torch.tensor(1.0))

    def forward(self, x, u):
        logits = x - self.log_size
        return torch.distributions.NegativeBinomial(
            self.log_size.exp(), logits=logits, validate_args=False
        )


@pytest.mark.parametrize("name", ["Poisson", "Student-t", "own"])
def test_without_process_noise_any_likelihood_is_maximised(name):
    time, rng = np.arange(40.0), np.random.default_rng(0)
    likelihood, y, density, extra = {
        "Poisson": (
            tg.PoissonLikelihood(),
            rng.poisson(np.exp(3 * np.exp(-0.1 * time))),
            lambda y, x, v: stats.poisson.logpmf(y, np.exp(x)),
            [],
        ),
        "Student-t": (
            tg.StudentTLikelihood(),
            3 * np.exp(-0.1 * time) + 0.05 * rng.standard_t(2.5, 40),
            lambda y, x, v: stats.t.logpdf(y, 2.05 + np.exp(v[1]), x, np.exp(v[0] / 2)),
            [-6, 0],
        ),
        "own": (
            Counted(),
            rng.negative_binomial(3, 3 / (3 + np.exp(3 * np.exp(-0.1 * time)))),
            lambda y, x, v: stats.nbinom.logpmf(y, np.exp(v[0]), 1 / (1 + np.exp(x - v[0]))),
            [1],
        ),
    }[name]
    best = optimize.minimize(
        lambda v: -density(y, v[1] * np.exp(-v[0] * time), v[2:]).sum(),
        [0.1, 3, *extra],
        method="Nelder-Mead",
    )
    model = cooling(states={"heat": tg.Free(2.0)}, likelihood=likelihood)
    # Poisson's distribution fits these few counts as well, so their size has no upper limit.
    with pytest.warns(tg.GPSSMWarning, match="lower limit") if name == "own" else nullcontext():
        posterior = fit(model, 1.0 * y, time=1.0)
    found = posterior.estimates
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert abs(found["rate"].value - best.x[0]) < 0.1 * found["rate"].sd
    assert found.profile("rate").interval(0.68) == pytest.approx(
        found["rate"].interval(0.68), abs=0.3 * found["rate"].sd
    )
    assert posterior.validate(1.0 * y, time=1.0).coverage.min() > 0.8
    assert ("likelihood.log_size" in found) == (name == "own")


def grid_log_likelihood(y, level, rate, variance=0.5):
    """Of counts whose log-rate is an Ornstein-Uhlenbeck process from 0, by a filter on a grid."""
    x, keep = np.linspace(-7, 4, 221), np.exp(-rate)
    spread = np.sqrt(variance * (1 - keep**2) / (2 * rate))
    move = stats.norm.pdf(x, level + keep * (x[:, None] - level), spread) * 0.05
    belief, total = 1.0 * (np.abs(x) < 0.01), 0.0
    for likely in stats.poisson.pmf(y[:, None], np.exp(x)):
        total += np.log(belief @ likely)
        belief = belief * likely / (belief @ likely) @ move
    return total


@pytest.mark.slow
def test_counts_of_a_disturbed_state_reach_the_optimum_of_a_filter_on_a_grid():
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(299):
        x.append(
            -0.5
            + np.exp(-0.3) * (x[-1] + 0.5)
            + np.sqrt(0.5 * (1 - np.exp(-0.6)) / 0.6) * rng.normal()
        )
    y = 1.0 * rng.poisson(np.exp(x))
    best = optimize.minimize(lambda v: -grid_log_likelihood(y, v[0], np.exp(v[1])), [-0.5, -1.2])
    moves = 0.02 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    heights = [
        -grid_log_likelihood(y, best.x[0] + a, np.exp(best.x[1] + b))
        for a, b in [*moves, (0.02, 0), (-0.02, 0), (0, 0.02), (0, -0.02)]
    ]
    cross = (heights[0] - heights[1] - heights[2] + heights[3]) / 4
    bends = [sum(heights[i : i + 2]) - 2 * best.fun for i in (4, 6)]
    sds = 0.02 * np.sqrt(np.linalg.inv([[bends[0], cross], [cross, bends[1]]]).diagonal())

    def misses(**options):
        parameters = {"level": tg.Free(0.0), "rate": tg.Positive(1.0)}
        model = tg.Physics(
            lambda x, u, p: p.rate * (p.level - x),
            {"log_rate": 0.0},
            parameters,
            process_noise={"log_rate": 0.5},
            likelihood=tg.PoissonLikelihood(),
        )
        found = fit(model, y, time=1.0, **options).estimates
        ours = np.array([found["level"].value, np.log(found["rate"].value)])
        return np.abs(ours - best.x) / sds, [
            found["level"].sd,
            found["rate"].sd / found["rate"].value,
        ] / sds

    errors, widths = misses()
    assert errors.max() < 0.25 and widths == pytest.approx([1, 1], abs=0.2)


@pytest.mark.slow
def test_intervals_hold_the_truth_on_short_records():
    """The bounds are 3.5 standard errors of so many records. Widths also follow Student's."""
    ends, widths = [], []
    for seed in range(400):
        y = cooling_record(6, seed)
        ends.append(fit(cooling(), y, time=1.0, num_samples=1).estimates["rate"].interval(0.8))
        best = optimize.curve_fit(lambda t, k, c: c * np.exp(-k * t), np.arange(6.0), y, [0.1, 10])
        widths.append(np.ptp(ends[-1]) / (2 * stats.t.ppf(0.9, 4) * best[1][0, 0] ** 0.5))
    assert np.mean(widths) == pytest.approx(1, abs=0.05)
    assert 0.73 < np.mean([low < 0.1 < high for low, high in ends]) < 0.87


def through_numpy(x, u, p):
    position, speed = x.numpy().T
    force = u[:, 0].numpy() - float(p.k) * position - float(p.c) * speed
    return torch.from_numpy(np.stack([speed, force], -1))


@pytest.mark.parametrize(
    "options",
    [{"backend": "torch"}, pytest.param({"derivative": through_numpy}, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_the_torch_path_gives_the_same_fit_even_for_numpy_code(options, one_start):
    y, u, _ = spring_record(14)
    given = {
        "states": {"position": 0.5, "speed": 0.0},
        "parameters": {"k": tg.Positive(3.5), "c": 0.6},
    }
    given |= {"process_noise": {"speed": 0.01}, "noise": 0.02**2}
    quick, said = fit(spring_model(**given), y, u, time=0.2), "as one calls numpy"
    with pytest.warns(tg.GPSSMWarning, match=said) if "derivative" in options else nullcontext():
        slow = fit(spring_model(**given, **options), y, u, time=0.2)
    assert slow.estimates["k"].value == pytest.approx(quick.estimates["k"].value, rel=1e-4)
    assert slow.estimates["k"].sd == pytest.approx(quick.estimates["k"].sd, rel=1e-3)
    ahead = [own.forecast(y[:10], u, time=0.2, num_samples=64) for own in (slow, quick)]
    torch.testing.assert_close(ahead[0].variance, ahead[1].variance, rtol=0.01, atol=0)
    torch.testing.assert_close(
        *(own.linearize([0.1, 0.2], [0.3]) for own in (slow, quick)), rtol=1e-3, atol=0
    )
    assert (
        re.search("torch", slow.summary().backend_reason)
        and "traced" in quick.summary().backend_reason
    )


def test_smooth_finds_the_first_states_and_leaves_the_parameters():
    y, u, _ = spring_record(60)
    model = spring_model(parameters={name: tg.Positive(value) for name, value in SPRING.items()})
    posterior = tg.smooth(model, y, u, time=0.2)
    assert list(posterior.estimates) == ["position", "speed"]
    assert float(model.hyperparameters()["k"]) == pytest.approx(4.0, rel=1e-12)
    assert posterior.estimates.noises["noise"].value == pytest.approx(0.02**2, rel=0.4)
    truth = spring_path(0.2 * np.arange(60), u)
    assert np.abs(posterior.trajectories.mean(0).numpy() - truth).max() < 0.03


def test_an_interrupted_fit_leaves_the_model_as_it_was(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchgpssm.physics.unknown._learn_kernels", interrupt)
    model = spring_model(unknown={"speed": None})
    before = {name: value.clone() for name, value in model.state_dict().items()}
    with pytest.raises(KeyboardInterrupt):
        fit(model, *spring_record(30)[:2], time=0.2)
    torch.testing.assert_close(model.state_dict(), before)


Y = cooling_record()


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: spring_model(lambda x, u, p: spring(x, u, p).T), r"shape \(\.\.\., 2\)"),
        (lambda: spring_model(lambda x, u, p: [x[..., 1], x[..., 0]]), "returned list"),
        (lambda: spring_model(lambda x, u, p: p.kk * x), r"no parameter 'kk'.*\['k', 'c'\]"),
        (lambda: tg.Physics(spring, {"a": 0, "b": 0}, SPRING), "input_dim"),
        (lambda: spring_model(observe=["sped"]), "observe names .'sped'"),
        (lambda: spring_model(process_noise={"sped": 1.0}), "process_noise names"),
        (lambda: spring_model(process_noise={"speed": tg.Free(1.0)}), "could be negative"),
        (lambda: spring_model(unknown={"sped": None}), "unknown names"),
        (lambda: spring_model(hold="cubic"), "hold must be"),
        (lambda: spring_model(parameters={"k": [1, np.nan], "c": 1}), "one finite number"),
        (lambda: spring_model(parameters={**SPRING, "speed": 1}), "both states and parameters"),
        (lambda: spring_model(noise=1.0, likelihood=tg.PoissonLikelihood()), "not both"),
        (
            lambda: spring_model(observe=["position", "speed"], likelihood=tg.PoissonLikelihood()),
            "output_dim=2",
        ),
        (lambda: spring_model().float(), "float64"),
        (lambda: tg.Free(2.0, 0.0, 1.0), "strictly between"),
        (lambda: tg.Positive(0.0), "strictly between"),
        (lambda: tg.Free(2.0, prior=Uniform(0.0, 1.0)), "allow start"),
        (lambda: fit(cooling(), Y), "Pass time="),
        (lambda: fit(cooling(), Y, time=0.0), "must be positive"),
        (lambda: fit(cooling(), Y, time=np.arange(29)), "29 stamps for 30 rows"),
        (lambda: fit(cooling(), Y, time=np.arange(30) % 9), "do not increase at row 9"),
        (lambda: fit(cooling(), Y, time=np.arange(30.0)[::-1]), "do not increase"),
        (lambda: fit(cooling(), Y[:2], time=1.0), "2 measured values"),
        (lambda: fit(cooling(), np.c_[Y, Y], time=1.0), "output_dim"),
        (lambda: fit(cooling(), Y, time=1.0, checkpoint="run.pt"), "checkpoint is for a GPSSM"),
        (lambda: fit(cooling(derivative=lambda x, u, p: (-x).sqrt()), Y, time=1), "heat is nan"),
        (
            lambda: fit(cooling(observe=lambda x, u, p: (-x).log()), Y, time=1),
            "observed is not finite",
        ),
        (
            lambda: fit(
                cooling(states={"n": 90.0}, likelihood=tg.PoissonLikelihood()), Y.round(), time=1
            ),
            "log of the rate",
        ),
        (lambda: fit(tg.GPSSM(1), Y, time=1.0), "time is for a Physics"),
        (lambda: tg.PSAEM(cooling(), Y), "Give a Physics model to fit"),
        (lambda: fit(cooling(), Y, time=1.0).estimates["rat"], r"\['rate', 'heat'\]"),
        (lambda: fit(cooling(), Y, time=1.0).unknown([1.0]), "no unknown terms"),
        (lambda: quick_fit(tg.GPSSM(1, inducing_points=5), Y).estimates, "use summary"),
    ],
)
def test_bad_input_is_refused_with_its_mend(call, said):
    with pytest.raises((ValueError, TypeError, AttributeError, KeyError), match=said):
        call()


def test_a_modules_own_parameters_in_a_gpssm_have_kalmans_errors():
    class Lag(nn.Module):
        def __init__(self):
            super().__init__()
            self.keep, self.gain = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.tensor(0.5))

        def forward(self, z):
            return self.keep * z[:, :1] + self.gain * z[:, 1:]

    u = np.random.default_rng(1).normal(size=(300, 1))
    y, kernel = Kalman(0.8, 1.0, 1.0, 0.1, 0.2, 0.0, 1.0).simulate(u, 0), tg.GPSSM(1, 1).kernel
    kernel.outputscale = 1e-8
    model = tg.GPSSM(1, 1, kernel=kernel.requires_grad_(False), mean=Lag(), inducing_points=5)
    found = quick_fit(model, y, u, num_iterations=10).estimates
    noises = [float(own.detach()) for own in (model.process_noise, model.likelihood.noise)]
    for name, move in (("keep", [1, 0]), ("mean.gain", [0, 1])):
        at = np.array([found["keep"].value, found["gain"].value])
        heights = [
            Kalman(*(at + s * 0.01 * np.array(move)), 1.0, *noises, 0.0, 9.0).filter(y, u)[-1]
            for s in (-1, 0, 1)
        ]
        alone = found[name].sd * (1 - float(found.correlation[0, 1]) ** 2) ** 0.5
        assert alone == pytest.approx(0.01 / np.sqrt(-np.diff(heights, 2)[0]), rel=0.1)
    assert abs(found["keep"].value - 0.8) < 3 * found["keep"].sd
