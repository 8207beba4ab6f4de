"""Assemble a study from a formula, a frame and the options that name columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, some, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.reading.columns import Columns, is_categorical, levels_of, numbers_of
from pycausal.study import cautions, encoding, roles
from pycausal.study.design import Design
from pycausal.study.dose_basis import default_basis, formula_basis
from pycausal.study.formula import Formula, Terms, parse_formula, parse_terms, quote, unwrap_factor
from pycausal.study.sample import complete_rows
from pycausal.study.study import Arms, Factor, Study

_MOST_VALUES_FOR_GROUPS = 5


@dataclass(frozen=True)
class Plan:
    """A parsed formula and options: which columns are used, and in which terms."""

    formula: Formula
    covariates: Terms
    propensity: Terms | None
    outcome: Terms | Mapping[Any, Terms] | None
    by: Mapping[str, bool]  # whether the user asked for groups
    values: tuple[str, ...]
    identifiers: tuple[str, ...]
    names: tuple[str, ...]  # of the frame, for which a dot stands

    @property
    def parts(self) -> list[Terms]:
        outcome = self.outcome.values() if isinstance(self.outcome, Mapping) else [self.outcome]
        sides = [*self.formula.outcomes, self.formula.treatment, self.covariates]
        return [part for part in (*sides, self.propensity, *outcome) if part is not None]

    @property
    def columns(self) -> list[str]:
        used = [name for part in self.parts for name in part.columns]
        return list(dict.fromkeys([*used, *self.values]))


def make_plan(text: str, frame: pd.DataFrame, options: Options, context: Mapping[str, Any]) -> Plan:
    names = dict.fromkeys(frame.columns)
    formula = parse_formula(text, names, context)
    if options.adjustment == "rct" and formula.covariates is not None:
        raise FormulaError(
            "The rct_* methods take no covariates. To adjust in a trial, use dr_mean or dr_l1 "
            "with the known chance of treatment, such as propensity=0.5."
        )
    known = [options.propensity, options.outcome_predictions, options.sampling_weights]
    flat = [v for item in known for v in (item.values() if isinstance(item, Mapping) else [item])]
    values = tuple(name for name in flat if isinstance(name, str))
    labels = (options.cluster, options.site, options.folds, options.unit)
    identifiers = tuple(name for name in labels if isinstance(name, str))
    outcomes = {name for part in formula.outcomes if part.is_plain for name in part.columns}
    outcomes = outcomes or {formula.outcomes[0].columns[0]}
    treatment = set(formula.treatment.columns if formula.treatment.is_plain else ())
    taken = {*values, *identifiers, options.time}
    taken |= {name for part in (*formula.outcomes, formula.treatment) for name in part.columns}
    rest = [name for name in names if name not in taken]

    def terms(source: str, role: str, may_treat: bool = False) -> Terms:
        parsed = parse_terms(source, names, context, rest)
        for name in parsed.columns:
            if name in outcomes or (name in treatment and not may_treat):
                what = "outcome" if name in outcomes else "treatment"
                raise FormulaError(f"{name!r} is the {what}, so it cannot be in {role}. Remove it.")
        return parsed

    listed = [options.by] if isinstance(options.by, str) else list(options.by or ())
    by = dict((name, False) if name in names else unwrap_factor(name) for name in listed)
    for name in by:
        if name not in names and "+" in name:
            raise FormulaError(f"by= takes a list: by={[k.strip() for k in name.split('+')]}.")
        terms(f"`{name}`", "by=")
    covariates = terms(formula.covariates or "", "the covariates")
    extra = [term for name in by for term in _by_terms(frame[name], by[name], covariates)]
    if extra:
        covariates = terms(" + ".join(filter(None, [formula.covariates, *extra])), "the covariates")
    outcome = options.outcome_formula
    if isinstance(outcome, Mapping):
        outcome = {arm: terms(part, "an arm's own formula") for arm, part in outcome.items()}
    elif outcome is not None:
        outcome = terms(outcome, "outcome_formula", may_treat=True)
    given = options.propensity_formula
    propensity = None if given is None else terms(given, "propensity_formula")
    models = [propensity] * (options.adjustment != "or") + [outcome] * (options.adjustment != "ipw")
    for name in by:
        if all(isinstance(model, Terms) and name not in model.columns for model in models):
            warn(
                f"No working model uses {name!r}, so the curve is biased if {name!r} affects the "
                "outcome directly. Add it to outcome_formula or propensity_formula."
            )
    return Plan(
        formula, covariates, propensity, outcome, by, (*values, *by), identifiers, tuple(names)
    )


def _by_terms(column: pd.Series, as_groups: bool, covariates: Terms) -> list[str]:
    """What the covariates lack of a `by` column. Each group needs a term of its own."""
    name = str(column.name)
    few = _has_few_values(column)
    if name not in covariates.columns:
        return [f"C({quote(name)})" if as_groups or few else quote(name)]
    if (as_groups or few) and column.dtype.kind in "iuf" and name not in covariates.factors:
        inner = sorted(column.dropna().unique().tolist())[1:-1]
        return [f"I({quote(name)} == {float(value)!r})" for value in inner]
    return []


def _has_few_values(column: pd.Series) -> bool:
    return all(part.nunique() <= _MOST_VALUES_FOR_GROUPS for part in (column.iloc[:1000], column))


def build_study(plan: Plan, frame: pd.DataFrame, options: Options, target: str) -> Study:
    """Build the study of a target: "mean", "l1", "cate", "dose" or "change"."""
    columns, sample = complete_rows(
        frame, plan.columns, options.missing, plan.identifiers, options.sampling_weights
    )
    n = len(sample.index)
    outcome, levels = _outcomes(plan.formula, columns, target)
    treated = encoding.evaluate(plan.formula.treatment, columns)
    if target == "dose":
        treatment, arms = roles.dose_of(treated, options), Arms(str(treated.name))
    else:
        treatment, arms = roles.arms_of(treated, options)
    weight = np.ones(n)
    if options.sampling_weights is not None:
        weight = numbers_of(columns[options.sampling_weights], "The sampling weight")

    covariates = _design(plan.covariates, columns, n)
    study = Study(
        sample=sample,
        outcome=outcome,
        outcome_names=tuple(p.columns[0] if p.is_plain else p.text for p in plan.formula.outcomes),
        outcome_levels=levels,
        treatment=treatment,
        arms=arms,
        weight=weight / weight.mean(),
        weight_scale=float(weight.mean()),
        covariates=covariates,
        propensity_design=_design(plan.propensity, columns, n) if plan.propensity else covariates,
    )
    study.check_arms()
    study = replace(study, **_named_columns(study, columns, options), **_by(plan, columns))
    study = replace(study, **_outcome_designs(plan, study, columns))
    cautions.warn_of_surprises(study, plan.covariates, columns, options, target)
    widest = max(design.white.shape[1] for design in (covariates, study.propensity_design))
    _limits.check(widest * len(arms), _limits.PARAMETERS, "Terms times arms", "Use fewer terms.")
    return study


def _design(terms: Terms, columns: Columns, n: int) -> Design:
    raw, encoder = encoding.build(terms, columns, n)
    if raw.shape[1] >= n:
        raise DataError(
            f"{terms.text!r:.80} has {raw.shape[1] + 1:,} terms with the intercept, and there are "
            f"only {n:,} usable rows. Use fewer terms."
        )
    return Design.of(raw, encoder.names)


def _outcomes(formula: Formula, columns: Columns, target: str) -> tuple[Floats, tuple[Any, ...]]:
    count = len(formula.outcomes)
    if count > 1 and target != "l1":
        raise FormulaError(
            "A vector outcome needs an L1 method, such as dr_l1. Otherwise fit one outcome at a "
            "time, or write I(y1 + y2) for a sum."
        )
    _limits.check(count, _limits.OUTCOME_DIMENSIONS, "Outcomes", "Compare fewer at a time.")
    parts = [
        roles.outcome_of(encoding.evaluate(part, columns), discrete=target == "l1")
        for part in formula.outcomes
    ]
    if count > 1:
        discrete = [
            p.text
            for p, (y, labels) in zip(formula.outcomes, parts, strict=True)
            if labels or np.isin(y, (y.min(), y.max())).all()
        ]
        if discrete:
            raise DataError(
                f"A vector outcome must be continuous, and {some(discrete)} is discrete. "
                "Fit it alone, or join discrete outcomes into one column of labels."
            )
    return np.array([values for values, _ in parts]).T, parts[0][1]


def _named_columns(study: Study, columns: Columns, options: Options) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    arms = study.arms
    if options.propensity is not None:
        parts["known_propensity"] = roles.known_propensity(
            options.propensity, columns, arms, study.n
        )
    if options.outcome_predictions is not None:
        parts["known_predictions"] = roles.known_predictions(
            options.outcome_predictions, columns, arms
        )
    if options.cluster is not None:
        parts["cluster"] = roles.clusters_of(columns[options.cluster], study.treatment, arms)
    if isinstance(options.folds, str):
        parts["folds"] = levels_of(columns[options.folds])[0]
    if options.site is not None:
        parts["site"] = _factor(columns[options.site])
    return parts


def _factor(column: pd.Series) -> Factor:
    codes, labels = levels_of(column)
    return Factor(str(column.name), codes, tuple(labels))


def _by(plan: Plan, columns: Columns) -> dict[str, Any]:
    groups, numbers = [], {}
    for name, as_groups in plan.by.items():
        column = columns[name]
        few = _has_few_values(column)
        if as_groups or few or is_categorical(column) or name in plan.covariates.factors:
            groups.append(_factor(column))
            if len(groups[-1].labels) < 2:
                raise DataError(f"by={name!r} is constant, so the effect cannot vary with it.")
        else:
            numbers[name] = numbers_of(column, "by=")
    matrix = np.array(list(numbers.values())).T if numbers else None
    return {"by_groups": tuple(groups), "by_numbers": matrix, "by_names": tuple(numbers)}


def _outcome_designs(plan: Plan, study: Study, columns: Columns) -> dict[str, Any]:
    terms, arms, n = plan.outcome, study.arms, study.n
    if not arms:
        if terms is None:
            return {"dose_basis": default_basis(study.covariates, study.treatment, arms.name)}
        if isinstance(terms, Mapping) or not plan.formula.treatment.is_plain:
            raise FormulaError(
                "For a dose, outcome_formula is one set of terms, and the dose a plain column."
            )
        return {"dose_basis": formula_basis(terms, columns, study.treatment, arms.name)}
    if terms is None:
        return {"outcome_designs": (study.covariates,) * len(arms)}
    if isinstance(terms, Mapping):
        coded = roles.by_arm(terms, arms, "outcome_formula")
        return {"outcome_designs": tuple(_design(coded[k], columns, n) for k in range(len(arms)))}
    if arms.name not in terms.columns:
        return {"outcome_designs": (_design(terms, columns, n),) * len(arms)}
    raw, encoder = encoding.build(terms, columns, n, arms.name, arms.labels)
    pooled, designs = Design.of(raw, encoder.names), []
    for arm in range(len(arms)):
        own = study.treatment == arm
        moved = columns[arms.name].iloc[np.full(n, own.argmax())].reset_index(drop=True)
        values = encoder.encode({**columns, arms.name: moved})
        if not np.allclose(values[own], raw[own]):
            raise FormulaError(
                f"A term of {terms.text!r} depends on other rows' treatment, so it cannot be "
                "predicted under each arm. Use center() or scale() for such terms."
            )
        designs.append(pooled.like(values, encoder.names))
    return {"pooled_design": pooled, "outcome_designs": tuple(designs)}
