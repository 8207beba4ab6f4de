"""GMM balancing when the propensity model cannot balance the terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pycausal
from pycausal import datasets
from tests.support import frame, least_coverage, noted, numerical_error, run
from validation import means


def four_arms(seed, **options):
    data, formula, _ = datasets.simulate("mean_four_arms", 500, seed)
    return data, pycausal.fit(formula, data, method="cb_mean", **options)


def test_the_papers_wrong_propensity_is_covered():
    options = means.CASES["gmm", "propensity wrong"][0]
    runs = pd.DataFrame(means.one_four_arms(seed, 500, options) for seed in range(60))
    assert runs.error.notna().all()
    assert runs.covers.mean() >= least_coverage(60)
    assert (runs.error**2).mean() < 16.5


def test_newton_finishes_what_gauss_newton_cannot(monkeypatch):
    solve, solved = optimize.least_squares, []

    def recorded(**arguments):
        found = solve(**arguments)
        solved.append(found.success)
        return found

    monkeypatch.setattr(optimize, "least_squares", recorded)
    for seed in range(10):
        _, result = four_arms(seed, balance="gmm", propensity_formula=means.FAR_WRONG_PROPENSITY)
        assert np.isfinite(result.tidy().std_error).all()
    assert not all(solved)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_newton_finds_the_same_minimum(monkeypatch, estimand):
    options = {"balance": "gmm", "propensity_formula": "z", "estimand": estimand}
    expected = run("cb_mean", frame(), **options).weights
    monkeypatch.setattr("pycausal.balancing.least_squares._STEPS_BEFORE_NEWTON", 1)
    np.testing.assert_allclose(run("cb_mean", frame(), **options).weights, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{"balance": "gmm"}, {"balance": "gmm", "estimand": "ATT"}, {"balance": "contrast"}]
)
def test_the_error_of_an_unbalanced_fit_is_the_sandwich_by_brute_force(options):
    data = frame(80, seed=1)
    options = {"propensity_formula": "z", "small_sample": False, **options}

    def estimate(weight):
        weighted = data.assign(w=weight)
        return run("cb_mean", weighted, sampling_weights="w", **options).tidy().estimate[0]

    result = run("cb_mean", data, **options)
    assert noted(result, "unbalanced")
    expected = numerical_error(estimate, len(data), step=1e-3)
    assert result.tidy().std_error[0] == pytest.approx(expected, rel=2e-3)


def test_it_warns_just_when_a_term_is_left_unbalanced():
    warned = []
    for seed in range(8):
        data, result = four_arms(seed, balance="gmm", propensity_formula=means.FAR_WRONG_PROPENSITY)
        x = data[["x1", "x2", "x3", "x4"]]
        by_arm = [np.average(rows, 0, result.weights[rows.index]) for _, rows in x.groupby(data.a)]
        gaps = ((pd.DataFrame(by_arm, columns=x.columns) - x.mean()) / x.std(ddof=0)).abs().max()
        warned.append(noted(result, "unbalanced", repr(gaps.idxmax()), f"{gaps.max():.2g}"))
        assert warned[-1] == (gaps.max() > 2 / np.sqrt(500))
    assert any(warned) and not all(warned)


def test_arms_that_match_each_other_satisfy_the_contrast_moments():
    assert not noted(four_arms(0, balance="contrast")[1], "unbalanced")


def test_cue_warns_even_of_weights_that_look_sound():
    result = run("cb_mean", frame(2000), balance="cue")
    assert noted(result, "inflating weights", "1.00 times", 'balance="exact"')


def test_models_has_the_coefficients_behind_the_weights():
    data = frame()
    result = run("cb_mean", data, balance="gmm")
    beta = result.models().set_index("term").estimate
    index = beta["Intercept"] + beta["x"] * data.x + beta["z"] * data.z
    np.testing.assert_allclose(result.propensity[1], 1 / (1 + np.exp(-index)))


def test_weights_that_have_run_away_are_refused():
    data = frame(150, 45).eval("x = exp(4 * x)")
    with pytest.raises(pycausal.OverlapError, match=r'A row has the weight .* balance="exact"'):
        run("cb_mean", data, "x + z + dose + x:z + I(z**2)", balance="cue")
