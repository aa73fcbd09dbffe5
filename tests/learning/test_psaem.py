"""PSAEM, its M-step, and what `fit` learns."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from examples import generator, quick_fit, randn, same_state, scaled_rbf, tensor, wavy_record
from gpytorch import kernels
from torch import nn

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.backends.interface import TORCH
from torchgpssm.learning.coordinates import coordinates_of
from torchgpssm.learning.objective import bind_loss, m_step_objective
from torchgpssm.learning.running_q import Gradients
from torchgpssm.model.base import read_record
from torchgpssm.model.lbfgs import minimise


def gradient(value, model):
    trainable = [p for p in model.parameters() if p.requires_grad]
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, trainable)])


@pytest.mark.parametrize("kept", [None, 1, 2])
def test_running_q_has_the_gradient_of_the_papers_recursion(kept):
    (y, u), model = wavy_record(20), tg.GPSSM(1, 1)
    learner = tg.PSAEM(model, y, u, burn_in=1, step_exponent=0.8, max_trajectories=kept)
    expected = 0
    for k, gamma in enumerate([1, 1, 2**-0.8, 3**-0.8, 4**-0.8, 5**-0.8], start=1):
        learner.step(maximize=False)
        assert learner.step_size(k) == pytest.approx(gamma)
        expected = (1 - gamma) * expected + gamma * gradient(
            model.log_prob(learner.trajectory, y, u), model
        )
    prior = model.process_noise.log().sum() + model.likelihood.noise.log().sum()
    torch.testing.assert_close(gradient(-learner.loss() - prior, model), expected)
    assert len(learner.state_dict()["q"]["trajectories"]) == (kept or 5)


@pytest.mark.slow
def test_on_a_long_record_the_m_step_sees_a_sample_and_finds_the_whole_optimum(backend):
    y, u = (part.repeat(30, 1) for part in wavy_record(400))
    y, model = y + 0.05 * randn(12000, 1), tg.GPSSM(1, 1, inducing_points=8, backend=backend)
    learner = tg.PSAEM(model, y, u, initial_trajectory=y + 0.1 * randn(12000, 1, seed=3), burn_in=0)
    for _ in range(3):
        learner.step()
    learner.step(maximize=False)
    chain, q = learner._chain, learner._q
    whole = Gradients(model, lambda: q.complete(chain.record, chain.share))
    objective = m_step_objective(q, chain, whole, generator())
    expected = gradient(learner.loss(), model)
    torch.testing.assert_close(gradient(objective(), model), expected, rtol=1e-6, atol=1e-4)
    untilted = bind_loss(
        q, model, chain.record, q.complete(chain.record, chain.share, randn(4096).sigmoid()), TORCH
    )
    assert not torch.allclose(gradient(untilted(), model), expected, rtol=0.1)

    start, gains = copy.deepcopy(model.state_dict()), []
    for loss in (objective, learner.loss):
        model.load_state_dict(start)
        before = learner.loss().item()
        minimise(loss, coordinates_of(model, chain.record, y), 10)
        gains.append(before - learner.loss().item())
    assert 0.9 * gains[1] < gains[0] != gains[1]


def test_an_optimiser_of_your_own_can_take_the_m_step():
    y, u = wavy_record()
    model = tg.GPSSM(1, 1, likelihood=tg.GaussianLikelihood(noise=1.0), inducing_points=10)
    learner, optimiser = tg.PSAEM(model, y, u), torch.optim.Adam(model.parameters(), lr=0.15)
    for _ in range(60):
        learner.step(maximize=False)
        optimiser.zero_grad()
        learner.loss().backward()
        optimiser.step()
    assert model.likelihood.noise < 0.2


@pytest.mark.parametrize("fault", ["nan", "inf", "raise"])
def test_the_line_search_backs_off_from_a_failure(fault):
    model = tg.GPSSM(1, process_noise=1.0)
    parameter = model.process_covariance.log_variance

    def loss():
        if parameter > 2 and fault == "raise":
            raise ValueError("outside the support")
        return (parameter - 5).square().sum() + (float(fault) if parameter > 2 else 0)

    minimise(
        loss,
        coordinates_of(model, read_record(model, [0, 1], None), torch.zeros(2, 1), [parameter]),
        10,
    )
    assert 1 < parameter <= 2


@pytest.mark.slow
def test_a_step_that_fails_leaves_everything_as_it_was():
    (y, u), calls = wavy_record(), []

    def fragile(z):
        if torch.is_grad_enabled():
            calls.append(None)
        if len(calls) == limit:
            calls.append(None)
            raise RuntimeError("out of memory")
        return 0 * z[:, :1]

    limit = -1
    learners = [tg.PSAEM(tg.GPSSM(1, 1, mean=fragile, inducing_points=8), y, u) for _ in range(2)]
    limit = len(calls) + 3
    with pytest.raises(RuntimeError, match="out of memory"):
        learners[0].step()
    assert learners[0].iteration == 0 and same_state(learners[0].model, learners[1].model)
    for learner in learners:
        learner.step()
    assert same_state(learners[0].model, learners[1].model)


def test_frozen_parts_stay_bit_identical_and_one_seed_gives_one_fit():
    y, u = wavy_record()

    def run(seed):
        model = tg.GPSSM(
            1, 1, likelihood=tg.GaussianLikelihood(noise=0.013), inducing_points=randn(6, 2)
        )
        model.likelihood.requires_grad_(False), model.kernel.base_kernel.requires_grad_(False)
        return quick_fit(model, y, u, seed=seed, num_iterations=12)

    before, first, again, other = torch.get_rng_state(), run(0), run(0), run(1)
    assert same_state(first, again) and not same_state(first, other)
    assert torch.equal(torch.get_rng_state(), before) and torch.get_default_dtype() == torch.float32
    assert same_state(first.model.likelihood, tg.GaussianLikelihood(noise=0.013))
    assert not first.model.kernel.base_kernel.raw_lengthscale.any()
    assert torch.equal(first.model.inducing_points, randn(6, 2))
    assert first.history["kernel.base_kernel.lengthscale"].shape == (12, 1, 1, 2)
    assert torch.equal(first.history["process_noise"][-1], first.model.process_noise)


def test_smooth_leaves_the_hyperparameters_alone():
    model = tg.GPSSM(
        1,
        1,
        likelihood=tg.GaussianLikelihood(noise=0.1),
        process_noise=0.2,
        initial_mean=0,
        initial_variance=1,
    )
    before = {name: value.clone() for name, value in model.state_dict().items()}
    tg.smooth(model, *wavy_record(), num_samples=3, burn_in=2)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_priors_and_constraints_are_obeyed():
    base = kernels.RBFKernel(lengthscale_prior=gpytorch.priors.NormalPrior(7.0, 0.01))
    kernel = kernels.ScaleKernel(
        base, outputscale_constraint=gpytorch.constraints.Interval(0.01, 0.02)
    )
    quick_fit(tg.GPSSM(1, 1, kernel=kernel), *wavy_record(), num_iterations=10)
    assert (
        base.lengthscale.item() == pytest.approx(7, abs=0.05) and 0.01 <= kernel.outputscale <= 0.02
    )


@pytest.mark.slow
def test_a_stand_in_that_is_always_rejected_gives_way_to_pgas():
    data = systems.kink(0.05).simulate(120)
    sampler = tg.BlockPGAS(inducing_points=[[50.0]])
    with pytest.warns(tg.GPSSMWarning, match="Going on with PGAS"):
        posterior = quick_fit(tg.GPSSM(1), data.y, sampler=sampler, num_iterations=18)
    assert posterior.update_rate.mean() > 0.3
    # A rejected first sweep leaves x equal to y, which must not be taken for a lack of noise.
    assert posterior.history["likelihood.noise"].min() > 0.01


@pytest.mark.slow
def test_the_papers_nonlinear_system_is_learned_unaided():
    """One fit's error goes from 2.6 to 4.6 with its seed, or with torch's version."""
    system = systems.nonlinear()
    train, test, errors = system.simulate(200, 0), system.simulate(500, 1), []
    for seed in range(5):
        options = {"num_iterations": 60, "num_samples": 20, "seed": seed}
        posterior = quick_fit(systems.nonlinear_model(48), train.y, train.u, **options)
        errors.append(float(systems.transition_error(posterior, system, test)[0]))
    assert sorted(errors)[2] < 4


@pytest.mark.slow
def test_a_swinging_pendulum_is_learned_from_its_angle_alone():
    errors, bands = [], []
    for seed in range(2):
        rng, y, angle, speed = np.random.default_rng(seed), np.empty(1000), 0.0, 0.0
        u = 0.6 * rng.uniform(-1, 1, 125).repeat(8)
        for t in range(6000):
            y[t // 6] = angle if t % 6 == 0 else y[t // 6]
            speed += 0.05 * (u[t // 6] - 0.35 * speed - np.sin(angle))
            angle += 0.05 * speed
        y += 0.02 * rng.standard_normal(1000)
        model = tg.GPSSM(2, 1, inducing_points=40)
        posterior = quick_fit(model, y[:500], u[:500], num_iterations=40, num_samples=10)
        forecast = posterior.forecast(y[:500], u, num_samples=200)
        low, high = forecast.interval()
        errors.append((forecast.mean[:, 0].numpy() - y[500:]).std() / y[500:].std())
        bands.append(float((high - low).mean()))
    assert np.mean(errors) < 0.07 and max(bands) < 0.2, (errors, bands)


def rmse_of_f(posterior, unit=1.0, offset=0.0):
    x, u = 0.6 * randn(2, 200, 1, seed=5)
    truth = 0.5 * x + 0.5 * (2 * x).sin() + 0.6 * u
    return ((posterior(unit * x + offset, unit * u) - offset) / unit - truth).square().mean().sqrt()


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 300)])
@pytest.mark.parametrize("mean", [None, gpytorch.means.ConstantMean])
def test_any_units_give_as_good_a_fit(unit, offset, mean):
    y, u = wavy_record(120)
    model = tg.GPSSM(1, 1, mean=mean and mean(), inducing_points=20)
    posterior = quick_fit(model, unit * y + offset, unit * u, num_iterations=20)
    assert rmse_of_f(posterior, unit, offset) < 0.12


@pytest.mark.slow
def test_student_t_sees_through_outliers_that_spoil_a_gaussian():
    y, u = wavy_record(150)
    y[5::20] += 8 * randn(8, 1).sign()
    errors = [
        rmse_of_f(
            quick_fit(
                tg.GPSSM(1, 1, likelihood=kind(), inducing_points=20), y, u, num_iterations=30
            )
        )
        for kind in (tg.StudentTLikelihood, tg.GaussianLikelihood)
    ]
    assert errors[0] < min(0.15, errors[1] / 2)


@pytest.mark.slow
@pytest.mark.parametrize("observation", [None, "affine"])
def test_student_t_states_do_not_follow_outliers_of_a_precise_sensor(observation):
    time = torch.arange(200).double()
    signal = (time / 5).sin() + (time / 13).cos()
    y = signal + 0.03 * randn(200)
    y[7::20] += 10 * randn(10).sign()
    likelihood = tg.StudentTLikelihood(observation and tg.Affine(2, 1))
    model = tg.GPSSM(2, mean=tg.Affine(2, 2), likelihood=likelihood, inducing_points=10)
    x = quick_fit(model, y, num_iterations=10, num_samples=16).trajectories
    smoothed = likelihood.location(x, y.new_zeros(0)).mean(0)[:, 0]
    assert (smoothed - signal).abs().max() < 0.5


def test_poisson_counts_recover_their_rate():
    log_rate = 2 + (torch.arange(120).double() / 6).sin()
    counts = np.random.default_rng(0).poisson(log_rate.exp())
    model = tg.GPSSM(1, likelihood=tg.PoissonLikelihood(), inducing_points=10)
    posterior = quick_fit(model, counts, num_iterations=20, num_samples=20)
    assert (posterior.trajectories.mean(0)[:, 0] - log_rate).square().mean().sqrt() < 0.25
    low, high = posterior.filter(counts).one_step.interval(0.9)
    assert 0.85 <= np.mean((low[:, 0].numpy() <= counts) & (counts <= high[:, 0].numpy())) < 1


class Spring(nn.Module):
    def __init__(self, stiffness):
        super().__init__()
        self.stiffness = nn.Parameter(tensor(stiffness))

    def forward(self, z):
        position, speed, force = z.unbind(-1)
        return torch.stack(
            [position + 0.3 * speed, 0.8 * speed + 0.3 * (force - self.stiffness * position)], -1
        )


@pytest.mark.slow
def test_known_physics_has_its_parameter_learned_and_its_hidden_state_recovered():
    u, x = 2 * randn(150, 1), torch.zeros(150, 2, dtype=torch.float64)
    for t in range(149):
        x[t + 1] = Spring(1.0)(torch.cat([x[t], u[t]])).detach() + 0.03 * randn(2, seed=t + 1)
    model = tg.GPSSM(2, 1, mean=Spring(0.6), inducing_points=10)
    posterior = quick_fit(model, x[:, :1] + 0.05 * randn(150, 1, seed=999), u, num_iterations=40)
    assert np.corrcoef(posterior.trajectories.mean(0)[:, 1], x[:, 1])[0, 1] > 0.9
    assert model.mean.stiffness.item() == pytest.approx(1.0, abs=0.2)


def test_full_noises_and_the_initial_state_are_learned():
    shocks = randn(40, 8, 2) @ tensor([[1.0, 0.8], [0.0, 0.6]])
    shocks[:, 0] = tensor([5.0, -3.0]) + 0.5 * randn(40, 2, seed=1)
    likelihood = tg.GaussianLikelihood(output_dim=2, noise=0.01).requires_grad_(False)
    model = tg.GPSSM(
        2,
        # A free kernel with a short lengthscale could not be told from Q on these white data.
        kernel=scaled_rbf(1e-4).requires_grad_(False),
        likelihood=likelihood,
        full_process_noise=True,
        learn_initial_state=True,
        inducing_points=5,
    )
    quick_fit(model, list(shocks), num_iterations=15)
    values = model.hyperparameters()
    torch.testing.assert_close(
        values["process_noise"], tensor([[1, 0.8], [0.8, 1]]), atol=0.2, rtol=0
    )
    torch.testing.assert_close(values["initial_mean"], tensor([5.0, -3.0]), atol=0.25, rtol=0)
    torch.testing.assert_close(values["initial_variance"], tensor([0.25, 0.25]), atol=0.15, rtol=0)


class DeepKernel(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.network, self.top = nn.Sequential(nn.Linear(2, 4), nn.Tanh()), kernels.RBFKernel()

    def forward(self, x1, x2, **options):
        return self.top(self.network(x1), self.network(x2), **options)


class NeuralLikelihood(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))

    def forward(self, x, u):
        return torch.distributions.Normal(x, self.log_scale(x).exp())


@pytest.mark.parametrize("part", ["mean", "kernel", "likelihood"])
@pytest.mark.slow
def test_neural_parts_train(part):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mean = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
        module = {"mean": mean, "kernel": DeepKernel(), "likelihood": NeuralLikelihood()}[part]
    model = tg.GPSSM(1, 1, inducing_points=15, **{part: module})
    before = [parameter.clone() for parameter in module.parameters()]
    posterior = quick_fit(model, *wavy_record(120), num_iterations=50)
    assert not any(map(torch.equal, before, module.parameters()))
    assert rmse_of_f(posterior) < 0.2


def test_added_experiments_improve_a_fit_without_restarting_it():
    learner = tg.PSAEM(tg.GPSSM(1, 1, inducing_points=20), *wavy_record(15), burn_in=5)
    for _ in range(10):
        learner.step()
    before = learner.posterior(10)
    states = learner.trajectory
    values = learner.model.hyperparameters()
    error = rmse_of_f(before)
    learner.add_experiments(*wavy_record(150, seed=1))
    assert torch.equal(learner.trajectory[:15], states)
    assert all(
        torch.equal(value, values[name]) for name, value in learner.model.hyperparameters().items()
    )
    for _ in range(20):
        learner.step()
    after = learner.posterior(10)
    assert after.lengths == (15, 150) and len(after.history["process_noise"]) == 30
    assert rmse_of_f(after) < min(0.12, error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chain is stuck")
@pytest.mark.parametrize("inducing", [None, 10], ids=["exact", "sparse"])
@pytest.mark.parametrize(
    "case", ["constant", "constant input", "noise-free", "flat", "outlier", "wide"]
)
def test_hard_records_give_a_finite_sensible_fit(case, inducing):
    y, u = wavy_record(50)
    likelihood = None
    if case == "constant":
        y = 0 * y + 3
    elif case == "constant input":
        u = torch.cat([u, 0 * u + 2], dim=1)
    elif case == "noise-free":
        y = 0.7 * u.roll(1, 0)
    elif case == "flat":
        y[10:40], u[10:40] = 0, 0
    elif case == "outlier":
        y[20] = 100 * y.std()
    else:
        y = y @ randn(1, 40) + 0.1 * randn(50, 40, seed=2)
        likelihood = tg.GaussianLikelihood(tg.Affine(2, 40), 40)
    posterior = quick_fit(
        tg.GPSSM(1, u.shape[1], likelihood=likelihood, inducing_points=inducing),
        y,
        u,
        num_iterations=20,
    )
    one_step = posterior.filter(y, u, method="gaussian").one_step
    assert one_step.log_prob(y).isfinite().all()
    assert (one_step.mean - y).abs().median() <= 0.5 * y.std() + 1e-3
