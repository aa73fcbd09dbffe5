"""Given the same random numbers, the Triton kernels compute what torch does."""

from functools import partial

import pytest
import torch
from examples import randn, wavy_record
from triton_support.problems import (
    MODELS,
    WORK,
    Problem,
    assert_agrees_with_torch,
    density,
    filtered,
    posterior_of,
    problem,
    simulated,
    swept,
)

import torchgpssm as tg
from torchgpssm.backends.choice import backend_of
from torchgpssm.model.base import read_record
from torchgpssm.ranks import RankGroup

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore:The particle filter collapsed")]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", WORK)
@pytest.mark.parametrize("name", MODELS)
def test_each_kernel_on_each_kind_of_model(name, kernel, device, launches):
    assert_agrees_with_torch(WORK[kernel], problem(name, device))
    assert kernel in launches


@pytest.mark.parametrize("kernel", WORK)
@pytest.mark.parametrize(("name", "points"), [("no input", 1), ("default", 210), ("multitask", 40)])
@pytest.mark.slow
def test_any_number_of_inducing_points(name, points, kernel, device, launches):
    given = problem(name, device, lengths=(3,), points=points, chains=1)
    assert_agrees_with_torch(WORK[kernel], given, tolerance=1e-6)
    assert kernel in launches


@pytest.mark.parametrize(("particles", "length"), [(2, 2), (33, 9), (700, 2)])
def test_a_sweep_of_any_number_of_particles(particles, length, device, launches):
    work = partial(swept, particles=particles, length=length)
    assert_agrees_with_torch(work, problem("paper", device, lengths=(3,), chains=1))


def test_many_short_blocks_share_a_program(device, launches):
    rows = 20_000 if device.type == "cuda" else 70
    work = partial(swept, particles=6, length=2)
    assert_agrees_with_torch(work, problem("paper", device, lengths=(rows,)), tolerance=1e-6)


def test_the_exact_priors_block_sweep_is_fused_too(device, launches):
    assert_agrees_with_torch(swept, problem("default", device, points=None), tolerance=1e-6)
    assert "sweep_kernel" in launches


@pytest.mark.parametrize("name", ["default", "paper"])
@pytest.mark.parametrize("lengths", [(3,), (1, 3)])
def test_many_particles_are_shared_among_programs(name, lengths, device, launches, monkeypatch):
    particles = 100_000 if device.type == "cuda" else 150
    monkeypatch.setattr("torchgpssm.backends.triton.filters.MOST_FOR_ONE_PROGRAM", 100)
    monkeypatch.setattr("torchgpssm.smc.markov.KEPT_NUMBERS", 1)
    given = problem(name, device, lengths)
    # Among 100,000 choices of an ancestor, rounding may tip one.
    work = partial(filtered, particles=particles)
    if device.type == "cuda":
        assert_agrees_with_torch(lambda given: work(given)[:3], given, tolerance=1e-3)
    else:
        assert_agrees_with_torch(work, given)
    assert launches.count("filter_kernel") >= 4


@pytest.mark.slow
@pytest.mark.parametrize(("points", "expected"), [(7, 1), (100, 3)])
def test_a_larger_model_shares_the_same_particles(points, expected, device, launches):
    given = problem("four states", device, lengths=(2,), points=points, chains=1)
    assert_agrees_with_torch(partial(filtered, particles=80), given, tolerance=1e-6)
    launches.clear()  # of the comparison at first use
    filtered(given, particles=80)
    assert launches.count("filter_kernel") == expected


@pytest.mark.parametrize("work", [filtered, simulated])
def test_draws_that_come_in_pieces_give_the_same(work, device, launches, monkeypatch):
    monkeypatch.setattr("torchgpssm.linalg.piece_size", lambda *arguments: 2)
    assert_agrees_with_torch(work, problem("paper", device, lengths=(6,)))
    assert launches.count("filter_kernel") + launches.count("paths_kernel") >= 3


