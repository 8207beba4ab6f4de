"""First tables, balance, influence, other levels, several tests at once, and compared fits."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

from pycausal import PycausalError, compare, datasets, fit
from pycausal.report.escape import for_latex
from tests.support import NHEFS, frame, noted, over, run
from validation import reporting

WITH_INTERVALS = over(taking="level")
# cobalt 4.6.2: the two means, the SMD and the KS statistic, before weighting and then after.
COBALT = {
    "age": "42.788478 46.173697 .28198091 .12955926 43.621075 43.691217 .0058426978 .029254755",
    "sex": ".53396389 .45409429 -.16026264 .079869594 .51218289 .51075624 -.0028626513 .0014266506",
    "C(education)[1]": (
        ".1805675 .20099256 .052000832 .020425058 .18411515 .17386827 -.026087882 .010246884"
    ),
}


def four_arms(n=400):
    data = frame(n)
    return data.assign(a=data.a + 2 * (data.t % 2))


def test_balance_matches_cobalt():
    table = fit(NHEFS, datasets.load("nhefs"), method="ipw_mean").balance().set_index("covariate")
    measures = ("reference_mean", "mean", "smd", "ks")
    columns = [f"{name}_{when}" for when in ("before", "after") for name in measures]
    for name, values in COBALT.items():
        expected = list(map(float, values.split()))
        assert table.loc[name, columns].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("index", [np.arange(240)[::-1], np.arange(240) // 2])
def test_variables_outside_the_model_are_matched_to_its_rows(index):
    data = frame().assign(y=lambda rows: rows.y.shift(9), dose=lambda rows: rows.dose.shift(-30))
    result = run("ipw_mean", data.set_axis(index), terms="ns(x, 3) + cut(z, 3)")
    table = result.balance(data.set_axis(index), ["dose", "C(t)"]).set_index("covariate")
    rows = data[9:].assign(w=result.weights.to_numpy()).dropna().query("a == 1")
    assert table.mean_after["dose"] == pytest.approx(np.average(rows.dose, weights=rows.w))
    assert table.mean_before.filter(like="cut").sum() == pytest.approx(1) and "t[11]" in table.index
    labels = {each.get_text() for each in result.plot("balance").axes[0].get_yticklabels()}
    assert labels == {"x", "z"}
    with pytest.raises(PycausalError, match="cannot be matched"):
        result.balance(data[:50], "dose")
    with pytest.raises(PycausalError, match="other rows"):
        result.table_one(data[::-1].set_axis(index), "dose")
    with pytest.raises(PycausalError, match="data="):
        result.table_one(variables=["dose"])


@WITH_INTERVALS
def test_every_method_has_a_first_table(method):
    data = frame()
    table = run(method, data).table_one(data, ["z", "group"])
    text = " ".join(str(table).split())
    assert ("After weighting" in text) == (not method.startswith(("rct", "or")))
    assert all("group: north" in each for each in (table.to_html(), table.to_markdown()))
    assert "group: north" in table.to_latex() and max(map(len, str(table).splitlines())) <= 80
    if not method.endswith("dose"):
        treated = data[data.a == 1]
        north = treated.group == "north"
        assert f"{north.sum()} ({north.mean():.1%})" in text
        assert f"({treated.z.std():.2f}" in text or f"({treated.z.std():.3f})" in text


@pytest.mark.parametrize(("method", "scale"), [("dr_mean", "difference"), ("cb_mean", "ratio")])
def test_influence_is_about_what_leaving_a_row_out_does(method, scale):
    data = frame(300).eval("y = y + 5").set_axis(np.arange(300) * 2)
    result = run(method, data, scale=scale)
    influence = result.influence["1 vs 0"]
    for row in influence.abs().nlargest(3).index:
        without = run(method, data.drop(row), scale=scale).tidy().estimate[0]
        assert result.tidy().estimate[0] - without == pytest.approx(influence[row], rel=0.15)


def test_warnings_name_a_deciding_row_and_what_is_left_unbalanced():
    data = frame(600)
    assert noted(run("dr_mean", data.assign(y=data.y.mask(data.index == 77, 90))), "row 77")
    data["a"] = 1 * (2 * data.z + np.random.default_rng(3).logistic(size=600) > 0)
    assert noted(run("ipw_mean", data, propensity_formula="x"), "z still differs")
    assert sum("Overlap is poor" in note for note in run("dr_mean", data).notes) == 1
    assert not noted(run("dr_mean", data, clip=0.05), "Overlap")
    known = run("ipw_mean", frame().eval("e = 0.5 + 0.496 * (x > 1)"), propensity="e")
    assert noted(known, "below 0.01 for a = 0", "least is 0.004")
    constant = run("dr_mean", frame(), terms="x + I(z > 99)")
    assert noted(constant, "constant") and not noted(constant, "does not change")


@WITH_INTERVALS
def test_another_level_is_that_of_another_fit(method):
    data = four_arms()
    result, other = run(method, data), run(method, data, level=0.8)
    pd.testing.assert_frame_equal(result.tidy(level=0.8), other.tidy(), rtol=1e-5)
    assert result.confint(0.8).to_numpy() == pytest.approx(other.confint().to_numpy(), rel=1e-5)
    plain, max_t, holm = (result.tidy(adjust=how) for how in (None, "max-t", "holm"))
    assert holm.p_value.to_numpy() == pytest.approx(multipletests(plain.p_value, method="holm")[1])
    assert (holm.conf_high >= max_t.conf_high).all() and (max_t.conf_high > plain.conf_high).all()
    assert (max_t.p_value >= plain.p_value).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_cate", {"by": "group"}),
        ("ipw_l1", {"bootstrap": "refit"}),
        ("rct_l1", {"site": "group"}),
    ],
)
def test_another_level_with_groups_refits_and_sites(method, options):
    result, other = (run(method, four_arms(), level=level, **options) for level in (0.95, 0.8))
    pd.testing.assert_frame_equal(result.tidy(level=0.8), other.tidy(), rtol=1e-5)
    assert (result.tidy(adjust="max-t").conf_high > result.tidy().conf_high).all()


def test_the_joint_test_is_near_welchs_and_max_t_near_dunnetts():
    rng = np.random.default_rng(0)
    arms = [rng.normal(0.15 * arm, 1, 150) for arm in range(4)]
    data = pd.DataFrame({"y": np.concatenate(arms), "a": np.repeat(np.arange(4), 150)})
    result, welch = fit("y ~ a", data, method="rct_mean"), anova_oneway(arms)
    assert result.test_joint().statistic[0] == pytest.approx(3 * welch.statistic, rel=0.01)
    assert result.test_joint().p_value[0] == pytest.approx(welch.pvalue, rel=0.1)
    dunnett = stats.dunnett(*arms[1:], control=arms[0], random_state=0).confidence_interval()
    table, plain = result.tidy(adjust="max-t"), result.tidy()
    widening = np.mean(dunnett.high - dunnett.low) / np.mean(plain.conf_high - plain.conf_low)
    ours = (table.conf_high - table.conf_low) / (plain.conf_high - plain.conf_low)
    assert ours.mean() == pytest.approx(widening, rel=0.02)


def test_four_arms_keep_the_family_wise_error():
    design = "unequal spreads, 80 rows"
    runs = pd.DataFrame(reporting.one_four_arms(s, design, "dr_mean", 0) for s in range(80)).mean()
    assert max(runs.joint, runs["max-t"]) <= 1 - (0.95 - 3 * np.sqrt(0.05 * 0.95 / 80))


@pytest.mark.parametrize("target", ["mean", "l1", "quantile", "cate"])
def test_compared_fits_have_a_frame_and_a_plot(target):
    data = four_arms().assign(z=1.0)
    fits = [run(f"{name}_{target}", data) for name in ("ipw", "dr")]
    both = compare(fits[0], robust=fits[1])
    assert both.tidy().fit.unique().tolist() == [f"ipw_{target}", "robust"]
    assert both.tidy().estimate.tolist()[-1] == fits[1].tidy().estimate.iloc[-1]
    assert str(both).count("constant in the rows") == 1 and "Effective" in str(both)
    assert "Mine" in {text.get_text() for text in both.plot(title="Mine").findobj(Text)}
    with pytest.raises(PycausalError, match="one kind"):
        compare(fits[0], run("or_dose", data)).plot()


@pytest.mark.parametrize("method", ["dr_mean", "dr_l1", "dr_quantile", "dr_cate"])
def test_no_legend_is_cut_off_with_four_arms(method):
    names = [
        "usual care alone",
        "1-5 cigarettes a day",
        "6-10 cigarettes a day",
        "11 or more a day",
    ]
    data = four_arms()
    result = run(method, data.assign(treatment=np.take(names, data.a)), a="treatment")
    for kind in (*result._plots(), "overlap", "weights"):
        figure = result.plot(kind, title="A title")
        figure.draw_without_rendering()
        for legend in filter(None, (axes.get_legend() for axes in figure.axes)):
            box = legend.get_window_extent()
            assert box.x1 <= figure.bbox.x1 and box.y1 <= figure.bbox.y1, kind


def test_latex_has_the_signs_of_a_journal():
    assert for_latex("≥5 µg–Δβ") == r"$\geq$5 $\mu$g--$\Delta$$\beta$"


@pytest.mark.parametrize("method", ["ipw_mean", "cb_l1", "dr_quantile", "dr_cate", "ipw_dose"])
@pytest.mark.parametrize(
    "terms", ["ns(x, 4) + z", "exp(x) + x:z + group", "x + C(t) + group", "gappy + z"]
)
def test_the_summary_the_table_and_the_plot_have_one_largest_imbalance(method, terms):
    data = frame(400).assign(gappy=lambda d: d.z.mask((d.x > 0.5) & (d.unit < 30)) ** 2)
    result = run(method, data, terms, missing="indicator")
    line = re.search(r"(\S+) before weighting, (\S+) after", result.summary().to_markdown())
    tables = result.table_one()._tables
    in_table = [max(abs(float(row[-1])) for row in table.rows[1:]) for table in tables]
    in_plot = [each.get_xdata().max() for each in result.plot("balance").axes[0].lines[:2]]
    assert [float(each) for each in line.groups()] == in_table == pytest.approx(in_plot, abs=5e-4)


def test_the_summary_names_a_term_that_is_less_balanced_than_any_variable():
    data = frame(600).eval("x = x * (1 + a)")
    result = run("dr_mean", data, "x + I(x**2)", propensity_formula="x")
    left = result.balance().smd_after.abs().max()
    assert f"term I(x ** 2) has {left:.3f} after" in " ".join(str(result).split())
    assert "term" not in str(run("dr_mean", data, "x"))
