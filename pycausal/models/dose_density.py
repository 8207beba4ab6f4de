"""The density of a dose given the covariates, and the stabilised weights that it gives.

A row's stabilised weight is f(A) / f(A | X): the dose's marginal density over its conditional one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pycausal._errors import ConvergenceError, DataError, OverlapError, PycausalError, some
from pycausal._ext import elementary
from pycausal._runtime import row_blocks
from pycausal._types import Fact, Floats, Rows
from pycausal.inference.first_stage import Dependences, Parametric, Stage, through
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import Matrix, blocks, gram
from pycausal.models import glm
from pycausal.models.crossfit import assign_folds
from pycausal.models.dose_families import BASE, BY_INDEX, LOG_DENSITY, Beta, Family, Normal
from pycausal.models.facts import KNOWN, DoseDensityFit, ModelFit, ModelUsed, Subject
from pycausal.models.newton import maximise, pseudo_inverse
from pycausal.models.regression import Regression
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.descriptive import interpolate, silverman, spread
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.sums import kernel_sums
from pycausal.study.dose_values import dose_nodes
from pycausal.study.study import Study

FAMILIES = ("glm", "normal", "lognormal", "beta")
# The marginal density is a mixture over this many bins of the rows' means, worked out at
# `dose_nodes` of this count and interpolated between them.
_MEAN_BINS = 256
_MARGINAL_NODES = 200
_KERNEL_DENSITY_NODES = 512
_LARGEST_LOG_WEIGHT = 50  # keeps the weights' squares finite


@dataclass(frozen=True)
class DoseModel:
    """`parameters` holds the linear predictor's coefficients, then the log dispersion."""

    family: Family
    design: Matrix
    parameters: Floats
    stage: Stage = ()

    def forms(self, rows: Rows) -> Floats:
        return self.family.forms(self.design[rows] @ self.parameters[:-1], self.parameters[-1])

    def at_own(self, dose: Floats) -> Floats:
        """Three rows: the log density of each observed dose, and its two derivatives."""
        values = np.empty((3, len(dose)))
        for rows in row_blocks(len(dose), 16):
            index = self.design[rows] @ self.parameters[:-1]
            values[:, rows] = self.family.at_own(dose[rows], index, self.parameters[-1])
        return values

    def log_marginal(self, dose: Floats, share: Floats) -> Floats:
        """The log of the model's density averaged over the covariates, at each dose."""
        index = self.design @ self.parameters[:-1]
        position = _MEAN_BINS * (index - index.min()) / max(np.ptp(index), 1e-300)
        bins = np.rint(position).astype(np.intp)
        mass = np.bincount(bins, share)
        occupied = mass > 0
        centres = np.bincount(bins, share * index)[occupied] / mass[occupied]

        nodes = dose_nodes(dose, _MARGINAL_NODES)
        statistics = self.family.statistics(nodes)
        coefficients = self.family.forms(centres, self.parameters[-1])[:, LOG_DENSITY]
        by_bin = statistics[:, :BASE] @ coefficients.T
        marginal = special.logsumexp(by_bin, axis=1, b=mass[occupied]) + statistics[:, BASE]
        return interpolate(dose, nodes, marginal)

    def information(self, share: Floats) -> Floats:
        """Fisher's information matrix of the parameters."""
        x = self.design
        by_row = self.family.information(x @ self.parameters[:-1], self.parameters[-1])
        of_index, of_pair, of_dispersion = by_row.T
        cross = (share * of_pair) @ x
        return np.block(
            [[gram(x, share * of_index), cross[:, None]], [cross, share @ of_dispersion]]
        )


@dataclass(frozen=True)
class DoseWeights:
    """Stabilised weights, with the conditional `density`, and the dependences of their logs.

    `uncapped` has the weights before the `cap`. `inflation` is the weights' own correction of a
    row's residual for its leverage.
    """

    values: Floats
    density: Floats | None
    dependences: Dependences
    facts: tuple[Fact, ...]
    model: DoseModel | None = None
    cap: float = np.inf
    uncapped: Floats | None = None
    inflation: Floats | None = None

    @classmethod
    def of_logs(
        cls, log_weight: Floats, density: Floats, dependences: Dependences, fact: Fact
    ) -> "DoseWeights":
        values = elementary.exp(np.clip(log_weight, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT))
        return cls(values, density, dependences, (fact,))


def fit_dose_model(study: Study, name: str) -> DoseModel:
    return with_stage(study, likeliest_model(study, name))


def likeliest_model(study: Study, name: str) -> DoseModel:
    """Maximum likelihood: least squares for the normal families, Fisher scoring for the beta."""
    family = _family(study, name)
    x, share = study.propensity_design.matrix, study.share
    response = family.on_index_scale(study.treatment)
    coefficients, _ = glm.fit_linear(x, response, share)
    residual_variance = sum(
        share[rows] @ np.square(response[rows] - own @ coefficients) for rows, own in blocks(x)
    )
    if residual_variance < 1e-10 * response.var():
        raise OverlapError(
            f"The covariates determine {study.arms.name!r} exactly, so no two rows alike differ in "
            "dose. Remove the covariate that fixes it."
        )
    if isinstance(family, Beta):
        # About a mean of 1/2, the logit's variance is near 4 over the sum of the shapes.
        start = np.r_[coefficients, np.log(4 / residual_variance)]
        solution = maximise(partial(_likelihood, family, study), start, tolerance=1e-14)
        if not solution.converged:
            raise ConvergenceError('The beta model did not converge. Check bounds=, or use "glm".')
        return DoseModel(family, x, solution.point)
    return DoseModel(family, x, np.r_[coefficients, np.log(residual_variance)])


