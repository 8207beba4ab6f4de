import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import pycausal
from pycausal import fit
from pycausal._cli import main
from pycausal.targets.quantile import errors
from tests.support import assert_curves_cover, frame, least_coverage, noted, numerical_error, run
from validation import quantiles

METHODS = [f"{name}_quantile" for name in ("rct", "or", "ipw", "cb", "dr")]
FIVE = [0.1, 0.25, 0.5, 0.75, 0.9]


def test_weighted_quantiles_match_r(real):
    formula = "bweight ~ mbsmoke | mmarried + mage + I(mage^2) + fbaby + medu"
    result = fit(formula, real("cattaneo2"), method="ipw_quantile", quantiles=FIVE)
    assert result.tidy().estimate.tolist() == [-255, -227, -198, -256, -234]
    assert result.quantiles().estimate[:5].tolist() == [2750, 3090, 3430, 3771, 4054]
    assert "largest at the 0.75 quantile" in str(result) and "lowers by 256" in str(result)


def test_a_trials_quantiles_are_rs_type_one(real):
    result = fit("re78 ~ treat", real("lalonde_nsw"), method="rct_quantile", quantiles=FIVE)
    expected = [0, 485.2298, 1148.728, 2358.605, 3275.59]
    assert result.tidy().estimate.tolist() == pytest.approx(expected, abs=0.005)


def test_the_doubly_robust_quantile_matches_the_direct_formula():
    data = frame(400).assign(x=lambda d: d.x > 0)
    result = run("dr_quantile", data, "x", propensity_formula="z")
    for arm in (0, 1):
        own = (data.a == arm).to_numpy()
        w = own / sm.Logit(own, sm.add_constant(data.z.to_numpy())).fit(disp=0).predict()
        values = np.sort(data.y[own])
        below = data.y.to_numpy()[:, None] <= values
        by_x = [np.average(below, axis=0, weights=w * (data.x == x)) for x in (False, True)]
        mu = np.array(by_x)[data.x.astype(int)]
        cdf = (w[:, None] * below + (1 - w[:, None]) * mu).mean(axis=0)
        direct = values[np.searchsorted(cdf, quantiles.DECILES)]
        assert result.quantiles().query("arm == @arm").estimate.tolist() == direct.tolist()


@pytest.mark.parametrize("call", quantiles.CALLS)
@pytest.mark.parametrize("name", ["lognormal", "zero-inflated"])
def test_each_method_is_consistent_when_its_model_is_right(name, call):
    truth = quantiles.true_effects(name)
    found = quantiles.one_fit(0, name, 100_000, truth, level=0.999, **quantiles.CALLS[call])
    assert found["uniform"] and found["width"][4] < 0.15 * truth[4] + 0.05


@pytest.mark.parametrize("name", quantiles.LAWS)
def test_coverage(name):
    truth = quantiles.true_effects(name)
    runs = pd.DataFrame(quantiles.one_fit(seed, name, 500, truth) for seed in range(40))
    assert_curves_cover(runs.assign(pointwise=runs.pointwise.map(np.mean)))


def test_the_error_is_firpos():
    data = frame(200_000).assign(y=np.random.default_rng(1).normal(size=200_000))
    p, sizes = quantiles.DECILES, data.a.value_counts()
    expected = np.sqrt(p * (1 - p) * (1 / sizes).sum()) / stats.norm.pdf(special.ndtri(p))
    table = run("rct_quantile", data, n_boot=2000).tidy()
    np.testing.assert_allclose(table.std_error, expected, rtol=0.12)
    np.testing.assert_allclose(table.conf_high - table.conf_low, 3.92 * table.std_error, rtol=0.01)
    assert ((table.band_high - table.band_low) / table.std_error / 2).between(2.5, 2.8).all()


