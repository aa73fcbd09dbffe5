"""`estimates.of`: the errors of what follows from the parameters."""

import math

import numpy as np
import pytest
import torch
from mechanisms import cooling, cooling_record, fit
from scipy import optimize

import torchgpssm as tg


@pytest.fixture(scope="module")
def found():
    parameters = {"rate": tg.Positive(0.3), "mass": 2.0}
    return fit(cooling(parameters=parameters), cooling_record(12), time=1.0).estimates


def test_a_parameter_is_a_function_of_itself(found):
    for name, own in {**found, **found.noises}.items():
        same = found.of(lambda p, name=name: p[name])
        assert (same.value, same.sd) == pytest.approx((own.value, own.sd), rel=1e-5)
        assert same.interval() == pytest.approx(own.interval(), rel=1e-4)


def test_it_is_what_a_fit_of_that_number_gives(found):
    """The area under the curve follows from two estimates that are correlated."""
    values, covariance = optimize.curve_fit(
        lambda t, area, k: area * k * np.exp(-k * t) / 2,
        np.arange(12),
        cooling_record(12),
        [99, 0.1],
    )
    area = found.of(lambda p: p.mass * p.heat / p.rate)
    assert (area.value, area.sd) == pytest.approx((values[0], covariance[0, 0] ** 0.5), rel=2e-3)
    drawn = 2 * found.draws["heat"] / found.draws["rate"]
    assert area.interval(0.8) == pytest.approx(np.quantile(drawn, [0.1, 0.9]), rel=1e-3)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_math_numpy_and_torch_all_serve(found):
    logs = [found.of(lambda p, log=log: log(p.rate)) for log in (math.log, np.log, torch.log)]
    assert [own.value for own in logs] == pytest.approx([math.log(found["rate"].value)] * 3)
    assert found.of(lambda p: 1.0 if p.rate > 0 else 2.0).interval() == (1.0, 1.0)


def test_a_product_is_known_where_its_factors_are_not():
    model = cooling(
        derivative=lambda x, u, p: -x / (p.R * p.C),
        parameters={"R": tg.Positive(2.0), "C": tg.Positive(3.0)},
    )
    with pytest.warns(tg.GPSSMWarning, match="R, C are not separately identifiable"):
        found = fit(model, cooling_record(), time=1.0).estimates
    rate = fit(cooling(), cooling_record(), time=1.0).estimates["rate"]
    joint, ratio = found.of(lambda p: 1 / (p.R * p.C)), found.of(lambda p: p.R / p.C)
    assert joint.interval() == pytest.approx(rate.interval(), abs=0.5 * rate.sd)
    assert joint.sd == pytest.approx(rate.sd, rel=0.2)
    assert (ratio.sd, ratio.interval()) == (np.inf, (0.0, np.inf))


def test_an_open_end_stays_open():
    y = np.r_[10, np.zeros(9)] + 0.1 * np.random.default_rng(0).normal(size=10)
    with pytest.warns(tg.GPSSMWarning, match="only a lower limit|At a bound|next to nothing"):
        found = fit(cooling(parameters={"rate": tg.Positive(3.0)}), y, time=1.0).estimates
    low, high = found["rate"].interval()
    assert high == np.inf
    assert found.of(lambda p: 1 / p.rate).interval() == pytest.approx((0, 1 / low), rel=1e-3)
    assert found.of(lambda p: math.log(1 / p.rate)).interval()[0] == -np.inf
    assert np.isfinite(found.of(lambda p: 2 * p.heat).interval()).all()


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ("rate", TypeError, "takes a function of p"),
        (lambda p: p.speed, AttributeError, "'speed' is not among"),
        (lambda p: torch.stack([p.rate, p.heat]), ValueError, "one number"),
        (lambda p: (p.heat - 10).sqrt(), ValueError, r"NaN under \d+ of the 1024 draws"),
    ],
)
def test_bad_use_gets_the_mend(found, function, error, message):
    with pytest.raises(error, match=message):
        found.of(function)
