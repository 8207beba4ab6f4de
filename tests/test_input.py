"""Frames as people have them. Each test runs for every method that it applies to."""

import unicodedata
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pycausal import DataError, Monitor, OverlapError, PycausalError, PycausalWarning
from tests.support import assert_same, frame, noted, numbers, over, run, treatment


@pytest.fixture
def data():
    return frame()


@over(kind="arms")
def test_arm_labels(method, data):
    plain, treated = run(method, data), data.a == 1
    codings = {
        (1, 2): data.a + 1,
        (False, True): treated,
        ("control", "drug"): np.where(treated, "drug", "control"),
        ("z", "b"): pd.Categorical(np.where(treated, "b", "z"), ["unused", "z", "b"]),
    }
    for (first, second), column in codings.items():
        result = run(method, data.assign(a=column))
        assert_same(result, plain)
        report = " ".join(str(result).split())
        assert f"{first}: {(~treated).sum()}" in report and f"{second}: {treated.sum()}" in report
        assert f"reference {first}" in report


@over()
def test_two_valued_outcomes(method, data):
    high = data.y > 1
    plain = run(method, data.assign(y=high.astype(int)))
    for column in (
        high,
        np.where(high, "yes", "no"),
        pd.Categorical(high.map(["z", "b"].__getitem__), ["z", "b"]),
    ):
        result = run(method, data.assign(y=column))
        assert_same(result, plain)
    if not method.endswith("l1"):
        assert "y = b counts as 1" in str(result)
        with pytest.raises(DataError, match="3 labels"):
            run(method, data, y="group")


@over()
def test_the_wrong_kind_of_treatment_names_the_right_method(method, data):
    wrong, hint = ("a", "_mean") if treatment(method) == "dose" else ("dose", "_dose")
    with pytest.raises(DataError, match=hint):
        run(method, data, a=wrong)
    with pytest.raises(DataError, match=r"two arms|1 different value"):
        run(method, data.assign(a=1, dose=1.0))


@over()
def test_typed_text(method, data):
    data["y"] = (1000 * data.y).round(1)
    data.loc[5, "y"] = np.nan
    typed = data.assign(
        y=data.y.map("{:,.1f}".format).replace("nan", "n/a"),
        z=data.z.astype(object),
        a=np.where(data.a == 1, np.resize(["Yes", "Yes", "yes "], len(data)), "No"),
    )
    result = run(method, typed)
    assert_same(result, run(method, data))
    assert treatment(method) == "dose" or noted(result, "merged", "'yes '")
    typed.loc[7, "y"] = "about 3"
    with pytest.raises(DataError, match=r"'y'.*about 3"):
        run(method, typed)
    with pytest.raises(DataError, match="two readings"):
        run(method, data.assign(y=[f"{1 + k % 9},{100 + k}" for k in range(len(data))]))


@over(adjusted=True)
def test_redundant_columns_are_named_and_change_nothing(method, data):
    data = data.assign(west=1.0 * (data.group == "west"), one=1)
    plain = run(method, data, "x + group")
    for terms, name in (("x + group + west", "west"), ("x + one + group", "one")):
        result = run(method, data, terms)
        assert noted(result, "Dropped", name)
        assert_same(result, plain)
    unused = pd.Categorical(data.group, ["north", "east", "south", "west"])
    assert_same(run(method, data.assign(group=unused), "x + group"), plain)
    if not method.endswith("changepoint"):  # whose anchors follow the columns' order
        assert_same(run(method, data, "west + x + group"), plain, 1e-5)


@over(kind="arms", adjusted=True)
def test_a_level_absent_from_one_arm_is_named(method, data):
    data.loc[data.index[data.a == 0][:4], "group"] = "island"
    try:
        result = run(method, data, "x + group")
    except PycausalError as error:
        assert "island" in str(error)
    else:
        assert np.isfinite(numbers(result)).all(axis=None)
        assert method == "or_changepoint" or noted(result, "island")