def test_arms_in_shared_clusters_have_the_error_of_paired_medians():
    n, rng = 10_000, np.random.default_rng(0)
    pairs = rng.normal(size=(n, 1)) + 0.5 * rng.normal(size=(n, 2))
    y = stats.rankdata(pairs, axis=0) / n  # each arm's density is exactly 1
    data = pd.DataFrame({"y": y.ravel(), "a": np.tile([0, 1], n), "pair": np.arange(2 * n) // 2})
    row = fit("y ~ a", data, method="rct_quantile", quantiles=0.5, cluster="pair").tidy().iloc[0]
    expected = stats.sem(np.diff(1.0 * (y <= 0.5)).ravel())
    # An arm's limits are 196 rows apart, and each is rounded to a row.
    assert row.std_error == pytest.approx(expected, rel=2 / 196)
    assert row.conf_high - row.conf_low == pytest.approx(3.92 * expected, rel=2 / 196)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
@pytest.mark.parametrize("method", METHODS[1:])
def test_the_distribution_functions_errors_are_the_sandwich(monkeypatch, method, estimand):
    data, seen = frame(67).assign(y=lambda d: d.y.round().clip(0, 3)), []
    original = errors.from_influence
    monkeypatch.setattr(errors, "from_influence", lambda *a: seen.append(original(*a)) or seen[-1])
    options = {"estimand": estimand, "quantiles": 0.5, "small_sample": False, "n_boot": 10}
    if method == "cb_quantile":
        options["balance"] = "gmm"  # exact balance allows for leverage
    run(method, data, "x", **options)
    ours = np.sqrt(np.diag(seen[0]).clip(0)).reshape(2, -1)[:, 1:].ravel()

    def cdf(weight):
        return run(method, data.assign(w=weight), "x", sampling_weights="w", **options).cdf().cdf

    np.testing.assert_allclose(ours, numerical_error(cdf, len(data)), rtol=0.1, atol=1e-4)


@pytest.mark.parametrize("outcome", ["exp(y)", "floor(exp(y / 2))", "y * (y > 1)", "1 * (y > 1)"])
@pytest.mark.parametrize("method", METHODS)
def test_quantiles_never_cross_and_the_cdf_is_one(method, outcome):
    data = frame(150).eval(f"y = {outcome}")
    result = run(method, data, "x + z + dose", a="group", quantiles=np.arange(1, 50) / 50)
    for _, own in result.quantiles().groupby("arm"):
        assert own.estimate.is_monotonic_increasing and own.estimate.isin(data.y).all()
    for _, own in result.cdf().groupby("arm"):
        values = own[["band_low", "conf_low", "cdf", "conf_high", "band_high"]].to_numpy()
        assert values.min() >= 0 and values.max() <= 1
        assert (np.diff(values, axis=0) >= 0).all() and (np.diff(values, axis=1) >= -1e-12).all()
    ordered = result.tidy()[["band_low", "conf_low", "estimate", "conf_high", "band_high"]]
    assert (np.diff(ordered, axis=1) >= -1e-9).all()


@pytest.mark.parametrize("outcome", ["y", "floor(3 * y)"])
def test_a_p_value_agrees_with_its_interval(outcome):
    table = run("dr_quantile", frame(200).eval(f"y = {outcome}"), level=0.9).tidy()
    misses_zero = (table.conf_low > 0) | (table.conf_high < 0)
    assert misses_zero.any() and (misses_zero == (table.p_value < 0.1)).all()


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_att_is_among_the_treated(method):
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 40_000))
    a = rng.random(len(x)) < special.expit(x)
    data = pd.DataFrame({"x": x, "z": z, "a": a, "y": x + noise + a * x})
    p = quantiles.DECILES
    truth = np.quantile(data.y[a], p) - np.quantile((x + noise)[a], p)
    np.testing.assert_allclose(run(method, data, estimand="ATT").tidy().estimate, truth, atol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_model": "forest", "propensity_model": "forest"},
        {"outcome_model": "boosting", "repeats": 2},
        {"outcome_model": "kernel"},
        {"outcome_model": "gamma"},
        {"bootstrap": "refit"},
        {"cluster": "unit", "strata": "half"},
    ],
    ids=str,
)
def test_learners_refits_and_designs_agree_with_the_default(options):
    data = frame(600).assign(y=lambda d: np.exp(d.y / 3), half=lambda d: d.unit % 2)
    plain, other = (run("dr_quantile", data, **each).tidy() for each in ({}, options))
    assert (abs(other.estimate - plain.estimate) < 2 * plain.std_error).all()
    assert other.std_error.mean() == pytest.approx(plain.std_error.mean(), rel=0.25)


