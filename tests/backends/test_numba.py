"""Given the same random numbers, the compiled loops compute what the torch ones do."""

from functools import partial

import numpy as np
import pytest
import torch
from examples import generator, kernel_zoo, quick_fit, randn, same_state, using_threads, wavy_record
from gpytorch import kernels as k
from hypothesis import given
from hypothesis import strategies as st
from random_problems import BACKENDS, Problem, assert_backends_agree, posterior_of, problems, spread

import torchgpssm as tg
from torchgpssm.backends.choice import backend_of
from torchgpssm.backends.interface import TORCH
from torchgpssm.compiled import jit, threads
from torchgpssm.model.base import read_record
from torchgpssm.model.joint import bind_log_joint, complete_data, log_joint


@pytest.mark.slow
@spread(60)
@given(problems(), st.booleans())
def test_log_density_and_gradient(problem, sampled):
    model, x, y, u = problem
    record = read_record(model, y, u)
    sampled = sampled and model.inducing is not None and len(record.sources) > 0
    data = complete_data(x, record, sample=torch.linspace(0, 0.99, 7) if sampled else None)

    def work():
        prior = partial(backend_of(model).prior, model)
        return log_joint(model, prior(), data), gradient(bind_log_joint(model, prior, data)())

    def gradient(values):
        total = values @ randn(len(x))
        trainable = [p for p in model.parameters() if p.requires_grad]
        return torch.autograd.grad(total, trainable, materialize_grads=True)

    assert_backends_agree(model, work)
    model.backend = "torch"
    torch.testing.assert_close(work()[1], gradient(log_joint(model, TORCH.prior(model), data)))


@spread(60)
@given(problems(), st.sampled_from([5, 2, 8, 21, 170]), st.sampled_from([4, 2, 16]))
def test_block_sweep(problem, particles, length):
    sampler = tg.BlockPGAS(particles, length, inducing_points=20)
    assert_backends_agree(problem.model, lambda: sampler(*problem, generator=generator()))


@pytest.mark.slow
@spread(25)
@given(problems(), st.sampled_from([5, 2, 9]))
def test_marginal_sweep(problem, particles):
    sampler = tg.PGAS(particles)
    assert_backends_agree(problem.model, lambda: sampler(*problem, generator=generator()))


def filtered(posterior, problem, **options):
    result = posterior.filter(problem.y, problem.u, **options)
    parts = (result.states, result.one_step)
    moments = [(part.mean, part.variance) for part in parts]
    return moments, result.log_likelihood, result.survival, result.state.points


@spread(40)
@given(problems(), st.sampled_from([7, 2, 40, 530]))
@pytest.mark.filterwarnings("ignore:The particle filter collapsed")
def test_particle_filter(problem, particles):
    posterior = posterior_of(problem)
    assert_backends_agree(
        problem.model, lambda: filtered(posterior, problem, num_particles=particles)
    )


@spread(30)
@given(problems(likelihoods=("affine", "full")))
def test_gaussian_filter(problem):
    posterior = posterior_of(problem)
    assert_backends_agree(problem.model, lambda: filtered(posterior, problem, method="gaussian"))


@spread(30)
@given(problems(), st.sampled_from([7, 2, 70]))
@pytest.mark.filterwarnings("ignore:From step")
def test_forecast(problem, paths):
    posterior, y = posterior_of(problem), problem.y[0]
    u = randn(len(y) + 3, problem.model.input_dim)

    def work():
        forecast = posterior.forecast(y, u, 3, num_samples=paths, num_particles=9)
        return forecast.mean, forecast.variance

    assert_backends_agree(problem.model, work)


