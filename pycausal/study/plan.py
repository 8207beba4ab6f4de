"""Read a formula and the options that name columns: which columns are used, and in which terms."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from pycausal._errors import FormulaError, PycausalError, warn
from pycausal._options import DataOptions, EstimandOptions, ModelOptions
from pycausal._types import Label
from pycausal.reading.columns import header_for, raw_column
from pycausal.reading.precision import as_typed
from pycausal.reading.text import as_it_prints
from pycausal.study.formula import Formula, Terms, parse_formula, parse_terms, quote, unwrap_factor
from pycausal.study.subset import Chosen, chosen_rows
from pycausal.study.tokens import has_outer_mark

# A numeric `by` column with no more values than this is taken to hold groups.
_MOST_VALUES_FOR_GROUPS = 5
_CALL = re.compile(r"[\w.]+\((?:[^()]|\([^()]*\))*\)")
_SIGNS_OF_AN_EXPRESSION = re.compile(r"[(<>=*/^]")


@dataclass(frozen=True)
class Needs:
    """What a method asks of its study. The two method names are for errors to suggest."""

    treatment_is_dose: bool
    outcome_is_distribution: bool  # so it may hold many labels, or be a vector
    propensity_terms: bool
    outcome_terms: bool
    expects_covariates: bool
    method_for_arms: str
    method_for_dose: str

    @property
    def takes_covariates(self) -> bool:
        return self.propensity_terms or self.outcome_terms


@dataclass(frozen=True)
class Request:
    """All that shapes a study, besides its formula and its frame."""

    needs: Needs
    data: DataOptions
    models: ModelOptions
    estimand: EstimandOptions
    bounds: Sequence[float | None] | None
    small_sample: bool


@dataclass(frozen=True)
class Plan:
    """A parsed request. `propensity` and `outcome` are None where a model uses the covariates."""

    request: Request
    formula: Formula
    covariates: Terms
    propensity: Terms | None
    outcome: Terms | Mapping[Label, Terms] | None
    by: Mapping[str, bool]  # whether the user asked for groups
    by_expressions: Mapping[str, Terms]  # those of `by` that are not columns
    values: tuple[str, ...]  # columns that options name, and that are read as numbers if possible
    identifiers: tuple[str, ...]  # columns that options name, and that are read as labels
    names: tuple[str, ...]  # of the frame, for which a dot stands
    chosen: Chosen | None  # by subset=

    @property
    def model_terms(self) -> list[Terms]:
        parts = [self.covariates]
        if self.propensity is not None:
            parts.append(self.propensity)
        if isinstance(self.outcome, Mapping):
            parts += self.outcome.values()
        elif self.outcome is not None:
            parts.append(self.outcome)
        return parts

    @property
    def parts(self) -> list[Terms]:
        return [*self.formula.outcomes, self.formula.treatment, *self.model_terms]

    @property
    def covariate_columns(self) -> list[str]:
        """Those of any working model, less the treatment."""
        used = dict.fromkeys(name for part in self.model_terms for name in part.columns)
        treatment = self.formula.treatment
        return [name for name in used if not (treatment.is_plain and name in treatment.columns)]

    @property
    def columns(self) -> list[str]:
        used = [name for part in self.parts for name in part.columns]
        return list(dict.fromkeys([*used, *self.values]))


@dataclass(frozen=True)
class _TermReader:
    """Parses right-hand sides, and keeps the outcome and the treatment out of them."""

    formula: Formula
    names: Mapping[str, None]
    context: Mapping[str, object]
    dot: Sequence[str]

    def read(self, text: str, role: str, may_hold_treatment: bool = False) -> Terms:
        terms = parse_terms(text, self.names, self.context, self.dot)
        treatment = self.formula.treatment
        for name in terms.columns:
            if name in self._outcomes():
                raise FormulaError(
                    f"{name!r} is the outcome, so it cannot be in {role}. Remove it."
                )
            if treatment.is_plain and name in treatment.columns and not may_hold_treatment:
                raise FormulaError(
                    f"{name!r} is the treatment, so it cannot be in {role}. Remove it."
                )
        return terms

    def _outcomes(self) -> set[str]:
        """Of an outcome such as I(after - before), only the first column is barred."""
        parts = self.formula.outcomes
        plain = {name for part in parts if part.is_plain for name in part.columns}
        return plain or {parts[0].columns[0]}


def make_plan(
    text: str, frame: pd.DataFrame, request: Request, context: Mapping[str, object]
) -> Plan:
    """`context` holds the user's own names, which the formula may call on."""
    data, models = request.data, request.models
    names = _names_as_typed(
        frame, [text, data.by, models.outcome_formula, models.propensity_formula]
    )
    formula = parse_formula(text, names, context)
    _check_request(formula, request)
    values = _columns_among(
        [models.propensity, models.outcome_predictions, data.sampling_weights, data.fpc]
    )
    identifiers = _columns_among([data.cluster, data.strata, data.site, models.folds, data.unit])
    # A dot among the covariates stands for the columns that have no other role.
    named = (*values, *identifiers, *_columns_among([data.time, data.subset]))
    taken = {header_for(name, names) for name in named}
    for part in (*formula.outcomes, formula.treatment):
        taken.update(part.columns)
    reader = _TermReader(formula, names, context, dot=[name for name in names if name not in taken])

    by, by_expressions = _read_by(data.by, reader)
    chosen = None
    by_columns = {name: raw_column(frame, name) for name in by if name not in by_expressions}
    if data.subset is not None:
        chosen = chosen_rows(data.subset, frame, context)
        by_columns = {name: column[chosen.inside] for name, column in by_columns.items()}
    covariates = _covariates_with_by(reader, by, by_columns)
    outcome = _outcome_terms(models, reader)
    propensity = None
    if models.propensity_formula is not None:
        propensity = reader.read(models.propensity_formula, "propensity_formula")
    plan = Plan(
        request=request,
        formula=formula,
        covariates=covariates,
        propensity=propensity,
        outcome=outcome,
        by=by,
        by_expressions=by_expressions,
        values=(*values, *by_columns, *_columns_among([data.time])),
        identifiers=identifiers,
        names=tuple(names),
        chosen=chosen,
    )
    _warn_of_unmodelled_by(plan)
    return plan


