"""The method table: a method is an adjustment times a target.

It drives dispatch, the checking of options, and `methods()`.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import pandas as pd

from pycausal import _hints
from pycausal._errors import PycausalError, nearest
from pycausal._settings import OPTIONS, Settings, read_settings
from pycausal._types import Unchecked
from pycausal.adjustments.balancing import CovariateBalancing
from pycausal.adjustments.base import OUTCOME_OPTIONS, Adjustment
from pycausal.adjustments.doubly_robust import DoublyRobust
from pycausal.adjustments.nonresponse import respondents
from pycausal.adjustments.randomised import Randomised
from pycausal.adjustments.regression import OutcomeRegression
from pycausal.adjustments.trimming import trimmed_study
from pycausal.adjustments.weighting import InverseProbability
from pycausal.report.record import Call
from pycausal.results.base import Result
from pycausal.results.change import change_result
from pycausal.results.curves import cate_result, dose_result
from pycausal.results.l1 import l1_result
from pycausal.results.mean import mean_result
from pycausal.results.quantile import quantile_result
from pycausal.study.plan import Needs, Plan, Request, make_plan
from pycausal.study.study import Study
from pycausal.targets.change.analysis import ChangeEstimates, estimate_changes
from pycausal.targets.change.baseline import Watch, run_stream
from pycausal.targets.curves.cate import CateEstimates, estimate_cate
from pycausal.targets.curves.dose import DoseEstimates, estimate_dose_response
from pycausal.targets.l1.analysis import DistanceEstimates, estimate_distances
from pycausal.targets.l1.sites import complete_sites
from pycausal.targets.mean.analysis import MeanEstimates, estimate_means
from pycausal.targets.quantile.analysis import QuantileEstimates, estimate_quantiles

Estimates = TypeVar("Estimates")


@dataclass(frozen=True)
class Target(Generic[Estimates]):
    """What is estimated. `required` says, for each option that must be given, what it is."""

    name: str  # the second half of a method's name
    title: str
    treatment: str
    options: Set[str]
    estimate: Callable[[Plan, pd.DataFrame, Adjustment, Settings], Estimates]
    result: Callable[[Estimates, Call], Result]
    required: Mapping[str, str] = field(default_factory=dict)
    is_distribution: bool = False
    expects_covariates: bool = True
    lacks: Set[str] = frozenset()  # of any adjustment's options


def _study(plan: Plan, frame: pd.DataFrame, settings: Settings) -> Study:
    return respondents(
        complete_sites(trimmed_study(plan, frame, settings.models, settings.estimand))
    )


def _means(plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings) -> MeanEstimates:
    study = _study(plan, frame, settings)
    return estimate_means(study, how, settings.estimand.scale, settings.inference)


def _l1(plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings) -> DistanceEstimates:
    study = _study(plan, frame, settings)
    return estimate_distances(study, how, settings.smoothing, settings.inference)


def _quantiles(
    plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings
) -> QuantileEstimates:
    study = _study(plan, frame, settings)
    return estimate_quantiles(study, how, settings.estimand.quantiles, settings.inference)


def _cate(plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings) -> CateEstimates:
    study = _study(plan, frame, settings)
    return estimate_cate(
        study, how, settings.estimand.scale, settings.smoothing, settings.inference
    )


def _dose(plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings) -> DoseEstimates:
    study = _study(plan, frame, settings)
    return estimate_dose_response(study, how, settings.smoothing, settings.inference)


def _change(
    plan: Plan, frame: pd.DataFrame, how: Adjustment, settings: Settings
) -> ChangeEstimates:
    watch = watch_of(how, settings)
    if plan.chosen is None:
        return estimate_changes(run_stream(plan, frame, watch), watch)
    inside = plan.chosen.inside
    found = estimate_changes(run_stream(replace(plan, chosen=None), frame[inside], watch), watch)
    sample = replace(found.account.sample, outside=int((~inside).sum()), subset=plan.chosen.text)
    return replace(found, account=replace(found.account, sample=sample))


def watch_of(adjustment: Adjustment, settings: Settings) -> Watch:
    return Watch(adjustment, settings.smoothing, settings.detector)


_ALWAYS = {"seed", "n_jobs", "progress", "missing", "subset"}
_DESIGN = {"sampling_weights", "cluster", "strata", "fpc"}
_SAMPLING = _DESIGN | {"level", "small_sample", "bootstrap", "n_boot"}
_ARMS = {"reference", "estimand", "focal"}
_KERNEL = {"bandwidth", "kernel", "order"}

MEAN = Target(
    name="mean",
    title="mean effect",
    treatment="arms",
    options=_SAMPLING | _ARMS | {"scale"},
    estimate=_means,
    result=mean_result,
)
L1 = Target(
    name="l1",
    title="L1 distance between distributions",
    treatment="arms",
    options=_SAMPLING
    | _KERNEL
    | _ARMS
    | {"grid", "bounds", "interval", "site", "atoms", "transform"},
    estimate=_l1,
    result=l1_result,
    is_distribution=True,
)
QUANTILE = Target(
    name="quantile",
    title="quantile effects",
    treatment="arms",
    options=_SAMPLING | _ARMS | {"quantiles"},
    estimate=_quantiles,
    result=quantile_result,
)
CATE = Target(
    name="cate",
    title="effect by covariate",
    treatment="arms",
    options=_SAMPLING | _KERNEL | _ARMS | {"scale", "degree", "grid", "by"},
    estimate=_cate,
    result=cate_result,
    required={"by": "the columns that the effect may vary with"},
)
DOSE = Target(
    name="dose",
    title="dose-response curve",
    treatment="dose",
    options=_SAMPLING | _KERNEL | {"degree", "grid", "bounds", "atoms"},
    estimate=_dose,
    result=dose_result,
    lacks={"trim"},
)
CHANGE = Target(
    name="changepoint",
    title="change in effect over time",
    treatment="two arms",
    options={
        "reference",
        "time",
        "baseline",
        "arl",
        "threshold",
        "unit",
        "cluster",
        "bandwidth",
        "kernel",
    },
    estimate=_change,
    result=change_result,
    required={
        "time": "the column of periods",
        "baseline": "how many first periods are free of change",
    },
    expects_covariates=False,
    lacks={"trim", "repeats"},
)


@dataclass(frozen=True)
class Method:
    """It takes its adjustment's options and its target's, with those that it `adds` or `lacks`."""

    adjustment: type[Adjustment]
    target: Target[Unchecked]
    adds: Set[str] = frozenset()
    lacks: Set[str] = frozenset()

    @property
    def name(self) -> str:
        return f"{self.adjustment.name}_{self.target.name}"

    @property
    def options(self) -> set[str]:
        offered = {*_ALWAYS, *self.adjustment.options, *self.target.options, *self.adds}
        return offered - {*self.lacks, *self.target.lacks}

    def read(self, keywords: Mapping[str, object], optional: str = "") -> Settings:
        """Raise a TypeError for an option that is unknown, of no use here, or missing."""
        for name in keywords:
            if name not in OPTIONS:
                hint = nearest(_OTHER_OPTIONS.get(name, name), OPTIONS)
                if name in _hints.OPTIONS:
                    hint = f" {_hints.OPTIONS[name]}"
                raise TypeError(f"There is no option {name!r}.{hint}")
            if name not in self.options:
                raise TypeError(
                    f"{self.name} does not take {name}=. It is an option of {self._takers(name)}."
                )
        for name, what in self.target.required.items():
            if keywords.get(name) is None and name != optional:
                raise TypeError(f"{self.name} needs {name}=, {what}.")
        return read_settings(keywords)

    def _takers(self, option: str) -> str:
        """A few methods that take the option: of the same target, if there are any."""
        takers = [method for method in _TABLE if option in method.options]
        alike = [method for method in takers if method.target is self.target]
        names = [method.name for method in alike or takers]
        if len(names) > 5:
            return f"{', '.join(names[:5])} and {len(names) - 5} more, which methods() lists"
        return ", ".join(names)

    def plan(
        self, formula: str, frame: pd.DataFrame, settings: Settings, context: Mapping[str, object]
    ) -> Plan:
        adjustment, target = self.adjustment, self.target
        adjusts = adjustment.uses_propensity or adjustment.uses_outcome_terms
        dose_method = f"{adjustment.name}_dose"
        needs = Needs(
            treatment_is_dose=target is DOSE,
            outcome_is_distribution=target.is_distribution,
            propensity_terms=adjustment.uses_propensity,
            outcome_terms=adjustment.uses_outcome_terms,
            expects_covariates=adjusts and target.expects_covariates,
            method_for_arms=f"{adjustment.name}_mean",
            method_for_dose=dose_method if dose_method in METHODS else "dr_dose",
        )
        request = Request(
            needs=needs,
            data=settings.data,
            models=settings.models,
            estimand=settings.estimand,
            bounds=settings.smoothing.bounds,
            small_sample=settings.inference.small_sample,
        )
        return make_plan(formula, frame, request, context)

    def adjust(self, settings: Settings) -> Adjustment:
        return self.adjustment(
            models=settings.models,
            weights=settings.weights,
            estimand=settings.estimand,
            bootstrap=settings.inference.bootstrap,
            small_sample=settings.inference.small_sample,
        )

    def call(self, formula: str, notes: Sequence[str]) -> Call:
        return Call(
            method=self.name, adjustment=self.adjustment.title, formula=formula, notes=notes
        )


_TABLE = [
    Method(Randomised, MEAN, lacks={"estimand", "focal"}),
    Method(OutcomeRegression, MEAN),
    Method(InverseProbability, MEAN),
    Method(CovariateBalancing, MEAN),
    Method(DoublyRobust, MEAN),
    Method(Randomised, L1, lacks={"estimand", "focal"}),
    Method(InverseProbability, L1),
    Method(CovariateBalancing, L1),
    Method(DoublyRobust, L1),
    Method(Randomised, QUANTILE, lacks={"estimand", "focal"}),
    Method(OutcomeRegression, QUANTILE),
    Method(InverseProbability, QUANTILE),
    Method(CovariateBalancing, QUANTILE),
    Method(DoublyRobust, QUANTILE),
    Method(OutcomeRegression, CATE),
    Method(InverseProbability, CATE),
    Method(DoublyRobust, CATE),
    Method(OutcomeRegression, DOSE, lacks=_KERNEL | {"degree", "outcome_predictions"}),
    Method(InverseProbability, DOSE),
    Method(CovariateBalancing, DOSE, adds={"balance_bandwidth"}),
    Method(DoublyRobust, DOSE, lacks={"outcome_predictions"}),
    Method(OutcomeRegression, CHANGE, adds={"window"}, lacks=OUTCOME_OPTIONS),
    Method(InverseProbability, CHANGE, adds={"window"}, lacks={"folds"}),
    Method(DoublyRobust, CHANGE),
]
METHODS = {method.name: method for method in _TABLE}

# What users of other programs may type, for the hints in errors.
_OTHER_NAMES = {
    **dict.fromkeys(("aipw", "aiptw", "dml", "tmle", "dr", "ipwra", "ate"), "dr_mean"),
    **dict.fromkeys(("cbps", "ebal", "entropy", "cb"), "cb_mean"),
    **dict.fromkeys(("gcomp", "g-computation", "gformula", "ra", "or", "ols", "lm"), "or_mean"),
    **dict.fromkeys(("ipw", "iptw", "ps", "glm"), "ipw_mean"),
    **dict.fromkeys(("rct", "ttest", "t.test"), "rct_mean"),
    **dict.fromkeys(("qte", "rq", "poparms", "quantreg"), "dr_quantile"),
    "gps": "ipw_dose",
    "adrf": "cb_dose",
    "drlearner": "dr_cate",
    "cusum": "dr_changepoint",
    **{method.target.name: method.name for method in _TABLE if method.adjustment is DoublyRobust},
}
_OTHER_OPTIONS = {
    "sample_weight": "sampling_weights",
    "random_state": "seed",
    "alpha": "level",
    "conf_level": "level",
    "probs": "quantiles",
    "tau": "quantiles",
    "bw": "bandwidth",
}


def find_method(name: object) -> Method:
    if isinstance(name, str) and name in METHODS:
        return METHODS[name]
    hint = nearest(_OTHER_NAMES.get(str(name).casefold(), name), METHODS)
    if str(name) in _hints.METHODS:
        hint = f" {_hints.METHODS[str(name)]}"
    raise PycausalError(f"There is no method {name!r}.{hint} pycausal.methods() lists them all.")


def methods() -> pd.DataFrame:
    """List the methods, each with its adjustment, target, kind of treatment and options.

    Examples
    --------
    >>> methods().set_index("method").loc["dr_l1", "adjustment"]
    'doubly robust'
    """
    return pd.DataFrame(
        {
            "method": method.name,
            "adjustment": method.adjustment.title,
            "target": method.target.title,
            "treatment": method.target.treatment,
            "options": tuple(name for name in OPTIONS if name in method.options),
        }
        for method in _TABLE
    )
