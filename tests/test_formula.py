"""R's spellings, and the ways in which a formula could be misread."""

from pathlib import Path
from types import SimpleNamespace

import formulaic
import numpy as np
import pandas as pd
import pytest

import pycausal
from pycausal import DataError, FormulaError, fit
from pycausal.study.formula import parse_terms
from pycausal.study.products import list_terms
from tests.support import assert_same, frame, noted, over, run


@pytest.fixture
def data():
    data = frame().assign(k=lambda d: (d.unit * 3).astype("int8"), three=lambda d: d.unit % 3)
    return data.assign(**{"birth.weight": data.k + 1.0, "wt (kg)": data.z})


SPELLINGS = {
    "I(k^2)": lambda d: [d.k.astype(float) ** 2],
    "k:unit": lambda d: [d.k.astype(float) * d.unit],
    "factor(three)": lambda d: [d.three == 1, d.three == 2],
    "as.factor(three)": lambda d: [d.three == 1, d.three == 2],
    "relevel(factor(group), ref='west')": lambda d: [d.group == "north", d.group == "south"],
    "sqrt(k)": lambda d: [np.sqrt(d.k.astype(float))],
    "log(birth.weight)": lambda d: [np.log(d.k + 1.0)],
    "poly(z, 2, raw=TRUE)": lambda d: [d.z, d.z**2],
    "ifelse(z > 0, z, 0)": lambda d: [d.z.clip(0)],
    "I(z > 0.5)": lambda d: [d.z > 0.5],
    "scale(`wt (kg)`)": lambda d: [d.z],
    "bs(z, 3)": lambda d: [d.z, d.z**2, d.z**3],
}


@pytest.mark.parametrize("term", SPELLINGS)
def test_a_term_equals_its_columns(term, data):
    columns = {f"v{k}": column.astype(float) for k, column in enumerate(SPELLINGS[term](data))}
    assert_same(
        run("dr_mean", data, term), run("dr_mean", data.assign(**columns), "+".join(columns))
    )


def test_natural_splines_match_the_truncated_power_basis(data):
    knots = np.quantile(data.z, [0, 1 / 3, 2 / 3, 1])
    d = [((data.z - k).clip(0) ** 3) / (knots[-1] - k) for k in knots[:-1]]
    direct = run("dr_mean", data.assign(u=d[0] - d[2], v=d[1] - d[2]), "z + u + v")
    for term in ("ns(z, 3)", "cr(z, df=4)"):
        result = run("dr_mean", data, term)
        assert_same(result, direct)
        assert not result.notes


@over(adjusted=True)
def test_transforms_see_only_complete_rows(method, data):
    data.loc[6, "z"] = np.nan
    result = run(method, data.set_axis(data.index // 2), "x + scale(z) + I(z > 1) + I(k^2)")
    assert result.nobs == len(data) - 1
    assert_same(result, run(method, data.dropna(), "x + scale(z) + I(z > 1) + I(k**2.0)"))


@over(adjusted=True)
def test_a_dot_stands_for_the_other_columns(method, data):
    used = ["y", "dose" if method.endswith("dose") else "a", "x", "z"]
    assert_same(run(method, data[used + ["t"] * method.endswith("point")], "."), run(method, data))


@over(adjusted=True)
def test_columns_may_be_named_like_functions(method, data):
    named = data.assign(C=data.group, log=data.k + 1.0, I=data.z)
    result = run(method, named, "x + C(C) + log(log) + I(I^2)")
    assert_same(result, run(method, data, "x + C(group) + log(birth.weight) + I(z^2)"))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ a | y", "is the outcome"),
        ("y ~ a | a + x", "is the treatment"),
        ("y ~ a | x | z", "one |"),
        ("y - z ~ a | x", "I(y - z)"),
        ("y ~ a + x", '"y ~ a | x"'),
        ("y ~ a | gruop", "Did you mean 'group'"),
        ("y ~ a | wt (kg)", "wt"),
        ("y ~ a | lg(k)", "Did you mean 'log'"),
        ("y ~ a | log(x", "brackets"),
        ("y ~ a | x +", "no term"),
        ("y ~ a | ns(x, 3, 4, 5, 6)", "ns(x"),
        ("y + z ~ a | x", "dr_l1"),
        ("y a", "needs one ~"),
    ],
)
def test_errors_speak_of_the_users_term(formula, words, data):
    with pytest.raises(FormulaError) as caught:
        fit(formula, data, method="dr_mean")
    assert words in str(caught.value) and "pc0" not in str(caught.value)


def test_a_bare_power_warns(data):
    result = run("dr_mean", data, "x^2")
    assert noted(result, "I(x^2)")
    assert_same(result, run("dr_mean", data, "x"))


def test_cbind_is_a_vector_outcome(data):
    assert_same(run("rct_l1", data, y="cbind(y, z)"), run("rct_l1", data, y="y + z"))


