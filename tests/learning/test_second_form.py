"""A fit whose sampled paths cannot simulate its training record tries a second form."""

import copy
import pickle

import pytest
import torch
from examples import quick_fit, randn, same_state, wavy_record
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.signal import lfilter

import torchgpssm as tg
from torchgpssm.diagnostics.free_runs import FreeRun, free_run
from torchgpssm.learning import runs
from torchgpssm.posterior.members import member_of

Y, U = wavy_record(50)


def default_model(**parts):
    return tg.GPSSM(1, 1, inducing_points=8, **parts)


@pytest.fixture
def errors(monkeypatch):
    """The simulation errors that the first form and the second are given, in short fits."""
    given = {False: 2.5, True: 0.5}
    monkeypatch.setattr(runs, "_FEWEST_CHECKED", 5)
    monkeypatch.setattr(runs, "CLEAR_GAIN", torch.inf)
    monkeypatch.setattr(
        runs, "free_run", lambda member: FreeRun(given[type(member.model.mean) is tg.Affine], 0.0)
    )
    return given


def fitted(model=None, **options):
    return quick_fit(model or default_model(), Y, U, **{"num_iterations": 8, **options})


def test_the_better_form_goes_into_the_users_model_and_survives_every_copy(errors, tmp_path):
    model, path = default_model(), tmp_path / "fit.pt"
    posterior = fitted(model)
    assert posterior.model is model and type(model.mean) is tg.Affine
    assert model.kernel.outputscale < 1.1 * posterior.trajectories.var()
    posterior.save(path)
    refilled = fitted(num_iterations=1)
    plain = copy.deepcopy(refilled)
    refilled.load_state_dict(posterior.state_dict())
    copies = [tg.load(path), tg.load(path, default_model()), pickle.loads(pickle.dumps(posterior))]
    for own in (refilled, *copies):
        torch.testing.assert_close(own(Y, U), posterior(Y, U))
    refilled.load_state_dict(plain.state_dict())
    torch.testing.assert_close(refilled(Y, U), plain(Y, U))


def test_the_first_form_stays_if_it_is_better_and_paths_that_leave_the_data_are_named(errors):
    errors.update({False: 9.0, True: 20.0})
    with pytest.warns(tg.GPSSMWarning, match="leave the data.* by 9 of"):
        tried = fitted()
    errors[False] = 1.0
    assert same_state(tried, fitted())


def test_a_users_own_model_is_never_changed(errors):
    frozen = default_model()
    frozen.kernel.base_kernel.requires_grad_(False)
    own = [default_model(kernel=ScaleKernel(MaternKernel())), default_model()]
    own[1].mean = tg.Affine(2, 1).requires_grad_(False)
    for model in (frozen, *own):
        mean = model.mean
        assert fitted(model).model.mean is mean


@pytest.mark.parametrize("stop", [4, 11], ids=["in the first form", "in the second"])
def test_a_checkpoint_resumes_to_the_same_bits(stop, errors, tmp_path, monkeypatch):
    whole, step, steps, path = fitted(), tg.PSAEM.step, [], tmp_path / "run.pt"

    def interrupted(self):
        steps.append(None)
        if len(steps) == stop:
            raise KeyboardInterrupt
        step(self)

    with monkeypatch.context() as patch, pytest.raises(tg.Interrupted):
        patch.setattr(tg.PSAEM, "step", interrupted)
        fitted(checkpoint=path)
    model = default_model()
    assert same_state(fitted(model, checkpoint=path), whole)
    assert same_state(fitted(model, checkpoint=path), whole)


def test_the_simulation_error_tells_a_stable_model_from_an_unstable_one():
    def error(pole):
        model = default_model(mean=lambda z: pole * z[:, :1] + 0.6 * z[:, 1:], process_noise=0.05)
        model.kernel.outputscale = 1e-6
        return free_run(member_of(tg.smooth(model, Y, U, num_samples=2, burn_in=1))).error

    assert error(0.7) < 1 and error(1.2) > 100


def test_paths_that_scatter_between_the_training_inputs_make_a_run_poor():
    def run(lengthscale):
        u = (torch.arange(60) // 15 % 2).double()[:, None]
        model = default_model(process_noise=1e-4, likelihood=tg.GaussianLikelihood(noise=1e-4))
        model.kernel.base_kernel.lengthscale = torch.tensor([30.0, lengthscale])
        model.kernel.outputscale = 25.0
        y = torch.tensor(lfilter([0, 0.5], [1, -0.5], u, axis=0)) + 0.01 * randn(60, 1)
        return free_run(member_of(tg.smooth(model, y, u, num_samples=2, burn_in=5)))

    assert not run(100.0).is_poor
    assert run(0.1).is_poor and "between those of training" in run(0.1).warnings[0]
