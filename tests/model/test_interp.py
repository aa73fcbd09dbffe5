"""Look-up tables, against NumPy: in torch, on tapes and in the export."""

import numpy as np
import pandas as pd
import pytest
import torch
from mechanisms import cooling, fit

import torchgpssm as tg
from torchgpssm.compiled.tape import evaluate
from torchgpssm.linalg import jacobians
from torchgpssm.tracing.trace import example_rows, trace

KNOTS, VALUES = np.array([-2, -0.5, 0, 0.3, 1, 4]), np.array([1, 3, 2, 2.5, -1, 0.0])
TABLE = torch.tensor(KNOTS), torch.tensor(VALUES)
X = np.concatenate([np.random.default_rng(0).uniform(-4, 6, 90), KNOTS, [np.inf, -np.inf, np.nan]])


@pytest.mark.parametrize("kind", [np.array, list, torch.tensor, pd.Series])
def test_interp_is_numpys(kind):
    found = tg.interp(torch.tensor(X).view(9, 11), kind(KNOTS), kind(VALUES))
    np.testing.assert_allclose(found.flatten(), np.interp(X, KNOTS, VALUES), atol=1e-14)


def test_interp_has_gradients_in_x_and_the_values():
    x, values = (torch.tensor(own, requires_grad=True) for own in (X[:20], VALUES))
    assert torch.autograd.gradcheck(lambda x, values: tg.interp(x, KNOTS, values), (x, values))


@pytest.mark.parametrize(
    ("knots", "values", "said"),
    [
        ([0, 2, 1], [1, 2, 3], "Sort"),
        ([0, 1, 1], [1, 2, 3], "repeats"),
        ([0, 1], [1], "for each"),
        ([0, 1], [1, np.nan], "finite"),
        ([-np.inf, 1], [1, 2], "finite"),
    ],
)
def test_a_bad_table_is_refused(knots, values, said):
    with pytest.raises(ValueError, match=said):
        cooling(observe=lambda x, u, p: tg.interp(x, knots, values))


def test_a_knot_can_be_learned():
    time = np.linspace(0, 1, 40)
    y = np.interp(1 - time, [0, 0.85, 1], [0, 1, 0]) + 0.01 * np.random.default_rng(0).normal(
        size=40
    )
    model = cooling(
        derivative=lambda x, u, p: -torch.ones_like(x),
        states={"heat": 1.0},
        parameters={"peak": tg.Free(0.5)},
        observe=lambda x, u, p: tg.interp(x, [0, p.peak, 1], [0, 1, 0]),
    )
    assert fit(model, y, time=time).estimates["peak"].value == pytest.approx(0.85, abs=0.005)


def place(z, **options):
    return torch.searchsorted(TABLE[0], z[:, 0].contiguous(), **options)


FUNCTIONS = {
    "fixed": lambda z: tg.interp(z[:, :1], KNOTS, VALUES),
    "learned": lambda z: tg.interp(z[:, :1], KNOTS, z[0, 1:]),
    "computed": lambda z: tg.interp(z[:, :1], KNOTS, z[0, 1:].exp()),
    "slope": lambda z: jacobians(lambda x: tg.interp(x, KNOTS, z[0, 1:]), z[:, :1])[1][:, 0],
    "left": lambda z: TABLE[1][place(z) - 1],
    "right": lambda z: TABLE[1][place(z, right=True).clamp(0, 5)],
    "rows": lambda z: torch.stack(TABLE, 1)[place(z, side="right") - 1],
    "moving knots": lambda z: TABLE[1][torch.bucketize(z[:, 0] + 0, TABLE[0] + 0 * z[0, 1]) - 1],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_tape_looks_up_what_torch_does(name):
    examples = example_rows(7, TABLE[0]).clone()
    examples[:, 1:] = TABLE[1]
    tape, z = trace(FUNCTIONS[name], examples), examples[:1].repeat(len(X) - 3, 1)
    z[:, 0] = torch.tensor(X[:-3])
    expected = FUNCTIONS[name](z).view(len(z), -1)
    np.testing.assert_allclose(evaluate(tape, z.numpy()), expected, atol=1e-12)


def test_a_tables_tape_does_not_grow_with_its_knots():
    def length(count):
        knots = np.linspace(-1, 1, count)
        return len(trace(lambda z: tg.interp(z, knots, knots**2), example_rows(1, TABLE[0])).code)

    assert length(200) == length(5)


def test_an_index_beyond_the_table_gives_nan_and_reads_no_other_memory():
    tape = trace(lambda z: TABLE[1][:5][place(z)], example_rows(1, TABLE[0]).clamp_max(0.5))
    assert np.isnan(evaluate(tape, np.array([[2.0], [9.0], [np.nan]]))).all()


@pytest.mark.parametrize("name", ["fixed", "left", "right"])
def test_the_export_looks_up_the_same(name):
    pytest.importorskip("casadi")
    model = cooling(
        states={"heat": 3.0},
        parameters={"rate": 0.3},
        observe=lambda x, u, p: FUNCTIONS[name](x),
        noise=1.0,
    )
    output = fit(model, np.zeros(8), time=1.0).to_casadi().output
    expected = FUNCTIONS[name](torch.tensor(X[:-3, None])).flatten()
    np.testing.assert_allclose([float(output(x, [])) for x in X[:-3]], expected, atol=1e-12)
