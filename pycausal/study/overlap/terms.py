"""The covariate terms of all the working models, on few enough rows to search quickly."""

from itertools import combinations_with_replacement

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.inference.rowwise import column_products
from pycausal.study.design import Design, Whitener
from pycausal.study.sparse_terms import Column
from pycausal.study.study import Study

# With this many rows, a region that holds a twentieth of them still has 200, and a search takes
# milliseconds.
ROWS_SEARCHED = 4_000
# Ten terms make 65 with their squares and products. More would slow ordinary fits.
_MOST_TERMS_CROSSED = 10
# With fewer rows than this for each term, a fit can be perfect through overfitting alone.
ROWS_PER_TERM = 3


def draw_rows(n: int, most: int) -> Ints:
    """All n positions, or always the same random few. Even spacing could fall in with a panel's."""
    if n <= most:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def designs_of(study: Study) -> list[Design]:
    """Each design of covariates once. A pooled one is not among them: it holds the treatment."""
    designs = [study.covariates, study.propensity_design]
    if study.pooled_design is None:
        designs += study.outcome_designs
    return list(dict.fromkeys(designs))


def terms_of(study: Study) -> dict[str, Column]:
    """Every term that is free of the treatment, by name. The columns are not copied."""
    terms = study.terms
    if study.pooled_design is not None:
        first, *others = study.outcome_designs
        for name, column in first.terms.items():
            if all(np.array_equal(column, other.terms[name]) for other in others):
                terms[name] = column
    return terms


def whitened(values: Floats) -> Floats:
    """An intercept and uncorrelated columns of variance 1, which span the same space."""
    return Whitener.fit(len(values), lambda rows: values[rows])(values)


def with_products(white: Floats, rows: int) -> Floats | None:
    """The design with its squares and products, unless they are too many for so many `rows`."""
    width = white.shape[1]
    if not 1 <= width - 1 <= _MOST_TERMS_CROSSED or width * (width + 1) // 2 * ROWS_PER_TERM > rows:
        return None
    # The first pair is the intercept with itself.
    first, second = np.array(list(combinations_with_replacement(range(width), 2))[1:], np.intp).T
    return whitened(column_products(white, first, white, second))


def index_of(white: Floats, coefficients: Floats) -> Floats:
    """The linear index, rounded so that equal rows tie however the sum was ordered."""
    return np.asarray(np.round(white @ coefficients, 8))
