"""No overlap is never silent, and ordinary data raise no alarm."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pycausal import OverlapError, fit
from tests.remedies import assigned
from tests.support import NHEFS, frame, noted, over, run

pytestmark = pytest.mark.filterwarnings("ignore::pycausal.PycausalWarning")

RULES = {
    "threshold": lambda d: d.x > 0,
    "both tails": lambda d: d.x.abs() > 1,
    "sum": lambda d: d.x + d.z > 0,
    "product": lambda d: d.x * d.z > 0,
    "three arms": lambda d: np.digitize(d.x + d.z, [-0.5, 0.5]),
}
DOSES = {
    "linear": lambda d: 2 * d.x + d.z,
    "square": lambda d: d.x**2,
    "product": lambda d: d.x * d.z,
    "monotone": lambda d: np.exp(d.x + d.z),
}


def decided(rule, n=400):
    data = frame(n)
    return data.assign(a=np.asarray(RULES[rule](data)).astype(int))


def untreated_west(n=600):
    """Nearly a third of the rows are in a level with no treated, and far higher outcomes."""
    data = frame(n).assign(west=lambda d: (d.group == "west").astype(int))
    data["a"] *= 1 - data.west
    data["code"] = data.group.map({"west": 1, "north": 2, "south": 3})
    data["y"] = data.a + data.x + 10 * data.west + np.random.default_rng(1).normal(size=n)
    return data


def is_quiet(result):
    return not noted(result, "no counterpart") and not noted(result, "No row with")


@over(kind="arms", adjusted=True)
@pytest.mark.parametrize("rule", ["threshold", "both tails", "sum", "product"])
def test_a_treatment_that_the_covariates_decide_is_never_silent(method, rule):
    try:
        result = run(method, decided(rule))
    except OverlapError as error:
        assert "almost perfectly" in str(error)
    else:
        assert method.endswith("changepoint") and noted(result, "about 100%", "no counterpart")


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dr_mean", {"propensity_model": "boosting", "outcome_model": "boosting"}),
        ("dr_mean", {"propensity_formula": "z"}),
        ("dr_mean", {"estimand": "ATO"}),
        ("or_mean", {"outcome_model": "kernel"}),
        ("or_mean", {"estimand": "ATT"}),
        ("or_mean", {"estimand": "ATC"}),
        ("or_mean", {"cluster": "unit"}),
        ("cb_mean", {"balance": "linear"}),
    ],
)
def test_the_error_names_the_covariate_whatever_the_models(method, options):
    with pytest.raises(OverlapError, match="'x' predicts 'a'"):
        run(method, decided("threshold"), **options)


@pytest.mark.parametrize("n", [400, 20_000])
@pytest.mark.parametrize("rule", RULES)
def test_separation_is_found_in_sorted_rows_and_large_samples(rule, n):
    with pytest.raises(OverlapError):
        run("or_mean", decided(rule, n).sort_values("x"))


def test_too_few_rows_to_be_sure_get_a_warning():
    assert noted(run("or_mean", decided("threshold", 24)), "no counterpart")


def test_a_pooled_model_may_extrapolate_with_a_warning():
    result = run("or_mean", decided("threshold"), "", outcome_formula="a + x")
    assert noted(result, "no counterpart", "where x is")


def test_one_sided_gaps_matter_only_to_the_population_that_is_in_them():
    data = frame(600).assign(a=lambda d: d.a * (d.x > 0))
    assert noted(run("or_mean", data), "a = 1 is all but absent where x is", 'estimand="ATT"')
    assert not run("or_mean", data, estimand="ATT").notes


@pytest.mark.parametrize("method", ["or_mean", "ipw_mean", "cb_mean", "dr_mean", "dr_l1"])
@pytest.mark.parametrize("term", ["group", "C(code)", "west", "I(code < 2)"])
def test_a_large_level_with_no_treated_is_an_error(method, term):
    with pytest.raises(OverlapError, match=r'29% of the ATE.*subset=.*estimand="ATT"'):
        run(method, untreated_west(), f"x + {term}")


def test_the_remedies_for_a_large_level_work():
    data = untreated_west()
    for result in (
        run("dr_mean", data, "x + group", estimand="ATT"),
        run("dr_mean", data, "x + group", estimand="ATO"),
        run("dr_mean", data[data.west == 0], "x + group"),
    ):
        row = result.tidy().iloc[0]
        assert abs(row.estimate - 1) < 3 * row.std_error and is_quiet(result)


def test_the_estimand_offered_is_that_of_the_arm_that_lacks_the_level():
    data = untreated_west()
    with pytest.raises(OverlapError, match=r"ATT's population.*\"ATO\""):
        run("or_mean", data.assign(a=1 - data.a), "x + group", estimand="ATT")
    with pytest.raises(OverlapError, match='"ATC"'):
        run("or_mean", data.assign(a=1 - data.a), "x + group")
    three = data.assign(a=np.where(data.a == 0, 2 * (data.index % 2), 1))
    with pytest.raises(OverlapError, match="focal=1"):
        run("or_mean", three, "x + group")
    assert is_quiet(run("or_mean", three, "x + group", estimand="ATT", focal=1))


def test_an_absent_level_is_only_a_warning_where_the_fit_can_stand():
    data = untreated_west()
    small = data[(data.west == 0) | (data.index < 60)]
    for result in (
        run("dr_mean", small, "x + group"),
        run("or_mean", data, "x + group", outcome_formula="a + x + group"),
        run("dr_mean", data, "x + group", propensity=0.35),
        run("or_mean", data, 'x + I(group == "north")'),
        run("ipw_l1", data, "x + group", site="group"),
    ):
        assert noted(result, "No row with a = 1 has group = 'west'")


def test_a_factor_that_is_the_treatment_in_disguise_is_an_error():
    data = frame().assign(a=lambda d: d.unit % 2)
    with pytest.raises(OverlapError, match="cannot be told from that of 'unit'"):
        run("or_mean", data, "x + C(unit)", cluster="unit")


def test_clusters_that_were_assigned_whole_are_not_separation():
    rng = np.random.default_rng(0)
    for _ in range(10):
        data = frame(1200).assign(unit=lambda d: d.index % 12)
        data["a"], data["size"] = rng.permutation(12)[data.unit] % 2, rng.random(12)[data.unit]
        assert is_quiet(run("or_mean", data, "x + size", cluster="unit"))


@over(kind="dose")
@pytest.mark.parametrize("rule", DOSES)
def test_a_dose_that_the_covariates_fix_is_an_error(method, rule):
    with pytest.raises(OverlapError, match="'dose' is determined"):
        run(method, frame(1000).assign(dose=DOSES[rule]))


def test_a_dose_that_they_nearly_fix_gets_a_warning():
    data = frame()
    nearly = data.assign(dose=data.x + 0.1 * data.dose)
    assert noted(run("or_dose", nearly), "Overlap is poor", "'dose'")
    assert noted(run("or_dose", nearly, "", outcome_formula="dose + x"), "Overlap is poor")
    assert not run("or_dose", data.assign(dose=2 * data.x + data.dose)).notes


@pytest.mark.parametrize(("n", "treated"), [(300, 15), (60, 30), (5000, 50)])
def test_small_arms_and_rare_treatments_raise_no_alarm(n, treated):
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(n, 11)), columns=["y", *"bcdefghijk"])
        data["a"] = (data.b + rng.logistic(size=n)).rank(ascending=False) <= treated
        alarms += not is_quiet(fit("y ~ a | .", data, method="or_mean"))
    assert alarms <= 1  # the confounding is real, so now and then a tail is truly empty


def test_many_sparse_levels_are_not_an_error():
    for seed in range(10):
        data = frame(400, seed)
        data["a"] = np.random.default_rng(seed).random(400) < expit(data.x - 1.5)
        data["unit"] = data.index % 50
        assert noted(run("or_mean", data, "x + C(unit)"), "No row with a = True has unit")


def test_real_studies_raise_no_alarm(real, nhefs):
    assert not fit(NHEFS, nhefs, method="or_mean").notes
    assert not fit("survival ~ RHC | .", real("rhc"), method="or_mean").notes
    star = fit("scorek ~ stark | gender + C(schoolidk)", real("star_k"), method="or_mean")
    assert noted(star, "No row with stark = regular") and not noted(star, "no counterpart")
    survey = real("lalonde_cps")
    assert not fit("re78 ~ treat | .", survey, method="or_mean", estimand="ATT").notes
    assert noted(fit("re78 ~ treat | .", survey, method="or_mean"), "no counterpart", '"ATT"')


@pytest.mark.parametrize(("estimand", "focal"), [("ATT", 1), ("ATC", 0)])
def test_a_trim_that_costs_an_arm_rows_with_counterparts_is_warned_of(estimand, focal):
    data = assigned(lambda d: expit(3.5 * d.x - 6), 6000).assign(a=lambda d: 1 * (d.a == focal))
    whole = run("ipw_mean", data, "x", estimand=estimand)
    assert noted(whole, "Overlap is poor", "subset=") and not noted(whole, "trim=")

    own = whole.propensity[focal][data.a == focal]
    trimmed = run("ipw_mean", data, "x", estimand=estimand, trim=0.05)
    assert noted(trimmed, f"left out {(own < 0.05).sum()} of the {len(own)} rows with a = {focal}")
    assert not noted(run("ipw_mean", data, "x", trim=0.05), "left out")

    has_counterparts = (whole.propensity[1 - focal] >= 0.05).reindex(data.index, fill_value=False)
    one_sided = run("ipw_mean", data, "x", estimand=estimand, subset=has_counterparts)
    assert own.index[own < 0.05].isin(one_sided.weights.index).all()