@over(adjusted=True)
def test_shapes(method, data):
    wide = frame(1800)
    extra = pd.DataFrame(np.random.default_rng(1).normal(size=(1800, 68))).add_prefix("v")
    terms = " + ".join(["x", "z", *extra])
    wide = pd.concat([wide, extra], axis=1)
    options = {"threshold": 5} if method.endswith("changepoint") else {}
    for rows, used in ((data, ""), (data, "x"), (wide, terms)):
        assert np.isfinite(numbers(run(method, rows, used, **options))).all(axis=None)
    with pytest.raises(DataError, match=r"\d+ terms|\d+ rows"):
        run(method, wide.iloc[::26], terms)
    with pytest.raises(DataError, match="no rows"):
        run(method, data.head(0))


@over(taking="folds", kind="arms")
def test_two_treated_rows_cannot_fill_five_folds(method, data):
    with pytest.raises(DataError, match=r"2 rows|2 usable"):
        run(method, data.assign(a=data.index.isin([3, 50]).astype(int)), "x", folds=5)


def test_failed_draws_are_counted(data):
    few = data.assign(a=(data.index < 4).astype(int))
    assert noted(run("rct_mean", few, bootstrap="refit"), "of 100 bootstrap draws failed")


@over(taking="propensity", kind="arms")
def test_overlap(method, data):
    with pytest.raises(OverlapError):
        run(method, data.assign(a=(data.x > 0).astype(int)))
    data["p"] = np.where(data.index < 3, np.where(data.a == 1, 0.001, 0.999), 0.5)
    with pytest.warns(PycausalWarning, match=r"(0\.001|0\.999).*clip"):
        run(method, data, propensity="p")
    clipped = run(method, data, propensity="p", clip=0.05)
    assert_same(clipped, run(method, data.assign(p=data.p.clip(0.05, 0.95)), propensity="p"))
    assert method.endswith("changepoint") or clipped.propensity.min(axis=None) == pytest.approx(
        0.05
    )


@over(taking="bandwidth")
def test_bad_bandwidths(method, data):
    for bandwidth in (0, -1.0, np.nan, "scott", [1.0, 1.0, 1.0]):
        with pytest.raises(PycausalError, match="bandwidth"):
            run(method, data, bandwidth=bandwidth)


@over(taking="transform")
def test_tied_outcomes_get_a_positive_bandwidth(method, data):
    result = run(method, data.assign(y=data.y.where(data.index % 8 == 0, 1.0)), atoms=None)
    assert result.bandwidth > 0 and noted(result, "bandwidth")


@over()
def test_a_constant_outcome(method, data):
    with pytest.raises(DataError, match="constant"):
        run(method, data.assign(y=3.0))


@over(taking="sampling_weights")
def test_weights(method, data):
    weights = np.arange(len(data)) % 4
    weights.setflags(write=False)
    data["w"] = weights
    wild = data.assign(y=data.y.where(data.w > 0, 1e6))
    result = run(method, wild, sampling_weights="w")
    positive = run(method, data[data.w > 0].assign(w=lambda d: 0.1 * d.w), sampling_weights="w")
    assert_same(result, positive)
    assert result.nobs == 180 and "60 with zero weight" in str(result)
    unweighted = run(method, data[data.w > 0])
    uneven = run(method, data.assign(w=data.w**4), sampling_weights="w")
    noise = "noise_floor" if method.endswith("l1") else "std_error"
    assert uneven.tidy()[noise].median() > 1.1 * unweighted.tidy()[noise].median()
    if result.weights is not None:
        assert result.weights.index.equals(data.index[data.w > 0])
        assert method.startswith("rct") or not result.balance().equals(unweighted.balance())
    with pytest.raises(DataError, match="negative"):
        run(method, data.assign(w=data.w - 1), sampling_weights="w")


@over()
def test_missing_values(method, data):
    assert_same(run(method, data.assign(group=None)), run(method, data))
    gaps = data.assign(y=data.y.mask(data.index < 3), a=data.a.mask(data.index.isin([2, 9])))
    gaps["dose"] = gaps.dose.mask(gaps.a.isna())
    result = run(method, gaps)
    assert list(result.dropped) == [0, 1, 2, 9] and f"y 3, {treatment(method)} 2" in str(result)
    assert_same(result, run(method, gaps.dropna()))
    with pytest.raises(DataError, match="'y' in 3 rows"):
        run(method, gaps, missing="raise")
    with pytest.raises(DataError, match="y is not finite"):
        run(method, data.assign(y=data.y.mask(data.index == 4, np.inf)))
    with pytest.raises(DataError, match=r"log\(.*unit.*\) is not finite"):
        run(method, data, y="log(unit)")


