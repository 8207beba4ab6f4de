"""The fits that a release is recorded on: every method, under a spread of options and sizes."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

import pycausal
from tools.release.data import rough_study, study


@dataclass(frozen=True)
class Case:
    """One call of `fit`. `pickled` cases are also stored whole.

    It is fitted to so many `rows` of the rough study or, with none, to the smooth one. `columns`
    defines more columns, for `DataFrame.eval`. `then` names a call that is made on the result.
    """

    method: str
    formula: str
    options: dict[str, Any] = field(default_factory=dict)
    pickled: bool = False
    rows: int | None = None
    columns: str = ""
    then: str = ""

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        parts = [f"{self.method}({self.formula}; {options})", self.rows, self.columns, self.then]
        return " ".join(str(part) for part in parts if part)

    @property
    def uses_scikit_learn(self) -> bool:
        """Do its numbers depend on scikit-learn's version?"""
        learners = ("forest", "boosting", "lasso", "stack")
        return any(value in learners for value in self.options.values())

    def data(self) -> pd.DataFrame:
        data = study() if self.rows is None else rough_study(self.rows)
        if self.columns:
            return data.eval(self.columns.replace("; ", "\n"))
        return data

    def fit(self, **extra: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pycausal.PycausalWarning)
            return self._follow_up(self._fit(self.data(), extra))

    def monitor(self) -> pycausal.Monitor:
        """A detector that has seen all but the `last_periods`."""
        seen = self.data().drop(self.last_periods().index)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pycausal.PycausalWarning)
            return pycausal.Monitor(self.formula, seen, method=self.method, **self._all_options())

    def last_periods(self) -> pd.DataFrame:
        return self.data().query("t > t.max() - 4")

    def _all_options(self) -> dict[str, Any]:
        if self.method.endswith("changepoint"):
            return {"time": "t", "baseline": 7, **self.options}
        return {"n_boot": 60, **self.options}

    def _fit(self, data: pd.DataFrame, extra: dict[str, Any]) -> Any:
        return pycausal.fit(self.formula, data, method=self.method, **self._all_options() | extra)

    def _follow_up(self, result: Any) -> Any:
        data = self.data()
        if self.then == "pool":
            fillings = (data.y, data.y2, data.m0)
            return pycausal.pool([self._fit(data.fillna({"gappy": y}), {}) for y in fillings])
        if self.then == "compare":
            return pycausal.compare(result, weighted=self._fit(data, {"sampling_weights": "w"}))
        if self.then == "sensitivity":
            return result.sensitivity(0.05, 0.1, benchmark=["z", ["x", "z"]])
        if self.then == "table_one":
            return result.table_one()
        return result


def _formula(method: str, outcome: str = "y", treatment: str = "a", terms: str = "x + z") -> str:
    if method.endswith("dose"):
        treatment = "dose"
    if method.startswith("rct"):
        return f"{outcome} ~ {treatment}"
    return f"{outcome} ~ {treatment} | {terms}"


def _cases(
    methods: str,
    outcome: str = "y",
    treatment: str = "a",
    terms: str = "x + z",
    pickled: bool = False,
    **options: Any,
) -> list[Case]:
    """The same call, for each of some methods."""
    return [
        Case(method, _formula(method, outcome, treatment, terms), options, pickled)
        for method in methods.split()
    ]


def _then(call: str, cases: list[Case]) -> list[Case]:
    return [replace(case, then=call, pickled=True) for case in cases]


def _either_side(threshold: int, cases: list[Case], columns: str = "") -> list[Case]:
    """On the most rows that are below a size threshold, and on one more."""
    return [
        replace(case, rows=rows, columns=columns)
        for case in cases
        for rows in (threshold, threshold + 1)
    ]


def _with_each(count: int, rows: int, columns: str, cases: list[Case]) -> list[Case]:
    """For a threshold on a count of something else. It fills the braces in `columns`."""
    return [
        replace(case, rows=rows, columns=columns.format(each))
        for case in cases
        for each in (count, count + 1)
    ]


