"""The density of a dose given the covariates, and the stabilised weights that it gives."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from pycausal._errors import ConvergenceError, DataError, OverlapError, PycausalError, some
from pycausal._options import Options
from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.inference.first_stage import Dependences, Parametric, Stage
from pycausal.inference.influence import Dense, Product
from pycausal.models import glm, learners
from pycausal.models.crossfit import assign_folds, describe_folds
from pycausal.models.newton import gram, maximise, pseudo_inverse
from pycausal.models.regression import Regression
from pycausal.smoothing.descriptive import silverman, spread
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.sums import kernel_sums
from pycausal.study.study import Study


class Family(Protocol):
    """A two-parameter exponential family, in a linear predictor and a log dispersion."""

    def statistics(self, dose: Floats) -> Floats:
        """Rows of (1, T1, T2, log base measure)."""

    def forms(self, index: Floats, dispersion: float) -> Floats:
        """Per row, what multiplies (1, T1, T2) in the log density and in its two derivatives."""

    def information(self, index: Floats, dispersion: float) -> Floats:
        """Per row, Fisher's information for the index, for the pair, and for the dispersion."""


@dataclass(frozen=True)
class Normal:
    centre: float
    scale: float
    log: bool

    def statistics(self, dose: Floats) -> Floats:
        t = ((np.log(dose) if self.log else dose) - self.centre) / self.scale
        base = -np.log(self.scale * (dose if self.log else np.ones(len(dose))))
        return np.array([np.ones(len(t)), t, t * t, base]).T

    def forms(self, index: Floats, dispersion: float) -> Floats:
        precision = np.full(len(index), np.exp(-dispersion))
        slope = index * precision
        half, constant = index * slope / 2, (dispersion + np.log(2 * np.pi)) / 2
        forms = [
            [-half - constant, slope, -precision / 2],
            [-slope, precision, 0 * slope],
            [half - 0.5, -slope, precision / 2],
        ]
        return np.array(forms).transpose(2, 0, 1)

    def information(self, index: Floats, dispersion: float) -> Floats:
        return np.broadcast_to([np.exp(-dispersion), 0, 0.5], (len(index), 3))


@dataclass(frozen=True)
class Beta:
    low: float
    high: float

    def statistics(self, dose: Floats) -> Floats:
        span = self.high - self.low
        below, above = np.log((dose - self.low) / span), np.log((self.high - dose) / span)
        return np.array([np.ones(len(dose)), below, above, -below - above - np.log(span)]).T

    def _shapes(self, index: Floats, dispersion: float) -> tuple[Floats, Floats, float]:
        total = float(np.exp(dispersion))
        return total * special.expit(index), total * special.expit(-index), total

    def forms(self, index: Floats, dispersion: float) -> Floats:
        a, b, total = self._shapes(index, dispersion)
        rate, psi_a, psi_b = a * b / total, special.digamma(a), special.digamma(b)
        forms = [
            [-special.betaln(a, b), a, b],
            [rate * (psi_b - psi_a), rate, -rate],
            [total * special.digamma(total) - a * psi_a - b * psi_b, a, b],
        ]
        return np.array(forms).transpose(2, 0, 1)

    def information(self, index: Floats, dispersion: float) -> Floats:
        a, b, total = self._shapes(index, dispersion)
        rate, (of_a, of_b, of_total) = a * b / total, (special.zeta(2, v) for v in (a, b, total))
        last = a * a * of_a + b * b * of_b - total**2 * of_total
        return np.array([rate**2 * (of_a + of_b), rate * (a * of_a - b * of_b), last]).T


