"""The remedies for effect curves, whose truth is 1, and for dose curves, whose truth is 0."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pycausal import PycausalWarning
from tests.remedies import (
    Case,
    Remedy,
    assigned,
    each,
    edit,
    error_from,
    std_error,
    try_remedies,
)
from tests.support import frame, run


def confounded():
    return assigned(lambda d: expit(d.x), 300)


def with_a_small_group(rows=12):
    data = assigned(lambda d: d.index % 2, 300)
    return data.assign(group=data.group.mask(data.index < rows, "east"))


def with_a_lone_cluster():
    data = with_a_small_group(40)
    return data.assign(unit=data.unit.mask(data.group == "east", 99))


def with_a_row_that_fills_its_group():
    return with_a_small_group(40).assign(w=lambda d: np.where(d.index == 0, 500.0, 1.0))


def events():
    data = confounded()
    return data.assign(y=np.random.default_rng(3).random(300) < expit(data.x))


MERGE = edit(lambda d: d.replace({"group": {"east": "west"}}))
GROUPS = {"by": "group"}
EFFECTS = [
    Case(
        "No working model uses",
        "or_cate",
        confounded,
        [Remedy("Add it to outcome_formula.", {"outcome_formula": "x + z"})],
        {"outcome_formula": "z"},
        error_from(1),
    ),
    Case(
        "No working model uses",
        "ipw_cate",
        confounded,
        [Remedy("Add it to propensity_formula.", {"propensity_formula": "x + z"})],
        {"propensity_formula": "z"},
    ),
    Case(
        "Consider merging it",
        "dr_cate",
        with_a_small_group,
        [Remedy("merging it with another", MERGE)],
        GROUPS,
        std_error,
    ),
    Case(
        "No row has an outcome in the group",
        "ipw_cate dr_cate",
        lambda: with_a_small_group(2).assign(y=lambda d: d.y.mask(d.group == "east")),
        [
            Remedy("Merge it with another", MERGE),
            Remedy("leave it out", {"subset": "group != 'east'"}),
        ],
        {**GROUPS, "missing": "weight"},
    ),
    Case(
        "are in one cluster",
        "dr_cate",
        with_a_lone_cluster,
        [Remedy("Merge it with another", MERGE)],
        {**GROUPS, "cluster": "unit"},
    ),
    Case(
        "A typical window holds",
        "dr_cate",
        confounded,
        [Remedy("a larger bandwidth", {"bandwidth": 0.6}), Remedy("by=", {"by": "x"})],
        {"by": ["x", "z"], "bandwidth": 0.25},
        std_error,
    ),
    Case(
        "A typical window holds",
        "dr_cate",
        confounded,
        [Remedy("a larger bandwidth", {"bandwidth": 0.6})],
        {"bandwidth": 0.05},
        std_error,
        name="one column",
    ),
    Case(
        "their windows hold too few rows",
        "dr_cate",
        frame,
        [Remedy("another grid", {"grid": [0, 0.5]}), Remedy("larger bandwidth", {"bandwidth": 1})],
        {"grid": [0, 2.4], "bandwidth": 0.03},
    ),
    Case(
        "their windows hold too few rows",
        "or_dose ipw_dose",
        frame,
        [Remedy("another grid", {"grid": [0, 1]})],
        {"grid": [0, 9]},
        name="outside",
    ),
    Case(
        "under 5 events near them",
        "dr_cate",
        events,
        [
            Remedy("a larger bandwidth", {"bandwidth": 1.5}),
            Remedy("another grid", {"grid": [0, 0.5]}),
            Remedy('scale="difference"', {"scale": "difference"}),
        ],
        {"scale": "ratio", "bandwidth": 0.3, "grid": [-1.5, 0]},
    ),
    Case(
        "an arm has too few rows in them",
        "dr_cate",
        with_a_row_that_fills_its_group,
        [Remedy("Merge small groups", MERGE)],
        {**GROUPS, "sampling_weights": "w", "small_sample": False},
    ),
]


def dosed(slope, n=400):
    """The dose has no effect, and follows x with this slope."""
    data, rng = frame(n), np.random.default_rng(5)
    return data.assign(dose=slope * data.x + rng.normal(size=n), y=data.x + rng.normal(size=n))


def with_a_heavy_row():
    data = dosed(0.8, 1000)
    data.loc[0, ["x", "dose"]] = -4.5, 0.8
    return data


def with_densities():
    return dosed(0.5).assign(
        wrong=lambda d: np.exp(-(d.dose**2) / 2.5),
        right=lambda d: np.exp(-((d.dose - 0.5 * d.x) ** 2) / 2),
    )


def with_rows_that_are_never_dosed():
    data = dosed(0, 1500)
    is_dosed = (data.x > 0) & (data.index % 2 > 0)
    return data.assign(dose=np.exp(data.dose / 3) * is_dosed)


def following_from_the_dose(noise):
    return lambda: dosed(0.5).eval(f"after = dose + {noise} * z")


FLAT = error_from(0)
NORMAL = {"propensity_model": "normal"}
SIMILAR_ROWS = Remedy("subset= of similar rows", {"subset": "abs(x) < 1"})
CLIP = Remedy("clip=0.05", {"clip": 0.05})
WITHOUT_IT = {"terms": "x"}
CORRELATED = "still has a correlation of"
DOSES = [
    Case(
        "is determined almost exactly",
        "or_dose cb_dose",
        following_from_the_dose(0.001),
        [Remedy("Remove the covariate", WITHOUT_IT)],
        {"terms": "x + after"},
    ),
    Case(
        "is not explained by",
        "or_dose",
        following_from_the_dose(0.1),
        [Remedy("Remove any covariate that follows", WITHOUT_IT)],
        {"terms": "x + after"},
        std_error,
        untried="subset=",
    ),
    Case(
        "is not explained by",
        "or_dose",
        lambda: dosed(8),
        [Remedy("subset= of similar rows", {"subset": "abs(x) < 0.15"})],
        harm=FLAT,
        name="confounder",
    ),
    Case(
        "little support",
        "ipw_dose cb_dose",
        lambda: dosed(0.3),
        [
            Remedy("a narrower grid", {"grid": [-0.5, 0.5]}),
            Remedy("a larger bandwidth", {"bandwidth": 0.8}),
        ],
        {"bandwidth": 0.15, "grid": [-2, 0, 2]},
        std_error,
        name="rare doses",
        untried="subset= clip=",
    ),
    Case(
        "little support",
        "ipw_dose dr_dose",
        with_a_heavy_row,
        [SIMILAR_ROWS, CLIP],
        NORMAL,
        std_error,
        name="large weight",
    ),
    Case("so a few rows drive it", "cb_dose", with_a_heavy_row, [SIMILAR_ROWS, CLIP], NORMAL, FLAT),
    Case(
        "were capped at",
        "ipw_dose",
        lambda: dosed(0.5),
        [Remedy("clip= sets the cap", {"clip": 0.01})],
        {"clip": 0.4},
    ),
    Case(
        CORRELATED,
        "ipw_dose",
        with_densities,
        [
            Remedy("Add terms to propensity_formula", {"propensity_formula": "x + z"}),
            Remedy("cb_dose", {"method": "cb_dose"}),
        ],
        {"propensity_formula": "z"},
        FLAT,
        untried="subset=",
    ),
    Case(
        CORRELATED,
        "cb_dose",
        with_densities,
        [Remedy('balance="exact"', {"balance": "exact"})],
        {"balance": "gmm", "propensity_formula": "z"},
        name="gmm",
        untried="subset=",
    ),
    Case(
        CORRELATED,
        "ipw_dose",
        with_densities,
        [
            Remedy("known densities are right", {"propensity": "right"}),
            Remedy("have them fitted", {"propensity": ...}),
        ],
        {"propensity": "wrong"},
        FLAT,
        name="known",
        untried="subset=",
    ),
    Case(
        CORRELATED,
        "ipw_dose",
        with_rows_that_are_never_dosed,
        [Remedy("subset=", {"subset": "x > 0"})],
        name="never dosed",
        untried="cb_dose",
    ),
]

CASES = [*EFFECTS, *DOSES]


@each(CASES)
def test_each_remedy_works(case):
    try_remedies(case)


def test_rows_that_cannot_be_predicted_are_counted():
    with pytest.warns(PycausalWarning, match="2 of 3 rows are NaN"):
        run("dr_cate", frame()).predict(pd.DataFrame({"x": [0, np.nan, 50]}))
