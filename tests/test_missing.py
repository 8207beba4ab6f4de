"""Rows with gaps: flags, weights for missing outcomes, and pooled imputations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pycausal import Monitor, PycausalError, datasets, fit, pool
from tests.support import (
    NHEFS,
    assert_same,
    frame,
    least_coverage,
    noted,
    numerical_error,
    over,
    run,
)
from validation import reporting

ALL_BUT_CHANGES = over(taking="level")


def with_gaps(n=240, **columns):
    data, rng = frame(n), np.random.default_rng(1)
    for name, share in columns.items():
        data[name] = data[name].mask(rng.random(n) < share * (1 + 0.5 * np.sign(data.x)))
    return data


def test_weights_for_missing_outcomes_match_program_12_7():
    result = fit(NHEFS, datasets.load("nhefs"), method="ipw_mean", missing="weight")
    assert result.tidy().estimate[0] == pytest.approx(3.4965, abs=1e-4)
    assert (result.nobs, len(result.dropped), (result.weights == 0).sum()) == (1629, 0, 63)
    assert "missing at random" in " ".join(str(result).split())
    assert "response" in set(result.models().model)


@pytest.mark.parametrize("method", ["rct_mean", "or_mean", "ipw_mean", "cb_mean", "dr_mean"])
def test_the_errors_are_the_sandwich_of_all_the_models(method):
    data = with_gaps(70, y=0.25)

    def fitted(weight):
        options = {"missing": "weight", "sampling_weights": "w", "small_sample": False}
        return run(method, data.assign(w=weight), terms="x", **options)

    expected = numerical_error(lambda weight: fitted(weight).tidy().estimate[0], len(data))
    assert fitted(1.0).tidy().std_error[0] == pytest.approx(expected, rel=1e-3)
    assert np.sqrt(np.square(fitted(1.0).influence).sum().iloc[0]) == pytest.approx(expected, 1e-3)


@ALL_BUT_CHANGES
def test_every_method_keeps_rows_with_gaps(method):
    data = with_gaps(400, y=0.2, z=0.15)
    result = run(method, data, missing="weight", cluster="unit")
    assert result.nobs == 400 and np.isfinite(result.tidy().std_error).all()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert "with an outcome" in str(result.table_one())
    by_hand = data.assign(flag=data.z.isna(), z=data.z.fillna(7))
    if method != "cb_dose":  # whose window follows the covariates' values
        flagged = run(method, data, missing="indicator")
        estimates = run(method, by_hand, terms="x + z + flag").tidy().estimate
        assert flagged.tidy().estimate.to_numpy() == pytest.approx(estimates, abs=1e-5)
    assert_same(run(method, frame(), missing="weight"), run(method, frame()))


@pytest.mark.parametrize("options", [{}, {"cluster": "unit"}, {"strata": "group"}])
def test_refits_agree_with_the_sandwich(options):
    data = with_gaps(500, y=0.3)
    errors = [
        run("dr_mean", data, missing="weight", **options, **more).tidy().std_error[0]
        for more in ({}, {"bootstrap": "refit", "n_boot": 200})
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


def test_weighting_covers_where_dropping_does_not():
    runs = pd.DataFrame(reporting.one_weighted(seed, "dr_mean") for seed in range(60)).mean()
    assert runs["drop"] < 0.5 < least_coverage(60) <= runs.weight


def test_gaps_in_factors_transformed_terms_and_each_models_own_terms():
    data = with_gaps(400, z=0.15, group=0.15).assign(w=lambda rows: np.exp(rows.z))
    options = {"propensity_formula": "log(w) + z:x", "outcome_formula": "a * x + group"}
    result = run("dr_mean", data, terms="x", missing="indicator", **options)
    terms = result.models().groupby("model").term.agg(set)
    assert "w missing" in terms["propensity"] and "z missing" not in terms["propensity"]
    assert "group missing" in terms["outcome"] and result.nobs == 400
    assert "only where it was recorded" in " ".join(str(result).split())
    lone = run("dr_mean", frame().assign(z=lambda rows: rows.z.shift()), missing="indicator")
    assert "too few to flag" in " ".join(str(lone).split()) and not lone.notes


def test_dropping_many_rows_warns_and_names_the_remedies():
    assert noted(run("dr_mean", with_gaps(y=0.1, z=0.1)), "z in", '"indicator"', '"weight"')
    assert not run("dr_mean", with_gaps(y=0.05)).notes
    assert noted(run("dr_mean", frame().eval("y = y.mask(x > 1)"), missing="weight"), "stand for")
    with pytest.raises(PycausalError, match="detector"):
        run("dr_changepoint", frame(), missing="indicator")


def imputed(method, count=4, **options):
    data = with_gaps(400, y=0.2, x=0.1)[["y", "a", "x", "z", "dose", "group"]]
    copies = reporting.imputations(data, count, np.random.default_rng(0))
    return [run(method, copy, **options) for copy in copies]


def test_pooling_follows_rubin_and_barnard():
    fits = imputed("dr_mean", small_sample=False)
    rows = pd.concat(each.tidy() for each in fits)
    between = 1.25 * rows.estimate.var()
    total = np.mean(rows.std_error**2) + between
    share = between / total
    df = 1 / (share**2 / 3 + 402 / (400 * 399 * (1 - share)))
    found = pool(*fits).tidy().iloc[0]
    assert (found.estimate, found.std_error) == pytest.approx((rows.estimate.mean(), total**0.5))
    assert found.conf_high - found.estimate == pytest.approx(stats.t.isf(0.025, df) * total**0.5)
    assert (found.df, len(pool(fits).means())) == pytest.approx((df, 2))


def test_a_ratio_is_pooled_as_its_logarithm():
    fits = imputed("dr_mean", y="exp(y / 4)", scale="ratio", small_sample=False)
    rows, found = pd.concat(each.tidy() for each in fits), pool(fits).tidy().iloc[0]
    logs = np.log(rows.estimate)
    error = np.sqrt(np.mean((rows.std_error / rows.estimate) ** 2) + 1.25 * logs.var())
    assert found.estimate == pytest.approx(np.exp(logs.mean()))
    assert found.std_error == pytest.approx(found.estimate * error)
    limits = stats.t.interval(0.95, found.df, logs.mean(), error)
    assert [found.conf_low, found.conf_high] == pytest.approx(np.exp(limits))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("ipw_mean", {"y": "exp(y / 4)", "scale": "ratio"}),
        ("dr_quantile", {}),
        ("dr_cate", {}),
        ("dr_cate", {"by": "group"}),
        ("cb_dose", {}),
    ],
)
def test_pooled_results_print_plot_and_widen(method, options):
    fits = imputed(method, **options)
    pooled = pool(fits)
    table, own = pooled.tidy(), fits[0].tidy()
    assert len(table) == len(own) and table.std_error.mean() > 0.95 * own.std_error.mean()
    assert (pooled.tidy(level=0.8).conf_low > table.conf_low).all()
    assert (pooled.tidy(adjust="max-t").conf_low <= table.conf_low + 1e-9).all()
    assert "Rubin" in str(pooled) and pooled.plot().axes and len(pooled.balance())


def test_pool_refuses_fits_that_do_not_belong_together():
    data = frame()
    first = run("dr_mean", data)
    others = {
        "method": run("ipw_mean", data),
        "formula": run("dr_mean", data, terms="x"),
        "estimand": run("dr_mean", data, estimand="ATT"),
        "rows": run("dr_mean", data[5:]),
        "working models": run("dr_mean", data, propensity_model="probit"),
        "design": run("dr_mean", data, cluster="unit"),
        "their working models": run("dr_mean", data, outcome_formula="z"),
        "distance": run("dr_l1", data),
        "two or more": "a word",
    }
    for cause, other in others.items():
        with pytest.raises(PycausalError, match=cause):
            pool(first, other)
    with pytest.raises(PycausalError, match="estimand"):
        pool(run("dr_cate", data), run("dr_cate", data, by="z"))
    assert noted(pool(first, first), "all the same")


def test_pooling_keeps_lopsided_intervals():
    copies = [frame(600).eval(f"z = z + {k} * dose / 20").eval("y = y // 1") for k in range(3)]
    fits = [run("dr_quantile", copy) for copy in copies]
    pooled, own = pool(fits).tidy(), pd.concat(each.tidy() for each in fits).groupby("probability")
    assert (pooled.conf_low.to_numpy() <= own.conf_low.mean() + 1e-9).all()
    assert (pooled.p_value.to_numpy() >= own.p_value.min()).all()
    risks = pool([run("ipw_mean", copy.eval("y = 1 * (y > 4)")) for copy in copies]).means()
    assert risks.conf_low.min() >= 0 and risks.conf_high[0] > 2.5 * risks.estimate[0]


@pytest.fixture
def gappy():
    """u and v lack some values, a few of them together."""
    data, row = frame(), np.arange(240)
    return data.assign(
        u=data.z.mask(row % 7 == 0),
        v=(data.z + data.dose**2).mask(row % 5 == 0),
        label=data.group.mask(row % 7 == 0),
        flag=(data.z > 0).astype("boolean").mask(row % 7 == 0),
    )


def zero_for_a_gap(data):
    return data.u.fillna(0)


def above(column, limit):
    return (1.0 * (column > limit)).mask(column.isna())


FILLS = {
    "u.fillna(0)": zero_for_a_gap,
    "np.where(u.isna(), 0, u)": zero_for_a_gap,
    "np.where(pd.notna(u), u, 0)": zero_for_a_gap,
    "ifelse(np.isnan(u), 0, u)": zero_for_a_gap,
    "np.nan_to_num(u)": zero_for_a_gap,
    "I(u.where(u.notna(), 0))": zero_for_a_gap,
    "I(u.mask(u.isnull(), other=0))": zero_for_a_gap,
    "I(u.replace(np.nan, 0))": zero_for_a_gap,
    "I(u.fillna(0)):x": lambda d: d.u.fillna(0) * d.x,
    "I(u.isna())": lambda d: d.u.isna(),
    "np.fmax(u, 0)": lambda d: d.u.fillna(0).clip(0),
    "I(u.fillna(u.median()))": lambda d: d.u.fillna(d.u.median()),
    "np.where(u.isna(), u.mean(), u)": lambda d: d.u.fillna(d.u.mean()),
    "I(u.fillna(v.mean()))": lambda d: d.u.fillna(d.v.mean()),
    "I(u.fillna(u.groupby(group).transform('mean')))": lambda d: d.u.fillna(
        d.u.groupby(d.group).transform("mean")
    ),
    "I(u.fillna(v))": lambda d: d.u.fillna(d.v),
    "I(u.fillna(v).fillna(0))": lambda d: d.u.fillna(d.v).fillna(0),
    "I(u.isna() | (u > 1))": lambda d: d.u.fillna(2) > 1,
    "I(u.notna() & (u > 1))": lambda d: d.u > 1,
    "ifelse(x > 0, u, 0)": lambda d: d.u.where(d.x > 0, 0),
    "C(label.fillna('unknown'))": lambda d: d.label.fillna("unknown"),
    "I(label.fillna('west'))": lambda d: d.label.fillna("west"),
    "C(np.where(label.isna(), 'unknown', label))": lambda d: d.label.fillna("unknown"),
    "I(flag.fillna(False))": lambda d: d.flag.fillna(False),
    "I(flag.fillna(0))": lambda d: d.flag.fillna(False),
    "C(flag.fillna(-1))": lambda d: d.flag.astype(str).mask(d.flag.isna(), "unknown"),
    "label.fillna('unknown')": lambda d: d.label.fillna("unknown"),
    # These keep some gaps, or all.
    "I(u > 1)": lambda d: (d.u > 1).mask(d.u.isna()),
    "I(u.fillna(v) > 1)": lambda d: (d.u.fillna(d.v) > 1).mask(d.u.isna() & d.v.isna()),
    "I(u.fillna(0) * (v > 1))": lambda d: (d.u.fillna(0) * (d.v > 1)).mask(d.v.isna()),
    "I((u > 1).fillna(True))": lambda d: (d.u > 1).mask(d.u.isna()),
    "ifelse(u > 1, x, 0)": lambda d: d.x.where(d.u > 1, 0).mask(d.u.isna()),
    "ifelse(x > x.median(), u, 0)": lambda d: d.u.where(d.x > d.x[d.u.notna()].median(), 0 * d.u),
    "ifelse(x > 0, u.astype(np.int64), 0)": lambda d: np.trunc(d.u).where(d.x > 0, 0 * d.u),
    "I(u.fillna(0)) + u": lambda d: d.u,
    "I(u.astype(np.int64).replace(2, 1))": lambda d: np.trunc(d.u).replace(2, 1),
    "I(x * np.isfinite(np.c_[u, v]).all(axis=1))": lambda d: d.x + 0 * d.u * d.v,
    "ifelse(x > 0, sqrt(abs(u)), 0)": lambda d: (d.u.abs() ** 0.5).where(d.x > 0, 0),
    "ifelse(x > 0, no=u > 1, yes=0)": lambda d: above(d.u, 1).mask(d.x > 0, 0),
    "ifelse(yes=u, no=0, test=x > 0)": lambda d: d.u.where(d.x > 0, 0),
    "ifelse(x > 0, u > np.median(u), 0)": lambda d: above(d.u, d.u.median()) * (d.x > 0),
    "ifelse(x > 0, scale(u), 0)": lambda d: (d.u - d.u.mean()) * (d.x > 0),
    "I(u.fillna(1 * (v > 1)))": lambda d: d.u.fillna(above(d.v, 1)),
    "np.fmax(u, v > 1)": lambda d: np.fmax(d.u, d.v > 1).mask(d.v.isna()),
    "I(x * np.isfinite(1 * (u > 1)))": lambda d: d.x.mask(d.u.isna()),
}


@pytest.mark.parametrize("term", FILLS)
def test_gaps_are_judged_after_a_term_that_fills_them(term, gappy):
    result = fit(f"y ~ a | x + {term}", gappy, method="dr_mean")
    direct = run("dr_mean", gappy.assign(made=FILLS[term](gappy)), "x + made")
    assert result.nobs == direct.nobs
    assert_same(result, direct)


@over()
def test_every_method_uses_the_rows_that_a_term_fills(method, gappy):
    gappy.loc[::11, "y"] = np.nan
    result = run(method, gappy, "x + ns(u.fillna(0), 2)", "I(y.fillna(0))", missing="raise")
    assert_same(result, run(method, gappy.fillna({"y": 0, "u": 0}), "x + ns(u, 2)"))
    assert "dropped" not in str(result)


@pytest.mark.parametrize("mode", ["drop", "indicator", "weight"])
def test_each_mode_takes_only_the_gaps_that_are_left(mode, gappy):
    gappy = gappy.assign(y=gappy.y.mask(gappy.unit < 8), later=gappy.y.mask(gappy.unit % 2 == 0))
    direct = gappy.assign(y=gappy.y.fillna(gappy.later), u=gappy.u.fillna(0))
    result = run("dr_mean", gappy, "v + u.fillna(0)", "I(y.fillna(later))", missing=mode)
    assert_same(result, run("dr_mean", direct, "v + u", missing=mode))
    assert "u: missing" in str(result.table_one())


def test_a_fill_serves_the_treatment_and_each_models_own_formula(gappy):
    gappy["arm"] = pd.Categorical(gappy.a.map({1: "drug"}), ["none", "drug"])
    options = {"outcome_formula": "a * u.fillna(0)", "propensity_formula": "v.fillna(0)"}
    plain = {"outcome_formula": "a * u", "propensity_formula": "v"}
    filled = gappy.fillna({"u": 0, "v": 0})
    assert_same(run("dr_mean", gappy, **options), run("dr_mean", filled, **plain))
    assert_same(run("dr_mean", gappy, a="I(arm.fillna('none'))"), run("dr_mean", gappy))


def test_a_fill_that_cannot_be_made_is_an_error(gappy):
    with pytest.raises(PycausalError, match=r"label\.fillna\(v\) cannot be computed"):
        run("dr_mean", gappy, "C(label.fillna(v))")


def test_a_gap_counts_if_another_treatment_would_need_the_value(gappy):
    options = {"outcome_formula": "a + ifelse(a == 1, u, 0)"}
    assert_same(
        run("or_mean", gappy, **options), run("or_mean", gappy.dropna(subset="u"), **options)
    )


def test_later_rows_are_filled_too(gappy, tmp_path):
    filled = gappy.fillna({"u": 0})
    curve, direct = (
        run("or_cate", gappy, by="u.fillna(0)", terms="x"),
        run("or_cate", filled, by="u", terms="x"),
    )
    np.testing.assert_allclose(curve.predict(gappy).estimate, direct.predict(filled).estimate)

    formula = "y ~ a | x + ifelse(np.isnan(u), 0, u)"
    Monitor(formula, gappy[gappy.t < 8], time="t", arl=10).save(tmp_path / "monitor")
    monitor = Monitor.load(tmp_path / "monitor")
    monitor.update(gappy[gappy.t >= 8])
    assert_same(monitor.result(), run("dr_changepoint", filled, "x + u"))


@pytest.mark.parametrize("method", ["rct_l1", "ipw_l1", "dr_l1"])
@pytest.mark.parametrize("gaps_elsewhere", [0, 0.1])
def test_a_site_with_no_outcomes_is_named_and_not_weighted_for(method, gaps_elsewhere):
    data = frame(600).assign(site=lambda d: d.index % 4)
    is_lost = data.site == 1
    data.loc[is_lost, "x"] += 2
    data.loc[is_lost | (np.random.default_rng(1).random(600) < gaps_elsewhere), "y"] = np.nan
    data.index //= 2  # so that later columns are matched by position
    options = {"site": "site", "missing": "weight"}
    result, without = (run(method, each, **options) for each in (data, data.query("site != 1")))
    assert_same(result, without)
    assert noted(result, "Left out site = 1 (150 rows)", "with an outcome")
    assert (result.nobs, len(result.dropped), len(result.weights)) == (450, 150, 450)
    assert "x" in result.balance(data, ["x"]).covariate.tolist()
