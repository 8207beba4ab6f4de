"""Strata, finite populations and domains, against R's survey and WeightIt."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pycausal import DataError, Monitor, datasets, fit, pool
from tests.support import NHEFS, assert_same, frame, least_coverage, noted, numbers, over, run

NHANES = {"sampling_weights": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
API = {"sampling_weights": "pw", "strata": "stype"}


@pytest.fixture
def nhanes(real):
    data = real("nhanes_chol")
    return data.assign(female=data.RIAGENDR == 2, psu=data.SDMVSTRA * 10 + data.SDMVPSU)


@pytest.fixture
def api(real):
    data = real("apistrat")
    return data.assign(schools=data.stype.map({"E": 4421, "H": 755, "M": 1018}))


def assert_matches_survey(result, estimate, std_error, df, rows):
    row = result.tidy().iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx((estimate, std_error), rel=1e-6)
    assert row.conf_high - row.estimate == pytest.approx(stats.t.ppf(0.975, df) * row.std_error)
    assert result.nobs == rows


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (0.022348694, 0.0074830243, 16, 7846)),
        ({"strata": None, "cluster": "psu"}, (0.022348694, 0.010226718, 30, 7846)),
        ({"subset": 'agecat == "(59,Inf]"'}, (0.10264474, 0.02198466, 16, 1880)),
        ({"subset": "race == 4"}, (-0.025360238, 0.037051465, 14, 458)),
        ({"subset": "race == 3"}, (0.0014920869, 0.015808988, 15, 1406)),
    ],
)
def test_nhanes_matches_r_survey(nhanes, options, expected):
    options = {**NHANES, **options, "small_sample": False}
    assert_matches_survey(fit("HI_CHOL ~ female", nhanes, method="rct_mean", **options), *expected)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (-101.80234, 24.577922, 197, 200)),
        ({"fpc": "schools"}, (-101.80234, 24.279863, 197, 200)),
        ({"subset": "meals >= 50"}, (-32.581753, 20.814772, 78, 81)),
        ({"subset": "meals >= 50", "fpc": "schools"}, (-32.581753, 20.552727, 78, 81)),
    ],
)
def test_the_school_survey_matches_r_survey(api, options, expected):
    options = {**API, **options, "small_sample": False}
    assert_matches_survey(fit("api00 ~ yr.rnd", api, method="rct_mean", **options), *expected)


def test_weights_alone_match_r_survey_but_for_its_factor(api):
    result = fit(
        "api00 ~ yr.rnd", api, method="rct_mean", sampling_weights="pw", small_sample=False
    )
    assert result.tidy().std_error[0] * np.sqrt(200 / 199) == pytest.approx(24.542473, rel=1e-6)


BIRTHS = "bweight ~ msmoke | mmarried + mage + I(mage^2) + fbaby + medu"
SPENDING = (
    "TOTALEXP ~ I(packyears >= 17) | AGESMOKE + LASTAGE + MALE + C(RACE3) + C(beltuse)"
    " + C(marital) + C(SREGION) + C(POVSTALB)"
)
CLASSES = "scorek ~ stark | gender + lunchk + experiencek"


@pytest.mark.parametrize(
    ("name", "formula", "options", "expected"),
    [
        ("nhefs", NHEFS, {}, (3.4405354, 0.48707261)),
        ("nhefs", NHEFS, {"estimand": "ATT"}, (3.3362579, 0.49095912)),
        ("nhefs", NHEFS, {"estimand": "ATO"}, (3.4611486, 0.46750043)),
        ("rhc", "survival ~ RHC | .", {}, (-0.063340323, 0.0166796)),
        ("rhc", "survival ~ RHC | .", {"estimand": "ATT"}, (-0.063880468, 0.02222222)),
        ("lalonde_psid", "re78 ~ treat | .", {}, (-10086.26, 4696.8092)),
        ("lalonde_psid", "re78 ~ treat | .", {"estimand": "ATT"}, (1758.8524, 917.82635)),
        ("cattaneo2", BIRTHS, {}, (-186.70457, 45.190918)),
        ("cattaneo2", BIRTHS, {"estimand": "ATO"}, (-159.93813, 36.585269)),
        ("nmes", SPENDING, {"sampling_weights": "HSQACCWT"}, (143.79946, 284.89681)),
        (
            "star_k",
            CLASSES,
            {"cluster": "schoolidk", "subset": "stark in ['small', 'regular']"},
            (14.102508, 4.0735533),
        ),
    ],
)
def test_the_large_sample_sandwich_matches_weightit(real, name, formula, options, expected):
    options = {"method": "ipw_mean", "small_sample": False, **options}
    row = fit(formula, real(name), **options).tidy().iloc[0]
    assert (row.estimate, row.std_error) == pytest.approx(expected, rel=1e-5)


def test_the_default_stays_near_the_stratified_error(nhanes):
    result = fit("HI_CHOL ~ female", nhanes, method="rct_mean", **NHANES)
    assert result.tidy().std_error[0] == pytest.approx(0.0074830243, rel=0.01)
    assert "15 strata" in " ".join(str(result).split()) and not result.notes


def test_a_few_heavy_strata_leave_satterthwaites_degrees_of_freedom():
    """Each stratum has two like units, so one degree of freedom, and a variance of weight²."""
    weights, row = np.repeat([5.0, 1.0], [4, 16]), np.arange(240)
    data = frame().assign(a=row % 2, psu=row // 6, stratum=row // 12, w=weights[row // 12])
    result = run("rct_mean", data, cluster="psu", strata="stratum", sampling_weights="w")
    found, df = result.tidy().iloc[0], np.sum(weights**2) ** 2 / np.sum(weights**4)
    assert found.conf_high - found.estimate == pytest.approx(
        stats.t.ppf(0.975, df) * found.std_error
    )


@pytest.mark.parametrize("fpc", [None, "schools"])
def test_refits_follow_the_strata(api, fpc):
    api = api.assign(schools=api.schools // 10, y=api.api00 + 300 * (api.stype == "E"))
    options = {**API, "fpc": fpc, "subset": "meals > 10", "method": "rct_mean"}
    sandwich = fit("y ~ I(meals > 50)", api, **options).tidy().std_error[0]
    refits = (
        fit("y ~ I(meals > 50)", api, bootstrap="refit", n_boot=800, **options).tidy().std_error[0]
    )
    assert refits == pytest.approx(sandwich, rel=0.1)


def test_a_lonely_psu_is_named_with_its_remedies(nhanes):
    with pytest.raises(DataError, match=r"SDMVSTRA = \d+.*subset=.*merge.*fpc="):
        fit("HI_CHOL ~ female", nhanes[nhanes.race == 4], method="rct_mean", **NHANES)


def test_a_stratum_that_was_taken_whole_adds_no_variance():
    data = frame().assign(stratum=lambda d: np.minimum(d.unit, 1))
    data = data.assign(count=np.where(data.stratum == 0, 1, 78), w=1)
    design = {"cluster": "unit", "strata": "stratum", "fpc": "count", "sampling_weights": "w"}
    result = run("rct_mean", data, small_sample=False, **design)
    treated = data[data.a == 1]
    totals = ((treated.y - treated.y.mean()) / len(treated)).groupby(treated.unit).sum()
    totals = totals.reindex(range(1, 40), fill_value=0)
    assert result.vcov().iloc[1, 1] == pytest.approx((1 - 39 / 78) * 39 * totals.var())


@pytest.mark.parametrize(
    ("count", "words"), [("x", "one number in each stratum"), ("t * 0 + 5", "population of 5")]
)
def test_impossible_population_counts_are_refused(count, words):
    with pytest.raises(DataError, match=words):
        run("rct_mean", frame().eval(f"N = {count}"), strata="group", fpc="N")


def test_psu_numbers_without_their_strata_get_a_warning(nhanes):
    options = {**NHANES, "strata": None}
    assert noted(fit("HI_CHOL ~ female", nhanes, method="rct_mean", **options), "strata=")
    trial = frame(600).assign(unit=lambda d: d.index % 6, a=lambda d: d.index % 2)
    assert not noted(run("rct_mean", trial, cluster="unit"), "strata=")


@over(taking="strata")
def test_a_finite_population_scales_every_targets_errors(method):
    data = frame().assign(units=40 * 4 / 3)
    options = {"cluster": "unit", "small_sample": False}
    endless, finite = (numbers(run(method, data, **options, fpc=fpc)) for fpc in (None, "units"))
    if method.endswith("quantile"):  # its errors are distances between observed outcomes
        assert finite.std_error.sum() == pytest.approx(endless.std_error.sum() / 2, rel=0.25)
    else:
        np.testing.assert_allclose(finite.std_error, endless.std_error / 2, rtol=0.01)


@over(taking="strata")
def test_cluster_numbers_may_repeat_across_strata(method):
    data = frame().assign(stratum=lambda d: d.unit // 4, psu=lambda d: d.unit % 4)
    unique, reused = (run(method, data, strata="stratum", cluster=c) for c in ("unit", "psu"))
    assert_same(unique, reused)


@over()
def test_without_a_survey_a_subset_is_a_filter(method):
    data = frame(400)
    data.loc[data.z <= -1, "y"] = np.nan
    inside = data.z > -1
    filtered = run(method, data[inside])
    for subset in ("z > -1", inside.sample(frac=1, random_state=0), inside.to_numpy()):
        result = run(method, data, subset=subset, missing="raise")
        assert_same(result, filtered)
        assert f"{(~inside).sum()} outside the subset" in str(result) and not len(result.dropped)


def test_rows_whose_condition_is_missing_count_as_dropped():
    data = frame().assign(age=lambda d: pd.Series(d.index).where(d.index >= 5))
    assert run("rct_mean", data, subset="age < 200").dropped.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(DataError, match="'subset' in 5 rows"):
        run("rct_mean", data, subset="age < 200", missing="raise")


def test_what_cannot_honour_a_design_says_so():
    with pytest.raises(TypeError, match="strata= would have no effect"):
        run("rct_l1", frame(), site="group", strata="t")
    with pytest.raises(TypeError, match="does not take subset="):
        Monitor("y ~ a", frame(), time="t", subset="x > 0")


def test_contrast_balancing_is_weightits_cbps_to_eight_digits():
    nhefs = datasets.load("nhefs")
    result = fit(NHEFS, nhefs, method="cb_mean", balance="contrast", small_sample=False)
    effect = result.tidy().iloc[0]
    assert (f"{effect.estimate:.8g}", f"{effect.std_error:.7g}") == ("3.3947655", "0.4717279")


def unequal_strata():
    """Two strata of 20 units and 120 rows each, from populations of 900 and 100 units."""
    data = frame().assign(stratum=lambda d: d.unit % 2)
    data = data.assign(y=data.y + 4 * data.a * data.stratum, units=900 - 800 * data.stratum)
    return data.assign(fraction=20 / data.units, w=data.units / 20)


@over(taking="fpc")
def test_population_counts_imply_the_weights(method):
    design = {"strata": "stratum", "cluster": "unit"}
    given = run(method, unequal_strata(), fpc="units", sampling_weights="w", **design)
    for fpc in ("units", "fraction"):
        implied = run(method, unequal_strata(), fpc=fpc, **design)
        assert_same(implied, given)
        assert "sampling weights N/n" in " ".join(str(implied).split())


@pytest.mark.parametrize(
    ("subset", "expected"),
    [(None, (-101.80234, 24.279863, 197, 200)), ("meals >= 50", (-32.581753, 20.552727, 78, 81))],
)
def test_implied_weights_are_the_school_surveys_own(api, subset, expected):
    options = {"strata": "stype", "fpc": "schools", "subset": subset, "small_sample": False}
    assert_matches_survey(fit("api00 ~ yr.rnd", api, method="rct_mean", **options), *expected)


def test_a_fraction_of_zero_implies_no_weight():
    data = unequal_strata().assign(none=0, some=lambda d: d.stratum / 2)
    plain = run("rct_mean", data, strata="stratum")
    assert_same(run("rct_mean", data, strata="stratum", fpc="none"), plain)
    with pytest.raises(DataError, match=r"fraction of 0.*sampling_weights="):
        run("rct_mean", data, strata="stratum", fpc="some")
    run("rct_mean", data, strata="stratum", fpc="some", sampling_weights="w")


def clustered_survey(units_in_a_stratum, seed=0):
    """18 strata of units with 30 rows each, in which the effect varies about 1."""
    rng, row = np.random.default_rng(seed), np.arange(18 * units_in_a_stratum * 30)
    psu, a, x = row // 30, row % 2, rng.normal(size=len(row))
    y = x + a * rng.normal(1, 1, psu.max() + 1)[psu] + rng.normal(size=len(row))
    stratum, place = divmod(psu, units_in_a_stratum)
    return pd.DataFrame({"y": y, "a": a, "x": x, "psu": psu, "stratum": stratum, "place": place})


PSUS = {"cluster": "psu", "strata": "stratum"}


def critical_values(table):
    return ((table.conf_high - table.estimate) / table.std_error).to_numpy()


@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize(("pairs", "df"), [(0, 11), (1, 10), (8, 8)])
def test_units_that_are_alone_in_a_domain_have_degrees_of_freedom(pairs, df, small_sample):
    subset = f"stratum < 12 & (place == 0 | stratum < {pairs})"
    result = run("rct_mean", clustered_survey(2), subset=subset, small_sample=small_sample, **PSUS)
    assert critical_values(result.tidy()) == pytest.approx(stats.t.ppf(0.975, df))


def test_a_domain_of_lone_units_covers():
    options = {"subset": "stratum < 12 & place == 0", **PSUS}
    runs = pd.concat(run("rct_mean", clustered_survey(2, k), **options).tidy() for k in range(300))
    assert least_coverage(300) <= ((runs.conf_low < 1) & (runs.conf_high > 1)).mean() < 0.99


def with_a_small_group(units_in_a_stratum=3, seed=0):
    """The group "few" is six units of two strata."""
    data = clustered_survey(units_in_a_stratum, seed)
    return data.assign(group=np.where((data.stratum < 2) & (data.place < 3), "few", "many"))


@pytest.mark.parametrize(
    ("design", "df"), [(PSUS, 4), ({"cluster": "psu"}, 5), ({"strata": "stratum"}, 178)]
)
@pytest.mark.parametrize("options", [{}, {"estimand": "ATT"}, {"bootstrap": "refit", "n_boot": 20}])
def test_a_group_has_the_degrees_of_freedom_of_its_subset(design, df, options):
    data, options = with_a_small_group(), {"small_sample": False, **design, **options}
    result = run("dr_cate", data, "x", by="group", **options)
    alone = [
        run("dr_mean", data, "x", subset=f"group == '{g}'", **options) for g in ("few", "many")
    ]
    expected = critical_values(pd.concat([each.tidy() for each in alone]))
    assert expected[0] == pytest.approx(stats.t.ppf(0.975, df))
    assert critical_values(result.tidy()) == pytest.approx(expected)
    assert critical_values(result.predict(["few", "many"])) == pytest.approx(expected)
    assert critical_values(result.tidy(level=0.9))[0] == pytest.approx(stats.t.ppf(0.95, df))
    assert (result.tidy().band_high >= result.tidy().conf_high).all()


def test_the_small_sample_correction_gives_a_group_no_more():
    result = run("dr_cate", with_a_small_group(8), "x", by="group", **PSUS)
    assert critical_values(result.tidy())[0] == pytest.approx(stats.t.ppf(0.975, 4))


def test_a_curve_in_a_group_has_the_groups_degrees_of_freedom():
    options = {"by": ["x", "group"], "degree": 0, "small_sample": False, **PSUS}
    result = run("dr_cate", with_a_small_group(), "x", **options)
    few = {"x": 0, "group": "few"}
    for table in (
        result.tidy().query("group == 'few'"),
        result.slope().query("group == 'few'"),
        result.contrast(few, {"x": 0, "group": "many"}),
    ):
        assert critical_values(table) == pytest.approx(stats.t.ppf(0.975, 4))
    assert "design's 4 to 32 degrees" in " ".join(str(result).split())


def test_pooled_groups_keep_their_degrees_of_freedom():
    data = with_a_small_group().assign(a=lambda d: d.index % 3)
    options = {"by": "group", "small_sample": False, **PSUS}
    fits = [
        run("dr_cate", data.assign(y=data.y + k * data.x**2 / 50), "x", **options) for k in (0, 1)
    ]
    table = pool(fits).tidy().set_index("group")
    assert table.df["few"].between(2, 4).all() and table.df["many"].between(25, 32).all()
