from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import trapezoid

import pycausal
from pycausal import fit
from pycausal.inference import tabulation
from pycausal.inference.covariance import variances
from pycausal.inference.design import SamplingDesign
from pycausal.targets.l1 import grid as lattice
from pycausal.targets.l1.influence import density_influence
from tests import twins
from tests.support import NHEFS, frame, least_coverage, noted, numerical_error, run
from validation import designs, distances, skewed


def arm(result, label):
    return result.densities().query("arm == @label")


def location(adjustment):
    """The outcome model of the direct formulas. `test_distribution_model` has the default's."""
    return {"outcome_model": "location"} if adjustment == "dr" else {}


def test_nhefs_matches_the_unbinned_value(nhefs):
    result = fit(NHEFS, nhefs, method="dr_l1", bandwidth=1.5, outcome_model="location")
    assert result.tidy().estimate[0] == pytest.approx(0.34959, abs=1e-4)
    for label, mean in enumerate((1.7722, 5.1455)):
        y, density = arm(result, label)[["wt82_71", "density"]].to_numpy().T
        assert trapezoid(density, y) == pytest.approx(1, abs=1e-3)
        assert trapezoid(y * density, y) == pytest.approx(mean, abs=0.01)
    assert result.regions().probability_gain.sum() == pytest.approx(0.34959 / 2, abs=1e-3)


@pytest.mark.parametrize("adjustment", ["rct", "ipw", "dr"])
def test_binned_results_match_the_direct_formula(adjustment):
    data, points = frame(150), np.linspace(-9, 11, 801)
    result = run(f"{adjustment}_l1", data, bandwidth=0.4, grid=points, **location(adjustment))
    direct = twins.densities(data, points, partial(twins.biweight, bandwidth=0.4), adjustment)
    np.testing.assert_allclose(result.densities().density, np.concatenate(direct), atol=2e-4)
    assert result.tidy().estimate[0] == pytest.approx(
        trapezoid(abs(direct[1] - direct[0]), points), abs=2e-4
    )


@pytest.mark.parametrize(
    ("method", "zeros", "model"),
    [
        ("ipw_l1", False, {}),
        ("dr_l1", False, {}),
        ("dr_l1", False, location("dr")),
        ("dr_l1", True, location("dr")),
        ("dr_l1", False, {"estimand": "ATT"}),
        ("dr_l1", False, {"estimand": "ATO"}),
        ("ipw_l1", False, {"estimand": "ATO", "normalize": False}),
    ],
)
def test_density_errors_are_the_sandwich_of_every_stage(method, zeros, model):
    data = frame(70)
    data["y"] = np.maximum(data.y, 0.5) if zeros else data.y

    def table(weight):
        options = {"bandwidth": 0.7, "grid": [0.8, 1.5, 3.0], "n_boot": 10, **model}
        return run(method, data.assign(w=weight), "x", sampling_weights="w", **options).densities()

    brute = numerical_error(lambda w: table(w).density.to_numpy(), 70)
    result = run(method, data, "x", bandwidth=0.7, small_sample=False, **model)
    kept = result._kept
    grid = lattice.make_grid(kept.space, kept.fits)
    nodes = grid.nodes_at(grid.lattice.position(np.array([[0.8], [1.5], [3.0]])))
    arms = pycausal.targets.l1.density.arm_densities(kept.space, kept.fits[0], grid)
    ours = np.concatenate(
        [variances(density_influence(each, nodes), SamplingDesign(70)) for each in arms]
    )
    np.testing.assert_allclose(np.sqrt(ours), brute, rtol=0.02)


def test_cross_tabulated_errors_match_those_from_rows(monkeypatch):
    data = frame(1500)
    tabulated = run("dr_l1", data)
    monkeypatch.setattr(tabulation, "TABULATE_FROM_ROWS", 10**9)
    same_bins = run("dr_l1", data)
    pd.testing.assert_frame_equal(tabulated.tidy(), same_bins.tidy(), rtol=1e-5)
    monkeypatch.setattr(lattice, "TABULATE_FROM_ROWS", 10**9)
    pd.testing.assert_frame_equal(tabulated.tidy(), run("dr_l1", data).tidy(), rtol=0.02)


