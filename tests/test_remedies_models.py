"""The remedies for a study's coding, its working models, its distances and its detectors."""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from pycausal.models import KernelRegressor
from tests.remedies import (
    Case,
    Remedy,
    adjusted_by,
    assigned,
    each,
    edit,
    error_from,
    std_error,
    try_remedies,
)
from tests.support import frame

ERROR = error_from(1)


def confounded(n=300, outcome=lambda d: d.x):
    return assigned(lambda d: expit(d.x), n, outcome)


def changed(**columns):
    return lambda: confounded().assign(**columns)


def noise(data):
    return np.random.default_rng(7).random(len(data))


def placebo_trial():
    return confounded().assign(a=lambda d: np.where(d.a, "Drug", "Placebo"))


def with_a_misspelt_arm():
    return placebo_trial().assign(a=lambda d: d.a.mask(d.index < 3, "Placbo"))


def survey():
    """Twenty strata of two sampling units each, which share a shock within each arm."""
    data = confounded(400).assign(stratum=lambda d: d.unit // 2, psu=lambda d: d.unit % 2 + 1)
    return data.assign(y=data.y + data.a * np.random.default_rng(3).normal(size=40)[data.unit])


def with_a_level_for_the_gaps(data):
    return data.assign(a=data.a.replace("n/a", "nothing"))


STUDY = [
    Case(
        "There are no covariates",
        "or_mean ipw_quantile",
        confounded,
        [Remedy("Put them after a |", {"terms": "x"})],
        {"terms": ""},
        ERROR,
    ),
    Case(
        "if it marks a gap",
        "dr_mean",
        changed(y=lambda d: d.y.mask(d.index < 4, -999)),
        [Remedy("recode it as missing", edit(lambda d: d.replace(-999, np.nan)))],
        harm=ERROR,
    ),
    Case(
        "too few to trust its interval",
        "rct_mean",
        with_a_misspelt_arm,
        [Remedy("merge it with another arm", edit(lambda d: d.replace("Placbo", "Placebo")))],
    ),
    Case(
        "to be the treated arm",
        "dr_mean ipw_quantile",
        placebo_trial,
        [Remedy("reference='Placebo'", {"reference": "Placebo"})],
        {"estimand": "ATT"},
        ERROR,
    ),
    Case(
        "as constant in the rows used",
        "dr_mean",
        confounded,
        [Remedy("any comparison in it", {"terms": "I(x > 0) + z"})],
        {"terms": "I(x > 100) + z"},
        ERROR,
    ),
    Case("a combination of other terms", "or_mean", confounded, [], {"terms": "x + I(2 * x)"}),
    Case(
        "only in case, spaces or coding",
        "or_mean",
        changed(group=lambda d: d.group.mask(d.index < 5, "West")),
        options={"terms": "x + group"},
    ),
    Case("always have an intercept", "or_mean", confounded, [], {"terms": "x - 1"}),
    Case(
        "For a power, write",
        "or_mean",
        lambda: assigned(lambda d: expit(d.x**2 - 1), 300, lambda d: d.x**2),
        [Remedy("I(x^2)", {"terms": "I(x^2)"})],
        {"terms": "x^2"},
        ERROR,
    ),
    Case(
        "For a power, write",
        "or_mean",
        lambda: assigned(lambda d: expit(d.x**2 - 1), 300, lambda d: d.x**2),
        [Remedy("I(x^2)", {"terms": "x + I(x^2)"})],
        {"terms": "x + x:x"},
        ERROR,
        name="x:x",
    ),
    Case(
        "is not among its labels",
        "or_mean",
        confounded,
        [Remedy("Did you mean 'west'?", {"terms": "x + I(group.isin(['north', 'west']))"})],
        {"terms": "x + I(group.isin(['north', 'wesst']))"},
    ),
    Case(
        "If it is a treatment, rename it",
        "rct_mean",
        changed(a=["n/a", "b", "c"] * 100),
        [Remedy("na_values=[]", edit(with_a_level_for_the_gaps))],
    ),
    Case(
        "If they are different arms",
        "rct_mean",
        changed(a=["1.1", "1.10", "1.2"] * 100),
        [Remedy('.astype("category")', edit(lambda d: d.astype({"a": "category"})))],
        harm=lambda result: -len(result.tidy()),
    ),
    Case(
        "are not risks",
        "dr_mean dr_cate",
        changed(y=lambda d: 1 + (noise(d) < 0.2 + 0.4 * d.a)),
        [Remedy("I(y == 2)", {"y": "I(y == 2)"})],
        {"scale": "ratio"},
        error_from(3),
    ),
    Case(
        "looks like an identifier",
        "dr_mean",
        changed(name=lambda d: "p" + (d.index * 2 // 3).astype(str)),
        [
            Remedy("Leave it out", {"terms": "x"}),
            Remedy("cluster='name'", {"terms": "x", "cluster": "name"}),
        ],
        {"terms": "x + name"},
    ),
    Case(
        "a survey's PSU numbers",
        "dr_mean or_changepoint",
        survey,
        [
            Remedy("strata=", {"strata": "stratum"}),
            Remedy("each pair of stratum and PSU a label", {"cluster": "unit"}),
        ],
        {"cluster": "psu"},
    ),
    Case("With so few", "rct_mean", confounded, [], {"cluster": "group"}),
    Case(
        "bootstrap draws failed",
        "rct_mean",
        changed(a=lambda d: d.index < 4),
        options={"bootstrap": "refit"},
    ),
]

DROPPED = "were dropped for missing values"
GAPS = [
    Case(
        DROPPED,
        "dr_mean ipw_quantile",
        changed(z=lambda d: d.z.mask((d.y > 1) & (d.a == 1) & (noise(d) < 0.7) | (d.index < 20))),
        [Remedy('missing="indicator"', {"missing": "indicator"})],
        name="covariate",
        harm=lambda result: -result.nobs,
    ),
    Case(
        DROPPED,
        "dr_mean",
        lambda: confounded(2000, lambda d: 2 * d.a * d.z).assign(
            y=lambda d: d.y.mask(noise(d) < expit(d.z - 0.5))
        ),
        [Remedy('missing="weight"', {"missing": "weight"})],
        name="outcome",
        harm=ERROR,
    ),
    Case(
        DROPPED,
        "dr_mean or_changepoint",
        changed(a=lambda d: d.a.mask(d.index % 5 == 0)),
        [
            Remedy("Fill the gaps", {"data": confounded()}),
            Remedy("subset=", {"subset": "a.notna()"}),
        ],
        name="treatment",
    ),
    Case(
        "Few rows or none stand for them",
        "dr_mean",
        changed(y=lambda d: d.y.mask(d.x > 1)),
        [Remedy("subset=", {"subset": "x <= 1"})],
        {"missing": "weight"},
    ),
]


def counts():
    """Events at a rate of 1 or 2 over the exposure `e`, whose mean is 10, so the effect is 10."""
    data = confounded().assign(e=lambda d: 40 * expit(d.x - 1.3))
    data["e"] *= 10 / data.e.mean()
    return data.assign(y=np.random.default_rng(2).poisson(data.e * (1 + data.a)))


def skewed_covariate():
    data = confounded().assign(income=lambda d: np.exp(d.z))
    data["y"] = np.random.default_rng(2).poisson(data.income + data.a)
    data.loc[data.a.idxmin(), ["income", "y"]] = 50, 50
    return data


POISSON = {"outcome_model": "poisson"}
EXPOSED = {"terms": "z + offset(log(e))"}
LOG_LINKS = [
    Case(
        "adjusted for as an ordinary term",
        "or_mean cb_mean",
        counts,
        [
            Remedy(
                'outcome_model="poisson" in a method such as dr_mean',
                {"method": "dr_mean", **POISSON},
            ),
            Remedy("without offset()", {"terms": "z + log(e)"}),
        ],
        EXPOSED,
    ),
    Case(
        "which then has no exposure",
        "or_mean",
        counts,
        [
            Remedy("in outcome_formula", {"outcome_formula": EXPOSED["terms"]}),
            Remedy("among the covariates", {"outcome_formula": ...}),
        ],
        {**EXPOSED, **POISSON, "outcome_formula": "z"},
        error_from(10),
    ),
    Case(
        "The offset runs from",
        "or_mean",
        counts,
        [Remedy("offset(log(t))", EXPOSED)],
        {"terms": "z + offset(e)", **POISSON},
        error_from(10),
    ),
    Case(
        "is 0 in every row with",
        "or_mean dr_mean",
        lambda: counts().eval("y = y * a"),
        [Remedy("I(y > 0)", {"y": "I(y > 0)"})],
        POISSON,
    ),
    Case(
        "A log link extrapolates",
        "or_mean dr_mean",
        skewed_covariate,
        [
            Remedy("Take logs", {"terms": "x + log(income)"}),
            Remedy("use fewer terms", {"terms": "x"}),
        ],
        {"terms": "x + income", **POISSON},
        ERROR,
    ),
]

TREE = DecisionTreeClassifier(min_samples_leaf=30, random_state=0)
LEARNERS = [
    Case(
        "predicts held-out rows worse",
        "dr_mean",
        confounded,
        [
            Remedy("Tune it", {"outcome_model": DecisionTreeRegressor(min_samples_leaf=15)}),
            Remedy('"glm"', {"outcome_model": "glm"}),
            Remedy('"stack"', {"outcome_model": "stack"}),
        ],
        {"outcome_model": DecisionTreeRegressor(), "folds": 2},
        std_error,
    ),
    Case(
        "takes no sample_weight",
        "dr_mean",
        changed(w=lambda d: np.exp(d.z / 2)),
        [Remedy("a learner that takes weights", {"outcome_model": Ridge()})],
        {"outcome_model": KNeighborsRegressor(), "sampling_weights": "w", "folds": 2},
    ),
    Case(
        "keeps the learner's bias",
        "or_mean",
        confounded,
        [Remedy("dr_*", adjusted_by("dr"))],
        {"outcome_model": Ridge(alpha=200), "n_boot": 10},
        ERROR,
    ),
    Case(
        "flexible propensity model is left out",
        "cb_mean",
        confounded,
        [Remedy("dr_*", adjusted_by("dr"))],
        {"propensity_model": TREE, "folds": 2},
    ),
    Case(
        "no usable kernel weight",
        "or_mean",
        confounded,
        [
            Remedy("a larger bandwidth", {"outcome_model": KernelRegressor(2, order=4)}),
            Remedy("order=2", {"outcome_model": KernelRegressor(0.3, order=2)}),
        ],
        {"outcome_model": KernelRegressor(0.3, order=4)},
    ),
]


def heaped():
    return confounded().assign(y=lambda d: d.y.mask(noise(d) < 0.3, 2.0))


def in_sites():
    return confounded().assign(w=lambda d: np.where(d.group == "west", 5.0, 1.0))


def has_each_sites_distance(before, after):
    return len(before.sites().estimate.dropna()) == 3


DISTRIBUTIONS = [
    Case(
        "treated as a point mass",
        "rct_l1",
        heaped,
        [Remedy("atoms=None", {"atoms": None})],
    ),
    Case(
        "the smallest bandwidth that it tried",
        "rct_l1",
        heaped,
        [Remedy("atoms=", {"atoms": [2]})],
        {"bandwidth": "cv", "atoms": None},
    ),
    Case(
        "in the smallest arm are tied",
        "rct_l1",
        changed(y=lambda d: d.y.mask(noise(d) < 0.7, 0.5)),
        [Remedy("atoms=", {"atoms": [0.5]}), Remedy("bandwidth=", {"bandwidth": 0.2})],
        {"atoms": None},
    ),
    Case(
        "has fewer than two rows",
        "rct_l1",
        changed(a=lambda d: d.a * (d.group != "west")),
        options={"site": "group"},
    ),
    Case(
        "every site counts equally",
        "rct_l1",
        in_sites,
        [Remedy("weight the rows of sites()", {}, has_each_sites_distance)],
        {"site": "group", "sampling_weights": "w"},
    ),
    Case(
        "The working models gave warnings in",
        "ipw_l1",
        lambda: assigned(lambda d: expit(1.8 * d.x - 1.5)),
        [
            Remedy("trim=0.05", {"trim": 0.05}),
            Remedy("clip=0.05", {"clip": 0.05}),
            Remedy('estimand="ATO"', {"estimand": "ATO"}),
        ],
        {"site": "group"},
    ),
    Case(
        "effective rows lie beyond",
        "rct_quantile",
        lambda: frame(92).assign(a=lambda d: d.index % 2),
        [Remedy("quantiles= from 0.2 to 0.8", {"quantiles": [0.2, 0.5, 0.8]})],
    ),
    Case(
        "effective rows lie beyond",
        "rct_quantile",
        lambda: frame(30),
        [Remedy("compare the means", {"method": "rct_mean"})],
        name="small",
    ),
]


def stream(n=1200, units=100):
    return confounded(n).assign(unit=lambda d: d.index % units)


def with_a_wild_row():
    data = stream().assign(z=lambda d: np.exp(d.z))
    return data.assign(z=data.z.mask(data.index == 17, 300))


def panel():
    data = stream()
    return data.assign(y=data.y + 2 * np.random.default_rng(3).normal(size=100)[data.unit])


DETECTORS = [
    Case(
        "can seldom or never raise an alarm",
        "or_changepoint",
        lambda: stream(240, 6),
        [Remedy("dr_changepoint", adjusted_by("dr")), Remedy("a smaller arl", {"arl": 10})],
        {"unit": "unit", "arl": 20},
        untried="arl=",
    ),
    Case(
        "The baseline has only",
        "or_changepoint",
        lambda: stream(360),
        [Remedy("A longer baseline", {"baseline": 10})],
        {"baseline": 6},
    ),
    Case(
        "blind the detector",
        "dr_changepoint",
        with_a_wild_row,
        [
            Remedy("Correct it", edit(lambda d: d.replace({"z": {300: 3.0}}))),
            Remedy("leave it out", edit(lambda d: d.drop(17))),
            Remedy("use a logarithm", {"terms": "x + log(z)"}),
        ],
    ),
    Case(
        "recur from period to period",
        "dr_changepoint",
        panel,
        [Remedy("unit=", {"unit": "unit"})],
    ),
]

CASES = [*STUDY, *GAPS, *LOG_LINKS, *LEARNERS, *DISTRIBUTIONS, *DETECTORS]


@each(CASES)
def test_each_remedy_works(case):
    try_remedies(case)