@dataclass(frozen=True)
class DoseModel:
    """`parameters` holds the linear predictor's coefficients, then the log dispersion."""

    family: Family
    design: Floats
    parameters: Floats
    stage: Stage = ()

    def forms(self, rows: slice | Floats) -> Floats:
        return self.family.forms(self.design[rows] @ self.parameters[:-1], self.parameters[-1])

    def at_own(self, dose: Floats) -> Floats:
        """Three rows: the log density of each observed dose, and its two derivatives."""
        values = np.empty((3, len(dose)))
        for rows in row_blocks(len(dose), 16):
            statistics = self.family.statistics(dose[rows])
            values[:, rows] = np.einsum("ick,ik->ci", self.forms(rows), statistics[:, :3])
            values[0, rows] += statistics[:, 3]
        return values

    def log_marginal(self, dose: Floats, share: Floats) -> Floats:
        """The log of the model's density averaged over the covariates."""
        index = self.design @ self.parameters[:-1]
        bins = np.rint(256 * (index - index.min()) / max(np.ptp(index), 1e-300)).astype(np.intp)
        mass = np.bincount(bins, share)
        centres = np.bincount(bins, share * index)[mass > 0] / mass[mass > 0]
        nodes = dose_nodes(dose, 200)
        statistics = self.family.statistics(nodes)
        logs = statistics[:, :3] @ self.family.forms(centres, self.parameters[-1])[:, 0].T
        marginal = special.logsumexp(logs, axis=1, b=mass[mass > 0]) + statistics[:, 3]
        return np.asarray(np.interp(dose, nodes, marginal))


def dose_nodes(dose: Floats, count: int) -> Floats:
    """Quantiles and evenly spaced values, between which smooth functions are interpolated."""
    ordered = np.sort(dose)
    ranks = np.linspace(0, len(dose) - 1, count).astype(np.intp)
    return np.union1d(ordered[ranks], np.linspace(ordered[0], ordered[-1], count))


@dataclass(frozen=True)
class DoseWeights:
    """Marginal over conditional density, with the dependences of its log."""

    values: Floats
    density: Floats | None
    dependences: Dependences
    facts: tuple[tuple[str, str], ...]
    model: DoseModel | None = None


def _family(study: Study, options: Options) -> Family:
    dose, name, model = study.treatment, study.arms.name, options.propensity_model
    low, high = (
        options.limits if model == "beta" else (0.0 if model == "lognormal" else -np.inf, np.inf)
    )
    if model == "beta" and not np.isfinite([low, high]).all():
        raise PycausalError(
            'propensity_model="beta" needs the range of the dose: bounds=(low, high).'
        )
    outside = (dose <= low) | (dose >= high)
    if outside.any():
        raise DataError(
            f"The {model} model needs {name!r} strictly between {low:g} and {high:g}, and "
            f"{outside.sum():,} rows are not: {some(np.unique(dose[outside]))}. "
            + ("Widen bounds=" if model == "beta" else "Remove those rows")
            + ', or use propensity_model="glm".'
        )
    if model == "beta":
        return Beta(low, high)
    values = np.log(dose) if model == "lognormal" else dose
    return Normal(values.mean(), values.std(), model == "lognormal")


def _information(model: DoseModel, share: Floats) -> Floats:
    x, (*coefficients, dispersion) = model.design, model.parameters
    parts = model.family.information(x @ coefficients, dispersion).T
    cross = (share * parts[1]) @ x
    return np.block([[gram(x, share * parts[0]), cross[:, None]], [cross, share @ parts[2]]])


def _likelihood(family: Family, study: Study, parameters: Floats) -> tuple[float, Floats, Floats]:
    model = DoseModel(family, study.propensity_design.white, parameters)
    value, by_index, by_dispersion = model.at_own(study.treatment) * study.share
    gradient = np.r_[by_index @ model.design, by_dispersion.sum()]
    return value.sum(), gradient, _information(model, study.share)


