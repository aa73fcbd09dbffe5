"""Ancestor weights, resampling and randomness."""

import numpy as np
import pytest
import torch
from examples import generator, kernel_zoo, randn, scaled_rbf, tensor, wavy_record
from references import prior_covariance, sequential_log_prob

import torchgpssm as tg
from torchgpssm.backends.interface import TORCH
from torchgpssm.backends.torch.marginal import Histories
from torchgpssm.smc.resampling import pick, systematic_resampler, take


def worst_ancestor_weight_error(model, reference, spread):
    """Drives the incremental algebra with made-up particles, and refactorises at every step."""
    rows, size, count = *reference.shape, 3
    prior, noise = TORCH.prior(model), model.process_noise.detach()
    noise = (noise if noise.ndim == 2 else noise.diag()).numpy()

    def log_density(x):
        if len(x) == 1:
            return 0.0
        covariance = prior_covariance(model.kernel, x[:-1], size, model.inducing_points)
        return sequential_log_prob(covariance, x[1:].numpy(), noise)

    histories = Histories(
        prior.gp, getattr(prior, "basis", None), reference[None, :-1], reference[None, 1:], count
    )
    paths, worst = (reference[0] + spread * randn(count, size))[:, None], 0.0
    for t in range(1, rows):
        step = histories.predict(paths[None, :, -1])
        weights = histories.log_future(reference[None, t : t + 1])[0].numpy()
        expected = np.array(
            [log_density(torch.cat([p, reference[t:]])) - log_density(p) for p in paths]
        )
        worst = max(worst, np.ptp(weights - expected))
        ancestors = torch.randint(count, (1, count), generator=generator(t))
        histories.resample(ancestors)
        step = step.map(lambda values, ancestors=ancestors: take(values, ancestors))
        x = reference[t] + spread * step.draw(randn(1, count, size, seed=t)).tanh()
        histories.append(x)
        paths = torch.cat([paths[ancestors[0]], x[0, :, None]], dim=1)
    return worst


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("name", ["matern_ard_each", "periodic_each", "multitask"])
@pytest.mark.parametrize("noise", [0.2, [[0.3, 0.1], [0.1, 0.2]]], ids=["diagonal", "full"])
@pytest.mark.parametrize("inducing", [None, randn(3, 2, seed=7)], ids=["exact", "sparse"])
def test_ancestor_weights_equal_refactorised_ones(name, noise, inducing):
    model = tg.GPSSM(
        2, kernel=kernel_zoo(2, 2)[name], process_noise=noise, inducing_points=inducing
    )
    assert worst_ancestor_weight_error(model, randn(7, 2, seed=3), 1.0) < 1e-5


@pytest.mark.slow
@torch.no_grad()
def test_ancestor_weights_hold_at_a_signal_to_noise_ratio_of_a_million():
    x = tensor([[0.3]]).repeat(40, 1)
    for t in range(39):
        x[t + 1] = 2 * (1.7 * x[t]).sin() + 1e-3 * randn(1, seed=t)
    model = tg.GPSSM(1, kernel=scaled_rbf(1.0), process_noise=1e-6)
    assert worst_ancestor_weight_error(model, x, 3e-3) < 1e-3


def test_pick_never_takes_a_particle_of_zero_or_nan_weight():
    weights = tensor([-np.inf, 0.0, np.nan, 0.0, -np.inf])
    assert pick(weights, tensor([0.0, 0.49, 0.5, 1 - 2**-53])).tolist() == [1, 1, 3, 3]
    assert pick(tensor([np.nan, -np.inf, -np.inf]), tensor([0.2])).tolist() == [2]


@pytest.mark.parametrize("count", [6, 606])
def test_systematic_resampling_is_unbiased_and_within_one_of_the_expected_count(count):
    weights = torch.nn.functional.pad(tensor([0.0, 0.45, 0.05, 0.0, 0.5, 0.0]), (count - 6, 0))
    resample, uniforms = systematic_resampler(count, weights), (torch.arange(100) + 0.5) / 100
    counts = torch.stack(
        [resample(weights, u).bincount(minlength=count) for u in uniforms.double()]
    )
    assert ((counts - count * weights).abs() < 1).all()
    torch.testing.assert_close(counts.double().mean(0), count * weights)


@pytest.mark.parametrize("sampler", [tg.PGAS(5), tg.BlockPGAS(5, 4)], ids=repr)
@pytest.mark.parametrize("inducing", [None, 6])
def test_one_seed_gives_one_sweep_and_global_state_is_left_alone(sampler, inducing):
    (y, u), model = wavy_record(12), tg.GPSSM(1, 1, inducing_points=inducing)
    before, start = torch.get_rng_state(), y.clone()
    first, again, other = (sampler(model, start, y, u, generator=generator(s)) for s in (0, 0, 1))
    sampler(model, start, y, u)
    assert first.shape == (12, 1) and torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before) and torch.equal(start, y)


@pytest.mark.parametrize("sampler", [tg.PGAS(5), tg.BlockPGAS(5, 4)], ids=repr)
def test_a_list_of_trajectories_comes_back_as_one(sampler):
    y, u = (list(values.split([7, 1, 4])) for values in wavy_record(12))
    moved = sampler(tg.GPSSM(1, 1), y, y, u, generator=generator())
    assert [tuple(part.shape) for part in moved] == [(7, 1), (1, 1), (4, 1)]


@pytest.mark.parametrize("sampler", [tg.PGAS(5), tg.BlockPGAS(5, 4)], ids=repr)
def test_a_likelihood_that_gives_nan_is_an_error_and_not_a_chain_at_rest(sampler):
    likelihood = tg.GaussianLikelihood(lambda x, u: (-1 - x**2).sqrt())
    y, u = wavy_record(12)
    with pytest.raises(tg.NumericalError, match="not finite"):
        sampler(
            tg.GPSSM(1, 1, likelihood=likelihood, inducing_points=4), y, y, u, generator=generator()
        )
