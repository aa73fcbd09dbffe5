"""What only the interpreter can show: races, stray addresses, launches and mixed devices."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from pretend import DEVICE, is_there, pretend_cuda
from triton_support.problems import WORK, filtered, problem, simulated

from torchgpssm.backends.triton.first_use import FIRST_USES
from torchgpssm.compiled import tape as op
from torchgpssm.tracing.graph import INPUT, Graph, picked, to_tape

triton = pytest.importorskip("triton")
if torch.cuda.is_available():
    pytest.skip("the interpreter is off where there is a GPU", allow_module_level=True)

import triton.language as tl  # noqa: E402
from triton_support.watch import watching  # noqa: E402

from torchgpssm.backends.triton import launching  # noqa: E402
from torchgpssm.backends.triton.source import function_of  # noqa: E402
from torchgpssm.backends.triton.tiles import load_row, store_row  # noqa: E402


@pytest.fixture(autouse=True)
def trusted(monkeypatch):
    monkeypatch.setattr(FIRST_USES, "fault", lambda *arguments: None)


def run(kernel, removed_barrier=None):
    given = problem("no input", lengths=(4,), points=3, chains=1)
    given.model.backend = "triton"
    with watching(removed_barrier) as watch:
        WORK[kernel](given)
    return watch


@pytest.mark.parametrize("kernel", WORK)
@pytest.mark.slow
def test_the_watch_misses_every_barrier_that_is_removed(kernel):
    barriers = run(kernel).barriers
    assert len(barriers) >= 4
    for barrier in barriers:
        with pytest.raises(Exception, match="a race within a program"):
            run(kernel, barrier)


class Table(NamedTuple):
    values: torch.Tensor
    out: torch.Tensor


class Rule(NamedTuple):
    function: object
    shift: int


@triton.jit
def on_rows(table, rule: tl.constexpr):
    row = tl.arange(0, 8) + rule.shift
    store_row(table.out, row, rule.function(load_row(table.values, row, 4), None), None)


def run_tape(tape, values, programs=1, shift=0):
    table, rule = Table(values, values.new_empty(8, 1)), Rule(function_of(tape, 4, 0), shift)
    with watching():
        launching.launch(on_rows, programs, table, forms={"rule": rule})
    return table.out


def gathering_tape():
    graph = Graph()
    index, *entries = (graph.node(INPUT, (), i) for i in range(4))
    return to_tape([picked(entries, index)], 4, 0)


def test_a_tape_may_index_its_inputs():
    tape, values = gathering_tape(), torch.arange(32.0).double().view(8, 4)
    values[:, 0] = torch.tensor([0, 1, 2, 3, -1, -3, -4, torch.nan])
    assert op.GATHER in tape.code[:, 0]
    np.testing.assert_array_equal(run_tape(tape, values), op.evaluate(tape, values.numpy()))


@pytest.mark.parametrize(
    ("fault", "message"), [({"shift": 1}, "a stray address"), ({"programs": 2}, "between programs")]
)
def test_the_watch_catches_planted_faults(fault, message):
    with pytest.raises(Exception, match=message):
        run_tape(gathering_tape(), torch.zeros(8, 4).double(), **fault)


@pytest.mark.parametrize("name", ["own mean", "no input"])
def test_the_code_around_the_kernels_mixes_no_devices(name, monkeypatch):
    with watching() as watch, pretend_cuda() as log:
        watched = launching.run

        def checked(kernel, programs, arguments, options):
            tensors = [value for part in arguments for value in part if torch.is_tensor(value)]
            assert all(map(is_there, tensors))
            watched(kernel, programs, arguments, options)

        with monkeypatch.context() as patch:
            patch.setattr(launching, "run", checked)
            for work in WORK.values():
                work(problem(name, DEVICE, lengths=(3,), chains=1))
    assert not log.faults and set(WORK) <= set(watch.launches)


@pytest.mark.parametrize("work", [filtered, simulated])
def test_both_back_ends_ask_a_gpu_for_draws_of_the_same_shapes(work, monkeypatch):
    """A GPU's generator gives other numbers for other shapes, unlike the CPU's."""
    shapes, randn = {}, torch.randn

    def noted(shape, **options):
        if options.get("dtype") == torch.float32:
            shapes.setdefault(given.model.backend, []).append(shape)
        return randn(shape, **options)

    with watching(), pretend_cuda(memory=2**16):
        given = problem("paper", DEVICE, lengths=(15,), points=2, chains=1)
        monkeypatch.setattr(torch, "randn", noted)
        for given.model.backend in ("torch", "triton"):
            work(given)
    assert shapes["torch"] == shapes["triton"] and 1 < len(shapes["torch"]) < 10
