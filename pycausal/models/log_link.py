"""Poisson and gamma regressions of a mean, μ = exp(x'β + offset).

Both are quasi-likelihoods. Their equations, Σ w (y - μ) x = 0 and Σ w (y / μ - 1) x = 0, hold if
the mean is right, whatever the outcome's distribution. No dispersion is estimated, since errors
come from the sandwich, with the observed Hessian.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pycausal._errors import ConvergenceError, warn
from pycausal._types import Floats
from pycausal.inference.first_stage import Parametric, Stage, Tracked
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import Matrix, gram, subset
from pycausal.models.newton import Evaluation, maximise, pseudo_inverse
from pycausal.models.samples import Split
from pycausal.study.design import Design
from pycausal.study.study import Study

# A mean is capped at the exponential of this, so that its square is still finite.
_LARGEST_INDEX = 300
# The intercept of a fit to zeros alone. Its exponential is exactly 0, whatever the offset, and
# unlike minus infinity it can be multiplied by 0.
_LOG_OF_ZERO = -1e30
# A prediction of this many times the largest outcome is an extrapolation worth a warning.
_FAR_BEYOND = 10


class _RowTerms(NamedTuple):
    """Each row's log quasi-likelihood, its derivative in the index η, and minus its second."""

    value: Floats
    score: Floats
    curvature: Floats


def _poisson(y: Floats, index: Floats) -> _RowTerms:
    """y η - μ."""
    mean = np.exp(index)
    return _RowTerms(value=y * index - mean, score=y - mean, curvature=mean)


def _gamma(y: Floats, index: Floats) -> _RowTerms:
    """-y / μ - η."""
    ratio = y * np.exp(-index)
    return _RowTerms(value=-ratio - index, score=ratio - 1, curvature=ratio)


_Family = Callable[[Floats, Floats], _RowTerms]
_FAMILIES: dict[str, _Family] = {"poisson": _poisson, "gamma": _gamma}


def mean_at(index: Floats) -> Floats:
    return np.exp(np.minimum(index, _LARGEST_INDEX))


@dataclass(frozen=True)
class LogLinkFit:
    """The coefficients on the whitened terms, and each row's influence on them."""

    coefficients: Floats
    stage: Stage

    def predict(self, x: Matrix, offset: Floats) -> Floats:
        return mean_at(x @ self.coefficients + offset)


def fit(family: str, x: Matrix, offset: Floats, y: Floats, share: Floats) -> LogLinkFit:
    """Fit on the rows that have a `share`. The first column of `x` is the intercept.

    The outcome is divided by its mean, and the offset is moved so that β = 0 is the fit without
    covariates. Then neither the stopping rule nor a singular design's solution depends on the
    units of the outcome or of the exposure.
    """
    rows, size = np.flatnonzero(share), x.shape[1]
    weight = share[rows] / share.sum()
    unit = weight @ y[rows]
    weighted_score = np.zeros(len(x))
    if unit == 0:
        coefficients = np.r_[_LOG_OF_ZERO, np.zeros(size - 1)]
        stage = Dense(Product(weighted_score, x), np.zeros((size, size)))
        return LogLinkFit(coefficients, (stage,))

    row_terms, own_x, own_y = _FAMILIES[family], subset(x, rows), y[rows] / unit
    intercept = _intercept_alone(family, offset[rows], own_y, weight)
    own_offset = offset[rows] + intercept
    objective = partial(_quasi_likelihood, row_terms, own_x, own_offset, own_y, weight)
    solution = maximise(objective, np.zeros(size))
    if not solution.converged:
        raise ConvergenceError(
            f"outcome_model={family!r} did not converge in {solution.steps} steps. Look for "
            "extreme values of the covariates, the outcome or an offset, or use fewer terms."
        )
    at_solution = row_terms(own_y, own_x @ solution.point + own_offset)
    weighted_score[rows] = weight * at_solution.score
    inverse = pseudo_inverse(gram(own_x, weight * at_solution.curvature))
    coefficients = solution.point.copy()
    coefficients[0] += intercept + np.log(unit)
    return LogLinkFit(coefficients, (Dense(Product(weighted_score, x), inverse),))


def _intercept_alone(family: str, offset: Floats, y: Floats, weight: Floats) -> float:
    """With the exposure t, log(Σ w y / Σ w t) for Poisson, and log(Σ w y / t) for gamma."""
    if family == "poisson":
        return float(np.log(weight @ y) - special.logsumexp(offset, b=weight))
    return float(special.logsumexp(-offset, b=weight * y))


def _quasi_likelihood(
    row_terms: _Family, x: Matrix, offset: Floats, y: Floats, weight: Floats, beta: Floats
) -> Evaluation:
    terms = row_terms(y, x @ beta + offset)
    return Evaluation(
        value=float(weight @ terms.value),
        gradient=(weight * terms.score) @ x,
        curvature=gram(x, weight * terms.curvature),
    )


def fit_design(family: str, design: Design, y: Floats, share: Floats) -> LogLinkFit:
    return fit(family, design.matrix, design.offset_or_zeros(), y, share)


def predictions(
    whole: LogLinkFit,
    family: str,
    design: Design,
    y: Floats,
    share: Floats,
    queries: Sequence[Design],
    splits: Sequence[Split],
) -> list[Tracked]:
    """The mean μ at each query, out of fold if there are `splits`. Its slope in β is μ x."""
    slopes = [whole.predict(query.matrix, query.offset_or_zeros()) for query in queries]
    means = [slope.copy() for slope in slopes]
    for train, test in splits:
        held_out = fit_design(family, design.take(train), y[train], share[train])
        for query, values in zip(queries, means, strict=True):
            values[test] = held_out.predict(query.take(test).matrix, query.offset_or_zeros()[test])
    return [
        Tracked(values, (Parametric(whole.stage, slope=Product(slope, query.matrix)),))
        for query, values, slope in zip(queries, means, slopes, strict=True)
    ]


def warn_of_arms(study: Study, by_arm: Sequence[Tracked], focal: int | None) -> None:
    """Warn of an arm with nothing to fit, and of wild predictions for the population's rows."""
    population = np.full(study.n, True) if focal is None else study.treatment == focal
    for arm, predicted in enumerate(by_arm):
        where = study.arms.describe(arm)
        # The score interval of a risk allows for an arm with no events.
        if not study.y[study.treatment == arm].any() and not study.is_binary:
            warn(
                f"{study.outcome_name} is 0 in every row with {where}, so that arm's mean is 0 "
                "with no error, and intervals leave out its uncertainty. For one that does not, "
                f"compare the risks of I({study.outcome_name} > 0)."
            )
        warn_of_extrapolation(study, predicted.values[population].max(), where)


def warn_of_extrapolation(study: Study, largest: float, where: str) -> None:
    if largest > _FAR_BEYOND * study.y.max():
        warn(
            f"With {where}, the outcome model predicts up to {largest:.3g}, and the largest "
            f"{study.outcome_name} is {study.y.max():.3g}. A log link extrapolates exponentially, "
            "so a few rows may drive the estimate. Take logs of skewed covariates, or use fewer "
            "terms."
        )
