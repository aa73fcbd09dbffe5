"""What torch and GPyTorch users count on: derivatives, fresh results, kernels, files, threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from examples import generator, quick_fit, randn, tensor, wavy_record
from gpytorch import constraints, priors
from gpytorch import kernels as k
from scipy import stats

import torchgpssm as tg
from torchgpssm.model.base import gp_of
from torchgpssm.model.observation import draw_outputs

Y, U = wavy_record(30)
X, NOW = Y[:3], U[:3]


def model(**options):
    return tg.GPSSM(1, 1, **{"inducing_points": 8, **options})


@pytest.mark.parametrize("points", [None, randn(5, 2)], ids=["exact", "sparse"])
def test_log_prob_has_two_right_derivatives_in_the_states_and_the_data(points):
    own = model(inducing_points=points, process_noise=0.3, input_delay=1)
    gap = torch.tensor([0, torch.nan, 0, 0, 0])[:, None]
    given = [part[:5].clone().requires_grad_() for part in (0.9 * Y, Y, U)]
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x, y, u: own.log_prob(x, y + gap, u), given, fast_mode=True)


def test_the_loss_is_differentiable_in_fresh_values_and_keeps_its_own():
    learner = tg.PSAEM(model(input_delay=2), [Y[:20], Y[20:]], [U[:20], U[20:]])
    learner.step()
    before, given = learner.loss(), [part.clone().requires_grad_() for part in (Y, U)]
    assert learner.loss(Y, U) == before != learner.loss(u=2 * U)
    assert (
        torch.autograd.gradcheck(learner.loss, given, fast_mode=True) and learner.loss() == before
    )
    with pytest.raises(ValueError, match="same rows"):
        learner.loss(u=U[1:])


def test_a_network_in_front_of_u_trains_with_the_model():
    (y, u), distraction = wavy_record(120), randn(120, 1, seed=7)
    raw, mixer = torch.cat([u, distraction], 1), torch.nn.Linear(2, 1, bias=False).double()
    torch.nn.init.constant_(mixer.weight, 0.7)
    with pytest.warns(tg.GPSSMWarning, match="u requires a gradient"):
        learner = tg.PSAEM(own := model(inducing_points=15), y, mixer(raw))
    optimiser = torch.optim.Adam([*mixer.parameters(), *own.parameters()], 0.04)
    for _ in range(40):
        learner.step(maximize=False, u=mixer(raw))
        optimiser.zero_grad()
        learner.loss(u=mixer(raw)).backward()
        optimiser.step()
    assert mixer.weight[0, 1].abs() < 0.15 * mixer.weight[0, 0]


def test_an_interval_has_right_derivatives_and_cuts_none(fitted):
    def edge(x):
        prediction = fitted[0].transition(x, NOW)
        with torch.no_grad():
            prediction.interval()
        return prediction.mean + prediction.variance + prediction.interval()[1]

    x = randn(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(edge, x, eps=1e-4, atol=1e-3, fast_mode=True)
    assert torch.autograd.gradgradcheck(edge, x, eps=1e-4, atol=1e-3, fast_mode=True)


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor, self.table = 0.1, {"offset": torch.zeros(1)}

    def forward(self, z):
        return self.factor * z[:, :1] + self.table["offset"]


def test_predictions_follow_every_kind_of_change():
    outside = {"slope": 0.0}
    first = quick_fit(model(mean=Gain(), kernel=k.MaternKernel()), Y, U)
    second = quick_fit(model(mean=lambda z: outside["slope"] * z[:, :1]), Y, U)
    changes = [
        (first, lambda m: setattr(m.mean, "factor", 0.5)),
        (first, lambda m: m.mean.table["offset"].add_(1)),
        (first, lambda m: setattr(m.kernel, "nu", 0.5)),
        (first, lambda m: m.kernel.raw_lengthscale.data.add_(1)),
        (first, lambda m: setattr(m, "kernel", k.RBFKernel().double())),
        (first, lambda m: setattr(m.likelihood, "function", lambda x, u: 2 * x)),
        (first, lambda m: setattr(m, "input_delay", 1)),
        (second, lambda m: outside.update(slope=1.0)),
        (second, lambda m: setattr(m, "mean", lambda z: z[:, 1:])),
    ]
    for posterior, change in changes:
        before = posterior.simulate(NOW)
        change(posterior.model)
        assert not torch.equal(posterior.simulate(NOW), before)
        assert torch.equal(posterior.simulate(NOW), copy.deepcopy(posterior).simulate(NOW))


def with_dims(kernel, dims):
    kernel.active_dims = torch.tensor(dims)
    return kernel


KERNELS = {
    "scalar": lambda: k.RBFKernel(active_dims=2),
    "scalar in a product": lambda: k.MaternKernel(active_dims=0) * k.LinearKernel(active_dims=2),
    "on the scale": lambda: k.ScaleKernel(k.RBFKernel(ard_num_dims=2), active_dims=[0, 2]),
    "on both": lambda: k.ScaleKernel(k.RBFKernel(active_dims=[1]), active_dims=[0, 2]),
    "over a sum": lambda: k.ScaleKernel(
        k.RBFKernel(active_dims=[1]) + k.PeriodicKernel(active_dims=0), active_dims=(2, 0)
    ),
    "on a sum": lambda: with_dims(k.RBFKernel(ard_num_dims=2) + k.LinearKernel(), [2, 1]),
    "within tasks": lambda: k.MultitaskKernel(k.RBFKernel(active_dims=[1]), 2),
    "on tasks": lambda: k.MultitaskKernel(k.RBFKernel(ard_num_dims=2), 2, active_dims=[0, 2]),
    "within LCM": lambda: k.LCMKernel([k.RBFKernel(active_dims=[1]), k.MaternKernel()], 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_active_dims_mean_what_they_do_in_gpytorch(name, tmp_path):
    posterior = quick_fit(tg.GPSSM(2, 1, kernel=KERNELS[name](), inducing_points=6), Y, U)
    z = randn(5, 3)
    expected = posterior.model.kernel(z).to_dense()
    torch.testing.assert_close(gp_of(posterior.model).cross(z, z)[0], expected)
    on_torch = copy.deepcopy(posterior)
    on_torch.model.backend = "torch"
    torch.testing.assert_close(on_torch.simulate(NOW), posterior.simulate(NOW), atol=1e-4, rtol=0)
    posterior.save(tmp_path / "fit.pt")
    loaded = tg.load(tmp_path / "fit.pt", copy.deepcopy(posterior.model))
    assert torch.equal(loaded.simulate(NOW), posterior.simulate(NOW))


def test_bounds_that_no_transform_enforces_are_kept():
    bounds = constraints.Interval(0.1, 1.0, transform=None, initial_value=0.5)
    base = k.RBFKernel(ard_num_dims=2, lengthscale_constraint=bounds)
    posterior = quick_fit(model(kernel=k.ScaleKernel(base)), Y, U, num_iterations=8)
    history = posterior.history["kernel.base_kernel.lengthscale"]
    assert history.min() >= 0.1 and history.max() == 1


def test_a_moving_grid_gives_way_to_its_base_kernel_or_is_refused():
    with pytest.warns(tg.GPSSMWarning, match="base kernel"):
        own = model(kernel=k.GridInterpolationKernel(k.RBFKernel(), 30, num_dims=2))
    posterior = quick_fit(own, Y, U)
    torch.testing.assert_close(posterior(torch.cat([X, X + 300]), U[:6])[:3], posterior(X, NOW))
    with pytest.raises(ValueError, match="grid_bounds"):
        model(kernel=k.GridInterpolationKernel(k.MaternKernel(), 30, num_dims=2))


def test_far_from_the_data_f_returns_to_its_mean_in_float32_too():
    posterior = quick_fit(model(), Y + 50, U).float()
    assert posterior(X + 1e7, NOW).tolist() == [[posterior.model.mean.level.item()]] * 3
    assert posterior.model.mean.level.item() == pytest.approx(50 + Y.mean().item(), abs=0.1)


def squared_prior():
    kernel = k.RBFKernel()
    kernel.register_prior(
        "lengthscale_prior", priors.GammaPrior(2.0, 1.0), lambda m: m.lengthscale**2
    )
    return kernel


UNUSUAL = {
    "a prior's transform": lambda: k.RBFKernel(
        lengthscale_prior=priors.NormalPrior(0.0, 1.0, transform=torch.log)
    ),
    "a prior's closure": squared_prior,
    "another softplus": lambda: k.RBFKernel(
        lengthscale_constraint=constraints.Positive(torch.nn.Softplus(beta=3))
    ),
    "a prior on tasks": lambda: k.LCMKernel(
        [k.RBFKernel()],
        2,
        task_covar_prior=priors.LKJCovariancePrior(2, 1.0, priors.GammaPrior(2.0, 1.0)),
    ),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_what_a_file_cannot_rebuild_asks_for_the_model(name, tmp_path):
    def build():
        return tg.GPSSM(2, 1, kernel=UNUSUAL[name](), inducing_points=6)

    posterior, path = quick_fit(build(), Y, U, num_iterations=1), tmp_path / "fit.pt"
    posterior.save(path)
    with pytest.raises(ValueError, match="model=model"):
        tg.load(path)
    assert torch.equal(tg.load(path, build()).simulate(NOW), posterior.simulate(NOW))


@pytest.mark.parametrize("prefix", ["_transformed_", "_buffered_", None])
def test_a_file_from_another_gpytorch_loads_and_pickles(prefix, tmp_path):
    kernel = k.RBFKernel(lengthscale_prior=priors.LogNormalPrior(1.0, 2.0)) + k.LinearKernel(
        ard_num_dims=2
    )
    posterior, path = quick_fit(model(kernel=kernel), Y, U), tmp_path / "fit.pt"
    posterior.save(path)
    contents = torch.load(path)
    saved = contents["members"][0]["model"]
    saved["structure"]["arguments"]["kernel"]["arguments"]["*"][1]["arguments"]["ard_num_dims"] = (
        None
    )
    for name in [name for name in saved["state"] if "lengthscale_prior._" in name]:
        value, (owner, field) = saved["state"].pop(name), name.rsplit(".", 1)
        saved["state"] |= {f"{owner}.{prefix}{field.split('_')[-1]}": value} if prefix else {}
    torch.save(contents, path)
    loaded = pickle.loads(pickle.dumps(tg.load(path)))
    losses = (tg.PSAEM(p.model, Y, U, initial_trajectory=Y).loss() for p in (posterior, loaded))
    assert torch.equal(*losses)


def test_an_interruption_pickles_with_its_learner():
    learner = tg.PSAEM(model(), Y, U)
    twin = pickle.loads(pickle.dumps(tg.Interrupted(learner))).learner
    for own in (learner, twin):
        own.step()
    assert torch.equal(learner.trajectory, twin.trajectory)


def test_a_failed_load_changes_nothing():
    state = tg.PSAEM(model(), Y, U, seed=None).state_dict()
    learner = tg.PSAEM(model(), Y, U, seed=None)
    before = copy.deepcopy(learner.model.state_dict()), learner.trajectory
    with pytest.raises(TypeError):
        learner.load_state_dict(state | {"q": {"unknown": 1}})
    torch.testing.assert_close(
        (learner.model.state_dict(), learner.trajectory), before, atol=0, rtol=0
    )


class Laplace(torch.nn.Module):
    def forward(self, x, u):
        return torch.distributions.Laplace(x, 1.0)


@pytest.mark.parametrize("likelihood", [tg.GaussianLikelihood, tg.StudentTLikelihood, Laplace])
def test_threads_share_neither_seeds_nor_settings(likelihood):
    own = model(kernel=k.PeriodicKernel(), likelihood=likelihood(), inducing_points=randn(4, 2))
    before = torch.get_rng_state(), gpytorch.settings.lazily_evaluate_kernels.on()

    def draw(_):
        return own.sample(U[:2], num_samples=5000)[1]

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(draw, range(40))
    assert all(map(first.equal, others)) and torch.get_rng_state().equal(before[0])
    assert gpytorch.settings.lazily_evaluate_kernels.on() == before[1]


def test_student_t_draws_have_its_distribution():
    student = tg.StudentTLikelihood(noise=4.0, degrees_of_freedom=3.0)(tensor([[1.0]]), U[:1])
    draws = draw_outputs(student, generator(), 20_000).detach().flatten()
    right, wrong = (stats.kstest(draws, stats.t(df, 1, 2).cdf).pvalue for df in (3, 5))
    assert right > 0.01 > wrong
