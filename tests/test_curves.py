import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pycausal
from pycausal import datasets, fit
from pycausal.smoothing import local_polynomial
from tests import twins
from tests.support import (
    NHEFS_TERMS,
    assert_curves_cover,
    frame,
    least_coverage,
    noted,
    numerical_error,
    run,
)
from validation import curves, doses

POINTS = np.array([-1.0, 0.0, 0.7])
FIXED = {"bandwidth": 0.6, "grid": POINTS}


def smooth(x, y, weight=1.0, degree=1, extra=None):
    return twins.local_polynomial(
        np.asarray(x), np.asarray(y), np.asarray(weight), POINTS, 0.6, degree, extra
    )


def centre(result):
    """The bias-corrected curve, whose error is the one reported."""
    return result._curves.curves[0].at(local_polynomial.Places(POINTS[:, None])).centre


def test_effect_curves_match_direct_formulas():
    data = frame()
    (w0, w1), (m0, m1) = twins.working_models(data)
    x, y = data.x, data.y
    score = m1 - m0 + w1 * (y - m1) - w0 * (y - m0)
    table = run("dr_cate", data, **FIXED).tidy()
    np.testing.assert_allclose(table.estimate, smooth(x, score), atol=1e-7)
    shift = (smooth(x, score) - smooth(x, score, degree=2)) / table.std_error
    half_width = table.std_error * stats.foldnorm.ppf(0.95, np.abs(shift))
    np.testing.assert_allclose(table.conf_high - table.estimate, half_width, atol=1e-6)
    np.testing.assert_allclose(
        run("or_cate", data, **FIXED).tidy().estimate, smooth(x, m1 - m0), atol=1e-7
    )
    expected = smooth(x, y, w1) - smooth(x, y, w0)
    np.testing.assert_allclose(run("ipw_cate", data, **FIXED).tidy().estimate, expected, atol=1e-7)
    u = (x.to_numpy()[:, None] - POINTS) / 0.6
    kernel = stats.norm.pdf(u) * (3 - u**2) / 2
    paper = run("ipw_cate", data, normalize=False, degree=0, order=4, **FIXED).tidy()
    np.testing.assert_allclose(paper.estimate, ((w1 - w0) * y) @ kernel / kernel.sum(axis=0))
    np.testing.assert_allclose(paper.conf_high - paper.estimate, 1.959964 * paper.std_error, 1e-6)


def test_group_effects_and_curves_within_groups():
    data = frame(400).assign(m0=0.0, m1=1.0)
    known = {"propensity": 0.5, "outcome_predictions": {0: "m0", 1: "m1"}}
    score = 1 + 2 * data.a * (data.y - 1) - 2 * (1 - data.a) * data.y
    groups = run("dr_cate", data, by="group", **known).tidy()
    np.testing.assert_allclose(groups.estimate, score.groupby(data.group).mean())
    table, west = (
        run("dr_cate", data, by=["group", "x"], **known, **FIXED).tidy(),
        data.group == "west",
    )
    np.testing.assert_allclose(
        table.estimate[table.group == "west"], smooth(data.x[west], score[west]), atol=1e-7
    )


@pytest.mark.parametrize("by", [["x", "z"], ["x", "z", "dose"]])
def test_a_linear_effect_is_exact_in_two_and_three_columns(by):
    data = frame(500).eval("y = a * (1 + 2 * x - z)")
    table = run("dr_cate", data, by=by).tidy()
    np.testing.assert_allclose(table.estimate, 1 + 2 * table.x - table.z, atol=1e-6)


def test_a_by_column_is_adjusted_for_and_arms_get_a_curve_each():
    data = frame()
    pd.testing.assert_frame_equal(
        run("dr_cate", data, "z").tidy(), run("dr_cate", data, "z + x").tidy()
    )
    assert list(run("dr_cate", data, a="group").test_flat().term) == [
        "south vs north",
        "west vs north",
    ]


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        ("or_cate", {}, 1e-3),
        ("ipw_cate", {}, 1e-3),
        ("dr_cate", {}, 1e-3),
        ("or_dose", {"y": "I(y > 1)", "outcome_formula": "dose * x"}, 1e-3),
        ("ipw_dose", {"normalize": False, "degree": 0}, 1e-3),
        ("ipw_dose", {}, 0.03),
        ("dr_dose", {"outcome_formula": "dose + x"}, 0.08),
        ("cb_dose", {"outcome_formula": "dose + x"}, 0.08),
    ],
)
def test_errors_include_the_first_stage(method, options, tolerance, monkeypatch):
    """The last three leave out terms of smaller order, such as the error of the stabiliser."""
    monkeypatch.setattr(local_polynomial, "MOST_LEVERAGE", 0)
    data, fixed = frame(90), {"grid": POINTS} if method == "or_dose" else FIXED

    options = {"sampling_weights": "w", "n_boot": 10, "small_sample": False, **fixed, **options}

    def result(weight):
        return run(method, data.assign(w=weight), **options)

    numerical = numerical_error(lambda weight: centre(result(weight)), 90)
    np.testing.assert_allclose(result(1.0).tidy().std_error, numerical, rtol=tolerance)


