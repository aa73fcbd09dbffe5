"""Calls that go through `torch.compile` as one graph, and agree with the eager result."""

from functools import partial

import pytest
import torch

import torchgpssm as tg
from torchgpssm import systems
from torchgpssm.backends.torch import blocks as torch_blocks

whole = partial(torch.compile, fullgraph=True, backend="aot_eager")
close = partial(torch.testing.assert_close, rtol=1e-6, atol=1e-8)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def smoothed(backend="auto", **options):
    _, y, u = systems.linear().simulate(30)
    model = tg.GPSSM(2, 1, backend=backend, **{"inducing_points": 8} | options)
    return tg.smooth(model, y, u, num_samples=5, burn_in=1).eval(), y, u


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_the_mean_of_f_compiles_and_never_answers_for_an_earlier_model(backend):
    posterior, y, u = smoothed(backend)
    x, compiled = torch.cat([y, -y], 1), whole(posterior)
    close(compiled(x, u), before := posterior(x, u))
    posterior.model.kernel.outputscale = 0.01
    with pytest.raises(RuntimeError, match=r"\.eval\(\)"):
        compiled(x, u)
    posterior.eval()
    close(compiled(x, u), posterior(x, u))
    assert not torch.allclose(posterior(x, u), before)


@pytest.mark.parametrize(("backend", "paths"), [("torch", 3), ("compiled", 7)])
@pytest.mark.slow
def test_a_rollout_compiles_with_its_gradient_for_any_seed(backend, paths):
    posterior, _, u = smoothed(backend)
    x, u, compiled = torch.zeros(2).double(), u[:2].requires_grad_(), whole(posterior.rollout)
    for seed in range(3):
        found, right = (
            f(x, u, num_samples=paths, seed=seed) for f in (compiled, posterior.rollout)
        )
        close(found, right)
        close(*(torch.autograd.grad(value.square().sum(), u) for value in (found, right)))
    with pytest.raises(RuntimeError, match="x0 is not finite"):
        compiled(x / 0, u, num_samples=paths, seed=2)


@pytest.mark.parametrize("kind", ["module", "function"])
@pytest.mark.slow
def test_a_rollout_under_a_policy_compiles(kind):
    posterior = smoothed()[0]
    policy = torch.nn.Linear(2, 1) if kind == "module" else lambda x: -x[:, :1].tanh()
    given = {"x0": torch.ones(2), "policy": policy, "steps": 2, "num_samples": 5}
    close(whole(posterior.rollout)(**given), posterior.rollout(**given))


@pytest.mark.slow
@pytest.mark.parametrize("points", [8, None])
def test_log_prob_compiles_with_its_gradient_and_missing_values(points):
    posterior, y, u = smoothed(inducing_points=points, input_delay=1)
    model, x, y[3] = posterior.model, posterior.trajectories[0], torch.nan
    found, right = whole(model.log_prob)(x, y, u), model.log_prob(x, y, u)
    close(found, right)
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    close(*(torch.autograd.grad(value, learned) for value in (found, right)))


@pytest.mark.slow
@pytest.mark.parametrize("curved", [False, True])
def test_the_time_loop_of_a_block_sweep_compiles(monkeypatch, curved):
    likelihood = tg.GaussianLikelihood((lambda x, u: x[..., :1].sin()) if curved else None)
    posterior, y, u = smoothed("torch", likelihood=likelihood)
    draw = partial(tg.smooth, posterior.model, y, u, num_samples=1, burn_in=0)
    draw = partial(draw, sampler=tg.BlockPGAS(block_length=3), initial_trajectory=y.repeat(1, 2))
    right = draw().trajectories
    monkeypatch.setattr(torch_blocks, "_sweep_piece", whole(torch_blocks._sweep_piece))
    close(draw().trajectories, right)
    assert not torch.equal(right[0], y.repeat(1, 2))