_MEANS = "rct_mean or_mean ipw_mean cb_mean dr_mean"
_ADJUSTED_MEANS = "or_mean ipw_mean cb_mean dr_mean"
_DISTANCES = "rct_l1 ipw_l1 cb_l1 dr_l1"
_QUANTILES = "rct_quantile or_quantile ipw_quantile cb_quantile dr_quantile"
_EFFECT_CURVES = "or_cate ipw_cate dr_cate"
_DOSES = "or_dose ipw_dose cb_dose dr_dose"
_DETECTORS = "or_changepoint ipw_changepoint dr_changepoint"
_SURVEY = {"sampling_weights": "w", "cluster": "unit"}
_REFITS = {"bootstrap": "refit", "n_boot": 10}
_PREDICTIONS = {0: "m0", 1: "m1"}

_STRATIFIED = {"sampling_weights": "w", "strata": "group"}
_ONE_OF_EACH = "dr_mean dr_l1 dr_quantile dr_dose"

_BY_OPTIONS = [
    *_cases(_MEANS, pickled=True),
    *_cases(_MEANS, treatment="arm", terms="x + z + group", reference="low", **_SURVEY),
    *_cases(_MEANS, outcome="answer", scale="odds_ratio", level=0.9),
    *_cases(_ADJUSTED_MEANS, outcome="gappy", estimand="ATT", terms="ns(x, 3) + z:group"),
    *_cases("dr_mean", treatment="arm", estimand="ATT", focal="high", pickled=True, **_SURVEY),
    *_cases("ipw_mean cb_mean dr_mean", estimand="ATO"),
    *_cases("ipw_mean dr_mean", estimand="ATC", propensity_model="probit", clip=0.35),
    *_cases("ipw_mean", normalize=False, bootstrap="multiplier", seed=3),
    *_cases("ipw_mean dr_mean", propensity="p"),
    *_cases("or_mean dr_mean", outcome_predictions=_PREDICTIONS),
    *_cases("or_mean dr_mean", outcome_formula="a * x + z", folds=3),
    *_cases("dr_mean", outcome_formula={0: "x", 1: "x + z"}, propensity_formula="x"),
    *_cases("dr_mean", outcome="cost", scale="ratio", pickled=True, **_REFITS),
    *_cases("or_mean dr_mean", outcome_model="kernel"),
    *_cases("or_mean", outcome_model="sdr"),
    *_cases("ipw_mean cb_mean", propensity_model="kernel"),
    *_cases("dr_mean", outcome_model="boosting", propensity_model="boosting", estimand="ATO"),
    *_cases("or_mean", outcome_model="boosting", n_boot=10),
    *_cases("cb_mean", balance="gmm", normalize=False),
    *_cases("cb_mean", balance="cue"),
    *_cases("cb_mean", balance="contrast", treatment="arm"),
    *_cases("cb_mean", balance="linear"),
    *_cases(_DISTANCES, pickled=True),
    *_cases(_DISTANCES, treatment="arm", kernel="gaussian", grid=20, **_SURVEY),
    *_cases("rct_l1 dr_l1", outcome="cost", pickled=True),
    *_cases("ipw_l1 dr_l1", outcome="grade", pickled=True),
    *_cases("rct_l1 dr_l1", site="group", pickled=True),
    *_cases("ipw_l1", site="group", interval="triangle"),
    *_cases("dr_l1", outcome="y + y2", pickled=True),
    *_cases("dr_l1", interval="triangle", bandwidth={0: 0.5, 1: 0.7}),
    *_cases("dr_l1", bandwidth="cv", bounds=(-9, 12), order=4),
    *_cases("dr_l1", outcome_model="kernel", propensity_model="kernel", pickled=True),
    *_cases("dr_l1", outcome_model="forest", folds=2, pickled=True),
    *_cases("dr_l1", outcome_predictions=_PREDICTIONS, propensity="p"),
    *_cases("dr_l1", outcome="answer"),
    *_cases("dr_l1", pickled=True, **_REFITS),
    *_cases("ipw_l1", normalize=False, atoms=None),
    *_cases("cb_l1", balance="gmm", pickled=True),
    *_cases(_QUANTILES, pickled=True),
    *_cases(_EFFECT_CURVES, by="x", pickled=True),
    *_cases(_EFFECT_CURVES, by="group", treatment="arm"),
    *_cases("dr_cate", by="group", pickled=True, **_SURVEY),
    *_cases("dr_cate", by=["x", "group"], outcome="answer", grid=8, pickled=True),
    *_cases("dr_cate", by=["x", "z"], grid=5, pickled=True),
    *_cases("dr_cate", by="x", bandwidth="oscv", kernel="epanechnikov", degree=2, **_SURVEY),
    *_cases("ipw_cate", by="x", normalize=False, degree=0, order=4, bandwidth=0.9, clip=0.35),
    *_cases("ipw_cate", by="x", propensity_model="kernel", pickled=True),
    *_cases("or_cate", by="x", outcome_model="sdr", bandwidth="silverman", pickled=True),
    *_cases("dr_cate", by="x", grid=[-1, 0, 1], pickled=True, **_REFITS),
    *_cases(_DOSES, pickled=True),
    *_cases(_DOSES, outcome="answer", grid=12, **_SURVEY),
    *_cases("or_dose", outcome="answer", outcome_formula="dose * x + I(dose^2)", pickled=True),
    *_cases("cb_dose", balance="gmm", degree=0, normalize=False, pickled=True),
    *_cases("cb_dose", balance="gmm", balance_bandwidth=0.5, bandwidth="cv"),
    *_cases("cb_dose", balance="linear", pickled=True),
    *_cases("cb_dose", outcome_formula="x + dose:z + dose"),
    *_cases("ipw_dose", propensity_model="beta", bounds=(0, 12), normalize=False, pickled=True),
    *_cases("ipw_dose", propensity_model="lognormal", clip=0.4),
    *_cases("ipw_dose", propensity="density", normalize=False),
    *_cases("dr_dose", outcome_model="kernel", propensity_model="kernel", pickled=True),
    *_cases("dr_dose", pickled=True, **_REFITS),
    *_cases(_DETECTORS, outcome="shifted", arl=10, pickled=True),
    *_cases(_DETECTORS, outcome="shifted", terms="x + group", threshold=2.5, reference=1),
    *_cases("dr_changepoint", outcome="answer", arl=10, unit="unit", propensity_model="probit"),
    *_cases("dr_changepoint", outcome="gappy", arl=10, outcome_formula="a + x", bandwidth=1.5),
    *_cases("dr_changepoint", arl=10, propensity="p", outcome_predictions=_PREDICTIONS),
    *_cases("dr_changepoint", arl=10, outcome_model="kernel", propensity_model="boosting"),
    *_cases("ipw_changepoint", arl=10, normalize=True, window=2, kernel="biweight", clip=0.3),
]

