"""Keep the rows that have gaps: fill a covariate's and flag them, and mark the missing outcomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal._errors import DataError, warn
from pycausal._types import Fact, Floats, Mask
from pycausal.reading.columns import Columns, gaps_in, is_categorical
from pycausal.study.filling import gaps_left
from pycausal.study.formula import Terms
from pycausal.study.plan import Plan
from pycausal.study.sample import Sample

# Fewer gaps than this can all miss an arm by chance. A flag would then only make that arm's model
# extrapolate. With more, the lack of overlap is real, and is reported as any other is.
_FEW_GAPS = 10
_MANY_DROPPED = 0.1


@dataclass(frozen=True)
class Filled(Fact):
    """How many gaps each covariate had, and those that had too few for a flag."""

    counts: Mapping[str, int]
    unflagged: tuple[str, ...]


def fillable_columns(plan: Plan) -> list[str]:
    """The covariates, less those that also define the outcome, the arms or an option's value."""
    roles = (*plan.formula.outcomes, plan.formula.treatment, *plan.by_expressions.values())
    barred = {*plan.values, *plan.identifiers, *(name for part in roles for name in part.columns)}
    return [name for name in plan.covariate_columns if name not in barred]


def weighted_columns(plan: Plan) -> list[str]:
    """The columns whose gaps are gaps in the outcome alone."""
    others = {*plan.values, *plan.identifiers, *plan.formula.treatment.columns}
    others.update(plan.covariate_columns)
    return [name for part in plan.formula.outcomes for name in part.columns if name not in others]


def tolerated_columns(plan: Plan) -> list[str]:
    """The columns in which a gap does not cost its row."""
    mode = plan.request.data.missing
    if mode == "indicator":
        return fillable_columns(plan)
    if mode == "weight":
        return fillable_columns(plan) + weighted_columns(plan)
    return []


def observed_outcomes(plan: Plan, columns: Columns) -> Mask | None:
    """The rows that have an outcome, unless they all do."""
    if plan.request.data.missing != "weight":
        return None
    left = gaps_left(plan, columns)
    gaps = [left.get(name, gaps_in(columns[name])) for name in weighted_columns(plan)]
    if not np.any(gaps):
        return None
    observed = ~np.any(gaps, axis=0)
    if not observed.any():
        raise DataError(f"{plan.formula.outcomes[0].text!r} is missing in every row.")
    return observed


def fill_covariates(
    plan: Plan, columns: Columns, arm: Floats | None
) -> tuple[Plan, Columns, Filled | None]:
    """Each model that uses a covariate with gaps gets its flag as one more term."""
    left = gaps_left(plan, columns)
    names = [
        name for name in fillable_columns(plan) if left.get(name, gaps_in(columns[name])).any()
    ]
    if not names:
        return plan, columns, None
    columns, counts = dict(columns), {}
    flag_of: dict[str, str] = {}
    for name in names:
        gaps = columns[name].isna() & left.get(name, True)
        counts[name] = int(gaps.sum())
        columns[name] = columns[name].mask(gaps, _typical(columns[name]))
        if not _are_too_few(gaps.to_numpy(), arm):
            flag_of[name] = _add_flag(name, gaps, columns, list(flag_of.values()))

    def flagged(terms: Terms) -> Terms:
        return terms.plus([flag_of[name] for name in terms.columns if name in flag_of])

    filled = Filled(counts, unflagged=tuple(name for name in names if name not in flag_of))
    return with_each_model(plan, flagged), columns, filled


def _typical(column: pd.Series) -> object:
    """A value that occurs, so that every function of the column is defined there."""
    known = column.dropna()
    if known.empty:
        raise DataError(f"{column.name!r} is missing in every row. Leave it out of the formula.")
    if is_categorical(column):
        return known.mode().iloc[0]
    return known.quantile(0.5, interpolation="lower") if known.dtype.kind == "f" else known.min()


def _are_too_few(gaps: Mask, arm: Floats | None) -> bool:
    """A dose has no `arm`, and so few gaps never span its range."""
    if gaps.sum() >= _FEW_GAPS:
        return False
    if arm is None:
        return True
    return bool(len(np.unique(arm[gaps])) <= arm.max())


def _add_flag(name: str, gaps: pd.Series, columns: Columns, earlier: list[str]) -> str:
    """The flag's name. Columns that are missing together share one."""
    for flag in earlier:
        if columns[flag].equals(gaps):
            return flag
    flag = f"{name} missing"
    while flag in columns:
        flag += "_"
    columns[flag] = gaps.rename(flag)
    return flag


def with_each_model(plan: Plan, changed: Callable[[Terms], Terms]) -> Plan:
    outcome = plan.outcome
    if isinstance(outcome, Mapping):
        outcome = {arm: changed(terms) for arm, terms in outcome.items()}
    elif outcome is not None:
        outcome = changed(outcome)
    propensity = None if plan.propensity is None else changed(plan.propensity)
    return replace(
        plan, covariates=changed(plan.covariates), propensity=propensity, outcome=outcome
    )


def warn_of_dropped_rows(sample: Sample, plan: Plan) -> None:
    dropped, rows = len(sample.dropped), len(sample.dropped) + sample.size
    if dropped <= _MANY_DROPPED * rows:
        return
    counts = sorted(sample.missing.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} in {count:,}" for name, count in counts[:5])
    remedies = []
    if plan.request.data.time is None:
        if sample.missing.keys() & set(fillable_columns(plan)):
            remedies.append('missing="indicator" keeps the rows that lack only a covariate.')
        if sample.missing.keys() & set(weighted_columns(plan)):
            remedies.append('missing="weight" weights for the missing outcomes.')
    remedy = " ".join(remedies) or (
        "Fill the gaps if you can. If the complete rows are the ones to study, say so with subset=."
    )
    warn(
        f"{dropped:,} of {rows:,} rows ({dropped / rows:.0%}) were dropped for missing values: "
        f"{listed}. The effect is that among the complete rows, and is biased if the gaps depend "
        f"on the outcome. {remedy}"
    )
