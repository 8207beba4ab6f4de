"""A result does not depend on which of two computations its size, or its clusters, call for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pycausal import PycausalWarning, fit
from tests.support import METHODS
from tools.release.data import rough_study
from validation import thresholds


@pytest.mark.parametrize("method", ["ipw_mean", "cb_mean", "dr_mean", "ipw_quantile"])
@pytest.mark.parametrize("slope", [1, 3])
def test_one_more_row_changes_no_error_however_poor_the_overlap(method, slope):
    rng = np.random.default_rng(0)
    x = rng.normal(size=50_001)
    a = (rng.random(len(x)) < expit(slope * x)).astype(int)
    data = pd.DataFrame({"x": x, "a": a, "y": x + a + rng.normal(size=len(x))})
    before, after = (fit("y ~ a | x", rows, method=method).tidy() for rows in (data[:-1], data))
    found = thresholds.moves(before, after)
    assert found["estimate"] < thresholds.MOST_MOVE and found["width"] < 0.02


def test_the_term_for_a_wrong_propensitys_imbalance_does_not_fade_with_size():
    data = rough_study(50_001).eval("y = y + 3 * x ** 3")
    options = {"method": "ipw_mean", "propensity_model": "probit"}
    before, after = (fit("y ~ a | x", rows, **options).tidy() for rows in (data[:-1], data))
    plain = fit("y ~ a | x", data, small_sample=False, **options).tidy()
    assert after.std_error[0] == pytest.approx(before.std_error[0], rel=0.002)
    assert after.std_error[0] > 1.01 * plain.std_error[0]


QUICK = [each for each in thresholds.CROSSINGS if "binned" not in each.name]


@pytest.mark.parametrize("crossing", QUICK, ids=lambda crossing: crossing.name)
def test_the_two_sides_of_a_size_threshold_agree(crossing):
    last_method = replace(
        crossing, methods=crossing.methods.split()[-1], seeds=min(crossing.seeds, 2)
    )
    found = thresholds.moves(*next(last_method.tables(seed=0)))
    assert found["estimate"] < thresholds.MOST_MOVE
    assert found["width"] < thresholds.MOST_WIDENING


def test_the_study_of_thresholds_sees_a_coarse_shortcut():
    constants = "targets.linear_forms._UNITS_PER_TERM targets.linear_forms._LARGE_STUDY"
    coarse = thresholds.Crossing("", constants, 90, "dr_mean")
    assert thresholds.largest_moves(coarse)["width"] > thresholds.MOST_WIDENING


@pytest.mark.parametrize("method", [each for each in METHODS if not each.endswith("changepoint")])
def test_clusters_of_one_row_give_the_intervals_of_no_clusters(method):
    formula = "cost ~ dose" if method.endswith("dose") else "cost ~ a"
    formula += "" if method.startswith("rct") else " | x + z"
    options = {"by": "x"} if method.endswith("cate") else {}
    data = rough_study(400)
    plain = fit(formula, data, method=method, **options).tidy()
    clustered = fit(formula, data, method=method, cluster="row", **options).tidy()
    found = thresholds.moves(plain, clustered)
    assert found["estimate"] < 1e-3  # a debiased distance comes from draws
    # A quantile's limit moves by a whole row or not at all.
    assert found["width"] < (0.15 if method.endswith("quantile") else 0.01)


@pytest.mark.parametrize("method", ["dr_cate", "ipw_cate", "or_cate"])
def test_a_surface_over_related_columns_is_blank_where_there_are_no_rows(method):
    rng = np.random.default_rng(0)
    x, a = rng.uniform(20, 70, 2_000), rng.integers(2, size=2_000)
    data = pd.DataFrame({"x": x, "lx": np.log(x), "a": a})
    data["y"] = 12 + 0.7 * x + 3 * a + rng.normal(size=len(x))
    result = fit("y ~ a | x + lx", data, method=method, by=["x", "lx"])
    table = result.tidy()
    assert (table.estimate - 3).abs().max() < 1
    assert (np.log(table.x) - table.lx).abs().max() < 0.05
    cells = result.plot().axes[0].collections[0].get_array()
    assert cells.count() == len(table) < cells.size / 10
    with pytest.warns(PycausalWarning, match="1 of 2 rows are NaN"):
        predicted = result.predict(pd.DataFrame({"x": [30, 30], "lx": np.log([30, 35])}))
    assert predicted.estimate.isna().tolist() == [False, True]


def test_the_term_for_imbalance_ignores_the_outcomes_origin():
    data = rough_study(400).eval("rare = (a == 0) & (row < 8)")
    near, far = (
        fit("y ~ a | x + rare", data.assign(y=data.y + origin), method="ipw_mean", clip=0.01).tidy()
        for origin in (0, 1e4)
    )
    assert far.std_error[0] == pytest.approx(near.std_error[0])
