"""Intervals for a skewed outcome in a small arm or a narrow window."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pycausal import fit
from tests.support import least_coverage, noted
from validation import small_arms
from validation.rough_designs import skewed

ADJUSTED = "y ~ a | x1 + x2 + x3"
BY_DOSE = "y ~ d | x1 + x2 + x3"


@pytest.fixture(scope="module")
def costs():
    return skewed.TwoArms("", 400, 0.08, skewed.Lognormal(1)).draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def doses():
    return skewed.COSTS_BY_DOSE.draw(np.random.default_rng(0))


def margins(table, kind="conf"):
    return table.estimate - table[f"{kind}_low"], table[f"{kind}_high"] - table.estimate


def test_a_trials_long_side_follows_the_cornish_fisher_formula(costs):
    treated, control = (costs.y[costs.a == arm] for arm in (1, 0))
    residual = costs.y - costs.groupby("a").y.transform("mean")
    skewness = np.sqrt(stats.skew(residual) ** 2 - 54 / len(costs))
    squares = 1 / len(treated) + 1 / len(control)
    cubes = 1 / len(treated) ** 2 - 1 / len(control) ** 2
    lean = (skewness * cubes / squares**1.5 - 0.2) * residual.std(ddof=0) * np.sqrt(squares)

    result = fit("y ~ a", costs, method="rct_mean")
    row = result.tidy().iloc[0]
    below, above = margins(row)
    assert row.std_error == pytest.approx(np.hypot(treated.sem(), control.sem()))
    t = below / row.std_error
    assert 1.96 < t < 2.1
    assert above - below == pytest.approx(lean * (2 * t**2 + 1) / 6)
    assert "one side lengthened for a skewed outcome" in " ".join(str(result).split())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dr_mean"},
        {"method": "ipw_mean", "estimand": "ATT"},
        {"method": "dr_cate", "by": "x2"},
        {"method": "dr_cate", "by": "x1"},
        {"method": "or_cate", "by": "x1"},
    ],
    ids=str,
)
def test_the_allowance_turns_with_the_outcome_and_ignores_its_origin(costs, options):
    below, above = margins(fit(ADJUSTED, costs, **options).tidy())
    assert (above >= below - 1e-9).all() and (above > 1.1 * below).any()
    turned = margins(fit(ADJUSTED, costs.assign(y=50 - 3 * costs.y), **options).tidy())
    np.testing.assert_allclose(turned, [3 * above, 3 * below], rtol=1e-6)
    plain = margins(fit(ADJUSTED, costs, small_sample=False, **options).tidy())
    np.testing.assert_allclose(*plain)


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_the_p_value_is_the_level_at_which_the_long_side_reaches_no_effect(costs, scale, null):
    data = costs.assign(y=costs.y * np.where(costs.a, 0.5, 1))
    row = fit("y ~ a", data, method="rct_mean", scale=scale).tidy().iloc[0]
    assert row.estimate < null and 1e-4 < row.p_value < 0.5
    at_p = fit("y ~ a", data, method="rct_mean", scale=scale, level=1 - row.p_value).tidy()
    assert at_p.conf_high[0] == pytest.approx(null, abs=1e-7)


def test_a_curves_p_value_is_that_level_too(doses):
    data = doses.assign(y=doses.y - 3)
    table = fit(BY_DOSE, data, method="dr_dose").tidy()
    place = (table.p_value - 0.1).abs().idxmin()
    assert table.estimate[place] < 0 and np.subtract(*margins(table))[place] < 0
    at_p = fit(BY_DOSE, data, method="dr_dose", level=1 - table.p_value[place]).tidy()
    assert at_p.conf_high[place] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["dr_dose", "cb_dose", "ipw_dose", "or_dose"])
def test_a_dose_curve_leans_upwards_wherever_it_is_asked(doses, method):
    result = fit(BY_DOSE, doses, method=method)
    table = result.tidy()
    for kind in ("conf", "band"):
        below, above = margins(table, kind)
        assert (above >= below - 1e-9).all() and (above > 1.05 * below).any()
    np.testing.assert_allclose(result.predict(table[["d"]]).conf_high, table.conf_high)


@pytest.mark.parametrize("design", skewed.UNHARMED, ids=lambda design: design.name)
def test_balanced_symmetric_and_large_trials_keep_their_width(design):
    is_large = design.rows > 10_000
    runs = pd.DataFrame(
        small_arms.one_mean(seed, design, 0) for seed in range(5 if is_large else 60)
    )
    assert (runs["width"] / runs["plain width"]).mean() < (1.01 if is_large else 1.1)


@pytest.mark.parametrize("design", [skewed.REVENUE_IN_A_SMALL_ARM, skewed.COSTS_OF_FEW_TREATED])
def test_a_skewed_mean_in_a_small_arm_is_covered(design):
    truth = np.diff(design.true_means()).item()
    runs = pd.DataFrame(small_arms.one_mean(seed, design, truth) for seed in range(300))
    assert runs["covers"].mean() > least_coverage(len(runs)) > runs["plain covers"].mean()


def test_a_skewed_dose_curve_is_covered():
    design = skewed.COSTS_BY_DOSE
    truth = design.true_mean()
    runs = pd.DataFrame(small_arms.one_dose_band(s, design, "dr_dose", truth) for s in range(100))
    assert runs["covers"].mean() > max(least_coverage(len(runs)), runs["plain covers"].mean())


def test_a_quantiles_limit_goes_beyond_a_small_sample_by_an_exponential_tail():
    rng = np.random.default_rng(0)
    y = np.sort(rng.exponential(size=20))
    data = pd.DataFrame(
        {"y": np.r_[y, rng.exponential(size=200)], "a": np.repeat([1, 0], [20, 200])}
    )
    options = {"method": "rct_quantile", "quantiles": [0.5, 0.9], "small_sample": False}
    median, ninth = fit("y ~ a", data, **options).quantiles().query("arm == 1").conf_high
    mean_excess = (y[10:] - y[9]).mean()
    assert median in y
    assert ninth == pytest.approx(y[-1] + mean_excess * np.log((1 - 0.025 ** (1 / 20)) / 0.1))
    # A value at which rows tie is taken for a ceiling.
    capped = fit("y ~ a", data.assign(y=data.y.clip(upper=y[-2])), **options).quantiles()
    assert capped.query("arm == 1").conf_high.max() == y[-2]


def test_the_quantile_band_of_a_small_arm_covers():
    design = skewed.COSTS_OF_FEW_TREATED
    truth = design.true_quantile_effects(np.arange(1, 10) / 10)
    runs = pd.DataFrame(small_arms.one_quantile_band(seed, design, truth) for seed in range(150))
    assert runs["covers"].mean() > least_coverage(len(runs))


def test_a_quiet_small_arm_does_not_take_a_wild_arms_scale():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(1, 0.1, 30), rng.lognormal(0, 1.5, 5_000)]
    result = fit(
        "y ~ a", pd.DataFrame({"y": y, "a": np.repeat([1, 0], [30, 5_000])}), method="rct_mean"
    )
    assert result.tidy().conf_high[0] < -1.3  # the effect is -2.1


def test_a_third_arm_leaves_a_contrast_as_it_is(costs):
    wild = costs.assign(a=2, y=100 * costs.y**2)
    with_third = fit("y ~ a", pd.concat([costs, wild]), method="rct_mean").tidy()
    alone = fit("y ~ a", costs, method="rct_mean").tidy()
    assert with_third.conf_high[0] == pytest.approx(alone.conf_high[0])


def test_a_steep_curve_over_a_skewed_dose_is_not_taken_for_skew():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500), "d": rng.lognormal(0, 0.75, 500)})
    data["y"] = 100 * data.d + rng.normal(size=500)
    np.testing.assert_allclose(*margins(fit("y ~ d | x", data, method="ipw_dose").tidy()))


@pytest.mark.parametrize(("buyers", "is_warned"), [(0, True), (3, True), (5, False)])
def test_few_buyers_are_warned_of_whatever_the_other_arm_spends(buyers, is_warned):
    spent = np.random.default_rng(0).lognormal(size=240)
    data = pd.DataFrame({"y": spent * (np.arange(240) >= 40 - buyers), "a": np.arange(240) < 40})
    result = fit("y ~ a", data, method="rct_mean")
    assert noted(result, f"y is 0 in {40 - buyers} of 40 rows", "can be trusted") == is_warned