@pytest.mark.parametrize("effect", ["no effect", "same mean, two modes"])
def test_coverage_width_and_test(effect):
    runs = pd.DataFrame(distances.one_effect(seed, effect, 500) for seed in range(40))
    assert min(runs.covers.mean(), runs.band.mean()) >= least_coverage(40)
    assert runs.width.mean() < 0.65 * runs.triangle.mean()
    assert (
        1 - runs.rejects.mean() if effect == "no effect" else runs.rejects.mean()
    ) >= least_coverage(40)


def test_the_contact_interval_and_the_floor_match_a_direct_simulation():
    """The gaps are 0, 2.4 and 5 errors. √(log n) = 3.15, so only the last are taken as real."""
    counts = np.array([[1000] * 10, [1000, 1000, 1104, 896, 1104, 896, 1104, 896, 1210, 790]])
    y = np.concatenate([np.repeat(list("abcdefghij"), each) for each in counts])
    data = pd.DataFrame({"y": y, "a": np.repeat([0, 1], 10_000)})
    row = fit("y ~ a", data, method="rct_l1", n_boot=20_000, small_sample=False).tidy().iloc[0]

    shares = counts / 10_000
    spread = sum(np.diag(p) - np.outer(p, p) for p in shares) / 10_000
    gap, error = shares[1] - shares[0], np.sqrt(np.diag(spread))
    clear = gap * (np.abs(gap) > np.sqrt(np.log(len(data))) * error)
    draws = np.random.default_rng(0).multivariate_normal(0 * gap, spread, 100_000)
    excess = (np.abs(clear + draws) - np.abs(clear)).sum(axis=1)
    assert row.std_error == pytest.approx(np.sqrt(np.sign(gap) @ spread @ np.sign(gap)))
    assert row.conf_high - row.estimate == pytest.approx(1.959964 * row.std_error)
    # From 20,000 draws, the floor has an error of 0.2%, and the quantile one of 0.5%.
    assert row.noise_floor == pytest.approx(np.sqrt(2 / np.pi) * error.sum(), rel=0.006)
    assert row.estimate - row.conf_low == pytest.approx(np.quantile(excess, 0.975), rel=0.015)


def test_rows_that_stand_alone_are_all_noise():
    """No two kernels meet, so the distance is 2 under any assignment. Normal draws give 1.6."""
    data = pd.DataFrame({"y": 3.0 * np.arange(60), "a": np.arange(60) % 2})
    row = fit("y ~ a", data, method="rct_l1", bandwidth=0.5, n_boot=1000).tidy().iloc[0]
    assert row.estimate == pytest.approx(2, abs=1e-3)
    # A draw sums 60 half-normals, so the mean of 1,000 has an error of 0.76 / √60,000 = 0.3%.
    assert row.noise_floor == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    "condition", ["propensity wrong", "clusters of 10", "sampling weights", "cb_l1"]
)
def test_coverage_under_strain(condition):
    runs = pd.DataFrame(distances.one_condition(seed, condition, 1.0, 500) for seed in range(30))
    assert runs.covers.mean() >= least_coverage(30)


def test_refits_agree_with_the_multiplier_bootstrap():
    multiplier, refit = (
        run("dr_l1", frame(400), bootstrap=b, n_boot=200).tidy() for b in ("multiplier", "refit")
    )
    assert refit.estimate[0] == multiplier.estimate[0]
    np.testing.assert_allclose(
        refit[["std_error", "noise_floor"]], multiplier[["std_error", "noise_floor"]], rtol=0.2
    )


def test_default_bandwidth_is_silvermans_on_the_smallest_arm():
    data = frame()
    y = min((rows.y for _, rows in data.groupby("a")), key=len)
    spread = min(y.std(), (y.quantile(0.75) - y.quantile(0.25)) / 1.34)
    assert run("dr_l1", data).bandwidth == pytest.approx(0.9 * spread * len(y) ** -0.2)


def test_each_contrast_of_three_arms_equals_its_pair():
    data = frame()
    table = run("rct_l1", data, a="group", bandwidth=0.5, reference="west").tidy()
    pair = run("rct_l1", data[data.group != "north"], a="group", bandwidth=0.5).tidy()
    assert list(table.term) == ["north vs west", "south vs west"]
    assert table.estimate[1] == pytest.approx(pair.estimate[0], abs=1e-3)


