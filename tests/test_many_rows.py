"""The shortcuts for many rows give what the sums over every row give."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pycausal.inference import covariance, rowwise, tabulation
from pycausal.models import dose_default, dose_outcome
from pycausal.smoothing import cells, descriptive
from pycausal.study import design as designs
from pycausal.targets.l1 import atoms
from tests.support import assert_same, frame, numbers, run


def largest_gap(quick, exact):
    """Between two tables of estimates, in standard errors."""
    gaps = (quick - exact).drop(columns="p_value").abs().div(exact.std_error, axis=0)
    return gaps.to_numpy().max()


def within_a_hundredth_of_an_error(quick, exact):
    return largest_gap(numbers(quick), numbers(exact)) < 0.01


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_cate", {"by": "exp(x)", "kernel": "epanechnikov"}),
        ("cb_dose", {"terms": "x + z + group", "sampling_weights": "w"}),
        ("dr_dose", {"cluster": "unit"}),
    ],
)
def test_curves_from_cells_match_those_from_rows(method, options, monkeypatch):
    data = (
        frame(2 * cells.FEWEST_ROWS)
        .eval("w = 1 + t")
        .eval("y = y + a * sin(2 * x) + sin(2 * dose)")
    )
    quick = run(method, data, **options)
    monkeypatch.setattr(cells, "FEWEST_ROWS", np.inf)
    exact = run(method, data, **options)
    assert within_a_hundredth_of_an_error(quick, exact)
    assert not numbers(quick).equals(numbers(exact))
    if method.endswith("dose"):
        np.testing.assert_allclose(quick.support(), exact.support(), rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_cate", {"estimand": "ATT"}),
        ("or_cate", {}),
        ("ipw_cate", {"by": ["x", "I(z > 0)"], "grid": 10, "bandwidth": 0.3}),
        ("dr_cate", {"by": "age"}),
        ("or_dose", {}),
        ("ipw_dose", {"a": "confounded"}),
        ("cb_dose", {"a": "confounded"}),
        ("cb_dose", {"a": "often_zero", "grid": 10}),
    ],
    ids=str,
)
def test_tables_of_cells_serve_groups_ties_and_heavy_rows(method, options, monkeypatch):
    data = frame(cells.FEWEST_ROWS).assign(
        age=lambda rows: (8 * rows.x).round(),
        confounded=lambda rows: rows.dose + 0.4 * rows.x,
        often_zero=lambda rows: np.exp(rows.dose / 3) * (rows.t > 2),
    )
    quick = run(method, data, **options)
    monkeypatch.setattr(cells, "FEWEST_ROWS", np.inf)
    exact = run(method, data, **options)
    assert within_a_hundredth_of_an_error(quick, exact)
    printed = [pd.concat(result._typical.by_term) for result in (quick, exact)]
    assert largest_gap(*printed) < 0.01
    assert largest_gap(numbers(quick), numbers(exact)) > 1e-7  # so the shortcuts were taken


def test_a_kernel_of_higher_order_is_not_binned(monkeypatch):
    data, options = frame(cells.FEWEST_ROWS), {"order": 4, "grid": 5}
    quick = run("ipw_cate", data, **options)
    monkeypatch.setattr(cells, "FEWEST_ROWS", np.inf)
    assert_same(quick, run("ipw_cate", data, **options))


@pytest.mark.parametrize("method", ["dr_cate", "cb_dose"])
def test_predictions_and_slopes_from_cells_match_those_from_rows(method, monkeypatch):
    result = run(method, frame(cells.FEWEST_ROWS), grid=10)
    new = pd.DataFrame({"x": [-3.0, 0.1, 2.5], "dose": [-3.0, 0.1, 2.5]})

    def tables():
        return [table.loc[:, "estimate":] for table in (result.predict(new), result.slope())]

    from_cells = tables()
    monkeypatch.setattr(cells, "FEWEST_ROWS", np.inf)
    for quick, exact in zip(from_cells, tables(), strict=True):
        assert 0 < largest_gap(quick, exact) < 0.01


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_cate", {"cluster": "unit"}),
        ("or_dose", {"y": "I(y > 1)"}),
        ("ipw_dose", {"a": "skewed"}),
        ("cb_dose", {"a": "skewed"}),
        ("cb_dose", {"balance": "gmm"}),
        ("dr_dose", {"a": "skewed", "clip": 0.3}),
    ],
    ids=str,
)
def test_rows_made_on_demand_match_rows_held(method, options, monkeypatch):
    monkeypatch.setattr(cells, "FEWEST_ROWS", 1000)  # cells ask for rows in any order
    monkeypatch.setattr(cells, "_FEWEST_ROWS_A_NODE", 1)
    data = frame(1500).eval("skewed = x + exp(0.4 * z) * (dose - 0.3 * x)")
    held = run(method, data, **options)
    monkeypatch.setattr(designs, "_LARGEST_COPY", 0)
    monkeypatch.setattr(dose_outcome, "_LARGEST_COPY", 0)
    monkeypatch.setattr(rowwise, "_MOST_ROWS_TO_COPY", 0)
    made = pickle.loads(pickle.dumps(run(method, data, **options)))
    assert_same(made, held)
    np.testing.assert_allclose(made.slope().std_error, held.slope().std_error, rtol=1e-6)


@pytest.mark.parametrize("shape", [np.positive, np.round, lambda x: np.exp(4 * x)])
def test_weighted_quantiles_from_buckets_match_those_from_a_full_sort(shape, monkeypatch):
    rng = np.random.default_rng(0)
    x, weight, levels = (
        shape(rng.normal(size=40_000)),
        rng.exponential(size=40_000),
        np.r_[:41] / 40,
    )
    quick = descriptive.quantiles(x, weight, levels)
    monkeypatch.setattr(descriptive, "BUCKETS", len(x))
    np.testing.assert_allclose(quick, descriptive.quantiles(x, weight, levels), rtol=1e-7)


@pytest.mark.parametrize("method", ["dr_l1", "dr_quantile"])
@pytest.mark.parametrize(
    "design", [{"cluster": "unit"}, {"cluster": "pair", "strata": "group"}, {"strata": "t"}]
)
def test_units_tabulated_match_units_summed(method, design, monkeypatch):
    data = frame(8000).assign(pair=lambda rows: rows.index // 2)
    calls, by_units = [], covariance.covariance_by_units
    monkeypatch.setattr(
        covariance, "covariance_by_units", lambda *a: calls.append(1) or by_units(*a)
    )
    quick = run(method, data, **design)
    monkeypatch.setattr(tabulation, "LARGEST_TABLE", 0)
    assert calls and within_a_hundredth_of_an_error(quick, run(method, data, **design))


def test_a_dose_model_chosen_on_some_rows_is_fitted_to_all(monkeypatch):
    data = frame(6000).eval("dose = x + exp(0.4 * z) * (dose - 0.3 * x)")
    exact = run("ipw_dose", data)
    monkeypatch.setattr(dose_default, "_MOST_ROWS_TO_CHOOSE", 2000)
    assert "ordered" in str(exact) and within_a_hundredth_of_an_error(run("ipw_dose", data), exact)


@pytest.mark.parametrize("n", [21, 29, 42, 57, 83, 400, 20_001])
def test_no_point_mass_slips_between_the_values_that_are_looked_at(n):
    held = max(n // 10, 2) + 1
    assert not atoms._has_heaps(np.arange(n, dtype=float))
    for start in np.unique(np.linspace(0, n - held, 200).astype(int)):
        y = np.arange(n, dtype=float)
        y[start : start + held] = start
        assert atoms._has_heaps(y)