@pytest.mark.parametrize("method", ["dr_cate", "cb_dose"])
def test_predictions_contrasts_and_refits_agree_with_the_table(method):
    result = run(method, frame(500), **FIXED)
    table, column = result.tidy(), result.tidy().columns[1]
    pd.testing.assert_frame_equal(result.predict(table[[column]]), table.iloc[:, :-2], atol=1e-8)
    gap = result.contrast(0.7, -1.0).iloc[0]
    assert gap.estimate == pytest.approx(table.estimate[2] - table.estimate[0])
    refit = run(method, frame(500), bootstrap="refit", n_boot=120, **FIXED)
    np.testing.assert_allclose(refit.tidy().std_error, table.std_error, rtol=0.25)
    assert refit.contrast(0.7, -1.0).std_error[0] == pytest.approx(gap.std_error, rel=0.25)
    assert refit.predict([0.33]).std_error[0] == pytest.approx(
        result.predict([0.33]).std_error[0], rel=0.25
    )
    many = result.predict(np.linspace(-1, 0.7, 3000))
    assert many.estimate.iloc[-1] == pytest.approx(table.estimate[2])


def test_an_empty_window_is_nan_with_a_warning():
    data = frame().assign(x=lambda d: d.x + 20 * (d.z > 0))
    result = run(
        "dr_cate", data, bandwidth=0.4, kernel="biweight", order=4, degree=0, grid=[0, 10, 20]
    )
    assert result.tidy().estimate.isna().tolist() == [False, True, False] and noted(result, "NaN")


@pytest.mark.parametrize("name", list(curves.PAPER))
def test_the_papers_eight_estimators_have_its_spread(name):
    errors = pd.DataFrame(curves.one_paper_model(seed, 1, name) for seed in range(15)).to_numpy()
    paper = np.array(curves.PAPER[name][0].split(), dtype=float) / 1000
    assert 0.65 < (errors / paper).std() < 1.4


@pytest.mark.parametrize("design", ["cate_flat", "cate_sine"])
def test_effect_curves_cover(design):
    runs = pd.DataFrame(curves.one_shape(seed, design, 1000, {}, {}) for seed in range(40))
    assert_curves_cover(runs)
    assert abs(runs.rejects.mean() - (design == "cate_sine")) <= 1 - least_coverage(40)


def test_actg_175_by_age(real):
    terms = (
        "age + wtkg + hemo + homo + drugs + karnof + race + gender + str2 + symptom + cd40 + cd80"
    )
    options = {"by": "age", "outcome_model": "sdr", "grid": np.arange(20, 58)}
    table = fit(f"cd420 ~ treat | {terms}", real("actg175"), method="or_cate", **options).tidy()
    assert (table.estimate > 0).all() and (table.conf_low > 0).mean() > 0.7