def test_per_arm_bandwidths_switch_the_test_off():
    data, points = frame(), np.linspace(-2, 4, 9)
    result = run("rct_l1", data, bandwidth={0: 0.3, 1: 0.8}, grid=points)
    direct = twins.biweight(points[:, None] - data.y[data.a == 1].to_numpy(), 0.8).mean(axis=1)
    np.testing.assert_allclose(arm(result, 1).density, direct, atol=1e-4)
    assert result.tidy().p_value.isna().all() and "no test" in str(result)


@pytest.mark.parametrize("model", ["glm", "boosting"])
def test_a_binary_outcome_gives_twice_the_mean_effect(model):
    data = frame().assign(y=lambda d: (d.y > 1.5) * 1)
    distance, mean = (
        run(m, data, outcome_model=model, small_sample=False).tidy().iloc[0]
        for m in ("dr_l1", "dr_mean")
    )
    assert distance.estimate == pytest.approx(2 * abs(mean.estimate), abs=1e-10)
    assert distance.std_error == pytest.approx(2 * mean.std_error, rel=1e-6)


def test_labels_are_not_smoothed():
    data = frame()
    result, shares = (
        run("rct_l1", data, y="group"),
        pd.crosstab(data.group, data.a, normalize="columns"),
    )
    assert result.tidy().estimate[0] == pytest.approx((shares[1] - shares[0]).abs().sum())
    assert list(arm(result, 0).group) == ["north", "south", "west"] and result.bandwidth is None
    assert run("dr_l1", data, y="group").densities().groupby(
        "arm"
    ).density.sum().tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("method", ["rct_l1", "dr_l1"])
def test_no_density_leaks_past_bounds(method):
    data = frame(20_000).assign(y=np.random.default_rng(1).random(20_000))
    table = arm(run(method, data, bounds=(0, 1)), 1)
    assert (table.y.min(), table.y.max()) == pytest.approx((0, 1), abs=1e-9)
    assert table.density.iloc[[0, -1]].tolist() == pytest.approx([1, 1], abs=0.15)
    assert trapezoid(table.density, table.y) == pytest.approx(1, abs=1e-3)
    with pytest.raises(pycausal.DataError, match="outside bounds"):
        run(method, data, bounds=(0, 0.5))


@pytest.mark.parametrize("model", ["glm", "forest", "kernel"])
def test_a_point_mass_stays_a_mass(model):
    data = frame(300).assign(y=lambda d: np.maximum(d.y, 0))
    result = run("dr_l1", data, outcome_model=model, folds=2)
    table = arm(result, 0)
    mass, smooth = table[table.point_mass], table[~table.point_mass]
    assert "point mass at 0" in " ".join(str(result).split()) and not result.notes
    assert smooth.y.min() == pytest.approx(0, abs=1e-9)
    assert mass.density.sum() + trapezoid(smooth.density, smooth.y) == pytest.approx(1, abs=2e-3)
    assert mass.density.sum() == pytest.approx((data.y[data.a == 0] == 0).mean(), abs=0.08)


def test_earnings_and_spending_give_densities(real):
    earnings = fit("re78 ~ treat | age + educ + re74 + re75", real("lalonde_nsw"), method="dr_l1")
    nmes = real("nmes").eval("heavy = packyears > 17")
    spending = fit(
        "TOTALEXP ~ heavy | LASTAGE + MALE", nmes, method="dr_l1", sampling_weights="HSQACCWT"
    )
    for result in (earnings, spending):
        for _, table in result.densities().groupby("arm"):
            smooth = table[~table.point_mass]
            total = table.density[table.point_mass].sum() + trapezoid(
                smooth.density, smooth.iloc[:, 1]
            )
            assert total == pytest.approx(1, abs=0.02) and table.iloc[:, 1].min() > -1e-6