@pytest.mark.parametrize("coding", [lambda a: a == 1, lambda a: a.map({0: "no", 1: "yes"})])
def test_a_pooled_model_codes_any_treatment(coding, data):
    pooled = run("or_mean", data.assign(a=coding(data.a)), outcome_formula="a * (x + z)")
    assert_same(pooled, run("or_mean", data))


def test_the_callers_names_are_in_reach(data):
    def bend(values):
        return np.tanh(values)

    cut = 0.3
    result = fit("y ~ a | bend(x) + I(z > cut)", data, method="dr_mean")
    assert_same(result, run("dr_mean", data.assign(u=bend(data.x), v=data.z > cut), "u + v"))


def test_new_rows_keep_the_fitted_levels_and_knots(data):
    monitor = pycausal.Monitor("y ~ a | bs(x, 4) + C(three)", data[data.t < 9], time="t", arl=10)
    assert np.isfinite(monitor.update(data[data.t == 9].assign(x=lambda d: d.x + 2)).statistic[0])
    with pytest.raises(DataError, match="7"):
        monitor.update(data[data.t == 10].assign(three=7))


def test_a_trial_with_covariates_is_sent_to_dr(data):
    with pytest.raises(FormulaError, match="propensity="):
        fit("y ~ a | x", data, method="rct_mean")
    with pytest.raises(DataError, match="2 columns named 'x'"):
        run("dr_mean", pd.concat([data, data.x], axis=1))


STATA = {
    "c.x##c.x": "x + I(x^2)",
    "c.x * c.x": "x + I(x^2)",
    "x + c.x#c.x + I(x^2)": "x + I(x^2)",
    "c.x##c.x##c.x": "x + I(x^2) + I(x^3)",
    "i.three##c.x##c.x": "C(three) * (x + I(x^2))",
    "c.x#i.three#c.x": "I(x^2):C(three)",
    "(c.x + c.z)##(c.x + c.z)": "x * z + I(x^2) + I(z^2)",
    "c.x##c.x - c.x": "I(x^2)",
}


@pytest.mark.parametrize("terms", STATA)
def test_statas_products_hold_their_powers(terms, data):
    result, direct = run("or_mean", data, terms), run("or_mean", data, STATA[terms])
    assert_same(result, direct)
    assert result.notes == direct.notes


@over(adjusted=True)
def test_every_method_takes_statas_square(method, data):
    assert_same(run(method, data, "c.x##c.x"), run(method, data, "x + I(x^2)"))


@pytest.mark.parametrize(
    ("method", "option", "terms", "direct"),
    [
        ("ipw_mean", "propensity_formula", "c.z##c.z", "z + I(z^2)"),
        ("or_mean", "outcome_formula", "i.a##c.z##c.z", "a * (z + I(z^2))"),
        ("or_dose", "outcome_formula", "c.dose##c.dose + x", "dose + I(dose^2) + x"),
    ],
)
def test_a_models_own_formula_takes_statas_square(method, option, terms, direct, data):
    assert_same(run(method, data, **{option: terms}), run(method, data, **{option: direct}))


@pytest.mark.parametrize(
    "formula", ["y ~ a | three##c.x", "y ~ a | c.x###c.x", "y ~ c.z#c.z", "c.y#c.y ~ a"]
)
def test_a_doubtful_stata_product_is_refused(formula, data):
    with pytest.raises(FormulaError, match=r"needs its kind|more than one treatment|is unclear"):
        fit(formula, data, method="dr_mean")


@pytest.mark.parametrize(
    ("terms", "read_as", "remedy"),
    [
        ("x + x:x", "x", "I(x^2)"),
        ("x * (x + z)", "x * z", "I(x^2)"),
        ("(x)^3", "x", "I(x^3)"),
        ("abs(x)^2", "abs(x)", "I(abs(x)^2)"),
        ("`wt (kg)` * `wt (kg)`", "z", "I(`wt (kg)`^2)"),
    ],
)
def test_rs_product_of_a_number_with_itself_warns(terms, read_as, remedy, data):
    result = run("or_mean", data, terms)
    assert noted(result, "as in R", remedy)
    assert_same(result, run("or_mean", data, read_as))
    assert not run("or_mean", data, remedy).notes


@pytest.mark.parametrize("terms", ["(x + z)^2", ".^2", "group * (group + x)", "x * z + x * group"])
def test_a_product_that_loses_no_power_is_quiet(terms, data):
    assert not run("or_mean", data[["y", "a", "x", "z", "group"]], terms).notes


def test_a_high_power_of_a_sum_lists_each_product_once(data):
    assert_same(run("or_mean", data, "(x + z + k)^1000"), run("or_mean", data, "x * z * k"))
    many = " + ".join(f"I(x + {shift})" for shift in range(30))
    with pytest.raises(pycausal.PycausalError, match="Interactions"):
        run("or_mean", data, f"({many})^(12)")


@pytest.mark.parametrize(
    "text", ["(p + q + r + s)^3", "(p + q + r:s)^2", "(q:p + r + p)^5 - r", "(p + q) * (r + p):s"]
)
def test_products_come_in_formulaics_order(text):
    terms = parse_terms(text, list("pqrs"), {})
    listed = list_terms(terms, labelled=terms.columns)
    assert list(map(str, listed)) == list(map(str, formulaic.Formula(terms.code)))


