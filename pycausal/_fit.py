"""`fit`: the one call."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from pycausal._errors import collect_notes, explained_by, raise_notes
from pycausal._methods import find_method
from pycausal._runtime import running
from pycausal._settings import Keywords
from pycausal.results.base import Result
from pycausal.results.change import ChangeResult
from pycausal.results.curves import CurveResult, DoseResult
from pycausal.results.l1 import L1Result
from pycausal.results.mean import MeanResult
from pycausal.results.quantile import QuantileResult
from pycausal.study.given_columns import columns_given_as_values, frame_with

_Mean = Literal["rct_mean", "or_mean", "ipw_mean", "cb_mean", "dr_mean"]
_L1 = Literal["rct_l1", "ipw_l1", "cb_l1", "dr_l1"]
_Quantile = Literal["rct_quantile", "or_quantile", "ipw_quantile", "cb_quantile", "dr_quantile"]
_Cate = Literal["or_cate", "ipw_cate", "dr_cate"]
_Dose = Literal["or_dose", "ipw_dose", "cb_dose", "dr_dose"]
_Change = Literal["or_changepoint", "ipw_changepoint", "dr_changepoint"]


@overload
def fit(formula: str, data: Any, *, method: _Mean, **options: Unpack[Keywords]) -> MeanResult: ...
@overload
def fit(formula: str, data: Any, *, method: _L1, **options: Unpack[Keywords]) -> L1Result: ...
@overload
def fit(
    formula: str, data: Any, *, method: _Quantile, **options: Unpack[Keywords]
) -> QuantileResult: ...
@overload
def fit(formula: str, data: Any, *, method: _Cate, **options: Unpack[Keywords]) -> CurveResult: ...
@overload
def fit(formula: str, data: Any, *, method: _Dose, **options: Unpack[Keywords]) -> DoseResult: ...
@overload
def fit(
    formula: str, data: Any, *, method: _Change, **options: Unpack[Keywords]
) -> ChangeResult: ...
@overload
def fit(formula: str, data: Any, *, method: str, **options: Unpack[Keywords]) -> Result: ...
def fit(formula: str, data: Any, *, method: str, **options: Unpack[Keywords]) -> Result:
    """Estimate a causal effect.

    Parameters
    ----------
    formula : str
        `"outcome ~ treatment | covariates"`. A formula runs Python, so it must not come from an
        untrusted source.
    data : DataFrame, dict of columns, or path
    method : str
        `<adjustment>_<target>`, such as `"dr_l1"`. `methods()` lists them, with their options.
    **options
        See the manual's page of options. One that the method cannot honour is a `TypeError`.

    Returns
    -------
    Result
        Print it for the report.

    Examples
    --------
    >>> from pycausal import datasets
    >>> result = fit("wt82_71 ~ qsmk | sex + age + wt71", datasets.load("nhefs"), method="dr_l1")
    >>> result.tidy()["term"].tolist()
    ['1 vs 0']
    """
    result = fit_with_names(formula, data, method, options, callers_names())
    raise_notes(result.notes)
    return result


def fit_with_names(
    formula: str,
    data: object,
    name: str,
    keywords: Mapping[str, object],
    context: Mapping[str, object],
) -> Result:
    """Fit without raising the notes. `context` holds the names that the formula may use."""
    method = find_method(name)
    keywords, own_columns = columns_given_as_values(keywords)
    settings = method.read(keywords)
    run = settings.run
    with running(run.n_jobs, run.progress), collect_notes() as notes, explained_by(notes):
        frame = frame_with(data, own_columns)
        plan = method.plan(formula, frame, settings, context)
        estimates = method.target.estimate(plan, frame, method.adjust(settings), settings)
    return method.target.result(estimates, method.call(formula, notes))


def callers_names() -> Mapping[str, object]:
    """The names in reach where the public function that calls this was itself called."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
