"""`identify` under a controller, and on series that are no seasons."""

import numpy as np
import pytest
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm.data.regressions import Rows, standardised
from torchgpssm.search import timing
from torchgpssm.search.feedback import find_feedback


def identify(y, u=None, **options):
    return tg.identify(y, u, **{"effort": 0.1, "progress": False, **options})


def loop(pole, gains, steps=1.0, dither=0.0, seed=0, rows=400):
    """x' = pole · x + 0.5 u, under proportional and integral control."""
    rng, x, integral, y, u = np.random.default_rng(seed), 0.0, 0.0, [], []
    for wanted in steps * rng.uniform(-1, 1, rows // 40).repeat(40):
        y.append(x + 0.02 * rng.normal())
        integral += wanted - y[-1]
        u.append(np.dot(gains, [wanted - y[-1], integral]) + dither * rng.normal())
        x = pole * x + 0.5 * u[-1] + 0.04 * rng.normal()
    return np.array(y), np.array(u)


def found_in(y, u):
    scaled = (standardised(values[:, None]) for values in (y, u))
    return [bool(flags[0]) for flags in find_feedback(Rows(*scaled, np.arange(len(y)) == 0))]


@pytest.mark.parametrize("seed", range(5))
def test_feedback_is_told_from_feedthrough(seed):
    assert found_in(*loop(0.8, (0.6, 0.2), seed=seed)) == [True, False]
    assert found_in(*loop(0.9, (1.0, 0.2), 0, 0.05, seed, 1200)) == [True, False]
    assert found_in(*loop(0.8, (0.6, 0.2), 0, seed=seed)) == [False, True]
    rng = np.random.default_rng(seed)
    white = rng.normal(size=(2, 400))
    for u in (
        white[0],
        np.sign(white[0]),
        white[0].repeat(10)[:400],
        lfilter([1], [1, -0.9], white[0]),
    ):
        for noise in (white[1], rng.standard_t(3, 400), lfilter([0.4], [1, -0.95], white[1])):
            assert found_in(lfilter([1, 0.5], [1, -0.7], u) + 0.2 * noise, u) == [False, False]


@pytest.mark.parametrize(("pole", "gains"), [(0.8, (0.6, 0.2)), (1.12, (0.9, 0.0))])
def test_the_responses_are_the_plants(pole, gains, tmp_path):
    identify(*loop(pole, gains)).save(tmp_path / "fit.pt")
    posterior, truth = tg.load(tmp_path / "fit.pt"), lfilter([0, 0.5], [1, -pole], np.ones(10))
    assert "Feedback: u follows y" in posterior.report
    response = posterior.step_response(size=0.05, steps=10)
    np.testing.assert_allclose(response.mean[:, 0] / 0.05, truth, rtol=0.1)
    low, high = (edge[1:, 0].numpy() / 0.05 for edge in response.interval(0.99))
    assert ((low < truth[1:]) & (truth[1:] < high)).all()
    linear = posterior.linear_model()
    assert float(linear.D) == 0 and (linear.poles.abs() > 1).sum() == (pole > 1)
    assert (linear.poles - pole).abs().min() < 0.02


def test_an_input_with_no_excitation_of_its_own_is_named():
    y, u = loop(0.8, (0.6, 0.2), steps=0)
    with pytest.warns(tg.GPSSMWarning, match=r"cannot tell the plant.*pass feedthrough=True"):
        posterior = identify(y, u)
    assert "cannot tell the plant" in posterior.report
    with pytest.warns(tg.GPSSMWarning, match=r"set point changes\.$"):
        identify(y, u, feedthrough=False)


def test_feedthrough_is_allowed_or_barred_as_told():
    u, noise = np.random.default_rng(0).normal(size=(2, 200))
    y = lfilter([1, 0.5], [1, -0.7], u) + 0.1 * noise
    for told, wanted in ((None, 1), (True, 1), (False, 0)):
        posterior = identify(y, u, feedthrough=told, effort=0.01)
        assert float(posterior.linear_model().D) == pytest.approx(wanted, abs=0.03 * wanted)
    assert "No input was found to follow y" in posterior.report
    with pytest.raises(TypeError, match="feedthrough must be"):
        identify(y, u, feedthrough="no")


def one_step_error(y, rows):
    ahead = identify(y[:rows], effort=1).filter(y).one_step.mean[rows:, 0].numpy()
    return np.mean((ahead - y[rows:]) ** 2) ** 0.5


@pytest.mark.slow
def test_a_cycle_whose_phase_wanders_is_followed():
    """Its noises allow an error of about 0.2. A season that has lost the phase has twice that."""
    errors = []
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=(2, 400))
        errors.append(
            one_step_error(np.sin(np.cumsum(0.55 + 0.15 * noise[0])) + 0.1 * noise[1], 200)
        )
    assert np.mean(errors) < 0.23


@pytest.mark.slow
def test_a_chaotic_map_is_learned_from_forty_rows():
    """A linear model's error is 0.9 of y's spread, and the noise alone gives 0.02."""
    errors = []
    for seed in range(5):
        rng, y = np.random.default_rng(seed), [0.3]
        for _ in range(140):
            y.append(np.clip(3.9 * y[-1] * (1 - y[-1]) + 0.005 * rng.normal(), 0.01, 0.99))
        errors.append(one_step_error(np.array(y), 40) / np.std(y))
    assert np.median(errors) < 0.05 and max(errors) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("own", "period"), [(0.0, 20.0), (1.0, 13.0)])
def test_a_nonlinear_response_to_a_seasonal_input_is_no_season(own, period, monkeypatch):
    """u² has half of u's period. The season is put forward in any case, and must then compete."""
    choose = timing.choose_season
    monkeypatch.setattr(timing, "choose_season", lambda *given: choose(*given[:2], (period,)))
    monkeypatch.setattr(timing, "season_beats_a_resonance", lambda *_: True)
    rng, t = np.random.default_rng(0), np.arange(500)
    u = np.sin(2 * np.pi * t / 40) + 0.3 * rng.normal(size=500)
    y = lfilter([0, 0.4], [1, -0.6], u**2) + 0.1 * rng.normal(size=500)
    report = identify(y + own * (t % period < 3), u).report
    assert ("season" in report) == bool(own), report