def fit_dose_model(study: Study, options: Options) -> DoseModel:
    """Maximum likelihood: least squares for the normal families, Fisher scoring for the beta."""
    family, x, share = _family(study, options), study.propensity_design.white, study.share
    statistics = family.statistics(study.treatment)
    response = statistics[:, 1] - (statistics[:, 2] if isinstance(family, Beta) else 0)
    del statistics
    coefficients = glm.fit_linear(x, response, share)[0]
    left = share @ (response - x @ coefficients) ** 2
    if left < 1e-10 * response.var():
        raise OverlapError(
            f"The covariates determine {study.arms.name!r} exactly, so no two rows alike differ in "
            "dose. Remove the covariate that fixes it."
        )
    parameters = np.r_[coefficients, np.log(left)]
    if isinstance(family, Beta):
        parameters[-1] = np.log(4 / left)
        solution = maximise(partial(_likelihood, family, study), parameters, tolerance=1e-14)
        if not solution.converged:
            raise ConvergenceError('The beta model did not converge. Check bounds=, or use "glm".')
        parameters = solution.point
    model = DoseModel(family, x, parameters)
    inverse, scores = (
        pseudo_inverse(_information(model, share)),
        model.at_own(study.treatment)[1:] * share,
    )
    stage = (Dense(Product(scores[0], x), inverse[:-1]), Dense(Product(scores[1]), inverse[-1:]))
    return DoseModel(family, x, parameters, stage)


def model_weights(study: Study, model: DoseModel, name: str) -> DoseWeights:
    log_density, by_index, by_dispersion = model.at_own(study.treatment)
    ratio = np.exp(np.clip(model.log_marginal(study.treatment, study.share) - log_density, -50, 50))
    identity = np.eye(len(model.parameters))
    dependences = tuple(
        Parametric(
            tuple(Dense(block.source, block.table @ columns) for block in model.stage), slope
        )
        for slope, columns in (
            (Product(-by_index, model.design), identity[:, :-1]),
            (Product(-by_dispersion), identity[:, -1:]),
        )
    )
    return DoseWeights(ratio, np.exp(log_density), dependences, (("Dose model", name),), model)


def describe_family(model: object) -> str:
    return {"glm": "normal"}.get(str(model), str(model))


def fit_dose_weights(study: Study, options: Options) -> DoseWeights:
    model, dose = options.propensity_model, study.treatment
    learners.check_model(model, "propensity_model", ("glm", "lognormal", "beta"))
    if study.known_propensity is not None:
        density = study.known_propensity
        marginal = np.interp(dose, *_kernel_density(dose, study.share))
        return DoseWeights(marginal / density, density, (), (("Dose model", "known densities"),))
    if learners.is_parametric(model):
        if options.adjustment != "dr" or learners.is_parametric(options.outcome_model):
            options.refuse("folds", "parametric dose models are fitted on all rows")
        return model_weights(study, fit_dose_model(study, options), describe_family(model))
    folds, design = assign_folds(study, options, model), study.propensity_design
    learned = Regression(model, design, [design], study.share, folds, options).learn(
        dose[:, None], 0, False
    )
    mean = learned.predictions[0][:, 0]
    curve = _kernel_density(dose - mean, study.share)
    nodes, edges = dose_nodes(dose, 200), np.histogram(mean, 256, weights=study.share)
    shifted = np.interp(np.subtract.outer(nodes, (edges[1][1:] + edges[1][:-1]) / 2), *curve, 0, 0)
    density = np.interp(dose - mean, *curve)
    marginal = np.maximum(np.interp(dose, nodes, shifted @ edges[0]), density * study.share)
    name = f"{learners.describe(model)} with a kernel density of residuals{describe_folds(folds)}"
    return DoseWeights(marginal / density, density, (), (("Dose model", name),))


def _kernel_density(values: Floats, share: Floats) -> tuple[Floats, Floats]:
    scales = list(filter(None, spread(values, share)))
    if not scales:
        raise OverlapError(
            "The dose model predicts every dose exactly. Cross-fit it, with folds=5."
        )
    width = np.array([silverman(min(scales), len(values))])
    nodes = dose_nodes(values, 512)
    sums = kernel_sums(nodes[:, None], values[:, None], share[:, None], Kernel(), width)[:, 0]
    return nodes, np.maximum(sums, share.min()) / Kernel().mass(width[0])
