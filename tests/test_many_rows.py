"""The shortcuts for many rows give what the sums over every row give."""

import numpy as np
import pytest

from pycausal.inference import covariance, tabulation
from pycausal.models import dose_default
from pycausal.smoothing import cells
from tests.support import frame, numbers, run


def within_a_hundredth_of_an_error(quick, exact):
    gaps = (numbers(quick) - numbers(exact)).drop(columns="p_value").abs()
    return gaps.div(exact.tidy().std_error, axis=0).max(axis=None) < 0.01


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
