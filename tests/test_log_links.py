"""Poisson and gamma outcome models, and offsets."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from pycausal import DataError, FormulaError, Monitor, PycausalError, fit
from tests.support import assert_same, least_coverage, noted, numerical_error, over, run

CATTANEO = "nprenatal ~ mbsmoke | mmarried + mage + fbaby + medu"
NMES = (
    "TOTALEXP ~ I(packyears >= 17) | AGESMOKE + LASTAGE + MALE + C(RACE3) + C(beltuse)"
    " + C(marital) + C(SREGION) + C(POVSTALB)"
)
EXPOSED = "x + offset(log(t))"
FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
families = pytest.mark.parametrize("family", FAMILIES)
# E[t] E[exp(x / 2)] (exp(0.4) - 1), in `exposed`.
TRUE_EFFECT = np.exp(0.125) * np.exp(0.125) * (np.exp(0.4) - 1)


def exposed(n=300, seed=0):
    """A skewed cost y and an overdispersed count, with an exposure t that confounds."""
    rng = np.random.default_rng(seed)
    x, log_t = rng.normal(size=n), rng.normal(scale=0.5, size=n)
    a = (rng.random(n) < expit(0.5 * x + 0.6 * log_t)).astype(int)
    y = np.exp(log_t + 0.5 * x + 0.4 * a) * rng.gamma(2, 1 / 2, n)
    columns = {"y": y, "count": rng.poisson(y), "a": a, "x": x, "t": np.exp(log_t)}
    others = {"dose": 0.3 * x + rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | others | {"period": np.arange(n) * 12 // n})


def glm(family, data, x, weight):
    model = sm.GLM(data.y, x, FAMILIES[family], offset=np.log(data.t), var_weights=weight)
    return model.fit(tol=1e-13, tol_criterion="params").params.to_numpy()


def direct_effect(family, data, weight, *, robust=False, pooled=False, att=False):
    """The standardised or augmented difference, from statsmodels' fits."""
    x, a, t = sm.add_constant(data.x.to_numpy()), data.a.to_numpy(), data.t.to_numpy()
    if pooled:
        *beta, effect = glm(family, data, np.column_stack([x, a]), weight)
        means = [t * np.exp(x @ beta + effect * arm) for arm in (0, 1)]
    else:
        betas = [glm(family, data[a == arm], x[a == arm], weight[a == arm]) for arm in (0, 1)]
        means = [t * np.exp(x @ beta) for beta in betas]
    target = weight * a if att else weight
    total = target @ (means[1] - means[0])
    if robust:
        terms = np.column_stack([x, np.log(t)])
        logit = sm.GLM(a, terms, sm.families.Binomial(), var_weights=weight)
        p = logit.fit(tol=1e-13).fittedvalues
        signed = (a / p - (1 - a) / (1 - p)) * (p if att else 1)
        total += (weight * signed) @ (data.y - np.where(a, means[1], means[0]))
    return total / target.sum()


@pytest.mark.parametrize(
    ("name", "formula", "options", "expected"),
    [
        ("cattaneo2", CATTANEO, {}, (-0.17621997, 0.15052015, 0.98371847, 0.014103308)),
        ("nmes", NMES, {}, (355.61935, 143.76952, 1.1950973, 0.071991775)),
        (
            "nmes",
            NMES,
            {"outcome_model": "gamma", "subset": "TOTALEXP > 0"},
            (518.80652, 153.35635, 1.2524503, 0.065984151),
        ),
    ],
)
def test_matches_r(real, name, formula, options, expected):
    """R's glm.fit in each arm, standardised, with the stacked sandwich."""
    options = {"method": "or_mean", "outcome_model": "poisson", "small_sample": False} | options
    difference = fit(formula, real(name), **options).tidy().iloc[0]
    ratio = fit(formula, real(name), scale="ratio", **options).tidy().iloc[0]
    of_log = ratio.std_error / ratio.estimate
    found = (difference.estimate, difference.std_error, ratio.estimate, of_log)
    np.testing.assert_allclose(found, expected, rtol=2e-7)


