"""One posterior's calls agree with each other, however it was made and whatever it pools."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import constant_pools, quick_fit, randn, saying, wavy_record
from torch.overrides import TorchFunctionMode

import torchgpssm as tg
from torchgpssm import plots

Y, U = wavy_record(80)
HOURS = pd.date_range("2024-03-01", periods=80, freq="h")


def model(**options):
    return tg.GPSSM(1, 1, inducing_points=8, **options)


def frames(rows=slice(None)):
    return (pd.DataFrame(part.numpy(), HOURS)[rows] for part in (Y, U))


@pytest.mark.slow
def test_one_path_at_a_time_is_a_draw_from_the_whole_pool():
    pool = constant_pools()
    pool.others.append(saying(4))
    paths = torch.cat([pool.simulate(steps=64, num_samples=1, seed=s) for s in range(300)])
    assert paths[:, 0].mean().item() == pytest.approx(2, abs=0.35)
    assert (paths[:, -1] == 10).double().mean().item() == pytest.approx(0.25, abs=0.08)


@pytest.mark.slow
def test_a_pool_within_a_pool_keeps_its_members_and_its_handovers(tmp_path):
    pool, inner = saying(0), saying(4)
    inner.others.extend([saying(8), saying(12)])
    inner.long_range.append(saying(20))
    inner.long_range[0].handover = 4
    pool.others.append(inner)
    pool.save(tmp_path / "pool.pt")
    for own in (pool, tg.load(tmp_path / "pool.pt")):
        ends = own.forecast(None, steps=9, num_samples=600).mean[[0, -1], 0]
        assert ends.tolist() == pytest.approx([4, 10])
        assert own.filter(np.zeros(3)).one_step.mean[-1].item() == pytest.approx(4)


def test_a_member_that_runs_away_takes_neither_the_mean_nor_the_band_along(two_by_two):
    plant, pool = two_by_two[0], copy.deepcopy(two_by_two[1])
    pool.others.extend(copy.deepcopy(pool.others[0]) for _ in range(3))
    sound = pool.forecast(plant.y[:150], plant.u[:300])
    stray = pool.others[-1].model
    stray.mean.weight[:, : stray.state_dim] += 0.4 * torch.eye(stray.state_dim)
    found = pool.forecast(plant.y[:150], plant.u[:300])
    assert (found.mean - sound.mean).abs().max() < 2 * plant.noise
    assert (found.variance < 9 * sound.variance).all()
    pool.widths = None
    with pytest.warns(tg.GPSSMWarning, match="unstable"):
        pool.forecast(plant.y[:150], plant.u[:300])


def test_a_member_that_has_lost_track_spoils_neither_filter_nor_forecast(two_by_two):
    plant, pool = two_by_two[0], copy.deepcopy(two_by_two[1])
    pool.others.extend(copy.deepcopy(pool.others[0]) for _ in range(3))
    pool.others[-1].model.likelihood.function.bias.add_(40)
    one_step = pool.filter(plant.y[:151], plant.u[:151]).one_step
    ahead = pool.forecast(plant.y[:150], plant.u[:151], num_samples=8000)
    assert ((one_step.mean[-1] - ahead.mean[0]).abs() < 0.1 * one_step.variance[-1].sqrt()).all()
    torch.testing.assert_close(ahead.variance[0], one_step.variance[-1], rtol=0.15, atol=0)


def test_each_member_has_its_own_dead_time():
    first, second = (quick_fit(model(input_delay=delay), Y, U) for delay in (0, 3))

    def means(posterior):
        state = posterior.filter(Y[:60], U[:60]).state
        return torch.cat(
            [
                posterior.filter(Y, U, method="gaussian").one_step.mean,
                posterior.forecast(Y[:60], U, num_samples=8000).mean,
                posterior.simulate(U[60:], state=state, num_samples=8000).mean(0),
            ]
        )

    expected = (means(first) + means(second)) / 2
    first.others.append(second)
    torch.testing.assert_close(means(first), expected, atol=0.04, rtol=0)
    with pytest.raises(ValueError, match="different input delays"):
        first.linear_model()


@pytest.mark.slow
@pytest.mark.parametrize("other", [tg.StudentTLikelihood, tg.GaussianLikelihood])
def test_a_pool_takes_any_likelihoods(other):
    first = quick_fit(model(likelihood=tg.StudentTLikelihood()), Y, U)
    second = quick_fit(model(likelihood=other()), Y + 0.3, U)

    def densities(posterior):
        ahead = posterior.forecast(Y[:70], U, num_samples=6000)
        assert ahead.sample(5).shape == (5, 10, 1) and ahead.interval()[0].isfinite().all()
        one_step = posterior.filter(Y[:30], U[:30], num_particles=6000).one_step
        return torch.cat([ahead.log_prob(Y[70:]), one_step.log_prob(Y[:30])]).exp()

    expected = (densities(first) + densities(second)) / 2
    first.others.append(second)
    torch.testing.assert_close(densities(first), expected, atol=0.06, rtol=0.12)


@pytest.mark.slow
def test_a_pool_with_parts_of_the_users_own_loads(tmp_path):
    def own(slope):
        return model(mean=lambda z: slope * z[:, :1])

    pool = quick_fit(model(), Y, U)
    pool.others.extend(
        quick_fit(own(slope), Y, U, seed=i) for i, slope in enumerate((0.8, 0.8, 0.2))
    )
    pool.save(path := tmp_path / "pool.pt")
    assert torch.equal(tg.load(path, [own(0.2), own(0.8)]).simulate(U[:5]), pool.simulate(U[:5]))
    for given in (own(0.8), [own(0.2), own(0.8), own(0.5)]):
        with pytest.raises(ValueError, match="does not match"):
            tg.load(path, given)


@pytest.mark.filterwarnings("ignore:The particle filter collapsed")  # u has the wrong sign.
def test_reading_an_attribute_or_setting_the_report_changes_nothing():
    posterior = quick_fit(model(), Y, U, num_samples=8)
    before = type(posterior), list(posterior.state_dict()), repr(posterior)
    advice, summary = posterior.validate(Y, -U).advice, str(posterior.summary())
    posterior.report = "Line 4, after the repair"
    assert not posterior.others and not posterior.long_range
    assert (type(posterior), list(posterior.state_dict()), repr(posterior)) == before
    assert "fit" in advice[0] and posterior.validate(Y, -U).advice == advice
    assert str(posterior.summary()).endswith(summary)


@pytest.mark.slow
def test_a_direct_fit_has_no_update_rate_and_follows_its_kernel():
    pool = tg.identify(Y, U, effort=0.01, progress=False)
    assert "update rate" not in str(pool.summary()) and pool.update_rate.isnan().all()
    member = max(
        [pool, *pool.others], key=lambda own: own.model.kernel.base_kernel.features.output_size
    )
    x = member.trajectories[0, :9]
    linear = member.model.mean(torch.cat([x, U[:9]], 1))
    assert (member(x, U[:9]) - linear).abs().max() > 0.01
    member.model.kernel.raw_outputscale.data.fill_(-60)
    torch.testing.assert_close(member(x, U[:9]), linear)


def test_training_times_survive_a_file_and_further_experiments(tmp_path):
    learner = tg.PSAEM(model(), *frames(slice(50)))
    learner.add_experiments(*frames(slice(60, None)))
    learner.posterior(2).save(tmp_path / "fit.pt")
    drawn = plots.smoothed_states(tg.load(tmp_path / "fit.pt")).lines[-1].get_xdata()
    np.testing.assert_array_equal(drawn, HOURS[:50].append(HOURS[60:]))


@pytest.mark.filterwarnings("ignore:The timestamps are out of order")
def test_trajectories_are_set_in_the_order_in_which_they_are_read():
    posterior = quick_fit(model(), *frames(slice(None, None, -1)))
    before, states = posterior(Y, U), posterior.trajectories
    posterior.trajectories = states.clone()
    assert torch.equal(posterior.trajectories, states) and torch.equal(posterior(Y, U), before)


def test_a_new_dead_time_applies_to_the_training_data_too():
    posterior = quick_fit(model(), Y, U)
    start = {"initial_trajectory": Y, "burn_in": 0}
    posterior.model.input_delay = 2
    fresh = tg.smooth(posterior.model, Y, U, num_samples=1, **start)
    fresh.trajectories = posterior.trajectories
    assert torch.equal(posterior(Y, U), fresh(Y, U))


def test_dead_times_and_horizons_may_be_numpys_and_one_number_sets_all(fitted):
    own = tg.GPSSM(1, 2, input_delay=np.array([1, 4]))
    assert (own.input_delays, own.input_delay) == ((1, 4), 1)
    own.input_delay = np.int64(0)
    assert own.input_delays == (0, 0)
    for horizons, expected in ((np.array([1, 5]), (1, 5)), (np.int64(2), (2,))):
        assert fitted[0].validate(*fitted[1:], horizons=horizons).horizons == expected


def test_the_seed_picks_which_of_a_filters_particles_start_the_paths():
    still = model(mean=lambda z: z[:, :1], process_noise=1e-12, initial_variance=1.0)
    still.kernel.outputscale = 1e-12
    posterior = tg.smooth(still, [0.0], [0.0], num_samples=1, burn_in=0)
    state = posterior.filter([np.nan, 0.0], [0.0, 0.0]).state
    starts = [posterior.simulate(U[:1], state=state, num_samples=1, seed=s) for s in range(200)]
    assert torch.cat(starts).std().item() == pytest.approx(state.points[0].std().item(), rel=0.2)


@pytest.mark.parametrize("paths", [(), (3,)])
def test_simulate_bridges_a_lost_input_in_a_tensor_too(paths, fitted):
    line = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None].repeat(*paths, 1, 1)
    lost = line.clone()
    lost[..., 2, :] = torch.nan
    with pytest.warns(tg.GPSSMWarning, match="u is NaN at row 2"):
        found = fitted[0].simulate(lost.requires_grad_(), num_samples=3)
    torch.testing.assert_close(found, fitted[0].simulate(line, num_samples=3))
    assert torch.autograd.grad(found.sum(), lost)[0].isfinite().all()


def test_a_policy_is_called_once_a_step_whatever_its_dtype(fitted):
    law, calls = torch.nn.Linear(1, 1), []
    fitted[0].simulate(policy=lambda past: calls.append(past.shape[1]) or law(past[:, -1]), steps=3)
    assert calls == [1, 2, 3]


class Largest(TorchFunctionMode):
    """The most numbers that an operation makes or reduces; indexing reads only what it picks."""

    size = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result._is_view():
            read = [] if func.__name__.startswith(("__get", "new_", "to")) else args[:1]
            sizes = [t.numel() for t in (result, *read) if isinstance(t, torch.Tensor)]
            self.size = max(self.size, *sizes)
        return result


def test_a_prediction_does_not_read_the_training_record():
    y, u = Y.repeat(2000, 1), U.repeat(2000, 1)
    start = {"initial_trajectory": y + 0.1 * randn(len(y), 1), "burn_in": 0, "num_samples": 1}
    posterior = tg.smooth(model(), y, u, **start)
    posterior.filter(Y[:2], U[:2])
    with Largest() as largest:
        posterior(Y, U), posterior.forecast(Y[:5], U[:9]), posterior.simulate(U[:3])
        posterior.step_response(steps=3), posterior.linear_model()
    assert 0 < largest.size < len(y)
    before = posterior(Y, U)
    posterior.trajectories[0, 7] += 1
    assert not torch.equal(posterior(Y, U), before)
