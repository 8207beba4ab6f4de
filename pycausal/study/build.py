"""Assemble a study from a plan and a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._errors import DataError, FormulaError, some
from pycausal._rules import limits_of
from pycausal._types import Floats, Label, Mask
from pycausal.reading.columns import Columns, levels_of
from pycausal.study import cautions, encoding, labels, log_links, missing, roles, survey
from pycausal.study.by import with_by
from pycausal.study.design import Design, Stored
from pycausal.study.dose_basis import DoseBasis, default_basis
from pycausal.study.dose_formula import formula_basis
from pycausal.study.filling import gaps_left
from pycausal.study.formula import Terms
from pycausal.study.later_rows import TermEncoders
from pycausal.study.plan import Plan
from pycausal.study.sample import CompleteRows, complete_rows
from pycausal.study.study import Arms, Factor, Study
from pycausal.study.subset import Chosen
from pycausal.study.variables import Variables, find_variables


@dataclass(frozen=True)
class Built:
    """A study, with the clean columns and the fitted encoders that it was made from."""

    study: Study
    columns: Columns
    encoders: TermEncoders
    used: Mask  # for each row of the frame


def build_study(
    plan: Plan, frame: pd.DataFrame, with_cautions: bool = True, trimmed: Mask | None = None
) -> Built:
    """`trimmed` marks rows to leave out, besides those outside the subset."""
    data = plan.request.data
    log_links.check_models(plan.request)
    labels.refuse_identifiers(plan, frame)
    labels.check_comparisons(plan, frame)
    as_read, sample, used = _usable_rows(plan, frame, trimmed)
    labels.warn_of_lost_arms(plan, frame)
    n, observed = len(sample.index), missing.observed_outcomes(plan, as_read)
    outcome, outcome_levels = _observed_outcomes(plan, as_read, observed)
    treatment, arms = _treatment(plan, as_read)
    variables = {name: as_read[name] for name in plan.covariate_columns}
    plan, columns, filled = missing.fill_covariates(plan, as_read, treatment if arms else None)

    encoders = TermEncoders(arms)
    covariates = propensity_design = _design(plan.covariates, columns, n, encoders)
    if plan.propensity is not None:
        propensity_design = _design(plan.propensity, columns, n, encoders)
    sampling, weight, weight_name = survey.read_sampling(data, frame, np.flatnonzero(used), columns)
    study = Study(
        sample=replace(sample, in_frame=used),
        outcome=outcome,
        outcome_names=tuple(_name_of(part) for part in plan.formula.outcomes),
        outcome_levels=outcome_levels,
        treatment=treatment,
        arms=arms,
        weight=weight / weight.mean(),
        weight_scale=float(weight.mean()),
        weight_name=weight_name,
        sampling=sampling,
        cluster_name=data.cluster,
        strata_name=data.strata,
        fpc_name=data.fpc,
        covariates=covariates,
        propensity_design=propensity_design,
        limits=limits_of(plan.request.bounds),
        observed=observed,
        missing_facts=() if filled is None else (filled,),
    )
    study.check_arms()
    log_links.check_outcome(study, plan.request.models.outcome_model)
    _check_logits(study, plan.request.models.logits)
    study = _with_named_columns(study, plan, columns)
    study = with_by(study, plan, columns)
    if arms:
        study = _with_outcome_designs(study, plan, columns, encoders)
    else:
        study = replace(study, dose_basis=_dose_basis(study, plan, columns, encoders))
    factors = [name for part in plan.model_terms for name in part.factors]
    each = find_variables(variables, factors, study.terms)
    study = replace(study, variables=Variables(each, encoders.sources, encoders.base_levels))
    widest = max(covariates.width, propensity_design.width)
    _limits.check(widest * len(arms), _limits.PARAMETERS, "Terms times arms", "Use fewer terms.")
    log_links.warn_of_offsets(study, plan)
    if with_cautions:
        cautions.warn_of_surprises(study, plan, columns)
    return Built(study, columns, encoders, used)


def _check_logits(study: Study, logits: frozenset[str]) -> None:
    if "propensity_model" in logits and not study.arms:
        raise DataError('A logit is for arms, and this is a dose. Use propensity_model="glm".')
    if "outcome_model" in logits and not study.is_binary:
        raise DataError(
            f'A logit needs a 0/1 outcome, and {study.outcome_name!r} is none. Use "glm".'
        )


def _usable_rows(plan: Plan, frame: pd.DataFrame, trimmed: Mask | None) -> CompleteRows:
    """Rows outside the subset are set aside first, so that nothing in them bears on the others."""
    data, chosen = plan.request.data, plan.chosen
    some_rows_only = chosen is not None or trimmed is not None
    read = partial(
        complete_rows,
        names=plan.columns,
        missing=data.missing,
        identifiers=plan.identifiers,
        weights=data.sampling_weights,
        tolerated=missing.tolerated_columns(plan),
        labelled=labels.text_factors(plan, frame, some_rows_only),
        gaps_left=partial(gaps_left, plan),
    )
    if not some_rows_only:
        return read(frame)
    if chosen is None:
        everyone = np.ones(len(frame), dtype=bool)
        chosen = Chosen(inside=everyone, unknown=~everyone, text="")
    candidates = chosen.inside | chosen.unknown
    outside = int((~candidates).sum())
    if trimmed is not None:
        candidates &= ~trimmed
    rows = read(frame[candidates], undecided=chosen.unknown[candidates])
    used = candidates.copy()
    used[candidates] = rows.used
    sample = replace(rows.sample, outside=outside, subset=chosen.text)
    return CompleteRows(rows.columns, sample, used)


def _name_of(outcome: Terms) -> str:
    if outcome.is_plain:
        return outcome.columns[0]
    return outcome.text


def _observed_outcomes(
    plan: Plan, columns: Columns, observed: Mask | None
) -> tuple[Floats, tuple[Label, ...]]:
    """A row with no outcome gets another's, which passes every check and is never used."""
    if observed is None:
        return _outcomes(plan, columns)
    known = {name: column[observed].reset_index(drop=True) for name, column in columns.items()}
    values, levels = _outcomes(plan, known)
    return values[np.maximum(np.cumsum(observed) - 1, 0)], levels


