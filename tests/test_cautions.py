"""Calls that can be fitted, but hide a trap: each gets the right number or a warning."""

import numpy as np
import pandas as pd
import pytest

from pycausal import FormulaError, PycausalError, PycausalWarning, fit, read
from tests.support import frame, noted, numerical_error, run


@pytest.mark.parametrize("terms", ["x", "x + g"])
@pytest.mark.parametrize("method", ["or_cate", "dr_cate"])
def test_numbered_groups_each_get_a_term(method, terms):
    rng = np.random.default_rng(0)
    g, x = rng.integers(3, size=4000), rng.normal(size=4000)
    a = rng.random(4000) < np.where(g == 1, 0.8, 0.2)
    data = {"g": g, "x": x, "a": a, "y": x + (3 + 2 * a) * (g == 1) + rng.normal(size=4000)}
    table = fit(f"y ~ a | {terms}", data, method=method, by="g").tidy()
    assert (np.abs(table.estimate - [0, 2, 0]) < 3.5 * table.std_error).all()


def test_surprises_get_a_note():
    data = frame()
    trial = data.assign(a=np.where(data.a, "Drug", "Placebo"))
    slip = trial.assign(a=trial.a.mask(data.index < 3, "Placbo"))
    coded = data.assign(y=data.y.mask(data.index < 4, -999))
    for result, words in (
        (run("or_cate", data, outcome_formula="z"), "No working model uses 'x'"),
        (run("dr_mean", data, ""), "no covariates"),
        (run("dr_mean", trial, estimand="ATT"), "reference='Placebo'"),
        (run("rct_mean", slip), "Placbo has only 3 rows"),
        (run("rct_mean", coded), "-999 in 4 rows"),
        (run("ipw_mean", data, propensity=0.1), "a chance of 10%"),
    ):
        assert noted(result, words)
    assert not run("dr_mean", trial, estimand="ATT", reference="Placebo").notes


def test_r_idioms_get_their_own_remedies():
    data = frame()
    for terms, remedy in (
        ("I(x > 0 & z > 0)", "brackets around each"),
        ('I(group %in% c("west"))', "isin"),
        ("x + (1 | group)", "cluster="),
    ):
        with pytest.raises(FormulaError, match=remedy):
            run("dr_mean", data, terms)
    remedied = run("dr_mean", data, 'I((x > 0) & (z > 0)) + I(group.isin(["west"]))')
    assert len(remedied.balance()) == 2


def test_na_may_be_a_region(tmp_path):
    (path := tmp_path / "regions.csv").write_text("region,y\nEU,1\nNA,-999.0\nAPAC,\n")
    with pytest.warns(PycausalWarning, match="na_values"):
        assert read(path).region.isna().sum() == 1
    kept = read(path, na_values=[-999])
    assert kept.region.tolist() == ["EU", "NA", "APAC"] and kept.y.isna().sum() == 2


def test_a_short_scale_is_not_smoothed():
    data = frame().assign(y=np.random.default_rng(0).integers(11, size=240))
    shares = pd.crosstab(data.y, data.a, normalize="columns")
    assert run("rct_l1", data).tidy().estimate[0] == pytest.approx(
        (shares[1] - shares[0]).abs().sum()
    )


def test_sites_with_unequal_weights_are_not_permuted():
    data = frame(900).assign(w=lambda d: 1 + 19 * d.a, y=lambda d: d.y - 0.4 * d.a)
    fits = [run("rct_l1", data, site="group", **w) for w in ({}, {"sampling_weights": "w"})]
    plain, weighted = (each.tidy().noise_floor[0] for each in fits)
    assert weighted == pytest.approx(plain, rel=0.1)


def test_clipping_one_arm_keeps_the_error_of_the_others():
    data = frame(150)
    data["a"] = data.a.mask((data.z > 0.5) & (data.index % 3 == 0), 2)

    def table(**options):
        return run("ipw_mean", data, clip=0.1, small_sample=False, **options).tidy()

    def estimate(weight):
        data["w"] = weight
        return table(sampling_weights="w").estimate.to_numpy()

    np.testing.assert_allclose(table().std_error, numerical_error(estimate, 150), rtol=0.01)


def test_a_dr_dose_curve_does_not_depend_on_the_outcome_models_level():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    data = pd.DataFrame({"x": x, "dose": 0.3 * x + noise})
    data["y"] = 3 * data.dose**2 + x + rng.normal(size=2000)
    data["f"] = np.exp(-(noise**2) / 2)
    options = {"outcome_formula": "dose + x", "propensity": "f", "grid": [-0.5, 0, 0.5]}
    table = run("dr_dose", data, "x", **options).tidy()
    centre = (table.conf_low + table.conf_high) / 2
    assert (np.abs(centre - 3 * table.dose**2) < 3 * table.std_error).all()


def test_forms_with_no_valid_error_are_refused():
    with pytest.raises(PycausalError, match="degree=0"):
        run("ipw_dose", frame(), normalize=False, degree=1)
    with pytest.raises(PycausalError, match="for the ATE"):
        run("cb_mean", frame(), balance="linear", estimand="ATT")


def test_one_patient_of_a_rare_kind_raises_no_alarm(real):
    formula = "dead_or_dep_6m ~ aspirin | AGE + SEX + RCONSC"
    result = fit(formula, real("ist"), method="dr_changepoint", time="month_index", baseline=24)
    assert result.alarm is None