@pytest.mark.parametrize("sample", [None, 0.99 * torch.rand(9, generator=torch.Generator())])
def test_the_sums_over_several_chunks_and_programs(sample, device, launches, monkeypatch):
    monkeypatch.setattr("torchgpssm.backends.triton.density._CHUNK", 3)
    work = partial(density, sample=None if sample is None else sample.to(device))
    assert_agrees_with_torch(work, problem("paper", device, lengths=(18,), chains=1))


def test_a_record_with_no_transition_has_its_density(device, launches):
    assert_agrees_with_torch(density, problem("default", device, lengths=(1,)))


def test_the_ranks_gradients_add_up_to_the_whole(device, launches):
    model, x, y, u = problem("many outputs", device, lengths=(6,), chains=1)
    model.backend = "triton"
    pairs, learned = (
        read_record(model, y, u).pairs(x),
        [*model.kernel.parameters(), model.mean.bias],
    )

    class Half(RankGroup):
        size = 2

        def total(self, part):
            prior = backend_of(model).prior(model)
            return prior.passes(pairs[0], prior.gp.residuals(*pairs), RankGroup()).sums()

    def gradient(share, rank=0):
        share.rank = rank
        value = backend_of(model).prior(model).log_prob(*pairs, share).sum()
        return torch.cat([slope.flatten() for slope in torch.autograd.grad(value, learned)])

    torch.testing.assert_close(gradient(Half(), 0) + gradient(Half(), 1), gradient(RankGroup()))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", WORK)
def test_a_float32_model_is_served_in_float64(kernel, device, launches):
    given = problem("default", device)
    given.model.float()
    assert_agrees_with_torch(WORK[kernel], given, tolerance=1e-4)
    assert kernel in launches


@pytest.mark.slow
def test_the_models_of_identify_are_served(device, launches):
    y, u = (part.to(device) for part in wavy_record(80))
    pool = tg.identify(y, u, state_dim=2, effort=0.01, progress=False)
    del pool.others[:], pool.long_range[:]

    def work(pool):
        ahead = pool.forecast(y[:3], u[:6], num_samples=9, num_particles=9, method="particle")
        return ahead.mean, ahead.variance, pool.step_response(steps=3, num_samples=4).mean

    assert_agrees_with_torch(work, pool, tolerance=1e-6)
    assert {"filter_kernel", "paths_kernel"} <= set(launches)


def test_each_path_may_have_inputs_of_its_own(device, launches):
    def work(given):
        with torch.no_grad():
            return posterior_of(given).simulate(randn(40, 3, 1).to(device), num_samples=40)

    assert_agrees_with_torch(work, problem("default", device))


def test_paths_keep_their_gradient_in_the_inputs(device, launches):
    def work(given):
        u = given.u[0].clone().requires_grad_()
        return torch.autograd.grad(posterior_of(given).simulate(u, num_samples=3).sum(), u)

    assert_agrees_with_torch(work, problem("default", device))


def test_a_reference_whose_weight_is_nan_is_an_error_and_no_chain_at_rest(device, launches):
    model, x, y, u = problem("paper", device, lengths=(8,))
    model.likelihood.function = lambda x, u: (x + 5).sqrt()
    x[:, 2:4] = -9.0
    for model.backend in ("torch", "triton"):
        with pytest.raises(tg.NumericalError, match="present states"):
            swept(Problem(model, x, y, u))
    assert "sweep_kernel" in launches


@pytest.mark.slow
def test_steps_of_psaem_are_those_of_torch(device, launches):
    y, u = (part.to(device) for part in wavy_record(12))
    state = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=5).to(device), y, u, burn_in=0).state_dict()

    def steps(backend):
        model = tg.GPSSM(1, 1, inducing_points=5, backend=backend).to(device)
        learner = tg.PSAEM(model, y, u, state=state)
        for _ in range(3):
            learner.step()
        return learner.history, learner.trajectory

    torch.testing.assert_close(steps("triton"), steps("torch"), rtol=1e-5, atol=1e-6)
