"""The default outcome model of `dr_l1`, and the populations that a distance can refer to."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from scipy.integrate import trapezoid
from sklearn.linear_model import PoissonRegressor

from pycausal import OverlapError, fit
from pycausal.inference.first_stage import Tracked
from pycausal.inference.influence import Dense, take
from pycausal.models.distribution.terms import Bounded
from tests import twins
from tests.support import NHEFS, assert_same, frame, least_coverage, run
from validation import skewed

DISTANCES = ["rct_l1", "ipw_l1", "cb_l1", "dr_l1"]
LALONDE = "age + I(age**2) + educ + black + hisp + marr + nodegree + re74 + re75"


def direct_density(data, arm, terms, points, bandwidth):
    """Equation 5, with mu from a weighted regression of the kernel on the given terms."""
    x, own = sm.add_constant(data[["x1", "x2"]].to_numpy()), (data.a == arm).to_numpy()
    chance = sm.Logit(own, x).fit(disp=0).predict()
    normal_scores = stats.norm.ppf((stats.rankdata(data.y[own]) - 0.5) / own.sum())
    location = sm.OLS(normal_scores, x[own]).fit()
    spread = sm.OLS(np.abs(location.resid), x[own]).fit()
    bounded = []
    for score in (location.predict(x), spread.predict(x)):
        z = (score - score.mean()) / np.abs(score - score.mean()).mean() / np.sqrt(np.pi / 2)
        bounded.append(z / np.hypot(z, 1))
    curves = [np.prod([bounded[score] ** power for score, power in term], axis=0) for term in terms]
    design, w = np.column_stack([x, *curves]), own / chance
    kernel = twins.biweight(points - data.y.to_numpy()[:, None], bandwidth)
    root = np.sqrt(w)[:, None]
    mu = design @ np.linalg.lstsq(root * design, root * kernel)[0]
    return (w[:, None] * kernel + (1 - w[:, None]) * mu).mean(axis=0)


def test_densities_match_the_direct_formula():
    data, points = skewed.confounded(0, "varying spread", 1, 3000), np.linspace(-3, 3, 25)
    data["y"] += 2 * data.x2
    result = fit("y ~ a | x1 + x2", data, method="dr_l1", bandwidth=0.4, grid=points)
    for arm, model in enumerate(result._kept.fits[0].arms):
        terms = model.conditional.regression.basis.terms
        assert len(terms) >= 2
        ours = result.densities().query("arm == @arm").density
        np.testing.assert_allclose(ours, direct_density(data, arm, terms, points, 0.4), atol=1e-4)


def test_the_error_of_the_scores_is_the_derivative_of_the_fitted_means():
    """A row's influence on the scores' coefficients moves the scores, and so every term."""
    data = skewed.confounded(0, "varying spread", 1, 3000).eval("y = y + 2 * x2")
    result = fit("y ~ a | x1 + x2", data, method="dr_l1", propensity_formula="x2", n_boot=10)
    arm = result._kept.fits[0].arms[1]
    regression, step = arm.conditional.regression, 1e-5
    basis, coefficients = regression.basis, np.ones((regression.basis.width, 1))
    assert {score for term in basis.terms for score, _ in term} == {0, 1}

    def moved(bounded, row, size):
        (error,) = bounded.score.fitted.dependences
        parameters = take(error.stage, np.array([row]))[0]
        change = take([Dense(error.slope, parameters[:, None])], slice(None))[:, 0]
        fitted = Tracked(bounded.score.fitted.values + size * change)
        return Bounded.of(replace(bounded.score, fitted=fitted), bounded.share)

    def mean(row, size):
        scores = [moved(each, row, size) for each in basis.scores]
        return arm.rest @ replace(basis, scores=scores).matrix() @ coefficients

    rows = regression.rows[:5]
    numerical = [(mean(row, step) - mean(row, -step)) / (2 * step) for row in rows]
    ours = take(regression.error_of_scores(arm.rest, coefficients), rows)
    np.testing.assert_allclose(ours, numerical, rtol=1e-3)


def test_the_summary_names_the_model_and_its_terms():
    data = skewed.confounded(0, "lognormal", 0)
    text = " ".join(str(fit("y ~ a | x1 + x2", data, method="dr_l1")).split())
    assert "distribution regression" in text and "a = 1: covariates, location (degree" in text


def test_nhefs_is_near_the_location_models_value(nhefs):
    row = fit(NHEFS, nhefs, method="dr_l1", bandwidth=1.5).tidy().iloc[0]
    assert row.estimate == pytest.approx(0.3496, abs=row.std_error / 5)


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize("name", skewed.LAWS)
def test_a_wrong_propensity_does_no_harm(name, effect):
    runs = pd.DataFrame(skewed.one_wrong_propensity(seed, name, effect) for seed in range(15))
    assert runs.covers.mean() >= least_coverage(15)
    assert (runs.rejects == effect).mean() >= least_coverage(15)


@pytest.mark.parametrize("name", ["lognormal", "varying spread", "counts"])
def test_the_bias_of_a_wrong_propensity_fades_with_the_noise(name):
    data = skewed.confounded(0, name, 0, n=100_000)
    options = {"propensity_formula": "x2", "n_boot": 100}
    ours, weighted = (
        fit("y ~ a | x1 + x2", data, method=method, **options).tidy().iloc[0]
        for method in ("dr_l1", "ipw_l1")
    )
    assert ours.estimate < 1.5 * ours.noise_floor < weighted.estimate / 3


@pytest.mark.parametrize("chance", ["0.15", "1 / (1 + exp(1.5 - 0.5 * x1 - x2))"])
def test_an_outcome_that_is_mostly_zero_stays_doubly_robust(chance):
    data = skewed.confounded(0, "lognormal", 0, n=100_000)
    data["y"] *= np.random.default_rng(0).random(len(data)) < data.eval(chance)
    options = {"propensity_formula": "x2", "transform": "log", "n_boot": 200}
    assert fit("y ~ a | x1 + x2", data, method="dr_l1", **options).tidy().p_value[0] > 0.01


def test_a_weight_beyond_all_rounding_is_refused():
    data = frame().assign(p=0.5)
    data.loc[data.a.idxmax(), "p"] = 1e-12
    with pytest.raises(OverlapError, match="next to no chance"):
        run("dr_l1", data, propensity="p")


def test_a_users_estimator_is_given_the_outcome_itself():
    data = skewed.confounded(1, "counts", 0, n=10_000)
    options = {"propensity_formula": "x2", "outcome_model": PoissonRegressor(alpha=0)}
    data["y"] += 20 * (data.y > 0) + np.random.default_rng(0).random(len(data))
    row = fit("y ~ a | x1 + x2", data, method="dr_l1", **options).tidy().iloc[0]
    assert row.estimate < 1.5 * row.noise_floor


@pytest.mark.parametrize("method", DISTANCES)
@pytest.mark.parametrize("name", ["lognormal", "counts"])
def test_row_order_changes_nothing_in_a_large_study(method, name):
    data = skewed.confounded(0, name, 1, n=90_000).sort_values("y")
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(run(method, data, "x1 + x2"), run(method, shuffled, "x1 + x2"), 1e-5)


@pytest.mark.parametrize("method", DISTANCES)
def test_copies_within_clusters_leave_the_bandwidth_and_the_estimate(method):
    data = frame().assign(row=lambda d: d.index)
    plain, copied = run(method, data), run(method, pd.concat([data] * 5), cluster="row")
    assert copied.bandwidth == pytest.approx(plain.bandwidth)
    assert copied.tidy().estimate[0] == pytest.approx(plain.tidy().estimate[0])


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATO"])
@pytest.mark.parametrize("method", DISTANCES[1:])
def test_a_binary_outcomes_distance_is_twice_the_mean_effect_in_any_population(method, estimand):
    data, options = frame().assign(y=lambda d: (d.y > 1.5) * 1), {"small_sample": False}
    distance, mean = (
        run(each, data, estimand=estimand, **options).tidy().iloc[0]
        for each in (method, method.replace("l1", "mean"))
    )
    assert distance.estimate == pytest.approx(2 * abs(mean.estimate))
    if method != "cb_l1":  # whose large-sample errors allow for leverage
        assert distance.std_error == pytest.approx(2 * mean.std_error, rel=1e-5)


@pytest.mark.parametrize("method", DISTANCES[1:])
def test_the_att_is_the_distance_among_the_treated(method):
    """The treatment moves only rows with x > 0, who are most of the treated."""
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 40_000))
    a = rng.random(len(x)) < special.expit(x)
    data = pd.DataFrame({"x": x, "z": z, "a": a, "y": noise + 20 * a * (x > 0)})
    result = run(method, data, estimand="ATT")
    assert result.tidy().estimate[0] == pytest.approx(2 * (x[a] > 0).mean(), abs=0.04)
    assert "ATT" in str(result)


@pytest.mark.parametrize("controls", ["cps", "psid"])
def test_lalondes_treated_gain_where_the_trial_says(real, controls):
    names = {"education": "educ", "hispanic": "hisp", "married": "marr"}
    data, trial = real(f"lalonde_{controls}").rename(columns=names), real("lalonde_nsw")
    result = fit(f"re78 ~ treat | {LALONDE}", data, method="dr_l1", estimand="ATT")
    randomised = fit("re78 ~ treat", trial, method="rct_l1")
    row = result.tidy().iloc[0]
    assert row.conf_low <= randomised.tidy().debiased[0] <= row.conf_high
    for each in (result, randomised):
        main = each.regions().sort_values("probability_gain").iloc[-1]
        assert main.low < 10_000 < main.high
    treated = result.densities().query("arm == 1")
    zeros, smooth = treated.density.iloc[0], treated[~treated.point_mass]
    assert zeros == pytest.approx((data.re78[data.treat == 1] == 0).mean())
    assert zeros + trapezoid(smooth.density, smooth.re78) == pytest.approx(1, abs=0.01)
