"""Each sampler leaves the brute-force posterior of a five-step problem where it is.

Many chains start from that posterior and take a few sweeps. Their moments must not have moved, and
the chains themselves must have. The same check is shown to reject samplers with planted faults.
"""

import inspect

import pytest
from invariance import CASES, CHAINS, LIMIT, user_mean, worst_z_score
from numba.core.caching import NullCache

import torchgpssm as tg
from torchgpssm.backends.torch import blocks as torch_blocks
from torchgpssm.backends.torch.marginal import Histories
from torchgpssm.compiled import jit, sweep
from torchgpssm.linalg import half_log_det
from torchgpssm.samplers import block_pgas
from torchgpssm.smc import proposals
from torchgpssm.tracing.trace import example_rows, trace

SAMPLERS = {
    "PGAS": tg.PGAS(3),
    # A stand-in this poor leaves the exact prior's Metropolis test real work to do.
    "BlockPGAS": tg.BlockPGAS(4, block_length=3, inducing_points=4),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("sparse", [False, True], ids=["exact", "sparse"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_sampler_leaves_the_posterior_invariant(sampler, case, sparse, backend):
    assert worst_z_score(SAMPLERS[sampler], case, sparse, backend) < LIMIT


@pytest.mark.slow
def test_one_block_longer_than_the_record_is_invariant_too(backend):
    assert worst_z_score(tg.BlockPGAS(4, block_length=16), "direct", True, backend) < LIMIT


@pytest.mark.slow
def test_a_compiled_sweep_that_ignores_its_closing_state_is_rejected(monkeypatch):
    right = "last = pick(future, count, blocks.uniforms[t - 1, chain, block, 0])"
    source, names = inspect.getsource(sweep.advance.function), dict(vars(sweep))
    assert source.count(right) == 1
    exec(
        source.replace(right, "last = int(count * blocks.uniforms[t - 1, chain, block, 0])"), names
    )
    monkeypatch.setattr(jit, "Cache", lambda function: NullCache())
    monkeypatch.setattr(sweep, "advance", names["advance"])
    assert worst_z_score(SAMPLERS["BlockPGAS"], "direct", True, "compiled") > 2 * LIMIT


@pytest.mark.parametrize("sparse", [False, True], ids=["exact", "sparse"])
@pytest.mark.slow
def test_ancestor_weights_that_look_one_step_ahead_are_rejected(monkeypatch, sparse):
    def one_step_only(self, reference):
        if reference is None:
            return self.points.new_zeros(self.chains, self.particles)
        total = -half_log_det(self.root) - 0.5 * self._innovation(reference).square().sum((-2, -1))
        return total.sum(-1).view(self.chains, -1)

    monkeypatch.setattr(Histories, "log_future", one_step_only)
    assert worst_z_score(SAMPLERS["PGAS"], "direct", sparse) > 2 * LIMIT


def test_a_tape_of_a_slightly_wrong_mean_is_rejected(monkeypatch):
    def trace_wrongly(gp):
        return trace(lambda z: 0.7 * user_mean(z), example_rows(2, gp.noise))

    monkeypatch.setattr("torchgpssm.backends.numba.transition.trace_mean", trace_wrongly)
    assert worst_z_score(SAMPLERS["BlockPGAS"], "own mean", True, "compiled") > 2 * LIMIT


def test_blocks_that_ignore_their_closing_state_are_rejected(monkeypatch):
    pick = torch_blocks.pick
    monkeypatch.setattr(torch_blocks, "pick", lambda weights, uniforms: pick(0 * weights, uniforms))
    assert worst_z_score(SAMPLERS["BlockPGAS"], "direct", True) > 2 * LIMIT


@pytest.mark.slow
def test_a_stand_in_without_its_metropolis_test_is_rejected(monkeypatch):
    monkeypatch.setattr(block_pgas, "_log_ratio", lambda *parts: parts[-1].new_zeros(2, CHAINS))
    assert worst_z_score(SAMPLERS["BlockPGAS"], "direct", False) > 2 * LIMIT


@pytest.mark.slow
def test_an_adapted_proposal_without_its_look_ahead_is_rejected(monkeypatch):
    monkeypatch.setattr(
        proposals.FullyAdapted, "look_ahead", lambda self, t, step: 0 * step.mean[..., 0]
    )
    assert worst_z_score(SAMPLERS["PGAS"], "coupled", False) > 2 * LIMIT
