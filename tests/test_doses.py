"""Doses as real data have them: point masses, few values, and any shape."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pycausal
from pycausal import fit
from pycausal.models import dose_ordered
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.local_polynomial import LocalProblem, Places, Window
from pycausal.smoothing.stretch import Stretch
from tests import twins
from tests.support import assert_curves_cover, frame, least_coverage, noted, run
from validation import doses, rough
from validation.rough_designs.curves import CURVES, MOSTLY_ZEROS, OTHER_DOSES

DESIGNS = {each.name: each for each in (*CURVES, *OTHER_DOSES, MOSTLY_ZEROS)}
FORMULA = "y ~ d | x1 + x2"
each_method = pytest.mark.parametrize("method", rough.DOSES)


def drawn(name, seed=0):
    return DESIGNS[name].draw(np.random.default_rng(seed))


def words(result):
    return " ".join(str(result).split())


def test_a_dose_with_zeros_matches_a_direct_two_part_formula():
    data, grid = drawn("dose with zeros"), np.array([0.0, 0.8, 1.5])
    options = {"propensity_model": "lognormal", "bandwidth": 0.4, "grid": grid}
    result = fit(FORMULA, data, method="ipw_dose", **options)
    x, dosed = sm.add_constant(data[["x1", "x2"]].to_numpy()), (data.d > 0).to_numpy()
    chance = sm.Logit(dosed, x).fit(disp=0).predict()
    logs = np.log(data.d[dosed].to_numpy())
    mean = sm.OLS(logs, x[dosed]).fit().predict()
    density = stats.norm(mean, np.std(logs - mean)).pdf
    weight = density(logs[:, None]).mean(axis=1) / density(logs) / chance[dosed]
    curve = twins.local_polynomial(np.exp(logs), data.y[dosed].to_numpy(), weight, grid[1:], 0.4, 1)
    at_zero = np.average(data.y[~dosed], weights=1 / (1 - chance[~dosed]))
    table = result.tidy()
    np.testing.assert_allclose(table.estimate, [at_zero, *curve], atol=2e-4)
    assert table.point_mass.tolist() == [True, False, False]
    assert result.contrast(1.5, 0).estimate[0] == pytest.approx(curve[1] - at_zero, abs=2e-4)

    plain = fit(FORMULA, data, method="ipw_dose", normalize=False, **options).tidy()
    assert plain.estimate[0] == pytest.approx(np.mean(~dosed * data.y / (1 - chance)))


@each_method
def test_a_mass_is_found_reported_and_drawn_apart(method):
    data = drawn("dose with zeros")
    result = fit(FORMULA, data, method=method, n_boot=100)
    table = result.tidy()
    assert table.d[table.point_mass].tolist() == [0] and "point mass at 0" in words(result)
    assert not result.notes
    jump = result.contrast(0.5, 0).iloc[0]
    assert abs(jump.estimate - 1.15) < 3 * jump.std_error
    lines = {line.get_label(): line.get_xdata() for line in result.plot().axes[0].lines}
    assert list(lines["point mass"]) == [0] and min(lines["estimate"]) > 0
    assert 0 not in set(result.slope().d)
    many = np.r_[0, np.linspace(0.3, 2, 2000)]
    assert result.predict(many).estimate[0] == pytest.approx(table.estimate[0])
    assert "point_mass" not in fit(FORMULA, data, method=method, atoms=None, n_boot=10).tidy()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("cb_dose", {"balance": "gmm"}),
        ("cb_dose", {"balance": "linear"}),
        ("dr_dose", {"propensity_model": "lasso", "outcome_model": "lasso", "folds": 2}),
        ("dr_dose", {"bootstrap": "refit", "n_boot": 20, "grid": [0.5, 1]}),
        ("or_dose", {"outcome_model": "kernel", "n_boot": 10}),
    ],
)
def test_every_way_of_adjusting_sees_the_jump(method, options):
    jump = fit(FORMULA, drawn("dose with zeros")[:600], method=method, **options).contrast(1, 0)
    assert abs(jump.estimate[0] - 1.3) < 0.4 and 0.03 < jump.std_error[0] < 0.3


def test_masses_are_told_from_heaps_and_may_be_named():
    def masses(dose, **options):
        table = run("or_dose", frame(1000).assign(dose=dose), n_boot=10, **options).tidy()
        return table.dose[table.get("point_mass", table.dose > np.inf)].tolist()

    dose = np.random.default_rng(1).uniform(1, 50, 1000)
    heaped = np.where(np.arange(1000) % 2, dose, 10 * np.ceil(dose / 13))
    assert masses(np.minimum(dose, 46)) == [46]
    assert masses(np.where(np.arange(1000) % 4, dose, 20)) == [20]
    assert masses(heaped) == []
    assert masses(heaped, atoms=[10, 30]) == [10, 30]
    with pytest.raises(pycausal.DataError, match="atoms= names 7"):
        masses(heaped, atoms=[7])


def test_a_dose_with_few_values_is_estimated_at_each_from_its_own_rows():
    data = drawn("whole doses with a step")
    result = fit(FORMULA, data, method="ipw_dose")
    table = result.tidy().set_index("d")
    assert set(range(9, 18)) <= set(table.index) <= set(data.d)
    assert "none smoothed" in words(result) and result.bandwidth is None
    model = OrderedModel(data.d, data[["x1", "x2"]], distr="probit").fit(method="newton", disp=0)
    chance = model.predict()[np.arange(len(data)), data.d.astype(int) - 8]
    np.testing.assert_allclose(result.propensity.density, chance, rtol=1e-4)
    direct = (data.y / chance).groupby(data.d).sum() / pd.Series(1 / chance).groupby(data.d).sum()
    np.testing.assert_allclose(table.estimate, direct[table.index], rtol=1e-4)
    np.testing.assert_allclose(result.slope().estimate, np.diff(table.estimate))

    balanced = fit(FORMULA, data, method="cb_dose")
    rows, x = data.d == 16, data[["x1", "x2"]] - data[["x1", "x2"]].mean()
    own = sm.WLS(data.y[rows], sm.add_constant(x[rows]), balanced.weights[rows]).fit()
    assert balanced.predict([16]).estimate[0] == pytest.approx(own.params["const"])


def test_thin_values_borrow_from_their_neighbours_and_a_bandwidth_smooths_all():
    data = drawn("whole doses with a step")[:250]
    assert "smoothed for want of rows" in words(fit(FORMULA, data, method="dr_dose"))
    assert len(fit(FORMULA, data, method="dr_dose", bandwidth=1).tidy()) == 50


def test_a_value_that_is_one_clusters_own_gets_no_estimate_of_its_own():
    data = frame(600).assign(unit=np.arange(600) % 15)
    table = run("dr_dose", data.assign(dose=data.unit + 1), cluster="unit").tidy()
    assert table.std_error.min() > 0.02


@pytest.mark.parametrize("link", dose_ordered.LINKS, ids=lambda link: link.name)
def test_the_ordered_models_gradient_is_its_likelihoods(link):
    data = drawn("changing spread")[:300]
    x, share = data[["x1", "x2"]].to_numpy(), np.full(300, 1 / 300)
    bins = dose_ordered.Bins.of(data.d.to_numpy(), share, 300, np.empty(0))
    model = dose_ordered.fit_ordered(bins, x, share, link).with_spread()

    def at(parameters):
        return dose_ordered.OrderedModel(bins, x, share, link, True, parameters).likelihood

    point, steps = 1.1 * model.parameters, 1e-6 * np.eye(len(model.parameters))
    numerical = [(at(point + step).value - at(point - step).value) / 2e-6 for step in steps]
    np.testing.assert_allclose(at(point).gradient, numerical, atol=1e-7)
    assert model.slopes[1] == pytest.approx([0.2, 0], abs=0.1)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("skewed dose", "Dose model lognormal"),
        ("beta, from 0 to 1", "Dose model ordered"),
        ("changing spread", "with a spread that varies"),
    ],
)
def test_the_default_dose_model_follows_the_shape(name, model):
    result = fit(FORMULA, drawn(name), method="ipw_dose", n_boot=10)
    assert model in words(result) and not noted(result, "correlation")
    assert result.balance().correlation_after.abs().max() < 0.1


def test_a_dose_model_that_leaves_confounding_is_warned_of():
    options = {"method": "ipw_dose", "propensity_formula": "x2", "n_boot": 10}
    assert noted(fit(FORMULA, drawn("skewed dose"), **options), "x1 still has a correlation")
    data = drawn("60% zeros")
    data["d"] = np.where(data.d > 0, np.random.default_rng(0).uniform(1, 2, len(data)), 0)
    assert noted(fit(FORMULA, data, **options), "x1 still", "with d = 0")


def test_a_heavy_row_far_from_the_curve_raises_no_warning():
    data = frame(800)
    data.loc[0, ["dose", "x"]] = 7, -4
    options = {"propensity_model": "normal", "clip": 0.1}
    assert not run("ipw_dose", data, **options).notes
    assert noted(run("ipw_dose", data, grid=[0, 7], **options), "were capped")


def test_the_regression_bends_as_the_data_do_and_reports_its_terms_in_their_units():
    data = drawn("skewed dose").eval("y = x1 + 3 * log(d) + 0.1 * y")
    result = fit(FORMULA, data, method="or_dose")
    table = result.tidy()
    truth = 3 * np.log(table.d) + 0.1 * np.log1p(table.d) + 1.1 * data.x1.mean()
    assert "natural spline" in words(result) and np.abs(table.estimate - truth).max() < 0.15

    data = drawn("dose with zeros")
    terms = fit(FORMULA, data, method="dr_dose").models().query("model == 'outcome'")
    written = "y ~ d + I(d**2) + I(d**3) + x1 + x2 + d:x1 + d:x2 + m + m:x1 + m:x2"
    direct = sm.OLS.from_formula(written, data.assign(m=1.0 * (data.d == 0))).fit().params
    np.testing.assert_allclose(terms.estimate, direct, atol=1e-7)


@each_method
@pytest.mark.parametrize("name", ["skewed dose", "60% zeros", "whole doses with a step"])
def test_rough_doses_are_covered(name, method):
    runs = pd.DataFrame(rough.one_curve(s, DESIGNS[name], method, n_boot=200) for s in range(12))
    assert_curves_cover(runs)
    assert abs(runs.rejects.mean() - (name != "60% zeros")) <= 1 - least_coverage(12)


def test_gmm_and_linear_weights_remove_the_confounding_that_the_printed_form_keeps():
    def kept(balance, count, **options):
        """The share of a confounder's slope on the dose that is left when it is the outcome."""
        shares = []
        for seed in range(count):
            data, formula, _ = pycausal.datasets.simulate("dose_normal", 2000, seed)
            call = {"method": "cb_dose", "balance": balance, "n_boot": 10, **options}
            curve = fit(formula, data.assign(y=data.x4), **call).tidy()
            slope = np.polyfit(curve.a, curve.estimate, 1)[0]
            shares.append(slope / np.polyfit(data.a, data.x4, 1)[0])
        return np.mean(shares)

    # One fit's share has an sd of 0.1 under GMM. Under "linear" it has 0.02, about -0.025.
    assert abs(kept("gmm", 25, **doses.BETA)) < 3 * 0.1 / np.sqrt(25)
    assert abs(kept("linear", 6)) < 0.025 + 3 * 0.02 / np.sqrt(6)
    assert kept("gmm_printed", 6, **doses.BETA) > 3 * 0.1 / np.sqrt(6)