@families
@pytest.mark.parametrize(
    ("method", "pooled", "att"),
    [
        ("or_mean", False, False),
        ("or_mean", True, True),
        ("dr_mean", False, True),
        ("dr_mean", True, False),
    ],
)
def test_means_match_a_numerical_sandwich(family, method, pooled, att):
    data = exposed(60)

    def estimate(factor):
        weight = data.w.to_numpy() * factor
        return direct_effect(
            family, data, weight, robust=method == "dr_mean", pooled=pooled, att=att
        )

    options = {"outcome_formula": f"a + {EXPOSED}"} if pooled else {}
    options |= {"estimand": "ATT" if att else "ATE", "sampling_weights": "w"}
    row = run(method, data, EXPOSED, outcome_model=family, small_sample=False, **options).tidy()
    assert row.estimate[0] == pytest.approx(estimate(1), rel=1e-7)
    assert row.std_error[0] == pytest.approx(numerical_error(estimate, 60), rel=1e-3)


@families
@pytest.mark.parametrize("terms", [None, f"dose + I(dose^2) + I(dose^3) + dose:x + {EXPOSED}"])
def test_dose_curve_matches_a_numerical_sandwich(family, terms):
    data, grid = exposed(60), [-0.5, 0.7]

    def basis(d):
        return np.column_stack([d**0, d, d**2, d**3, data.x, d * data.x])

    def estimate(weight):
        beta = glm(family, data, basis(data.dose), weight)
        means = [data.t * np.exp(basis(np.full(60, dose)) @ beta) for dose in grid]
        return np.average(means, axis=1, weights=weight)

    options = {"outcome_model": family, "outcome_formula": terms, "small_sample": False}
    result = run("or_dose", data, EXPOSED, grid=grid, **options)
    np.testing.assert_allclose(result.tidy().estimate, estimate(np.ones(60)), rtol=1e-5)
    if terms is not None:  # the default's errors are those of a richer spline
        errors = numerical_error(estimate, 60)
        np.testing.assert_allclose(result.tidy().std_error, errors, rtol=1e-3)
    assert not noted(result, "offset")


def test_the_dose_may_be_the_exposure():
    data = exposed()
    options = {"outcome_model": "poisson", "outcome_formula": EXPOSED, "grid": [1.0, 2.0]}
    once, twice = run("or_dose", data, "x", a="t", **options).tidy().estimate
    assert twice == pytest.approx(2 * once, rel=1e-5)


@families
@pytest.mark.parametrize(
    "method", ["or_mean", "dr_mean", "or_cate", "dr_cate", "or_dose", "dr_dose"]
)
def test_units_do_not_matter_and_the_report_names_the_model(family, method):
    data = exposed()
    result = run(method, data, EXPOSED, outcome_model=family, seed=1)
    rescaled = data.assign(y=data.y * 1e9, t=data.t * 1e-6)
    other = run(method, rescaled, EXPOSED, outcome_model=family, seed=1)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(other.tidy()[columns] / 1e9, result.tidy()[columns], rtol=1e-5)
    assert f"{family} (log link)" in str(result).lower()
    assert not noted(result, "offset")
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("method", ["or_cate", "dr_cate"])
def test_saturated_subgroups_are_separate_fits(method):
    data = exposed().assign(g=lambda d: np.where(d.w > 1.2, "high", "low"))
    options = {"outcome_model": "poisson", "small_sample": False}
    terms = "g * x + offset(log(t))"
    if method == "dr_cate":
        options["propensity"] = 0.5
    found = run(method, data, terms, by="g", **options).tidy()
    alone = run(method.replace("cate", "mean"), data[data.g == "high"], EXPOSED, **options).tidy()
    assert found.estimate[0] == pytest.approx(alone.estimate[0])
    assert found.std_error[0] == pytest.approx(alone.std_error[0], rel=0.02)


def test_copies_in_a_cluster_count_once():
    data, options = exposed(), {"outcome_model": "gamma", "small_sample": False}
    doubled = pd.concat([data, data]).reset_index(names="id")
    plain = run("dr_mean", data, EXPOSED, **options).tidy()
    clustered = run("dr_mean", doubled, EXPOSED, cluster="id", **options).tidy()
    assert clustered.std_error[0] == pytest.approx(plain.std_error[0] * np.sqrt(300 / 299))