@pytest.mark.slow
@pytest.mark.bounds
@pytest.mark.parametrize(
    "own", [None, torch.tanh, torch.special.i0e], ids=["plain", "traced", "not"]
)
@pytest.mark.parametrize("points", [None, 12], ids=["exact", "sparse"])
def test_work_cut_into_many_pieces_and_tasks_agrees_too(own, points, monkeypatch):
    monkeypatch.setattr(threads, "_TASK_COST", 2**15)
    y, u = wavy_record(70)
    likelihood = tg.StudentTLikelihood(lambda x, u: x + own(x), noise=0.1)
    parts = {"mean": lambda z: own(z[:, :1]), "likelihood": likelihood}
    model = tg.GPSSM(1, 1, process_noise=0.1, inducing_points=points, **(parts if own else {}))
    problem = Problem(model, y + 0.1 * randn(3, 70, 1), [y], [u])
    model.log_prob(*problem[1:])

    def work():
        with using_threads(3):
            posterior = posterior_of(problem)
            data = complete_data(problem.x, read_record(model, y, u))
            return (
                tg.BlockPGAS(2000, 4, inducing_points=20)(*problem, generator=generator()),
                tg.PGAS(4)(*problem, generator=generator()),
                torch.autograd.grad(
                    bind_log_joint(model, partial(backend_of(model).prior, model), data)().sum(),
                    [*model.kernel.parameters()],
                ),
                filtered(posterior, problem, num_particles=100),
                posterior.forecast(y[:5], u, 65, num_samples=2100 if points else 9).mean,
            )

    assert_backends_agree(model, work)


@pytest.mark.parametrize("rows", [3000, 40_000])
@pytest.mark.slow
def test_a_fit_has_the_same_bits_on_any_number_of_threads(rows):
    y, u = (part.repeat(rows // 500, 1) for part in wavy_record(500))
    # On a long record the start's sums are torch's, which round by the number of threads.
    learner = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=30), y, u, burn_in=1)
    state, results = learner.state_dict() if rows > 10_000 else None, []
    for count in (1, 2, 3):
        with using_threads(count):
            learner = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=30), y, u, burn_in=1, state=state)
            for _ in range(4):
                learner.step()
            posterior = learner.posterior(1)
            results.append((posterior, posterior.forecast(y[:20], u[:400], 380).mean))
    for posterior, forecast in results[1:]:
        assert same_state(posterior, results[0][0]) and torch.equal(forecast, results[0][1])


def test_a_whole_fit_agrees():
    def fit(backend):
        return quick_fit(tg.GPSSM(2, 1, inducing_points=8, backend=backend), *wavy_record())

    slow, quick = map(fit, BACKENDS)
    torch.testing.assert_close(quick.state_dict(), slow.state_dict(), rtol=1e-5, atol=1e-5)
    assert not same_state(quick, slow)
    assert (slow.summary().backend, quick.summary().backend) == BACKENDS


def test_the_torch_back_end_calls_no_compiled_loop(monkeypatch):
    y, u = wavy_record()
    posterior = quick_fit(tg.GPSSM(1, 1, inducing_points=8), y, u)
    posterior.filter(y, u)
    monkeypatch.delattr(jit.Loop, "__call__")
    with pytest.raises(TypeError, match="not callable"):
        posterior.filter(y, u)
    posterior.model.backend = "torch"
    assert 'has backend="torch" (the fit itself ran on compiled)' in str(posterior.summary())
    quick_fit(posterior.model, y, u, initial_trajectory=y).forecast(y[:50], u, 10)