def test_a_stretch_centres_the_range_in_logs_and_is_undone():
    for low, median, high in ((0.1, 1, 6), (-6, -1, -0.1)):
        stretch = Stretch.of(low, median, high)
        x = np.linspace(-9, 9, 1801)
        np.testing.assert_allclose(stretch.undo(stretch.apply(x)), x, atol=1e-9)
        slopes = np.interp([low, median, high], x, np.gradient(stretch.apply(x), x))
        assert [slopes[0] * slopes[2], slopes[1]] == pytest.approx([1, 1], rel=0.02)
    assert Stretch.of(-1, 0, 1.5) is None


def test_collinear_terms_do_not_upset_the_leverage():
    data = frame(300)
    rows, x = Places(data[["dose"]].to_numpy()), data[["x", "z"]].to_numpy()
    window, points = Window(Kernel(), np.array([0.5])), Places(np.zeros((1, 1)))

    def errors(terms):
        problem = LocalProblem(
            rows, data.y.to_numpy(), np.ones(300), window, points, 1, terms.__getitem__
        )
        return problem.solve(1).errors(slice(None), hc3=True)

    np.testing.assert_allclose(errors(np.hstack([x, 1.7 * x])), errors(x), atol=1e-5)


def five_doses(n=400):
    return frame(n).assign(dose=np.arange(n) % 5 + 1.0)


