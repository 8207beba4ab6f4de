"""Centred intervals, slopes, and effect curves in other populations and on other scales."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pycausal
from pycausal import fit
from pycausal.inference import biased
from tests import twins
from tests.support import assert_curves_cover, frame, least_coverage, noted, run
from tests.test_curves import FIXED, POINTS, smooth
from validation import doses, rough
from validation.rough_designs.curves import EFFECT_SCALES

CURVES = ["or_cate", "ipw_cate", "dr_cate", *rough.DOSES]


@pytest.mark.parametrize("df", [3.0, 30.0, np.inf])
def test_the_margin_holds_a_shifted_error_with_the_stated_chance(df):
    bias, law = np.array([0, 0.3, 1, 4, 50]), stats.t(min(df, 1e9))
    margin = biased.margin(np.full(5, law.ppf(0.975)), 2 * bias, np.full(5, 2.0), df) / 2
    np.testing.assert_allclose(law.cdf(margin - bias) - law.cdf(-margin - bias), 0.95)


@pytest.mark.parametrize("method", CURVES)
def test_every_interval_and_band_is_centred_and_agrees_with_its_p_value(method):
    result = run(method, frame(400).eval("y = y - 1 + sin(2 * dose) + a * sin(2 * x)"))
    for table in (result.tidy(), result.slope(), result.contrast(0.5, -1), result.predict([0.2])):
        for kind in {"conf", "band"} & {name[:4] for name in table}:
            middle = (table[f"{kind}_low"] + table[f"{kind}_high"]) / 2
            np.testing.assert_allclose(middle, table.estimate, atol=1e-9)
        assert ((table.p_value < 0.05) == (table.conf_low * table.conf_high > 0)).all()
    assert "not centred" not in str(result)


@pytest.mark.parametrize("method", CURVES)
def test_the_slope_is_the_derivative_of_the_curve(method):
    result = run(method, frame(400))
    slope, step = result.slope(), 1e-3
    assert list(slope.columns) == list(result.tidy().columns)
    point = slope.iloc[20, 1]
    rise = result.contrast(point + step, point - step).iloc[0, 1:5].astype(float) / (2 * step)
    np.testing.assert_allclose(slope.iloc[20, 2:6].astype(float), rise, rtol=2e-3, atol=1e-4)
    assert ((slope.band_low <= slope.conf_low) & (slope.conf_high <= slope.band_high)).all()


def test_slopes_from_refits_and_in_groups():
    data = frame(400)
    plain, refit = (
        run("dr_cate", data, bootstrap=how, **FIXED).slope() for how in ("multiplier", "refit")
    )
    np.testing.assert_allclose(refit.std_error, plain.std_error, rtol=0.3)
    assert set(run("dr_cate", data, by=["x", "group"]).slope().group) == set(data.group)
    for by in ("group", ["x", "z"]):
        with pytest.raises(pycausal.PycausalError, match="one numeric column"):
            run("dr_cate", data, by=by).slope()


def test_slopes_cover_and_the_average_is_printed():
    runs = pd.DataFrame(doses.one_slope(seed, "cb_dose") for seed in range(20))
    assert runs[["pointwise", "uniform", "average"]].mean().min() >= least_coverage(20)
    exact = run("dr_dose", frame().eval("y = 2 * dose + x + 0.001 * y"))
    assert "average slope is 2.000" in " ".join(str(exact).split())


def test_the_effect_on_the_treated_and_ratios_match_direct_formulas():
    data = frame(400).eval("y = y + 6")
    (w0, w1), (m0, m1) = twins.working_models(data)
    x, y, a = data.x, data.y, data.a
    odds = (w0 - 1) * (1 - a)
    direct = smooth(x, y - m0, a) - smooth(x, y - m0, odds)
    treated = run("dr_cate", data, estimand="ATT", **FIXED)
    np.testing.assert_allclose(treated.tidy().estimate, direct, atol=1e-7)
    assert "ATT" in str(treated)

    ratio = run("dr_cate", data, scale="ratio", **FIXED)
    table, direct = ratio.tidy(), smooth(x, m1 + w1 * (y - m1)) / smooth(x, m0 + w0 * (y - m0))
    np.testing.assert_allclose(table.estimate, direct, atol=1e-7)
    for kind in ("conf", "band"):
        np.testing.assert_allclose(table[f"{kind}_low"] * table[f"{kind}_high"], direct**2)
    assert ratio.contrast(*POINTS[:2]).estimate[0] == pytest.approx(direct[0] / direct[1])
    assert ratio.plot().axes[0].get_yscale() == "log"


@pytest.mark.parametrize("design", EFFECT_SCALES, ids=lambda design: design.name)
def test_those_curves_cover(design):
    runs = pd.DataFrame(rough.one_curve(seed, design, "dr_cate") for seed in range(15))
    assert_curves_cover(runs)


@pytest.mark.parametrize("adjustment", ["or", "ipw", "dr"])
@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_a_subgroups_ratio_is_that_of_its_own_rows(adjustment, scale):
    data, options = frame(900).eval("y = y > 1"), {"scale": scale, "estimand": "ATT"}
    table = run(f"{adjustment}_cate", data, "x * group", by="group", **options).tidy()
    alone = run(f"{adjustment}_mean", data[data.group == "west"], "x", **options).tidy()
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(table[columns].iloc[2], alone[columns].iloc[0], rtol=0.02)


def test_a_ratio_has_no_estimate_where_events_are_few():
    nhefs = pycausal.datasets.load("nhefs")
    result = fit("death ~ qsmk | age + sex", nhefs, method="dr_cate", by="age", scale="ratio")
    table = result.tidy()
    assert table.estimate[table.age < 35].isna().all() and noted(result, "under 5 events")
    assert table.estimate[table.age > 48].notna().all() and result.test_flat().p_value[0] > 0.05


def test_a_subgroup_with_no_events_is_named():
    data = frame(600).eval("y = (y > 1) & (group != 'south')")
    with pytest.raises(pycausal.DataError, match=r"group = south.*no events"):
        run("dr_cate", data, by="group", scale="ratio")


@pytest.mark.parametrize(
    "labels",
    [
        ["0-5", "6-10", "11+"],
        ["<5", "5 to 9", ">=10", "unknown"],
        ["under 18", "18-64", "65 or more"],
        ["$900", "$1,200", "$10,000"],
        ["(-10, -2]", "(-2, 3]", "(3, 20]"],
        ["None", "0-.5", ".5-1", "1-2"],
        ["$0-$10k", "$10k-$50k", "$50k-$1M", "$1M+"],
        ["site 2", "site 10"],
    ],
)
def test_subgroups_print_in_their_natural_order_with_their_sizes(labels):
    data = frame(480).assign(group=np.resize(labels, 480))
    result = run("dr_cate", data, by="group")
    assert result.tidy().group.tolist() == labels
    assert f"{labels[0]} {480 // len(labels)} " in " ".join(str(result).split())
    assert "equal in all groups" in " ".join(str(result).split())
    ticks = [each.get_text() for each in result.plot().axes[0].get_yticklabels()]
    assert len(ticks) == len(labels) and ticks[0].endswith(f"(n = {480 // len(labels)})")


def test_a_categorical_keeps_the_order_that_it_was_given():
    groups = pd.Categorical(np.resize(["11+", "6-10"], 240), ["11+", "6-10"], ordered=True)
    assert run("dr_cate", frame().assign(g=groups), by="g").tidy().g.tolist() == ["11+", "6-10"]


def test_by_takes_expressions():
    data = frame(600).eval("income = exp(x)").assign(age=np.resize(np.arange(20, 61), 600))
    logged = pickle.loads(pickle.dumps(run("dr_cate", data, "z", by="log(income)")))
    plain = run("dr_cate", data, "z", by="x")
    np.testing.assert_allclose(logged.tidy().iloc[:, 1:], plain.tidy().iloc[:, 1:], atol=1e-6)
    assert logged.predict({"income": [1.0]}).estimate[0] == pytest.approx(
        plain.predict([0.0]).estimate[0]
    )

    cut = run("dr_cate", data, by="cut(age, 4)")
    assert cut.tidy()["cut(age, 4)"].tolist() == ["(20,30]", "(30,40]", "(40,50]", "(50,60]"]
    by_hand = run("dr_cate", data.assign(g=pd.cut(data.age, 4, labels=list("abcd"))), by="g")
    np.testing.assert_allclose(cut.tidy().estimate, by_hand.tidy().estimate)
    assert cut.predict({"age": [45]}).estimate[0] == cut.tidy().estimate[2]
    assert len(run("dr_cate", data, by="age > 50").tidy()) == 2
    assert len(run("dr_cate", data, by="C(floor(age / 25))").tidy()) == 3
    with pytest.raises(pycausal.DataError, match="For groups, write"):
        run("dr_cate", data, by="floor(age / 25)")
    with pytest.raises(pycausal.DataError, match="outside the breaks"):
        fit("y ~ a | cut(age, c(30, 40, 50))", data, method="dr_mean")


def test_wild_ends_do_not_set_the_plots_scale():
    data = frame(500)
    data.loc[data.x.nlargest(3).index, "y"] += 300
    result = run("ipw_cate", data, bandwidth=0.15, grid=np.linspace(-2, data.x.max(), 50))
    assert result.tidy().estimate.abs().max() > 100
    assert np.ptp(result.plot().axes[0].get_ylim()) < 40


@pytest.mark.parametrize("method", ["or_cate", "ipw_cate", "dr_cate"])
@pytest.mark.parametrize(("estimand", "focal"), [("ATT", 1), ("ATC", 0)])
@pytest.mark.parametrize("by", [["x"], ["x", "group"]])
def test_an_arms_curve_runs_over_that_arms_rows(method, estimand, focal, by):
    data = frame(1200)
    data["a"] = np.where((data.x > 0) & (data.index % 2 == 0), focal, 1 - focal)
    result = run(method, data, by=by, estimand=estimand)
    own, table = data.query("a == @focal"), result.tidy()
    if "group" in by:
        own, table = own.query("group == 'west'"), table.query("group == 'west'")
    ends = np.quantile(own.x, [0.025, 0.975], method="inverted_cdf")
    assert table.x.iloc[[0, -1]].to_numpy() == pytest.approx(ends, abs=0.1)
    assert result._typical.points.x.min() > 0 and result._curves.rug().min() > 0
    beyond, within = result.predict({"x": [-0.5, 0.5], "group": ["west"] * 2}).estimate
    assert np.isnan(beyond) and np.isfinite(within)