_BY_STUDY = [
    # Surveys and subsets
    *_cases(_ONE_OF_EACH, pickled=True, cluster="unit", **_STRATIFIED),
    *_cases("ipw_cate", by="x", pickled=True, **_STRATIFIED),
    *_cases("rct_mean cb_quantile", subset="x > 0", cluster="unit", **_STRATIFIED),
    *(
        replace(case, columns="size = 400 + 100 * (group == 'west')")
        for case in _cases("rct_mean ipw_l1", fpc="size", **_STRATIFIED)
    ),
    *_cases("or_mean cb_l1 cb_dose", subset="group != 'west' & z < 1"),
    *_cases("dr_changepoint", outcome="shifted", arl=10, subset="z < 1"),
    # Gaps
    *_cases(_ONE_OF_EACH, outcome="gappy", missing="weight", pickled=True),
    *_cases("dr_cate", outcome="gappy", missing="weight", by="x", cluster="unit"),
    *_cases("dr_mean cb_dose", outcome="y2", terms="x + gappy", missing="indicator"),
    # Trimming, populations and repeated splits
    *_cases("cb_mean dr_l1 ipw_quantile", trim=0.3, pickled=True),
    *_cases("dr_cate", by="x", trim=0.3),
    *_cases("dr_l1 cb_quantile", estimand="ATT"),
    *_cases("dr_cate", by="x", estimand="ATT", pickled=True),
    *_cases("dr_cate", by="group", outcome="answer", scale="ratio", pickled=True),
    *_cases("dr_cate", by="x", outcome="cost", scale="ratio", pickled=True),
    *_cases("dr_mean dr_l1 dr_quantile", folds=2, repeats=2, pickled=True),
    *_cases("dr_dose", outcome_model="kernel", folds=2, repeats=2),
    *_cases("dr_cate", by="x", folds=2, repeats=2, pickled=True),
    # Outcomes, doses and models
    *_cases(_MEANS, outcome="cost"),
    *_cases("dr_mean dr_dose", outcome="grade", outcome_model="poisson", pickled=True),
    *_cases("dr_mean", outcome_model="lasso", propensity_model="lasso", folds=2, pickled=True),
    *_cases("dr_mean", outcome_model="stack", folds=2, pickled=True),
    *_cases("dr_l1", outcome="cost", transform="log", pickled=True),
    *_cases("ipw_l1", transform="rank", pickled=True),
    *_cases("dr_quantile", outcome="cost", treatment="arm", pickled=True, **_SURVEY),
    *_cases("ipw_quantile", outcome="grade", pickled=True, **_REFITS),
    Case("dr_dose", "y ~ cost | x + z", pickled=True),
    Case("cb_dose", "y2 ~ t | x + z", pickled=True),
    *_cases("cb_dose", balance="gmm_printed", propensity_model="normal"),
    *_cases("dr_changepoint ipw_changepoint", outcome="shifted", arl=10, cluster="group"),
    # Calls on finished fits
    *_then("pool", _cases("dr_mean ipw_quantile dr_dose", outcome="gappy")),
    *_then("sensitivity", _cases("dr_mean cb_mean dr_l1 dr_quantile")),
    *_then("sensitivity", _cases("ipw_mean", outcome="answer", scale="ratio")),
    *_then("compare", _cases("dr_mean cb_l1 or_quantile ipw_dose")),
    *_then("table_one", _cases("cb_mean", terms="x + group")),
]