def test_known_chances_of_a_discrete_dose_give_horvitz_and_thompsons_means():
    data = five_doses().assign(p=0.2)
    table = run("ipw_dose", data, propensity="p", normalize=False).tidy()
    np.testing.assert_allclose(table.estimate, data.groupby("dose").y.mean())


@each_method
def test_a_dose_with_no_events_has_about_wilsons_limit(method):
    data = five_doses().eval("y = (y > 3) & (dose != 3)")
    row = run(method, data).predict([3]).iloc[0]
    assert row.estimate < 0.005 and 0.95 < row.conf_high / (3.84 / 80) < 1.4


def test_a_single_precision_dose_is_found_by_its_decimal():
    result = run("cb_dose", five_doses().assign(dose=lambda d: (d.dose / 10).astype("float32")))
    np.testing.assert_allclose(result.predict([0.1, 0.3]).estimate, result.tidy().estimate[[0, 2]])


def test_rows_that_can_have_no_dose_are_warned_of():
    data = drawn("dose with zeros").eval("eligible = x2 > -0.5").eval("d = d * eligible")
    result = fit("y ~ d | x1 + eligible", data, method="cb_dose", n_boot=10)
    assert noted(result, "eligible", "with d = 0", "subset=")


@pytest.mark.parametrize("balance", ["exact", "linear"])
def test_clusters_of_one_row_are_much_like_no_clusters(balance):
    data = drawn("whole doses with a step")[:400].assign(row=np.arange(400))
    alone, clustered = (
        np.diff(fit(FORMULA, data, method="cb_dose", balance=balance, **options).confint())
        for options in ({}, {"cluster": "row"})
    )
    assert np.median(clustered / alone) < 1.4 and (clustered / alone).max() < 3


@pytest.mark.parametrize("method", ["dr_cate", "ipw_dose", "cb_dose", "dr_dose"])
def test_a_grid_point_far_from_the_rows_leaves_the_others_as_they_were(method):
    data = frame(1200)
    alone, beside = (run(method, data, grid=grid).tidy().iloc[0] for grid in ([0.0], [0.0, 9999]))
    assert beside.estimate == pytest.approx(alone.estimate, rel=1e-6)
    assert beside.std_error == pytest.approx(alone.std_error, rel=1e-6)
