import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pycausal
from pycausal import datasets, fit
from tests import twins
from tests.support import NHEFS, NHEFS_TERMS, frame, least_coverage, noted, numerical_error, run
from validation import means

BIRTHS = "prenatal1 + mmarried + mage + fbaby"
PROBIT = {
    "propensity_model": "probit",
    "propensity_formula": "mmarried + mage + I(mage**2) + fbaby + medu",
}
LALONDE = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"


@pytest.mark.parametrize(
    ("method", "options", "published"),
    [
        ("ipw_mean", {}, 3.4405),
        ("or_mean", {"outcome_formula": f"qsmk + qsmk:smokeintensity + {NHEFS_TERMS}"}, 3.5174),
    ],
)
def test_hernan_and_robins(nhefs, method, options, published):
    assert fit(NHEFS, nhefs, method=method, **options).tidy().estimate[0] == pytest.approx(
        published, abs=1e-4
    )


def test_augmented_weighting_on_nhefs_keeps_our_own_value(nhefs):
    assert fit(NHEFS, nhefs, method="dr_mean").tidy().estimate[0] == pytest.approx(3.3733, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "estimand", "published"),
    [
        ("or_mean", "ATE", (-239.6392, 23.8240)),
        ("or_mean", "ATT", (-223.3017, 22.7422)),
        ("ipw_mean", "ATE", (-230.6886, 25.8152)),
        ("ipw_mean", "ATT", (-225.1773, 23.6646)),
        ("dr_mean", "ATE", (-230.9892, 26.2106)),
    ],
)
def test_stata_teffects(real, method, estimand, published):
    options = {} if method == "or_mean" else PROBIT
    result = fit(
        f"bweight ~ mbsmoke | {BIRTHS}",
        real("cattaneo2"),
        method=method,
        estimand=estimand,
        small_sample=False,
        **options,
    )
    assert tuple(result.tidy().loc[0, ["estimate", "std_error"]]) == pytest.approx(
        published, abs=1e-4
    )


def test_stata_with_four_arms(real):
    options = {
        "estimand": "ATT",
        "focal": 1,
        "small_sample": False,
        "propensity_formula": "fbaby + foreign + medu + mmarried",
    }
    table = fit(
        f"bweight ~ msmoke | {BIRTHS}", real("cattaneo2"), method="dr_mean", **options
    ).tidy()
    np.testing.assert_allclose(table.estimate, [-156.7646, -209.2045, -220.3197], atol=1e-3)
    np.testing.assert_allclose(table.std_error, [36.7927, 35.0156, 33.8459], atol=1e-3)


def test_published_trials(real):
    assert fit("re78 ~ treat", real("lalonde_nsw"), method="rct_mean").tidy().estimate[
        0
    ] == pytest.approx(1794.34, abs=0.01)
    found = fit("cd420 ~ arms", real("actg175"), method="rct_mean").means().estimate
    np.testing.assert_allclose(found, [336.14, 403.17, 372.04, 374.32], atol=0.01)
    star = fit("scorek ~ stark", real("star_k"), method="rct_mean")
    assert star.contrast("small", "regular").estimate[0] == pytest.approx(13.899, abs=1e-3)


def test_lalonde_survey_controls(real):
    treated = fit(LALONDE, real("lalonde_cps"), method="cb_mean", estimand="ATT")
    assert treated.tidy().conf_low[0] < 1794 < treated.tidy().conf_high[0] and not treated.notes
    try:
        told = " ".join(fit(LALONDE, real("lalonde_cps"), method="cb_mean").notes)
    except pycausal.OverlapError as error:
        told = str(error)
    assert "Overlap is" in told and "poor" in told and "ATT" in told


def test_the_att_clips_only_the_propensities_that_it_divides_by():
    data = frame().assign(p=lambda d: np.resize([0.001, 0.5, 0.999], len(d)))
    used = run("ipw_mean", data, propensity="p", estimand="ATT", clip=0.05).propensity[1]
    assert (used.min(), used.max()) == pytest.approx((0.001, 0.95))


def test_direct_formulas():
    data = frame()
    (w0, w1), (m0, m1) = twins.working_models(data)
    y, p = data.y.to_numpy(), np.where(data.a, 1 / (w0 + w1), 1 - 1 / (w0 + w1))
    overlap, average = p * (1 - p), np.average
    expected = [
        ("ipw_mean", {"normalize": False}, np.mean((w1 - w0) * y)),
        (
            "ipw_mean",
            {"estimand": "ATO"},
            average(y, weights=w1 * overlap) - average(y, weights=w0 * overlap),
        ),
        ("ipw_mean", {"estimand": "ATC"}, average(y, weights=w1 * (1 - p)) - y[data.a == 0].mean()),
        ("ipw_mean", {"scale": "ratio"}, average(y, weights=w1) / average(y, weights=w0)),
        ("or_mean", {"estimand": "ATT"}, np.mean((m1 - m0)[data.a == 1])),
        ("dr_mean", {}, np.mean(m1 - m0 + w1 * (y - m1) - w0 * (y - m0))),
    ]
    for method, options, value in expected:
        assert run(method, data, **options).tidy().estimate[0] == pytest.approx(value, abs=1e-8)