def with_stage(study: Study, model: DoseModel) -> DoseModel:
    """Add the parameters' influence: each row's score, times the inverse of the information."""
    x, share = model.design, study.share
    inverse = pseudo_inverse(model.information(share))
    by_index, by_dispersion = model.at_own(study.treatment)[BY_INDEX:] * share
    stage = (Dense(Product(by_index, x), inverse[:-1]), Dense(Product(by_dispersion), inverse[-1:]))
    return replace(model, stage=stage)


def _family(study: Study, name: str) -> Family:
    dose = study.treatment
    if name == "beta":
        low, high = study.limits
        if not np.isfinite([low, high]).all():
            raise PycausalError(
                'propensity_model="beta" needs the range of the dose: bounds=(low, high).'
            )
        _check_support(study, name, low, high, remedy="Widen bounds=")
        return Beta(low, high)
    if name == "lognormal":
        _check_support(study, name, 0.0, np.inf, remedy="Name them in atoms=")
        logs = elementary.log(dose)
        return Normal(logs.mean(), logs.std(), log=True)
    return Normal(dose.mean(), dose.std(), log=False)


def _check_support(study: Study, name: str, low: float, high: float, remedy: str) -> None:
    dose = study.treatment
    outside = (dose <= low) | (dose >= high)
    if outside.any():
        raise DataError(
            f"The {name} model needs {study.arms.name!r} strictly between {low:g} and {high:g}, "
            f"and {outside.sum():,} rows are not: {some(np.unique(dose[outside]))}. "
            f'{remedy}, or use propensity_model="glm".'
        )


def _likelihood(family: Family, study: Study, parameters: Floats) -> tuple[float, Floats, Floats]:
    model = DoseModel(family, study.propensity_design.matrix, parameters)
    value, by_index, by_dispersion = model.at_own(study.treatment) * study.share
    gradient = np.r_[by_index @ model.design, by_dispersion.sum()]
    return value.sum(), gradient, model.information(study.share)


def model_weights(study: Study, model: DoseModel, name: str) -> DoseWeights:
    """The weights of a parametric model. The marginal density's error cancels within a window."""
    log_density, by_index, by_dispersion = model.at_own(study.treatment)
    log_weight = model.log_marginal(study.treatment, study.share) - log_density
    identity = np.eye(len(model.parameters))
    of_coefficients = tuple(through(model.stage, identity[:, :-1]))
    of_dispersion = tuple(through(model.stage, identity[:, -1:]))
    weights = DoseWeights.of_logs(
        log_weight,
        density=np.exp(log_density),
        dependences=(
            Parametric(of_coefficients, slope=Product(-by_index, model.design)),
            Parametric(of_dispersion, slope=Product(-by_dispersion)),
        ),
        fact=DoseDensityFit(ModelUsed(name, fits=(_coefficients(study, model),))),
    )
    return replace(weights, model=model)


def _coefficients(study: Study, model: DoseModel) -> ModelFit:
    """Of the mean of the dose, of its logarithm, or of the beta family's logit."""
    white, design = model.parameters[:-1].copy(), study.propensity_design
    if isinstance(model.family, Normal):
        white *= model.family.scale
        white[0] += model.family.centre
    return ModelFit.linear("propensity", None, design.names, design.whitener, white)


def known_weights(study: Study, density: Floats) -> DoseWeights:
    """At a point mass, and for a discrete dose, the density is a probability."""
    dose, values = study.treatment, study.dose_values
    marginal = np.zeros(study.n)
    if not values.levels:
        marginal = np.interp(
            dose, *_kernel_density(dose, study.share * values.outside_masses(dose))
        )
    for value in (*values.masses, *values.levels):
        marginal[dose == value] = study.share @ (dose == value)
    return DoseWeights(
        values=marginal / density,
        density=density,
        dependences=(),
        facts=(DoseDensityFit(KNOWN),),
    )


def learned_weights(study: Study, setup: ModelSetup) -> DoseWeights:
    """The dose is a learner's mean plus a residual, whose density is a kernel estimate."""
    model, design, dose = setup.options.propensity_model, study.propensity_design, study.treatment
    folds = assign_folds(study, setup, model)
    regression = Regression(
        model, design, [design], study.share, folds, setup, Subject("propensity"), study.cluster
    )
    mean = regression.learn(dose[:, None]).predictions[0][:, 0]
    residuals, heights = _kernel_density(dose - mean, study.share)
    density = np.interp(dose - mean, residuals, heights)

    nodes = dose_nodes(dose, _MARGINAL_NODES)
    mass, edges = np.histogram(mean, _MEAN_BINS, weights=study.share)
    offsets = np.subtract.outer(nodes, (edges[1:] + edges[:-1]) / 2)
    mixture = np.interp(offsets, residuals, heights, left=0, right=0) @ mass
    # A row's own term is part of the mixture, however coarse the bins are.
    marginal = np.maximum(np.interp(dose, nodes, mixture), density * study.share)
    return DoseWeights(
        values=marginal / density,
        density=density,
        dependences=(),
        facts=(DoseDensityFit(regression.used(), residual_density=True),),
    )


def _kernel_density(values: Floats, share: Floats) -> tuple[Floats, Floats]:
    """Nodes, and the Gaussian kernel density at them under Silverman's rule."""
    scales = [scale for scale in spread(values[share > 0], share[share > 0]) if scale]
    if not scales:
        raise OverlapError(
            "The dose model predicts every dose exactly. Cross-fit it, with folds=5."
        )
    width = np.array([silverman(min(scales), int(np.count_nonzero(share)))])
    nodes = dose_nodes(values, _KERNEL_DENSITY_NODES)
    sums = kernel_sums(nodes[:, None], values[:, None], share[:, None], Kernel(), width)[:, 0]
    return nodes, np.maximum(sums, share[share > 0].min()) / Kernel().mass(width[0])
