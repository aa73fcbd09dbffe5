"""Ctrl-C at any moment leaves the model as it was, or the fit resumable."""

import copy

import numpy as np
import pytest
import torch
from examples import quick_fit, same_state, wavy_record
from mechanisms import cooling, cooling_record, fit
from torch.overrides import TorchFunctionMode

import torchgpssm as tg


class CtrlC(TorchFunctionMode):
    """Pressed once, at that torch call."""

    def __init__(self, at=None):
        super().__init__()
        self.at, self.calls = at, 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return func(*args, **(kwargs or {}))


def moments_in(work, count):
    work()  # The first call fills caches, and so makes more calls.
    with CtrlC() as counter:
        work()
    return np.linspace(0.02, 0.98, count) * counter.calls // 1


@pytest.mark.slow
def test_the_same_call_after_ctrl_c_gives_the_unbroken_result(tmp_path):
    def run(model, name):
        return quick_fit(
            model, *wavy_record(40), num_iterations=3, checkpoint=name and tmp_path / name
        )

    def new():
        return tg.GPSSM(1, 1, inducing_points=8)

    whole, kinds = run(new(), None), set()
    for at in moments_in(lambda: run(new(), None), 12):
        model = new()
        with pytest.raises(KeyboardInterrupt) as caught, CtrlC(at):
            run(model, f"{at}.pt")
        kinds.add(caught.type)
        assert caught.type is tg.Interrupted or same_state(model, new())
        assert same_state(run(model, f"{at}.pt"), whole)
    assert kinds == {KeyboardInterrupt, tg.Interrupted}


@pytest.mark.parametrize(
    ("model", "call"),
    [
        (cooling(), lambda model: fit(model, cooling_record(), time=1.0)),
        (
            tg.GPSSM(1, 1, inducing_points=8),
            lambda model: tg.smooth(model, *wavy_record(30), num_samples=2, burn_in=2),
        ),
    ],
    ids=["physics", "smooth"],
)
def test_ctrl_c_leaves_no_trace(model, call):
    for at in moments_in(lambda: call(copy.deepcopy(model)), 5):
        own = copy.deepcopy(model)
        with pytest.raises(KeyboardInterrupt), CtrlC(at):
            call(own)
        assert same_state(own, model)
        assert torch.is_grad_enabled()
