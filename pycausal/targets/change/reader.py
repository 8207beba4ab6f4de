"""Turn frames into periods, with the codings and working models of the baseline."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import DataError, FormulaError, some
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.reading.columns import (
    Columns,
    clean,
    find_label,
    is_categorical,
    levels_of,
    numbers_of,
    raw_column,
)
from pycausal.study import encoding, roles
from pycausal.study.build import Plan
from pycausal.study.formula import Terms
from pycausal.study.sample import Sample, complete_rows
from pycausal.study.study import Arms
from pycausal.targets.change.detector import Period
from pycausal.targets.change.predictors import Predictor


def read_times(frame: pd.DataFrame, name: str) -> pd.Series:
    """The time column as numbers, dates or an ordered categorical."""
    column = clean(raw_column(frame, name))
    if not is_categorical(column) or column.cat.ordered:
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise DataError(f"The time {name!r} holds an infinity. Correct those rows.")
        return column
    values = clean(column.astype(object))
    if not is_categorical(values):
        return values
    try:
        return pd.to_datetime(values.astype(object), format="ISO8601")
    except ValueError:
        raise DataError(
            f"The periods in {name!r} ({some(values.cat.categories)}) have no clear order. Give "
            "numbers, dates (such as 2026-01-31) or an ordered categorical."
        ) from None


def check_follows(times: pd.Series, first: Any, last: Any) -> None:
    try:
        order = times.cat.categories.tolist().index if is_categorical(times) else lambda t: t
        later = order(first) > order(last)
    except (TypeError, ValueError):
        raise DataError(
            f"The period {first!r} cannot be put in order after {last!r}. Give {times.name!r} the "
            "same type, or the same categories, as in the baseline."
        ) from None
    if not later:
        raise DataError(
            f"The period {first} is not after the last one seen, {last}. Each period is taken "
            "once, whole and in order. The monitor is unchanged."
        )


def model_terms(plan: Plan, arms: Arms) -> dict[str, Terms]:
    """The terms of each role: "covariates", "propensity", and "outcome0" and "outcome1" by arm."""
    outcome = plan.outcome or plan.covariates
    by_arm = roles.by_arm(outcome, arms, "outcome_formula") if isinstance(outcome, Mapping) else {}
    return {
        "covariates": plan.covariates,
        "propensity": plan.propensity or plan.covariates,
        **{f"outcome{arm}": by_arm.get(arm, outcome) for arm in (0, 1)},
    }


def build_encoders(plan: Plan, arms: Arms, columns: Columns, n: int) -> dict[str, encoding.Encoder]:
    built: dict[int, encoding.Encoder] = {}
    terms = model_terms(plan, arms)
    for part in terms.values():
        if id(part) not in built:
            pooled = (arms.name, arms.labels) if arms.name in part.columns else ()
            built[id(part)] = encoding.build(part, columns, n, *pooled)[1]
    return {role: built[id(part)] for role, part in terms.items()}


@dataclass(frozen=True)
class Reader:
    """`kept` names the columns of each role's encoding that its model uses."""

    plan: Plan
    options: Options
    arms: Arms
    outcome_levels: tuple[Any, ...]
    labelled: tuple[str, ...]
    encoders: Mapping[str, encoding.Encoder]
    kept: Mapping[str, tuple[str, ...]]
    predictors: Mapping[str, Predictor]
    clip: float

    def columns(self, frame: pd.DataFrame, times: pd.Series) -> tuple[Columns, Sample]:
        frame = frame.assign(**{str(times.name): times.array})
        names = [
            name for name in (*self.plan.columns, str(times.name)) if name not in self.labelled
        ]
        return complete_rows(frame, names, self.options.missing, self.labelled, allow_none=True)

    def design(self, role: str, columns: Columns) -> Floats:
        encoder = self.encoders[role]
        return encoder.encode(columns)[:, [encoder.names.index(name) for name in self.kept[role]]]

    def _coded(self, terms: Terms, columns: Columns, labels: tuple[Any, ...], what: str) -> Floats:
        column = encoding.evaluate(terms, columns)
        if not labels:
            return numbers_of(column, what)
        codes, found = levels_of(column)
        return np.array([find_label(label, labels, f"{what}'s value") for label in found], float)[
            codes
        ]

    def arrays(self, columns: Columns) -> dict[str, Floats]:
        """Everything about the rows that needs no working model."""
        formula, options = self.plan.formula, self.options
        arm = self._coded(formula.treatment, columns, self.arms.labels, "The treatment")
        arrays = {
            "arm": arm,
            "y": self._coded(formula.outcomes[0], columns, self.outcome_levels, "The outcome"),
        }
        designs: dict[Any, Floats] = {}
        for role in ("covariates", *self.predictors):
            key = (id(self.encoders[role]), self.kept[role])
            arrays[role] = designs[key] = (
                designs[key] if key in designs else self.design(role, columns)
            )
        if options.propensity is not None:
            arrays["chance"] = roles.known_propensity(
                options.propensity, columns, self.arms, len(arm)
            )[:, 1]
        if options.outcome_predictions is not None:
            known = roles.known_predictions(options.outcome_predictions, columns, self.arms)
            arrays["fitted"] = np.where(arm, known[:, 1], known[:, 0])
        return arrays

    def check_row_wise(self, columns: Columns) -> None:
        """Refuse a term such as I(x - x.mean()), whose meaning changes with each period."""
        whole, half = self.arrays(columns), len(next(iter(columns.values()))) // 2
        part = self.arrays({name: column.iloc[:half] for name, column in columns.items()})
        if not all(np.allclose(part[key], whole[key][:half], rtol=1e-9, atol=0) for key in whole):
            raise FormulaError(
                "A term of the formula depends on other rows, so it would change from period to "
                "period. Among covariates use center() or scale(), which keep the baseline's scale."
            )

    def period(self, arrays: Mapping[str, Floats], rows: Ints) -> tuple[Period, Ints]:
        """One period, and its rows in the order used, which does not depend on the frame's."""
        if not len(rows):
            nothing = np.empty(0)
            return Period(np.empty((0, len(self.kept["covariates"]))), *[nothing] * 4), rows
        rows = rows[
            np.lexsort(
                (
                    arrays["arm"][rows] != self.arms.reference,
                    arrays["y"][rows],
                    *arrays["covariates"][rows].T,
                )
            )
        ]
        own = {key: np.ascontiguousarray(values[rows]) for key, values in arrays.items()}
        if "chance" not in own:
            model = self.predictors.get("propensity")
            own["chance"] = model(own["propensity"]) if model else np.full(len(rows), 0.5)
        if "fitted" not in own:
            own["fitted"] = np.zeros(len(rows))
            for arm in (0, 1):
                role, members = f"outcome{arm}", own["arm"] == arm
                if role in self.predictors and members.any():
                    own["fitted"][members] = self.predictors[role](own[role][members])
        floor = max(self.clip, 1e-12)
        treated, chance = own["arm"], np.clip(own["chance"], floor, 1 - floor)
        if self.arms.reference == 1:
            treated, chance = 1 - treated, 1 - chance
        return Period(own["covariates"], treated, own["y"], chance, own["fitted"]), rows


def rows_by_period(times: pd.Series, labels: list[Any]) -> list[Ints]:
    """The rows of each listed period, which may be none."""
    codes, found = levels_of(times)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    by_label = dict(zip(found, groups, strict=False))
    return [by_label.get(label, np.empty(0, dtype=np.intp)) for label in labels]
