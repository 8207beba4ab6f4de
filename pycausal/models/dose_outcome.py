"""The regression of the outcome on the dose and covariates, and its mean at each dose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from pycausal._errors import DataError
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import Parametric, Stage, Tracked, through
from pycausal.inference.influence import Block, Dense, Product
from pycausal.inference.matrices import Matrix, gram, quadratic_forms
from pycausal.inference.rowwise import Rowwise
from pycausal.models import glm, learners, log_link
from pycausal.models.crossfit import Task, assign_folds, cross_fit, judge_learner
from pycausal.models.dose_terms import outcome_terms
from pycausal.models.facts import DoseOutcomeFit, ModelFit, ModelUsed, Subject
from pycausal.models.newton import pseudo_inverse
from pycausal.models.samples import Training
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.local_polynomial import MOST_LEVERAGE
from pycausal.study.design import Whitener, note_redundant
from pycausal.study.dose_basis import DEGREE, DoseBasis
from pycausal.study.log_links import LOG_LINKS, has_log_link
from pycausal.study.study import Study

# Past this many numbers (537 MB), the terms are made as they are used, and no copy is held.
_LARGEST_COPY = 2**26
# A learner predicts every row at `dose_nodes` of this count.
_LEARNER_NODES = 20
# A log link is checked for wild predictions at these quantiles: the ends of the default grid.
_CHECKED_DOSES = (0.05, 0.95)


class Surface(Protocol):
    """A fitted regression m(dose, x)."""

    def mean(self, doses: Floats) -> Floats:
        """At each dose, the mean of m(dose, X) over the rows."""

    def influence(self, doses: Floats) -> list[Block]:
        """The influence of that mean."""


@dataclass(frozen=True)
class DoseOutcome:
    """The surface, and each row's prediction at its own dose. A `richer` one shows its bias."""

    surface: Surface
    fitted: Tracked
    fact: DoseOutcomeFit
    richer: Surface | None = None


class WhiteBasis(NamedTuple):
    """The terms in dose and covariates, and their whitened `values` at each row's own dose."""

    basis: DoseBasis
    whitener: Whitener
    values: Matrix


def whitened_basis(study: Study) -> WhiteBasis:
    basis, whitener = basis_whitener(study)
    sparse = basis.as_sparse(study.treatment)
    if sparse is not None:
        return WhiteBasis(basis, whitener, sparse.mapped(whitener.with_intercept))
    terms = partial(basis.fitted_terms, study.treatment)
    if study.n * len(basis.names) <= _LARGEST_COPY:
        return WhiteBasis(basis, whitener, whitener.apply(study.n, terms))
    return WhiteBasis(basis, whitener, Rowwise(study.n, partial(_white_rows, whitener, terms)))


def _white_rows(whitener: Whitener, terms: Callable[[Rows], Floats], rows: Rows) -> Floats:
    return whitener(terms(rows))


def basis_whitener(study: Study) -> tuple[DoseBasis, Whitener]:
    """The terms in dose and covariates, and the map that whitens them at each row's own dose."""
    basis, dose = study.dose_basis, study.treatment
    assert basis is not None
    if len(basis.names) + 1 >= study.n:
        raise DataError(
            f"The terms in the dose and covariates number {len(basis.names) + 1:,}, and there are "
            f"{study.n:,} rows. Give fewer in outcome_formula."
        )
    sparse = basis.as_sparse(dose)
    if sparse is None:
        whitener = Whitener.fit(study.n, partial(basis.fitted_terms, dose))
    else:  # the default terms are standardised, so their means cost no digits
        moments = gram(sparse, np.full(study.n, 1 / study.n))
        means = moments[0, 1:]
        whitener = Whitener.of_moments(means, moments[1:, 1:] - np.outer(means, means))
    # A mass may lack some level of a factor, which is no slip of the user's.
    if basis.shape is None:
        note_redundant(basis.names, np.union1d(whitener.kept, np.flatnonzero(basis.is_offset)))
    return basis, whitener


