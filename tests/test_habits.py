"""What a user of R, Stata or statsmodels types either works or is answered."""

import numpy as np
import pandas as pd
import pytest

from pycausal import DataError, FormulaError, PycausalError, fit
from pycausal._settings import OPTIONS
from tests.support import TABLE, assert_same, frame, noted, run


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("i.t + c.x", "C(t) + x"),
        ("interaction(group, z > 0)", "group * I(z > 0)"),
        ("cut(x, c(-Inf, 0, Inf), include.lowest=TRUE)", "I(x > 0)"),
        ("cut(x, c(-9, 0, 9), labels=FALSE)", "I(x > 0)"),
    ],
)
def test_terms_of_r_and_stata(terms, same):
    assert_same(run("dr_mean", frame(), terms, a="i.a"), run("dr_mean", frame(), same))


def test_a_users_own_function_keeps_its_name():
    def cut(values, at):
        return values > at

    data = frame()
    found = fit("y ~ a | cut(x, 1)", data, method="or_mean")
    assert_same(found, fit("y ~ a | I(x > 1)", data, method="or_mean"))


@pytest.mark.parametrize("form", [lambda column: column[::-1], np.asarray, list])
def test_weights_and_clusters_may_be_given_as_values(form):
    data = frame().assign(w=lambda rows: 1 + rows.t).set_axis(np.arange(240) * 3)
    given = {"sampling_weights": form(data.w), "cluster": form(data.unit)}
    named = run("dr_mean", data, sampling_weights="w", cluster="unit")
    assert_same(run("dr_mean", data, **given), named)
    assert len(data.columns) == 9
    with pytest.raises(DataError, match="as given"):
        run("dr_mean", data, cluster=form(data.unit[:50]))


def test_other_spellings_of_options():
    data = frame().eval("y = 1 * (y > 1)")
    spelt = run("dr_mean", data, estimand="att", propensity_model="logit", outcome_model="logit")
    assert_same(spelt, run("dr_mean", data, estimand="ATT"))
    with pytest.raises(DataError, match="0/1 outcome"):
        run("dr_mean", frame(), outcome_model="logit")
    assert noted(run("dr_mean", data.eval("y = y + 1"), scale="ratio"), "coded 1 and 2", "y == 2")


def test_dates_as_text_are_called_dates():
    data = frame().assign(day=pd.date_range("2020", periods=240).astype(str))
    with pytest.raises(DataError, match="holds dates as text"):
        run("dr_mean", data, "x + day")


@pytest.mark.parametrize(
    ("terms", "hint"),
    [
        ("rcs(x, 4)", r"ns\(x, k - 1\)"),
        ("asinh(x)", "np.arcsinh"),
        ("tanh(x)", "np.tanh"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("cot(x)", r"function\. Define"),
        ("x#z", "x:z"),
        ("[x)", "brackets"),
        ("log(x, 1, 2)", "wrong arguments"),
    ],
)
def test_a_hint_about_a_term_is_right_or_absent(terms, hint):
    with pytest.raises(FormulaError, match=hint):
        run("dr_mean", frame(), terms)


def test_members_options_and_methods_of_other_programs_lead_somewhere():
    result = run("dr_mean", frame())
    for name in ("params", "bse", "pvalues", "conf_int"):
        with pytest.raises(AttributeError, match=r"tidy\(\)|confint\(\)"):
            getattr(result, name)
    for name, hint in {"family": "outcome_model=", "weights": "sampling_weights="}.items():
        with pytest.raises(TypeError, match=hint):
            run("dr_mean", frame(), **{name: "x"})
    for name, hint in {"rct_cate": "dr_cate.*propensity=", "rct_dose": "cb_dose"}.items():
        with pytest.raises(PycausalError, match=hint):
            fit("y ~ a", frame(), method=name)


WRONG = [
    "what",
    -1,
    2.5,
    np.nan,
    [],
    ["a", 1],
    [[1, 2], [3]],
    {"b": None},
    np.ones((2, 2)),
    len,
    1j,
]


@pytest.mark.parametrize("option", sorted(set(OPTIONS) - {"n_jobs"}))
def test_a_wrong_value_gets_our_own_message(option):
    data = frame(120)
    takers = [name for name, row in TABLE.iterrows() if option in row.options]
    by_target = {name.split("_")[1]: name for name in takers}
    for method in list(by_target.values())[-3:]:
        for value in WRONG:
            try:
                run(method, data, **{option: value})
            except PycausalError:
                pass
            except TypeError as error:
                assert f"{option}=" in str(error), (method, value)
