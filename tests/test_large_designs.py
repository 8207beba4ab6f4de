"""A design that is sparse, or made a block at a time, gives what the plain array gives."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pycausal import DataError, Monitor
from pycausal.inference import matrices, rowwise
from pycausal.models import dose_default
from pycausal.models.distribution import terms
from pycausal.study import design, later_rows, lent_columns, sparse_terms
from pycausal.targets.change import covariates
from tests.support import assert_same, frame, run

TERMS = "x + I(z + 2000) + C(unit) + group"


@pytest.fixture(params=["sparse", "computed"])
def held_otherwise(request, monkeypatch):
    """Call it, and every design from then on is held as a large one would be."""

    made = []

    def switch():
        if request.param == "sparse":
            monkeypatch.setattr(sparse_terms, "_LARGEST_ARRAY", 0)
            monkeypatch.setattr(sparse_terms, "_MOST_FILLED", 0.3)
        else:
            monkeypatch.setattr(design, "_LARGEST_COPY", 0)
            monkeypatch.setattr(terms, "_LARGEST_COPY", 0)
        make = design.Design.matrix.func
        monkeypatch.setattr(
            design.Design.matrix, "func", lambda x: made.append(make(x)) or made[-1]
        )
        return made

    return switch


def study(n=1200):
    data = frame(n).assign(unit=lambda rows: rows.index % 24, block=lambda rows: rows.index // 9)
    return data.assign(
        w=1 + data.t,
        three=data.a + (data.index % 5 == 0),
        event=(data.y > 1).astype(int),
        cost=np.exp(data.y / 3),
        lost=data.y.where(np.arange(n) % 7 != 0),
        half=data.unit // 12,
        size=np.sqrt(data.unit),
    )


@pytest.mark.parametrize(
    "method",
    [
        "ipw_mean",
        "cb_mean",
        "dr_mean",
        "cb_l1",
        "dr_l1",
        "or_quantile",
        "dr_cate",
        "or_dose",
        "cb_dose",
        "dr_dose",
        "or_changepoint",
        "dr_changepoint",
    ],
)
def test_every_target_gives_the_same_numbers(method, held_otherwise):
    data = study()
    if method.endswith("changepoint"):
        data = study(3600)
    plain = run(method, data, TERMS)
    made = held_otherwise()
    assert_same(run(method, data, TERMS), plain)
    assert any(isinstance(each, matrices.Computed) for each in made)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_mean", {"cluster": "block", "sampling_weights": "w"}),
        ("dr_mean", {"y": "event", "a": "three"}),
        ("dr_mean", {"y": "cost", "outcome_model": "gamma", "folds": 3}),
        ("dr_mean", {"y": "lost", "missing": "weight"}),
        ("dr_mean", {"terms": "x + C(half) + size + C(unit)"}),
        ("dr_mean", {"bootstrap": "refit", "n_boot": 50}),
        ("or_mean", {"outcome_formula": "a * C(unit) + ns(x, 3)"}),
        ("ipw_mean", {"sampling_weights": "w", "propensity_model": "probit", "estimand": "ATO"}),
        ("dr_cate", {"by": "group"}),
        ("dr_l1", {"y": "I(y * (z > 0))", "sampling_weights": "w"}),
        ("dr_quantile", {"cluster": "block", "estimand": "ATT"}),
    ],
)
def test_options_give_the_same_numbers_and_notes(method, options, held_otherwise):
    data, options = study(), {"terms": TERMS} | options
    plain = run(method, data, **options)
    held_otherwise()
    other = run(method, data, **options)
    assert_same(other, plain)
    assert other.notes == plain.notes


@pytest.mark.parametrize("rows_to_choose", [500, 25_000])
def test_an_ordered_dose_model_is_the_same(rows_to_choose, held_otherwise, monkeypatch):
    monkeypatch.setattr(dose_default, "_MOST_ROWS_TO_CHOOSE", rows_to_choose)
    data = study().eval("skewed = sinh(dose * exp(0.4 * z))")
    plain = run("ipw_dose", data, TERMS, a="skewed")
    assert "spread that varies" in " ".join(str(plain).split())
    held_otherwise()
    assert_same(run("ipw_dose", data, TERMS, a="skewed"), plain)


@pytest.mark.parametrize("absent", [0, 5])
@pytest.mark.parametrize("method", ["dr_mean", "dr_quantile"])
def test_an_arm_may_lack_a_level(method, absent, held_otherwise):
    data = study().query("a == 0 or unit != @absent")
    plain = run(method, data, TERMS)
    held_otherwise()
    assert_same(run(method, data, TERMS), plain, tolerance=1e-5)


def test_tables_of_a_result_are_the_same(held_otherwise):
    def tables():
        result = run("dr_mean", study(), TERMS)
        bounds, of_dose = result.sensitivity(benchmark="x").tidy(), run("ipw_dose", study(), TERMS)
        return result.balance(), bounds, str(result.table_one()), of_dose.balance()

    plain = tables()
    held_otherwise()
    other = tables()
    pd.testing.assert_frame_equal(other[0], plain[0])
    pd.testing.assert_frame_equal(other[1], plain[1])
    assert other[2] == plain[2]
    pd.testing.assert_frame_equal(other[3], plain[3])


@pytest.mark.parametrize("method", ["dr_mean", "cb_mean", "dr_quantile"])
def test_a_large_factor_is_never_filled_in(method):
    n, levels = 100_000, 150
    data = frame(n).assign(unit=np.arange(n) % levels, block=np.arange(n) // 200)
    tracemalloc.start()
    str(run(method, data, "x + C(unit)", cluster="block"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * levels


def test_a_detector_never_fills_in_a_large_factor():
    n, levels = 100_000, 300
    data = frame(n).assign(unit=np.arange(n) // 7 % levels, period=np.arange(n) // 4000)
    tracemalloc.start()
    Monitor("y ~ a | x + C(unit)", data, time="period", baseline=20, threshold=4.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * levels / 2


def test_compressed_rows_are_sorted_as_their_columns_sort_them():
    rng = np.random.default_rng(0)
    x = rng.integers(-2, 3, (400, 6)) * (rng.random((400, 6)) < 0.4) * 1.0
    stored = sparse.csr_array(x + 9 * (x == 1))
    stored.data[stored.data == 10] = 0  # a stored zero is no filled cell
    keys = covariates.sort_keys(sparse_terms.Compressed(stored))
    np.testing.assert_array_equal(np.lexsort(keys), np.lexsort(stored.toarray().T))


@pytest.mark.parametrize("method", ["dr_mean", "dr_l1", "dr_dose"])
def test_a_result_on_lent_columns_outlives_an_edit_of_its_frame(method, monkeypatch):
    data = frame(600).assign(twice=lambda rows: 2 * rows.x, whole=lambda rows: rows.index % 7)
    terms = "x + z + twice + whole"
    plain = run(method, data, terms)
    monkeypatch.setattr(design, "_LARGEST_COPY", 0)
    lent = run(method, data, terms)
    gc.collect()
    data.loc[:300, ["x", "z"]] = 9.0
    for result in (lent, pickle.loads(pickle.dumps(lent))):
        assert_same(result, plain)
        assert str(result.table_one()) == str(plain.table_one())


def test_lent_columns_are_the_frames_own_memory(monkeypatch):
    monkeypatch.setattr(design, "_LARGEST_COPY", 0)
    data, found = frame(600), []
    make = design.Design.of
    monkeypatch.setattr(design.Design, "of", lambda *given: found.append(make(*given)) or found[-1])
    run("dr_mean", data, "x + z")
    is_lent = np.shares_memory(found[0].terms["x"], data.x.to_numpy())
    assert is_lent == lent_columns.COPIES_ON_WRITE


@pytest.mark.parametrize("method", ["dr_mean", "cb_mean", "dr_l1", "dr_quantile", "dr_cate"])
@pytest.mark.parametrize("options", [{}, {"cluster": "block"}], ids=["rows", "clusters"])
def test_errors_from_single_precision_columns_are_good_to_five_digits(method, options, monkeypatch):
    """The outcome's units are below the smallest number that single precision has."""
    data = study().eval("y = y * 1e-50")
    double = run(method, data, **options).tidy()
    monkeypatch.setattr(rowwise, "_MOST_ROWS_IN_DOUBLE", 0)
    single = run(method, data, **options).tidy()
    np.testing.assert_array_equal(single.estimate, double.estimate)
    np.testing.assert_allclose(single.std_error, double.std_error, rtol=1e-5)
    assert not single.std_error.equals(double.std_error)


def test_a_lent_array_that_is_overwritten_gives_an_error_and_no_new_number(monkeypatch):
    monkeypatch.setattr(design, "_LARGEST_COPY", 0)
    monkeypatch.setattr(later_rows, "COPIES_ON_WRITE", True)
    names = ["y", "a", "dose", "x", "z"]
    values = np.array(frame(600)[names].to_numpy(float), order="F")
    data = pd.DataFrame(values, columns=names, copy=False)
    mean, l1, dose = (run(method, data, "x + z") for method in ("dr_mean", "dr_l1", "cb_dose"))
    table = mean.tidy()
    values[:, 3] = values[::-1, 3]
    uses = [mean.balance, mean.table_one, mean.sensitivity, l1.test_joint, dose.slope, dose.summary]
    uses += [lambda: l1.tidy(level=0.9), lambda: l1.plot("bandwidth"), lambda: pickle.dumps(mean)]
    for use in uses:
        with pytest.raises(DataError, match="column 'x' was overwritten"):
            use()
    assert mean.tidy().equals(table)
