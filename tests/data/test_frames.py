"""Frames as users hold them: named columns, categories, text, several experiments, any units."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
import torch
from examples import quick_fit, randn, same_state, wavy_record
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from torch.utils.data import DataLoader, TensorDataset

import torchgpssm as tg
from torchgpssm import plots

pl = pytest.importorskip("polars")

Y, U = wavy_record(60)
INPUTS = pd.DataFrame({"heat": U[:, 0], "fan": randn(60, seed=3)})
OUTPUTS = pd.DataFrame({"level": Y[:, 0], "flow": Y[:, 0] - U[:, 0]})


def fit(y, u, inputs=1, outputs=1):
    likelihood = tg.GaussianLikelihood(output_dim=outputs)
    return quick_fit(tg.GPSSM(outputs, inputs, likelihood=likelihood, inducing_points=8), y, u)


@pytest.fixture(scope="module")
def named():
    return fit(OUTPUTS, INPUTS, 2, 2)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame, lambda f: pl.DataFrame(f.to_dict("list"))], ids=["pandas", "polars"]
)
def test_columns_are_matched_by_name_in_every_call(named, frame):
    x = randn(60, 2)

    def answers(y, u):
        ahead = named.forecast(y[:50], u, num_samples=20)
        learner = tg.PSAEM(copy.deepcopy(named.model), OUTPUTS, INPUTS, initial_trajectory=x)
        loss = learner.loss(y, u)
        learner.add_experiments(y[:5], u[:5])
        drawn = plots.forecast(ahead, y[:50], y[50:], output=1).lines[0].get_ydata()
        return (
            *(
                ahead.mean,
                ahead.log_prob(y[50:]),
                named.forecast(None, u).mean,
                loss,
                learner.trajectory,
            ),
            *(named.filter(y, u).one_step.mean, named.validate(y, u, (1,)).rmse, named.simulate(u)),
            *(named.transition(x, u).mean, named.linearize(x, u), named.rollout(x[0], u), drawn),
            named.step_response(u[:1], steps=3, state=x[0], num_samples=4).mean,
        )

    swapped = frame(OUTPUTS[["flow", "level"]]), frame(INPUTS[["fan", "heat"]].assign(spare=0.0))
    torch.testing.assert_close(answers(*swapped), answers(OUTPUTS.to_numpy(), INPUTS.to_numpy()))


def test_an_operating_point_is_matched_by_name(named):
    forms = ([0.5, -0.2], {"fan": -0.2, "heat": 0.5}, pd.Series({"fan": -0.2, "heat": 0.5}))
    assert [named.linear_model(u0, state=[0, 0], num_samples=2).u0.tolist() for u0 in forms] == [
        [0.5, -0.2]
    ] * 3


def test_other_names_go_by_position_with_a_warning(named):
    with pytest.warns(tg.GPSSMWarning, match=r"\['a', 'b'\], where \['heat', 'fan'\]"):
        found = named.simulate(INPUTS.set_axis(["a", "b"], axis=1))
    assert torch.equal(found, named.simulate(INPUTS))


RUNS = TensorDataset(Y.view(3, 20, 1), U.view(3, 20, 1))
SEVERAL = {
    "batch": lambda: RUNS.tensors,
    "array": lambda: [part.numpy() for part in RUNS.tensors],
    "polars": lambda: [
        [pl.DataFrame({n: r[:, 0].numpy()}) for r in p]
        for n, p in zip("yu", RUNS.tensors, strict=True)
    ],
    "dataset": lambda: (RUNS, None),
    "loader": lambda: (DataLoader(RUNS, batch_size=2), None),
    "loader with no batches": lambda: (DataLoader(RUNS, batch_size=None), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SEVERAL)
def test_several_experiments(form):
    before, posterior = torch.get_rng_state(), fit(*SEVERAL[form]())
    assert posterior.lengths == (20, 20, 20) and torch.get_rng_state().equal(before)
    assert same_state(posterior, fit(Y.split(20), U.split(20)))


def test_a_dataset_of_single_rows_is_refused():
    with pytest.raises(ValueError, match="whole experiment"):
        fit(TensorDataset(Y, U), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner", [range(20), 0.5 * np.arange(20), pd.date_range("2024", periods=20, freq="h")]
)
def test_runs_in_a_multiindex_are_experiments(inner):
    frame = pd.DataFrame(
        {"y": Y[:, 0], "u": U[:, 0]}, pd.MultiIndex.from_product([list("abc"), inner])
    )
    mixed = np.arange(60).reshape(3, 20).T.ravel()
    expected = fit(Y.split(20), U.split(20)).trajectories
    for rows in (np.arange(60), mixed):
        with pytest.warns(tg.GPSSMWarning, match="3 runs") as caught:
            posterior = fit(frame.y.iloc[rows], frame.u.iloc[rows])
        assert len(caught) == 1 and posterior.lengths == (20, 20, 20)
        assert torch.equal(posterior.trajectories, expected[:, rows])


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([range(2020, 2025), range(1, 13)]),
        pd.MultiIndex.from_product([range(3), range(20)], names=["day", "hour"]),
        pd.Index([*range(30), *range(30)][::-1]),
    ],
)
def test_calendar_fields_and_row_labels_are_one_record(index):
    assert same_state(fit(pd.Series(Y[:, 0], index), U), fit(Y, U))


MODES = np.array(["off", "heat", "cool"])[np.arange(60) // 4 % 3]
CODED = (MODES[:, None] == np.array(["cool", "heat", "off"])).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        pd.Series,
        np.array,
        list,
        pd.Categorical,
        lambda v: pl.Series(v.tolist()).cast(pl.Categorical),
    ],
)
def test_categories_get_a_column_each(form):
    assert same_state(fit(Y, form(MODES), 3), fit(Y, CODED, 3))


def test_categories_are_remembered_and_counted(tmp_path):
    u = pd.DataFrame({"mode": MODES, "fan": INPUTS.fan})
    with pytest.raises(ValueError, match=r"mode=cool.*input_dim=4"):
        fit(Y, u, 2)
    fit(Y, u, 4).save(tmp_path / "fit.pt")
    loaded, heating = tg.load(tmp_path / "fit.pt"), MODES == "heat"
    assert torch.equal(loaded.simulate(u[heating]), loaded.simulate(np.c_[CODED, u.fan][heating]))
    with pytest.raises(ValueError, match=r"'dry' at row 0.*'cool', 'heat', 'off'"):
        loaded.simulate(u.assign(mode="dry"))


def test_a_lost_input_is_interpolated_and_a_lost_category_held():
    u, filled = pd.DataFrame({"mode": MODES, "fan": INPUTS.fan}), np.c_[CODED, INPUTS.fan]
    u.loc[4], filled[4] = None, [*CODED[3], (filled[3, 3] + filled[5, 3]) / 2]
    with pytest.warns(tg.GPSSMWarning, match="u is NaN at row 4") as caught:
        posterior = fit(Y, u, 4)
    assert len(caught) == 1
    torch.testing.assert_close(posterior.u, torch.tensor(filled))


def test_a_long_loss_of_input_splits_the_record_and_is_refused_in_the_future():
    u = U.clone()
    u[20:35] = torch.nan
    with pytest.warns(tg.GPSSMWarning, match="split the record"):
        posterior = fit(Y, u)
        ahead = posterior.forecast(Y[:50], u)
    assert posterior.lengths == (35, 25) and not posterior.observed[20:35].any()
    torch.testing.assert_close(ahead.mean, posterior.forecast(Y[35:50], U[35:]).mean)
    with pytest.raises(ValueError, match="15 rows on end"):
        posterior.forecast(Y[:10], u)


@pytest.mark.parametrize(
    ("entries", "mend"),
    [
        (["2", "1,5"], "row 1.*decimal"),
        (["2", "1 500"], "row 1.*thousands"),
        (["2", "3 kg"], "row 1.*units"),
        (["2", "ERR"], "row 1.*na_values"),
        (["2", "3"], "row 0.*to_numeric"),
        (["2024-01-01", "2024-01-02"], "row 0.*to_datetime"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_read_as_text_are_refused_and_never_categories(entries, mend, dtype):
    text = pd.Series(entries * 30, dtype=dtype, name="flow")
    for y, u in ((text, U), (Y, text)):
        with pytest.raises(TypeError, match=f"column 'flow'.*{mend}"):
            fit(y, u)


def test_spellings_of_a_csv_give_the_clean_result_or_name_the_cause():
    log = pd.DataFrame(
        {"y": Y[:, 0], "u": U[:, 0]}, pd.date_range("2024-01-13", periods=60, freq="min", name="t")
    ).round(3)

    def from_file(text, **options):
        frame = pd.read_csv(io.StringIO(text), **{"index_col": 0, "parse_dates": True, **options})
        return fit(frame.y, frame.u)

    clean, german = from_file(log.to_csv()), log.to_csv(sep=";", decimal=",")
    assert same_state(from_file(german, sep=";", decimal=","), clean)
    assert same_state(from_file(log.to_csv(date_format="%d.%m.%Y %H:%M"), dayfirst=True), clean)
    with pytest.raises(TypeError, match="decimal"):
        from_file(german, sep=";")
    assert same_state(from_file(log.to_csv() + ",,\n,,\n"), clean)
    with pytest.raises(ValueError, match="no timestamp at row 60"):
        from_file(log.to_csv() + ",1,2\n")
    with pytest.warns(tg.GPSSMWarning, match="parse_dates"):
        from_file(log.to_csv(), parse_dates=False)


def linear_record():
    u, e = np.random.default_rng(0).standard_normal((2, 120))
    return lfilter([0, 1], [1, -0.8], u) + 0.1 * e, u


LEARNERS = {
    "fit": lambda y, u: quick_fit(tg.GPSSM(1, 1, inducing_points=15), y, u, num_iterations=15),
    "hidden states": lambda y, u: quick_fit(
        tg.GPSSM(2, 1, inducing_points=20), y, u, num_iterations=15
    ),
    "identify": lambda y, u: tg.identify(y, u, state_dim=2, effort=0.01, progress=False),
}
SIZES, OFFSETS = st.sampled_from([1e-6, 1e-2, 1e3, 1e7]), st.sampled_from([-1e5, 3.0, 1e6])


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS)
def test_units_and_offsets_do_not_matter(learner):
    y, u = linear_record()

    def forecast(y_size=1.0, y_offset=0.0, u_size=1.0, u_offset=0.0):
        past, inputs = y_size * (y[:100] + y_offset), u_size * (u + u_offset)
        ahead = LEARNERS[learner](past, inputs[:100]).forecast(past, inputs)
        return ahead.mean / y_size - y_offset, ahead.variance.mean().sqrt() / y_size

    mean, spread = forecast()

    @settings(max_examples=4, derandomize=True, deadline=None)
    @given(SIZES, OFFSETS, SIZES, OFFSETS)
    def holds(a, b, c, d):
        found = forecast(a, b, c, d)
        assert (found[0] - mean).square().mean().sqrt() < spread / 2 and 0.7 < found[
            1
        ] / spread < 1.4

    holds()


def test_spellings_of_one_category_are_joined_or_announced():
    def modes(*words):
        return pd.DataFrame({"mode": list(words) * 20})

    joined = fit(Y, modes("k\xfchl", "ku\u0308hl\0", "off"), inputs=2)
    assert joined.input_names == ("mode=k\xfchl", "mode=off") and joined.u[:, 0].sum() == 40
    with pytest.warns(tg.GPSSMWarning, match=r"both 'HEAT\.' and 'heat'"):
        fit(Y, modes("heat", "HEAT.", "off"), inputs=3)
    with pytest.raises(TypeError, match=r"'2 stages' at row 1.*astype"):
        fit(Y, modes("heat", "2 stages", "off"), inputs=3)
    assert len(fit(Y, modes("heat", "2 stages", "off").astype("category"), 3).input_names) == 3
