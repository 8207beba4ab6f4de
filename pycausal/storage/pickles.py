"""Everything that results pickled by earlier releases need, and nothing else knows of.

A pickle names each class by the module that held it, and holds its fields by name. `install` makes
old names lead to the present classes, and has each class whose fields changed upgrade an old state
as it is loaded. A field that was only added needs nothing here if it has a plain default.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import TypeAlias

import pandas as pd

from pycausal._methods import METHODS
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Unchecked
from pycausal.balancing.dose_local import LocalBalance
from pycausal.inference.design import SamplingDesign
from pycausal.models.dose_families import Beta, Normal
from pycausal.models.leaves import Leaves
from pycausal.models.probabilities import Probabilities
from pycausal.report.record import Record
from pycausal.report.sensitivity import Limits, SensitivityReport
from pycausal.results.change import ChangeResult
from pycausal.results.curves import CateResult, DoseResult
from pycausal.results.l1 import L1Result
from pycausal.results.mean import MeanResult
from pycausal.study.sample import Sample
from pycausal.targets.curves.curve import SmoothedCurve
from pycausal.targets.curves.curves import CurveErrors, Curves
from pycausal.targets.curves.dose_curves import RegressionCurve, UnnormalisedCurve
from pycausal.targets.distribution.arms import ArmModel, Fitted
from pycausal.targets.distribution.conditional import Conditional, Outcomes
from pycausal.targets.l1.axis import Axis
from pycausal.targets.l1.kept import KeptFit
from pycausal.targets.mean.comparison import Comparison

# An object's fields. An upgrade changes them in place, and leaves a present state as it is.
State: TypeAlias = dict[str, Unchecked]


class _FirstOptions:
    """In 0.1.0, one record held every option. An L1 result kept it."""


class _FirstCurves(Curves):
    """0.1.0 centred intervals on the bias-corrected curve. Predictions must match its tables."""

    @property
    def is_centred(self) -> bool:
        return not self.bias_corrected

    def columns(
        self,
        estimate: Floats,
        centre: Floats,
        std_error: Floats,
        df: Floats | float,
        lean: Floats | None = None,
    ) -> dict[str, Floats]:
        return super().columns(centre, centre, std_error, df) | {"estimate": estimate}

    def banded(
        self, estimate: Floats, centre: Floats, errors: CurveErrors, draws: Floats
    ) -> pd.DataFrame:
        return super().banded(centre, centre, errors, draws).assign(estimate=estimate)


_MOVED: dict[str, type] = {
    "pycausal._options.Options": _FirstOptions,
    "pycausal.models.dose_density.Beta": Beta,
    "pycausal.models.dose_density.Normal": Normal,
    "pycausal.models.learners._Leaves": Leaves,
    "pycausal.models.regression.Probabilities": Probabilities,
    "pycausal.study.columns.Sample": Sample,
    "pycausal.targets.change.result.ChangeResult": ChangeResult,
    "pycausal.targets.curves.dose._CentredTerms": LocalBalance,
    "pycausal.targets.curves.dose._Regression": RegressionCurve,
    "pycausal.targets.curves.dose._Unnormalised": UnnormalisedCurve,
    "pycausal.targets.curves.inference.Curves": _FirstCurves,
    "pycausal.targets.curves.result.CateResult": CateResult,
    "pycausal.targets.curves.result.DoseResult": DoseResult,
    "pycausal.targets.l1.model.ArmModel": ArmModel,
    "pycausal.targets.l1.model.Fitted": Fitted,
    "pycausal.targets.l1.result.L1Result": L1Result,
    "pycausal.targets.l1.sensitivity.Sensitivity": KeptFit,
    "pycausal.targets.l1.space.Axis": Axis,
    "pycausal.targets.mean.MeanResult": MeanResult,
    "pycausal.targets.mean._Comparer": Comparison,
    "pycausal.targets.result.Record": Record,
}


def _renamed(old: str, new: str) -> Callable[[State], None]:
    def upgrade(state: State) -> None:
        if old in state:
            state[new] = state.pop(old)

    return upgrade


def _taken(state: State, *names: str) -> State:
    return {name: state.pop(name) for name in names}


def _record(state: State) -> None:
    """0.1.0 kept the adjustment's short name, and told a trial's weights by it."""
    method = METHODS.get(state["method"])
    if method is None or state["adjustment"] != method.adjustment.name:
        return
    state["adjustment"] = method.adjustment.title
    if state["diagnostics"] is not None and not method.adjustment.uses_propensity:
        state["diagnostics"] = replace(state["diagnostics"], adjusts=False)


def _arm_model(state: State) -> None:
    if "location" in state:
        parts = _taken(state, "smoother", "chances", "location", "residual_share")
        state["conditional"] = Conditional(**parts)


def _curves(state: State) -> None:
    if "cluster" in state:
        state["sampling"] = SamplingDesign(len(state["domain"].rows), state.pop("cluster"))


def _fitted(state: State) -> None:
    if "cluster" in state:
        state["sampling"] = SamplingDesign(len(state["share"]), state.pop("cluster"))
    if "category" in state:
        state["outcomes"] = Outcomes(**_taken(state, "category", "smooth", "values"))


def _kept_fit(state: State) -> None:
    if "options" not in state:
        return
    options = state.pop("options")
    state["n_jobs"], state["progress"] = options.n_jobs, options.progress
    state["inference"] = InferenceOptions(
        entropy=options.entropy,
        level=options.level,
        small_sample=False,
        bootstrap=options.bootstrap,
        n_boot=options.n_boot,
        interval=options.interval,
    )
    if not METHODS[f"{options.adjustment}_l1"].adjustment.uses_propensity:
        state["fits"] = [
            replace(fit, weighting=replace(fit.weighting, adjusts=False)) for fit in state["fits"]
        ]


def _sensitivity_report(state: State) -> None:
    """0.2.0 had only the one-sided limits to show."""
    one_sided = Limits(
        low="conf_low",
        high="conf_high",
        robustness="robustness_conf",
        heading="limits",
        noun="confidence limit",
        short_noun="limit",
        reached="is past {null:g} already",
        meaning="each one-sided, at {level}",
    )
    state.setdefault("limits", one_sided)


_UPGRADES: dict[type, Callable[[State], None]] = {
    Record: _record,
    MeanResult: _renamed("_comparer", "_comparison"),
    SmoothedCurve: _renamed("adjustment", "balance"),
    ArmModel: _arm_model,
    Fitted: _fitted,
    _FirstCurves: _curves,
    KeptFit: _kept_fit,
    SensitivityReport: _sensitivity_report,
}


def _set_state(instance: object, state: State) -> None:
    _UPGRADES[type(instance)](state)
    vars(instance).update(state)


def install() -> None:
    """Call this once every module is imported, so that no real one is taken for a lost one."""
    for path, moved in _MOVED.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, moved)
    for changed in _UPGRADES:
        changed.__setstate__ = _set_state  # type: ignore[attr-defined]