def test_odds_ratio_and_clusters_match_statsmodels():
    data = frame().assign(event=lambda d: (d.y > 1.5) * 1)
    logit = smf.logit("event ~ a", data).fit(disp=0)
    row = run("rct_mean", data, y="event", scale="odds_ratio", small_sample=False).tidy().iloc[0]
    assert [row.conf_low, row.conf_high] == pytest.approx(
        np.exp(logit.conf_int().loc["a"]).tolist()
    )
    settings = {"groups": data.unit, "use_correction": False}
    ols = smf.ols("y ~ a", data).fit(cov_type="cluster", cov_kwds=settings)
    clustered = run("rct_mean", data, cluster="unit", small_sample=False)
    assert clustered.tidy().std_error[0] == pytest.approx(ols.bse["a"] * (40 / 39) ** 0.5)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_mean", {"estimand": "ATO", "a": "group"}),
        ("dr_mean", {"y": "I(y > 1)", "outcome_formula": "a * x", "scale": "ratio"}),
        ("ipw_mean", {"estimand": "ATC", "normalize": False, "clip": 0.4}),
        ("cb_mean", {"estimand": "ATO", "outcome_formula": "z"}),
        ("cb_mean", {"estimand": "ATT", "propensity_formula": "I(x^2)"}),
        ("cb_mean", {"balance": "linear"}),
        ("cb_mean", {"balance": "contrast"}),
    ],
)
def test_errors_are_the_sandwich_of_the_stacked_equations(method, options):
    data, options = frame(70), {**options, "small_sample": False}

    def table(weight):
        return run(method, data.assign(w=weight), "x", sampling_weights="w", **options).tidy()

    brute = numerical_error(lambda w: table(w).estimate.to_numpy(), 70, 1e-4)
    np.testing.assert_allclose(table(1.0).std_error, brute, rtol=2e-3)


@pytest.mark.parametrize("bootstrap", ["multiplier", "refit"])
def test_bootstraps_agree_with_the_sandwich(bootstrap):
    drawn = (
        run("dr_mean", frame(), bootstrap=bootstrap, n_boot=400, cluster="unit").tidy().std_error[0]
    )
    assert drawn == pytest.approx(
        run("dr_mean", frame(), cluster="unit").tidy().std_error[0], rel=0.15
    )


@pytest.mark.parametrize("balance", ["exact", "linear"])
def test_the_basis_is_balanced_exactly(nhefs, balance):
    result = fit(NHEFS, nhefs, method="cb_mean", balance=balance)
    used = nhefs.loc[result.weights.index]
    for _, rows in used.groupby("qsmk"):
        weighted = result.weights[rows.index] @ rows[["age", "wt71"]] ** 2 / len(used)
        np.testing.assert_allclose(weighted, (used[["age", "wt71"]] ** 2).mean(), atol=1e-8, rtol=0)
    assert result.balance().smd_after.abs().max() < 1e-8


def test_balance_that_cannot_be_reached_names_the_term():
    data = frame().assign(old=lambda d: (d.a == 0) & (d.x > 0.5))
    with pytest.raises(pycausal.OverlapError, match="'old'"):
        run("cb_mean", data, "z + old")


def test_cue_reports_its_test_and_warns_of_inflated_weights():
    results = [
        fit(s.formula, s.data, method="cb_mean", balance="cue")
        for s in (datasets.simulate("mean_four_arms", 500, seed) for seed in range(6))
    ]
    assert all("J = " in str(result) for result in results)
    assert any(noted(result, "inflating weights") for result in results)


def test_a_solver_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr("pycausal.balancing.least_squares._STEPS_BEFORE_NEWTON", 1)
    monkeypatch.setattr("pycausal.balancing.least_squares._MOST_STEPS", 1)
    with pytest.raises(pycausal.ConvergenceError):
        run("cb_mean", frame(), balance="gmm")


@pytest.mark.parametrize(
    "options", [{}, {"balance": "gmm"}, {"propensity_formula": means.FAR_WRONG_PROPENSITY}]
)
def test_the_papers_design(options):
    runs = pd.DataFrame(means.one_four_arms(seed, 500, options) for seed in range(60))
    assert runs.covers.mean() >= least_coverage(60)
    assert (runs.error**2).mean() < 6.96 * (1 + 3 * np.sqrt(2 / 60))


def test_balance_table_by_hand():
    data = frame()
    result = run("ipw_mean", data)
    row, weights = result.balance().set_index("covariate").loc["x"], result.weights
    treated, control = data.x[data.a == 1], data.x[data.a == 0]
    gap = np.average(treated, weights=weights[treated.index]) - np.average(
        control, weights=weights[control.index]
    )
    assert row.smd_after == pytest.approx(gap / np.sqrt((treated.var() + control.var()) / 2))
    assert row.variance_ratio_before == pytest.approx(treated.var() / control.var())
    from scipy.stats import ks_2samp

    assert row.ks_before == pytest.approx(ks_2samp(treated, control).statistic)


def test_contrasts_follow_from_the_means_and_their_covariance():
    result = run("dr_mean", frame(), a="group")
    signs, row = np.array([0, 1, -1]), result.contrast("south", "west").iloc[0]
    assert row.estimate == pytest.approx(signs @ result.means().estimate)
    assert row.std_error**2 == pytest.approx(signs @ result.vcov().to_numpy() @ signs)
