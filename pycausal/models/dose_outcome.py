"""The regression of the outcome on the dose and covariates, and its mean at each dose."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from pycausal._errors import DataError
from pycausal._options import Options
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import Parametric, Stage, Tracked, through
from pycausal.inference.influence import Block, Dense, Product
from pycausal.models import glm, learners
from pycausal.models.crossfit import Task, assign_folds, cross_fit, describe_folds
from pycausal.models.dose_density import dose_nodes
from pycausal.study.design import Whitener, note_redundant
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.study import Study

_LEARNER_NODES = 20


class Surface(Protocol):
    def mean(self, doses: Floats) -> Floats:
        """The prediction at each dose, averaged over the covariates."""

    def influence(self, doses: Floats) -> list[Block]:
        """The influence of that mean."""


def whitened_basis(study: Study) -> tuple[DoseBasis, Whitener, Floats]:
    basis, dose = study.dose_basis, study.treatment
    assert basis is not None
    if len(basis.names) + 1 >= study.n:
        raise DataError(
            f"The terms in the dose and covariates number {len(basis.names) + 1:,}, and there are "
            f"{study.n:,} rows. Give fewer in outcome_formula."
        )

    def terms(rows: Rows) -> Floats:
        return basis.terms(dose[rows], rows)

    whitener = Whitener.fit(study.n, terms)
    note_redundant(basis.names, whitener.kept)
    return basis, whitener, whitener.apply(study.n, terms)


@dataclass(frozen=True)
class _Deviations:
    """Each row's share times its prediction less the mean prediction."""

    surface: "_Linear"
    loadings: Floats
    mean: Floats

    def take(self, rows: Rows) -> Floats:
        return self.surface.share[rows, None] * (
            self.surface.predict(self.loadings, rows) - self.mean
        )


@dataclass(frozen=True)
class _Linear:
    basis: DoseBasis
    whitener: Whitener
    coefficients: Floats
    logistic: bool
    share: Floats
    stage: Stage

    def _loadings(self, doses: Floats) -> Floats:
        """What multiplies each factor in the linear predictor, at each dose."""
        raw = self.whitener.transform @ self.coefficients[1:]
        loadings = np.zeros((self.basis.factors.shape[1], len(doses)))
        np.add.at(loadings, self.basis.which, (self.basis.curves(doses) * raw).T)
        loadings[0] += self.coefficients[0] - self.whitener.centre @ raw
        return loadings

    def predict(self, loadings: Floats, rows: Rows) -> Floats:
        index = self.basis.factors[rows] @ loadings
        return np.asarray(special.expit(index) if self.logistic else index)

    def _averages(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The mean prediction, and the mean of each factor times the link's slope."""
        factors = self.basis.factors
        if not self.logistic:
            means = self.share @ factors
            return means @ loadings, np.outer(means, np.ones(loadings.shape[1]))
        mean, slopes = np.zeros(loadings.shape[1]), np.zeros(loadings.shape)
        for rows in row_blocks(len(factors), loadings.shape[1]):
            chance = self.predict(loadings, rows)
            mean += self.share[rows] @ chance
            slopes += (factors[rows].T * self.share[rows]) @ (chance * (1 - chance))
        return mean, slopes

    def mean(self, doses: Floats) -> Floats:
        return self._averages(self._loadings(doses))[0]

    def influence(self, doses: Floats) -> list[Block]:
        loadings = self._loadings(doses)
        mean, slopes = self._averages(loadings)
        raw = self.basis.curves(doses).T * slopes[self.basis.which]
        centred = raw - np.outer(self.whitener.centre, slopes[0])
        derivative = np.vstack([slopes[0], self.whitener.transform.T @ centred])
        return [_Deviations(self, loadings, mean), *through(self.stage, derivative)]


@dataclass(frozen=True)
class _Tabulated:
    """A learner's predictions for every row at a few doses."""

    nodes: Floats
    values: Floats
    share: Floats

    def _between(self, doses: Floats) -> Floats:
        return np.array([np.interp(doses, self.nodes, unit) for unit in np.eye(len(self.nodes))])

    def mean(self, doses: Floats) -> Floats:
        return np.asarray(np.interp(doses, self.nodes, self.share @ self.values))

    def influence(self, doses: Floats) -> list[Block]:
        centred = self.values - self.share @ self.values
        return [Dense(Product(self.share, centred), self._between(doses))]


def fit_surface(study: Study, options: Options) -> tuple[Surface, Tracked, str]:
    """The surface, each row's prediction at its own dose, and the model in words."""
    model, share = options.outcome_model, study.share
    learners.check_model(model, "outcome_model", ("glm",))
    if not learners.is_parametric(model):
        return _learned(study, options)
    if options.adjustment == "or":
        options.refuse("folds", "a parametric dose-response model is fitted on all rows")
    basis, whitener, x = whitened_basis(study)
    if study.is_binary:
        codes = study.y.astype(np.intp)
        logit = glm.fit_classes(x, codes, 2, share)
        chances, coefficients = logit.predict(x), logit.coefficients[0]
        stage, fitted = logit.stage(x, codes, share, chances), chances[:, 1]
        slope = fitted * chances[:, 0]
    else:
        coefficients, inverse = glm.fit_linear(x, study.y, share)
        fitted, slope = x @ coefficients, np.ones(study.n)
        stage = glm.linear_stage(x, share * (study.y - fitted), inverse)
    surface = _Linear(basis, whitener, coefficients, study.is_binary, share, stage)
    name = f"{'logistic' if study.is_binary else 'linear'}, {x.shape[1] - 1} terms"
    return surface, Tracked(fitted, (Parametric(stage, Product(slope, x)),)), name


def _features(study: Study, own_terms: bool, dose: float | None, rows: Ints) -> Floats:
    doses = study.treatment[rows] if dose is None else np.full(len(rows), dose)
    if own_terms and study.dose_basis is not None:
        return study.dose_basis.terms(doses, rows)
    return np.column_stack([doses, study.covariates.raw[rows]])


def _learned(study: Study, options: Options) -> tuple[Surface, Tracked, str]:
    model, own_terms = options.outcome_model, options.outcome_formula is not None
    nodes, folds = dose_nodes(study.treatment, _LEARNER_NODES), assign_folds(study, options, model)
    features = partial(_features, study, own_terms)
    x = features(None, np.arange(study.n))
    names = (study.arms.name, *study.covariates.names)
    names = study.dose_basis.names if own_terms and study.dose_basis else names
    classes = 2 * study.is_binary
    response = study.y.astype(np.intp) if classes else study.outcome
    queries: list[Any] = [x, *(partial(features, node) for node in nodes)]
    learned = cross_fit(
        Task(model, x, names, response, study.share, classes, queries), folds, options
    )
    own, *others = (values[:, -1] for values in learned.predictions)
    surface = _Tabulated(nodes, np.array(others).T, study.share)
    return surface, Tracked(own), learners.describe(model) + describe_folds(folds)