def _names_as_typed(frame: pd.DataFrame, formulas: Sequence[object]) -> dict[str, None]:
    """The headers. One that the formulas code otherwise takes their spelling, as outputs will."""
    written, names = str(formulas), []
    for header in frame.columns.tolist():
        typed = as_it_prints(header)
        is_retyped = typed != header and typed in written and header not in written
        names.append(typed if is_retyped and header_for(typed, frame.columns) == header else header)
    return dict.fromkeys(names)


def _check_request(formula: Formula, request: Request) -> None:
    data = request.data
    if formula.covariates is not None and not request.needs.takes_covariates:
        raise FormulaError(
            "The rct_* methods take no covariates. To adjust in a trial, use dr_mean or dr_l1 "
            "with the known chance of treatment, such as propensity=0.5."
        )
    if data.time is not None and data.missing in ("indicator", "weight"):
        raise PycausalError(
            f'A detector cannot take missing="{data.missing}". Use "drop" or "raise", or fill the '
            "gaps first."
        )


def _columns_among(options: Sequence[object]) -> tuple[str, ...]:
    """The column names among options that may also be numbers, {arm: value} or absent."""
    values: list[object] = []
    for value in options:
        if isinstance(value, Mapping):
            values += value.values()
        else:
            values.append(value)
    return tuple(value for value in values if isinstance(value, str))


def _read_by(
    given: str | Sequence[str] | None, reader: _TermReader
) -> tuple[dict[str, bool], dict[str, Terms]]:
    """Each name, with whether it was wrapped in C() to ask for groups, and any expressions."""
    if isinstance(given, str):
        given = [given]
    by, expressions = {}, {}
    for text in () if given is None else given:
        name, as_groups = header_for(text, reader.names), False
        if name not in reader.names:
            name, as_groups = unwrap_factor(text)
            if name.startswith("i.") and header_for(name[2:], reader.names) in reader.names:
                name, as_groups = name[2:], True
        if name not in reader.names and re.fullmatch("`[^`]*`", name):
            name = name[1:-1]
        name = header_for(name, reader.names)
        if name not in reader.names and has_outer_mark(name, "+"):
            raise FormulaError(f"by= takes a list: by={[k.strip() for k in name.split('+')]}.")
        if name not in reader.names and _SIGNS_OF_AN_EXPRESSION.search(name):
            expressions[name] = replace(reader.read(f"I({name})", "by="), text=name)
        else:
            reader.read(f"`{name}`", "by=")
        by[name] = as_groups
    return by, expressions


def _covariates_with_by(
    reader: _TermReader, by: Mapping[str, bool], columns: Mapping[str, pd.Series]
) -> Terms:
    """The formula's covariates, and whatever they lack of the `by` columns."""
    written = reader.formula.covariates
    covariates = reader.read(written or "", "the covariates")
    terms = []
    for name, as_groups in by.items():
        if name in columns:
            terms += _lacking_terms(columns[name], as_groups, covariates)
        elif as_groups:
            terms.append(f"C({name})")
        else:
            terms.append(name if _CALL.fullmatch(name) else f"I({name})")
    if not terms:
        return covariates
    if written:
        terms.insert(0, written)
    return reader.read(" + ".join(terms), "the covariates")


def _lacking_terms(column: pd.Series, as_groups: bool, covariates: Terms) -> list[str]:
    """What the covariates lack of one `by` column. Each group needs a term of its own."""
    name = str(column.name)
    as_groups = as_groups or has_few_values(column)
    if name not in covariates.columns:
        if as_groups:
            return [f"C({quote(name)})"]
        return [quote(name)]
    if as_groups and column.dtype.kind in "iuf" and name not in covariates.factors:
        # The intercept and the linear term already span the two outer values.
        inner = sorted(column.dropna().unique().tolist())[1:-1]
        return [f"I({quote(name)} == {as_typed(float(value))!r})" for value in inner]
    return []


def has_few_values(column: pd.Series) -> bool:
    # The first rows nearly always settle it, without a pass over them all.
    return all(part.nunique() <= _MOST_VALUES_FOR_GROUPS for part in (column.iloc[:1000], column))


def _outcome_terms(
    models: ModelOptions, reader: _TermReader
) -> Terms | Mapping[Label, Terms] | None:
    given = models.outcome_formula
    if given is None:
        return None
    if isinstance(given, Mapping):
        return {arm: reader.read(text, "an arm's own formula") for arm, text in given.items()}
    return reader.read(given, "outcome_formula", may_hold_treatment=True)


def _warn_of_unmodelled_by(plan: Plan) -> None:
    needs = plan.request.needs
    models: dict[str, object] = {}
    if needs.propensity_terms:
        models["propensity_formula"] = plan.propensity
    if needs.outcome_terms:
        models["outcome_formula"] = plan.outcome
    for name in plan.by:
        used = {name}
        if name in plan.by_expressions:
            used = set(plan.by_expressions[name].columns)
        if all(
            isinstance(each, Terms) and used.isdisjoint(each.columns) for each in models.values()
        ):
            warn(
                f"No working model uses {name!r}, so the curve is biased if {name!r} affects the "
                f"outcome directly. Add it to {' or '.join(models)}."
            )
