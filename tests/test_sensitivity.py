"""Bounds for hidden confounding. The outside values are DoubleML 0.11.4's and EValue 4.1.4's."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from sklearn.tree import DecisionTreeRegressor

from pycausal import PycausalError, datasets, fit
from tests.support import METHODS, NHEFS, frame, least_coverage, numerical_error, run
from validation import reporting

BOUNDED = [name for name in METHODS if name.endswith(("mean", "l1", "quantile"))]
BOUNDS = ["bound_low", "bound_high"]
INTERVAL = ["interval_low", "interval_high"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (2.825322, 3.921207, 0.1707625)),
        ({"folds": "fold"}, (2.822576, 3.890562, 0.174014)),
        ({"folds": "fold", "estimand": "ATT"}, (2.842641, 3.90026, 0.1762587)),
    ],
)
def test_bounds_and_robustness_match_doubleml(options, expected):
    data = datasets.load("nhefs").dropna(subset="wt82_71").assign(fold=np.arange(1566) % 5)
    table = fit(NHEFS, data, method="dr_mean", **options).sensitivity().tidy()
    assert table.loc[0, [*BOUNDS, "robustness"]].tolist() == pytest.approx(expected, abs=2e-5)


def test_limits_match_doubleml_from_the_same_predictions():
    data = datasets.load("nhefs").dropna(subset="wt82_71")
    terms = NHEFS.split("|")[1]
    data["e"] = smf.logit(f"qsmk ~ {terms}", data).fit(disp=0).predict(data)
    for arm, rows in data.groupby("qsmk"):
        data[f"m{arm}"] = smf.ols(f"wt82_71 ~ {terms}", rows).fit().predict(data)
    known = {"propensity": "e", "outcome_predictions": {0: "m0", 1: "m1"}, "small_sample": False}
    row = fit(NHEFS, data, method="dr_mean", **known).sensitivity().tidy().iloc[0]
    # DoubleML adds the covariance of the estimate and its bias where it should take it away, which
    # swaps the two margins. The next test holds ours to the derivatives.
    margins = [row.bound_low - row.conf_low, row.conf_high - row.bound_high]
    assert margins == pytest.approx([4.695441 - 3.921207, 2.825322 - 2.042677], abs=1e-5)


def test_a_limit_has_the_sandwich_error_of_its_bound():
    data = frame(50).eval("y = exp(y / 3)").assign(m0=1.0, m1=lambda rows: 2 + rows.x / 3)
    data["e"] = 1 / (1 + np.exp(-data.x))
    known = {"propensity": "e", "outcome_predictions": {0: "m0", 1: "m1"}, "small_sample": False}

    def bounds(weight):
        result = run("dr_mean", data.assign(w=weight), sampling_weights="w", **known)
        return result.sensitivity(0.3, 0.3).tidy().iloc[0]

    row, error = bounds(1.0), numerical_error(lambda weight: bounds(weight).bound_low, len(data))
    assert row.bound_low - row.conf_low == pytest.approx(1.644854 * error, rel=1e-3)


def trial(risks, rows=1000):
    y = [np.arange(rows) < round(risk * rows) for risk in risks]
    return pd.DataFrame({"y": np.concatenate(y) * 1, "a": np.repeat([0, 1], rows)})


@pytest.mark.parametrize(
    ("risks", "scale", "expected"),
    [
        ((0.1, 0.39), "ratio", 7.2630343),
        ((0.1, 0.39), "difference", 7.2630343),
        ((0.5, 0.4), "ratio", 1.809017),
        ((0.2, 1 / 3), "odds_ratio", 2.1795804),
    ],
)
def test_e_values_match_evalue(risks, scale, expected):
    result = fit("y ~ a", trial(risks, 3000), method="rct_mean", scale=scale)
    row = result.sensitivity().tidy().iloc[0]
    assert row.e_value == pytest.approx(expected) and 1 < row.e_value_conf < row.e_value


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize(("low", "high"), [(1, 2), (0, 100), (-1, 3)])
def test_an_outcome_with_two_values_has_the_e_value_of_its_risks(low, high, scale):
    data, columns = trial((0.3, 0.6)), ["e_value", "e_value_conf"]
    options = {"method": "rct_mean", "scale": scale, "small_sample": False}
    expected = fit("y ~ a", data, **options).sensitivity().tidy().loc[0, columns].tolist()
    found = fit("y ~ a", data.assign(y=np.where(data.y, high, low)), **options).sensitivity()
    assert found.tidy().loc[0, columns].tolist() == pytest.approx(expected)
    assert expected[0] == pytest.approx(2 + np.sqrt(2))
    assert f"with y = {high} as the event" in found.to_markdown()


def test_the_report_says_which_of_two_labels_is_the_event():
    data = trial((0.3, 0.6)).replace({"y": {0: "no", 1: "yes"}})
    assert "y = yes counts as 1" in str(fit("y ~ a", data, method="rct_mean").sensitivity())


def test_a_distances_bounds_match_the_direct_formula():
    """In a trial with equal arms, ν = 2. The upper bound takes σ = 1 / 2, whatever the risks."""
    result = fit("y ~ a", trial((0.1, 0.5)), method="rct_l1")
    none, some = (result.sensitivity(share, share).tidy().iloc[0] for share in (0, 0.1))
    strength, sigma = 0.1 / np.sqrt(1 - 0.1), np.sqrt((0.1 * 0.9 + 0.5 * 0.5) / 2)
    assert none.bound_low - some.bound_low == pytest.approx(2 * strength * sigma * 2)
    assert some.bound_high - none.bound_high == pytest.approx(2 * strength * 0.5 * 2)


def test_a_medians_bounds_match_the_direct_formula():
    """In a trial, an arm's F moves by s √(F (1 - F)), and so reaches 1 / 2 from Wilson's limits."""
    uniform = np.arange(1, 2001) / 2000
    data = pd.DataFrame({"y": np.r_[uniform, uniform + 1], "a": np.repeat([0, 1], 2000)})
    result = fit("y ~ a", data, method="rct_quantile", quantiles=0.5)
    row, strength = result.sensitivity(0.2, 0.2).tidy().iloc[0], 0.2 / np.sqrt(1 - 0.2)
    bias = strength / np.hypot(1, strength)
    # Each arm's quantile is rounded to a row.
    assert row[BOUNDS].tolist() == pytest.approx([1 - bias, 1 + bias], abs=2 / 2000)


def test_the_e_value_of_half_a_deviation():
    noise = np.random.default_rng(0).normal(size=200)
    noise = (noise - noise.mean()) / noise.std(ddof=1)
    data = pd.DataFrame({"y": np.r_[noise, noise + 0.5], "a": np.repeat([0, 1], 200)})
    row = fit("y ~ a", data, method="rct_mean").sensitivity().tidy().iloc[0]
    assert (row.e_value, row.e_value_conf) == pytest.approx((2.529142, 1.9680373), abs=3e-3)


@pytest.mark.parametrize(("options", "df"), [({}, np.inf), ({"cluster": "t"}, 11)])
@pytest.mark.parametrize("share", [0.005, 0.03, 0.3])
def test_the_interval_solves_imbens_and_manskis_equation(share, options, df):
    result = run("dr_mean", frame(), small_sample=False, **options)
    row, law = result.sensitivity(share, share).tidy().iloc[0], stats.t(df)
    below = (row.bound_low - row.conf_low) / law.ppf(0.95)
    above = (row.conf_high - row.bound_high) / law.ppf(0.95)
    apart = (row.bound_high - row.bound_low) / max(below, above)
    critical = optimize.brentq(lambda c: law.cdf(c + apart) - law.cdf(-c) - 0.95, 1, 3)
    expected = [row.bound_low - critical * below, row.bound_high + critical * above]
    assert row[INTERVAL].tolist() == pytest.approx(expected, abs=1e-5)


RARE = "I(1 * (y > 3.5))"


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_mean", {"y": "exp(y)", "cluster": "t", "level": 0.9}),
        ("dr_mean", {"y": RARE}),
        ("rct_mean", {"y": "I(a * (y > 4))"}),
        ("ipw_mean", {"y": RARE, "scale": "ratio", "estimand": "ATT"}),
        ("cb_mean", {"y": RARE, "scale": "odds_ratio", "reference": 1}),
        ("or_mean", {"level": 0.4}),
        ("dr_l1", {}),
        ("rct_l1", {"y": RARE, "interval": "triangle"}),
        ("dr_quantile", {"quantiles": [0.1, 0.5]}),
        ("ipw_quantile", {"y": "floor(y)", "quantiles": 0.7}),
    ],
)
def test_the_interval_starts_as_the_fits_own_and_no_confounder_narrows_it(method, options):
    result = run(method, frame(), **options)
    shares = [0, 1e-5, 1e-3, 0.003, 0.01, 0.0101, 0.03, 0.2, 0.9]
    tables = [result.sensitivity(share, share).tidy() for share in shares]
    intervals = np.array([table[INTERVAL] for table in tables])
    bounds = np.array([table[BOUNDS] for table in tables])
    assert intervals[0] == pytest.approx(result.confint().to_numpy(), rel=1e-9)
    low, high = intervals.T
    assert (low[:, 1:] <= low[:, :-1]).all() and (high[:, 1:] >= high[:, :-1]).all()
    assert (low <= bounds.T[0]).all() and (high >= bounds.T[1]).all()


def test_a_weak_benchmark_does_not_narrow_the_reported_interval():
    data = trial((0.09, 0.19), 200).assign(x=np.random.default_rng(0).normal(size=400))
    result = fit("y ~ a | x", data, method="dr_mean", scale="ratio")
    found, own = result.sensitivity(benchmark="x"), result.tidy().iloc[0]
    row = found.benchmarks().iloc[0]
    assert row.interval_low <= own.conf_low < row.conf_low
    assert row.interval_high >= own.conf_high > row.conf_high
    assert f"[{row.interval_low:.2f}, {row.interval_high:.2f}]" in str(found)
    share = found.tidy().robustness_interval[0]
    assert result.sensitivity(share, share).tidy().interval_low[0] == pytest.approx(1, abs=1e-5)
    assert f"{share:.1%} to bring its interval there" in found.to_markdown()


def test_an_interval_that_holds_no_effect_needs_no_confounder():
    result = fit("y ~ a", trial((0.11, 0.175), 200), method="rct_mean", scale="ratio")
    found = result.sensitivity()
    row = found.tidy().iloc[0]
    assert result.tidy().conf_low[0] < 1 and row.robustness_interval == 0 < row.robustness_conf
    assert "its interval reaches 1 with no confounder" in found.to_markdown()


def test_a_report_that_was_pickled_without_intervals_shows_its_one_sided_limits():
    found = run("dr_mean", frame()).sensitivity(benchmark="x")
    report = found._report
    del vars(report)["limits"], report.found.tidy["robustness_interval"]
    for table in (report.found.tidy, report.found.benchmarks):
        del table["interval_low"], table["interval_high"]
    old = pickle.loads(pickle.dumps(found))
    assert "each one-sided, at 95%" in str(old) and "interval there" not in old.to_markdown()
    assert old.plot().axes


def test_every_scale_has_the_same_robustness():
    data = frame(600).eval("y = 1 * (y > 1.5)")
    found = [
        run("dr_mean", data, scale=scale).sensitivity().tidy().robustness[0]
        for scale in ("difference", "ratio", "odds_ratio")
    ]
    assert found == pytest.approx([found[0]] * 3, abs=1e-5)


@pytest.mark.parametrize("method", BOUNDED)
def test_bounds_widen_and_reach_no_effect_at_the_robustness_value(method):
    data = frame(500).eval("y = y + a").assign(three=lambda d: d.a + (d.t > 8))
    options = {"quantiles": [0.3, 0.8]} if method.endswith("quantile") else {}
    result = run(method, data, a="three", cluster="unit", **options)
    none, some = result.sensitivity(0, 0).tidy(), result.sensitivity(0.1, 0.1).tidy()
    assert none.bound_high.to_numpy() == pytest.approx(result.tidy().estimate)
    assert (some.conf_low <= some.bound_low).all() and (some.bound_low <= none.bound_low).all()
    assert (some.bound_high > none.bound_high).all()
    row = some.robustness.idxmax()
    share = some.robustness[row]
    before, after = (result.sensitivity(s, s).tidy().bound_low[row] for s in (share - 1e-4, share))
    assert after <= 1e-9 < before


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_l1", {"y": "y + dose"}),
        ("dr_l1", {"y": "I(1 * (y > 1))", "estimand": "ATT"}),
        ("ipw_l1", {"y": "I(y * (y > 0))", "estimand": "ATO"}),
        ("dr_quantile", {"y": "floor(y)", "estimand": "ATT"}),
        ("dr_mean", {"y": "gappy", "missing": "weight"}),
    ],
)
def test_the_report_and_plot_name_the_benchmarks(method, options):
    data = frame(500).assign(gappy=lambda rows: rows.y.mask(rows.t == 3))
    found = run(method, data, terms="ns(x, 3) + z + group", **options).sensitivity(
        benchmark=["x", ["z", "group"]]
    )
    table = found.benchmarks().groupby("benchmark").treatment_share.mean()
    assert table["x"] > table["z + group"] and "z + group" in str(found)
    assert "like x" in found.plot(title="Mine").axes[0].get_legend_handles_labels()[1]
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_benchmark_is_what_a_regression_gains_from_it():
    data = frame(500)

    def squares(terms):
        return smf.ols(f"y ~ a * ({terms})", data).fit().ssr

    found = run("dr_mean", data).sensitivity(benchmark="z").benchmarks()
    assert found.outcome_share[0] == pytest.approx(squares("x") / squares("x + z") - 1)


@pytest.mark.parametrize(("method", "effect"), [("dr_mean", 0.5), ("dr_l1", 0), ("dr_quantile", 1)])
def test_limits_at_the_true_strength_hold_the_truth(method, effect):
    runs = pd.DataFrame(reporting.one_hidden(seed, method, effect) for seed in range(20)).mean()
    assert runs["fit"] < 0.2 and min(runs.limits, runs.interval) >= least_coverage(20)
    assert runs.slack < runs.width / 4


def test_bad_requests_are_explained():
    result = run("dr_mean", frame())
    with pytest.raises(PycausalError, match="outcome_share"):
        result.sensitivity(3)
    with pytest.raises(PycausalError, match="covariate of the fit"):
        result.sensitivity(benchmark=["dose"])
    with pytest.raises(PycausalError, match="sites"):
        run("rct_l1", frame(), site="group").sensitivity()


def test_bounds_are_sound_with_negative_propensities_and_overfitted_learners(nhefs):
    formula = "wt82_71 ~ qsmk | sex + race + age + C(education) + smokeintensity + smokeyrs + wt71"
    tree = {"outcome_model": DecisionTreeRegressor(), "n_boot": 10}
    fits = [
        fit(formula, nhefs, method="cb_mean", balance="linear"),
        fit(formula, nhefs, method="or_mean", **tree),
    ]
    for result in fits:
        row = result.sensitivity(benchmark=np.array(["age"])).tidy().iloc[0]
        assert row.bound_high - row.bound_low == pytest.approx(1.1, abs=0.15)
