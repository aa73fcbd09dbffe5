"""Data in every form gives one result, and bad data a clear error."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit, randn
from gpytorch import kernels

import torchgpssm as tg

pl = pytest.importorskip("polars")

Y = np.array([[1, 4], [np.nan, 2], [0, 3], [2, np.nan], [5, 1], [3, 3]], dtype=float)
U = np.array([[1.0], [0.0], [2.0], [1.0], [0.0], [3.0]])
X = randn(6, 2)


def model(**options):
    return tg.GPSSM(2, 1, likelihood=tg.GaussianLikelihood(output_dim=2), **options)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "tensor": torch.tensor,
    "float32 tensor with gradient": lambda a: torch.tensor(a).float().requires_grad_(),
    "polars": lambda a: pl.DataFrame(a, orient="row").fill_nan(None),
    "batch of one": lambda a: a[None],
    "big-endian": lambda a: a.astype(">f4"),
    "reversed strides": lambda a: a[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
    "read-only": read_only,
    "masked integers": lambda a: np.ma.array(
        np.nan_to_num(a, nan=-9).astype("i2"), mask=np.isnan(a)
    ),
    "nested lists": lambda a: a.tolist(),
    "lists with None": lambda a: np.where(np.isnan(a), None, a).tolist(),
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Int64"),
    "mixed frame": lambda a: pd.DataFrame(a).astype({0: "Float32"}),
    "object frame": lambda a: pd.DataFrame(a).astype("Int64").astype(object),
    "list of one": lambda a: [a],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result_and_is_left_unchanged(form):
    y, u = FORMS[form](Y), FORMS[form](U)
    before = repr(copy.deepcopy((y, u)))
    assert model().log_prob(X, y, u) == model().log_prob(X, torch.tensor(Y), torch.tensor(U))
    assert repr((y, u)) == before


@pytest.mark.parametrize(
    "form", [np.array, list, pd.Series, torch.tensor, lambda v: pd.Series(v, dtype="Int8")]
)
def test_one_channel_needs_no_second_axis(form):
    values, one = [1, 0, 2, 1, 0, 3], tg.GPSSM(1, 1)
    assert one.log_prob(form(values), form(values), form(values)) == one.log_prob(U, U, U)


def test_a_fit_shares_no_memory_with_the_callers_data():
    y, u = torch.tensor(Y), torch.tensor(U)
    posterior = quick_fit(model(), y, u)
    before = posterior.transition(X, U).mean
    torch.testing.assert_close(y, torch.tensor(Y), equal_nan=True)
    y.zero_(), u.zero_()
    assert torch.equal(posterior.transition(X, U).mean, before)


def changed(array, row, value):
    array = array.copy()
    array[row, 0] = value
    return array


FRAME = pd.DataFrame(Y, columns=["a", "b"])
REFUSED = {
    "inf": (changed(Y, 4, np.inf), U, r"y is infinite at row 4, column 0.*NaN"),
    "inf in u": ([Y, Y], [U, changed(U, 2, np.inf)], r"u\[1\] is infinite at row 2"),
    "no u at all": (Y, U * np.nan, "u is NaN throughout"),
    "lengths": (Y, U[:5], "u has 5 rows but needs 6"),
    "experiments": ([Y, Y], U, "y holds 2 experiments and u holds 1"),
    "empty": (Y[:0], U[:0], "y is empty"),
    "empty list": ([], [], "y is empty"),
    "all missing": (Y * np.nan, U, "wholly missing"),
    "text": (FRAME.assign(b=list("abcdef")), U, r"y column 'b' holds 'a'.*Drop text"),
    "numbers as text": (Y.astype(str), U, "not a real number"),
    "two time axes": (
        FRAME.assign(b=pd.date_range("2020", periods=6), c=pd.date_range("2021", periods=6)),
        U,
        "column 'c'.*date",
    ),
    "complex": (Y * 1j, U, "not a real number"),
    "transposed": (Y.T, U, r"looks transposed.*y\.T"),
    "indexes": (FRAME, pd.DataFrame(U, index=range(1, 7)), "indexes of y and u disagree at row 0"),
    "other columns": ([FRAME, FRAME.rename(columns={"a": "c"})], [U, U], r"y\[1\] has columns"),
    "width": (Y[:, :1], U, "output_dim is 2"),
    "no u": (Y, None, "u is missing"),
    "four axes": (Y[None, None], U, "list of arrays"),
    "ragged": ([[1, 2], [3]], U, "different lengths"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_data_is_refused_with_the_place_and_the_mend(case):
    y, u, message = REFUSED[case]
    with pytest.raises((ValueError, TypeError), match=message):
        quick_fit(model(), y, u)


BAD_CALLS = {
    "num_particles must be at least 2": lambda: tg.PGAS(1),
    "num_particles must be an int": lambda: tg.BlockPGAS(20.0),
    "block_length must be at least 2": lambda: tg.BlockPGAS(block_length=1),
    "state_dim must be at least 1": lambda: tg.GPSSM(0),
    "process_noise must be finite and positive": lambda: tg.GPSSM(1, process_noise=0),
    "positive definite": lambda: tg.GPSSM(2, process_noise=[[1, 2], [2, 1]]),
    "process_noise has shape": lambda: tg.GPSSM(2, process_noise=[1, 2, 3]),
    "initial_mean must be": lambda: tg.GPSSM(1, initial_mean=np.nan),
    "ard_num_dims=2": lambda: tg.GPSSM(
        1, 1, kernel=kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=3))
    ),
    "active_dims": lambda: tg.GPSSM(1, kernel=kernels.RBFKernel(active_dims=[1])),
    "batch_shape": lambda: tg.GPSSM(2, kernel=kernels.RBFKernel(batch_shape=torch.Size([3]))),
    "instance of a GPyTorch kernel": lambda: tg.GPSSM(1, kernel=kernels.RBFKernel),
    "observes 2 states": lambda: tg.GPSSM(1, likelihood=tg.GaussianLikelihood(output_dim=2)),
    "inducing_points has shape": lambda: tg.GPSSM(2, inducing_points=torch.zeros(5, 3)),
    "x has": lambda: model().log_prob(X[:4], Y, U),
    "x is not finite": lambda: model().log_prob(X / 0, Y, U),
    "mean maps z": lambda: quick_fit(model(mean=lambda z: z), Y, U),
    r"x\[\.\.\., i\]": lambda: quick_fit(
        tg.GPSSM(2, likelihood=tg.GaussianLikelihood(lambda x, u: x[:, 0])), U
    ),
    "needs counts": lambda: quick_fit(tg.GPSSM(1, likelihood=tg.PoissonLikelihood()), U / 2),
    "step_exponent": lambda: tg.PSAEM(model(), Y, U, step_exponent=0.5),
    "model.double": lambda: quick_fit(model().float(), Y, U),
    "call identify": lambda: tg.fit(Y, U),
    "An exact fit needs about .* GiB.*inducing_points": lambda: tg.fit(tg.GPSSM(1), randn(300_000)),
    "PGAS needs about": lambda: tg.PGAS(5000)(tg.GPSSM(1), randn(9000), randn(9000)),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_arguments_say_what_to_change(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_CALLS[message]()