@pytest.fixture
def typed(data):
    """In single precision 5.7 falls below itself, and 5.3 above."""
    return data.assign(lab=(5.5 + 0.2 * data.z).round(1))


def stored(data, dtype="float32"):
    return data.astype({"lab": "float32"}).astype({"lab": dtype})


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float64"])
@pytest.mark.parametrize(
    "term",
    [
        "I(lab >= 5.7)",
        "I(5.3 < lab)",
        "I(-lab <= -5.7)",
        "I(lab - 5.7 >= 0)",
        "I(lab.isin([5.3, 5.7]))",
        "lab.between(5.3, 5.7)",
        "ifelse(lab == 5.6, x, 0)",
        "cut(lab, c(0, 5.3, 5.7, 9))",
        "cut(lab, breaks, right=FALSE)",
        "I(lab >= limit)",
        "I(lab >= limits['lab'])",
        "I(lab >= limits.get('lab'))",
        "I(lab >= protocol.limit)",
        "I(lab >= protocol.ranges['lab'][1])",
        "I(lab >= table.loc['lab', 'high'])",
    ],
)
def test_a_decimal_equals_its_single_precision_form(term, dtype, typed):
    limit, limits, breaks = 5.7, {"lab": 5.7}, np.array([0, 5.3, 5.7, 9])  # noqa: F841
    protocol = SimpleNamespace(limit=5.7, ranges={"lab": (5.3, 5.7)})  # noqa: F841
    table = pd.DataFrame({"low": 5.3, "high": 5.7}, index=["lab"])  # noqa: F841
    single = fit(f"y ~ a | {term}", stored(typed, dtype), method="or_mean")
    assert_same(single, fit(f"y ~ a | {term}", typed, method="or_mean"))


def test_a_cut_off_taken_from_the_stored_column_still_equals_it(typed):
    limit = float(np.float32(5.3))  # noqa: F841
    single = fit("y ~ a | I(lab <= limit)", stored(typed), method="or_mean")
    assert_same(single, run("or_mean", typed, "I(lab <= 5.3)"))


def test_single_precision_serves_every_role(typed, tmp_path):
    stored(typed)[["lab", "a"]].to_stata(tmp_path / "labs.dta")
    risks = run("rct_mean", tmp_path / "labs.dta", y="I(lab >= 5.7)").means().estimate
    np.testing.assert_allclose(risks, (typed.lab >= 5.7).groupby(typed.a).mean())

    curves = [run("or_cate", each, "x", by="lab >= 5.7") for each in (typed, stored(typed))]
    assert_same(*curves)
    predicted = curves[0].predict(stored(typed)).estimate
    np.testing.assert_allclose(predicted, curves[0].predict(typed).estimate)

    few = typed.assign(lab=typed.lab.clip(5.4, 5.7))
    assert_same(*(run("or_cate", each, "I(lab > 5.6)", by="lab") for each in (few, stored(few))))
    assert_same(*(run("rct_mean", each, a="lab", reference=5.6) for each in (few, stored(few))))
    doses = typed.assign(lab=(5.7 + typed.dose).clip(5.7))
    assert_same(
        *(run("or_dose", each, a="lab", atoms=[5.7]) for each in (doses, stored(doses))), 1e-3
    )


def test_a_longer_decimal_is_not_taken_for_a_stored_value(data):
    shares = data.assign(p=(data.z.abs().clip(upper=1)).astype("float32"))
    direct = shares.assign(u=np.log(1.0000000001 - shares.p.astype(float)))
    assert_same(run("or_mean", shares, "log(1.0000000001 - p)"), run("or_mean", direct, "u"))


def test_a_saved_monitor_keeps_the_rules_that_it_began_with(typed, tmp_path):
    """0.2.0 saved the fixture from the first 8 periods, and wrote the table of the others."""
    data = stored(typed).assign(u=typed.dose.mask(typed.unit == 3))
    fixtures, saved = Path(__file__).parent / "fixtures", tmp_path / "monitor"
    pycausal.Monitor.load(fixtures / "monitor-v2-rules.zip").save(saved)
    table = pycausal.Monitor.load(saved).update(data[data.t >= 8])
    expected = pd.read_csv(fixtures / "monitor-v2-rules.csv")
    np.testing.assert_allclose(table.statistic, expected.statistic, rtol=1e-6)

    terms = "c.x * c.x + I(lab >= 5.7) + ifelse(np.isnan(u), 0, u)"
    pycausal.Monitor(f"y ~ a | {terms}", data[data.t < 8], time="t", arl=10).save(saved)
    monitor = pycausal.Monitor.load(saved)
    monitor.update(data[data.t >= 8])
    clean = typed.assign(u=data.u.fillna(0))
    assert_same(monitor.result(), run("dr_changepoint", clean, "x + I(x^2) + I(lab >= 5.7) + u"))
