import numpy as np
import pandas as pd
import pytest

from pycausal import PycausalError, datasets, fit


def test_the_bundled_nhefs_is_the_published_one(real):
    ours, published = datasets.load("nhefs"), real("nhefs")
    shared = published.columns.intersection(ours.columns)
    assert {"qsmk", "wt82_71", "smkintensity82_71"} <= set(shared)
    np.testing.assert_allclose(ours[shared].astype(float), published[shared], rtol=1e-6)


@pytest.mark.parametrize("design", sorted(datasets._DESIGNS))
def test_a_design_is_seeded_and_its_truth_is_what_a_large_sample_shows(design):
    first, again, other = (datasets.simulate(design, 50, seed).data for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)
    target = design.split("_")[0]
    n = 400 if target == "changepoint" or design == "l1_sites" else 20_000
    data, formula, truth = datasets.simulate(design, n)
    if target == "changepoint":
        result = fit(formula, data, method="dr_changepoint", time="time", baseline=45, threshold=6)
        assert result.alarms.change_time[0] == truth
        return
    options = {"by": "x1"} if target == "cate" else {"site": "site"} if "site" in data else {}
    result = fit(formula, data, method=f"dr_{target}", n_boot=100, **options)
    table = result.tidy()
    if target == "mean":
        true = truth.to_numpy()
    else:
        true = truth(result.bandwidth if target == "l1" else table.iloc[:, 1].to_numpy())
    centre, reach = (table.conf_low + table.conf_high) / 2, table.conf_high - table.conf_low
    assert (np.abs(centre - true) < 1.1 * reach).all()


def test_unknown_names_get_the_nearest():
    with pytest.raises(PycausalError, match="Did you mean 'cate_model1'"):
        datasets.simulate("cate_model_1")
    with pytest.raises(TypeError, match="Did you mean 'shift'"):
        datasets.simulate("l1_shift", shifts=1)
