"""Terms in a dose and covariates, each kept as (a function of the dose) x (one of the rest).

In this form a term can be averaged over the covariates at any dose in O(n).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal._errors import FormulaError, some
from pycausal._types import Floats, Ints, Rows
from pycausal.reading.columns import Columns
from pycausal.study import encoding
from pycausal.study.design import Design, take_rows
from pycausal.study.formula import Terms

_NODES = 2048


@dataclass(frozen=True, eq=False)
class DoseBasis:
    """Term j is curves(dose)[j] * factors[:, which[j]], and factors[:, 0] is 1.

    A curve is a power of the standardised dose, or is interpolated in `table` between `nodes`.
    """

    names: tuple[str, ...]
    factors: Floats
    which: Ints
    nodes: Floats
    table: Floats | None = None
    powers: Ints | None = None

    def curves(self, dose: Floats) -> Floats:
        if self.table is not None:
            columns = [np.interp(dose, self.nodes, curve) for curve in self.table.T]
            return np.array(columns).reshape(-1, len(dose)).T
        centre, scale = self.nodes
        return np.asarray(np.vander((dose - centre) / scale, 4, increasing=True).T[self.powers].T)

    def terms(self, dose: Floats, rows: Rows, centre: Floats | float = 0.0) -> Floats:
        """The terms of these rows at their doses, with `centre` taken off the factors."""
        return np.asarray(self.curves(dose) * (self.factors[rows] - centre)[:, self.which])

    def take(self, rows: Rows) -> "DoseBasis":
        return replace(self, factors=take_rows(self.factors, rows))


def default_basis(covariates: Design, dose: Floats, name: str) -> DoseBasis:
    """The basis (x, a x, a, a², a³)."""
    count = len(covariates.names)
    crossed = [f"{name}:{covariate}" for covariate in covariates.names]
    return DoseBasis(
        names=(name, f"{name}^2", f"{name}^3", *covariates.names, *crossed),
        factors=covariates.white,
        which=np.r_[0, 0, 0, 1 : count + 1, 1 : count + 1],
        nodes=np.array([dose.mean(), dose.std()]),
        powers=np.repeat([1, 2, 3, 0, 1], [1, 1, 1, count, count]),
    )


def formula_basis(terms: Terms, columns: Columns, dose: Floats, name: str) -> DoseBasis:
    """Split each of the user's terms by varying the dose and the covariates in turn."""
    columns = {**columns, name: pd.Series(dose, name=name)}
    observed, encoder = encoding.build(terms, columns, len(dose))
    nodes = np.unique(dose)
    if len(nodes) > _NODES:
        nodes = nodes[np.linspace(0, len(nodes) - 1, _NODES).astype(int)]
    nodes = np.union1d(nodes, np.linspace(nodes[0], nodes[-1], _NODES))

    def encode(rows: Ints, doses: Floats) -> Floats:
        others = {key: columns[key].iloc[rows].reset_index(drop=True) for key in terms.columns}
        return encoder.encode({**others, name: pd.Series(doses, name=name)})

    peaks = np.abs(observed).argmax(axis=0)
    factors, which = [np.ones(len(dose))], np.zeros(len(peaks), dtype=np.intp)
    table = np.zeros((len(nodes), len(peaks)))
    for row in np.unique(peaks):
        along_dose = encode(np.full(len(nodes), row), nodes)
        along_rows = encode(np.arange(len(dose)), np.full(len(dose), dose[row]))
        for j in np.flatnonzero((peaks == row) & (observed[row] != 0)):
            top = along_rows[np.abs(along_rows[:, j]).argmax(), j]
            factor = along_rows[:, j] / top
            table[:, j] = along_dose[:, j] * top / observed[row, j]
            same = [np.abs(factor - known).max() < 1e-13 for known in factors]
            which[j] = same.index(True) if any(same) else len(factors)
            factors += [] if any(same) else [factor]
    basis = DoseBasis(encoder.names, np.array(factors).T, which, nodes, table)
    error = (basis.terms(dose, slice(None)) - observed).std(axis=0)
    tangled = error > 1e-2 * observed.std(axis=0) + 1e-12 * np.abs(observed).max(axis=0)
    if tangled.any():
        raise FormulaError(
            f"{some(np.array(encoder.names)[tangled])} cannot be split into a function of {name} "
            f"times a function of the covariates. Write it as products, such as I({name}^2):x."
        )
    return basis