@over()
def test_any_index(method, data):
    data.loc[4, "y"] = np.nan
    plain = run(method, data)
    several = pd.MultiIndex.from_frame(data[["group", "t"]])
    for index in (pd.Index(data.index // 3), pd.Index(data.group), several):
        result = run(method, data.set_axis(index))
        assert_same(result, plain)
        assert list(result.dropped) == [index[4]]
        assert result.weights is None or result.weights.index.equals(index.delete(4))


@over(taking="degree")
def test_prediction_gives_a_row_per_row(method, data):
    result, name = run(method, data), "dose" if treatment(method) == "dose" else "x"
    new = pd.DataFrame({"other": 1, name: [0.5, np.nan, 99, -0.5]}, index=list("abba"))
    with pytest.warns(PycausalWarning, match="2 of 4 rows are NaN"):
        table = result.predict(new)
    assert table.index.equals(new.index)
    assert table.estimate.isna().tolist() == [False, True, True, False]
    assert table.estimate.iloc[3] == pytest.approx(result.predict({name: [-0.5]}).estimate[0])


@over()
def test_a_fit_leaves_the_frame_and_the_global_state_alone(method, data):
    before, state = data.copy(), np.random.get_state()  # noqa: NPY002
    first, second = run(method, data, "x + group"), run(method, data, "x + group")
    pd.testing.assert_frame_equal(data, before)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    report = str(first)
    data.loc[:, ["y", "x", "dose"]] = 0.0
    assert str(first) == report == str(second)


@over()
def test_other_kinds_of_frame(method, data):
    plain = run(method, data, "x + group")
    for other in (
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype(object),
        pl.DataFrame(data.to_dict("list")),
        {name: column.to_numpy() for name, column in data.items()},
    ):
        assert_same(run(method, other, "x + group"), plain)


@over()
def test_one_far_outlier_gives_a_finite_answer(method, data):
    data.loc[3, "y"] = 1e9
    assert np.isfinite(numbers(run(method, data))).all(axis=None)


def with_arrow_types(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


@over(kind="arms")
def test_arrow_factors_keep_their_order_and_durations_are_days(method, data):
    data["a"] = pd.Categorical.from_codes(data.a, ["placebo", "drug"], ordered=True)
    data["group"] = pd.Categorical(data.group, ["west", "north", "south"])
    data["wait"] = pd.to_timedelta(data.z.abs(), unit="D")
    data.loc[5, ["a", "wait"]] = None
    plain, arrow = (
        run(method, each, "x + wait + group") for each in (data, with_arrow_types(data))
    )
    assert_same(arrow, plain)
    assert str(arrow) == str(plain)


def test_arrow_columns_serve_every_role(data, tmp_path):
    data["level"] = pd.cut(data.z, [-9, -1, 0, 9], labels=["low", "medium", "high"])
    data["event"] = pd.Categorical.from_codes((data.y > 1).astype(int), ["well", "ill"])
    data["visits"] = np.resize(["1", "2"] * 15 + ["3+"], len(data))
    data.index = data.index[::-1]
    data.to_parquet(tmp_path / "data.parquet")
    arrow = pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")
    options = {"y": "event", "by": "level", "subset": "level > 'low'"}
    first, second = (run("or_cate", each, "x + C(visits)", **options) for each in (data, arrow))
    pd.testing.assert_frame_equal(first.tidy(), second.tidy())
    assert first.predict(data[data.z > 0]).estimate.equals(
        first.predict(arrow[data.z > 0]).estimate
    )


def test_a_factor_keeps_its_order_in_a_dict_and_in_a_file_saved_from_arrow_types(data, tmp_path):
    data = data[["y"]].assign(a=pd.Categorical.from_codes(data.a, ["placebo", "drug"]))
    with_arrow_types(data).to_parquet(tmp_path / "data.parquet")
    arms = [pa.array(data.a), pl.Series(data.a.tolist(), dtype=pl.Enum(["placebo", "drug"]))]
    for each in [*({"y": data.y, "a": a} for a in arms), tmp_path / "data.parquet"]:
        assert_same(run("rct_mean", each), run("rct_mean", data))


def test_durations_as_objects_and_in_polars_are_days(data):
    data = data.drop(columns="group").assign(wait=pd.to_timedelta(data.z.abs(), unit="D"))
    days = run("or_mean", data, "I(abs(z) > 1)")
    for each in (data.astype({"wait": object}), pl.from_pandas(data)):
        assert_same(run("or_mean", each, "I(wait > 1)"), days)


COMPOSED, DECOMPOSED = (partial(unicodedata.normalize, form) for form in ("NFC", "NFD"))
ACCENTED = {"y": "durée", "a": "traité", "x": "âge", "group": "région", "unit": "unité", "t": "été"}
BOTH_CODINGS = pytest.mark.parametrize(
    ("stored", "typed"), [(DECOMPOSED, COMPOSED), (COMPOSED, DECOMPOSED)], ids=["header", "call"]
)


def accented(data, coded):
    labels = {"north": coded("Orléans"), "south": coded("Nîmes"), "west": "Brest"}
    data = data.assign(group=data.group.map(labels), a=data.a.map({0: "non", 1: coded("opéré")}))
    return data.rename(columns=ACCENTED).rename(columns=coded)


@BOTH_CODINGS
@pytest.mark.parametrize(
    ("method", "terms", "options"),
    [
        ("dr_mean", "âge + log(âge.abs()) + i.région", {"cluster": "unité", "reference": "opéré"}),
        ("dr_mean", ".", {"cluster": "unité", "subset": "été > 1 & région != 'Nîmes'"}),
        ("dr_mean", "`âge` + I(région == 'Nîmes')", {"outcome_formula": "traité * c.âge##c.âge"}),
        ("or_cate", "relevel(région, 'Orléans')", {"by": "âge"}),
        ("or_cate", "z", {"by": "C(région)"}),
        ("or_cate", "z", {"by": "région.eq('Nîmes')"}),
    ],
)
def test_names_and_labels_are_found_however_accents_are_coded(
    stored, typed, method, terms, options, data
):
    options = {"terms": terms, "y": "durée", "a": "traité", **options}
    options = {name: typed(value) for name, value in options.items()}
    result, alike = (run(method, accented(data, each), **options) for each in (stored, typed))
    assert_same(result, alike)
    assert list(map(COMPOSED, result.notes)) == list(map(COMPOSED, alike.notes))


def test_a_benchmark_is_found_as_it_prints(data):
    stored = accented(data, DECOMPOSED).iloc[:, [0, 1, 3]]
    result = run("dr_mean", stored, ".", "durée", "traité")
    assert len(result.sensitivity(benchmark="âge").benchmarks()) == 1


def test_a_result_names_a_column_as_it_was_typed(data):
    result = run(
        "or_cate", accented(data, DECOMPOSED), "z", "durée", "traité", by=["âge", "région"]
    )
    assert {"âge", "région"} <= set(result.tidy())
    first, second = (result.predict(accented(data, each)) for each in (COMPOSED, DECOMPOSED))
    assert first.estimate.notna().all() and first.estimate.equals(second.estimate)


@BOTH_CODINGS
def test_a_monitors_updates_may_code_accents_otherwise(stored, typed, data):
    formula, rows = typed("durée ~ I(traité == 'opéré') | âge + région"), []
    for coded in (stored, typed):
        baseline = accented(data[data.t < 9], typed)
        monitor = Monitor(formula, baseline, time=typed("été"), unit=typed("unité"), arl=10)
        rows.append(monitor.update(accented(data[data.t >= 9], coded)))
    pd.testing.assert_frame_equal(*rows)


@pytest.mark.parametrize("header", ["उम्र", "อายุ", DECOMPOSED("나이"), "body\u00a0mass"])
def test_a_header_is_found_as_it_prints(header, data):
    typed = COMPOSED(header) if header.isidentifier() else "`body mass`"
    result = run("dr_mean", data.rename(columns={"x": header}), typed, subset=f"{typed} > -1")
    assert_same(result, run("dr_mean", data, "x", subset="x > -1"))


def test_two_headers_that_print_alike_stay_apart(data):
    both = data.rename(columns={"x": COMPOSED("âge"), "z": DECOMPOSED("âge")})
    assert_same(run("dr_mean", both, COMPOSED("âge")), run("dr_mean", data, "x"))
    assert_same(run("dr_mean", both, DECOMPOSED("âge")), run("dr_mean", data, "z"))
