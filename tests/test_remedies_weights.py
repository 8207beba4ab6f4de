"""The remedies for poor overlap and imbalance. The effect is 1 in every row."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.remedies import (
    Case,
    Remedy,
    adjusted_by,
    assigned,
    each,
    edit,
    error_from,
    has_less,
    std_error,
    try_remedies,
)

ERROR = error_from(1)
TRIM = Remedy("trim=0.05", {"trim": 0.05})
CLIP = Remedy("clip=0.05", {"clip": 0.05})
ATT = Remedy('estimand="ATT"', {"estimand": "ATT"})
ATC = Remedy('estimand="ATC"', {"estimand": "ATC"})
ATO = Remedy('estimand="ATO"', {"estimand": "ATO"})
ATO_IN_DR = Remedy('estimand="ATO" in dr_*', adjusted_by("dr", estimand="ATO"))
EXACT = Remedy('balance="exact"', {"balance": "exact"})


def subset(condition):
    return Remedy("subset=", {"subset": condition})


def seldom_treated():
    return assigned(lambda d: expit(1.8 * d.x - 2))


def seldom_untreated():
    return seldom_treated().eval("a = 1 - a")


def three_arms():
    return seldom_treated().assign(a=lambda d: d.a.mask((d.a == 0) & (d.index % 2 == 0), 2))


def one_sided():
    return assigned(lambda d: 0.5 * (d.x > 0.3))


def two_sided():
    return assigned(lambda d: 0.5 * (d.x > -0.7) + 0.5 * (d.x > 0.7))


def none_in_the_west(n=600):
    return assigned(lambda d: 0.5 * (d.group != "west"), n)


def rare_level():
    data = assigned(lambda d: 0.5 * (d.index > 7))
    return data.assign(group=data.group.mask(data.index <= 7, "east"))


def merged(data):
    return data.replace({"group": {"east": "west"}})


def curved():
    return assigned(lambda d: expit(d.x + 0.6 * d.x**2 - 1), 1000, lambda d: d.x + d.x**2)


def with_a_consequence():
    return assigned(lambda d: expit(d.x)).eval("after = a + 0.1 * z")


def by_groups():
    """Eight groups, each with a `level` of its own, are assigned to the arms in turn."""
    data = assigned(lambda d: d.index % 2, 240)
    return data.assign(unit=data.index % 8, level=data.index % 8)


def heavy_row():
    """A logit that is straight in x gives one treated row far too small a chance."""
    data = assigned(lambda d: expit(1.5 * np.clip(d.x, -1, 1)))
    data.loc[0, ["x", "a", "y"]] = -4, 1, 3
    return data.assign(p=expit(1.5 * data.x.clip(-1, 1)).mask(data.index == 0, 0.005))


def with_a_slip():
    data = assigned(lambda d: expit(d.x), 240)
    return data.assign(y=data.y.mask(data.index == 0, 300))


LOW = "rows have a propensity below"
NO_COUNTERPART = "has no counterpart in some arm"
OVERLAP = [
    Case(LOW, "cb_mean dr_mean", seldom_treated, [TRIM, CLIP, ATT, ATO], harm=std_error),
    Case(
        LOW, "ipw_l1 ipw_quantile dr_cate", seldom_treated, [TRIM, CLIP, ATT, ATO], name="targets"
    ),
    Case(LOW, "ipw_mean", seldom_untreated, [TRIM, CLIP, ATC, ATO], harm=std_error, name="ATC"),
    Case(
        LOW,
        "ipw_mean",
        seldom_treated,
        [subset("x > -0.5"), CLIP, ATO],
        {"estimand": "ATC"},
        std_error,
        "arm",
    ),
    Case(
        "only for being unlikely in their own arm",
        "ipw_mean cb_quantile dr_l1 dr_cate",
        seldom_treated,
        [
            Remedy(
                "Leave out trim=, and drop any rows that do lack counterparts with subset=",
                {"trim": ..., "subset": "x < 2"},
            )
        ],
        {"estimand": "ATT", "trim": 0.1},
    ),
    Case(LOW, "cb_mean", seldom_treated, [TRIM, ATT], {"balance": "gmm"}, std_error, "gmm"),
    Case(
        LOW,
        "ipw_mean",
        three_arms,
        [TRIM, CLIP, ATO, Remedy('estimand="ATT" with focal=1', {"estimand": "ATT", "focal": 1})],
        name="three arms",
    ),
    Case(LOW, "ipw_changepoint", seldom_treated, [CLIP, subset("x > -1")]),
    Case(
        NO_COUNTERPART,
        "or_mean ipw_l1 ipw_changepoint",
        one_sided,
        [subset("x > 0.3"), ATT],
    ),
    Case(
        NO_COUNTERPART,
        "or_mean or_quantile or_cate",
        two_sided,
        [subset("abs(x) < 0.7"), ATO_IN_DR],
        name="both tails",
    ),
    Case(
        NO_COUNTERPART,
        "or_mean",
        by_groups,
        [
            Remedy("Remove any covariate that follows", {"terms": "x"}),
            Remedy("name them in cluster=", {"cluster": "unit"}),
        ],
        {"terms": "x + level"},
        name="everywhere",
    ),
    Case(
        "so the effect there is an extrapolation. Merge",
        "or_mean ipw_mean",
        rare_level,
        [
            Remedy("Merge levels", edit(merged)),
            Remedy("drop those rows", {"subset": "group != 'east'"}),
        ],
        {"terms": "x + group"},
    ),
    Case(
        "is constant or follows from other terms",
        "or_mean dr_mean",
        rare_level,
        [Remedy("Merge sparse levels", edit(merged))],
        {"terms": "x + group"},
    ),
    Case(
        "balance leaves",
        "cb_mean cb_quantile",
        lambda: assigned(lambda d: expit(3 * d.x - 2)),
        [Remedy("trim=0.1", {"trim": 0.1})],
        harm=ERROR,
    ),
    Case(
        "balance leaves",
        "cb_mean",
        lambda: assigned(lambda d: expit(3 * d.x - 2)),
        [subset("x > 0")],
        {"estimand": "ATC"},
        name="arm",
    ),
    Case(
        "had to be moved by",
        "or_quantile",
        lambda: assigned(lambda d: expit(3 * d.x - 2), 600, lambda d: 3 * d.x),
        [Remedy("cb_quantile", adjusted_by("cb")), subset("0 < x < 1.3")],
    ),
]

REFUSALS = [
    Case(
        "almost perfectly",
        "or_mean dr_l1",
        with_a_consequence,
        [Remedy("Remove a covariate that follows", {"terms": "x"})],
        {"terms": "x + after"},
        untried="subset=",
    ),
    Case(
        "almost perfectly",
        "or_mean",
        lambda: assigned(lambda d: np.where(d.x.abs() < 0.01, 0.5, d.x > 0), 4000),
        [subset("abs(x) < 0.01")],
        name="threshold",
    ),
    Case(
        "The data say nothing of the effect there",
        "or_mean ipw_quantile dr_cate",
        none_in_the_west,
        [subset("group != 'west'"), ATT],
        {"terms": "x + group"},
    ),
    Case(
        "too poor for exact balance",
        "cb_mean cb_quantile",
        one_sided,
        [Remedy("Coarsen", {"terms": "I(x > 1) + z"}), subset("x > 0.3"), ATT],
    ),
    Case(
        "too poor for exact balance",
        "cb_mean",
        lambda: one_sided().eval("a = 1 - a"),
        [subset("x > 0.3"), ATC],
        name="ATC",
    ),
    Case(
        "too poor for exact balance",
        "cb_mean",
        one_sided,
        [
            subset("x > 0.3"),
            Remedy('balance="exact" with estimand="ATO"', {"balance": "exact", "estimand": "ATO"}),
        ],
        {"balance": "linear"},
        name="linear",
    ),
]

MORE_TERMS = Remedy("Add terms to propensity_formula", {"propensity_formula": "ns(x, 4)"})
TRIM_NOT_CLIP = Remedy("use trim= and no clip=", {"trim": 0.1, "clip": ...})
IMBALANCE = [
    Case(
        "still differs by",
        "ipw_mean dr_mean ipw_quantile",
        curved,
        [MORE_TERMS],
        {"terms": "x"},
        ERROR,
        name="curved",
        untried="trim= clip=",
    ),
    Case(
        "still differs by",
        "ipw_mean ipw_quantile",
        seldom_treated,
        [TRIM_NOT_CLIP],
        {"clip": 0.1},
        ERROR,
        name="clipped",
    ),
    Case(
        "still differs by",
        "ipw_mean",
        seldom_treated,
        [Remedy("use subset= and no clip=", {"subset": "x > -0.5", "clip": ...})],
        {"clip": 0.1, "estimand": "ATC"},
        ERROR,
        name="clipped, for an arm",
    ),
    Case(
        "still differs by",
        "cb_mean cb_quantile",
        seldom_treated,
        [Remedy("Add it to outcome_formula", {"outcome_formula": "x + z"})],
        {"propensity_formula": "z", "outcome_formula": "z"},
        ERROR,
        name="not balanced",
    ),
    Case(
        "still differs by",
        "ipw_mean",
        lambda: assigned(lambda d: expit(d.x)).assign(p=lambda d: expit(d.x)),
        [
            Remedy("known propensities are right", {"propensity": "p"}),
            Remedy("have them fitted", {"propensity": ...}),
        ],
        {"propensity": 0.5},
        ERROR,
        name="known",
    ),
    Case(
        "left the terms unbalanced",
        "cb_mean",
        curved,
        [
            Remedy("Add terms to propensity_formula", {"propensity_formula": "x + I(x**2) + z"}),
            EXACT,
        ],
        {"terms": "x + I(x**2) + z", "propensity_formula": "z", "balance": "gmm"},
        ERROR,
        untried='balance="gmm"',
    ),
    Case(
        "by inflating weights",
        "cb_mean",
        with_a_slip,
        [EXACT],
        {"balance": "cue"},
        untried='balance="cue"',
    ),
    Case(
        "The known propensities give",
        "ipw_mean",
        lambda: assigned(lambda d: 0.8),
        [Remedy("{arm: value}", {"propensity": {0: 0.2, 1: 0.8}})],
        {"propensity": 0.2},
    ),
]


def with_three_buyers():
    data = assigned(lambda d: 0.5)
    return data.assign(y=np.exp(data.z) * (data.groupby("a").cumcount() < np.where(data.a, 3, 30)))


WITHOUT_THE_ROW = Remedy("report the fit without it", edit(lambda d: d.drop(0)))
CURVED_TERMS = Remedy("add curved terms such as ns(x, 4)", {"terms": "ns(x, 4) + z"})
# A wild outcome can still stand out at the weight of 20 that clipping leaves it.
CLIP_THE_ROW = Remedy("clip=0.05", {"clip": 0.05}, has_less(std_error))
ONE_ROW = [
    Case(
        "no interval for that mean can be trusted",
        "rct_mean dr_mean",
        with_three_buyers,
        [
            Remedy("Compare the risks of I(y != 0)", edit(lambda d: d.assign(y=1 * (d.y != 0)))),
            Remedy("gather more rows", edit(lambda d: pd.concat([d] * 3, ignore_index=True))),
        ],
    ),
    Case("One row decides", "rct_mean or_mean", with_a_slip, [WITHOUT_THE_ROW], harm=std_error),
    Case(
        "One row decides",
        "ipw_mean dr_mean",
        heavy_row,
        [WITHOUT_THE_ROW, CURVED_TERMS, CLIP_THE_ROW],
        harm=std_error,
        name="heavy",
    ),
    Case(
        "One row decides",
        "dr_mean",
        heavy_row,
        [WITHOUT_THE_ROW, CLIP_THE_ROW],
        {"propensity": "p"},
        std_error,
        name="known",
    ),
    Case("One row decides", "cb_mean", with_a_slip, [WITHOUT_THE_ROW], {"balance": "gmm"}),
]


def with_an_unlikely_survivor():
    """One treated row of great weight lacks the event that its model all but promises."""
    data, rng = heavy_row(), np.random.default_rng(2)
    data.loc[0, "x"] = -5.5
    return data.assign(y=(rng.random(len(data)) < expit(-1 - 2 * data.x)) & (data.index > 0))


RISKS = [
    Case(
        "An estimated risk left [0, 1]: where",
        "dr_mean",
        with_an_unlikely_survivor,
        [subset("x > -2"), Remedy("or_* and its default logit", adjusted_by("or"))],
        harm=std_error,
    ),
]

CASES = [*RISKS, *OVERLAP, *REFUSALS, *IMBALANCE, *ONE_ROW]


@each(CASES)
def test_each_remedy_works(case):
    try_remedies(case)