@dataclass(frozen=True)
class _Linear:
    """A linear, logistic or (if `exponential`) log-link regression on the whitened basis.

    Each term is (a curve in the dose) times (a factor of the covariates). So at a given dose the
    index is factors @ loadings, and only the loadings change with the dose.
    """

    basis: DoseBasis
    whitener: Whitener
    coefficients: Floats
    logistic: bool
    share: Floats
    stage: Stage
    exponential: bool = False

    def mean(self, doses: Floats) -> Floats:
        loadings = self.loadings(doses)
        if not (self.logistic or self.exponential):
            return self.share @ self.basis.factors @ loadings
        blocks = row_blocks(len(self.share), len(doses))
        return np.sum([self.share[rows] @ self.predict(loadings, rows) for rows in blocks], axis=0)

    def influence(self, doses: Floats) -> list[Block]:
        """From averaging over the sample's covariates, and from the coefficients' error."""
        loadings = self.loadings(doses)
        mean, by_loading = self._averages(loadings)
        by_intercept = by_loading[0]
        by_raw_term = self.basis.curves(doses).T * by_loading[self.basis.which]
        by_centred_term = by_raw_term - np.outer(self.whitener.centre, by_intercept)
        derivative = np.vstack([by_intercept, self.whitener.transform.T @ by_centred_term])
        return [self._deviations(loadings, mean), *through(self.stage, derivative)]

    def _deviations(self, loadings: Floats, mean: Floats) -> Block:
        if self.logistic or self.exponential:
            return _Deviations(self, loadings, mean)
        less_mean = np.vstack([loadings[0] - mean, loadings[1:]])  # the first factor is 1
        return Dense(Product(self.share, self.basis.factors), less_mean)

    def predict(self, loadings: Floats, rows: Rows) -> Floats:
        index = self.basis.factors[rows] @ loadings
        if self.logistic:
            return _expit(index)
        if self.exponential:
            return log_link.mean_at(index)
        return index

    def loadings(self, doses: Floats) -> Floats:
        """A factors-by-doses matrix."""
        raw = self.whitener.transform @ self.coefficients[1:] + self.basis.is_offset
        loadings = np.zeros((self.basis.factors.shape[1], len(doses)))
        np.add.at(loadings, self.basis.which, (self.basis.curves(doses) * raw).T)
        loadings[0] += self.coefficients[0] - self.whitener.centre @ raw
        return loadings

    def _averages(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The mean prediction at each dose, and its derivative in each loading."""
        factors, doses = self.basis.factors, loadings.shape[1]
        if not (self.logistic or self.exponential):
            factor_means = self.share @ factors
            return factor_means @ loadings, np.outer(factor_means, np.ones(doses))
        mean, by_loading = np.zeros(doses), np.zeros(loadings.shape)
        for rows in row_blocks(len(factors), doses):
            fitted = self.predict(loadings, rows)
            by_index = fitted if self.exponential else fitted * (1 - fitted)
            mean += self.share[rows] @ fitted
            by_loading += (factors[rows].T * self.share[rows]) @ by_index
        return mean, by_loading


def _expit(index: Floats) -> Floats:
    """In place. NumPy's exponential uses vector instructions, and SciPy's expit does not."""
    with np.errstate(over="ignore"):
        np.exp(np.negative(index, out=index), out=index)
    index += 1
    return np.reciprocal(index, out=index)


@dataclass(frozen=True)
class _Deviations:
    """Each row's share times its prediction less the mean prediction."""

    surface: _Linear
    loadings: Floats
    mean: Floats

    def take(self, rows: Rows) -> Floats:
        deviation = self.surface.predict(self.loadings, rows) - self.mean
        return self.surface.share[rows, None] * deviation


@dataclass(frozen=True)
class _Tabulated:
    """A learner's predictions for every row at a few doses, between which it is interpolated."""

    nodes: Floats
    values: Floats
    share: Floats

    def mean(self, doses: Floats) -> Floats:
        return np.asarray(np.interp(doses, self.nodes, self.share @ self.values))

    def influence(self, doses: Floats) -> list[Block]:
        centred = self.values - self.share @ self.values
        interpolation = [np.interp(doses, self.nodes, unit) for unit in np.eye(len(self.nodes))]
        return [Dense(Product(self.share, centred), np.array(interpolation))]


def fit_dose_outcome(
    study: Study, setup: ModelSetup, is_smoothed: bool, hc3: bool = False
) -> DoseOutcome:
    """If the curve `is_smoothed` afterwards, the model's own shape in the dose hardly matters.

    With `hc3`, a regression's error counts each residual over 1 - its leverage.
    """
    model = setup.options.outcome_model
    learners.check_model(model, "outcome_model", ("glm", *LOG_LINKS))
    if not learners.is_parametric(model):
        return _learned(study, setup)

    def fit(basis: DoseBasis) -> DoseOutcome:
        if has_log_link(model):
            return _log_linear(replace(study, dose_basis=basis), model, hc3)
        return _parametric(replace(study, dose_basis=basis), hc3)

    terms, richer = outcome_terms(study, bends=not is_smoothed)
    if richer is None:
        return fit(terms)
    return replace(fit(terms), richer=fit(richer).surface)


def _parametric(study: Study, hc3: bool) -> DoseOutcome:
    basis, whitener, x = whitened_basis(study)
    share = study.share
    if study.is_binary:
        link, codes = "logit", study.y.astype(np.intp)
        model = glm.fit_classes(x, codes, 2, share)
        coefficients, chances = model.coefficients[0], model.predict(x)
        fitted = chances[:, 1]
        by_index = fitted * chances[:, 0]
        stage = model.stage(x, codes, share, chances)
    else:
        link = "identity"
        coefficients, inverse = glm.fit_linear(x, study.y, share)
        fitted = x @ coefficients
        by_index = np.broadcast_to(1.0, study.n)
        stage = glm.linear_stage(x, share * (study.y - fitted), inverse)
    surface = _Linear(
        basis=basis,
        whitener=whitener,
        coefficients=coefficients,
        logistic=study.is_binary,
        share=share,
        stage=_with_leverage(stage, x, share * by_index) if hc3 else stage,
    )
    return DoseOutcome(
        surface=surface,
        fitted=Tracked(fitted, (Parametric(stage, slope=Product(by_index, x)),)),
        fact=_fact(link, surface),
    )


def _log_linear(study: Study, family: str, hc3: bool) -> DoseOutcome:
    basis, whitener, x = whitened_basis(study)
    offset = basis.offset(study.treatment)
    model = log_link.fit(family, x, offset, study.y, study.share)
    fitted, stage = model.predict(x, offset), model.stage
    if hc3:
        stage = _with_leverage(stage, x, study.share * (fitted if family == "poisson" else 1))
    surface = _Linear(
        basis=basis,
        whitener=whitener,
        coefficients=model.coefficients,
        logistic=False,
        share=study.share,
        stage=stage,
        exponential=True,
    )
    for dose in np.quantile(study.treatment, _CHECKED_DOSES):
        largest = surface.predict(surface.loadings(np.array([dose])), slice(None)).max()
        log_link.warn_of_extrapolation(study, largest, f"{study.arms.name} = {dose:.3g}")
    return DoseOutcome(
        surface=surface,
        fitted=Tracked(fitted, (Parametric(model.stage, slope=Product(fitted, x)),)),
        fact=_fact(family, surface),
    )


def _with_leverage(stage: Stage, x: Matrix, weight: Floats) -> Stage:
    """`weight` is each row's in the information matrix."""
    inverse = pseudo_inverse(gram(x, weight))
    leverage = weight * quadratic_forms(x, inverse)
    inflation = 1 / (1 - np.minimum(leverage, MOST_LEVERAGE))
    return tuple(Dense(block.source.scaled(inflation), block.table) for block in stage)


def _fact(kind: str, surface: _Linear) -> DoseOutcomeFit:
    names, coefficients = surface.basis.names, surface.coefficients
    fit = ModelFit.linear("outcome", None, names, surface.whitener, coefficients)
    if surface.basis.covariates is not None:
        fit = _default_terms_in_own_units(surface, surface.basis.covariates)
    return DoseOutcomeFit(ModelUsed(kind, fits=(fit,)), len(coefficients) - 1, surface.basis.shape)


def _default_terms_in_own_units(surface: _Linear, covariates: Whitener) -> ModelFit:
    """They are fitted on powers of the standardised dose, and on whitened covariates."""
    basis, whitener, count = surface.basis, surface.whitener, len(covariates.kept)
    powers, is_fitted = np.asarray(basis.powers), ~basis.is_offset
    curve, factor = powers[is_fitted], basis.which[is_fitted]
    raw = whitener.transform @ surface.coefficients[1:]
    table = np.zeros((max(curve.max(), DEGREE) + 1, 1 + count))  # curves by factors
    table[curve, factor] = raw[is_fitted]
    table[0, 0] = surface.coefficients[0] - whitener.centre @ raw

    slopes = table[:, 1:] @ covariates.transform.T
    table = np.column_stack([table[:, 0] - slopes @ covariates.centre, slopes[:, covariates.kept]])
    mean, sd = basis.nodes
    own, standardised = np.indices((DEGREE + 1, DEGREE + 1))
    expansion = special.comb(standardised, own) * (-mean) ** np.maximum(standardised - own, 0)
    table[: DEGREE + 1] = expansion / sd**standardised @ table[: DEGREE + 1]
    terms = ("Intercept", *np.array(basis.names)[is_fitted].tolist())
    return ModelFit("outcome", None, terms, (float(table[0, 0]), *table[curve, factor].tolist()))


def _learned(study: Study, setup: ModelSetup) -> DoseOutcome:
    """A learner sees the user's own terms, or else the dose beside the covariates."""
    model = setup.options.outcome_model
    basis, names = None, (study.arms.name, *study.covariates.names)
    if setup.options.outcome_formula is not None and study.dose_basis is not None:
        basis, names = study.dose_basis, study.dose_basis.names
    observed = _features(study, basis, study.treatment, np.arange(study.n))
    if study.is_binary:
        codes = study.y.astype(np.intp)
        training = Training(observed, names, codes, study.share, classes=2, cluster=study.cluster)
    else:
        training = Training(observed, names, study.outcome, study.share, cluster=study.cluster)

    nodes = study.dose_values.nodes(study.treatment, _LEARNER_NODES)
    queries: list[Floats | Callable[[Ints], Floats]] = [observed]
    queries += [partial(_features, study, basis, node) for node in nodes]
    folds = assign_folds(study, setup, model)
    learned = cross_fit(Task(model, training, queries), folds, setup.options)
    fits = judge_learner(model, Subject("outcome"), learned.held_out)
    at_own_dose, *at_nodes = (values[:, -1] for values in learned.predictions)
    return DoseOutcome(
        surface=_Tabulated(nodes, np.array(at_nodes).T, study.share),
        fitted=Tracked(at_own_dose),
        fact=DoseOutcomeFit(ModelUsed.of(model, "identity", folds, fits)),
    )


def _features(study: Study, basis: DoseBasis | None, dose: Floats | float, rows: Ints) -> Floats:
    doses = np.full(len(rows), dose)
    if basis is not None:
        return basis.terms(doses, rows)
    return np.column_stack([doses, study.covariates.raw[rows]])