@pytest.mark.parametrize("outlier", [1e3, 1e9])
@pytest.mark.parametrize("method", ["rct_l1", "dr_l1"])
def test_a_far_outlier_leaves_the_grid_fine_and_the_mass_one(method, outlier):
    data = frame(600)
    clean = run(method, data, bandwidth=0.3).tidy().estimate[0]
    data.loc[0, "y"] = outlier
    result = run(method, data, bandwidth=0.3)
    assert result.tidy().estimate[0] == pytest.approx(clean, abs=0.02)
    for label in (0, 1):
        assert trapezoid(arm(result, label).density, arm(result, label).y) == pytest.approx(
            1, abs=2e-3
        )


def test_cross_validation_beats_silverman_on_two_sharp_modes():
    errors = distances.one_bimodal(0)
    assert errors["cv"] < errors["silverman"] / 3


@pytest.mark.parametrize(
    ("dim", "adjustment", "step"), [(2, "dr", 0.2), (2, "rct", 0.1), (3, "ipw", 0.3)]
)
def test_vector_outcomes_match_the_direct_formula(dim, adjustment, step):
    data = frame(60).assign(y2=lambda d: d.dose + d.z, y3=lambda d: d.dose * d.x / 2)
    names, bandwidth = ["y", "y2", "y3"][:dim], [0.7, 0.6, 0.5][:dim]
    axes = [np.arange(data[name].min() - 4, data[name].max() + 4, step) for name in names]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dim)
    direct = twins.densities(
        data, points, partial(twins.radial_biweight, bandwidth=bandwidth), adjustment, names
    )
    result = run(
        f"{adjustment}_l1", data, y=" + ".join(names), bandwidth=bandwidth, **location(adjustment)
    )
    assert result.tidy().estimate[0] == pytest.approx(
        abs(direct[1] - direct[0]).sum() * step**dim, abs=2e-3
    )


def test_a_change_in_correlation_alone_is_found():
    data, formula = designs.vector(1000, 0, 2, correlation=0.7)
    result = fit(formula, data, method="dr_l1", n_boot=200)
    row = result.tidy().iloc[0]
    assert row.p_value < 0.01
    assert row.conf_low < designs.vector_distance(result.bandwidth, correlation=0.7) < row.conf_high


def test_sites_average_their_own_distances_and_name_the_incomplete():
    data = frame(400)
    data.loc[data.group == "west", "a"] = 1
    result = run("rct_l1", data, site="group", bandwidth=0.5)
    own = [
        run("rct_l1", data[data.group == g], bandwidth=0.5).tidy().estimate[0]
        for g in ("north", "south")
    ]
    assert result.sites().estimate.tolist() == pytest.approx(own)
    assert result.tidy().estimate[0] == pytest.approx(np.mean(own))
    assert noted(result, "'west'") and result.nobs == result.sites().nobs.sum() == 400 - len(
        result.dropped
    )


def small_sites(seed, moved, sites=8, size=50):
    """A site moves its own share of the treated far away, and its distance is twice that share.

    The shares are uniform, from half of `moved` to one and a half times it.
    """
    rng = np.random.default_rng(seed)
    site, a = np.arange(sites * size) // size, np.arange(sites * size) % 2
    share = moved * rng.uniform(0.5, 1.5, sites)
    y = rng.normal(size=sites)[site] + rng.normal(size=len(a))
    y += 12 * a * (rng.random(len(a)) < share[site])
    data = pd.DataFrame({"y": y, "a": a, "site": site})
    return fit("y ~ a", data, method="rct_l1", site="site", bandwidth=0.3, n_boot=200, seed=seed)


def test_the_mean_over_sites_has_students_error_and_upper_limit():
    result = small_sites(0, moved=0.3)
    row, own = result.tidy().iloc[0], result.sites()
    student = stats.ttest_1samp(own.estimate, 0).confidence_interval()
    assert (row.std_error, row.conf_high) == pytest.approx((own.estimate.sem(), student.high))
    assert row.noise_floor == pytest.approx(own.noise_floor.mean())


def test_small_sites_show_no_effect_despite_large_distances():
    runs = pd.concat(small_sites(seed, moved=0).tidy() for seed in range(30))
    assert runs.estimate.min() > 0.25 and (runs.conf_low == 0).mean() >= least_coverage(30)
    assert stats.kstest(runs.p_value, "uniform").pvalue > 0.001


