"""Leverage corrections, degrees of freedom and score intervals."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import expit

from pycausal import DataError, fit
from pycausal.inference import covariance
from tests.support import assert_same, frame, least_coverage, noted, numbers, run
from tests.test_remedies_weights import with_an_unlikely_survivor

MEAN_METHODS = ["rct_mean", "or_mean", "ipw_mean", "cb_mean", "dr_mean"]
UNEQUAL = [10, 15, 20, 20, 25, 30, 35, 40, 60, 80, 120, 200]


def df_of(row, level=0.95):
    """The degrees of freedom that a symmetric interval implies."""
    critical = (row.conf_high - row.estimate) / row.std_error
    grid = np.geomspace(1, 5000, 200_000)
    return np.interp(-critical, -stats.t.ppf((1 + level) / 2, grid), grid)


def cluster_trial(seed, sizes=UNEQUAL, treated=4):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(len(sizes)), sizes)
    x, z, noise = rng.normal(size=(3, len(unit)))
    a = (rng.permutation(len(sizes)) < treated)[unit].astype(int)
    y = 0.5 * rng.normal(size=len(sizes))[unit] + noise
    return pd.DataFrame(
        {"y": y, "a": a, "x": x, "z": z, "unit": unit, "dose": rng.normal(size=len(y))}
    )


def no_events():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": [1] * 60 + [0] * 540, "y": [0] * 589 + [1] * 11})
    return data.assign(x=rng.normal(size=600), z=rng.normal(size=600), group=np.arange(600) % 2)


def bell_mccaffrey(design, y, contrast, unit, weight):
    """CR2 and its degrees of freedom, with n-by-n matrices."""
    to_coefficients = np.linalg.solve((design.T * weight) @ design, design.T * weight)
    to_residuals = np.eye(len(y)) - design @ to_coefficients
    c, rows = contrast @ to_coefficients, []
    for members in (unit == each for each in np.unique(unit)):
        block = to_residuals[members]
        rows.append(c[members] @ np.linalg.inv(linalg.sqrtm(block @ block.T).real) @ block)
    rows = np.array(rows)
    p = rows @ rows.T
    return np.linalg.norm(rows @ y), np.trace(p) ** 2 / np.sum(p * p)


def test_a_trial_has_the_hc2_error_and_df_of_clubsandwich(real):
    row = fit("re78 ~ treat", real("lalonde_nsw"), method="rct_mean").tidy().iloc[0]
    assert row.std_error == pytest.approx(670.99655, abs=1e-5)
    assert df_of(row) == pytest.approx(396.41933, rel=1e-4)


def test_a_clustered_trial_has_the_cr2_error_and_df_of_clubsandwich(real):
    star = real("star_k").query("stark in ['small', 'regular'] and schoolidk <= 12")
    result = fit("scorek ~ stark", star, method="rct_mean", cluster="schoolidk")
    row = result.tidy().iloc[0]
    assert (row.std_error, row.p_value) == pytest.approx((11.042442, 0.043377586), rel=1e-7)
    assert df_of(row) == pytest.approx(9.3357823, rel=1e-5)
    assert "9.3 degrees of freedom" in " ".join(str(result).split())
    plain = fit("scorek ~ stark", star, method="rct_mean", cluster="schoolidk", small_sample=False)
    assert plain.tidy().std_error[0] == pytest.approx(10.997865, rel=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_pooled_regression_matches_the_direct_formula(weighted):
    data = frame(40).assign(w=lambda d: np.exp(weighted * d.z / 2))
    row = run("or_mean", data, outcome_formula="a + x + z", sampling_weights="w").tidy().iloc[0]
    design = np.column_stack([np.ones(40), data.a, data.x, data.z])
    error, df = bell_mccaffrey(design, data.y, np.eye(4)[1], np.arange(40), data.w.to_numpy())
    assert (row.std_error, df_of(row)) == pytest.approx((error, df), rel=1e-5)


def test_three_arms_in_shared_clusters_match_the_direct_formula():
    data = frame(90).assign(unit=lambda d: np.sqrt(d.index).astype(int))
    result = run("rct_mean", data, a="group", cluster="unit")
    design = pd.get_dummies(data.group).to_numpy(float)
    expected = bell_mccaffrey(design, data.y, np.array([0, -1, 1]), data.unit, np.ones(90))
    row = result.contrast("west", "south").iloc[0]
    assert (row.std_error, df_of(row)) == pytest.approx(expected, rel=1e-5)


def test_a_term_for_each_cluster_does_not_count_the_noise_twice():
    data = frame(600).assign(unit=lambda d: d.index % 15)
    corrected, plain = (
        run("or_mean", data, "x + C(unit)", cluster="unit", small_sample=each).tidy().iloc[0]
        for each in (True, False)
    )
    assert corrected.std_error == pytest.approx(plain.std_error, rel=0.05)
    assert 10 < df_of(corrected) <= 14.001


def test_a_row_that_is_fitted_exactly_still_adds_its_noise():
    data = frame(200)
    data["level"] = (data.a == 0) & (data.index % 12 == 0) | (data.index == data.a.idxmax())
    corrected, plain = (
        run("or_mean", data, "x + z + level", small_sample=each).vcov().iloc[1, 1]
        for each in (True, False)
    )
    # The one treated row in the level stands for all its rows, and the noise's variance is 1.09.
    assert corrected - plain == pytest.approx(1.09 * data.level.mean() ** 2, rel=0.5)


@pytest.mark.parametrize("method", MEAN_METHODS)
def test_the_corrections_vanish_in_a_large_study(method):
    data = frame(20_000)
    corrected, plain = (numbers(run(method, data, small_sample=each)) for each in (True, False))
    assert corrected.estimate[0] == plain.estimate[0]
    assert corrected.std_error[0] == pytest.approx(plain.std_error[0], rel=1e-3)


def test_no_events_gives_newcombes_interval():
    def wilson(events, n):
        return stats.binomtest(events, n).proportion_ci(method="wilson")

    result = run("rct_mean", no_events())
    treated, control, risk = wilson(0, 60), wilson(11, 540), 11 / 540
    row = result.tidy().iloc[0]
    assert row.conf_low == pytest.approx(-control.high)
    assert row.conf_high == pytest.approx(-risk + np.hypot(treated.high, risk - control.low))
    np.testing.assert_allclose(result.means()[["conf_low", "conf_high"]], [control, treated])


@pytest.mark.parametrize("method", MEAN_METHODS)
@pytest.mark.parametrize("bootstrap", ["auto", "refit"])
@pytest.mark.parametrize("outcome", ["y", "I(1 - y)"])
def test_a_risk_with_no_events_has_an_interval(method, bootstrap, outcome):
    result = run(method, no_events(), y=outcome, bootstrap=bootstrap, n_boot=20)
    row, risks = result.tidy().iloc[0], result.means()
    assert row.conf_low < 0 < row.conf_high and row.p_value > 0.1
    assert (risks.conf_low >= 0).all() and (risks.conf_high <= 1).all()
    assert (risks.conf_high - risks.conf_low).min() > 0.01
    assert "e-" not in str(result).replace("e-covariate", "")


def test_subgroups_and_distances_with_no_events_cover_zero():
    for method in ("or_cate", "ipw_cate", "dr_cate"):
        result = run(method, no_events(), by="group")
        table = result.tidy()
        assert (table.conf_low < 0).all() and (table.conf_high > 0).all()
        assert (table.band_high > table.conf_high).all() and result.test_flat().p_value[0] > 0.1
    for method in ("rct_l1", "dr_l1"):
        result = run(method, no_events())
        assert result.tidy().p_value[0] > 0.1 and result.tidy().conf_low[0] == 0
        assert (result.densities().eval("conf_high - conf_low") > 0.01).all()


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_a_ratio_with_no_events_is_refused(scale):
    with pytest.raises(DataError, match=r"no events where a = 1.*difference"):
        run("dr_mean", no_events(), scale=scale)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_a_score_interval_reaches_the_null_at_its_own_p_value(scale):
    data = cluster_trial(3).assign(y=lambda d: (d.y + 0.6 * d.a > 1).astype(int))
    p_value = run("dr_mean", data, scale=scale, cluster="unit").tidy().p_value[0]
    row = run("dr_mean", data, scale=scale, cluster="unit", level=1 - p_value).tidy().iloc[0]
    null = float(scale != "difference")
    assert min(abs(row.conf_low - null), abs(row.conf_high - null)) < 1e-7


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_score_intervals_approach_walds_with_many_events(scale):
    data = frame(20_000).assign(y=lambda d: (d.y > 1.5).astype(int))
    score, wald = (run("dr_mean", data, scale=scale, small_sample=each) for each in (True, False))
    gap = (score.confint() - wald.confint()).abs().to_numpy().max()
    assert gap < 0.03 * wald.tidy().std_error[0]


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_score_intervals_approach_walds_with_correlated_arms(scale):
    rng, pair = np.random.default_rng(0), np.arange(20_000) // 2
    y = rng.normal(size=10_000)[pair] + rng.normal(size=20_000) > 0
    data = pd.DataFrame({"y": y.astype(int), "a": np.arange(20_000) % 2, "pair": pair})
    score, wald = (
        run("rct_mean", data, scale=scale, cluster="pair", small_sample=each)
        for each in (True, False)
    )
    gap = (score.confint() - wald.confint()).abs().to_numpy().max()
    assert gap < 0.03 * wald.tidy().std_error[0]


@pytest.mark.parametrize("method", ["or_cate", "ipw_cate", "dr_cate"])
def test_a_subgroup_has_the_interval_of_its_own_trial(method):
    data = frame(60)
    result = run(method, data, terms="", by="group")
    for label, rows in data.groupby("group"):
        alone = run("rct_mean", rows).tidy().iloc[0]
        row = result.predict({"group": [label]}).iloc[0]
        tolerance = 0.03 if method == "ipw_cate" else 1e-6
        assert row.estimate == pytest.approx(alone.estimate)
        assert row.conf_high - row.conf_low == pytest.approx(
            alone.conf_high - alone.conf_low, rel=tolerance
        )


def test_a_subgroup_whose_arm_is_one_cluster_gets_a_warning():
    data = cluster_trial(1)
    first_treated = data.unit[data.a == 1].min()
    data["group"] = (data.unit == first_treated) | ((data.a == 0) & (data.unit % 2 == 0))
    assert noted(run("dr_cate", data, by="group", cluster="unit"), "in one cluster")


def covers_zero(result, kind="conf"):
    table = result.tidy()
    return bool(((table[f"{kind}_low"] <= 0) & (table[f"{kind}_high"] >= 0)).all())


def test_unequal_clusters_cover_for_means_distances_and_curves():
    count, held = 150, []
    for seed in range(count):
        data = cluster_trial(seed)
        held.append(
            [
                covers_zero(run("rct_mean", data, cluster="unit")),
                run("rct_l1", data, cluster="unit").tidy().p_value[0] > 0.05,
                covers_zero(run("dr_cate", data, cluster="unit", bandwidth=0.6, grid=9), "band"),
                covers_zero(run("rct_mean", data, cluster="unit", small_sample=False)),
            ]
        )
    *corrected, plain = np.mean(held, axis=0)
    assert min(corrected) >= least_coverage(count) > plain


def test_weighting_covers_with_poor_overlap():
    count, held = 300, []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(2, 400))
        data = {"x": x, "a": rng.random(400) < expit(1.8 * x), "y": x + noise}
        held.append(
            [covers_zero(run("ipw_mean", data, "x", small_sample=s)) for s in (True, False)]
        )
    corrected, plain = np.mean(held, axis=0)
    assert corrected >= least_coverage(count) > plain


def test_cluster_totals_are_the_same_when_they_are_not_all_held_at_once(monkeypatch):
    data = frame(3000).assign(stratum=lambda d: d.unit % 3)
    at_once = run("dr_cate", data, cluster="unit", strata="stratum", small_sample=False)
    monkeypatch.setattr(covariance, "_LARGEST_TABLE_OF_TOTALS", 0)
    assert_same(at_once, run("dr_cate", data, cluster="unit", strata="stratum", small_sample=False))


def test_memory_is_linear_in_the_size_of_a_cluster():
    data = cluster_trial(0, sizes=[20_000] * 6, treated=3)
    tracemalloc.start()
    run("dr_mean", data, cluster="unit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * len(data)


@pytest.mark.parametrize(("event", "limit"), [("y", 0), ("I(1 - y)", 1)])
def test_a_risk_that_leaves_its_range_is_said_to(event, limit):
    data = with_an_unlikely_survivor()
    plain, corrected = (run("dr_mean", data, y=event, small_sample=each) for each in (False, True))
    excess = abs(plain.means().estimate[1] - limit)
    found = f"where a = 1 it is {'1 + ' if limit else '-'}{excess:.2g}"
    assert corrected.means().estimate[1] == limit and excess > 0.1
    assert noted(corrected, "left [0, 1]", f"{found}, and is taken as {limit}.")
    assert noted(plain, "left [0, 1]", f"{found}.")


def test_a_subgroups_risk_that_leaves_its_range_is_named():
    data = with_an_unlikely_survivor()
    assert noted(run("dr_cate", data, by="group"), f"a = 1 and group = {data.group[0]} it is -")


def test_a_dose_curve_that_leaves_its_range_is_said_to():
    data = frame(600).assign(y=lambda d: d.dose > 0.3)
    result = run("ipw_dose", data, bandwidth=1)
    assert (
        noted(result, "left [0, 1]: where dose = ") and result.tidy().estimate.between(0, 1).all()
    )


@pytest.mark.parametrize("method", ["rct_mean", "or_mean", "ipw_mean", "cb_mean", "dr_mean"])
def test_an_arm_with_no_events_has_not_left_the_range(method):
    data = frame().assign(y=lambda d: (d.y > 1) & (d.a == 1))
    assert not noted(run(method, data), "left [0, 1]")