def _outcomes(plan: Plan, columns: Columns) -> tuple[Floats, tuple[Label, ...]]:
    """A column for each outcome and, if it holds labels, what its codes stand for."""
    parts, is_distribution = plan.formula.outcomes, plan.request.needs.outcome_is_distribution
    if len(parts) > 1 and not is_distribution:
        raise FormulaError(
            "A vector outcome needs an L1 method, such as dr_l1. Otherwise fit one outcome at a "
            "time, or write I(y1 + y2) for a sum."
        )
    _limits.check(len(parts), _limits.OUTCOME_DIMENSIONS, "Outcomes", "Compare fewer at a time.")
    outcomes, discrete = [], []
    for part in parts:
        values, levels = roles.outcome_of(encoding.evaluate(part, columns), is_distribution)
        outcomes.append(values)
        if len(parts) > 1 and (levels or np.isin(values, (values.min(), values.max())).all()):
            discrete.append(part.text)
    if discrete:
        raise DataError(
            f"A vector outcome must be continuous, and {some(discrete)} is discrete. "
            "Fit it alone, or join discrete outcomes into one column of labels."
        )
    return np.array(outcomes).T, levels


def _treatment(plan: Plan, columns: Columns) -> tuple[Floats, Arms]:
    column, request = encoding.evaluate(plan.formula.treatment, columns), plan.request
    if request.needs.treatment_is_dose:
        dose = roles.dose_of(column, request.bounds, request.needs.method_for_arms)
        return dose, Arms(str(column.name))
    return roles.arms_of(column, request.data.reference, request.needs.method_for_dose)


def _design(
    terms: Terms, columns: Columns, n: int, encoders: TermEncoders, log_link: bool = False
) -> Design:
    """Only a model with a `log_link` tells an offset from any other term."""
    lent = encoders.lend(terms, columns, n)
    if lent is not None:
        _check_width(terms, *lent.shape)
        return Design.of(lent, terms.columns)
    raw, encoder = encoders.fit(terms, columns, n)
    _check_width(terms, *raw.shape)
    return Design.with_offsets(raw, encoder.names, encoder.offsets if log_link else ())


def _check_width(terms: Terms, n: int, width: int) -> None:
    if width >= n:
        raise DataError(
            f"{terms.text!r:.80} has {width + 1:,} terms with the intercept, and there are "
            f"only {n:,} usable rows. Use fewer terms."
        )


