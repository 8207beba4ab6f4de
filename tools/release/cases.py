"""The fits that a release is recorded on: every method, under a spread of options."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

import pycausal
from tools.release import RELEASES


@dataclass(frozen=True)
class Case:
    """One call of `fit`. `pickled` cases are also stored whole."""

    method: str
    formula: str
    options: dict[str, Any] = field(default_factory=dict)
    pickled: bool = False

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.method}({self.formula}; {options})"

    @property
    def uses_scikit_learn(self) -> bool:
        """Do its numbers depend on scikit-learn's version?"""
        return any(value in ("forest", "boosting") for value in self.options.values())

    def fit(self, **extra: Any) -> pycausal.Result:
        options = dict(self.options)
        if self.method.endswith("changepoint"):
            options = {"time": "t", "baseline": 7, **options}
        else:
            options = {"n_boot": 60, **options}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pycausal.PycausalWarning)
            return pycausal.fit(self.formula, study(), method=self.method, **options | extra)


def study() -> pd.DataFrame:
    """The simulated rows of every case. They are stored, since NumPy's streams may change."""
    return pd.read_csv(RELEASES / "study.csv")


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

CASES = [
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
