"""Levels of a factor, or of a two-valued term, in which an arm has no rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pycausal._errors import OverlapError, some, warn
from pycausal._types import Ints, Mask
from pycausal.reading.columns import Columns, is_categorical, levels_of
from pycausal.study.overlap.scope import MANY, NEARLY_ALL, Scope, log_chance_of_none
from pycausal.study.overlap.terms import ROWS_SEARCHED, designs_of, draw_rows, terms_of
from pycausal.study.plan import Plan
from pycausal.study.study import Factor, Study

# A rare arm misses a level this seldom if about seven of its rows were to be expected there.
# Likelier absences are common in sparse data, and never stop a fit.
_LOG_UNLIKELY = np.log(1e-3)


@dataclass(frozen=True)
class _Absence:
    """The levels that hold rows of the target, and none of one arm."""

    factor: Factor
    arm: int
    levels: Ints
    share: float  # of the target population
    unlikely_share: float  # the part of it in levels that the arm would hardly miss by chance

    @property
    def rows(self) -> Mask:
        return np.isin(self.factor.codes, self.levels)

    def describe(self, study: Study) -> str:
        labels = some(self.factor.labels[level] for level in self.levels)
        return f"No row with {study.arms.describe(self.arm)} has {self.factor.name} = {labels}"


def check_levels(scope: Scope, plan: Plan, columns: Columns) -> None:
    """Stop if much of the target is in levels that an arm lacks, and otherwise warn of them."""
    if scope.population.is_overlap:
        return  # it gives such levels no weight
    study = scope.study
    named = np.zeros((len(study.arms), study.n), dtype=bool)
    for factor in _factors(plan, columns):
        absences = _absences(scope, factor)
        _refuse_if_many(scope, absences)
        for absence in absences:
            _warn_of(study, absence)
            named[absence.arm] |= absence.rows

    for term in _two_valued_terms(study):
        # A factor's own indicators are among these terms, and need no second mention.
        absences = [each for each in _absences(scope, term) if not named[each.arm, each.rows].all()]
        _refuse_if_many(scope, absences)
        for absence in absences:
            if absence.share >= MANY or absence.unlikely_share > 0:
                _warn_of(study, absence)


def _factors(plan: Plan, columns: Columns) -> Iterator[Factor]:
    formula = plan.formula
    responses = (*formula.outcomes, formula.treatment)
    names: dict[str, None] = {}
    for terms in plan.parts:
        if any(terms is response for response in responses):
            continue
        for name in terms.columns:
            if name in terms.factors or is_categorical(columns[name]):
                names[name] = None
    for name in names:
        if not (formula.treatment.is_plain and name in formula.treatment.columns):
            codes, labels = levels_of(columns[name])
            yield Factor(name, codes, tuple(labels))


def _two_valued_terms(study: Study) -> Iterator[Factor]:
    """Those that an arm may lack a value of. A few rows clear most terms, without a full pass."""
    few = draw_rows(study.n, ROWS_SEARCHED)
    arm_of_few, arms = study.treatment[few], len(study.arms)
    for name, column in terms_of(study).items():
        seen = column[few]
        is_high = seen == seen.max()
        if not (is_high | (seen == seen.min())).all():
            continue
        if np.bincount(2 * arm_of_few + is_high, minlength=2 * arms).all():
            continue
        column = np.asarray(column)
        low, high = column.min(), column.max()
        is_high = column == high
        if (is_high | (column == low)).all():
            yield Factor(name, is_high.astype(np.intp), (_label(low), _label(high)))


def _label(value: float) -> float:
    if value.is_integer():
        return int(value)
    return value


def _absences(scope: Scope, factor: Factor) -> list[_Absence]:
    study, levels = scope.study, len(factor.labels)
    counts = study.count_arms_within(factor.codes, levels)
    if counts.all():
        return []
    target = np.bincount(factor.codes, study.weight * scope.in_target[study.treatment], levels)
    shares = target / target.sum()
    absences = []
    for arm, arm_size in enumerate(scope.arm_sizes):
        absent = np.flatnonzero((counts[:, arm] == 0) & (shares > 0))
        if len(absent):
            sizes = counts[absent].sum(axis=1)
            log_chance = log_chance_of_none(sizes, arm_size, study.n, scope.assignments)
            absences.append(
                _Absence(
                    factor=factor,
                    arm=arm,
                    levels=absent,
                    share=shares[absent].sum(),
                    unlikely_share=shares[absent[log_chance < _LOG_UNLIKELY]].sum(),
                )
            )
    return absences


def _refuse_if_many(scope: Scope, absences: list[_Absence]) -> None:
    """`absences` are those of one factor."""
    if not absences or not scope.may_refuse:
        return
    study, population = scope.study, scope.population
    worst = max(absences, key=lambda absence: (absence.unlikely_share, absence.share))
    lacks_an_arm = np.any([absence.rows for absence in absences], axis=0)
    target = study.weight * scope.in_target[study.treatment]
    decides_the_arm = target @ lacks_an_arm >= NEARLY_ALL * target.sum()
    if not (decides_the_arm or worst.unlikely_share >= MANY):
        return
    if not _is_modelled_apart(study, worst.rows):
        return
    name = worst.factor.name
    if decides_the_arm:
        raise OverlapError(
            f"{worst.describe(study)}, and next to none of the {population.estimand}'s population "
            f"is in a level with every arm. So the effect of {study.arms.name!r} cannot be told "
            f"from that of {name!r}. Remove it from the covariates, unless it is a confounder."
        )
    lacking = [each.arm for each in absences if each is worst or each.unlikely_share >= MANY]
    raise OverlapError(
        f"{worst.describe(study)}, which is {worst.share:.0%} of the {population.estimand}'s "
        "population. The data say nothing of the effect there, and a guess could reverse the "
        f"sign. Keep the other levels of {name!r} with subset=, or use "
        f"{scope.other_estimand(lacking)}."
    )


def _is_modelled_apart(study: Study, rows: Mask) -> bool:
    """Do the terms span these rows' indicator? They do not if the formula merges the levels."""
    count = np.count_nonzero(rows)
    for design in designs_of(study):
        projection = rows.astype(float) @ design.matrix
        if np.isclose(projection @ projection / study.n, count):
            return True
    return False


def _warn_of(study: Study, absence: _Absence) -> None:
    found = absence.describe(study)
    if absence.share >= MANY:
        found += f" ({absence.share:.0%} of the target population)"
    warn(f"{found}, so the effect there is an extrapolation. Merge levels, or drop those rows.")