def _has_log_link(plan: Plan) -> bool:
    return log_links.has_log_link(plan.request.models.outcome_model)


def _outcome_covariates(
    study: Study, plan: Plan, columns: Columns, encoders: TermEncoders
) -> Design:
    """The covariates, as the outcome model takes them."""
    if _has_log_link(plan) and plan.covariates.has_offset:
        return _design(plan.covariates, columns, study.n, encoders, log_link=True)
    return study.covariates


def _with_named_columns(study: Study, plan: Plan, columns: Columns) -> Study:
    """Add the columns that options name: known values, clusters, folds and sites."""
    data, models, arms = plan.request.data, plan.request.models, study.arms
    if models.propensity is not None:
        known = roles.known_propensity(models.propensity, columns, arms, study.n)
        study = replace(study, known_propensity=known)
    if models.outcome_predictions is not None:
        known = roles.known_predictions(models.outcome_predictions, columns, arms)
        study = replace(study, known_predictions=known)
    if data.cluster is not None:
        is_stream = data.time is not None
        survey.check_clusters(study, columns[data.cluster], plan.request.small_sample, is_stream)
    if isinstance(models.folds, str):
        study = replace(study, folds=levels_of(columns[models.folds])[0])
    if data.site is not None:
        data.refuse("strata", "fpc", because="with site=, errors come from the spread of the sites")
        study = replace(study, site=Factor.of(columns[data.site]))
    return study


def _dose_basis(study: Study, plan: Plan, columns: Columns, encoders: TermEncoders) -> DoseBasis:
    if plan.outcome is None:
        covariates = _outcome_covariates(study, plan, columns, encoders)
        return default_basis(covariates, study.treatment, study.arms.name)
    if isinstance(plan.outcome, Mapping) or not plan.formula.treatment.is_plain:
        raise FormulaError(
            "For a dose, outcome_formula is one set of terms, and the dose a plain column."
        )
    return formula_basis(
        plan.outcome, columns, study.treatment, study.arms.name, _has_log_link(plan)
    )


def _with_outcome_designs(
    study: Study, plan: Plan, columns: Columns, encoders: TermEncoders
) -> Study:
    """Add the design at which each arm's outcome is predicted."""
    terms, arms, n = plan.outcome, study.arms, study.n
    log_link = _has_log_link(plan)
    if terms is None:
        designs = [_outcome_covariates(study, plan, columns, encoders)] * len(arms)
    elif isinstance(terms, Mapping):
        own = roles.by_arm(terms, arms, "outcome_formula")
        designs = [_design(own[arm], columns, n, encoders, log_link) for arm in range(len(arms))]
    elif arms.name not in terms.columns:
        designs = [_design(terms, columns, n, encoders, log_link)] * len(arms)
    else:
        return _with_pooled_design(study, terms, columns, encoders, log_link)
    return replace(study, outcome_designs=tuple(designs))


def _with_pooled_design(
    study: Study, terms: Terms, columns: Columns, encoders: TermEncoders, log_link: bool
) -> Study:
    """Add one design for all the arms, and that design with every row moved to each arm."""
    name = study.arms.name
    raw, encoder = encoders.fit(terms, columns, study.n)
    pooled = Design.with_offsets(raw, encoder.names, encoder.offsets if log_link else ())
    designs = []
    for arm in range(len(study.arms)):
        own = study.treatment == arm
        everyone_in_arm = columns[name].iloc[np.full(study.n, own.argmax())].reset_index(drop=True)
        values = encoder.encode_as_stored({**columns, name: everyone_in_arm})
        if not _are_close(values[np.flatnonzero(own)], raw[np.flatnonzero(own)]):
            raise FormulaError(
                f"A term of {terms.text!r} depends on other rows' treatment, so it cannot be "
                "predicted under each arm. Use center() or scale() for such terms."
            )
        designs.append(pooled.like(values, encoder.names))
    return replace(study, pooled_design=pooled, outcome_designs=tuple(designs))


def _are_close(values: Stored, others: Stored) -> bool:
    """NumPy's `allclose`, which does not take sparse matrices."""
    if not values.shape[1]:
        return True
    return bool((abs(values - others) - 1e-5 * abs(others)).max() <= 1e-8)
