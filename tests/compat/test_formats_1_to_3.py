"""What was saved in formats 1 to 3, and the pools and checkpoints of every format."""

import copy

import pytest
import torch
from examples import FILES, quick_fit, randn, wavy_record

import torchgpssm as tg

Y, U = wavy_record(20)
X = randn(4, 2)


@pytest.mark.parametrize("name", ["fit", "identify"])
def test_files_of_format_1_still_open_whole(name):
    posterior = tg.load(FILES / f"v1_{name}.pt")
    expected = torch.load(FILES / "v1_expected.pt", weights_only=True)[name]
    one_step = posterior.filter(expected["y"], expected["u"], method="gaussian").one_step
    torch.testing.assert_close((one_step.mean, one_step.variance), expected["one_step"])
    assert posterior.output_names == ("level",) and len(posterior.history["process_noise"]) > 0


def test_a_file_of_format_2_still_opens_whole():
    posterior = tg.load(FILES / "v2_pools.pt")
    assert [(p.handover, p.share, len(p.others)) for p in posterior.long_range] == [
        (8, 1.0, 1),
        (32, 0.25, 0),
    ]
    forecast = posterior.forecast(None, steps=64).mean[[0, 15, 63], 0]
    assert forecast.tolist() == pytest.approx([0, 2, 0.75 * 2 + 0.25 * 10], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_pool_from_identify_predicts_as_it_did(version):
    posterior = tg.load(FILES / f"v{version}_identify.pt")
    saved = torch.load(FILES / f"v{version}_expected.pt", weights_only=True)
    for _ in range(2):
        one_step = posterior.filter(saved["y"], saved["u"]).one_step
        torch.testing.assert_close((one_step.mean, one_step.variance), saved["one_step"])
        forecast = posterior.forecast(saved["y"][:30], saved["u"], 30, num_samples=8000)
        mean, variance = saved["forecast"]
        assert ((forecast.mean - mean).abs() < 0.08 * variance.sqrt()).all()
        torch.testing.assert_close(forecast.variance, variance, rtol=0.15, atol=0)
        posterior.model.likelihood.noise = 5.0
        posterior.load_state_dict(saved["state_dict"])


@pytest.mark.slow
def test_an_old_pools_state_dict_loads_into_a_new_pool_of_the_same_data():
    saved = torch.load(FILES / "v2_expected.pt", weights_only=True)
    y, u, opened = saved["y"], saved["u"], tg.load(FILES / "v2_identify.pt")
    pool = tg.identify(y, u, effort=0.01, progress=False)
    with pytest.raises(ValueError, match="the same y and u"):
        pool.load_state_dict(saved["state_dict"] | {"u": -saved["state_dict"]["u"]})
    with pytest.warns(tg.GPSSMWarning, match="at which step its long-range pools begin"):
        pool.load_state_dict(saved["state_dict"])
    one_step = pool.filter(y, u).one_step
    torch.testing.assert_close((one_step.mean, one_step.variance), saved["one_step"])
    pool.long_range[0].handover = opened.long_range[0].handover
    forecasts = [own.forecast(y[:30], u).interval() for own in (pool, opened)]
    torch.testing.assert_close(*forecasts)


@pytest.mark.filterwarnings("ignore:A state dict does not say at which step")
def test_a_state_dict_from_identify_loads_into_any_pool_of_the_same_data():
    whole = torch.load(FILES / "v3_pickled.pt", weights_only=False)
    y, saved = whole["y"], whole["pool"]
    first, second = (
        tg.identify(y[:60], saved["u"][:60], input_delay=0, effort=effort, progress=False)
        for effort in (0.01, 0.3)
    )
    first.load_state_dict(saved["state_dict"])
    second.load_state_dict(first.state_dict())
    for posterior in (first, second):
        one_step = posterior.filter(y, saved["u"]).one_step
        torch.testing.assert_close((one_step.mean, one_step.variance), tuple(saved["one_step"]))
        forecasts = [
            own.forecast(y[:30], saved["u"]).mean for own in (posterior, saved["posterior"])
        ]
        torch.testing.assert_close(*forecasts)


def test_a_pickle_and_a_state_dict_of_format_2_keep_their_zero_mean_and_their_start():
    saved = torch.load(FILES / "v2_pickled.pt", weights_only=False)
    fresh = quick_fit(tg.GPSSM(1, 1, inducing_points=5), Y + 100, U, num_samples=2)
    fresh.load_state_dict(saved["state_dict"])
    for posterior in (saved["posterior"], fresh):
        torch.testing.assert_close(posterior(saved["x"], saved["u"]), saved["f"])
        start = posterior.forecast(None, saved["u"][:3], num_samples=20_000).variance
        torch.testing.assert_close(start, saved["start"], rtol=0.1, atol=0)
        assert posterior.lengths == (20,)


@pytest.mark.parametrize("name", ["fit", "pool"])
def test_pickles_state_dicts_and_files_of_format_3_keep_their_dead_times(name):
    whole = torch.load(FILES / "v3_pickled.pt", weights_only=False)
    y, saved = whole["y"], whole[name]
    refilled = copy.deepcopy(saved["posterior"])
    for values in refilled.state_dict().values():
        values.mul_(values.new_tensor(2))
    refilled.load_state_dict(saved["state_dict"])
    opened = [tg.load(FILES / "v3_fit.pt")] * (name == "fit")
    for posterior in (saved["posterior"], refilled, *opened):
        assert max(posterior.model.input_delays) > 2
        one_step = posterior.filter(y[50:], saved["u"][50:], state=saved["state"]).one_step
        expected = [part[50:] for part in saved["one_step"]]
        torch.testing.assert_close([one_step.mean, one_step.variance], expected)


def test_pickled_results_and_learners_of_format_3_still_work():
    saved = torch.load(FILES / "v3_pickled.pt", weights_only=False)
    filtered, check, summary, linear, functions = saved["results"]
    assert filtered.one_step.interval()[0].shape == (5, 1) and linear.gain.shape == (1, 2)
    assert "RMSE" in str(check) and "update rate" in str(summary)
    assert functions(X[:, :1], X).shape == (2, 4, 1)
    torch.testing.assert_close(
        saved["student"].sample(20_000).mean(0), saved["student_mean"], atol=0.03, rtol=0
    )
    saved["learner"].step()
    assert saved["learner"].posterior(2).forecast(Y[:9], U).mean.shape == (11, 1)


@pytest.mark.parametrize("version", [1, 2, 4, 5])
def test_a_checkpoint_of_an_earlier_release_still_resumes(version, backend, tmp_path):
    path = tmp_path / "run.pt"
    path.write_bytes((FILES / f"v{version}_checkpoint.pt").read_bytes())
    expected = torch.load(FILES / "v1_expected.pt", weights_only=True)["fit"]
    saved = torch.load(path, weights_only=True)["history"]["process_noise"]
    model = tg.GPSSM(1, 1, inducing_points=5, backend=backend)
    resumed = quick_fit(model, expected["y"], expected["u"], checkpoint=path, num_iterations=8)
    assert torch.equal(resumed.history["process_noise"][:6], saved)
    assert resumed.history["process_noise"][6:].log().sub(saved[-1].log()).abs().max() < 0.5