def test_folds_predict_from_the_other_rows():
    data = exposed().assign(fold=np.arange(300) % 2)
    x, effect = sm.add_constant(data.x.to_numpy()), np.zeros(300)
    for fold in (0, 1):
        for arm, sign in enumerate((-1, 1)):
            train = (data.fold != fold) & (data.a == arm)
            beta = glm("poisson", data[train], x[train], None)
            effect += sign * (data.fold == fold) * data.t * np.exp(x @ beta)
    result = run("or_mean", data, EXPOSED, outcome_model="poisson", folds="fold")
    assert result.tidy().estimate[0] == pytest.approx(effect.mean())


@pytest.mark.parametrize("method", ["or_mean", "or_dose"])
def test_refits_keep_the_offset(method):
    data, options = exposed(600), {"outcome_model": "gamma", "seed": 0}
    sandwich = run(method, data, EXPOSED, **options).tidy()
    refits = run(method, data, EXPOSED, bootstrap="refit", **options).tidy()
    assert np.median(refits.std_error / sandwich.std_error) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("family", "y"), [("gamma", "y"), ("poisson", "count")])
def test_default_intervals_cover(family, y):
    count, covered = 100, 0
    for seed in range(count):
        row = run("dr_mean", exposed(200, seed), EXPOSED, y=y, outcome_model=family).tidy().iloc[0]
        covered += row.conf_low < TRUE_EFFECT < row.conf_high
    assert covered / count > least_coverage(count)


def test_poisson_serves_a_binary_outcome():
    data = exposed().assign(y=lambda d: (d.y > 2).astype(float), t=1.0)
    result = run("or_mean", data, "x", outcome_model="poisson")
    assert result.tidy().estimate[0] == pytest.approx(direct_effect("poisson", data, np.ones(300)))
    assert "Poisson" in str(result)


@pytest.mark.parametrize("method", ["or_mean", "dr_mean"])
@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"outcome_formula": f"a * {EXPOSED}"}])
def test_an_arm_of_zeros(method, options):
    data = exposed().assign(y=lambda d: d["count"] * d.a)
    options = options | {"outcome_model": "poisson", "seed": 0}
    result = run(method, data, EXPOSED, **options)
    means = result.means()
    np.testing.assert_allclose([means.estimate[0], means.std_error[0]], 0, atol=1e-8)
    assert result.tidy().std_error[0] == pytest.approx(means.std_error[1], rel=1e-3)
    assert noted(result, "0 in every row with a = 0")
    with pytest.raises(DataError, match="no ratio"):
        run(method, data, EXPOSED, scale="ratio", **options)


def test_wild_extrapolation_is_noted():
    data = exposed()
    data.loc[data.a.idxmin(), "x"] = 25
    assert noted(run("or_mean", data, EXPOSED, outcome_model="poisson"), "a = 1", "extrapolates")


@pytest.mark.parametrize("method", ["or_mean", "dr_cate", "dr_dose"])
def test_outcomes_out_of_range(method):
    data = exposed()
    for family in FAMILIES:
        with pytest.raises(DataError, match=r"negative in \d+ of 300 rows"):
            run(method, data, "x", y="I(y - 1)", outcome_model=family)
    with pytest.raises(DataError, match=r"positive outcome.*poisson"):
        run(method, data, "x", y="count", outcome_model="gamma")


@over(taking="propensity_model")
def test_not_a_propensity_model(method):
    with pytest.raises(PycausalError, match="only as outcome_model"):
        run(method, exposed().assign(t=lambda d: d.period), "x", propensity_model="gamma")


def test_not_a_model_of_a_distribution():
    with pytest.raises(PycausalError, match="whole distribution"):
        run("dr_l1", exposed(), "x", outcome_model="poisson")


def test_a_misspelt_model_is_suggested():
    with pytest.raises(PycausalError, match="Did you mean 'poisson'"):
        run("or_mean", exposed(), "x", outcome_model="poison")


@pytest.mark.parametrize(
    ("terms", "same_as"),
    [
        ("offset(log(t)) + x + log(t)", "x + log(t)"),
        ("x + offset(log(t) / 3) + offset(2 * log(t) / 3)", EXPOSED),
        ("x + offset(0 * t + 2)", "x"),
        ("offset(log(t)) + x + w - w", EXPOSED),
        ("offset + offset(log(t))", EXPOSED),
    ],
)
@pytest.mark.parametrize("method", ["or_mean", "or_dose"])
def test_equivalent_offsets(method, terms, same_as):
    data = exposed().assign(offset=lambda d: d.x)
    options = {"outcome_model": "poisson", "seed": 0}
    assert_same(run(method, data, terms, **options), run(method, data, same_as, **options))


