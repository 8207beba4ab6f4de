"""Each arm's regression of the outcome on the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import DataError, some, warn
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.first_stage import Smoother, Tracked
from pycausal.models import learners, log_link
from pycausal.models.crossfit import assign_folds
from pycausal.models.facts import KNOWN, OutcomeFit, Subject
from pycausal.models.predictors import Predictor
from pycausal.models.probabilities import Probabilities
from pycausal.models.regression import Regression
from pycausal.models.setup import ModelSetup
from pycausal.study.design import independent_columns
from pycausal.study.log_links import LOG_LINKS, has_log_link
from pycausal.study.study import Study


@dataclass(frozen=True)
class ArmRegressions:
    """One regression for each arm, or one for them all. Each method returns an entry per arm."""

    regressions: list[Regression]

    @classmethod
    def of(cls, study: Study, setup: ModelSetup, rows: Mask | None = None) -> "ArmRegressions":
        """The regressions on all the study's rows, or on some."""
        model = setup.options.outcome_model
        learners.check_model(model, "outcome_model", ("glm", *LOG_LINKS))
        folds = assign_folds(study, setup, model)
        share = study.share
        if rows is not None:
            share = share * rows
        if study.pooled_design is not None:
            pooled, queries, subject = (
                study.pooled_design,
                study.outcome_designs,
                Subject("outcome"),
            )
            return cls(
                [Regression(model, pooled, queries, share, folds, setup, subject, study.cluster)]
            )

        fewest_rows = 1 if folds is None else folds.max() + 1
        regressions = []
        for arm, design in enumerate(study.outcome_designs):
            own = share * (study.treatment == arm)
            label, where = study.arms.labels[arm], f" where {study.arms.describe(arm)}"
            subject = Subject("outcome", (label,), where)
            regression = Regression(
                model, design, [design], own, folds, setup, subject, study.cluster
            )
            if rows is None and learners.is_parametric(model):
                _check_arm(regression, study.arms.describe(arm), extrapolates=arm != setup.focal)
            if np.count_nonzero(own) < fewest_rows:
                # An arm with none of the rows gives them no probability, so any fit serves it.
                regression = replace(regression, share=share)
            regressions.append(regression)
        return cls(regressions)

    def numbers(self, response: Floats) -> list[Tracked]:
        return [fitted for each in self.regressions for fitted in each.numbers(response)]

    def classes(self, codes: Ints, count: int) -> list[Probabilities]:
        return [fitted for each in self.regressions for fitted in each.classes(codes, count)]

    def smoothers(self, features: Floats) -> list[Smoother]:
        """A flexible model as a linear smoother, once it has been tuned to predict `features`."""
        learned = [each.learn(features, as_smoother=True) for each in self.regressions]
        return [smoother for each in learned for smoother in each.smoothers]

    def predictors(self, response: Floats, binary: bool) -> list[Predictor]:
        predictors = []
        for each in self.regressions:
            predictors += [each.predictor(response, binary)] * len(each.queries)
        return predictors

    @property
    def are_fitted_to_own_rows(self) -> bool:
        first = self.regressions[0]
        return learners.is_parametric(first.model) and first.folds is None

    def fact(self, classes: int = 0) -> OutcomeFit:
        fits = tuple(fit for each in self.regressions for fit in each.fits)
        used = replace(self.regressions[0].used(classes), fits=fits)
        return OutcomeFit(used, pooled=len(self.regressions) == 1)


def _check_arm(regression: Regression, arm: str, extrapolates: bool) -> None:
    design, share = regression.design, regression.share
    count, terms = np.count_nonzero(share), design.width
    if count <= terms:
        raise DataError(
            f"{arm} has {count:,} rows, and its outcome model has {terms:,} terms with the "
            "intercept. Use fewer terms, or pool the arms by naming the treatment in "
            "outcome_formula."
        )
    kept = independent_columns(regression.moments, np.full(terms, share.sum()))
    lost = [name for position, name in enumerate(design.names, start=1) if position not in kept]
    if lost and extrapolates:
        warn(
            f"Among rows with {arm}, {some(lost)} is constant or follows from other terms, so that "
            "arm's outcome model drops it and extrapolates to rows unlike its own. Merge sparse "
            "levels if these rows are many."
        )


@dataclass(frozen=True)
class PredictedMeans:
    """For each arm, every row's predicted outcome had it been in that arm."""

    by_arm: list[Tracked]
    fact: OutcomeFit
    is_fitted_to_own_rows: bool = False

    @property
    def has_honest_residuals(self) -> bool:
        """A learner that predicts the rows it was trained on leaves them too small."""
        return self.is_fitted_to_own_rows or self.fact.model.folds > 1 or self.fact.model == KNOWN


def predict_means(study: Study, setup: ModelSetup) -> PredictedMeans:
    if study.known_predictions is not None:
        known = [Tracked(column) for column in study.known_predictions.T]
        return PredictedMeans(known, OutcomeFit(KNOWN))
    regressions = ArmRegressions.of(study, setup)
    if has_log_link(setup.options.outcome_model):
        by_arm, fact = regressions.numbers(study.y), regressions.fact()
        log_link.warn_of_arms(study, by_arm, setup.focal)
    elif study.is_binary:
        chances = regressions.classes(study.y.astype(np.intp), 2)
        by_arm, fact = [each.column(1) for each in chances], regressions.fact(classes=2)
    else:
        by_arm, fact = regressions.numbers(study.y), regressions.fact()
    return PredictedMeans(by_arm, fact, regressions.are_fitted_to_own_rows)
