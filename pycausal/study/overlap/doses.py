"""A dose that the covariates all but fix, so that rows alike never differ in dose."""

from collections.abc import Iterator

import numpy as np

from pycausal._errors import OverlapError, warn
from pycausal._types import Floats
from pycausal.inference.matrices import as_array
from pycausal.study.overlap import terms
from pycausal.study.sparse_terms import Column
from pycausal.study.study import Study

# With this share of the dose's variance left, rows alike span a thirtieth of the doses. It is not
# 0, so that a dose that was rounded, or is found through its neighbours, is still caught.
_FIXED = 1e-3
# With this share left they span under a quarter, so most of the curve is out of each row's reach.
_NEARLY_FIXED = 0.05
# Twenty unrelated doses are in order, or nearly so, far less than once in a million times.
_FEWEST_DOSES = 20
# A regression on more terms than this would take longer than the fit that it guards.
_MOST_TERMS = 200


def check_doses(study: Study) -> None:
    """Stop if the dose is a function of the covariates, and warn if it nearly is."""
    rows = terms.draw_rows(study.n, terms.ROWS_SEARCHED)
    columns = {name: column[rows] for name, column in _terms_of(study).items()}
    dose, name = study.treatment[rows], study.arms.name
    if not columns or np.ptp(dose) == 0:
        return
    left = dict(_unexplained(dose, columns))
    least = min(left.values(), default=1.0)
    if least < _FIXED:
        cause = next(cause for cause, share in left.items() if share < _FIXED)
        raise OverlapError(
            f"{name!r} is determined almost exactly by {cause}, so no two rows alike differ in "
            "dose, and their effects cannot be told apart. Remove the covariate that fixes the "
            "dose, unless it is a confounder: then these data cannot give the curve."
        )
    if least < _NEARLY_FIXED:
        cause = min(left, key=left.__getitem__)
        warn(
            f"Overlap is poor: only {least:.1%} of the variation in {name!r} is not explained by "
            f"{cause}. Rows alike have nearly the same dose, so the curve is mostly an "
            "extrapolation, which its band does not allow for. Remove any covariate that follows "
            "from the dose, or fit a subset= of similar rows."
        )


def _terms_of(study: Study) -> dict[str, Column]:
    """The covariates, and the terms of an outcome_formula that are free of the dose."""
    columns, basis = terms.terms_of(study), study.dose_basis
    if basis is not None and basis.table is not None:
        for j in np.flatnonzero(np.ptp(basis.table, axis=0) == 0):
            columns.setdefault(basis.names[j], as_array(basis.factors)[:, basis.which[j]])
    return columns


def _unexplained(dose: Floats, columns: dict[str, Floats]) -> Iterator[tuple[str, float]]:
    """The share of the dose's variation that is left by each term, and by them all."""
    ranks = _mid_ranks(dose)
    for name, column in columns.items():
        yield repr(name), _left_by_neighbours(ranks, column)

    # Clusters that share their dose count once.
    doses = len(np.unique(dose))
    linear = terms.whitened(np.array(list(columns.values())[:_MOST_TERMS]).T)
    shares = [_left_by_regression(dose, linear, rows=len(dose))]
    for design in (linear, terms.with_products(linear, doses)):
        if design is not None and doses >= max(
            _FEWEST_DOSES, terms.ROWS_PER_TERM * design.shape[1]
        ):
            # The ranks' index finds a dose that is a monotone function of one, as exp(x + z) is.
            index = terms.index_of(design, ranks @ design / len(dose))
            shares += [_left_by_regression(dose, design, doses), _left_by_neighbours(ranks, index)]
    yield "the covariates together", min(shares)


def _mid_ranks(values: Floats) -> Floats:
    """Ranks as shares of the rows, with ties at their mean."""
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[position] / len(values))


def _left_by_regression(dose: Floats, white: Floats, rows: int) -> float:
    """1 - R², adjusted for the number of terms. An outlier that one term fits does not count."""
    spare = rows - white.shape[1]
    if spare < _FEWEST_DOSES:
        return 1.0
    residual = dose - white @ (dose @ white / len(dose))
    # Absolute deviations, squared, agree with variances for normal doses and resist outliers.
    ratio = np.abs(residual).mean() / np.abs(dose - np.median(dose)).mean()
    return float(ratio**2 * rows / spare)


def _left_by_neighbours(ranks: Floats, score: Floats) -> float:
    """Von Neumann's ratio: half the mean squared step between neighbours, over the variance.

    It is near 1 for an unrelated score, and near 0 if the dose is any smooth function of it.
    """
    order = np.argsort(score)
    is_new = np.diff(score[order], prepend=-np.inf) > 0
    if np.count_nonzero(is_new) < _FEWEST_DOSES:
        return 1.0
    if is_new.all():
        steps, centred = np.diff(ranks[order]), ranks - ranks.mean()
        return float(steps @ steps / len(steps) / 2 / (centred @ centred / len(ranks)))
    # Rows that repeat both values, as a cluster's do, count once.
    order = np.lexsort((ranks, score))
    is_kept = is_new | (np.diff(ranks[order], prepend=-np.inf) > 0)
    order, is_new = order[is_kept], is_new[is_kept]
    # Rows that tie have no order, so the steps are between their means, and their spread is added.
    ranks, tied = ranks[order], np.cumsum(is_new) - 1
    means = np.bincount(tied, ranks) / np.bincount(tied)
    within = np.mean((ranks - means[tied]) ** 2)
    between = np.mean(np.diff(means) ** 2) / 2
    return float((within + between) / ranks.var())
