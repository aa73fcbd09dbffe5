"""Posterior draws of a physical model's parameters, against sums over a grid."""

import numpy as np
import pytest
import torch
from mechanisms import cooling, cooling_record, fit
from scipy import integrate, special, stats
from torch import distributions, nn

import torchgpssm as tg
from torchgpssm.direct import draws
from torchgpssm.direct.information import Information
from torchgpssm.direct.variables import Variable, Variables


def on_a_grid(y):
    """The log-evidence, and each number's values and distribution function."""
    reach = np.linspace(-1, 1, 241) * (6 / len(y)) ** 1.5
    axes = -2.32 + 0.9 * reach, 10 + 2 * reach, np.linspace(-12, 3, 121)
    log_rate, heat, log_noise = np.meshgrid(*axes, indexing="ij", sparse=True)
    squares = sum((v - heat * np.exp(-np.exp(log_rate) * t)) ** 2 for t, v in enumerate(y))
    logs = -squares / 2 / np.exp(log_noise) - len(y) / 2 * (log_noise + np.log(2 * np.pi))
    logs = logs + stats.norm.logpdf(log_rate, np.log(0.3), 3) + stats.norm.logpdf(heat, 8, 31)
    logs += stats.norm.logpdf(log_noise, np.log(0.01 * y.var()), 6)
    weights, marginals = special.softmax(logs), {}
    for i, name in enumerate(("rate", "heat", "noise")):
        own = weights.sum(tuple({0, 1, 2} - {i}))
        marginals[name] = (axes[i] if name == "heat" else np.exp(axes[i]), own.cumsum() - own / 2)
    return special.logsumexp(logs) + np.log([own[1] - own[0] for own in axes]).sum(), marginals


def misses(y, seeds):
    """Over some seeds: the evidence's mean error, and the mean mass outside the 90% intervals."""
    (evidence, marginals), errors, tails = on_a_grid(y), [], []
    for seed in seeds:
        found = fit(cooling(), y, time=1.0, seed=seed, num_samples=1).estimates
        errors.append(found.log_evidence - evidence)
        ends = {name: own.interval(0.9) for name, own in {**found, **found.noises}.items()}
        tails.append([np.interp(ends[name], *marginals[name]) for name in marginals])
    return np.mean(errors), np.abs(np.mean(tails, 0) - [0.05, 0.95]).max()


@pytest.mark.slow
@pytest.mark.parametrize("even", [0.0, 2.0], ids=["weighted", "moved"])
def test_intervals_and_the_evidence_are_those_of_a_grid(even, monkeypatch):
    monkeypatch.setattr(draws, "_EVEN", even)
    error, tail = misses(cooling_record(6 if even else 20), range(8))
    assert abs(error) < 0.1 and tail < 0.012


@pytest.mark.slow
def test_that_check_sees_moves_that_ignore_their_own_density(monkeypatch):
    def shrinking(self, points, step, rng):
        return 0.5 * proposals(self, points, step, rng)

    proposals = draws._HeavyProposal.proposals
    monkeypatch.setattr(draws, "_EVEN", 2.0)
    monkeypatch.setattr(draws._HeavyProposal, "proposals", shrinking)
    assert misses(cooling_record(6), range(2))[1] > 0.03


def test_tempering_reaches_a_curved_density():
    def log_density(x):
        return stats.norm.logpdf(x[:, 0], 1, 1) + stats.norm.logpdf(x[:, 1], x[:, 0] ** 2 / 2, 0.5)

    runs = [draws._sample(log_density, 2, np.random.default_rng(seed), 40) for seed in range(8)]
    x = np.vstack([run[0] for run in runs])
    assert x.mean(0) == pytest.approx([1, 1], rel=0.08) and x[:, 0].std() == pytest.approx(
        1, abs=0.1
    )
    assert abs(np.mean([run[1] for run in runs])) < 0.15 and all(run[2] for run in runs)
    wide = draws._sample(
        lambda x: stats.norm.logpdf(x, 0, 1.3).sum(1), 30, np.random.default_rng(0), 40
    )
    assert wide[0].std() == pytest.approx(1.3, rel=0.04)
    assert not draws._sample(log_density, 2, np.random.default_rng(0), 2)[2]


@pytest.mark.slow
@pytest.mark.parametrize("straightened", [True, False])
def test_draws_follow_an_oscillators_thin_and_curved_ridge(straightened, monkeypatch):
    """Along it the profile likelihood is a parabola, so the interval is the curvature's."""

    def slopes(x, v, mu, k):
        return [v, mu * (1 - x**2) * v - k * x]

    if not straightened:
        monkeypatch.setattr(draws, "shear_for", lambda *given: np.copy)
    time, reaches = 0.2 * np.arange(200), []
    x = integrate.solve_ivp(
        lambda _, x: slopes(*x, 1.5, 2), (0, 40), [1, 0], t_eval=time, rtol=1e-9
    )
    for seed in range(3):
        model = tg.Physics(
            lambda x, u, p: torch.stack(slopes(*x.unbind(-1), p.mu, p.k), -1),
            {"x": tg.Free(1.0), "v": tg.Free(0.0)},
            {"mu": tg.Positive(1.5), "k": tg.Positive(2.0)},
        )
        y = x.y[0] + 0.15 * np.random.default_rng(seed).normal(size=200)
        found = fit(model, y, time=time, seed=seed, num_samples=1).estimates["mu"]
        reaches.append(np.ptp(found.interval()) / 2 / found.sd)
    assert (abs(np.mean(reaches) - 1.97) < 0.2) == straightened


