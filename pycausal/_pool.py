"""`pool`: one result from fits to multiply imputed data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from pycausal._errors import PycausalError, raise_notes
from pycausal.report.record import Record
from pycausal.results.base import Result
from pycausal.results.curves import CurveResult
from pycausal.results.mean import MeanResult
from pycausal.results.pooled import PooledResult, pooled_table
from pycausal.results.quantile import QuantileResult

_KEPT_FACTS = ("Coding", "Estimand", "Assumes")


def _models(record: Record) -> list[object]:
    """Each one's kind and variables. A dose's follows its shape, which imputations may change."""
    sources = {} if record.cohort is None else record.cohort.variables.sources
    found: list[object] = []
    for model in record.models or ():
        terms = (term for fit in model.fits for term in fit.terms)
        found += [model.kind, {name for term in terms for name in sources.get(term, ())}]
    return found if record.arms else []


def _words(record: Record, label: str) -> str:
    """A line of the summary, up to its details and without its numbers."""
    return re.sub(r"[\d,.]|;.*", "", dict(record.facts).get(label, ""))


# What the fits of one analysis have in common.
_SHARED: dict[str, Callable[[Record], object]] = {
    "method": lambda record: record.method,
    "formula": lambda record: "".join(record.formula.split()),
    "arms": lambda record: record.arms,
    "level": lambda record: record.level,
    "estimand": lambda record: dict(record.facts)["Estimand"],
    "subset": lambda record: (record.sample.subset, record.sample.trim),
    "number of rows": lambda record: (
        record.sample.size + record.sample.trimmed + record.sample.outside
    ),
    "working models": _models,
    "balancing": lambda record: _words(record, "Balance"),
    "sampling design or errors": lambda record: _words(record, "Inference"),
}


def pool(*results: Result | Sequence[Result]) -> PooledResult:
    """Combine fits of one model to several imputations of one data set, by Rubin's rules.

    Parameters
    ----------
    *results : Result
        Two or more fits of means, quantiles or curves, or one list of them. Curves are pooled on
        the first one's grid.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> data = datasets.load("nhefs")
    >>> known = data["wt82_71"].dropna()
    >>> draws = [known.sample(len(data), replace=True, random_state=k) for k in range(5)]
    >>> filled = [data.fillna({"wt82_71": each.set_axis(data.index)}) for each in draws]
    >>> pool([fit("wt82_71 ~ qsmk", each, method="rct_mean") for each in filled]).nobs
    1629
    """
    fits = _checked(results)
    first, count = fits[0]._record, len(fits)
    notes = _notes(fits)
    how = f"{count} imputations, by Rubin's rules, with Barnard and Rubin's degrees of freedom"
    record = replace(
        first,
        facts=(("Pooled", how), *(fact for fact in first.facts if fact[0] in _KEPT_FACTS)),
        notes=tuple(notes),
        diagnostics=None,
        cohort=None,
        models=None,
    )
    table = pooled_table(fits, first.level)
    if all(each.tidy().equals(fits[0].tidy()) for each in fits[1:]):
        note = "The fits are all the same, so nothing in this model was imputed. Check the data."
        record = replace(record, notes=(*record.notes, note))
        raise_notes([note])
    return PooledResult(record, table, fits)


def _checked(results: Sequence[object]) -> tuple[Result, ...]:
    if len(results) == 1 and isinstance(results[0], Sequence):
        results = results[0]
    fits = tuple(each for each in results if isinstance(each, Result))
    if len(fits) < max(len(results), 2):
        raise PycausalError("pool takes two or more results of fit, one for each imputation.")
    for place, each in enumerate(fits, start=1):
        if not isinstance(each, MeanResult | QuantileResult | CurveResult):
            raise PycausalError(
                "Rubin's rules need estimates that are nearly normal, so pool takes fits of "
                f"means, quantiles and curves, and fit {place} is none of those. For a distance, "
                'use missing="weight".'
            )
        for what, value_of in _SHARED.items():
            if value_of(each._record) != value_of(fits[0]._record):
                raise PycausalError(
                    f"Fits 1 and {place} differ in their {what}, so they are not one analysis of "
                    "several imputations. To set different fits side by side, use compare."
                )
    return fits


def _notes(fits: Sequence[Result]) -> list[str]:
    """The fits have much the same warnings, so those of the one with most stand for them all."""
    warned = sum(bool(each.notes) for each in fits)
    notes = max((each.notes for each in fits), key=len)
    return [f"In {warned} of {len(fits)} fits. One says: {note}" for note in notes]