def test_dose_curves_match_direct_formulas():
    data = frame(300)
    x, dose, y = (
        sm.add_constant(data[["x", "z"]].to_numpy()),
        data.dose.to_numpy(),
        data.y.to_numpy(),
    )
    mean = sm.OLS(dose, x).fit().predict()
    density = stats.norm(mean, np.std(dose - mean)).pdf
    weight = density(dose[:, None]).mean(axis=1) / density(dose)
    np.testing.assert_allclose(
        run("ipw_dose", data, **FIXED).tidy().estimate, smooth(dose, y, weight), atol=1e-4
    )

    def basis(a):
        return np.column_stack([x, x * np.reshape(a, (-1, 1)), a**2 * x[:, 0], a**3 * x[:, 0]])

    beta = np.linalg.lstsq(basis(dose), y)[0]
    average = np.vectorize(lambda a: (basis(a) @ beta).mean())
    np.testing.assert_allclose(run("or_dose", data, grid=POINTS).tidy().estimate, average(POINTS))
    pseudo = y - basis(dose) @ beta + average(dose)
    np.testing.assert_allclose(
        run("dr_dose", data, **FIXED).tidy().estimate, smooth(dose, pseudo, weight), atol=2e-4
    )
    printed = (
        stats.norm.pdf(dose - POINTS[:, None], scale=0.6) * y / density(POINTS[:, None])
    ).mean(axis=1)
    np.testing.assert_allclose(
        run("ipw_dose", data, normalize=False, degree=0, **FIXED).tidy().estimate, printed
    )

    balanced, centred = run("cb_dose", data, **FIXED), (x - x.mean(axis=0))[:, 1:]
    independent = np.mean([basis(a).mean(axis=0) for a in dose], axis=0)
    np.testing.assert_allclose(balanced.weights @ basis(dose) / 300, independent, atol=1e-8)
    direct = smooth(dose, y, balanced.weights, extra=np.hstack([centred, centred * dose[:, None]]))
    np.testing.assert_allclose(balanced.tidy().estimate, direct, atol=1e-7)
    assert balanced.balance().correlation_after.abs().max() < 1e-8


@pytest.mark.parametrize("method", ["or_dose", "cb_dose"])
def test_a_written_basis_equals_the_default(method):
    written = run(method, frame(), outcome_formula="(x + z) * dose + I(dose^2) + I(dose^3)")
    # The default of `or_dose` takes its errors from a spline.
    columns = slice("estimate", "estimate" if method == "or_dose" else None)
    expected = run(method, frame()).tidy().loc[:, columns]
    pd.testing.assert_frame_equal(written.tidy().loc[:, columns], expected, atol=1e-4)
    with pytest.raises(pycausal.FormulaError, match="cannot be split"):
        run(method, frame(), outcome_formula="sin(dose * x)")


def test_the_band_widens_where_few_rows_decide():
    data = frame(600)
    table = run("dr_cate", data, grid=[-2.4, 0.0], bandwidth=0.3).tidy()
    edge, middle = (table.band_high - table.band_low) / table.std_error
    assert edge > 1.05 * middle


def test_the_beta_model_matches_statsmodels_and_checks_its_support():
    from statsmodels.othermod.betareg import BetaModel

    data, formula, _ = datasets.simulate("dose_binary", 400)
    model = BetaModel(data.a / 20, sm.add_constant(data[["x1", "x2", "x3", "x4"]]))
    expected = model.fit(method="newton", disp=0).get_distribution().pdf(data.a / 20) / 20
    result = fit(formula, data, method="ipw_dose", **doses.BETA)
    np.testing.assert_allclose(result.propensity.density, expected, rtol=1e-4)
    assert "probability that y = 1" in str(result)
    low, high = result.plot().axes[0].get_ylim()
    assert 0 <= low < high <= 1
    with pytest.raises(pycausal.DataError, match="strictly between"):
        run("cb_dose", frame(), propensity_model="lognormal")
    with pytest.raises(pycausal.PycausalError, match="bounds="):
        run("cb_dose", frame(), propensity_model="beta")


@pytest.mark.parametrize("method", ["cb_dose", "dr_dose"])
def test_dose_curves_cover_with_the_dose_model_wrong(method):
    runs = pd.DataFrame(
        doses.one_curve(seed, "dose_heteroscedastic", {"slope": 0.0}, method) for seed in range(30)
    )
    assert_curves_cover(runs)
    assert 1 - runs.rejects.mean() >= least_coverage(30)


def test_the_band_holds_the_books_quadratic(nhefs):
    formula = f"wt82_71 ~ smkintensity82_71 | {NHEFS_TERMS}"
    result = fit(formula, nhefs[nhefs.smokeintensity <= 25], method="cb_dose")
    table = result.tidy()
    book = np.polyval([0.0027, -0.109, 2.005], table.smkintensity82_71)
    assert ((table.band_low < book) & (book < table.band_high)).all()
    assert table.smkintensity82_71[table.point_mass].tolist() == [0]


def test_a_skewed_dose_with_survey_weights(real):
    formula = (
        "TOTALEXP ~ packyears | AGESMOKE + LASTAGE + MALE + C(RACE3) + C(beltuse) + C(marital)"
    )
    table = fit(formula, real("nmes"), method="cb_dose", sampling_weights="HSQACCWT").tidy()
    assert table.estimate.between(500, 5000).all() and (table.std_error < table.estimate).all()