@pytest.mark.parametrize("model", ["kernel", "sdr"])
def test_a_kernel_plug_in_counts_its_own_error(model):
    plain, other = (run("or_quantile", frame(500), outcome_model=m).tidy() for m in ("glm", model))
    assert other.std_error.mean() == pytest.approx(plain.std_error.mean(), rel=0.25)


@pytest.mark.parametrize("shape", quantiles.SHAPES)
def test_the_tests_hold_their_size(shape):
    runs = pd.DataFrame(quantiles.one_test(seed, shape, "none", 500) for seed in range(30))
    assert (1 - runs.mean()).min() >= least_coverage(30)


@pytest.mark.parametrize("effect", list(quantiles.EFFECTS)[1:])
@pytest.mark.parametrize("shape", ["normal", "counts"])
def test_each_test_finds_its_own_alternative(shape, effect):
    true_nulls = quantiles.EFFECTS[effect][1]
    found = quantiles.one_test(0, shape, effect, 20_000)
    assert found == {test: test not in true_nulls for test in found}


def test_a_thin_tail_gets_a_warning_whose_remedy_works():
    data = frame(400)
    assert not run("dr_quantile", data).notes
    assert noted(run("dr_quantile", data, quantiles=[0.01, 0.5]), "0.01", "from 0.05 to 0.95")
    assert not run("dr_quantile", data, quantiles=[0.05, 0.95]).notes


@pytest.mark.parametrize("bad", [[], [0, 0.5], [10, 50], "median"])
def test_quantiles_must_be_probabilities(bad):
    with pytest.raises(pycausal.PycausalError, match="between 0 and 1"):
        run("rct_quantile", frame(), quantiles=bad)


def test_the_command_line_and_compare(tmp_path, capsys):
    data = frame()
    data.to_csv(tmp_path / "data.csv", index=False)
    arguments = ["--method", "dr_quantile", "--quantiles", "0.25,0.5"]
    main(["fit", "y ~ a | x + z", str(tmp_path / "data.csv"), *arguments])
    assert "quantile 0.25" in capsys.readouterr().out
    fits = [run(method, data, quantiles=0.5) for method in ("ipw_quantile", "dr_quantile")]
    assert "1 vs 0, quantile 0.5" in str(pycausal.compare(*fits))
    with pytest.raises(pycausal.PycausalError, match="one quantile"):
        fits[0].test_flat()


def test_intervals_nest_and_agree_with_the_p_values_with_ties_and_correlated_arms(real):
    options = {"method": "rct_quantile", "cluster": "schoolidk"}
    narrow, wide = (
        pycausal.fit("mathk ~ stark", real("star_k"), level=level, **options).tidy()
        for level in (0.9, 0.95)
    )
    assert ((wide.conf_low <= narrow.conf_low) & (narrow.conf_high <= wide.conf_high)).all()
    assert ((wide.band_low <= wide.conf_low) & (wide.conf_high <= wide.band_high)).all()
    assert ((wide.p_value < 0.0499) == (wide.conf_low * wide.conf_high > 0)).all()


def test_an_extrapolated_distribution_and_few_clusters_are_warned_of(real):
    formula = "re78 ~ treat | age + education + black + married + re74 + re75"
    options = {"data": real("lalonde_psid"), "estimand": "ATT"}
    assert noted(pycausal.fit(formula, method="or_quantile", **options), "had to be moved")
    assert not noted(pycausal.fit(formula, method="cb_quantile", **options), "had to be moved")
    unit = np.arange(600) % 12
    data = frame(600).assign(unit=unit, a=unit % 2).eval("y = 3 * sin(unit * unit) + z")
    assert noted(run("rct_quantile", data, cluster="unit", quantiles={0.1, 0.5}), "effective rows")