def test_small_sites_cover_an_effect_that_their_noise_inflates():
    runs = pd.concat(small_sites(seed, moved=0.3).tidy() for seed in range(30))
    assert ((runs.conf_low < 0.6) & (runs.conf_high > 0.6)).mean() >= least_coverage(30)
    assert (runs.p_value < 0.05).mean() >= least_coverage(30) and runs.conf_low.median() > 0
    centred_low = 2 * runs.estimate - runs.conf_high
    assert (centred_low < 0.6).mean() < least_coverage(30)


def test_the_papers_sites_are_covered_more_tightly_than_by_its_interval():
    found = distances.one_site_study(0, False)
    # The ratio averages 0.48. Our width follows the spread of 50 sites, whose error is 10%.
    assert found["covers"] and found["width"] / found["triangle"] < 0.48 * (1 + 3 * 0.1)


def test_star_has_one_school_without_a_regular_class(real):
    star = real("star_k").query("stark != 'regular+aide'")
    result = fit("scorek ~ stark", star, method="rct_l1", site="schoolidk", n_boot=100)
    assert len(result.sites()) == 78 and noted(result, "Left out schoolidk")


@pytest.mark.parametrize("method", ["rct_l1", "ipw_l1", "cb_l1", "dr_l1"])
def test_a_small_sites_own_test_has_its_size_and_its_floor(method):
    data = skewed.confounded(0, "gamma", 0, n=16_000).assign(site=lambda d: d.index % 200)
    if method == "rct_l1":
        data["a"] = data.x2 > 0.3
    sites = run(method, data, "x1", site="site").sites()
    excess = sites.estimate - sites.noise_floor
    assert abs(excess.mean()) < 3 * excess.sem()
    assert stats.kstest(sites.p_value, "uniform").pvalue > 0.001


def test_a_sites_floor_allows_for_the_outcome_models_balance():
    data = skewed.confounded(0, "lognormal", 0, n=8000).assign(site=lambda d: d.index % 100)
    data["y"] = np.log(data.y)
    result = run("dr_l1", data, "x1", site="site", propensity_formula="1")
    excess = result.sites().eval("estimate - noise_floor")
    assert abs(excess.mean()) < 3 * excess.sem()
    assert "distribution regression, within each site" in str(result)


def test_many_small_sites_find_an_effect_that_none_shows_alone():
    assert skewed.one_study_of_small_sites(0, "ipw_l1", shift=0.6)["rejects"]


def test_the_debiased_estimate_is_printed_and_removes_most_of_the_bias():
    errors = pd.DataFrame(skewed.one_bias(seed, "no effect", 500) for seed in range(30)).mean()
    assert errors.debiased < errors.estimate / 2
    result = run("dr_l1", frame())
    row = result.tidy().iloc[0]
    # The noise's mean square is its squared mean, and a variance of about a tenth of that.
    assert 1.02 < (row.estimate**2 - row.debiased**2) / row.noise_floor**2 < 1.2
    assert f"{row.estimate:.3f}      {row.debiased:.3f}" in str(result)


@pytest.mark.parametrize("options", [{}, {"bootstrap": "refit"}, {"site": "half"}])
def test_the_joint_test_is_of_the_mean_distance_over_all_pairs(options):
    data = frame(450).assign(half=lambda d: d.index % 2)
    data["y"] += 1.5 * (data.group == "west")
    north, south = (
        run("dr_l1", data, a="group", reference=each, **options) for each in ("north", "south")
    )
    pairs = [*north.tidy().estimate, south.tidy().estimate[1]]
    assert north.test_joint().statistic[0] == pytest.approx(np.mean(pairs))
    assert north.test_joint().p_value[0] < 0.05
    pd.testing.assert_frame_equal(north.test_joint(), south.test_joint())


def test_the_joint_test_holds_its_size_and_is_the_plain_test_with_two_arms():
    tests = [run("dr_l1", frame(300, seed), a="group").test_joint() for seed in range(60)]
    assert stats.kstest(pd.concat(tests).p_value, "uniform").pvalue > 0.001
    result = run("dr_l1", frame())
    assert result.test_joint().p_value[0] == result.tidy().p_value[0]
    with pytest.raises(pycausal.PycausalError, match="one bandwidth"):
        run("rct_l1", frame(), bandwidth={0: 0.3, 1: 0.8}).test_joint()
