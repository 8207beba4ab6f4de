"""Each arm's regression of the outcome on the covariates."""

import numpy as np

from pycausal._errors import DataError, some, warn
from pycausal._options import Options
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.first_stage import Tracked
from pycausal.models import learners
from pycausal.models.crossfit import assign_folds, describe_folds
from pycausal.models.newton import gram
from pycausal.models.regression import Probabilities, Regression
from pycausal.study.design import Design, independent_columns
from pycausal.study.study import Study


def outcome_regressions(
    study: Study, options: Options, rows: Mask | None = None
) -> list[Regression]:
    """One regression per arm, or one for all if pooled. Their queries run through the arms."""
    model = options.outcome_model
    learners.check_model(model, "outcome_model", ("glm",))
    folds = assign_folds(study, options, model)
    share = study.share if rows is None else study.share * rows
    if study.pooled_design is not None:
        return [
            Regression(model, study.pooled_design, study.outcome_designs, share, folds, options)
        ]
    regressions = []
    for arm, design in enumerate(study.outcome_designs):
        own = share * (study.treatment == arm)
        if rows is None and learners.is_parametric(model):
            _check_arm(design, own, study.arms.describe(arm))
        # An arm with none of the rows gives them no probability, so any fit serves it.
        own = own if np.count_nonzero(own) > (0 if folds is None else folds.max()) else share
        regressions.append(Regression(model, design, [design], own, folds, options))
    return regressions


def _check_arm(design: Design, share: Floats, arm: str) -> None:
    count, terms = np.count_nonzero(share), design.white.shape[1]
    if count <= terms:
        raise DataError(
            f"{arm} has {count:,} rows, and its outcome model has {terms:,} terms with the "
            "intercept. Use fewer terms, or pool the arms by naming the treatment in "
            "outcome_formula."
        )
    kept = independent_columns(gram(design.white, share), np.full(terms, share.sum()))
    lost = [name for position, name in enumerate(design.names, start=1) if position not in kept]
    if lost:
        warn(
            f"Among rows with {arm}, {some(lost)} is constant or follows from other terms, so that "
            "arm's outcome model drops it and extrapolates to rows unlike its own. Merge sparse "
            "levels if these rows are many."
        )


def predict_numbers(regressions: list[Regression], response: Floats) -> list[Tracked]:
    return [fitted for regression in regressions for fitted in regression.numbers(response)]


def predict_classes(regressions: list[Regression], codes: Ints, count: int) -> list[Probabilities]:
    return [fitted for regression in regressions for fitted in regression.classes(codes, count)]


def fit_outcome(study: Study, options: Options) -> tuple[list[Tracked], str]:
    """Each arm's predicted mean outcome for every row, and the model in words."""
    if study.known_predictions is not None:
        return [Tracked(column) for column in study.known_predictions.T], "known predictions"
    regressions = outcome_regressions(study, options)
    if study.is_binary:
        chances = predict_classes(regressions, study.y.astype(np.intp), 2)
        return [chance.column(1) for chance in chances], describe_outcome(regressions, "logistic")
    return predict_numbers(regressions, study.y), describe_outcome(regressions, "linear")


def describe_outcome(regressions: list[Regression], glm: str, suffix: str = "") -> str:
    first = regressions[0]
    name = glm if learners.is_parametric(first.model) else learners.describe(first.model)
    layout = "pooled" if len(regressions) == 1 else "per arm"
    return f"{name}{suffix}, {layout}{describe_folds(first.folds)}"
