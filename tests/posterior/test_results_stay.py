"""A later fit leaves an earlier result alone, though it learns in place."""

import copy
import gc
import weakref

import numpy as np
import pytest
import saved_models
import torch
from examples import quick_fit, wavy_record
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.signal import lfilter
from torch.distributions import LogNormal

import torchgpssm as tg

Y, U = wavy_record(30)


def sparse(**options):
    return tg.GPSSM(1, 1, inducing_points=6, **options)


def lag(gain):
    u, noise = np.random.default_rng(0).normal(size=(2, 60))
    keep = np.exp(-1 / 3)
    return lfilter([0, gain * (1 - keep)], [1, -keep], u + 0.1 * noise[::-1]) + 0.02 * noise, u


@pytest.mark.filterwarnings("ignore:At a bound")
def test_each_fit_of_a_physical_model_keeps_its_own_estimates():
    model = saved_models.physics(False)
    posteriors = [tg.fit(model, *lag(gain), time=1.0, progress=False) for gain in (1, 2, 3)]
    gains = [own.estimates["gain"].value for own in posteriors]
    assert gains == pytest.approx([1, 2, 3], rel=0.1)
    assert posteriors[-1].model is model and model.hyperparameters()["gain"] == gains[-1]


@pytest.mark.parametrize("later", ["fit", "shared kernel", "step", "experiments", "load"])
def test_whatever_the_library_does_to_a_model_later_leaves_its_posterior_alone(later, tmp_path):
    kernel = ScaleKernel(RBFKernel())
    learner = tg.PSAEM(model := sparse(kernel=kernel), Y, U)
    first = learner.posterior(2)
    before, lengthscale = first(Y, U), kernel.base_kernel.lengthscale.item()
    if later == "step":
        learner.step()
    elif later == "experiments":
        learner.add_experiments(3 * Y, U)
    elif later == "load":
        quick_fit(copy.deepcopy(model), 9 - 3 * Y, U).save(tmp_path / "other.pt")
        tg.load(tmp_path / "other.pt", model)
    else:
        quick_fit(model if later == "fit" else sparse(kernel=kernel), 9 - 3 * Y, U)
    assert torch.equal(first(Y, U), before)
    assert later == "experiments" or kernel.base_kernel.lengthscale.item() != lengthscale


def test_a_copy_of_a_posterior_stays_too_and_none_is_kept_alive():
    first = copy.deepcopy(quick_fit(sparse(), Y, U))
    before, gone = first(Y, U), weakref.ref(quick_fit(first.model, 9 - 3 * Y, U))
    gc.collect()
    assert torch.equal(first(Y, U), before) and gone() is None


def test_a_posterior_follows_the_users_own_optimiser():
    learner = tg.PSAEM(model := sparse(), Y, U)
    posterior, optimiser = learner.posterior(2), torch.optim.SGD(model.parameters(), lr=0.01)
    before = posterior(Y, U)
    learner.step(maximize=False)
    learner.loss().backward()
    optimiser.step()
    assert posterior.model is model and not torch.equal(posterior(Y, U), before)


@pytest.mark.filterwarnings("ignore:At a bound")
def test_a_file_notices_another_prior_and_a_pool_another_kind_of_time(tmp_path):
    physical = tg.fit(saved_models.physics(False), *lag(1), time=1.0, progress=False)
    physical.save(tmp_path / "fit.pt")
    for prior in (None, LogNormal(1.0, 0.1)):
        other = saved_models.physics(False)
        other.quantities["tau"] = tg.Positive(3.0, prior)
        with pytest.raises(ValueError, match="prior of tau"):
            tg.load(tmp_path / "fit.pt", other)
    pool = quick_fit(sparse(), Y, U)
    pool.others.append(physical)
    with pytest.raises(ValueError, match="both a Physics"):
        pool.forecast(None, U)