_BY_SIZE = [
    # Small-sample corrections
    *_either_side(50_000, _cases("ipw_mean dr_mean ipw_l1 dr_quantile", outcome="won")),
    *_either_side(50_000, _cases("ipw_cate", by="coin", cluster="household")),
    *(replace(case, rows=rows) for case in _cases("rct_mean ipw_mean") for rows in (1_000, 4_000)),
    # Sums over bins or cells
    *_either_side(999, _cases("dr_l1 ipw_l1", outcome="cost", sampling_weights="w")),
    *_either_side(49_999, _cases("cb_dose", outcome="won", grid=10)),
    *_either_side(49_999, _cases("dr_cate", outcome="won", grid=10, by="x")),
    *_either_side(100_000, _cases("ipw_cate", by="x", grid=10)),
    *_either_side(31_622, _cases("ipw_mean", terms="x", propensity_model="kernel", folds=1)),
    *_either_side(2**21, _cases("dr_mean", terms="x")),
    # Searches and starts on some of the rows
    *_either_side(80_000, _cases("ipw_mean", propensity_model="probit")),
    *_either_side(50_000, _cases("ipw_dose", grid=10), columns="dose = exp(dose * (1 + x / 9))"),
    *_either_side(2_000, _cases("ipw_mean", propensity_model="kernel", terms="x", folds=1)),
    *_either_side(250, _cases("or_mean", outcome_model="sdr", outcome_formula="a + x + z")),
    # Permutations, and rows that share a sign
    *_either_side(4_000, _cases("rct_l1", treatment="coin", site="site"), "site = row % 2"),
    *_with_each(64, 640, "t = row // {}", _cases("dr_changepoint", outcome="won", arl=10)),
    *_with_each(10, 120, "t = row // {}", _cases("ipw_changepoint", arl=10)),
    *_with_each(
        256, 2_560, "t = row // {0}; id = row % {0}", _cases("dr_changepoint", unit="id", arl=10)
    ),
    *_with_each(
        64, 640, "t = row // {0}; id = row % {0}", _cases("or_changepoint", unit="id", arl=10)
    ),
    *_with_each(333, 3_330, "t = row // {}", _cases("or_changepoint", arl=10)),
    *_with_each(285, 2_850, "t = row // {}", _cases("dr_changepoint", arl=10)),
    *(
        replace(case, rows=1_300, columns="t = row // 10")
        for baseline in (120, 121)
        for case in _cases("dr_changepoint", arl=10, baseline=baseline)
    ),
    # Rules that choose a model
    *_with_each(20, 600, "y = row % {}", _cases("dr_l1 dr_quantile")),
    *_with_each(25, 900, "dose = row % {}", _cases("dr_dose")),
    *_with_each(5, 600, "age = row % {}", _cases("dr_cate", by="age")),
    *_either_side(2_999, _cases("or_mean", outcome_model="lasso", outcome_formula="a + x + z")),
]

CASES = [*_BY_OPTIONS, *_BY_STUDY, *_BY_SIZE]