def test_an_offset_alone_compares_rates():
    data = exposed()
    result = run("or_mean", data, "offset(log(t))", outcome_model="poisson", scale="ratio")
    totals = data.groupby("a").sum()
    rates = totals.y / totals.t
    assert result.tidy().estimate[0] == pytest.approx(rates[1] / rates[0])


def test_offsets_in_each_arms_formula():
    data, options = exposed(), {"outcome_model": "poisson"}
    by_arm = run("or_mean", data, "x", outcome_formula={0: EXPOSED, 1: EXPOSED}, **options)
    assert_same(by_arm, run("or_mean", data, EXPOSED, **options))
    for lacking in ("x", {0: "x", 1: EXPOSED}):
        result = run("dr_mean", data, EXPOSED, outcome_formula=lacking, **options)
        assert noted(result, "has no exposure")


@pytest.mark.parametrize(
    "method", ["or_mean", "ipw_mean", "cb_mean", "dr_l1", "dr_cate", "cb_dose", "dr_dose"]
)
def test_without_a_log_link_an_offset_is_an_ordinary_term(method):
    result = run(method, exposed(), EXPOSED, seed=0)
    assert_same(result, run(method, exposed(), "x + log(t)", seed=0))
    assert noted(result, "ordinary term")


@pytest.mark.parametrize(
    "terms", ["x:offset(t)", "offset(t) * x", "I(offset(t))", "x - offset(t)", "(x + offset(t))^2"]
)
def test_an_offset_stands_alone(terms):
    with pytest.raises(FormulaError, match="a term of its own"):
        run("or_mean", exposed(), terms, outcome_model="poisson")


def test_slips_in_an_offset():
    data, options = exposed().assign(label=["u", "v"] * 150), {"outcome_model": "poisson"}
    for term in ("offset(label)", "offset(2)"):
        with pytest.raises(FormulaError, match="one number for each row"):
            run("or_mean", data, f"x + {term}", **options)
    with pytest.raises(FormulaError, match="after the bar"):
        run("or_mean", data, "x", y="offset(y)", **options)
    with pytest.raises(DataError, match=r"offset\(log\(count\)\)"):
        run("or_mean", data, "x + offset(log(count))", **options)
    assert noted(run("or_mean", data, "x + offset(10 * t)", **options), "not offset(t)")


@families
@pytest.mark.parametrize("terms", [None, f"a + {EXPOSED}"])
def test_a_monitor_predicts_with_the_offset_and_is_saved(family, terms, tmp_path):
    data = exposed(1200)
    baseline, later = data[data.period < 8], data[data.period >= 8]
    options = {"time": "period", "threshold": 5.0, "seed": 0}
    monitor = Monitor(
        f"y ~ a | {EXPOSED}", baseline, outcome_model=family, outcome_formula=terms, **options
    )
    monitor.save(tmp_path / "monitor")
    found = monitor.update(later)
    pd.testing.assert_frame_equal(Monitor.load(tmp_path / "monitor").update(later), found)

    x, weight = sm.add_constant(data.x.to_numpy()), None
    for arm in (0, 1):
        if terms is None:
            rows = (data.period < 8) & (data.a == arm)
            index = x @ glm(family, data[rows], x[rows], weight)
        else:
            rows = data.period < 8
            *beta, effect = glm(family, data[rows], np.column_stack([x, data.a])[rows], weight)
            index = x @ beta + effect * arm
        data[f"m{arm}"] = data.t * np.exp(index)
    known = {"outcome_predictions": {0: "m0", 1: "m1"}}
    direct = Monitor(f"y ~ a | {EXPOSED}", data[data.period < 8], **known, **options)
    np.testing.assert_allclose(
        found.statistic, direct.update(data[data.period >= 8]).statistic, rtol=1e-6
    )


def test_a_version_2_file_opens_whole():
    """This file was written by format version 2, and must never be regenerated."""
    fixtures = Path(__file__).parent / "fixtures"
    monitor = Monitor.load(fixtures / "monitor-v2-poisson.zip")
    monitor.update(fixtures / "monitor-v2-next.csv")
    expected = pd.read_csv(fixtures / "monitor-v2-poisson.csv")
    np.testing.assert_allclose(monitor.result().tidy().statistic, expected.statistic, rtol=1e-8)