def test_a_rate_too_fast_to_see_has_a_lower_limit_only():
    time = np.arange(0, 41.0, 2)
    y = 10 * (1 - np.exp(-0.1 * time)) + 0.1 * np.random.default_rng(0).normal(size=21)

    def chain(x, u, p):
        first, second = p.slow * x[..., 0], p.fast * x[..., 1]
        return torch.stack([-first, first - second, second], -1)

    rates = {"slow": tg.Positive(0.05), "fast": tg.Positive(3.0)}
    with pytest.warns(tg.GPSSMWarning, match="only a lower limit for fast"):
        found = fit(tg.Physics(chain, {"a": 10, "b": 0, "c": 0}, rates, observe="c"), y, time=time)
    (low, high), slow = found.estimates["fast"].interval(), found.estimates["slow"]
    assert 1 < low < 30 and high == np.inf and abs(slow.value - 0.1) < 3 * slow.sd < 0.006


def test_draws_are_aligned_across_the_names():
    found = fit(cooling(), cooling_record(), time=1.0).estimates
    correlation = np.corrcoef(found.draws["rate"], found.draws["heat"])[0, 1]
    assert correlation == pytest.approx(float(found.correlation[0, 1]), abs=0.05)
    assert found.draws["noise"].shape == (1024,)


class OnlyADensity(distributions.Distribution):
    def log_prob(self, value):
        return -50 * (value / 0.1 - 1) ** 2


@pytest.mark.parametrize(
    "prior",
    [
        distributions.Gamma(100.0, 1000.0),
        distributions.Laplace(0.1, 0.007),
        distributions.LogNormal(-2.3, 0.1),
        distributions.Uniform(0.104, 0.4),
        OnlyADensity(validate_args=False),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_any_prior_gives_the_posterior_of_a_grid(prior):
    y, given = cooling_record(5), tg.Positive(0.11, prior)
    model = cooling(states={"heat": 10.0}, parameters={"rate": given}, noise=0.3**2)
    found, rates = fit(model, y, time=1.0).estimates["rate"], np.linspace(0.05, 0.16, 2001)
    logs = stats.norm.logpdf(y, 10 * np.exp(-np.outer(rates, range(5))), 0.3).sum(1)
    weights = special.softmax(logs + given.log_prior(torch.tensor(rates)).numpy())
    sd = np.cov(rates, aweights=weights, ddof=0) ** 0.5
    assert found.value == pytest.approx(rates[weights.argmax()], abs=1e-4)
    assert found.interval(0.8) == pytest.approx(
        np.interp([0.1, 0.9], weights.cumsum(), rates), abs=0.3 * sd
    )
    assert 0.6 * sd < found.sd < 2 * sd


def test_a_prior_that_is_no_density_is_refused():
    with pytest.raises(ValueError, match="density over one number"):
        tg.Positive(3.0, distributions.Poisson(3.0))


class Counts(nn.Module):
    def __init__(self, kind=distributions.NegativeBinomial):
        super().__init__()
        self.kind, self.log_size = kind, nn.Parameter(torch.tensor(8.0))

    def forward(self, x, u):
        return self.kind(self.log_size.exp(), logits=x - self.log_size)


def poisson_counts(seed):
    y = 1.0 * np.random.default_rng(seed).poisson(np.exp(3 * np.exp(-0.1 * np.arange(40))))
    return y, fit(cooling(states={"heat": 3.0}, likelihood=tg.PoissonLikelihood()), y, time=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_counts_that_are_not_overdispersed_give_their_size_no_upper_limit(seed):
    y, plain = poisson_counts(seed)
    with pytest.warns(tg.GPSSMWarning, match="log_size"):
        found = fit(cooling(states={"heat": 3.0}, likelihood=Counts()), y, time=1.0).estimates
    rate = plain.estimates["rate"]
    assert found["rate"].interval() == pytest.approx(rate.interval(), abs=0.7 * rate.sd)
    assert found["log_size"].interval()[1] == np.inf


def test_a_likelihood_whose_digits_run_out_does_not_capture_the_draws():
    class Imprecise(distributions.NegativeBinomial):
        """The library leaves the density of a subclass as it is."""

    y, plain = poisson_counts(0)
    found = fit(cooling(states={"heat": 3.0}, likelihood=Counts(Imprecise)), y, time=1.0).estimates
    rate = plain.estimates["rate"]
    assert found["rate"].interval() == pytest.approx(rate.interval(), abs=0.7 * rate.sd)


def test_information_by_experiment_is_the_whole_matrix():
    rng, starts = np.random.default_rng(0), np.array([0, 5, 12])
    slopes, whole = rng.normal(size=(20, 5)), np.zeros((20, 9))
    whole[:, :3] = slopes[:, :3]
    for i, rows in enumerate(np.split(np.arange(20), starts[1:])):
        whole[rows, 3 + 2 * i : 5 + 2 * i] = slopes[rows, 3:]
    matrix, found = whole.T @ whole, Information.of_slopes(slopes, starts, 3)
    variables, vector = Variables([Variable("", "state", None)] * 9, 3, 2), rng.normal(size=9)
    for given in (matrix, found.packed()):
        np.testing.assert_allclose(Information.of_matrix(given, variables).packed(), found.packed())
    np.testing.assert_allclose(found.solve(vector), np.linalg.solve(matrix, vector))
    covariance, inverse, chosen = found.inverse(), np.linalg.inv(matrix), np.arange(9) % 4 > 0
    root = covariance.coloured(np.eye(9))
    np.testing.assert_allclose(root.T @ root, inverse)
    np.testing.assert_allclose(covariance.variances(), inverse.diagonal())
    np.testing.assert_allclose(covariance.matrix(chosen), inverse[np.ix_(chosen, chosen)])
    assert covariance.log_determinant() == pytest.approx(np.linalg.slogdet(inverse)[1])