LIKELIHOODS = {
    "gaussian": lambda g: tg.GaussianLikelihood(g, 2, 2.0),
    "full": lambda g: tg.GaussianLikelihood(g, 2, [[1.0, 0.5], [0.5, 2.0]]),
    "student": lambda g: tg.StudentTLikelihood(g, 2),
    "poisson": lambda g: tg.PoissonLikelihood(g, 2),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_traced_functions_are_not_called_row_by_row(name):
    calls, (y, u) = [], wavy_record()
    y = torch.cat([y, u], 1).mul(3).abs().round()
    y[5, 0] = torch.nan

    def mean(z):
        return calls.append(0) or z[:, :1].tanh()

    likelihood = LIKELIHOODS[name](lambda x, u: calls.append(0) or torch.cat([x.sin(), x * u], -1))
    model = tg.GPSSM(1, 1, mean=mean, likelihood=likelihood, inducing_points=6)
    posterior = tg.smooth(model, y, u, num_samples=1, burn_in=0, initial_trajectory=u)
    assert posterior.summary().backend_reason.count("is traced to") == 2

    def work():
        swept = tg.BlockPGAS(5, 50)(model, u, y, u, generator=generator())
        return swept, posterior.forecast(y[:30], u).mean, posterior.simulate(u)

    calls.clear()
    work()
    assert len(calls) < 30
    assert_backends_agree(model, work)


def test_a_tape_follows_a_change_that_shows_only_far_from_the_data():
    limits, (y, u) = {"high": 50.0}, wavy_record()

    class Integrator(torch.nn.Module):
        def forward(self, z):
            return z.sum(1, keepdim=True).clamp_max(limits["high"])

    posterior = quick_fit(tg.GPSSM(1, 1, mean=Integrator(), inducing_points=6), y, u)
    for limits["high"] in (50.0, 80.0):
        end = posterior.simulate(torch.full((9, 1), 30.0), num_samples=400)[:, -1].mean()
        assert end.item() == pytest.approx(limits["high"], abs=2)


def test_what_is_in_the_way_of_a_tape_is_named():
    model = tg.GPSSM(
        1,
        1,
        mean=lambda z: z[:, :1] * z.new_tensor(np.cos(z.detach().numpy()[:, 1:])),
        inducing_points=4,
    )
    model.likelihood.function = lambda x, u: x if x.isfinite().all() else 0 * x
    reason = quick_fit(model, *wavy_record(20)).summary().backend_reason
    assert "mean runs in torch, row by row, as it calls numpy" in reason
    assert "likelihood runs in torch, row by row, as it branches on a value" in reason


def test_what_is_in_the_way_of_compiled_loops_is_named():
    periodic = kernel_zoo(1, 2)["periodic_each"]
    with pytest.raises(ValueError, match="PeriodicKernel has no compiled loops"):
        tg.GPSSM(1, 1, kernel=periodic, backend="compiled")
    summary = quick_fit(tg.GPSSM(1, 1, kernel=periodic), *wavy_record(20)).summary()
    assert summary.backend == "torch" and "PeriodicKernel" in summary.backend_reason

    class Altered(k.RBFKernel):
        pass

    model = tg.GPSSM(1, 1, kernel=k.ScaleKernel(Altered()))
    for wanted, message in (("compiled", "Altered"), ("numba", "must be one of")):
        with pytest.raises(ValueError, match=message):
            model.backend = wanted
    assert model.backend == "auto"
    y, u = (part.to("meta") for part in wavy_record(5))
    with pytest.raises(ValueError, match="the model is on meta"):
        tg.PGAS()(tg.GPSSM(1, 1, backend="compiled").to("meta"), y, y, u)


def test_the_back_end_is_no_part_of_a_file(tmp_path):
    y, u = wavy_record()
    options = {"checkpoint": tmp_path / "run.pt", "burn_in": 2}
    quick_fit(tg.GPSSM(1, 1, inducing_points=8, backend="torch"), y, u, **options)
    model = tg.GPSSM(1, 1, inducing_points=8, backend="compiled")
    quick_fit(model, y, u, num_iterations=6, **options).save(tmp_path / "fit.pt")
    assert model.backend == "compiled" and tg.load(tmp_path / "fit.pt").model.backend == "auto"


def test_public_densities_keep_their_second_derivatives():
    (y, u), model = wavy_record(20), tg.GPSSM(1, 1, inducing_points=5, backend="compiled")
    learner = tg.PSAEM(model, y, u, initial_trajectory=y)
    noise = model.process_covariance.log_variance
    for value in (lambda: model.log_prob(y, y, u), learner.loss):
        slope = torch.autograd.grad(value(), noise, create_graph=True)[0]
        second = torch.autograd.grad(slope, noise)[0]
        noise.detach().add_(1e-6)
        numeric = (torch.autograd.grad(value(), noise)[0] - slope) / 1e-6
        torch.testing.assert_close(second, numeric.detach(), rtol=1e-3, atol=0)
