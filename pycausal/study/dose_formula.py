"""A user's own terms in a dose and covariates, split into the curves and factors of a basis."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from pycausal._errors import FormulaError, some
from pycausal._types import Floats, Ints
from pycausal.reading.columns import Columns
from pycausal.study import encoding
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.formula import Terms

# A term's curve is tabulated at up to this many observed doses, and as many equally spaced ones.
_NODES = 2048
_ROWS_AT_ONCE = 50_000
# Factors are scaled to a peak of 1. Two that differ by less than this are stored once.
_SAME_FACTOR = 1e-13
# Curve times factor must give a term back to within this share of its standard deviation,
_SPLIT_TOLERANCE = 1e-2
# plus this share of its largest value, which allows for rounding in a term that hardly varies.
_ROUNDING_TOLERANCE = 1e-12


def formula_basis(
    terms: Terms, columns: Columns, dose: Floats, name: str, log_link: bool = False
) -> DoseBasis:
    """Split each of the user's terms by varying the dose and the covariates in turn.

    If a term t(a, x) is a product, then for any anchor (a₀, x₀) at which it is not zero,

        t(a, x) = t(a, x₀) t(a₀, x) / t(a₀, x₀).

    A term's anchor is the row in which it is largest in size. With c the peak of t(a₀, x) over
    the rows, its factor is t(a₀, x) / c and its curve is t(a, x₀) c / t(a₀, x₀).
    """
    n = len(dose)
    columns = {**columns, name: pd.Series(dose, name=name)}
    observed, encoder = encoding.build(terms, columns, n)
    nodes = _nodes(dose)

    def encode(rows: Ints, doses: Floats) -> Floats:
        """The terms with the covariates of these rows, at these doses."""
        others = {key: columns[key].iloc[rows].reset_index(drop=True) for key in terms.columns}
        return encoder.encode({**others, name: pd.Series(doses, name=name)})

    anchors = np.abs(observed).argmax(axis=0)
    factors = [np.ones(n)]
    # A term that is zero in every row keeps these zeros: no curve, and the constant factor.
    which = np.zeros(len(anchors), dtype=np.intp)
    table = np.zeros((len(nodes), len(anchors)))
    for anchor, along_dose, along_rows in _sections(encode, np.unique(anchors), dose, nodes):
        at_anchor = observed[anchor]
        for j in np.flatnonzero((anchors == anchor) & (at_anchor != 0)):
            peak = along_rows[np.abs(along_rows[:, j]).argmax(), j]
            table[:, j] = along_dose[:, j] * peak / at_anchor[j]
            which[j] = _find_or_append(factors, along_rows[:, j] / peak)
    basis = DoseBasis(
        names=encoder.names,
        factors=np.array(factors).T,
        which=which,
        nodes=nodes,
        table=table,
        offsets=encoder.offsets if log_link else (),
    )
    _check_products(basis, observed, dose, name)
    return basis


def _sections(
    encode: Callable[[Ints, Floats], Floats], anchors: Ints, dose: Floats, nodes: Floats
) -> Iterator[tuple[int, Floats, Floats]]:
    """For each anchor, the terms along the dose at its covariates, and along the rows at its dose.

    Each call of `encode` has a fixed cost of milliseconds, so few rows share one call.
    """
    n = len(dose)
    step = max(_ROWS_AT_ONCE // (len(nodes) + n), 1)
    for first in range(0, len(anchors), step):
        batch = anchors[first : first + step]
        rows = [np.r_[np.full(len(nodes), anchor), np.arange(n)] for anchor in batch]
        doses = [np.r_[nodes, np.full(n, dose[anchor])] for anchor in batch]
        terms = encode(np.concatenate(rows), np.concatenate(doses))
        for anchor, both in zip(batch, np.split(terms, len(batch)), strict=True):
            yield anchor, both[: len(nodes)], both[len(nodes) :]


def _nodes(dose: Floats) -> Floats:
    """The observed doses, thinned evenly by rank if they are many, and an even grid over them."""
    observed = np.unique(dose)
    if len(observed) > _NODES:
        observed = observed[np.linspace(0, len(observed) - 1, _NODES).astype(int)]
    return np.union1d(observed, np.linspace(observed[0], observed[-1], _NODES))


def _find_or_append(factors: list[Floats], factor: Floats) -> int:
    """The factor's position in the list, to which it is added if it is new."""
    for position, known in enumerate(factors):
        if np.abs(factor - known).max() < _SAME_FACTOR:
            return position
    factors.append(factor)
    return len(factors) - 1


def _check_products(basis: DoseBasis, observed: Floats, dose: Floats, name: str) -> None:
    """A term that is no product, such as log(a + x), is not given back by its curve and factor."""
    error = (basis.terms(dose, slice(None)) - observed).std(axis=0)
    spread = observed.std(axis=0)
    size = np.abs(observed).max(axis=0)
    tangled = error > _SPLIT_TOLERANCE * spread + _ROUNDING_TOLERANCE * size
    if tangled.any():
        raise FormulaError(
            f"{some(np.array(basis.names)[tangled])} cannot be split into a function of {name} "
            f"times a function of the covariates. Write it as products, such as I({name}^2):x."
        )
